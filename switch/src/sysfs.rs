//! What Linux tells of this host's PCI devices, CPUs and NUMA nodes.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::config::Config;
use crate::config::device::Device;

/// Kernel drivers that leave a device to DPDK, or share it.
const DPDK_DRIVERS: [&str; 4] = ["vfio-pci", "igb_uio", "uio_pci_generic", "mlx5_core"];

/// The directory that has `sys`.
pub(crate) struct Sysfs(pub(crate) PathBuf);

impl Default for Sysfs {
    fn default() -> Self {
        Self("/".into())
    }
}

impl Sysfs {
    /// In Mbit/s. Nothing here tells the speed of a NIC that is bound to vfio-pci.
    pub(crate) const FASTEST_NIC: u32 = 400_000;

    /// A file's text, which is empty if there is no such file.
    pub(crate) fn read(&self, path: &str) -> String {
        fs::read_to_string(self.0.join("sys").join(path)).unwrap_or_default().trim().to_owned()
    }

    /// The names in a directory, in order.
    pub(crate) fn list(&self, path: &str) -> Vec<String> {
        let entries = fs::read_dir(self.0.join("sys").join(path)).into_iter().flatten().flatten();
        let mut names: Vec<String> =
            entries.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
        names.sort();
        names
    }

    /// The CPUs of a list like `0-3,8`.
    pub(crate) fn cpus(&self, path: &str) -> Vec<usize> {
        let range = |part: &str| {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            Some(first.parse().ok()?..=last.parse::<usize>().ok()?.min(1 << 16))
        };
        self.read(path).split(',').filter_map(range).flatten().collect()
    }

    pub(crate) fn isolated_cpus(&self) -> Vec<usize> {
        self.cpus("devices/system/cpu/isolated")
    }

    fn node_cpus(&self, node: u16) -> Vec<usize> {
        self.cpus(&format!("devices/system/node/node{node}/cpulist"))
    }

    pub(crate) fn driver(&self, address: &str) -> Option<String> {
        let link =
            fs::read_link(self.0.join("sys/bus/pci/devices").join(address).join("driver")).ok();
        link.as_deref().and_then(Path::file_name).map(|name| name.to_string_lossy().into_owned())
    }

    pub(crate) fn device_node(&self, device: &Device) -> Option<u16> {
        matches!(device, Device::Pci(_)).then(|| {
            self.read(&format!("bus/pci/devices/{}/numa_node", device.name())).parse().ok()
        })?
    }

    /// The NUMA nodes that have a NIC of `config`. Each gets a pool.
    pub(crate) fn nic_nodes(&self, config: &Config) -> BTreeSet<u16> {
        config.ports.iter().filter_map(|port| self.device_node(&port.device)).collect()
    }

    /// Why the PCI device at `address` is not ready for DPDK, if so.
    pub(crate) fn pci_fault(&self, address: &str) -> Option<String> {
        if !self.0.join("sys/bus/pci/devices").join(address).exists() {
            return Some(format!(
                "this host has no PCI device {address}; find the NIC with `lspci -D`, and bind it to vfio-pci"
            ));
        }
        let driver = self.driver(address).unwrap_or_else(|| "no driver".into());
        (!DPDK_DRIVERS.contains(&driver.as_str())).then(|| {
            format!(
                "{address} is bound to {driver}, not to vfio-pci; run `modprobe vfio-pci` and \
                 `dpdk-devbind.py --bind=vfio-pci {address}`, or name its kernel interface instead"
            )
        })
    }

    /// Those that the config names, or else the last of `allowed`, on the first NIC's node if any is.
    pub(crate) fn worker_cpus(&self, config: &Config, allowed: &[usize]) -> Vec<usize> {
        let node = config.ports.iter().find_map(|port| self.device_node(&port.device));
        let near = node.map(|node| self.node_cpus(node)).unwrap_or_default();
        let chosen = allowed.iter().rfind(|cpu| near.contains(cpu)).or(allowed.last());
        Some(config.cores())
            .filter(|cores| !cores.is_empty())
            .unwrap_or_else(|| vec![chosen.copied().unwrap_or(0)])
    }

    /// A warning for each port that a worker serves from another NUMA node.
    pub(crate) fn remote_workers(
        &self,
        config: &Config,
        cpus: &[usize],
    ) -> impl Iterator<Item = String> {
        config.ports.iter().zip(config.placement()).filter_map(move |(port, place)| {
            let node = self.device_node(&port.device)?;
            let near = self.node_cpus(node);
            let far = place.rx.iter().chain([&place.tx]).map(|&worker| cpus[worker]).find(|cpu| !near.is_empty() && !near.contains(cpu))?;
            let advice = self.read(&format!("devices/system/node/node{node}/cpulist"));
            Some(format!("port {:?} is on NUMA node {node}, and its worker's CPU {far} is not; choose `cores` from {advice}", port.name))
        })
    }
}
