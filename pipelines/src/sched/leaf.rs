//! What the scheduler knows of one leaf: its rates, and how far it has used each.

use super::node::{Node, NodeId, Service};
use crate::base::{LeafId, Nanos};
use crate::leaf::Occupancy;
use crate::shaper::{ShapingRate, VirtualClock};

/// L may go so many full frames ahead of its leaf's minimum or fair share, and pays that back later.
const SHARE_BORROW_FRAMES: u64 = 3;
/// It may go so many ahead of the plan, so that it need not wait out a Classic packet.
const PLAN_BORROW_FRAMES: u64 = 2;

/// All leaves on one plan have the same.
#[derive(Debug, Clone, Copy)]
pub(crate) struct LeafRates {
    pub(crate) min: Option<ShapingRate>,
    pub(crate) max: ShapingRate,
    /// Fair shares are in proportion to this.
    pub(crate) weight: ShapingRate,
    /// How far L may go ahead of the plan.
    plan_borrow: Nanos,
    /// The full frames by which it may go ahead of its minimum or fair share.
    pub(super) share_borrow_frames: u64,
    /// The leaves that have the plan together: one for each member of a LAG.
    members: u64,
}

impl LeafRates {
    /// For a leaf that has these rates to itself.
    pub(crate) fn new(min: Option<ShapingRate>, max: ShapingRate, weight: ShapingRate) -> Self {
        let plan_borrow = max.frames(PLAN_BORROW_FRAMES);
        Self { min, max, weight, plan_borrow, share_borrow_frames: SHARE_BORROW_FRAMES, members: 1 }
    }

    /// For one on each of so many `members` of a LAG. L need not wait out a packet on any of them.
    pub(crate) fn on_members(self, members: usize) -> Self {
        let members = members as u64;
        Self {
            plan_borrow: self.max.frames(PLAN_BORROW_FRAMES + members),
            share_borrow_frames: SHARE_BORROW_FRAMES + members,
            members,
            ..self
        }
    }

    /// The furthest that a leaf can get ahead of its plan.
    pub(super) fn most_plan_debt(&self) -> Nanos {
        self.plan_borrow + self.max.frames(self.members)
    }

    /// The same for a minimum or a fair share of this `weight`, and a leaf with this `occupancy`.
    pub(super) fn most_share_debt(&self, occupancy: Occupancy, weight: ShapingRate) -> Nanos {
        self.share_borrow(occupancy, weight) + weight.frames(1 + self.members)
    }

    /// How far a leaf with this `occupancy` may go ahead of a minimum or a fair share of this `weight`.
    #[inline(always)]
    pub(super) fn share_borrow(&self, occupancy: Occupancy, weight: ShapingRate) -> Nanos {
        if_has_l(occupancy, weight.frames(self.share_borrow_frames))
    }

    /// Minimums that a node cannot give are cut in proportion, so each is its own weight.
    #[inline(always)]
    pub(super) fn weight_for(&self, service: Service) -> Option<ShapingRate> {
        match service {
            Service::Minimum => self.min,
            Service::Fair => Some(self.weight),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct LeafState {
    /// When it is within its plan's maximum again.
    pub(super) max_clock: VirtualClock,
    /// When it is next owed its plan's minimum.
    pub(super) min_clock: VirtualClock,
    /// By [`Service`], in the virtual times of its node.
    pub(super) start_tags: [VirtualClock; 2],
    pub(super) node: NodeId,
    pub(super) occupancy: Occupancy,
    /// While it is urgent, the service that its L borrows from.
    pub(super) borrows_from: Service,
    /// Whether it is in its node's heaps.
    pub(super) is_waiting: bool,
    /// Whether it has been in them since it was last empty or had the link to itself. Only then can
    /// it be owed any service.
    pub(super) has_waited: bool,
}

impl LeafState {
    #[inline(always)]
    pub(crate) fn occupancy(&self) -> Occupancy {
        self.occupancy
    }

    /// When its plan next lets it send, with this `occupancy`.
    #[inline(always)]
    pub(super) fn plan_opens_at(&self, rates: &LeafRates, occupancy: Occupancy) -> Nanos {
        self.max_clock.due() - if_has_l(occupancy, rates.plan_borrow)
    }

    /// When it is next owed its minimum, if it has one.
    #[inline(always)]
    pub(super) fn minimum_due_at(&self, rates: &LeafRates, occupancy: Occupancy) -> Option<Nanos> {
        Some(self.min_clock.due() - rates.share_borrow(occupancy, rates.min?))
    }
}

/// A leaf, as its shard lends it to the scheduler.
pub(crate) struct Leaf<'a> {
    pub(crate) id: LeafId,
    pub(crate) state: &'a mut LeafState,
    pub(crate) rates: &'a LeafRates,
}

impl Leaf<'_> {
    /// A packet has come at `now` while it was empty. An idle plan earns no credit.
    #[inline(always)]
    pub(crate) fn on_first_packet(&mut self, now: Nanos) {
        self.state.max_clock.raise_to(now);
        self.state.has_waited = false;
    }

    #[inline(always)]
    pub(super) fn start_tag(&self, service: Service) -> Nanos {
        self.state.start_tags[service as usize].due()
    }

    /// Finds a service that its L may borrow from, beneath `node`. Returns false if it has borrowed all it may.
    #[inline(always)]
    pub(super) fn try_borrow(&mut self, node: &Node, now: Nanos) -> bool {
        let is_within = |due: Nanos, time: Nanos, rate: ShapingRate| {
            due.0 < time.0.wrapping_add(self.rates.share_borrow(Occupancy::HasL, rate).0)
        };
        let may_use =
            |service, weight| is_within(self.start_tag(service), node.time(service).served, weight);
        self.state.borrows_from = match self.rates.min {
            Some(min)
                if is_within(self.state.min_clock.due(), now, min)
                    && may_use(Service::Minimum, min) =>
            {
                Service::Minimum
            }
            _ if may_use(Service::Fair, self.rates.weight) => Service::Fair,
            _ => return false,
        };
        true
    }

    /// Moves its start tag for `service` up, so that it is owed no more by `node` than it may be.
    #[inline(always)]
    pub(super) fn limit_owed(&mut self, node: &mut Node, service: Service, now: Nanos) {
        let Some(weight) = self.rates.weight_for(service) else { return };
        let earliest = if self.state.has_waited {
            node.earliest_tag(service, weight, now)
        } else {
            node.time(service).served - self.phase(weight)
        };
        self.state.start_tags[service as usize].raise_to(earliest);
    }

    /// A part of a frame's time at `rate`, which differs from leaf to leaf.
    ///
    /// Without it, leaves that start together would have their turns all at once, round after round.
    /// Their own node could not pass such a burst, and any other would wait behind it.
    #[inline(always)]
    pub(super) fn phase(&self, rate: ShapingRate) -> Nanos {
        let sixteen_bits = u64::from(self.id.0.wrapping_mul(0x9e37_79b9) >> 16);
        Nanos((sixteen_bits * rate.frame_time().0) >> 16)
    }
}

/// Only a leaf that has packets in L may borrow this `time`.
#[inline(always)]
fn if_has_l(occupancy: Occupancy, time: Nanos) -> Nanos {
    if occupancy == Occupancy::HasL { time } else { Nanos::ZERO }
}
