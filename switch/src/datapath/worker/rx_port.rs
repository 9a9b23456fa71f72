//! A worker's way in: from one receive queue to the data plane.

use std::mem::{swap, take};

use dpdk_bindings::{Mbuf, RxQueue};
use pipelines::{DataPlane, DropReason, Nanos, Offload, PortStats, finish_checksum};

use super::tagging::Tag;
use crate::datapath::frame::{Frame, RX_BURST};
use crate::datapath::ports::PortQueues;

/// One port of a trunk, and its part of a burst.
struct RxVlan {
    port: usize,
    tag: Tag,
    burst: Vec<Mbuf>,
}

/// A receive queue, and the frames that no port got from it.
pub(super) struct RxPort {
    /// On a trunk, the first port, which counts those frames.
    pub(super) port: usize,
    /// Its index among the port's receive queues.
    queue: usize,
    /// It is away while its device is stopped.
    pub(super) rx: Option<RxQueue>,
    /// Empty unless the device is a trunk.
    vlans: Vec<RxVlan>,
    oversize: u64,
    unknown_vlan: u64,
    /// Whether a checksum may be unfinished, with nothing but its value to tell.
    guesses_checksums: bool,
}

impl RxPort {
    /// `vlans` has each port of a trunk.
    pub(super) fn new(
        port: usize,
        queue: usize,
        vlans: &[(usize, Tag)],
        guesses_checksums: bool,
    ) -> Self {
        let vlan = |&(port, tag)| RxVlan { port, tag, burst: Vec::with_capacity(RX_BURST) };
        let vlans = vlans.iter().map(vlan).collect();
        Self { port, queue, rx: None, vlans, oversize: 0, unknown_vlan: 0, guesses_checksums }
    }

    /// Passes one burst to the data plane, and returns whether there was one. `burst` is working space.
    #[inline(always)]
    pub(super) fn receive(
        &mut self,
        plane: &mut DataPlane<Frame>,
        now: Nanos,
        burst: &mut Vec<Mbuf>,
    ) -> bool {
        let Some(rx) = &mut self.rx else { return false };
        self.oversize += rx.receive(burst);
        if burst.is_empty() {
            return false;
        }
        if self.guesses_checksums {
            for mbuf in burst.iter_mut() {
                finish_checksum(mbuf.data_mut());
            }
        }
        if self.vlans.is_empty() {
            plane.receive(self.port, now, burst.drain(..).map(Frame));
        } else {
            self.sort_by_vlan(plane, now, burst);
        }
        true
    }

    #[inline(never)]
    fn sort_by_vlan(&mut self, plane: &mut DataPlane<Frame>, now: Nanos, burst: &mut Vec<Mbuf>) {
        for mut mbuf in burst.drain(..) {
            let tag = Tag::strip(&mut mbuf);
            match self.vlans.iter_mut().find(|vlan| Some(vlan.tag) == tag) {
                Some(vlan) => vlan.burst.push(mbuf),
                None => self.unknown_vlan += 1,
            }
        }
        for vlan in self.vlans.iter_mut().filter(|vlan| !vlan.burst.is_empty()) {
            plane.receive(vlan.port, now, vlan.burst.drain(..).map(Frame));
        }
    }

    /// Exchanges its queue for what the port's `queues` have in that place.
    pub(super) fn swap_queue(&mut self, queues: &mut PortQueues) {
        swap(&mut self.rx, &mut queues.rx[self.queue]);
        if let Some(rx) = &mut self.rx {
            rx.set_offload_fn(|header, frame, index, out| {
                Offload::from_virtio(header).write_packet(frame, index, out)
            });
        }
    }

    /// Adds to `stats` the frames that the data plane has not seen, and starts again from zero.
    pub(super) fn take_counts(&mut self, stats: &mut PortStats) {
        let oversize = take(&mut self.oversize);
        let unknown_vlan = take(&mut self.unknown_vlan);
        stats.rx_packets += oversize + unknown_vlan;
        stats.drops[DropReason::Oversize] += oversize;
        stats.drops[DropReason::UnknownVlan] += unknown_vlan;
    }
}
