//! Which NUMA node each NIC is on, and which CPUs are near it.

use std::collections::BTreeSet;

use crate::config::Config;
use crate::config::device::Device;
use crate::util::sysfs::Sysfs;

/// Only a PCI device has one.
pub(crate) fn device_node(sysfs: &Sysfs, device: &Device) -> Option<u16> {
    match device {
        Device::Pci(_) => sysfs.pci_node(device.name()),
        Device::Vdev(_) | Device::Interface(..) => None,
    }
}

/// The nodes that have a NIC of `config`. Each gets a pool.
pub(crate) fn nic_nodes(sysfs: &Sysfs, config: &Config) -> BTreeSet<u16> {
    config.ports.iter().filter_map(|port| device_node(sysfs, &port.device)).collect()
}

/// Those that the config names, or else the last of `allowed`, on the first NIC's node if any is.
pub(crate) fn worker_cpus(sysfs: &Sysfs, config: &Config, allowed: &[usize]) -> Vec<usize> {
    let named = config.cores();
    if !named.is_empty() {
        return named;
    }
    let node = config.ports.iter().find_map(|port| device_node(sysfs, &port.device));
    let near = node.map(|node| sysfs.node_cpus(node)).unwrap_or_default();
    let chosen = allowed.iter().rfind(|cpu| near.contains(cpu)).or(allowed.last());
    vec![chosen.copied().unwrap_or(0)]
}

/// A warning for each port that a worker serves from another node. `cpus` has each worker's.
pub(crate) fn remote_workers(sysfs: &Sysfs, config: &Config, cpus: &[usize]) -> Vec<String> {
    let mut warnings = Vec::new();
    for (port, placement) in config.ports.iter().zip(config.placement()) {
        let Some(node) = device_node(sysfs, &port.device) else { continue };
        let near = sysfs.node_cpus(node);
        if near.is_empty() {
            continue;
        }
        let mut port_cpus =
            placement.rx.iter().chain(&placement.tx_workers).map(|&worker| cpus[worker]);
        let Some(far) = port_cpus.find(|cpu| !near.contains(cpu)) else { continue };
        let choice = sysfs.read(&format!("devices/system/node/node{node}/cpulist"));
        warnings.push(format!(
            "port {:?} is on NUMA node {node}, and its worker's CPU {far} is not; choose `cores` from {choice}",
            port.name
        ));
    }
    warnings
}
