//! What the queues' counters give away: a transmit ring that has hung, and RSS that does not spread.

use std::time::{Duration, Instant};

use dpdk_bindings::QueueCount;

/// A ring that is full for this long, while the port has a link, has hung.
const HANG: Duration = Duration::from_secs(2);

/// RSS is judged over windows of at least this long, and at least this many packets.
const WINDOW: Duration = Duration::from_secs(5);
const WINDOW_PACKETS: u64 = 10_000;
const SKEWED: f64 = 0.95;
/// The least time between two warnings.
const QUIET: Duration = Duration::from_secs(3600);

/// Watches one port's transmit queues. Start a new one whenever the link has been down.
#[derive(Default)]
pub(super) struct HangDetector {
    /// For each queue: its last counts, and since when it has refused packets and taken none.
    queues: Vec<(QueueCount, Option<Instant>)>,
}

impl HangDetector {
    pub(super) fn has_hung(&mut self, now: Instant, counts: &[QueueCount]) -> bool {
        self.queues.resize(counts.len(), Default::default());
        let mut has_hung = false;
        for ((last, stuck_since), &count) in self.queues.iter_mut().zip(counts) {
            // A worker tries again in every round, so if it did not, the fault is not the ring's.
            let is_stuck = count.packets == last.packets && count.times_full > last.times_full;
            *stuck_since = is_stuck.then(|| stuck_since.unwrap_or(now));
            has_hung |= stuck_since.is_some_and(|since| now - since >= HANG);
            *last = count;
        }
        has_hung
    }

    /// The counts of the queues that take no packets.
    pub(super) fn stuck_queues(&self) -> impl Iterator<Item = QueueCount> {
        self.queues.iter().filter(|(_, since)| since.is_some()).map(|&(count, _)| count)
    }
}

/// One receive queue gets nearly all packets.
#[derive(Debug, PartialEq)]
pub(super) struct Skew {
    pub(super) queue: usize,
    pub(super) share: f64,
}

pub(super) struct SkewDetector {
    window_start: Instant,
    /// Each queue's packets at that time.
    packets_before: Vec<u64>,
    warned_at: Option<Instant>,
}

impl SkewDetector {
    pub(super) fn new(now: Instant) -> Self {
        Self { window_start: now, packets_before: Vec::new(), warned_at: None }
    }

    pub(super) fn check(&mut self, now: Instant, counts: &[QueueCount]) -> Option<Skew> {
        self.packets_before.resize(counts.len(), 0);
        let in_window =
            counts.iter().zip(&self.packets_before).map(|(now, before)| now.packets - before);
        let total: u64 = in_window.clone().sum();
        if counts.len() < 2 || now - self.window_start < WINDOW || total < WINDOW_PACKETS {
            return None;
        }
        let (queue, most) = in_window.enumerate().max_by_key(|&(_, packets)| packets)?;
        self.window_start = now;
        self.packets_before = counts.iter().map(|count| count.packets).collect();

        let share = most as f64 / total as f64;
        if share < SKEWED || self.warned_at.is_some_and(|at| now - at < QUIET) {
            return None;
        }
        self.warned_at = Some(now);
        Some(Skew { queue, share })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(packets: u64, times_full: u64) -> QueueCount {
        let mut count = QueueCount::default();
        count.packets = packets;
        count.times_full = times_full;
        count
    }

    /// The first quarter of a second, of forty, at which a hang is found.
    fn first_hang(counts: impl Fn(u64) -> [QueueCount; 2]) -> Option<u64> {
        let start = Instant::now();
        let mut detector = HangDetector::default();
        (0..40).find(|&n| detector.has_hung(start + Duration::from_millis(250 * n), &counts(n)))
    }

    #[test]
    fn only_a_ring_that_refuses_everything_for_two_seconds_has_hung() {
        let busy = |n| count(1000 * n, 0);
        assert_eq!(first_hang(|n| [busy(n), count(n.min(3), n)]), Some(4 + 8));
        // One that is idle, one that is slow, and one whose worker has stopped trying.
        assert_eq!(first_hang(|n| [busy(n), count(7, 0)]), None);
        assert_eq!(first_hang(|n| [busy(n), count(n / 6, n)]), None);
        assert_eq!(first_hang(|n| [busy(n), count(7, n.min(5))]), None);
    }

    #[test]
    fn skew_is_reported_once_an_hour_and_only_with_enough_packets_to_judge_by() {
        let reports = |each_second: [u64; 2]| {
            let start = Instant::now();
            let mut detector = SkewDetector::new(start);
            let check = |second: u64| {
                let counts = each_second.map(|packets| count(packets * second, 0));
                Some((second, detector.check(start + Duration::from_secs(second), &counts)?.queue))
            };
            (1..4000).filter_map(check).collect::<Vec<_>>()
        };
        assert_eq!(reports([400, 9600]), [(5, 1), (3605, 1)]);
        assert_eq!(reports([1000, 9000]), []);
        assert_eq!(reports([2, 0]), []);
    }
}
