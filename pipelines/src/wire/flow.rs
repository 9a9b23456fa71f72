//! The flow that a packet belongs to: the innermost one that can be seen through its tunnels.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use super::ip::{Ip, Payload};
use super::layout::{array, be16, ethernet, geneve, gtp_u, ipv4, l2tp, protocol, udp, vxlan};
use super::tunnel::innermost;
use super::{PacketMeta, Transport, plain_ipv4};
use crate::base::Hasher;

/// A flow's identity: addresses and protocol, with the ports or ESP's SPI where there are any.
///
/// All fragments of a datagram must be one flow, so the first counts only with what the later ones show.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct FlowKey {
    /// The source address.
    pub src: IpAddr,
    /// The destination address.
    pub dst: IpAddr,
    /// The protocol after any extension headers, or after the fragment header.
    pub protocol: u8,
    /// The ports or the SPI.
    pub transport: Transport,
}

impl FlowKey {
    /// The flow of one IP header and what it carries.
    #[inline(always)]
    pub(super) fn new((ip, payload): (Ip<'_>, Payload<'_>)) -> Self {
        let [src, dst] = ip.addresses();
        if payload.fragment.is_some() {
            let protocol = payload.fragmented_protocol;
            return Self { src, dst, protocol, transport: Transport::None };
        }
        let transport = match payload.transport() {
            Transport::Icmp(..) => Transport::None,
            transport => transport,
        };
        Self { src, dst, protocol: payload.protocol, transport }
    }

    /// The innermost flow of a frame, unless that is not IP.
    #[inline(always)]
    pub(crate) fn of_frame(frame: &[u8], meta: PacketMeta) -> Option<Self> {
        Some(Self::new(innermost(meta.ip_header(frame)?, |_| ())))
    }

    /// The hash of that flow, which is zero for a frame that is not IP.
    #[inline(always)]
    pub(crate) fn hash_of_frame(frame: &[u8], meta: PacketMeta, hasher: Hasher) -> u64 {
        match Self::of_plain_frame(frame, meta) {
            Some(flow) => flow.hash(hasher),
            None => Self::hash_of_any(frame, meta, hasher),
        }
    }

    #[inline(never)]
    fn hash_of_any(frame: &[u8], meta: PacketMeta, hasher: Hasher) -> u64 {
        Self::of_frame(frame, meta).map_or(0, |flow| flow.hash(hasher))
    }

    /// The flow of the usual frame: TCP or UDP, straight in untagged IPv4, and no tunnel.
    #[inline(always)]
    fn of_plain_frame(frame: &[u8], meta: PacketMeta) -> Option<Self> {
        const PORTS_END: usize = ipv4::LEN + 4;
        const FRAGMENT_BITS: u16 = ipv4::MORE_FRAGMENTS | ipv4::OFFSET_MASK;
        let ip = &plain_ipv4::<{ ethernet::LEN + PORTS_END }>(frame)?[ethernet::LEN..];
        let protocol = ip[ipv4::PROTOCOL];
        let destination = be16(ip, ipv4::LEN + udp::DESTINATION_PORT)?;
        let source = be16(ip, ipv4::LEN + udp::SOURCE_PORT)?;
        let is_tunnel = is_tunnel_port(destination) || source == l2tp::UDP_PORT;
        let has_ports = usize::from(meta.ip_offset()) == ethernet::LEN
            && usize::from(be16(ip, ipv4::TOTAL_LENGTH)?) >= PORTS_END
            && be16(ip, ipv4::FLAGS_AND_OFFSET)? & FRAGMENT_BITS == 0;
        if !has_ports || is_tunnel || !matches!(protocol, protocol::TCP | protocol::UDP) {
            return None;
        }
        Some(Self {
            src: array::<4>(ip, ipv4::SOURCE)?.into(),
            dst: array::<4>(ip, ipv4::DESTINATION)?.into(),
            protocol,
            transport: Transport::Ports(source, destination),
        })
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
                hasher.hash(hasher.hash_wide(src.to_bits()), hasher.hash_wide(dst.to_bits()))
            }
            _ => 0,
        };
        hasher.hash(addresses, u64::from(self.protocol) << 32 | u64::from(identity))
    }
}

/// The tunnels' ports differ in their low bits, so one comparison tests for all of them.
#[inline(always)]
fn is_tunnel_port(port: u16) -> bool {
    const PLACES: usize = 256;
    const BY_LOW_BYTE: [u16; PLACES] = {
        // Port 0 passes for a tunnel's, which only costs it the shortcut.
        let mut ports = [0; PLACES];
        ports[vxlan::UDP_PORT as usize % PLACES] = vxlan::UDP_PORT;
        ports[gtp_u::UDP_PORT as usize % PLACES] = gtp_u::UDP_PORT;
        ports[geneve::UDP_PORT as usize % PLACES] = geneve::UDP_PORT;
        ports[l2tp::UDP_PORT as usize % PLACES] = l2tp::UDP_PORT;
        ports
    };
    BY_LOW_BYTE[usize::from(port) % PLACES] == port
}

impl fmt::Display for FlowKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { src, dst, protocol, transport } = *self;
        match transport {
            Transport::Ports(from, to) => {
                let from = SocketAddr::new(src, from);
                let to = SocketAddr::new(dst, to);
                write!(f, "{from} > {to} protocol {protocol}")
            }
            Transport::Spi(spi) => write!(f, "{src} > {dst} protocol {protocol} spi {spi:#010x}"),
            _ => write!(f, "{src} > {dst} protocol {protocol}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::Random;

    #[test]
    fn the_shortcut_finds_the_flow_that_the_parser_does() {
        let mut random = Random::new(8290);
        let mut taken = 0;
        for _ in 0..100_000 {
            let mut frame: Vec<u8> =
                (0..30 + random.below(60)).map(|_| random.below(3) as u8).collect();
            frame[12..15].copy_from_slice(&[0x08, 0x00, 0x45]);
            frame[16..18].copy_from_slice(&[0, random.below(60) as u8]);
            frame[20] <<= 5;
            frame[23] = [1, 4, 6, 17][random.below(4) as usize];
            let meta = PacketMeta::of(&frame);
            if let Some(flow) = FlowKey::of_plain_frame(&frame, meta) {
                assert_eq!(Some(flow), FlowKey::of_frame(&frame, meta));
                taken += 1;
            }
        }
        assert!(taken > 1000);
    }
}
