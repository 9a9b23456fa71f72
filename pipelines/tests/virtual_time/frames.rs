//! Frames built with smoltcp where it knows the protocol, and from the specifications where not.

use std::net::IpAddr;

use smoltcp::wire::{Ipv4Packet, Ipv6Packet};

pub const IPV4: u16 = 0x0800;
pub const IPV6: u16 = 0x86dd;

pub fn mac(station: u64) -> [u8; 6] {
    station.to_be_bytes()[2..].try_into().unwrap()
}

/// `tags` are pairs of a type and its control information.
pub fn ethernet_between(
    src: u64,
    dst: u64,
    tags: &[(u16, u16)],
    kind: u16,
    payload: &[u8],
) -> Vec<u8> {
    let tags: Vec<u8> = tags
        .iter()
        .flat_map(|(tpid, control)| [tpid.to_be_bytes(), control.to_be_bytes()])
        .flatten()
        .collect();
    [&mac(dst)[..], &mac(src), &tags, &kind.to_be_bytes(), payload].concat()
}

pub fn ethernet(tags: &[(u16, u16)], kind: u16, payload: &[u8]) -> Vec<u8> {
    ethernet_between(1, 2, tags, kind, payload)
}

/// An IP header, of the version of its addresses.
#[derive(Debug, Clone)]
pub struct Ip {
    pub src: IpAddr,
    pub dst: IpAddr,
    pub class: u8,
    /// IPv4's identification, or IPv6's flow label.
    pub id: u16,
    pub options: Vec<u8>,
}

impl Ip {
    pub fn new(src: &str, dst: &str, class: u8) -> Self {
        Self {
            src: src.parse().unwrap(),
            dst: dst.parse().unwrap(),
            class,
            id: 0,
            options: Vec::new(),
        }
    }

    pub fn v4(class: u8) -> Self {
        Self::new("192.0.2.1", "192.0.2.2", class)
    }

    pub fn v6(class: u8) -> Self {
        Self::new("2001:db8::1", "2001:db8::2", class)
    }

    pub fn ethertype(&self) -> u16 {
        if self.src.is_ipv4() { IPV4 } else { IPV6 }
    }

    pub fn packet(&self, protocol: u8, payload: &[u8]) -> Vec<u8> {
        match (self.src, self.dst) {
            (IpAddr::V4(src), IpAddr::V4(dst)) => {
                let bytes = [&[0; 20], &self.options[..], payload].concat();
                let len = bytes.len() as u16;
                let mut ip = Ipv4Packet::new_unchecked(bytes);
                ip.set_version(4);
                ip.set_header_len(20 + self.options.len() as u8);
                ip.set_total_len(len);
                ip.set_dscp(self.class >> 2);
                ip.set_ecn(self.class & 3);
                ip.set_ident(self.id);
                ip.set_next_header(protocol.into());
                ip.set_src_addr(src);
                ip.set_dst_addr(dst);
                ip.fill_checksum();
                ip.into_inner()
            }
            (IpAddr::V6(src), IpAddr::V6(dst)) => {
                let mut ip = Ipv6Packet::new_unchecked([&[0; 40], payload].concat());
                ip.set_version(6);
                ip.set_traffic_class(self.class);
                ip.set_flow_label(u32::from(self.id) * 15);
                ip.set_payload_len(payload.len() as u16);
                ip.set_next_header(protocol.into());
                ip.set_src_addr(src);
                ip.set_dst_addr(dst);
                ip.into_inner()
            }
            _ => panic!("mixed versions"),
        }
    }

    pub fn frame(&self, tags: &[(u16, u16)], protocol: u8, payload: &[u8]) -> Vec<u8> {
        ethernet(tags, self.ethertype(), &self.packet(protocol, payload))
    }
}

pub fn udp(src: u16, dst: u16, payload: &[u8]) -> Vec<u8> {
    [[src, dst, 8 + payload.len() as u16, 0].map(u16::to_be_bytes).as_flattened(), payload].concat()
}

/// RFC 2516 §4.
pub fn pppoe(tags: &[(u16, u16)], ip: &[u8]) -> Vec<u8> {
    let protocol = if ip[0] >> 4 == 4 { 0x0021 } else { 0x0057 };
    let header = [0x1100, 7, 2 + ip.len() as u16, protocol].map(u16::to_be_bytes);
    ethernet(tags, 0x8864, &[header.as_flattened(), ip].concat())
}

/// RFC 3032 §2.1.
pub fn mpls(tags: &[(u16, u16)], labels: u32, payload: &[u8]) -> Vec<u8> {
    let entries = (1..=labels)
        .flat_map(|n| ((100 + n) << 12 | u32::from(n == labels) << 8 | 64).to_be_bytes());
    ethernet(tags, 0x8847, &entries.chain(payload.iter().copied()).collect::<Vec<_>>())
}
