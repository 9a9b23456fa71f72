//! A port's classes: their rates and delays, alone and with subscribers, several workers and a link.

use std::net::Ipv4Addr;

use pipelines::{
    Aqm, ClassConfig, ClassRates, DataPlane, Ecn, Field, Nanos, PlaneConfig, PortConfig, PortStats,
    Rate, RatePlan, Subscriber, SubscriberConfig, SubscriberTable, Update, Value,
};

use crate::harness::*;
use crate::tables::{action, rule, table};

/// The rates are in Mbit/s, and 0 stands for none.
fn rates(priority: i32, weight: u32, min: u64, max: u64) -> ClassRates {
    let mut rates = ClassRates::default();
    rates.priority = priority;
    rates.weight = weight;
    rates.min_rate = Rate::from_bits_per_second(min * MBIT);
    rates.rate = Rate::from_bits_per_second(max * MBIT);
    rates
}

/// A port of 100 Mbit/s. Flow n goes to the class of `all[n]`, and the last of those is the default.
fn config(all: &[ClassRates]) -> PlaneConfig {
    let (default, others) = all.split_last().unwrap();
    let mut port = shaped(100 * MBIT);
    port.default_class = *default;
    let mut rules = Vec::new();
    for (n, rates) in (0..).zip(others) {
        let mut class = ClassConfig::default();
        class.name = format!("c{n}");
        class.rates = *rates;
        let choice = action(|action| action.class = Some(class.name.clone()));
        rules.push(rule(&[(Field::SrcPort, &[Value::exactly(n)])], choice));
        port.classes.push(class);
    }
    let mut config = PlaneConfig::new(vec![PortConfig::default(), port]);
    config.tables = vec![table(rules)];
    config
}

/// The first worker owns the port. Flow n is received by worker n + 1, counted round.
struct Switch {
    config: PlaneConfig,
    planes: Vec<DataPlane<Probe>>,
    now: Nanos,
    out: Vec<(Nanos, Probe)>,
}

impl Switch {
    fn new(config: PlaneConfig, workers: usize) -> Self {
        let planes = DataPlane::for_workers(&config, workers, &[0, 0]).unwrap();
        Self { config, planes, now: Nanos::ZERO, out: Vec::new() }
    }

    fn run_until(&mut self, end: Nanos) {
        let mut idle_steps = 0;
        loop {
            let deadline = |n: usize| Some((self.planes[n].next_deadline(1)?, n));
            let next = (0..self.planes.len()).filter_map(deadline).min();
            let Some((due, worker)) = next.filter(|(due, _)| *due <= end) else { return };
            self.now = self.now.max(due);
            let sink = |packet| self.out.push((self.now, packet));
            let sent = self.planes[worker].transmit(1, self.now, 64, sink);
            idle_steps = if sent == 0 { idle_steps + 1 } else { 0 };
            assert!(idle_steps < 10_000, "a deadline at {due:?} brings no work");
        }
    }

    fn play(&mut self, packets: Vec<Probe>) {
        for packet in packets {
            self.run_until(packet.born);
            self.now = packet.born;
            let worker = (usize::from(packet.flow) + 1) % self.planes.len();
            self.planes[worker].receive(0, self.now, [packet]);
            for plane in &mut self.planes {
                plane.poll_handoff(1, self.now);
            }
        }
    }

    fn change(&mut self, new: PlaneConfig) {
        let updates = Update::for_workers(&self.config, &new, self.planes.len(), &[0, 0]).unwrap();
        for (plane, mut update) in self.planes.iter_mut().zip(updates) {
            let apply = || plane.try_apply(self.now, &mut update).unwrap();
            assert_eq!(allocation_counter::measure(apply).count_total, 0);
        }
        self.config = new;
    }

    fn sent(&self, flow: usize, from: Nanos, to: Nanos) -> impl Iterator<Item = &(Nanos, Probe)> {
        let is_meant = move |(left, packet): &&(Nanos, Probe)| {
            usize::from(packet.flow) == flow && (from..to).contains(left)
        };
        self.out.iter().filter(is_meant)
    }

    #[track_caller]
    fn assert_mbits(&self, from: Nanos, to: Nanos, expected: &[f64]) {
        let mbits = |flow| {
            let bytes: u32 = self.sent(flow, from, to).map(|(_, packet)| packet.len + 24).sum();
            8e-6 * f64::from(bytes) / (to - from).as_secs_f64()
        };
        let got: Vec<f64> = (0..expected.len()).map(mbits).collect();
        let is_near =
            |(got, expected): (&f64, &f64)| (got - expected).abs() <= 0.01 * expected + 0.05;
        assert!(got.iter().zip(expected).all(is_near), "{got:?}, expected {expected:?}");
    }

    fn longest_wait(&self, flow: usize) -> Nanos {
        let sent = self.sent(flow, Nanos::ZERO, Nanos::MAX);
        sent.map(|(left, packet)| *left - packet.born).max().unwrap()
    }

    /// Those of the port, once it is certain that no packet is missing from them.
    fn stats(&self) -> PortStats {
        let mut ports = vec![PortStats::default(); 2];
        for plane in &self.planes {
            for (sum, own) in ports.iter_mut().zip(plane.stats()) {
                sum.add(&own);
            }
        }
        let queued: usize = self.planes.iter().map(|plane| plane.queued(1)).sum();
        let out = ports.remove(1);
        assert_eq!(out.tx_packets, self.out.len() as u64);
        assert_eq!(ports[0].rx_packets, out.tx_packets + queued as u64 + out.drops.total());
        out
    }
}

/// Not-ECT flows of so many Mbit/s, whose packets' sizes are far apart.
fn loads(mbits: &[u64]) -> Vec<Flow> {
    let sized = |(&mbits, len)| Flow { len, ..flow(Ecn::NotEct, mbits * MBIT) };
    mbits.iter().zip([1514, 300, 900, 1514].into_iter().cycle()).map(sized).collect()
}

#[test]
fn minimums_go_first_then_priorities_then_weights_all_within_the_maximums() {
    let plain = rates(0, 1, 0, 0);
    let cases: [(&[ClassRates], &[u64], &[f64]); 9] = [
        (&[rates(1, 1, 0, 0), plain], &[70, 120], &[70.0, 30.0]),
        (&[rates(-1, 1, 0, 0), plain], &[120, 70], &[30.0, 70.0]),
        (&[rates(1, 1, 0, 20), plain], &[120, 120], &[20.0, 80.0]),
        (&[rates(1, 1, 0, 0), rates(0, 1, 15, 0)], &[120, 120], &[85.0, 15.0]),
        (&[rates(0, 1, 0, 0), rates(0, 3, 0, 0), rates(0, 6, 0, 0)], &[99; 3], &[10.0, 30.0, 60.0]),
        (
            &[rates(0, 1, 0, 0), rates(0, 3, 0, 0), rates(0, 6, 0, 0)],
            &[99, 99, 20],
            &[20.0, 60.0, 20.0],
        ),
        (&[rates(0, 1000, 0, 0), rates(0, 20, 0, 0)], &[120, 120], &[98.04, 1.96]),
        (&[rates(0, 1, 0, 10), rates(0, 1, 0, 25)], &[50, 50], &[10.0, 25.0]),
        (
            &[rates(2, 1, 0, 30), rates(1, 1, 0, 0), rates(-1, 1, 5, 0), rates(0, 1, 10, 0)],
            &[99; 4],
            &[30.0, 55.0, 5.0, 10.0],
        ),
    ];
    for (classes, offered, expected) in cases {
        for workers in [1, 3] {
            let mut switch = Switch::new(config(classes), workers);
            switch.play(traffic(&loads(offered), Nanos::ZERO, secs(3)));
            switch.assert_mbits(secs(1), secs(3), expected);
            switch.stats();
        }
    }
}

#[test]
fn a_class_that_starts_late_or_has_been_idle_gets_its_share_and_no_more() {
    for late in [0, 1] {
        let mut flows = loads(&[150, 150]);
        flows[late].start = secs(2);
        let mut config = config(&[rates(0, 1, 10, 0), rates(0, 1, 10, 0)]);
        config.ports[1].queue.aqm = Aqm::Fifo;
        config.ports[1].classes[0].queue.aqm = Aqm::Fifo;
        let mut switch = Switch::new(config, 1);
        switch.play(traffic(&flows, Nanos::ZERO, ms(2200)));
        switch.assert_mbits(ms(2002), ms(2200), &[50.0, 50.0]);
    }
}

/// RFC 9331 §5.4.1.3.
#[test]
fn each_class_has_a_dualq_of_its_own_and_the_highest_waits_for_one_frame() {
    let mut config = config(&[rates(1, 1, 0, 0), rates(0, 1, 0, 0), rates(0, 1, 0, 0)]);
    // Flow 3 shares flow 1's class, and flow 4 the default.
    config.tables[0].rules[1].conditions[0].1.push(Value::exactly(3));
    let mut flows = loads(&[2, 55, 55]);
    flows.extend([flow(Ecn::Ect1, 2 * MBIT); 2]);
    let mut switch = Switch::new(config, 1);
    switch.play(traffic(&flows, Nanos::ZERO, secs(5)));
    let settled = switch.stats();
    switch.play(traffic(&flows, secs(5), secs(10)));

    // A full frame takes 123 µs.
    assert!(switch.longest_wait(0) <= us(250), "{:?}", switch.longest_wait(0));
    assert!(switch.longest_wait(3).max(switch.longest_wait(4)) < ms(1));
    let port = switch.stats().since(&settled);
    for queue in [port.class("c1").unwrap(), &port] {
        assert_near("C's delay", queue.c.delay.mean().as_secs_f64(), 0.015, 0.05);
        assert!(queue.l.ecn_marked > queue.l.forwarded / 2, "{:?}", queue.l);
    }
    assert_eq!(port.class("c0").unwrap().drops.total(), 0);
}

#[test]
fn any_queue_works_in_a_class_and_in_the_default_beside_it() {
    for &aqm in Aqm::ALL {
        let mut config = config(&[rates(0, 3, 0, 0), rates(0, 1, 0, 0)]);
        config.ports[1].queue.aqm = aqm;
        config.ports[1].classes[0].queue.aqm = aqm;
        let mut switch = Switch::new(config, 1);
        switch.play(traffic(&loads(&[90, 40]), Nanos::ZERO, secs(3)));
        switch.assert_mbits(secs(2), secs(3), &[75.0, 25.0]);
        switch.run_until(Nanos::MAX);
        assert_eq!(switch.stats().queued, 0, "{aqm:?}");
    }
}

#[test]
fn workers_that_share_the_default_class_leave_a_higher_one_its_rate_and_its_delay() {
    for aqm in [Aqm::DualPi2, Aqm::FqCodel] {
        let mut config = config(&[rates(1, 1, 0, 0), rates(0, 1, 0, 0)]);
        config.ports[1].queue.aqm = aqm;
        config.ports[1].helpers = vec![1, 2];
        let mut switch = Switch::new(config, 3);
        switch.play(traffic(
            &[40, 99, 99, 99].map(|n| flow(Ecn::NotEct, n * MBIT)),
            secs(0),
            secs(3),
        ));
        switch.assert_mbits(secs(1), secs(3), &[40.0]);
        let sent = switch.out.iter().filter(|(left, _)| (secs(1)..secs(3)).contains(left)).count();
        assert_near("the port's rate", sent as f64 * 1538.0 * 8.0 / 2.0, 100e6, 0.005);
        assert!(switch.longest_wait(0) < us(400), "{:?}", switch.longest_wait(0));
        switch.stats();
    }

    let mut config = config(&[rates(0, 1, 0, 0), rates(0, 1, 0, 0)]);
    config.ports[1].helpers = vec![1];
    let refusal = DataPlane::<Probe>::for_workers(&config, 2, &[0, 0]).unwrap_err();
    assert!(refusal.message.contains("only if it alone has the lowest"), "{refusal}");
}

#[test]
fn subscribers_keep_their_plans_and_share_what_a_higher_class_leaves() {
    let subscriber = |n: u32, mbits: u64| {
        let plan = RatePlan::new(None, Rate::from_bits_per_second(mbits * MBIT).unwrap());
        Subscriber::new(format!("s{n}"), vec![(Ipv4Addr::from_bits(n).into(), 32)], plan, plan)
    };
    for (workers, class_mbits, expected) in [
        (1, 10, [10.0, 20.0, 40.0]),
        (1, 70, [70.0, 15.0, 15.0]),
        (2, 10, [10.0, 20.0, 40.0]),
        (2, 70, [70.0, 15.0, 15.0]),
    ] {
        let mut config = config(&[rates(1, 1, 0, 0), rates(0, 1, 0, 0)]);
        let list = SubscriberTable::new(vec![subscriber(1, 20), subscriber(2, 40)]).unwrap();
        let mut subscribers = SubscriberConfig::new(list, 1, 0);
        subscribers.helpers[0] = (1..workers).collect();
        config.subscribers = Some(subscribers);
        let mut packets = traffic(&loads(&[class_mbits, 50, 50]), Nanos::ZERO, secs(3));
        for packet in &mut packets {
            // The class's packets are for the first subscriber too, but are no part of its plan.
            packet.head[33] = packet.flow.max(1) as u8;
        }
        let mut switch = Switch::new(config, workers);
        switch.play(packets);
        switch.assert_mbits(secs(1), secs(3), &expected);
        assert!(switch.longest_wait(0) < us(500), "{:?}", switch.longest_wait(0));
        switch.stats();
    }
}

#[test]
fn classes_share_a_link_with_delay_and_loss_as_they_do_a_plain_one() {
    let mut config = config(&[rates(0, 3, 0, 0), rates(0, 1, 0, 0)]);
    config.ports[1].delay = ms(20);
    config.ports[1].link.loss = Some(pipelines::Loss::Random(pipelines::Chance::new(0.1)));
    let mut switch = Switch::new(config, 1);
    switch.play(traffic(&loads(&[90, 40]), Nanos::ZERO, secs(6)));
    switch.assert_mbits(secs(1), secs(6), &[67.5, 22.5]);
    assert!(switch.out.iter().all(|(left, packet)| *left >= packet.born + ms(20)));
}

#[test]
fn classes_come_change_and_go_under_load_and_no_packet_is_lost_to_that() {
    let plain = rates(0, 1, 0, 0);
    for workers in [1, 3] {
        let mut switch = Switch::new(config(&[plain]), workers);
        let flows = loads(&[120, 120]);
        let steps: [(&[ClassRates], &[f64]); 3] = [
            (&[rates(0, 4, 0, 0), plain], &[80.0, 20.0]),
            (&[rates(0, 4, 0, 30), plain], &[30.0, 70.0]),
            (&[rates(-1, 1, 10, 0), plain], &[10.0, 90.0]),
        ];
        switch.play(traffic(&flows, Nanos::ZERO, secs(1)));
        for (second, (classes, expected)) in (1..).zip(steps) {
            switch.change(config(classes));
            switch.play(traffic(&flows, secs(second), secs(second + 1)));
            switch.assert_mbits(secs(second) + ms(300), secs(second + 1), expected);
        }
        let before = switch.stats();
        assert!(before.class("c0").unwrap().queued > 0);
        switch.change(config(&[plain]));
        switch.run_until(Nanos::MAX);
        let after = switch.stats();
        assert_eq!((after.queued, after.drops[pipelines::DropReason::Shutdown]), (0, 0));
    }
}

#[test]
fn the_way_through_classes_allocates_nothing() {
    let mut switch = Switch::new(config(&[rates(1, 1, 5, 20), rates(0, 1, 0, 0)]), 3);
    switch.out.reserve(100_000);
    let packets = traffic(&loads(&[50, 120]), Nanos::ZERO, secs(1));
    assert_eq!(allocation_counter::measure(|| switch.play(packets)).count_total, 0);
    assert!(switch.stats().class("c0").unwrap().tx_packets > 1000);
}

#[test]
fn a_removed_class_drains_without_holding_up_a_higher_one_or_reordering_its_flow() {
    let plain = rates(0, 1, 0, 0);
    let mut old = config(&[rates(1, 1, 0, 0), rates(-1, 1, 0, 10), plain]);
    old.ports[1].classes[1].queue.aqm = Aqm::Fifo;
    let mut switch = Switch::new(old, 1);
    let flows = loads(&[1, 50]);
    switch.play(traffic(&flows, Nanos::ZERO, secs(1)));
    assert!(switch.stats().class("c1").unwrap().queued > 500);
    switch.change(config(&[rates(1, 1, 0, 0), plain]));
    switch.play(traffic(&flows, secs(1), secs(2)));
    assert!(switch.longest_wait(0) < us(250), "{:?}", switch.longest_wait(0));
    assert!(switch.sent(1, Nanos::ZERO, Nanos::MAX).map(|(_, packet)| packet.born).is_sorted());
}
