//! Carries bursts to the worker that owns their egress port.
//!
//! Each worker that queues for a port has two lock-free rings for it, so that L never waits behind C. A worker's packets keep
//! their order within each.

use crossbeam_queue::ArrayQueue;

use crate::base::units::Nanos;
use crate::ingress::tables::BURST;
use crate::leaf::ring::Class;
use crate::wire::meta::{Batch, PacketMeta};

/// The bursts that a ring holds.
pub(crate) const PARCELS: usize = 256;

/// It travels by value, so nothing is allocated for it.
#[derive(Debug)]
struct HandoffBurst<P> {
    received: Nanos,
    len: usize,
    metas: [PacketMeta; BURST],
    packets: [Option<P>; BURST],
}

impl<P> HandoffBurst<P> {
    fn new(received: Nanos) -> Self {
        Self {
            received,
            len: 0,
            metas: [PacketMeta::default(); BURST],
            packets: [const { None }; BURST],
        }
    }
}

#[derive(Debug)]
pub(crate) struct Rings<P>([ArrayQueue<HandoffBurst<P>>; 2]);

impl<P> Rings<P> {
    pub(crate) fn new() -> Self {
        Self([ArrayQueue::new(PARCELS), ArrayQueue::new(PARCELS)])
    }

    /// Empties `packets` into the rings. Returns how many found their ring full, and were dropped.
    pub(crate) fn send(
        &self,
        now: Nanos,
        packets: &mut Vec<P>,
        metas: &[PacketMeta],
        ring: impl Fn(PacketMeta) -> Class,
    ) -> u64 {
        let (mut packets, mut dropped) = (packets.drain(..), 0);
        for metas in metas.chunks(BURST) {
            let mut parcels = [HandoffBurst::new(now), HandoffBurst::new(now)];
            for (&meta, packet) in metas.iter().zip(&mut packets) {
                let parcel = &mut parcels[ring(meta) as usize];
                let at = parcel.len % BURST;
                // The place is empty, and to check that would cost a load for every packet.
                std::mem::forget(parcel.packets[at].replace(packet));
                (parcel.metas[at], parcel.len) = (meta, at + 1);
            }
            for (ring, parcel) in self.0.iter().zip(parcels).filter(|(_, parcel)| parcel.len > 0) {
                dropped += ring.push(parcel).map_or_else(|parcel| parcel.len as u64, |()| 0);
            }
        }
        dropped
    }

    /// Moves the oldest burst of one ring into `batch`, and tells when it was received.
    #[inline(always)]
    pub(crate) fn take(&self, class: Class, batch: &mut Batch<P>) -> Option<Nanos> {
        let ring = &self.0[class as usize];
        let mut parcel = (!ring.is_empty()).then(|| ring.pop())??;
        let len = parcel.len.min(BURST);
        batch.metas.extend(&parcel.metas[..len]);
        batch.packets.extend(parcel.packets[..len].iter_mut().filter_map(Option::take));
        Some(parcel.received)
    }
}
