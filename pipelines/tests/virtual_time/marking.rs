//! Classification and marking on real headers, judged by smoltcp.

use pipelines::{Ecn, Nanos};
use proptest::prelude::*;
use smoltcp::wire::{Ipv4Packet, Ipv6Packet};

use crate::harness::*;

/// Passes each frame through a queue that marks all that it can. Also tells how many went to L.
pub fn mark_all(frames: Vec<Vec<u8>>) -> (Vec<Vec<u8>>, u64) {
    let mut port = pipelines::PortConfig::default();
    (port.queue.ramp_min, port.queue.ramp_range) = (Nanos::ZERO, Nanos::ZERO);
    let (mut link, count) = (Link::new(port), frames.len() as u64);
    let mut out = Vec::new();
    for frame in frames {
        // The ramp needs another packet ahead in L.
        link.send(Nanos::ZERO, [ipv4(&[], Ecn::Ce as u8, 0, &[], &[]), frame]);
        link.drain();
        out.push(link.out.pop().unwrap().1);
    }
    (out, link.stats().l.arrived - count)
}

fn ethernet(tags: &[u16], kind: u16, payload: &[u8]) -> Vec<u8> {
    let tags = tags.iter().flat_map(|tag| [tag.to_be_bytes(), [0x20, 0x07]]).flatten();
    (1..=12).chain(tags).chain(kind.to_be_bytes()).chain(payload.iter().copied()).collect()
}

fn ipv4(tags: &[u16], class: u8, id: u16, options: &[u8], tcp: &[u8]) -> Vec<u8> {
    let mut bytes = [&[0; 20], options, tcp].concat();
    let mut ip = Ipv4Packet::new_unchecked(&mut bytes);
    ip.set_version(4);
    ip.set_header_len(20 + options.len() as u8);
    ip.set_total_len((20 + options.len() + tcp.len()) as u16);
    ip.set_dscp(class >> 2);
    ip.set_ecn(class & 3);
    ip.set_ident(id);
    ip.set_next_header(6.into());
    ip.set_src_addr([192, 0, 2, 1].into());
    ip.fill_checksum();
    ethernet(tags, 0x0800, &bytes)
}

fn ipv6(tags: &[u16], class: u8, label: u32, tcp: &[u8]) -> Vec<u8> {
    let mut bytes = [&[0; 40], tcp].concat();
    let mut ip = Ipv6Packet::new_unchecked(&mut bytes);
    ip.set_version(6);
    ip.set_traffic_class(class);
    ip.set_flow_label(label);
    ip.set_payload_len(tcp.len() as u16);
    ip.set_next_header(6.into());
    ethernet(tags, 0x86dd, &bytes)
}

#[test]
fn marking_keeps_the_checksum_valid_for_every_ip_id() {
    for options in [&[][..], &[0x94, 4, 0, 0], &[1; 40]] {
        let all = |class| (0..=u16::MAX).map(|id| ipv4(&[], class, id, options, &[])).collect();
        assert!(mark_all(all(46 << 2 | 1)).0 == all(46 << 2 | 3));
    }
}

#[test]
fn a_wrong_checksum_stays_wrong() {
    let mut frame = ipv4(&[], 1, 7, &[], &[]);
    frame[24] ^= 0x10;
    let out = mark_all(vec![frame]).0.remove(0);
    let ip = Ipv4Packet::new_checked(&out[14..]).unwrap();
    assert_eq!((ip.ecn(), ip.verify_checksum()), (3, false));
}

#[test]
fn tcp_flags_and_accecn_options_are_never_touched() {
    for ace in 0..8_u8 {
        let mut tcp = [0; 32];
        (tcp[12], tcp[13]) = (0x80 | ace >> 2, (ace & 3) << 6 | 0x10);
        tcp[20..].copy_from_slice(&[172, 11, 0, 0, 1, 0, 0, 2, 0, 0, 3, 1]);
        let both = |class| vec![ipv4(&[], class, 1, &[], &tcp), ipv6(&[], class, 1, &tcp)];
        assert_eq!(mark_all(both(1)).0, both(3));
    }
}

#[test]
fn a_frame_without_a_whole_ip_header_is_classic_and_unchanged() {
    let whole = [ipv4(&[0x8100], 1, 0, &[], &[]), ipv6(&[], 1, 0, &[])];
    let mut frames: Vec<_> =
        whole.iter().flat_map(|f| (0..f.len()).map(|n| f[..n].to_vec())).collect();
    frames.push(ethernet(&[], 0x0806, &whole[0][18..]));
    frames.push(ethernet(&[], 0x0800, &whole[1][14..]));
    frames.push(ethernet(&[], 0x0800, &[[0x44, 1]; 20].concat()));
    frames.push(ipv4(&[0x8100; 4], 1, 0, &[], &[]));
    assert_eq!(mark_all(frames.clone()), (frames, 0));
}

proptest! {
    #![proptest_config(crate::seeded(512))]

    #[test]
    fn ect1_and_ce_go_to_l_and_leave_as_ce_with_nothing_else_changed(
        tags in prop::collection::vec(prop::sample::select(&[0x8100_u16, 0x88a8, 0x9100][..]), 0..4),
        class: u8, id: u16, label in 0..1_u32 << 20,
        tcp in prop::collection::vec(any::<u8>(), 0..60),
    ) {
        let both = |class| vec![ipv4(&tags, class, id, &[], &tcp), ipv6(&tags, class, label, &tcp)];
        let expected = if class & 1 == 1 { (both(class | 3), 2) } else { (both(class), 0) };
        prop_assert_eq!(mark_all(both(class)), expected);
    }

    #[test]
    fn junk_passes_at_its_own_length(
        kind in prop::sample::select(&[0x0800_u16, 0x86dd, 0x8100, 0x8864, 0x8847][..]),
        junk in prop::collection::vec(any::<u8>(), 0..80),
    ) {
        let frame = ethernet(&[], kind, &junk);
        prop_assert_eq!(mark_all(vec![frame.clone()]).0[0].len(), frame.len());
    }
}
