//! The L queue's native AQM: `laqm()` of RFC 9332 Figure 5.

use crate::{Nanos, Probability};

#[derive(Debug)]
pub(super) struct Ramp {
    min: Nanos,
    max: Nanos,
    /// The probability that each nanosecond adds, in units of 2⁻⁶³. It spares a division.
    slope: u64,
}

impl Ramp {
    pub(super) fn new(min: Nanos, range: Nanos) -> Self {
        Self { min, max: min + range, slope: (1_u64 << 63).checked_div(range.0).unwrap_or(0) }
    }

    #[inline(always)]
    pub(super) fn is_below(&self, delay: Nanos) -> bool {
        delay < self.min
    }

    #[inline(always)]
    pub(super) fn probability(&self, delay: Nanos) -> Probability {
        if self.is_below(delay) {
            Probability::ZERO
        } else if delay >= self.max {
            Probability::ONE
        } else {
            Probability::from_raw(((delay.0 - self.min.0) * self.slope) >> (63 - Probability::BITS))
        }
    }
}
