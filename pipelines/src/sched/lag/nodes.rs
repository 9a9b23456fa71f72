//! Divides a full node among the members of a LAG, so that its leaves get equal shares on all of them.
//!
//! The members cannot have one virtual time for a node, as the workers of a port do: a full member serves its
//! leaves more slowly than the others, and must still keep them in order. So each has its own, and the node
//! has a further one, the LAG's, which is the furthest that any member has come. Members
//! [back off](crate::sched::backoff) by their keys on that scale, so their own virtual times keep the same pace.

use crate::base::Nanos;
use crate::sched::LeafScheduler;
use crate::sched::node::{MAX_OWED_FRAMES, Node, NodeId, Service};
use crate::shaper::ShapingRate;

/// How far one service has come beneath a node, on the LAG's scale.
#[derive(Debug, Default, Clone, Copy)]
pub(in crate::sched) struct LagTime {
    /// The latest key that the node has served on any member.
    pub(in crate::sched) served: Nanos,
    /// The latest that it has served on this one.
    pub(in crate::sched) own: Nanos,
    /// What `served` was at the last two readings, of which the first is the older.
    pub(in crate::sched) history: [Nanos; 2],
}

impl Node {
    /// A child's `key` and the node's virtual time, on the scale that all who share the node have.
    #[inline(always)]
    pub(in crate::sched) fn on_common_scale(&self, service: Service, key: u64) -> [u64; 2] {
        let served = self.time(service).served.0;
        if self.in_lag.is_none() {
            return [key, served];
        }
        let of_lag = &self.lag_times[service as usize];
        [(key + of_lag.own.0).saturating_sub(served), of_lag.served.0]
    }

    /// How far a `key` on the LAG's scale is behind, in so many `steps` up to all that a member may be owed.
    /// It is `None` without a LAG.
    pub(in crate::sched) fn steps_behind_lag(
        &self,
        service: Service,
        key: u64,
        steps: u64,
    ) -> Option<u64> {
        self.in_lag?;
        let time = &self.lag_times[service as usize];
        let most_owed = (time.served - time.history[0]).0.max(1);
        let behind = time.served.0.saturating_sub(key).min(most_owed);
        Some(behind.saturating_mul(steps) / most_owed)
    }

    /// This must come just before its own virtual time moves on to `key`.
    #[inline(always)]
    pub(in crate::sched) fn advance_in_lag(&mut self, service: Service, key: Nanos) {
        if self.in_lag.is_some() {
            let own = self.lag_times[service as usize].own + (key - self.time(service).served);
            self.raise_in_lag(service, own);
        }
    }

    /// Keeps a member that has served a leaf of this `weight` from falling far behind the others.
    #[inline(always)]
    pub(in crate::sched) fn limit_owed_in_lag(
        &mut self,
        service: Service,
        weight: ShapingRate,
        now: Nanos,
    ) {
        if self.in_lag.is_some() {
            self.renew_history(now);
            let earliest = self.lag_times[service as usize].history[0];
            self.raise_in_lag(service, earliest - weight.frames(MAX_OWED_FRAMES));
        }
    }

    /// Has this member come at least as far as `own`.
    #[inline(always)]
    pub(in crate::sched) fn raise_in_lag(&mut self, service: Service, own: Nanos) {
        let time = &mut self.lag_times[service as usize];
        time.own = time.own.max(own);
        time.served = time.served.max(own);
    }
}

impl LeafScheduler {
    /// How much sooner than by its backoff this member may use the node `id`. One that is full and has fallen
    /// behind must find the node open whenever it has room itself, and not just between the others' packets.
    #[inline(always)]
    pub(in crate::sched) fn lead_of_full_member(&self, id: NodeId, service: Service) -> Nanos {
        let node = &self.nodes[id];
        if node.in_lag.is_none() {
            return Nanos::ZERO;
        }
        let Some((_, key)) = self.first_child(id, service.priority()) else { return Nanos::ZERO };
        let [key, time] = node.on_common_scale(service, key);
        if key < time && self.is_port_full() { node.rate.frame_time() } else { Nanos::ZERO }
    }

    /// Brings the virtual times of a full node up to the LAG's, but not beyond its first child's key, nor
    /// faster than those of a full node above it. L on a member where no leaf waits would otherwise never
    /// have repaid what it has borrowed.
    #[inline(never)]
    pub(in crate::sched) fn follow_lag(&mut self, id: NodeId) {
        let parent = self.nodes[id].parent;
        self.follow_parent(parent);
        let is_full_above = self.full_since(parent).is_some();
        for service in Service::ALL {
            let parents_time = self.nodes[parent].time(service).served;
            let first_key = self.first_key(id, service);
            let node = &mut self.nodes[id];
            let of_lag = node.lag_times[service as usize];
            let mut target =
                first_key.min(node.time(service).served + (of_lag.served - of_lag.own));
            if is_full_above {
                target = target.min(node.time(service).level_with(parents_time));
            }
            node.advance_in_lag(service, target);
            node.time_mut(service).advance_to(target, parents_time);
        }
    }
}
