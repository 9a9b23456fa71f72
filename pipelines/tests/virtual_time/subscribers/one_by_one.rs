//! Subscribers that come, go and change one at a time, suspension, unlisted traffic, and observing.

use std::collections::BTreeMap;

use pipelines::{Network, NetworkNode, QueueChoice, SubscriberMode, UnlistedPolicy};

use super::*;

fn table(config: &PlaneConfig) -> &SubscriberTable {
    &config.subscribers.as_ref().unwrap().roster
}

fn rates(switch: &mut Switch, flows: &[(u16, Flow)], from: Nanos) -> Vec<f64> {
    let (warm_up, end) = (from + ms(500), from + secs(2));
    switch.play(to_subscribers(flows, from, end));
    let mut rates = vec![0.0; flows.len()];
    for (_, packet) in switch.out.drain(..).filter(|(left, _)| *left >= warm_up) {
        rates[usize::from(packet.flow)] += f64::from(8 * (packet.len + 24)) / 1.5e6;
    }
    rates
}

#[track_caller]
fn assert_mbps(got: &[f64], expected: &[f64]) {
    let is_near = |(got, expected): (&f64, &f64)| (got - expected).abs() <= 0.01 * expected;
    assert!(got.iter().zip(expected).all(is_near), "{got:?} is not {expected:?}");
}

#[test]
fn a_table_that_is_changed_one_by_one_answers_as_one_that_is_made_afresh() {
    let mut table = SubscriberTable::default();
    let mut model: BTreeMap<String, Subscriber> = BTreeMap::new();
    let mut draws = 0;
    let mut below = |bound: u32| {
        draws += 1;
        (random_fraction(draws, 31) * f64::from(bound)) as u32
    };
    let address = |is_v6: bool, low: u32| match is_v6 {
        true => IpAddr::from(Ipv6Addr::from_bits(u128::MAX - u128::from(low))),
        false => Ipv4Addr::from_bits(u32::MAX - low).into(),
    };
    let mut refused = 0;
    for step in 0..4000 {
        let mut one = subscriber(below(900) as u16, (0, MBIT));
        // They nest, up to a prefix that has them all.
        one.prefixes = (0..below(3))
            .map(|_| {
                let is_v6 = below(2) == 0;
                let host_bits = [0, 0, 0, 0, 1, 2, 4, 6, 9, 32][below(10) as usize];
                (address(is_v6, below(4096)), if is_v6 { 128 } else { 32 } - host_bits)
            })
            .collect();
        let mut next = model.clone();
        if below(4) == 0 {
            next.remove(&one.id);
            table = table.without_subscriber(&one.id);
        } else {
            next.insert(one.id.clone(), one.clone());
            let slot = table.find(&one.id);
            let Ok(changed) = table.with_subscriber(one.clone()) else {
                assert!(SubscriberTable::new(next.into_values().collect()).is_err());
                refused += 1;
                continue;
            };
            table = changed;
            assert!(slot.is_none() || slot == table.find(&one.id));
        }
        model = next;
        if step % 20 != 0 {
            continue;
        }
        let fresh = SubscriberTable::new(model.values().cloned().collect()).unwrap();
        assert_eq!(table.len(), model.len());
        assert!(model.iter().all(|(id, one)| table.get(table.find(id).unwrap()) == Some(one)));
        for address in (0..4200).step_by(3).flat_map(|low| [false, true].map(|v6| address(v6, low)))
        {
            let [got, expected] =
                [&table, &fresh].map(|table| table.get(table.slot_of(address)?).map(|one| &one.id));
            assert_eq!(got, expected, "{address} at step {step}");
        }
    }
    assert!((100..2000).contains(&refused), "{refused}");
    assert!(table.slots() < 3000, "vacant slots are used again");
}

#[test]
fn one_is_added_suspended_moved_and_removed_under_load_and_no_packet_goes_missing() {
    let mut slow = NetworkNode::new("slow".into(), None);
    slow.max = [Rate::from_bits_per_second(6 * MBIT); 2];
    let mut first = config(shaped(100 * MBIT), &[(0, 20 * MBIT); 2]);
    first.subscribers.as_mut().unwrap().network = Some(Network::new(vec![slow]).unwrap().into());
    first.subscribers.as_mut().unwrap().unlisted = UnlistedPolicy::Drop;
    let flows = [0, 1, 2].map(|n| (n, flow(Ecn::Ect0, 30 * MBIT)));
    let with = |n: u16, change: fn(&mut Subscriber)| {
        let mut one = subscriber(n, (0, 10 * MBIT));
        change(&mut one);
        (one.id.clone(), Some(one))
    };
    let steps = [
        (with(2, |_| {}), false, [20.0, 20.0, 10.0]),
        (with(1, |one| one.parent = Some("slow".into())), true, [20.0, 6.0, 10.0]),
        (with(2, |one| one.parent = Some("slow".into())), true, [20.0, 3.0, 3.0]),
        (with(1, |one| one.is_suspended = true), true, [20.0, 0.0, 6.0]),
        (with(1, |_| {}), true, [20.0, 10.0, 6.0]),
        (("c2".to_owned(), None), true, [20.0, 10.0, 0.0]),
        (with(2, |_| {}), true, [20.0, 10.0, 10.0]),
        // Its flow queues need a pool.
        (
            with(2, |one| one.queues[0] = Some(QueueChoice::new(Aqm::FqCodel))),
            false,
            [20.0, 10.0, 10.0],
        ),
    ];
    for (workers, members) in [(1, 1), (3, 1), (2, 2)] {
        let mut config = on_lag(&first, members);
        let mut switch = Switch::new(&config, workers);
        assert_mbps(&rates(&mut switch, &flows, Nanos::ZERO), &[20.0, 20.0, 0.0]);
        for (((id, one), is_in_place, expected), step) in steps.iter().zip(1..) {
            let was_in_place = switch.change_one(&mut config, id, one.clone());
            assert_eq!(was_in_place, *is_in_place, "step {step}, {workers} workers");
            let from = secs(2 * step);
            assert_mbps(&rates(&mut switch, &flows, from), expected);
        }
        switch.run_until(secs(60));
        let stats = switch.stats();
        let received = switch.planes[0].stats()[0].rx_packets;
        assert_eq!(received, stats.tx_packets + stats.drops.total());
        assert!(
            stats.drops[DropReason::Suspended] > 4000 && stats.drops[DropReason::Unlisted] > 8000
        );
    }
}

#[test]
fn thousands_that_fill_one_node_after_another_seldom_need_a_whole_update() {
    let nodes = (0..40).map(|n| {
        let mut node = NetworkNode::new(format!("n{n}"), None);
        node.max = [Rate::from_bits_per_second(GBIT); 2];
        node
    });
    let mut config = config(shaped(10 * GBIT), &[]);
    config.subscribers.as_mut().unwrap().network =
        Some(Network::new(nodes.collect()).unwrap().into());
    let mut switch = Switch::new(&config, 2);
    let mut whole = 0;
    for n in 0..4000 {
        let mut one = subscriber(n, (0, MBIT));
        one.parent = Some(format!("n{}", n / 100));
        whole += u32::from(!switch.change_one(&mut config, &one.id.clone(), Some(one)));
    }
    assert!(whole <= 8, "{whole}");

    // A plan that nobody has any more gives its place to the next.
    for rate in 1..1000 {
        let mut one = table(&config).get(table(&config).find("c7").unwrap()).unwrap().clone();
        one.plans[0] = RatePlan::new(None, Rate::from_bits_per_second(rate * 10_000).unwrap());
        assert!(switch.change_one(&mut config, "c7", Some(one)));
    }
    let flows = [7, 8, 3999].map(|n| (n, flow(Ecn::Ect0, 12 * MBIT)));
    assert_mbps(&rates(&mut switch, &flows, Nanos::ZERO), &[9.99, 1.0, 1.0]);
}

#[test]
fn unlisted_traffic_keeps_to_its_rate_with_the_aqms_delay_and_leaves_the_rest_to_subscribers() {
    let mut config = config(shaped(50 * MBIT), &[(0, 100 * MBIT)]);
    config.subscribers.as_mut().unwrap().unlisted =
        UnlistedPolicy::Limit(Rate::from_bits_per_second(4 * MBIT).unwrap());
    let unlisted = (UNLISTED, flow(Ecn::NotEct, 5 * MBIT));
    let seen = Switch::new(&config, 1).measure(&[unlisted], secs(10), secs(20));
    assert_near("alone", seen[0].0, 4e6, 0.01);
    assert_near("its delay", seen[0].1.mean_ms(), 15.0, 0.2);
    let both = [unlisted, (0, flow(Ecn::NotEct, 60 * MBIT))];
    assert_mbps(&rates(&mut Switch::new(&config, 2), &both, Nanos::ZERO), &[4.0, 46.0]);
}

#[test]
fn dropping_unlisted_traffic_spares_what_a_host_needs_to_get_an_address_and_find_its_router() {
    let mut config = config(PortConfig::default(), &[]);
    config.subscribers.as_mut().unwrap().unlisted = UnlistedPolicy::Drop;
    let mut plane = DataPlane::new(&config).unwrap();
    let to =
        |source, destination| Ip::new(source, destination, 0).frame(&[], 17, &udp(68, 67, &[]));
    let icmpv6 = |kind: u8, hop_limit: u8| {
        let mut frame = Ip::new("2001:db8::1", "2001:db8::2", 0).frame(&[], 58, &[kind, 0, 0, 0]);
        frame[21] = hop_limit;
        frame
    };
    for (frame, passes) in [
        (ethernet(&[], 0x0806, &[0; 46]), true),
        (to("0.0.0.0", "255.255.255.255"), true),
        (to("10.0.0.1", "224.0.0.5"), true),
        (to("fe80::1", "ff02::1:2"), true),
        (to("fe80::1", "fe80::2"), true),
        (icmpv6(136, 255), true),
        (icmpv6(136, 64), false),
        (icmpv6(128, 255), false),
        (to("169.254.0.1", "192.0.2.1"), false),
        (to("10.0.0.1", "239.1.1.1"), false),
        (to("10.0.0.1", "192.0.2.1"), false),
    ] {
        for port in 0..2 {
            let outcome = plane.trace(port, Nanos::ZERO, frame.clone()).outputs[0].queue;
            assert_eq!(outcome.err(), (!passes).then_some(DropReason::Unlisted), "{frame:02x?}");
        }
    }
}

#[test]
fn an_observer_counts_each_subscriber_and_node_but_shapes_marks_and_drops_nothing() {
    let mut tower = NetworkNode::new("tower".into(), None);
    tower.max = [Rate::from_bits_per_second(8 * MBIT); 2];
    let mut list: Vec<Subscriber> = (0..3).map(|n| subscriber(n, (0, 5 * MBIT))).collect();
    list[0].parent = Some("tower".into());
    list[1].queues[0] = Some(QueueChoice::new(Aqm::FqCodel));
    list[2].is_suspended = true;
    let mut port = shaped(20 * MBIT);
    port.queue.protect_like_docsis();
    let mut shaping = with_list(&config(port, &[]), list);
    shaping.subscribers.as_mut().unwrap().network = Some(Network::new(vec![tower]).unwrap().into());
    shaping.subscribers.as_mut().unwrap().unlisted = UnlistedPolicy::Drop;
    let mut observing = shaping.clone();
    observing.subscribers.as_mut().unwrap().mode = SubscriberMode::Observe;
    let flows = [(0, Ecn::Ect1), (1, Ecn::Ect0), (2, Ecn::NotEct), (UNLISTED, Ecn::Ect1)]
        .map(|(n, ecn)| (n, flow(ecn, 30 * MBIT)));

    for workers in [1, 2] {
        let mut switch = Switch::new(&shaping, workers);
        assert_mbps(&rates(&mut switch, &flows, Nanos::ZERO), &[5.0, 5.0, 0.0, 0.0]);
        // The controllers are wound up at the change.
        switch.apply(&shaping, &observing);
        switch.play(to_subscribers(&flows, secs(2), ms(2100)));
        let before = switch.stats();
        assert_mbps(&rates(&mut switch, &flows, ms(2100)), &[30.0; 4]);
        let counted = switch.stats().since(&before);
        assert_eq!(counted.drops.total(), 0);
        assert!(
            [counted.l, counted.c]
                .iter()
                .all(|queue| queue.ecn_marked == 0 && queue.forwarded > 9000)
        );
        let mut nodes = [pipelines::NodeCounts::default()];
        for plane in &mut switch.planes {
            plane.add_node_counts(Direction::Download, &mut nodes);
        }
        assert!(nodes[0].link_bytes > 7_500_000, "{nodes:?}");

        switch.apply(&observing, &shaping);
        assert_mbps(&rates(&mut switch, &flows, ms(4100)), &[5.0, 5.0, 0.0, 0.0]);
    }
}

#[test]
fn the_rankings_and_the_nodes_count_what_was_dropped_also_for_one_that_sends_nothing() {
    let mut list: Vec<Subscriber> = (0..3).map(|n| subscriber(n, (0, 10 * MBIT))).collect();
    list[1].is_suspended = true;
    for one in &mut list[..2] {
        one.parent = Some("tower".into());
    }
    let mut config = with_list(&config(shaped(GBIT), &[]), list);
    config.subscribers.as_mut().unwrap().network =
        Some(Network::new(vec![NetworkNode::new("tower".into(), None)]).unwrap().into());
    let mut switch = Switch::new(&config, 1);
    let flows = [
        (0, sized(Ecn::NotEct, 200 * MBIT, 1514)),
        (1, sized(Ecn::NotEct, 20 * MBIT, 100)),
        (2, flow(Ecn::NotEct, 9 * MBIT)),
    ];
    let packets = to_subscribers(&flows, Nanos::ZERO, secs(1));
    let offered =
        |flow| packets.iter().filter(|one| one.flow == flow).map(|one| u64::from(one.len)).sum();
    let expected: Vec<(usize, u64)> = vec![(1, offered(0)), (2, offered(1)), (3, offered(2))];
    switch.play(packets);
    switch.run_until(secs(5));

    let mut top = TopTalkers::default();
    while !switch.planes[0].scan_top_talkers(&mut top) {}
    let ranking = top.ranking(Direction::Download);
    let by_offer: Vec<_> =
        ranking.most_offered().map(|usage| (usage.slot, usage.offered_bytes())).collect();
    assert_eq!(by_offer, expected);
    assert_eq!(ranking.most_dropped().map(|usage| usage.slot).collect::<Vec<_>>(), [2, 1]);
    assert_eq!(
        ranking.busiest().map(|usage| usage.slot).collect::<std::collections::BTreeSet<_>>(),
        [1, 3].into()
    );
    let mut nodes = [pipelines::NodeCounts::default()];
    switch.planes[0].add_node_counts(Direction::Download, &mut nodes);
    assert_eq!(nodes[0].dropped, switch.stats().drops.total());
}
