//! Decides how each port will be opened, and what it needs of the pool, before DPDK starts.

use std::io::ErrorKind;

use dpdk_bindings::{AddressRss, DeviceInfo, Interface, PortOptions};
use pipelines::{PlaneConfig, PortConfig, Rate, SubscriberConfig};

use super::frame::{ETHERNET_HEADER, FRAMING, RX_BURST, TAG, TX_BURST};
use super::{absent, interfaces};
use crate::config::Config;
use crate::config::Port;
use crate::config::device::{Device, Driver, argument};
use crate::config::trunk::VlanProtocol;
use crate::nic;
use crate::nic::queues::{DEFAULT_RING, Queues, Wanted};
use crate::nic::steering::Steering;
use crate::nic::{AddressRssBy, Family};
use crate::nic::{queues, readiness};
use crate::util::error::Error;
use crate::util::sysfs::Sysfs;

/// Every port has buffers for a delay line of so many packets, which is 120 ms of full ones at 100 Mbit/s.
const LEAST_DELAY_LINE: u32 = 1024;

/// The buffers that the pool has for a port's queue and delay line.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Room {
    /// In both.
    pub(crate) packets: u64,
    pub(crate) in_delay_line: u32,
}

#[derive(Clone)]
pub(crate) enum Backend {
    /// A PCI device or a vdev.
    Dpdk,
    /// Whether to fall back to AF_PACKET is in `or_packet`.
    Xdp {
        interface: Interface,
        or_packet: bool,
    },
    Packet(Interface),
    /// A member of a LAG has no device. It stays without a link.
    Absent,
}

#[derive(Clone)]
pub(crate) struct PortSetup<'a> {
    pub(crate) port: &'a Port,
    pub(crate) backend: Backend,
    /// On a trunk, the earlier port that opens the device for it.
    pub(crate) opened_by: Option<usize>,
    /// With the device's MTU, and its link speed once that is known.
    pub(crate) settings: PortConfig,
    pub(crate) is_physical: bool,
    /// The rate that it has unless the config gives one.
    pub(crate) link_rate: Option<Rate>,
    /// Whether that rate is only what a virtual NIC says, and so is no limit.
    pub(crate) has_nominal_speed: bool,
    pub(crate) family: &'static Family,
    /// It sets no limits until the device has been probed.
    device: DeviceInfo,
    /// One for each of its `rx_cores`.
    pub(crate) rx_queues: u16,
    /// One for each worker that queues for its device.
    pub(crate) tx_queues: u16,
    /// A generator's, in place of those two.
    queue_pairs: Option<u16>,
    /// The packets that its subscribers may hold.
    pub(crate) subscriber_buffers: u32,
    /// Where its packets should be received, if they are for subscribers that several workers share.
    steering: Option<Steering>,
    /// The number of workers in all.
    pub(crate) workers: usize,
    /// Whether a NIC that can is to note when each frame arrives. The switch has no use for that.
    pub(crate) wants_timestamps: bool,
    /// Whether another switch has had the device until just now.
    pub(crate) is_just_released: bool,
}

impl<'a> PortSetup<'a> {
    fn new(port: &'a Port, backend: Backend, settings: PortConfig, is_physical: bool) -> Self {
        Self {
            port,
            backend,
            opened_by: None,
            settings,
            is_physical,
            link_rate: None,
            has_nominal_speed: false,
            family: Family::UNKNOWN,
            device: DeviceInfo::default(),
            rx_queues: 1,
            tx_queues: 1,
            queue_pairs: None,
            subscriber_buffers: 0,
            steering: None,
            workers: 1,
            wants_timestamps: false,
            is_just_released: false,
        }
    }

    /// Gives it the queues and buffers of the port numbered `index`.
    pub(crate) fn place(&mut self, config: &Config, index: usize) {
        let devices = config.devices();
        let Some(device) = devices.iter().find(|device| device.ports.contains(&index)) else {
            return;
        };
        self.opened_by = Some(device.ports[0]).filter(|&first| first != index);
        let place = &device.workers;
        self.rx_queues = place.rx.len() as u16;
        let lost_helpers = config.plane.ports[index].helpers.len() - self.settings.helpers.len();
        self.tx_queues = (place.tx_workers.len() - lost_helpers) as u16;
        if let Some(count) = self.queue_pairs {
            self.set_queue_pairs(count);
        }
        self.steering = Steering::of(config, index);
        self.workers = config.workers();
        let buffers = |all: &SubscriberConfig| all.buffers_of(index, &self.settings);
        self.subscriber_buffers = config.plane.subscribers.as_ref().map_or(0, buffers);
    }

    pub(crate) fn opens_device(&self) -> bool {
        self.opened_by.is_none()
    }

    /// It keeps these, whatever the config's workers would need.
    pub(crate) fn set_queue_pairs(&mut self, count: u16) {
        self.queue_pairs = Some(count);
        self.rx_queues = count;
        self.tx_queues = count;
    }

    /// A PCI device or a vdev, as far as it is known before it is probed.
    pub(crate) fn of_device(port: &'a Port, mut settings: PortConfig, sysfs: &Sysfs) -> Self {
        let trunks_tag = if port.vlan.is_some() { TAG } else { 0 };
        settings.max_frame = settings.mtu + FRAMING - trunks_tag;
        let mut setup =
            Self::new(port, Backend::Dpdk, settings, matches!(port.device, Device::Pci(_)));
        if setup.is_pci() {
            setup.family = readiness::family(sysfs, port.device.name()).unwrap_or(Family::UNKNOWN);
        }
        setup
    }

    /// Takes in what the driver says. Returns a warning for each wish that is met only in part.
    pub(crate) fn on_probe(
        &mut self,
        mut device: DeviceInfo,
        top_speed: Option<u32>,
    ) -> Result<Vec<String>, Error> {
        if !self.family.is_known() {
            self.family = Family::of_driver(&device.driver).unwrap_or(Family::UNKNOWN);
        }
        self.has_nominal_speed = self.family.has_nominal_speed;
        // A virtual function names no speed until it has started, which is too late for its pool.
        let is_known_nic = !self.has_nominal_speed && self.family.is_known();
        let top_speed = if self.family.understates_speed { None } else { top_speed };
        self.on_link_speed(top_speed.or(is_known_nic.then_some(self.family.top_mbps)));
        // A vdev's queues are filled by its other end, which needs no RSS for that.
        device.has_rss |= !self.is_pci();
        self.device = device;
        let mut warnings = Vec::new();
        warnings.extend(self.give_up_default_helpers());
        if let Some(obstacle) = queues::obstacle(&self.wanted(), &self.device) {
            return Err(self.port.device_place.failure(obstacle));
        }
        self.queues(&mut warnings);
        warnings.extend(self.memif_caveat());
        warnings.extend(self.steering_caveat());
        Ok(warnings.iter().map(|warning| format!("port {:?}: {warning}", self.port.name)).collect())
    }

    fn steering_caveat(&self) -> Option<String> {
        let is_for_card = self.family.address_rss == AddressRssBy::FlowRulesOfCard;
        let message = "its card has one hash for all its ports, which downloads get, so uploads are \
                       handed over between workers; to avoid that, use a port of another card";
        (is_for_card && self.steering.as_ref()?.gives_way_on_card()).then(|| message.into())
    }

    /// DPDK's memif server accepts a client with fewer queues, and then points its spare ones at the
    /// first ring. It does not tell how many the client has.
    fn memif_caveat(&self) -> Option<String> {
        let device = &self.port.device;
        let is_server = device.name().starts_with("net_memif")
            && argument(device.spec(), "role") == Some("server");
        (is_server && self.rx_queues.max(self.tx_queues) > 1).then(|| {
            format!(
                "its client must send on {} queues and receive on {}, or frames are corrupted; \
                 with role=client, DPDK checks that",
                self.rx_queues, self.tx_queues
            )
        })
    }

    /// Workers that no config named give way to a device with too few transmit queues. They hand
    /// their packets over instead. Returns a warning if any did.
    fn give_up_default_helpers(&mut self) -> Option<String> {
        let most = self.device.max_tx_queues.max(1);
        let has_default_helpers =
            self.port.tx_cores.is_empty() && !self.settings.helpers.is_empty();
        if !has_default_helpers || self.tx_queues <= most || self.port.vlan.is_some() {
            return None;
        }
        let wanted = std::mem::replace(&mut self.tx_queues, most);
        self.settings.helpers.truncate(usize::from(most) - 1);
        Some(format!(
            "the device has transmit queues for {most} of the {wanted} workers that would share it"
        ))
    }

    /// What the user should change about its kernel interface, or about a device that is missing.
    pub(crate) fn interface_warnings(&self) -> Vec<String> {
        if self.is_absent() {
            return vec![format!(
                "port {:?}: there is no device {}, so its member of the LAG stays down; restart the switch once it is back",
                self.port.name,
                self.port.device.name()
            )];
        }
        let Some(interface) = self.interface() else { return Vec::new() };
        let of_device = self.opens_device().then(|| interfaces::warnings(interface));
        let (name, mtu) = (&interface.name, self.settings.mtu);
        let lacks_room = (self.settings.max_frame < mtu + ETHERNET_HEADER).then(|| {
            format!(
                "{name} has no room for an 802.1ad tag on a full frame; set `mtu = {mtu}`, and run `ip link set {name} mtu {}`",
                mtu + TAG
            )
        });
        let warnings = of_device.into_iter().flatten().chain(lacks_room);
        warnings.map(|warning| format!("port {:?}: {warning}", self.port.name)).collect()
    }

    /// Checks the settings once the device has had its say on rate and MTU.
    pub(crate) fn validate(&self) -> Result<(), Error> {
        let place = &self.port.device_place;
        self.settings.validate().map_err(|error| place.error(format!("on this device, {error}")))
    }

    pub(crate) fn socket_failure(&self, error: &dpdk_bindings::Error) -> Error {
        self.port.device_place.failure(match error.kind() {
            ErrorKind::PermissionDenied => format!("{error}; run as root, or with CAP_NET_RAW"),
            _ => error.to_string(),
        })
    }

    /// The kernel interface, if the port is one.
    pub(crate) fn interface(&self) -> Option<&Interface> {
        match &self.backend {
            Backend::Xdp { interface, .. } | Backend::Packet(interface) => Some(interface),
            Backend::Dpdk | Backend::Absent => None,
        }
    }

    pub(crate) fn is_pci(&self) -> bool {
        matches!(self.port.device, Device::Pci(_)) && !self.is_absent()
    }

    pub(crate) fn is_absent(&self) -> bool {
        matches!(self.backend, Backend::Absent)
    }

    pub(crate) fn is_xdp(&self) -> bool {
        matches!(self.backend, Backend::Xdp { .. })
            || matches!(&self.port.device, Device::Vdev(spec) if spec.starts_with("net_af_xdp"))
    }

    /// Whether frames may come straight from a host's stack, through a `driver` that does not tell
    /// which checksums are unfinished.
    pub(crate) fn guesses_checksums(&self, driver: &str) -> bool {
        self.is_xdp() && driver != "af_packet" && !self.is_physical
    }

    /// The longest frame that is accepted on arrival.
    pub(crate) fn max_rx_frame(&self) -> u16 {
        (self.settings.mtu + FRAMING) as u16
    }

    fn wanted(&self) -> Wanted {
        let of_trunk = self.settings.trunk.map(|trunk| trunk.rate.or(self.link_rate));
        let egress_rate = of_trunk.unwrap_or(self.settings.rate);
        Wanted {
            rx_queues: self.rx_queues,
            tx_queues: self.tx_queues,
            rx_ring: self.port.rx_ring,
            tx_ring: self.port.tx_ring,
            mtu: self.settings.mtu,
            link_rate: if self.is_pci() { self.link_rate } else { None },
            egress_rate: if self.is_pci() { egress_rate } else { None },
        }
    }

    fn queues(&self, warnings: &mut Vec<String>) -> Queues {
        Queues::choose(&self.wanted(), &self.device, self.family, warnings)
    }

    pub(crate) fn options(&self) -> PortOptions {
        let queues = self.queues(&mut Vec::new());
        let mut options = PortOptions::new(self.settings.mtu as u16, self.max_rx_frame());
        options.rx_queues = queues.rx_queues;
        options.tx_queues = queues.tx_queues;
        options.rx_ring = queues.rx_ring;
        options.tx_ring = queues.tx_ring;
        options.address_rss = self.address_rss(queues.rx_queues);
        options.is_physical = self.is_pci();
        options.wants_timestamps = self.wants_timestamps;
        options.is_mtu_exact = self.family.needs_exact_mtu;
        options
    }

    fn address_rss(&self, rx_queues: u16) -> Option<AddressRss> {
        let steering = self.steering.as_ref()?;
        let mut rss = steering.rss(rx_queues);
        let is_possible = match self.family.address_rss {
            _ if self.device.has_address_rss => true,
            AddressRssBy::Offloads => false,
            AddressRssBy::FlowRules => true,
            AddressRssBy::FlowRulesOfCard => !steering.gives_way_on_card(),
        };
        rss.needs_flow_rules = !self.device.has_address_rss;
        (is_possible && rx_queues > 1).then_some(rss)
    }

    pub(crate) fn on_link_speed(&mut self, mbps: Option<u32>) {
        if self.is_physical
            && let Some(rate) = mbps.and_then(link_rate)
        {
            self.link_rate = Some(rate);
        }
        if !self.port.sets_rate {
            self.settings.rate = self.link_rate;
        }
    }

    /// The length that this port needs of every buffer.
    pub(crate) fn buffer_len(&self) -> u32 {
        let frame = u32::from(self.max_rx_frame());
        match self.backend {
            Backend::Xdp { .. } => queues::xdp_buffer_len(frame, self.is_physical),
            // We do not know what is behind a vdev, so it may be a NIC.
            Backend::Dpdk if self.is_xdp() => queues::xdp_buffer_len(frame, true),
            Backend::Dpdk => {
                // `net_null` writes `size` bytes unchecked.
                let size = argument(self.port.device.spec(), "size");
                let size = size.and_then(|size| size.parse::<u16>().ok()).unwrap_or(0);
                queues::buffer_len(frame).max(u32::from(size).next_multiple_of(1024))
            }
            Backend::Packet(_) | Backend::Absent => frame,
        }
    }

    /// Enough for its settings after any of its events, and for a short delay that is set later.
    pub(crate) fn room(&self) -> Room {
        let mut in_queue = 0;
        let mut in_delay_line = LEAST_DELAY_LINE;
        let mut make_room = |settings: &PortConfig| {
            in_queue = in_queue.max(settings.capacity() - u64::from(settings.delay_limit()));
            in_delay_line = in_delay_line.max(settings.delay_limit());
        };
        make_room(&self.settings);
        // An event that cannot work on this device is refused when it is due.
        let _ = self.port.follow_events(&self.settings, make_room);
        Room { packets: in_queue + u64::from(in_delay_line), in_delay_line }
    }

    /// The buffers that this port can hold at once: in its queue, its delay line and its driver.
    pub(crate) fn buffers(&self) -> u64 {
        let in_driver = match self.backend {
            _ if !self.opens_device() => 0,
            // Fill, transmit and completion.
            _ if self.is_xdp() => 3 * u64::from(DEFAULT_RING),
            Backend::Packet(_) | Backend::Absent => 0,
            _ => self.queues(&mut Vec::new()).buffers(self.family),
        };
        let tx_workers = u64::from(self.tx_queues);
        let ring_ends = if self.subscriber_buffers > 0 { tx_workers } else { 1 };
        let at_each_end = (PlaneConfig::IN_RINGS + PlaneConfig::IN_CLASS_RINGS) as u64;
        let in_rings = if self.workers > 1 { ring_ends * at_each_end } else { 0 };
        let beyond_limit = if tx_workers > 1 { 2 * PlaneConfig::BEYOND_LIMIT } else { 0 };
        let room = self.room();
        room.packets
            + u64::from(self.subscriber_buffers)
            + (tx_workers - 1) * u64::from(room.in_delay_line)
            + in_driver
            + ((RX_BURST + PlaneConfig::IN_FLIGHT) * self.workers) as u64
            + in_rings
            + tx_workers * (TX_BURST + beyond_limit) as u64
    }
}

/// Our clock and the NIC's may each be 100 ppm out, and the faster of the two must not be ours.
pub(crate) fn link_rate(mbps: u32) -> Option<Rate> {
    Rate::from_bits_per_second(u64::from(mbps) * 999_800)
}

pub(crate) fn for_ports(config: &Config) -> Result<Vec<PortSetup<'_>>, Error> {
    let absent = absent::ports(config);
    let mut setups = Vec::new();
    for (index, port) in config.ports.iter().enumerate() {
        let settings = config.plane.ports[index].clone();
        if absent.contains(&index) {
            setups.push(PortSetup::new(port, Backend::Absent, settings, false));
        } else {
            setups.push(setup_port(config, port, settings)?);
        }
    }

    for (index, setup) in setups.iter_mut().enumerate() {
        setup.place(config, index);
    }

    // All ports share one pool, so one jumbo port makes the buffers too long for AF_XDP.
    let mtu = setups.iter().map(|setup| setup.settings.mtu).max().unwrap_or(0);
    for setup in &mut setups {
        let Backend::Xdp { interface, or_packet } = &setup.backend else { continue };
        let mut obstacle = interfaces::xdp_obstacle(interface, setup.settings.mtu, mtu);
        if obstacle.is_none() && *or_packet {
            obstacle =
                interfaces::merged_frames(interface).or(interfaces::stripped_tags(interface));
        }
        if obstacle.is_none() && *or_packet && setup.port.vlan.is_some() && !setup.is_physical {
            obstacle = Some("AF_XDP would not see the tags that a veth's peer offloads".into());
        }
        if obstacle.is_none() && setup.tx_queues > 1 {
            obstacle = Some("with AF_XDP only one worker can send".into());
        }
        let Some(obstacle) = obstacle else { continue };
        if !or_packet {
            return Err(setup
                .port
                .device_place
                .failure(format!("{obstacle}, or use the driver af_packet")));
        }
        if setup.opens_device() {
            tracing::info!("{} falls back to AF_PACKET: {obstacle}", interface.name);
        }
        setup.backend = Backend::Packet(interface.clone());
    }
    Ok(setups)
}

fn setup_port<'a>(
    config: &Config,
    port: &'a Port,
    mut settings: PortConfig,
) -> Result<PortSetup<'a>, Error> {
    let place = &port.device_place;
    let Device::Interface(name, driver) = &port.device else {
        let sysfs = Sysfs::default();
        if let Device::Pci(_) = port.device {
            for check in readiness::check(&sysfs, &port.device, &config.dpdk.eal_args) {
                check.outcome.map_err(|fault| place.failure(fault))?;
            }
        }
        return Ok(PortSetup::of_device(port, settings, &sysfs));
    };

    let interface =
        interfaces::find(name, config.propagate_link).map_err(|fault| place.failure(fault))?;
    if !port.sets_mtu {
        settings.mtu = interface.mtu.clamp(68, PortConfig::MAX_MTU);
    } else if settings.mtu > interface.mtu {
        let has = interface.mtu;
        let wants = settings.mtu;
        return Err(place
            .failure(format!("{name} has an MTU of {has}; run `ip link set {name} mtu {wants}`")));
    }
    // The kernel would drop a longer frame without our knowing why.
    settings.max_frame = settings.mtu + ETHERNET_HEADER;
    settings.tag_is_free = true;
    if let Some(vlan) = port.vlan {
        // The kernel allows for one tag beyond the MTU, but only for one of 802.1Q. That is now the trunk's.
        let free = if vlan.protocol == VlanProtocol::Dot1Q { TAG } else { 0 };
        let room = interface.mtu + ETHERNET_HEADER + free - TAG;
        settings.max_frame = room.min(settings.mtu + FRAMING - TAG);
        settings.tag_is_free = false;
    }

    let is_physical = interfaces::is_nic(&interface);
    let has_nominal_speed = nic::has_nominal_speed(&interface.driver);
    let speed = interface.speed;
    let backend = match driver {
        Driver::AfPacket => Backend::Packet(interface),
        _ => Backend::Xdp { interface, or_packet: *driver == Driver::Auto },
    };
    let mut setup = PortSetup::new(port, backend, settings, is_physical);
    setup.has_nominal_speed = has_nominal_speed;
    setup.on_link_speed(speed);
    Ok(setup)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_e810_without_a_module_gets_the_rings_of_its_top_speed() {
        let text =
            "port = [{ name = 'a', device = '03:00.0' }, { name = 'b', device = '03:00.1' }]";
        let config = Config::from_bytes("c.toml", text.as_bytes()).unwrap();
        let tx_ring = |driver: &str| {
            let no_host = Sysfs("/nonexistent".into());
            let mut setup = PortSetup::of_device(&config.ports[0], PortConfig::default(), &no_host);
            let mut device = DeviceInfo::default();
            device.driver = driver.into();
            setup.on_probe(device, Some(25_000)).unwrap();
            setup.options().tx_ring
        };
        assert_eq!(["net_ice", "net_i40e"].map(tx_ring), [2048, 512]);
    }
}
