//! Subscribers, and a switch of several workers to test them on.

mod accounts;
mod changes;
mod lookup;
mod monitoring;
mod one_by_one;
mod placement;
mod rates;
mod tree;
mod turns;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use pipelines::{
    Aqm, Class, DataPlane, Direction, DropReason, Ecn, Forwarding, Nanos, PlaneConfig, PortConfig,
    PortStats, Rate, RatePlan, Subscriber, SubscriberConfig, SubscriberTable, SubscriberUpdate,
    SubscriberWire, TopTalkers, Update, UpdateError,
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
    config.subscribers = Some(SubscriberConfig::new(SubscriberTable::new(list).unwrap(), 1, 0));
    config
}

fn with_list(old: &PlaneConfig, list: Vec<Subscriber>) -> PlaneConfig {
    let mut new = old.clone();
    let own = new.subscribers.as_mut().unwrap();
    own.roster = own.roster.updated(list).unwrap().into();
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

/// Makes a LAG of so many `members`, each like the wire of `config`. Ports 1, 3 and so on face the subscribers.
fn on_lag(config: &PlaneConfig, members: usize) -> PlaneConfig {
    let mut config = config.clone();
    config.forwarding = Forwarding::Wire;
    config.ports = config.ports[..2].iter().cycle().take(2 * members).cloned().collect();
    let own = config.subscribers.as_mut().unwrap();
    let wire = |member: usize| {
        let mut wire = SubscriberWire::new(2 * member + 1, 2 * member);
        wire.buffers = own.buffers;
        wire
    };
    own.lag = (1..members).map(wire).collect();
    config
}

/// A packet comes on the member of a LAG that this byte names.
const MEMBER: usize = 0;

/// `config`, with so many `workers` sharing the downloads of each wire.
fn shared_by(config: &PlaneConfig, workers: usize) -> PlaneConfig {
    let mut config = config.clone();
    if let Some(own) = &mut config.subscribers {
        let mut wires = own.wires();
        for wire in &mut wires {
            wire.helpers[0] = (1..workers).collect();
        }
        own.set_wires(wires);
    }
    config
}

/// Several workers in virtual time. The first receives everything.
struct Switch {
    planes: Vec<DataPlane<Probe>>,
    members: usize,
    now: Nanos,
    out: Vec<(Nanos, Probe)>,
    /// Whether the first sends nothing.
    stalled: bool,
    /// The members whose drivers take nothing.
    stuck: Vec<usize>,
    /// The workers look at their ports only at multiples of this.
    round: Nanos,
    steps: u64,
}

impl Switch {
    fn new(config: &PlaneConfig, workers: usize) -> Self {
        let owners = vec![0; config.ports.len()];
        Self {
            planes: DataPlane::for_workers(&shared_by(config, workers), workers, &owners).unwrap(),
            members: config.ports.len() / 2,
            now: Nanos::ZERO,
            out: Vec::new(),
            stalled: false,
            stuck: Vec::new(),
            round: Nanos(1),
            steps: 0,
        }
    }

    /// Runs a worker that is due first, by a seeded draw if several are. Returns false if none is by `end`.
    fn step(&mut self, end: Nanos) -> bool {
        let workers = self.planes.len();
        let shards = 0..workers * self.members;
        let deadline = |shard: usize| {
            let (member, worker) = (shard / workers, shard % workers);
            if (worker == 0 && self.stalled) || self.stuck.contains(&member) {
                return None;
            }
            let due = self.planes[worker].next_deadline(2 * member + 1)?;
            Some(Nanos(due.max(self.now).0.next_multiple_of(self.round.0)))
        };
        let Some(due) = shards.clone().filter_map(deadline).min().filter(|&due| due <= end) else {
            return false;
        };
        let is_due = |&shard: &usize| deadline(shard) == Some(due);
        let draw =
            |&shard: &usize| (65_536.0 * random_fraction(self.steps + 1, shard as u64)) as u32;
        let first = shards.filter(is_due).min_by_key(draw).unwrap();
        self.now = due;
        self.steps += 1;
        let member = first / workers;
        self.planes[first % workers].transmit(2 * member + 1, due, 64, |packet| {
            assert_eq!(usize::from(packet.head[MEMBER]), member);
            self.out.push((due, packet));
        });
        true
    }

    fn run_until(&mut self, end: Nanos) {
        while self.step(end) {}
    }

    fn receive(&mut self, packet: Probe) {
        let port = 2 * usize::from(packet.head[MEMBER]);
        self.planes[0].receive(port, self.now, [packet]);
        for plane in self.planes[1..].iter_mut() {
            let _ = plane.poll_handoff(port + 1, self.now);
        }
    }

    fn play(&mut self, packets: Vec<Probe>) {
        for packet in packets {
            self.run_until(packet.born);
            self.now = packet.born;
            self.receive(packet);
        }
    }

    /// Changes the config on every worker, which must not allocate.
    fn apply(&mut self, old: &PlaneConfig, new: &PlaneConfig) {
        let workers = self.planes.len();
        let [old, new] = [old, new].map(|config| shared_by(config, workers));
        let owners = vec![0; old.ports.len()];
        let mut updates = Update::for_workers(&old, &new, workers, &owners).unwrap();
        let counted = allocation_counter::measure(|| {
            for (plane, update) in self.planes.iter_mut().zip(&mut updates) {
                plane.try_apply(self.now, update).unwrap();
            }
        });
        assert_eq!(counted.count_total, 0);
    }

    /// Puts `subscriber` in the place of `id`, or removes that, as a running switch does. Returns whether every
    /// worker had room for it, so that no whole update was needed.
    fn change_one(
        &mut self,
        config: &mut PlaneConfig,
        id: &str,
        subscriber: Option<Subscriber>,
    ) -> bool {
        let old = config.clone();
        let old_table = &old.subscribers.as_ref().unwrap().roster;
        let table = match subscriber {
            Some(subscriber) => old_table.with_subscriber(subscriber).unwrap(),
            None => old_table.without_subscriber(id),
        };
        config.subscribers.as_mut().unwrap().roster = table.into();
        let mut had_room = true;
        for plane in &mut self.planes {
            let mut update = SubscriberUpdate::new(old_table, config, id).unwrap();
            let mut outcome = Ok(());
            let counted = allocation_counter::measure(|| {
                outcome = plane.try_apply_subscriber(self.now, &mut update);
            });
            assert_eq!((counted.count_total, counted.count_current), (0, 0));
            assert!(matches!(outcome, Ok(()) | Err(UpdateError::NoRoom)), "{outcome:?}");
            had_room &= outcome.is_ok();
        }
        if !had_room {
            let roster = &mut config.subscribers.as_mut().unwrap().roster;
            *roster = roster.with_spare_room().into();
            self.apply(&old, config);
        }
        had_room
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
        for (_, outcome) in seen.iter_mut() {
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

fn sized(ecn: Ecn, rate: u64, len: u32) -> Flow {
    Flow { len, ..flow(ecn, rate) }
}
