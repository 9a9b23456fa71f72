//! Keeps two switches off one device. Neither the kernel's sockets nor mlx5 would.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use super::setup::PortSetup;
use crate::util::error::Error;

/// The claims last for as long as the result is held.
/// An abstract socket's name belongs to the network namespace, and goes with the process.
pub(crate) fn claim<'a>(
    setups: impl IntoIterator<Item = &'a PortSetup<'a>>,
) -> Result<Vec<UnixDatagram>, Error> {
    let mut claims = Vec::new();
    for setup in setups.into_iter().filter(|setup| setup.opens_device()) {
        let device = setup.port.device.name();
        let name = match setup.interface() {
            Some(interface) => format!("twolane/interface/{}", interface.index),
            None if setup.is_pci() => format!("twolane/pci/{device}"),
            None => continue,
        };
        claims.push(claim_name(&name).map_err(|error| {
            let message =
                format!("cannot claim {device}: {error}; stop the switch that runs on it");
            setup.port.device_place.failure(message)
        })?);
    }
    Ok(claims)
}

/// Only one process at a time can have `name`.
pub(crate) fn claim_name(name: &str) -> std::io::Result<UnixDatagram> {
    UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?)
}
