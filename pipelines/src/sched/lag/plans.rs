//! Gives the leaves that one subscriber has on the members of a LAG one plan, one minimum and one share.
//!
//! The plan's maximum is a [`SharedRate`]. A leaf charges each turn to that, and takes the time that
//! results as the start of its next turn. So the leaves queue up for the plan and take turns, what one leaves
//! is there for the others, and no leaf reads the shared state before it sends.
//!
//! A minimum and a fair share are counted in each member's own virtual time. So a leaf that competes is
//! charged for what the subscriber's other leaves have won in the meantime, as well as for its own bytes.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::LagMember;
use super::coupling::SharedCoupled;
use crate::base::{LeafId, Nanos, Packet, Slot};
use crate::sched::node::{Node, Service};
use crate::sched::{Leaf, LeafScheduler};
use crate::shaper::SharedRate;

/// A leaf owes for at most so many full frames that the others have won. That is about as many as a
/// worker sends for one subscriber before the others have their turns.
const MAX_FRAMES_ELSEWHERE: u64 = 32;

/// The most bytes that a turn is charged with those. The clock of the lowest rate can take no more at once.
const MAX_TURN_BYTES: u64 = 1 << 17;

/// What the leaves of one subscriber have in common.
#[derive(Debug)]
#[repr(C, align(32))]
pub(super) struct SharedPlan {
    max_clock: SharedRate,
    /// By [`Service`], the bytes that they have won in competition. They wrap.
    won: [AtomicU32; 2],
    pub(super) coupled: SharedCoupled,
}

impl SharedPlan {
    pub(super) fn new() -> Self {
        Self {
            max_clock: SharedRate::new(),
            won: Default::default(),
            coupled: SharedCoupled::default(),
        }
    }
}

/// A subscriber's place among the shared plans. That of the port's own queue is beyond them.
#[inline(always)]
fn plan_index(slot: Slot) -> u32 {
    slot.0.wrapping_sub(1)
}

#[derive(Debug, Clone, Copy)]
struct MemberLeaf {
    /// Its [`plan_index`].
    plan: u32,
    /// How much of [`SharedPlan::won`] it has been charged for.
    charged: [u32; 2],
}

/// One scheduler's part in the plans of a LAG.
#[derive(Debug)]
pub(in crate::sched) struct MemberPlans {
    pub(super) member: LagMember,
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
        let leaf = |slot: Slot| MemberLeaf { plan: plan_index(slot), charged: [0; 2] };
        Self { member: member.clone(), leaves: slots.map(leaf).collect(), full_frame }
    }

    #[inline(always)]
    pub(super) fn plan_of(&self, id: LeafId) -> Option<&SharedPlan> {
        self.member.plans.get(self.leaves.get(id.index())?.plan as usize)
    }

    /// Charges the plan for so many `bytes` that the leaf sends at `now`.
    #[inline(always)]
    pub(in crate::sched) fn charge_plan(&self, leaf: &mut Leaf<'_>, now: Nanos, bytes: u64) {
        let Some(plan) = self.plan_of(leaf.id) else { return };
        let rate = leaf.rates.max;
        let cost = leaf.state.max_clock.charge(rate, now, bytes);
        let [_, free_at] = plan.max_clock.charge(now - rate.catch_up(), cost);
        leaf.state.max_clock.raise_to(free_at);
    }

    /// What the leaf is charged for so many `bytes` of this `service`. That is bounded, so that no leaf is
    /// starved by the subscriber's others. On a member that `is_full`, it keeps its part of a share. Otherwise
    /// it must give way for as long as L on another member may borrow.
    #[inline(always)]
    fn bytes_to_charge(
        &mut self,
        leaf: &Leaf<'_>,
        service: Service,
        bytes: u64,
        is_full: bool,
    ) -> u64 {
        let Some(plan) = self.plan_of(leaf.id) else { return bytes };
        let won_before = plan.won[service as usize].fetch_add(bytes as u32, Relaxed);
        let charged = &mut self.leaves[leaf.id.index()].charged[service as usize];
        let most_per_byte =
            if is_full { self.member.members as u64 - 1 } else { leaf.rates.share_borrow_frames };
        let most_owed = MAX_FRAMES_ELSEWHERE * self.full_frame;
        let owed = u64::from(won_before.wrapping_sub(*charged)).min(most_owed);
        let paid = owed.min(most_per_byte * bytes).min(MAX_TURN_BYTES.saturating_sub(bytes));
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
    #[inline(always)]
    pub(crate) fn is_in_lag(&self) -> bool {
        self.lag_plans.is_some()
    }

    /// What a leaf's `service` is charged for so many `bytes`, with those that it owes for the other members.
    #[inline(never)]
    pub(in crate::sched) fn bytes_with_other_members(
        &mut self,
        leaf: &mut Leaf<'_>,
        service: Service,
        bytes: u64,
    ) -> u64 {
        let is_full = self.is_port_full();
        let Some(plans) = &mut self.lag_plans else { return bytes };
        if !leaf.state.has_waited {
            plans.spend_idle_credit(leaf, &self.nodes[leaf.state.node], service);
        }
        plans.bytes_to_charge(leaf, service, bytes, is_full)
    }

    /// Prefetches what the leaf `id`, of the subscriber in `slot`, shares with other members of a LAG.
    #[inline(always)]
    pub(crate) fn prefetch_plan<P: Packet>(&self, id: LeafId, slot: Slot) {
        let Some(plans) = &self.lag_plans else { return };
        if let Some(plan) = plans.member.plans.get(plan_index(slot) as usize) {
            P::prefetch_state(&plans.leaves[id.index()]);
            P::prefetch_state(plan);
        }
    }

    /// The same for the leaves `ids`, whose subscribers it must first look up.
    #[inline(always)]
    pub(crate) fn prefetch_plans<P: Packet>(&self, ids: impl Iterator<Item = LeafId>) {
        let Some(plans) = &self.lag_plans else { return };
        for plan in ids.filter_map(|id| plans.plan_of(id)) {
            P::prefetch_state(plan);
        }
    }
}
