//! A learning bridge's table of stations: which port each address was last seen on, in each VLAN.
//!
//! The table never grows. An entry gives way only once it has aged out, so a flood of made-up
//! addresses cannot push out a live station; addresses that find no room are flooded to.
//!
//! Workers share it without locks. A race can only make a station unknown until its next frame.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::base::hash::Hasher;
use crate::base::packet::Packet;
use crate::base::units::Nanos;
use crate::plane::config::BridgeConfig;
use crate::stats::port::DropReason;
use crate::wire::link;
use crate::wire::link::Link;

const WAYS: usize = 4;
const GROUP_BIT: u64 = 1 << 40;

#[derive(Debug, Default)]
struct Slot {
    /// The VLAN above the address.
    key: AtomicU64,
    /// From the top: 48 bits of the expiry in µs, 10 of a check on the key, and 6 of the port.
    /// The check shows when two writers have each won one of the two words.
    value: AtomicU64,
}

#[inline(always)]
fn check(key: u64) -> u64 {
    key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 54
}

impl Slot {
    #[inline(always)]
    fn expires(&self) -> Nanos {
        Nanos((self.value.load(Relaxed) >> 16) * 1000)
    }

    /// The port of `key`, which is this slot's, unless it has aged out.
    #[inline(always)]
    fn port(&self, key: u64, now: Nanos) -> Option<u8> {
        let value = self.value.load(Relaxed);
        (now.0 < (value >> 16) * 1000 && value >> 6 & 0x3ff == check(key))
            .then_some(value as u8 & 0x3f)
    }

    #[inline(always)]
    fn set(&self, key: u64, port: u8, expires: Nanos) {
        self.key.store(key, Relaxed);
        self.value.store(
            expires.0.div_ceil(1000).min(u64::MAX >> 16) << 16 | check(key) << 6 | u64::from(port),
            Relaxed,
        );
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

/// Where the bridge sends a frame.
pub(crate) enum Destination {
    Port(u8),
    Flood,
    Nowhere(DropReason),
}

#[derive(Debug, Clone)]
pub(crate) struct Bridge {
    buckets: Arc<[[Slot; WAYS]]>,
    pub(crate) ageing: Nanos,
    hasher: Hasher,
}

impl Bridge {
    pub(crate) fn new(config: &BridgeConfig, hasher: Hasher) -> Self {
        let buckets = (0..(config.size as usize / WAYS).max(1)).map(|_| Default::default());
        Self { buckets: buckets.collect(), ageing: config.ageing, hasher }
    }

    /// Learns from a frame that `port` received, and looks up its destination.
    #[inline]
    pub(crate) fn forward(&self, now: Nanos, port: u8, packet: &impl Packet) -> Destination {
        let frame = packet.bytes();
        let Some([dst, src]) = link::macs(frame) else {
            return Destination::Nowhere(DropReason::Runt);
        };
        let vlan = Link::of(packet)
            .tag(frame, 0)
            .map_or(0, |(_, control)| u64::from(control & 0xfff) << 48);
        if src & GROUP_BIT == 0 && src != 0 {
            self.learn(now, vlan | src, port);
        }
        match dst {
            // IEEE 802.1Q keeps these, such as LACP and LLDP, to one link. The first address of
            // the block is spanning tree's: we take no part, so others must be able to find loops.
            0x0180_c200_0001..=0x0180_c200_000f => Destination::Nowhere(DropReason::Filtered),
            _ if dst & GROUP_BIT != 0 => Destination::Flood,
            _ => match self.find(vlan | dst).and_then(|slot| slot.port(vlan | dst, now)) {
                Some(known) if known == port => Destination::Nowhere(DropReason::Filtered),
                Some(known) => Destination::Port(known),
                None => Destination::Flood,
            },
        }
    }

    /// A key may be in either of two buckets, which lets the table fill evenly.
    #[inline(always)]
    fn choices(&self, key: u64) -> [usize; 2] {
        let hash = self.hasher.hash(key, 0);
        [hash >> 32, hash & 0xffff_ffff]
            .map(|half| ((half * self.buckets.len() as u64) >> 32) as usize)
    }

    #[inline(always)]
    fn find(&self, key: u64) -> Option<&Slot> {
        self.choices(key).into_iter().find_map(|bucket| {
            self.buckets[bucket].iter().find(|slot| slot.key.load(Relaxed) == key)
        })
    }

    #[inline(always)]
    fn learn(&self, now: Nanos, key: u64, port: u8) {
        let expires = now + self.ageing;
        if let Some(slot) = self.find(key) {
            // A write for every frame would pull the slot from one worker's cache to another's.
            let slack = if Arc::strong_count(&self.buckets) > 1 { self.ageing.0 / 1024 } else { 0 };
            if slot.port(key, now) != Some(port) || slot.expires().0.abs_diff(expires.0) > slack {
                slot.set(key, port, expires);
            }
            return;
        }
        let free =
            |bucket: usize| self.buckets[bucket].iter().filter(move |slot| slot.expires() <= now);
        let [first, second] = self.choices(key);
        let emptier = if free(first).count() >= free(second).count() { first } else { second };
        free(emptier).take(1).for_each(|slot| slot.set(key, port, expires));
    }

    /// The stations among `slots` that have not aged out by `now`.
    pub(crate) fn stations(
        &self,
        now: Nanos,
        slots: std::ops::Range<usize>,
    ) -> impl Iterator<Item = Station> {
        self.buckets.as_flattened().iter().take(slots.end).skip(slots.start).filter_map(
            move |slot| {
                let key = slot.key.load(Relaxed);
                let [high, low, mac @ ..] = key.to_be_bytes();
                Some(Station {
                    mac,
                    vlan: u16::from_be_bytes([high, low]),
                    port: slot.port(key, now)?.into(),
                    time_left: slot.expires() - now,
                })
            },
        )
    }
}
