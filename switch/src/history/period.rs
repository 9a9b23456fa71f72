//! The figures of all subjects for one step of the history, from the sample intervals in it.

use indexmap::IndexMap;
use pipelines::{Class, Direction, Nanos, NodeCounts, Usage};

use super::figures::Figures;
use crate::api::{Limit, Measured, Subject};
use crate::config::Config;
use crate::stats::limit;
use crate::stats::snapshot::{Interval, Usages};

#[derive(Debug, Clone)]
pub struct Period {
    /// In seconds since 1970. It is a multiple of the length.
    pub start: u64,
    pub length_s: u64,
    /// The part of that which has been counted.
    pub measured_s: f64,
    /// By direction. A port has only the first. An idle subject is not there.
    pub figures: IndexMap<Subject, [Figures; 2]>,
}

/// The names that a subject's directions have.
pub(super) fn direction_names(subject: &Subject) -> &'static [&'static str] {
    match subject {
        Subject::Port(_) => &["out"],
        Subject::Node(_) | Subject::Subscriber(_) => &["download", "upload"],
    }
}

fn micros(time: Nanos) -> u64 {
    time.0 / 1000
}

impl Period {
    /// The empty one of this length that has the time `unix_s`.
    pub fn around(unix_s: u64, length_s: u64) -> Self {
        Self {
            start: unix_s - unix_s % length_s,
            length_s,
            measured_s: 0.0,
            figures: IndexMap::new(),
        }
    }

    pub(super) fn end(&self) -> u64 {
        self.start + self.length_s
    }

    /// Adds an `interval` of a switch that ran on `config`, with the `usages` of its subscribers.
    pub(super) fn add(&mut self, config: &Config, interval: &Interval, usages: Option<&Usages>) {
        self.measured_s += interval.length.as_secs_f64();
        for index in 0..config.ports.len() {
            self.add_port(config, interval, index);
        }
        for direction in Direction::ALL {
            let counts = &interval.nodes.counts[direction as usize];
            for (node, counts) in interval.nodes.network.nodes().iter().zip(counts) {
                self.add_node(interval, (&node.name, direction), counts);
            }
            let Some(usages) = usages else { continue };
            for usage in &usages.lists[direction as usize] {
                self.add_subscriber(interval, usages, direction, usage);
            }
        }
    }

    fn add_port(&mut self, config: &Config, interval: &Interval, index: usize) {
        let stats = &interval.ports[index];
        let queues = Class::ALL.map(|class| stats.queue(class));
        let figures = Figures {
            bits: stats.link_bits,
            forwarded: queues.map(|queue| queue.forwarded),
            total_delay_us: queues.map(|queue| (1e6 * queue.delay.total_secs_f64()) as u64),
            marked: queues.iter().map(|queue| queue.ecn_marked).sum(),
            dropped: stats.drops.total(),
            ..Figures::default()
        };
        let extras = (
            limit::of_port(config, interval, index),
            interval.tcp.as_ref().map(|tcp| &tcp.ports[index]),
        );
        self.add_figures(
            (Subject::Port(config.ports[index].name.clone()), 0),
            figures,
            extras,
            interval,
        );
    }

    fn add_node(
        &mut self,
        interval: &Interval,
        (name, direction): (&str, Direction),
        counts: &NodeCounts,
    ) {
        let figures = Figures {
            bits: 8 * counts.link_bytes,
            forwarded: counts.forwarded,
            total_delay_us: counts.total_delay.map(micros),
            marked: counts.marked,
            dropped: counts.dropped,
            ..Figures::default()
        };
        let extras =
            (limit::of_node(interval, name, direction), interval.measured_at_node(name, direction));
        self.add_figures(
            (Subject::Node(name.to_owned()), direction as usize),
            figures,
            extras,
            interval,
        );
    }

    fn add_subscriber(
        &mut self,
        interval: &Interval,
        usages: &Usages,
        direction: Direction,
        usage: &Usage,
    ) {
        let config = &usages.config;
        let Some(subscriber) = config.subscriber_table().and_then(|table| table.get(usage.slot))
        else {
            return;
        };
        let now = limit::in_interval(config, subscriber, direction, interval, usage);
        let forwarded = Class::ALL.map(|class| usage.packets_in(class));
        let total_delay = |class: usize| {
            usage.mean_delays[class].unwrap_or_default().0.saturating_mul(forwarded[class])
        };
        let figures = Figures {
            bits: (now.bits_per_second * interval.length.as_secs_f64()).round() as u64,
            forwarded,
            total_delay_us: [0, 1].map(|class| micros(Nanos(total_delay(class)))),
            marked: usage.marked.into(),
            dropped: usage.dropped.into(),
            ..Figures::default()
        };
        let extras = (now.limited_by, usages.measured(usage.slot, direction));
        self.add_figures(
            (Subject::Subscriber(subscriber.id.clone()), direction as usize),
            figures,
            extras,
            interval,
        );
    }

    /// Adds the `figures` of the queues, with what limited them and what was measured of their TCP.
    fn add_figures(
        &mut self,
        (subject, direction): (Subject, usize),
        mut figures: Figures,
        (limit, measured): (Option<Limit>, Option<&Measured>),
        interval: &Interval,
    ) {
        if let Some(measured) = measured {
            let round_trips = measured.rtt_us.both;
            figures.rtt_samples = round_trips.samples;
            figures.total_rtt_us =
                (round_trips.p50.unwrap_or(0.0) * round_trips.samples as f64) as u64;
            figures.retransmits = measured.retransmits;
        }
        if let Some(limit) = limit {
            figures.limited_ms = interval.length.0.div_ceil(1_000_000);
            figures.limit = Some((limit, figures.limited_ms));
        }
        figures.peak = (figures.bits as f64 / interval.length.as_secs_f64()) as u64;
        if figures != Figures::default() {
            self.figures.entry(subject).or_default()[direction].add(&figures);
        }
    }
}
