//! Whose queue a packet joins.

use super::*;

#[test]
fn the_longest_prefix_wins_by_direction_inside_vlan_qinq_and_pppoe() {
    let owner = |n, prefixes: [(&str, u8); 2]| {
        let mut own = subscriber(n, (0, MBIT));
        own.prefixes = prefixes.map(|(address, len)| (address.parse().unwrap(), len)).into();
        own
    };
    let list = vec![
        owner(1, [("10.0.0.0", 8), ("2001:db8::", 32)]),
        owner(2, [("10.1.2.3", 32), ("2001:db8:0:100::", 56)]),
    ];
    let mut plane = DataPlane::new(&with_list(&config(PortConfig::default(), &[]), list)).unwrap();
    let cases = [
        ("10.1.2.3", "10.1.2.4", [Some(1), Some(2)]),
        ("11.0.0.0", "10.255.255.255", [Some(1), None]),
        ("2001:db8:0:200::", "2001:db8:0:1ff::1", [Some(2), Some(1)]),
        ("::a01:203", "2001:db9::", [None, None]),
    ];
    for (src, dst, expected) in cases {
        let ip = Ip::new(src, dst, 1);
        let qinq = [(0x88a8, 5), (0x8100, 6)];
        let frames =
            [&qinq[..0], &qinq[1..], &qinq].map(|tags| ip.frame(tags, 17, &udp(1, 2, &[])));
        for frame in frames.into_iter().chain([pppoe(&qinq, &ip.packet(17, &udp(1, 2, &[])))]) {
            let outputs =
                [0, 1].map(|port| plane.trace(port, Nanos::ZERO, frame.clone()).outputs[0]);
            assert_eq!(
                outputs.map(|output| (output.subscriber, output.queue)),
                expected.map(|slot| (slot, Ok(Class::L)))
            );
        }
    }
    assert_eq!(
        plane.trace(0, Nanos::ZERO, ethernet(&[], 0x0806, &[0x45; 46])).outputs[0].subscriber,
        None
    );
}

proptest! {
    #![proptest_config(crate::seeded(200))]

    #[test]
    fn look_ups_agree_with_a_search_of_the_whole_list(
        is_v6: bool, seeds in prop::collection::vec((any::<u128>(), 0..=128_u32, 0..=128_u32, any::<bool>()), 1..120),
    ) {
        let width = if is_v6 { 128 } else { 32 };
        let ip = |bits: u128| if is_v6 { IpAddr::from(Ipv6Addr::from_bits(bits)) } else { Ipv4Addr::from_bits((bits >> 96) as u32).into() };
        let mask = |len: u32| !u128::MAX.checked_shr(len).unwrap_or(0);
        // They share leading bits, at either end of the space, and so nest and lie side by side.
        let prefix = |&(bits, shared, len, is_high): &(u128, u32, u32, bool)| {
            let shared = mask(shared * width / 128);
let len = len * width / 128;
            (if is_high { bits | shared } else { bits & !shared } & mask(len), len)
        };
        let prefixes: Vec<_> = std::collections::BTreeSet::from_iter(seeds.iter().map(prefix)).into_iter().collect();
        let list = (0..).zip(&prefixes).map(|(n, &(bits, len))| {
            let mut own = subscriber(n, (0, MBIT));
            own.prefixes = vec![(ip(bits), len as u8)];
            own
        });
        let roster = SubscriberTable::new(list.collect()).unwrap();
        let edges = prefixes.iter().flat_map(|&(bits, len)| [bits, bits.wrapping_sub(1), bits | !mask(len), (bits | !mask(len)).wrapping_add(1)]);
        for bits in edges.chain(seeds.iter().map(|seed| seed.0)) {
            let matching = (1..).zip(&prefixes).filter(|(_, (own, len))| bits & mask(*len) == *own);
            prop_assert_eq!(roster.slot_of(ip(bits)), matching.max_by_key(|(_, (_, len))| len).map(|(slot, _)| slot));
        }
    }
}
