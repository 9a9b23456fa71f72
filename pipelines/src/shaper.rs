//! Paces packets at a link's rate.
//!
//! Time is kept in units of 2⁻³² ns, because a short frame lasts less than 2 ns at 400 Gbit/s.

use crate::{Nanos, PortConfig};

const FRACTION: u32 = 32;

#[derive(Debug)]
pub(crate) struct Shaper {
    /// When the link has finished the packets sent so far.
    free_at: u128,
    /// Zero on an unshaped port, whose link is always free.
    byte_time: u64,
    catch_up: Nanos,
}

impl Shaper {
    pub(crate) fn new(port: &PortConfig) -> Self {
        let byte_time = port.rate.map_or(0, |rate| rate.time_for(1 << FRACTION).0);
        Self { free_at: 0, byte_time, catch_up: port.catch_up() }
    }

    /// A packet reaches an empty queue. The time that the link stood idle is gone.
    #[inline(always)]
    pub(crate) fn on_wake(&mut self, now: Nanos) {
        self.free_at = self.free_at.max(fine(now));
    }

    /// Starts a burst: time lost to a stall is made up, but only so much.
    #[inline(always)]
    pub(crate) fn on_burst(&mut self, now: Nanos) {
        self.free_at = self.free_at.max(fine(now - self.catch_up));
    }

    #[inline(always)]
    pub(crate) fn is_free(&self, now: Nanos) -> bool {
        self.free_at <= fine(now)
    }

    #[inline(always)]
    pub(crate) fn on_send(&mut self, bytes: u32) {
        self.free_at += u128::from(self.byte_time) * u128::from(bytes);
    }

    /// The first whole nanosecond at which the link is free.
    pub(crate) fn free_at(&self) -> Nanos {
        Nanos(u64::try_from(self.free_at.div_ceil(1 << FRACTION)).unwrap_or(u64::MAX))
    }
}

#[inline(always)]
fn fine(time: Nanos) -> u128 {
    u128::from(time.0) << FRACTION
}
