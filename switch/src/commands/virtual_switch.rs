//! The data plane on a clock that jumps from one event to the next, for `replay` and `trace`.
//!
//! That clock starts at the first frame, so a capture's date changes no verdict.

use pipelines::Nanos;

use super::virtual_workers::VirtualWorkers;
use crate::capture::Captured;
use crate::capture::Writer;
use crate::capture::{Arrival, Merged};
use crate::config::Config;
use crate::util::error::Error;

pub(crate) struct VirtualSwitch {
    pub(crate) workers: VirtualWorkers<Captured>,
    /// For each port. Frames that leave a port without one are counted and discarded.
    pub(crate) writers: Vec<Option<Writer>>,
    pub(crate) now: Nanos,
    origin: Option<Nanos>,
}

impl VirtualSwitch {
    /// It has so many `workers`, whatever the config has.
    pub(crate) fn new(config: &Config, workers: usize) -> Result<Self, Error> {
        let workers = VirtualWorkers::new(&config.plane, workers);
        Ok(Self {
            workers: workers.map_err(|error| Error::Input(error.to_string()))?,
            writers: config.ports.iter().map(|_| None).collect(),
            now: Nanos::ZERO,
            origin: None,
        })
    }

    /// Runs up to the next frame of `inputs`, and hands it over to be received at `self.now`.
    pub(crate) fn next_arrival(&mut self, inputs: &mut Merged) -> Result<Option<Arrival>, Error> {
        let Some(arrival) = inputs.next()? else { return Ok(None) };
        let origin = *self.origin.get_or_insert(arrival.time);
        let now = arrival.time - origin;
        self.run_until(now)?;
        self.now = now;
        Ok(Some(arrival))
    }

    /// Sends all that is due up to `end`, each frame at its own time.
    pub(crate) fn run_until(&mut self, end: Nanos) -> Result<(), Error> {
        loop {
            let deadline = |port: usize| {
                let (due, worker) = self.workers.next_deadline(port)?;
                Some((due, port, worker))
            };
            let next = (0..self.writers.len()).filter_map(deadline).min();
            let Some((due, port, worker)) = next.filter(|&(due, ..)| due <= end) else {
                return Ok(());
            };
            self.now = self.now.max(due);
            let sent = self.workers.transmit(worker, port, self.now);
            if let (Some(frame), Some(writer)) = (sent, &mut self.writers[port]) {
                writer.write(self.origin.unwrap_or_default() + self.now, &frame)?;
            }
        }
    }
}
