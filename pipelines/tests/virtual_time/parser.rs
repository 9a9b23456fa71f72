//! The parser against smoltcp, and on the tunnels that smoltcp does not know.

use std::net::IpAddr;

use pipelines::{Fragment, Headers, Transport, Tunnel};
use proptest::prelude::*;
use smoltcp::wire::{
    EthernetFrame, EthernetProtocol, IpProtocol, Ipv4Packet, Ipv6ExtHeader, Ipv6FragmentHeader,
    Ipv6Packet, TcpPacket, UdpPacket,
};

use crate::frames::*;

type Fields = (IpAddr, IpAddr, u8, u8, Option<Fragment>, Option<(u16, u16)>);

/// What smoltcp reads in an untagged frame, if it finds the IP packet well-formed.
fn oracle(frame: &[u8]) -> Option<Fields> {
    let ethernet = EthernetFrame::new_checked(frame).ok()?;
    let kind = |offset: u16, more: bool| {
        if offset > 0 { Some(Fragment::Later) } else { more.then_some(Fragment::First) }
    };
    let (src, dst, class, protocol, fragment, payload): (IpAddr, IpAddr, _, _, _, _) =
        match ethernet.ethertype() {
            EthernetProtocol::Ipv4 => {
                let ip = Ipv4Packet::new_checked(ethernet.payload())
                    .ok()
                    .filter(|ip| ip.version() == 4 && ip.header_len() >= 20)?;
                let fragment = kind(ip.frag_offset(), ip.more_frags());
                (
                    ip.src_addr().into(),
                    ip.dst_addr().into(),
                    ip.dscp() << 2 | ip.ecn(),
                    ip.next_header(),
                    fragment,
                    ip.payload(),
                )
            }
            EthernetProtocol::Ipv6 => {
                let ip = Ipv6Packet::new_checked(ethernet.payload())
                    .ok()
                    .filter(|ip| ip.version() == 6)?;
                let mut next = ip.next_header();
                let mut rest = ip.payload();
                let mut fragment = None;
                while [0, 43, 44, 60].contains(&next.into()) && fragment != Some(Fragment::Later) {
                    let header = Ipv6ExtHeader::new_checked(rest).ok()?;
                    let mut len = 2 + header.payload().len();
                    if next == IpProtocol::Ipv6Frag {
                        let own = Ipv6FragmentHeader::new_checked(&rest[2..]).ok()?;
                        fragment = kind(own.frag_offset(), own.more_frags());
                        len = 8;
                    }
                    next = header.next_header();
                    rest = &rest[len..];
                }
                // smoltcp cannot step over an authentication header.
                Some(()).filter(|()| next != IpProtocol::IpSecAh)?;
                (
                    ip.src_addr().into(),
                    ip.dst_addr().into(),
                    ip.traffic_class(),
                    next,
                    fragment,
                    rest,
                )
            }
            _ => return None,
        };
    let ports = match protocol.into() {
        _ if fragment == Some(Fragment::Later) || payload.len() < 4 => None,
        6 => Some((
            TcpPacket::new_unchecked(payload).src_port(),
            TcpPacket::new_unchecked(payload).dst_port(),
        )),
        17 | 33 | 132 | 136 => Some((
            UdpPacket::new_unchecked(payload).src_port(),
            UdpPacket::new_unchecked(payload).dst_port(),
        )),
        _ => None,
    };
    Some((src, dst, class, protocol.into(), fragment, ports))
}

fn ours(frame: &[u8]) -> Option<Fields> {
    let ip = Headers::parse(&frame.to_vec()).ip?;
    let ports = if let Transport::Ports(src, dst) = ip.transport { Some((src, dst)) } else { None };
    Some((ip.src, ip.dst, ip.dscp << 2 | ip.ecn as u8, ip.protocol, ip.fragment, ports))
}

/// An IP packet with options or extension headers, often a fragment.
pub fn ip_packet() -> impl Strategy<Value = Vec<u8>> {
    let protocol = prop::sample::select(&[6_u8, 17, 132, 1, 58, 50, 253][..]);
    let fragment = prop::sample::select(&[0_u16, 0, 1, 8, 9][..]);
    let extensions =
        prop::collection::vec((prop::sample::select(&[0_u8, 43, 44, 60][..]), 0..3_u8), 0..4);
    let payload = prop::collection::vec(any::<u8>(), 0..30);
    (any::<(bool, u8, u32)>(), protocol, fragment, extensions, payload).prop_map(
        |((is_v4, class, host), mut protocol, fragment, extensions, mut payload)| {
            if is_v4 {
                let ip = Ip {
                    src: IpAddr::V4(host.into()),
                    options: vec![1; 12 * extensions.len()],
                    ..Ip::v4(class)
                };
                let mut ip = Ipv4Packet::new_unchecked(ip.packet(protocol, &payload));
                ip.set_frag_offset(fragment & !1);
                ip.set_more_frags(fragment & 1 == 1);
                ip.fill_checksum();
                return ip.into_inner();
            }
            for (kind, units) in extensions {
                let units = if kind == 44 { 0 } else { units };
                let mut header = vec![0; 8 + 8 * usize::from(units)];
                header[..4].copy_from_slice(&[protocol, units, 0, fragment as u8]);
                protocol = kind;
                payload = [header, payload].concat();
            }
            Ip {
                dst: IpAddr::V6((u128::from(host) * 0x1_0001_0001_0001_0001_0001).into()),
                ..Ip::v6(class)
            }
            .packet(protocol, &payload)
        },
    )
}

fn plain(ip: &[u8], tags: &[(u16, u16)]) -> Vec<u8> {
    ethernet(tags, if ip[0] >> 4 == 4 { IPV4 } else { IPV6 }, ip)
}

pub fn tags() -> impl Strategy<Value = Vec<(u16, u16)>> {
    prop::collection::vec(
        (prop::sample::select(&[0x8100_u16, 0x88a8, 0x9100][..]), any::<u16>()),
        0..4,
    )
}

proptest! {
    #![proptest_config(crate::seeded(4_000))]

    #[test]
    fn fields_agree_with_smoltcp_behind_any_tags_pppoe_or_labels(ip in ip_packet(), tags in tags(), labels in 1..5_u32) {
        let expected = oracle(&plain(&ip, &[]));
        prop_assert!(expected.is_some());
        let padded = [plain(&ip, &tags), vec![0xee; 9]].concat();
        for frame in [padded, pppoe(&tags, &ip), mpls(&tags, labels, &ip)] {
            prop_assert_eq!(ours(&frame), expected);
            let found: Vec<_> = Headers::parse(&frame).tags.iter().map(|tag| (tag.tpid, u16::from(tag.priority) << 13 | tag.id)).collect();
            prop_assert_eq!(found, tags.iter().map(|&(tpid, control)| (tpid, control & 0xefff)).collect::<Vec<_>>());
        }
    }

    #[test]
    fn a_damaged_packet_agrees_with_smoltcp_whenever_that_accepts_it(
        ip in ip_packet(), damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4), cut in 0..12_usize,
    ) {
        let mut frame = plain(&ip, &[]);
        for (at, byte) in damage {
*at.get_mut(&mut frame) = byte;
}
        frame.truncate(frame.len() - cut.saturating_sub(8));
        let parsed = ours(&frame);
        prop_assert!(oracle(&frame).is_none_or(|expected| parsed == Some(expected)));
    }

    #[test]
    fn a_pseudowire_whose_mac_address_looks_like_ip_is_not_taken_for_it(mut inner in prop::collection::vec(any::<u8>(), 60..200), first in 0..27_u8) {
        inner[0] = if first < 11 { 0x45 + first } else { 0x60 + first - 11 };
        prop_assert_eq!(Headers::parse(&mpls(&[], 2, &inner)).ip, None);
    }
}

/// Each way to tunnel `inner`: the tunnel, the outer protocol and its payload.
fn tunnels(inner: &[u8]) -> Vec<(Tunnel, u8, Vec<u8>)> {
    let is_v4 = inner[0] >> 4 == 4;
    let frame = plain(inner, &[(0x8100, 5)]);
    let kind = if is_v4 { IPV4 } else { IPV6 }.to_be_bytes();
    let gtp = |header: &[u8]| udp(9, 2152, &[header, inner].concat());
    vec![
        (Tunnel::IpInIp, if is_v4 { 4 } else { 41 }, inner.to_vec()),
        (Tunnel::Gre, 47, [&[0, 0], &kind[..], inner].concat()),
        (Tunnel::Gre, 47, [&[0xb0, 0], &kind[..], &[7; 12], inner].concat()),
        (Tunnel::Gre, 47, [&[0x20, 0, 0x65, 0x58, 0, 0, 0, 7], &frame[..]].concat()),
        (Tunnel::Vxlan, 17, udp(9, 4789, &[&[8, 0, 0, 0, 0, 0, 7, 0], &frame[..]].concat())),
        (Tunnel::GtpU, 17, gtp(&[0x30, 0xff, 0, 0, 0, 0, 0, 7])),
        // A sequence number alone: the field for the next extension is there, but means nothing.
        (Tunnel::GtpU, 17, gtp(&[0x32, 0xff, 0, 0, 0, 0, 0, 7, 0, 1, 0, 0x85])),
        (
            Tunnel::GtpU,
            17,
            gtp(&[0x34, 0xff, 0, 0, 0, 0, 0, 7, 0, 0, 0, 0x85, 1, 0, 9, 0x40, 1, 0, 0, 0]),
        ),
    ]
}

#[test]
fn the_flow_is_the_innermost_and_the_ecn_field_the_outermost() {
    let outers =
        [Ip::new("198.51.100.1", "198.51.100.2", 1), Ip::new("2001:db8:f::1", "2001:db8:f::2", 1)];
    for (inner, outer) in [Ip::v4(2), Ip::v6(2)]
        .iter()
        .flat_map(|inner| outers.iter().map(move |outer| (inner, outer)))
    {
        for (first, protocol, payload) in tunnels(&inner.packet(6, &udp(1000, 443, &[0; 12]))) {
            for (second, protocol, payload) in tunnels(&outer.packet(protocol, &payload)) {
                let frame = outer.frame(&[], protocol, &payload);
                let headers = Headers::parse(&frame);
                let flow = headers.flow.unwrap();
                let ip = headers.ip.unwrap();
                assert_eq!(headers.tunnels, [second, first]);
                assert_eq!(
                    (flow.src, flow.dst, flow.protocol, flow.transport),
                    (inner.src, inner.dst, 6, Transport::Ports(1000, 443))
                );
                assert_eq!((ip.src, ip.ecn as u8), (outer.src, 1));
                // Cut off anywhere, it still has a flow as long as it has its outer header.
                let header = if outer.src.is_ipv4() { 34 } else { 54 };
                for len in 0..frame.len() {
                    assert_eq!(
                        Headers::parse(&frame[..len].to_vec()).flow.is_some(),
                        len >= header
                    );
                }
            }
        }
    }
}

#[test]
fn a_flow_without_ports_goes_by_its_spi_or_its_protocol() {
    let transport = |protocol, payload: &[u8]| {
        Headers::parse(&Ip::v6(0).frame(&[], protocol, payload)).flow.unwrap().transport
    };
    assert_eq!(transport(50, &[0, 0, 1, 2, 0, 0, 0, 9]), Transport::Spi(0x102));
    assert_eq!(transport(58, &[128, 0, 1, 2]), Transport::None);
    let authenticated = [&[17, 4][..], &[0; 22], &udp(1, 2, &[])].concat();
    assert_eq!(transport(51, &authenticated), Transport::Ports(1, 2));
    // A GTP echo request tunnels nothing.
    assert_eq!(
        transport(
            17,
            &udp(9, 2152, &[&[0x30, 1, 0, 0, 0, 0, 0, 0], &Ip::v4(0).packet(1, &[])[..]].concat())
        ),
        Transport::Ports(9, 2152)
    );
}
