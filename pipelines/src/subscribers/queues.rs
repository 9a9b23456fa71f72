//! The leaves of one shard's subscribers: a DualQ and counters for each, over one shared buffer.
//!
//! A reload does not visit them. Each takes up the new config on its own next use.

use std::collections::VecDeque;
use std::num::NonZeroU64;

use super::lookup::QueueId;
use super::profiles::{ProfileId, ShardConfig};
use super::qprot_pool::{QprotId, QprotPool};
use super::top_talkers::{Activity, Totals};
use super::{SubscriberCounts, SubscriberStats};
use crate::aqm::{Backlog, BucketLayout};
use crate::base::{ByteTime, ChunkedVec, Class, DropReason, Nanos, Packet, move_into_larger};
use crate::leaf::{
    AfterDrop, DualQ, Entry, Fifos, Forwarded, Occupancy, QueueParams, Slab, SlabFifos, SlabLists,
};
use crate::sched::NodeRates;
use crate::stats::PortCounters;

/// One subscriber's leaf in one direction. What every packet needs comes first, within four cache lines.
#[derive(Debug, Default)]
#[repr(C, align(64))]
struct SubscriberQueue {
    lists: SlabLists,
    /// The config that it last took up.
    generation: u32,
    profile: ProfileId,
    /// The queue protection that it last borrowed.
    qprot: QprotId,
    /// Whether it has had a packet since the last scan for top talkers.
    is_active: bool,
    dualq: DualQ,
    /// By [`Class`].
    counts: [SubscriberCounts; 2],
    sanctioned: u64,

    /// Tells a new subscriber in the slot from the last one.
    id_hash: Option<NonZeroU64>,
    /// By [`Class`], its totals at the last scan.
    scanned: [Totals; 2],
}

const _: () = assert!(size_of::<SubscriberQueue>() == 5 * 64);

/// What a queue found when it was [refreshed](SubscriberQueues::refresh).
#[derive(Debug, Clone, Copy)]
pub(super) enum Change {
    /// The config has been reloaded, so its rates may be other ones.
    Config,
    /// It has passed to another subscriber.
    Subscriber,
}

/// What one turn of a subscriber's queue came to.
pub(super) struct Served<'a, P> {
    /// `None` if the AQM dropped all that could have gone.
    pub(super) forwarded: Option<Forwarded<P>>,
    pub(super) occupancy: Occupancy,
    pub(super) rates: &'a NodeRates,
}

/// The storage that a shard needs for a longer list of subscribers, or for other queue protection.
#[derive(Debug)]
pub(super) struct QueuesUpdate {
    more_queues: ChunkedVec<SubscriberQueue>,
    active: VecDeque<QueueId>,
    qprot_pool: QprotPool,
}

impl QueuesUpdate {
    pub(super) fn new(old_queues: usize, queues: usize, qprot: Option<BucketLayout>) -> Self {
        Self {
            more_queues: ChunkedVec::extension(old_queues, queues),
            active: VecDeque::with_capacity(queues),
            qprot_pool: QprotPool::new(qprot, queues),
        }
    }
}

#[derive(Debug)]
pub(super) struct SubscriberQueues<P> {
    queues: ChunkedVec<SubscriberQueue>,
    slab: Slab<P>,
    qprot_pool: QprotPool,
    /// Counts the reloads, and is never that of a queue which has not been used.
    generation: u32,
    /// The queues that have had a packet since they were last scanned.
    active: VecDeque<QueueId>,
}

impl<P: Packet> SubscriberQueues<P> {
    /// It has no queues until it is [reconfigured](Self::reconfigure).
    pub(super) fn new(buffers: u32) -> Self {
        Self {
            queues: ChunkedVec::default(),
            slab: Slab::new(buffers),
            qprot_pool: QprotPool::default(),
            generation: 0,
            active: VecDeque::new(),
        }
    }

    pub(super) fn reconfigure(&mut self, update: &mut QueuesUpdate) {
        self.generation = self.generation.wrapping_add(1).max(1);
        self.queues.grow(&mut update.more_queues);
        move_into_larger(&mut self.active, &mut update.active);
        self.qprot_pool.reconfigure(&mut update.qprot_pool);
    }

    /// The packets that all queues hold.
    pub(super) fn len(&self) -> usize {
        self.slab.len()
    }

    #[inline(always)]
    pub(super) fn fifos(&mut self, id: QueueId) -> SlabFifos<'_, P> {
        SlabFifos { slab: &mut self.slab, lists: &mut self.queues[id.index()].lists }
    }

    /// Prefetches the cache lines of a queue that an arrival needs.
    #[inline(always)]
    pub(super) fn prefetch_for_enqueue(&self, id: QueueId) {
        let queue = &self.queues[id.index()];
        P::prefetch_state(&queue.lists);
        P::prefetch_state(&queue.dualq.aqm.probabilities.base);
    }

    /// Prefetches those that a departure needs.
    #[inline(always)]
    pub(super) fn prefetch_for_dequeue(&self, id: QueueId) {
        self.prefetch_for_enqueue(id);
        let [l, c] = &self.queues[id.index()].counts;
        P::prefetch_state(l);
        P::prefetch_state(c);
    }

    /// Whether a queue must be [refreshed](Self::refresh) before it is used.
    #[inline(always)]
    pub(super) fn is_stale(&self, id: QueueId) -> bool {
        let queue = &self.queues[id.index()];
        queue.generation != self.generation || !queue.is_active
    }

    /// Lists a queue as active, and has it take up the config if that has been reloaded.
    pub(super) fn refresh(
        &mut self,
        id: QueueId,
        config: &ShardConfig,
        now: Nanos,
    ) -> Option<Change> {
        let queue = &mut self.queues[id.index()];
        if !queue.is_active {
            queue.is_active = true;
            self.active.push_back(id);
        }
        if queue.generation == self.generation {
            return None;
        }
        let assignment = config.assignment(id)?;
        queue.generation = self.generation;
        queue.profile = assignment.profile;

        let params = &config.profile(assignment.profile).params;
        let fifos = SlabFifos { slab: &mut self.slab, lists: &mut queue.lists };
        let is_new = assignment.id_hash.is_some() && assignment.id_hash != queue.id_hash;
        if is_new {
            queue.id_hash = assignment.id_hash;
            queue.dualq = DualQ::new(params, id.0);
            queue.counts = Default::default();
            queue.sanctioned = 0;
            queue.scanned = Default::default();
        } else {
            advance(&mut queue.dualq, params, &fifos, now);
        }
        queue.dualq.reconfigure(params, &fifos, now);
        Some(if is_new { Change::Subscriber } else { Change::Config })
    }

    pub(super) fn set_share(&mut self, id: QueueId, share: ByteTime) {
        self.queues[id.index()].dualq.share = share;
    }

    /// Queues or drops one packet. Tells which queue it joined, and what the leaf then holds.
    #[inline(always)]
    pub(super) fn enqueue(
        &mut self,
        id: QueueId,
        config: &ShardConfig,
        counters: &mut PortCounters,
        now: Nanos,
        mut entry: Entry,
        packet: P,
    ) -> (Result<Class, DropReason>, Occupancy) {
        debug_assert!(!self.is_stale(id));
        let queue = &mut self.queues[id.index()];
        let params = &config.profile(queue.profile).params;
        let mut fifos = SlabFifos { slab: &mut self.slab, lists: &mut queue.lists };
        advance(&mut queue.dualq, params, &fifos, now);
        entry.meta = entry.meta.with_overhead(params.overhead);

        if let Some(qprot_params) = &params.qprot
            && params.classifier.class(entry.meta) == Class::L
        {
            let delay = qprot_params.l_delay(now, &fifos, queue.dualq.share, 0);
            let has_buckets = self.qprot_pool.held_by(id, queue.qprot).is_some();
            if !has_buckets && !qprot_params.is_harmless(delay) {
                queue.qprot = self.qprot_pool.lend(id, now);
            }
            if let Some(qprot) = self.qprot_pool.held_by(id, queue.qprot) {
                let frame = packet.bytes();
                entry.meta =
                    qprot.protect(qprot_params, &mut counters.qprot, now, delay, frame, entry.meta);
                if params.classifier.class(entry.meta) == Class::C {
                    queue.sanctioned += 1;
                }
            }
        }

        let class = params.classifier.class(entry.meta);
        let counters = counters.queue(class);
        let marked_before = counters.marked;
        let outcome = queue.dualq.enqueue(params, counters, &mut fifos, now, entry, packet);
        let counts = &mut queue.counts[class as usize];
        if outcome.is_err() {
            counts.dropped += 1;
        } else if params.aqm.drop_enqueue {
            counts.marked += counters.marked - marked_before;
        }
        (outcome, Occupancy::of(&fifos))
    }

    /// Takes one packet. `after_l_drop` says whether to try the next when the AQM drops one from L.
    #[inline(always)]
    pub(super) fn dequeue<'a>(
        &mut self,
        id: QueueId,
        config: &'a ShardConfig,
        counters: &mut PortCounters,
        now: Nanos,
        after_l_drop: AfterDrop,
    ) -> Served<'a, P> {
        debug_assert!(!self.is_stale(id));
        let queue = &mut self.queues[id.index()];
        let profile = config.profile(queue.profile);
        let params = &profile.params;
        let mut fifos = SlabFifos { slab: &mut self.slab, lists: &mut queue.lists };
        advance(&mut queue.dualq, params, &fifos, now);

        let on_drop = |class: Class| {
            queue.counts[class as usize].dropped += 1;
            if class == Class::L { after_l_drop } else { AfterDrop::Continue }
        };
        let forwarded = queue.dualq.dequeue(params, &mut counters.queues, &mut fifos, now, on_drop);
        if let Some(packet) = &forwarded {
            let counts = &mut queue.counts[packet.class as usize];
            counts.forwarded += 1;
            counts.bytes += u64::from(packet.size - params.overhead);
            counts.total_delay.0 = counts.total_delay.0.wrapping_add(packet.sojourn.0);
            counts.max_delay = counts.max_delay.max(packet.sojourn);
            counts.marked += u64::from(packet.is_marked);
        }
        Served { forwarded, occupancy: Occupancy::of(&fifos), rates: &profile.rates }
    }

    /// Drops all packets.
    pub(super) fn clear(&mut self) {
        for queue in self.queues.iter_mut() {
            SlabFifos { slab: &mut self.slab, lists: &mut queue.lists }.clear();
        }
        debug_assert_eq!(self.slab.len(), 0);
    }

    /// `None` if the queue belongs to no subscriber.
    pub(super) fn stats(
        &mut self,
        id: QueueId,
        config: &ShardConfig,
        now: Nanos,
    ) -> Option<SubscriberStats> {
        let assignment = config.assignment(id)?;
        let id_hash = assignment.id_hash?;
        let queue = &mut self.queues[id.index()];
        if queue.id_hash != Some(id_hash) {
            // The subscriber has had no packet yet.
            return Some(SubscriberStats::default());
        }
        let fifos = SlabFifos { slab: &mut self.slab, lists: &mut queue.lists };
        if queue.generation == self.generation || fifos.total_len() == 0 {
            advance(&mut queue.dualq, &config.profile(assignment.profile).params, &fifos, now);
        }
        Some(SubscriberStats {
            queues: queue.counts,
            queued: Class::ALL.map(|class| fifos.len(class) as u32),
            sanctioned: queue.sanctioned,
            base_probability: queue.dualq.aqm.probabilities.base,
        })
    }

    /// The number of queues that have had a packet since they were last scanned.
    pub(super) fn active(&self) -> usize {
        self.active.len()
    }

    /// Takes the first of those, and tells what it has done since its last scan.
    pub(super) fn scan_next(&mut self, now: Nanos) -> Option<(QueueId, Activity)> {
        let id = self.active.pop_front()?;
        let oldest_wait = self.fifos(id).oldest_arrival().map(|arrival| now - arrival);
        let queue = &mut self.queues[id.index()];
        let [l, c] = queue.counts.each_ref().map(Totals::of);
        let [l_before, c_before] = queue.scanned;
        queue.scanned = [l, c];
        queue.is_active = false;
        Some((id, Activity { l: l.since(l_before), c: c.since(c_before), oldest_wait }))
    }
}

/// Brings a subscriber's controller up to `now`. Its overload is not reported, as a port's is.
#[inline(always)]
fn advance(dualq: &mut DualQ, params: &QueueParams, backlog: &impl Backlog, now: Nanos) {
    dualq.aqm.advance(&params.aqm, backlog, now, |_, _| ());
}

#[cfg(test)]
mod tests {
    use std::mem::offset_of;

    use super::*;

    #[test]
    fn prefetch_reads_each_of_the_four_cache_lines_that_a_packet_needs() {
        let l_counts = offset_of!(SubscriberQueue, counts);
        let c_counts = l_counts + size_of::<SubscriberCounts>();
        let forwarded = offset_of!(SubscriberCounts, forwarded);
        let read = [
            offset_of!(SubscriberQueue, generation),
            offset_of!(SubscriberQueue, dualq.aqm.probabilities.base),
            l_counts + forwarded,
            c_counts + forwarded,
        ];
        assert_eq!(read.map(|offset| offset / 64), [0, 1, 2, 3]);
        assert!(c_counts + size_of::<SubscriberCounts>() <= 4 * 64);
    }
}
