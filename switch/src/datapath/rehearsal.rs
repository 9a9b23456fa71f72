//! The start of `run`, up to the point where it would start a port. `doctor` makes it, so that the
//! two cannot disagree.

use dpdk_bindings::PromiscuousGuard;

use super::probe::{Probed, Scope};
use super::setup::PortSetup;
use super::{claim, host, setup};
use crate::config::Config;
use crate::nic::huge_pages::Need;
use crate::util::error::Error;

pub(crate) struct Rehearsal {
    /// The exact needs, if it came as far as knowing them.
    pub(crate) needs: Option<Vec<Need>>,
    /// The warnings that `run` would give, or its error.
    pub(crate) outcome: Result<Vec<String>, Error>,
}

/// It starts DPDK, so a process can call it once.
pub(crate) fn rehearse(config: &Config) -> Rehearsal {
    let mut needs = None;
    let outcome = go_through(config, &mut needs);
    Rehearsal { needs, outcome }
}

fn go_through(config: &Config, needs: &mut Option<Vec<Need>>) -> Result<Vec<String>, Error> {
    config.check_devices()?;
    let cpus = host::cpus(config)?;
    let mut setups = setup::for_ports(config)?;
    let _claims = claim::claim(&setups)?;
    for setup in &setups {
        may_open_socket(setup)?;
    }
    let mut probed = Probed::new(config, &cpus, &mut setups, Scope::PciOnly)?;
    *needs = Some(probed.needs.clone());
    probed.make_pools()?;
    for setup in &setups {
        setup.validate()?;
    }
    Ok(probed.warnings)
}

fn may_open_socket(setup: &PortSetup<'_>) -> Result<(), Error> {
    match setup.interface().map(PromiscuousGuard::new) {
        Some(Err(error)) => Err(setup.socket_failure(&error)),
        _ => Ok(()),
    }
}
