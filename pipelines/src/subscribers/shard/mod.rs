//! The leaves of a port that one worker has, under their scheduler.
//!
//! This file joins three parts that know nothing of each other: the leaves, which hold packets; the
//! scheduler, which picks the next leaf; and the link, which other shards may share. The port's own
//! queue is one leaf among the rest, with a small minimum rate and no maximum.

use std::sync::Arc;

use super::lookup::{Leaf, Location, QueueId};
use super::profiles::ShardConfig;
use super::queues::{QueuesUpdate, SubscriberQueues};
use super::{SubscriberLookup, SubscriberStats, TopTalkers};
use crate::aqm::{QprotParams, QueueConfig};
use crate::base::{BURST, Class, DropReason, Hasher, LinkParams, Nanos, NodeId, Packet, ShardId};
use crate::leaf::{AfterDrop, Alone, Entry, Occupancy, RingLeaf};
use crate::sched::{MAX_MIN_RATE_CREDIT, PortScheduler, RateTable, SchedulerUpdate, Turn};
use crate::shaper::{
    Rank, SchedState, Sent, Shaper, SharedLink, SharedLinkHandle, Summary, TxBudget,
};
use crate::stats::PortCounters;

/// A packet is prefetched so many turns before its own.
const TURNS_AHEAD: usize = 4;
/// The queues that one step of a scan for top talkers reads.
const SCAN_STEP: usize = 512;

/// A shard's new config, and the storage that it needs beyond that of the old one.
#[derive(Debug)]
pub(crate) struct ShardUpdate {
    config: ShardConfig,
    scheduler: SchedulerUpdate,
    queues: QueuesUpdate,
}

impl ShardUpdate {
    /// `old_queues` is the number of subscribers' queues that the shard has room for so far, unless
    /// it is yet to be made.
    pub(crate) fn new(
        lookup: &SubscriberLookup,
        shard: ShardId,
        old_queues: Option<usize>,
        queue: &QueueConfig,
        link: &LinkParams,
        hasher: Hasher,
    ) -> Self {
        let queues = lookup.queues_per_shard();
        // The first node is for the port's own queue.
        let old_nodes = old_queues.map_or(0, |old_queues| old_queues + 1);
        let qprot = QprotParams::new(queue, link, hasher).map(|params| params.layout());
        Self {
            config: ShardConfig::new(lookup, shard, queue, link, hasher),
            scheduler: SchedulerUpdate::new(link, old_nodes, queues + 1),
            queues: QueuesUpdate::new(old_queues.unwrap_or(0), queues, qprot),
        }
    }
}

#[derive(Debug)]
pub(crate) struct Shard<P> {
    pub(crate) id: ShardId,
    config: ShardConfig,
    /// The port's own queue. Only the owner's shard has it.
    pub(crate) unlisted: Option<RingLeaf<P>>,
    subscribers: SubscriberQueues<P>,
    scheduler: PortScheduler,
    /// `None` if this is the port's only shard.
    shared_link: Option<SharedLinkHandle>,
    /// During a scan for top talkers, the queues that it has yet to read.
    left_to_scan: Option<usize>,
    /// The latest time that it has been told.
    now: Nanos,
}

impl<P: Packet> Shard<P> {
    /// `buffers` is the number of packets that its subscribers may have queued together.
    pub(crate) fn new(
        id: ShardId,
        mut first: ShardUpdate,
        unlisted: Option<RingLeaf<P>>,
        buffers: u32,
        link: &Arc<SharedLink>,
    ) -> Self {
        let mut scheduler = PortScheduler::new();
        scheduler.reconfigure(&mut first.scheduler);
        let mut subscribers = SubscriberQueues::new(buffers);
        subscribers.reconfigure(&mut first.queues);
        Self {
            id,
            config: first.config,
            unlisted,
            subscribers,
            scheduler,
            shared_link: SharedLinkHandle::new(link, id),
            left_to_scan: None,
            now: Nanos::ZERO,
        }
    }

    /// The caller has checked that `update` was made for this shard's present config.
    pub(crate) fn reconfigure(&mut self, update: &mut ShardUpdate) {
        std::mem::swap(&mut self.config, &mut update.config);
        self.scheduler.reconfigure(&mut update.scheduler);
        self.subscribers.reconfigure(&mut update.queues);
    }

    /// The packets that its leaves hold.
    pub(crate) fn len(&self) -> usize {
        self.subscribers.len() + self.unlisted.as_ref().map_or(0, RingLeaf::len)
    }

    /// Prefetches what an arrival at `node` needs.
    #[inline(always)]
    pub(crate) fn prefetch_for_arrival(&self, node: NodeId) {
        P::prefetch_state(self.scheduler.node(node));
        if let Leaf::Subscriber(queue) = Leaf::of(node) {
            self.subscribers.queue(queue).prefetch_for_enqueue::<P>();
        }
    }

    /// Releases the leaves that have waited out their maximum rate. This comes before all else at `now`.
    #[inline(always)]
    pub(crate) fn advance(&mut self, shaper: &mut Shaper, now: Nanos) {
        self.now = now;
        while let Some((first, due)) = self.scheduler.pop_throttled(now) {
            self.release_batch(shaper, first, due);
        }
        self.note_idle_time(shaper, now);
    }

    /// Releases the `first`, which has been due since `due`, and some more. It takes two stages, so
    /// that their cache misses overlap.
    #[inline(never)]
    fn release_batch(&mut self, shaper: &mut Shaper, first: NodeId, due: Nanos) {
        let now = self.now;
        self.note_idle_time(shaper, due);
        let mut batch = [first; BURST];
        let mut len = 1;
        self.prefetch_for_turn(first);
        while len < BURST
            && let Some((node, _)) = self.scheduler.pop_throttled(now)
        {
            self.prefetch_for_turn(node);
            batch[len] = node;
            len += 1;
        }

        for &node in &batch[..len] {
            let rates = match Leaf::of(node) {
                Leaf::Unlisted => self.config.rates(node),
                Leaf::Subscriber(queue) => {
                    let mut leaf =
                        self.subscribers.leaf(queue, &self.config, &mut self.scheduler, now);
                    leaf.fifos().prefetch_head();
                    &leaf.profile.rates
                }
            };
            self.scheduler.node_mut(node, rates).release(now);
        }
    }

    #[inline(always)]
    fn prefetch_for_turn(&self, node: NodeId) {
        P::prefetch_state(self.scheduler.node(node));
        if let Leaf::Subscriber(queue) = Leaf::of(node) {
            self.subscribers.queue(queue).prefetch_for_dequeue::<P>();
        }
    }

    /// If no leaf is waiting for the port, it has stood idle until `time`.
    #[inline(always)]
    fn note_idle_time(&mut self, shaper: &mut Shaper, time: Nanos) {
        if !self.scheduler.has_waiting() {
            shaper.on_idle_until(time);
            self.scheduler.on_idle_until(time);
        }
    }

    /// Queues or drops one packet in the leaf of `node`, and tells which of its queues it joined.
    #[inline(always)]
    pub(crate) fn enqueue(
        &mut self,
        node: NodeId,
        counters: &mut PortCounters,
        now: Nanos,
        entry: Entry,
        packet: P,
    ) -> Result<Class, DropReason> {
        let Leaf::Subscriber(queue) = Leaf::of(node) else {
            return self.enqueue_unlisted(counters, now, entry, packet);
        };
        let mut leaf = self.subscribers.leaf(queue, &self.config, &mut self.scheduler, now);
        let rates = &leaf.profile.rates;
        if self.config.needs_shares {
            leaf.queue.dualq.share = self.scheduler.share(rates, now);
        }
        leaf.advance(now);
        let before = leaf.occupancy();
        let outcome = leaf.enqueue(counters, now, entry, packet);
        let occupancy = leaf.occupancy();

        // Most arrivals at a backlog leave its node as it is. On a congested port, though, a node
        // with packets in L may have become free to borrow again.
        let may_borrow = occupancy == Occupancy::HasL && self.scheduler.is_congested();
        if occupancy != before || may_borrow {
            self.scheduler.node_mut(node, rates).activate(occupancy, now);
        }
        outcome
    }

    #[inline(never)]
    fn enqueue_unlisted(
        &mut self,
        counters: &mut PortCounters,
        now: Nanos,
        entry: Entry,
        packet: P,
    ) -> Result<Class, DropReason> {
        debug_assert!(self.unlisted.is_some(), "unlisted traffic goes to the owner's shard");
        let Some(leaf) = &mut self.unlisted else {
            counters.drops[DropReason::Filtered] += 1;
            return Err(DropReason::Filtered);
        };
        let node = Location::UNLISTED.node;
        let rates = self.config.rates(node);
        if self.config.needs_shares {
            leaf.set_share(self.scheduler.share(rates, now));
        }
        let outcome = leaf.enqueue(&Alone, counters, now, entry, packet);
        self.scheduler.node_mut(node, rates).activate(leaf.occupancy(), now);
        outcome
    }

    /// Gives `sink` at most `max` packets that may leave at `now`, and counts them.
    #[inline(never)]
    pub(crate) fn dequeue(
        &mut self,
        counters: &mut PortCounters,
        shaper: &mut Shaper,
        now: Nanos,
        max: usize,
        sink: impl FnMut(P),
    ) -> usize {
        self.advance(shaper, now);
        let others = self.read_shared_link(shaper, now);
        self.scheduler.update_congestion(&self.config, now, others);

        let mut sent = Sent::default();
        if self.scheduler.has_waiting()
            && let Some(mut budget) = shaper.start_burst(now, max)
        {
            sent = self.serve_turns(counters, shaper, &mut budget, others.rank, sink);
            if sent.packets > 0 {
                // A shared link's shaper does not know since when this shard has been waiting.
                counters.lost_link_time += shaper.lost_time(self.scheduler.idle_at(), now);
            }
            self.scheduler.end_burst();
            shaper.end_burst(now, &budget);
        }

        if let Some(link) = &mut self.shared_link {
            link.charge(shaper, now, sent.bytes);
            link.publish(self.scheduler.state(now), now);
        }
        sent.packets
    }

    /// Learns what the other shards have sent, and returns the state of their schedulers.
    #[inline(always)]
    fn read_shared_link(&mut self, shaper: &mut Shaper, now: Nanos) -> SchedState {
        let Some(link) = &mut self.shared_link else { return SchedState::IDLE };
        let others = link.others();
        let has_stalled =
            now - link.published_at() > MAX_MIN_RATE_CREDIT + shaper.underused_after();
        if has_stalled {
            self.scheduler.after_stall(&self.config, now, others);
        }
        link.refresh(shaper);
        others
    }

    /// Serves leaves in the scheduler's order, until the budget is spent or another shard is more urgent.
    #[inline(always)]
    fn serve_turns(
        &mut self,
        counters: &mut PortCounters,
        shaper: &Shaper,
        budget: &mut TxBudget,
        others_rank: Rank,
        mut sink: impl FnMut(P),
    ) -> Sent {
        let now = self.now;
        let mut total = Sent::default();
        for turns in 0..TURNS_AHEAD {
            self.prefetch_upcoming(turns);
        }
        while budget.is_open() {
            self.prefetch_upcoming(TURNS_AHEAD);
            // If the others leave the port idle, a stall of theirs must not become ours.
            let gives_way = others_rank != Rank::IDLE && !shaper.is_underused(budget);
            let ceiling = if gives_way { others_rank } else { Rank::IDLE };
            let Some(turn) = self.scheduler.next(&self.config, now, ceiling) else { break };
            let sent = match Leaf::of(turn.node) {
                Leaf::Unlisted => self.serve_unlisted(turn, counters, budget, &mut sink),
                Leaf::Subscriber(queue) => {
                    self.serve_subscriber(turn, queue, counters, budget, &mut sink)
                }
            };
            budget.spend(sent);
            total.add(sent);
        }
        total
    }

    /// Sends packets for as long as the subscriber keeps its turn, unless the AQM drops those that could go.
    #[inline(always)]
    fn serve_subscriber(
        &mut self,
        turn: Turn,
        queue: QueueId,
        counters: &mut PortCounters,
        budget: &TxBudget,
        mut sink: impl FnMut(P),
    ) -> Sent {
        let now = self.now;
        // On a congested port the turn may have been L's alone, and must not pass to C.
        let after_l_drop =
            if self.scheduler.is_congested() { AfterDrop::Stop } else { AfterDrop::Continue };
        let mut leaf = self.subscribers.leaf(queue, &self.config, &mut self.scheduler, now);
        let mut node = self.scheduler.node_mut(turn.node, &leaf.profile.rates);
        leaf.advance(now);

        let mut sent = Sent::default();
        while let Some(forwarded) = leaf.dequeue(counters, now, after_l_drop) {
            sent.add(Sent::one_packet(forwarded.size));
            node.charge(turn.tier, now, forwarded.size.into());
            // The driver reads it only when the burst is complete, which leaves time to fetch it.
            forwarded.packet.prefetch();
            sink(forwarded.packet);
            if !node.keeps_turn(turn.tier, leaf.occupancy(), now) || !budget.is_open_after(sent) {
                break;
            }
        }
        node.activate(leaf.occupancy(), now);
        sent
    }

    /// Prefetches the packet of the subscriber that is so many `turns` away, in case it must be marked.
    #[inline(always)]
    fn prefetch_upcoming(&mut self, turns: usize) {
        if let Some(Leaf::Subscriber(queue)) = self.scheduler.upcoming(turns).map(Leaf::of) {
            self.subscribers.fifos(queue).prefetch_packet();
        }
    }

    /// Sends one packet, or a whole burst while no other leaf is waiting.
    #[inline(never)]
    fn serve_unlisted(
        &mut self,
        turn: Turn,
        counters: &mut PortCounters,
        budget: &TxBudget,
        sink: impl FnMut(P),
    ) -> Sent {
        let now = self.now;
        let Some(leaf) = &mut self.unlisted else { return Sent::default() };
        let is_alone = !self.scheduler.is_congested() && !self.scheduler.has_waiting();
        let packets = if is_alone { budget.packets() } else { 1 };
        let sent = leaf.dequeue(counters, &mut budget.limited_to(packets), now, sink);

        let mut node = self.scheduler.node_mut(turn.node, self.config.rates(turn.node));
        node.charge(turn.tier, now, sent.bytes);
        node.activate(leaf.occupancy(), now);
        sent
    }

    /// When [`dequeue`](Self::dequeue) next has work, or `None` if the shard holds no packets.
    pub(crate) fn next_deadline(&self, shaper: &Shaper) -> Option<Nanos> {
        if self.len() == 0 {
            return None;
        }
        let due = if !self.scheduler.has_waiting() {
            self.scheduler.next_release()?
        } else if let Some(link) = &self.shared_link {
            link.next_try(shaper)
        } else {
            shaper.free_at()
        };
        Some(due.max(self.now))
    }

    /// Drops all packets.
    pub(crate) fn clear(&mut self) {
        if let Some(leaf) = &mut self.unlisted {
            leaf.clear();
        }
        self.subscribers.clear();
        self.scheduler.on_all_emptied();
    }

    /// `None` if the leaf of `node` belongs to no subscriber.
    pub(crate) fn subscriber_stats(&mut self, node: NodeId, now: Nanos) -> Option<SubscriberStats> {
        match Leaf::of(node) {
            Leaf::Unlisted => None,
            Leaf::Subscriber(queue) => self.subscribers.stats(queue, &self.config, now),
        }
    }

    /// Ranks some of the queues that were active when the scan began. Returns whether none is left.
    pub(crate) fn scan_top_talkers(
        &mut self,
        lookup: &SubscriberLookup,
        top: &mut TopTalkers,
    ) -> bool {
        let left = self.left_to_scan.unwrap_or(self.subscribers.active());
        let step = left.min(SCAN_STEP);
        for _ in 0..step {
            let Some((queue, activity)) = self.subscribers.scan_next(self.now) else { break };
            if let Some(slot) = lookup.slot_of(self.id, queue) {
                top.add(lookup.direction, slot, &activity);
            }
        }
        self.left_to_scan = Some(left - step);
        left == step
    }

    pub(crate) fn end_scan(&mut self) {
        self.left_to_scan = None;
    }
}
