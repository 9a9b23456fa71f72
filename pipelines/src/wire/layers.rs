//! A frame's IP headers from the outside in, through every tunnel that a carrier may put a subscriber in.
//!
//! Beyond the kinds of `tunnel`, these are PPTP, EoIP, Ethernet in SRv6, MPLS in IP or UDP, and Ethernet
//! pseudowires.

use super::LinkLayer;
use super::ip::{Ip, Payload, offset_in};
use super::layout::{be16, ethertype, gre, mpls, protocol, udp, vxlan};
use super::payloads::{inside_ethernet, inside_mpls, inside_typed};
use super::tunnel::{MAX_TUNNELS, decapsulate, gre_header_len, inside_vxlan};

/// The most IP headers that are found in one frame.
pub(super) const MAX_LAYERS: usize = MAX_TUNNELS + 1;

/// One IP header of a frame.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Layer<'a> {
    pub(crate) ip: Ip<'a>,
    /// Where it starts in the frame.
    pub(crate) offset: usize,
    /// The offset of the nearest checksum of a UDP or GRE header that covers it.
    pub(super) tunnel_checksum: Option<usize>,
    /// Whether it is inside a packet with an authentication header, which a mark would void.
    pub(super) is_authenticated: bool,
}

/// `wire_len` is the length that `frame` had before any snap length cut it.
pub(crate) fn layers(frame: &[u8], wire_len: usize) -> impl Iterator<Item = Layer<'_>> {
    let outermost = outermost(frame, wire_len).map(|ip| Layer {
        ip,
        offset: offset_in(frame, ip.bytes),
        tunnel_checksum: None,
        is_authenticated: false,
    });
    std::iter::successors(outermost, move |layer| next_layer(frame, layer)).take(MAX_LAYERS)
}

fn outermost(frame: &[u8], wire_len: usize) -> Option<Ip<'_>> {
    let link = LinkLayer::parse(frame, wire_len);
    if let Some(ip) = link.ip(frame) {
        return Some(ip);
    }
    let bytes = frame.get(link.payload_offset()..)?;
    match link.ethertype? {
        ethertype::MPLS_UNICAST | ethertype::MPLS_MULTICAST => {
            inside_mpls(bytes, wire_len.saturating_sub(frame.len()))
        }
        _ => None,
    }
}

fn next_layer<'a>(frame: &'a [u8], outer: &Layer<'a>) -> Option<Layer<'a>> {
    let payload = outer.ip.payload();
    let ip = match decapsulate(outer.ip, &payload) {
        Some((_, ip)) => ip,
        None => inside_further_kinds(&payload, outer.ip.missing())?,
    };
    let checksum = checksum_field(&payload).map(|field| offset_in(frame, payload.bytes) + field);
    Some(Layer {
        ip,
        offset: offset_in(frame, ip.bytes),
        tunnel_checksum: checksum.or(outer.tunnel_checksum),
        is_authenticated: outer.is_authenticated || payload.is_authenticated,
    })
}

/// The offset of the checksum in a tunnel's header, if it has one.
fn checksum_field(tunnel: &Payload<'_>) -> Option<usize> {
    match tunnel.protocol {
        protocol::UDP if be16(tunnel.bytes, udp::CHECKSUM)? != 0 => Some(udp::CHECKSUM),
        protocol::GRE if be16(tunnel.bytes, gre::FLAGS)? & gre::HAS_CHECKSUM != 0 => {
            Some(gre::CHECKSUM)
        }
        _ => None,
    }
}

/// Here and below, `missing` counts the bytes that a snap length has cut off the end.
fn inside_further_kinds<'a>(payload: &Payload<'a>, missing: usize) -> Option<Ip<'a>> {
    let bytes = payload.bytes;
    match payload.protocol {
        protocol::UDP => {
            let port = be16(bytes, udp::DESTINATION_PORT)?;
            let bytes = bytes.get(udp::LEN..)?;
            match port {
                vxlan::LINUX_UDP_PORT => inside_vxlan(bytes),
                mpls::UDP_PORT => inside_mpls(bytes, missing),
                _ => None,
            }
        }
        protocol::GRE => inside_further_gre(bytes, missing),
        protocol::MPLS => inside_mpls(bytes, missing),
        protocol::ETHERNET => inside_ethernet(bytes),
        _ => None,
    }
}

/// Version 1, of PPTP and EoIP, and a pseudowire in version 0.
fn inside_further_gre(bytes: &[u8], missing: usize) -> Option<Ip<'_>> {
    let flags = be16(bytes, gre::FLAGS)?;
    if flags & gre::HAS_ROUTING != 0 {
        return None;
    }
    let header_len = match flags & gre::VERSION_MASK {
        1 if flags & gre::HAS_ACKNOWLEDGMENT != 0 => gre_header_len(flags) + 4,
        0 | 1 => gre_header_len(flags),
        _ => return None,
    };
    inside_typed(bytes.get(header_len..)?, be16(bytes, gre::PROTOCOL_TYPE)?, missing)
}
