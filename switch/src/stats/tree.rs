//! From the workers' counts of each node to the types of the [`api`].

use std::sync::Arc;

use pipelines::{Direction, Nanos, Network, NodeCounts, Rate};

use super::limit;
use super::snapshot::Snapshot;
use crate::api;
use crate::config::Config;
use crate::util::error::Error;

/// Counts of each node of a network, which may since have been replaced.
#[derive(Clone, Default)]
pub(crate) struct TreeCounts {
    pub(crate) network: Arc<Network>,
    /// By direction, and then by node.
    pub(crate) counts: [Vec<NodeCounts>; 2],
}

impl TreeCounts {
    /// Those of the node of this name, which are zero if there is none.
    pub(crate) fn of(&self, name: &str, direction: Direction) -> NodeCounts {
        self.network
            .find(name)
            .map(|node| self.counts[direction as usize][node])
            .unwrap_or_default()
    }

    /// Each of its nodes' counts, with those that the node of that name has in `earlier`.
    pub(crate) fn added_to(&self, earlier: &Self) -> Self {
        let mut sums = self.clone();
        for (direction, sums) in Direction::ALL.into_iter().zip(&mut sums.counts) {
            for (node, sum) in self.network.nodes().iter().zip(sums) {
                sum.add(&earlier.of(&node.name, direction));
            }
        }
        sums
    }

    /// What has passed each node since `earlier`. Both are as the workers count: only the subscribers
    /// that are directly beneath a node.
    pub(crate) fn passed_since(&self, earlier: &Self) -> Self {
        let counts = Direction::ALL.map(|direction| {
            let mut passed = Vec::new();
            for (node, counts) in self.network.nodes().iter().zip(&self.counts[direction as usize])
            {
                let before = earlier.of(&node.name, direction);
                // A node that was removed and added again has started from zero.
                passed.push(
                    if counts.link_bytes < before.link_bytes || counts.dropped < before.dropped {
                        *counts
                    } else {
                        counts.since(&before)
                    },
                );
            }
            self.network.add_up(&mut passed);
            passed
        });
        Self { network: Arc::clone(&self.network), counts }
    }
}

/// What the config says of each node.
pub(crate) fn listing(config: &Config, network: &Network) -> Vec<api::Node<api::NodeRates>> {
    describe(config, network, |node, direction| rates(network, node, direction))
}

/// The node of this `name` and those beneath it, or without one all, in the last sample interval.
pub(crate) fn beneath(snapshot: &Snapshot, name: Option<&str>) -> Result<api::Tree, Error> {
    let config = &snapshot.config;
    let network = config.require_network()?;
    let top = name.map(|name| config.node(name)).transpose()?;
    let interval = snapshot.interval.as_deref();
    let seconds = interval.map_or(0.0, |interval| interval.length.as_secs_f64());

    let traffic = |node: usize, direction: Direction| {
        let name = &network.nodes()[node].name;
        let counts =
            interval.map(|interval| interval.nodes.of(name, direction)).unwrap_or_default();
        let rates = rates(network, node, direction);
        let bits_per_second =
            if seconds > 0.0 { 8.0 * counts.link_bytes as f64 / seconds } else { 0.0 };
        api::NodeTraffic {
            utilization: rates.max_bps.map(|max| (bits_per_second / max as f64).min(1.0)),
            rates,
            bits_per_second,
            mean_delay_us: api::Queues::from_fn(|class| {
                counts.mean_delay(class).map(Nanos::as_micros_f64)
            }),
            forwarded: counts.forwarded.iter().sum(),
            marked: counts.marked,
            dropped: counts.dropped,
            measured: interval.and_then(|interval| {
                interval.tcp.as_ref()?;
                Some(interval.measured_at_node(name, direction).cloned().unwrap_or_default())
            }),
            rtt_rise_us: interval
                .and_then(|interval| Some(interval.rises.nodes.get(name)?.time.as_micros_f64())),
            limited_beyond: matches!(
                interval.and_then(|interval| limit::of_node(interval, name, direction)),
                Some(api::Limit::BeyondNode { .. })
            ),
        }
    };
    let is_shown = |node: usize| is_within(network, Some(node), top);
    let all = describe(config, network, traffic).into_iter().enumerate();
    let nodes = all.filter(|&(index, _)| is_shown(index)).map(|(_, node)| node).collect();
    Ok(api::Tree { duration_s: seconds, nodes })
}

/// Whether `node` is `top`, or beneath it. `None` is the port.
pub(crate) fn is_within(network: &Network, node: Option<usize>, top: Option<usize>) -> bool {
    top.is_none_or(|top| network.path(node).any(|above| above == top))
}

fn rates(network: &Network, node: usize, direction: Direction) -> api::NodeRates {
    api::NodeRates {
        min_bps: network.minimum(node, direction).map_or(0, Rate::bits_per_second),
        max_bps: network.ceiling(Some(node), direction).map(Rate::bits_per_second),
    }
}

fn describe<T>(
    config: &Config,
    network: &Network,
    of_direction: impl Fn(usize, Direction) -> T,
) -> Vec<api::Node<T>> {
    let nodes = network.nodes();
    let mut subscribers = vec![0; nodes.len()];
    for (_, subscriber) in config.subscriber_table().iter().flat_map(|table| table.iter()) {
        for node in network.path(config.node_of(subscriber)) {
            subscribers[node] += 1;
        }
    }
    let describe = |index: usize| api::Node {
        name: nodes[index].name.clone(),
        parent: nodes[index].parent.map(|parent| nodes[parent].name.clone()),
        level: network.path(Some(index)).count(),
        is_virtual: nodes[index].is_virtual,
        subscribers: subscribers[index],
        directions: api::Directions::from_fn(|direction| of_direction(index, direction)),
    };
    (0..nodes.len()).map(describe).collect()
}
