//! Ports that share a device, each in a VLAN of its own.

use pipelines::{PortConfig, Rate, TrunkConfig};

use super::device::{Device, Driver};
use super::document::{SourceLocation, Table, Value};
use super::{Config, Port};
use crate::util::error::Error;

/// The type of a VLAN's tag, by the names of `ip link`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u16)]
pub(crate) enum VlanProtocol {
    Dot1Q = 0x8100,
    Dot1Ad = 0x88a8,
}

impl VlanProtocol {
    const ALL: &[Self] = &[Self::Dot1Q, Self::Dot1Ad];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Dot1Q => "802.1q",
            Self::Dot1Ad => "802.1ad",
        }
    }
}

/// The outer tag that a port's frames have on its device.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Vlan {
    pub(crate) id: u16,
    pub(crate) protocol: VlanProtocol,
}

/// A port's `vlan`. Its `settings` get any `trunk_rate`, on a trunk that [`join`] has yet to number.
pub(super) fn read(port: &Table<'_>, settings: &mut PortConfig) -> Result<Option<Vlan>, Error> {
    let Some(id) = port.read("vlan", |value| value.integer(1..=4094))? else {
        return match ["vlan_protocol", "trunk_rate"].iter().find(|key| port.has(key)) {
            Some(key) => Err(port.place(key).error("it needs a `vlan`; add one, or remove it")),
            None => Ok(None),
        };
    };
    let protocol =
        port.read("vlan_protocol", |value| value.choice(VlanProtocol::ALL, VlanProtocol::name))?;
    let mut trunk = TrunkConfig::new(0);
    trunk.rate = port.read("trunk_rate", |value| value.parse(super::units::rate))?;
    settings.trunk = Some(trunk);
    Ok(Some(Vlan { id: id as u16, protocol: protocol.unwrap_or(VlanProtocol::Dot1Q) }))
}

/// What the ports of a trunk have in common. Any of them may set each key.
#[derive(Default)]
struct DeviceKeys {
    driver: Option<Driver>,
    mtu: Option<u32>,
    rate: Option<Rate>,
    rx_ring: Option<u16>,
    tx_ring: Option<u16>,
    rx_cores: Option<Vec<usize>>,
}

impl DeviceKeys {
    /// Takes in those that `port` sets. The error is a key to which an earlier port gave another value.
    fn add(&mut self, port: &Port, settings: &PortConfig) -> Result<(), &'static str> {
        let driver = match port.device {
            Device::Interface(_, driver) if driver != Driver::Auto => Some(driver),
            _ => None,
        };
        let cores: Vec<usize> = port.rx_cores.iter().map(|&(core, _)| core).collect();
        agree("driver", &mut self.driver, driver)?;
        agree("mtu", &mut self.mtu, port.sets_mtu.then_some(settings.mtu))?;
        agree("trunk_rate", &mut self.rate, settings.trunk.and_then(|trunk| trunk.rate))?;
        agree("rx_ring", &mut self.rx_ring, port.rx_ring)?;
        agree("tx_ring", &mut self.tx_ring, port.tx_ring)?;
        agree("rx_cores", &mut self.rx_cores, Some(cores).filter(|cores| !cores.is_empty()))
    }

    fn apply(&self, first: usize, port: &mut Port, settings: &mut PortConfig) {
        if let (Device::Interface(_, own), Some(driver)) = (&mut port.device, self.driver) {
            *own = driver;
        }
        if let Some(mtu) = self.mtu {
            settings.mtu = mtu;
            port.sets_mtu = true;
        }
        port.rx_ring = self.rx_ring;
        port.tx_ring = self.tx_ring;
        let mut trunk = TrunkConfig::new(first);
        trunk.rate = self.rate;
        settings.trunk = Some(trunk);
        if !port.sets_rate && settings.nominal_rate().is_none() && self.rate.is_some() {
            settings.rate = self.rate;
            port.sets_rate = true;
            port.has_rate_from_tc = true;
            port.has_trunks_rate = true;
        }
    }
}

fn agree<T: PartialEq>(
    key: &'static str,
    agreed: &mut Option<T>,
    own: Option<T>,
) -> Result<(), &'static str> {
    match (&agreed, own) {
        (Some(agreed), Some(own)) if *agreed != own => return Err(key),
        (None, own) => *agreed = own,
        _ => {}
    }
    Ok(())
}

/// Makes a trunk of the `ports` that have VLANs on one device, and numbers it after the first.
/// They were read from the `values`.
pub(super) fn join(
    values: &[Value<'_>],
    ports: &mut [Port],
    settings: &mut [PortConfig],
) -> Result<(), Error> {
    for members in by_device(ports) {
        let first = members[0];
        if ports[first].vlan.is_none() {
            continue;
        }
        let mut keys = DeviceKeys::default();
        for (count, &index) in members.iter().enumerate() {
            let port = &ports[index];
            let table = values[index].table(super::port::KEYS)?;
            let mut earlier = members[..count].iter().map(|&other| &ports[other]);
            if let Some(other) = earlier.find(|other| other.vlan == port.vlan) {
                let message =
                    format!("port {:?} has it on this device; choose another", other.name);
                return Err(table.place("vlan").error(message));
            }
            let has_same_spec = port.device.spec() == ports[first].device.spec();
            if !has_same_spec || port.device.kind() != ports[first].device.kind() {
                let other = &ports[first].name;
                let message =
                    format!("port {other:?} names this device in another way; write the same");
                return Err(port.device_place.error(message));
            }
            keys.add(port, &settings[index]).map_err(|key| differs(&table.place(key)))?;
        }
        let named_cores = members.iter().map(|&index| &ports[index].rx_cores);
        let rx_cores = named_cores.max_by_key(|cores| cores.len()).cloned().unwrap_or_default();
        for &index in &members {
            keys.apply(first, &mut ports[index], &mut settings[index]);
            ports[index].rx_cores.clone_from(&rx_cores);
        }
    }
    Ok(())
}

fn differs(place: &SourceLocation) -> Error {
    place.error("it is the device's, and another port of the trunk has another value; keep one")
}

/// The ports of each device. One without a VLAN counts as having a device of its own.
fn by_device(ports: &[Port]) -> Vec<Vec<usize>> {
    let mut devices: Vec<Vec<usize>> = Vec::new();
    for (index, port) in ports.iter().enumerate() {
        match devices.iter_mut().find(|members| ports[members[0]].shares_trunk_with(port)) {
            Some(members) => members.push(index),
            None => devices.push(vec![index]),
        }
    }
    devices
}

impl Port {
    pub(super) fn shares_trunk_with(&self, other: &Self) -> bool {
        self.vlan.is_some() && other.vlan.is_some() && self.device.name() == other.device.name()
    }
}

impl Config {
    /// The ports of each device, in order.
    pub(crate) fn ports_by_device(&self) -> Vec<Vec<usize>> {
        by_device(&self.ports)
    }

    /// The ports that are on one device with `port`, which is among them.
    pub(crate) fn ports_beside(&self, port: usize) -> Vec<usize> {
        self.ports_by_device().into_iter().find(|ports| ports.contains(&port)).unwrap_or_default()
    }
}
