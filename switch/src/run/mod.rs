//! `twolane run`: opens the ports, and starts the workers and the services.

mod census;
mod claim;
mod devices;
mod fit;
mod host;
mod idle;
mod interfaces;
mod keeper;
mod ledger;
mod mailbox;
mod notify;
mod outlet;
mod plan;
mod pools;
mod ports;
mod probe;
mod rehearsal;
mod services;
mod signals;
mod supervisor;
mod threads;
mod wait;
mod watchdog;
mod worker;

use std::hash::{BuildHasher, RandomState};
use std::net::TcpListener;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use dpdk_bindings::Port;
use pipelines::{DataPlane, DropReason, Nanos};
use serde_json::Value;

pub use self::devices::Devices;
use self::fit::{PortResources, fit};
pub use self::host::allowed_cpus;
pub(crate) use self::keeper::{ControlPlane, Notification};
pub(crate) use self::ledger::Snapshot;
use self::mailbox::Mailbox;
use self::plan::{Backend, PortSetup};
pub(crate) use self::pools::estimate as estimate_huge_pages;
use self::ports::Opening;
pub(crate) use self::rehearsal::{Rehearsal, rehearse};
use self::signals::Signals;
use self::supervisor::Supervisor;
use self::worker::Worker;
use crate::config::Config;
use crate::outputs::Output;
use crate::report::Totals;
use crate::{Error, control};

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
    let _claims = claim::claim(&plans)?;
    let mut opened = ports::open(config, &cpus, &mut plans)?;
    let fixtures: Vec<_> = plans
        .iter()
        .map(|plan| PortResources {
            settings: plan.settings.clone(),
            link_rate: plan.link_rate,
            has_nominal_speed: plan.has_nominal_speed,
        })
        .collect();
    let (running, placement) =
        (as_opened(config, &plans, &opened.ports, &fixtures)?, config.placement());
    let owners: Vec<usize> = placement.iter().map(|place| place.tx).collect();
    let planes = DataPlane::for_workers(&running.plane, cpus.workers.len(), &owners)
        .map_err(|error| Error::Input(error.to_string()))?;
    let totals = Totals::of(&planes[0], Nanos::ZERO);
    let guesses_checksums =
        |port: usize| plans[port].guesses_checksums(opened.ports[port].0.driver);
    let workers =
        Worker::all(planes, std::mem::take(&mut opened.queues), &placement, guesses_checksums);
    let needs_polling = config.hands_over() || plans.iter().any(|plan| plan.is_physical);
    let busy_poll = options.busy_poll || config.dpdk.busy_poll.unwrap_or(needs_polling);

    let ports = std::mem::take(&mut opened.ports);
    let mut supervisor = Supervisor::new(opened.eal, config, &plans, ports, &cpus.workers);
    let (to_supervisor, requests) = mpsc::channel();
    let pools = &opened.pools;
    let (start, started) = (Instant::now(), SystemTime::now());
    let first = Snapshot {
        config: Arc::new(running),
        started,
        cpus: cpus.workers.clone(),
        totals,
        loads: vec![Default::default(); workers.len()],
        devices: supervisor.states(),
        pool: (pools.size(), pools.free()),
        changes: [0; 2],
        interval: None,
    };
    let mailboxes = workers
        .iter()
        .map(|_| Mailbox::new())
        .collect::<Result<_, _>>()
        .map_err(|error| cannot("start a worker", &error))?;
    let keeper =
        Arc::new(ControlPlane::new(mailboxes, config.clone(), fixtures, first, to_supervisor));
    let streams = Arc::new(());
    let logged = services::start(&mut options, &keeper, &streams, started)?;

    let mut last =
        threads::forward(workers, &keeper, opened.eal, &cpus.workers, start, busy_poll, || {
            tracing::info!(
                "ready: {} workers on CPUs {:?}, {} buffers {} huge pages, {}",
                if busy_poll { "busy-polling" } else { "adaptive" },
                cpus.workers,
                pools.size(),
                if opened.huge_pages { "in" } else { "without" },
                dpdk_bindings::version(),
            );
            notify::ready();
            threads::control(&keeper, &mut supervisor, requests, &cpus.workers, || {
                threads::keep_time(&keeper, &signals, &options, start, pools)
            })
        })?;

    if last.totals.ports.iter().any(|port| port.drops[DropReason::Oversize] > 0) {
        tracing::warn!(
            "some frames were too long for a port: raise its MTU. If they were merged by an offload, \
             run `ethtool -K IFACE gro off lro off` on it, and `ethtool -K IFACE tx off` on a veth's peer"
        );
    }
    // The drivers give their buffers back.
    last.devices = supervisor.close();
    last.pool = (pools.size(), pools.free());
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
    plans: &[PortSetup<'_>],
    ports: &[(Opening, Port)],
    fixtures: &[PortResources],
) -> Result<Config, Error> {
    let mut running = config.clone();
    running.plane.seed = RandomState::new().hash_one(());
    for (index, (plan, (opening, _))) in plans.iter().zip(ports).enumerate() {
        plan.validate()?;
        log_port(plan, opening.driver);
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

fn log_port(plan: &PortSetup<'_>, driver: &str) {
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
    if let (Backend::Xdp { interface, .. }, "af_xdp") = (&plan.route, driver)
        && let Some(warning) = interfaces::merged_frames(interface)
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
