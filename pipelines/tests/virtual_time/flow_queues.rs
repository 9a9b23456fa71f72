//! Flow queues: of a port, of a port on several workers, and of a subscriber.

use std::net::Ipv4Addr;

use pipelines::{
    Aqm, Class, DataPlane, DropReason, Ecn, Field, Hosts, Nanos, PlaneConfig, PortConfig,
    PortStats, QueueChoice, Rate, RatePlan, Subscriber, SubscriberConfig, SubscriberTable, Update,
    Value,
};

use crate::harness::*;
use crate::tables::{action, rule, table};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Place {
    Port,
    /// Flow 0 is on the first worker, and the rest on the second.
    TwoWorkers,
    Subscriber,
}

const PLACES: [Place; 3] = [Place::Port, Place::TwoWorkers, Place::Subscriber];

fn fq(rate: u64) -> PortConfig {
    let mut port = shaped(rate);
    port.queue.aqm = Aqm::FqCodel;
    port
}

fn subscriber(id: &str, prefix: (Ipv4Addr, u8), rate: Option<Rate>) -> Subscriber {
    let plan = RatePlan::new(None, rate.unwrap());
    Subscriber::new(id.into(), vec![(prefix.0.into(), prefix.1)], plan, plan)
}

fn config(mut port: PortConfig, place: Place) -> PlaneConfig {
    let rate = port.rate;
    match place {
        Place::Port => {}
        Place::TwoWorkers => port.helpers = vec![1],
        Place::Subscriber => port.rate = Rate::from_bits_per_second(10_000 * MBIT),
    }
    let mut config = PlaneConfig::new(vec![PortConfig::default(), port]);
    if place == Place::Subscriber {
        let table = SubscriberTable::new(vec![subscriber("a", (Ipv4Addr::UNSPECIFIED, 0), rate)]);
        config.subscribers = Some(SubscriberConfig::new(table.unwrap(), 1, 0));
    }
    config
}

struct Switch {
    config: PlaneConfig,
    planes: Vec<DataPlane<Probe>>,
    now: Nanos,
    out: Vec<(Nanos, Probe)>,
}

impl Switch {
    fn new(config: PlaneConfig) -> Self {
        let workers = 1 + config.ports[1].helpers.len();
        let planes = DataPlane::for_workers(&config, workers, &[0, 0]).unwrap();
        Self { config, planes, now: Nanos::ZERO, out: Vec::new() }
    }

    fn run_until(&mut self, end: Nanos) {
        loop {
            let deadlines =
                (0..self.planes.len()).filter_map(|n| Some((self.planes[n].next_deadline(1)?, n)));
            let Some((due, worker)) = deadlines.min().filter(|(due, _)| *due <= end) else {
                return;
            };
            self.now = self.now.max(due);
            self.planes[worker]
                .transmit(1, self.now, 64, |packet| self.out.push((self.now, packet)));
        }
    }

    fn play(&mut self, packets: Vec<Probe>) {
        for packet in packets {
            self.run_until(packet.born);
            self.now = packet.born;
            let worker = usize::from(packet.flow).min(self.planes.len() - 1);
            self.planes[worker].receive(0, self.now, [packet]);
        }
    }

    fn change(&mut self, new: PlaneConfig) {
        let updates = Update::for_workers(&self.config, &new, self.planes.len(), &[0, 0]).unwrap();
        for (plane, mut update) in self.planes.iter_mut().zip(updates) {
            plane.try_apply(self.now, &mut update).unwrap();
        }
        self.config = new;
    }

    /// The Mbit/s of each of so many `flows` in the last 3 s of 5, and what became of its packets.
    fn measure(&mut self, packets: Vec<Probe>, flows: usize) -> Vec<(f64, Outcome)> {
        let mut seen: Vec<(f64, Outcome)> = (0..flows).map(|_| Default::default()).collect();
        for packet in packets.iter().filter(|packet| packet.born >= secs(2)) {
            seen[usize::from(packet.flow)].1.offered += 1;
        }
        self.play(packets);
        self.run_until(Nanos::MAX);
        for (left, packet) in &self.out {
            let (rate, outcome) = &mut seen[usize::from(packet.flow)];
            if (secs(2)..secs(5)).contains(left) {
                *rate += f64::from(8 * (packet.len + 24)) / 3e6;
            }
            if packet.born >= secs(2) {
                outcome.delays.push(*left - packet.born);
                outcome.marked += usize::from(packet.ecn() == Ecn::Ce);
            }
        }
        for (_, outcome) in &mut seen {
            outcome.delays.sort();
        }
        seen
    }

    fn stats(&self) -> PortStats {
        let mut sum = PortStats::default();
        for plane in &self.planes {
            sum.add(&plane.stats()[1]);
        }
        sum
    }
}

fn packets(flows: &[Flow]) -> Vec<Probe> {
    traffic(flows, Nanos::ZERO, secs(5))
}

fn run(port: PortConfig, place: Place, flows: &[Flow]) -> Vec<(f64, Outcome)> {
    Switch::new(config(port, place)).measure(packets(flows), flows.len())
}

fn sparse(ecn: Ecn) -> Flow {
    Flow { len: 200, ..flow(ecn, 100_000) }
}

/// A full frame at 20 Mbit/s.
const FRAME: Nanos = Nanos(615_200);

#[test]
fn floods_of_any_codepoint_and_size_share_equally_and_hurt_only_themselves() {
    let flows = [
        flow(Ecn::NotEct, 60 * MBIT),
        flow(Ecn::Ect1, 30 * MBIT),
        Flow { len: 100, ..flow(Ecn::Ect0, 9 * MBIT) },
        flow(Ecn::NotEct, 1900 * 1000),
        sparse(Ecn::NotEct),
    ];
    for place in PLACES {
        let seen = run(fq(20 * MBIT), place, &flows);
        for (rate, flood) in &seen[..3] {
            assert_near(&format!("{place:?}"), *rate, 6.0, 0.01);
            // Ten times the target, which CoDel alone would take minutes to reach.
            assert!(flood.quantile(0.99) <= ms(50), "{place:?}: {}", flood.quantile(0.99));
        }
        assert!(seen[3..].iter().all(|(_, modest)| modest.loss() == 0.0), "{place:?}");
        // It waits for the packet on the link, and at worst for one of the other light flow.
        assert!(seen[4].1.quantile(0.5) < FRAME, "{place:?}");
        assert!(seen[4].1.quantile(1.0) < FRAME + FRAME + us(60), "{place:?}");
    }
}

#[test]
fn a_paced_flow_that_has_a_worker_to_itself_gets_no_more_than_its_share() {
    let paced = (0..7000).map(|n| Probe::new(Ecn::NotEct, 1514, 0, us(720 * n)));
    let mut all = packets(&[flow(Ecn::NotEct, 1), flow(Ecn::NotEct, 15 * MBIT)]);
    all.extend(paced);
    all.sort_by_key(|packet| packet.born);
    for place in PLACES {
        let seen = Switch::new(config(fq(20 * MBIT), place)).measure(all.clone(), 2);
        assert_near(&format!("{place:?}"), seen[0].0, 10.0, 0.01);
    }
}

#[test]
fn a_full_buffer_still_has_room_for_the_other_flows() {
    for place in PLACES {
        let mut port = fq(20 * MBIT);
        port.queue.limit_packets = Some(40);
        let flows = [sparse(Ecn::NotEct), flow(Ecn::Ect0, 200 * MBIT), sparse(Ecn::NotEct)];
        let mut switch = Switch::new(config(port, place));
        let seen = switch.measure(packets(&flows), 3);
        assert!(switch.stats().drops[DropReason::BufferFull] > 50_000, "{place:?}");
        assert_eq!([seen[0].1.loss(), seen[2].1.loss()], [0.0; 2], "{place:?}");
    }
}

#[test]
fn the_ramp_marks_ect1_alone_and_by_the_delay_of_its_own_flow() {
    // A packet takes 100 µs, so the nth of a burst waits for n - 1 of those.
    for (ecn, l4s, marked) in
        [(Ecn::Ect1, true, true), (Ecn::Ect0, true, false), (Ecn::Ect1, false, false)]
    {
        let mut port = fq(100 * MBIT);
        port.queue.l4s = l4s;
        let mut link = Link::new(port);
        link.send(secs(1), (0..20).map(|_| Probe::new(ecn, 1226, 0, secs(1))));
        link.drain();
        let marks: Vec<bool> = link.out.iter().map(|(_, packet)| packet.ecn() == Ecn::Ce).collect();
        assert_eq!((&marks[..9], &marks[12..]), (&[false; 9][..], &[marked; 8][..]), "{ecn:?}");
        assert_eq!(link.stats().l.forwarded, if marked { 20 } else { 0 });
    }
}

#[test]
fn codel_signals_a_flow_at_the_times_of_its_control_law() {
    // The queue is over the target from the 51st packet on, which leaves after 5 ms.
    let mut link = Link::new(fq(100 * MBIT));
    link.send(secs(1), (0..1000).map(|_| Probe::new(Ecn::Ect0, 1226, 0, secs(1))));
    let steady = Flow { len: 1226, start: secs(1), ..flow(Ecn::Ect0, 100 * MBIT) };
    link.play(traffic(&[steady], secs(1), ms(1400)));
    let marked = link.out.iter().filter(|(_, packet)| packet.ecn() == Ecn::Ce);
    let times: Vec<f64> = marked.map(|(left, _)| (*left - secs(1)).as_secs_f64() * 1e3).collect();
    assert_eq!(times.len(), 5);
    let mut expected = 105.0;
    for (count, time) in (1..).zip(times) {
        assert!((time - expected).abs() < 0.11, "{time}, not {expected}");
        expected += 100.0 / f64::from(count).sqrt();
    }
}

#[test]
fn on_a_slow_link_the_target_is_a_packet_and_a_half() {
    // Short packets wait for 15 ms, and a full one takes 12.3.
    let mut link = Link::new(fq(MBIT));
    link.send(Nanos::ZERO, (0..15).map(|_| Probe::new(Ecn::NotEct, 101, 0, Nanos::ZERO)));
    link.play((0..5000).map(|n| Probe::new(Ecn::NotEct, 101, 0, ms(n))).collect());
    assert_eq!(link.stats().drops.total(), 0);
}

#[test]
fn l4s_and_classic_inside_one_tunnel_are_two_flows() {
    let mut both = packets(&[flow(Ecn::NotEct, 40 * MBIT), sparse(Ecn::Ect1)]);
    for packet in &mut both {
        packet.head[34..36].fill(0);
    }
    let seen = Switch::new(config(fq(20 * MBIT), Place::Port)).measure(both, 2);
    assert!(seen[1].1.quantile(1.0) <= FRAME && seen[1].1.marked == 0);
}

#[test]
fn hosts_share_equally_however_many_flows_each_has() {
    // The first host has one flow, and the second has nine and a sparse one.
    let mut flows = vec![flow(Ecn::NotEct, 15 * MBIT)];
    flows.extend([flow(Ecn::NotEct, 3 * MBIT); 9]);
    flows.push(sparse(Ecn::NotEct));
    for place in [Place::Port, Place::Subscriber] {
        for (hosts, byte, first) in [
            (Hosts::Source, 29, 10.0),
            (Hosts::Destination, 33, 10.0),
            (Hosts::Source, 33, 1.99),
            (Hosts::None, 33, 1.99),
        ] {
            let mut port = fq(20 * MBIT);
            port.queue.hosts = hosts;
            let mut all = packets(&flows);
            for packet in &mut all {
                packet.head[byte] = u8::from(packet.flow > 0);
            }
            let seen = Switch::new(config(port, place)).measure(all, flows.len());
            assert_near(&format!("{place:?} {hosts:?}"), seen[0].0, first, 0.01);
            assert_near("each other", seen[5].0, (19.9 - first) / 9.0, 0.02);
            assert!(seen[10].1.quantile(1.0) <= FRAME + us(60), "{place:?} {hosts:?}");
        }
    }
}

#[test]
fn a_million_flows_in_one_subscriber_allocate_nothing_and_cost_the_others_nothing() {
    let mut config = config(fq(10_000 * MBIT), Place::Port);
    let [flooded, other] = [(0, 100), (1, 20)].map(|(n, mbit)| {
        subscriber(
            &n.to_string(),
            (Ipv4Addr::from_bits(n), 32),
            Rate::from_bits_per_second(mbit * MBIT),
        )
    });
    config.subscribers =
        Some(SubscriberConfig::new(SubscriberTable::new(vec![flooded, other]).unwrap(), 1, 0));
    config.ports[1].queue.hosts = Hosts::Source;

    let [calm, stormy] = [1, 140 * MBIT].map(|flood| {
        let flows = [
            flow(Ecn::NotEct, 15 * MBIT),
            flow(Ecn::Ect1, 15 * MBIT),
            sparse(Ecn::NotEct),
            Flow { len: 60, ..flow(Ecn::NotEct, flood) },
        ];
        let mut all = packets(&flows);
        for (n, packet) in (0_u32..).zip(&mut all) {
            if packet.flow == 3 {
                packet.head[26..30].copy_from_slice(&n.to_be_bytes());
            } else {
                packet.head[33] = 1;
            }
        }
        let mut switch = Switch::new(config.clone());
        switch.out.reserve(all.len());
        let copy = all.clone();
        assert_eq!(allocation_counter::measure(|| switch.play(copy)).count_total, 0);
        Switch::new(config.clone()).measure(all, 4)
    });
    assert_near("the flood", stormy[3].0, 100.0, 0.01);
    for (calm, stormy) in calm.iter().zip(&stormy).take(3) {
        assert_near("rate", stormy.0, calm.0, 0.005);
        assert!(stormy.1.quantile(0.99).0.abs_diff(calm.1.quantile(0.99).0) < 100_000);
    }
}

#[test]
fn a_stream_of_new_flows_cannot_starve_an_old_one() {
    let flows = [flow(Ecn::NotEct, 100 * MBIT), flow(Ecn::NotEct, 1100 * MBIT)];
    let mut all = packets(&flows);
    for (n, packet) in (0_u32..).zip(&mut all).filter(|(_, packet)| packet.flow == 1) {
        packet.head[26..30].copy_from_slice(&n.to_be_bytes());
    }
    let seen = Switch::new(config(fq(1000 * MBIT), Place::Port)).measure(all, 2);
    // Classic flows have 4,096 queues, and it is one of them.
    assert!(seen[0].0 > 0.5 * 1000.0 / 4096.0, "{}", seen[0].0);
}

#[test]
fn flows_that_must_share_a_queue_stay_in_order() {
    let mut port = fq(1000 * MBIT);
    port.queue.limit_packets = Some(30_000);
    let mut link = Link::new(port);
    link.play(traffic(
        &[Flow { len: 1400, ..flow(Ecn::Ect0, 140_000) }; 8000],
        Nanos::ZERO,
        secs(1),
    ));
    link.drain();
    assert!(link.stats().c.delay.mean() > ms(30));
    link.out.sort_by_key(|(_, packet)| packet.flow);
    assert!(link.out.is_sorted_by_key(|(_, packet)| (packet.flow, packet.born)));
}

#[test]
fn flows_that_had_to_share_a_queue_part_again_after_the_flood() {
    const BULK: u16 = 100;
    const FLOOD: u16 = 30_000;
    const NEWCOMERS: u16 = 1000;
    for place in [Place::Port, Place::Subscriber] {
        // The bulk flows start while the flood's fill every set, and never run empty.
        let bulk = Flow { start: ms(10), ..flow(Ecn::NotEct, 3 * MBIT / 2) };
        let mut all = traffic(&[bulk; BULK as usize], Nanos::ZERO, secs(5));
        let once = |flow, at| Probe::new(Ecn::NotEct, 60, flow, at);
        all.extend((0..FLOOD).map(|n| once(BULK + NEWCOMERS + n, Nanos::ZERO)));
        all.extend((0..NEWCOMERS).map(|n| once(BULK + n, secs(3) + ms(n.into()))));
        all.sort_by_key(|packet| packet.born);
        let mut port = fq(100 * MBIT);
        port.queue.limit_packets = Some(32_768);
        let mut switch = Switch::new(config(port, place));
        switch.play(all);

        let late = switch.out.iter().filter(|(left, _)| (secs(3)..secs(5)).contains(left));
        let (bulk, newcomers): (Vec<_>, Vec<_>) = late.partition(|(_, packet)| packet.flow < BULK);
        // A sparse flow waits for the packet on the link alone, which takes 123 µs.
        let prompt = newcomers.iter().filter(|(left, packet)| *left - packet.born < us(200));
        assert_eq!(prompt.count(), usize::from(NEWCOMERS), "{place:?}");
        for flow in 0..BULK {
            let packets = bulk.iter().filter(|(_, packet)| packet.flow == flow).count();
            assert_near("Mbit/s", packets as f64 * 1538.0 * 8.0 / 2e6, 1.0, 0.03);
        }
    }
}

#[test]
fn flow_queues_that_come_with_an_update_have_a_flow_for_every_buffer_of_the_start() {
    // The default buffers are 262,144 at first, and would be 32,768 at the lower rate.
    let subscribers = (0..20).map(|n| {
        subscriber(
            &n.to_string(),
            (Ipv4Addr::from_bits(n), 32),
            Rate::from_bits_per_second(10 * MBIT),
        )
    });
    let mut first = config(shaped(40_000 * MBIT), Place::Port);
    first.subscribers =
        Some(SubscriberConfig::new(SubscriberTable::new(subscribers.collect()).unwrap(), 1, 0));
    let mut second = first.clone();
    second.ports[1] = fq(1000 * MBIT);
    let mut switch = Switch::new(first);
    let for_another =
        switch.planes[0].try_apply(Nanos::ZERO, &mut Update::new(&second, &second).unwrap());
    assert_eq!(for_another, Err(pipelines::UpdateError::OtherConfig));

    switch.change(second);
    let burst = (0..40_000).map(|n: u16| {
        let mut packet = Probe::new(Ecn::NotEct, 60, n, Nanos::ZERO);
        packet.head[33] = (n % 20) as u8;
        packet
    });
    switch.planes[0].receive(0, Nanos::ZERO, burst);
    switch.run_until(Nanos::MAX);
    assert_eq!(switch.out.len(), 40_000);
}

#[test]
fn the_kind_of_queue_changes_under_load_without_loss_or_reordering() {
    let flows = [flow(Ecn::Ect0, 11 * MBIT), flow(Ecn::Ect1, 6 * MBIT), flow(Ecn::Ect0, 6 * MBIT)];
    let kinds = [
        (Aqm::FqCodel, Hosts::None, 500),
        (Aqm::Fifo, Hosts::None, 500),
        (Aqm::FqCodel, Hosts::Source, 500),
        (Aqm::FqCodel, Hosts::None, 500),
        (Aqm::FqCodel, Hosts::None, 2000),
    ];
    for place in PLACES {
        let mut switch = Switch::new(config(fq(20 * MBIT), place));
        let mut offered = 0;
        for (step, &(aqm, hosts, limit)) in (0..20).zip(kinds.iter().cycle()) {
            let mut new = switch.config.clone();
            new.ports[1].queue.limit_packets = Some(limit);
            // A change of class would reorder by itself.
            new.ports[1].queue.l4s = false;
            if let Some(own) = &mut new.subscribers {
                let mut only = own.roster.get(1).unwrap().clone();
                let mut choice = QueueChoice::new(aqm);
                choice.hosts = Some(hosts);
                only.queues[0] = Some(choice);
                own.roster = own.roster.updated(vec![only]).unwrap().into();
            } else {
                new.ports[1].queue.aqm = aqm;
                new.ports[1].queue.hosts = hosts;
            }
            switch.change(new);
            let more = traffic(&flows, ms(5 * step), ms(5 * step + 5));
            offered += more.len();
            switch.play(more);
        }
        assert!(switch.planes.iter().map(|plane| plane.queued(1)).sum::<usize>() > 15);
        switch.run_until(Nanos::MAX);
        assert_eq!(switch.out.len(), offered, "{place:?}");
        for flow in 0..3 {
            let of_flow = switch.out.iter().filter(|(_, packet)| packet.flow == flow);
            assert!(of_flow.is_sorted_by_key(|(_, packet)| packet.born), "{place:?}");
        }
    }
}

/// On a link of 40 Mbit/s with seven bulk flows, what becomes of flow 0, and the rate of the others together.
fn beside_bulk(place: Place, own: Flow, is_steered: bool) -> ((f64, Outcome), f64) {
    let mut config = config(fq(40 * MBIT), place);
    if is_steered {
        let to_l = action(|action| action.queue = Some(Class::L));
        config.tables = vec![table(vec![rule(&[(Field::SrcPort, &[Value::exactly(0)])], to_l)])];
    }
    let flows = [&[own][..], &[flow(Ecn::NotEct, 6 * MBIT); 7]].concat();
    let mut seen = Switch::new(config).measure(traffic(&flows, Nanos::ZERO, secs(5)), 8);
    (seen.remove(0), seen.iter().map(|(rate, _)| rate).sum())
}

#[test]
fn a_flow_that_a_rule_puts_in_l_goes_first_beyond_its_fair_share_but_cannot_starve_the_rest() {
    for place in [Place::Port, Place::Subscriber] {
        let ((fair_rate, _), _) = beside_bulk(place, flow(Ecn::NotEct, 15 * MBIT), false);
        assert_near("its rate without the rule", fair_rate, 5.0, 0.05);

        let ((rate, outcome), _) = beside_bulk(place, flow(Ecn::NotEct, 15 * MBIT), true);
        assert_near("its rate", rate, 15.0, 0.01);
        assert!(outcome.loss() == 0.0 && outcome.quantile(0.99) < ms(1), "{place:?}");

        let (_, others) = beside_bulk(place, flow(Ecn::NotEct, 80 * MBIT), true);
        assert!(others >= 3.9, "{place:?}: {others}");
    }
}
