//! Copies of a port's packets, with what became of each, for a live capture.
//!
//! A [`Tap`] is the worker's end of a ring, and a [`TapReader`] the other. A packet that finds the ring
//! full is counted and left out of the capture. It is forwarded all the same, so no reader can hold
//! a worker up.
//!
//! A tap may instead count each flow's packets, in [`FlowCounts`].

mod delay_counts;
mod flows;
mod handle;
mod record;
mod ring;

use std::sync::Arc;

pub use self::delay_counts::DelayCounts;
pub use self::flows::{FlowCount, FlowCounts};
pub use self::handle::{Tap, TapId};
pub use self::record::{TapEvent, TapRecord};
pub use self::ring::{TapConfig, TapReader};
use crate::base::{Class, DropReason, Nanos, Packet};
use crate::rtt::ConnectionTable;
use crate::wire::PacketMeta;

/// The taps that one worker has on one port.
#[derive(Debug, Default)]
pub(crate) struct Taps {
    list: Vec<Tap>,
    /// While round trips are measured, it must hear of departures too.
    connections: Option<Arc<ConnectionTable>>,
}

impl Taps {
    /// With room for all that a port may have. The default has none.
    pub(crate) fn new() -> Self {
        Self { list: Vec::with_capacity(Tap::MAX_PER_PORT), connections: None }
    }

    /// Whether anything must hear of the packets that leave.
    #[inline(always)]
    pub(crate) fn watch_departures(&self) -> bool {
        !self.list.is_empty() || self.connections.is_some()
    }

    pub(crate) fn time_departures(&mut self, connections: Option<&Arc<ConnectionTable>>) {
        self.connections = connections.cloned();
    }

    #[inline(always)]
    fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    /// Gives `tap` back if there is no room for it.
    pub(crate) fn add(&mut self, now: Nanos, mut tap: Tap) -> Result<(), Tap> {
        if self.list.len() == Tap::MAX_PER_PORT {
            return Err(tap);
        }
        tap.start(now);
        self.list.push(tap);
        Ok(())
    }

    pub(crate) fn remove(&mut self, id: TapId) -> Option<Tap> {
        let place = self.list.iter().position(|tap| tap.id() == id)?;
        Some(self.list.swap_remove(place))
    }

    pub(crate) fn flow_counts(&mut self, id: TapId) -> Option<&mut FlowCounts> {
        self.list.iter_mut().find(|tap| tap.id() == id)?.flow_counts()
    }

    #[inline(always)]
    pub(crate) fn on_receive(&mut self, now: Nanos, burst: &[impl Packet]) {
        if !self.is_empty() {
            self.record_burst(now, burst);
        }
    }

    #[cold]
    #[inline(never)]
    fn record_burst(&mut self, now: Nanos, burst: &[impl Packet]) {
        for tap in &mut self.list {
            if tap.flow_counts().is_some() {
                continue;
            }
            for packet in burst {
                tap.record(now, (packet.bytes(), packet.wire_len()), None, TapEvent::Received);
            }
        }
    }

    /// A packet has left its queue.
    #[inline(always)]
    pub(crate) fn on_forward(
        &mut self,
        now: Nanos,
        packet: &impl Packet,
        meta: PacketMeta,
        event: TapEvent,
    ) {
        if meta.is_timed()
            && let (Some(connections), TapEvent::Forwarded { queue, .. }) =
                (&self.connections, event)
        {
            connections.on_departure(now, packet.bytes(), meta, queue);
        }
        if !self.is_empty() {
            self.record_forward(now, packet, meta, event);
        }
    }

    #[inline(never)]
    fn record_forward(
        &mut self,
        now: Nanos,
        packet: &impl Packet,
        meta: PacketMeta,
        event: TapEvent,
    ) {
        for tap in &mut self.list {
            tap.record(now, (packet.bytes(), packet.wire_len()), Some(meta), event);
        }
    }

    /// A packet was dropped before it had joined a queue. `queue` is the one that refused it, if any did.
    #[inline(always)]
    pub(crate) fn on_refusal(
        &mut self,
        now: Nanos,
        packet: &impl Packet,
        reason: DropReason,
        queue: Option<Class>,
    ) {
        if !self.is_empty() {
            self.record(now, packet, TapEvent::Dropped { reason, queue, delay: Nanos::ZERO });
        }
    }

    #[inline(always)]
    pub(crate) fn record(&mut self, now: Nanos, packet: &impl Packet, event: TapEvent) {
        self.record_frame(now, packet.bytes(), packet.wire_len(), event);
    }

    #[cold]
    #[inline(never)]
    fn record_frame(&mut self, now: Nanos, frame: &[u8], wire_len: u32, event: TapEvent) {
        for tap in &mut self.list {
            tap.record(now, (frame, wire_len), None, event);
        }
    }
}
