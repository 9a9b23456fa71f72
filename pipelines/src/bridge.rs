//! A learning bridge's table of stations: which port each address was last seen on, in each VLAN.
//!
//! The table never grows. An entry gives way only once it has aged out, so a flood of made-up
//! addresses cannot push out a live station; addresses that find no room are flooded to.

use crate::hash::Hasher;
use crate::parse::link::{self, Link};
use crate::{BridgeConfig, DropReason, Nanos, Packet};

const WAYS: usize = 4;
const GROUP_BIT: u64 = 1 << 40;

#[derive(Debug, Default, Clone, Copy)]
struct Slot {
    /// The VLAN above the address.
    key: u64,
    port: u8,
    /// Zero in a slot that was never used.
    expires: Nanos,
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

#[derive(Debug)]
pub(crate) struct Bridge {
    buckets: Box<[[Slot; WAYS]]>,
    pub(crate) ageing: Nanos,
    hasher: Hasher,
}

impl Bridge {
    pub(crate) fn new(config: &BridgeConfig, hasher: Hasher) -> Self {
        let buckets = vec![[Slot::default(); WAYS]; (config.size as usize / WAYS).max(1)];
        Self { buckets: buckets.into(), ageing: config.ageing, hasher }
    }

    /// Learns from a frame that `port` received, and looks up its destination.
    #[inline]
    pub(crate) fn forward(&mut self, now: Nanos, port: u8, packet: &impl Packet) -> Destination {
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
            _ => match self.find(vlan | dst).filter(|station| now < station.expires) {
                Some(station) if station.port == port => Destination::Nowhere(DropReason::Filtered),
                Some(station) => Destination::Port(station.port),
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
    fn find(&mut self, key: u64) -> Option<&mut Slot> {
        let place = |bucket: usize| {
            Some((bucket, self.buckets[bucket].iter().position(|station| station.key == key)?))
        };
        let (bucket, way) = self.choices(key).into_iter().find_map(place)?;
        Some(&mut self.buckets[bucket][way])
    }

    #[inline(always)]
    fn learn(&mut self, now: Nanos, key: u64, port: u8) {
        let seen = Slot { key, port, expires: now + self.ageing };
        if let Some(station) = self.find(key) {
            *station = seen;
            return;
        }
        let is_free = |station: &Slot| station.expires <= now;
        let room =
            |bucket: usize| self.buckets[bucket].iter().filter(|station| is_free(station)).count();
        let [first, second] = self.choices(key);
        let emptier = if room(first) >= room(second) { first } else { second };
        if let Some(slot) = self.buckets[emptier].iter_mut().find(|station| is_free(station)) {
            *slot = seen;
        }
    }

    /// The stations among `slots` that have not aged out by `now`.
    pub(crate) fn stations(
        &self,
        now: Nanos,
        slots: std::ops::Range<usize>,
    ) -> impl Iterator<Item = Station> {
        let live = self
            .buckets
            .as_flattened()
            .iter()
            .take(slots.end)
            .skip(slots.start)
            .filter(move |slot| now < slot.expires);
        live.map(move |slot| {
            let [high, low, mac @ ..] = slot.key.to_be_bytes();
            Station {
                mac,
                vlan: u16::from_be_bytes([high, low]),
                port: slot.port.into(),
                time_left: slot.expires - now,
            }
        })
    }
}
