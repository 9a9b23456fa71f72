//! A snapshot in Prometheus's text format. Every metric's name starts with `twolane_`.

mod classes;
mod measured;
mod page;
mod pipeline;
mod subscribers;
mod tree;

use pipelines::{Class, Nanos};

use self::page::Page;
use crate::api;
use crate::stats::convert;
use crate::stats::snapshot::Snapshot;

/// A metric with one series for each `T`.
struct Metric<T> {
    name: &'static str,
    help: &'static str,
    value: fn(&T) -> f64,
}

const PORT_METRICS: &[Metric<api::Port>] = &[
    Metric {
        name: "port_received_packets_total",
        help: "Packets received.",
        value: |port| port.counts.rx_packets as f64,
    },
    Metric {
        name: "port_copied_packets_total",
        help: "Copies made by flooding and mirroring.",
        value: |port| port.counts.copies as f64,
    },
    Metric {
        name: "port_sent_packets_total",
        help: "Packets sent.",
        value: |port| port.counts.tx_packets as f64,
    },
    Metric {
        name: "port_queued_packets",
        help: "Packets that wait to be sent.",
        value: |port| port.counts.queued as f64,
    },
    Metric {
        name: "port_base_probability",
        help: "The base probability p'.",
        value: |port| port.base_probability,
    },
    Metric {
        name: "port_overload",
        help: "1 while the queue is in overload.",
        value: |port| f64::from(port.overload.active),
    },
    Metric {
        name: "port_overload_episodes_total",
        help: "Times that the queue entered overload.",
        value: |port| port.overload.episodes as f64,
    },
    Metric {
        name: "port_overload_seconds_total",
        help: "Time spent in overload.",
        value: |port| port.overload.duration_s,
    },
    Metric {
        name: "port_lost_link_seconds_total",
        help: "Time that the link stood idle although packets were waiting.",
        value: |port| port.counts.lost_link_time_s,
    },
    Metric {
        name: "qprot_scored_packets_total",
        help: "Packets that queue protection scored.",
        value: |port| port.qprot.scored as f64,
    },
    Metric {
        name: "qprot_dregs_packets_total",
        help: "Scored packets that shared the dregs.",
        value: |port| port.qprot.dregs as f64,
    },
    Metric {
        name: "qprot_sanctioned_packets_total",
        help: "Packets sent to C instead of L.",
        value: |port| port.qprot.sanctioned as f64,
    },
    Metric {
        name: "qprot_redirected_flows_total",
        help: "Flows sent to C as a whole.",
        value: |port| port.qprot.redirected_flows as f64,
    },
];

const QUEUE_METRICS: &[Metric<api::Queue>] = &[
    Metric {
        name: "queue_arrived_packets_total",
        help: "Packets classified into the queue.",
        value: |queue| queue.arrived as f64,
    },
    Metric {
        name: "queue_presented_packets_total",
        help: "Packets that found room in the buffer.",
        value: |queue| queue.presented as f64,
    },
    Metric {
        name: "queue_forwarded_packets_total",
        help: "Packets that left for the link.",
        value: |queue| queue.forwarded as f64,
    },
    Metric {
        name: "queue_forwarded_bytes_total",
        help: "Their bytes, without the port's overhead.",
        value: |queue| (queue.bits_forwarded / 8) as f64,
    },
    Metric {
        name: "queue_marked_packets_total",
        help: "Packets turned into CE.",
        value: |queue| queue.ecn_marked as f64,
    },
    Metric {
        name: "queue_ecn_dropped_packets_total",
        help: "ECN-capable packets that the AQM dropped.",
        value: |queue| queue.ecn_dropped as f64,
    },
    Metric {
        name: "queue_non_ecn_dropped_packets_total",
        help: "Other packets that the AQM dropped.",
        value: |queue| queue.non_ecn_dropped as f64,
    },
];

const DEVICE_METRICS: &[Metric<api::Device>] = &[
    Metric {
        name: "port_link_up",
        help: "1 while the port has a link.",
        value: |device| f64::from(device.link_up),
    },
    Metric {
        name: "port_held_down",
        help: "1 while the link is kept down, because the wire's other port has none.",
        value: |device| f64::from(device.held_down),
    },
    Metric {
        name: "device_restarts_total",
        help: "Restarts of a device that asked for one, hung or was removed.",
        value: |device| device.restarts as f64,
    },
];

pub(crate) fn render(snapshot: &Snapshot) -> String {
    let mut page = Page::default();
    ports(&mut page, snapshot);
    devices(&mut page, snapshot);
    pipeline::add(&mut page, snapshot);
    bridge(&mut page, snapshot);
    subscribers::add(&mut page, snapshot);
    measured::ports(&mut page, snapshot);
    tree::nodes(&mut page, snapshot);
    switch(&mut page, snapshot);
    page.text
}

fn ports(page: &mut Page, snapshot: &Snapshot) {
    let config = &snapshot.config;
    let counted = &snapshot.totals.ports;
    let ports = convert::by_port(config, |index| convert::port(config, index, &counted[index]));
    for metric in PORT_METRICS {
        page.begin(metric.name, metric.help);
        for (name, port) in &ports {
            page.sample(&[("port", name)], (metric.value)(port));
        }
    }
    page.begin("port_dropped_packets_total", "Packets dropped, by reason.");
    for (name, port) in &ports {
        for (reason, count) in &port.counts.drops {
            page.sample(&[("port", name), ("reason", reason)], count);
        }
    }
    uptake(page, &ports);
    for metric in QUEUE_METRICS {
        page.begin(metric.name, metric.help);
        for (name, port) in &ports {
            for (class, queue) in port.queues.iter() {
                page.sample(&[("port", name), ("queue", class.name())], (metric.value)(queue));
            }
        }
    }
    let help = "The time that forwarded packets spent in the queue.";
    page.begin_as("histogram", "queue_delay_seconds", help);
    for (name, port) in ports.keys().zip(counted) {
        for class in Class::ALL {
            page.histogram(&[("port", name), ("queue", class.name())], &port.queue(class).delay);
        }
    }
    classes::add(page, &ports, counted);
}

fn uptake(page: &mut Page, ports: &api::ByName<api::Port>) {
    page.begin("port_received_ecn_packets_total", "IP packets received, by their ECN codepoint.");
    for (name, port) in ports {
        for (ecn, count) in port.counts.rx_ecn.by_name() {
            page.sample(&[("port", name), ("ecn", ecn)], count);
        }
    }
    let help =
        "With stats.tcp, the SYNs and SYN/ACKs received, by the ECN that they ask for or grant.";
    page.begin("port_tcp_handshakes_total", help);
    for (name, port) in ports {
        let Some(tcp) = &port.counts.tcp else { continue };
        for (segment, handshakes) in tcp.by_name() {
            for (ecn, count) in handshakes.by_name() {
                page.sample(&[("port", name), ("segment", segment), ("ecn", ecn)], count);
            }
        }
    }
}

fn devices(page: &mut Page, snapshot: &Snapshot) {
    let devices = convert::by_port(&snapshot.config, |index| convert::device(snapshot, index));
    for metric in DEVICE_METRICS {
        page.begin(metric.name, metric.help);
        for (name, device) in &devices {
            page.sample(&[("port", name)], (metric.value)(device));
        }
    }
    page.begin("port_rate_bytes_per_second", "The shaper's rate, if the port has one.");
    for (name, device) in &devices {
        if let Some(bits) = device.rate_bps {
            page.sample(&[("port", name)], bits as f64 / 8.0);
        }
    }
    page.begin("port_overhead_bytes", "What the shaper charges beyond each frame.");
    for (name, settings) in devices.keys().zip(&snapshot.config.plane.ports) {
        page.sample(&[("port", name)], settings.framing().overhead);
    }
    page.begin("device_lost_packets_total", "Losses that the NIC or the kernel counted.");
    for (name, device) in &devices {
        for (reason, count) in device.losses.by_name() {
            page.sample(&[("port", name), ("reason", reason)], count);
        }
    }
}

fn bridge(page: &mut Page, snapshot: &Snapshot) {
    page.begin("bridge_stations", "The addresses that the bridge knows.");
    if let Some(count) = snapshot.totals.stations {
        page.sample(&[], count);
    }
}

fn switch(page: &mut Page, snapshot: &Snapshot) {
    let cpus: Vec<String> = snapshot.cpus.iter().map(usize::to_string).collect();
    page.begin("worker_busy_seconds_total", "The time that the worker spent moving packets.");
    for (cpu, load) in cpus.iter().zip(&snapshot.loads) {
        page.sample(&[("cpu", cpu)], load.busy.as_secs_f64());
    }
    let help = "The worker's longest round in the last sample interval.";
    page.begin("worker_longest_stall_seconds", help);
    let loads = snapshot.interval.as_ref().map_or(&snapshot.loads, |interval| &interval.loads);
    for (cpu, load) in cpus.iter().zip(loads) {
        page.sample(&[("cpu", cpu)], load.longest_stall.as_secs_f64());
    }
    page.begin("pool_buffers", "Packet buffers, by state.");
    page.sample(&[("state", "free")], snapshot.pool.free);
    page.sample(&[("state", "used")], snapshot.pool.size.saturating_sub(snapshot.pool.free));
    page.begin("config_changes_total", "Uses of set and reload, by result.");
    page.sample(&[("result", "applied")], snapshot.changes.applied);
    page.sample(&[("result", "refused")], snapshot.changes.refused);
    page.begin("start_time_seconds", "When the switch started, since 1970.");
    page.sample(&[], snapshot.unix_time(Nanos::ZERO));
    page.begin("build_info", "The versions of Twolane and DPDK.");
    page.sample(&[("version", env!("CARGO_PKG_VERSION")), ("dpdk", &dpdk_bindings::version())], 1);
}
