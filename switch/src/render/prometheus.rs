//! A snapshot in Prometheus's text format.

use std::fmt::{Display, Write};

use pipelines::{Class, Direction, DropReason, Nanos, PortStats, QueueStats};

use super::summary::{items, number};
use crate::stats::aggregator::Snapshot;

/// The delay histogram's bounds, in µs.
const BOUNDS: [u64; 20] = [
    10, 25, 50, 100, 250, 500, 750, 1_000, 1_500, 2_000, 3_000, 5_000, 10_000, 15_000, 20_000,
    30_000, 50_000, 100_000, 250_000, 1_000_000,
];
/// Only so many rules of each table get a series.
const MAX_RULES: usize = 1000;

/// A metric's name, its help, and how it is read.
type Metric<T> = (&'static str, &'static str, fn(&T) -> f64);

const PORTS: &[Metric<PortStats>] = &[
    ("port_received_packets_total", "Packets received.", |port| port.rx_packets as f64),
    ("port_copied_packets_total", "Copies made by flooding and mirroring.", |port| {
        port.copies as f64
    }),
    ("port_sent_packets_total", "Packets sent.", |port| port.tx_packets as f64),
    ("port_queued_packets", "Packets that wait to be sent.", |port| port.queued as f64),
    ("port_base_probability", "The base probability p'.", |port| port.base_probability.as_f64()),
    ("port_overload", "1 while the queue is in overload.", |port| {
        u8::from(port.overload.is_active).into()
    }),
    ("port_overload_episodes_total", "Times that the queue entered overload.", |port| {
        port.overload.episodes as f64
    }),
    ("port_overload_seconds_total", "Time spent in overload.", |port| {
        port.overload.duration.as_secs_f64()
    }),
    ("qprot_scored_packets_total", "Packets that queue protection scored.", |port| {
        port.protection.scored as f64
    }),
    ("qprot_dregs_packets_total", "Scored packets that shared the dregs.", |port| {
        port.protection.dregs as f64
    }),
    ("qprot_sanctioned_packets_total", "Packets sent to C instead of L.", |port| {
        port.protection.sanctioned as f64
    }),
    ("qprot_redirected_flows_total", "Flows sent to C as a whole.", |port| {
        port.protection.redirected_flows as f64
    }),
];

const QUEUES: &[Metric<QueueStats>] = &[
    ("queue_arrived_packets_total", "Packets classified into the queue.", |queue| {
        queue.arrived as f64
    }),
    ("queue_presented_packets_total", "Packets that found room in the buffer.", |queue| {
        queue.presented as f64
    }),
    ("queue_forwarded_packets_total", "Packets that left for the link.", |queue| {
        queue.forwarded as f64
    }),
    ("queue_forwarded_bytes_total", "Their bytes, without the port's overhead.", |queue| {
        (queue.bits_forwarded / 8) as f64
    }),
    ("queue_marked_packets_total", "Packets turned into CE.", |queue| queue.ecn_marked as f64),
    ("queue_ecn_dropped_packets_total", "ECN-capable packets that the AQM dropped.", |queue| {
        queue.ecn_dropped as f64
    }),
    ("queue_non_ecn_dropped_packets_total", "Other packets that the AQM dropped.", |queue| {
        queue.non_ecn_dropped as f64
    }),
];

#[derive(Default)]
struct Page {
    text: String,
    family: &'static str,
}

impl Page {
    fn family(&mut self, name: &'static str, help: &str) {
        let kind = if name.ends_with("_total") {
            "counter"
        } else if name == "queue_delay_seconds" {
            "histogram"
        } else {
            "gauge"
        };
        // Writing to a string cannot fail.
        let _ = writeln!(self.text, "# HELP twolane_{name} {help}\n# TYPE twolane_{name} {kind}");
        self.family = name;
    }

    fn sample(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        // These are the format's only escapes. Any other character stands for itself within quotes.
        let label = |(name, text): &(&str, &str)| {
            format!(
                "{name}=\"{}\"",
                text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
            )
        };
        let labels: Vec<String> = labels.iter().map(label).collect();
        let labels =
            if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let _ = writeln!(self.text, "twolane_{}{suffix}{labels} {value}", self.family);
    }

    fn histogram(&mut self, labels: [(&str, &str); 2], queue: &QueueStats) {
        let (mut buckets, mut count) = (queue.delay.buckets().peekable(), 0);
        for bound in BOUNDS.map(Nanos::from_micros) {
            while let Some((_, packets)) = buckets.next_if(|&(delay, _)| delay <= bound) {
                count += packets;
            }
            self.sample(
                "_bucket",
                &[labels[0], labels[1], ("le", &bound.as_secs_f64().to_string())],
                count,
            );
        }
        self.sample("_bucket", &[labels[0], labels[1], ("le", "+Inf")], queue.forwarded);
        self.sample("_sum", &labels, queue.delay.total_secs_f64());
        self.sample("_count", &labels, queue.forwarded);
    }
}

pub(crate) fn render(snapshot: &Snapshot) -> String {
    let mut page = Page::default();
    counts(&mut page, snapshot);
    devices(&mut page, snapshot);
    tables(&mut page, snapshot);
    subscribers(&mut page, snapshot);
    switch(&mut page, snapshot);
    page.text
}

fn counts(page: &mut Page, snapshot: &Snapshot) {
    let ports = || snapshot.config.port_names().into_iter().zip(&snapshot.totals.ports);
    let queues = || {
        ports().flat_map(|(name, port)| {
            Class::ALL.map(|class| ([("port", name), ("queue", class.name())], port.queue(class)))
        })
    };
    for &(name, help, read) in PORTS {
        page.family(name, help);
        ports().for_each(|(name, port)| page.sample("", &[("port", name)], read(port)));
    }
    page.family("port_dropped_packets_total", "Packets dropped, by reason.");
    for (name, port) in ports() {
        DropReason::ALL.iter().for_each(|&reason| {
            page.sample("", &[("port", name), ("reason", reason.name())], port.drops[reason])
        });
    }
    for &(name, help, read) in QUEUES {
        page.family(name, help);
        queues().for_each(|(labels, queue)| page.sample("", &labels, read(queue)));
    }
    page.family("queue_delay_seconds", "The time that forwarded packets spent in the queue.");
    queues().for_each(|(labels, queue)| page.histogram(labels, queue));
}

fn devices(page: &mut Page, snapshot: &Snapshot) {
    let ports = || {
        snapshot
            .config
            .port_names()
            .into_iter()
            .zip(&snapshot.config.plane.ports)
            .zip(&snapshot.devices)
    };
    page.family("port_link_up", "1 while the port has a link.");
    ports().for_each(|((name, _), device)| {
        page.sample("", &[("port", name)], u8::from(device.has_link))
    });
    page.family(
        "port_held_down",
        "1 while the link is kept down, because the wire's other port has none.",
    );
    for ((name, _), device) in ports() {
        page.sample("", &[("port", name)], u8::from(device.is_held_down));
    }
    page.family(
        "device_restarts_total",
        "Restarts of a device that asked for one, hung or was removed.",
    );
    for ((name, _), device) in ports() {
        page.sample("", &[("port", name)], device.restarts);
    }
    page.family("port_rate_bytes_per_second", "The shaper's rate, if the port has one.");
    for ((name, settings), _) in ports() {
        settings.rate.into_iter().for_each(|rate| {
            page.sample("", &[("port", name)], rate.bits_per_second() as f64 / 8.0)
        });
    }
    page.family("port_overhead_bytes", "What the shaper charges beyond each frame.");
    ports().for_each(|((name, settings), _)| page.sample("", &[("port", name)], settings.overhead));
    page.family("device_lost_packets_total", "Losses that the NIC or the kernel counted.");
    for ((name, _), device) in ports() {
        device.losses.by_name().into_iter().for_each(|(reason, count)| {
            page.sample("", &[("port", name), ("reason", reason)], count)
        });
    }
}

fn tables(page: &mut Page, snapshot: &Snapshot) {
    let tables = || snapshot.config.plane.tables.iter().zip(&snapshot.totals.tables);
    page.family("table_misses_total", "Packets that matched no rule.");
    tables().for_each(|(table, stats)| page.sample("", &[("table", &table.name)], stats.misses));
    page.family(
        "rule_hits_total",
        "Packets that matched the rule, for the first 1000 rules of each table.",
    );
    for (table, stats) in tables() {
        table.rules.iter().zip(&stats.hits).take(MAX_RULES).for_each(|(rule, hits)| {
            page.sample("", &[("table", &table.name), ("rule", &rule.name)], hits)
        });
    }
    page.family("bridge_stations", "The addresses that the bridge knows.");
    snapshot.totals.stations.into_iter().for_each(|count| page.sample("", &[], count));
}

/// No label has an ID, since each new one would start a series that never ends.
fn subscribers(page: &mut Page, snapshot: &Snapshot) {
    let Some(roster) = snapshot.config.subscriber_table() else { return };
    page.family("subscribers", "The subscribers that are listed.");
    page.sample("", &[], roster.len());
    let Some(survey) = snapshot.interval.as_ref().map(|interval| &interval.json["subscribers"])
    else {
        return;
    };
    let directions = Direction::ALL.map(Direction::name);
    page.family(
        "subscribers_active",
        "The subscribers that had a packet in the last sample interval.",
    );
    directions
        .iter()
        .for_each(|&own| page.sample("", &[("direction", own)], number(&survey[own]["active"])));
    let rankings = [
        (
            "subscriber_top_bytes_per_second",
            "The ten highest rates in the last sample interval.",
            "busiest",
            "/bits_per_second",
            8.0,
        ),
        (
            "subscriber_top_delay_seconds",
            "The ten longest mean delays in the last sample interval.",
            "most_delayed",
            "/mean_delay_us/both",
            1e6,
        ),
    ];
    for (name, help, ranking, figure, unit) in rankings {
        page.family(name, help);
        for direction in directions {
            for (usage, rank) in items(&survey[direction][ranking]).zip(1_u8..) {
                let value = usage.pointer(figure).map_or(0.0, number) / unit;
                page.sample("", &[("direction", direction), ("rank", &rank.to_string())], value);
            }
        }
    }
}

fn switch(page: &mut Page, snapshot: &Snapshot) {
    let cpus = || snapshot.cpus.iter().map(usize::to_string);
    page.family("worker_busy_seconds_total", "The time that the worker spent moving packets.");
    cpus()
        .zip(&snapshot.loads)
        .for_each(|(cpu, load)| page.sample("", &[("cpu", &cpu)], load.busy.as_secs_f64()));
    page.family(
        "worker_longest_stall_seconds",
        "The worker's longest round in the last sample interval.",
    );
    let loads = snapshot.interval.as_ref().map_or(&snapshot.loads, |interval| &interval.loads);
    cpus().zip(loads).for_each(|(cpu, load)| {
        page.sample("", &[("cpu", &cpu)], load.longest_stall.as_secs_f64())
    });
    page.family("pool_buffers", "Packet buffers, by state.");
    page.sample("", &[("state", "free")], snapshot.pool.1);
    page.sample("", &[("state", "used")], snapshot.pool.0.saturating_sub(snapshot.pool.1));
    page.family("config_changes_total", "Uses of set and reload, by result.");
    ["applied", "refused"]
        .into_iter()
        .zip(snapshot.changes)
        .for_each(|(result, count)| page.sample("", &[("result", result)], count));
    page.family("start_time_seconds", "When the switch started, since 1970.");
    page.sample("", &[], snapshot.unix_time(Nanos::ZERO));
    page.family("build_info", "The versions of Twolane and DPDK.");
    page.sample(
        "",
        &[("version", env!("CARGO_PKG_VERSION")), ("dpdk", &dpdk_bindings::version())],
        1,
    );
}
