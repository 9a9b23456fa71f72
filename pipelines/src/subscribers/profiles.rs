//! What a shard takes from the config: whose its leaves are, and the constants of each rate plan.

use std::hash::BuildHasher;
use std::num::NonZeroU64;

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::tree::{ShardTree, Tree, TreeIndex};
use super::{Direction, QueueChoice, RatePlan, Share, SubscriberLookup};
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
}

/// All that the shards of one port take from a data plane's config.
pub(crate) struct SubscriberSettings {
    pub(crate) port: PortId,
    pub(crate) lookup: SubscriberLookup,
    /// The packets that one shard's subscribers may have queued together.
    pub(crate) buffers: u32,
    /// The most that this can have been when the shard was made, since its default follows the rate.
    pub(crate) most_buffers: u32,
    /// `None` if the plans count frames as the port does.
    pub(crate) framing: Option<Framing>,
    pub(crate) flow_needs: FlowNeeds,
    pub(crate) share: Share,
    /// The least time between two reports of one subscriber's overload.
    pub(crate) overload_hold: Nanos,
    pub(crate) tree: Tree,
    /// `None` unless the port is a member of a LAG.
    pub(crate) lag: Option<LagMember>,
}

impl SubscriberSettings {
    /// Those of a leaf on this `port`, whose plan has this `min` and `max`.
    fn rates(&self, port: &LinkParams, min: Option<Rate>, max: Option<Rate>) -> LeafRates {
        let weight = match self.share {
            Share::Equal => None,
            Share::Plan => max.or(part_of(port, UNLISTED_PLAN_PARTS)),
        };
        let weight = shaping_rate(port, weight.or(Some(EQUAL_WEIGHT)));
        LeafRates::new(min.map(|min| min_rate(port, min)), shaping_rate(port, max), weight)
    }
}

#[derive(Debug)]
pub(super) struct ShardConfig {
    pub(super) direction: Direction,
    profiles: Vec<Profile>,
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
        let SubscriberSettings { lookup, tree, .. } = settings;
        let of_plans = LinkParams { framing: settings.framing.unwrap_or(port.framing), ..*port };
        let profile = |queue: &QueueConfig, link: &LinkParams, rates| {
            let params = QueueParams::new(queue, link, hasher);
            let drain_time = link.time_for(params.most_bytes());
            // Which packets these two drop depends on just when each leaves, so none may leave early.
            let is_timed = matches!(queue.aqm, Aqm::Codel | Aqm::Fifo);
            let turn_bytes = if is_timed { 0 } else { link.full_frame() };
            Profile { params, rates, max_wait: MAX_WAIT.max(drain_time + drain_time), turn_bytes }
        };
        let unlisted_rates = settings.rates(port, part_of(port, UNLISTED_MIN_PARTS), None);
        let mut profiles = vec![profile(queue, port, unlisted_rates)];
        let mut profile_ids: FxHashMap<(RatePlan, Option<QueueChoice>), ProfileId> =
            FxHashMap::default();

        // Other shards may have more slots than this one, which leaves some leaves nobody's.
        let mut assignments = vec![Assignment::default(); lookup.leaves_per_shard()];
        for (assignment, slot) in assignments[1..].iter_mut().zip(lookup.slots_of(shard)) {
            let Some(entry) = lookup.table.entry(slot) else { continue };
            let home = tree.home(slot);
            let plan = tree.clamp(entry.subscriber.plans[lookup.direction as usize], home);
            let choice = entry.subscriber.queues[lookup.direction as usize];
            let profile = *profile_ids.entry((plan, choice)).or_insert_with(|| {
                let link = LinkParams { rate: Some(plan.max), nominal_rate: None, ..of_plans };
                let mut rates = settings.rates(port, plan.min, Some(plan.max));
                if let Some(lag) = &settings.lag {
                    rates = rates.on_members(lag.members);
                }
                profiles.push(profile(&QueueChoice::apply(choice, queue), &link, rates));
                ProfileId(profiles.len() as u32 - 1)
            });
            let id_hash = NonZeroU64::new(FxBuildHasher.hash_one(&entry.subscriber.id) | 1);
            let id_hash = id_hash.filter(|_| entry.is_listed);
            *assignment = Assignment { profile, home, node: nodes.node_for(home), id_hash };
        }
        profiles.shrink_to_fit();

        Self {
            full_frame: of_plans.full_frame(),
            direction: lookup.direction,
            profiles,
            assignments,
            link_framing: (of_plans.framing != port.framing).then_some(port.framing),
            needs_shares: queue.qprot || queue.delay_behind_head,
            outage: Outage::default(),
        }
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
    pub(super) fn nodes(&self) -> impl ExactSizeIterator<Item = NodeId> {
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

/// One of so many equal `parts` of a port's rate, if it has one.
fn part_of(port: &LinkParams, parts: u64) -> Option<Rate> {
    Rate::from_bits_per_second((port.rate?.bits_per_second() / parts).max(1000))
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
