//! Notices a thread that is stuck, and then lets systemd's watchdog run out.
//!
//! Every worker is asked for its statistics four times a second, so one that is stuck soon has a
//! request unanswered. This costs the packet path nothing.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::notify;

/// A worker answers between any two bursts.
pub(crate) const WORKER_PATIENCE: Duration = Duration::from_secs(2);
/// A driver may wait for its device's reset for tens of seconds.
pub(crate) const DRIVER_PATIENCE: Duration = Duration::from_secs(90);
const PERIOD: Duration = Duration::from_millis(500);

/// Since when a task has been under way.
#[derive(Default)]
pub(crate) struct Pulse(Mutex<Option<Instant>>);

/// The task ends when this is dropped.
pub(crate) struct Busy<'a>(&'a Pulse);

impl Pulse {
    pub(crate) fn busy(&self) -> Busy<'_> {
        self.set(Some(Instant::now()));
        Busy(self)
    }

    fn set(&self, since: Option<Instant>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = since;
    }

    fn busy_for(&self) -> Duration {
        let since = *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        since.map_or(Duration::ZERO, |since| since.elapsed())
    }
}

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.set(None);
    }
}

pub(crate) struct Watched<'a> {
    /// Such as `the worker on CPU 2`.
    pub(crate) name: String,
    pub(crate) pulse: &'a Pulse,
    pub(crate) patience: Duration,
}

/// Runs until the sender of `running` is dropped.
pub(crate) fn watch(threads: &[Watched<'_>], running: &Receiver<()>) {
    let limit = notify::watchdog_limit();
    let period = limit.map_or(PERIOD, |limit| (limit / 4).clamp(Duration::from_millis(1), PERIOD));
    let mut was_stuck = false;
    while running.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
        let stuck = threads.iter().find(|thread| thread.pulse.busy_for() > thread.patience);
        match stuck {
            None if limit.is_some() => notify::alive(),
            Some(thread) if !was_stuck => {
                tracing::error!(
                    "{} has been stuck for {} s",
                    thread.name,
                    thread.patience.as_secs()
                );
            }
            _ => {}
        }
        was_stuck = stuck.is_some();
    }
}
