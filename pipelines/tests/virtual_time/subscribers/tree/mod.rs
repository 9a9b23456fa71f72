//! Subscribers beneath a tree of rates.

mod cases;
mod churn;
mod lag;
mod random;
mod reference;
mod starvation;

use pipelines::{Network, NetworkNode, Share};

use super::*;

struct Dice(u64, u64);

impl Dice {
    fn fraction(&mut self) -> f64 {
        self.1 += 1;
        random_fraction(self.1, self.0)
    }

    fn between(&mut self, low: f64, high: f64) -> f64 {
        low + (high - low) * self.fraction()
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[(self.fraction() * choices.len() as f64) as usize]
    }
}

/// The `usual` number of seeds, unless `TWOLANE_SEEDS` asks for more.
fn seeds(usual: u64) -> u64 {
    std::env::var("TWOLANE_SEEDS").map_or(usual, |count| count.parse().unwrap())
}

/// With its rates in bit/s, where 0 is none.
fn node(name: &str, parent: Option<usize>, min: u64, max: u64) -> NetworkNode {
    let mut node = NetworkNode::new(name.into(), parent);
    node.min = [Rate::from_bits_per_second(min); 2];
    node.max = [Rate::from_bits_per_second(max); 2];
    node
}

/// Each subscriber has a node, a minimum and a maximum.
fn tree_config(
    port: PortConfig,
    nodes: &[NetworkNode],
    plans: &[(Option<usize>, u64, u64)],
) -> PlaneConfig {
    with_tree(&config(port, &[]), nodes, plans)
}

fn with_tree(
    old: &PlaneConfig,
    nodes: &[NetworkNode],
    plans: &[(Option<usize>, u64, u64)],
) -> PlaneConfig {
    let list = (0..).zip(plans).map(|(n, &(node, min, max))| {
        let mut subscriber = subscriber(n, (min, max));
        subscriber.parent = node.map(|node| nodes[node].name.clone());
        subscriber
    });
    let mut config = with_list(old, list.collect());
    config.subscribers.as_mut().unwrap().network =
        Some(Network::new(nodes.to_vec()).unwrap().into());
    config
}
