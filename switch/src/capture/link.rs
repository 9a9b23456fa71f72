//! Makes an Ethernet frame of a record of any link type that IP is captured on.
//!
//! The types and their headers are those of tcpdump.org's list of link-layer header types.

use super::Captured;
use super::record::{ByteOrder, Record};

mod link_type {
    pub(super) const NULL: u16 = 0;
    pub(super) const ETHERNET: u16 = 1;
    pub(super) const PPP: u16 = 9;
    /// Files also have the numbers that Linux, and OpenBSD, use for it within a program.
    pub(super) const RAW: [u16; 3] = [101, 12, 14];
    pub(super) const PPP_HDLC: u16 = 50;
    pub(super) const PPP_ETHER: u16 = 51;
    pub(super) const C_HDLC: u16 = 104;
    pub(super) const LOOP: u16 = 108;
    pub(super) const ENC: u16 = 109;
    pub(super) const LINUX_SLL: u16 = 113;
    pub(super) const PFLOG: u16 = 117;
    pub(super) const PPP_PPPD: u16 = 166;
    pub(super) const PPP_WITH_DIR: u16 = 204;
    pub(super) const IPV4: u16 = 228;
    pub(super) const IPV6: u16 = 229;
    pub(super) const NFLOG: u16 = 239;
    /// macOS itself writes the second, which is otherwise for private use.
    pub(super) const PKTAP: [u16; 2] = [258, 149];
    pub(super) const LINUX_SLL2: u16 = 276;
}

pub(super) const ETHERNET_HEADER: usize = 14;
pub(super) const IPV4: u16 = 0x0800;
pub(super) const IPV6: u16 = 0x86dd;
const MPLS: u16 = 0x8847;
const PPPOE_SESSION: u16 = 0x8864;
const PPPOE_DISCOVERY: u16 = 0x8863;
/// Any lower number is no EtherType.
const FIRST_ETHERTYPE: u16 = 0x0600;

/// A bridge floods to this locally administered address, since no frame comes from it.
const DESTINATION: [u8; 6] = [2, 0, 0, 0, 0, 0];

/// Why a record gives no frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Unusable {
    LinkType(u16),
    /// Such as PPP's own control protocols, or netlink in a cooked capture.
    NotIp,
}

/// What a link-layer header says of its packet.
struct Header {
    len: usize,
    ethertype: u16,
    source: Option<[u8; 6]>,
}

impl Header {
    fn new(len: usize, ethertype: u16) -> Self {
        Self { len, ethertype, source: None }
    }
}

/// A frame whose link has no source address gets one that ends in the number of its `port`, from 1.
pub(super) fn to_ethernet(record: Record, port: usize) -> Result<Captured, Unusable> {
    let Record { mut link_type, mut bytes, wire_len, fcs_len, .. } = record;
    let wire_len = wire_len.max(bytes.len() as u32).saturating_sub(fcs_len);
    bytes.truncate(wire_len as usize);
    let missing = wire_len - bytes.len() as u32;

    if link_type::PKTAP.contains(&link_type) {
        let (len, inner_type) = pktap(&bytes).ok_or(Unusable::LinkType(link_type))?;
        bytes.drain(..len);
        link_type = inner_type;
    }
    if link_type != link_type::ETHERNET {
        let header = header(link_type, &bytes)?;
        let source = header.source.unwrap_or([2, 0, 0, 0, 0, (port + 1) as u8]);
        let ethernet = [&DESTINATION[..], &source, &header.ethertype.to_be_bytes()].concat();
        bytes.splice(..header.len, ethernet);
        if link_type == link_type::NFLOG {
            trim_to_ip_length(&mut bytes, header.ethertype);
        }
    }
    Ok(Captured { bytes, missing })
}

fn header(link_type: u16, bytes: &[u8]) -> Result<Header, Unusable> {
    let header = match link_type {
        link_type::LINUX_SLL => cooked(bytes, &COOKED_V1),
        link_type::LINUX_SLL2 => cooked(bytes, &COOKED_V2),
        link_type::IPV4 | link_type::IPV6 => ip_at(bytes, 0),
        raw if link_type::RAW.contains(&raw) => ip_at(bytes, 0),
        link_type::NULL | link_type::LOOP => after_family(bytes, 4),
        link_type::ENC => after_family(bytes, 12),
        link_type::PPP | link_type::PPP_HDLC | link_type::C_HDLC => ppp(bytes, 0),
        link_type::PPP_WITH_DIR => ppp(bytes, 1),
        // It has the direction in the place of the address.
        link_type::PPP_PPPD => ppp(bytes, 2),
        link_type::PPP_ETHER => pppoe(bytes),
        link_type::PFLOG => {
            bytes.first().and_then(|&len| ip_at(bytes, usize::from(len).next_multiple_of(4)))
        }
        link_type::NFLOG => nflog(bytes),
        _ => return Err(Unusable::LinkType(link_type)),
    };
    header.filter(|header| header.len <= bytes.len()).ok_or(Unusable::NotIp)
}

pub(super) fn be16(bytes: &[u8], offset: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(offset..)?.first_chunk()?))
}

/// Goes by the version of the IP header that follows `len` bytes.
fn ip_at(bytes: &[u8], len: usize) -> Option<Header> {
    match bytes.get(len)? >> 4 {
        4 => Some(Header::new(len, IPV4)),
        6 => Some(Header::new(len, IPV6)),
        _ => None,
    }
}

/// A header of `len` bytes that starts with an address family, in the byte order of the host that captured.
fn after_family(bytes: &[u8], len: usize) -> Option<Header> {
    /// IPv4, and IPv6 on Linux, Windows, NetBSD and OpenBSD, Solaris, FreeBSD and macOS.
    const FAMILIES: [u8; 7] = [2, 10, 23, 24, 26, 28, 30];
    match *bytes.first_chunk()? {
        [family, 0, 0, 0] | [0, 0, 0, family] if FAMILIES.contains(&family) => ip_at(bytes, len),
        _ => None,
    }
}

/// Where a version of Linux's cooked header keeps its fields.
struct CookedLayout {
    protocol: usize,
    /// An `ARPHRD_` number.
    hardware: usize,
    address: usize,
    len: usize,
}

const COOKED_V1: CookedLayout = CookedLayout { protocol: 14, hardware: 2, address: 6, len: 16 };
const COOKED_V2: CookedLayout = CookedLayout { protocol: 0, hardware: 8, address: 12, len: 20 };

fn cooked(bytes: &[u8], layout: &CookedLayout) -> Option<Header> {
    const ETHERNET: u16 = 1;
    /// Frame Relay, radiotap and netlink, on which the protocol is no EtherType.
    const OTHER_PROTOCOLS: [u16; 3] = [770, 803, 824];
    /// A tunnel's device may give no protocol of its own for what it sends.
    const WITHOUT_HEADER: [u16; 2] = [0xfffe, 519];

    let hardware = be16(bytes, layout.hardware)?;
    let protocol = be16(bytes, layout.protocol)?;
    if WITHOUT_HEADER.contains(&hardware) && protocol < FIRST_ETHERTYPE {
        return ip_at(bytes, layout.len);
    }
    if OTHER_PROTOCOLS.contains(&hardware) || protocol < FIRST_ETHERTYPE {
        return None;
    }
    let address: [u8; 6] = *bytes.get(layout.address..)?.first_chunk()?;
    let source = (hardware == ETHERNET && address != [0; 6]).then_some(address);
    Some(Header { source, ..Header::new(layout.len, protocol) })
}

/// PPP from `start` on, with or without its address and control bytes (RFC 1662), or Cisco's HDLC.
fn ppp(bytes: &[u8], start: usize) -> Option<Header> {
    let start = match *bytes.get(start..)?.first_chunk()? {
        [0xff, 0x03] => start + 2,
        [0x0f | 0x8f, 0] => {
            let ethertype =
                be16(bytes, start + 2).filter(|kind| [IPV4, IPV6, MPLS].contains(kind))?;
            return Some(Header::new(start + 4, ethertype));
        }
        _ => start,
    };
    match *bytes.get(start..)?.first_chunk()? {
        [0x21 | 0x57, _] => ip_at(bytes, start + 1),
        [0, 0x21 | 0x57] => ip_at(bytes, start + 2),
        [0x02, 0x81] => Some(Header::new(start + 2, MPLS)),
        _ => None,
    }
}

/// Only its Ethernet header is missing. A session's data has the code 0.
fn pppoe(bytes: &[u8]) -> Option<Header> {
    let [_, code] = *bytes.first_chunk()?;
    Some(Header::new(0, if code == 0 { PPPOE_SESSION } else { PPPOE_DISCOVERY }))
}

/// Netfilter's attributes, each a length and a type in the host's byte order. One is the packet.
fn nflog(bytes: &[u8]) -> Option<Header> {
    const PAYLOAD: u64 = 9;
    let mut offset = 4;
    loop {
        let attribute: &[u8; 4] = bytes.get(offset..)?.first_chunk()?;
        // No type is above 255.
        let order = if attribute[3] == 0 { ByteOrder::Little } else { ByteOrder::Big };
        if order.number(&attribute[2..]) == PAYLOAD {
            return ip_at(bytes, offset + 4);
        }
        offset += (order.number(&attribute[..2]) as usize).max(4).next_multiple_of(4);
    }
}

/// Padding, and further attributes, may follow netfilter's packet.
fn trim_to_ip_length(frame: &mut Vec<u8>, ethertype: u16) {
    let (field, uncounted) = if ethertype == IPV4 { (2, 0) } else { (4, 40) };
    if let Some(len @ 1..) = be16(frame, ETHERNET_HEADER + field) {
        frame.truncate(ETHERNET_HEADER + uncounted + usize::from(len));
    }
}

/// The length of Apple's packet tap header, and the link type of what follows.
fn pktap(bytes: &[u8]) -> Option<(usize, u16)> {
    const PACKET: u64 = 1;
    let word = |index: usize| Some(ByteOrder::Little.number(bytes.get(4 * index..4 * index + 4)?));
    let len = usize::try_from(word(0)?).ok().filter(|&len| len <= bytes.len())?;
    let link_type = u16::try_from(word(2)?).ok()?;
    (word(1)? == PACKET).then_some((len, link_type))
}
