//! Counters and delay histograms (RFC 9332 §2.5.2.2).
//!
//! Invariant, summed over all ports: received + copies = sent + queued + dropped.

use std::ops::{Index, IndexMut};

use super::histogram::DelayHistogram;
use super::overload::OverloadStats;
use super::qprot::ProtectionStats;
use crate::base::units::{Nanos, Probability};
use crate::leaf::ring::Class;

/// Why a packet was dropped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DropReason {
    /// The AQM dropped it, as a congestion signal.
    Aqm,
    /// The queue's buffer was full.
    BufferFull,
    /// It was too long for the port.
    Oversize,
    /// The driver refused it for good.
    TxError,
    /// It was still queued when the data plane stopped.
    Shutdown,
    /// A rule dropped it.
    Rule,
    /// It had nowhere to go: a bridge knows its destination to be on the port that it came from,
    /// it is meant for one link only, or its port is on no wire.
    Filtered,
    /// It was too short for a bridge to read its addresses.
    Runt,
    /// There was no buffer for a copy, or no room in one for a tag.
    NoBuffer,
    /// The ring to the worker that owns its egress port was full.
    RingFull,
    /// Its port had no link or was being restarted, and the driver did not take it.
    LinkDown,
}

impl DropReason {
    /// Every reason.
    pub const ALL: &[Self] = &[
        Self::Aqm,
        Self::BufferFull,
        Self::Oversize,
        Self::TxError,
        Self::Shutdown,
        Self::Rule,
        Self::Filtered,
        Self::Runt,
        Self::NoBuffer,
        Self::RingFull,
        Self::LinkDown,
    ];

    /// The reason's name in statistics.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Aqm => "aqm",
            Self::BufferFull => "buffer_full",
            Self::Oversize => "oversize",
            Self::TxError => "tx_error",
            Self::Shutdown => "shutdown",
            Self::Rule => "rule",
            Self::Filtered => "filtered",
            Self::Runt => "runt",
            Self::NoBuffer => "no_buffer",
            Self::RingFull => "ring_full",
            Self::LinkDown => "link_down",
        }
    }
}

/// A packet count for each [`DropReason`].
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct Drops([u64; DropReason::ALL.len()]);

impl Drops {
    /// The sum over all reasons.
    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(own, other)| *own += other);
    }
}

impl Index<DropReason> for Drops {
    type Output = u64;

    fn index(&self, reason: DropReason) -> &u64 {
        &self.0[reason as usize]
    }
}

impl IndexMut<DropReason> for Drops {
    fn index_mut(&mut self, reason: DropReason) -> &mut u64 {
        &mut self.0[reason as usize]
    }
}

/// One port's totals since the start.
#[derive(Debug, Default, Clone, PartialEq)]
#[non_exhaustive]
pub struct PortStats {
    /// Packets received on this port.
    pub rx_packets: u64,
    /// Further copies made of those, by flooding and mirroring.
    pub copies: u64,
    /// Packets sent from this port.
    pub tx_packets: u64,
    /// Packets that now wait in this port's queue and delay line.
    pub queued: u64,
    /// Packets for this port that were put in its rings, by a worker that does not own it.
    pub handed_over: u64,
    /// Those that its owner has taken out. The rest are not part of `queued`.
    pub taken_over: u64,
    /// Packets dropped: on the way to this port, or on arrival before they had one.
    pub drops: Drops,
    /// The L queue.
    pub l: QueueStats,
    /// The Classic queue.
    pub c: QueueStats,
    /// The base probability p', as of the last packet.
    pub base_probability: Probability,
    /// What queue protection has done; all zero without it.
    pub protection: ProtectionStats,
    /// Its overload, always since the start.
    pub overload: OverloadStats,
}

impl PortStats {
    /// What has been counted since `earlier`, an older copy of the same port's totals.
    /// What is not a count, such as `queued`, stays as it is here.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        let mut drops = self.drops.clone();
        drops
            .0
            .iter_mut()
            .zip(earlier.drops.0)
            .for_each(|(own, old)| *own = own.saturating_sub(old));
        Self {
            rx_packets: self.rx_packets.saturating_sub(earlier.rx_packets),
            copies: self.copies.saturating_sub(earlier.copies),
            tx_packets: self.tx_packets.saturating_sub(earlier.tx_packets),
            handed_over: self.handed_over.saturating_sub(earlier.handed_over),
            taken_over: self.taken_over.saturating_sub(earlier.taken_over),
            drops,
            l: self.l.since(&earlier.l),
            c: self.c.since(&earlier.c),
            protection: self.protection.since(&earlier.protection),
            overload: self.overload.clone(),
            ..*self
        }
    }

    /// Adds the counts of `later`, and takes from it all that is not a count.
    pub fn add(&mut self, later: &Self) {
        self.rx_packets += later.rx_packets;
        self.copies += later.copies;
        self.handed_over += later.handed_over;
        self.taken_over += later.taken_over;
        self.tx_packets += later.tx_packets;
        self.drops.add(&later.drops);
        self.l.add(&later.l);
        self.c.add(&later.c);
        self.protection.add(&later.protection);
        (self.queued, self.base_probability, self.overload) =
            (later.queued, later.base_probability, later.overload.clone());
    }

    /// Makes it ready for [`DataPlane::take_stats`](crate::DataPlane::take_stats), which then has
    /// neither to allocate nor to empty a histogram.
    pub fn prepare(&mut self) {
        self.l.delay.clear();
        self.c.delay.clear();
        self.protection.prepare();
    }

    /// One of the two queues.
    pub fn queue(&self, class: Class) -> &QueueStats {
        match class {
            Class::L => &self.l,
            Class::C => &self.c,
        }
    }
}

/// One table's totals.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableStats {
    /// The packets that each rule matched.
    pub hits: Vec<u64>,
    /// The packets that matched none, and got the default action.
    pub misses: u64,
}

/// One queue's totals, as RFC 9332 §2.5.2.2 defines them.
#[derive(Debug, Default, Clone, PartialEq)]
#[non_exhaustive]
pub struct QueueStats {
    /// Packets classified into this queue.
    pub arrived: u64,
    /// Of those, the packets that found room in the buffer and so came before the AQM.
    pub presented: u64,
    /// Of those, the packets that have left for the link.
    pub forwarded: u64,
    /// The bits of the forwarded frames, without the port's overhead.
    pub bits_forwarded: u64,
    /// Packets turned into CE here. One that arrived as CE does not count.
    pub ecn_marked: u64,
    /// ECN-capable packets that the AQM dropped.
    pub ecn_dropped: u64,
    /// Other packets that the AQM dropped.
    pub non_ecn_dropped: u64,
    /// The sojourn times of the forwarded packets.
    pub delay: DelayHistogram,
}

impl QueueStats {
    fn since(&self, earlier: &Self) -> Self {
        let more = |count: fn(&Self) -> u64| count(self).wrapping_sub(count(earlier));
        Self {
            arrived: more(|queue| queue.arrived),
            presented: more(|queue| queue.presented),
            forwarded: more(|queue| queue.forwarded),
            bits_forwarded: more(|queue| queue.bits_forwarded),
            ecn_marked: more(|queue| queue.ecn_marked),
            ecn_dropped: more(|queue| queue.ecn_dropped),
            non_ecn_dropped: more(|queue| queue.non_ecn_dropped),
            delay: self.delay.since(&earlier.delay),
        }
    }

    fn add(&mut self, later: &Self) {
        self.arrived += later.arrived;
        self.presented += later.presented;
        self.forwarded += later.forwarded;
        self.bits_forwarded = self.bits_forwarded.wrapping_add(later.bits_forwarded);
        self.ecn_marked += later.ecn_marked;
        self.ecn_dropped += later.ecn_dropped;
        self.non_ecn_dropped += later.non_ecn_dropped;
        self.delay.add(&later.delay);
    }

    /// The packets that it dropped, at its tail or by its AQM.
    pub fn dropped(&self) -> u64 {
        self.arrived - self.presented + self.ecn_dropped + self.non_ecn_dropped
    }
}

/// A queue's statistics while it runs.
///
/// Packets that arrive in one burst and leave in one burst have the same sojourn time, so the
/// histogram is written once for each such run, not for each packet.
#[derive(Debug, Default)]
pub(crate) struct QueueCounters {
    run_delay: Nanos,
    run_length: u64,
    /// Includes the port's overhead.
    charged_bytes: u64,
    pub(crate) admitted: u64,
    pub(crate) refused: u64,
    pub(crate) marked: u64,
    pub(crate) ecn_dropped: u64,
    pub(crate) non_ecn_dropped: u64,
    delay: DelayHistogram,
}

impl QueueCounters {
    #[inline(always)]
    pub(crate) fn on_forward(&mut self, sojourn: Nanos, count: usize, charged_bytes: u64) {
        if sojourn != self.run_delay {
            self.start_run(sojourn);
        }
        self.run_length += count as u64;
        self.charged_bytes += charged_bytes;
    }

    #[inline(never)]
    fn start_run(&mut self, sojourn: Nanos) {
        self.delay.record(self.run_delay, self.run_length);
        (self.run_delay, self.run_length) = (sojourn, 0);
    }

    pub(crate) fn snapshot(&self, overhead: u32) -> QueueStats {
        let mut stats = QueueStats { delay: self.delay.clone(), ..QueueStats::default() };
        self.fill(&mut stats, overhead);
        stats
    }

    /// Moves its counts into `stats`, and starts again from zero.
    pub(crate) fn take(&mut self, stats: &mut QueueStats, overhead: u32) {
        stats.delay.clear();
        std::mem::swap(&mut self.delay, &mut stats.delay);
        self.fill(stats, overhead);
        (self.run_length, self.charged_bytes, self.admitted, self.refused) = (0, 0, 0, 0);
        (self.marked, self.ecn_dropped, self.non_ecn_dropped) = (0, 0, 0);
    }

    /// `stats` has the histogram already.
    fn fill(&self, stats: &mut QueueStats, overhead: u32) {
        stats.delay.record(self.run_delay, self.run_length);
        (stats.arrived, stats.presented, stats.forwarded) =
            (self.admitted + self.refused, self.admitted, stats.delay.count());
        stats.bits_forwarded =
            (self.charged_bytes - stats.forwarded * u64::from(overhead)).wrapping_mul(8);
        (stats.ecn_marked, stats.ecn_dropped, stats.non_ecn_dropped) =
            (self.marked, self.ecn_dropped, self.non_ecn_dropped);
    }
}
