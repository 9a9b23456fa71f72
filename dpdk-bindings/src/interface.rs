//! Facts about a kernel network interface.
//!
//! They come from ioctls and netlink, because sysfs may show another network namespace than ours.

use std::ffi::c_int;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};

use crate::error::{Error, check_os};
use crate::{LinkStatus, netlink, socket};

// Commands of linux/ethtool.h.
const ETHTOOL_GSET: u32 = 0x01;
const ETHTOOL_GDRVINFO: u32 = 0x03;
const ETHTOOL_GRINGPARAM: u32 = 0x10;
const ETHTOOL_GPAUSEPARAM: u32 = 0x12;
const ETHTOOL_GFLAGS: u32 = 0x25;
const ETHTOOL_GCHANNELS: u32 = 0x3c;

// Where their answers have each field, in 32-bit words.
// struct ethtool_cmd: each half of the speed is the first 16 bits of its word.
const SPEED_LOW: usize = 3;
const SPEED_HIGH: usize = 7;
// struct ethtool_drvinfo
const DRIVER: Range<usize> = 1..9;
const FW_VERSION: Range<usize> = 17..25;
const BUS_INFO: Range<usize> = 25..33;
// struct ethtool_ringparam
const RX_PENDING: usize = 5;
const TX_PENDING: usize = 8;
// struct ethtool_pauseparam
const RX_PAUSE: usize = 2;
// struct ethtool_value
const FLAGS: usize = 1;
const ETH_FLAG_RXVLAN: u32 = 1 << 8;
// struct ethtool_channels
const RX_COUNT: usize = 5;
const COMBINED_COUNT: usize = 8;

/// A kernel network interface, as it was when it was looked up.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Interface {
    /// Its name.
    pub name: String,
    /// Its index.
    pub index: c_int,
    /// Its MTU.
    pub mtu: u32,
    /// Whether it is administratively up.
    pub is_up: bool,
    /// Whether it is up and has a link.
    pub is_running: bool,
    /// Whether its frames have Ethernet headers.
    pub is_ethernet: bool,
    /// Its kernel driver, such as `veth`, or empty if it does not tell.
    pub driver: String,
    /// Where its hardware is, such as a PCI address; empty or `N/A` without hardware.
    pub bus: String,
    /// Its link speed in Mbit/s, if it reports one.
    pub speed: Option<u32>,
    /// The number of receive queues in use.
    pub rx_queues: u32,
    /// Its firmware's version, or empty if it does not tell.
    pub firmware: String,
    /// The descriptors of each receive ring, if it tells.
    pub rx_ring: Option<u32>,
    /// The descriptors of each transmit ring, likewise.
    pub tx_ring: Option<u32>,
    /// Whether it is set to stop sending when it gets a pause frame.
    pub obeys_pause: bool,
    /// Whether it takes VLAN tags out of the frames that it receives, as with `rxvlan on`.
    pub strips_vlan_tags: bool,
}

impl Interface {
    /// Looks up `name` in the calling thread's network namespace.
    ///
    /// # Errors
    /// If there is no such interface.
    pub fn find(name: &str) -> Result<Self, Error> {
        let query = Query::new(name)?;
        // SAFETY: the request fills in the member of the union that is read after it.
        let index = unsafe { query.ask(libc::SIOCGIFINDEX)?.ifr_ifru.ifru_ifindex };
        // SAFETY: as above.
        let mtu = unsafe { query.ask(libc::SIOCGIFMTU)?.ifr_ifru.ifru_mtu };
        // SAFETY: as above.
        let flags = unsafe { query.ask(libc::SIOCGIFFLAGS)?.ifr_ifru.ifru_flags };
        // SAFETY: as above.
        let hardware = unsafe { query.ask(libc::SIOCGIFHWADDR)?.ifr_ifru.ifru_hwaddr.sa_family };
        let info = query.ethtool(ETHTOOL_GDRVINFO);
        let link = query.ethtool(ETHTOOL_GSET);
        let channels = query.ethtool(ETHTOOL_GCHANNELS);
        let rings = query.ethtool(ETHTOOL_GRINGPARAM);
        let first_half = |word: u32| {
            let [a, b, ..] = word.to_ne_bytes();
            u32::from(u16::from_ne_bytes([a, b]))
        };
        let speed = first_half(link[SPEED_LOW]) | first_half(link[SPEED_HIGH]) << 16;
        Ok(Self {
            name: name.to_owned(),
            index,
            mtu: mtu.unsigned_abs(),
            is_up: c_int::from(flags) & libc::IFF_UP != 0,
            is_running: c_int::from(flags) & libc::IFF_RUNNING != 0,
            is_ethernet: hardware == libc::ARPHRD_ETHER,
            driver: text(&info[DRIVER]),
            bus: text(&info[BUS_INFO]),
            speed: (speed != 0 && speed != u32::MAX).then_some(speed),
            rx_queues: channels[RX_COUNT].saturating_add(channels[COMBINED_COUNT]).max(1),
            firmware: text(&info[FW_VERSION]),
            rx_ring: Some(rings[RX_PENDING]).filter(|&descriptors| descriptors > 0),
            tx_ring: Some(rings[TX_PENDING]).filter(|&descriptors| descriptors > 0),
            obeys_pause: query.ethtool(ETHTOOL_GPAUSEPARAM)[RX_PAUSE] != 0,
            strips_vlan_tags: query.ethtool(ETHTOOL_GFLAGS)[FLAGS] & ETH_FLAG_RXVLAN != 0,
        })
    }

    /// Its carrier and counters as they are now, even if it has been renamed.
    ///
    /// # Errors
    /// If the interface is gone.
    pub fn status(&self) -> Result<LinkStatus, Error> {
        Ok(netlink::Link::get(self.index)?.status())
    }

    /// Does what `ip link set up` and `down` do.
    ///
    /// # Errors
    /// If the process lacks `CAP_NET_ADMIN`, or the interface is gone.
    pub fn set_up(&self, up: bool) -> Result<(), Error> {
        netlink::set_up(self.index, up)
    }
}

fn text(words: &[u32]) -> String {
    let bytes = words.iter().flat_map(|word| word.to_ne_bytes());
    bytes.take_while(|&byte| byte != 0).map(char::from).collect()
}

struct Query {
    socket: OwnedFd,
    request: libc::ifreq,
}

impl Query {
    const ACTION: &str = "find the interface";

    fn new(name: &str) -> Result<Self, Error> {
        if name.len() >= libc::IFNAMSIZ || name.contains('\0') {
            return Err(Error::new(Self::ACTION, libc::ENODEV));
        }
        // SAFETY: ifreq is plain data, for which zeros are valid.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        for (to, from) in request.ifr_name.iter_mut().zip(name.bytes()) {
            *to = from as libc::c_char;
        }
        Ok(Self { socket: socket::open(libc::AF_INET, libc::SOCK_DGRAM, Self::ACTION)?, request })
    }

    /// # Safety
    /// `command` writes to nothing but the `ifreq`.
    unsafe fn ask(&self, command: libc::Ioctl) -> Result<libc::ifreq, Error> {
        let mut request = self.request;
        // SAFETY: the request outlives the call, and the caller vouches for the command.
        let status = unsafe { libc::ioctl(self.socket.as_raw_fd(), command, &raw mut request) };
        check_os(status, Self::ACTION)?;
        Ok(request)
    }

    /// The driver's answer, which is all zeros after the command if it has none.
    fn ethtool(&self, command: u32) -> [u32; 64] {
        let mut words = [0; 64];
        words[0] = command;
        let mut request = self.request;
        request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
        // SAFETY: the longest answer to our commands has 196 bytes, and `words` has 256.
        unsafe { libc::ioctl(self.socket.as_raw_fd(), libc::SIOCETHTOOL, &raw mut request) };
        words
    }
}

/// Keeps an interface promiscuous. Unlike the interface's own flag, this ends with the process.
#[derive(Debug)]
pub struct PromiscuousGuard {
    pub(crate) socket: OwnedFd,
}

impl PromiscuousGuard {
    /// Makes `interface` accept frames for every address.
    ///
    /// # Errors
    /// If the process lacks `CAP_NET_RAW`, or the interface is gone.
    pub fn new(interface: &Interface) -> Result<Self, Error> {
        // With protocol 0, the socket receives nothing unless it is bound later.
        let socket = socket::open(libc::AF_PACKET, libc::SOCK_RAW, "open a packet socket")?;
        let membership = libc::packet_mreq {
            mr_ifindex: interface.index,
            mr_type: libc::PACKET_MR_PROMISC as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        socket::set_option(&socket, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, membership)?;
        Ok(Self { socket })
    }
}
