//! Meters: what a user sets (`config`), the `buckets` of the RFCs, and the `table` of those for each key.

mod buckets;
mod config;
mod table;

use std::sync::Arc;

use self::buckets::Profile;
pub use self::config::{Colour, Meter, MeterKey, MeterUnit};
use self::table::BucketTable;
use super::actions::CompiledAction;
use super::names::{MeterId, Names};
use crate::base::{ConfigError, DropReason, Hasher, Nanos, PortId, PortSet, Slot};
use crate::stats::MeterStats;
use crate::subscribers::{Direction, SubscriberLookup};
use crate::wire::PacketMeta;

/// One worker's view of one meter.
#[derive(Debug, Clone)]
struct RunningMeter {
    profile: Profile,
    unit: MeterUnit,
    per: Option<MeterKey>,
    table: Arc<BucketTable>,
    /// By [`Colour`].
    actions: [CompiledAction; 3],
    stats: MeterStats,
}

/// What the ingress needs to tell a packet's subscriber.
#[derive(Debug, Clone)]
pub(crate) struct Subscribers {
    /// By [`Direction`].
    pub(crate) lookups: [SubscriberLookup; 2],
    /// The ports that receive their uploads.
    pub(crate) downstream: PortSet,
}

impl Subscribers {
    /// That of the packets which `port` receives.
    #[inline(always)]
    fn direction_from(&self, port: PortId) -> Direction {
        if self.downstream.contains(port.index()) { Direction::Upload } else { Direction::Download }
    }

    /// The subscriber of a frame that `port` has received.
    #[inline(always)]
    pub(crate) fn slot(&self, port: PortId, frame: &[u8], mut meta: PacketMeta) -> Slot {
        self.lookups[self.direction_from(port) as usize].slot(frame, &mut meta)
    }
}

/// A copy is for another worker, and shares the buckets.
#[derive(Debug, Clone)]
pub(super) struct Meters {
    /// By [`MeterId`].
    meters: Vec<RunningMeter>,
    pub(super) subscribers: Option<Subscribers>,
    hasher: Hasher,
}

/// A meter that keeps its name across a change of config.
#[derive(Debug, Clone, Copy)]
pub(super) struct KeptMeter {
    old_index: usize,
    keeps_buckets: bool,
}

impl KeptMeter {
    pub(super) fn find(old: &[Meter], meter: &Meter) -> Option<Self> {
        let old_index = old.iter().position(|old| old.name == meter.name)?;
        Some(Self { old_index, keeps_buckets: old[old_index].has_buckets_of(meter) })
    }
}

impl RunningMeter {
    fn new(meter: &Meter, names: &Names) -> Result<Self, ConfigError> {
        let mut actions = [CompiledAction::default(); 3];
        for (compiled, action) in actions.iter_mut().zip(&meter.actions) {
            *compiled = CompiledAction::new(action, names)?.dropping_as(DropReason::Meter);
        }
        let keys = match meter.per {
            None => 0,
            Some(MeterKey::InPort) => names.ports(),
            Some(_) => meter.size as usize,
        };
        Ok(Self {
            profile: Profile::new(meter),
            unit: meter.unit,
            per: meter.per,
            table: Arc::new(BucketTable::new(keys)),
            actions,
            stats: MeterStats::default(),
        })
    }
}

impl Meters {
    pub(super) fn new(
        meters: &[Meter],
        names: &Names,
        subscribers: Option<Subscribers>,
        hasher: Hasher,
    ) -> Result<Self, ConfigError> {
        let meters = meters.iter().map(|meter| RunningMeter::new(meter, names));
        Ok(Self { meters: meters.collect::<Result<_, _>>()?, subscribers, hasher })
    }

    /// Goes on from `old`. `kept` has an item for each meter.
    pub(super) fn take_over(&mut self, old: &mut Self, kept: &[Option<KeptMeter>]) {
        for (meter, kept) in self.meters.iter_mut().zip(kept) {
            let Some(KeptMeter { old_index, keeps_buckets }) = *kept else { continue };
            let Some(old) = old.meters.get_mut(old_index) else { continue };
            meter.stats = old.stats;
            if keeps_buckets {
                std::mem::swap(&mut meter.table, &mut old.table);
            }
        }
    }

    /// Colours and counts a `frame` that `port` received at `now`. Returns the colour and its action.
    #[inline(always)]
    pub(super) fn measure(
        &mut self,
        id: MeterId,
        now: Nanos,
        port: PortId,
        frame: &[u8],
        meta: PacketMeta,
    ) -> (Colour, &CompiledAction) {
        let hash = self.meters[id.index()].per.map(|per| self.hash_of_key(per, port, frame, meta));
        let meter = &mut self.meters[id.index()];
        meter.profile.advance(now);
        let own = hash.and_then(|hash| meter.table.find(hash, &meter.profile));
        meter.stats.overflowed += u64::from(hash.is_some() && own.is_none());

        let bytes = u64::from(meta.size());
        let tokens = if meter.unit == MeterUnit::Bits { bytes } else { 1 };
        let colour = own.unwrap_or(&meter.table.common.0).colour(&meter.profile, tokens);
        meter.stats.packets[colour as usize] += 1;
        meter.stats.bytes[colour as usize] += bytes;
        (colour, &meter.actions[colour as usize])
    }

    #[inline(always)]
    fn hash_of_key(&self, per: MeterKey, port: PortId, frame: &[u8], meta: PacketMeta) -> u64 {
        let addresses = || meta.ip_header(frame).map(|ip| ip.address_bits()).unwrap_or_default();
        match (per, &self.subscribers) {
            (MeterKey::SrcIp, _) => self.hasher.hash_wide(addresses()[0]),
            (MeterKey::DstIp, _) => self.hasher.hash_wide(addresses()[1]),
            (MeterKey::Subscriber, Some(subscribers)) => {
                let slot = subscribers.slot(port, frame, meta);
                self.hasher.hash(slot.0.into(), subscribers.direction_from(port) as u64)
            }
            (MeterKey::InPort | MeterKey::Subscriber, _) => self.hasher.hash(port.0.into(), 0),
        }
    }

    /// Overwrites `stats`, and reuses its storage.
    pub(super) fn copy_stats(&self, stats: &mut Vec<MeterStats>) {
        stats.clear();
        stats.extend(self.meters.iter().map(|meter| meter.stats));
    }
}
