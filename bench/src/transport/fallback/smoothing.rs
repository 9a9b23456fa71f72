//! The RTT's mean, mean deviation and minimum, in µs, smoothed over about a Classic sawtooth
//! (§4.4), with reroutes filtered out (Appendix C).

use pipelines::Nanos;

use crate::scenario::flow::Variant;

/// Bits below the microsecond: more than the largest gain takes away.
const FRACTION: u32 = 24;
/// The minimum is that of the last one to two such spans.
const MIN_WINDOW: Nanos = Nanos::from_secs(150);
/// A jump of so many mean deviations from one sample to the next is a step in the base RTT...
const STEP_DEVIATIONS: i64 = 8;
/// ...if it is also more than an L4S queue could make.
const LEAST_STEP: i64 = 2_000 << FRACTION;
/// The rounds for which the RTT must then stay there.
const STEP_ROUNDS: u8 = 8;

#[derive(Debug, Default, Clone, Copy)]
struct Average {
    mean: i64,
    deviation: i64,
}

impl Average {
    /// The deviation is smoothed twice as slowly as the mean.
    fn add(&mut self, sample: i64, gain: u32) {
        let error = sample - self.mean;
        self.mean += error >> gain;
        self.deviation += (error.abs() - self.deviation) >> (gain + 1);
    }
}

/// An average that started from an outlier, and lasts while it fits better than the main one.
#[derive(Debug, Clone, Copy)]
struct Alternative {
    average: Average,
    side: i64,
    /// If it started at a step: the minimum since then, and the rounds.
    step: Option<(i64, u8)>,
}

#[derive(Debug, Default, Clone)]
pub struct Smoother {
    variant: Variant,
    main: Average,
    alternative: Option<Alternative>,
    last: Option<i64>,
    /// Of the span before this one, and of this one.
    minima: [i64; 2],
    span_start: Nanos,
}

impl Smoother {
    pub fn new(variant: Variant) -> Self {
        Self { variant, ..Self::default() }
    }

    /// The nearest whole logarithm of 2 × ssthresh^1.5.
    pub fn gain_shift(ssthresh: u32) -> u32 {
        u64::from(ssthresh.clamp(2, 4095)).pow(3).ilog2().div_ceil(2) + 1
    }

    pub fn update(&mut self, now: Nanos, rtt: u64, ssthresh: u32) {
        let sample = (rtt.min(1 << 32) << FRACTION) as i64;
        let gain = Self::gain_shift(ssthresh);
        let Some(last) = self.last.replace(sample) else {
            self.main = Average { mean: sample, deviation: 1 << FRACTION };
            self.minima = [sample; 2];
            self.span_start = now;
            return;
        };
        if now >= self.span_start + MIN_WINDOW {
            self.minima = [self.minima[1], sample];
            self.span_start = now;
        }
        self.minima[1] = self.minima[1].min(sample);

        let error = sample - self.main.mean;
        let usual = self.main.deviation;
        let Average { mean, deviation: best } = self.best();
        // A path that gets shorter but keeps its order shows as a slide, through one new minimum after another.
        let from = if sample <= self.minima[0].min(self.minima[1]) { mean.max(last) } else { last };
        let is_step = self.variant != Variant::Paper
            && (sample - from).abs() > (STEP_DEVIATIONS * best).max(LEAST_STEP);
        match &mut self.alternative {
            Some(alternative) if !is_step => {
                alternative.average.add(sample, gain);
                alternative.step =
                    alternative.step.map(|(least, rounds)| (least.min(sample), rounds));
                if alternative.side * error <= 2 * usual && alternative.average.deviation > usual {
                    self.alternative = None;
                }
            }
            _ if error.abs() > 2 * usual => {
                // K1 is 1 + G2 × (2 − 2 × G1 − G2): an alternative must earn its place.
                let margin = (2 * best - ((2 * best) >> gain) - (best >> (gain + 1))) >> (gain + 1);
                let average = Average { mean: sample, deviation: best + margin };
                self.alternative = Some(Alternative {
                    average,
                    side: error.signum(),
                    step: is_step.then_some((sample, 0)),
                });
            }
            _ => self.alternative = None,
        }
        self.main.add(sample, gain);
    }

    /// The paper's filter corrects the deviation, but a longer path would still read as a deep
    /// queue until the minimum expired. So a step that lasts replaces the minimum too.
    pub fn on_round(&mut self) {
        let Some(Alternative { average, step: Some((least, rounds)), .. }) = &mut self.alternative
        else {
            return;
        };
        *rounds = rounds.saturating_add(1);
        if *rounds >= STEP_ROUNDS && average.deviation < self.main.deviation {
            self.main = *average;
            self.minima = [*least; 2];
            self.alternative = None;
        }
    }

    fn better_alternative(&self) -> Option<Alternative> {
        self.alternative.filter(|alternative| alternative.average.deviation < self.main.deviation)
    }

    fn best(&self) -> Average {
        self.better_alternative().map_or(self.main, |alternative| alternative.average)
    }

    pub fn mean(&self) -> u64 {
        (self.best().mean >> FRACTION) as u64
    }

    pub fn deviation(&self) -> u64 {
        (self.best().deviation >> FRACTION) as u64
    }

    /// The likely mean depth of the queue.
    pub fn depth(&self) -> u64 {
        let stepped = self.better_alternative().and_then(|alternative| alternative.step);
        let least = stepped.map_or(self.minima[0].min(self.minima[1]), |(least, _)| least);
        self.mean().saturating_sub((least >> FRACTION) as u64)
    }
}
