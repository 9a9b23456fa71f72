//! The counters that the packet path writes, and how they become a port's totals.

use super::histogram::DelayRecorder;
use super::overload::OverloadMonitor;
use super::uptake::EcnCounters;
use super::{Drops, PortStats, QprotCounters, QueueStats, TcpCounts, UnlistedCounts};
use crate::base::{Class, DropReason, Nanos};
use crate::tap::Taps;

/// What became of one port's received packets before they reached a queue.
#[derive(Debug, Default, Clone)]
pub(crate) struct RxCounters {
    pub(crate) received: u64,
    pub(crate) ecn: EcnCounters,
    pub(crate) tcp: TcpCounts,
    pub(crate) copies: u64,
    pub(crate) drops: Drops,
}

impl RxCounters {
    /// Completes `stats`, which has the counts of the port's egress already.
    pub(crate) fn add_to(&self, stats: &mut PortStats) {
        stats.rx_packets = self.received;
        stats.rx_ecn = self.ecn.counts();
        stats.tcp = self.tcp;
        stats.copies += self.copies;
        stats.drops.add(&self.drops);
    }
}

/// What one worker has done with the packets for one egress port.
#[derive(Debug, Default)]
pub(crate) struct PortCounters {
    /// By [`Class`], summed over all of the port's leaves.
    pub(crate) queues: [QueueCounters; 2],
    pub(crate) qprot: QprotCounters,
    /// It follows the port's own queue, and not those of its subscribers.
    pub(crate) overload: OverloadMonitor,
    pub(crate) sent: u64,
    /// What the port's rate has been charged.
    pub(crate) link_bytes: u64,
    pub(crate) capacity_bits: u64,
    /// The duplicates that its link has made.
    pub(crate) copies: u64,
    pub(crate) handed_over: u64,
    pub(crate) taken_over: u64,
    /// The drops that are not a queue's.
    pub(crate) drops: Drops,
    pub(crate) lost_link_time: Nanos,
    pub(crate) unlisted: UnlistedCounts,
    /// They are here so that a packet is recorded wherever its drop is counted.
    pub(crate) taps: Taps,
}

impl PortCounters {
    #[inline(always)]
    pub(crate) fn queue(&mut self, class: Class) -> &mut QueueCounters {
        &mut self.queues[class as usize]
    }

    /// What a leaf needs to queue or refuse a packet of `class`.
    #[inline(always)]
    pub(crate) fn for_arrival(&mut self, class: Class) -> (&mut QueueCounters, &mut Taps) {
        (&mut self.queues[class as usize], &mut self.taps)
    }

    /// What its queues have dropped, by reason.
    pub(crate) fn queue_drops(&self) -> [(DropReason, u64); 2] {
        let [l, c] = &self.queues;
        let by_aqm = l.ecn_dropped + l.non_ecn_dropped + c.ecn_dropped + c.non_ecn_dropped;
        [(DropReason::Aqm, by_aqm), (DropReason::BufferFull, l.tail_dropped + c.tail_dropped)]
    }

    /// A copy of the counts.
    pub(crate) fn snapshot(&self) -> PortStats {
        let [l, c] = &self.queues;
        let mut stats = PortStats::default();
        stats.l.delay = l.delay.histogram();
        stats.c.delay = c.delay.histogram();
        self.copy_counts(&mut stats);
        stats
    }

    /// Moves the counts into `stats`, and starts again from zero.
    pub(crate) fn take(&mut self, stats: &mut PortStats) {
        let [l, c] = &mut self.queues;
        l.delay.take(&mut stats.l.delay);
        c.delay.take(&mut stats.c.delay);
        self.copy_counts(stats);

        for queue in &mut self.queues {
            queue.reset_counts();
        }
        self.qprot.reset_counts();
        self.sent = 0;
        self.link_bytes = 0;
        self.capacity_bits = 0;
        self.copies = 0;
        self.handed_over = 0;
        self.taken_over = 0;
        self.drops = Drops::default();
        self.lost_link_time = Nanos::ZERO;
        self.unlisted = UnlistedCounts::default();
    }

    /// Completes `stats`, which has the histograms already.
    fn copy_counts(&self, stats: &mut PortStats) {
        let [l, c] = &self.queues;
        l.copy_counts(&mut stats.l);
        c.copy_counts(&mut stats.c);
        stats.tx_packets = self.sent;
        stats.link_bits = self.link_bytes.wrapping_mul(8);
        stats.capacity_bits = self.capacity_bits;
        stats.copies = self.copies;
        stats.handed_over = self.handed_over;
        stats.taken_over = self.taken_over;
        stats.drops = self.drops.clone();
        stats.lost_link_time = self.lost_link_time;
        stats.unlisted = self.unlisted;
        for (reason, count) in self.queue_drops() {
            stats.drops[reason] += count;
        }
        stats.overload = self.overload.stats.clone();
        self.qprot.copy_to(&mut stats.protection);
    }
}

/// The counters of L or of C.
#[derive(Debug, Default)]
pub(crate) struct QueueCounters {
    /// Those of the frames alone.
    forwarded_bytes: u64,
    /// The packets that found room in the buffer.
    pub(crate) presented: u64,
    /// The packets that did not.
    pub(crate) tail_dropped: u64,
    pub(crate) marked: u64,
    pub(crate) ecn_dropped: u64,
    pub(crate) non_ecn_dropped: u64,
    delay: DelayRecorder,
}

impl QueueCounters {
    /// Counts `packets` that each waited for `sojourn`. Their `bytes` are those of the frames alone.
    #[inline(always)]
    pub(crate) fn on_forward(&mut self, sojourn: Nanos, packets: usize, bytes: u64) {
        self.forwarded_bytes += bytes;
        self.delay.record(sojourn, packets as u64);
    }

    /// Completes `stats`, which has the histogram already.
    fn copy_counts(&self, stats: &mut QueueStats) {
        stats.arrived = self.presented + self.tail_dropped;
        stats.presented = self.presented;
        stats.forwarded = stats.delay.count();
        stats.bits_forwarded = self.forwarded_bytes.wrapping_mul(8);
        stats.ecn_marked = self.marked;
        stats.ecn_dropped = self.ecn_dropped;
        stats.non_ecn_dropped = self.non_ecn_dropped;
    }

    fn reset_counts(&mut self) {
        self.forwarded_bytes = 0;
        self.presented = 0;
        self.tail_dropped = 0;
        self.marked = 0;
        self.ecn_dropped = 0;
        self.non_ecn_dropped = 0;
    }
}
