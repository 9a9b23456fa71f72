//! Checksums and segmentation that a host left undone, against packets that smoltcp builds whole.

use pipelines::{Offload, finish_checksum};
use proptest::prelude::*;
use smoltcp::wire::{TcpPacket, UdpPacket};

use crate::frames::*;

const TCP: u8 = 6;
const UDP: u8 = 17;
/// A timestamp, and AccECN's option with two counters (RFC 9768 §3.2.3).
const OPTIONS: [u8; 20] = [1, 1, 8, 10, 1, 2, 3, 4, 5, 6, 7, 8, 172, 8, 0, 0, 9, 0, 1, 7];

/// `flags` has nine bits, from AE down to FIN.
fn tcp(ip: &Ip, sequence: u32, flags: u16, payload: &[u8]) -> Vec<u8> {
    let words = [5, 80, (sequence >> 16) as u16, sequence as u16, 0, 1, 0xa000 | flags, 999, 0, 0];
    let mut bytes = [words.map(u16::to_be_bytes).as_flattened(), &OPTIONS, payload].concat();
    TcpPacket::new_unchecked(&mut bytes).fill_checksum(&ip.src.into(), &ip.dst.into());
    bytes
}

fn sealed_udp(ip: &Ip, port: u16, payload: &[u8]) -> Vec<u8> {
    let mut bytes = udp(5, port, payload);
    UdpPacket::new_unchecked(&mut bytes).fill_checksum(&ip.src.into(), &ip.dst.into());
    bytes
}

/// Leaves in the checksum's place what a stack does: the pseudo-header's sum.
fn unfinished(ip: &Ip, protocol: u8, mut transport: Vec<u8>) -> Vec<u8> {
    let words = |address| match address {
        std::net::IpAddr::V4(v4) => v4.to_ipv6_compatible().segments(),
        std::net::IpAddr::V6(v6) => v6.segments(),
    };
    let mut sum = [ip.src, ip.dst].into_iter().flat_map(words).map(u32::from).sum::<u32>();
    sum += u32::from(protocol) + transport.len() as u32;
    while sum > 0xffff {
        sum = (sum >> 16) + (sum & 0xffff);
    }
    let at = if protocol == TCP { 16 } else { 6 };
    transport[at..at + 2].copy_from_slice(&(sum as u16).to_be_bytes());
    transport
}

fn offload(kind: u8, size: usize, start: usize, protocol: u8) -> Offload {
    let words = [0, size as u16, start as u16, if protocol == TCP { 16 } else { 6 }];
    Offload::from_virtio(
        [&[1, kind], words.map(u16::to_ne_bytes).as_flattened()].concat().try_into().unwrap(),
    )
}

fn packets(offload: Offload, frame: &[u8]) -> Vec<Vec<u8>> {
    let mut out = [0; 2000];
    (0..)
        .map_while(|index| {
            offload.write_packet(frame, index, &mut out).map(|len| out[..len].to_vec())
        })
        .collect()
}

/// Packet number `index` of `ip`, in each wrapping that a host may give it.
fn wrap(how: usize, ip: &Ip, index: usize, protocol: u8, transport: &[u8]) -> Vec<u8> {
    let id = |ip: &Ip| Ip {
        id: 0xfffe_u16.wrapping_add(if ip.src.is_ipv4() { index as u16 } else { 0 }),
        ..ip.clone()
    };
    let ip = id(ip);
    let outer = id(&Ip::v4(1));
    let outer6 = id(&Ip::v6(1));
    let vxlan = [&[8, 0, 0, 0, 0, 0, 7, 0], &ip.frame(&[], protocol, transport)[..]].concat();
    match how {
        0 => ip.frame(&[], protocol, transport),
        1 => ip.frame(&[(0x88a8, 3), (0x8100, 4)], protocol, transport),
        2 => pppoe(&[(0x8100, 4)], &ip.packet(protocol, transport)),
        3 => {
            outer.frame(&[], if ip.src.is_ipv4() { 4 } else { 41 }, &ip.packet(protocol, transport))
        }
        4 => outer.frame(&[], UDP, &udp(5, 4789, &vxlan)),
        _ => outer6.frame(&[], UDP, &sealed_udp(&outer6, 8472, &vxlan)),
    }
}

fn addresses() -> impl Strategy<Value = Ip> {
    let with_options = Ip { options: vec![1; 8], ..Ip::v4(0xb5) };
    prop::sample::select(vec![Ip::v4(1), Ip::v6(2), with_options])
}

proptest! {
    #![proptest_config(crate::seeded(300))]

    #[test]
    fn segments_are_the_packets_that_the_host_would_have_sent_with_every_accecn_bit_and_option_kept(
        ip in addresses(), how in 0..6_usize, is_tcp: bool, sequence: u32, ace in 0..8_u16, has_one_cwr: bool,
        size in 500..1400_usize, payload in prop::collection::vec(any::<u8>(), 1..6000),
    ) {
        let protocol = if is_tcp { TCP } else { UDP };
let last = (payload.len() - 1) / size;
        let transport = |sequence, flags, part: &[u8]| match is_tcp {
            true => tcp(&ip, sequence, flags, part),
            false => sealed_udp(&ip, 53, part),
        };
        let ack = 0x10 | ace << 6;
let ends = 0x09;
        let whole = unfinished(&ip, protocol, transport(sequence, ack | ends, &payload));
        let frame = wrap(how, &ip, 0, protocol, &whole);
        let expected = payload.chunks(size).enumerate().map(|(index, part)| {
            let flags = ack & !(0x80 * u16::from(has_one_cwr && index > 0)) | (ends * u16::from(index == last));
            wrap(how, &ip, index, protocol, &transport(sequence.wrapping_add((index * size) as u32), flags, part))
        });
        let kind = [5, if ip.src.is_ipv4() { 1 } else { 4 }][usize::from(is_tcp)] | u8::from(has_one_cwr) << 7;
        let offload = offload(kind, size, frame.len() - whole.len(), protocol);
        prop_assert_eq!(packets(offload, &frame), expected.collect::<Vec<_>>());
    }

    #[test]
    fn an_unfinished_checksum_is_finished_and_any_other_is_left_alone(
        ip in addresses(), how in 0..5_usize, is_tcp: bool, padding in 0..3_usize,
        payload in prop::collection::vec(any::<u8>(), 0..1400),
    ) {
        let protocol = if is_tcp { TCP } else { UDP };
        let right = if is_tcp { tcp(&ip, 1, 0x1d0, &payload) } else { sealed_udp(&ip, 53, &payload) };
        let frame = |transport: &[u8]| wrap(how, &ip, 0, protocol, transport);
        let undone = frame(&unfinished(&ip, protocol, right.clone()));
let done = frame(&right);
        prop_assert_eq!(packets(offload(0, 0, done.len() - right.len(), protocol), &undone), std::slice::from_ref(&done));

        let mut wrong = right.clone();
        wrong[0] ^= 1;
        for (before, after) in [(&undone, &done), (&done, &done), (&frame(&wrong), &frame(&wrong))] {
            let [mut before, after] = [before, after].map(|frame| [&frame[..], &[0xee; 2][..padding]].concat());
            finish_checksum(&mut before);
            prop_assert_eq!(before, after);
        }
        prop_assert_eq!(packets(Offload::from_virtio([0; 10]), &frame(&wrong)), [frame(&wrong)]);
    }

    #[test]
    fn no_description_and_no_damage_causes_a_panic(
        ip in addresses(), how in 0..6_usize, kind in prop::sample::select(&[0, 1, 5][..]), size in 0..90_usize,
        damage in prop::collection::vec((0..140_usize, any::<u8>()), 0..4), len in 0..240_usize,
    ) {
        let mut frame = wrap(how, &ip, 0, TCP, &tcp(&ip, 1, 0x10, &[0; 100]));
        for (at, byte) in damage {
frame[at] = byte;
}
        frame.truncate(len);
        for start in 0..160 {
            let packets = packets(offload(kind, size, start, TCP), &frame);
            prop_assert!(packets.iter().all(|packet| packet.len() <= frame.len()));
        }
        finish_checksum(&mut frame);
    }
}

#[test]
fn a_udp_checksum_that_comes_to_zero_is_sent_as_ones_and_an_absent_one_stays_absent() {
    let ip = Ip::v4(0);
    let filler = sealed_udp(&ip, 53, &[0, 0])[6..8].to_vec();
    let mut frame = ip.frame(&[], UDP, &unfinished(&ip, UDP, udp(5, 53, &filler)));
    assert!(finish_checksum(&mut frame) && frame[40..42] == [0xff, 0xff]);
    assert!(!finish_checksum(&mut ip.frame(&[], UDP, &udp(5, 53, &filler))));
}
