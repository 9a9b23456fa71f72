//! All that the parser finds in a frame, for tools that explain it.

use std::net::IpAddr;

use super::ip::Ip;
use super::layout::{array, ethernet};
use super::tunnel::innermost;
use super::{FlowKey, Fragment, LinkLayer, Transport, Tunnel, VlanTag};
use crate::base::{Ecn, Packet};

/// A frame's headers. This is built from the parts that the packet path uses, but it allocates.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Headers {
    /// The destination and the source address, unless the frame is shorter than its header.
    pub macs: Option<[[u8; 6]; 2]>,
    /// Up to three VLAN tags, from the outermost.
    pub tags: Vec<VlanTag>,
    /// The type after the tags.
    pub ethertype: Option<u16>,
    /// The outermost IP header, which rules match and which carries the mark.
    pub ip: Option<IpHeader>,
    /// The tunnels between that header and the flow's.
    pub tunnels: Vec<Tunnel>,
    /// The innermost flow.
    pub flow: Option<FlowKey>,
}

/// An IP header, and the transport header that follows it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct IpHeader {
    /// Its offset in the frame.
    pub offset: usize,
    /// The source address.
    pub src: IpAddr,
    /// The destination address.
    pub dst: IpAddr,
    /// The Diffserv codepoint.
    pub dscp: u8,
    /// The ECN codepoint.
    pub ecn: Ecn,
    /// The TTL, or the hop limit.
    pub ttl: u8,
    /// The protocol after any extension headers.
    pub protocol: u8,
    /// Which fragment it is, if it is one.
    pub fragment: Option<Fragment>,
    /// The transport header.
    pub transport: Transport,
}

impl Headers {
    /// Parses `packet` as deep as it can.
    pub fn parse(packet: &impl Packet) -> Self {
        let frame = packet.bytes();
        let link = LinkLayer::of(packet);
        let mut headers = Self {
            macs: macs(frame),
            tags: (0..link.tags).filter_map(|index| link.tag(frame, index)).collect(),
            ethertype: link.ethertype,
            ip: None,
            tunnels: Vec::new(),
            flow: None,
        };
        if let Some(ip) = link.ip(frame) {
            let inner = innermost(ip, |tunnel| headers.tunnels.push(tunnel));
            headers.ip = Some(IpHeader::new(frame, ip));
            headers.flow = Some(FlowKey::new(inner));
        }
        headers
    }
}

fn macs(frame: &[u8]) -> Option<[[u8; 6]; 2]> {
    let header = frame.get(..ethernet::LEN)?;
    Some([array(header, ethernet::DESTINATION)?, array(header, ethernet::SOURCE)?])
}

impl IpHeader {
    /// `ip` reaches to the end of `frame`.
    fn new(frame: &[u8], ip: Ip<'_>) -> Self {
        let [src, dst] = ip.addresses();
        let payload = ip.payload();
        Self {
            offset: frame.len() - ip.bytes.len(),
            src,
            dst,
            dscp: ip.traffic_class() >> 2,
            ecn: Ecn::from_bits(ip.traffic_class()),
            ttl: ip.ttl(),
            protocol: payload.protocol,
            fragment: payload.fragment,
            transport: payload.transport(),
        }
    }
}
