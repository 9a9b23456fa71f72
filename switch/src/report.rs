//! The totals of a run or a replay, as JSON and as a table.

use dpdk_bindings::DeviceStats;
use pipelines::{Class, DelayHistogram, DropReason, Nanos, PortStats, QueueStats};
use serde_json::{Map, Value, json};

use crate::text::columns;

/// The version of the JSON format. Keys may be added within a version.
const FORMAT: u32 = 1;

pub(crate) struct Report<'a> {
    pub(crate) elapsed: Nanos,
    pub(crate) names: Vec<&'a str>,
    pub(crate) ports: Vec<PortStats>,
    pub(crate) live: Option<Live>,
}

/// What only a live run has.
pub(crate) struct Live {
    /// For each port, its driver's name and its own counters.
    pub(crate) devices: Vec<(&'static str, DeviceStats)>,
    pub(crate) pool_size: u32,
    pub(crate) pool_free: u32,
}

fn delays(delay: &DelayHistogram) -> [(&'static str, Nanos); 5] {
    [
        ("mean", delay.mean()),
        ("p50", delay.quantile(0.5)),
        ("p99", delay.quantile(0.99)),
        ("p999", delay.quantile(0.999)),
        ("max", delay.max()),
    ]
}

fn queue_json(queue: &QueueStats) -> Value {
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

fn port_json(port: &PortStats) -> Value {
    json!({
        "rx_packets": port.rx_packets,
        "tx_packets": port.tx_packets,
        "queued": port.queued,
        "drops": Value::from_iter(DropReason::ALL.iter().map(|&reason| (reason.name(), port.drops[reason]))),
        "queues": Value::from_iter(Class::ALL.map(|class| (class.name(), queue_json(port.queue(class))))),
    })
}

fn device_losses(stats: &DeviceStats) -> [(&'static str, u64); 3] {
    [("rx_missed", stats.rx_missed), ("rx_errors", stats.rx_errors), ("tx_errors", stats.tx_errors)]
}

impl Report<'_> {
    fn device(&self, port: usize) -> Option<&(&'static str, DeviceStats)> {
        self.live.as_ref()?.devices.get(port)
    }

    pub(crate) fn to_json(&self) -> Value {
        let mut ports = Map::new();
        for (index, (&name, stats)) in self.names.iter().zip(&self.ports).enumerate() {
            let mut port = port_json(stats);
            if let Some((driver, losses)) = self.device(index) {
                port["driver"] = json!(driver);
                port["device"] = Value::from_iter(device_losses(losses));
            }
            ports.insert(name.to_owned(), port);
        }
        let mut report =
            json!({ "format": FORMAT, "elapsed_s": self.elapsed.as_secs_f64(), "ports": ports });
        if let Some(live) = &self.live {
            report["pool"] = json!({ "size": live.pool_size, "free": live.pool_free });
        }
        report
    }

    pub(crate) fn to_table(&self) -> String {
        let header = |titles: &str| vec![titles.split(',').map(String::from).collect::<Vec<_>>()];
        let mut ports = header("port,received,sent,dropped");
        let mut queues = header("port,queue,forwarded,marked,dropped,mean ms,p99 ms,max ms");
        let mut notes = Vec::new();
        for (index, (&name, port)) in self.names.iter().zip(&self.ports).enumerate() {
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
                let dropped =
                    queue.arrived - queue.presented + queue.ecn_dropped + queue.non_ecn_dropped;
                let [mean, _, p99, _, max] =
                    delays(&queue.delay).map(|(_, delay)| delay.as_secs_f64() * 1e3);
                let mut row = vec![name.to_owned(), class.name().to_uppercase()];
                row.extend(
                    [queue.forwarded, queue.ecn_marked, dropped].map(|count| count.to_string()),
                );
                row.extend([mean, p99, max].map(|millis| format!("{millis:.3}")));
                queues.push(row);
            }
        }
        let mut text = format!("{}\n{}", columns(&ports, 1), columns(&queues, 2));
        if !notes.is_empty() {
            text += &format!("\n{}", columns(&[header("port,loss,packets"), notes].concat(), 2));
        }
        text
    }
}
