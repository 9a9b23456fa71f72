//! A port's own DualQ: its rings, its controller and its queue protection.

use super::dualq::AqmState;
use super::params::Params;
use super::ring::{Class, RingFifos};
use crate::aqm::backlog::{Backlog, Entry, Fifos};
use crate::aqm::qprot::{Protection, ProtectionParams};
use crate::base::packet::Packet;
use crate::base::units::{Nanos, Probability};
use crate::shaper::TxBudget;
use crate::stats::overload::OverloadMonitor;
use crate::stats::port::{DropReason, QueueCounters};
use crate::stats::qprot::QprotCounters;
use crate::wire::meta::PacketMeta;

/// Where a queue counts what it does.
#[derive(Debug, Default)]
pub(crate) struct PortCounters {
    pub(crate) queues: [QueueCounters; 2],
    pub(crate) protection: QprotCounters,
    pub(crate) overload: OverloadMonitor,
}

#[derive(Debug)]
pub(crate) struct DualQ<P> {
    lanes: RingFifos<P>,
    control: AqmState,
    protection: Option<Protection>,
}

impl<P: Packet> DualQ<P> {
    pub(crate) fn new(params: &Params) -> Self {
        let protection = params.protection.as_ref().map(Protection::new);
        Self {
            lanes: RingFifos::new(params.limit_packets),
            control: AqmState::new(params),
            protection,
        }
    }

    pub(crate) fn lens(&self) -> [u32; 2] {
        Class::ALL.map(|class| self.lanes.len(class) as u32)
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.lanes.total_len()
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn newest_arrival(&self) -> Option<Nanos> {
        self.lanes.newest_arrival()
    }

    pub(crate) fn base_probability(&self) -> Probability {
        self.control.base_probability()
    }

    pub(crate) fn is_saturated(&self) -> bool {
        self.control.is_saturated()
    }

    /// Brings the controller up to `now`. This must come before any change to the queue.
    #[inline(always)]
    pub(crate) fn advance(&mut self, params: &Params, meters: &mut PortCounters, now: Nanos) {
        self.control.advance(params, &self.lanes, now, |at, is_saturated| {
            meters.overload.observe(at, is_saturated)
        });
    }

    /// Whether so many packets, of so many bytes in all, can be queued without a look at each.
    #[inline(always)]
    pub(crate) fn takes_all(&self, params: &Params, now: Nanos, count: usize, bytes: u64) -> bool {
        let (lanes, bytes) = (&self.lanes, params.charge(count, bytes));
        let protection = self.protection.as_ref().zip(params.protection.as_ref());
        lanes.total_bytes() + bytes <= params.full_bytes
            && self.len() + count <= params.limit_packets
            && (!params.drop_enqueue || self.control.core.signal.is_silent())
            && protection.is_none_or(|(state, params)| {
                state.is_idle(params, now, params.delay(now, lanes, bytes))
            })
    }

    /// Queues a burst that the queue [`takes_all`](Self::takes_all) of.
    #[inline(always)]
    pub(crate) fn push_all(
        &mut self,
        params: &Params,
        meters: &mut PortCounters,
        arrival: Nanos,
        packets: &mut Vec<P>,
        metas: &[PacketMeta],
        bytes: u64,
    ) {
        let (lanes, overhead) = (&mut self.lanes, params.overhead);
        let before = Class::ALL.map(|class| lanes.len(class));
        let burst = packets
            .drain(..)
            .zip(metas)
            .map(|(packet, &meta)| (packet, meta.with_overhead(overhead), params.class(meta)));
        lanes.extend(
            arrival,
            params.native.ramp_min_packets,
            params.charge(metas.len(), bytes),
            burst,
        );
        for class in Class::ALL {
            meters.queues[class as usize].admitted +=
                (lanes.len(class) - before[class as usize]) as u64;
        }
    }

    /// Queues or drops one packet.
    #[inline(always)]
    pub(crate) fn push(
        &mut self,
        params: &Params,
        meters: &mut PortCounters,
        now: Nanos,
        arrival: Nanos,
        packet: P,
        meta: PacketMeta,
    ) -> Result<Class, DropReason> {
        let mut meta = meta.with_overhead(params.overhead);
        if let (Some(protection), Some(own)) = (&mut self.protection, &params.protection)
            && params.class(meta) == Class::L
            && protection.sanctions(
                own,
                &mut meters.protection,
                now,
                own.delay(now, &self.lanes, 0),
                packet.bytes(),
                meta,
            )
        {
            meta = meta.sanctioned();
        }
        let meter = &mut meters.queues[params.class(meta) as usize];
        self.control.admit(params, meter, &mut self.lanes, now, Entry { arrival, meta }, packet)
    }

    /// Gives `sink` the packets that `grant` lets go at `now`.
    #[inline(always)]
    pub(crate) fn dequeue(
        &mut self,
        params: &Params,
        meters: &mut PortCounters,
        grant: &mut TxBudget,
        now: Nanos,
        sink: impl FnMut(P),
    ) {
        self.advance(params, meters, now);
        self.control.dequeue(params, &mut meters.queues, &mut self.lanes, grant, now, sink);
        meters.overload.observe(now, self.is_saturated());
    }

    /// Goes on under `params`, taking from `new` whatever it cannot keep of what ran under `old`.
    pub(crate) fn reconfigure(
        &mut self,
        params: &Params,
        old: &Params,
        now: Nanos,
        new: &mut Self,
    ) {
        self.lanes.reconfigure(&mut new.lanes);
        self.control.reconfigure(params, &self.lanes, now);
        let shape = |params: &Params| params.protection.as_ref().map(ProtectionParams::shape);
        if shape(params) != shape(old) {
            std::mem::swap(&mut self.protection, &mut new.protection);
        }
    }

    /// Drops all packets.
    pub(crate) fn clear(&mut self) {
        for class in Class::ALL {
            while self.lanes.pop(class).is_some() {}
        }
    }
}
