//! Each subscriber's counters, and the search for the busiest and the most delayed.

use super::Direction;
use crate::base::{Nanos, Probability, Slot};

/// The subscribers that each ranking keeps.
const RANKS: usize = 10;

/// The totals of one of a subscriber's queues.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[repr(C)]
pub struct SubscriberCounts {
    /// Packets that have left for the link.
    pub forwarded: u64,
    /// Their bytes, without the port's overhead.
    pub bytes: u64,
    /// The sum of their delays, which wraps after 584 years.
    pub total_delay: Nanos,
    /// The longest of their delays.
    pub max_delay: Nanos,
    /// Packets turned into CE here.
    pub marked: u64,
    /// Packets dropped, by the AQM or for want of room.
    pub dropped: u64,
}

/// One subscriber in one direction, since it was first listed.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct SubscriberStats {
    /// By [`Class`](crate::Class).
    pub queues: [SubscriberCounts; 2],
    /// The packets that now wait in each.
    pub queued: [u32; 2],
    /// Packets that queue protection sent to C.
    pub sanctioned: u64,
    /// The base probability p'.
    pub base_probability: Probability,
}

/// What one subscriber sent between two scans.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Its slot in the subscriber table.
    pub slot: usize,
    /// Without the port's overhead.
    pub bytes: u64,
    /// Over both queues. If it could send nothing, the age of its oldest packet.
    pub mean_delay: Nanos,
    /// By [`Class`](crate::Class), for a queue that forwarded anything.
    pub mean_delays: [Option<Nanos>; 2],
}

/// The subscribers that stood out in one direction.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct Ranking {
    active: u64,
    busiest: [Option<Usage>; RANKS],
    most_delayed: [Option<Usage>; RANKS],
}

impl Ranking {
    /// The subscribers that had any packet.
    pub fn active(&self) -> u64 {
        self.active
    }

    /// The ten that sent the most bytes, in falling order.
    pub fn busiest(&self) -> impl Iterator<Item = &Usage> {
        self.busiest.iter().flatten()
    }

    /// The ten with the longest mean delay, likewise.
    pub fn most_delayed(&self) -> impl Iterator<Item = &Usage> {
        self.most_delayed.iter().flatten()
    }

    fn add(&mut self, slot: Slot, activity: &Activity) {
        self.active += 1;
        let Activity { l, c, oldest_wait } = *activity;
        let both = Totals {
            bytes: l.bytes + c.bytes,
            packets: l.packets + c.packets,
            delay: l.delay + c.delay,
        };
        let Some(mean_delay) = both.mean_delay().or(oldest_wait) else { return };
        let usage = Usage {
            slot: slot.0 as usize,
            bytes: both.bytes,
            mean_delay,
            mean_delays: [l.mean_delay(), c.mean_delay()],
        };
        insert_by(&mut self.busiest, usage, |usage| usage.bytes);
        insert_by(&mut self.most_delayed, usage, |usage| usage.mean_delay.0);
    }
}

/// Puts `usage` in its place in a list that falls by `key`, unless that is beyond the end.
fn insert_by(list: &mut [Option<Usage>; RANKS], usage: Usage, key: impl Fn(&Usage) -> u64) {
    let stays_ahead = |other: &Option<Usage>| other.is_some_and(|other| key(&other) >= key(&usage));
    let place = list.partition_point(stays_ahead);
    if place < RANKS {
        list[place..].rotate_right(1);
        list[place] = Some(usage);
    }
}

/// Gathers the rankings from [`DataPlane::scan_top_talkers`](crate::DataPlane::scan_top_talkers),
/// over any number of workers.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct TopTalkers {
    rankings: [Ranking; 2],
}

impl TopTalkers {
    /// That of one direction.
    pub fn ranking(&self, direction: Direction) -> &Ranking {
        &self.rankings[direction as usize]
    }

    pub(super) fn add(&mut self, direction: Direction, slot: Slot, activity: &Activity) {
        self.rankings[direction as usize].add(slot, activity);
    }
}

/// What one subscriber has done since it was last scanned.
#[derive(Debug, Clone, Copy)]
pub(super) struct Activity {
    pub(super) l: Totals,
    pub(super) c: Totals,
    /// The age of its oldest packet.
    pub(super) oldest_wait: Option<Nanos>,
}

/// The sums over the packets that a queue has forwarded.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Totals {
    bytes: u64,
    packets: u64,
    delay: Nanos,
}

impl Totals {
    pub(super) fn of(counts: &SubscriberCounts) -> Self {
        Self { bytes: counts.bytes, packets: counts.forwarded, delay: counts.total_delay }
    }

    pub(super) fn since(self, earlier: Self) -> Self {
        Self {
            bytes: self.bytes.wrapping_sub(earlier.bytes),
            packets: self.packets.wrapping_sub(earlier.packets),
            delay: Nanos(self.delay.0.wrapping_sub(earlier.delay.0)),
        }
    }

    fn mean_delay(self) -> Option<Nanos> {
        self.delay.0.checked_div(self.packets).map(Nanos)
    }
}
