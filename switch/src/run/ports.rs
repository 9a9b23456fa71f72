//! Starts DPDK, makes the pool and opens the planned ports.

use std::io::ErrorKind;
use std::time::{Duration, Instant};

use dpdk_bindings::{Device, Eal, Interface, Mempool, Port, Promiscuity, RxQueue, TxQueue};

use super::host::{self, Cpus};
use super::plan::{Plan, PoolSize, Route, pool_memory};
use crate::Error;
use crate::config::Config;
use crate::sysfs::Sysfs;

const LINK_WAIT: Duration = Duration::from_secs(10);

type Started = (Port, Vec<RxQueue>, TxQueue);

pub(super) struct Opened {
    pub(super) eal: Eal,
    /// One for each NUMA node that has a NIC, or else just one.
    pub(super) pools: Vec<(Option<u16>, Mempool)>,
    pub(super) huge_pages: bool,
    /// Each port, with the name of the driver that it got.
    pub(super) ports: Vec<(&'static str, Port)>,
    pub(super) queues: Vec<(Vec<RxQueue>, Vec<TxQueue>)>,
    promiscuity: Vec<Promiscuity>,
}

pub(super) fn open(config: &Config, cpus: &Cpus, plans: &mut [Plan<'_>]) -> Result<Opened, Error> {
    let dpdk = &config.dpdk;
    let size = PoolSize::of(plans);
    let wanted = host::wants_huge_pages(dpdk);
    let pools = Sysfs::default().nic_nodes(config).len().max(1) as u64;
    let huge_pages = wanted != Some(false) && host::has_huge_pages(pools * size.bytes());
    if let Some(plan) = plans.iter().find(|plan| plan.is_pci() && !huge_pages) {
        let enough = pools * pool_memory(config, Sysfs::FASTEST_NIC);
        return Err(plan.port.device_place.failure(host::huge_page_remedy(enough)));
    }
    if wanted == Some(true) && !huge_pages {
        return Err(Error::Runtime(format!(
            "with these `eal_args`, {}",
            host::huge_page_remedy(size.bytes())
        )));
    }
    let pci: Vec<&str> =
        plans.iter().filter(|plan| plan.is_pci()).map(|plan| plan.port.device.spec()).collect();
    let args = host::eal_args(dpdk, cpus, &pci, huge_pages, size.buffers);
    // DPDK puts its own threads on those of our CPUs that it is not given, which would be the
    // workers'. If the move fails, they only cost some jitter.
    let _ = host::move_to(&cpus.control);
    let eal = Eal::init(&args).map_err(|error| {
        Error::Runtime(format!(
            "{error}; see its messages above, and check `eal_args`. It was given: {}",
            args.join(" ")
        ))
    })?;

    // A link's speed is known only once its port has a pool, so the pool allows for the highest.
    let mut devices = Vec::new();
    for (index, plan) in plans.iter_mut().enumerate() {
        let device = matches!(plan.route, Route::Dpdk).then(|| probe(eal, plan)).transpose()?;
        plan.on_link_speed(device.as_ref().and_then(Device::top_speed));
        plan.place(config, index);
        devices.push(device);
    }
    let size = PoolSize::of(plans);
    // A port's packets can fill every queue, so each pool has the whole size.
    let node = |plan: &Plan<'_>, device: &Option<Device>| {
        device.as_ref().filter(|_| plan.is_pci()).and_then(Device::numa_node)
    };
    let mut nodes: Vec<Option<u16>> = plans
        .iter()
        .zip(&devices)
        .filter_map(|(plan, device)| node(plan, device))
        .map(Some)
        .collect();
    nodes.sort_unstable();
    nodes.dedup();
    nodes.extend(nodes.is_empty().then_some(None));
    let mut pools = Vec::new();
    for &node in &nodes {
        let mut pool = make_pool(eal, size, nodes.len(), node, huge_pages)?;
        if plans.iter().any(Plan::is_xdp) {
            pool.fit_to_xdp();
        }
        pools.push((node, pool));
    }

    let mut opened = Opened {
        eal,
        pools,
        huge_pages,
        ports: Vec::new(),
        queues: Vec::new(),
        promiscuity: Vec::new(),
    };
    for (plan, device) in plans.iter().zip(devices) {
        let own = opened.pools.iter().position(|(own, _)| *own == node(plan, &device)).unwrap_or(0);
        let (driver, (mut port, rx, tx)) = opened.start(plan, device, opened.pools[own].1)?;
        let more = (1..plan.options().tx_queues).map_while(|_| port.another_tx_queue());
        opened.queues.push((rx, [tx].into_iter().chain(more).collect()));
        opened.ports.push((driver, port));
    }
    let give_up = Instant::now() + LINK_WAIT;
    for (plan, (_, port)) in plans.iter_mut().zip(&opened.ports).filter(|(plan, _)| plan.is_pci()) {
        await_link(plan, port, give_up);
    }
    Ok(opened)
}

fn make_pool(
    eal: Eal,
    size: PoolSize,
    pools: usize,
    node: Option<u16>,
    huge_pages: bool,
) -> Result<Mempool, Error> {
    let short = |cause: String| {
        let megabytes = size.bytes() >> 20;
        let needs = if huge_pages {
            host::huge_page_remedy(pools as u64 * size.bytes())
        } else {
            format!("it needs {megabytes} MB; free some")
        };
        Error::Runtime(format!("{cause}; {needs}, or lower `limit_packets` or `delay_limit`"))
    };
    if !huge_pages && size.bytes() > host::free_memory() {
        return Err(short(format!("there is no memory for {} packet buffers", size.buffers)));
    }
    let on = |node: Option<u16>| Mempool::new(eal, size.buffers, size.len, node);
    let pool = on(node).or_else(|error| {
        let Some(node) = node else { return Err(error) };
        tracing::warn!("the NIC's NUMA node, {node}, is short of huge pages; another's are slower");
        on(None)
    });
    pool.map_err(|error| short(error.to_string()))
}

fn probe(eal: Eal, plan: &Plan<'_>) -> Result<Device, Error> {
    Device::probe(eal, plan.port.device.spec()).map_err(|error| {
        plan.port.device_place.failure(format!(
            "{error}; see DPDK's messages above, check the device's name and arguments, \
             and that its driver (a package named librte-net-*) is installed"
        ))
    })
}

/// The pool was sized for the rate that the plan has now, so a link may only lower it.
fn await_link(plan: &mut Plan<'_>, port: &Port, give_up: Instant) {
    while port.link_speed().is_none() && Instant::now() < give_up {
        std::thread::sleep(Duration::from_millis(50));
    }
    let packets = plan.settings.queue.limit_packets(plan.settings.rate);
    let delayed = plan.settings.delay_limit();
    let link = port.link_speed();
    let speed = link.filter(|&mbps| mbps > 0);
    plan.on_link_speed(speed);
    if link.is_none() {
        tracing::warn!("port {:?} has no link; check its cable", plan.port.name);
    }
    if speed.is_none() && !plan.port.sets_rate {
        tracing::warn!(
            "port {:?} has no known speed, so its queue may form elsewhere; set `rate`",
            plan.port.name
        );
    }
    let settings = &mut plan.settings;
    settings.queue.limit_packets = Some(settings.queue.limit_packets(settings.rate).min(packets));
    settings.delay_limit = Some(settings.delay_limit().min(delayed)).filter(|&limit| limit > 0);
}

impl Opened {
    /// The buffers of all pools, and those that are free.
    pub(super) fn buffers(&self) -> (u32, u32) {
        self.pools
            .iter()
            .fold((0, 0), |(all, free), (_, pool)| (all + pool.size(), free + pool.available()))
    }

    fn start(
        &mut self,
        plan: &Plan<'_>,
        device: Option<Device>,
        pool: Mempool,
    ) -> Result<(&'static str, Started), Error> {
        let fail = |message: String| plan.port.device_place.failure(message);

        let packet = |interface: &Interface| {
            let started = Port::open_packet_socket(interface, &pool, plan.max_rx_frame());
            started.map(|started| ("af_packet", started)).map_err(|error| match error.kind() {
                ErrorKind::PermissionDenied => {
                    fail(format!("{error}; run as root, or with CAP_NET_RAW"))
                }
                _ => fail(error.to_string()),
            })
        };
        match &plan.route {
            Route::Packet(interface) => packet(interface),
            // Behind a slow NIC, DPDK's copying AF_XDP would hold the worker in its transmit call.
            Route::Xdp { interface, or_packet: true } if plan.is_physical && !self.huge_pages => {
                tracing::info!(
                    "{} falls back to AF_PACKET: AF_XDP on a NIC needs huge pages",
                    interface.name
                );
                packet(interface)
            }
            Route::Xdp { interface, or_packet } => match self.start_xdp(plan, interface, &pool) {
                Ok(started) => Ok(("af_xdp", started)),
                Err(error) if *or_packet => {
                    tracing::info!("{} falls back to AF_PACKET: AF_XDP {error}", interface.name);
                    packet(interface)
                }
                Err(error) => Err(fail(format!("AF_XDP {error}; use the driver af_packet"))),
            },
            Route::Dpdk => {
                let device = device.map_or_else(|| probe(self.eal, plan), Ok)?;
                let started = Self::start_device(plan, device, &pool);
                let started = started.map_err(|error| {
                    fail(format!("{error}; see DPDK's messages above, and check `mtu`"))
                })?;
                Ok((plan.port.device.kind(), started))
            }
        }
    }

    fn start_xdp(
        &mut self,
        plan: &Plan<'_>,
        interface: &Interface,
        pool: &Mempool,
    ) -> Result<Started, dpdk_bindings::Error> {
        // Without huge pages a buffer may straddle two pages, where a NIC cannot write.
        let copy = u8::from(!self.huge_pages);
        let spec =
            format!("net_af_xdp{},iface={},force_copy={copy}", interface.index, interface.name);
        self.promiscuity.push(Promiscuity::new(interface)?);
        Port::start(Device::probe(self.eal, &spec)?, pool, plan.options())
    }

    fn start_device(
        plan: &Plan<'_>,
        device: Device,
        pool: &Mempool,
    ) -> Result<Started, dpdk_bindings::Error> {
        let started = Port::start(device, pool, plan.options())?;
        // Most vdevs have no address filter to turn off.
        if let (Err(error), true) = (started.0.set_promiscuous(), plan.is_physical) {
            tracing::warn!("port {:?} may miss frames: {error}", plan.port.name);
        }
        Ok(started)
    }
}
