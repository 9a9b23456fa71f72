//! Which leaf sends next, and what its turn is charged to.
//!
//! A leaf that has just become able to send often has nobody ahead of it. It then has its turn at once,
//! and never enters a heap.

use super::node::{Node, NodeId, Priority, RESERVED_PARTS, Service};
use super::{Child, Leaf, LeafScheduler, LeafState};
use crate::base::{LeafId, Nanos};
use crate::leaf::Occupancy;
use crate::shaper::ShapingRate;

/// Why a leaf may send.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Turn {
    /// No other leaf wants the time, so it counts towards neither its minimum nor its share.
    Uncontended,
    /// It has packets in L, and borrows for them.
    Urgent,
    /// It has the lowest start tag of those that are owed their minimum.
    Minimum,
    /// It has the lowest start tag, and nobody above or beside it is owed a minimum.
    Fair,
    /// It has the lowest start tag beneath a node that is owed its own minimum, or whose reserve is due.
    FairAheadOfMinimums,
}

impl Turn {
    #[inline(always)]
    fn service(self) -> Option<Service> {
        match self {
            Self::Uncontended | Self::Urgent => None,
            Self::Minimum => Some(Service::Minimum),
            Self::Fair | Self::FairAheadOfMinimums => Some(Service::Fair),
        }
    }
}

/// What a leaf has done in one turn.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct TurnTotals {
    /// What it has sent, as its plan counts that, and as the port and the nodes do.
    pub(crate) plan_bytes: u64,
    pub(crate) link_bytes: u64,
    /// The packets that have left the shared buffer.
    pub(crate) forwarded: usize,
    pub(crate) dropped: usize,
}

impl TurnTotals {
    /// For packets that were never in the shared buffer.
    #[inline(always)]
    pub(crate) fn of_bytes(plan_bytes: u64, link_bytes: u64) -> Self {
        Self { plan_bytes, link_bytes, forwarded: 0, dropped: 0 }
    }
}

impl LeafScheduler {
    /// The turn that a leaf with this `occupancy` may have at once, since the heaps would put it first.
    #[inline(always)]
    pub(crate) fn turn_at_once(
        &mut self,
        leaf: &mut Leaf<'_>,
        occupancy: Occupancy,
    ) -> Option<Turn> {
        let now = self.now;
        if leaf.state.plan_opens_at(leaf.rates, occupancy) > now {
            return None;
        }
        let has_l = occupancy == Occupancy::HasL;
        let root = &self.nodes[NodeId::ROOT];
        let mut turn = Turn::Uncontended;
        if root.has_waiting() || !self.port.is_left_by_others() {
            if !has_l || root.has(Priority::Urgent) || !self.port.has_room() {
                return None;
            }
            turn = Turn::Urgent;
        }
        let mut id = leaf.state.node;
        while id != NodeId::ROOT {
            let node = self.nodes.current(id);
            if turn == Turn::Urgent || !node.is_uncontended(now) {
                if !has_l || !node.is_open_to_urgent(now) {
                    return None;
                }
                turn = Turn::Urgent;
            }
            id = node.parent;
        }
        let may_send =
            turn == Turn::Uncontended || leaf.try_borrow(&self.nodes[leaf.state.node], now);
        may_send.then_some(turn)
    }

    /// The first of the leaves in the heaps, if it may send. The caller must [end its turn](Self::end_turn).
    #[inline(always)]
    pub(crate) fn next_turn(&mut self) -> Option<(LeafId, Turn)> {
        while self.nodes[NodeId::ROOT].has_waiting() {
            self.pay_port();
            match self.find_first_leaf() {
                Ok(found) => return Some(found),
                Err(NodeId::ROOT) => break,
                // Its rate has been used since it joined its parent's heaps.
                Err(node) => self.requeue_node(node),
            }
        }
        None
    }

    /// During a `leaf`'s `turn`, the few of its siblings that come soonest, each with its key.
    #[inline(always)]
    pub(crate) fn coming_leaves(
        &self,
        leaf: &LeafState,
        turn: Turn,
    ) -> impl Iterator<Item = (u64, LeafId)> {
        let priority = turn.service().map_or(Priority::Urgent, Service::priority) as usize;
        let entries = self.heaps[priority].below_first(self.nodes[leaf.node].heaps[priority]);
        entries.iter().filter_map(|entry| {
            Some((entry.key, LeafId(entry.item.checked_sub(self.nodes.len())?)))
        })
    }

    /// Follows the first children down from the root, and moves each node's virtual time on to its
    /// child's key. Only the priority of the minimums may change on the way, to that of the fair shares.
    /// The error is a node that cannot send.
    #[inline(never)]
    fn find_first_leaf(&mut self) -> Result<(LeafId, Turn), NodeId> {
        let mut id = NodeId::ROOT;
        let mut priority = self.priority_at(id, Priority::Urgent).ok_or(id)?;
        let mut is_ahead_of_minimums = self.nodes[id].has(Priority::Minimum);
        let is_driver_full = self.was_cut_short && priority == Priority::Minimum;
        self.minimums_in_a_row = if is_driver_full { self.minimums_in_a_row + 1 } else { 0 };
        loop {
            let (child, key) = self.first_child(id, priority).ok_or(id)?;
            if self.earliest_start(id, priority) > self.now {
                return Err(id);
            }
            if let Some(service) = priority.service() {
                let parents_time = self.nodes[self.nodes[id].parent].time(service).served;
                let node = &mut self.nodes[id];
                node.advance_in_lag(service, Nanos(key));
                node.time_mut(service).advance_to(Nanos(key), parents_time);
                is_ahead_of_minimums |= node.is_reserve_due(self.now);
            }
            match (child, priority) {
                (Child::Node(node), _) => id = node,
                (Child::Leaf(leaf), Priority::Urgent) => return Ok((leaf, Turn::Urgent)),
                (Child::Leaf(leaf), Priority::Minimum) => return Ok((leaf, Turn::Minimum)),
                (Child::Leaf(leaf), Priority::Fair) => {
                    let turn =
                        if is_ahead_of_minimums { Turn::FairAheadOfMinimums } else { Turn::Fair };
                    return Ok((leaf, turn));
                }
            }
            self.nodes.current(id);
            if priority == Priority::Minimum {
                priority = self.priority_at(id, priority).ok_or(id)?;
            }
        }
    }

    /// The priority that the node `id` serves next, from the `highest` on down.
    #[inline(always)]
    fn priority_at(&mut self, id: NodeId, highest: Priority) -> Option<Priority> {
        let node = self.nodes.current(id);
        if highest == Priority::Urgent && node.has(Priority::Urgent) {
            return Some(Priority::Urgent);
        }
        // A driver has no rate that we know, so its reserve is counted in turns.
        let is_reserve_due = node.is_reserve_due(self.now)
            || (id == NodeId::ROOT && self.minimums_in_a_row >= RESERVED_PARTS);
        match (node.has(Priority::Minimum), node.has(Priority::Fair)) {
            (true, true)
                if is_reserve_due && self.earliest_start(id, Priority::Fair) <= self.now =>
            {
                Some(Priority::Fair)
            }
            (true, _) => Some(Priority::Minimum),
            (false, true) => Some(Priority::Fair),
            (false, false) => None,
        }
    }

    /// Charges for a `turn` that has left the leaf with this `occupancy`, and schedules the leaf again.
    #[inline(always)]
    pub(crate) fn end_turn(
        &mut self,
        leaf: &mut Leaf<'_>,
        turn: Turn,
        totals: TurnTotals,
        occupancy: Occupancy,
    ) {
        self.charge_turn(leaf, turn, totals);
        if leaf.state.is_waiting {
            self.end_turn_in_heaps(leaf, turn, totals.link_bytes, occupancy);
        } else {
            self.set_timer(leaf, occupancy);
        }
    }

    /// Charges the leaf's plan, its minimum or share, and the nodes above it.
    #[inline(always)]
    pub(crate) fn charge_turn(&mut self, leaf: &mut Leaf<'_>, turn: Turn, totals: TurnTotals) {
        let now = self.now;
        let mut plan_bytes = totals.plan_bytes;
        if self.is_in_lag() {
            plan_bytes = self.charge_in_lag(leaf, turn, plan_bytes);
        } else {
            leaf.state.max_clock.charge(leaf.rates.max, now, plan_bytes);
        }
        match turn {
            // As in any fair queuing, its share has neither debt nor credit once nobody is waiting.
            Turn::Uncontended => {
                leaf.state.start_tags[Service::Fair as usize].set(Nanos::ZERO);
                leaf.state.has_waited = false;
            }
            Turn::Urgent => {
                let node = &mut self.nodes[leaf.state.node];
                // Each arm is compiled with its service as a constant.
                match leaf.state.borrows_from {
                    Service::Minimum => borrow(leaf, node, Service::Minimum, now, plan_bytes),
                    Service::Fair => borrow(leaf, node, Service::Fair, now, plan_bytes),
                }
            }
            Turn::Minimum => charge_service(leaf, Service::Minimum, now, plan_bytes),
            Turn::Fair | Turn::FairAheadOfMinimums => {
                charge_service(leaf, Service::Fair, now, plan_bytes);
            }
        }

        let mut id = leaf.state.node;
        while id != NodeId::ROOT {
            let node = &mut self.nodes[id];
            node.charge(now, totals.link_bytes);
            node.queued -= totals.forwarded + totals.dropped;
            let parent = node.parent;
            if node.minimum.is_some() {
                self.charge_node_minimum(id, totals.link_bytes);
            }
            id = parent;
        }
        self.port.unpaid += totals.link_bytes;
    }

    /// Charges the plan that a leaf has in common with others. Returns what its minimum or share is to be charged.
    #[inline(always)]
    fn charge_in_lag(&mut self, leaf: &mut Leaf<'_>, turn: Turn, bytes: u64) -> u64 {
        let Some(plans) = &self.lag_plans else { return bytes };
        plans.charge_plan(leaf, self.now, bytes);
        let service =
            if turn == Turn::Urgent { Some(leaf.state.borrows_from) } else { turn.service() };
        service.map_or(bytes, |service| self.bytes_with_other_members(leaf, service, bytes))
    }

    #[inline(never)]
    fn charge_node_minimum(&mut self, id: NodeId, link_bytes: u64) {
        let parent = self.nodes[id].parent;
        let Some(mut minimum) = self.nodes[id].minimum else { return };
        let parent = self.nodes.current(parent);
        let earliest_tag = parent.earliest_tag(Service::Minimum, minimum.rate, self.now);
        minimum.charge(self.now, [earliest_tag, parent.time(Service::Minimum).served], link_bytes);
        self.nodes[id].minimum = Some(minimum);
    }

    /// Gives the leaf and each node above it their new keys.
    #[inline(never)]
    fn end_turn_in_heaps(
        &mut self,
        leaf: &mut Leaf<'_>,
        turn: Turn,
        link_bytes: u64,
        occupancy: Occupancy,
    ) {
        let service = turn.service();
        let served = service.and_then(|service| Some((service, leaf.rates.weight_for(service)?)));
        let now = self.now;
        self.pay_port();
        self.set_keys_of_leaf(leaf, occupancy);

        let mut id = leaf.state.node;
        loop {
            let node = &mut self.nodes[id];
            if service == Some(Service::Fair) {
                node.on_fair_service(now, link_bytes);
            }
            if turn == Turn::Fair {
                // No minimum is being cut here, so their virtual time is the real time.
                let time = node.time_mut(Service::Minimum);
                time.served = time.served.max(now);
                time.in_parent = time.in_parent.max(now);
                if node.in_lag.is_some() {
                    node.raise_in_lag(Service::Minimum, now);
                }
            }
            if id == NodeId::ROOT {
                return;
            }
            let parent = node.parent;
            if let Some((service, weight)) = served {
                self.limit_owed_to_node(id, service, weight);
            }
            self.set_keys_of_node(id);
            id = parent;
        }
    }

    /// Keeps a node that has served a leaf of this `weight` from falling far behind its parent.
    #[inline(always)]
    fn limit_owed_to_node(&mut self, id: NodeId, service: Service, weight: ShapingRate) {
        let parent = self.nodes[id].parent;
        let parent = &mut self.nodes[parent];
        let parents_time = parent.time(service).served;
        // It is this leaf that would get what the node is owed, so its frames are the measure.
        let earliest_tag = parent.earliest_tag(service, weight, self.now);
        let owed_by_parent = parents_time - parent.time(service).history[0];
        let node = &mut self.nodes[id];
        node.limit_owed_in_lag(service, weight, self.now);
        let has_been_limited = node.has_been_limited(self.now);
        let time = node.time_mut(service);
        if has_been_limited {
            time.in_parent = time.in_parent.max(earliest_tag);
        } else {
            // Only a full child can be holding it back. If its own tag were raised, its other children's
            // keys would rise too, and they would be held to that child's pace. So its whole scale moves,
            // which leaves the child behind, and is owed for no longer than the parent's last steps are.
            time.advance_to(time.level_with(parents_time), parents_time);
            time.history[0] = time.history[0].max(time.served - owed_by_parent);
        }
    }
}

/// An urgent leaf need not have been in the heaps, where its credit would have been limited.
#[inline(always)]
fn borrow(leaf: &mut Leaf<'_>, node: &mut Node, service: Service, now: Nanos, bytes: u64) {
    leaf.limit_owed(node, service, now);
    charge_service(leaf, service, now, bytes);
}

#[inline(always)]
fn charge_service(leaf: &mut Leaf<'_>, service: Service, now: Nanos, bytes: u64) {
    let Some(weight) = leaf.rates.weight_for(service) else { return };
    leaf.state.start_tags[service as usize].add(weight, bytes);
    if service == Service::Minimum {
        leaf.state.min_clock.charge(weight, now, bytes);
    }
}
