//! What holds a subscriber, a node or a port back, judged by how much of each rate is in use, and by round trips.

use pipelines::{
    Direction, Framing, Nanos, PortConfig, Rate, Subscriber, SubscriberConfig, SubscriberCounts,
    SubscriberStats, Usage,
};

use super::snapshot::Interval;
use super::tree::TreeCounts;
use crate::api::{Limit, Measured};
use crate::config::Config;
use crate::rtt::{Rise, Rises};

/// A rate of which this much is in use is full.
const FULL: f64 = 0.97;
/// If none is, the fullest is to blame from here on. A Classic flow leaves its bottleneck idle at times.
const NEARLY_FULL: f64 = 0.8;
/// A node or a port by itself counts as full from here on.
const SHOWN_FULL: f64 = 0.95;
/// Round trips that have risen by more show a queue outside the switch.
const QUEUE_BEYOND: Nanos = Nanos::from_millis(15);

/// One subscriber, and all above it, at one moment.
pub(crate) struct Reading {
    pub(crate) at: Nanos,
    /// By direction.
    pub(crate) subscriber: [SubscriberStats; 2],
    pub(crate) nodes: TreeCounts,
    /// By port.
    pub(crate) link_bits: Vec<u64>,
    pub(crate) rises: Rises,
    /// By direction, while round trips are measured.
    pub(crate) measured: Option<[Measured; 2]>,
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
    rises: &'a Rises,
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
        rises: &after.rises,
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
        rises: &interval.rises,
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
    let fills_plan = bits >= FULL * seconds * plan.bits_per_second() as f64;
    let mut limited_by = None;
    if period.is_held_back || fills_plan {
        let candidates = candidates(config, settings, (subscriber, direction), period, bits);
        limited_by = lowest_full(candidates, seconds, 8.0 * f64::from(link.mtu));
    }
    if limited_by.is_none() && period.packets > 0 {
        limited_by = beyond(config, settings, (subscriber, direction), period);
    }
    Now { bits_per_second: bits / seconds, limited_by }
}

fn shows_queue(rise: Option<&Rise>) -> bool {
    rise.is_some_and(|rise| rise.is_own && rise.time > QUEUE_BEYOND)
}

/// Whether the round trips of the node `name` show a queue outside the switch. They cannot tell its direction, so
/// that is taken to be the one in which more of the node's rate is in use.
fn has_queue_beyond(nodes: &TreeCounts, rises: &Rises, name: &str, direction: Direction) -> bool {
    let load = |direction: Direction| {
        let ceiling = nodes.network.ceiling(nodes.network.find(name), direction);
        nodes.of(name, direction).link_bytes as f64
            / ceiling.map_or(1.0, |rate| rate.bits_per_second() as f64)
    };
    shows_queue(rises.nodes.get(name))
        && Direction::ALL.into_iter().all(|other| load(other) <= load(direction))
}

/// The highest port or node above a subscriber that has a queue beyond it.
fn beyond(
    config: &Config,
    settings: &SubscriberConfig,
    (subscriber, direction): (&Subscriber, Direction),
    period: &Period<'_>,
) -> Option<Limit> {
    let has_risen =
        |&port: &usize| shows_queue(period.rises.ports.get(port).and_then(Option::as_ref));
    if let Some(port) =
        settings.ports_of(direction).filter(|&port| (period.uses_port)(port)).find(has_risen)
    {
        return Some(Limit::BeyondPort { name: config.ports[port].name.clone() });
    }
    if period.rises.nodes.is_empty() {
        return None;
    }
    let network = config.network()?;
    let names = network.path(config.node_of(subscriber)).map(|node| &network.nodes()[node].name);
    let name = names
        .filter(|name| has_queue_beyond(period.nodes, period.rises, name, direction))
        .last()?;
    Some(Limit::BeyondNode { name: name.clone() })
}

/// What has limited the node `name` itself in an `interval`: its own rate, or a link beyond the switch.
pub(crate) fn of_node(interval: &Interval, name: &str, direction: Direction) -> Option<Limit> {
    let nodes = &interval.nodes;
    let ceiling = nodes.network.ceiling(nodes.network.find(name), direction);
    let bits = 8.0 * nodes.of(name, direction).link_bytes as f64;
    let full_bits =
        |rate: Rate| SHOWN_FULL * interval.length.as_secs_f64() * rate.bits_per_second() as f64;
    if ceiling.is_some_and(|rate| bits >= full_bits(rate)) {
        return Some(Limit::Node { name: name.to_owned() });
    }
    has_queue_beyond(nodes, &interval.rises, name, direction)
        .then(|| Limit::BeyondNode { name: name.to_owned() })
}

/// The same for the port numbered `index`.
pub(crate) fn of_port(config: &Config, interval: &Interval, index: usize) -> Option<Limit> {
    let name = config.ports[index].name.clone();
    if interval.report.ports.get(&name).is_some_and(|port| port.utilization >= Some(SHOWN_FULL)) {
        return Some(Limit::Port { name });
    }
    shows_queue(interval.rises.ports.get(index).and_then(Option::as_ref))
        .then_some(Limit::BeyondPort { name })
}

/// The rates above a subscriber who has sent so many `bits`, upwards from its plan.
fn candidates(
    config: &Config,
    settings: &SubscriberConfig,
    (subscriber, direction): (&Subscriber, Direction),
    period: &Period<'_>,
    bits: f64,
) -> Vec<Candidate> {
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
    candidates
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
