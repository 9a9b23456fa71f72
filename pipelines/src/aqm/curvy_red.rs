//! The base probability as a curve over the smoothed Classic delay (RFC 9332 Figures 10 and 11).

use super::backlog::Backlog;
use super::config::QueueConfig;
use super::coupling::Probabilities;
use super::ramp::Ramp;
use crate::base::units::{Nanos, Probability};
use crate::leaf::dequeue::{Controller, Departure};
use crate::leaf::params::Params;
use crate::leaf::ring::Class;

/// The average has this many bits below the nanosecond, so that a small gain still moves it.
const FRACTION: u32 = 16;
/// How long a full buffer counts as overload.
const OVERFLOW_HOLD: Nanos = Nanos::from_millis(100);

#[derive(Debug)]
pub(crate) struct CurvyRedParams {
    line: Ramp,
    curviness: u32,
    smoothing: u32,
}

impl CurvyRedParams {
    pub(crate) fn new(config: &QueueConfig) -> Self {
        let line = Ramp::new((config.min_th, config.min_th + config.curve_range));
        Self { line, curviness: config.curviness, smoothing: config.smoothing }
    }
}

#[derive(Debug, Default)]
pub(crate) struct CurvyRed {
    /// Q_C
    average: i64,
    overload_until: Nanos,
}

impl CurvyRed {
    /// The default curve saturates at 255 ms, just beyond the default buffer. Without this, an
    /// unresponsive ECN flow would never meet the drop that Not-ECT does.
    pub(crate) fn on_overflow(&mut self, now: Nanos) {
        self.overload_until = now + OVERFLOW_HOLD;
    }
}

impl Controller for CurvyRed {
    #[inline(always)]
    fn on_departure(
        &mut self,
        params: &Params,
        packet: Departure,
        lanes: &impl Backlog,
        signal: &mut Probabilities,
    ) {
        let (curve, now) = (&params.curvy_red, packet.now);
        let fine = |delay: Nanos| (delay.0.min(1 << 46) << FRACTION) as i64;
        let step = |sample: i64| self.average + ((sample - self.average) >> curve.smoothing);
        self.average = match packet.class {
            // Line 9a, with the longer of the two queues' delays, as in A.2.
            Class::C => {
                step(fine(packet.sojourn.max(now - lanes.head_arrival(Class::L).unwrap_or(now))))
            }
            Class::L if packet.contended => return,
            // With C empty the average would go stale, so it follows L, and falls at once (Note 4).
            Class::L => step(fine(packet.sojourn)).min(fine(packet.sojourn)),
        };
        let average = Nanos((self.average >> FRACTION) as u64);
        if signal.base == Probability::ZERO && curve.line.is_below(average) {
            return;
        }
        let line = curve.line.probability(average);
        let base = (1..curve.curviness).fold(line, |power, _| power.times(line));
        *signal = Probabilities::new(&params.coupling, base, now < self.overload_until);
    }

    #[inline(always)]
    fn on_empty(&mut self, signal: &mut Probabilities) {
        (*self, *signal) = Default::default();
    }
}
