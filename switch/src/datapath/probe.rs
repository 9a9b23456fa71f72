//! Starts DPDK, probes its devices and makes the pools. No port is started, so no frame moves.

use dpdk_bindings::{Device, Eal};

use super::host::Cpus;
use super::pools::{PoolSize, Pools};
use super::setup::{Backend, PortSetup};
use super::{host, pools};
use crate::config::Config;
use crate::nic::huge_pages;
use crate::nic::huge_pages::{Need, Supply};
use crate::util::error::Error;
use crate::util::sysfs::Sysfs;

/// DPDK, with the devices that it has probed.
pub(crate) struct Probed {
    pub(crate) eal: Eal,
    /// For each port, if it opens one.
    pub(crate) devices: Vec<Option<Device>>,
    pub(crate) size: PoolSize,
    pub(crate) needs: Vec<Need>,
    /// If huge pages are used: those that were free for each need at the start.
    pub(crate) supplies: Option<Vec<Supply>>,
    pub(crate) warnings: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    All,
    /// To probe a vdev may create an interface or empty a file.
    PciOnly,
}

impl Probed {
    pub(crate) fn new(
        config: &Config,
        cpus: &Cpus,
        setups: &mut [PortSetup<'_>],
        scope: Scope,
    ) -> Result<Self, Error> {
        let sysfs = Sysfs::default();
        let size = PoolSize::of(setups);
        let needs = pools::needs(config, &sysfs, size);
        let supplies: Vec<Supply> =
            needs.iter().map(|need| Supply::read(&sysfs, need.node)).collect();
        let huge_pages = uses_huge_pages(config, setups, &needs, &supplies)?;
        let eal = start_eal(config, cpus, setups, huge_pages, size)?;

        // A link's speed is known only once its port has a pool, so the pool allows for the highest.
        let mut devices: Vec<Option<Device>> = Vec::new();
        let mut warnings: Vec<String> =
            setups.iter().flat_map(PortSetup::interface_warnings).collect();
        for (index, setup) in setups.iter_mut().enumerate() {
            if !matches!(setup.backend, Backend::Dpdk)
                || (scope == Scope::PciOnly && !setup.is_pci())
            {
                devices.push(None);
                continue;
            }
            let own = setup.opens_device().then(|| probe(eal, setup)).transpose()?;
            devices.push(own);
            let Some(device) = &devices[setup.opened_by.unwrap_or(index)] else { continue };
            let info = device.info().map_err(|error| setup.port.device_place.failure(error))?;
            let of_device = setup.on_probe(info, device.top_speed())?;
            if setup.opens_device() {
                warnings.extend(of_device);
            }
            setup.place(config, index);
        }
        let size = PoolSize::of(setups);
        let needs = pools::needs(config, &sysfs, size);
        Ok(Self { eal, devices, size, needs, supplies: huge_pages.then_some(supplies), warnings })
    }

    pub(crate) fn make_pools(&mut self) -> Result<Pools, Error> {
        Pools::new(self.eal, self.size, &self.needs, self.supplies.as_deref(), &mut self.warnings)
    }
}

fn uses_huge_pages(
    config: &Config,
    setups: &[PortSetup<'_>],
    needs: &[Need],
    supplies: &[Supply],
) -> Result<bool, Error> {
    let wanted = host::wants_huge_pages(&config.dpdk);
    if let Some(setup) = setups.iter().find(|setup| setup.is_pci()) {
        let place = &setup.port.device_place;
        if wanted == Some(false) {
            return Err(
                place.failure("a PCI device needs huge pages; take --no-huge out of `eal_args`")
            );
        }
        // The exact need is known once the NICs are probed, which takes only a few.
        if !huge_pages::can_be_had(0) {
            let most = pools::estimate(config, &Sysfs::default());
            return Err(place.failure(pools::remedies(&most, supplies)));
        }
        return Ok(true);
    }
    let bytes = needs.iter().map(|need| need.pool_bytes).sum();
    match wanted {
        Some(true) if !huge_pages::can_be_had(bytes) => Err(Error::Runtime(format!(
            "with these `eal_args`, {}",
            pools::remedies(needs, supplies)
        ))),
        Some(wanted) => Ok(wanted),
        None => Ok(huge_pages::can_be_had(bytes) && !dpdk_bindings::numa_is_forbidden()),
    }
}

fn start_eal(
    config: &Config,
    cpus: &Cpus,
    setups: &[PortSetup<'_>],
    huge_pages: bool,
    size: PoolSize,
) -> Result<Eal, Error> {
    let pci: Vec<&str> = setups
        .iter()
        .filter(|setup| setup.is_pci() && setup.opens_device())
        .map(|setup| setup.port.device.spec())
        .collect();
    let args = host::eal_args(&config.dpdk, cpus, &pci, huge_pages, size.buffers);
    // DPDK puts its own threads on those of our CPUs that it is not given, which would be the
    // workers'. If the move fails, they only cost some jitter.
    let _ = host::move_to(&cpus.control);
    Eal::init(&args).map_err(|error| {
        if huge_pages && dpdk_bindings::numa_is_forbidden() {
            return Error::Runtime(format!(
                "{error}; it needs get_mempolicy for huge pages, so give the container --cap-add SYS_NICE"
            ));
        }
        Error::Runtime(format!(
            "{error}; see its messages above, and check `eal_args`. It was given: {}",
            args.join(" ")
        ))
    })
}

pub(crate) fn probe(eal: Eal, setup: &PortSetup<'_>) -> Result<Device, Error> {
    Device::probe(eal, setup.port.device.spec()).map_err(|error| {
        // A known NIC's binding, driver and firmware have been checked by now.
        let remedy = if !setup.family.is_known() {
            "check the device's name and arguments, and that its driver (a package named \
             librte-net-*) is installed"
        } else {
            "check the device's arguments, and that no other program has it"
        };
        setup.port.device_place.failure(format!("{error}; see DPDK's messages above, {remedy}"))
    })
}
