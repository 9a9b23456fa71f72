//! Each subscriber's totals, as a caller reads them.

use super::delay_bins::{self, BINS};
use crate::base::{Nanos, PortSet, Probability};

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
    /// Packets classified into this queue, less any that were discarded at shutdown.
    pub arrived: u64,
    /// Of those, the packets that found room in the buffer and so came before the AQM.
    pub presented: u64,
    /// ECN-capable packets that the AQM dropped.
    pub ecn_dropped: u64,
    /// Other packets that the AQM dropped.
    pub non_ecn_dropped: u64,
    pub(super) delay_bins: [u64; BINS],
}

impl SubscriberCounts {
    /// The delay that the fraction `quantile` of the packets did not exceed, from 24 bins.
    ///
    /// It lies in the same bin as the true one: within a factor of √2 from 0.52 to 134 ms, of 2 from
    /// 66 µs to 1.07 s, and never above the maximum. Whenever a bin reaches 65,280, the packets so far
    /// come to count half.
    pub fn delay_quantile(&self, quantile: f64) -> Nanos {
        let millionths = (quantile.clamp(0.0, 1.0) * 1e6).round() as u64;
        delay_bins::quantile(&self.delay_bins, self.max_delay, millionths)
    }

    /// The bins that hold packets, in rising order: each one's highest delay, and its count.
    pub fn delay_buckets(&self) -> impl Iterator<Item = (Nanos, u64)> {
        let bins = self.delay_bins.iter().enumerate().filter(|(_, count)| **count > 0);
        bins.map(|(bin, &count)| (delay_bins::top_of(bin, self.max_delay), count))
    }

    fn add(&mut self, other: &Self) {
        self.forwarded += other.forwarded;
        self.bytes += other.bytes;
        self.total_delay.0 = self.total_delay.0.wrapping_add(other.total_delay.0);
        self.max_delay = self.max_delay.max(other.max_delay);
        self.marked += other.marked;
        self.dropped += other.dropped;
        self.arrived += other.arrived;
        self.presented += other.presented;
        self.ecn_dropped += other.ecn_dropped;
        self.non_ecn_dropped += other.non_ecn_dropped;
        for (count, other) in self.delay_bins.iter_mut().zip(other.delay_bins) {
            *count += other;
        }
    }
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
    /// Whether it is in overload now.
    pub is_overloaded: bool,
    /// The times that it has entered overload, whether or not they were reported.
    pub overload_episodes: u64,
    /// The time that it has spent there.
    pub overload_duration: Nanos,
    pub(crate) ports: PortSet,
}

impl SubscriberStats {
    /// Whether it has had packets for `port` since about the last [scan](crate::DataPlane::scan_top_talkers).
    pub fn uses_port(&self, port: usize) -> bool {
        self.ports.contains(port)
    }

    /// Adds the same subscriber's queue on the `other` member of a LAG. Of their p' and their times in
    /// overload, the greater counts.
    pub fn add(&mut self, other: &Self) {
        for class in 0..self.queues.len() {
            self.queues[class].add(&other.queues[class]);
            self.queued[class] += other.queued[class];
        }
        self.ports = self.ports.union(other.ports);
        self.sanctioned += other.sanctioned;
        self.base_probability = self.base_probability.max(other.base_probability);
        self.is_overloaded |= other.is_overloaded;
        self.overload_episodes += other.overload_episodes;
        self.overload_duration = self.overload_duration.max(other.overload_duration);
    }
}
