//! From the data plane's subscribers, and their counts, to the types of the [`api`].

use pipelines::{
    Class, Direction, Nanos, Rate, Subscriber, SubscriberStats, SubscriberTable, TopTalkers, Usage,
};

use super::convert;
use super::limit::{self, Reading};
use crate::api;
use crate::config::Config;

/// The subscribers that stood out over a time of `length`.
pub(crate) fn top_talkers(
    table: &SubscriberTable,
    top: &TopTalkers,
    length: Nanos,
) -> api::TopTalkers {
    // One that has been removed since is left out.
    let usage = |usage: &Usage| {
        let subscriber = table.get(usage.slot)?;
        Some(api::Usage {
            id: subscriber.id.clone(),
            name: subscriber.name.clone(),
            bits_per_second: 8e9 * usage.bytes as f64 / length.0.max(1) as f64,
            mean_delay_us: mean_delays(usage),
            p99_delay_us: p99_delays(usage),
            l_share: share(usage.l_bytes, usage.bytes),
            offered_bits_per_second: 8e9 * usage.offered_bytes() as f64 / length.0.max(1) as f64,
            dropped: usage.dropped.into(),
        })
    };
    let overload = |(slot, report)| {
        let id = table.get(slot)?.id.clone();
        Some(api::SubscriberOverloadReport { id, report: convert::overload_report(&report) })
    };
    let ranking = |direction: Direction| {
        let ranking = top.ranking(direction);
        api::Ranking {
            active: ranking.active(),
            active_in_l: ranking.active_in_l(),
            busiest: ranking.busiest().filter_map(usage).collect(),
            most_delayed: ranking.most_delayed().filter_map(usage).collect(),
            most_dropped: ranking.most_dropped().filter_map(usage).collect(),
            most_offered: ranking.most_offered().filter_map(usage).collect(),
            overloads: ranking.overloads().filter_map(overload).collect(),
            overloads_left_out: ranking.overloads_left_out(),
        }
    };
    api::TopTalkers { count: table.len(), rankings: api::Directions::from_fn(ranking) }
}

pub(crate) fn mean_delays(usage: &Usage) -> api::MeanDelays {
    let [l, c] = usage.mean_delays.map(|delay| delay.map(Nanos::as_micros_f64));
    api::MeanDelays { both: usage.mean_delay.as_micros_f64(), l, c }
}

pub(crate) fn p99_delays(usage: &Usage) -> api::Queues<Option<f64>> {
    api::Queues::from_fn(|class| usage.p99_delays[class as usize].map(Nanos::as_micros_f64))
}

/// `None` if `whole` is zero.
pub(crate) fn share(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

/// What the config says of one subscriber.
pub(crate) fn listing(config: &Config, subscriber: &Subscriber) -> api::SubscriberListing {
    describe(config, subscriber, |direction| plan(subscriber, direction))
}

/// One subscriber, with its totals at the later of two `readings`, and how it fared between them.
pub(crate) fn with_traffic(
    config: &Config,
    subscriber: &Subscriber,
    readings: [&Reading; 2],
) -> api::Subscriber {
    describe(config, subscriber, |direction| {
        let stats = &readings[1].subscriber[direction as usize];
        let [l, c] = &stats.queues;
        let now = limit::between(config, subscriber, direction, readings);
        api::SubscriberTraffic {
            plan: plan(subscriber, direction),
            queues: api::Queues::from_fn(|class| queue(stats, class)),
            base_probability: stats.base_probability.as_f64(),
            sanctioned: stats.sanctioned,
            bits_per_second: now.bits_per_second,
            limited_by: now.limited_by,
            l_share: share(l.bytes, l.bytes + c.bytes),
            measured: readings[1].measured.as_ref().map(|both| both[direction as usize].clone()),
            overload: api::SubscriberOverload {
                active: stats.is_overloaded,
                episodes: stats.overload_episodes,
                duration_s: stats.overload_duration.as_secs_f64(),
            },
        }
    })
}

pub(crate) fn describe<T>(
    config: &Config,
    subscriber: &Subscriber,
    direction: impl Fn(Direction) -> T,
) -> api::Subscriber<T> {
    let prefixes = subscriber.prefixes.iter();
    let mut nodes = Vec::new();
    if let Some(network) = config.network() {
        nodes.extend(
            network.path(config.node_of(subscriber)).map(|node| network.nodes()[node].name.clone()),
        );
        nodes.reverse();
    }
    api::Subscriber {
        id: subscriber.id.clone(),
        name: subscriber.name.clone(),
        addresses: prefixes.map(|(address, len)| format!("{address}/{len}")).collect(),
        nodes,
        suspended: subscriber.is_suspended,
        devices: subscriber.devices.clone(),
        directions: api::Directions::from_fn(direction),
    }
}

pub(crate) fn plan(subscriber: &Subscriber, direction: Direction) -> api::Plan {
    let plan = subscriber.plans[direction as usize];
    api::Plan {
        min_bps: plan.min.map_or(0, Rate::bits_per_second),
        max_bps: plan.max.bits_per_second(),
        aqm: subscriber.queues[direction as usize].map(|choice| choice.aqm.name().to_owned()),
    }
}

fn queue(stats: &SubscriberStats, class: Class) -> api::SubscriberQueue {
    let counts = &stats.queues[class as usize];
    let quantile = |quantile| counts.delay_quantile(quantile).as_micros_f64();
    api::SubscriberQueue {
        arrived: counts.arrived,
        presented: counts.presented,
        forwarded: counts.forwarded,
        bits_forwarded: counts.bytes.wrapping_mul(8),
        ecn_marked: counts.marked,
        ecn_dropped: counts.ecn_dropped,
        non_ecn_dropped: counts.non_ecn_dropped,
        dropped: counts.dropped,
        queued: stats.queued[class as usize],
        delay_us: api::SubscriberDelays {
            mean: counts.total_delay.as_micros_f64() / counts.forwarded.max(1) as f64,
            p50: quantile(0.5),
            p90: quantile(0.9),
            p99: quantile(0.99),
            p999: quantile(0.999),
            max: counts.max_delay.as_micros_f64(),
        },
        histogram_ns: counts.delay_buckets().map(|(delay, count)| (delay.0, count)).collect(),
    }
}
