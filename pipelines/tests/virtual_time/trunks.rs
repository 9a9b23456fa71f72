//! Ports that share a device's rate.

use std::net::Ipv4Addr;

use pipelines::{
    ClassConfig, DataPlane, Ecn, Field, Nanos, PlaneConfig, PortConfig, Rate, RatePlan, Subscriber,
    SubscriberConfig, SubscriberTable, TrunkConfig, Update, Value,
};

use crate::harness::*;
use crate::tables::{action, rule, table};

/// The bytes that a frame takes on the trunk: with a tag, FCS, preamble and gap.
fn on_trunk(packet: &Probe) -> u64 {
    u64::from(packet.len) + 28
}

/// Wires whose ports are all on one trunk, and have its rate.
fn config(ports: usize, mbits: u64) -> PlaneConfig {
    let mut port: PortConfig = shaped(mbits * MBIT);
    port.overhead = 28;
    let mut trunk = TrunkConfig::new(0);
    trunk.rate = port.rate;
    port.trunk = Some(trunk);
    let mut config = PlaneConfig::new(vec![port; ports]);
    config.forwarding = pipelines::Forwarding::Wire;
    config
}

fn sized(len: u32, mbits: u64) -> Flow {
    Flow { len, ..flow(Ecn::NotEct, mbits * MBIT) }
}

struct Switch {
    config: PlaneConfig,
    owners: Vec<usize>,
    planes: Vec<DataPlane<Probe>>,
    /// The workers look at their ports only at multiples of this, always in the same order.
    round: Nanos,
    now: Nanos,
    out: Vec<(Nanos, Probe)>,
}

impl Switch {
    fn new(config: PlaneConfig, workers: usize) -> Self {
        let owners: Vec<usize> = (0..config.ports.len()).map(|port| port % workers).collect();
        let planes = DataPlane::for_workers(&config, workers, &owners).unwrap();
        Self { config, owners, planes, round: Nanos(1), now: Nanos::ZERO, out: Vec::new() }
    }

    fn run_until(&mut self, end: Nanos) {
        let ports = 0..self.owners.len();
        let mut idle_steps = 0;
        loop {
            let of_plane = |plane: &DataPlane<Probe>| {
                ports.clone().filter_map(|port| plane.next_deadline(port)).min()
            };
            let Some(due) = self.planes.iter().filter_map(of_plane).min() else { return };
            let due = Nanos(due.max(self.now).0.next_multiple_of(self.round.0));
            if due > end {
                return;
            }
            self.now = due;
            let before = self.out.len();
            for plane in &mut self.planes {
                for port in ports.clone() {
                    plane.transmit(port, due, 64, |packet| self.out.push((due, packet)));
                }
            }
            idle_steps = if self.out.len() == before { idle_steps + 1 } else { 0 };
            assert!(idle_steps < 10_000, "a deadline at {due:?} brings no work");
        }
    }

    /// Flow n leaves by `ports[n]`, and is from and to the address n + 1.
    fn play(&mut self, flows: &[Flow], ports: &[usize], from: Nanos, to: Nanos) {
        for mut packet in traffic(flows, from, to) {
            self.run_until(packet.born);
            self.now = packet.born;
            let flow = usize::from(packet.flow);
            packet.head[29] = flow as u8 + 1;
            packet.head[33] = flow as u8 + 1;
            let worker = flow % self.planes.len();
            self.planes[worker].receive(ports[flow] ^ 1, self.now, [packet]);
            for plane in &mut self.planes {
                plane.poll_handoff(ports[flow], self.now);
            }
        }
    }

    fn sent(&self, flow: usize, from: Nanos, to: Nanos) -> impl Iterator<Item = &(Nanos, Probe)> {
        self.out.iter().filter(move |(left, packet)| {
            usize::from(packet.flow) == flow && (from..to).contains(left)
        })
    }

    #[track_caller]
    fn assert_mbits(&self, from: Nanos, to: Nanos, expected: &[f64]) {
        let mbits = |flow| {
            let bytes: u64 = self.sent(flow, from, to).map(|(_, packet)| on_trunk(packet)).sum();
            8e-6 * bytes as f64 / (to - from).as_secs_f64()
        };
        let got: Vec<f64> = (0..expected.len()).map(mbits).collect();
        let is_near = |(got, expected): (&f64, &f64)| (got - expected).abs() <= 0.01 * expected;
        assert!(got.iter().zip(expected).all(is_near), "{got:?}, expected {expected:?}");
    }

    /// Sorted.
    fn waits(&self, flow: usize, from: Nanos) -> Vec<Nanos> {
        let mut waits: Vec<Nanos> =
            self.sent(flow, from, Nanos::MAX).map(|(left, packet)| *left - packet.born).collect();
        waits.sort();
        waits
    }

    /// The longest that a frame would wait in a NIC of this rate, out of the AQMs' sight.
    fn longest_in_nic(&self, mbits: u64) -> Nanos {
        let mut free_at = 0.0_f64;
        let mut longest = 0.0_f64;
        for (left, packet) in &self.out {
            let now = left.0 as f64;
            longest = longest.max(free_at - now);
            free_at = free_at.max(now) + on_trunk(packet) as f64 * 8e3 / mbits as f64;
        }
        Nanos(longest as u64)
    }

    fn lost_time(&self) -> Nanos {
        let ports = self.planes.iter().flat_map(DataPlane::stats);
        Nanos(ports.map(|port| port.lost_link_time.0).sum())
    }
}

#[test]
fn full_ports_get_equal_bytes_whatever_their_frames_and_the_nic_holds_no_queue() {
    for (mbits, workers, round) in [
        (100, 1, Nanos(1)),
        (100, 4, Nanos(1)),
        (100, 1, us(100)),
        (2000, 1, us(20)),
        (2000, 2, Nanos(1)),
    ] {
        let mut switch = Switch::new(config(4, mbits), workers);
        switch.round = round;
        let light = flow(Ecn::Ect1, mbits * MBIT / 10);
        let flows = [sized(1514, mbits), sized(60, mbits / 2), sized(500, mbits / 2), light];
        let end = Nanos(secs(100).0 / mbits);
        switch.play(&flows, &[0, 1, 2, 3], Nanos::ZERO, end);
        let expected = [0.3, 0.3, 0.3, 0.1].map(|share| share * mbits as f64);
        switch.assert_mbits(Nanos(end.0 / 5), end, &expected);
        let longest = *switch.waits(3, Nanos::ZERO).last().unwrap();
        let in_nic = switch.longest_in_nic(mbits);
        assert!(longest + in_nic < ms(1), "{mbits}, {round:?}: {longest:?} and {in_nic:?}");
        assert_eq!(switch.lost_time(), Nanos::ZERO);
    }
}

#[test]
fn the_backlog_stands_at_the_aqms_target_and_l_passes_it() {
    let mut switch = Switch::new(config(2, 100), 2);
    let flows = [sized(1514, 45), flow(Ecn::Ect1, 8 * MBIT), sized(1514, 53)];
    switch.play(&flows, &[1, 1, 0], Nanos::ZERO, secs(20));
    for classic in [0, 2] {
        let waits = switch.waits(classic, secs(10));
        assert!((ms(13)..ms(17)).contains(&waits[waits.len() / 2]), "{:?}", waits[waits.len() / 2]);
    }
    let waits = switch.waits(1, secs(10));
    assert!(waits[waits.len() * 99 / 100] < ms(1), "{:?}", waits[waits.len() * 99 / 100]);
}

#[test]
fn a_port_keeps_its_own_rate_and_one_that_starts_late_gets_no_more_than_its_part() {
    let mut config = config(4, 100);
    config.ports[0].rate = Rate::from_bits_per_second(20 * MBIT);
    let mut switch = Switch::new(config, 1);
    let late = Flow { start: secs(2), stop: secs(3), ..sized(1514, 100) };
    switch.play(&[sized(1514, 25), sized(1514, 100), late], &[0, 1, 2], Nanos::ZERO, secs(5));
    switch.assert_mbits(secs(1), secs(2), &[20.0, 80.0, 0.0]);
    switch.assert_mbits(secs(2), secs(2) + ms(200), &[20.0, 40.0, 40.0]);
    switch.assert_mbits(secs(4), secs(5), &[20.0, 80.0, 0.0]);
    assert!(switch.longest_in_nic(100) < us(600), "{:?}", switch.longest_in_nic(100));
}

#[test]
fn plans_hold_in_both_directions_and_subscribers_divide_what_a_full_trunk_leaves() {
    let subscriber = |n: u32, mbits: u64| {
        let rate = Rate::from_bits_per_second(mbits * MBIT).unwrap();
        let plan = RatePlan::new(Rate::from_bits_per_second(MBIT), rate);
        Subscriber::new(format!("s{n}"), vec![(Ipv4Addr::from_bits(n).into(), 32)], plan, plan)
    };
    for (workers, mbits, expected) in [
        (1, 200, [10.0, 40.0, 60.0, 20.0]),
        (2, 200, [10.0, 40.0, 60.0, 20.0]),
        (1, 100, [10.0, 35.0, 35.0, 20.0]),
    ] {
        let mut config = config(2, mbits);
        let list = [10, 40, 60, 20].into_iter().zip(1..).map(|(mbits, n)| subscriber(n, mbits));
        let mut subscribers =
            SubscriberConfig::new(SubscriberTable::new(list.collect()).unwrap(), 1, 0);
        subscribers.helpers[0] = (0..workers - 1).collect();
        config.subscribers = Some(subscribers);
        let mut switch = Switch::new(config, workers);
        switch.play(&[sized(1514, 70); 4], &[1, 1, 1, 0], Nanos::ZERO, secs(3));
        switch.assert_mbits(secs(1), secs(3), &expected);
        assert!(switch.longest_in_nic(mbits) < us(800), "{:?}", switch.longest_in_nic(mbits));
        assert_eq!(switch.lost_time(), Nanos::ZERO);
    }
}

#[test]
fn the_workers_of_one_port_count_as_one_port_and_neither_starves() {
    let mut config = config(2, 100);
    config.ports[1].helpers = vec![0];
    let mut switch = Switch::new(config, 2);
    switch.play(
        &[sized(1514, 40), sized(200, 40), sized(1514, 70)],
        &[1, 1, 0],
        Nanos::ZERO,
        secs(3),
    );
    switch.assert_mbits(secs(1), secs(3), &[25.0, 25.0, 50.0]);
}

#[test]
fn classes_and_a_delay_work_on_a_trunk_whose_rate_changes_under_load() {
    let mut config = config(2, 100);
    let mut class = ClassConfig::default();
    class.name = "c".into();
    class.rates.weight = 3;
    config.ports[1].classes.push(class);
    config.ports[1].delay = ms(20);
    let choice = action(|action| action.class = Some("c".into()));
    config.tables = vec![table(vec![rule(&[(Field::SrcPort, &[Value::exactly(0)])], choice)])];
    let mut switch = Switch::new(config, 1);
    let flows = [sized(1514, 90); 3];
    let steps = [
        (Some(100), [37.5, 12.5, 50.0]),
        (Some(40), [15.0, 5.0, 20.0]),
        (None, [75.0, 25.0, 90.0]),
    ];
    for ((mbits, expected), start) in steps.into_iter().zip([0, 3, 6]) {
        let mut new = switch.config.clone();
        for trunk in new.ports.iter_mut().filter_map(|port| port.trunk.as_mut()) {
            trunk.rate = mbits.and_then(|mbits| Rate::from_bits_per_second(mbits * MBIT));
        }
        let mut update = Update::new(&switch.config, &new).unwrap();
        let apply = || switch.planes[0].try_apply(switch.now, &mut update).unwrap();
        assert_eq!(allocation_counter::measure(apply).count_total, 0);
        switch.config = new;
        switch.play(&flows, &[1, 1, 0], secs(start), secs(start + 3));
        switch.assert_mbits(secs(start + 1), secs(start + 3), &expected);
    }
    assert!(switch.waits(0, Nanos::ZERO)[0] >= ms(20));
}

#[test]
fn a_link_with_slots_keeps_its_rate_on_a_trunk_with_room_and_its_part_of_a_full_one() {
    let mut config = config(2, 200);
    config.ports[1].rate = Rate::from_bits_per_second(150 * MBIT);
    config.ports[1].link.slot = ms(4);
    let mut switch = Switch::new(config, 1);
    let late = Flow { start: secs(2), ..sized(1514, 200) };
    switch.play(&[sized(1514, 170), late], &[1, 0], Nanos::ZERO, secs(4));
    switch.assert_mbits(secs(1), secs(2), &[150.0, 0.0]);
    switch.assert_mbits(secs(3), secs(4), &[100.0, 100.0]);
    assert_eq!(switch.lost_time(), Nanos::ZERO);
}

#[test]
fn a_long_catch_up_gives_a_late_port_no_lead_over_the_others() {
    let mut config = config(2, 100);
    config.ports[0].catch_up = Some(secs(1));
    let mut switch = Switch::new(config, 1);
    let late = Flow { start: secs(2), ..sized(1514, 100) };
    switch.play(&[sized(1514, 110), late], &[1, 0], Nanos::ZERO, secs(3));
    switch.assert_mbits(secs(2), secs(2) + ms(200), &[50.0, 50.0]);
}

#[test]
fn a_trunk_has_one_rate_and_keeps_its_ports() {
    let old = config(2, 100);
    let mut new = old.clone();
    new.ports[0].trunk = Some(TrunkConfig::new(0));
    assert_eq!(new.validate().unwrap_err().key, "trunk_rate");
    new.ports[0].trunk = None;
    assert_eq!(Update::<Probe>::new(&old, &new).unwrap_err().key, "trunk");
}
