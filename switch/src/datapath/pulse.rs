//! Shows the watchdog for how long a thread has been at one task.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::util::sync::lock;

/// Since when a task has been under way.
#[derive(Default)]
pub(crate) struct Pulse(Mutex<Option<Instant>>);

/// The task ends when this is dropped.
pub(crate) struct Busy<'a>(&'a Pulse);

impl Pulse {
    pub(crate) fn busy(&self) -> Busy<'_> {
        *lock(&self.0) = Some(Instant::now());
        Busy(self)
    }

    pub(crate) fn busy_for(&self) -> Duration {
        lock(&self.0).map_or(Duration::ZERO, |since| since.elapsed())
    }
}

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        *lock(&self.0.0) = None;
    }
}
