//! The metrics of a network's nodes. Only `max_node_metrics` of them have series of their own: those nearest the
//! port, and of those the first.

use pipelines::{Direction, NodeCounts};

use super::page::Page;
use crate::api::{Node, NodeTraffic};
use crate::stats::snapshot::Snapshot;
use crate::stats::tree::{self, TreeCounts};

const RANKS: usize = 10;

/// Each direction of each node.
fn each(nodes: &[Node]) -> impl Iterator<Item = (&Node, Direction, &NodeTraffic)> {
    nodes.iter().flat_map(|node| {
        node.directions.iter().map(move |(direction, traffic)| (node, direction, traffic))
    })
}

pub(super) fn nodes(page: &mut Page, snapshot: &Snapshot) {
    let Ok(tree) = tree::beneath(snapshot, None) else { return };
    let mut nodes = tree.nodes;
    page.begin("nodes", "The nodes of the network.");
    page.sample(&[], nodes.len());
    over_all(page, &nodes);
    nodes.sort_by_key(|node| node.level);
    let named = nodes.len().min(snapshot.config.max_node_metrics as usize);
    page.begin(
        "nodes_without_metrics",
        "Those beyond `max_node_metrics`, which have no series of their own.",
    );
    page.sample(&[], nodes.len() - named);
    by_name(page, &nodes[..named]);
    totals(page, &nodes[..named], &snapshot.node_totals);
    super::measured::nodes(page, &nodes[..named]);
}

fn totals(page: &mut Page, nodes: &[Node], totals: &TreeCounts) {
    let mut counter = |name: &'static str, help: &str, count: fn(NodeCounts) -> u64| {
        page.begin(name, help);
        for (node, direction, _) in each(nodes) {
            let labels = [("node", &*node.name), ("direction", direction.name())];
            page.sample(&labels, count(totals.of(&node.name, direction)));
        }
    };
    counter(
        "node_forwarded_packets_total",
        "The packets of its subscribers that were forwarded.",
        |counts| counts.forwarded.iter().sum(),
    );
    counter("node_marked_packets_total", "Those that were turned into CE.", |counts| counts.marked);
    counter("node_dropped_packets_total", "Those that were dropped, for any reason.", |counts| {
        counts.dropped
    });
}

fn over_all(page: &mut Page, nodes: &[Node]) {
    let enforced = |wanted: Direction| {
        each(nodes)
            .filter(move |&(node, direction, _)| direction == wanted && !node.is_virtual)
            .map(|(_, _, traffic)| traffic)
    };
    page.begin("nodes_full", "The nodes that used 95% of their rate in the last sample interval.");
    for direction in Direction::ALL {
        page.sample(
            &[("direction", direction.name())],
            enforced(direction).filter(|traffic| traffic.is_full()).count(),
        );
    }
    page.begin(
        "node_top_utilization_ratio",
        "The ten highest shares of their rates that nodes used in it.",
    );
    for direction in Direction::ALL {
        let mut shares: Vec<f64> =
            enforced(direction).filter_map(|traffic| traffic.utilization).collect();
        shares.sort_by(|a, b| b.total_cmp(a));
        for (rank, share) in (1..=RANKS).zip(shares) {
            page.sample(&[("direction", direction.name()), ("rank", &rank.to_string())], share);
        }
    }
}

fn by_name(page: &mut Page, nodes: &[Node]) {
    page.begin("node_rate_bytes_per_second", "The rate that the node is shaped to.");
    for (node, direction, traffic) in each(nodes) {
        if let Some(bits) = traffic.rates.max_bps {
            page.sample(
                &[("node", &node.name), ("direction", direction.name())],
                bits as f64 / 8.0,
            );
        }
    }
    page.begin("node_load_bytes_per_second", "What passed the node in the last sample interval.");
    for (node, direction, traffic) in each(nodes) {
        page.sample(
            &[("node", &node.name), ("direction", direction.name())],
            traffic.bits_per_second / 8.0,
        );
    }
    page.begin(
        "node_delay_seconds",
        "The mean delay of its subscribers' packets in that interval.",
    );
    for (node, direction, traffic) in each(nodes) {
        for (class, micros) in traffic.mean_delay_us.iter() {
            if let Some(micros) = micros {
                let labels = [
                    ("node", &*node.name),
                    ("direction", direction.name()),
                    ("queue", class.name()),
                ];
                page.sample(&labels, micros / 1e6);
            }
        }
    }
}
