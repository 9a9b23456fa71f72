//! The metrics of the list of subscribers, of their busiest, and of the traffic of none.

use super::page::Page;
use crate::api::SkippedRows;
use crate::stats::snapshot::Snapshot;
use crate::stats::unlisted;

/// Only so many skipped rows get a series.
const MAX_SKIPPED_ROWS: usize = 100;

pub(super) fn add(page: &mut Page, snapshot: &Snapshot) {
    let config = &snapshot.config;
    let (Some(table), Some(skipped)) = (config.subscriber_table(), config.skipped_rows()) else {
        return;
    };
    page.begin("subscribers", "The subscribers that are listed.");
    page.sample(&[], table.len());
    page.begin(
        "subscriber_list_fallback",
        "1 while the last good list stands in for bad or missing files.",
    );
    page.sample(&[], u8::from(config.list_fallback().is_some()));
    skipped_rows(page, skipped);
    unlisted_traffic(page, snapshot);
    rankings(page, snapshot);
}

fn skipped_rows(page: &mut Page, skipped: &SkippedRows) {
    page.begin("subscriber_rows_skipped", "The rows that are left out of the list in effect.");
    page.sample(&[], skipped.count);
    page.begin(
        "subscriber_skipped_row_info",
        "The first 100 of those rows, with their subscribers' IDs.",
    );
    for row in skipped.rows.iter().take(MAX_SKIPPED_ROWS) {
        page.sample(
            &[("row", &row.row.to_string()), ("id", &row.id), ("kept", &row.kept.to_string())],
            1,
        );
    }
}

fn unlisted_traffic(page: &mut Page, snapshot: &Snapshot) {
    let unlisted = unlisted::counts(&snapshot.config, &snapshot.totals);
    page.begin("unlisted_packets_total", "Packets that belong to no subscriber.");
    for (direction, traffic) in unlisted.iter() {
        page.sample(&[("direction", direction.name())], traffic.packets);
    }
    page.begin("unlisted_bytes_total", "The bytes of those packets.");
    for (direction, traffic) in unlisted.iter() {
        page.sample(&[("direction", direction.name())], traffic.bytes);
    }
}

/// No label has an ID, since each new one would start a series that never ends.
fn rankings(page: &mut Page, snapshot: &Snapshot) {
    let Some(interval) = &snapshot.interval else { return };
    let Some(top) = &interval.report.subscribers else { return };
    page.begin(
        "subscribers_active",
        "The subscribers that had a packet in the last sample interval.",
    );
    for (direction, ranking) in top.rankings.iter() {
        page.sample(&[("direction", direction.name())], ranking.active);
    }
    page.begin("subscribers_active_in_l", "Those of them that sent any through L.");
    for (direction, ranking) in top.rankings.iter() {
        page.sample(&[("direction", direction.name())], ranking.active_in_l);
    }
    let help = "The ten highest rates in the last sample interval.";
    page.begin("subscriber_top_bytes_per_second", help);
    for (direction, ranking) in top.rankings.iter() {
        for (rank, usage) in (1..).zip(&ranking.busiest) {
            let labels = [("direction", direction.name()), ("rank", &u8::to_string(&rank))];
            page.sample(&labels, usage.bits_per_second / 8.0);
        }
    }
    page.begin("subscriber_top_l_ratio", "The share of each of those rates that went through L.");
    for (direction, ranking) in top.rankings.iter() {
        for (rank, usage) in (1..).zip(&ranking.busiest) {
            let labels = [("direction", direction.name()), ("rank", &u8::to_string(&rank))];
            page.sample(&labels, usage.l_share.unwrap_or(0.0));
        }
    }
    let help = "The ten longest mean delays in the last sample interval.";
    page.begin("subscriber_top_delay_seconds", help);
    for (direction, ranking) in top.rankings.iter() {
        for (rank, usage) in (1..).zip(&ranking.most_delayed) {
            let labels = [("direction", direction.name()), ("rank", &u8::to_string(&rank))];
            page.sample(&labels, usage.mean_delay_us.both / 1e6);
        }
    }
}
