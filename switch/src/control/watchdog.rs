//! Notices a thread that is stuck, and then lets systemd's watchdog run out.
//!
//! Every worker is asked for its statistics four times a second, so one that is stuck soon has a
//! request unanswered. This costs the packet path nothing.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use super::notify;
use crate::datapath::pulse::Pulse;

/// A worker answers between any two bursts.
pub(crate) const WORKER_PATIENCE: Duration = Duration::from_secs(2);
/// A driver may wait for its device's reset for tens of seconds.
pub(crate) const DRIVER_PATIENCE: Duration = Duration::from_secs(90);
const PERIOD: Duration = Duration::from_millis(500);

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
