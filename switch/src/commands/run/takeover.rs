//! Opens the ports. With `--replace`, the old switch is stopped as late as their drivers allow.

use std::os::unix::net::UnixDatagram;

use super::predecessor::Predecessor;
use crate::config::Config;
use crate::datapath::claim;
use crate::datapath::host::Cpus;
use crate::datapath::ports::{self, Opened, PortQueues};
use crate::datapath::setup::{Backend, PortSetup};
use crate::util::error::Error;

pub(super) struct Takeover {
    predecessor: Option<Predecessor>,
    /// `None` while the predecessor has them.
    claims: Option<Vec<UnixDatagram>>,
}

impl Takeover {
    pub(super) fn new(predecessor: Option<Predecessor>) -> Self {
        Self { predecessor, claims: None }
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
            Backend::Packet(_) => false,
        };
        if self.predecessor.is_none() || setups.iter().any(is_needed_by_eal) {
            self.claim_devices(setups)?;
        }
        let prepared = ports::prepare(config, cpus, setups)?;
        // Only packet sockets can be opened beside the old ones.
        if setups.iter().any(PortSetup::is_xdp) {
            self.claim_devices(setups)?;
        }
        for setup in setups.iter_mut() {
            setup.is_just_released = self.predecessor.is_some();
        }
        ports::start(config, prepared, setups)
    }

    /// Halts any old switch that still forwards, and drops what that has forwarded too.
    pub(super) fn before_forwarding(&mut self, queues: &mut [PortQueues]) -> Result<(), Error> {
        if let (Some(predecessor), None) = (&mut self.predecessor, &self.claims) {
            predecessor.halt()?;
            for port in queues {
                port.discard_received();
            }
        }
        Ok(())
    }

    /// Waits until any old switch has ended, and claims the devices, unless that has been done.
    pub(super) fn claim_devices(&mut self, setups: &[PortSetup<'_>]) -> Result<(), Error> {
        if self.claims.is_some() {
            return Ok(());
        }
        if let Some(predecessor) = &mut self.predecessor {
            // What can be known to fail must do so while the old switch still runs.
            for setup in setups.iter().filter(|setup| !setup.is_pci()) {
                setup.validate()?;
            }
            predecessor.end()?;
        }
        self.claims = Some(claim::claim(setups)?);
        Ok(())
    }
}
