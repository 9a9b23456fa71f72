//! A progress bar on standard error. Where that is no terminal, each step is a line.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub(crate) struct Progress(ProgressBar);

impl Progress {
    pub(crate) fn new(steps: usize) -> Self {
        let bar = ProgressBar::new(steps as u64).with_finish(ProgressFinish::AndClear);
        if let Ok(style) = ProgressStyle::with_template("{spinner} {bar:24} {elapsed:>3} {msg}") {
            bar.set_style(style);
        }
        bar.enable_steady_tick(Duration::from_millis(200));
        Self(bar)
    }

    /// Ends the step before, and names the one that begins.
    pub(crate) fn step(&self, message: String) {
        if self.0.is_hidden() {
            eprintln!("{message}");
        }
        let is_first = self.0.message().is_empty();
        if !is_first {
            self.0.inc(1);
        }
        self.0.set_message(message);
    }
}
