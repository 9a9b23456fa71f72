//! The `twolane-bench` program: senders, a simulator, a live lab, the demo and the speed benchmarks.
//!
//! Its stable interface is the command line and its JSON. The Rust items here serve the project's
//! own tests, and may change.

#![doc(hidden)]

mod blast;
pub mod cli;
pub mod conform;
pub mod control;
pub mod demo;
pub mod fallback;
pub mod flow;
pub mod frames;
mod grid;
pub mod lab;
pub mod live;
pub mod outcome;
mod perf;
pub mod process;
mod random;
mod report;
pub mod sim;
mod soak;
mod testbed;
pub mod transport;
mod web;

/// A table, with its header first.
type Rows = Vec<Vec<String>>;

/// A table's header, from titles with commas between them.
fn titles(titles: &str) -> Vec<String> {
    titles.split(',').map(String::from).collect()
}

/// The middle value, or NaN of none.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    match values.len() {
        0 => f64::NAN,
        len => (values[(len - 1) / 2] + values[len / 2]) / 2.0,
    }
}

/// A progress bar on standard error. Where that is no terminal, each step is a line.
struct Progress(indicatif::ProgressBar);

impl Progress {
    fn new(steps: usize) -> Self {
        let style =
            indicatif::ProgressStyle::with_template("{spinner} {bar:24} {elapsed:>3} {msg}");
        let bar = indicatif::ProgressBar::new(steps as u64)
            .with_finish(indicatif::ProgressFinish::AndClear);
        style.into_iter().for_each(|style| bar.set_style(style));
        bar.enable_steady_tick(std::time::Duration::from_millis(200));
        Self(bar)
    }

    fn step(&self, message: String) {
        if self.0.is_hidden() {
            eprintln!("{message}");
        }
        self.0.inc(u64::from(!self.0.message().is_empty()));
        self.0.set_message(message);
    }
}
