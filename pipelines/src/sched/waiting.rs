//! Where leaves and nodes wait for their turns: under which keys in the heaps, and on which timers.

use super::node::{NodeId, Priority, Service};
use super::{Child, Leaf, LeafScheduler};
use crate::base::Nanos;
use crate::leaf::Occupancy;

/// By [`Priority`], a child's key in each of its parent's heaps that it belongs in.
type Keys = [Option<u64>; 3];

impl LeafScheduler {
    /// A packet has come to a leaf, which now has this `occupancy`.
    #[inline(always)]
    pub(crate) fn on_arrival(&mut self, leaf: &mut Leaf<'_>, occupancy: Occupancy) {
        if occupancy != leaf.state.occupancy {
            self.set_timer(leaf, occupancy);
        }
    }

    /// Has a leaf with this `occupancy` looked at as soon as its plan lets it send.
    #[inline(always)]
    pub(super) fn set_timer(&mut self, leaf: &mut Leaf<'_>, occupancy: Occupancy) {
        leaf.state.occupancy = occupancy;
        if occupancy == Occupancy::Empty {
            self.leaf_timers.cancel(leaf.id);
        } else {
            self.leaf_timers.expire_by(leaf.id, leaf.state.plan_opens_at(leaf.rates, occupancy));
        }
    }

    /// Has a leaf that cannot have its turn at once wait for its plan, or else in the heaps.
    #[inline(never)]
    pub(crate) fn queue(&mut self, leaf: &mut Leaf<'_>, occupancy: Occupancy) {
        self.pay_port();
        if self.set_keys_of_leaf(leaf, occupancy) {
            self.requeue_node(leaf.state.node);
        }
    }

    /// Returns whether a first child of its node may have changed.
    #[inline(always)]
    pub(super) fn set_keys_of_leaf(&mut self, leaf: &mut Leaf<'_>, occupancy: Occupancy) -> bool {
        leaf.state.occupancy = occupancy;
        let can_send = occupancy != Occupancy::Empty
            && leaf.state.plan_opens_at(leaf.rates, occupancy) <= self.now;
        let was_waiting = std::mem::replace(&mut leaf.state.is_waiting, can_send);
        let keys = if can_send {
            self.keys_of_leaf(leaf, occupancy)
        } else {
            self.set_timer(leaf, occupancy);
            [None; 3]
        };
        (can_send || was_waiting) && self.set_keys(leaf.state.node, Child::Leaf(leaf.id), keys)
    }

    /// Those of a leaf that can send. Its timer is set for when it is next owed its minimum, or the lap's end.
    #[inline(always)]
    fn keys_of_leaf(&mut self, leaf: &mut Leaf<'_>, occupancy: Occupancy) -> Keys {
        let now = self.now;
        let has_l = occupancy == Occupancy::HasL;
        if has_l || !leaf.state.has_waited {
            self.follow_parent(leaf.state.node);
        }
        let node = self.nodes.current(leaf.state.node);
        if !leaf.state.has_waited
            && let Some(plans) = &mut self.lag_plans
        {
            for service in Service::ALL {
                plans.spend_idle_credit(leaf, node, service);
            }
        }
        for service in Service::ALL {
            leaf.limit_owed(node, service, now);
        }
        if !std::mem::replace(&mut leaf.state.has_waited, true)
            && let Some(min) = leaf.rates.min
        {
            let earliest = now - leaf.phase(min);
            leaf.state.min_clock.raise_to(earliest);
        }

        let minimum_due_at = leaf.state.minimum_due_at(leaf.rates, occupancy).unwrap_or(Nanos::MAX);
        let is_owed_minimum = minimum_due_at <= now;
        self.leaf_timers
            .expire_by(leaf.id, if is_owed_minimum { Nanos::MAX } else { minimum_due_at });
        if has_l && leaf.try_borrow(node, now) {
            self.last_urgent += 1;
            return [Some(self.last_urgent), None, None];
        }
        // L that has borrowed all it may has its turn when it could borrow again.
        let key = |service| {
            let lead = leaf.rates.share_borrow(occupancy, leaf.rates.weight_for(service)?);
            Some((leaf.start_tag(service) - lead).0)
        };
        [None, key(Service::Minimum).filter(|_| is_owed_minimum), key(Service::Fair)]
    }

    /// Renews the keys of the node `id`, and those of its ancestors for as long as that changes anything.
    #[inline(never)]
    pub(super) fn requeue_node(&mut self, mut id: NodeId) {
        while id != NodeId::ROOT && self.set_keys_of_node(id) {
            id = self.nodes[id].parent;
        }
    }

    /// Returns whether a first child of its parent may have changed.
    #[inline(always)]
    pub(super) fn set_keys_of_node(&mut self, id: NodeId) -> bool {
        let parent = self.nodes.current(id).parent;
        let mut keys: Keys = [None; 3];
        let mut timer = Nanos::MAX;
        for priority in Priority::ALL {
            let Some((_, key)) = self.first_child(id, priority) else { continue };
            let start = self.earliest_start(id, priority);
            if start > self.now {
                self.nodes[id].on_limited(self.now);
                timer = timer.min(start);
                continue;
            }
            keys[priority as usize] = Some(match priority.service() {
                Some(service) => self.nodes[id].time(service).key_in_parent(key),
                None => key,
            });
        }

        // A node that is owed its own minimum goes with the minimums, whatever its children are owed.
        let [_, minimum_key, fair_key] = &mut keys;
        if let Some(minimum) = &self.nodes[id].minimum
            && (minimum_key.is_some() || fair_key.is_some())
        {
            if minimum.clock.due() <= self.now {
                *minimum_key = Some(minimum.start_tag.due().0.min(minimum_key.unwrap_or(u64::MAX)));
            } else {
                timer = timer.min(minimum.clock.due());
            }
        }

        let timer = (timer != Nanos::MAX).then_some(timer.0);
        self.node_timers.set(&mut self.node_timer_heap, id.0, timer);
        self.set_keys(parent, Child::Node(id), keys)
    }

    #[inline(always)]
    fn set_keys(&mut self, parent: NodeId, child: Child, keys: Keys) -> bool {
        let mut has_changed = false;
        for (priority, key) in Priority::ALL.into_iter().zip(keys) {
            has_changed |= self.set_key(parent, priority, child, key);
        }
        has_changed
    }

    /// Brings the virtual times of a node that has capacity to spare up to its parent's, but not beyond
    /// its first child's key. They otherwise move only as it serves, so a leaf that wakes beneath an idle
    /// node would be owed for that time, and L there would never have repaid what it has borrowed.
    #[inline(never)]
    pub(super) fn follow_parent(&mut self, id: NodeId) {
        let node = self.nodes.current(id);
        if !node.has_spare_capacity(self.now) {
            if node.in_lag.is_some() {
                self.follow_lag(id);
            }
            return;
        }
        let parent = node.parent;
        if id != NodeId::ROOT {
            self.follow_parent(parent);
        }
        for service in Service::ALL {
            let time = self.nodes[id].time(service);
            let parents_time = self.nodes[parent].time(service).served;
            let target = match (id, service) {
                (NodeId::ROOT, Service::Minimum) => self.now,
                (NodeId::ROOT, Service::Fair) => continue,
                _ => time.level_with(parents_time),
            };
            let first_key = self.first_key(id, service);
            self.nodes[id].time_mut(service).advance_to(target.min(first_key), parents_time);
        }
    }
}
