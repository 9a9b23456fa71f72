//! A congestion control that another crate has written.

use std::fmt;

use super::Window;
use crate::plugins::CustomControl;

/// Whatever it asks for is kept within these, so that a sender neither stops for good nor divides by zero.
const WINDOWS: (f64, f64) = (1e-4, 1e9);
const PACING_GAINS: (f64, f64) = (0.01, 1e6);

pub struct Custom {
    control: Box<dyn CustomControl>,
    /// What it asked for after the last event.
    pub(super) window: Window,
    pub(super) pacing_gain: f64,
}

/// NaN becomes the least.
fn within(value: f64, (least, most): (f64, f64)) -> f64 {
    value.max(least).min(most)
}

impl Custom {
    pub fn new(control: Box<dyn CustomControl>) -> Self {
        let mut custom = Self { control, window: Window::default(), pacing_gain: 1.0 };
        custom.tell(|_| ());
        custom
    }

    /// Tells it of an `event`, and reads what it then asks for.
    pub(super) fn tell(&mut self, event: impl FnOnce(&mut dyn CustomControl)) {
        event(&mut *self.control);
        self.window.cwnd = within(self.control.window(), WINDOWS);
        self.pacing_gain = within(self.control.pacing_gain(), PACING_GAINS);
    }
}

impl fmt::Debug for Custom {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Custom").field("window", &self.window).finish_non_exhaustive()
    }
}
