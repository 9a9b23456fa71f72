//! What a simulated run has shown of the bottleneck behind the switch, and of `autorate`.

use pipelines::DelayHistogram;
use serde::Serialize;
use twolane::render::plot::{Plot, Series};

#[derive(Debug, Clone, Serialize)]
pub struct DelayFigures {
    pub mean: f64,
    pub p50: f64,
    pub p99: f64,
    pub max: f64,
}

impl DelayFigures {
    /// In µs. `None` without packets.
    pub fn of(delays: &DelayHistogram) -> Option<Self> {
        (delays.count() > 0).then(|| Self {
            mean: delays.mean().as_micros_f64(),
            p50: delays.quantile(0.5).as_micros_f64(),
            p99: delays.quantile(0.99).as_micros_f64(),
            max: delays.max().as_micros_f64(),
        })
    }
}

/// The path at one time.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct PathSample {
    pub time_s: f64,
    /// The switch's, and that of the link beyond.
    pub rate_bps: u64,
    pub beyond_bps: u64,
    pub delay_us: f64,
}

/// All but its `series` is of the time since the warm-up.
#[derive(Debug, Clone, Serialize)]
pub struct BeyondResult {
    /// The share of its own capacity that it sent.
    pub utilization: f64,
    pub dropped: u64,
    pub delay_us: Option<DelayFigures>,
    /// What both queues together have added to the packets of `udp` flows.
    pub udp_added_delay_us: Option<DelayFigures>,
    /// Those of `autorate`.
    pub moves: u64,
    pub series: Vec<PathSample>,
}

impl BeyondResult {
    pub(super) fn sentences(&self) -> String {
        let millis = |figures: &DelayFigures| {
            format!(
                "a mean of {:.1} ms, a p99 of {:.1} ms and at most {:.1} ms",
                figures.mean / 1e3,
                figures.p99 / 1e3,
                figures.max / 1e3
            )
        };
        let mut text = format!(
            " The link beyond was {:.1}% in use, and dropped {} packets; the switch's rate moved {} times.",
            100.0 * self.utilization,
            self.dropped,
            self.moves
        );
        match (&self.udp_added_delay_us, &self.delay_us) {
            (Some(added), _) => {
                text += &format!(" Both queues gave `udp` flows {}.", millis(added))
            }
            (None, Some(own)) => text += &format!(" Its queue had {}.", millis(own)),
            (None, None) => {}
        }
        text
    }

    pub(super) fn plots(&self) -> [Plot; 2] {
        let series = |value: fn(&PathSample) -> f64| -> Series {
            self.series.iter().map(|sample| (sample.time_s, value(sample))).collect()
        };
        let mut rates = Plot::over_time("The switch's rate and the link beyond".into(), "Mbit/s");
        rates.line("switch".into(), &series(|sample| sample.rate_bps as f64 / 1e6));
        rates.line("link beyond".into(), &series(|sample| sample.beyond_bps as f64 / 1e6));
        let mut delays = Plot::over_time("Delay in the link beyond".into(), "ms");
        delays.line("link beyond".into(), &series(|sample| sample.delay_us / 1e3));
        [rates, delays]
    }
}
