//! All that the parser finds in a frame, for tools that explain it.

use std::net::IpAddr;

use super::array;
use super::flow::{FlowKey, Tunnel};
use super::ip::{Fragment, Transport};
use super::link::{Link, MAX_TAGS};
use super::marking::Ecn;
use crate::base::packet::Packet;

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

/// An 802.1Q tag.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct VlanTag {
    /// 0x8100, 0x88a8 or 0x9100.
    pub tpid: u16,
    /// 0 to 7.
    pub priority: u8,
    /// 0 to 4,095.
    pub id: u16,
}

impl VlanTag {
    /// A plain 802.1Q tag of priority 0.
    pub const fn new(id: u16) -> Self {
        Self { tpid: 0x8100, priority: 0, id }
    }

    #[inline(always)]
    pub(crate) fn from_wire((tpid, control): (u16, u16)) -> Self {
        Self { tpid, priority: (control >> 13) as u8, id: control & 0xfff }
    }

    pub(crate) fn to_wire(self) -> [u8; 4] {
        (u32::from(self.tpid) << 16 | u32::from(self.priority) << 13 | u32::from(self.id))
            .to_be_bytes()
    }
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
        let (frame, link) = (packet.bytes(), Link::of(packet));
        let mut tunnels = Vec::new();
        let flow = link.ip(frame).map(|ip| FlowKey::of(ip, |tunnel| tunnels.push(tunnel)));
        let ip = link.ip(frame).map(|ip| {
            let ([src, dst], class, payload) = (ip.addresses(), ip.traffic_class(), ip.payload());
            IpHeader {
                offset: frame.len() - ip.bytes.len(),
                src,
                dst,
                dscp: class >> 2,
                ecn: Ecn::from_bits(class),
                protocol: payload.protocol,
                fragment: payload.fragment,
                transport: payload.transport(),
            }
        });
        Self {
            macs: array(frame, 0)
                .zip(array(frame, 6))
                .filter(|_| frame.len() >= 14)
                .map(Into::into),
            tags: (0..MAX_TAGS)
                .filter_map(|index| link.tag(frame, index))
                .map(VlanTag::from_wire)
                .collect(),
            ethertype: link.ethertype,
            ip,
            tunnels,
            flow,
        }
    }
}
