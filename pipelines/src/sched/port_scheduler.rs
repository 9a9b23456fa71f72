//! The scheduler of one shard of a port.
//!
//! A node that has used its maximum rate is *throttled*, and waits in a timing wheel. While the port
//! has room, the others go in the order in which they became ready. Once it is congested, they go
//! in three tiers:
//!
//! 1. Nodes with packets in L. Such a node borrows the time from its own share in either tier
//!    below, and may be at most three packets ahead there. A node whose L wants more than its share
//!    is *heavy*: it stays near that limit. There may be thousands, so the *light* nodes go first.
//! 2. Nodes that are owed their minimum rate, in the order in which it fell due. If the port cannot
//!    give all that, this tier's clock falls behind, and so they share in proportion to their minimums.
//! 3. All nodes, by deficit round robin.
//!
//! A node is not taken off a list when it no longer belongs there, but passed over when its turn comes.
//!
//! The work for a packet does not grow with the number of nodes. Two rarer events walk every node
//! that is waiting: the port's becoming congested, and the return of a shard whose worker stalled.

use std::collections::VecDeque;

use super::drr::{Drr, MAX_BORROW};
use super::node::{List, Node, NodeFifo, Nodes};
use super::share::{Progress, ShareEstimator};
use super::wheel::Wheel;
use super::{NodeRates, RateTable};
use crate::base::{ByteTime, ChunkedVec, LinkParams, MAX_FRAME, Nanos, NodeId};
use crate::leaf::Occupancy;
use crate::shaper::{Rank, SchedState, VirtualClock};

/// The port is congested once nodes have been waiting for it for so long, and over so many bursts.
const CONGESTED_AFTER: Nanos = Nanos::from_micros(50);
const CONGESTED_AFTER_BURSTS: u32 = 2;
/// The most of its minimum rate that a node can be owed.
pub(crate) const MAX_MIN_RATE_CREDIT: Nanos = Nanos::from_millis(4);
/// A node that is less than so many full packets ahead of its share is light. One that borrows all
/// it can never is, since a round repays only one packet.
const LIGHT_BORROW: u64 = MAX_BORROW - 1;
/// The ranks of a shard whose next packet is in the first tier.
const LIGHT_L_RANK: Rank = Rank(0);
const HEAVY_L_RANK: Rank = Rank(1);

/// The share that a packet is charged to, beside its node's maximum rate.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Tier {
    /// The port has room, so there are no shares.
    Uncongested,
    Minimum,
    Drr,
}

/// A node's turn to send.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Turn {
    pub(crate) node: NodeId,
    pub(crate) tier: Tier,
}

/// A scheduler's new constants, and the storage that it needs for more nodes.
#[derive(Debug)]
pub(crate) struct SchedulerUpdate {
    quantum: u64,
    longest_frame: u64,
    more_nodes: ChunkedVec<Node>,
    /// For each of the two wheels.
    more_links: [ChunkedVec<NodeId>; 2],
    ready: VecDeque<NodeId>,
    light_l: VecDeque<NodeId>,
    heavy_l: VecDeque<NodeId>,
    drr: VecDeque<NodeId>,
}

impl SchedulerUpdate {
    pub(crate) fn new(link: &LinkParams, old_nodes: usize, nodes: usize) -> Self {
        Self {
            quantum: link.full_frame(),
            longest_frame: u64::from(MAX_FRAME + link.overhead),
            more_nodes: ChunkedVec::extension(old_nodes, nodes),
            more_links: [(); 2].map(|()| ChunkedVec::extension(old_nodes, nodes)),
            ready: VecDeque::with_capacity(nodes),
            light_l: VecDeque::with_capacity(nodes),
            heavy_l: VecDeque::with_capacity(nodes),
            drr: VecDeque::with_capacity(nodes),
        }
    }
}

#[derive(Debug)]
pub(crate) struct PortScheduler {
    nodes: Nodes,
    throttled: Wheel,
    /// The nodes that can send, while the port is not congested.
    ready: NodeFifo,
    /// The three tiers, while it is. The first has two lists.
    light_l: NodeFifo,
    heavy_l: NodeFifo,
    minimums: Wheel,
    drr: Drr,
    /// How far the clock of the minimums is behind.
    lag: Nanos,
    shares: ShareEstimator,
    is_congested: bool,
    /// When no node was last waiting for the port, and the bursts since then.
    idle_at: Nanos,
    bursts_since_idle: u32,
    /// With the port's overhead.
    longest_frame: u64,
}

impl PortScheduler {
    /// It has no nodes until it is [reconfigured](Self::reconfigure).
    pub(crate) fn new() -> Self {
        Self {
            nodes: Nodes::default(),
            throttled: Wheel::new(),
            ready: NodeFifo::new(List::Ready),
            light_l: NodeFifo::new(List::LightL),
            heavy_l: NodeFifo::new(List::HeavyL),
            minimums: Wheel::new(),
            drr: Drr::new(),
            lag: Nanos::ZERO,
            shares: ShareEstimator::default(),
            is_congested: false,
            idle_at: Nanos::ZERO,
            bursts_since_idle: 0,
            longest_frame: 0,
        }
    }

    pub(crate) fn reconfigure(&mut self, update: &mut SchedulerUpdate) {
        self.drr.quantum = update.quantum;
        self.longest_frame = update.longest_frame;
        self.nodes.0.grow(&mut update.more_nodes);
        let [throttled_links, minimum_links] = &mut update.more_links;
        self.throttled.links.grow(throttled_links);
        self.minimums.links.grow(minimum_links);
        self.ready.grow(&mut update.ready);
        self.light_l.grow(&mut update.light_l);
        self.heavy_l.grow(&mut update.heavy_l);
        self.drr.active.grow(&mut update.drr);
    }

    /// Forgets what a node has sent, when its leaf passes to another subscriber.
    pub(crate) fn reset_clocks(&mut self, id: NodeId) {
        let node = &mut self.nodes[id];
        node.max_clock = VirtualClock::default();
        node.min_clock = VirtualClock::default();
    }

    /// Lets a node owe no more time than it could under `rates`, which may be faster than its last.
    pub(crate) fn limit_debts(&mut self, id: NodeId, rates: &NodeRates, now: Nanos) {
        let node = &mut self.nodes[id];
        let max_debt = rates.max.time_for(self.longest_frame + 1);
        node.max_clock.due = node.max_clock.due.min(now + max_debt);
        let min_debt = match rates.min {
            Some(min) => min.time_for((MAX_BORROW + 2) * self.longest_frame),
            None => Nanos::ZERO,
        };
        node.min_clock.due = node.min_clock.due.min(self.minimums.time() + min_debt);
    }

    /// Every leaf has been emptied.
    pub(crate) fn on_all_emptied(&mut self) {
        for node in self.nodes.0.iter_mut() {
            node.occupancy = Occupancy::Empty;
        }
    }

    /// Whether a node may be waiting for the port.
    #[inline(always)]
    pub(crate) fn has_waiting(&self) -> bool {
        !self.ready.is_empty() || !self.drr.active.is_empty()
    }

    #[inline(always)]
    pub(crate) fn is_congested(&self) -> bool {
        self.is_congested
    }

    /// The time for each byte that a node gets of a congested port while it stays backlogged.
    /// It is zero on a port that has room.
    pub(crate) fn share(&self, id: NodeId, table: &impl RateTable, now: Nanos) -> ByteTime {
        if !self.is_congested {
            return ByteTime::ZERO;
        }
        self.shares.share(self.progress(now), table.rates(id), self.drr.quantum)
    }

    #[inline(always)]
    fn progress(&self, now: Nanos) -> Progress {
        Progress { at: now, round: self.drr.round, minimums: now - self.lag }
    }

    /// When no node was last waiting for the port.
    #[inline(always)]
    pub(crate) fn idle_at(&self) -> Nanos {
        self.idle_at
    }

    /// When the next throttled node is within its maximum rate again.
    pub(crate) fn next_release(&self) -> Option<Nanos> {
        self.throttled.next_time()
    }

    /// Takes note of what a leaf holds, after any change to it, and schedules its node.
    #[inline(always)]
    pub(crate) fn activate(
        &mut self,
        id: NodeId,
        occupancy: Occupancy,
        table: &impl RateTable,
        now: Nanos,
    ) {
        let node = &mut self.nodes[id];
        if node.occupancy == Occupancy::Empty {
            // A leaf earns no credit while it is idle.
            node.max_clock.due = node.max_clock.due.max(now);
        }
        node.occupancy = occupancy;
        if !node.can_send() {
            return;
        }
        if node.max_clock.due > now {
            let due = node.max_clock.due;
            node.join(List::Throttled);
            self.throttled.insert(id, due);
        } else if self.is_congested {
            self.join_tiers(id, table);
        } else {
            self.ready.push(id, node);
        }
    }

    /// Puts a node in each tier that it belongs in.
    #[inline(never)]
    fn join_tiers(&mut self, id: NodeId, table: &impl RateTable) {
        if self.tier_to_borrow_from(id, table, LIGHT_BORROW).is_some() {
            self.light_l.push(id, &mut self.nodes[id]);
        } else if self.tier_to_borrow_from(id, table, MAX_BORROW).is_some() {
            self.heavy_l.push(id, &mut self.nodes[id]);
        }
        let node = &mut self.nodes[id];
        self.drr.active.push(id, node);
        if !node.is_on(List::Minimums) && table.rates(id).min.is_some() {
            let due = node.min_clock.due;
            node.join(List::Minimums);
            self.minimums.insert(id, due);
        }
    }

    /// The tier in which a node can pay for sending from L at once, if it has a packet there.
    /// It must be less than so many full `frames` ahead in that tier.
    #[inline(always)]
    fn tier_to_borrow_from(&self, id: NodeId, table: &impl RateTable, frames: u64) -> Option<Tier> {
        let node = &self.nodes[id];
        if node.occupancy != Occupancy::HasL || !node.can_send() {
            return None;
        }
        if let Some(min) = table.rates(id).min
            && node.min_clock.due <= self.minimums.time() + min.time_for(frames * self.drr.quantum)
        {
            return Some(Tier::Minimum);
        }
        if self.drr.is_within(node, frames) {
            return Some(Tier::Drr);
        }
        None
    }

    /// Takes the next throttled node that is within its maximum rate again, and tells since when it
    /// has been. It does not read the node, which the caller must then [release](Self::release).
    #[inline(always)]
    pub(crate) fn pop_throttled(&mut self, now: Nanos) -> Option<(NodeId, Nanos)> {
        let id = self.throttled.pop(now)?;
        Some((id, self.throttled.time()))
    }

    #[inline(always)]
    pub(crate) fn release(&mut self, id: NodeId, table: &impl RateTable, now: Nanos) {
        let node = &mut self.nodes[id];
        node.leave(List::Throttled);
        let occupancy = node.occupancy;
        self.activate(id, occupancy, table, now);
    }

    /// The nodes that are likely to send next, for prefetching.
    #[inline(always)]
    pub(crate) fn upcoming(&self) -> impl Iterator<Item = NodeId> {
        let first = if self.is_congested { &self.light_l } else { &self.ready };
        first.iter()
    }

    /// Whether the node whose `turn` it has been, and which has been charged for that, would be
    /// the [next](Self::next) too. Its leaf now has this `occupancy`.
    #[inline(always)]
    pub(crate) fn keeps_turn(&self, turn: Turn, occupancy: Occupancy, now: Nanos) -> bool {
        let node = &self.nodes[turn.node];
        // A turn of the last tier means that the others are empty, and only time or an arrival fills them.
        matches!(turn.tier, Tier::Drr)
            && occupancy == Occupancy::OnlyC
            && node.max_clock.due <= now
            && self.drr.is_within(node, 0)
    }

    /// No node has been waiting for the port up to `time`.
    #[inline(always)]
    pub(crate) fn on_idle_until(&mut self, time: Nanos) {
        self.idle_at = time;
        self.bursts_since_idle = 0;
        self.is_congested = false;
    }

    /// Before each burst: keeps step with the `others` of the port's shards, and decides whether the
    /// port has become congested.
    #[inline(always)]
    pub(crate) fn update_congestion(
        &mut self,
        table: &impl RateTable,
        now: Nanos,
        others: SchedState,
    ) {
        self.lag = self.lag.max(others.lag);
        self.drr.follow(others.round);
        if self.is_congested {
            self.shares.update(self.progress(now), self.drr.quantum);
            return;
        }
        self.forget_owed_minimums(now);
        self.bursts_since_idle = self.bursts_since_idle.saturating_add(1);
        let has_waited =
            now - self.idle_at > CONGESTED_AFTER && self.bursts_since_idle > CONGESTED_AFTER_BURSTS;
        let others_are_congested = others.rank != Rank::IDLE;
        if !self.ready.is_empty() && (has_waited || others_are_congested) {
            self.is_congested = true;
            self.shares = ShareEstimator::new(self.progress(now));
            self.drr.end_round();
            while let Some(id) = self.ready.pop(&mut self.nodes) {
                self.join_tiers(id, table);
            }
        }
    }

    /// Gives up the minimums that fell due while this shard's worker stalled. To make them up would
    /// hold back the clock that the other shards' minimums run on.
    #[cold]
    pub(crate) fn after_stall(&mut self, table: &impl RateTable, now: Nanos, others: SchedState) {
        self.lag = self.lag.max(others.lag);
        self.forget_owed_minimums(now);
        let mut position = 0;
        while let Some(id) = self.drr.active.get(position) {
            self.join_tiers(id, table);
            position += 1;
        }
    }

    #[inline(always)]
    fn forget_owed_minimums(&mut self, now: Nanos) {
        while self.pop_minimum(now).is_some() {}
    }

    /// Takes the first node in the wheel of minimums, if the lagging clock has reached it.
    #[inline(always)]
    fn pop_minimum(&mut self, now: Nanos) -> Option<NodeId> {
        let id = self.minimums.pop(now - self.lag)?;
        self.nodes[id].leave(List::Minimums);
        Some(id)
    }

    /// The node that sends next, unless its rank is beyond `ceiling`. The caller must then
    /// [charge](Self::charge) it for what it sent, and [activate](Self::activate) it.
    #[inline(always)]
    pub(crate) fn next(
        &mut self,
        table: &impl RateTable,
        now: Nanos,
        ceiling: Rank,
    ) -> Option<Turn> {
        if self.is_congested {
            return self.next_by_tier(table, now, ceiling);
        }
        let node = self.ready.pop(&mut self.nodes)?;
        Some(Turn { node, tier: Tier::Uncongested })
    }

    #[inline(never)]
    fn next_by_tier(&mut self, table: &impl RateTable, now: Nanos, ceiling: Rank) -> Option<Turn> {
        // This also turns the wheel, whose time the first tier borrows against.
        let owes_minimum = self.find_owed_minimum(now);

        while let Some(node) = self.pop_first_tier(ceiling) {
            if let Some(tier) = self.tier_to_borrow_from(node, table, MAX_BORROW) {
                return Some(Turn { node, tier });
            }
        }

        if owes_minimum {
            if self.minimum_rank() > ceiling {
                return None;
            }
            let node = self.pop_minimum(now)?;
            // The subtractions stop at zero while the tier keeps up.
            let beyond_credit = now - self.minimums.time() - MAX_MIN_RATE_CREDIT;
            self.lag = self.lag.max(beyond_credit);
            return Some(Turn { node, tier: Tier::Minimum });
        }

        let node = self.drr.next(&mut self.nodes, ceiling)?;
        Some(Turn { node, tier: Tier::Drr })
    }

    #[inline(always)]
    fn pop_first_tier(&mut self, ceiling: Rank) -> Option<NodeId> {
        if !self.light_l.is_empty() || HEAVY_L_RANK > ceiling {
            return self.light_l.pop(&mut self.nodes);
        }
        self.heavy_l.pop(&mut self.nodes)
    }

    /// After a burst: takes off the nodes that it has emptied, so that they do not count as waiting.
    #[inline(always)]
    pub(crate) fn end_burst(&mut self) {
        if self.is_congested {
            self.drr.front(&mut self.nodes);
        }
    }

    /// Whether a node is owed its minimum rate. It is then the wheel's first.
    fn find_owed_minimum(&mut self, now: Nanos) -> bool {
        while let Some(id) = self.minimums.peek(now - self.lag) {
            let can_send = self.nodes[id].can_send();
            let due = self.nodes[id].min_clock.due;
            if can_send && due <= self.minimums.time() {
                return true;
            }
            self.minimums.pop(now - self.lag);
            if can_send {
                // It has borrowed since it was put in, or was due beyond a lap.
                self.minimums.insert(id, due);
            } else {
                self.nodes[id].leave(List::Minimums);
            }
        }
        false
    }

    /// Charges a node, which has `rates`, for the `bytes` that it sent in its turn.
    #[inline(always)]
    pub(crate) fn charge(&mut self, turn: Turn, rates: &NodeRates, now: Nanos, bytes: u64) {
        let node = &mut self.nodes[turn.node];
        node.max_clock.charge(rates.max, now, bytes);
        match turn.tier {
            Tier::Uncongested => {}
            Tier::Minimum => {
                if let Some(min) = rates.min {
                    node.min_clock.charge(min, self.minimums.time() - MAX_MIN_RATE_CREDIT, bytes);
                }
            }
            Tier::Drr => self.drr.charge(node, bytes),
        }
    }

    /// The second tier's time, in steps of about a millisecond so that shards seldom have to take turns.
    fn minimum_rank(&self) -> Rank {
        Rank(1 << 62 | self.minimums.time().0 >> 20)
    }

    /// What to tell the port's other shards.
    pub(crate) fn state(&mut self, now: Nanos) -> SchedState {
        SchedState { rank: self.rank(now), round: self.drr.round, lag: self.lag }
    }

    fn rank(&mut self, now: Nanos) -> Rank {
        if !self.is_congested {
            return Rank::IDLE;
        }
        let first_in_drr = self.drr.front(&mut self.nodes);
        if first_in_drr.is_none() {
            return Rank::IDLE;
        }
        if !self.light_l.is_empty() {
            return LIGHT_L_RANK;
        }
        if !self.heavy_l.is_empty() {
            return HEAVY_L_RANK;
        }
        if self.find_owed_minimum(now) {
            return self.minimum_rank();
        }
        self.drr.rank()
    }

    /// For prefetching.
    #[inline(always)]
    pub(crate) fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id]
    }
}
