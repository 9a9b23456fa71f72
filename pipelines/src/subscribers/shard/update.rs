//! A shard's config, as it is prepared off the packet path and then taken up by the worker.

use std::collections::VecDeque;

use super::Shard;
use super::enqueue::MAX_PASSED;
use crate::aqm::{Aqm, QprotParams, QueueConfig};
use crate::base::{
    ChunkedVec, Class, Hasher, LeafId, LinkParams, Nanos, Packet, PortId, ShardId, Slot,
    move_into_larger,
};
use crate::leaf::{FlowPool, Occupancy, RingLeaf, Slab};
use crate::sched::{Leaf, LeafScheduler, LeafState, NodeId};
use crate::subscribers::NodeCounts;
use crate::subscribers::counters::SubscriberCounters;
use crate::subscribers::leaf::{LeafQueue, Storage, SubscriberLeaf};
use crate::subscribers::overloads::Overloads;
use crate::subscribers::profiles::{ShardConfig, SubscriberSettings};
use crate::subscribers::qprot_pool::QprotPool;
use crate::subscribers::tree::TreeIndex;
use crate::subscribers::unlisted::UnlistedAddresses;

/// A shard's new config, and the storage that it needs beyond that of the old one.
#[derive(Debug)]
pub(crate) struct ShardUpdate {
    port: PortId,
    config: ShardConfig,
    scheduler: LeafScheduler,
    /// By node of the scheduler, where it has been in the tree until now, and room for the ID that it has had.
    old_node_indexes: Vec<Option<TreeIndex>>,
    old_node_ids: Vec<Option<NodeId>>,
    /// By node of the network, its counts and the place that it has had until now.
    node_counts: Box<[NodeCounts]>,
    old_node_places: Vec<Option<usize>>,
    more_leaves: ChunkedVec<SubscriberLeaf>,
    to_scan: VecDeque<LeafId>,
    qprot_pool: QprotPool,
    flow_pool: FlowPool,
    overload_hold: Nanos,
    hasher: Hasher,
}

impl ShardUpdate {
    /// There is no `old` if the shard is yet to be made.
    pub(crate) fn new(
        old: Option<&SubscriberSettings>,
        new: &SubscriberSettings,
        shard: ShardId,
        queue: &QueueConfig,
        link: &LinkParams,
        hasher: Hasher,
    ) -> Self {
        let nodes = new.tree.of_shard(&new.lookup, shard);
        let config = ShardConfig::new(new, (shard, &nodes), queue, link, hasher);
        let shared = new.tree.shared.clone();
        let specs = nodes.specs(link, new.lag.is_some());
        let mut scheduler =
            LeafScheduler::new(&specs, config.nodes_of_leaves(), shared, link.full_frame());
        if new.lookup.table.has_spare_room {
            scheduler.keep_room_for_moves();
        }
        if let Some(member) = &new.lag {
            let slots = [Slot::UNLISTED].into_iter().chain(new.lookup.slots_of(shard));
            scheduler.join_lag(member, slots);
        }

        let leaves = new.lookup.leaves_per_shard();
        let old_leaves = old.map_or(0, |old| old.lookup.leaves_per_shard());
        // A subscriber may have a DualQ where the port has not.
        let as_dualq = QueueConfig { aqm: Aqm::DualPi2, ..queue.clone() };
        let qprot = QprotParams::new(&as_dualq, link, hasher).map(|params| params.layout());
        let flow_needs = new.flow_needs.beyond(old.map(|old| old.flow_needs).unwrap_or_default());
        let buffers = if old.is_some() { new.most_buffers } else { new.buffers };
        Self {
            port: new.port,
            config,
            scheduler,
            old_node_indexes: old.map(|old| nodes.indexes_in(&old.tree)).unwrap_or_default(),
            old_node_ids: vec![None; specs.len()],
            node_counts: vec![NodeCounts::default(); new.tree.len()].into(),
            old_node_places: old.map(|old| new.tree.places_in(&old.tree)).unwrap_or_default(),
            more_leaves: ChunkedVec::extension(old_leaves, leaves),
            to_scan: VecDeque::with_capacity(leaves),
            qprot_pool: QprotPool::new(qprot, leaves),
            flow_pool: FlowPool::new(flow_needs, buffers, hasher.hash(shard.0.into(), 1)),
            overload_hold: new.overload_hold,
            hasher,
        }
    }
}

impl<P: Packet> Shard<P> {
    /// `buffers` is the number of packets that its subscribers may have queued together.
    pub(crate) fn new(
        id: ShardId,
        first: ShardUpdate,
        unlisted: Option<RingLeaf<P>>,
        buffers: u32,
    ) -> Self {
        let mut overloads = Overloads::default();
        overloads.set_hold(first.overload_hold);
        let ShardUpdate { flow_pool, qprot_pool, .. } = first;
        Self {
            id,
            port: first.port,
            config: first.config,
            generation: 1,
            scheduler: first.scheduler,
            leaves: first.more_leaves,
            storage: Storage { slab: Slab::new(buffers), flow_pool, qprot_pool, overloads },
            unlisted,
            unlisted_addresses: UnlistedAddresses::new(first.hasher),
            passed: Vec::with_capacity(MAX_PASSED),
            max_passed: 0,
            node_counts: first.node_counts,
            to_scan: first.to_scan,
            left_to_scan: None,
            now: Nanos::ZERO,
        }
    }

    /// The caller has checked that `update` was made for this shard's present config.
    pub(crate) fn reconfigure(&mut self, update: &mut ShardUpdate, now: Nanos) {
        self.advance(now);
        self.generation = self.generation % (SubscriberLeaf::COUPLED - 1) + 1;
        for (id, index) in update.old_node_ids.iter_mut().zip(&update.old_node_indexes) {
            *id = index.and_then(|index| self.config.node_id(index));
        }
        std::mem::swap(&mut self.config, &mut update.config);
        self.leaves.grow(&mut update.more_leaves);
        move_into_larger(&mut self.to_scan, &mut update.to_scan);
        self.storage.qprot_pool.reconfigure(&mut update.qprot_pool);
        self.storage.flow_pool.grow(&mut update.flow_pool);
        self.storage.overloads.set_hold(update.overload_hold);

        for (counts, place) in update.node_counts.iter_mut().zip(&update.old_node_places) {
            *counts =
                place.and_then(|place| self.node_counts.get(place).copied()).unwrap_or_default();
        }
        std::mem::swap(&mut self.node_counts, &mut update.node_counts);

        std::mem::swap(&mut self.scheduler, &mut update.scheduler);
        self.scheduler.take_over(&mut update.scheduler, &update.old_node_ids, self.now);
        while let Some(id) = update.scheduler.pop_backlogged() {
            self.take_up_config(id);
        }
        // The next burst must read the shared nodes afresh.
        self.scheduler.end_burst();
        for passed in &self.passed {
            self.leaves[passed.leaf.index()].home = self.config.assignment(passed.leaf).home;
        }
    }

    /// Gives a leaf its present plan and node, and starts it afresh if it has passed to another subscriber.
    #[inline(always)]
    pub(super) fn take_up_config(&mut self, id: LeafId) {
        if self.leaves[id.index()].generation != self.generation {
            self.take_up_new_config(id);
        }
    }

    #[cold]
    pub(super) fn take_up_new_config(&mut self, id: LeafId) {
        let now = self.now;
        let assignment = self.config.assignment(id);
        let profile = self.config.profile(assignment.profile);
        let record = &mut self.leaves[id.index()];
        record.generation = self.generation;
        record.profile = assignment.profile;
        record.home = assignment.home;
        record.is_suspended = assignment.is_suspended;

        let is_new = assignment.id_hash.is_some() && assignment.id_hash != record.id_hash;
        if is_new {
            record.id_hash = assignment.id_hash;
            record.schedule = LeafState::default();
            record.counters = SubscriberCounters::default();
            self.storage.overloads.forget(id);
        }
        let params = &profile.params;
        let mut queue =
            LeafQueue { id, queue: &mut record.queue, params, storage: &mut self.storage };
        let mut occupancy = self.unlisted.as_ref().map_or(Occupancy::Empty, RingLeaf::occupancy);
        if id != LeafId::UNLISTED {
            if !is_new {
                queue.advance(&mut record.counters, now);
            }
            queue.reconfigure(is_new, now);
            queue.observe_overload(&mut record.counters, now);
            occupancy = queue.occupancy();
        }

        let mut leaf = Leaf { id, state: &mut record.schedule, rates: &profile.rates };
        self.scheduler.adopt(&mut leaf, assignment.node, occupancy);
        self.scheduler.add_queued(leaf.state, queue.len(Class::L) + queue.len(Class::C));
    }
}
