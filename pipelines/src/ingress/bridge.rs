//! A learning bridge's table of stations: which port each address was last seen on, in each VLAN.
//!
//! The table never grows. An entry gives way only once it has aged out, so a flood of made-up
//! addresses cannot push out a live station; addresses that find no room are flooded to.
//!
//! Workers share it without locks. A race can only make a station unknown until its next frame.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::base::{DropReason, Hasher, Nanos, Packet, PortId};
use crate::wire::{LinkLayer, mac_addresses};

/// The slots of a bucket.
const WAYS: usize = 4;
/// It is set in a multicast or broadcast address.
const GROUP_BIT: u64 = 1 << 40;
/// IEEE 802.1Q keeps frames to these, such as LACP and LLDP, on one link. The address before them is
/// spanning tree's, which is flooded: we take no part, so others must be able to find loops.
const LINK_LOCAL: RangeInclusive<u64> = 0x0180_c200_0001..=0x0180_c200_000f;

/// A bridge's table of stations.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct BridgeConfig {
    /// How long an address is kept after its last frame: 300 s.
    pub ageing: Nanos,
    /// The slots in the table: 65,536. Once over half are taken, a new address may find none.
    pub size: u32,
}

impl Default for BridgeConfig {
    fn default() -> Self {
        Self { ageing: Nanos::from_secs(300), size: 1 << 16 }
    }
}

/// An address that a bridge knows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Station {
    /// The address.
    pub mac: [u8; 6],
    /// Its VLAN, or 0 for untagged frames.
    pub vlan: u16,
    /// The port that it was last seen on.
    pub port: usize,
    /// How long it has left before it ages out.
    pub time_left: Nanos,
}

/// Where a frame goes.
pub(super) enum Destination {
    Port(PortId),
    Flood,
    Nowhere(DropReason),
}

/// A VLAN ID in the high 16 bits, and a MAC address in the rest.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct StationKey(u64);

impl StationKey {
    #[inline(always)]
    fn new(vlan: u16, mac: u64) -> Self {
        Self(u64::from(vlan) << 48 | mac)
    }

    /// Ten bits that depend on all of the key.
    #[inline(always)]
    fn check(self) -> u64 {
        self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - CHECK_BITS)
    }
}

/// The parts of a slot's value, from the lowest bits up. The expiry, in µs, has the rest.
const PORT_BITS: u32 = 6;
const CHECK_BITS: u32 = 10;
const EXPIRY_SHIFT: u32 = PORT_BITS + CHECK_BITS;

/// One station, in two words that are each written at once.
#[derive(Debug, Default)]
struct StationSlot {
    key: AtomicU64,
    /// The expiry, a check on the key, and the port. The check shows when two writers have each won
    /// one of the two words.
    value: AtomicU64,
}

impl StationSlot {
    #[inline(always)]
    fn key(&self) -> StationKey {
        StationKey(self.key.load(Relaxed))
    }

    #[inline(always)]
    fn expires(&self) -> Nanos {
        expiry_of(self.value.load(Relaxed))
    }

    /// The port of `key`, which is this slot's, unless it has aged out.
    #[inline(always)]
    fn port(&self, key: StationKey, now: Nanos) -> Option<PortId> {
        let value = self.value.load(Relaxed);
        let port = value % (1 << PORT_BITS);
        let check = (value >> PORT_BITS) % (1 << CHECK_BITS);
        let is_valid = now < expiry_of(value) && check == key.check();
        is_valid.then_some(PortId(port as u8))
    }

    #[inline(always)]
    fn set(&self, key: StationKey, port: PortId, expires: Nanos) {
        let micros = expires.0.div_ceil(1000).min(u64::MAX >> EXPIRY_SHIFT);
        let value = micros << EXPIRY_SHIFT | key.check() << PORT_BITS | u64::from(port.0);
        self.key.store(key.0, Relaxed);
        self.value.store(value, Relaxed);
    }
}

#[inline(always)]
fn expiry_of(value: u64) -> Nanos {
    Nanos((value >> EXPIRY_SHIFT) * 1000)
}

/// A clone shares the table.
#[derive(Debug, Clone)]
pub(crate) struct Bridge {
    buckets: Arc<[[StationSlot; WAYS]]>,
    pub(super) ageing: Nanos,
    hasher: Hasher,
}

impl Bridge {
    pub(crate) fn new(config: &BridgeConfig, hasher: Hasher) -> Self {
        let buckets = (0..(config.size as usize / WAYS).max(1)).map(|_| Default::default());
        Self { buckets: buckets.collect(), ageing: config.ageing, hasher }
    }

    /// Learns from a frame that `port` received, and looks up its destination.
    #[inline]
    pub(super) fn forward(&self, now: Nanos, port: PortId, packet: &impl Packet) -> Destination {
        let frame = packet.bytes();
        let Some([destination, source]) = mac_addresses(frame) else {
            return Destination::Nowhere(DropReason::Runt);
        };
        let vlan = LinkLayer::of(packet).tag(frame, 0).map_or(0, |tag| tag.id);
        if source & GROUP_BIT == 0 && source != 0 {
            self.learn(now, StationKey::new(vlan, source), port);
        }

        if LINK_LOCAL.contains(&destination) {
            return Destination::Nowhere(DropReason::Filtered);
        }
        if destination & GROUP_BIT != 0 {
            return Destination::Flood;
        }
        let key = StationKey::new(vlan, destination);
        match self.find(key).and_then(|slot| slot.port(key, now)) {
            Some(known) if known == port => Destination::Nowhere(DropReason::Filtered),
            Some(known) => Destination::Port(known),
            None => Destination::Flood,
        }
    }

    /// A key may be in either of two buckets, which lets the table fill evenly.
    #[inline(always)]
    fn buckets_for(&self, key: StationKey) -> [&[StationSlot; WAYS]; 2] {
        let hash = self.hasher.hash(key.0, 0);
        // A 32-bit fraction times the number of buckets picks one of them.
        let pick = |fraction: u32| (u64::from(fraction) * self.buckets.len() as u64) >> 32;
        [
            &self.buckets[pick((hash >> 32) as u32) as usize],
            &self.buckets[pick(hash as u32) as usize],
        ]
    }

    #[inline(always)]
    fn find(&self, key: StationKey) -> Option<&StationSlot> {
        self.buckets_for(key)
            .into_iter()
            .find_map(|bucket| bucket.iter().find(|slot| slot.key() == key))
    }

    #[inline(always)]
    fn learn(&self, now: Nanos, key: StationKey, port: PortId) {
        let expires = now + self.ageing;
        if let Some(slot) = self.find(key) {
            // A write for every frame would pull the slot from one worker's cache to another's.
            let is_shared = Arc::strong_count(&self.buckets) > 1;
            let slack = if is_shared { self.ageing.0 / 1024 } else { 0 };
            if slot.port(key, now) != Some(port) || slot.expires().0.abs_diff(expires.0) > slack {
                slot.set(key, port, expires);
            }
            return;
        }
        let is_free = |slot: &&StationSlot| slot.expires() <= now;
        let free_slots = |bucket: &[StationSlot; WAYS]| bucket.iter().filter(is_free).count();
        let [first, second] = self.buckets_for(key);
        let emptier = if free_slots(first) >= free_slots(second) { first } else { second };
        if let Some(slot) = emptier.iter().find(is_free) {
            slot.set(key, port, expires);
        }
    }

    /// The stations among `slots` that have not aged out by `now`.
    pub(crate) fn stations(
        &self,
        now: Nanos,
        slots: Range<usize>,
    ) -> impl Iterator<Item = Station> {
        let slots = self.buckets.as_flattened().iter().take(slots.end).skip(slots.start);
        slots.filter_map(move |slot| {
            let key = slot.key();
            let port = slot.port(key, now)?;
            let [vlan_high, vlan_low, mac @ ..] = key.0.to_be_bytes();
            let vlan = u16::from_be_bytes([vlan_high, vlan_low]);
            Some(Station { mac, vlan, port: port.index(), time_left: slot.expires() - now })
        })
    }
}
