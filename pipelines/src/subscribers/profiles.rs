//! What a shard takes from the config: whose its leaves are, and the constants of each rate plan.

use std::num::NonZeroU64;

use rustc_hash::FxHashMap;

use super::table::{TableEntry, id_hash};
use super::tree::{ShardTree, Tree, TreeIndex};
use super::{
    Direction, QueueChoice, RatePlan, Share, SubscriberLookup, SubscriberMode, UnlistedPolicy,
};
use crate::aqm::{Aqm, QueueConfig};
use crate::base::{
    Framing, Hasher, LeafId, LinkCondition, LinkParams, Nanos, Outage, PortId, Rate, ShardId,
};
use crate::leaf::{FlowNeeds, QueueParams};
use crate::sched::{LagMember, LeafRates, NodeId};
use crate::shaper::ShapingRate;
use crate::wire::PacketMeta;

/// Unlisted traffic, which has ARP and routing among it, is sure of one part in so many of the port.
const UNLISTED_MIN_PARTS: u64 = 100;
/// Where shares go by the plans, it counts as a plan of one part in so many.
const UNLISTED_PLAN_PARTS: u64 = 10;
/// Any rate would do. At this one the virtual times are fine enough, and slow enough to last.
const EQUAL_WEIGHT: Rate = Rate::from_bits_per_second(64_000_000_000).unwrap();
/// A minimum makes up this much time beyond a plan's catch-up, since it may wait behind the others'.
const MINIMUM_CATCH_UP: Nanos = Nanos::from_millis(2);
/// A packet that has waited for a full node or port for so long is dropped.
const MAX_WAIT: Nanos = Nanos::from_secs(1);
/// A shard has room for so many more plans than it starts with, and for a quarter more.
const SPARE_PROFILES: usize = 64;

/// The constants of one rate plan, which all subscribers on that plan share.
#[derive(Debug)]
pub(super) struct Profile {
    pub(super) params: QueueParams,
    pub(super) rates: LeafRates,
    /// It is longer than [`MAX_WAIT`] only if the leaf's buffer is meant to hold so much.
    pub(super) max_wait: Nanos,
    /// Short packets share a turn up to this size.
    pub(super) turn_bytes: u64,
}

impl Profile {
    fn new(queue: &QueueConfig, link: &LinkParams, rates: LeafRates, hasher: Hasher) -> Self {
        let params = QueueParams::new(queue, link, hasher);
        let drain_time = link.time_for(params.most_bytes());
        // Which packets these two drop depends on just when each leaves, so none may leave early.
        let is_timed = matches!(queue.aqm, Aqm::Codel | Aqm::Fifo);
        let turn_bytes = if is_timed { 0 } else { link.full_frame() };
        Self { params, rates, max_wait: MAX_WAIT.max(drain_time + drain_time), turn_bytes }
    }
}

/// All that a subscriber brings to its profile.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct ProfileKey {
    plan: RatePlan,
    queue: Option<QueueChoice>,
}

impl ProfileKey {
    /// A plan that is faster than the `ceiling` of the nodes above it counts as that rate.
    pub(super) fn new(entry: &TableEntry, direction: Direction, ceiling: Option<Rate>) -> Self {
        let RatePlan { min, max } = entry.subscriber.plans[direction as usize];
        Self {
            plan: RatePlan::new(min, ceiling.map_or(max, |ceiling| ceiling.min(max))),
            queue: entry.subscriber.queues[direction as usize],
        }
    }
}

/// Who has a profile.
#[derive(Debug, Clone, Copy)]
struct ProfileUse {
    /// `None` for that of the port's own queue.
    key: Option<ProfileKey>,
    leaves: u32,
}

/// A profile, by its place in the [`ShardConfig`]. The default is that of the port's own queue.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct ProfileId(u32);

/// Whose one leaf is. The default is for one that is nobody's.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Assignment {
    pub(super) profile: ProfileId,
    /// The node that counts its packets, and the one that it hangs from in the scheduler.
    pub(super) home: TreeIndex,
    pub(super) node: NodeId,
    /// A hash of the subscriber's ID, which tells it from the last one to have the leaf.
    /// It is `None` once the subscriber has been removed.
    pub(super) id_hash: Option<NonZeroU64>,
    pub(super) is_suspended: bool,
}

impl Assignment {
    /// That of the subscriber of this `entry`, but for its profile and its node in the scheduler.
    pub(super) fn of(entry: &TableEntry, home: TreeIndex, mode: SubscriberMode) -> Self {
        let hash = NonZeroU64::new(id_hash(&entry.subscriber.id) | 1);
        Self {
            home,
            id_hash: if entry.is_listed { hash } else { None },
            is_suspended: entry.subscriber.is_suspended && mode == SubscriberMode::Shape,
            ..Self::default()
        }
    }
}

/// All that the shards of one port take from a data plane's config.
pub(crate) struct SubscriberSettings {
    pub(crate) port: PortId,
    pub(crate) lookup: SubscriberLookup,
    /// The packets that one shard's subscribers may have queued together.
    pub(crate) buffers: u32,
    /// The most that this can have been when the shard was made, since its default follows the rate.
    pub(crate) most_buffers: u32,
    pub(crate) plans: PlanSettings,
    pub(crate) flow_needs: FlowNeeds,
    /// The least time between two reports of one subscriber's overload.
    pub(crate) overload_hold: Nanos,
    pub(crate) tree: Tree,
    /// `None` unless the port is a member of a LAG.
    pub(crate) lag: Option<LagMember>,
}

/// What turns a plan into a profile, beside the port's own settings.
#[derive(Debug, Clone, Copy)]
pub(crate) struct PlanSettings {
    /// `None` if the plans count frames as the port does.
    pub(crate) framing: Option<Framing>,
    pub(crate) share: Share,
    pub(crate) mode: SubscriberMode,
    pub(crate) unlisted: UnlistedPolicy,
    /// The ports of one direction, which are several only on a LAG.
    pub(crate) members: usize,
}

impl PlanSettings {
    /// The `port`'s link, as the plans count its frames.
    fn link(&self, port: &LinkParams) -> LinkParams {
        LinkParams { framing: self.framing.unwrap_or(port.framing), ..*port }
    }

    /// The most that unlisted traffic gets of one port.
    pub(crate) fn unlisted_rate(&self) -> Option<Rate> {
        match (self.mode, self.unlisted) {
            (SubscriberMode::Shape, UnlistedPolicy::Limit(rate)) => {
                part_of(Some(rate), self.members as u64)
            }
            _ => None,
        }
    }

    /// For a subscriber on a port with this `queue` and this link.
    pub(super) fn profile(
        &self,
        ProfileKey { plan, queue: choice }: ProfileKey,
        (queue, port): (&QueueConfig, &LinkParams),
        hasher: Hasher,
    ) -> Profile {
        if self.mode == SubscriberMode::Observe {
            return Profile::new(queue, &self.link(port), self.rates(port, None, None), hasher);
        }
        let link = LinkParams { rate: Some(plan.max), nominal_rate: None, ..self.link(port) };
        let mut rates = self.rates(port, plan.min, Some(plan.max));
        if self.members > 1 {
            rates = rates.on_members(self.members);
        }
        Profile::new(&QueueChoice::apply(choice, queue), &link, rates, hasher)
    }

    fn unlisted_profile(&self, queue: &QueueConfig, port: &LinkParams, hasher: Hasher) -> Profile {
        let max = self.unlisted_rate();
        let min = part_of(port.rate, UNLISTED_MIN_PARTS).map(|min| min.min(max.unwrap_or(min)));
        Profile::new(queue, port, self.rates(port, min, max), hasher)
    }

    /// Those of a leaf on this `port`, whose plan has this `min` and `max`.
    fn rates(&self, port: &LinkParams, min: Option<Rate>, max: Option<Rate>) -> LeafRates {
        let weight = match self.share {
            Share::Equal => None,
            Share::Plan => max.or(part_of(port.rate, UNLISTED_PLAN_PARTS)),
        };
        let weight = shaping_rate(port, weight.or(Some(EQUAL_WEIGHT)));
        LeafRates::new(min.map(|min| min_rate(port, min)), shaping_rate(port, max), weight)
    }
}

#[derive(Debug)]
pub(super) struct ShardConfig {
    pub(super) direction: Direction,
    profiles: Vec<Profile>,
    /// By [`ProfileId`].
    uses: Vec<ProfileUse>,
    /// By [`NodeId`], and so in order, the nodes that the scheduler has.
    pub(super) nodes: Vec<TreeIndex>,
    /// Whether the port's own queue has a maximum.
    pub(super) limits_unlisted: bool,
    pub(super) drops_unlisted: bool,
    /// By [`LeafId`].
    assignments: Vec<Assignment>,
    /// The port's framing, if the plans have another.
    link_framing: Option<Framing>,
    /// What the plans count for a frame of the MTU's size.
    pub(super) full_frame: u64,
    /// Whether the leaves work out L's delay from L's backlog, and so must know their shares of the port.
    pub(super) needs_shares: bool,
    /// What the profiles have been told.
    outage: Outage,
}

impl ShardConfig {
    pub(super) fn new(
        settings: &SubscriberSettings,
        (shard, nodes): (ShardId, &ShardTree<'_>),
        queue: &QueueConfig,
        port: &LinkParams,
        hasher: Hasher,
    ) -> Self {
        let SubscriberSettings { lookup, tree, plans, .. } = settings;
        let mut profiles = vec![plans.unlisted_profile(queue, port, hasher)];
        let mut uses = vec![ProfileUse { key: None, leaves: 1 }];
        let mut profile_ids: FxHashMap<ProfileKey, ProfileId> = FxHashMap::default();

        // Other shards may have more slots than this one, which leaves some leaves nobody's.
        let mut assignments = vec![Assignment::default(); lookup.leaves_per_shard()];
        for (assignment, slot) in assignments[1..].iter_mut().zip(lookup.slots_of(shard)) {
            let Some(entry) = lookup.table.entry(slot) else { continue };
            let home = tree.home(slot);
            let key = ProfileKey::new(entry, lookup.direction, tree.ceiling(home));
            let profile = *profile_ids.entry(key).or_insert_with(|| {
                profiles.push(plans.profile(key, (queue, port), hasher));
                uses.push(ProfileUse { key: Some(key), leaves: 0 });
                ProfileId(profiles.len() as u32 - 1)
            });
            uses[profile.0 as usize].leaves += 1;
            let node = nodes.node_for(home);
            *assignment = Assignment { profile, node, ..Assignment::of(entry, home, plans.mode) };
        }
        let spare = SPARE_PROFILES + profiles.len() / 4;
        profiles.shrink_to_fit();
        profiles.reserve_exact(spare);
        uses.reserve(profiles.capacity() - uses.len());

        let of_plans = plans.link(port);
        Self {
            full_frame: of_plans.full_frame(),
            direction: lookup.direction,
            profiles,
            uses,
            nodes: nodes.indexes.clone(),
            limits_unlisted: plans.unlisted_rate().is_some(),
            drops_unlisted: plans.mode == SubscriberMode::Shape
                && plans.unlisted == UnlistedPolicy::Drop,
            assignments,
            link_framing: (of_plans.framing != port.framing).then_some(port.framing),
            needs_shares: queue.qprot || queue.delay_behind_head,
            outage: Outage::default(),
        }
    }

    /// The scheduler's ID for the node `index`, if it has that.
    pub(super) fn node_id(&self, index: TreeIndex) -> Option<NodeId> {
        Some(NodeId(self.nodes.binary_search(&index).ok()? as u32))
    }

    /// The profile that has this `key`, or else a place for it: one that no leaf has, or a spare one.
    pub(super) fn place_for(&self, key: ProfileKey) -> Option<ProfileId> {
        let same = self.uses.iter().position(|used| used.key == Some(key));
        let unused = || self.uses.iter().position(|used| used.leaves == 0);
        let spare = (self.profiles.len() < self.profiles.capacity()).then_some(self.profiles.len());
        Some(ProfileId(same.or_else(unused).or(spare)? as u32))
    }

    /// Gives the leaf `id` its new `assignment`, whose profile is the [place for](Self::place_for) `key`. If that
    /// has yet to be filled, it takes `profile`, and leaves there any that it replaces.
    pub(super) fn reassign(
        &mut self,
        id: LeafId,
        assignment: Assignment,
        (key, profile): (ProfileKey, &mut Option<Profile>),
    ) {
        let place = assignment.profile.0 as usize;
        let is_there = self.uses.get(place).is_some_and(|used| used.key == Some(key));
        if !is_there && let Some(mut new) = profile.take() {
            new.params.follow_link(LinkCondition { rate: None, outage: self.outage });
            let unused = ProfileUse { key: Some(key), leaves: 0 };
            if place < self.profiles.len() {
                *profile = Some(std::mem::replace(&mut self.profiles[place], new));
                self.uses[place] = unused;
            } else {
                self.profiles.push(new);
                self.uses.push(unused);
            }
        }
        let old = std::mem::replace(&mut self.assignments[id.index()], assignment);
        self.uses[place].leaves += 1;
        self.uses[old.profile.0 as usize].leaves -= 1;
    }

    /// A plan's AQM goes by its own rate, but shares the link's outages.
    pub(super) fn follow_outage(&mut self, outage: Outage) {
        if std::mem::replace(&mut self.outage, outage) == outage {
            return;
        }
        for profile in &mut self.profiles {
            profile.params.follow_link(LinkCondition { rate: None, outage });
        }
    }

    pub(super) fn assignment(&self, id: LeafId) -> Assignment {
        self.assignments.get(id.index()).copied().unwrap_or_default()
    }

    /// By [`LeafId`].
    pub(super) fn nodes_of_leaves(&self) -> impl ExactSizeIterator<Item = NodeId> {
        self.assignments.iter().map(|assignment| assignment.node)
    }

    #[inline(always)]
    pub(super) fn profile(&self, id: ProfileId) -> &Profile {
        &self.profiles[id.0 as usize]
    }

    /// What the port's rate is charged for a packet that has left a subscriber's leaf.
    #[inline(always)]
    pub(super) fn size_on_link(&self, meta: PacketMeta) -> u32 {
        match &self.link_framing {
            None => meta.size(),
            Some(framing) => framing.charge_with_ip_at(meta.frame_len(), meta.ip_offset()),
        }
    }
}

/// One of so many equal `parts` of a `rate`, if there is one.
fn part_of(rate: Option<Rate>, parts: u64) -> Option<Rate> {
    Rate::from_bits_per_second((rate?.bits_per_second() / parts).max(1000))
}

/// The catch-up is the default for `rate`, or what is set for the port if that is more.
pub(crate) fn shaping_rate(port: &LinkParams, rate: Option<Rate>) -> ShapingRate {
    let link = LinkParams { rate, catch_up: None, ..*port };
    let catch_up = link.catch_up().max(port.catch_up.unwrap_or(Nanos::ZERO));
    ShapingRate::new(&LinkParams { catch_up: Some(catch_up), ..link })
}

/// That of a plan's or a node's minimum.
pub(crate) fn min_rate(port: &LinkParams, min: Rate) -> ShapingRate {
    let catch_up = shaping_rate(port, Some(min)).catch_up() + MINIMUM_CATCH_UP;
    ShapingRate::new(&LinkParams { rate: Some(min), catch_up: Some(catch_up), ..*port })
}
