//! The totals of a run or a replay, as JSON and as a table.

use dpdk_bindings::DeviceStats;
use pipelines::{
    Class, DataPlane, DelayHistogram, DropReason, Nanos, Packet, PortStats, ProtectionStats,
    QueueStats, ScoredFlow, Table, TableStats,
};
use serde_json::{Map, Value, json};

use crate::config::Config;
use crate::text::columns;

/// The version of the JSON format. Keys may be added within a version.
const FORMAT: u32 = 1;

/// The rules that the summary lists for each table: those with the most hits.
const RULES_SHOWN: usize = 10;

pub(crate) struct Report<'a> {
    pub(crate) config: &'a Config,
    pub(crate) totals: Totals,
    pub(crate) live: Option<Live>,
}

/// All that a data plane counts.
pub(crate) struct Totals {
    elapsed: Nanos,
    pub(crate) ports: Vec<PortStats>,
    tables: Vec<TableStats>,
    stations: Option<u64>,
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

/// What only a live run has.
pub(crate) struct Live {
    /// For each port, its driver's name and its own counters.
    pub(crate) devices: Vec<(&'static str, DeviceStats)>,
    pub(crate) pool_size: u32,
    pub(crate) pool_free: u32,
}

fn delays(delay: &DelayHistogram) -> [(&'static str, Nanos); 6] {
    [
        ("mean", delay.mean()),
        ("p50", delay.quantile(0.5)),
        ("p90", delay.quantile(0.9)),
        ("p99", delay.quantile(0.99)),
        ("p999", delay.quantile(0.999)),
        ("max", delay.max()),
    ]
}

/// One queue, as the statistics give it.
pub fn queue_json(queue: &QueueStats) -> Value {
    let delays = delays(&queue.delay).map(|(name, delay)| (name, delay.as_micros_f64()));
    json!({
        "arrived": queue.arrived,
        "presented": queue.presented,
        "forwarded": queue.forwarded,
        "bits_forwarded": queue.bits_forwarded,
        "ecn_marked": queue.ecn_marked,
        "ecn_dropped": queue.ecn_dropped,
        "non_ecn_dropped": queue.non_ecn_dropped,
        "delay_us": Value::from_iter(delays),
    })
}

fn protection_json(stats: &ProtectionStats) -> Value {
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

fn port_json(port: &PortStats) -> Value {
    json!({
        "rx_packets": port.rx_packets,
        "copies": port.copies,
        "tx_packets": port.tx_packets,
        "queued": port.queued,
        "drops": Value::from_iter(DropReason::ALL.iter().map(|&reason| (reason.name(), port.drops[reason]))),
        "queues": Value::from_iter(Class::ALL.map(|class| (class.name(), queue_json(port.queue(class))))),
        "qprot": protection_json(&port.protection),
    })
}

fn rule_hits<'a>(table: &'a Table, stats: &'a TableStats) -> impl Iterator<Item = (&'a str, u64)> {
    table.rules.iter().map(|rule| rule.name.as_str()).zip(stats.hits.iter().copied())
}

fn table_json(table: &Table, stats: &TableStats) -> Value {
    let rules = rule_hits(table, stats).map(|(name, hits)| (name, json!({ "hits": hits })));
    json!({ "misses": stats.misses, "rules": Value::from_iter(rules) })
}

fn device_losses(stats: &DeviceStats) -> [(&'static str, u64); 3] {
    [("rx_missed", stats.rx_missed), ("rx_errors", stats.rx_errors), ("tx_errors", stats.tx_errors)]
}

impl Report<'_> {
    fn ports(&self) -> impl Iterator<Item = (&str, &PortStats)> {
        self.config.port_names().into_iter().zip(&self.totals.ports)
    }

    fn tables(&self) -> impl Iterator<Item = (&Table, &TableStats)> {
        self.config.plane.tables.iter().zip(&self.totals.tables)
    }

    fn device(&self, port: usize) -> Option<&(&'static str, DeviceStats)> {
        self.live.as_ref()?.devices.get(port)
    }

    pub(crate) fn to_json(&self) -> Value {
        let mut ports = Map::new();
        for (index, (name, stats)) in self.ports().enumerate() {
            let mut port = port_json(stats);
            if let Some((driver, losses)) = self.device(index) {
                port["driver"] = json!(driver);
                port["device"] = Value::from_iter(device_losses(losses));
            }
            ports.insert(name.to_owned(), port);
        }
        let mut report = json!({ "format": FORMAT, "elapsed_s": self.totals.elapsed.as_secs_f64(), "ports": ports });
        report["tables"] =
            self.tables().map(|(table, stats)| (&table.name, table_json(table, stats))).collect();
        if let Some(stations) = self.totals.stations {
            report["bridge"] = json!({ "stations": stations });
        }
        if let Some(live) = &self.live {
            report["pool"] = json!({ "size": live.pool_size, "free": live.pool_free });
        }
        report
    }

    pub(crate) fn to_table(&self) -> String {
        let header = |titles: &str| vec![titles.split(',').map(String::from).collect::<Vec<_>>()];
        let mut ports = header("port,received,sent,dropped");
        let mut queues = header("port,queue,forwarded,marked,dropped,mean ms,p99 ms,max ms");
        let mut notes = header("port,loss,packets");
        for (index, (name, port)) in self.ports().enumerate() {
            let counts = [port.rx_packets, port.tx_packets, port.drops.total()];
            ports.push(
                [name.to_owned()]
                    .into_iter()
                    .chain(counts.map(|count| count.to_string()))
                    .collect(),
            );

            let drops = DropReason::ALL.iter().map(|&reason| (reason.name(), port.drops[reason]));
            let device = self.device(index).into_iter().flat_map(|(_, stats)| device_losses(stats));
            for (reason, count) in drops.chain(device).filter(|&(_, count)| count > 0) {
                notes.push(vec![name.to_owned(), reason.to_owned(), count.to_string()]);
            }

            for class in Class::ALL {
                let queue = port.queue(class);
                let dropped = queue.dropped();
                let [mean, _, _, p99, _, max] =
                    delays(&queue.delay).map(|(_, delay)| delay.as_secs_f64() * 1e3);
                let mut row = vec![name.to_owned(), class.name().to_uppercase()];
                row.extend(
                    [queue.forwarded, queue.ecn_marked, dropped].map(|count| count.to_string()),
                );
                row.extend([mean, p99, max].map(|millis| format!("{millis:.3}")));
                queues.push(row);
            }
        }
        let mut flows = header("port,flow,sanctioned,peak score ms");
        for (name, port) in self.ports() {
            for listed in port.protection.flows.iter().filter(|listed| listed.sanctioned > 0) {
                let score = format!("{:.1}", listed.peak_score.as_secs_f64() * 1e3);
                flows.push(vec![
                    name.to_owned(),
                    listed.flow.to_string(),
                    listed.sanctioned.to_string(),
                    score,
                ]);
            }
        }
        let mut rules = header("table,rule,hits");
        for (table, stats) in self.tables() {
            let mut hits: Vec<(&str, u64)> = rule_hits(table, stats).collect();
            hits.sort_by_key(|&(_, hits)| std::cmp::Reverse(hits));
            let rows = hits.into_iter().take(RULES_SHOWN).chain([("(no rule)", stats.misses)]);
            rules.extend(
                rows.map(|(rule, hits)| {
                    vec![table.name.clone(), rule.to_owned(), hits.to_string()]
                }),
            );
        }
        let sections = [(ports, 1), (queues, 2), (flows, 2), (rules, 2), (notes, 2)];
        let filled = sections.iter().filter(|(rows, _)| rows.len() > 1);
        filled.map(|(rows, labels)| columns(rows, *labels)).collect::<Vec<_>>().join("\n")
    }
}
