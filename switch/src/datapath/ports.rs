//! Opens the planned ports.

use crate::nic::numa;
use std::time::{Duration, Instant};

use dpdk_bindings::{
    Device, Eal, Interface, Mempool, Port, PortOptions, PromiscuousGuard, RxQueue, TxQueue,
};

use super::frame::RX_BURST;
use super::host::Cpus;
use super::pools::Pools;
use super::probe::{Probed, Scope, probe};
use super::setup::{Backend, PortSetup};
use crate::config::Config;
use crate::nic::{LinkControl, PromiscuousMode};
use crate::util::error::Error;
use crate::util::sysfs::Sysfs;

/// How long a NIC may take to negotiate a link.
pub(crate) const LINK_WAIT: Duration = Duration::from_secs(10);

/// Linux frees a queue of its AF_XDP socket only some time after the process that had it has ended.
const XDP_RELEASE_WAIT: Duration = Duration::from_secs(2);

type Started = (Port, Vec<RxQueue>, TxQueue);

/// One port's queues, each at its own index. A place is empty while a worker has that queue.
pub(crate) struct PortQueues {
    pub(crate) rx: Vec<Option<RxQueue>>,
    pub(crate) tx: Vec<Option<TxQueue>>,
}

impl PortQueues {
    fn of((mut port, rx, tx): Started, options: &PortOptions) -> (Port, Self) {
        let mut all_tx = vec![Some(tx)];
        all_tx.resize_with(options.tx_queues.into(), || port.another_tx_queue());
        (port, Self { rx: rx.into_iter().map(Some).collect(), tx: all_tx })
    }

    /// Drops the frames that wait in its receive rings.
    pub(crate) fn discard_received(&mut self) {
        /// This is more than any ring holds, and ends the work under a flood.
        const MOST_BURSTS: usize = 256;
        let mut burst = Vec::with_capacity(RX_BURST);
        for queue in self.rx.iter_mut().flatten() {
            for _ in 0..MOST_BURSTS {
                burst.clear();
                queue.receive(&mut burst);
                if burst.is_empty() {
                    break;
                }
            }
        }
    }

    /// With a place for each queue of a port that was started with `options`.
    pub(crate) fn empty(options: &PortOptions) -> Self {
        Self {
            rx: (0..options.rx_queues).map(|_| None).collect(),
            tx: (0..options.tx_queues).map(|_| None).collect(),
        }
    }
}

/// How a port was opened.
#[derive(Clone, Copy)]
pub(crate) struct Opening {
    /// `pci`, `vdev`, `af_xdp`, `af_packet` or `absent`.
    pub(crate) driver: &'static str,
    pub(crate) pool: Mempool,
    pub(crate) options: PortOptions,
}

pub(crate) struct Opened {
    pub(crate) eal: Eal,
    pub(crate) pools: Pools,
    pub(crate) huge_pages: bool,
    /// These two are by device, as in [`Config::devices`]. One that is absent has no port, and empty queues.
    pub(crate) ports: Vec<(Opening, Option<Port>)>,
    pub(crate) queues: Vec<PortQueues>,
    promiscuous_guards: Vec<PromiscuousGuard>,
}

/// DPDK, with its probed devices and its pools. No port has been started.
pub(crate) struct Prepared {
    probed: Probed,
    pools: Pools,
}

pub(crate) fn open(
    config: &Config,
    cpus: &Cpus,
    setups: &mut [PortSetup<'_>],
) -> Result<Opened, Error> {
    let prepared = prepare(config, cpus, setups)?;
    start(config, prepared, setups)
}

/// It touches no kernel interface.
pub(crate) fn prepare(
    config: &Config,
    cpus: &Cpus,
    setups: &mut [PortSetup<'_>],
) -> Result<Prepared, Error> {
    let sysfs = Sysfs::default();
    let mut probed = Probed::new(config, cpus, setups, Scope::All)?;
    let mut pools = probed.make_pools()?;
    if setups.iter().any(PortSetup::is_xdp) {
        pools.fit_to_xdp();
    }
    for warning in
        numa::remote_workers(&sysfs, config, &cpus.workers).iter().chain(&probed.warnings)
    {
        tracing::warn!("{warning}");
    }
    Ok(Prepared { probed, pools })
}

pub(crate) fn start(
    config: &Config,
    Prepared { probed, pools }: Prepared,
    setups: &mut [PortSetup<'_>],
) -> Result<Opened, Error> {
    let sysfs = Sysfs::default();
    let mut opened = Opened {
        eal: probed.eal,
        pools,
        huge_pages: probed.supplies.is_some(),
        ports: Vec::new(),
        queues: Vec::new(),
        promiscuous_guards: Vec::new(),
    };
    for (setup, device) in setups.iter().zip(probed.devices) {
        if !setup.opens_device() {
            continue;
        }
        if let Some(interface) = setup.interface().filter(|interface| !interface.is_up) {
            interface.set_up(true).map_err(|error| setup.port.device_place.failure(error))?;
        }
        let pool = opened.pools.on(numa::device_node(&sysfs, &setup.port.device));
        let options = setup.options();
        if let Some((driver, started)) = opened.start(setup, device, pool, options)? {
            let (port, queues) = PortQueues::of(started, &options);
            opened.ports.push((Opening { driver, pool, options }, Some(port)));
            opened.queues.push(queues);
        } else {
            opened.ports.push((Opening { driver: "absent", pool, options }, None));
            opened.queues.push(PortQueues::empty(&options));
        }
    }
    // Most of the packet path first runs when the first frame comes, which may be just after a boot.
    if setups.iter().any(|setup| setup.is_physical)
        && let Err(error) = dpdk_bindings::lock_code_in_memory()
    {
        tracing::info!(
            "{error}, so a worker may wait for the disk if memory runs short; \
             raise `ulimit -l`, or give it CAP_IPC_LOCK"
        );
    }
    let give_up = Instant::now() + LINK_WAIT;
    for (members, (_, port)) in config.ports_by_device().iter().zip(&opened.ports) {
        let Some(port) = port else { continue };
        if !setups[members[0]].is_pci() {
            continue;
        }
        let link = await_link(&setups[members[0]], port, give_up);
        for &member in members {
            follow_link(&mut setups[member], link);
        }
        warn_of_driver(config, &setups[members[0]], port);
    }
    Ok(opened)
}

/// Probes and starts a device that has been closed, just as it was started before.
pub(crate) fn reopen(
    eal: Eal,
    setup: &PortSetup<'_>,
    opening: &Opening,
) -> Result<(Port, PortQueues), Error> {
    let started = start_device(setup, probe(eal, setup)?, &opening.pool, opening.options)?;
    Ok(PortQueues::of(started, &opening.options))
}

fn start_device(
    setup: &PortSetup<'_>,
    device: Device,
    pool: &Mempool,
    options: PortOptions,
) -> Result<Started, Error> {
    let (port, rx, tx) = Port::start(device, pool, options).map_err(|error| {
        setup.port.device_place.failure(format!(
            "{error}; see DPDK's messages above. It was asked for an MTU of {}, {} receive queues \
             of {} descriptors, and {} transmit queues of {}",
            options.mtu, options.rx_queues, options.rx_ring, options.tx_queues, options.tx_ring
        ))
    })?;
    if let Some(rss) = options.address_rss.filter(|rss| rss.needs_flow_rules)
        && let Err(error) = port.add_steering_rules(&rss)
    {
        tracing::warn!(
            "port {:?}: {error}, so subscribers' packets are handed over between workers",
            setup.port.name
        );
    }
    let mode = setup.family.promiscuous_mode;
    let failure = port.set_promiscuous().err().map(|error| error.to_string());
    // Most vdevs have no address filter to turn off.
    if setup.is_physical && (failure.is_some() || mode == PromiscuousMode::None) {
        let cause = mode.caveat().or(failure.as_deref()).unwrap_or_default();
        tracing::warn!("port {:?} may miss frames: {cause}", setup.port.name);
    }
    Ok((port, rx, tx))
}

/// Says what we have asked of a NIC, and its driver cannot do.
fn warn_of_driver(config: &Config, setup: &PortSetup<'_>, port: &Port) {
    let name = &setup.port.name;
    // A virtual NIC has no pause frames, and a virtual function's are its host's business.
    let has_cable = setup.family.link_control != LinkControl::None;
    if has_cable && port.pause().is_none_or(|pause| pause.obeys) {
        tracing::warn!(
            "port {name:?}: its driver did not turn pause frames off, and they would hold packets \
             where the AQM cannot see them; turn flow control off at the far end"
        );
    }
    if !has_cable && config.propagate_link {
        tracing::warn!("port {name:?}: {}", LinkControl::LACKING);
    }
}

/// Returns its speed, as [`Port::link_speed`] does.
fn await_link(setup: &PortSetup<'_>, port: &Port, give_up: Instant) -> Option<u32> {
    while port.link_speed().is_none() && Instant::now() < give_up {
        std::thread::sleep(Duration::from_millis(50));
    }
    let link = port.link_speed();
    if link.is_none() {
        tracing::warn!("port {:?} has no link; check its cable", setup.port.name);
    }
    link
}

/// The pool was sized for the rate that the plan has now, so a link may only lower it.
fn follow_link(setup: &mut PortSetup<'_>, link: Option<u32>) {
    let packets = setup.settings.queue.limit_packets(setup.settings.nominal_rate());
    let delayed = setup.settings.delay_limit();
    let speed = link.filter(|&mbps| mbps > 0);
    setup.on_link_speed(speed);
    if (speed.is_none() || setup.has_nominal_speed) && !setup.port.sets_rate {
        tracing::warn!(
            "port {:?} has no known speed, so its queue may form elsewhere; set `rate`",
            setup.port.name
        );
    }
    let settings = &mut setup.settings;
    settings.queue.limit_packets =
        Some(settings.queue.limit_packets(settings.nominal_rate()).min(packets));
    settings.delay_limit = Some(settings.delay_limit().min(delayed)).filter(|&limit| limit > 0);
}

impl Opened {
    /// Returns the driver's name too, or `None` if the device is absent.
    fn start(
        &mut self,
        setup: &PortSetup<'_>,
        device: Option<Device>,
        pool: Mempool,
        options: PortOptions,
    ) -> Result<Option<(&'static str, Started)>, Error> {
        let fail = |message: String| setup.port.device_place.failure(message);

        let packet = |interface: &Interface| {
            let started = Port::open_packet_socket(interface, &pool, setup.max_rx_frame());
            started
                .map(|started| Some(("af_packet", started)))
                .map_err(|error| setup.socket_failure(&error))
        };
        match &setup.backend {
            Backend::Absent => Ok(None),
            Backend::Packet(interface) => packet(interface),
            // Behind a slow NIC, DPDK's copying AF_XDP would hold the worker in its transmit call.
            Backend::Xdp { interface, or_packet: true }
                if setup.is_physical && !self.huge_pages =>
            {
                tracing::info!(
                    "{} falls back to AF_PACKET: AF_XDP on a NIC needs huge pages",
                    interface.name
                );
                packet(interface)
            }
            Backend::Xdp { interface, or_packet } => {
                match self.start_xdp(interface, &pool, options, setup.is_just_released) {
                    Ok(started) => Ok(Some(("af_xdp", started))),
                    Err(error) if *or_packet => {
                        tracing::info!(
                            "{} falls back to AF_PACKET: AF_XDP {error}",
                            interface.name
                        );
                        packet(interface)
                    }
                    Err(error) => Err(fail(format!("AF_XDP {error}; use the driver af_packet"))),
                }
            }
            Backend::Dpdk => {
                let device = match device {
                    Some(device) => device,
                    None => probe(self.eal, setup)?,
                };
                Ok(Some((setup.port.device.kind(), start_device(setup, device, &pool, options)?)))
            }
        }
    }

    fn start_xdp(
        &mut self,
        interface: &Interface,
        pool: &Mempool,
        options: PortOptions,
        is_just_released: bool,
    ) -> Result<Started, dpdk_bindings::Error> {
        // Without huge pages a buffer may straddle two pages, where a NIC cannot write.
        let copy = u8::from(!self.huge_pages);
        let spec =
            format!("net_af_xdp{},iface={},force_copy={copy}", interface.index, interface.name);
        self.promiscuous_guards.push(PromiscuousGuard::new(interface)?);
        let give_up = Instant::now() + XDP_RELEASE_WAIT;
        loop {
            match Port::start(Device::probe(self.eal, &spec)?, pool, options) {
                Err(_) if is_just_released && Instant::now() < give_up => {
                    std::thread::sleep(Duration::from_millis(10));
                }
                outcome => return outcome,
            }
        }
    }
}
