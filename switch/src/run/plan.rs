//! Decides how each port will be opened, and what it needs of the pool, before DPDK starts.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use dpdk_bindings::{Interface, Mempool, PortOptions};
use pipelines::{Nanos, PlaneConfig, PortConfig, Rate, SubscriberConfig};

use super::worker::{RX_BURST, TX_BURST};
use crate::Error;
use crate::config::device::{Device, Driver, argument};
use crate::config::{Config, Port};
use crate::sysfs::Sysfs;

/// The most buffers that a driver's ring is taken to hold.
const RING: u16 = 2048;
/// Room for an Ethernet header with three VLAN tags.
const FRAMING: u32 = 26;
/// What the kernel keeps free ahead of an AF_XDP frame.
const XDP_HEADROOM: u32 = 256;
/// An AF_XDP buffer, with all its headers, must fit a page.
const XDP_MAX_MTU: u32 = 3200;

#[derive(Clone)]
pub(super) enum Route {
    /// A PCI device or a vdev.
    Dpdk,
    /// Whether to fall back to AF_PACKET is in `or_packet`.
    Xdp {
        interface: Interface,
        or_packet: bool,
    },
    Packet(Interface),
}

#[derive(Clone)]
pub(super) struct Plan<'a> {
    pub(super) port: &'a Port,
    pub(super) route: Route,
    /// With the device's MTU, and its link speed once that is known.
    pub(super) settings: PortConfig,
    pub(super) is_physical: bool,
    /// The rate that it has unless the config gives one.
    pub(super) link_rate: Option<Rate>,
    pub(super) rx_queues: u16,
    /// One for each worker that queues for it.
    tx_queues: u16,
    /// The packets that its subscribers may hold.
    pub(super) subscriber_buffers: u32,
    /// The number of workers in all.
    workers: usize,
}

impl<'a> Plan<'a> {
    fn new(port: &'a Port, route: Route, settings: PortConfig, is_physical: bool) -> Self {
        Self {
            port,
            route,
            settings,
            is_physical,
            link_rate: None,
            rx_queues: 1,
            tx_queues: 1,
            subscriber_buffers: 0,
            workers: 1,
        }
    }

    /// Gives it the queues and buffers of the port numbered `index`.
    pub(super) fn place(&mut self, config: &Config, index: usize) {
        let place = &config.placement()[index];
        (self.rx_queues, self.tx_queues, self.workers) =
            (place.rx.len() as u16, place.senders.len() as u16, config.workers());
        let buffers =
            |own: &SubscriberConfig| Some(own.buffers(own.direction(index)?, &self.settings));
        self.subscriber_buffers = config.plane.subscribers.as_ref().and_then(buffers).unwrap_or(0);
    }

    pub(super) fn is_pci(&self) -> bool {
        matches!(self.port.device, Device::Pci(_))
    }

    pub(super) fn is_xdp(&self) -> bool {
        matches!(self.route, Route::Xdp { .. })
            || matches!(&self.port.device, Device::Vdev(spec) if spec.starts_with("net_af_xdp"))
    }

    /// Whether frames may come straight from a host's stack, through a `driver` that does not tell
    /// which checksums are unfinished.
    pub(super) fn guesses_checksums(&self, driver: &str) -> bool {
        self.is_xdp() && driver != "af_packet" && !self.is_physical
    }

    /// The longest frame that is accepted on arrival.
    pub(super) fn max_rx_frame(&self) -> u16 {
        (self.settings.mtu + FRAMING) as u16
    }

    pub(super) fn options(&self) -> PortOptions {
        let mut options = PortOptions::new(self.settings.mtu as u16, self.max_rx_frame());
        (options.rx_ring, options.tx_ring, options.is_physical) = (RING, RING, self.is_pci());
        (options.rx_queues, options.tx_queues) = (self.rx_queues, self.tx_queues);
        // What waits in a NIC's ring is out of the AQM's sight, so it gets only what speed needs.
        if let Some(rate) = self.settings.rate.filter(|_| self.is_pci()) {
            let frames = rate.bytes_in(Nanos::from_micros(250)) / 1538;
            options.tx_ring = (frames.clamp(128, RING.into()) as u16).next_power_of_two();
        }
        options
    }

    pub(super) fn on_link_speed(&mut self, mbps: Option<u32>) {
        self.link_rate = mbps.filter(|_| self.is_physical).and_then(link_rate).or(self.link_rate);
        if !self.port.sets_rate {
            self.settings.rate = self.link_rate;
        }
    }

    /// The length that this port needs of every buffer.
    fn buffer_len(&self) -> u32 {
        let frame = u32::from(self.max_rx_frame());
        match self.route {
            _ if self.is_xdp() => frame.max(1536) + XDP_HEADROOM,
            // NICs round a buffer down to whole kilobytes, and `net_null` writes `size` unchecked.
            Route::Dpdk => {
                let size = argument(self.port.device.spec(), "size")
                    .and_then(|size| size.parse::<u16>().ok());
                (frame + 16).max(size.unwrap_or(0).into()).next_multiple_of(1024).max(2048)
            }
            _ => frame,
        }
    }

    /// The buffers that this port can hold at once: in its queue, its delay line and its driver.
    fn buffers(&self) -> u64 {
        let rings = match self.route {
            // Fill, transmit and completion.
            _ if self.is_xdp() => 3,
            Route::Packet(_) => 0,
            _ => u64::from(self.tx_queues + self.rx_queues),
        };
        let in_rings = if self.workers > 1 { PlaneConfig::IN_RINGS } else { 0 };
        let senders = u64::from(self.tx_queues);
        self.settings.capacity()
            + u64::from(self.subscriber_buffers)
            + (senders - 1) * u64::from(self.settings.delay_limit())
            + rings * u64::from(RING)
            + ((RX_BURST + PlaneConfig::IN_FLIGHT) * self.workers) as u64
            + senders * (TX_BURST + in_rings) as u64
    }
}

/// Our clock and the NIC's may each be 100 ppm out, and the faster of the two must not be ours.
pub(super) fn link_rate(mbps: u32) -> Option<Rate> {
    Rate::from_bits_per_second(u64::from(mbps) * 999_800)
}

/// A pool's dimensions.
#[derive(Clone, Copy)]
pub(super) struct PoolSize {
    pub(super) buffers: u32,
    pub(super) len: u16,
}

impl PoolSize {
    /// So many buffers that reception finds one even when every other holder is full.
    pub(super) fn of(plans: &[Plan<'_>]) -> Self {
        // Each worker has a cache, and so has the thread that starts the ports.
        let threads = 1 + plans.first().map_or(1, |plan| plan.workers as u64);
        let buffers =
            plans.iter().map(Plan::buffers).sum::<u64>() + threads * u64::from(Mempool::CACHE);
        // Fitting the pool to AF_XDP costs up to one buffer in each huge page.
        let buffers = buffers + buffers / 256;
        let len = plans.iter().map(Plan::buffer_len).max().unwrap_or(0).next_multiple_of(64);
        Self {
            buffers: buffers.try_into().unwrap_or(u32::MAX),
            len: len.try_into().unwrap_or(u16::MAX),
        }
    }

    pub(super) fn bytes(self) -> u64 {
        Mempool::footprint(self.buffers, self.len)
    }
}

/// What one pool of `config` takes if its NICs can run at `mbps`.
pub(crate) fn pool_memory(config: &Config, mbps: u32) -> u64 {
    let plan = |(index, (port, settings)): (usize, (_, &PortConfig))| {
        let mut plan = Plan::new(port, Route::Dpdk, settings.clone(), true);
        plan.on_link_speed(plan.is_pci().then_some(mbps));
        plan.place(config, index);
        plan
    };
    PoolSize::of(
        &config.ports.iter().zip(&config.plane.ports).enumerate().map(plan).collect::<Vec<_>>(),
    )
    .bytes()
}

pub(super) fn plan(config: &Config) -> Result<Vec<Plan<'_>>, Error> {
    let ports = config.ports.iter().zip(&config.plane.ports);
    let mut plans: Vec<Plan<'_>> = ports
        .map(|(port, settings)| plan_port(port, settings.clone()))
        .collect::<Result<_, _>>()?;

    plans.iter_mut().enumerate().for_each(|(index, plan)| plan.place(config, index));

    // All ports share one pool, so one jumbo port makes the buffers too long for AF_XDP.
    let mtu = plans.iter().map(|plan| plan.settings.mtu).max().unwrap_or(0);
    for plan in &mut plans {
        let Route::Xdp { interface, or_packet } = &plan.route else { continue };
        let merged = || merged_frames(interface).filter(|_| *or_packet);
        let shared = || (plan.tx_queues > 1).then(|| "with AF_XDP only one worker can send".into());
        let Some(obstacle) = xdp_obstacle(interface, mtu).or_else(merged).or_else(shared) else {
            continue;
        };
        if !or_packet {
            return Err(plan
                .port
                .device_place
                .failure(format!("{obstacle}, or use the driver af_packet")));
        }
        tracing::info!("{} falls back to AF_PACKET: {obstacle}", interface.name);
        plan.route = Route::Packet(interface.clone());
    }
    Ok(plans)
}

/// Keeps other switches off the kernel interfaces for as long as the result is held.
/// An abstract socket's name belongs to the network namespace, and goes with the process.
pub(super) fn claim(plans: &[Plan<'_>]) -> Result<Vec<UnixDatagram>, Error> {
    let claim = |plan: &Plan<'_>| {
        let (Route::Xdp { interface, .. } | Route::Packet(interface)) = &plan.route else {
            return None;
        };
        let address =
            SocketAddr::from_abstract_name(format!("twolane/interface/{}", interface.index));
        Some(address.and_then(|address| UnixDatagram::bind_addr(&address)).map_err(|error| {
            let name = &interface.name;
            plan.port
                .device_place
                .failure(format!("cannot claim {name}: {error}; stop the switch that runs on it"))
        }))
    };
    plans.iter().filter_map(claim).collect()
}

/// A veth stops its peer's segmentation offload while it has an XDP program, and a NIC stops merging.
/// Other interfaces pass on merged frames, which only AF_PACKET can take.
pub(super) fn merged_frames(interface: &Interface) -> Option<String> {
    (interface.driver != "veth" && !interface.bus.contains(':')).then(|| {
        format!(
            "AF_XDP loses the frames of segmentation offload on {}; run `ethtool -K IFACE tso off gso off \
             tx-udp-segmentation off` on each host that sends to it",
            interface.name
        )
    })
}

fn xdp_obstacle(interface: &Interface, mtu: u32) -> Option<String> {
    if !dpdk_bindings::xdp_is_permitted() {
        Some("this process may not use AF_XDP; run it as root on a kernel with XDP sockets".into())
    } else if mtu > XDP_MAX_MTU {
        Some(format!(
            "AF_XDP cannot carry an MTU of {mtu}; keep every port's at {XDP_MAX_MTU} or below"
        ))
    } else if dpdk_bindings::xdp_program(interface).is_some_and(|name| name != "xsk_def_prog") {
        // DPDK removes whatever program it finds. That one is only what a killed switch left.
        Some(format!(
            "the interface has an XDP program; remove it with `ip link set {} xdp off`",
            interface.name
        ))
    } else if interface.rx_queues > 1 {
        let (name, queues) = (&interface.name, interface.rx_queues);
        Some(format!(
            "AF_XDP would see one of {queues} receive queues; leave one with `ethtool -L {name} combined 1`"
        ))
    } else {
        None
    }
}

fn plan_port(port: &Port, mut settings: PortConfig) -> Result<Plan<'_>, Error> {
    let place = &port.device_place;
    let Device::Interface(name, driver) = &port.device else {
        let is_physical = matches!(port.device, Device::Pci(_));
        if let Some(fault) =
            is_physical.then(|| Sysfs::default().pci_fault(port.device.name())).flatten()
        {
            return Err(place.failure(fault));
        }
        settings.max_frame = settings.mtu + FRAMING;
        return Ok(Plan::new(port, Route::Dpdk, settings, is_physical));
    };

    let interface = Interface::find(name).map_err(|_| {
        place.failure(format!("there is no interface {name:?}; `ip link` lists them, and --wait waits for one that comes later"))
    })?;
    if !interface.is_ethernet {
        return Err(place
            .failure(format!("{name} is not an Ethernet interface; use a NIC, a veth or a tap")));
    }
    if !interface.is_up {
        return Err(place.failure(format!("{name} is down; run `ip link set {name} up`")));
    }
    if !port.sets_mtu {
        settings.mtu = interface.mtu.clamp(68, PortConfig::MAX_MTU);
    } else if settings.mtu > interface.mtu {
        let (has, wants) = (interface.mtu, settings.mtu);
        return Err(place
            .failure(format!("{name} has an MTU of {has}; run `ip link set {name} mtu {wants}`")));
    }
    // The kernel would drop a longer frame without our knowing why.
    (settings.max_frame, settings.tag_is_free) = (settings.mtu + 14, true);

    let (is_physical, speed) = (interface.bus.contains(':'), interface.speed);
    let route = match driver {
        Driver::AfPacket => Route::Packet(interface),
        _ => Route::Xdp { interface, or_packet: *driver == Driver::Auto },
    };
    let mut plan = Plan::new(port, route, settings, is_physical);
    plan.on_link_speed(speed);
    Ok(plan)
}
