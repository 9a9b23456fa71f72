//! Subscribers: whose queue a packet joins, what each gets of a port, and changes to the list.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use pipelines::{
    Aqm, Class, DataPlane, Direction, DropReason, Ecn, Nanos, PlaneConfig, PortConfig, PortStats,
    Rate, RatePlan, Roster, Subscriber, SubscriberConfig, Survey, Update,
};
use proptest::prelude::*;

use crate::frames::*;
use crate::harness::*;

const GBIT: u64 = 1000 * MBIT;
const UNLISTED: u16 = u16::MAX;

fn address(n: u16) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x6440_0000 + u32::from(n))
}

fn subscriber(n: u16, (min, max): (u64, u64)) -> Subscriber {
    let plan =
        RatePlan::new(Rate::from_bits_per_second(min), Rate::from_bits_per_second(max).unwrap());
    Subscriber::new(format!("c{n}"), vec![(address(n).into(), 32)], plan, plan)
}

/// Port 1 faces the subscribers, whose minimum and maximum rates are `plans`.
fn config(port: PortConfig, plans: &[(u64, u64)]) -> PlaneConfig {
    let mut config = PlaneConfig::new(vec![PortConfig::default(), port]);
    let list = (0..).zip(plans).map(|(n, &plan)| subscriber(n, plan)).collect();
    config.subscribers = Some(SubscriberConfig::new(Roster::new(list).unwrap(), 1, 0));
    config
}

fn with_list(old: &PlaneConfig, list: Vec<Subscriber>) -> PlaneConfig {
    let mut new = old.clone();
    let own = new.subscribers.as_mut().unwrap();
    own.roster = own.roster.followed_by(list).unwrap().into();
    new
}

/// Each flow goes to the subscriber whose number is beside it.
fn to_subscribers(flows: &[(u16, Flow)], from: Nanos, to: Nanos) -> Vec<Probe> {
    let mut packets = traffic(&flows.iter().map(|&(_, flow)| flow).collect::<Vec<_>>(), from, to);
    for packet in &mut packets {
        packet.head[30..34].copy_from_slice(&address(flows[usize::from(packet.flow)].0).octets());
    }
    packets
}

/// Several workers in virtual time. The first receives everything.
struct Switch {
    planes: Vec<DataPlane<Probe>>,
    now: Nanos,
    out: Vec<(Nanos, Probe)>,
    /// Whether the first sends nothing.
    stalled: bool,
}

impl Switch {
    fn new(config: &PlaneConfig, workers: usize) -> Self {
        let mut config = config.clone();
        config.subscribers.iter_mut().for_each(|own| own.helpers[0] = (1..workers).collect());
        Self {
            planes: DataPlane::for_workers(&config, workers, &[0, 0]).unwrap(),
            now: Nanos::ZERO,
            out: Vec::new(),
            stalled: false,
        }
    }

    fn run_until(&mut self, end: Nanos) {
        loop {
            let mut deadlines: Vec<_> =
                self.planes.iter().map(|plane| plane.next_deadline(1)).collect();
            deadlines[0].take_if(|_| self.stalled);
            let Some(&due) = deadlines.iter().flatten().min().filter(|&&due| due <= end) else {
                return;
            };
            self.now = self.now.max(due);
            for (plane, _) in
                self.planes.iter_mut().zip(&deadlines).filter(|(_, own)| **own == Some(due))
            {
                plane.transmit(1, self.now, 64, |packet| self.out.push((self.now, packet)));
            }
        }
    }

    fn play(&mut self, packets: Vec<Probe>) {
        for packet in packets {
            self.run_until(packet.born);
            self.now = packet.born;
            self.planes[0].receive(0, self.now, [packet]);
            self.planes[1..].iter_mut().for_each(|plane| _ = plane.collect(1, self.now));
        }
    }

    /// Each flow's rate on the wire from `warm_up` to `end`, and its sorted delays in that time.
    fn measure(
        &mut self,
        flows: &[(u16, Flow)],
        warm_up: Nanos,
        end: Nanos,
    ) -> Vec<(f64, Outcome)> {
        self.play(to_subscribers(flows, Nanos::ZERO, end));
        let mut seen: Vec<(f64, Outcome)> = flows.iter().map(|_| Default::default()).collect();
        for (left, packet) in self.out.iter().filter(|(left, _)| (warm_up..end).contains(left)) {
            let (rate, outcome) = &mut seen[usize::from(packet.flow)];
            *rate += f64::from(8 * (packet.len + 24)) / (end - warm_up).as_secs_f64();
            outcome.delays.push(*left - packet.born);
        }
        seen.iter_mut().for_each(|(_, outcome)| outcome.delays.sort());
        seen
    }

    fn stats(&self) -> PortStats {
        let mut sum = PortStats::default();
        self.planes.iter().for_each(|plane| sum.add(&plane.stats()[1]));
        sum
    }
}

fn sized(ecn: Ecn, rate: u64, len: u32) -> Flow {
    Flow { len, ..flow(ecn, rate) }
}

#[test]
fn a_thousand_subscribers_on_mixed_plans_each_get_their_rate_within_one_percent() {
    let plans: Vec<_> =
        (0..1000).map(|n| (0, [MBIT, 2_500_000, 5 * MBIT, 12 * MBIT, 1_544_000][n % 5])).collect();
    let load = |(n, &(_, max)): (u16, &(u64, u64))| {
        (
            n,
            sized(
                Ecn::ALL[usize::from(n % 3)],
                max * 3 / 2,
                [1514, 1514, 600, 1514][usize::from(n % 4)],
            ),
        )
    };
    let flows: Vec<_> = (0..).zip(&plans).map(load).collect();
    for (rate, workers) in [(10 * GBIT, 1), (4600 * MBIT, 1), (4600 * MBIT, 3)] {
        let seen =
            Switch::new(&config(shaped(rate), &plans), workers).measure(&flows, ms(200), ms(2200));
        for ((got, _), (_, max)) in seen.iter().zip(&plans) {
            assert_near("rate", *got, *max as f64, 0.01);
        }
    }
}

#[test]
fn one_subscriber_gets_the_verdicts_of_a_port_of_its_rate() {
    let flows = [
        (0, flow(Ecn::Ect1, 14 * MBIT)),
        (0, flow(Ecn::NotEct, 5 * MBIT)),
        (0, sized(Ecn::Ect0, 3 * MBIT, 300)),
    ];
    for (&aqm, qprot) in Aqm::ALL.iter().flat_map(|aqm| [(aqm, false), (aqm, true)]) {
        let [mut fast, mut slow] = [100 * GBIT, 20 * MBIT].map(shaped);
        (fast.queue.aqm, fast.queue.qprot) = (aqm, qprot);
        slow.queue = fast.queue.clone();
        let configs =
            [config(fast, &[(0, 20 * MBIT)]), PlaneConfig::new(vec![PortConfig::default(), slow])];
        let [own, port] = configs.map(|config| {
            let mut switch = Switch::new(&config, 1);
            switch.measure(&flows, Nanos::ZERO, secs(20));
            let stats = switch.stats();
            let queues = [&stats.l, &stats.c]
                .map(|own| [own.forwarded, own.ecn_marked, own.delay.mean().0 / 10_000]);
            [queues.as_flattened(), &[stats.drops.total(), stats.protection.sanctioned]].concat()
        });
        let is_alike = |(own, port): (&u64, &u64)| own.abs_diff(*port) <= 2 + port / 50;
        assert!(own.iter().zip(&port).all(is_alike), "{aqm:?} {qprot}: {own:?} against {port:?}");
    }
}

#[test]
fn a_flood_moves_no_other_subscribers_l_delay_while_the_port_has_room() {
    let plans: Vec<_> = (0..50).map(|n| (0, if n == 0 { 300 * MBIT } else { 20 * MBIT })).collect();
    let others =
        (1..50).flat_map(|n| [(n, flow(Ecn::Ect1, 4 * MBIT)), (n, flow(Ecn::NotEct, 6 * MBIT))]);
    let others: Vec<_> = others.collect();
    let p99 = |flood: &[(u16, Flow)]| {
        let seen = Switch::new(&config(shaped(GBIT), &plans), 1).measure(
            &[&others, flood].concat(),
            ms(100),
            secs(2),
        );
        seen[..others.len()]
            .iter()
            .step_by(2)
            .map(|(_, outcome)| outcome.quantile(0.99))
            .collect::<Vec<_>>()
    };
    let calm = p99(&[]);
    for flood in [flow(Ecn::Ect1, 3 * GBIT), sized(Ecn::NotEct, 400 * MBIT, 60)] {
        for (calm, flooded) in calm.iter().zip(p99(&[(0, flood)])) {
            assert!(calm.0.abs_diff(flooded.0) <= 100_000, "{calm} became {flooded}");
        }
    }
}

#[test]
fn a_full_port_gives_minimums_first_then_equal_shares_and_l_goes_ahead() {
    // The minimums take 60, and unlisted traffic's 2. The last is held to 8, and six share the other 130.
    let plans = [(40, 100), (15, 100), (5, 100), (0, 100), (0, 100), (0, 8)]
        .map(|(min, max)| (min * MBIT, max * MBIT));
    let bulk = (0..6)
        .chain([UNLISTED])
        .map(|n| (n, sized(Ecn::NotEct, 70 * MBIT, [1514, 200][usize::from(n % 2)])));
    let light = [(0, sized(Ecn::Ect1, MBIT, 200)), (4, flow(Ecn::Ect1, MBIT))];
    let flows: Vec<_> = bulk.chain(light).collect();
    for workers in [1, 2, 4] {
        let seen = Switch::new(&config(shaped(200 * MBIT), &plans), workers).measure(
            &flows,
            secs(1),
            secs(4),
        );
        let mut rates: Vec<f64> = seen.iter().map(|(rate, _)| rate / 1e6).collect();
        (rates[0], rates[4]) = (rates[0] + rates[7], rates[4] + rates[8]);
        let share = 130.0 / 6.0;
        for (got, expected) in rates.iter().zip([
            40.0 + share,
            15.0 + share,
            5.0 + share,
            share,
            share,
            8.0,
            2.0 + share,
        ]) {
            assert_near(&format!("{workers} workers, {rates:.1?}"), *got, expected, 0.02);
        }
        assert!(
            seen[7..].iter().all(|(_, l)| l.quantile(0.99) < us(500)),
            "{:?}",
            seen[8].1.quantile(0.99)
        );
    }
}

#[test]
fn l_stays_fast_where_a_round_over_all_subscribers_takes_long() {
    // Each gets 0.2 Mbit/s, and so a full packet every 60 ms.
    let bulk = (0..500).map(|n| (n, flow(Ecn::NotEct, 300_000)));
    let flows: Vec<_> = (0..20).map(|n| (n, sized(Ecn::Ect1, 60_000, 160))).chain(bulk).collect();
    let seen = Switch::new(&config(shaped(100 * MBIT), &[(0, 50 * MBIT); 500]), 1).measure(
        &flows,
        secs(2),
        secs(8),
    );
    assert!(
        seen[..20].iter().all(|(_, l)| l.quantile(0.99) < ms(1)),
        "{}",
        seen[0].1.quantile(0.99)
    );
    assert!(seen[20..].iter().all(|(_, c)| c.mean_ms() > 15.0));
}

#[test]
fn minimums_that_the_port_cannot_give_are_cut_in_proportion() {
    let plans = [100, 50, 30, 20].map(|min| (min * MBIT, 100 * MBIT));
    let flows: Vec<_> = (0..4)
        .map(|n| (n, sized(Ecn::ALL[usize::from(n % 2)], 70 * MBIT, 300 + 400 * u32::from(n))))
        .collect();
    for workers in [1, 3] {
        let seen = Switch::new(&config(shaped(100 * MBIT), &plans), workers).measure(
            &flows,
            secs(1),
            secs(4),
        );
        seen.iter().zip(plans).for_each(|((got, _), (min, _))| {
            assert_near(&format!("{workers} workers"), *got, min as f64 / 2.0, 0.02)
        });
    }
}

#[test]
fn floods_leave_buffers_for_everyone_else() {
    let mut port = shaped(10 * GBIT);
    port.queue.aqm = Aqm::Fifo;
    let mut config = config(port, &[(0, 20 * MBIT); 21]);
    config.subscribers.iter_mut().for_each(|own| own.buffers = [Some(1024); 2]);
    let flows: Vec<_> = (0..21)
        .map(|n| (n, sized(Ecn::NotEct, if n == 0 { 15 * MBIT } else { 60 * MBIT }, 400)))
        .collect();
    let mut switch = Switch::new(&config, 1);
    switch.measure(&flows, Nanos::ZERO, secs(1));
    let mut dropped = |slot| {
        switch.planes[0].subscriber_stats(secs(1), Direction::Download, slot).unwrap().queues[1]
            .dropped
    };
    assert!(dropped(1) == 0 && dropped(2) > 1000);
    assert!((900..1024).contains(&switch.stats().queued));
}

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
        let (ip, qinq) = (Ip::new(src, dst, 1), [(0x88a8, 5), (0x8100, 6)]);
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
            let (shared, len) = (mask(shared * width / 128), len * width / 128);
            (if is_high { bits | shared } else { bits & !shared } & mask(len), len)
        };
        let prefixes: Vec<_> = std::collections::BTreeSet::from_iter(seeds.iter().map(prefix)).into_iter().collect();
        let list = (0..).zip(&prefixes).map(|(n, &(bits, len))| {
            let mut own = subscriber(n, (0, MBIT));
            own.prefixes = vec![(ip(bits), len as u8)];
            own
        });
        let roster = Roster::new(list.collect()).unwrap();
        let edges = prefixes.iter().flat_map(|&(bits, len)| [bits, bits.wrapping_sub(1), bits | !mask(len), (bits | !mask(len)).wrapping_add(1)]);
        for bits in edges.chain(seeds.iter().map(|seed| seed.0)) {
            let matching = (1..).zip(&prefixes).filter(|(_, (own, len))| bits & mask(*len) == *own);
            prop_assert_eq!(roster.slot_of(ip(bits)), matching.max_by_key(|(_, (_, len))| len).map(|(slot, _)| slot));
        }
    }

    #[test]
    fn through_any_changes_every_packet_is_accounted_for(
        workers in 1..4_usize, port in prop::sample::select(&[0, 2 * MBIT, GBIT][..]),
        rounds in prop::collection::vec((
            prop::collection::btree_map(0..12_u16, (0..3_u64, 1..2000_u64), 0..12), prop::sample::select(Aqm::ALL),
            prop::collection::vec((0..14_u16, 0..3_000_u64, 60..1500_u32), 0..80),
        ), 1..8),
    ) {
        let mut old = config(shaped(port), &[]);
        old.subscribers.iter_mut().for_each(|own| own.helpers[0] = (1..workers).collect());
        let (mut switch, mut offered) = (Switch::new(&old, workers), 0);
        for (plans, aqm, packets) in rounds {
            let mut new = with_list(&old, plans.into_iter().map(|(n, (min, max))| subscriber(n, (min * max * 4000, max * 10_000))).collect());
            (new.ports[1].queue.aqm, new.ports[1].queue.qprot) = (aqm, packets.len() % 2 == 0);
            let updates = Update::for_workers(&old, &new, workers, &[0, 0]).unwrap();
            switch.planes.iter_mut().zip(updates).for_each(|(plane, mut update)| plane.apply(switch.now, &mut update));
            (old, offered) = (new, offered + packets.len() as u64);
            for (n, gap, len) in packets {
                let mut packet = Probe::new(Ecn::ALL[len as usize % 2], len, n, switch.now + us(gap));
                packet.head[30..34].copy_from_slice(&address(n).octets());
                switch.play(vec![packet]);
            }
        }
        switch.run_until(Nanos::MAX);
        let stats = switch.stats();
        prop_assert!(switch.planes.iter().all(|plane| plane.stats()[1].queued == 0));
        prop_assert_eq!((stats.tx_packets, stats.tx_packets + stats.drops.total()), (switch.out.len() as u64, offered));
    }
}

#[test]
fn a_change_of_the_list_leaves_the_others_packets_and_counters_as_they_were() {
    let plans = [(0, 10 * MBIT); 3];
    let flows: Vec<_> = (0..4)
        .flat_map(|n| [(n, flow(Ecn::Ect1, 6 * MBIT)), (n, flow(Ecn::NotEct, 6 * MBIT))])
        .collect();
    let run = |changes: bool| {
        let old = config(shaped(0), &plans);
        let mut switch = Switch::new(&old, 1);
        switch.play(to_subscribers(&flows, Nanos::ZERO, secs(2)));
        // The first stays, the second is slowed, the third leaves, and a thousand come.
        let newcomers = (3..1003).map(|n| subscriber(n, (0, 2 * MBIT)));
        let new = with_list(
            &old,
            newcomers.chain([subscriber(1, (0, 5 * MBIT)), subscriber(0, plans[0])]).collect(),
        );
        if changes {
            switch.planes[0].apply(switch.now, &mut Update::new(&old, &new).unwrap());
        }
        switch.play(to_subscribers(&flows, secs(2), secs(4)));
        switch
    };
    let [mut changed, mut same] = [true, false].map(run);
    let first = |switch: &mut Switch| {
        let out: Vec<_> =
            switch.out.iter().filter(|(_, packet)| packet.flow < 2).cloned().collect();
        (out, switch.planes[0].subscriber_stats(secs(4), Direction::Download, 1).unwrap())
    };
    assert!(first(&mut changed) == first(&mut same));
    for (n, expected) in [(1, 5e6), (2, 12e6), (3, 2e6)] {
        let late =
            changed.out.iter().filter(|(left, packet)| *left > secs(3) && packet.flow / 2 == n);
        assert_near("rate", late.count() as f64 * 8.0 * 1538.0, expected, 0.02);
    }
    assert_eq!(changed.planes[0].subscriber_stats(secs(4), Direction::Download, 3), None);
}

#[test]
fn a_slot_that_is_used_again_starts_from_zero() {
    let mut old = config(shaped(0), &[(0, MBIT)]);
    let mut switch = Switch::new(&old, 1);
    switch.play(to_subscribers(&[(0, flow(Ecn::NotEct, MBIT))], Nanos::ZERO, ms(100)));
    switch.run_until(secs(1));
    for list in [vec![], vec![subscriber(7, (0, MBIT))]] {
        let new = with_list(&old, list);
        switch.planes[0].apply(secs(1), &mut Update::new(&old, &new).unwrap());
        old = new;
    }
    let forwarded = |switch: &mut Switch| {
        switch.planes[0].subscriber_stats(switch.now, Direction::Download, 1).unwrap().queues[1]
            .forwarded
    };
    assert_eq!(forwarded(&mut switch), 0);
    switch.play(to_subscribers(
        &[(7, Flow { start: secs(1), ..flow(Ecn::NotEct, 12_304) })],
        secs(1),
        secs(4),
    ));
    switch.run_until(secs(5));
    assert_eq!(forwarded(&mut switch), 3);
}

#[test]
fn a_survey_ranks_what_was_sent_since_the_last_and_the_counters_add_up_to_the_ports() {
    let mut flows: Vec<_> =
        (0..1500).map(|n| (n, sized(Ecn::NotEct, 20_000 + 100 * u64::from(n), 100))).collect();
    flows.push((1500, flow(Ecn::Ect1, 200_000)));
    let plans: Vec<_> = (0..1501).map(|n| (0, if n == 1500 { 100_000 } else { MBIT })).collect();
    let mut switch = Switch::new(&config(shaped(GBIT), &plans), 2);
    switch.measure(&flows, Nanos::ZERO, secs(2));
    let survey = |switch: &mut Switch| {
        let mut survey = Survey::default();
        switch.planes.iter_mut().for_each(|plane| while !plane.survey(&mut survey) {});
        survey.ranking(Direction::Download).clone()
    };
    let ranking = survey(&mut switch);
    assert_eq!((ranking.active(), ranking.most_delayed().next().unwrap().slot), (1501, 1501));
    assert!(
        ranking.busiest().count() == 10
            && ranking.busiest().all(|usage| (1480..=1500).contains(&usage.slot))
    );
    assert_eq!(survey(&mut switch).active(), 0);

    let mut sums = [0; 4];
    for slot in 1..=1501 {
        let stats = switch
            .planes
            .iter_mut()
            .find_map(|plane| plane.subscriber_stats(secs(2), Direction::Download, slot));
        for own in stats.unwrap().queues {
            sums.iter_mut()
                .zip([own.forwarded, 8 * own.bytes, own.marked, own.dropped])
                .for_each(|(sum, count)| *sum += count);
        }
    }
    let PortStats { l, c, drops, tx_packets, .. } = switch.stats();
    assert_eq!(
        sums,
        [tx_packets, l.bits_forwarded + c.bits_forwarded, l.ecn_marked, drops.total()]
    );
    assert!(l.ecn_marked > 0 && drops.total() > 0);
}

#[test]
fn the_subscribers_packet_path_allocates_nothing_nor_does_a_longer_list() {
    let mut port = shaped(100 * MBIT);
    port.queue.qprot = true;
    let old = config(port, &[(MBIT, 10 * MBIT); 20]);
    let new = with_list(&old, (0..2000).map(|n| subscriber(n, (0, 5 * MBIT))).collect());
    let (mut plane, mut update) = (DataPlane::new(&old).unwrap(), Update::new(&old, &new).unwrap());
    let flows: Vec<_> = (0..600)
        .map(|n| (n, flow(Ecn::ALL[usize::from(n % 2)], if n < 20 { 12 * MBIT } else { 100_000 })))
        .collect();
    let (packets, mut survey) = (to_subscribers(&flows, Nanos::ZERO, secs(1)), Survey::default());
    let counted = allocation_counter::measure(|| {
        for (n, burst) in packets.chunks(5).enumerate() {
            plane.receive(0, burst[0].born, burst.iter().cloned());
            plane.transmit(1, burst[0].born, 64, drop);
            (n == 1000).then(|| plane.apply(burst[0].born, &mut update));
        }
        while !plane.survey(&mut survey) {}
        plane.discard_all();
    });
    let stats = plane.stats().remove(1);
    assert_eq!(
        (counted.count_total, stats.queued, stats.tx_packets + stats.drops.total()),
        (0, 0, packets.len() as u64)
    );
    assert!(stats.protection.sanctioned > 0 && stats.drops[DropReason::Shutdown] > 0);
}

#[test]
fn a_throttled_subscriber_is_free_soon_after_its_rate_is_raised() {
    let old = config(shaped(0), &[(0, 1000)]);
    let mut switch = Switch::new(&old, 1);
    // Each of these takes 12 s.
    switch.play(to_subscribers(&[(0, flow(Ecn::NotEct, MBIT))], Nanos::ZERO, ms(30)));
    let new = with_list(&old, vec![subscriber(0, (0, 100 * MBIT))]);
    switch.planes[0].apply(switch.now, &mut Update::new(&old, &new).unwrap());
    switch.run_until(ms(170));
    assert!(switch.out.len() >= 2 && switch.stats().queued == 0);
}

#[test]
fn a_slot_that_changes_hands_with_a_backlog_starts_its_controller_afresh() {
    let (mut old, start) = (config(shaped(0), &[(0, 100_000)]), secs(1_000_000_000));
    let mut switch = Switch::new(&old, 1);
    switch.play(to_subscribers(
        &[(0, Flow { start, ..flow(Ecn::NotEct, MBIT) })],
        start,
        start + ms(100),
    ));
    for list in [vec![], vec![subscriber(7, (0, MBIT))]] {
        let new = with_list(&old, list);
        switch.planes[0].apply(switch.now, &mut Update::new(&old, &new).unwrap());
        old = new;
    }
    switch.run_until(Nanos::MAX);
    assert!(switch.out.len() > 2 && switch.stats().queued == 0);
}

#[test]
fn one_workers_stall_leaves_the_minimums_of_the_others() {
    // The first and the last are the second worker's.
    let plans = [(60, 100), (10, 100), (0, 100)].map(|(min, max)| (min * MBIT, max * MBIT));
    let flows: Vec<_> = (0..3).map(|n| (n, flow(Ecn::NotEct, 110 * MBIT))).collect();
    let mut switch = Switch::new(&config(shaped(100 * MBIT), &plans), 2);
    switch.play(to_subscribers(&flows, Nanos::ZERO, secs(1)));
    switch.stalled = true;
    switch.play(to_subscribers(&flows, secs(1), ms(1300)));
    (switch.stalled, switch.out) = (false, Vec::new());
    switch.play(to_subscribers(&flows, ms(1300), ms(1500)));
    let bits =
        switch.out.iter().filter(|(_, packet)| packet.flow == 0).count() as f64 * 8.0 * 1538.0;
    assert_near("rate", bits / 0.2, 70e6, 0.03);
}
