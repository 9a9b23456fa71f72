//! One rate of the tree, and the virtual times by which the leaves beneath it share that.

use super::heap::Heap;
use super::lag::LagTime;
use super::share::ShareEstimator;
use crate::base::Nanos;
use crate::shaper::{ShapingRate, VirtualClock};

/// What a leaf or a node has missed is made up to it for between half of this time and all of it.
pub(super) const MAX_OWED_TIME: Nanos = Nanos::from_millis(16);
/// It may be owed so many full frames besides, since a slow leaf has no turn at all in that time.
pub(super) const MAX_OWED_FRAMES: u64 = 2;
/// A node counts as full once it has had no capacity to spare for so many times its catch-up.
const FULL_AFTER_CATCH_UPS: u64 = 2;
/// One part in so many of a full node is reserved for the fair shares.
pub(super) const RESERVED_PARTS: u64 = 200;

/// A node, by its place in one shard's tree. A parent comes before its children.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(crate) struct NodeId(pub(crate) u32);

impl NodeId {
    /// The port.
    pub(crate) const ROOT: Self = Self(0);
}

/// The two things that a leaf is entitled to. Each is shared out by fair queuing of its own.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(super) enum Service {
    /// Its minimum rate.
    Minimum = 0,
    /// Its share of what the minimums leave.
    #[default]
    Fair = 1,
}

impl Service {
    pub(super) const ALL: [Self; 2] = [Self::Minimum, Self::Fair];

    #[inline(always)]
    pub(super) fn priority(self) -> Priority {
        match self {
            Self::Minimum => Priority::Minimum,
            Self::Fair => Priority::Fair,
        }
    }
}

/// Each node has a heap for each of these. An earlier one goes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Priority {
    /// Leaves that have packets in L, and may borrow for them. They are in no other heap.
    Urgent = 0,
    /// Leaves that are owed their minimum, by their start tags.
    Minimum = 1,
    /// Those and all others, by their start tags.
    Fair = 2,
}

impl Priority {
    pub(super) const ALL: [Self; 3] = [Self::Urgent, Self::Minimum, Self::Fair];

    #[inline(always)]
    pub(super) fn service(self) -> Option<Service> {
        match self {
            Self::Urgent => None,
            Self::Minimum => Some(Service::Minimum),
            Self::Fair => Some(Service::Fair),
        }
    }
}

/// What the config says of one node.
#[derive(Debug, Clone, Copy)]
pub(crate) struct NodeSpec {
    /// The root is its own parent.
    pub(crate) parent: NodeId,
    pub(crate) rate: ShapingRate,
    pub(crate) min: Option<ShapingRate>,
    /// Its place among the [`SharedNodes`](super::SharedNodes), if other workers have leaves beneath it too.
    pub(crate) shared: Option<u32>,
    /// Its place among the nodes of a [LAG](super::LagMember), if the port is a member of one.
    pub(crate) in_lag: Option<u32>,
    /// The longest that a worker leaves its rate to the others.
    pub(crate) max_backoff: Nanos,
}

/// How far one service has come beneath a node. The keys of its children are on this scale.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct VirtualTime {
    /// The latest key that the node has served.
    pub(super) served: Nanos,
    /// The same point on its parent's scale, which is the node's own start tag.
    pub(super) in_parent: Nanos,
    /// What `served` was at the last two readings, of which the first is the older.
    pub(super) history: [Nanos; 2],
}

impl VirtualTime {
    /// A child's `key` on the parent's scale.
    #[inline(always)]
    pub(super) fn key_in_parent(&self, key: u64) -> u64 {
        (key + self.in_parent.0).saturating_sub(self.served.0)
    }

    /// Where it would be if it had kept up with the `parents_time`.
    #[inline(always)]
    pub(super) fn level_with(&self, parents_time: Nanos) -> Nanos {
        self.served + (parents_time - self.in_parent)
    }

    /// Moves on to `key`. The node's own tag moves as far, but never beyond the `parents_time`.
    #[inline(always)]
    pub(super) fn advance_to(&mut self, key: Nanos, parents_time: Nanos) {
        let step = key - self.served;
        self.served += step;
        self.in_parent = (self.in_parent + step).min(parents_time).max(self.in_parent);
    }
}

/// A clock that several workers may move on.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct NodeClock {
    pub(super) clock: VirtualClock,
    /// What this worker has added since it last told the others.
    pub(super) unpublished: Nanos,
}

impl NodeClock {
    #[inline(always)]
    pub(super) fn due(&self) -> Nanos {
        self.clock.due()
    }

    #[inline(always)]
    pub(super) fn charge(&mut self, rate: ShapingRate, now: Nanos, bytes: u64) {
        self.unpublished.0 += self.clock.charge(rate, now, bytes).0;
    }
}

/// A node's own minimum. It competes for that as a leaf does, and all that it sends counts towards it.
#[derive(Debug, Clone, Copy)]
pub(super) struct NodeMinimum {
    pub(super) rate: ShapingRate,
    /// When it is next owed.
    pub(super) clock: NodeClock,
    /// In its parent's virtual time.
    pub(super) start_tag: NodeClock,
}

impl NodeMinimum {
    /// What it sends beyond its minimum is soon forgotten. The parent's virtual time lies within `tags`.
    pub(super) fn charge(
        &mut self,
        now: Nanos,
        [earliest_tag, parents_time]: [Nanos; 2],
        bytes: u64,
    ) {
        let most_debt = MAX_OWED_TIME + self.rate.frames(MAX_OWED_FRAMES);
        if self.clock.due() < now + most_debt {
            self.clock.charge(self.rate, now, bytes);
        }
        if self.start_tag.due() < parents_time + most_debt {
            self.start_tag.clock.raise_to(earliest_tag);
            self.start_tag.charge(self.rate, Nanos::ZERO, bytes);
        }
    }
}

/// What every packet needs comes first, within two cache lines.
#[derive(Debug)]
#[repr(C, align(64))]
pub(super) struct Node {
    /// By [`Priority`], the children that wait for it.
    pub(super) heaps: [Heap; 3],
    pub(super) parent: NodeId,
    /// Whether other workers may have changed it since it was last read.
    pub(super) is_stale: bool,
    /// When it is within its rate again.
    pub(super) clock: NodeClock,
    pub(super) max_backoff: Nanos,
    pub(super) rate: ShapingRate,
    /// How far an urgent leaf may take it ahead of its rate.
    pub(super) urgent_lead: Nanos,
    /// The credit from which it [has capacity to spare](Self::has_spare_capacity).
    spare_credit: Nanos,
    /// When it last sent while it had.
    pub(super) spare_at: Nanos,
    /// The packets that this worker's leaves beneath it hold.
    pub(super) queued: usize,
    pub(super) minimum: Option<NodeMinimum>,

    /// By [`Service`].
    pub(super) times: [VirtualTime; 2],
    /// When their history was last added to.
    pub(super) history_at: Nanos,
    /// About when its own rate last kept a child waiting.
    pub(super) limited_at: Nanos,
    /// Until when the fair shares have had the part that is reserved for them.
    pub(super) reserve_met_until: Nanos,
    pub(super) shared: Option<u32>,
    pub(super) in_lag: Option<u32>,
    pub(super) shares: ShareEstimator,
    /// By [`Service`].
    pub(super) lag_times: [LagTime; 2],
}

impl Node {
    /// Its children's entries in the heaps begin at `heap_start`.
    pub(super) fn new(id: NodeId, spec: &NodeSpec, heap_start: u32) -> Self {
        let is_shared = spec.shared.is_some() || spec.in_lag.is_some();
        let is_contested = is_shared && !spec.rate.is_unlimited();
        let minimum = |rate| NodeMinimum {
            rate,
            clock: NodeClock::default(),
            start_tag: NodeClock::default(),
        };
        Self {
            heaps: [Heap::at(heap_start); 3],
            parent: spec.parent,
            is_stale: is_shared,
            clock: NodeClock::default(),
            max_backoff: if is_contested { spec.max_backoff } else { Nanos::ZERO },
            rate: spec.rate,
            // L need not wait out a whole Classic packet at a node. The port has a real link behind it.
            urgent_lead: if id == NodeId::ROOT { Nanos::ZERO } else { spec.rate.frame_time() },
            spare_credit: Nanos(spec.rate.catch_up().0 / 4 * 3),
            spare_at: Nanos::ZERO,
            queued: 0,
            minimum: spec.min.map(minimum),
            times: Default::default(),
            history_at: Nanos::ZERO,
            limited_at: Nanos::ZERO,
            reserve_met_until: Nanos::ZERO,
            shared: spec.shared,
            in_lag: spec.in_lag,
            shares: ShareEstimator::default(),
            lag_times: Default::default(),
        }
    }

    /// Whether another worker, or another member of a LAG, has leaves beneath it too.
    #[inline(always)]
    pub(super) fn is_shared(&self) -> bool {
        self.shared.is_some() || self.in_lag.is_some()
    }

    #[inline(always)]
    pub(super) fn time(&self, service: Service) -> &VirtualTime {
        &self.times[service as usize]
    }

    #[inline(always)]
    pub(super) fn time_mut(&mut self, service: Service) -> &mut VirtualTime {
        &mut self.times[service as usize]
    }

    #[inline(always)]
    pub(super) fn has(&self, priority: Priority) -> bool {
        self.heaps[priority as usize].len() > 0
    }

    #[inline(always)]
    pub(super) fn has_waiting(&self) -> bool {
        let [urgent, minimum, fair] = self.heaps;
        urgent.len() | minimum.len() | fair.len() != 0
    }

    /// Whether it has saved up so much of its catch-up that it can be holding no leaf back, on any worker.
    #[inline(always)]
    pub(super) fn has_spare_capacity(&self, now: Nanos) -> bool {
        self.clock.due().0 + self.spare_credit.0 <= now.0
    }

    #[inline(always)]
    pub(super) fn is_full(&self, now: Nanos) -> bool {
        let full_after = Nanos(FULL_AFTER_CATCH_UPS * self.rate.catch_up().0);
        !self.has_spare_capacity(now) && now - self.spare_at > full_after
    }

    /// Whether it has room at `now`, and no leaf of any worker is waiting for it.
    #[inline(always)]
    pub(super) fn is_uncontended(&self, now: Nanos) -> bool {
        !self.has_waiting() && self.clock.due().0 + self.max_backoff.0 <= now.0
    }

    /// Whether it would let an urgent leaf send at `now`, and no other is waiting.
    #[inline(always)]
    pub(super) fn is_open_to_urgent(&self, now: Nanos) -> bool {
        !self.has(Priority::Urgent) && self.clock.due().0 <= now.0.wrapping_add(self.urgent_lead.0)
    }

    /// Charges its rate for so many `bytes` that are sent at `now`.
    #[inline(always)]
    pub(super) fn charge(&mut self, now: Nanos, bytes: u64) {
        if self.has_spare_capacity(now) {
            self.spare_at = now;
            self.clock.clock.limit_credit(self.rate, now);
        }
        self.clock.unpublished.0 += self.clock.clock.add(self.rate, bytes).0;
    }

    /// The lowest start tag that a child of this `weight` may have: what is older is not owed any more.
    #[inline(always)]
    pub(super) fn earliest_tag(
        &mut self,
        service: Service,
        weight: ShapingRate,
        now: Nanos,
    ) -> Nanos {
        self.renew_history(now);
        self.time(service).history[0] - weight.frames(MAX_OWED_FRAMES)
    }

    #[inline(always)]
    pub(super) fn renew_history(&mut self, now: Nanos) {
        if now - self.history_at >= Nanos(MAX_OWED_TIME.0 / 2) {
            self.add_to_history(now);
        }
    }

    #[inline(never)]
    fn add_to_history(&mut self, now: Nanos) {
        let is_out_of_date = now - self.history_at >= MAX_OWED_TIME;
        let add = |history: &mut [Nanos; 2], served: Nanos| {
            *history = [if is_out_of_date { served } else { history[1] }, served];
        };
        for time in &mut self.times {
            add(&mut time.history, time.served);
        }
        for time in &mut self.lag_times {
            add(&mut time.history, time.served);
        }
        self.history_at = now;
    }

    /// Its own rate keeps a child waiting at `now`. This is noted coarsely, since other workers read it.
    #[inline(always)]
    pub(super) fn on_limited(&mut self, now: Nanos) {
        if now - self.limited_at > Nanos(MAX_OWED_TIME.0 / 16) {
            self.limited_at = now;
        }
    }

    /// Whether it may be its own rate that has made it fall behind its parent, and not that of a child.
    #[inline(always)]
    pub(super) fn has_been_limited(&self, now: Nanos) -> bool {
        now - self.limited_at <= MAX_OWED_TIME + self.rate.frames(MAX_OWED_FRAMES)
    }

    /// A leaf beneath it has sent so many `bytes` of its fair share.
    #[inline(always)]
    pub(super) fn on_fair_service(&mut self, now: Nanos, bytes: u64) {
        let lasts = Nanos(self.rate.time_for(bytes).0 * RESERVED_PARTS);
        self.reserve_met_until = self.reserve_met_until.max(now + lasts);
    }

    /// When the fair shares must go ahead of the minimums, if it stays full and they get nothing.
    #[inline(always)]
    pub(super) fn reserve_due_at(&self) -> Nanos {
        self.reserve_met_until.max(self.spare_at + self.rate.frames(RESERVED_PARTS))
    }

    #[inline(always)]
    pub(super) fn is_reserve_due(&self, now: Nanos) -> bool {
        self.reserve_due_at() <= now && !self.has_spare_capacity(now)
    }
}
