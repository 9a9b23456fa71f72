//! The threads of a running switch: the workers, the supervisor of the devices, the clock and the
//! watchdog.

use std::num::NonZeroU64;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Instant;

use dpdk_bindings::{Eal, Lcore};
use pipelines::Nanos;
use rustix::thread::set_current_timer_slack;

use super::signals::{Signal, Signals};
use super::{Options, cannot};
use crate::control::supervisor::{Request, Supervisor};
use crate::control::watchdog::{DRIVER_PATIENCE, Pulse, WORKER_PATIENCE, Watched};
use crate::control::{ControlPlane, watchdog};
use crate::datapath::host;
use crate::datapath::mailbox::Mailbox;
use crate::datapath::pools::Pools;
use crate::datapath::worker::Worker;
use crate::stats::aggregator::Snapshot;
use crate::util::error::Error;

/// How often the workers are asked for their statistics.
const TICK: Nanos = Nanos::from_millis(250);

/// Runs each worker on its CPU for as long as `meanwhile` takes.
pub(crate) fn forward(
    workers: Vec<Worker>,
    control_plane: &ControlPlane,
    eal: Eal,
    cpus: &[usize],
    start: Instant,
    busy_poll: bool,
    meanwhile: impl FnOnce() -> Result<(), Error>,
) -> Result<Snapshot, Error> {
    let (started, has_started) = mpsc::channel();
    thread::scope(|scope| {
        let spawn = |((worker, mailbox), &cpu): ((Worker, _), &usize)| {
            let (mailbox, started): (&Mailbox, _) = (mailbox, started.clone());
            let thread =
                thread::Builder::new().name("worker".into()).spawn_scoped(scope, move || {
                    let lcore = become_worker(eal, cpu);
                    let _ = started.send(lcore.is_ok());
                    let result = lcore.map(|_lcore| worker.run(mailbox, start, busy_poll));
                    mailbox.close();
                    result
                });
            thread
                .inspect_err(|_| mailbox.close())
                .map_err(|error| cannot("start a worker", &error))
        };
        let threads: Vec<_> =
            workers.into_iter().zip(&control_plane.mailboxes).zip(cpus).map(spawn).collect();
        let all_run = threads.iter().all(|thread| thread.is_ok() && has_started.recv() == Ok(true));
        let served = if all_run {
            meanwhile().and_then(|()| control_plane.count_stations())
        } else {
            Ok(())
        };
        let last = control_plane.stop();
        let join = |thread: thread::ScopedJoinHandle<'_, _>| {
            thread.join().map_err(|_| Error::Runtime("a worker failed".into()))?
        };
        threads.into_iter().try_for_each(|thread| join(thread?)).and(served).and(last)
    })
}

pub(crate) fn become_worker(eal: Eal, cpu: usize) -> Result<Lcore, Error> {
    host::move_to(&[cpu])
        .map_err(|error| cannot(&format!("move the worker to CPU {cpu}"), &error))?;
    // The default slack of 50 µs would only make the shaper's sleeps less exact.
    let _ = set_current_timer_slack(NonZeroU64::new(1_000));
    eal.register_thread().map_err(|error| Error::Runtime(error.to_string()))
}

/// Runs the supervisor on this thread, which started the devices and so has their drivers' timers,
/// and the watchdog on another, for as long as `keep_time` takes on a third.
pub(crate) fn control(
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
            .map_err(|error| cannot("start the watchdog", &error))?;
        let clock = thread::Builder::new()
            .name("clock".into())
            .spawn_scoped(scope, || {
                let result = keep_time();
                control_plane.stop_supervisor();
                result
            })
            .map_err(|error| cannot("start the clock", &error))?;
        supervisor.run(control_plane, requests, &supervisor_pulse);
        clock.join().map_err(|_| Error::Runtime("the clock failed".into()))?
    })
}

/// Takes samples, ends intervals and obeys signals, until it is time to stop.
pub(crate) fn keep_time(
    control_plane: &ControlPlane,
    signals: &Signals,
    options: &Options,
    start: Instant,
    pools: &Pools,
) -> Result<(), Error> {
    let clock = || Nanos(start.elapsed().as_nanos() as u64);
    let end = clock() + options.duration.unwrap_or(Nanos::MAX);
    let (mut last_interval, mut last_census) = (Nanos::ZERO, Nanos::ZERO);
    loop {
        let length = options.interval.unwrap_or_else(|| control_plane.config().interval);
        match signals.wait(((last_interval + length).min(end) - clock()).min(TICK)) {
            Some(Signal::Stop) => return Ok(()),
            // The outcome is an event, and so is logged.
            Some(Signal::Reload) => _ = control_plane.reload(),
            None => {}
        }
        let now = clock();
        if now >= end {
            return Ok(());
        }
        let ends_interval = now >= last_interval + length;
        control_plane.tick(pools.free(), ends_interval)?;
        if ends_interval {
            last_interval = now - Nanos((now - last_interval).0 % length.0);
        }
        if now >= last_census + Nanos::from_secs(1) {
            control_plane.count_stations()?;
            last_census = clock();
        }
    }
}
