//! Paces packets at a link's rate.
//!
//! Times in this file are *fine*: in the 2⁻²⁴ ns of a [`ByteTime`].

use super::ShapingRate;
use crate::base::{ByteTime, LinkParams, Nanos};

#[derive(Debug)]
pub(crate) struct Shaper {
    /// When the link has finished the packets sent so far.
    free_at: i128,
    rate: ShapingRate,
}

impl Shaper {
    pub(crate) fn new(link: &LinkParams) -> Self {
        Self { free_at: 0, rate: ShapingRate::new(&link.for_shaper()) }
    }

    pub(crate) fn rate(&self) -> ShapingRate {
        self.rate
    }

    /// Changes the rate at `now`. The rest of the packet that is on the link goes at the new rate.
    pub(crate) fn set_rate(&mut self, now: Nanos, rate: ShapingRate) {
        let time_left = self.free_at - to_fine(now);
        let old = self.rate.byte_time;
        if time_left > 0 && old != rate.byte_time && old != ByteTime::ZERO {
            let bytes_left = time_left / i128::from(old.0);
            self.free_at = to_fine(now) + bytes_left * i128::from(rate.byte_time.0);
        }
        self.rate = rate;
    }

    /// Nothing was waiting to be sent until `time`. An idle link earns no credit.
    #[inline(always)]
    pub(crate) fn on_idle_until(&mut self, time: Nanos) {
        self.free_at = self.free_at.max(to_fine(time));
    }

    /// Starts a burst of at most `packets`, unless the link is busy.
    /// Time lost to a stall is made up, but no more than the catch-up.
    #[inline(always)]
    pub(crate) fn start_burst(&self, now: Nanos, packets: usize) -> Option<TxBudget> {
        let credit = (to_fine(now) - self.free_at).min(to_fine(self.rate.catch_up));
        if credit < 0 {
            return None;
        }
        let byte_time = self.rate.byte_time.0 as i64;
        Some(TxBudget { credit: credit as i64, byte_time, packets })
    }

    /// The time that a burst at `now` comes too late to make up, if packets have been waiting ever
    /// since the link was last free.
    #[inline(always)]
    pub(crate) fn lost_time(&self, now: Nanos) -> Nanos {
        let free_at = Nanos((self.free_at >> ByteTime::FRACTION) as u64);
        self.rate.lost_time(free_at, now)
    }

    /// Ends the burst that was started at `now`, given what is left of its `budget`.
    #[inline(always)]
    pub(crate) fn end_burst(&mut self, now: Nanos, budget: &TxBudget) {
        self.free_at = to_fine(now) - i128::from(budget.credit);
    }

    /// Takes so many `bytes` that are sent at `now` out of the link's time.
    pub(crate) fn charge(&mut self, now: Nanos, bytes: u64) {
        let start = self.free_at.max(to_fine(now) - to_fine(self.rate.catch_up));
        self.free_at = start + i128::from(bytes) * i128::from(self.rate.byte_time.0);
    }

    /// The first whole nanosecond at which the link is free.
    pub(crate) fn free_at(&self) -> Nanos {
        round_up(self.free_at)
    }
}

/// What may still be sent in one burst.
#[derive(Debug, Default, Clone)]
pub(crate) struct TxBudget {
    /// How long the link has been free. A packet may start unless this is negative.
    credit: i64,
    byte_time: i64,
    packets: usize,
}

/// What has been sent. Its bytes include the port's overhead.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Sent {
    pub(crate) packets: usize,
    pub(crate) bytes: u64,
}

impl Sent {
    #[inline(always)]
    pub(crate) fn one_packet(size: u32) -> Self {
        Self { packets: 1, bytes: size.into() }
    }

    #[inline(always)]
    pub(crate) fn add(&mut self, more: Self) {
        self.packets += more.packets;
        self.bytes += more.bytes;
    }
}

impl TxBudget {
    /// For the packets that start within `time` at `rate`.
    #[inline(always)]
    pub(super) fn new(rate: ShapingRate, time: Nanos, packets: usize) -> Self {
        Self { credit: to_fine(time) as i64, byte_time: rate.byte_time.0 as i64, packets }
    }

    /// For the packets that start within so many `bytes`.
    #[inline(always)]
    pub(crate) fn of_bytes(bytes: u64, packets: usize) -> Self {
        Self { credit: bytes as i64 - 1, byte_time: 1, packets }
    }

    /// For any number of packets at `now`, on a link that is free from `free_at` on.
    #[inline(always)]
    pub(crate) fn between(rate: ShapingRate, free_at: Nanos, now: Nanos) -> Self {
        let budget = Self::new(rate, now - free_at, usize::MAX);
        if free_at <= now { budget } else { Self { credit: -1, ..budget } }
    }

    /// A copy for at most `packets`, of which the first may start in any case.
    pub(crate) fn for_one_or_more(&self, packets: usize) -> Self {
        Self { credit: self.credit.max(0), ..self.limited_to(packets) }
    }

    /// Whether the link has time for another packet to start after so many `bytes`.
    #[inline(always)]
    pub(crate) fn has_time_after(&self, bytes: u64) -> bool {
        self.credit >= self.byte_time * bytes as i64
    }

    /// Whether another packet may start.
    #[inline(always)]
    pub(crate) fn is_open(&self) -> bool {
        self.credit >= 0 && self.packets > 0
    }

    #[inline(always)]
    pub(crate) fn spend(&mut self, sent: Sent) {
        self.credit -= self.byte_time * sent.bytes as i64;
        self.packets -= sent.packets;
    }

    /// A copy for at most `packets`. What is sent under it must be spent here too.
    pub(crate) fn limited_to(&self, packets: usize) -> Self {
        Self { packets: packets.min(self.packets), ..*self }
    }

    /// A packet may start while fewer bytes than this have gone before it.
    #[inline(always)]
    pub(crate) fn bytes(&self) -> u64 {
        if self.credit < 0 {
            return 0;
        }
        (self.credit as u64).checked_div(self.byte_time as u64).map_or(u64::MAX, |bytes| bytes + 1)
    }

    /// The packets that are left.
    pub(crate) fn packets(&self) -> usize {
        self.packets
    }
}

#[inline(always)]
fn to_fine(time: Nanos) -> i128 {
    i128::from(time.0) << ByteTime::FRACTION
}

fn round_up(fine: i128) -> Nanos {
    let nanos = fine.max(0).unsigned_abs().div_ceil(1 << ByteTime::FRACTION);
    Nanos(u64::try_from(nanos).unwrap_or(u64::MAX))
}
