//! Carries packets to the worker that has their leaf.
//!
//! Each shard of a port has two lock-free rings, so that L never waits behind C. One worker's
//! packets keep their order within each ring.

use std::sync::Arc;

use crossbeam_queue::ArrayQueue;

use crate::aqm::{EcnClassifier, QueueConfig};
use crate::base::{BURST, Class, DropReason, Nanos, ShardId, fill_empty_place};
use crate::shaper::SharedLink;
use crate::stats::PortCounters;
use crate::wire::{Batch, PacketMeta};

/// The bursts that a ring holds.
pub(crate) const RING_BURSTS: usize = 256;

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
        let metas = [PacketMeta::default(); BURST];
        Self { received, len: 0, metas, packets: [const { None }; BURST] }
    }

    #[inline(always)]
    fn push(&mut self, packet: P, meta: PacketMeta) {
        fill_empty_place(&mut self.packets[self.len], packet);
        self.metas[self.len] = meta;
        self.len += 1;
    }
}

/// The rings to one shard, by [`Class`].
type ShardRings<P> = [ArrayQueue<HandoffBurst<P>>; 2];

/// What all workers share of one port.
#[derive(Debug)]
pub(crate) struct PortShared<P> {
    /// By [`ShardId`].
    rings: Arc<[ShardRings<P>]>,
    pub(super) link: Arc<SharedLink>,
}

impl<P> PortShared<P> {
    pub(crate) fn new(shards: usize) -> Self {
        let rings =
            (0..shards).map(|_| [ArrayQueue::new(RING_BURSTS), ArrayQueue::new(RING_BURSTS)]);
        Self { rings: rings.collect(), link: SharedLink::new(shards) }
    }

    /// A lone worker hands nothing over, and needs no rings.
    pub(crate) fn for_lone_worker() -> Self {
        Self::new(0)
    }
}

/// Chooses the ring that a packet takes.
#[derive(Debug, Clone)]
pub(super) enum RingChoice {
    ByClass(EcnClassifier),
    /// The other worker may yet put CE in C with its flow's ECT(0), so those must share a ring.
    AlwaysL,
}

impl RingChoice {
    pub(super) fn new(queue: &QueueConfig) -> Self {
        if queue.flow_aware_ce { Self::AlwaysL } else { Self::ByClass(EcnClassifier::new(queue)) }
    }

    #[inline(always)]
    fn ring(&self, meta: PacketMeta) -> Class {
        match self {
            Self::ByClass(classifier) => classifier.class(meta),
            Self::AlwaysL => Class::L,
        }
    }
}

/// One worker's ends of a port's rings.
#[derive(Debug)]
pub(super) struct Handoff<P> {
    rings: Arc<[ShardRings<P>]>,
    pub(super) ring_choice: RingChoice,
    /// By [`ShardId`], the packets that wait for [`flush`](Self::flush).
    staged: Vec<Batch<P>>,
}

impl<P> Handoff<P> {
    pub(super) fn new(shared: &PortShared<P>, ring_choice: RingChoice) -> Self {
        let staged = shared.rings.iter().map(|_| Batch::new()).collect();
        Self { rings: Arc::clone(&shared.rings), ring_choice, staged }
    }

    /// Empties `packets`, which were received at `arrival`, into the rings of `shard`.
    #[inline(never)]
    pub(super) fn send(
        &self,
        shard: ShardId,
        counters: &mut PortCounters,
        arrival: Nanos,
        packets: &mut Vec<P>,
        metas: &[PacketMeta],
    ) {
        let mut packets = packets.drain(..);
        for metas in metas.chunks(BURST) {
            let mut bursts = [HandoffBurst::new(arrival), HandoffBurst::new(arrival)];
            for (&meta, packet) in metas.iter().zip(&mut packets) {
                bursts[self.ring_choice.ring(meta) as usize].push(packet, meta);
            }
            for (ring, burst) in self.rings[shard.index()].iter().zip(bursts) {
                let len = burst.len as u64;
                if len == 0 {
                    continue;
                }
                match ring.push(burst) {
                    Ok(()) => counters.handed_over += len,
                    Err(_refused) => counters.drops[DropReason::RingFull] += len,
                }
            }
        }
    }

    /// Keeps a packet for `shard`, so that it crosses with the others of its burst.
    #[inline(always)]
    pub(super) fn stage(&mut self, shard: ShardId, packet: P, meta: PacketMeta) {
        self.staged[shard.index()].push(packet, meta);
    }

    /// Sends all that has been staged.
    #[inline(always)]
    pub(super) fn flush(&mut self, counters: &mut PortCounters, arrival: Nanos) {
        let mut staged = std::mem::take(&mut self.staged);
        for (shard, batch) in (0..).map(ShardId).zip(&mut staged) {
            if !batch.is_empty() {
                self.send(shard, counters, arrival, &mut batch.packets, &batch.metas);
                batch.clear();
            }
        }
        self.staged = staged;
    }

    /// Moves the oldest burst in one ring of `shard` into `batch`, and tells when it was received.
    #[inline(always)]
    pub(super) fn receive(
        &self,
        shard: ShardId,
        class: Class,
        batch: &mut Batch<P>,
    ) -> Option<Nanos> {
        let ring = &self.rings.get(shard.index())?[class as usize];
        if ring.is_empty() {
            return None;
        }
        let mut burst = ring.pop()?;
        batch.metas.extend(&burst.metas[..burst.len]);
        batch.packets.extend(burst.packets[..burst.len].iter_mut().filter_map(Option::take));
        Some(burst.received)
    }
}
