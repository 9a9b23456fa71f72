//! The flow that a packet belongs to: the innermost one that can be seen through its tunnels.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use super::ip::{Family, Ip, Payload, Transport, UDP};
use super::link::{Link, find_ip};
use super::{array, be16};
use crate::base::hash::Hasher;

const MAX_TUNNELS: usize = 4;
const MAX_GTP_EXTENSIONS: usize = 8;
const VXLAN_PORT: u16 = 4789;
const GTP_U_PORT: u16 = 2152;

/// A tunnel that the parser sees through.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Tunnel {
    /// IPv4 or IPv6 directly inside either.
    IpInIp,
    /// GRE (RFC 2784 and RFC 2890), carrying IP, MPLS or Ethernet.
    Gre,
    /// VXLAN (RFC 7348) on UDP port 4789.
    Vxlan,
    /// GTP-U version 1 on UDP port 2152.
    GtpU,
}

impl Tunnel {
    /// Its usual name, in lower case.
    pub const fn name(self) -> &'static str {
        match self {
            Self::IpInIp => "ip-in-ip",
            Self::Gre => "gre",
            Self::Vxlan => "vxlan",
            Self::GtpU => "gtp-u",
        }
    }
}

/// A flow's identity: addresses and protocol, with the ports or ESP's SPI where there are any.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct FlowKey {
    /// The source address.
    pub src: IpAddr,
    /// The destination address.
    pub dst: IpAddr,
    /// The protocol after any extension headers.
    pub protocol: u8,
    /// The ports or the SPI.
    pub transport: Transport,
}

impl FlowKey {
    /// The flow inside `ip`. `on_tunnel` hears of each tunnel on the way in.
    #[inline(always)]
    pub(crate) fn of(ip: Ip<'_>, on_tunnel: impl FnMut(Tunnel)) -> Self {
        let (ip, payload) = innermost(ip, on_tunnel);
        let [src, dst] = ip.addresses();
        let transport = match payload.transport() {
            Transport::Icmp(..) => Transport::None,
            transport => transport,
        };
        Self { src, dst, protocol: payload.protocol, transport }
    }

    /// The flow of the frame whose IP header is at `offset`.
    #[inline(always)]
    pub(crate) fn at(frame: &[u8], offset: u8) -> Option<Self> {
        let ip = Ip::guess(frame.get(offset.into()..).filter(|_| offset > 0)?)?;
        Some(Self::of(ip, |_| ()))
    }

    #[inline(always)]
    pub(crate) fn hash(&self, hasher: Hasher) -> u64 {
        let identity = match self.transport {
            Transport::Ports(src, dst) => u32::from(src) << 16 | u32::from(dst),
            Transport::Spi(spi) => spi,
            _ => 0,
        };
        let addresses = match (self.src, self.dst) {
            (IpAddr::V4(src), IpAddr::V4(dst)) => {
                u64::from(src.to_bits()) << 32 | u64::from(dst.to_bits())
            }
            (IpAddr::V6(src), IpAddr::V6(dst)) => {
                let fold = |bits: u128| hasher.hash((bits >> 64) as u64, bits as u64);
                hasher.hash(fold(src.to_bits()), fold(dst.to_bits()))
            }
            _ => 0,
        };
        hasher.hash(addresses, u64::from(self.protocol) << 32 | u64::from(identity))
    }
}

impl fmt::Display for FlowKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { src, dst, protocol, transport } = *self;
        match transport {
            Transport::Ports(from, to) => {
                write!(
                    f,
                    "{} > {} protocol {protocol}",
                    SocketAddr::new(src, from),
                    SocketAddr::new(dst, to)
                )
            }
            Transport::Spi(spi) => write!(f, "{src} > {dst} protocol {protocol} spi {spi:#010x}"),
            _ => write!(f, "{src} > {dst} protocol {protocol}"),
        }
    }
}

/// The IP packet inside all the tunnels of `ip`, and what it carries.
#[inline(always)]
pub(crate) fn innermost(
    mut ip: Ip<'_>,
    mut on_tunnel: impl FnMut(Tunnel),
) -> (Ip<'_>, Payload<'_>) {
    let mut payload = ip.payload();
    for _ in 0..MAX_TUNNELS {
        let Some((tunnel, inner)) = inner(&payload) else { break };
        on_tunnel(tunnel);
        (ip, payload) = (inner, inner.payload());
    }
    (ip, payload)
}

/// The IP packet that `payload` tunnels, if any.
#[inline(always)]
fn inner<'a>(payload: &Payload<'a>) -> Option<(Tunnel, Ip<'a>)> {
    let bytes = payload.bytes;
    match (payload.protocol, be16(bytes, 2)?) {
        (4, _) => Some((Tunnel::IpInIp, Ip::new(bytes, Family::V4)?)),
        (41, _) => Some((Tunnel::IpInIp, Ip::new(bytes, Family::V6)?)),
        (47, ethertype) => Some((Tunnel::Gre, gre(bytes, ethertype)?)),
        // The I flag says that the network identifier is valid.
        (UDP, VXLAN_PORT) if bytes.get(8)? & 0x08 != 0 => {
            Some((Tunnel::Vxlan, ethernet(bytes.get(16..)?)?))
        }
        (UDP, GTP_U_PORT) => Some((Tunnel::GtpU, gtp_u(bytes.get(8..)?)?)),
        _ => None,
    }
}

fn ethernet(frame: &[u8]) -> Option<Ip<'_>> {
    Link::parse(frame, frame.len()).ip(frame)
}

fn gre(bytes: &[u8], ethertype: u16) -> Option<Ip<'_>> {
    const TRANSPARENT_BRIDGING: u16 = 0x6558;
    // Version 0 without source routing. The checksum, key and sequence flags each add a word.
    let flags = be16(bytes, 0).filter(|flags| flags & 0x4007 == 0)?;
    let at = 4 + 4 * (flags & 0xb000).count_ones() as usize;
    if ethertype == TRANSPARENT_BRIDGING {
        return ethernet(bytes.get(at..)?);
    }
    let (at, family) = find_ip(bytes, at, ethertype, bytes.len())?;
    Ip::new(bytes.get(at..)?, family)
}

/// 3GPP TS 29.281 §5: a G-PDU of version 1.
fn gtp_u(bytes: &[u8]) -> Option<Ip<'_>> {
    let [flags @ 0x30..=0x3f, 0xff] = array(bytes, 0)? else { return None };
    // Any of three flags brings a word of optional fields. That word, and each
    // extension header, ends with the type of the next extension header, or 0.
    let mut at = if flags & 0x07 == 0 { 8 } else { 12 };
    for _ in 0..MAX_GTP_EXTENSIONS {
        if flags & 0x04 == 0 || *bytes.get(at - 1)? == 0 {
            return Ip::guess(bytes.get(at..)?);
        }
        at += 4 * usize::from(*bytes.get(at)?);
    }
    None
}
