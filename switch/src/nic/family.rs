//! The NICs that share a DPDK driver, and how that driver differs from the rest.

use super::catalog::{FAMILIES, PHYSICAL};
use super::losses::Loss;

/// The kernel driver that a device must be bound to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Binding {
    Vfio,
    /// DPDK shares the device with this driver.
    Kernel(&'static str),
}

/// How the far end can be made to lose its link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum LinkControl {
    /// With `rte_eth_dev_set_link_down`.
    SetLink,
    /// By stopping the device, which takes its link down too.
    Stop,
    /// Not at all: the cable is not ours.
    None,
}

impl LinkControl {
    pub(crate) const LACKING: &str =
        "its driver cannot take the link down, so `propagate_link` does not reach its far end";
}

/// The numbers of receive queues that work. `rte_eth_dev_info` does not tell these.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RxQueueRule {
    Any,
    PowerOfTwo,
    /// Each transmit queue brings a receive queue, and the host steers flows to all of them,
    /// with RSS or without.
    PairedWithTx,
}

/// How its RSS can be made to go by one address.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum AddressRssBy {
    /// With `rss_hf`, if the driver offers that.
    Offloads,
    /// With `rte_flow`.
    FlowRules,
    /// The same, but the rules set registers that all ports of its card share.
    FlowRulesOfCard,
}

/// Whether it can receive the frames of other hosts. A driver may report success even if not.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum PromiscuousMode {
    Works,
    /// With what the host must do.
    IfHostAllows(&'static str),
    None,
}

impl PromiscuousMode {
    pub(crate) fn caveat(self) -> Option<&'static str> {
        match self {
            Self::Works => None,
            Self::IfHostAllows(condition) => Some(condition),
            Self::None => {
                Some("it has no promiscuous mode, so only frames for its own MAC address arrive")
            }
        }
    }
}

#[derive(Debug)]
pub(crate) struct Family {
    pub(crate) name: &'static str,
    /// As `rte_eth_dev_info` names it.
    pub(crate) driver: &'static str,
    /// The driver is in `librte_net_LIBRARY.so`.
    pub(crate) library: &'static str,
    pub(crate) vendor: u16,
    pub(crate) devices: &'static [u16],
    /// The speed of its fastest member, for estimates before a device is probed.
    pub(crate) top_mbps: u32,
    pub(crate) binding: Binding,
    /// A file under `/lib/firmware`, without which the driver does not probe.
    pub(crate) firmware: Option<&'static str>,
    pub(crate) link_control: LinkControl,
    /// Whether the speed that it reports says nothing of what it can carry.
    pub(crate) has_nominal_speed: bool,
    /// Whether `speed_capa` leaves out the speeds that the module of the moment, or the lack of one, does not have.
    pub(crate) understates_speed: bool,
    pub(crate) address_rss: AddressRssBy,
    /// When its firmware keeps LLDP frames for itself, and the remedy.
    pub(crate) lldp_caveat: Option<&'static str>,
    pub(crate) rx_queue_rule: RxQueueRule,
    /// vmxnet3 fills two rings for each receive queue.
    pub(crate) buffers_per_rx_descriptor: u16,
    /// Whether it gets no room for stacked tags beyond its MTU. An 82599 cuts off a virtual function
    /// that asks for more than the physical function has.
    pub(crate) needs_exact_mtu: bool,
    /// Whether the driver has vector burst functions at all.
    pub(crate) has_vector_code: bool,
    /// Losses that the driver leaves out of `rte_eth_stats`, by the names of their xstats.
    pub(crate) xstat_losses: &'static [(&'static str, Loss)],
    pub(crate) promiscuous_mode: PromiscuousMode,
}

impl Family {
    /// For a device that is none of the known ones.
    pub(crate) const UNKNOWN: &Self = &PHYSICAL;

    pub(crate) fn is_known(&self) -> bool {
        !self.driver.is_empty()
    }

    pub(crate) fn of_pci_id(vendor: u16, device: u16) -> Option<&'static Self> {
        FAMILIES.iter().find(|family| family.vendor == vendor && family.devices.contains(&device))
    }

    /// For a device whose PCI ID says nothing: one that a later DPDK has added, or virtio-user.
    pub(crate) fn of_driver(driver: &str) -> Option<&'static Self> {
        let driver = driver.trim_end_matches("_user");
        FAMILIES.iter().find(|family| family.driver == driver)
    }

    /// The Debian or Ubuntu package of its driver, for DPDK's ABI of this number.
    pub(crate) fn package(&self, abi: &str) -> String {
        let ends_in_digit = self.library.ends_with(|last: char| last.is_ascii_digit());
        format!("librte-net-{}{}{abi}", self.library, if ends_in_digit { "-" } else { "" })
    }
}

/// The same as [`Family::has_nominal_speed`], for an interface with this kernel driver.
pub(crate) fn has_nominal_speed(kernel_driver: &str) -> bool {
    ["virtio_net", "vmxnet3", "ena", "gve"].contains(&kernel_driver)
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    /// Each of DPDK's drivers describes itself in a string, which `dpdk-pmdinfo.py` reads too.
    fn descriptions(library: &str) -> Vec<Value> {
        let path = dpdk_bindings::driver_directory().join(format!("librte_net_{library}.so"));
        let bytes = std::fs::read(&path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
        let strings = bytes.split(|&byte| byte == 0);
        strings
            .filter_map(|string| {
                let (_, json) = str::from_utf8(string).ok()?.split_once("PMD_INFO_STRING=")?;
                serde_json::from_str(json).ok()
            })
            .collect()
    }

    #[test]
    fn each_familys_pci_ids_are_taken_by_the_installed_driver_that_it_names() {
        for family in FAMILIES {
            let name = family.driver.replace("mlx5_pci", "mlx5_eth");
            let described = descriptions(family.library);
            let driver = described.iter().find(|driver| driver["name"] == name).expect(&name);
            let ids = driver["pci_ids"].as_array().unwrap();
            for &device in family.devices {
                let is_taken = ids.iter().any(|id| id[0] == family.vendor && id[1] == device);
                assert!(is_taken, "{name} {device:04x}");
                assert_eq!(Family::of_pci_id(family.vendor, device).unwrap().name, family.name);
            }
            let module = match family.binding {
                Binding::Vfio => "vfio-pci",
                Binding::Kernel(module) => module,
            };
            assert!(driver["kmod"].as_str().unwrap().contains(module), "{name}");
        }
    }

    #[test]
    fn a_package_is_named_as_debian_names_it() {
        let package = |driver| Family::of_driver(driver).unwrap().package("23");
        assert_eq!(package("net_ice"), "librte-net-ice23");
        assert_eq!(package("net_e1000_igb"), "librte-net-e1000-23");
        assert_eq!(package("mlx5_pci"), "librte-net-mlx5-23");
    }
}
