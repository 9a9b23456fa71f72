//! The metrics of round trips and retransmissions, which are there while those are measured.

use super::page::Page;
use crate::api::{self, Measured};
use crate::stats::snapshot::Snapshot;

pub(super) fn ports(page: &mut Page, snapshot: &Snapshot) {
    let Some(totals) = &snapshot.totals.tcp else { return };
    let names = snapshot.config.port_names();
    page.begin("port_retransmits_total", "TCP segments that were received again.");
    for (&name, measured) in names.iter().zip(totals) {
        for (class, count) in measured.retransmits_by_queue.iter() {
            page.sample(&[("port", name), ("queue", class.name())], count);
        }
    }
    page.begin("port_tcp_segments_total", "The TCP segments that those were looked for among.");
    for (&name, measured) in names.iter().zip(totals) {
        page.sample(&[("port", name)], measured.tcp_segments.unwrap_or_default().followed);
    }
    page.begin(
        "port_rtt_seconds",
        "The median round trip beyond the port, in the last sample interval.",
    );
    let last = snapshot.interval.as_ref().and_then(|interval| interval.tcp.as_ref());
    for (&name, measured) in names.iter().zip(last.iter().flat_map(|tcp| &tcp.ports)) {
        medians(page, &[("port", name)], measured);
    }
}

pub(super) fn nodes(page: &mut Page, nodes: &[api::Node]) {
    let all = || {
        nodes.iter().flat_map(|node| {
            let with_labels = node.directions.iter().map(|(direction, traffic)| {
                ([("node", node.name.as_str()), ("direction", direction.name())], traffic)
            });
            with_labels
                .filter_map(|(labels, traffic)| Some((labels, traffic, traffic.measured.as_ref()?)))
        })
    };
    if all().next().is_none() {
        return;
    }
    page.begin(
        "node_rtt_seconds",
        "The median round trip of its subscribers' TCP, in the last sample interval.",
    );
    for (labels, _, measured) in all() {
        medians(page, &labels, measured);
    }
    page.begin("node_retransmits", "Their segments that were retransmitted in that interval.");
    for (labels, _, measured) in all() {
        page.sample(&labels, measured.retransmits);
    }
    page.begin("node_limited_beyond", "Whether its round trips have risen while it is not full.");
    for (labels, traffic, _) in all() {
        page.sample(&labels, u8::from(traffic.limited_beyond));
    }
}

fn medians(page: &mut Page, labels: &[(&str, &str)], measured: &Measured) {
    for (class, round_trips) in measured.rtt_us.queues.iter() {
        if let Some(micros) = round_trips.p50 {
            page.sample(&[labels, &[("queue", class.name())]].concat(), micros / 1e6);
        }
    }
}
