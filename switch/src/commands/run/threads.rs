//! The threads of a running switch: the workers, the supervisor of the devices, the clock and the
//! watchdog.

use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Instant;

use dpdk_bindings::Eal;
use pipelines::Nanos;

use super::RunArgs;
use super::signals::{Signal, Signals};
use crate::control::ControlPlane;
use crate::control::supervisor::{Request, Supervisor};
use crate::control::watchdog::{self, DRIVER_PATIENCE, WORKER_PATIENCE, Watched};
use crate::datapath::host::become_worker;
use crate::datapath::idle::Idling;
use crate::datapath::mailbox::Mailbox;
use crate::datapath::pools::Pools;
use crate::datapath::pulse::Pulse;
use crate::datapath::worker::Worker;
use crate::rtt::Controller;
use crate::stats::snapshot::Snapshot;
use crate::util::error::Error;
use crate::util::priority::raise_priority;

/// How often the workers are asked for their statistics.
const TICK: Nanos = Nanos::from_millis(250);

/// How the workers are run.
pub(super) struct WorkerThreads<'a> {
    pub(super) eal: Eal,
    /// By worker.
    pub(super) cpus: &'a [usize],
    /// The origin of their clocks.
    pub(super) start: Instant,
    pub(super) idling: Idling,
    /// Whether they take a higher priority. They must not if that could starve our other threads.
    pub(super) raise_priority: bool,
}

impl WorkerThreads<'_> {
    /// Runs each worker on its CPU for as long as `meanwhile` takes, and returns the last statistics.
    pub(super) fn run(
        &self,
        workers: Vec<Worker>,
        control_plane: &ControlPlane,
        meanwhile: impl FnOnce() -> Result<(), Error>,
    ) -> Result<Snapshot, Error> {
        thread::scope(|scope| {
            // Each is a failure to start, or a thread that reports whether it got its CPU.
            let mut threads = Vec::new();
            let mut all_run = true;
            for (index, worker) in workers.into_iter().enumerate() {
                let mailbox = &control_plane.mailboxes[index];
                let (started, has_started) = mpsc::channel();
                let work = move || self.work(worker, self.cpus[index], mailbox, &started);
                let thread = thread::Builder::new().name("worker".into()).spawn_scoped(scope, work);
                if thread.is_err() {
                    mailbox.close();
                }
                all_run &= has_started.recv() == Ok(true);
                threads.push(thread);
            }

            let mut served = Ok(());
            if all_run {
                served = meanwhile().and_then(|()| control_plane.count_stations());
            }
            let last = control_plane.stop();
            // A worker's own failure says more than what followed from it.
            for thread in threads {
                let thread = thread.map_err(|error| Error::cannot("start a worker", error))?;
                let worked = thread.join().map_err(|_| Error::Runtime("a worker failed".into()))?;
                worked?;
            }
            served?;
            last
        })
    }

    /// A worker's whole thread.
    fn work(
        &self,
        mut worker: Worker,
        cpu: usize,
        mailbox: &Mailbox,
        started: &mpsc::Sender<bool>,
    ) -> Result<(), Error> {
        let lcore = become_worker(self.eal, cpu);
        let _ = started.send(lcore.is_ok());
        if lcore.is_ok() {
            if self.raise_priority {
                raise_priority();
            }
            worker.run(mailbox, self.start, self.idling);
            // Its buffers go back while this thread is still an lcore.
            drop(worker);
        }
        mailbox.close();
        lcore.map(drop)
    }
}

/// Runs the supervisor on this thread, which started the devices and so has their drivers' timers,
/// and the watchdog on another, for as long as `keep_time` takes on a third.
pub(super) fn supervise(
    control_plane: &ControlPlane,
    supervisor: &mut Supervisor<'_>,
    requests: Receiver<Request>,
    cpus: &[usize],
    keep_time: impl FnOnce() -> Result<(), Error> + Send,
) -> Result<(), Error> {
    let supervisor_pulse = Pulse::default();
    let mut watched = vec![Watched {
        name: "a device's driver".into(),
        pulse: &supervisor_pulse,
        patience: DRIVER_PATIENCE,
    }];
    for (mailbox, cpu) in control_plane.mailboxes.iter().zip(cpus) {
        let name = format!("the worker on CPU {cpu}");
        watched.push(Watched { name, pulse: &mailbox.pulse, patience: WORKER_PATIENCE });
    }
    thread::scope(|scope| {
        let (_until_return, running) = mpsc::channel();
        let watched = &watched;
        thread::Builder::new()
            .name("watchdog".into())
            .spawn_scoped(scope, move || watchdog::watch(watched, &running))
            .map_err(|error| Error::cannot("start the watchdog", error))?;
        let clock = thread::Builder::new()
            .name("clock".into())
            .spawn_scoped(scope, || {
                let result = keep_time();
                control_plane.stop_supervisor();
                result
            })
            .map_err(|error| Error::cannot("start the clock", error))?;
        supervisor.run(control_plane, requests, &supervisor_pulse);
        clock.join().map_err(|_| Error::Runtime("the clock failed".into()))?
    })
}

/// Takes samples, ends intervals, carries out timed events and obeys signals, until it is time to stop.
pub(super) fn keep_time(
    control_plane: &ControlPlane,
    signals: &Signals,
    args: &RunArgs,
    start: Instant,
    pools: &Pools,
) -> Result<(), Error> {
    let clock = || Nanos(start.elapsed().as_nanos() as u64);
    let end = clock() + args.duration.unwrap_or(Nanos::MAX);
    let mut last_interval = Nanos::ZERO;
    let mut last_station_count = Nanos::ZERO;
    loop {
        let length = args.interval.unwrap_or_else(|| control_plane.config().interval);
        let next_due = (last_interval + length).min(end);
        let until_event = control_plane.run_events();
        let tick = if control_plane.config().autorate.is_empty() { TICK } else { Controller::TICK };
        match signals.wait((next_due - clock()).min(tick).min(until_event)) {
            Some(Signal::Stop) => {
                if let Some(successor) = control_plane.successor.get() {
                    successor.hand_over();
                }
                return Ok(());
            }
            // The outcome is an event, and so is logged.
            Some(Signal::Reload) => {
                let _ = control_plane.reload(false);
            }
            None => {}
        }
        let now = clock();
        if now >= end {
            return Ok(());
        }
        control_plane.run_events();
        let ends_interval = now >= last_interval + length;
        control_plane.tick(pools.free(), ends_interval)?;
        if ends_interval {
            // The intervals stay on their grid, however late this is.
            last_interval = now - Nanos((now - last_interval).0 % length.0);
        }
        if now >= last_station_count + Nanos::from_secs(1) {
            control_plane.count_stations()?;
            last_station_count = clock();
        }
    }
}
