//! Finds the IP packet inside the tunnels that a flow is looked for in. `layers` knows further kinds.

use super::ip::{Family, Ip, Payload};
use super::layout::{be16, ethertype, geneve, gre, gtp_u, l2tp, protocol, udp, vxlan};
use super::link::find_ip;
use super::payloads::{inside_ethernet, inside_geneve, inside_l2tp, inside_l2tp_v3};

pub(super) const MAX_TUNNELS: usize = 4;
const MAX_GTP_EXTENSIONS: usize = 8;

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
    /// L2TP version 2 or 3 on UDP port 1701, or version 3 directly in IP.
    L2tp,
    /// Geneve (RFC 8926) on UDP port 6081.
    Geneve,
}

impl Tunnel {
    /// Its usual name, in lower case.
    pub const fn name(self) -> &'static str {
        match self {
            Self::IpInIp => "ip-in-ip",
            Self::Gre => "gre",
            Self::Vxlan => "vxlan",
            Self::GtpU => "gtp-u",
            Self::L2tp => "l2tp",
            Self::Geneve => "geneve",
        }
    }
}

/// The IP packet inside all the tunnels of `ip`, and what it carries. `on_tunnel` hears of each
/// tunnel on the way in. It stops at a fragment, since only the first of those shows what is inside.
#[inline(always)]
pub(super) fn innermost(
    mut ip: Ip<'_>,
    mut on_tunnel: impl FnMut(Tunnel),
) -> (Ip<'_>, Payload<'_>) {
    let mut payload = ip.payload();
    for _ in 0..MAX_TUNNELS {
        if payload.fragment.is_some() {
            break;
        }
        let Some((tunnel, inner)) = decapsulate(ip, &payload) else { break };
        on_tunnel(tunnel);
        ip = inner;
        payload = inner.payload();
    }
    (ip, payload)
}

/// The IP packet that the `payload` of `outer` tunnels, if any.
#[inline(always)]
pub(super) fn decapsulate<'a>(outer: Ip<'a>, payload: &Payload<'a>) -> Option<(Tunnel, Ip<'a>)> {
    let bytes = payload.bytes;
    match payload.protocol {
        protocol::UDP => {
            let ports = [be16(bytes, udp::SOURCE_PORT)?, be16(bytes, udp::DESTINATION_PORT)?];
            let bytes = bytes.get(udp::LEN..)?;
            match ports {
                [_, vxlan::UDP_PORT] => Some((Tunnel::Vxlan, inside_vxlan(bytes)?)),
                [_, gtp_u::UDP_PORT] => Some((Tunnel::GtpU, inside_gtp_u(bytes)?)),
                [_, geneve::UDP_PORT] => {
                    Some((Tunnel::Geneve, inside_geneve(bytes, outer.missing())?))
                }
                // The end that opened the tunnel may have any port.
                [l2tp::UDP_PORT, _] | [_, l2tp::UDP_PORT] => {
                    Some((Tunnel::L2tp, inside_l2tp(bytes, outer.missing())?))
                }
                _ => None,
            }
        }
        protocol::L2TP => Some((Tunnel::L2tp, inside_l2tp_v3(bytes, outer.missing())?)),
        protocol::IPV4 => Some((Tunnel::IpInIp, Ip::new(bytes, Family::V4)?)),
        protocol::IPV6 => Some((Tunnel::IpInIp, Ip::new(bytes, Family::V6)?)),
        protocol::GRE => Some((Tunnel::Gre, inside_gre(bytes)?)),
        _ => None,
    }
}

pub(super) fn inside_vxlan(bytes: &[u8]) -> Option<Ip<'_>> {
    if bytes.get(vxlan::FLAGS)? & vxlan::HAS_VNI == 0 {
        return None;
    }
    inside_ethernet(bytes.get(vxlan::LEN..)?)
}

fn inside_gre(bytes: &[u8]) -> Option<Ip<'_>> {
    let flags = be16(bytes, gre::FLAGS)?;
    if flags & (gre::HAS_ROUTING | gre::VERSION_MASK) != 0 {
        return None;
    }
    let header_len = gre_header_len(flags);
    let kind = be16(bytes, gre::PROTOCOL_TYPE)?;
    if kind == ethertype::TRANSPARENT_BRIDGING {
        return inside_ethernet(bytes.get(header_len..)?);
    }
    let (offset, family) = find_ip(bytes, header_len, kind, bytes.len())?;
    Ip::new(bytes.get(offset..)?, family)
}

pub(super) fn gre_header_len(flags: u16) -> usize {
    let optional_words =
        (flags & (gre::HAS_CHECKSUM | gre::HAS_KEY | gre::HAS_SEQUENCE)).count_ones();
    gre::LEN + 4 * optional_words as usize
}

fn inside_gtp_u(bytes: &[u8]) -> Option<Ip<'_>> {
    let flags = *bytes.get(gtp_u::FLAGS)?;
    if flags >> 4 != gtp_u::VERSION_1 || *bytes.get(gtp_u::MESSAGE_TYPE)? != gtp_u::G_PDU {
        return None;
    }
    let mut offset = gtp_u::LEN;
    if flags & gtp_u::HAS_OPTIONAL_WORD != 0 {
        offset += 4;
    }
    for _ in 0..MAX_GTP_EXTENSIONS {
        // The optional word, and each extension header, ends with the type of the next one, or 0.
        let has_extension = flags & gtp_u::HAS_EXTENSIONS != 0 && *bytes.get(offset - 1)? != 0;
        if !has_extension {
            return Ip::of_any_version(bytes.get(offset..)?);
        }
        let words = *bytes.get(offset)?;
        offset += 4 * usize::from(words);
    }
    None
}
