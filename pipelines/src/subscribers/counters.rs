//! What RFC 9332 §2.5.2 has an operator monitor, for one subscriber in one direction.
//!
//! A forwarded packet writes one cache line. An arrival that is queued writes none, since each packet that
//! was presented has been forwarded or dropped, or is still queued.

use super::delay_bins::{self, BINS};
use super::top_talkers::{Activity, Signals, Totals};
use super::{SubscriberCounts, SubscriberStats};
use crate::aqm::Response;
use crate::base::{Class, DropReason, Nanos, Packet};
use crate::leaf::Forwarded;

/// The arrays are by [`Class`].
#[derive(Debug, Default)]
#[repr(C)]
pub(super) struct SubscriberCounters {
    /// The ends of its episodes of overload less their starts, wrapping.
    overload_time: u64,
    /// The times that it has entered or left overload, so it is odd during an episode.
    overload_changes: u64,
    /// The highest of the `recent` bins that has wrapped since the last scan.
    highest_wrapped: [u8; 2],
    /// The bytes that it has dropped since then. They are little-endian, and fill the room that is left here.
    dropped_bytes: [u8; 6],
    pub(super) sanctioned: u64,
    scanned_signals: Signals,
    departures: [Departures; 2],
    history: [History; 2],
}

/// All that a forwarded packet writes.
#[derive(Debug, Default)]
struct Departures {
    totals: Totals,
    max_delay: Nanos,
    marked: u64,
    /// The delays that the `older` bins lack: those since the last scan, modulo 256.
    recent: [u8; BINS],
}

/// What only a drop, a scan or one packet in 256 touches.
#[derive(Debug, Default)]
struct History {
    tail_dropped: u64,
    ecn_dropped: u64,
    non_ecn_dropped: u64,
    /// The totals at the last scan.
    scanned: Totals,
    /// They all halve when one is full.
    older: [u16; BINS],
}

impl SubscriberCounters {
    /// It should be placed so that a cache line starts at this offset.
    pub(super) const DEPARTURES: usize = std::mem::offset_of!(Self, departures);

    #[inline(always)]
    pub(super) fn prefetch_for_forward<P: Packet>(&self, class: Class) {
        P::prefetch_state(&self.departures[class as usize]);
    }

    #[inline(always)]
    pub(super) fn on_forward<P>(&mut self, packet: &Forwarded<P>) {
        let departures = &mut self.departures[packet.class as usize];
        departures.totals.add(packet.meta.frame_len(), packet.sojourn);
        departures.max_delay = departures.max_delay.max(packet.sojourn);
        departures.marked += u64::from(packet.is_marked);
        let bin = delay_bins::bin_of(packet.sojourn);
        departures.recent[bin] = departures.recent[bin].wrapping_add(1);
        if departures.recent[bin] == 0 {
            self.on_wrap(packet.class as usize, bin);
        }
    }

    #[cold]
    fn on_wrap(&mut self, class: usize, bin: usize) {
        let mut counts = [0; BINS];
        counts[bin] = 256;
        self.history[class].add_delays(counts);
        self.highest_wrapped[class] = self.highest_wrapped[class].max(bin as u8);
    }

    /// Counts the `marks` that the AQM has made on arrival.
    #[inline(always)]
    pub(super) fn on_marks(&mut self, class: Class, marks: u64) {
        self.departures[class as usize].marked += marks;
    }

    #[inline(always)]
    pub(super) fn on_drop(
        &mut self,
        class: Class,
        reason: DropReason,
        response: Response,
        frame_len: u32,
    ) {
        let sum = self.dropped_bytes() + u64::from(frame_len);
        self.dropped_bytes.copy_from_slice(&sum.to_le_bytes()[..6]);
        let history = &mut self.history[class as usize];
        match (reason, response) {
            (DropReason::Aqm, Response::Loss) => history.non_ecn_dropped += 1,
            (DropReason::Aqm, _) => history.ecn_dropped += 1,
            _ => history.tail_dropped += 1,
        }
    }

    #[inline(always)]
    fn dropped_bytes(&self) -> u64 {
        let mut bytes = [0; 8];
        bytes[..6].copy_from_slice(&self.dropped_bytes);
        u64::from_le_bytes(bytes)
    }

    #[inline(always)]
    pub(super) fn is_overloaded(&self) -> bool {
        self.overload_changes % 2 == 1
    }

    /// It has entered overload, or left it.
    pub(super) fn on_overload_change(&mut self, at: Nanos) {
        let term = if self.is_overloaded() { at.0 } else { at.0.wrapping_neg() };
        self.overload_time = self.overload_time.wrapping_add(term);
        self.overload_changes += 1;
    }

    /// Its totals at `now`, when so many packets are `queued`.
    pub(super) fn stats(&self, queued: [u32; 2], now: Nanos) -> SubscriberStats {
        let counts = |class: usize| {
            let (departures, history) = (&self.departures[class], &self.history[class]);
            let aqm_dropped = history.ecn_dropped + history.non_ecn_dropped;
            let presented = departures.totals.packets + aqm_dropped + u64::from(queued[class]);
            SubscriberCounts {
                forwarded: departures.totals.packets,
                bytes: departures.totals.bytes,
                total_delay: departures.totals.delay,
                max_delay: departures.max_delay,
                marked: departures.marked,
                dropped: history.dropped(),
                arrived: presented + history.tail_dropped,
                presented,
                ecn_dropped: history.ecn_dropped,
                non_ecn_dropped: history.non_ecn_dropped,
                delay_bins: std::array::from_fn(|bin| {
                    u64::from(history.older[bin]) + u64::from(departures.recent[bin])
                }),
            }
        };
        let open_end = if self.is_overloaded() { now.0 } else { 0 };
        SubscriberStats {
            queues: [0, 1].map(counts),
            queued,
            sanctioned: self.sanctioned,
            is_overloaded: self.is_overloaded(),
            overload_episodes: self.overload_changes.div_ceil(2),
            // An episode may have begun after `now`, if that is an old reading of the clock.
            overload_duration: Nanos(
                (self.overload_time.wrapping_add(open_end) as i64).max(0) as u64
            ),
            ..SubscriberStats::default()
        }
    }

    /// Tells what it has done since the last scan, and starts the next interval.
    pub(super) fn scan(&mut self, oldest_wait: Option<Nanos>) -> Activity {
        let signals = Signals {
            marked: self.departures.iter().map(|queue| queue.marked).sum::<u64>() as u32,
            dropped: self.history.iter().map(History::dropped).sum::<u64>() as u32,
        };
        let signals = signals.since(std::mem::replace(&mut self.scanned_signals, signals));
        let [(l, l_p99), (c, c_p99)] = [0, 1].map(|class| self.scan_queue(class));
        let dropped_bytes = self.dropped_bytes();
        self.dropped_bytes = [0; 6];
        Activity { l, c, p99_delays: [l_p99, c_p99], signals, dropped_bytes, oldest_wait }
    }

    fn scan_queue(&mut self, class: usize) -> (Totals, Option<Nanos>) {
        let (departures, history) = (&mut self.departures[class], &mut self.history[class]);
        let sent = departures.totals.since(history.scanned);
        if sent.packets == 0 {
            return (sent, None);
        }
        history.scanned = departures.totals;
        let recent = std::mem::take(&mut departures.recent);
        history.add_delays(recent.map(u16::from));

        // Only the tail matters to p99, and the bins above the highest that wrapped are exact. That one
        // takes all other packets, which can raise p99 to it only if its 256 were less than 1%.
        let wrapped = usize::from(std::mem::take(&mut self.highest_wrapped[class]));
        let mut counts = recent.map(u64::from);
        counts[..=wrapped].fill(0);
        counts[wrapped] = sent.packets - counts.iter().sum::<u64>();
        (sent, Some(delay_bins::quantile(&counts, departures.max_delay, 990_000)))
    }
}

impl History {
    fn dropped(&self) -> u64 {
        self.tail_dropped + self.ecn_dropped + self.non_ecn_dropped
    }

    /// None of the `counts` is above 256.
    fn add_delays(&mut self, counts: [u16; BINS]) {
        let is_full = self.older.iter().any(|&older| older > u16::MAX - 256);
        for (older, count) in self.older.iter_mut().zip(counts) {
            *older = (*older >> u8::from(is_full)) + count;
        }
    }
}
