//! Which worker's leaf goes next, at a node that several workers share.
//!
//! Once the node's rate is free, each worker leaves it to the others for a *backoff* that grows with its
//! first key, as Wi-Fi stations of lower priority wait longer. So the lowest key gets in first, and no worker
//! has to know another's. One that has stalled costs the rest only their backoff, which the node's
//! catch-up makes good.
//!
//! ```text
//! rate is free | urgent | reserve | minimums | fair shares | longest backoff
//!                         within each: far behind .. at the virtual time .. far ahead
//! ```

use super::node::{NodeId, Priority, Service};
use super::{Child, LeafScheduler};
use crate::base::Nanos;

/// Keys are told apart by the power of two of their distance from the virtual time, up to this power. A
/// frame at the least weight moves a start tag on by about 2³⁴ ns.
const POWERS: u64 = 36;

/// A range of backoffs, in nanoseconds.
#[derive(Clone, Copy)]
struct Window {
    start: u64,
    len: u64,
}

impl Window {
    /// Those from `first` up to `end`, of so many equal `parts`.
    #[inline(always)]
    fn part(self, first: u64, end: u64, parts: u64) -> Self {
        Self { start: self.start + self.len * first / parts, len: self.len * (end - first) / parts }
    }
}

impl LeafScheduler {
    /// When the node `id` may serve its first child of this `priority`, as far as this worker knows.
    #[inline(always)]
    pub(super) fn earliest_start(&mut self, id: NodeId, priority: Priority) -> Nanos {
        let node = &self.nodes[id];
        match priority.service() {
            None => node.clock.due() - node.urgent_lead,
            Some(_) if node.max_backoff == Nanos::ZERO => node.clock.due(),
            Some(service) => self.start_after_backoff(id, service),
        }
    }

    #[inline(never)]
    fn start_after_backoff(&mut self, id: NodeId, service: Service) -> Nanos {
        let node = &self.nodes[id];
        let free_at = node.clock.due();
        let reserve_due_at = node.reserve_due_at();
        let all = Window { start: 0, len: node.max_backoff.0 };
        let [for_reserve, for_minimums, for_shares] =
            [all.part(1, 3, 16), all.part(4, 8, 16), all.part(9, 16, 16)];
        let lead = self.lead_of_full_member(id, service);
        if service == Service::Minimum {
            return free_at + self.backoff(id, service, for_minimums) - lead;
        }
        let start = free_at + self.backoff(id, service, for_shares) - lead;
        if start <= reserve_due_at {
            return start;
        }
        start.min(reserve_due_at.max(free_at) + self.backoff(id, service, for_reserve))
    }

    /// The backoff within `window` for the first child of the node `id`. A child that is behind the node's
    /// virtual time has the first two thirds, and one that is ahead of it the last.
    fn backoff(&mut self, mut id: NodeId, mut service: Service, mut window: Window) -> Nanos {
        while let Some((child, key)) = self.first_child(id, service.priority()) {
            let [key, time] = self.nodes.current(id).on_common_scale(service, key);
            let power = u64::from((key.abs_diff(time) + 1).ilog2()).min(POWERS - 1);
            let is_behind = key < time;
            if is_behind
                && let Some(steps) = self.nodes[id].steps_behind_lag(service, key, 3 * POWERS)
            {
                // By powers alone, those that are behind would be too close together for one slow poll to tell apart.
                let place = 4 * POWERS - 1 - power - steps;
                return Nanos(window.part(place, place + 1, 6 * POWERS).start);
            }
            let shared_child = match child {
                Child::Node(node) if self.nodes[node].is_shared() => Some(node),
                _ => None,
            };
            window = match (is_behind, shared_child) {
                (false, _) => window.part(2 * POWERS + power, 2 * POWERS + power + 1, 3 * POWERS),
                (true, None) => window.part(POWERS - 1 - power, POWERS - power, 3 * POWERS / 2),
                (true, Some(_)) => window.part(0, 2, 3),
            };

            // That child may be first on other workers too. If its key there is the same, or as good as
            // the same, the order of its own children decides.
            let Some(node) =
                shared_child.filter(|&node| is_behind || self.nodes[node].minimum.is_some())
            else {
                break;
            };
            id = node;
            if service == Service::Minimum && !self.nodes[id].has(Priority::Minimum) {
                service = Service::Fair;
                window = window.part(1, 2, 2);
            }
        }
        Nanos(window.start)
    }
}
