//! Random trees against the reference.

use super::reference::{Customer, fair_shares};
use super::*;

struct Isp {
    port: f64,
    nodes: Vec<NetworkNode>,
    customers: Vec<Customer>,
    share: Share,
}

impl Isp {
    /// Each node has from 60% to 130% of what its children could take, so many are full and many nearly so.
    fn random(seed: u64, subscribers: usize) -> Self {
        let mut dice = Dice(seed, 0);
        let mut nodes: Vec<NetworkNode> = Vec::new();
        let mut depths = Vec::new();
        for index in 0..subscribers / 12 {
            let parent = match index {
                0..8 => index.checked_sub(1),
                _ => Some((dice.fraction() * index as f64) as usize)
                    .filter(|&node| depths[node] < 8 && dice.fraction() > 0.1),
            };
            depths.push(parent.map_or(1, |parent| depths[parent] + 1));
            nodes.push(node(&format!("n{index}"), parent, 0, 0));
        }

        let share = Share::ALL[seed as usize % 2];
        let mut could_take = vec![0.0; nodes.len() + 1];
        let mut customers = Vec::new();
        for _ in 0..subscribers {
            let node = Some((dice.fraction() * nodes.len() as f64) as usize)
                .filter(|_| dice.fraction() > 0.03);
            let max = dice.pick(&[1e6, 2e6, 2e6, 5e6, 10e6]);
            let min = max * dice.pick(&[0.0, 0.0, 0.1, 0.25]);
            let demand: f64 = max * dice.pick(&[0.3, 1.2, 1.2, 1.2]);
            could_take[node.map_or(0, |node| node + 1)] += demand.min(max);
            customers.push(Customer { node, min, max, demand, weight: 1.0 });
        }
        for (index, node) in nodes.iter_mut().enumerate().rev() {
            let rate = (could_take[index + 1] * dice.between(0.6, 1.3)).max(4e6);
            node.max =
                [Rate::from_bits_per_second(rate as u64).filter(|_| dice.fraction() > 0.05); 2];
            node.is_virtual = dice.fraction() < 0.05;
            could_take[node.parent.map_or(0, |node| node + 1)] += could_take[index + 1].min(rate);
        }

        let network = Network::new(nodes.clone()).unwrap();
        for customer in &mut customers {
            let ceiling = network.ceiling(customer.node, Direction::Download);
            customer.max =
                customer.max.min(ceiling.map_or(f64::MAX, |rate| rate.bits_per_second() as f64));
            customer.weight = if share == Share::Plan { customer.max } else { 1e6 };
        }
        Self { port: (could_take[0] * dice.between(0.8, 1.05)).round(), nodes, customers, share }
    }

    fn config(&self) -> PlaneConfig {
        let plans: Vec<_> =
            self.customers.iter().map(|own| (own.node, own.min as u64, own.max as u64)).collect();
        let mut config = tree_config(shaped(self.port as u64), &self.nodes, &plans);
        let own = config.subscribers.as_mut().unwrap();
        own.share = self.share;
        own.buffers = [Some(1 << 19); 2];
        config
    }
}

/// The time by which a node's traffic has run ahead of its rate.
#[derive(Clone, Default)]
struct Policer {
    free_at: f64,
    worst: f64,
    bits: f64,
}

const WARM_UP: Nanos = Nanos::from_secs(2);
const END: Nanos = Nanos::from_secs(8);
/// That of the light L flows, of which every twentieth subscriber has one.
const LIGHT_RATE: f64 = 40e3;

fn holds_the_fair_shares(seed: u64, subscribers: usize, workers: usize, aqm: Aqm) {
    holds_them_on_members(seed, Isp::random(seed, subscribers), [workers, 1], aqm);
}

/// On a LAG, a third of the subscribers use only the first member, a third another, and the rest all.
fn holds_them_on_members(seed: u64, isp: Isp, [workers, members]: [usize; 2], aqm: Aqm) {
    let network = Network::new(isp.nodes.clone()).unwrap();
    let mut customers = isp.customers.clone();
    let mut flows = Vec::new();
    for (n, customer) in (0..).zip(&customers) {
        let (ecn, len) = [
            (Ecn::NotEct, 1514),
            (Ecn::Ect0, 1514),
            (Ecn::NotEct, 700),
            (Ecn::Ect1, 1514),
            (Ecn::NotEct, 1514),
        ][usize::from(n % 5)];
        flows.push((n, sized(ecn, customer.demand as u64, len)));
    }
    for (n, customer) in (0..).zip(&mut customers).step_by(20) {
        flows.push((n, sized(Ecn::Ect1, LIGHT_RATE as u64, 100)));
        customer.demand += LIGHT_RATE;
    }
    let expected = fair_shares(isp.port, &network, &customers);

    // The last is the port.
    let rates = (0..isp.nodes.len()).map(|node| network.ceiling(Some(node), Direction::Download));
    let rates: Vec<f64> = rates
        .map(|rate| rate.map_or(isp.port, |rate| isp.port.min(rate.bits_per_second() as f64)))
        .chain([isp.port])
        .collect();
    let path = |n: u16| network.path(customers[usize::from(n)].node).chain([isp.nodes.len()]);
    let mut policers = vec![Policer::default(); rates.len()];
    let mut got = vec![0.0; customers.len()];
    let mut light_delays: Vec<Outcome> =
        flows[customers.len()..].iter().map(|_| Outcome::default()).collect();
    let seconds = (END - WARM_UP).as_secs_f64();

    let mut config = isp.config();
    config.ports[1].queue.aqm = aqm;
    let mut switch = Switch::new(&on_lag(&config, members), workers);
    for step in 0..END.0 / ms(500).0 {
        let mut packets = to_subscribers(&flows, ms(500 * step), ms(500 * step + 500));
        for packet in &mut packets {
            let flow = usize::from(packet.flow);
            let any = (random_fraction(packet.born.0, 0) * members as f64) as usize;
            packet.head[MEMBER] = [0, flow / 3 % members, any][flow % 3] as u8;
        }
        switch.play(packets);
        for (left, packet) in switch.out.drain(..) {
            let n = flows[usize::from(packet.flow)].0;
            let bits = f64::from(8 * (packet.len + 24));
            let counted = if left >= WARM_UP { bits / seconds } else { 0.0 };
            let is_of_first_port = packet.head[MEMBER] == 0;
            for node in path(n).filter(|&node| node < isp.nodes.len() || is_of_first_port) {
                let policer = &mut policers[node];
                policer.worst = policer.worst.max(policer.free_at - left.as_secs_f64());
                policer.free_at = policer.free_at.max(left.as_secs_f64()) + bits / rates[node];
                policer.bits += counted;
            }
            got[usize::from(n)] += counted;
            if let Some(light) =
                usize::from(packet.flow).checked_sub(customers.len()).filter(|_| left >= WARM_UP)
            {
                light_delays[light].delays.push(left - packet.born);
            }
        }
    }

    let what = format!("seed {seed}, {workers} workers, {members} members");
    let mut misses = Vec::new();
    for (n, (got, expected)) in got.iter().zip(&expected).enumerate() {
        // A packet at either end of the measurement may fall inside or outside it.
        if (got - expected).abs() > 0.01 * expected + 12_304.0 / seconds {
            misses.push(format!("{n} {:?}: {got:.0} for {expected:.0}", customers[n]));
        }
    }
    assert!(
        misses.is_empty(),
        "{what}: {} misses: {:#?}",
        misses.len(),
        &misses[..misses.len().min(8)]
    );

    let mut expected_load = vec![0.0; rates.len()];
    for (n, share) in (0..).zip(&expected) {
        for node in path(n) {
            expected_load[node] += share;
        }
    }
    let is_full = |node: usize| expected_load[node] > 0.999 * rates[node];
    assert!((0..rates.len()).filter(|&node| is_full(node)).count() > 0, "{what}: none is full");
    for (node, policer) in policers.iter().enumerate() {
        // A node's catch-up, the frame by which L may be early, and the half of one that turns of short packets here may add.
        let frame = 12_304.0 / rates[node];
        let catch_up =
            if node == isp.nodes.len() { 250e-6 } else { (6.0 * frame).max(1e-3) + 1.5 * frame };
        assert!(
            policer.worst <= catch_up + 1e-6,
            "{what}: node {node} ran {} s ahead",
            policer.worst
        );
        if is_full(node) {
            assert_near(&format!("{what}, node {node}"), policer.bits, rates[node], 0.005);
        }
    }

    let mut judged = 0;
    for (light, &(n, _)) in light_delays.iter_mut().zip(&flows[customers.len()..]) {
        let own = customers[usize::from(n)];
        if let Some(full) = path(n).find(|&node| is_full(node)) {
            light.delays.sort();
            let bound = (3.0 * 12_304.0 / rates[full]).max(2e-3);
            assert!(
                light.quantile(0.99).as_secs_f64() < bound,
                "{what}: {n} {own:?} at {} waits {}",
                rates[full],
                light.quantile(0.99)
            );
            judged += 1;
        }
    }
    assert!(judged > 0, "{what}: no light flow is beneath a full node");
}

#[test]
fn small_random_trees_give_the_fair_shares_on_one_worker() {
    for seed in 0..seeds(12) {
        holds_the_fair_shares(seed, 200, 1, Aqm::DualPi2);
    }
}

#[test]
fn small_random_trees_give_the_fair_shares_on_four_workers() {
    for seed in 0..seeds(12) {
        holds_the_fair_shares(seed, 200, 4, Aqm::DualPi2);
    }
}

#[test]
fn small_random_trees_give_the_fair_shares_and_keep_light_flows_fast_with_flow_queues() {
    for seed in 0..seeds(4) {
        holds_the_fair_shares(seed, 200, 1 + 3 * (seed as usize / 2 % 2), Aqm::FqCodel);
    }
}

#[test]
fn trees_with_thousands_of_subscribers_give_the_fair_shares_on_one_worker() {
    for seed in 20..20 + seeds(2) {
        holds_the_fair_shares(seed, 2000, 1, Aqm::DualPi2);
    }
}

#[test]
fn trees_with_thousands_of_subscribers_give_the_fair_shares_on_four_workers() {
    for seed in 20..20 + seeds(2) {
        holds_the_fair_shares(seed, 2000, 4, Aqm::DualPi2);
    }
}

#[test]
fn small_random_trees_give_the_fair_shares_whichever_members_of_a_lag_the_flows_take() {
    for seed in 0..seeds(8) {
        // One node above all others stands in for the port, so that no member is full.
        let mut isp = Isp::random(seed, 200);
        let below_top = |node: Option<usize>| Some(node.map_or(0, |node| node + 1));
        for node in &mut isp.nodes {
            node.parent = below_top(node.parent);
        }
        for customer in &mut isp.customers {
            customer.node = below_top(customer.node);
        }
        isp.nodes.insert(0, node("top", None, 0, isp.port as u64));
        isp.port *= 2.0;
        let workers_and_members = [[1, 2], [1, 4], [2, 2], [1, 3]][seed as usize / 2 % 4];
        holds_them_on_members(seed, isp, workers_and_members, Aqm::DualPi2);
    }
}
