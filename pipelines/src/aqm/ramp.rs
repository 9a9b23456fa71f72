//! The L queue's native AQM: `laqm()` of RFC 9332 Figure 5, and the measures that can drive it.

use super::{Backlog, QueueConfig};
use crate::base::{ByteTime, Class, LinkParams, Nanos, Probability};

/// A probability that rises in a straight line, from 0 at a delay of `min` to 1 at `max`.
#[derive(Debug, Clone, Copy)]
pub(super) struct Ramp {
    min: Nanos,
    max: Nanos,
    /// The probability that each nanosecond adds, in units of 2⁻⁶³.
    slope: u64,
}

impl Ramp {
    /// If `min` and `max` are the same, it is a step.
    pub(super) fn new(min: Nanos, max: Nanos) -> Self {
        let range = max - min;
        Self { min, max, slope: (1_u64 << 63).checked_div(range.0).unwrap_or(0) }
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
            let rise = (delay.0 - self.min.0) * self.slope;
            Probability::from_raw(rise >> (63 - Probability::BITS))
        }
    }
}

/// What the native AQM takes as the length of L.
#[derive(Debug)]
enum Measure {
    /// The departing packet's own delay.
    Sojourn,
    /// The time that the packets behind it need at the link's rate.
    BehindHead(ByteTime),
    /// The number of packets behind it, against a step of so many.
    Packets(usize),
}

#[derive(Debug)]
pub(crate) struct NativeAqm {
    ramp: Ramp,
    measure: Measure,
    /// A packet that waited less than this is never marked.
    pub(crate) min_mark_delay: Nanos,
    /// Th_len: the packets that an arrival must find in L for the ramp to apply to it.
    pub(crate) ramp_min_packets: usize,
}

impl NativeAqm {
    pub(super) fn new(config: &QueueConfig, link: &LinkParams) -> Self {
        let (min, max) = config.ramp(link.rate, link.mtu);
        let measure = match (config.step_packets, link.rate) {
            (Some(step), _) => Measure::Packets(step as usize),
            (None, Some(rate)) if config.delay_behind_head => {
                Measure::BehindHead(ByteTime::new(rate))
            }
            _ => Measure::Sojourn,
        };
        let min_mark_delay = match measure {
            Measure::Sojourn => min,
            Measure::BehindHead(_) | Measure::Packets(_) => Nanos::ZERO,
        };
        let ramp_min_packets = match measure {
            // The head of a burst found no others, and is just the one that Note a wants marked.
            Measure::BehindHead(_) => 0,
            Measure::Sojourn | Measure::Packets(_) => config.ramp_min_packets as usize,
        };
        Self { ramp: Ramp::new(min, max), measure, min_mark_delay, ramp_min_packets }
    }

    /// Whether p'_L follows from a packet's sojourn time alone.
    #[inline(always)]
    pub(crate) fn is_by_sojourn(&self) -> bool {
        matches!(self.measure, Measure::Sojourn)
    }

    /// p'_L, where it [follows from the sojourn time](Self::is_by_sojourn).
    #[inline(always)]
    pub(crate) fn probability_at(&self, sojourn: Nanos) -> Probability {
        self.ramp.probability(sojourn)
    }

    /// p'_L for a packet that has just left L. `share` is the leaf's, of a congested port.
    #[inline(always)]
    pub(crate) fn probability(
        &self,
        sojourn: Nanos,
        backlog: &impl Backlog,
        share: ByteTime,
    ) -> Probability {
        match self.measure {
            Measure::Sojourn => self.ramp.probability(sojourn),
            Measure::BehindHead(byte_time) => {
                self.ramp.probability(byte_time.max(share).time_for(backlog.bytes(Class::L)))
            }
            Measure::Packets(step) if backlog.len(Class::L) > step => Probability::ONE,
            Measure::Packets(_) => Probability::ZERO,
        }
    }
}
