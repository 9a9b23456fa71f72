//! `twolane show tree`

use pipelines::Direction;

use super::figures::{NONE, megabits, millis, rate};
use crate::api::{Node, NodeTraffic, Tree};
use crate::util::table::Section;

/// A table for each direction, with each node indented beneath its parent.
pub(crate) fn tree(tree: &Tree) -> String {
    let Some(top) = tree.nodes.first() else { return "The network has no nodes.\n".into() };
    let figures = [
        "subscribers",
        "min",
        "max",
        "Mbit/s",
        "load %",
        "L mean ms",
        "C mean ms",
        "dropped",
        "RTT ms",
        "",
    ];
    let mut sections = Direction::ALL.map(|direction| Section::new(&[direction.name()], &figures));
    for node in &tree.nodes {
        let indent = "  ".repeat(node.level.saturating_sub(top.level));
        for (section, (_, traffic)) in sections.iter_mut().zip(node.directions.iter()) {
            section.row([format!("{indent}{}", node.name)].into_iter().chain(cells(node, traffic)));
        }
    }
    Section::join(sections)
}

fn cells(node: &Node, traffic: &NodeTraffic) -> [String; 10] {
    let shown = |bits: Option<u64>| {
        bits.filter(|&bits| bits > 0).map_or(NONE.into(), |bits| rate(Some(bits)))
    };
    let delay = |micros: Option<f64>| micros.map_or(NONE.into(), millis);
    let remark = match (node.is_virtual, traffic.is_full()) {
        _ if traffic.limited_beyond => "limited beyond the switch",
        (true, _) => "virtual",
        (false, true) => "full",
        (false, false) => "",
    };
    [
        node.subscribers.to_string(),
        shown(Some(traffic.rates.min_bps)),
        shown(traffic.rates.max_bps),
        megabits(traffic.bits_per_second),
        traffic.utilization.map_or(NONE.into(), |used| format!("{:.0}", 100.0 * used)),
        delay(traffic.mean_delay_us.l),
        delay(traffic.mean_delay_us.c),
        traffic.dropped.to_string(),
        delay(traffic.measured.as_ref().and_then(|measured| measured.rtt_us.both.p50)),
        remark.into(),
    ]
}
