//! Prometheus's text format.

use std::fmt::Display;

use pipelines::{DelayHistogram, Nanos};

/// The delay histogram's bounds, in µs.
const BOUNDS: [u64; 20] = [
    10, 25, 50, 100, 250, 500, 750, 1_000, 1_500, 2_000, 3_000, 5_000, 10_000, 15_000, 20_000,
    30_000, 50_000, 100_000, 250_000, 1_000_000,
];

type Label<'a> = (&'a str, &'a str);

#[derive(Default)]
pub(super) struct Page {
    pub(super) text: String,
    /// The metric that samples are being added to.
    family: &'static str,
}

impl Page {
    /// Begins a counter if the name ends in `_total`, and else a gauge.
    pub(super) fn begin(&mut self, name: &'static str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.begin_as(kind, name, help);
    }

    pub(super) fn begin_as(&mut self, kind: &str, name: &'static str, help: &str) {
        self.text += &format!("# HELP twolane_{name} {help}\n# TYPE twolane_{name} {kind}\n");
        self.family = name;
    }

    pub(super) fn sample(&mut self, labels: &[Label<'_>], value: impl Display) {
        self.sample_with_suffix("", labels, value);
    }

    fn sample_with_suffix(&mut self, suffix: &str, labels: &[Label<'_>], value: impl Display) {
        self.text += &format!("twolane_{}{suffix}", self.family);
        if !labels.is_empty() {
            let labels: Vec<String> =
                labels.iter().map(|(name, text)| format!("{name}=\"{}\"", escape(text))).collect();
            self.text += &format!("{{{}}}", labels.join(","));
        }
        self.text += &format!(" {value}\n");
    }

    pub(super) fn histogram(&mut self, labels: &[Label<'_>], delays: &DelayHistogram) {
        let mut buckets = delays.buckets().peekable();
        let mut count = 0;
        for bound in BOUNDS.map(Nanos::from_micros) {
            while let Some((_, packets)) = buckets.next_if(|&(delay, _)| delay <= bound) {
                count += packets;
            }
            let seconds = bound.as_secs_f64().to_string();
            self.sample_with_suffix("_bucket", &[labels, &[("le", &seconds)]].concat(), count);
        }
        self.sample_with_suffix("_bucket", &[labels, &[("le", "+Inf")]].concat(), delays.count());
        self.sample_with_suffix("_sum", labels, delays.total_secs_f64());
        self.sample_with_suffix("_count", labels, delays.count());
    }
}

/// These are the format's only escapes. Any other character stands for itself within quotes.
fn escape(text: &str) -> String {
    text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}
