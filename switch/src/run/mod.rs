//! `twolane run`: opens the ports, starts the worker, and waits for the reason to stop.

mod host;
mod idle;
mod outlet;
mod plan;
mod ports;
mod worker;

use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind, Read};
use std::num::NonZeroU64;
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use dpdk_bindings::{Eal, Lcore};
use pipelines::{DataPlane, DropReason, Nanos};
use rustix::thread::{CpuSet, sched_setaffinity, set_current_timer_slack};
use signal_hook::consts::{SIGINT, SIGTERM};

use self::plan::Plan;
use self::worker::{Stop, Worker};
use crate::Error;
use crate::config::Config;
use crate::report::{Live, Report, Totals};

pub(crate) fn run(config: &Config, duration: Option<Nanos>) -> Result<Report<'_>, Error> {
    // From here on a signal waits its turn, so that no device is left half set up.
    let signals = stop_signals().map_err(|error| cannot("handle signals", &error))?;
    let cpus = host::cpus(&config.dpdk)?;
    let mut plans = plan::plan(config)?;
    let _claims = plan::claim(&plans)?;
    let opened = ports::open(&config.dpdk, &cpus, &mut plans)?;

    let mut settings = config.plane.clone();
    settings.seed = RandomState::new().hash_one(());
    for ((plan, (driver, _)), settings) in plans.iter().zip(&opened.ports).zip(&mut settings.ports)
    {
        plan.settings
            .validate()
            .map_err(|error| plan.port.device_place.error(format!("on this device, {error}")))?;
        log_port(plan, driver);
        *settings = plan.settings.clone();
    }
    let plane = DataPlane::new(&settings).map_err(|error| Error::Input(error.to_string()))?;
    let worker = Worker::new(plane, opened.queues);
    let busy_poll = config.dpdk.busy_poll.unwrap_or(plans.iter().any(|plan| plan.is_physical));
    let totals = forward(worker, opened.eal, cpus.worker, busy_poll, || {
        tracing::info!(
            "ready: one {} worker on CPU {}, {} buffers {} huge pages, {}",
            if busy_poll { "busy-polling" } else { "adaptive" },
            cpus.worker,
            opened.pool.size(),
            if opened.huge_pages { "in" } else { "without" },
            dpdk_bindings::version(),
        );
        await_stop(&signals, duration);
    })?;

    if totals.ports.iter().any(|port| port.drops[DropReason::Oversize] > 0) {
        tracing::warn!(
            "some frames were too long for a port: raise its MTU, or turn off offloads that merge \
             packets with `ethtool -K IFACE tx off gro off lro off` on it and on a veth's peer"
        );
    }
    // This closes the ports, whose drivers give their buffers back.
    let devices = opened.ports.into_iter().map(|(driver, port)| (driver, port.stats())).collect();
    let live = Live { devices, pool_size: opened.pool.size(), pool_free: opened.pool.available() };
    Ok(Report { config, totals, live: Some(live) })
}

fn cannot(action: &str, error: &dyn std::error::Error) -> Error {
    Error::Runtime(format!("cannot {action}: {error}"))
}

fn log_port(plan: &Plan<'_>, driver: &str) {
    let settings = &plan.settings;
    tracing::info!(
        "port {:?}: {} by {driver}, MTU {}, {}, {}, delay {}",
        plan.port.name,
        plan.port.device.name(),
        settings.mtu,
        settings.rate.map_or("unshaped".to_owned(), |rate| rate.to_string()),
        settings.queue.aqm.name(),
        settings.delay,
    );
    if driver == "af_xdp" {
        tracing::warn!(
            "port {:?}: AF_XDP loses VLAN tags that are offloaded, as a VLAN interface's on a veth's peer are; \
             for tagged traffic use the driver af_packet, or `ethtool -K IFACE txvlan off tx-vlan-stag-hw-insert off` on the peer (on a NIC, `rxvlan off`)",
            plan.port.name
        );
    }
}

/// Runs `worker` on `cpu` for as long as `meanwhile` takes.
fn forward(
    worker: Worker,
    eal: Eal,
    cpu: usize,
    busy_poll: bool,
    meanwhile: impl FnOnce(),
) -> Result<Totals, Error> {
    let stop = &Stop::new().map_err(|error| cannot("start the worker", &error))?;
    let (started, has_started) = mpsc::channel();
    thread::scope(|scope| {
        let thread = thread::Builder::new().name("worker".into()).spawn_scoped(scope, move || {
            let _lcore = become_worker(eal, cpu)?;
            let _ = started.send(());
            Ok(worker.run(stop, busy_poll))
        });
        let thread = thread.map_err(|error| cannot("start the worker", &error))?;
        if has_started.recv().is_ok() {
            meanwhile();
        }
        stop.request();
        thread.join().map_err(|_| Error::Runtime("the worker failed".into()))?
    })
}

fn become_worker(eal: Eal, cpu: usize) -> Result<Lcore, Error> {
    let mut only = CpuSet::new();
    only.set(cpu);
    sched_setaffinity(None, &only)
        .map_err(|error| cannot(&format!("move the worker to CPU {cpu}"), &error))?;
    // The default slack of 50 µs would only make the shaper's sleeps less exact.
    let _ = set_current_timer_slack(NonZeroU64::new(1_000));
    eal.register_thread().map_err(|error| Error::Runtime(error.to_string()))
}

/// A socket that becomes readable on SIGINT or SIGTERM.
fn stop_signals() -> io::Result<UnixStream> {
    let (reader, writer) = UnixStream::pair()?;
    for signal in [SIGINT, SIGTERM] {
        signal_hook::low_level::pipe::register(signal, writer.try_clone()?)?;
    }
    Ok(reader)
}

fn await_stop(mut signals: &UnixStream, duration: Option<Nanos>) {
    let end =
        duration.and_then(|duration| Instant::now().checked_add(Duration::from_nanos(duration.0)));
    loop {
        // A timeout of zero is refused, which ends the wait as well.
        let left = end.map(|end| end.saturating_duration_since(Instant::now()));
        match signals.set_read_timeout(left).and_then(|()| signals.read(&mut [0])) {
            Err(error)
                if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {}
            _ => return,
        }
    }
}
