//! What holds a subscriber back, judged by how much of each rate above it is in use.

use pipelines::{
    Direction, Framing, Nanos, PortConfig, Rate, Subscriber, SubscriberConfig, SubscriberCounts,
    SubscriberStats, Usage,
};

use super::snapshot::Interval;
use super::tree::TreeCounts;
use crate::api::Limit;
use crate::config::Config;

/// A rate of which this much is in use is full.
const FULL: f64 = 0.97;
/// If none is, the fullest is to blame from here on. A Classic flow leaves its bottleneck idle at times.
const NEARLY_FULL: f64 = 0.8;

/// One subscriber, and all above it, at one moment.
pub(crate) struct Reading {
    pub(crate) at: Nanos,
    /// By direction.
    pub(crate) subscriber: [SubscriberStats; 2],
    pub(crate) nodes: TreeCounts,
    /// By port.
    pub(crate) link_bits: Vec<u64>,
}

/// How one direction of a subscriber has fared over some time.
#[derive(Default)]
pub(crate) struct Now {
    pub(crate) bits_per_second: f64,
    pub(crate) limited_by: Option<Limit>,
}

/// What one direction of a subscriber, and all above it, have sent over some time.
struct Period<'a> {
    length: Nanos,
    packets: u64,
    bytes: u64,
    /// Whether any of its packets had to wait, or was marked or dropped.
    is_held_back: bool,
    /// Whether it has had packets for a port. It need not use every member of a LAG.
    uses_port: &'a dyn Fn(usize) -> bool,
    nodes: &'a TreeCounts,
    /// By port.
    link_bits: &'a dyn Fn(usize) -> u64,
}

/// A rate that might be the limit.
struct Candidate {
    limit: Limit,
    rate: Option<Rate>,
    bits: f64,
}

pub(crate) fn between(
    config: &Config,
    subscriber: &Subscriber,
    direction: Direction,
    [before, after]: [&Reading; 2],
) -> Now {
    let Some(settings) = &config.plane.subscribers else { return Now::default() };
    let stats = [before, after].map(|reading| &reading.subscriber[direction as usize]);
    let has_queued = stats.iter().any(|stats| stats.queued != [0; 2]);
    let period = Period {
        length: after.at - before.at,
        packets: increase(stats, |counts| counts.forwarded),
        bytes: increase(stats, |counts| counts.bytes),
        is_held_back: has_queued || increase(stats, |counts| counts.marked + counts.dropped) > 0,
        uses_port: &|port| stats.iter().any(|stats| stats.uses_port(port)),
        nodes: &after.nodes.passed_since(&before.nodes),
        link_bits: &|port| after.link_bits[port].wrapping_sub(before.link_bits[port]),
    };
    judge(config, settings, subscriber, direction, &period)
}

/// The same over a sample `interval`, in which the subscriber had this `usage`.
pub(crate) fn in_interval(
    config: &Config,
    subscriber: &Subscriber,
    direction: Direction,
    interval: &Interval,
    usage: &Usage,
) -> Now {
    let Some(settings) = &config.plane.subscribers else { return Now::default() };
    let period = Period {
        length: interval.length,
        packets: usage.packets,
        bytes: usage.bytes,
        is_held_back: usage.is_backlogged || usage.marked > 0 || usage.dropped > 0,
        uses_port: &|port| usage.uses_port(port),
        nodes: &interval.nodes,
        link_bits: &|port| interval.ports[port].link_bits,
    };
    judge(config, settings, subscriber, direction, &period)
}

fn judge(
    config: &Config,
    settings: &SubscriberConfig,
    subscriber: &Subscriber,
    direction: Direction,
    period: &Period<'_>,
) -> Now {
    let link = &config.plane.ports[settings.ports[direction as usize]];
    let seconds = period.length.max(Nanos(1)).as_secs_f64();
    let bits = charged_bits(period, settings.framing.unwrap_or(link.framing()));

    let plan = subscriber.plans[direction as usize].max;
    let mut candidates = vec![Candidate { limit: Limit::Plan, rate: Some(plan), bits }];
    if let Some(network) = config.network() {
        for node in network.path(config.node_of(subscriber)).map(|node| &network.nodes()[node]) {
            candidates.push(Candidate {
                limit: Limit::Node { name: node.name.clone() },
                rate: node.max[direction as usize].filter(|_| !node.is_virtual),
                bits: 8.0 * period.nodes.of(&node.name, direction).link_bytes as f64,
            });
        }
    }
    for port in settings.ports_of(direction).filter(|&port| (period.uses_port)(port)) {
        let PortConfig { rate, trunk, .. } = config.plane.ports[port];
        let limit = Limit::Port { name: config.ports[port].name.clone() };
        let of_port = (period.link_bits)(port);
        candidates.push(Candidate { limit: limit.clone(), rate, bits: of_port as f64 });
        // A full trunk counts as a full port.
        if let Some(trunk) = trunk {
            let of_trunk: u64 = config.ports_beside(port).into_iter().map(period.link_bits).sum();
            candidates.push(Candidate { limit, rate: trunk.rate, bits: of_trunk as f64 });
        }
    }

    let fills_plan = bits >= FULL * seconds * plan.bits_per_second() as f64;
    let limited_by = (period.is_held_back || fills_plan)
        .then(|| lowest_full(candidates, seconds, 8.0 * f64::from(link.mtu)));
    Now { bits_per_second: bits / seconds, limited_by: limited_by.flatten() }
}

/// Over both queues.
fn increase(stats: [&SubscriberStats; 2], count: fn(&SubscriberCounts) -> u64) -> u64 {
    let [before, after] = stats.map(|stats| stats.queues.iter().map(count).sum::<u64>());
    after.saturating_sub(before)
}

/// It takes all frames to have had their mean length.
fn charged_bits(period: &Period<'_>, framing: Framing) -> f64 {
    let mean_len = period.bytes / period.packets.max(1);
    8.0 * period.packets as f64 * f64::from(framing.charge(mean_len as u32))
}

/// The `candidates` go upwards. Each may have sent a packet of so many bits just outside the `seconds`.
fn lowest_full(candidates: Vec<Candidate>, seconds: f64, packet_bits: f64) -> Option<Limit> {
    let mut fullest = None;
    let mut highest_use = NEARLY_FULL;
    for Candidate { limit, rate, bits } in candidates {
        let Some(rate) = rate else { continue };
        let used = (bits + packet_bits) / (seconds * rate.bits_per_second() as f64);
        if used >= FULL {
            return Some(limit);
        }
        if used >= highest_use {
            highest_use = used;
            fullest = Some(limit);
        }
    }
    fullest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_is_the_lowest_full_rate_or_else_the_fullest() {
        let limits =
            [Limit::Plan, Limit::Node { name: "ap".into() }, Limit::Port { name: "lan".into() }];
        for (used, expected) in [
            ([99.0, 100.0, 100.0], Some(0)),
            ([93.0, 99.0, 100.0], Some(1)),
            ([20.0, 90.0, 98.0], Some(2)),
            ([85.0, 90.0, 82.0], Some(1)),
            ([70.0, 10.0, 70.0], None),
        ] {
            let candidate = |(limit, percent): (&Limit, f64)| Candidate {
                limit: limit.clone(),
                rate: Rate::from_bits_per_second(100_000),
                bits: 1e3 * percent,
            };
            let candidates = limits.iter().zip(used).map(candidate).collect();
            assert_eq!(
                lowest_full(candidates, 1.0, 0.0),
                expected.map(|place: usize| limits[place].clone())
            );
        }
    }
}
