//! Plans from 1 kbit/s to 10 Gbit/s in one tree, while subscribers and nodes start and stop, rates change
//! and the list is reloaded.
//!
//! Each sender keeps a window of packets queued, so it is backlogged at whatever rate it is served.

use std::collections::BTreeSet;

use pipelines::Saturation;

use super::reference::{Customer, fair_shares};
use super::*;

const SUBSCRIBERS: usize = 24;
const NODES: usize = 6;
const FRAME_BITS: f64 = 12_304.0;
/// The senders look at their queues so often, and fill them up.
const POLL: Nanos = Nanos::from_millis(20);

#[derive(Default, Clone)]
struct Sender {
    is_on: bool,
    is_backlogged: bool,
    last_sent: Nanos,
    /// Its fair share, and what it has had since the last change.
    share: f64,
    bits: f64,
}

struct Run {
    what: String,
    dice: Dice,
    fastest_port: f64,
    port: f64,
    share: Share,
    nodes: Vec<NetworkNode>,
    plans: Vec<(Option<usize>, u64, u64)>,
    config: PlaneConfig,
    switch: Switch,
    senders: Vec<Sender>,
    changed_at: Nanos,
    checks: usize,
    changes: usize,
    late_changes: BTreeSet<Nanos>,
    /// Whether all changes are to one subscriber's plan and node, and are made in place.
    is_one_by_one: bool,
}

impl Run {
    fn new(seed: u64, workers: usize, port: f64) -> Self {
        let mut shaper = shaped(port as u64);
        // The windows must not shrink, so packets are only ever marked.
        shaper.queue.on_saturation = Saturation::Delay;
        let config = config(shaper, &[]);
        let mut run = Self {
            what: format!("seed {seed}, {workers} workers"),
            dice: Dice(seed, 0),
            fastest_port: port,
            port,
            share: Share::ALL[seed as usize % 2],
            nodes: Vec::new(),
            plans: Vec::new(),
            switch: Switch::new(&config, workers),
            config,
            senders: vec![Sender::default(); SUBSCRIBERS],
            changed_at: Nanos::ZERO,
            checks: 0,
            changes: 0,
            late_changes: BTreeSet::new(),
            is_one_by_one: false,
        };
        for index in 0..NODES {
            let parent = run.some_node(index);
            let rate = run.some_node_rate();
            run.nodes.push(node(&format!("n{index}"), parent, 0, rate));
        }
        run.plans = (0..SUBSCRIBERS).map(|_| run.some_plan()).collect();
        run.plans[0] = (Some(0), 0, 1000);
        run.plans[1] = (Some(0), 0, 10 * GBIT);
        run.reload();
        run
    }

    /// One of the first so many nodes, or the port.
    fn some_node(&mut self, count: usize) -> Option<usize> {
        ((self.dice.fraction() * (count + 1) as f64) as usize).checked_sub(1)
    }

    fn some_node_rate(&mut self) -> u64 {
        (self.fastest_port * self.dice.between(0.2, 1.2)) as u64
    }

    fn some_plan(&mut self) -> (Option<usize>, u64, u64) {
        let max = 10_f64.powf(self.dice.between(3.0, 10.0));
        let min = max.min(self.fastest_port) * self.dice.pick(&[0.0, 0.0, 0.0, 0.05, 0.3]);
        (self.some_node(NODES), if min < 1000.0 { 0 } else { min as u64 }, max as u64)
    }

    fn reload(&mut self) {
        let mut new = with_tree(&self.config, &self.nodes, &self.plans);
        new.ports[1].rate = Rate::from_bits_per_second(self.port as u64);
        new.subscribers.as_mut().unwrap().share = self.share;
        self.switch.apply(&self.config, &new);
        self.config = new;
    }

    fn change_something(&mut self) {
        let n = (self.dice.fraction() * SUBSCRIBERS as f64) as usize;
        let index = n % NODES;
        match (self.dice.fraction() * 10.0) as u32 {
            0..3 => self.senders[n].is_on ^= true,
            3..6 => {
                let is_on = self.dice.fraction() < 0.6;
                for (sender, plan) in self.senders.iter_mut().zip(&self.plans) {
                    if plan.0 == Some(index) {
                        sender.is_on = is_on;
                    }
                }
            }
            _ if self.is_one_by_one => {
                self.plans[n] = self.some_plan();
                let (node, min, max) = self.plans[n];
                let mut one = subscriber(n as u16, (min, max));
                one.parent = node.map(|node| self.nodes[node].name.clone());
                self.switch.change_one(&mut self.config, &format!("c{n}"), Some(one));
            }
            kind => {
                match kind {
                    6 => self.plans[n] = self.some_plan(),
                    7 => {
                        self.nodes[index].max =
                            [Rate::from_bits_per_second(self.some_node_rate()); 2]
                    }
                    8 => self.nodes[index].parent = self.some_node(index),
                    _ => self.port = self.fastest_port * self.dice.between(0.4, 1.0),
                }
                self.reload();
            }
        }
        self.poll();
        self.on_change();
    }

    fn on_change(&mut self) {
        let network = Network::new(self.nodes.clone()).unwrap();
        let customer = |(sender, &(node, min, max)): (&Sender, &(Option<usize>, u64, u64))| {
            let ceiling = network.ceiling(node, Direction::Download);
            let max = ceiling.map_or(max, |rate| max.min(rate.bits_per_second())) as f64;
            let weight = if self.share == Share::Plan { max } else { 1e6 };
            let demand = if sender.is_backlogged { f64::MAX } else { 0.0 };
            Customer { node, min: max.min(min as f64), max, demand, weight }
        };
        let customers: Vec<_> = self.senders.iter().zip(&self.plans).map(customer).collect();
        let shares = fair_shares(self.port, &network, &customers);
        for (sender, share) in self.senders.iter_mut().zip(shares) {
            sender.share = share;
            sender.bits = 0.0;
        }
        self.changed_at = self.switch.now;
        self.changes += 1;
    }

    fn send(&mut self, n: usize) {
        let ecn = [Ecn::Ect0, Ecn::Ect0, Ecn::Ect1][n % 3];
        let mut packet = Probe::new(ecn, [1514, 1514, 1514, 700][n % 4], n as u16, self.switch.now);
        packet.head[30..34].copy_from_slice(&address(n as u16).octets());
        self.senders[n].last_sent = self.switch.now;
        self.switch.receive(packet);
    }

    /// Fills the windows. Returns whether a sender that had stopped has now run empty.
    fn poll(&mut self) -> bool {
        let mut has_emptied = false;
        for n in 0..SUBSCRIBERS {
            let now = self.switch.now;
            let stats = |plane: &mut DataPlane<Probe>| {
                plane.subscriber_stats(now, Direction::Download, n + 1)
            };
            let queued: u32 =
                self.switch.planes.iter_mut().find_map(stats).unwrap().queued.iter().sum();
            let sender = &mut self.senders[n];
            has_emptied |= sender.is_backlogged && !sender.is_on && queued == 0;
            sender.is_backlogged = sender.is_on || queued > 0;
            if sender.is_on {
                // It lasts for a burst. One packet in it is always young, since an old one may be dropped.
                let window = 3 + (self.port.min(self.plans[n].2 as f64) * 2e-4 / FRAME_BITS) as u32;
                let is_ageing = now - sender.last_sent > ms(400) && queued < window + 3;
                for _ in 0..window.saturating_sub(queued).max(is_ageing.into()) {
                    self.send(n);
                }
            }
        }
        has_emptied
    }

    /// Since the last change, the sender `n` should have had its share for all but 50 ms or three packets.
    ///
    /// Packets are whole, so each other sender may have had one too many. Where minimums or far greater weights
    /// leave little to this sender, that can cost it more, and the change is then noted as one that was late.
    fn check(&mut self, n: usize) {
        let Sender { is_on: true, share, bits, .. } = self.senders[n] else { return };
        let seconds = (self.switch.now - self.changed_at).as_secs_f64();
        // The shares are right to within 1%, and minimums may be cut by 0.5%.
        let owed = 0.985 * share * seconds - (0.05 * share).max(3.0 * FRAME_BITS);
        self.checks += usize::from(owed > 0.0);
        if bits >= owed {
            return;
        }
        self.late_changes.insert(self.changed_at);
        let others = self.senders.iter().filter(|sender| sender.is_backlogged).count() - 1;
        assert!(
            bits >= owed - others as f64 * FRAME_BITS,
            "{}: {seconds} s after {}, {n} {:?} has had {bits} bits at a share of {share:.0}",
            self.what,
            self.changed_at,
            self.plans[n],
        );
    }

    fn run_for(&mut self, time: Nanos) {
        let end = self.switch.now + time;
        while self.switch.now < end {
            let next_poll = end.min(self.switch.now + POLL);
            while self.switch.step(next_poll) {
                for (_, packet) in std::mem::take(&mut self.switch.out) {
                    let n = usize::from(packet.flow);
                    self.check(n);
                    self.senders[n].bits += f64::from(8 * (packet.len + 24));
                    if self.senders[n].is_on {
                        self.send(n);
                    }
                }
            }
            self.switch.now = next_poll;
            for n in 0..SUBSCRIBERS {
                self.check(n);
            }
            if self.poll() {
                self.on_change();
            }
        }
    }
}

/// Changes come at intervals that are drawn from `spells`, until the `end`.
fn stays_fair(mut run: Run, spells: &[Nanos], end: Nanos) -> Run {
    for sender in run.senders.iter_mut().step_by(2) {
        sender.is_on = true;
    }
    while run.switch.now < end {
        run.change_something();
        let spell = run.dice.pick(spells);
        run.run_for(spell);
    }
    assert!(run.checks > 1000, "{}: only {} checks could fail", run.what, run.checks);
    run
}

fn over_minutes(workers: usize, is_one_by_one: bool) {
    let spells = [ms(30), ms(150), ms(300), ms(500), secs(1), secs(2), secs(15)];
    let mut changes = 0;
    let mut late = 0;
    for seed in 0..seeds(12) {
        let run = Run { is_one_by_one, ..Run::new(seed, workers, 20e6) };
        let run = stays_fair(run, &spells, secs(120));
        changes += run.changes;
        late += run.late_changes.len();
    }
    assert!(50 * late <= changes, "{late} of {changes} changes were late");
}

#[test]
fn over_minutes_each_soon_has_its_share_after_any_change_on_one_worker() {
    over_minutes(1, false);
}

#[test]
fn over_minutes_each_soon_has_its_share_after_any_change_on_four_workers() {
    over_minutes(4, false);
}

#[test]
fn over_minutes_each_soon_has_its_share_as_subscribers_change_plans_and_nodes_one_by_one() {
    over_minutes(1, true);
    over_minutes(4, true);
}

#[test]
fn at_10_gbit_each_has_its_share_within_50_ms_of_any_change() {
    for seed in 0..seeds(2) {
        for workers in [1, 4] {
            let run = stays_fair(Run::new(seed, workers, 10e9), &[ms(20), ms(100)], ms(400));
            assert!(run.late_changes.is_empty(), "{}: {:?}", run.what, run.late_changes);
        }
    }
}
