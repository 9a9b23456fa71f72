//! What a PCI device needs of the host before DPDK can probe it. `run` and `doctor` both ask here,
//! because a failed probe does not say what was missing.

use std::fs::DirEntry;
use std::path::Path;

use rustix::fs::Access;

use super::family::{Binding, Family};
use crate::config::device::{Device, argument};
use crate::util::sysfs::Sysfs;

/// The kernel drivers other than vfio-pci that leave a device to DPDK.
pub(crate) const UIO_DRIVERS: [&str; 2] = ["igb_uio", "uio_pci_generic"];
/// The kernel drivers that may hold another device of a NIC's IOMMU group.
const HARMLESS_DRIVERS: [&str; 3] = ["vfio-pci", "pci-stub", "pcieport"];

/// One need, and either how it is met or what is wrong and how to mend it.
pub(crate) struct Check {
    pub(crate) topic: &'static str,
    pub(crate) outcome: Result<String, String>,
}

pub(crate) fn family(sysfs: &Sysfs, address: &str) -> Option<&'static Family> {
    let (vendor, device) = sysfs.pci_id(address)?;
    Family::of_pci_id(vendor, device)
}

pub(crate) fn exists(sysfs: &Sysfs, device: &Device) -> bool {
    sysfs.path(&format!("sys/bus/pci/devices/{}", device.name())).exists()
}

pub(crate) fn check(sysfs: &Sysfs, device: &Device, eal_args: &[String]) -> Vec<Check> {
    let address = device.name();
    if !exists(sysfs, device) {
        let fault = format!(
            "this host has no PCI device {address}; find the NIC with `lspci -D`, and bind it to vfio-pci"
        );
        return vec![Check { topic: "binding", outcome: Err(fault) }];
    }
    let family = family(sysfs, address);
    let mut checks = vec![Check { topic: "binding", outcome: binding(sysfs, address, family) }];
    let Some(family) = family else { return checks };
    if !loads_own_drivers(eal_args) {
        checks.push(Check { topic: "driver", outcome: driver(sysfs, address, family) });
    }
    let is_waived = argument(device.spec(), "safe-mode-support") == Some("1");
    if let Some(file) = family.firmware
        && !is_waived
    {
        let has_libarchive = dpdk_bindings::reads_compressed_firmware();
        let outcome =
            firmware(sysfs, file, readable_suffixes(has_libarchive, &dpdk_bindings::version()));
        checks.push(Check { topic: "firmware", outcome });
    }
    checks
}

fn binding(sysfs: &Sysfs, address: &str, family: Option<&Family>) -> Result<String, String> {
    let driver = sysfs.driver(address).unwrap_or_else(|| "no driver".into());
    let fault = match family.map(|family| family.binding) {
        Some(Binding::Kernel(needed)) if driver != needed => Some(format!(
            "{address} is bound to {driver}, and DPDK reaches this NIC only through {needed}; run \
             `dpdk-devbind.py --bind={needed} {address}`, and take it out of /etc/dpdk/interfaces"
        )),
        Some(Binding::Kernel(_)) => verbs_fault(sysfs, address),
        None if driver == "mlx5_core" => verbs_fault(sysfs, address),
        _ if driver == "vfio-pci" => vfio_fault(sysfs, address),
        _ if UIO_DRIVERS.contains(&driver.as_str()) => None,
        _ => Some(unbound_fault(sysfs, address, &driver)),
    };
    fault.map_or_else(|| Ok(format!("{address} is bound to {driver}")), Err)
}

/// Linux loses a NIC that is bound to vfio-pci, so that is no remedy for one that the host is reached by.
fn unbound_fault(sysfs: &Sysfs, address: &str, driver: &str) -> String {
    let bind = format!("run `modprobe vfio-pci` and `dpdk-devbind.py --bind=vfio-pci {address}`");
    match sysfs.interface(address) {
        Some(name) if sysfs.is_in_use(&name) => format!(
            "{address} is {name}, which this host uses; choose another NIC, or first take its \
             addresses, VLANs, bridge or bond from it"
        ),
        Some(name) => format!(
            "{address} ({name}) is bound to {driver}, not to vfio-pci; {bind}, or name {name} instead"
        ),
        None => format!("{address} is bound to {driver}, not to vfio-pci; {bind}"),
    }
}

fn verbs_fault(sysfs: &Sysfs, address: &str) -> Option<String> {
    let devices = sysfs.list(&format!("bus/pci/devices/{address}/infiniband_verbs"));
    let Some(verbs) = devices.first() else {
        return Some(format!("{address} has no verbs device; run `modprobe -a mlx5_ib ib_uverbs`"));
    };
    access_fault(sysfs, &format!("dev/infiniband/{verbs}"))
}

fn vfio_fault(sysfs: &Sysfs, address: &str) -> Option<String> {
    let group_path = format!("bus/pci/devices/{address}/iommu_group");
    let is_held = |other: &String| {
        sysfs.driver(other).is_some_and(|driver| !HARMLESS_DRIVERS.contains(&driver.as_str()))
    };
    if let Some(other) = sysfs.list(&format!("{group_path}/devices")).into_iter().find(is_held) {
        return Some(format!(
            "{address} shares its IOMMU group with {other}; bind that to vfio-pci too, or move the \
             NIC to another slot"
        ));
    }
    let group = sysfs.link_name(&group_path)?;
    let prefix = if sysfs.has_no_iommu(address) { "noiommu-" } else { "" };
    access_fault(sysfs, &format!("dev/vfio/{prefix}{group}"))
}

fn access_fault(sysfs: &Sysfs, file: &str) -> Option<String> {
    let error = rustix::fs::access(sysfs.path(file), Access::READ_OK | Access::WRITE_OK).err()?;
    Some(format!(
        "cannot use /{file}: {error}; run as root, and give a container `--device /{file}`"
    ))
}

fn driver(sysfs: &Sysfs, address: &str, family: &Family) -> Result<String, String> {
    if installed_drivers(sysfs).iter().any(|library| library == family.library) {
        return Ok(format!("{address} ({}) has its driver, {}", family.name, family.driver));
    }
    Err(format!(
        "{address} ({}) needs DPDK's driver {}; run `apt-get install {}`",
        family.name,
        family.driver,
        family.package(&abi())
    ))
}

/// Each LIBRARY for which the EAL will find a `librte_net_LIBRARY.so`.
pub(crate) fn installed_drivers(sysfs: &Sysfs) -> Vec<String> {
    let directory = dpdk_bindings::driver_directory();
    let directory = sysfs.0.join(directory.strip_prefix("/").unwrap_or(&directory));
    let library = |file: DirEntry| {
        let name = file.file_name();
        Some(name.to_str()?.strip_prefix("librte_net_")?.split_once(".so")?.0.to_owned())
    };
    std::fs::read_dir(directory).into_iter().flatten().flatten().filter_map(library).collect()
}

/// With `-d`, the EAL loads drivers from elsewhere too.
pub(crate) fn loads_own_drivers(eal_args: &[String]) -> bool {
    eal_args.iter().any(|arg| arg.starts_with("-d"))
}

/// The major number of DPDK's ABI, which the drivers' directory is named for, as in `pmds-23.0`.
fn abi() -> String {
    let directory = dpdk_bindings::driver_directory();
    let name = directory.file_name().unwrap_or_default().to_string_lossy();
    name.trim_start_matches("pmds-").chars().take_while(char::is_ascii_digit).collect()
}

/// Those of the compressed firmware that DPDK of this `version` reads, which is like `DPDK 23.11.1`.
fn readable_suffixes(has_libarchive: bool, version: &str) -> &'static [&'static str] {
    let mut numbers = version.split([' ', '.', '-']).filter_map(|word| word.parse::<u32>().ok());
    let release = [(); 3].map(|()| numbers.next().unwrap_or(0));
    // Zstandard came with 24.07, and went back into two stable branches.
    let reads_zstd = matches!(release, [22, 11, (6..)] | [23, 11, (2..)]) || release >= [24, 7, 0];
    match (has_libarchive, reads_zstd) {
        (false, _) => &[],
        (true, false) => &[".xz"],
        (true, true) => &[".xz", ".zst"],
    }
}

/// The driver looks in these two places. A compressed file must have one of the `readable` suffixes.
fn firmware(sysfs: &Sysfs, file: &str, readable: &[&str]) -> Result<String, String> {
    let find = |suffix: &str| {
        let paths =
            ["lib/firmware/updates", "lib/firmware"].map(|at| format!("{at}/{file}{suffix}"));
        paths.into_iter().find(|path| sysfs.path(path).is_file())
    };
    if let Some(path) = find("") {
        return Ok(format!("/{path} is there"));
    }
    for (suffix, unpacker) in [(".xz", "xzcat"), (".zst", "zstdcat")] {
        let Some(path) = find(suffix) else { continue };
        if readable.contains(&suffix) {
            return Ok(format!("/{path} is there"));
        }
        let copy = Path::new("/lib/firmware/updates").join(file);
        return Err(format!(
            "this DPDK cannot read the compressed /{path}; run `mkdir -p {}` and `{unpacker} </{path} >{}`",
            copy.parent().unwrap_or(&copy).display(),
            copy.display()
        ));
    }
    Err(format!(
        "the driver needs /lib/firmware/{file}; install firmware-misc-nonfree on Debian 12, \
         firmware-intel-misc on Debian 13, or linux-firmware on Ubuntu"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_some_releases_read_zstandard() {
        let reads =
            |release: &str| readable_suffixes(true, &format!("DPDK {release}")).contains(&".zst");
        assert!(["22.11.6", "23.11.2", "24.07.0", "25.11.0-rc1"].into_iter().all(reads));
        assert!(!["22.11.5", "23.07.0", "23.11.0", "23.11.1", "24.03.0"].into_iter().any(reads));
    }

    #[test]
    fn compressed_firmware_does_only_for_a_dpdk_that_can_read_it() {
        let root = tempfile::tempdir().unwrap();
        let sysfs = Sysfs(root.path().into());
        let add = |path: &str| {
            std::fs::create_dir_all(sysfs.path(path).parent().unwrap()).unwrap();
            std::fs::write(sysfs.path(path), "").unwrap();
        };
        let check = |has_libarchive| {
            firmware(
                &sysfs,
                "intel/ice/ddp/ice.pkg",
                readable_suffixes(has_libarchive, "DPDK 24.11.1"),
            )
        };

        assert!(check(true).unwrap_err().contains("firmware-misc-nonfree"));
        add("lib/firmware/intel/ice/ddp/ice.pkg.zst");
        assert!(check(true).is_ok());
        assert!(check(false).unwrap_err().contains(
            "`zstdcat </lib/firmware/intel/ice/ddp/ice.pkg.zst >/lib/firmware/updates/intel/ice/ddp/ice.pkg`"
        ));
        add("lib/firmware/updates/intel/ice/ddp/ice.pkg");
        assert!(check(false).is_ok());
    }
}
