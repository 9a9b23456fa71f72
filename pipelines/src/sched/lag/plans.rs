//! Gives the leaves that one subscriber has on the members of a LAG one plan, one minimum and one share.
//!
//! The plan's maximum is a [`SharedRate`]. A leaf charges each turn to that, and takes the time that
//! results as the start of its next turn. So the leaves queue up for the plan and take turns, what one leaves
//! is there for the others, and no leaf reads the shared state before it sends.
//!
//! A minimum and a fair share are counted in each member's own virtual time. So a leaf that competes is
//! charged for what the subscriber's other leaves have won in the meantime, as well as for its own bytes.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU32};

use super::{LagMember, MAX_MEMBERS};
use crate::base::{LeafId, Nanos, Packet, Slot};
use crate::sched::node::{Node, Service};
use crate::sched::{Leaf, LeafScheduler};
use crate::shaper::SharedRate;

/// A leaf owes for at most so many full frames that the others have won. That is about as many as a
/// worker sends for one subscriber before the others have their turns.
const MAX_FRAMES_ELSEWHERE: u64 = 32;

/// What the leaves of one subscriber have in common.
#[derive(Debug)]
#[repr(C, align(64))]
pub(super) struct SharedPlan {
    max_clock: SharedRate,
    /// By member, when its leaf may next send, as a [`short_time`].
    next_turns: [AtomicU32; MAX_MEMBERS],
    /// By member, the bytes of its last turn.
    last_turns: [AtomicU16; MAX_MEMBERS],
    /// By [`Service`], the bytes that they have won in competition. They wrap.
    won: [AtomicU32; 2],
}

const _: () = assert!(size_of::<SharedPlan>() == 64);

impl SharedPlan {
    pub(super) fn new() -> Self {
        Self {
            max_clock: SharedRate::new(),
            next_turns: Default::default(),
            last_turns: Default::default(),
            won: Default::default(),
        }
    }

    /// What the leaves but for that of the `member` will send in their next turns, going by their last. It
    /// counts those whose turns come after `now`, and within the `horizon`.
    fn bytes_waiting(&self, member: &LagMember, now: Nanos, horizon: Nanos) -> u64 {
        let is_waiting = |&other: &usize| {
            let wait = self.next_turns[other].load(Relaxed).wrapping_sub(short_time(now));
            other != member.index && (1..=short_time(horizon)).contains(&wait)
        };
        let waiting = (0..member.members).filter(is_waiting);
        waiting.map(|other| u64::from(self.last_turns[other].load(Relaxed))).sum()
    }
}

/// In units of about a microsecond, which wrap after 73 minutes.
#[inline(always)]
fn short_time(time: Nanos) -> u32 {
    (time.0 >> 10) as u32
}

#[derive(Debug, Clone, Copy)]
struct MemberLeaf {
    /// Its subscriber's place among the shared plans. That of the port's own queue is beyond them.
    plan: u32,
    /// How much of [`SharedPlan::won`] it has been charged for.
    charged: [u32; 2],
}

/// One scheduler's part in the plans of a LAG.
#[derive(Debug)]
pub(in crate::sched) struct MemberPlans {
    member: LagMember,
    /// By [`LeafId`].
    leaves: Box<[MemberLeaf]>,
    full_frame: u64,
}

impl MemberPlans {
    /// `slots` has the subscriber of each [`LeafId`].
    pub(in crate::sched) fn new(
        member: &LagMember,
        slots: impl Iterator<Item = Slot>,
        full_frame: u64,
    ) -> Self {
        let leaf = |slot: Slot| MemberLeaf { plan: slot.0.wrapping_sub(1), charged: [0; 2] };
        Self { member: member.clone(), leaves: slots.map(leaf).collect(), full_frame }
    }

    #[inline(always)]
    fn plan_of(&self, id: LeafId) -> Option<&SharedPlan> {
        self.member.plans.get(self.leaves.get(id.index())?.plan as usize)
    }

    /// Charges the plan for so many `bytes` that the leaf sends at `now`.
    #[inline(always)]
    pub(in crate::sched) fn charge_plan(&self, leaf: &mut Leaf<'_>, now: Nanos, bytes: u64) {
        let Some(plan) = self.plan_of(leaf.id) else { return };
        let clock = &mut leaf.state.max_clock;
        clock.limit_credit(leaf.rates.max, now);
        let start = clock.due();
        let cost = clock.add(leaf.rates.max, bytes);
        if start + leaf.rates.max.frame_time() > now + leaf.rates.plan_borrow {
            // L has borrowed all it may. Being so far ahead, it would have several turns to each of the others'.
            let others = plan.bytes_waiting(&self.member, now, leaf.rates.most_plan_debt());
            clock.add(leaf.rates.max, others);
        }
        let [_, free_at] = plan.max_clock.charge(now - leaf.rates.max.catch_up(), cost);
        clock.raise_to(free_at);
        plan.next_turns[self.member.index].store(short_time(free_at), Relaxed);
        plan.last_turns[self.member.index].store(bytes.min(u16::MAX.into()) as u16, Relaxed);
    }

    /// What the leaf is charged for so many `bytes` of this `service`. It is at most that many for each
    /// member, so that no leaf is starved by the subscriber's others.
    #[inline(always)]
    pub(in crate::sched) fn bytes_to_charge(
        &mut self,
        leaf: &Leaf<'_>,
        service: Service,
        bytes: u64,
    ) -> u64 {
        let Some(plan) = self.plan_of(leaf.id) else { return bytes };
        let won_before = plan.won[service as usize].fetch_add(bytes as u32, Relaxed);
        let charged = &mut self.leaves[leaf.id.index()].charged[service as usize];
        let other_members = self.member.members as u64 - 1;
        let most_owed = MAX_FRAMES_ELSEWHERE * self.full_frame;
        let owed = u64::from(won_before.wrapping_sub(*charged)).min(most_owed);
        let paid = owed.min(other_members * bytes);
        *charged = won_before.wrapping_add(bytes as u32).wrapping_sub((owed - paid) as u32);
        bytes + paid
    }

    /// A leaf that wakes beneath `node` is about to lose the credit that it has earned while it was idle. It
    /// first pays with that for what the others have won.
    #[inline(never)]
    pub(in crate::sched) fn spend_idle_credit(
        &mut self,
        leaf: &mut Leaf<'_>,
        node: &Node,
        service: Service,
    ) {
        let Some(plan) = self.plan_of(leaf.id) else { return };
        let Some(weight) = leaf.rates.weight_for(service) else { return };
        let won = plan.won[service as usize].load(Relaxed);
        let charged = &mut self.leaves[leaf.id.index()].charged[service as usize];
        let credit = weight.bytes_in(node.time(service).served - leaf.start_tag(service));
        let paid = u64::from(won.wrapping_sub(*charged)).min(credit.unwrap_or(0));
        *charged = charged.wrapping_add(paid as u32);
        let time = weight.time_for(paid);
        let start_tag = leaf.start_tag(service) + time;
        leaf.state.start_tags[service as usize].set(start_tag);
        if service == Service::Minimum {
            leaf.state.min_clock.set(leaf.state.min_clock.due() + time);
        }
    }

    /// A change of config brings new shared state, to which each leaf hands on its debt.
    pub(in crate::sched) fn adopt(&self, leaf: &Leaf<'_>) {
        if let Some(plan) = self.plan_of(leaf.id) {
            plan.max_clock.charge(leaf.state.max_clock.due(), Nanos::ZERO);
        }
    }
}

impl LeafScheduler {
    /// Prefetches what the leaves `ids` share with other members of a LAG.
    #[inline(always)]
    pub(crate) fn prefetch_plans<P: Packet>(&self, ids: impl Iterator<Item = LeafId>) {
        let Some(plans) = &self.lag_plans else { return };
        for plan in ids.filter_map(|id| plans.plan_of(id)) {
            P::prefetch_state(plan);
        }
    }
}
