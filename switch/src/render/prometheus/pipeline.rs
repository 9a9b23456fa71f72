//! The metrics of tables, meters and stages.

use super::page::Page;
use crate::stats::snapshot::Snapshot;

/// Only so many rules of each table get a series, and as many of those that were added to it.
const MAX_RULES: usize = 1000;

pub(super) fn add(page: &mut Page, snapshot: &Snapshot) {
    tables(page, snapshot);
    meters(page, snapshot);
    page.begin("stage_counts_total", "What a plug-in stage has counted.");
    for (stage, counters) in snapshot.totals.pipeline.stages(&snapshot.config.plane) {
        for (counter, count) in counters {
            page.sample(&[("stage", &stage), ("counter", &counter)], count);
        }
    }
}

fn tables(page: &mut Page, snapshot: &Snapshot) {
    let tables = || snapshot.config.plane.tables.iter().zip(&snapshot.totals.pipeline.tables);
    page.begin("table_misses_total", "Packets that matched no rule.");
    for (table, stats) in tables() {
        page.sample(&[("table", &table.name)], stats.misses);
    }
    let help = "Packets that matched the rule, for the first 1000 rules of each table.";
    page.begin("rule_hits_total", help);
    for (index, (table, stats)) in tables().enumerate() {
        for (rule, hits) in table.rules.iter().zip(&stats.hits).take(MAX_RULES) {
            page.sample(&[("table", &table.name), ("rule", &rule.name)], hits);
        }
        let Some(added) = &snapshot.totals.live_rules else { continue };
        for live in added.list(index).into_iter().take(MAX_RULES) {
            page.sample(&[("table", &table.name), ("rule", &live.rule().name)], live.hits());
        }
    }
}

fn meters(page: &mut Page, snapshot: &Snapshot) {
    let meters = snapshot.totals.pipeline.meters(&snapshot.config.plane);
    page.begin("meter_packets_total", "Packets that the meter gave this colour.");
    for (name, meter) in &meters {
        for (colour, counts) in meter.colours() {
            page.sample(&[("meter", name), ("colour", colour.name())], counts.packets);
        }
    }
    page.begin("meter_bytes_total", "Their bytes, without any framing.");
    for (name, meter) in &meters {
        for (colour, counts) in meter.colours() {
            page.sample(&[("meter", name), ("colour", colour.name())], counts.bytes);
        }
    }
    let help = "Packets that shared a bucket, because the meter's table had no room for their key.";
    page.begin("meter_overflowed_packets_total", help);
    for (name, meter) in &meters {
        page.sample(&[("meter", name)], meter.overflowed);
    }
}
