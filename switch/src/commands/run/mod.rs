//! `twolane run`: opens the ports, and starts the workers and the services.

pub(crate) mod services;
pub(crate) mod signals;
pub(crate) mod threads;
pub(crate) mod wait;

use std::hash::{BuildHasher, RandomState};
use std::net::TcpListener;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use dpdk_bindings::Port;
use pipelines::{DataPlane, DropReason, Nanos};
use serde_json::Value;

use self::signals::Signals;
use crate::config::Config;
use crate::control::ControlPlane;
use crate::control::notify;
use crate::control::resources::{PortResources, clamp_to_resources};
use crate::control::supervisor::Supervisor;
use crate::datapath::mailbox::Mailbox;
use crate::datapath::ports::Opening;
use crate::datapath::setup::{Backend, PortSetup};
use crate::datapath::worker::Worker;
use crate::datapath::{claim, host, interfaces, ports, setup};
use crate::server::control;
use crate::stats::aggregator::Snapshot;
use crate::stats::convert::Totals;
use crate::util::error::Error;
use crate::util::outputs::Output;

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
    let mut setups = setup::for_ports(config)?;
    let _claims = claim::claim(&setups)?;
    let mut opened = ports::open(config, &cpus, &mut setups)?;
    let resources: Vec<_> = setups
        .iter()
        .map(|setup| PortResources {
            settings: setup.settings.clone(),
            link_rate: setup.link_rate,
            has_nominal_speed: setup.has_nominal_speed,
        })
        .collect();
    let (running, placement) =
        (as_opened(config, &setups, &opened.ports, &resources)?, config.placement());
    let owners: Vec<usize> = placement.iter().map(|place| place.tx).collect();
    let planes = DataPlane::for_workers(&running.plane, cpus.workers.len(), &owners)
        .map_err(|error| Error::Input(error.to_string()))?;
    let totals = Totals::of(&planes[0], Nanos::ZERO);
    let guesses_checksums =
        |port: usize| setups[port].guesses_checksums(opened.ports[port].0.driver);
    let workers =
        Worker::all(planes, std::mem::take(&mut opened.queues), &placement, guesses_checksums);
    let needs_polling = config.hands_over() || setups.iter().any(|setup| setup.is_physical);
    let busy_poll = options.busy_poll || config.dpdk.busy_poll.unwrap_or(needs_polling);

    let ports = std::mem::take(&mut opened.ports);
    let mut supervisor = Supervisor::new(opened.eal, config, &setups, ports, &cpus.workers);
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
    let control_plane =
        Arc::new(ControlPlane::new(mailboxes, config.clone(), resources, first, to_supervisor));
    let streams = Arc::new(());
    let logged = services::start(&mut options, &control_plane, &streams, started)?;

    let mut last = threads::forward(
        workers,
        &control_plane,
        opened.eal,
        &cpus.workers,
        start,
        busy_poll,
        || {
            tracing::info!(
                "ready: {} workers on CPUs {:?}, {} buffers {} huge pages, {}",
                if busy_poll { "busy-polling" } else { "adaptive" },
                cpus.workers,
                pools.size(),
                if opened.huge_pages { "in" } else { "without" },
                dpdk_bindings::version(),
            );
            notify::ready();
            threads::control(&control_plane, &mut supervisor, requests, &cpus.workers, || {
                threads::keep_time(&control_plane, &signals, &options, start, pools)
            })
        },
    )?;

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
    setups: &[PortSetup<'_>],
    ports: &[(Opening, Port)],
    resources: &[PortResources],
) -> Result<Config, Error> {
    let mut running = config.clone();
    running.plane.seed = RandomState::new().hash_one(());
    for (index, (setup, (opening, _))) in setups.iter().zip(ports).enumerate() {
        setup.validate()?;
        log_port(setup, opening.driver);
        running.plane.ports[index] = setup.settings.clone();
        (running.ports[index].sets_rate, running.ports[index].sets_mtu) = (true, true);
    }
    // The pool was sized for these, whatever rate a link has come up at.
    if let Some(own) = &mut running.plane.subscribers {
        own.buffers = own.ports.map(|port| Some(setups[port].subscriber_buffers));
    }
    let mut warnings = Vec::new();
    let running = clamp_to_resources(&running, resources, &mut warnings);
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    running
}

fn log_port(setup: &PortSetup<'_>, driver: &str) {
    let settings = &setup.settings;
    tracing::info!(
        "port {:?}: {} by {driver}, MTU {}, {}, {}, delay {}",
        setup.port.name,
        setup.port.device.name(),
        settings.mtu,
        settings.rate.map_or("unshaped".to_owned(), |rate| rate.to_string()),
        settings.queue.aqm.name(),
        settings.delay,
    );
    if let (Backend::Xdp { interface, .. }, "af_xdp") = (&setup.backend, driver)
        && let Some(warning) = interfaces::merged_frames(interface)
    {
        tracing::warn!("port {:?}: {warning}, or use the driver af_packet", setup.port.name);
    }
    if driver == "af_xdp" {
        tracing::warn!(
            "port {:?}: AF_XDP loses VLAN tags that are offloaded, as a VLAN interface's on a veth's peer are; \
             for tagged traffic use the driver af_packet, or `ethtool -K IFACE txvlan off tx-vlan-stag-hw-insert off` on the peer (on a NIC, `rxvlan off`)",
            setup.port.name
        );
    }
}
