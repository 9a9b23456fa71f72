//! The metrics of each port's classes, but for the default, which has the port's own queue.

use pipelines::{Class, PortStats};

use super::Metric;
use super::page::Page;
use crate::api::{self, ByName};

const QUEUE_METRICS: &[Metric<api::Queue>] = &[
    Metric {
        name: "class_forwarded_packets_total",
        help: "Packets that left the class's queue for the link.",
        value: |queue| queue.forwarded as f64,
    },
    Metric {
        name: "class_forwarded_bytes_total",
        help: "Their bytes, without the port's overhead.",
        value: |queue| (queue.bits_forwarded / 8) as f64,
    },
    Metric {
        name: "class_marked_packets_total",
        help: "Packets turned into CE.",
        value: |queue| queue.ecn_marked as f64,
    },
    Metric {
        name: "class_dropped_packets_total",
        help: "Packets dropped at the queue's tail or by its AQM.",
        value: |queue| queue.dropped() as f64,
    },
];

/// `counted` has the histograms of the `ports`.
pub(super) fn add(page: &mut Page, ports: &ByName<api::Port>, counted: &[PortStats]) {
    for metric in QUEUE_METRICS {
        page.begin(metric.name, metric.help);
        for (port, stats) in ports {
            for (name, class) in &stats.classes {
                for (queue, counts) in class.queues.iter() {
                    let labels =
                        [("port", port.as_str()), ("class", name), ("queue", queue.name())];
                    page.sample(&labels, (metric.value)(counts));
                }
            }
        }
    }
    let help = "The time that forwarded packets spent in the class's queue.";
    page.begin_as("histogram", "class_delay_seconds", help);
    for ((port, stats), counted) in ports.iter().zip(counted) {
        for name in stats.classes.keys() {
            let Some(class) = counted.class(name) else { continue };
            for queue in Class::ALL {
                let labels = [("port", port.as_str()), ("class", name), ("queue", queue.name())];
                page.histogram(&labels, &class.queue(queue).delay);
            }
        }
    }
}
