//! `twolane run`: opens the ports, and starts the workers and the services.

mod args;
mod predecessor;
mod services;
mod signals;
pub(crate) mod stepped;
mod takeover;
mod threads;
mod wait;

use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Instant, SystemTime};

use dpdk_bindings::Port;
use pipelines::{DataPlane, DropReason, Nanos};

pub(crate) use self::args::RunArgs;
use self::services::Services;
use self::signals::Signals;
use self::takeover::Takeover;
use self::threads::WorkerThreads;
use crate::config::Config;
use crate::control::Requested;
use crate::control::resources::{PortResources, clamp_to_resources};
use crate::control::successor::Successor;
use crate::control::supervisor::Supervisor;
use crate::control::{ControlPlane, notify};
use crate::datapath::idle::Idling;
use crate::datapath::mailbox::Mailbox;
use crate::datapath::ports::Opening;
use crate::datapath::setup::{self, Backend, PortSetup};
use crate::datapath::worker::Worker;
use crate::datapath::{host, interfaces};
use crate::stats::convert;
use crate::stats::sample::Load;
use crate::stats::snapshot::{Snapshot, Totals};
use crate::util::error::Error;
use crate::util::outputs::{self, Output};
use crate::util::text;
use crate::{api, render};

pub(crate) fn run(args: &RunArgs) -> Result<(), Error> {
    let config = args.config()?;
    config.check_devices()?;

    // All that the user named is opened first, so that a mistake in it shows before a device is touched.
    let paths: Vec<&Path> = args.stats.iter().chain(&args.hdr_log).map(PathBuf::as_path).collect();
    let inputs: Vec<&Path> = config.files().chain(args.web_token.as_deref()).collect();
    let mut files = outputs::open(&paths, &inputs)?;
    let stdout_is_free = !files.iter().any(Output::is_stdout);
    let hdr_log = if args.hdr_log.is_some() { files.pop() } else { None };
    let stats_file = files.pop();
    let mut services = Services::new(hdr_log);
    // The switch that it replaces still has those addresses.
    if !args.replace {
        services.bind(args)?;
    }

    let totals = convert::live_stats(&forward(&config, args, &mut services)?);

    // Each is written even if another cannot be.
    let logged = services.finish();
    let written = stats_file.map_or(Ok(()), |file| file.write_json(&totals));
    let printed =
        if stdout_is_free { text::print(&render::stats::totals(&totals)) } else { Ok(()) };
    written.and(printed).and(logged)
}

/// Forwards packets until it is time to stop, and returns the last statistics.
fn forward(config: &Config, args: &RunArgs, services: &mut Services) -> Result<Snapshot, Error> {
    // From here on a signal waits its turn, so that no device is left half set up.
    let signals = Signals::catch().map_err(|error| Error::cannot("handle signals", error))?;

    let successor = args.control.as_ref().and_then(|_| Successor::of_service());

    // The devices.
    let cpus = host::cpus(config)?;
    // Beside a switch that runs, an interface that is missing is a mistake in the config.
    if let (Some(limit), false) = (args.wait, args.replace) {
        wait::for_interfaces(config, limit.unwrap_or(Nanos::MAX), &signals)?;
    }
    let mut setups = setup::for_ports(config)?;
    let mut takeover = Takeover::begin(args, &setups)?;
    let mut opened = takeover.open_ports(config, &cpus, &mut setups)?;
    let ports = std::mem::take(&mut opened.ports);
    let mut queues = std::mem::take(&mut opened.queues);
    let pools = &opened.pools;
    let resources: Vec<PortResources> = setups.iter().map(PortResources::of).collect();
    let without_overrides = as_opened(config, &setups, &ports, &resources)?;
    let mut requested = Requested::new(config.clone(), resources);
    let running = requested.resume_overrides(without_overrides);

    // The workers, each with a data plane of its own.
    let planes = DataPlane::for_workers(&running.plane, cpus.workers.len(), &config.owners())
        .map_err(|error| Error::Input(error.to_string()))?;
    let totals = Totals::of(&planes[0], Nanos::ZERO);
    takeover.before_forwarding(&mut queues)?;
    let by_device = config.ports_by_device();
    let guesses_checksums =
        |device: usize| setups[by_device[device][0]].guesses_checksums(ports[device].0.driver);
    let workers = Worker::all(planes, queues, &running, guesses_checksums);
    let needs_polling = config.workers_cooperate() || setups.iter().any(|setup| setup.is_physical);
    let busy_poll = args.busy_poll || config.dpdk.busy_poll.unwrap_or(needs_polling);
    let mut mailboxes = Vec::new();
    for _ in &workers {
        mailboxes.push(Mailbox::new().map_err(|error| Error::cannot("start a worker", error))?);
    }

    // The control plane, and what it serves.
    let mut supervisor = Supervisor::new(opened.eal, &running, &setups, ports, &cpus.workers);
    let (to_supervisor, supervisor_requests) = mpsc::channel();
    let start = Instant::now();
    let started = SystemTime::now();
    let first = Snapshot {
        config: Arc::new(running),
        started,
        totals,
        cpus: cpus.workers.clone(),
        loads: vec![Load::default(); workers.len()],
        devices: supervisor.states(),
        pool: api::Pool { size: pools.size(), free: pools.free() },
        changes: api::Changes::default(),
        interval: None,
        usages: None,
        node_totals: Default::default(),
    };
    let control_plane =
        Arc::new(ControlPlane::new(mailboxes, requested, first, start, to_supervisor));
    if let Some(successor) = successor {
        control_plane.successor.get_or_init(|| successor);
    }
    if !args.replace {
        services.start(&control_plane, started)?;
    }

    let idling =
        if busy_poll { Idling::BusyPoll } else { Idling::Sleep { spin: config.dpdk.spin() } };
    let threads = WorkerThreads {
        eal: opened.eal,
        cpus: &cpus.workers,
        start,
        idling,
        raise_priority: cpus.leave_one_free(),
    };
    let mut last = threads.run(workers, &control_plane, || {
        control_plane.follow_rtt_setting()?;
        if args.replace {
            takeover.end_predecessor(&setups)?;
            control_plane.take_over_overrides();
            // The old switch has gone, so to give up now would cut the link.
            let outcomes = [services.bind(args), services.start(&control_plane, started)];
            for error in outcomes.into_iter().filter_map(Result::err) {
                tracing::error!("{error}; it forwards without that");
            }
        }
        tracing::info!(
            "ready: {} workers on CPUs {:?}, {} buffers {} huge pages, {}",
            if busy_poll { "busy-polling" } else { "adaptive" },
            cpus.workers,
            pools.size(),
            if opened.huge_pages { "in" } else { "without" },
            dpdk_bindings::version(),
        );
        notify::ready(args.replace);
        let keep_time = || threads::keep_time(&control_plane, &signals, args, start, pools);
        threads::supervise(
            &control_plane,
            &mut supervisor,
            supervisor_requests,
            &cpus.workers,
            keep_time,
        )
    })?;

    if last.totals.ports.iter().any(|port| port.drops[DropReason::Oversize] > 0) {
        tracing::warn!(
            "some frames were too long for a port: raise its MTU. If they were merged by an offload, \
             run `ethtool -K IFACE gro off lro off` on it, and `ethtool -K IFACE tx off` on a veth's peer"
        );
    }
    // The drivers give their buffers back as they close.
    last.devices = supervisor.close();
    last.pool.free = pools.free();
    Ok(last)
}

/// The config once the devices have had their say on rate and MTU.
fn as_opened(
    config: &Config,
    setups: &[PortSetup<'_>],
    ports: &[(Opening, Option<Port>)],
    resources: &[PortResources],
) -> Result<Config, Error> {
    let mut running = config.clone();
    running.plane.seed = RandomState::new().hash_one(());
    for (members, (opening, _)) in config.ports_by_device().into_iter().zip(ports) {
        for index in members {
            let setup = &setups[index];
            setup.validate()?;
            log_port(setup, opening.driver);
            running.plane.ports[index] = setup.settings.clone();
            running.ports[index].sets_rate = true;
            running.ports[index].sets_mtu = true;
        }
    }
    for warning in render::config::impairments(config) {
        tracing::warn!("{warning}");
    }
    // The pool was sized for these, whatever rate a link has come up at.
    if let Some(subscribers) = &mut running.plane.subscribers {
        let mut wires = subscribers.wires();
        for wire in &mut wires {
            wire.buffers = wire.ports.map(|port| Some(setups[port].subscriber_buffers));
        }
        subscribers.set_wires(wires);
    }
    let mut warnings = Vec::new();
    let running = clamp_to_resources(&running, resources, &mut warnings);
    for warning in warnings {
        tracing::warn!("{warning}");
    }
    running
}

fn log_port(setup: &PortSetup<'_>, driver: &str) {
    let settings = &setup.settings;
    let vlan = setup.port.vlan.map(|vlan| format!("VLAN {} of ", vlan.id)).unwrap_or_default();
    tracing::info!(
        "port {:?}: {vlan}{} by {driver}, MTU {}, {}, {}, delay {}",
        setup.port.name,
        setup.port.device.name(),
        settings.mtu,
        settings.rate.map_or("unshaped".to_owned(), |rate| rate.to_string()),
        settings.queue.aqm_name(),
        settings.delay,
    );
    let (Backend::Xdp { interface, .. }, "af_xdp") = (&setup.backend, driver) else { return };
    let name = &setup.port.name;
    let losses = [interfaces::merged_frames(interface), interfaces::stripped_tags(interface)];
    for warning in losses.into_iter().flatten() {
        tracing::warn!("port {name:?}: {warning}, or use the driver af_packet");
    }
    if !interfaces::is_nic(interface) {
        tracing::warn!(
            "port {name:?}: AF_XDP loses VLAN tags that are offloaded, as a VLAN interface's on a veth's peer are; \
             for tagged traffic use the driver af_packet, or `ethtool -K IFACE txvlan off tx-vlan-stag-hw-insert off` on the peer"
        );
    }
}
