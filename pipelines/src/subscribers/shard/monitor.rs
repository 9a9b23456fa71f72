//! Reads a shard's counters: for one subscriber, for the nodes, and in the scan for top talkers.

use super::Shard;
use super::turn::counts_of;
use crate::base::{Class, LeafId, Nanos, Packet, PortSet};
use crate::leaf::Occupancy;
use crate::subscribers::leaf::LeafQueue;
use crate::subscribers::{
    NodeCounts, SubscriberLookup, SubscriberOverload, SubscriberStats, TopTalkers, Unlisted,
};

/// The leaves that one step of a scan reads.
const SCAN_STEP: usize = 256;

impl<P: Packet> Shard<P> {
    pub(crate) fn unlisted_addresses(&self) -> impl Iterator<Item = Unlisted> {
        self.unlisted_addresses.iter()
    }

    /// Adds to `sums`, which are by node, what this shard's subscribers have sent.
    pub(crate) fn add_node_counts(&self, sums: &mut [NodeCounts]) {
        for (sum, counts) in sums.iter_mut().zip(&self.node_counts) {
            sum.add(counts);
        }
    }

    /// Brings the reports of its subscribers' overload up to `now`. An episode may end while its leaf is idle.
    pub(crate) fn tick(&mut self, now: Nanos) {
        for id in self.storage.overloads.borrowers.into_iter().flatten() {
            self.advance_for_reader(id, now);
        }
        self.storage.overloads.advance(now);
    }

    /// Brings a leaf's controller up to `now`, and lends its queue. An idle leaf may be on an earlier config.
    fn advance_for_reader(&mut self, id: LeafId, now: Nanos) -> LeafQueue<'_, P> {
        let record = &mut self.leaves[id.index()];
        let params = &self.config.profile(self.config.assignment(id).profile).params;
        let mut queue =
            LeafQueue { id, queue: &mut record.queue, params, storage: &mut self.storage };
        queue.advance(&mut record.counters, now);
        queue
    }

    /// `None` if the leaf `id` belongs to no subscriber.
    pub(crate) fn subscriber_stats(&mut self, id: LeafId, now: Nanos) -> Option<SubscriberStats> {
        self.config.assignment(id).id_hash?;
        if self.has_new_owner(id) {
            return Some(SubscriberStats::default());
        }
        let mut queue = self.advance_for_reader(id, now);
        let mut queued = Class::ALL.map(|class| queue.len(class) as u32);
        for passed in self.passed.iter().filter(|passed| passed.leaf == id) {
            queued[passed.class as usize] += 1;
        }
        let record = &self.leaves[id.index()];
        let base_probability = record.queue.base_probability();
        let ports = if record.is_to_be_scanned { PortSet::of(self.port) } else { PortSet::EMPTY };
        Some(SubscriberStats { base_probability, ports, ..record.counters.stats(queued, now) })
    }

    /// Whether the leaf belongs to a subscriber who has had no packet yet, so that any counts are another's.
    fn has_new_owner(&self, id: LeafId) -> bool {
        let owner = self.config.assignment(id).id_hash;
        owner.is_some() && owner != self.leaves[id.index()].id_hash
    }

    /// Ranks some of the leaves that were active when the scan began. Returns whether none is left.
    pub(crate) fn scan_top_talkers(
        &mut self,
        lookup: &SubscriberLookup,
        top: &mut TopTalkers,
    ) -> bool {
        if self.left_to_scan.is_none() {
            self.take_overloads(lookup, top);
        }
        let left = self.left_to_scan.unwrap_or(self.to_scan.len());
        let step = left.min(SCAN_STEP);
        for _ in 0..step {
            let Some(id) = self.to_scan.pop_front() else { break };
            let is_empty = self.leaves[id.index()].schedule.occupancy() == Occupancy::Empty;
            let oldest = if is_empty { None } else { self.queue_of(id).oldest_arrival() };
            let record = &mut self.leaves[id.index()];
            let activity = record.counters.scan(oldest.map(|arrival| self.now - arrival));
            if let Some(counts) = counts_of(&mut self.node_counts, &self.config.assignment(id).home)
            {
                counts.marked += u64::from(activity.signals.marked);
                counts.dropped += u64::from(activity.signals.dropped);
            }
            let has_had_packets =
                std::mem::take(&mut record.active_generation) != 0 || !activity.is_none();
            // One that holds packets will send or drop them, whether or not it gets more.
            record.is_to_be_scanned =
                !is_empty || self.passed.iter().any(|passed| passed.leaf == id);
            if record.is_to_be_scanned {
                self.to_scan.push_back(id);
            }
            if has_had_packets
                && !self.has_new_owner(id)
                && let Some(slot) = lookup.slot_of(self.id, id)
            {
                top.add(lookup.direction, self.port, slot, &activity);
            }
        }
        self.left_to_scan = Some(left - step);
        left == step
    }

    /// Adds the new reports of overload to `top`, but for those of a leaf that has changed hands.
    fn take_overloads(&mut self, lookup: &SubscriberLookup, top: &mut TopTalkers) {
        let overloads = &mut self.storage.overloads;
        overloads.take_reports(|id, report| {
            let is_same_owner =
                self.config.assignment(id).id_hash == self.leaves[id.index()].id_hash;
            if let Some(slot) = lookup.slot_of(self.id, id).filter(|_| is_same_owner) {
                top.add_overload(
                    lookup.direction,
                    SubscriberOverload { port: self.port.index(), slot: slot.0 as usize, report },
                );
            }
        });
        top.leave_out_overloads(lookup.direction, std::mem::take(&mut overloads.left_out));
    }

    pub(crate) fn end_scan(&mut self) {
        self.left_to_scan = None;
    }
}
