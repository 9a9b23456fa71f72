//! Gets a packet to the worker that has its queue.

use std::sync::Arc;

use super::Egress;
use super::rings::Rings;
use crate::base::packet::Packet;
use crate::base::units::Nanos;
use crate::leaf::ring::Class;
use crate::plane::config::PlaneConfig;
use crate::shaper::shared_link::SharedLink;
use crate::stats::port::DropReason;
use crate::wire::meta::{Batch, PacketMeta};

/// What all workers share of one port. Each that queues for it has a place in both.
pub(crate) struct PortShared<P> {
    rings: Vec<Arc<Rings<P>>>,
    pub(crate) board: Arc<SharedLink>,
}

impl<P> PortShared<P> {
    /// For a lone worker.
    pub(crate) fn none() -> Self {
        Self::new(0)
    }

    pub(crate) fn new(places: usize) -> Self {
        let rings = (0..places).map(|_| Arc::new(Rings::new())).collect();
        Self { rings, board: SharedLink::new(places) }
    }
}

#[derive(Debug)]
pub(crate) struct Handoff<P> {
    rings: Vec<Arc<Rings<P>>>,
    /// For each place, and empty between calls.
    outbound: Vec<Batch<P>>,
    pub(crate) handed_over: u64,
    pub(crate) taken_over: u64,
}

impl<P> Handoff<P> {
    pub(crate) fn new(crossing: &PortShared<P>) -> Self {
        let outbound = crossing.rings.iter().map(|_| Batch::with_capacity(PlaneConfig::IN_FLIGHT));
        Self {
            rings: crossing.rings.clone(),
            outbound: outbound.collect(),
            handed_over: 0,
            taken_over: 0,
        }
    }
}

impl<P: Packet> Egress<P> {
    #[inline(never)]
    pub(crate) fn hand_over(
        &mut self,
        place: usize,
        arrival: Nanos,
        packets: &mut Vec<P>,
        metas: &[PacketMeta],
    ) {
        let Some(rings) = self.routing.rings.get(place) else { return };
        // The owner may yet put CE in C with its flow's ECT(0), so those must share a ring.
        let is_one_ring = self.ce_origins.is_some();
        let dropped = rings.send(arrival, packets, metas, |meta| {
            if is_one_ring { Class::L } else { self.params.class(meta) }
        });
        self.drops[DropReason::RingFull] += dropped;
        self.routing.handed_over += metas.len() as u64 - dropped;
    }

    /// Queues each packet for its subscriber, or hands it to the worker that has that one.
    #[inline(never)]
    pub(crate) fn distribute(
        &mut self,
        now: Nanos,
        arrival: Nanos,
        packets: &mut Vec<P>,
        metas: &[PacketMeta],
    ) {
        let Some(lookup) = &self.lookup else { return };
        if self.place.is_none() && lookup.shards == 1 {
            return self.hand_over(0, arrival, packets, metas);
        }
        let mut homes = [(0, 0); PlaneConfig::IN_FLIGHT];
        for ((packet, &meta), locate) in packets.iter().zip(metas).zip(&mut homes) {
            *locate = lookup.locate(lookup.slot(packet.bytes(), meta));
        }
        if let Some(shard) = &self.shard {
            let own =
                homes.iter().take(metas.len()).filter(|&&(place, _)| Some(place) == self.place);
            std::hint::black_box(own.fold(0, |sum, &(_, line)| sum ^ shard.touch(line)));
        }
        self.wake(now);
        for ((packet, &meta), &(place, line)) in packets.drain(..).zip(metas).zip(&homes) {
            if Some(place) == self.place {
                // The counters have the outcome.
                let _ = self.admit_to(line, now, arrival, packet, meta);
            } else if let Some(batch) = self.routing.outbound.get_mut(place) {
                batch.push(packet, meta);
            }
        }
        let mut outbound = std::mem::take(&mut self.routing.outbound);
        for (place, batch) in
            outbound.iter_mut().enumerate().filter(|(_, batch)| !batch.packets.is_empty())
        {
            self.hand_over(place, arrival, &mut batch.packets, &batch.metas);
            batch.metas.clear();
        }
        self.routing.outbound = outbound;
    }

    /// Gives `take` bursts from each ring, L's first, until it has had `enough` packets of that
    /// ring. Returns the number of packets.
    #[inline(always)]
    pub(crate) fn empty_rings(
        &mut self,
        enough: u64,
        batch: &mut Batch<P>,
        take: impl Fn(&mut Self, Nanos, &mut Batch<P>),
    ) -> u64 {
        let before = self.routing.taken_over;
        for class in Class::ALL {
            let first = self.routing.taken_over;
            while self.routing.taken_over - first < enough
                && let Some(received) =
                    self.place.and_then(|own| self.routing.rings.get(own)?.take(class, batch))
            {
                self.routing.taken_over += batch.metas.len() as u64;
                take(self, received, batch);
                batch.metas.clear();
            }
        }
        self.routing.taken_over - before
    }

    /// Queues what other workers have handed over.
    #[inline(always)]
    pub(crate) fn collect(&mut self, now: Nanos, batch: &mut Batch<P>) -> u64 {
        // As much as one call of `transmit` usually sends. The other worker's clock may be ahead of ours.
        self.empty_rings(64, batch, |this, received, batch| {
            this.accept(now, received.min(now), &mut batch.packets, &mut batch.metas)
        })
    }
}
