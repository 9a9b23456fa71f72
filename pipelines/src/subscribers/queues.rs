//! The leaves of one shard's subscribers: a DualQ and counters for each, over one shared buffer.
//!
//! A reload does not visit them. Each takes up the new config on its own next use.

use std::collections::VecDeque;

use super::SubscriberStats;
use super::leaf::{SubscriberLeaf, SubscriberQueue, advance};
use super::lookup::QueueId;
use super::profiles::ShardConfig;
use super::qprot_pool::QprotPool;
use super::top_talkers::{Activity, Totals};
use crate::aqm::{Backlog, BucketLayout};
use crate::base::{ChunkedVec, Class, Nanos, Packet, move_into_larger};
use crate::leaf::{DualQ, Fifos, Slab, SlabFifos};
use crate::sched::{PortScheduler, RateTable};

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

    /// For prefetching.
    #[inline(always)]
    pub(super) fn queue(&self, id: QueueId) -> &SubscriberQueue {
        &self.queues[id.index()]
    }

    /// Readies a queue for use at `now`. If the config has changed, its node in `scheduler` is told.
    #[inline(always)]
    pub(super) fn leaf<'a>(
        &'a mut self,
        id: QueueId,
        config: &'a ShardConfig,
        scheduler: &mut PortScheduler,
        now: Nanos,
    ) -> SubscriberLeaf<'a, P> {
        let queue = &mut self.queues[id.index()];
        if !queue.is_active {
            queue.is_active = true;
            self.active.push_back(id);
        }
        if queue.generation != self.generation {
            queue.generation = self.generation;
            take_up_config(id, queue, &mut self.slab, config, scheduler, now);
        }
        let profile = config.profile(queue.profile);
        SubscriberLeaf {
            id,
            queue,
            profile,
            slab: &mut self.slab,
            qprot_pool: &mut self.qprot_pool,
        }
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

/// Gives a queue its new plan, and starts it afresh if it has passed to another subscriber.
#[cold]
fn take_up_config<P: Packet>(
    id: QueueId,
    queue: &mut SubscriberQueue,
    slab: &mut Slab<P>,
    config: &ShardConfig,
    scheduler: &mut PortScheduler,
    now: Nanos,
) {
    let Some(assignment) = config.assignment(id) else { return };
    queue.profile = assignment.profile;
    let params = &config.profile(assignment.profile).params;
    let fifos = SlabFifos { slab, lists: &mut queue.lists };
    let mut node = scheduler.node_mut(id.node(), config.rates(id.node()));

    let is_new = assignment.id_hash.is_some() && assignment.id_hash != queue.id_hash;
    if is_new {
        queue.id_hash = assignment.id_hash;
        queue.dualq = DualQ::new(params, id.0);
        queue.counts = Default::default();
        queue.sanctioned = 0;
        queue.scanned = Default::default();
        node.reset_clocks();
    } else {
        advance(&mut queue.dualq, params, &fifos, now);
        node.limit_debts(now);
    }
    queue.dualq.reconfigure(params, &fifos, now);
}
