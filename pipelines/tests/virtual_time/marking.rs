//! Classification and marking on real headers. smoltcp builds the frame that should come out.

use pipelines::{Ecn, Nanos};
use proptest::prelude::*;
use smoltcp::wire::Ipv4Packet;

use crate::frames::*;
use crate::harness::*;

/// Passes each frame through a queue that marks all that it can. Also tells how many went to L.
fn mark_all(frames: Vec<Vec<u8>>) -> (Vec<Vec<u8>>, u64) {
    let mut port = pipelines::PortConfig::default();
    port.queue.ramp_min = Nanos::ZERO;
    port.queue.ramp_range = Nanos::ZERO;
    port.queue.limit_packets = Some(2);
    let mut link = Link::new(port);
    let count = frames.len() as u64;
    let mut out = Vec::new();
    for frame in frames {
        // The ramp needs another packet ahead in L.
        link.send(Nanos::ZERO, [Ip::v4(Ecn::Ce as u8).frame(&[], 6, &[]), frame]);
        link.drain();
        out.push(link.out.pop().unwrap().1);
    }
    (out, link.stats().l.arrived - count)
}

#[test]
fn marking_keeps_the_checksum_valid_for_every_ip_id() {
    for options in [&[][..], &[0x94, 4, 0, 0], &[1; 40]] {
        let all = |class| {
            (0..=u16::MAX)
                .map(|id| Ip { id, options: options.into(), ..Ip::v4(class) }.frame(&[], 6, &[]))
                .collect()
        };
        assert!(mark_all(all(46 << 2 | 1)).0 == all(46 << 2 | 3));
    }
}

#[test]
fn a_wrong_checksum_stays_wrong() {
    let mut frame = Ip::v4(1).frame(&[], 6, &[]);
    frame[24] ^= 0x10;
    let out = mark_all(vec![frame]).0.remove(0);
    let ip = Ipv4Packet::new_checked(&out[14..]).unwrap();
    assert_eq!((ip.ecn(), ip.verify_checksum()), (3, false));
}

#[test]
fn tcp_flags_and_accecn_options_are_never_touched() {
    for ace in 0..8_u8 {
        let mut tcp = [0; 32];
        tcp[12] = 0x80 | ace >> 2;
        tcp[13] = (ace & 3) << 6 | 0x10;
        tcp[20..].copy_from_slice(&[172, 11, 0, 0, 1, 0, 0, 2, 0, 0, 3, 1]);
        let both = |class| [Ip::v4(class), Ip::v6(class)].map(|ip| ip.frame(&[], 6, &tcp)).into();
        assert_eq!(mark_all(both(1)).0, both(3));
    }
}

#[test]
fn ect1_inside_pppoe_inside_qinq_goes_to_l_and_is_marked() {
    let frame = |class| {
        vec![pppoe(&[(0x88a8, 100), (0x8100, 200)], &Ip::v4(class).packet(17, &udp(1, 2, &[])))]
    };
    assert_eq!(mark_all(frame(1)), (frame(3), 1));
}

#[test]
fn a_frame_without_a_whole_ip_header_is_classic_and_unchanged() {
    let v4 = Ip::v4(1).packet(6, &[]);
    let v6 = Ip::v6(1).packet(6, &[]);
    let whole = [
        ethernet(&[(0x8100, 1)], IPV4, &v4),
        ethernet(&[], IPV6, &v6),
        pppoe(&[], &v4),
        mpls(&[], 2, &v6),
    ];
    let mut frames: Vec<_> =
        whole.iter().flat_map(|frame| (0..frame.len()).map(|len| frame[..len].to_vec())).collect();
    frames.push(ethernet(&[], 0x0806, &v4));
    frames.push(ethernet(&[], IPV4, &v6));
    frames.push(ethernet(&[], IPV4, &[[0x44, 1]; 20].concat()));
    frames.push(ethernet(&[(0x8100, 1); 4], IPV4, &v4));
    assert_eq!(mark_all(frames.clone()), (frames, 0));
}

proptest! {
    #![proptest_config(crate::seeded(512))]

    #[test]
    fn marking_changes_only_the_outer_ecn_bits_and_the_ipv4_checksum(
        tags in crate::parser::tags(), class: u8, id: u16, data in prop::collection::vec(any::<u8>(), 0..60),
    ) {
        let tunnelled = Ip::v4(1).packet(17, &data);
        let frames = |class| -> Vec<_> {
            let wrap = |ip: Ip| {
                let packet = Ip { id, ..ip.clone() }.packet(4, &tunnelled);
                [ethernet(&tags, ip.ethertype(), &packet), pppoe(&tags, &packet), mpls(&tags, 3, &packet)]
            };
            [Ip::v4(class), Ip::v6(class)].map(wrap).concat()
        };
        let expected = if class & 1 == 1 { (frames(class | 3), 6) } else { (frames(class), 0) };
        prop_assert_eq!(mark_all(frames(class)), expected);
    }

    #[test]
    fn junk_changes_in_at_most_three_bytes(
        kind in prop::sample::select(&[IPV4, IPV6, 0x8100, 0x8864, 0x8847][..]),
        junk in prop::collection::vec(any::<u8>(), 0..80),
    ) {
        let frame = ethernet(&[], kind, &junk);
        let out = mark_all(vec![frame.clone()]).0.remove(0);
        prop_assert!(out.len() == frame.len() && out.iter().zip(&frame).filter(|(a, b)| a != b).count() <= 3);
    }
}
