//! One plan for each subscriber, and one rate for each node, over the members of a LAG.
//!
//! Each member is a port with a scheduler of its own, in which every subscriber has a leaf. So a member is
//! a bottleneck of its own, and its packets stay on the worker that received them. The schedulers have in
//! common only what is here: `plans` and `coupling` join the leaves of one subscriber, and
//! `nodes` the copies of one node.

mod coupling;
mod nodes;
mod plans;

use std::sync::Arc;

pub(super) use self::nodes::LagTime;
pub(super) use self::plans::MemberPlans;
use self::plans::SharedPlan;
use super::SharedNodes;

/// L may borrow a frame for each, so with more its bursts would be long.
pub(crate) const MAX_MEMBERS: usize = 8;

/// A port's place in a LAG.
#[derive(Debug, Clone)]
pub(crate) struct LagMember {
    index: u8,
    /// The number of the LAG's members.
    pub(crate) members: usize,
    /// By subscriber.
    plans: Arc<[SharedPlan]>,
    /// By node of the network.
    pub(super) nodes: SharedNodes,
}

impl LagMember {
    /// The `members` of a LAG that has so many `subscribers` and `nodes`.
    pub(crate) fn all(members: usize, subscribers: usize, nodes: usize) -> Vec<Self> {
        debug_assert!(members <= MAX_MEMBERS);
        let plans: Arc<[SharedPlan]> = (0..subscribers).map(|_| SharedPlan::new()).collect();
        let nodes = SharedNodes::new(nodes);
        let member =
            |index| Self { index, members, plans: Arc::clone(&plans), nodes: nodes.clone() };
        (0..members as u8).map(member).collect()
    }
}
