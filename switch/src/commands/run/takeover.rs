//! Opens the ports. With `--replace`, the old switch is stopped as late as their drivers allow.

use std::os::unix::net::UnixDatagram;

use super::RunArgs;
use super::predecessor::Predecessor;
use crate::config::Config;
use crate::config::device::Device;
use crate::datapath::claim::claim;
use crate::datapath::host::Cpus;
use crate::datapath::ports::{self, Opened, PortQueues};
use crate::datapath::setup::{Backend, PortSetup};
use crate::util::error::Error;
use crate::util::text;

pub(super) struct Takeover {
    /// `None` once it has ended.
    predecessor: Option<Predecessor>,
    claims: Vec<UnixDatagram>,
}

impl Takeover {
    /// Finds any switch that is to be replaced, and claims the devices that it does not have.
    pub(super) fn begin(args: &RunArgs, setups: &[PortSetup<'_>]) -> Result<Self, Error> {
        if !args.replace {
            return Ok(Self { predecessor: None, claims: claim(setups)? });
        }
        let predecessor = Predecessor::find(args.control.as_deref())?;
        let is_new = |setup: &&PortSetup<'_>| !predecessor.has(&setup.port.device);
        if args.control.is_none() && setups.iter().all(|setup| is_new(&setup)) {
            let message = "--replace: the switch that runs has none of these devices; \
                           to stop it all the same, name it with --control";
            return Err(Error::Input(message.into()));
        }
        if let Some(setup) = setups.iter().filter(is_new).find(|setup| setup.is_absent()) {
            let name = setup.port.device.name();
            return Err(setup
                .port
                .device_place
                .error(format!("there is no device {name}; check its name")));
        }
        // The web page is opened only when the old switch has let go of its address.
        if let Some(token) = &args.web_token {
            text::read(token)?;
        }
        let claims = claim(setups.iter().filter(is_new))?;
        Ok(Self { predecessor: Some(predecessor), claims })
    }

    pub(super) fn open_ports(
        &mut self,
        config: &Config,
        cpus: &Cpus,
        setups: &mut [PortSetup<'_>],
    ) -> Result<Opened, Error> {
        // DPDK takes its devices as it starts, and AF_XDP on a NIC needs the huge pages of the old switch.
        let is_needed_by_eal = |setup: &PortSetup<'_>| match setup.backend {
            Backend::Dpdk => true,
            Backend::Xdp { .. } => setup.is_physical,
            Backend::Packet(_) | Backend::Absent => false,
        };
        if let Some(predecessor) = &self.predecessor {
            for setup in setups.iter_mut() {
                setup.is_just_released = true;
            }
            if setups.iter().any(is_needed_by_eal) {
                refuse_untried(config, predecessor)?;
                self.end_predecessor(setups)?;
            }
        }
        let prepared = ports::prepare(config, cpus, setups)?;
        // Only packet sockets can be opened beside the old ones.
        if setups.iter().any(PortSetup::is_xdp) {
            self.end_predecessor(setups)?;
        }
        ports::start(config, prepared, setups)
    }

    /// Halts any old switch that still forwards, and drops what that has forwarded too.
    pub(super) fn before_forwarding(&mut self, queues: &mut [PortQueues]) -> Result<(), Error> {
        if let Some(predecessor) = &mut self.predecessor {
            predecessor.halt()?;
            for port in queues {
                port.discard_received();
            }
        }
        Ok(())
    }

    /// Waits until any old switch has ended, and claims the devices that it had.
    pub(super) fn end_predecessor(&mut self, setups: &[PortSetup<'_>]) -> Result<(), Error> {
        let Some(mut predecessor) = self.predecessor.take() else { return Ok(()) };
        // What can be known to fail must do so while the old switch still runs.
        for setup in setups.iter().filter(|setup| !setup.is_pci()) {
            setup.validate()?;
        }
        predecessor.end()?;
        let was_its = |setup: &&PortSetup<'_>| predecessor.has(&setup.port.device);
        self.claims.extend(claim(setups.iter().filter(was_its))?);
        Ok(())
    }
}

/// Only DPDK can judge its own arguments and those of a vdev, and it cannot start beside the `predecessor`.
fn refuse_untried(config: &Config, predecessor: &Predecessor) -> Result<(), Error> {
    const REMEDY: &str =
        "cannot be tried while the old switch runs; stop that, and then start this one";
    if config.dpdk.eal_args != predecessor.eal_args {
        return Err(Error::Input(format!("--replace: new `eal_args` {REMEDY}")));
    }
    for port in &config.ports {
        if matches!(&port.device, Device::Vdev(spec) if !predecessor.devices.contains(spec)) {
            return Err(port.device_place.error(format!("a new vdev {REMEDY}")));
        }
    }
    Ok(())
}
