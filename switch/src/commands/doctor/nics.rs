//! The checks of the IOMMU, and of each device.

use super::{Doctor, Grade};
use crate::config::device::{Device, Driver};
use crate::nic::numa;
use crate::nic::readiness;
use crate::nic::readiness::UIO_DRIVERS;
use crate::nic::{Binding, LinkControl};

const UNIT: &str = "usr/lib/systemd/system/twolane.service";
const DROP_INS: &str = "etc/systemd/system/twolane.service.d";

impl Doctor<'_> {
    pub(super) fn check_devices(&mut self) {
        self.check_iommu();
        for members in self.config.ports_by_device() {
            let port = &self.config.ports[members[0]];
            match &port.device {
                Device::Pci(_) => self.check_nic(&port.device),
                Device::Vdev(_) => self.check_vdev(port.device.name()),
                Device::Interface(name, Driver::AfXdp) => self.check_service_may_use_xdp(name),
                // The rehearsal has all there is to check of these.
                Device::Interface(..) => {}
            }
        }
    }

    fn check_iommu(&mut self) {
        if !self.sysfs.list("class/iommu").is_empty() {
            return self.note(Grade::Ok, "IOMMU", "it is on");
        }
        let needs_one = |device: &Device| {
            let family = readiness::family(self.sysfs, device.name());
            let driver = self.sysfs.driver(device.name()).unwrap_or_default();
            matches!(device, Device::Pci(_))
                && family.is_none_or(|family| family.binding == Binding::Vfio)
                && !UIO_DRIVERS.contains(&driver.as_str())
        };
        let is_waived = self.sysfs.read("module/vfio/parameters/enable_unsafe_noiommu_mode") == "Y";
        let is_fatal = !is_waived && self.config.ports.iter().any(|port| needs_one(&port.device));
        self.note(
            if is_fatal { Grade::Fail } else { Grade::Warn },
            "IOMMU",
            "there is none; turn on VT-d or AMD-Vi in the firmware, and boot with `intel_iommu=on iommu=pt`",
        );
    }

    fn check_nic(&mut self, device: &Device) {
        let address = device.name();
        for check in readiness::check(self.sysfs, device, &self.config.dpdk.eal_args) {
            match check.outcome {
                Ok(message) => self.note(Grade::Ok, check.topic, message),
                Err(fault) => self.note(Grade::Fail, check.topic, fault),
            }
        }
        if let Some(node) = numa::device_node(self.sysfs, device) {
            self.note(Grade::Ok, "NUMA", format!("{address} is on NUMA node {node}"));
        }
        self.check_service_may_use(address);
        self.check_slot(address);

        let Some(family) = readiness::family(self.sysfs, address) else {
            if let Some((vendor, device)) = self.sysfs.pci_id(address) {
                let message = format!(
                    "{address} ({vendor:04x}:{device:04x}) is not a NIC that we know; see DPDK's guide \
                     to its driver"
                );
                self.note(Grade::Warn, "driver", message);
            }
            return;
        };
        if let Some(condition) = family.promiscuous_mode.caveat() {
            self.note(Grade::Warn, "driver", format!("{address}: {condition}"));
        }
        if let Some(caveat) = family.lldp_caveat {
            self.note(Grade::Warn, "firmware", format!("{address}: {caveat}"));
        }
        if self.config.propagate_link && family.link_control == LinkControl::None {
            self.note(Grade::Warn, "driver", format!("{address}: {}", LinkControl::LACKING));
        }
    }

    /// Without an IOMMU, DPDK needs physical addresses, which the unit does not let it read.
    fn check_service_may_use(&mut self, address: &str) {
        let driver = self.sysfs.driver(address).unwrap_or_default();
        let (how, grant) = if UIO_DRIVERS.contains(&driver.as_str()) {
            (driver.as_str(), "char-uio")
        } else if self.sysfs.has_no_iommu(address) {
            ("vfio-pci without an IOMMU", "CAP_SYS_RAWIO")
        } else {
            return;
        };
        if self.has_drop_in_with(grant) {
            return;
        }
        let grade = if self.sysfs.path(UNIT).exists() { Grade::Fail } else { Grade::Warn };
        let message = format!(
            "{address} is on {how}, which twolane.service denies; use vfio-pci with an IOMMU, or add \
             the drop-in of docs/how-to/operations.md"
        );
        self.note(grade, "service", message);
    }

    fn check_service_may_use_xdp(&mut self, name: &str) {
        if self.sysfs.path(UNIT).exists() && !self.has_drop_in_with("CAP_BPF") {
            let message = format!(
                "{name} is to use AF_XDP, which twolane.service denies; add the drop-in of docs/how-to/operations.md"
            );
            self.note(Grade::Warn, "service", message);
        }
    }

    fn has_drop_in_with(&self, grant: &str) -> bool {
        let files = std::fs::read_dir(self.sysfs.path(DROP_INS)).into_iter().flatten().flatten();
        let mut texts = files.filter_map(|file| std::fs::read_to_string(file.path()).ok());
        texts.any(|text| text.contains(grant))
    }

    fn check_slot(&mut self, address: &str) {
        let link = |which: &str| {
            let read = |what: &str| {
                self.sysfs.read(&format!("bus/pci/devices/{address}/{which}_link_{what}"))
            };
            format!("{} x{}", read("speed"), read("width"))
        };
        let now = link("current");
        let most = link("max");
        if now != most && !now.starts_with("Unknown") {
            let message =
                format!("{address} runs at {now}, and could do {most}; move it to a faster slot");
            self.note(Grade::Warn, "PCIe", message);
        }
    }

    /// The rehearsal leaves a vdev alone, so only its driver can be looked for.
    fn check_vdev(&mut self, name: &str) {
        if readiness::loads_own_drivers(&self.config.dpdk.eal_args) {
            return;
        }
        // Its name starts with its driver's, as in `net_af_xdp0` and `virtio_user0`.
        let kind = name.trim_start_matches("net_").trim_start_matches("eth_");
        let is_driver = |library: &String| kind.starts_with(library.as_str());
        if readiness::installed_drivers(self.sysfs).iter().any(is_driver) {
            self.note(
                Grade::Ok,
                "driver",
                format!("{name} has its driver; its arguments are not checked"),
            );
        } else {
            let message = format!(
                "no driver is installed for {name}; check its name, and install its librte-net-* package"
            );
            self.note(Grade::Fail, "driver", message);
        }
    }
}
