//! Each subscriber's counters, and the search for the busiest and the most delayed.

use super::queue::SubscriberQueue;
use super::table::Direction;
use crate::base::units::{Nanos, Probability};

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

/// What one subscriber sent between two surveys.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Its slot in the roster.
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

    /// `waited` is the age of the line's oldest packet.
    pub(crate) fn note(&mut self, slot: u32, line: &mut SubscriberQueue, waited: Option<Nanos>) {
        let [l, c] = [0, 1].map(|class| {
            let counts = &line.counts[class];
            let now = [counts.bytes, counts.forwarded, counts.total_delay.0];
            let before = std::mem::replace(&mut line.surveyed[class], now);
            [0, 1, 2].map(|at| now[at].wrapping_sub(before[at]))
        });
        let mean = |total: u64, packets: u64| total.checked_div(packets).map(Nanos);
        self.active += 1;
        let Some(mean_delay) = mean(l[2].saturating_add(c[2]), l[1] + c[1]).or(waited) else {
            return;
        };
        let mean_delays = [l, c].map(|[_, packets, total]| mean(total, packets));
        let usage = Usage { slot: slot as usize, bytes: l[0] + c[0], mean_delay, mean_delays };
        place(&mut self.busiest, usage, |usage| usage.bytes);
        place(&mut self.most_delayed, usage, |usage| usage.mean_delay.0);
    }
}

fn place(list: &mut [Option<Usage>; RANKS], usage: Usage, key: impl Fn(&Usage) -> u64) {
    let at =
        list.partition_point(|other| other.as_ref().is_some_and(|other| key(other) >= key(&usage)));
    if at < RANKS {
        list[at..].rotate_right(1);
        list[at] = Some(usage);
    }
}

/// Gathers the rankings from [`DataPlane::scan_top_talkers`](crate::DataPlane::scan_top_talkers), over any number of workers.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct TopTalkers {
    pub(crate) rankings: [Ranking; 2],
}

impl TopTalkers {
    /// That of one direction.
    pub fn ranking(&self, direction: Direction) -> &Ranking {
        &self.rankings[direction as usize]
    }
}
