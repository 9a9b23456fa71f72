//! Builds a scheduler for a config, and moves a running one's state into it.
//!
//! A change of config makes a whole new scheduler, off the packet path. The worker then copies the nodes'
//! state across, and queues again each leaf that has packets. Idle leaves are not visited.

use super::heap::{Heap, Heaps};
use super::node::{Node, NodeId, NodeSpec, Service, VirtualTime};
use super::port::PortCredit;
use super::room::HeapRoom;
use super::shared::Nodes;
use super::timers::Timers;
use super::{LagMember, Leaf, LeafScheduler, MemberPlans, SharedNodes};
use crate::base::{LeafId, Nanos, Slot};
use crate::leaf::Occupancy;

impl LeafScheduler {
    /// `specs` are by [`NodeId`], and `leaves` has the node of each [`LeafId`].
    pub(crate) fn new(
        specs: &[NodeSpec],
        leaves: impl ExactSizeIterator<Item = NodeId>,
        shared: SharedNodes,
        full_frame: u64,
    ) -> Self {
        let leaf_count = leaves.len();
        let mut children = vec![0; specs.len()];
        for parent in specs.iter().skip(1).map(|spec| spec.parent).chain(leaves) {
            children[parent.0 as usize] += 1;
        }
        let mut nodes = Vec::with_capacity(specs.len());
        let mut heap_start = 0;
        for ((id, spec), count) in (0..).map(NodeId).zip(specs).zip(&children) {
            nodes.push(Node::new(id, spec, heap_start));
            heap_start += count;
        }
        Self {
            nodes: Nodes::new(nodes, shared),
            port: PortCredit::default(),
            lag_plans: None,
            heaps: std::array::from_fn(|_| Heaps::new(specs.len() + leaf_count)),
            last_urgent: 0,
            leaf_timers: Timers::new(leaf_count),
            node_timers: Heaps::new(specs.len()),
            node_timer_heap: Heap::at(0),
            root_opens_at: Nanos::MAX,
            full_frame,
            now: Nanos::ZERO,
            last_burst: Nanos::ZERO,
            was_cut_short: false,
            minimums_in_a_row: 0,
            room: HeapRoom::new(&children),
        }
    }

    /// Makes it that of a `member` of a LAG. `slots` has the subscriber of each [`LeafId`].
    pub(crate) fn join_lag(&mut self, member: &LagMember, slots: impl Iterator<Item = Slot>) {
        self.nodes.of_lag = member.nodes.clone();
        self.lag_plans = Some(Box::new(MemberPlans::new(member, slots, self.full_frame)));
    }

    /// Goes on from the nodes of `old` at `now`. `old_ids` has the ID there of each node that had one.
    /// The caller must then [adopt](Self::adopt) each leaf that has packets.
    pub(crate) fn take_over(&mut self, old: &mut Self, old_ids: &[Option<NodeId>], now: Nanos) {
        old.advance(now);
        old.pay_port();
        self.now = now;
        self.leaf_timers.advance(now);
        for (id, old_id) in (0..self.nodes.len()).map(NodeId).zip(old_ids) {
            let parent = self.nodes[id].parent;
            let parents_times = self.nodes[parent].times.map(|time| time.served);
            let node = &mut self.nodes[id];
            node.times = parents_times.map(|tag| VirtualTime {
                served: tag,
                in_parent: tag,
                history: [tag; 2],
            });
            if let Some(old_id) = old_id.filter(|old_id| old_id.0 < old.nodes.len()) {
                let old_node = old.nodes.current(old_id);
                let has_moved = old_ids[parent.0 as usize] != Some(old_node.parent);
                carry_over(node, old_node, has_moved, now);
            }
        }
        old.nodes.publish();
        for id in (0..self.nodes.len()).map(NodeId) {
            self.nodes.publish_node(id);
        }
    }

    /// Takes any leaf that has packets, from a scheduler that is being replaced or emptied.
    pub(crate) fn pop_backlogged(&mut self) -> Option<LeafId> {
        self.leaf_timers.pop_any()
    }

    /// Puts a leaf beneath `node`. Its rates or its node may have changed, so it is forgiven any debt that
    /// it could not have run up under the new ones.
    pub(crate) fn adopt(&mut self, leaf: &mut Leaf<'_>, node: NodeId, occupancy: Occupancy) {
        let now = self.now;
        leaf.state.node = node;
        leaf.state.is_waiting = false;
        leaf.state.max_clock.lower_to(now + leaf.rates.most_plan_debt());
        if let Some(plans) = &self.lag_plans {
            plans.adopt(leaf);
        }
        for service in Service::ALL {
            let Some(weight) = leaf.rates.weight_for(service) else { continue };
            let most_debt = leaf.rates.most_share_debt(occupancy, weight);
            let time = self.nodes.current(node).time(service).served;
            leaf.state.start_tags[service as usize].lower_to(time + most_debt);
            if service == Service::Minimum {
                leaf.state.min_clock.lower_to(now + most_debt);
            }
        }
        self.set_timer(leaf, occupancy);
    }
}

/// Gives `node` the state that it had as `old`. One that `has_moved` to another parent keeps the start tags
/// that it has been given there.
fn carry_over(node: &mut Node, old: &Node, has_moved: bool, now: Nanos) {
    for (time, old) in node.times.iter_mut().zip(old.times) {
        let in_parent = if has_moved { time.in_parent } else { old.in_parent };
        *time = VirtualTime { in_parent, ..old };
    }
    node.lag_times = old.lag_times;
    node.history_at = old.history_at;
    node.spare_at = old.spare_at;
    node.limited_at = old.limited_at;
    node.clock.clock = old.clock.clock;
    node.reserve_met_until = old.reserve_met_until;
    if node.rate != old.rate {
        // The packet that is on the link must not outlast one at the new rate. The workers' backoffs
        // change too, and must start afresh to stay in order.
        node.clock.clock.lower_to(now + node.rate.frame_time());
        node.clock.clock.raise_to(now);
        node.reserve_met_until = now;
    }
    if let (Some(minimum), Some(old)) = (&mut node.minimum, &old.minimum)
        && minimum.rate == old.rate
        && !has_moved
    {
        minimum.clock.clock = old.clock.clock;
        minimum.start_tag.clock = old.start_tag.clock;
    }
}
