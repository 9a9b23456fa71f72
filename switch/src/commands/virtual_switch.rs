//! The data plane on a clock that jumps from one event to the next, for `replay` and `trace`.
//!
//! That clock starts at the first frame, so a capture's date changes no verdict.

use std::path::Path;

use pipelines::{DropReason, Forwarding, Lookup, MAX_FRAME, Nanos, TcpFindings};

use super::virtual_record::VirtualRecord;
use super::virtual_workers::VirtualWorkers;
use crate::api;
use crate::capture::{Arrival, Captured, Link, Merged, Writer};
use crate::config::Config;
use crate::rtt::Tally;
use crate::util::error::Error;

/// Opens the capture of each port in `files`.
pub(crate) fn open_inputs(config: &Config, files: &[(usize, &Path)]) -> Result<Merged, Error> {
    let ports = &config.plane.ports;
    let looks_inside =
        config.plane.subscribers.as_ref().is_some_and(|all| all.lookup == Lookup::Inner);
    let link = |port: usize| {
        let is_reached =
            |other: usize| config.plane.forwarding == Forwarding::Bridge || other / 2 == port / 2;
        let reached = ports.iter().enumerate().filter(|&(other, _)| is_reached(other));
        let longest_mtu = reached.map(|(_, other)| other.mtu).max().unwrap_or_default();
        Link { port, mtu: ports[port].mtu, longest_mtu, looks_inside }
    };
    Merged::open(files.iter().map(|&(port, path)| (link(port), path)))
}

pub(crate) struct VirtualSwitch {
    pub(crate) workers: VirtualWorkers<Captured>,
    /// For each port. Frames that leave a port without one are counted and discarded.
    pub(crate) writers: Vec<Option<Writer>>,
    pub(crate) now: Nanos,
    origin: Option<Nanos>,
    /// As the events so far have left it.
    config: Config,
    next_event: Option<Nanos>,
    /// With the index of its port.
    pub(crate) record: Option<(usize, VirtualRecord)>,
    measuring: Option<Measuring>,
}

/// How often the workers' findings are taken, as on a running switch.
const FINDINGS_INTERVAL: Nanos = Nanos::from_millis(250);

/// It is there while round trips are measured.
struct Measuring {
    tally: Tally,
    spare_findings: TcpFindings,
    taken_at: Nanos,
}

impl VirtualSwitch {
    /// It has so many `workers`, whatever the config has.
    pub(crate) fn new(config: &Config, workers: usize) -> Result<Self, Error> {
        let is_shared = |port| Ok(config.needs_one_worker(port)?.is_none());
        let shared = (0..config.ports.len()).map(is_shared).collect::<Result<_, Error>>()?;
        let workers = VirtualWorkers::sharing(&config.plane, workers, shared);
        let mut workers = workers.map_err(|error| Error::Input(error.to_string()))?;
        let mut measuring = None;
        if config.measures_rtt() {
            workers.watch_tcp();
            let tally = Tally::new(config.ports.len());
            measuring = Some(Measuring {
                tally,
                spare_findings: TcpFindings::default(),
                taken_at: Nanos::ZERO,
            });
        }
        Ok(Self {
            workers,
            measuring,
            writers: config.ports.iter().map(|_| None).collect(),
            now: Nanos::ZERO,
            origin: None,
            config: config.clone(),
            record: None,
            next_event: config.next_event(Nanos::ZERO),
        })
    }

    /// Runs up to the next frame of `inputs`, and hands it over to be received at `self.now`.
    pub(crate) fn next_arrival(&mut self, inputs: &mut Merged) -> Result<Option<Arrival>, Error> {
        let Some(arrival) = inputs.next()? else { return Ok(None) };
        let origin = *self.origin.get_or_insert(arrival.time);
        if let Some((_, record)) = &mut self.record {
            record.recorder.settings.origin_unix_s = Some(origin.as_secs_f64());
        }
        let now = arrival.time - origin;
        self.run_until(now)?;
        self.now = now;
        if self.measuring.as_ref().is_some_and(|own| now >= own.taken_at + FINDINGS_INTERVAL) {
            self.take_findings();
        }
        Ok(Some(arrival))
    }

    fn take_findings(&mut self) {
        let Some(Measuring { tally, spare_findings, taken_at }) = &mut self.measuring else {
            return;
        };
        self.workers
            .take_tcp_findings(spare_findings, |findings| tally.add(&self.config.plane, findings));
        *taken_at = self.now;
    }

    /// By port, what has been measured of TCP so far, if the config asks for that.
    pub(crate) fn measured(&mut self) -> Option<Vec<api::Measured>> {
        self.take_findings();
        Some(self.measuring.as_ref()?.tally.port_totals())
    }

    /// Logs what did not reach a queue as it was captured.
    pub(crate) fn warn_of_departures(&self, inputs: &Merged) {
        for warning in inputs.warnings() {
            tracing::warn!("{warning}");
        }
        let oversize: u64 =
            self.workers.stats().iter().map(|port| port.drops[DropReason::Oversize]).sum();
        if oversize > 0 {
            tracing::warn!(
                "{oversize} frames were dropped as oversize, because no port takes over {MAX_FRAME} bytes"
            );
        }
    }

    /// Sends all that is due up to `end`, each frame at its own time, and carries out the events on the way.
    pub(crate) fn run_until(&mut self, end: Nanos) -> Result<(), Error> {
        loop {
            let tick = self.record.as_ref().map(|(_, record)| record.next_tick());
            let next = [self.next_event, tick].into_iter().flatten().min();
            let Some(at) = next.filter(|&at| at <= end && at < Nanos::MAX) else {
                return self.send_until(end);
            };
            self.send_until(at - Nanos(1))?;
            let is_waiting =
                (0..self.writers.len()).any(|port| self.workers.next_deadline(port).is_some());
            let is_held = self
                .workers
                .planes
                .iter()
                .any(|plane| (0..plane.ports()).any(|port| plane.queued(port) > 0));
            // What comes after the last frame has left would only lengthen the replay.
            if end == Nanos::MAX && !is_waiting && (!is_held || self.next_event.is_none()) {
                return Ok(());
            }
            if Some(at) == tick {
                self.take_counts(
                    at,
                    if is_waiting { at } else { end.min(self.next_event.unwrap_or(end)) },
                )?;
            } else {
                self.carry_out_events(at)?;
            }
        }
    }

    /// Has the record take its tick `at` this time. If the link is then idle for long, up to `idle_until`, that
    /// becomes one interval.
    fn take_counts(&mut self, at: Nanos, idle_until: Nanos) -> Result<(), Error> {
        const LONG: Nanos = Nanos::from_secs(60);
        let Some((_, record)) = &mut self.record else { return Ok(()) };
        self.now = self.now.max(at);
        record.tick(&mut self.workers, self.now, &ToString::to_string)?;
        let last_end = record.recorder.interval_end_by(idle_until);
        if record.recorder.interval_end_by(at) == at && last_end > at + LONG {
            self.now = last_end;
            record.tick(&mut self.workers, self.now, &ToString::to_string)?;
        }
        Ok(())
    }

    fn carry_out_events(&mut self, at: Nanos) -> Result<(), Error> {
        self.now = self.now.max(at);
        let after = at + Nanos(1);
        let applied = self.config.apply_events(at..after)?;
        self.workers.apply(self.now, &self.config.plane).map_err(Error::Input)?;
        self.next_event = self.config.next_event(after);
        let Some((recorded, record)) = &mut self.record else { return Ok(()) };
        let recorder = &mut record.recorder;
        recorder.settings = recorder.settings.after_change(&self.config, *recorded);
        for (port, change) in applied {
            recorder.note_change(format!("event {} {change}", self.config.ports[port].name));
        }
        Ok(())
    }

    /// Ends any record, with all that has been sent.
    pub(crate) fn finish_record(&mut self) -> Result<(), Error> {
        let Some((_, mut record)) = self.record.take() else { return Ok(()) };
        // The last frame may have left just as a tick began.
        record.tick(&mut self.workers, self.now + Nanos(1), &ToString::to_string)?;
        record.finish()
    }

    fn send_until(&mut self, end: Nanos) -> Result<(), Error> {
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
