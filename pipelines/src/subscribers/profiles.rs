//! What a shard takes from the config: who its lines are, and the constants of each rate plan.

use std::hash::BuildHasher;
use std::sync::Arc;

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::table::{Direction, RatePlan, SubscriberConfig, SubscriberTable};
use crate::base::hash::Hasher;
use crate::base::units::{Nanos, Rate};
use crate::leaf::params::Params;
use crate::plane::config::PortConfig;
use crate::shaper::{Shaper, ShapingRate};
use crate::wire::ip::{Family, Ip};
use crate::wire::meta::PacketMeta;

/// Unlisted traffic, which has ARP and routing among it, is sure of one part in so many of the port.
const UNLISTED_PARTS: u64 = 100;

/// Finds a packet's subscriber, and the shard and the line that it has. Slot 0 is unlisted traffic,
/// which so has line 0 of the first shard.
#[derive(Debug, Clone)]
pub(crate) struct SubscriberLookup {
    roster: Arc<SubscriberTable>,
    pub(crate) direction: Direction,
    pub(crate) shards: u32,
}

impl SubscriberLookup {
    pub(crate) fn new(config: &SubscriberConfig, direction: Direction) -> Self {
        Self {
            roster: config.roster.clone(),
            direction,
            shards: 1 + config.helpers[direction as usize].len() as u32,
        }
    }

    #[inline(always)]
    pub(crate) fn slot(&self, frame: &[u8], meta: PacketMeta) -> u32 {
        let header = frame.get(meta.ip_offset().into()..).filter(|_| meta.ip_offset() > 0);
        let Some(ip) = header.and_then(Ip::guess) else { return 0 };
        let ([source, destination], prefixes) = (ip.address_bits(), &self.roster.prefixes);
        let trie = if ip.family == Family::V4 { &prefixes.v4 } else { &prefixes.v6 };
        trie.find(if self.direction == Direction::Download { destination } else { source })
    }

    /// The shard and the line.
    #[inline(always)]
    pub(crate) fn locate(&self, slot: u32) -> (usize, u32) {
        if self.shards == 1 {
            (0, slot)
        } else {
            ((slot % self.shards) as usize, slot.div_ceil(self.shards))
        }
    }

    pub(crate) fn slot_at(&self, shard: usize, line: u32) -> u32 {
        if shard == 0 || line == 0 {
            line * self.shards
        } else {
            (line - 1) * self.shards + shard as u32
        }
    }

    /// The lines of each shard.
    pub(crate) fn lines(&self) -> usize {
        self.roster.slots.len().div_ceil(self.shards as usize) + 1
    }
}

#[derive(Debug)]
pub(crate) struct Profile {
    pub(crate) params: Params,
    pub(crate) max: ShapingRate,
    pub(crate) min: Option<ShapingRate>,
}

impl Profile {
    fn new(port: &PortConfig, min: Option<Rate>, max: Option<Rate>, hasher: Hasher) -> Self {
        let at = |rate: Option<Rate>| PortConfig { rate, catch_up: None, ..port.clone() };
        let pace = |rate: Option<Rate>| {
            let pace = Shaper::new(&at(rate)).pace();
            ShapingRate { slack: pace.slack.max(port.catch_up.unwrap_or(Nanos::ZERO)), ..pace }
        };
        Self {
            params: Params::new(&at(max), hasher),
            max: pace(max),
            min: min.map(|min| pace(Some(min))),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct ShardConfig {
    /// Lines with the same rates share one.
    pub(crate) plans: Vec<Profile>,
    /// For each line, its plan and a hash of its subscriber's id, which is 0 once that has left.
    pub(crate) assignments: Vec<(u32, u64)>,
    /// The bytes of a full frame.
    pub(crate) quantum: u64,
}

impl ShardConfig {
    pub(crate) fn plan(&self, line: u32) -> &Profile {
        &self.plans[self.assignments[line as usize].0 as usize]
    }

    pub(crate) fn new(
        lookup: &SubscriberLookup,
        shard: usize,
        port: &PortConfig,
        hasher: Hasher,
    ) -> Self {
        let unlisted = port.rate.map(|rate| (rate.bits_per_second() / UNLISTED_PARTS).max(1000));
        let mut plans =
            vec![Profile::new(port, unlisted.and_then(Rate::from_bits_per_second), None, hasher)];
        let mut known: FxHashMap<RatePlan, u32> = FxHashMap::default();
        let tenancy = |line: u32| {
            let at = (lookup.slot_at(shard, line) as usize).checked_sub(1);
            let Some(slot) = at.and_then(|at| lookup.roster.slots.get(at)) else {
                return (0, 0);
            };
            let (own, rates) = (&slot.subscriber, slot.subscriber.plans[lookup.direction as usize]);
            let plan = *known.entry(rates).or_insert_with(|| {
                plans.push(Profile::new(port, rates.min, Some(rates.max), hasher));
                plans.len() as u32 - 1
            });
            (plan, if slot.is_listed { FxBuildHasher.hash_one(&own.id) | 1 } else { 0 })
        };
        let assignments = (0..lookup.lines() as u32).map(tenancy).collect();
        plans.shrink_to_fit();
        Self { plans, assignments, quantum: (port.mtu + 14 + port.overhead).into() }
    }
}
