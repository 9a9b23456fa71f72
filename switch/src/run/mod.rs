//! `twolane run`: opens the ports, starts the worker and the services, and keeps time for them.

mod census;
mod devices;
mod fit;
mod host;
mod idle;
mod keeper;
mod ledger;
mod mailbox;
mod notify;
mod outlet;
mod plan;
mod ports;
mod signals;
mod wait;
mod worker;

use std::hash::{BuildHasher, RandomState};
use std::net::TcpListener;
use std::num::NonZeroU64;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use dpdk_bindings::{Eal, Interface, Lcore, Port};
use pipelines::{DataPlane, DropReason, Nanos};
use rustix::thread::set_current_timer_slack;
use serde_json::Value;

pub use self::devices::Devices;
use self::fit::{Fixture, fit};
pub use self::host::allowed_cpus;
pub(crate) use self::host::{has_huge_pages, huge_page_remedy};
pub(crate) use self::keeper::{Keeper, News};
use self::ledger::DeviceState;
pub(crate) use self::ledger::Snapshot;
use self::mailbox::Mailbox;
pub(crate) use self::plan::pool_memory;
use self::plan::{Plan, Route};
use self::signals::{Signal, Signals};
use self::worker::Worker;
use crate::config::Config;
use crate::outputs::{Output, write_failed};
use crate::report::Totals;
use crate::{Error, control, hdr_log, metrics};

/// How often links and overload are looked at.
const TICK: Nanos = Nanos::from_millis(250);
/// How long streams get to write their last lines.
const FAREWELL: Duration = Duration::from_secs(2);

/// What the command line adds to the config.
pub(crate) struct Options {
    pub(crate) duration: Option<Nanos>,
    /// How long to wait for the kernel interfaces.
    pub(crate) wait: Option<Nanos>,
    pub(crate) busy_poll: bool,
    pub(crate) interval: Option<Nanos>,
    pub(crate) control: Option<control::Listener>,
    pub(crate) metrics: Option<TcpListener>,
    pub(crate) hdr_log: Option<Output>,
}

/// Returns the totals, and whether the histogram log was written.
pub(crate) fn run(
    config: &Config,
    mut options: Options,
) -> Result<(Value, Result<(), Error>), Error> {
    // From here on a signal waits its turn, so that no device is left half set up.
    let signals = Signals::catch().map_err(|error| cannot("handle signals", &error))?;
    let cpus = host::cpus(config)?;
    options.wait.map_or(Ok(()), |limit| wait::for_interfaces(config, limit, &signals))?;
    let mut plans = plan::plan(config)?;
    let _claims = plan::claim(&plans)?;
    let mut opened = ports::open(config, &cpus, &mut plans)?;
    let fixtures: Vec<_> = plans
        .iter()
        .map(|plan| Fixture { settings: plan.settings.clone(), link_rate: plan.link_rate })
        .collect();
    let (running, placement) =
        (as_opened(config, &plans, &opened.ports, &fixtures)?, config.placement());
    let owners: Vec<usize> = placement.iter().map(|place| place.tx).collect();
    let planes = DataPlane::for_workers(&running.plane, cpus.workers.len(), &owners)
        .map_err(|error| Error::Input(error.to_string()))?;
    let totals = Totals::of(&planes[0], Nanos::ZERO);
    let guesses_checksums = |port: usize| plans[port].guesses_checksums(opened.ports[port].0);
    let workers =
        Worker::all(planes, std::mem::take(&mut opened.queues), &placement, guesses_checksums);
    let needs_polling = config.hands_over() || plans.iter().any(|plan| plan.is_physical);
    let busy_poll = options.busy_poll || config.dpdk.busy_poll.unwrap_or(needs_polling);

    let devices = || plans.iter().zip(&opened.ports).map(device_state).collect::<Vec<_>>();
    let (start, started) = (Instant::now(), SystemTime::now());
    let first = Snapshot {
        config: Arc::new(running),
        started,
        cpus: cpus.workers.clone(),
        totals,
        loads: vec![Default::default(); workers.len()],
        devices: devices(),
        pool: opened.buffers(),
        changes: [0; 2],
        interval: None,
    };
    let mailboxes = workers
        .iter()
        .map(|_| Mailbox::new())
        .collect::<Result<_, _>>()
        .map_err(|error| cannot("start a worker", &error))?;
    let keeper = Arc::new(Keeper::new(mailboxes, config.clone(), fixtures, first));
    let streams = Arc::new(());
    let logged = start_services(&mut options, &keeper, &streams, started)?;

    let mut last = forward(workers, &keeper, opened.eal, &cpus.workers, start, busy_poll, || {
        tracing::info!(
            "ready: {} workers on CPUs {:?}, {} buffers {} huge pages, {}",
            if busy_poll { "busy-polling" } else { "adaptive" },
            cpus.workers,
            opened.buffers().0,
            if opened.huge_pages { "in" } else { "without" },
            dpdk_bindings::version(),
        );
        notify::ready();
        keep_time(&keeper, &signals, &options, start, |ends_interval| {
            keeper.tick(devices(), opened.buffers().1, ends_interval)
        })
    })?;

    if last.totals.ports.iter().any(|port| port.drops[DropReason::Oversize] > 0) {
        tracing::warn!(
            "some frames were too long for a port: raise its MTU. If they were merged by an offload, \
             run `ethtool -K IFACE gro off lro off` on it, and `ethtool -K IFACE tx off` on a veth's peer"
        );
    }
    last.devices = devices();
    // This closes the ports, whose drivers give their buffers back.
    opened.ports.clear();
    last.pool = opened.buffers();
    let give_up = Instant::now() + FAREWELL;
    while Arc::strong_count(&streams) > 1 && Instant::now() < give_up {
        thread::sleep(Duration::from_millis(1));
    }
    Ok((
        last.to_json(),
        logged.map_or(Ok(()), |result| {
            result.try_recv().unwrap_or_else(|_| {
                Err(Error::Runtime("--hdr-log: its reader does not keep up".into()))
            })
        }),
    ))
}

fn cannot(action: &str, error: &dyn std::error::Error) -> Error {
    Error::Runtime(format!("cannot {action}: {error}"))
}

/// The config once the devices have had their say on rate and MTU.
fn as_opened(
    config: &Config,
    plans: &[Plan<'_>],
    ports: &[(&'static str, Port)],
    fixtures: &[Fixture],
) -> Result<Config, Error> {
    let mut running = config.clone();
    running.plane.seed = RandomState::new().hash_one(());
    for (index, (plan, (driver, _))) in plans.iter().zip(ports).enumerate() {
        plan.settings
            .validate()
            .map_err(|error| plan.port.device_place.error(format!("on this device, {error}")))?;
        log_port(plan, driver);
        running.plane.ports[index] = plan.settings.clone();
        (running.ports[index].sets_rate, running.ports[index].sets_mtu) = (true, true);
    }
    // The pool was sized for these, whatever rate a link has come up at.
    if let Some(own) = &mut running.plane.subscribers {
        own.buffers = own.ports.map(|port| Some(plans[port].subscriber_buffers));
    }
    let mut warnings = Vec::new();
    let running = fit(&running, fixtures, &mut warnings);
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    running
}

fn device_state((plan, (driver, port)): (&Plan<'_>, &(&'static str, Port))) -> DeviceState {
    let speed = match &plan.route {
        Route::Dpdk => port.link_speed(),
        Route::Xdp { interface, .. } | Route::Packet(interface) => Interface::find(&interface.name)
            .ok()
            .filter(|now| now.is_running && now.index == interface.index)
            .map(|now| now.speed.unwrap_or(0)),
    };
    DeviceState {
        driver,
        has_link: speed.is_some(),
        speed: speed.filter(|_| plan.is_physical),
        losses: port.stats(),
    }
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
    if let (Route::Xdp { interface, .. }, "af_xdp") = (&plan.route, driver)
        && let Some(warning) = plan::merged_frames(interface)
    {
        tracing::warn!("port {:?}: {warning}, or use the driver af_packet", plan.port.name);
    }
    if driver == "af_xdp" {
        tracing::warn!(
            "port {:?}: AF_XDP loses VLAN tags that are offloaded, as a VLAN interface's on a veth's peer are; \
             for tagged traffic use the driver af_packet, or `ethtool -K IFACE txvlan off tx-vlan-stag-hw-insert off` on the peer (on a NIC, `rxvlan off`)",
            plan.port.name
        );
    }
}

/// Returns where the outcome of the histogram log will come, if there is one.
fn start_services(
    options: &mut Options,
    keeper: &Arc<Keeper>,
    streams: &Arc<()>,
    started: SystemTime,
) -> Result<Option<mpsc::Receiver<Result<(), Error>>>, Error> {
    if let Some(listener) = &options.control {
        listener
            .serve(keeper.clone(), streams)
            .map_err(|error| cannot("serve the control socket", &error))?;
        tracing::info!("control socket at {:?}", listener.path);
    }
    if let Some(listener) = options.metrics.take() {
        let address = listener
            .local_addr()
            .and_then(|address| metrics::serve(listener, keeper.clone()).map(|()| address));
        tracing::info!(
            "metrics at http://{}/metrics",
            address.map_err(|error| cannot("serve metrics", &error))?
        );
    }
    let Some(output) = options.hdr_log.take() else { return Ok(None) };
    let (path, file, news) = (output.path.clone(), output.begin()?, keeper.subscribe(true));
    let names: Vec<String> = keeper.config().port_names().into_iter().map(String::from).collect();
    let ((done, outcome), held, keeper) = (mpsc::channel(), streams.clone(), keeper.clone());
    let thread = thread::Builder::new().name("hdr-log".into()).spawn(move || {
        let news = news;
        let result = hdr_log::write(file, &names, started, &news.news).and_then(|()| {
            if keeper.has_stopped() { Ok(()) } else { Err("it does not keep up".into()) }
        });
        let _ = done.send(
            result
                .map_err(|error| write_failed(&path, &*error))
                .inspect_err(|error| tracing::warn!("{error}")),
        );
        drop(held);
    });
    thread.map(|_| Some(outcome)).map_err(|error| cannot("start the histogram log", &error))
}

/// Runs each worker on its CPU for as long as `meanwhile` takes.
fn forward(
    workers: Vec<Worker>,
    keeper: &Keeper,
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
            workers.into_iter().zip(&keeper.mailboxes).zip(cpus).map(spawn).collect();
        let all_run = threads.iter().all(|thread| thread.is_ok() && has_started.recv() == Ok(true));
        let served =
            if all_run { meanwhile().and_then(|()| keeper.count_stations()) } else { Ok(()) };
        let last = keeper.stop();
        let join = |thread: thread::ScopedJoinHandle<'_, _>| {
            thread.join().map_err(|_| Error::Runtime("a worker failed".into()))?
        };
        threads.into_iter().try_for_each(|thread| join(thread?)).and(served).and(last)
    })
}

fn become_worker(eal: Eal, cpu: usize) -> Result<Lcore, Error> {
    host::move_to(&[cpu])
        .map_err(|error| cannot(&format!("move the worker to CPU {cpu}"), &error))?;
    // The default slack of 50 µs would only make the shaper's sleeps less exact.
    let _ = set_current_timer_slack(NonZeroU64::new(1_000));
    eal.register_thread().map_err(|error| Error::Runtime(error.to_string()))
}

/// Calls `tick` regularly, with whether an interval ends, until it is time to stop.
fn keep_time(
    keeper: &Keeper,
    signals: &Signals,
    options: &Options,
    start: Instant,
    tick: impl Fn(bool) -> Result<(), Error>,
) -> Result<(), Error> {
    let clock = || Nanos(start.elapsed().as_nanos() as u64);
    let end = clock() + options.duration.unwrap_or(Nanos::MAX);
    let (mut last_interval, mut last_census) = (Nanos::ZERO, Nanos::ZERO);
    loop {
        let length = options.interval.unwrap_or_else(|| keeper.config().interval);
        match signals.wait(((last_interval + length).min(end) - clock()).min(TICK)) {
            Some(Signal::Stop) => return Ok(()),
            // The outcome is an event, and so is logged.
            Some(Signal::Reload) => _ = keeper.reload(),
            None => {}
        }
        let now = clock();
        if now >= end {
            return Ok(());
        }
        let ends_interval = now >= last_interval + length;
        tick(ends_interval)?;
        if ends_interval {
            last_interval = now - Nanos((now - last_interval).0 % length.0);
        }
        if now >= last_census + Nanos::from_secs(1) {
            keeper.count_stations()?;
            last_census = clock();
        }
    }
}
