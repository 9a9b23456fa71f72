//! A port's way out, as one worker sees it.
//!
//! Every worker has an [`Egress`] for every port. It finds the leaf of each packet, and passes the
//! packet to the live `port` if this worker has that leaf, or else to the `handoff` to the worker
//! that does. A packet that a rule has given a class goes `to_classes` instead. A change of settings comes as an `update`.

mod admission;
mod classes;
mod config;
mod handoff;
mod leaves;
mod link;
mod one_subscriber;
mod port;
mod to_classes;
mod trunk;
mod update;

use std::sync::Arc;

pub use self::classes::{ClassConfig, ClassRates};
pub use self::config::PortConfig;
pub(crate) use self::handoff::{CLASS_RING_PACKETS, RING_PACKETS, RingEnds};
use self::handoff::{Handoff, RingChoice};
pub(crate) use self::one_subscriber::SlotUpdate;
use self::port::Port;
pub use self::trunk::TrunkConfig;
pub(crate) use self::trunk::{Trunk, TrunkPort};
use self::update::Shape;
pub(crate) use self::update::{EgressConfig, EgressUpdate, queue_and_link};
use crate::aqm::EcnClassifier;
use crate::base::{Class, ClassId, DropReason, Hasher, InClass, Nanos, Packet, ShardId, Slot};
use crate::leaf::{Entry, SharedQueue};
use crate::stats::{PortCounters, PortStats};
use crate::subscribers::{
    Direction, Location, NodeCounts, Shard, SubscriberLookup, SubscriberStats, TopTalkers, Unlisted,
};
use crate::tap::{FlowCounts, TapId, Taps};
use crate::wire::{Batch, MAX_BATCH, PacketMeta};

/// One poll takes bursts from a ring until it has this many packets, which is as many as a worker
/// usually sends at a time.
const HANDOFF_QUOTA: usize = 64;

/// What the workers that queue for a port have in common.
pub(crate) struct PortSharing {
    /// Its own queue, if there are several of them.
    pub(crate) queue: Option<Arc<SharedQueue>>,
    pub(crate) trunk: Option<Arc<TrunkPort>>,
}

#[derive(Debug)]
pub(crate) struct Egress<P> {
    /// `None` for a port without subscribers.
    lookup: Option<SubscriberLookup>,
    /// `None` on a worker that does not queue for the port.
    port: Option<Port<P>>,
    handoff: Handoff<P>,
    class_handoff: Handoff<InClass<P>>,
    /// The class of the highest priority.
    first_class: Option<ClassId>,
    /// The shard that takes this worker's packets for the port's own queue.
    home: ShardId,
    counters: PortCounters,
    /// It tells a trace which queue a packet that is handed over is bound for.
    classifier: EcnClassifier,
    shape: Shape,
    /// Whether it is a member of a LAG, and has no link.
    is_failed_member: bool,
}

impl<P: Packet> Egress<P> {
    /// `shard` is the worker's place among those that queue for the port, if it is one of them.
    /// `home` is that place, or else the one that it hands its packets to.
    pub(crate) fn new(
        config: &EgressConfig<'_>,
        shard: Option<ShardId>,
        home: ShardId,
        shared: &PortSharing,
        (rings, class_rings): (RingEnds<P>, RingEnds<InClass<P>>),
        hasher: Hasher,
    ) -> Self {
        let first = EgressUpdate::new(None, config, shard, hasher);
        let buffers = config.subscribers.as_ref().map_or(0, |subscribers| subscribers.buffers);
        let mut counters = PortCounters { taps: Taps::new(), ..PortCounters::default() };
        counters.overload.hold = first.overload_hold;
        Self {
            lookup: first.lookup,
            port: first.port.map(|port| Port::new(port, buffers, shared)),
            handoff: Handoff::new(rings, first.ring_choice),
            class_handoff: Handoff::new(class_rings, RingChoice::AlwaysL),
            first_class: first.first_class,
            home,
            counters,
            classifier: first.classifier,
            shape: first.shape,
            is_failed_member: false,
        }
    }

    #[inline(always)]
    pub(crate) fn taps(&mut self) -> &mut Taps {
        &mut self.counters.taps
    }

    /// Exchanges what the tap `id` has counted for `counts`. Returns whether the port has that tap.
    pub(crate) fn take_flow_counts(
        &mut self,
        id: TapId,
        now: Nanos,
        counts: &mut FlowCounts,
    ) -> bool {
        let Some(counted) = self.counters.taps.flow_counts(id) else { return false };
        std::mem::swap(counted, counts);
        self.tick(now);
        counts.until = now;
        counts.capacity_bits = self.port.as_ref().map_or(0, |port| port.capacity_bits);
        counts.base_probability =
            self.port.as_ref().map(Port::base_probability).unwrap_or_default();
        true
    }

    pub(crate) fn set_link(&mut self, is_up: bool) {
        self.is_failed_member = !is_up && self.shape.is_in_lag();
    }

    fn shard_id(&self) -> Option<ShardId> {
        self.port.as_ref().map(|port| port.shard_id)
    }

    /// Whether `update` was prepared from the config that this port now runs on.
    pub(crate) fn fits_config(&self, update: &EgressUpdate<P>) -> bool {
        update.old_shape == Some(self.shape)
    }

    /// Whether `update` has all that this worker needs.
    pub(crate) fn fits_worker(&self, update: &EgressUpdate<P>) -> bool {
        let prepared_for = update.port.as_ref().map(|port| port.shard_id);
        self.port.is_none() || prepared_for == self.shard_id()
    }

    /// Takes the settings of `update`, and leaves in it what is no longer needed.
    pub(crate) fn reconfigure(&mut self, now: Nanos, update: &mut EgressUpdate<P>) {
        debug_assert!(self.fits_config(update) && self.fits_worker(update));
        if let Some(port) = &mut self.port {
            port.advance(&mut self.counters, now);
            port.count_capacity(&mut self.counters, now);
        }
        self.counters.overload.hold = update.overload_hold;
        if let (Some(port), Some(new)) = (&mut self.port, &mut update.port) {
            port.reconfigure(&mut self.counters, now, new);
        }
        std::mem::swap(&mut self.lookup, &mut update.lookup);
        self.handoff.ring_choice = update.ring_choice.clone();
        self.first_class = update.first_class;
        self.classifier = update.classifier.clone();
        self.shape = update.shape;
    }

    /// Empties `packets`, which were received at `arrival`, into their leaves or on their way there.
    #[inline(always)]
    pub(crate) fn enqueue_burst(
        &mut self,
        now: Nanos,
        arrival: Nanos,
        packets: &mut Vec<P>,
        metas: &mut [PacketMeta],
    ) {
        debug_assert_eq!(packets.len(), metas.len());
        let counters = &mut self.counters;
        match (&self.lookup, &mut self.port) {
            (None, Some(port)) => port.enqueue_burst(counters, now, arrival, packets, metas),
            // One worker takes them all, so any look-up is left to it.
            (None | Some(SubscriberLookup { shards: 1, .. }), None) => {
                self.hand_over(arrival, packets, metas);
            }
            (Some(_), _) => self.enqueue_by_subscriber(now, arrival, packets, metas),
        }
    }

    #[inline(never)]
    fn hand_over(&mut self, arrival: Nanos, packets: &mut Vec<P>, metas: &[PacketMeta]) {
        for (packet, &meta) in packets.drain(..).zip(metas) {
            self.handoff.send(self.home, &mut self.counters, Entry { arrival, meta }, packet);
        }
    }

    /// Queues each packet in its subscriber's leaf, or hands it to the worker that has that leaf.
    ///
    /// The burst passes in two stages. The first prefetches for the second, so that the cache misses overlap.
    #[inline(never)]
    fn enqueue_by_subscriber(
        &mut self,
        now: Nanos,
        arrival: Nanos,
        packets: &mut Vec<P>,
        metas: &mut [PacketMeta],
    ) {
        let Some(lookup) = &self.lookup else { return };
        let counters = &mut self.counters;
        if self.is_failed_member {
            return drop_for_link(counters, now, packets);
        }
        let own = self.port.as_mut().and_then(|port| port.for_subscribers(counters, now));
        let Some((shard, admission)) = own else {
            for (packet, meta) in packets.drain(..).zip(metas) {
                let shard = lookup.locate(lookup.slot(packet.bytes(), meta)).shard;
                self.handoff.send(shard, counters, Entry { arrival, meta: *meta }, packet);
            }
            return;
        };

        debug_assert!(packets.len() <= MAX_BATCH);
        let mut locations = [Location::UNLISTED; MAX_BATCH];
        if self.shape.is_in_lag() {
            locate_burst::<P, true>(lookup, shard, packets, metas, &mut locations);
        } else {
            locate_burst::<P, false>(lookup, shard, packets, metas, &mut locations);
        }
        let arrivals = metas.iter().zip(&locations).zip(packets.drain(..));
        for ((&meta, location), packet) in arrivals {
            if location.shard != shard.id {
                self.handoff.send(location.shard, counters, Entry { arrival, meta }, packet);
            } else if let Ok(meta) = admission.admit(counters, now, &packet, meta) {
                // The counters have the outcome.
                let _ = shard.enqueue(location.leaf, counters, Entry { arrival, meta }, packet);
            }
        }
    }

    /// Queues one packet in the default class. Tells which queue it joined, and whose that is.
    pub(crate) fn enqueue_one(
        &mut self,
        now: Nanos,
        packet: P,
        mut meta: PacketMeta,
    ) -> (Result<Class, DropReason>, Slot) {
        let mut slot = Slot::UNLISTED;
        let mut location = Location { shard: self.home, ..Location::UNLISTED };
        if let Some(lookup) = &self.lookup {
            slot = lookup.slot(packet.bytes(), &mut meta);
            location = lookup.locate(slot);
        }
        let counters = &mut self.counters;
        let outcome = match &mut self.port {
            Some(port) if port.shard_id == location.shard => {
                port.advance(counters, now);
                port.enqueue(location.leaf, counters, now, Entry { arrival: now, meta }, packet)
            }
            _ => {
                self.handoff.send(location.shard, counters, Entry { arrival: now, meta }, packet);
                Ok(self.classifier.class(meta))
            }
        };
        (outcome, slot)
    }

    /// Queues what other workers have handed over, L's ring first, and counts the packets.
    /// `batch` is working space.
    #[inline(always)]
    pub(crate) fn poll_handoff(&mut self, now: Nanos, batch: &mut Batch<P>) -> u64 {
        let mut total = 0;
        for class in Class::ALL {
            let mut taken = 0;
            while taken < HANDOFF_QUOTA {
                let Some(received) = self.handoff.receive(class, HANDOFF_QUOTA - taken, batch)
                else {
                    break;
                };
                taken += batch.packets.len();
                // The other worker's clock may be ahead of ours.
                let arrival = received.min(now);
                self.enqueue_burst(now, arrival, &mut batch.packets, &mut batch.metas);
                batch.clear();
            }
            total += taken as u64;
        }
        self.counters.taken_over += total;
        total
    }

    /// Gives `sink` at most `max` packets that may leave at `now`, and counts them.
    #[inline(always)]
    pub(crate) fn transmit(&mut self, now: Nanos, max: usize, sink: impl FnMut(P)) -> usize {
        let Some(port) = &mut self.port else { return 0 };
        let count = port.transmit(&mut self.counters, now, max, sink);
        self.counters.sent += count as u64;
        count
    }

    pub(crate) fn next_deadline(&self) -> Option<Nanos> {
        self.port.as_ref()?.next_deadline()
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.port.as_ref().map_or(0, Port::len)
    }

    pub(crate) fn tick(&mut self, now: Nanos) {
        if let Some(port) = &mut self.port {
            port.tick(&mut self.counters, now);
        }
    }

    pub(crate) fn on_stall(&mut self, now: Nanos, length: Nanos) {
        if let Some(port) = &mut self.port {
            port.on_stall(now, length);
        }
    }

    /// Drops all that this worker holds for the port, and all that is on its way to it.
    pub(crate) fn discard_all(&mut self, batch: &mut Batch<P>) {
        let Some(port) = &mut self.port else { return };
        let mut in_rings = 0;
        for class in Class::ALL {
            while self.handoff.receive(class, MAX_BATCH, batch).is_some() {
                in_rings += batch.packets.len() as u64;
                batch.clear();
            }
        }
        self.counters.taken_over += in_rings;
        self.counters.drops[DropReason::Shutdown] += in_rings + port.len() as u64;
        port.clear(&mut self.counters);
    }

    pub(crate) fn stats(&self) -> PortStats {
        let mut stats = self.counters.snapshot();
        self.add_gauges(&mut stats);
        if let Some(classes) = self.port.as_ref().and_then(|port| port.queues.classes.as_ref()) {
            stats.classes = classes.stats();
        }
        stats
    }

    /// Moves the counts into `stats`, and starts again from zero.
    pub(crate) fn take_stats(&mut self, stats: &mut PortStats) {
        self.counters.take(stats);
        self.add_gauges(stats);
        for class in &mut stats.classes {
            class.name = None;
        }
        if let Some(classes) = self.port.as_mut().and_then(|port| port.queues.classes.as_mut()) {
            classes.take_stats(&mut stats.classes);
        }
    }

    /// Fills in what is not a count, but a state of the queue.
    fn add_gauges(&self, stats: &mut PortStats) {
        stats.queued = self.len() as u64;
        stats.base_probability = self.port.as_ref().map(Port::base_probability).unwrap_or_default();
    }

    /// `None` unless this is the port of `direction`, and this worker has the subscriber's leaf.
    pub(crate) fn subscriber_stats(
        &mut self,
        now: Nanos,
        direction: Direction,
        slot: Slot,
    ) -> Option<SubscriberStats> {
        let lookup = self.lookup.as_ref()?;
        let port = self.port.as_mut()?;
        let location = lookup.locate(slot);
        if lookup.direction != direction || location.shard != port.shard_id {
            return None;
        }
        port.shard_mut()?.subscriber_stats(location.leaf, now)
    }

    /// This worker's shard, if this is the port of `direction`.
    fn shard_of(&mut self, direction: Direction) -> Option<&mut Shard<P>> {
        self.lookup.as_ref().filter(|lookup| lookup.direction == direction)?;
        self.port.as_mut()?.shard_mut()
    }

    pub(crate) fn add_node_counts(&mut self, direction: Direction, sums: &mut [NodeCounts]) {
        if let Some(shard) = self.shard_of(direction) {
            shard.add_node_counts(sums);
        }
    }

    pub(crate) fn add_unlisted(&mut self, direction: Direction, list: &mut Vec<Unlisted>) {
        if let Some(shard) = self.shard_of(direction) {
            list.extend(shard.unlisted_addresses());
        }
    }

    /// Returns whether its part of the scan is done.
    pub(crate) fn scan_top_talkers(&mut self, top: &mut TopTalkers) -> bool {
        let shard = self.port.as_mut().and_then(Port::shard_mut);
        match (shard, &self.lookup) {
            (Some(shard), Some(lookup)) => shard.scan_top_talkers(lookup, top),
            _ => true,
        }
    }

    pub(crate) fn end_scan(&mut self) {
        if let Some(shard) = self.port.as_mut().and_then(Port::shard_mut) {
            shard.end_scan();
        }
    }
}

#[cold]
fn drop_for_link<P: Packet>(counters: &mut PortCounters, now: Nanos, packets: &mut Vec<P>) {
    for packet in packets.drain(..) {
        counters.drops[DropReason::LinkDown] += 1;
        counters.taps.on_refusal(now, &packet, DropReason::LinkDown, None);
    }
}

/// Finds the leaf of each packet, and prefetches those that `shard` has.
#[inline(never)]
fn locate_burst<P: Packet, const IS_IN_LAG: bool>(
    lookup: &SubscriberLookup,
    shard: &Shard<P>,
    packets: &[P],
    metas: &mut [PacketMeta],
    locations: &mut [Location],
) {
    for ((packet, meta), location) in packets.iter().zip(metas).zip(locations) {
        let slot = lookup.slot(packet.bytes(), meta);
        *location = lookup.locate(slot);
        if location.shard == shard.id {
            shard.prefetch_for_arrival(location.leaf);
            if IS_IN_LAG {
                shard.prefetch_plan(location.leaf, slot);
            }
        }
    }
}
