//! Subscribers on the members of a LAG.

use super::*;

/// A flow to a subscriber, on a member.
type Spread = (u16, u8, Flow);

fn flood(subscriber: u16, member: u8, mbits: u64) -> Spread {
    (subscriber, member, flow(Ecn::NotEct, mbits * MBIT))
}

fn light(subscriber: u16, member: u8) -> Spread {
    (subscriber, member, sized(Ecn::Ect1, 200_000, 200))
}

/// Of members at so many `mbits`.
fn lag(
    members: usize,
    mbits: u64,
    nodes: &[NetworkNode],
    plans: &[(Option<usize>, u64, u64)],
) -> PlaneConfig {
    on_lag(&tree_config(shaped(mbits * MBIT), nodes, plans), members)
}

/// What has left in some time.
struct Seen {
    flows: Vec<Spread>,
    /// By flow.
    mbits: Vec<f64>,
    outcomes: Vec<Outcome>,
}

impl Switch {
    /// Plays the `flows` from now until `end`, and judges them from `warm_up` on.
    fn spread(&mut self, flows: &[Spread], warm_up: Nanos, end: Nanos) -> Seen {
        let to_each: Vec<_> = flows.iter().map(|&(n, _, flow)| (n, flow)).collect();
        let mut packets = to_subscribers(&to_each, self.now, end);
        for packet in &mut packets {
            packet.head[MEMBER] = flows[usize::from(packet.flow)].1;
        }
        self.play(packets);
        self.run_until(end);
        self.now = end;
        let outcomes = flows.iter().map(|_| Outcome::default()).collect();
        let mut seen = Seen { flows: flows.to_vec(), mbits: vec![0.0; flows.len()], outcomes };
        for (left, packet) in self.out.iter().filter(|(left, _)| *left >= warm_up) {
            let flow = usize::from(packet.flow);
            seen.mbits[flow] += 8e-6 * f64::from(packet.len + 24) / (end - warm_up).as_secs_f64();
            seen.outcomes[flow].delays.push(*left - packet.born);
        }
        for outcome in &mut seen.outcomes {
            outcome.delays.sort();
        }
        seen
    }

    /// The furthest that the packets which `counts` accepts have run ahead of so many `mbits`.
    fn furthest_ahead(&self, mbits: f64, counts: impl Fn(&Probe) -> bool) -> Nanos {
        let mut free_at = 0.0_f64;
        let mut furthest = 0.0_f64;
        for (left, packet) in self.out.iter().filter(|(_, packet)| counts(packet)) {
            furthest = furthest.max(free_at - left.0 as f64);
            free_at = free_at.max(left.0 as f64) + f64::from(packet.len + 24) * 8e3 / mbits;
        }
        Nanos(furthest as u64)
    }
}

#[track_caller]
fn assert_all_near(got: &[f64], expected: &[f64], relative: f64) {
    let is_near = |(got, expected): (&f64, &f64)| (got - expected).abs() <= relative * expected;
    assert_eq!(got.len(), expected.len());
    assert!(got.iter().zip(expected).all(is_near), "{got:.3?}, expected {expected:?}");
}

impl Seen {
    fn sums(&self, key: impl Fn(&Spread) -> usize) -> Vec<f64> {
        let mut sums = vec![0.0; 1 + self.flows.iter().map(&key).max().unwrap()];
        for (flow, mbits) in self.flows.iter().zip(&self.mbits) {
            sums[key(flow)] += mbits;
        }
        sums
    }

    fn by_subscriber(&self) -> Vec<f64> {
        self.sums(|flow| flow.0.into())
    }

    fn by_member(&self) -> Vec<f64> {
        self.sums(|flow| flow.1.into())
    }

    #[track_caller]
    fn assert_l_waits_under(&self, bound: Nanos) {
        let in_l =
            self.flows.iter().zip(&self.outcomes).filter(|(flow, _)| flow.2.ecn == Ecn::Ect1);
        let worst = in_l.map(|(_, outcome)| outcome.quantile(0.99)).max().unwrap();
        assert!(worst < bound, "L's p99 is {worst}");
    }
}

#[test]
fn a_subscriber_has_one_plan_which_its_members_divide_equally() {
    for (members, mbits, workers, round) in [
        (2, 1, 1, Nanos(1)),
        (2, 50, 1, Nanos(1)),
        (4, 50, 3, Nanos(1)),
        (8, 20, 1, us(100)),
        (3, 300, 2, us(20)),
    ] {
        let mut switch = Switch::new(&lag(members, 1000, &[], &[(None, 0, mbits * MBIT)]), workers);
        switch.round = round;
        let flows: Vec<_> = (0..members as u8).map(|member| flood(0, member, mbits)).collect();
        let end = Nanos(secs(100).0 / mbits);
        let seen = switch.spread(&flows, Nanos(end.0 / 5), end);
        assert_all_near(&seen.by_subscriber(), &[mbits as f64], 0.002);
        assert_all_near(&seen.mbits, &vec![mbits as f64 / members as f64; members], 0.02);
        // Its catch-up, and a frame on each member.
        let frame = 12_304_000 / mbits;
        let most = Nanos((2 * frame).max(us(250).0) + members as u64 * frame);
        let ahead = switch.furthest_ahead(mbits as f64, |_| true);
        assert!(ahead <= most, "{members} members at {mbits}: {ahead}");
    }
}

#[test]
fn what_one_member_leaves_of_a_plan_is_there_for_the_others() {
    let mut config = lag(4, 1000, &[], &[(None, 0, 100 * MBIT)]);
    config.ports[1].rate = Rate::from_bits_per_second(10 * MBIT);
    let small = (0, 2, sized(Ecn::NotEct, 5 * MBIT, 100));
    let late = (0, 3, Flow { start: secs(2), stop: secs(4), ..flow(Ecn::NotEct, 50 * MBIT) });
    for ecn in [Ecn::NotEct, Ecn::Ect1] {
        let flows = [flood(0, 0, 100), (0, 1, flow(ecn, 110 * MBIT)), small, late];
        let mut switch = Switch::new(&config, 1);
        let seen = switch.spread(&flows, secs(1), secs(2));
        assert_all_near(&seen.mbits, &[10.0, 85.0, 5.0, 0.0], 0.01);
        let seen = switch.spread(&flows, secs(3), secs(4));
        assert_all_near(&seen.by_subscriber(), &[100.0], 0.01);
        if ecn == Ecn::NotEct {
            assert_all_near(&seen.mbits, &[10.0, 42.5, 5.0, 42.5], 0.02);
        } else {
            // L goes first, but as in one DualQ it leaves C a tenth.
            assert!(seen.mbits[3] > 10.0, "{:?}", seen.mbits);
        }
        // An AQM that has been dropping most packets takes some time to stop.
        let seen = switch.spread(&flows, secs(6), secs(7));
        assert_all_near(&seen.mbits, &[10.0, 85.0, 5.0, 0.0], 0.01);
    }
}

#[test]
fn a_light_flow_in_l_waits_for_no_classic_packet_of_its_plan_on_any_member() {
    for members in [2, 4, 8] {
        let mut switch = Switch::new(&lag(members, 1000, &[], &[(None, 0, 5 * MBIT)]), 1);
        let mut flows: Vec<_> = (0..members as u8).map(|member| flood(0, member, 3)).collect();
        flows.push(light(0, 1));
        let seen = switch.spread(&flows, secs(2), secs(20));
        assert_all_near(&seen.by_subscriber(), &[5.0], 0.005);
        seen.assert_l_waits_under(ms(1));
    }
}

#[test]
fn with_nine_tenths_of_the_flows_on_one_member_none_is_overrun_and_none_is_stranded() {
    // Of 300 flows, each subscriber has nine on the first member and one on another.
    let mut flows = Vec::new();
    for n in 0..30 {
        flows.extend([flood(n, 0, 1); 9]);
        flows.push(flood(n, 1 + n as u8 % 3, 12));
    }
    flows.extend((0..8).map(|n| light(n, n as u8 % 4)));
    for (workers, round) in [(1, Nanos(1)), (2, Nanos(1)), (1, us(50))] {
        let mut switch = Switch::new(&lag(4, 100, &[], &[(None, 0, 20 * MBIT); 30]), workers);
        switch.round = round;
        let seen = switch.spread(&flows, secs(1), secs(4));
        assert_all_near(&seen.by_member(), &[100.0; 4], 0.002);
        assert_all_near(&seen.by_subscriber(), &[400.0 / 30.0; 30], 0.03);
        seen.assert_l_waits_under(ms(1));
        for member in 0..4 {
            let ahead = switch.furthest_ahead(100.0, |packet| packet.head[MEMBER] == member);
            assert!(ahead <= us(251), "member {member} ran {ahead} ahead");
        }
    }
}

#[test]
fn a_full_node_has_one_rate_and_gives_each_subscriber_one_share_and_one_minimum() {
    let nodes = [node("ap", None, 0, 80 * MBIT)];
    let mut plans = [(Some(0), 0, 100 * MBIT); 6];
    plans[5].1 = 20 * MBIT;
    let mut flows: Vec<_> = (0..3).map(|n| flood(n, 0, 15)).collect();
    flows.push(flood(3, 1, 15));
    flows.extend((0..4).map(|member| flood(4, member, 8)));
    flows.extend((0..4).map(|member| flood(5, member, 20)));
    for (workers, round) in [(1, Nanos(1)), (3, Nanos(1)), (1, us(50)), (2, us(100))] {
        let mut switch = Switch::new(&lag(5, 1000, &nodes, &plans), workers);
        switch.round = round;
        // The last member has nothing but this.
        flows.push(light(0, 4));
        let seen = switch.spread(&flows, secs(1), secs(5));
        flows.pop();
        assert_all_near(&seen.by_subscriber(), &[10.0, 10.0, 10.0, 10.0, 10.0, 30.0], 0.02);
        seen.assert_l_waits_under(us(300));
        let ahead = switch.furthest_ahead(80.0, |_| true);
        assert!(ahead < us(1300), "{ahead}");
    }
}

#[test]
fn members_that_are_full_at_paces_far_apart_each_keep_their_subscribers_in_order() {
    // Two subscribers of the node and two others are on the slow member, and as many on the fast one.
    let plans = [Some(0), Some(0), None, None].map(|node| (node, 0, 500 * MBIT)).repeat(2);
    let mut flows: Vec<_> = (0..4).map(|n| flood(n, 0, 8)).collect();
    flows.extend((4..8).map(|n| flood(n, 1, 100)));
    flows[1].2.len = 300;
    for (node_mbits, expected) in [
        (1000, [5.0, 5.0, 5.0, 5.0, 50.0, 50.0, 50.0, 50.0]),
        (50, [5.0, 5.0, 5.0, 5.0, 20.0, 20.0, 80.0, 80.0]),
        (12, [3.0, 3.0, 7.0, 7.0, 3.0, 3.0, 97.0, 97.0]),
    ] {
        let mut config = lag(2, 200, &[node("site", None, 0, node_mbits * MBIT)], &plans);
        config.ports[1].rate = Rate::from_bits_per_second(20 * MBIT);
        let seen = Switch::new(&config, 1).spread(&flows, secs(1), secs(5));
        assert_all_near(&seen.by_subscriber(), &expected, 0.02);
    }
}

#[test]
fn a_member_that_wakes_after_a_long_time_is_owed_nothing() {
    let nodes = [node("ap", None, 0, 40 * MBIT)];
    let mut switch = Switch::new(&lag(2, 1000, &nodes, &[(Some(0), 0, 100 * MBIT); 2]), 1);
    let late = Flow { start: secs(10), ..flow(Ecn::NotEct, 50 * MBIT) };
    let seen = switch.spread(&[flood(0, 0, 45), (1, 1, late)], secs(10), secs(10) + ms(100));
    assert_all_near(&seen.mbits, &[20.0, 20.0], 0.05);
}

#[test]
fn a_member_that_takes_nothing_or_has_no_link_holds_up_no_other() {
    let nodes = [node("ap", None, 0, 40 * MBIT)];
    let plans = [(Some(0), 5 * MBIT, 10 * MBIT), (Some(0), 0, 100 * MBIT)];
    let mut switch = Switch::new(&lag(2, 1000, &nodes, &plans), 1);
    let flows = [flood(0, 0, 12), flood(0, 1, 12), flood(1, 0, 35), flood(1, 1, 35)];
    assert_all_near(&switch.spread(&flows, secs(1), secs(2)).by_subscriber(), &[10.0, 30.0], 0.01);
    switch.stuck.push(0);
    assert_all_near(&switch.spread(&flows, secs(3), secs(4)).mbits, &[0.0, 10.0, 0.0, 30.0], 0.01);
    switch.stuck.clear();
    assert_all_near(&switch.spread(&flows, secs(5), secs(6)).by_subscriber(), &[10.0, 30.0], 0.01);
    switch.planes[0].set_link(1, false);
    assert_all_near(&switch.spread(&flows, secs(8), secs(9)).mbits, &[0.0, 10.0, 0.0, 30.0], 0.01);
    assert!(switch.stats().drops[DropReason::LinkDown] > 10_000);
}

#[test]
fn plans_and_nodes_hold_through_changes_that_come_more_often_than_packets() {
    let with = |plan, of_node| {
        let plans = [(None, 0, plan), (Some(0), 0, 100 * MBIT), (Some(0), 0, 100 * MBIT)];
        lag(3, 1000, &[node("ap", None, 0, of_node)], &plans)
    };
    let mut flows: Vec<_> = (0..3).map(|member| flood(0, member, 1)).collect();
    flows.extend([flood(1, 0, 12), flood(2, 1, 12), flood(2, 2, 12)]);
    let mut config = with(MBIT / 2, 20 * MBIT);
    let mut switch = Switch::new(&config, 2);
    for (start, plan, of_node) in [(0, 0.5, 20.0), (5, 2.0, 6.0)] {
        let new = with((plan * 1e6) as u64, (of_node * 1e6) as u64);
        for step in 0..500 {
            switch.apply(&config, &new);
            config = new.clone();
            switch.spread(&flows, Nanos::MAX, secs(start) + ms(10 * step + 10));
        }
        let seen = switch.spread(&flows, secs(start + 1), secs(start + 5));
        let got = seen.by_subscriber();
        assert_all_near(&[got[0], got[1] + got[2]], &[plan, of_node], 0.01);
        // A change forgives a subscriber up to a frame that it has won on another member.
        assert!((got[1] - got[2]).abs() < 100.0 * 12_304e-6, "{got:?}");
    }
}

#[test]
fn a_subscribers_counts_and_its_rank_are_those_of_all_members_together() {
    let mut switch = Switch::new(&lag(3, 1000, &[], &[(None, 0, 100 * MBIT); 13]), 2);
    // On no one member is the first among the ten busiest.
    let mut flows: Vec<_> = (0..3).map(|member| flood(0, member, 2)).collect();
    flows.extend((1..13).map(|n| flood(n, n as u8 % 3, 3)));
    flows.extend([light(0, 0), light(0, 1)]);
    switch.spread(&flows, Nanos::ZERO, secs(1));
    let sent = switch.out.iter().filter(|(_, packet)| flows[usize::from(packet.flow)].0 == 0);
    let (packets, bytes) =
        (sent.clone().count() as u64, sent.map(|(_, packet)| u64::from(packet.len)).sum());

    let mut stats = pipelines::SubscriberStats::default();
    let mut top = TopTalkers::default();
    top.prepare(3 * 13);
    for plane in &mut switch.planes {
        stats.add(&plane.subscriber_stats(secs(1), Direction::Download, 1).unwrap_or_default());
        while !plane.scan_top_talkers(&mut top) {}
    }
    top.join_members();
    assert_eq!(stats.queues.iter().map(|queue| queue.forwarded).sum::<u64>(), packets);
    let ranking = top.ranking(Direction::Download);
    let first = ranking.busiest().next().unwrap();
    assert_eq!((first.slot, first.packets, first.bytes), (1, packets, bytes));
    let second = top.usages(Direction::Download)[1];
    assert_eq!(
        [1, 3, 5].map(|port| [first.uses_port(port), second.uses_port(port)]),
        [[true, false], [true, true], [true, false]]
    );
    assert_eq!((ranking.active(), ranking.active_in_l()), (13, 1));
    assert_eq!(top.usages(Direction::Download).len(), 13);
}

#[test]
fn the_slowest_minimum_takes_jumbo_frames_on_eight_members() {
    let mut config =
        tree_config(shaped(GBIT), &[node("ap", None, 0, 20 * MBIT)], &[(Some(0), 1000, GBIT); 2]);
    config.ports[1].mtu = 9000;
    config.subscribers.as_mut().unwrap().share = Share::Plan;
    let pair = |member| {
        [(0, member, sized(Ecn::NotEct, 2 * MBIT, 9014)), (0, member, sized(Ecn::NotEct, MBIT, 60))]
    };
    let mut flows: Vec<_> = (0..8).flat_map(pair).collect();
    flows.push(flood(1, 0, 12));
    let seen = Switch::new(&on_lag(&config, 8), 1).spread(&flows, secs(2), secs(10));
    assert_all_near(&seen.by_subscriber(), &[10.0, 10.0], 0.02);
}

#[test]
fn a_lag_is_of_different_wires_and_cannot_change_while_packets_flow() {
    let good = lag(2, 100, &[], &[(None, 0, MBIT)]);
    let refusal = |change: fn(&mut PlaneConfig)| {
        let mut config = good.clone();
        change(&mut config);
        Update::<Probe>::new(&good, &config).unwrap_err().to_string()
    };
    fn second(config: &mut PlaneConfig) -> &mut [usize; 2] {
        &mut config.subscribers.as_mut().unwrap().lag[0].ports
    }
    assert!(refusal(|config| config.forwarding = Forwarding::Bridge).contains("are wires"));
    assert!(refusal(|config| *second(config) = [3, 0]).contains("is a wire"));
    assert!(refusal(|config| *second(config) = [0, 1]).contains("named twice"));
    assert!(refusal(|config| *second(config) = [5, 4]).contains("downstream"));
    assert!(refusal(|config| *config = on_lag(config, 9)).contains("8 members"));
    assert!(refusal(|config| config.subscribers.as_mut().unwrap().lag.clear()).contains("restart"));
    assert!(Update::<Probe>::for_worker(&good, &good, |port| port < 2).is_err());
}
