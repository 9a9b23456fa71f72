//! What Linux tells of this host's PCI devices, CPUs and NUMA nodes.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use crate::config::Config;
use crate::config::device::Device;

/// The host's root directory, which has `sys`.
pub(crate) struct Sysfs(pub(crate) PathBuf);

impl Default for Sysfs {
    fn default() -> Self {
        Self("/".into())
    }
}

impl Sysfs {
    /// Any file of the host, such as `dev/vfio/7`.
    pub(crate) fn path(&self, path: &str) -> PathBuf {
        self.0.join(path)
    }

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

    /// The last part of what a symbolic link points to.
    pub(crate) fn link_name(&self, path: &str) -> Option<String> {
        let target = fs::read_link(self.0.join("sys").join(path)).ok()?;
        Some(target.file_name()?.to_string_lossy().into_owned())
    }

    pub(crate) fn driver(&self, address: &str) -> Option<String> {
        self.link_name(&format!("bus/pci/devices/{address}/driver"))
    }

    /// The vendor's number, and the device's.
    pub(crate) fn pci_id(&self, address: &str) -> Option<(u16, u16)> {
        let number = |file: &str| {
            let text = self.read(&format!("bus/pci/devices/{address}/{file}"));
            u16::from_str_radix(text.trim_start_matches("0x"), 16).ok()
        };
        number("vendor").zip(number("device"))
    }

    /// Whether vfio has the device in its unsafe mode, with no IOMMU behind it.
    pub(crate) fn has_no_iommu(&self, address: &str) -> bool {
        self.read(&format!("bus/pci/devices/{address}/iommu_group/name")) == "vfio-noiommu"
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
