//! Delays as an HDR histogram.

use hdrhistogram::Histogram;

use crate::base::Nanos;

/// An HDR histogram of delay. The mean and maximum are exact, and percentiles are within 0.1%.
#[derive(Debug, Clone, PartialEq)]
pub struct DelayHistogram {
    counts: Histogram<u64>,
    sum: u128,
    max: Nanos,
}

impl Default for DelayHistogram {
    #[expect(clippy::expect_used, reason = "the bounds are constants")]
    fn default() -> Self {
        // Fixed bounds, from 1 ns to 73 minutes, keep recording free of allocation.
        let counts = Histogram::new_with_bounds(1, 1 << 42, 3).expect("valid bounds");
        Self { counts, sum: 0, max: Nanos::ZERO }
    }
}

impl DelayHistogram {
    /// Adds `count` packets that each waited for `delay`.
    pub fn record(&mut self, delay: Nanos, count: u64) {
        if count > 0 {
            self.counts.saturating_record_n(delay.0, count);
            self.sum = self.sum.saturating_add(u128::from(delay.0) * u128::from(count));
            self.max = self.max.max(delay);
        }
    }

    /// Adds the packets of `other`.
    pub fn add(&mut self, other: &Self) {
        if other.count() == 0 {
            return;
        }
        let added = self.counts.add(&other.counts);
        debug_assert!(added.is_ok(), "both have the same bounds, so nothing is out of range");
        self.sum = self.sum.saturating_add(other.sum);
        self.max = self.max.max(other.max);
    }

    pub(crate) fn clear(&mut self) {
        if self.count() > 0 {
            self.counts.reset();
        }
        self.sum = 0;
        self.max = Nanos::ZERO;
    }

    /// The buckets that hold packets, in rising order: each one's highest delay, and its count.
    pub fn buckets(&self) -> impl Iterator<Item = (Nanos, u64)> {
        self.counts.iter_recorded().map(|bucket| {
            (Nanos(bucket.value_iterated_to()).min(self.max), bucket.count_at_value())
        })
    }

    /// The sum of the delays, in seconds.
    pub fn total_secs_f64(&self) -> f64 {
        self.sum as f64 / 1e9
    }

    /// The maximum of a difference is only within 0.1%.
    pub(crate) fn since(&self, earlier: &Self) -> Self {
        let mut counts = self.counts.clone();
        if counts.subtract(&earlier.counts).is_err() {
            return Self::default();
        }
        Self {
            sum: self.sum.saturating_sub(earlier.sum),
            max: Nanos(counts.max()).min(self.max),
            counts,
        }
    }

    /// The number of packets.
    pub fn count(&self) -> u64 {
        self.counts.len()
    }

    /// The mean, or zero without packets.
    pub fn mean(&self) -> Nanos {
        Nanos(self.sum.checked_div(self.count().into()).unwrap_or(0) as u64)
    }

    /// The delay that the fraction `quantile` of the packets did not exceed.
    pub fn quantile(&self, quantile: f64) -> Nanos {
        Nanos(self.counts.value_at_quantile(quantile)).min(self.max)
    }

    /// The longest delay.
    pub fn max(&self) -> Nanos {
        self.max
    }
}
