//! Statistics as JSON.

use pipelines::{
    Class, DataPlane, Direction, DropReason, Nanos, OverloadReport, OverloadStats, Packet,
    PortConfig, PortStats, ProtectionStats, QueueStats, ScoredFlow, Table, TableStats,
};
use serde_json::{Value, json};

use crate::config::Config;

/// The version of the JSON format. Keys may be added within a version.
const FORMAT: u32 = 1;

/// All that a data plane counts.
#[derive(Clone)]
pub(crate) struct Totals {
    pub(crate) elapsed: Nanos,
    pub(crate) ports: Vec<PortStats>,
    pub(crate) tables: Vec<TableStats>,
    pub(crate) stations: Option<u64>,
}

impl Totals {
    pub(crate) fn of(plane: &DataPlane<impl Packet>, now: Nanos) -> Self {
        Self {
            elapsed: now,
            ports: plane.stats(),
            tables: plane.table_stats(),
            stations: plane.stations(now),
        }
    }
}

/// One queue, as the statistics give it.
pub fn queue_json(queue: &QueueStats) -> Value {
    let delay = &queue.delay;
    let quantiles = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p999", 0.999)];
    let quantiles = quantiles.map(|(name, quantile)| {
        (name, if queue.forwarded > 0 { delay.quantile(quantile) } else { Nanos::ZERO })
    });
    let delays =
        [("mean", delay.mean())].into_iter().chain(quantiles).chain([("max", delay.max())]);
    json!({
        "arrived": queue.arrived,
        "presented": queue.presented,
        "forwarded": queue.forwarded,
        "bits_forwarded": queue.bits_forwarded,
        "ecn_marked": queue.ecn_marked,
        "ecn_dropped": queue.ecn_dropped,
        "non_ecn_dropped": queue.non_ecn_dropped,
        "delay_us": Value::from_iter(delays.map(|(name, delay)| (name, delay.as_micros_f64()))),
    })
}

pub(crate) fn protection_json(stats: &ProtectionStats) -> Value {
    let flow = |listed: &ScoredFlow| {
        json!({
            "flow": listed.flow.to_string(),
            "peak_score_us": listed.peak_score.as_micros_f64(),
            "sanctioned": listed.sanctioned,
            "last_seen_s": listed.last_seen.as_secs_f64(),
        })
    };
    json!({
        "scored": stats.scored,
        "dregs": stats.dregs,
        "sanctioned": stats.sanctioned,
        "redirected_flows": stats.redirected_flows,
        "flows": Value::from_iter(stats.flows.iter().map(flow)),
    })
}

pub(crate) fn overload_report_json(report: &OverloadReport) -> Value {
    json!({
        "start_s": report.start.as_secs_f64(),
        "duration_s": report.duration.as_secs_f64(),
        "episodes": report.episodes,
        "ongoing": report.is_ongoing,
    })
}

fn overload_json(stats: &OverloadStats) -> Value {
    json!({
        "active": stats.is_active,
        "episodes": stats.episodes,
        "duration_s": stats.duration.as_secs_f64(),
        "reports": Value::from_iter(stats.reports().map(overload_report_json)),
    })
}

fn port_json(port: &PortStats) -> Value {
    json!({
        "rx_packets": port.rx_packets,
        "copies": port.copies,
        "tx_packets": port.tx_packets,
        "queued": port.queued,
        "handed_over": port.handed_over,
        "drops": Value::from_iter(DropReason::ALL.iter().map(|&reason| (reason.name(), port.drops[reason]))),
        "queues": Value::from_iter(Class::ALL.map(|class| (class.name(), queue_json(port.queue(class))))),
        "base_probability": port.base_probability.as_f64(),
        "qprot": protection_json(&port.protection),
        "overload": overload_json(&port.overload),
    })
}

/// One port over a sample interval of `length`: its counts, and what follows from them.
pub(crate) fn interval_port_json(port: &PortStats, settings: &PortConfig, length: Nanos) -> Value {
    let ratio = |part: u64, whole: f64| if whole > 0.0 { part as f64 / whole } else { 0.0 };
    let (mut json, mut bits) = (port_json(port), 0);
    for class in Class::ALL {
        let (queue, json) = (port.queue(class), &mut json["queues"][class.name()]);
        json["bits_per_second"] = json!(ratio(queue.bits_forwarded, length.as_secs_f64()));
        // A packet can be dropped or marked in a later interval than the one that it arrived in.
        json["mark_probability"] = json!(ratio(queue.ecn_marked, queue.forwarded as f64).min(1.0));
        json["drop_probability"] =
            json!(ratio(queue.dropped(), (queue.forwarded + queue.dropped()) as f64));
        bits += queue.bits_forwarded + queue.forwarded * 8 * u64::from(settings.overhead);
    }
    let capacity = settings.rate.map(|rate| rate.bits_per_second() as f64 * length.as_secs_f64());
    json["utilization"] = json!(capacity.map(|capacity| ratio(bits, capacity).min(1.0)));
    json["overload"] = json!({ "active": port.overload.is_active });
    json
}

pub(crate) fn tables_json(config: &Config, stats: &[TableStats]) -> Value {
    let table = |(table, stats): (&Table, &TableStats)| {
        let rules = table
            .rules
            .iter()
            .zip(&stats.hits)
            .map(|(rule, hits)| (&rule.name, json!({ "hits": hits })));
        (table.name.clone(), json!({ "misses": stats.misses, "rules": Value::from_iter(rules) }))
    };
    config.plane.tables.iter().zip(stats).map(table).collect()
}

pub(crate) fn to_json(config: &Config, totals: &Totals) -> Value {
    let mut report = json!({
        "format": FORMAT,
        "elapsed_s": totals.elapsed.as_secs_f64(),
        "ports": Value::from_iter(config.port_names().into_iter().zip(totals.ports.iter().map(port_json))),
        "tables": tables_json(config, &totals.tables),
    });
    if let Some(stations) = totals.stations {
        report["bridge"] = json!({ "stations": stations });
    }
    if let Some(own) = &config.plane.subscribers {
        report["subscribers"] = json!({ "count": own.roster.len() });
        for (direction, port) in Direction::ALL.into_iter().zip(own.ports) {
            report["ports"][&config.ports[port].name]["subscribers"] = json!(direction.name());
        }
    }
    report
}
