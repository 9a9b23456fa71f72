//! The simplest Scalable control: one packet more in each round trip, and a fixed part of one less for each mark.

use pipelines::{Ecn, Nanos};
use twolane::plugins::{Defaults, Keys, PluginError};
use twolane_bench::plugins::{CustomControl, Feedback};

pub const KEYS: Defaults = &[("cut", "0.5")];
const LEAST_WINDOW: f64 = 2.0;

#[derive(Clone)]
pub struct Scalable {
    /// The packets that each mark takes off the window.
    cut: f64,
    window: f64,
    is_in_slow_start: bool,
    halved_at: Nanos,
}

impl Scalable {
    pub fn new(keys: &Keys) -> Result<Self, PluginError> {
        let cut = keys.number("cut")?;
        if cut <= 0.0 {
            return Err(PluginError::new("cut", "it must be above zero; try 0.5"));
        }
        Ok(Self { cut, window: 10.0, is_in_slow_start: true, halved_at: Nanos::ZERO })
    }
}

impl CustomControl for Scalable {
    fn ecn(&self) -> Ecn {
        Ecn::Ect1
    }

    fn window(&self) -> f64 {
        self.window
    }

    fn on_ack(&mut self, feedback: &Feedback) {
        self.is_in_slow_start &= feedback.marked == 0;
        if !feedback.is_self_limited {
            let step = if self.is_in_slow_start { 1.0 } else { 1.0 / self.window };
            self.window += step * f64::from(feedback.delivered - feedback.marked);
        }
        self.window = (self.window - self.cut * f64::from(feedback.marked)).max(LEAST_WINDOW);
    }

    fn on_loss(&mut self, now: Nanos, sent_at: Nanos) {
        if sent_at > self.halved_at {
            self.window = (self.window / 2.0).max(LEAST_WINDOW);
            self.is_in_slow_start = false;
            self.halved_at = now;
        }
    }

    fn on_silence(&mut self, restart: f64) {
        self.window = self.window.min(restart);
    }
}
