//! Picks the class of a port that sends next.
//!
//! The classes of one priority are the leaves of one [`LeafScheduler`], which gives them their minimums,
//! their maximums and their weighted shares. Its root has no rate, since the caller paces the port.
//! Minimums go first, in the order of priority, and then all the rest does in that order.

use std::cmp::Reverse;

use super::{Leaf, LeafRates, LeafScheduler, LeafState, NodeId, NodeSpec, SharedNodes};
use super::{Turn, TurnTotals};
use crate::base::{LeafId, LinkParams, Nanos};
use crate::leaf::Occupancy;
use crate::shaper::ShapingRate;

#[derive(Debug)]
struct Member {
    /// Its place among the `levels`.
    level: usize,
    state: LeafState,
    rates: LeafRates,
}

#[derive(Debug)]
pub(crate) struct ClassPicker {
    /// One for each priority, from the highest.
    levels: Vec<LeafScheduler>,
    /// By class.
    members: Vec<Member>,
}

impl ClassPicker {
    /// Each of `classes` is a priority and its rates, on a port with this `link`.
    pub(crate) fn new(classes: &[(i32, LeafRates)], link: &LinkParams) -> Self {
        let mut priorities: Vec<i32> = classes.iter().map(|&(priority, _)| priority).collect();
        priorities.sort_unstable_by_key(|&priority| Reverse(priority));
        priorities.dedup();
        let root = NodeSpec {
            parent: NodeId::ROOT,
            rate: ShapingRate::new(&LinkParams { rate: None, ..*link }),
            min: None,
            shared: None,
            in_lag: None,
            max_backoff: Nanos::ZERO,
        };
        let level = |_| {
            let leaves = classes.iter().map(|_| NodeId::ROOT);
            LeafScheduler::new(&[root], leaves, SharedNodes::new(0), link.full_frame())
        };
        let member = |&(priority, rates): &(i32, LeafRates)| Member {
            level: priorities.partition_point(|&other| other > priority),
            state: LeafState::default(),
            rates,
        };
        Self {
            levels: priorities.iter().map(level).collect(),
            members: classes.iter().map(member).collect(),
        }
    }

    /// Starts a burst at `now`. The caller must then [queue](Self::queue) every class, so no timer is needed.
    pub(crate) fn start_burst(&mut self, now: Nanos) {
        for level in &mut self.levels {
            level.advance(now);
            while level.pop_expired().is_some() {}
        }
    }

    fn lend(&mut self, class: usize) -> (&mut LeafScheduler, Leaf<'_>) {
        let Member { level, state, rates } = &mut self.members[class];
        (&mut self.levels[*level], Leaf { id: LeafId(class as u32), state, rates })
    }

    /// Has a `class` with this `occupancy` wait for its turn.
    pub(crate) fn queue(&mut self, class: usize, occupancy: Occupancy) {
        let (level, mut leaf) = self.lend(class);
        if leaf.state.occupancy == Occupancy::Empty {
            if occupancy == Occupancy::Empty {
                return;
            }
            leaf.on_first_packet(level.now);
        }
        level.queue(&mut leaf, occupancy);
    }

    /// The class that goes next, if any may. The caller must [end its turn](Self::end_turn).
    pub(crate) fn next_turn(&mut self) -> Option<(usize, Turn)> {
        let waiting = || self.members.iter().filter(|member| member.state.is_waiting);
        let is_owed = |member: &&Member| {
            let due_at = member.state.minimum_due_at(&member.rates, member.state.occupancy);
            due_at.is_some_and(|due_at| due_at <= self.levels[member.level].now)
        };
        let highest_owed = waiting().filter(is_owed).map(|member| member.level).min();
        let level = highest_owed.or_else(|| waiting().map(|member| member.level).min())?;
        let (leaf, turn) = self.levels[level].next_turn()?;
        Some((leaf.index(), turn))
    }

    /// Charges a `class` for the `bytes` of its `turn`, which has left it with this `occupancy`.
    pub(crate) fn end_turn(&mut self, class: usize, turn: Turn, bytes: u64, occupancy: Occupancy) {
        let (level, mut leaf) = self.lend(class);
        level.end_turn(&mut leaf, turn, TurnTotals::of_bytes(bytes, bytes), occupancy);
    }

    /// When a `class` with this `occupancy` is within its maximum again.
    pub(crate) fn opens_at(&self, class: usize, occupancy: Occupancy) -> Nanos {
        let member = &self.members[class];
        member.state.plan_opens_at(&member.rates, occupancy)
    }
}
