//! From the data plane's counts to the statistics of the [`api`].

use pipelines::{
    DelayHistogram, DropReason, HandshakeCounts, Nanos, OverloadReport, PortStats, ProtectionStats,
    QueueStats, Rate, ScoredFlow, TopTalkers,
};

use super::sample::Load;
use super::snapshot::{Snapshot, Totals};
use super::{subscribers, unlisted};
use crate::api::{self, ByName};
use crate::config::Config;

/// What both a replay and a running switch report.
pub(crate) fn totals(config: &Config, totals: &Totals) -> api::Stats {
    let subscribers = config.subscriber_table().map(|table| api::Subscribers {
        count: table.len(),
        rankings: None,
        unlisted: unlisted::counts(config, totals),
        skipped: config.skipped_rows().cloned().unwrap_or_default(),
        fallback: config.list_fallback().map(str::to_owned),
        observing: config.is_observing(),
    });
    api::Stats {
        format: api::FORMAT,
        elapsed_s: totals.elapsed.as_secs_f64(),
        ports: by_port(config, |index| api::Port {
            measured: totals.tcp.as_ref().map(|ports| ports[index].clone()),
            ..port(config, index, &totals.ports[index])
        }),
        tables: totals.tables(config),
        meters: totals.pipeline.meters(&config.plane),
        stages: totals.pipeline.stages(&config.plane),
        bridge: totals.stations.map(|stations| api::Bridge { stations }),
        subscribers,
        live: None,
    }
}

/// All that a running switch reports.
pub(crate) fn live_stats(snapshot: &Snapshot) -> api::Stats {
    let mut stats = totals(&snapshot.config, &snapshot.totals);
    for (index, port) in stats.ports.values_mut().enumerate() {
        port.device = Some(device(snapshot, index));
    }
    stats.live = Some(api::Live {
        started_unix_s: snapshot.unix_time(Nanos::ZERO),
        workers: workers(&snapshot.cpus, &snapshot.loads, snapshot.totals.elapsed),
        pool: snapshot.pool,
        changes: snapshot.changes,
        interval: snapshot.interval.as_ref().map(|interval| interval.report.clone()),
    });
    stats
}

/// Gives each queue of `stats` its whole histogram.
pub(crate) fn add_histograms(stats: &mut api::Stats, totals: &Totals) {
    let buckets =
        |queue: &QueueStats| queue.delay.buckets().map(|(delay, count)| (delay.0, count)).collect();
    for (port, counted) in stats.ports.values_mut().zip(&totals.ports) {
        port.queues.l.histogram_ns = Some(buckets(&counted.l));
        port.queues.c.histogram_ns = Some(buckets(&counted.c));
    }
}

/// The interval from `start` on, in which the workers counted `ports` and `loads`.
pub(super) fn interval(
    snapshot: &Snapshot,
    start: Nanos,
    length: Nanos,
    ports: &[PortStats],
    loads: &[Load],
    top_talkers: Option<&TopTalkers>,
) -> api::Interval {
    let config = &snapshot.config;
    let subscribers = match (config.subscriber_table(), top_talkers) {
        (Some(table), Some(top)) => Some(subscribers::top_talkers(table, top, length)),
        _ => None,
    };
    api::Interval {
        start_s: start.as_secs_f64(),
        duration_s: length.as_secs_f64(),
        ports: by_port(config, |index| port_interval(config, index, &ports[index], length)),
        workers: workers(&snapshot.cpus, loads, length),
        subscribers,
    }
}

/// Something of each port, made from the port's index.
pub(crate) fn by_port<T>(config: &Config, item: impl Fn(usize) -> T) -> ByName<T> {
    config.ports.iter().enumerate().map(|(index, port)| (port.name.clone(), item(index))).collect()
}

fn port_counts(config: &Config, stats: &PortStats) -> api::PortCounts {
    let ecn = stats.rx_ecn;
    let tcp = api::Tcp { syn: handshakes(stats.tcp.syn), syn_ack: handshakes(stats.tcp.syn_ack) };
    let drops =
        DropReason::ALL.iter().map(|&reason| (reason.name().to_owned(), stats.drops[reason]));
    api::PortCounts {
        rx_packets: stats.rx_packets,
        copies: stats.copies,
        tx_packets: stats.tx_packets,
        queued: stats.queued,
        handed_over: stats.handed_over,
        drops: drops.collect(),
        link_bits: stats.link_bits,
        capacity_bits: stats.capacity_bits,
        lost_link_time_s: stats.lost_link_time.as_secs_f64(),
        rx_ecn: api::EcnCounts { not_ect: ecn.not_ect, ect0: ecn.ect0, ect1: ecn.ect1, ce: ecn.ce },
        tcp: config.plane.counts_handshakes.then_some(tcp),
    }
}

fn handshakes(counts: HandshakeCounts) -> api::Handshakes {
    api::Handshakes { none: counts.none, classic: counts.classic, accurate: counts.accurate }
}

/// The totals of the port numbered `index`, without its device.
pub(crate) fn port(config: &Config, index: usize, stats: &PortStats) -> api::Port {
    let subscribers = config.plane.subscribers.as_ref();
    let direction = subscribers.and_then(|subscribers| subscribers.direction(index));
    api::Port {
        counts: port_counts(config, stats),
        queues: api::Queues::from_fn(|class| api::Queue::from(stats.queue(class))),
        base_probability: stats.base_probability.as_f64(),
        qprot: qprot(&stats.protection),
        overload: overload(stats),
        classes: by_class(config, index, stats, class),
        subscribers: direction.map(|direction| direction.name().to_owned()),
        measured: None,
        device: None,
    }
}

fn overload(stats: &PortStats) -> api::Overload {
    api::Overload {
        active: stats.overload.is_active,
        episodes: stats.overload.episodes,
        duration_s: stats.overload.duration.as_secs_f64(),
        reports: stats.overload.reports().map(overload_report).collect(),
    }
}

/// Something of each class but the default, made from its part of the `stats` of the port numbered `index`.
pub(crate) fn by_class<T>(
    config: &Config,
    index: usize,
    stats: &PortStats,
    item: impl Fn(&PortStats) -> T,
) -> ByName<T> {
    let of_class =
        |name: &str| stats.class(name).map_or_else(|| item(&PortStats::default()), &item);
    let classes = config.plane.ports[index].classes.iter();
    classes.map(|class| (class.name.clone(), of_class(&class.name))).collect()
}

fn class(stats: &PortStats) -> api::TrafficClass {
    api::TrafficClass {
        tx_packets: stats.tx_packets,
        queued: stats.queued,
        link_bits: stats.link_bits,
        queues: api::Queues::from_fn(|class| api::Queue::from(stats.queue(class))),
        base_probability: stats.base_probability.as_f64(),
        qprot: qprot(&stats.protection),
        overload: overload(stats),
    }
}

pub(crate) fn device(snapshot: &Snapshot, index: usize) -> api::Device {
    let device = &snapshot.devices[index];
    api::Device {
        driver: device.driver.to_owned(),
        link_up: device.has_link,
        rate_bps: snapshot.config.plane.ports[index].rate.map(Rate::bits_per_second),
        losses: device.losses,
        held_down: device.is_held_down,
        restarts: device.restarts,
    }
}

/// The port numbered `index` over a time of `length`: its counts, and what follows from them.
pub(crate) fn port_interval(
    config: &Config,
    index: usize,
    stats: &PortStats,
    length: Nanos,
) -> api::PortInterval {
    let queue = |queue: &QueueStats| {
        api::QueueInterval {
            counts: api::Queue::from(queue),
            bits_per_second: ratio(queue.bits_forwarded, length.as_secs_f64()),
            // A packet can be marked in an earlier interval than the one that it leaves in.
            mark_probability: ratio(queue.ecn_marked, queue.forwarded as f64).min(1.0),
            drop_probability: ratio(queue.dropped(), (queue.forwarded + queue.dropped()) as f64),
        }
    };
    let queues = |stats: &PortStats| api::Queues::from_fn(|class| queue(stats.queue(class)));
    let class = |stats: &PortStats| api::ClassInterval {
        queues: queues(stats),
        base_probability: stats.base_probability.as_f64(),
    };
    let has_rate = config.plane.ports[index].nominal_rate().is_some();
    let capacity = has_rate.then_some(stats.capacity_bits as f64);
    api::PortInterval {
        counts: port_counts(config, stats),
        queues: queues(stats),
        classes: by_class(config, index, stats, class),
        base_probability: stats.base_probability.as_f64(),
        qprot: qprot(&stats.protection),
        overload: api::OverloadState { active: stats.overload.is_active },
        link_rate_bps: has_rate.then(|| ratio(stats.capacity_bits, length.as_secs_f64())),
        utilization: capacity.map(|capacity| ratio(stats.link_bits, capacity).min(1.0)),
        measured: None,
    }
}

/// Zero if `whole` is.
fn ratio(part: u64, whole: f64) -> f64 {
    if whole > 0.0 { part as f64 / whole } else { 0.0 }
}

impl From<&QueueStats> for api::Queue {
    fn from(queue: &QueueStats) -> Self {
        Self {
            arrived: queue.arrived,
            presented: queue.presented,
            forwarded: queue.forwarded,
            bits_forwarded: queue.bits_forwarded,
            ecn_marked: queue.ecn_marked,
            ecn_dropped: queue.ecn_dropped,
            non_ecn_dropped: queue.non_ecn_dropped,
            delay_us: delays(&queue.delay),
            histogram_ns: None,
        }
    }
}

fn delays(histogram: &DelayHistogram) -> api::Delays {
    let quantile = |quantile: f64| {
        if histogram.count() == 0 { 0.0 } else { histogram.quantile(quantile).as_micros_f64() }
    };
    api::Delays {
        mean: histogram.mean().as_micros_f64(),
        p50: quantile(0.5),
        p90: quantile(0.9),
        p99: quantile(0.99),
        p999: quantile(0.999),
        max: histogram.max().as_micros_f64(),
    }
}

pub(crate) fn qprot(stats: &ProtectionStats) -> api::Qprot {
    let flow = |listed: &ScoredFlow| api::ScoredFlow {
        flow: listed.flow.to_string(),
        peak_score_us: listed.peak_score.as_micros_f64(),
        sanctioned: listed.sanctioned,
        last_seen_s: listed.last_seen.as_secs_f64(),
    };
    api::Qprot {
        scored: stats.scored,
        dregs: stats.dregs,
        sanctioned: stats.sanctioned,
        redirected_flows: stats.redirected_flows,
        flows: stats.flows.iter().map(flow).collect(),
    }
}

pub(crate) fn overload_report(report: &OverloadReport) -> api::OverloadReport {
    api::OverloadReport {
        start_s: report.start.as_secs_f64(),
        duration_s: report.duration.as_secs_f64(),
        episodes: report.episodes,
        ongoing: report.is_ongoing,
    }
}

/// `loads` were counted over `time`.
fn workers(cpus: &[usize], loads: &[Load], time: Nanos) -> Vec<api::Worker> {
    let worker = |(&cpu, load): (&usize, &Load)| api::Worker {
        cpu,
        load: (load.busy.0 as f64 / time.0.max(1) as f64).min(1.0),
        longest_stall_us: load.longest_stall.as_micros_f64(),
    };
    cpus.iter().zip(loads).map(worker).collect()
}
