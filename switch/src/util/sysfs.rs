//! What Linux tells of this host's PCI devices, CPUs and NUMA nodes.

use std::fs;
use std::path::PathBuf;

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

    pub(crate) fn node_cpus(&self, node: u16) -> Vec<usize> {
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

    /// The name of a NIC's kernel interface. That of virtio is one device further down.
    pub(crate) fn interface(&self, address: &str) -> Option<String> {
        let device = format!("bus/pci/devices/{address}");
        let virtio = self.list(&device).into_iter().find(|child| child.starts_with("virtio"));
        let owner = virtio.map_or_else(|| device.clone(), |child| format!("{device}/{child}"));
        self.list(&format!("{owner}/net")).into_iter().next()
    }

    /// Whether an interface has an IPv4 route or a global IPv6 address, or is beneath another interface.
    pub(crate) fn is_in_use(&self, interface: &str) -> bool {
        const GLOBAL_SCOPE: &str = "00";
        let table = |file: &str| fs::read_to_string(self.path(file)).unwrap_or_default();
        let is_route = |row: &str| row.split_whitespace().next() == Some(interface);
        let is_global_address = |row: &str| {
            let cells: Vec<&str> = row.split_whitespace().collect();
            matches!(cells[..], [_, _, _, GLOBAL_SCOPE, _, name] if name == interface)
        };
        let has_route = table("proc/net/route").lines().any(is_route);
        let has_address = table("proc/net/if_inet6").lines().any(is_global_address);
        let links = self.list(&format!("class/net/{interface}"));
        has_route || has_address || links.iter().any(|link| link.starts_with("upper_"))
    }

    /// The vendor's number, and the device's.
    pub(crate) fn pci_id(&self, address: &str) -> Option<(u16, u16)> {
        let number = |file: &str| {
            let text = self.read(&format!("bus/pci/devices/{address}/{file}"));
            u16::from_str_radix(text.trim_start_matches("0x"), 16).ok()
        };
        Some((number("vendor")?, number("device")?))
    }

    /// Whether vfio has the device in its unsafe mode, with no IOMMU behind it.
    pub(crate) fn has_no_iommu(&self, address: &str) -> bool {
        self.read(&format!("bus/pci/devices/{address}/iommu_group/name")) == "vfio-noiommu"
    }

    /// The NUMA node of a PCI device, if the host has several.
    pub(crate) fn pci_node(&self, address: &str) -> Option<u16> {
        self.read(&format!("bus/pci/devices/{address}/numa_node")).parse().ok()
    }
}
