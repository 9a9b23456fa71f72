//! The ports of a LAG whose devices are missing at the start. One dead NIC must not keep the other members down.

use dpdk_bindings::Interface;

use crate::config::Config;
use crate::config::device::Device;
use crate::nic::readiness;
use crate::util::sysfs::Sysfs;

/// The ports that the switch starts without. There are none unless some member has both its devices.
pub(crate) fn ports(config: &Config) -> Vec<usize> {
    let Some(subscribers) = &config.plane.subscribers else { return Vec::new() };
    let is_missing = |port: &usize| match &config.ports[*port].device {
        Device::Interface(name, _) => Interface::find(name).is_err(),
        Device::Pci(_) => !readiness::exists(&Sysfs::default(), &config.ports[*port].device),
        Device::Vdev(_) => false,
    };
    let wires = subscribers.wires();
    if wires.iter().all(|wire| wire.ports.iter().any(is_missing)) {
        return Vec::new();
    }
    wires.iter().flat_map(|wire| wire.ports).filter(is_missing).collect()
}
