//! The two rtnetlink requests that we make: read an interface, and set it up or down.

use std::ffi::c_int;
use std::fs::File;
use std::io::{Read, Write};

use crate::{Error, socket};

// A message is struct nlmsghdr, then struct ifinfomsg, then attributes. These are offsets in it.
const LENGTH: usize = 0;
const KIND: usize = 4;
const MESSAGE_FLAGS: usize = 6;
/// In place of struct ifinfomsg, in a message of the kind `NLMSG_ERROR`.
const ERROR: usize = 16;
const INDEX: usize = 20;
const LINK_FLAGS: usize = 24;
const CHANGED_FLAGS: usize = 28;
const ATTRIBUTES: usize = 32;

// Offsets in an attribute, and the alignment of each.
const NLA_LEN: usize = 0;
const NLA_TYPE: usize = 2;
const NLA_VALUE: usize = 4;
const NLA_ALIGN: usize = 4;

/// The fields of struct rtnl_link_stats64, in order, as `ip -s -s link` shows them.
const COUNTERS: [&str; 21] = [
    "rx_packets",
    "tx_packets",
    "rx_bytes",
    "tx_bytes",
    "rx_errors",
    "tx_errors",
    "rx_dropped",
    "tx_dropped",
    "multicast",
    "collisions",
    "rx_length_errors",
    "rx_over_errors",
    "rx_crc_errors",
    "rx_frame_errors",
    "rx_fifo_errors",
    "rx_missed_errors",
    "tx_aborted_errors",
    "tx_carrier_errors",
    "tx_fifo_errors",
    "tx_heartbeat_errors",
    "tx_window_errors",
];

/// A kernel interface at one moment.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct LinkStatus {
    /// Whether it is up and has a carrier. This follows the cable at once, where
    /// [`is_running`](crate::Interface::is_running) may lag by a second.
    pub has_carrier: bool,
    /// The kernel's counters, under the names that sysfs gives them.
    pub counters: Vec<(&'static str, u64)>,
}

/// The kernel's description of an interface.
pub(crate) struct Link(Vec<u8>);

impl Link {
    pub(crate) fn get(index: c_int) -> Result<Self, Error> {
        exchange(&request(libc::RTM_GETLINK, 0, index), "read the interface").map(Self)
    }

    pub(crate) fn attribute(&self, kind: u16) -> Option<&[u8]> {
        attribute(self.0.get(ATTRIBUTES..)?, kind)
    }

    pub(crate) fn status(&self) -> LinkStatus {
        let flags = field(&self.0, LINK_FLAGS).map_or(0, c_int::from_ne_bytes);
        let (values, _) = self.attribute(libc::IFLA_STATS64).unwrap_or_default().as_chunks();
        let values = values.iter().map(|&value| u64::from_ne_bytes(value));
        LinkStatus {
            has_carrier: flags & libc::IFF_LOWER_UP != 0,
            counters: COUNTERS.into_iter().zip(values).collect(),
        }
    }
}

pub(crate) fn set_up(index: c_int, up: bool) -> Result<(), Error> {
    let mut message = request(libc::RTM_SETLINK, libc::NLM_F_ACK, index);
    let flags = if up { libc::IFF_UP } else { 0 };
    put(&mut message, LINK_FLAGS, flags.to_ne_bytes());
    put(&mut message, CHANGED_FLAGS, libc::IFF_UP.to_ne_bytes());
    exchange(&message, "set the interface up or down")?;
    Ok(())
}

fn request(kind: u16, flags: c_int, index: c_int) -> [u8; ATTRIBUTES] {
    let mut message = [0; ATTRIBUTES];
    put(&mut message, LENGTH, (ATTRIBUTES as u32).to_ne_bytes());
    put(&mut message, KIND, kind.to_ne_bytes());
    put(&mut message, MESSAGE_FLAGS, ((libc::NLM_F_REQUEST | flags) as u16).to_ne_bytes());
    put(&mut message, INDEX, index.to_ne_bytes());
    message
}

/// Sends `request`, and returns the reply unless that reports an error.
fn exchange(request: &[u8], action: &str) -> Result<Vec<u8>, Error> {
    let failure =
        |error: std::io::Error| Error::new(action, error.raw_os_error().unwrap_or(libc::EIO));
    let mut netlink = File::from(socket::open(libc::AF_NETLINK, libc::SOCK_RAW, action)?);
    netlink.write_all(request).map_err(failure)?;
    let mut reply = vec![0; 1 << 16];
    let len = netlink.read(&mut reply).map_err(failure)?;
    reply.truncate(len);

    let is_error = field(&reply, KIND).map(u16::from_ne_bytes) == Some(libc::NLMSG_ERROR as u16);
    match field(&reply, ERROR).map(c_int::from_ne_bytes) {
        Some(status) if is_error && status < 0 => Err(Error::new(action, status.saturating_neg())),
        _ => Ok(reply),
    }
}

fn put<const N: usize>(message: &mut [u8; ATTRIBUTES], offset: usize, value: [u8; N]) {
    message[offset..offset + N].copy_from_slice(&value);
}

fn field<const N: usize>(message: &[u8], offset: usize) -> Option<[u8; N]> {
    message.get(offset..)?.first_chunk().copied()
}

/// The value of the attribute of this `kind`.
pub(crate) fn attribute(mut attributes: &[u8], kind: u16) -> Option<&[u8]> {
    loop {
        let len = usize::from(u16::from_ne_bytes(field(attributes, NLA_LEN)?));
        let found = u16::from_ne_bytes(field(attributes, NLA_TYPE)?) & libc::NLA_TYPE_MASK as u16;
        let value = attributes.get(NLA_VALUE..len)?;
        if found == kind {
            return Some(value);
        }
        attributes = attributes.get(len.next_multiple_of(NLA_ALIGN)..)?;
    }
}
