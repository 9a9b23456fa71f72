//! The L queue's native AQM: `laqm()` of RFC 9332 Figure 5, and the measures that can drive it.

use super::backlog::Backlog;
use crate::base::units::{Nanos, Probability, Rate};
use crate::leaf::ring::Class;
use crate::plane::config::PortConfig;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Ramp {
    min: Nanos,
    max: Nanos,
    /// The probability that each nanosecond adds, in units of 2⁻⁶³. It spares a division.
    slope: u64,
}

impl Ramp {
    pub(crate) fn new((min, max): (Nanos, Nanos)) -> Self {
        Self { min, max, slope: (1_u64 << 63).checked_div((max - min).0).unwrap_or(0) }
    }

    #[inline(always)]
    pub(crate) fn is_below(&self, delay: Nanos) -> bool {
        delay < self.min
    }

    #[inline(always)]
    pub(crate) fn probability(&self, delay: Nanos) -> Probability {
        if self.is_below(delay) {
            Probability::ZERO
        } else if delay >= self.max {
            Probability::ONE
        } else {
            Probability::from_raw(((delay.0 - self.min.0) * self.slope) >> (63 - Probability::BITS))
        }
    }
}

/// The time that a byte takes, in units of 2⁻²⁴ ns.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ByteTime(u64);

impl ByteTime {
    pub(crate) fn new(rate: Rate) -> Self {
        Self(rate.time_for(1 << 24).0)
    }

    #[inline(always)]
    pub(crate) fn of(self, bytes: u64) -> Nanos {
        Nanos(bytes.saturating_mul(self.0) >> 24)
    }
}

#[derive(Debug)]
enum Measure {
    Sojourn,
    BehindHead(ByteTime),
    Packets(usize),
}

#[derive(Debug)]
pub(crate) struct NativeAqm {
    ramp: Ramp,
    measure: Measure,
    /// A packet that waited less than this is never marked.
    pub(crate) min_mark_delay: Nanos,
    /// The packets that an arrival must find in L to be marked later.
    pub(crate) ramp_min_packets: usize,
}

impl NativeAqm {
    pub(crate) fn new(port: &PortConfig) -> Self {
        let (queue, ramp) = (&port.queue, Ramp::new(port.queue.ramp(port.rate, port.mtu)));
        let (measure, min_mark_delay) = match (queue.step_packets, port.rate) {
            (Some(step), _) => (Measure::Packets(step as usize), Nanos::ZERO),
            (_, Some(rate)) if queue.delay_behind_head => {
                (Measure::BehindHead(ByteTime::new(rate)), Nanos::ZERO)
            }
            _ => (Measure::Sojourn, ramp.min),
        };
        // The head of a burst found no others, and is just the one that Note a wants marked.
        let ramp_min_packets = if matches!(measure, Measure::BehindHead(_)) {
            0
        } else {
            queue.ramp_min_packets as usize
        };
        Self { ramp, measure, min_mark_delay, ramp_min_packets }
    }

    /// p'_L for a packet that has just left `lanes`.
    #[inline(always)]
    pub(crate) fn probability(&self, sojourn: Nanos, lanes: &impl Backlog) -> Probability {
        match self.measure {
            Measure::Sojourn => self.ramp.probability(sojourn),
            Measure::BehindHead(time) => self.ramp.probability(time.of(lanes.bytes(Class::L))),
            Measure::Packets(step) if lanes.len(Class::L) > step => Probability::ONE,
            Measure::Packets(_) => Probability::ZERO,
        }
    }
}
