//! Round trips and retransmissions by port, node and subscriber.
//!
//! A port has histograms. Nodes and subscribers are many, and so keep only their latest samples.

use std::collections::{HashMap, HashSet, VecDeque};

use pipelines::{
    Class, DelayHistogram, Direction, Nanos, PlaneConfig, SegmentCounts, SubscriberConfig,
    TcpEvent, TcpFinding, TcpFindings,
};

use crate::api::{self, Queues};

const SAMPLES_OF_SUBSCRIBER: usize = 64;
const SAMPLES_OF_NODE: usize = 512;

#[derive(Default)]
struct PortTally {
    counts: SegmentCounts,
    /// By [`Class`], and then of both. They are large, and so come with the first sample.
    round_trips: Option<Box<[DelayHistogram; 3]>>,
}

impl PortTally {
    fn add_round_trip(&mut self, queue: Class, time: Nanos) {
        let [l, c, both] = &mut **self.round_trips.get_or_insert_default();
        both.record(time, 1);
        (if queue == Class::L { l } else { c }).record(time, 1);
    }

    fn report(&self) -> api::Measured {
        let of = |histogram: &DelayHistogram| {
            let quantile = |quantile| {
                (histogram.count() > 0).then(|| histogram.quantile(quantile).as_micros_f64())
            };
            api::RoundTrips { samples: histogram.count(), p50: quantile(0.5), p99: quantile(0.99) }
        };
        let [l, c, both] =
            self.round_trips.as_ref().map(|all| all.each_ref().map(of)).unwrap_or_default();
        api::Measured {
            tcp_segments: Some(api::Segments {
                followed: self.counts.followed,
                unfollowed: self.counts.unfollowed,
            }),
            ..measured(both, Queues { l, c }, self.counts.retransmitted)
        }
    }
}

/// `retransmits` are by [`Class`].
fn measured(
    both: api::RoundTrips,
    queues: Queues<api::RoundTrips>,
    retransmits: [u64; 2],
) -> api::Measured {
    api::Measured {
        rtt_us: api::SplitRoundTrips { both, queues },
        retransmits: retransmits.iter().sum(),
        retransmits_by_queue: Queues::from_fn(|class| retransmits[class as usize]),
        tcp_segments: None,
    }
}

/// Each array is by [`Class`].
#[derive(Debug, Default, Clone, Copy)]
struct Counts {
    samples: [u64; 2],
    retransmits: [u64; 2],
}

/// One direction of a node or a subscriber.
#[derive(Default)]
struct Recent {
    /// In µs. The newest is first.
    samples: VecDeque<(u32, Class)>,
    total: Counts,
    in_interval: Counts,
}

impl Recent {
    fn add(&mut self, finding: &TcpFinding, most_samples: usize) {
        let class = finding.queue as usize;
        for counts in [&mut self.total, &mut self.in_interval] {
            match finding.event {
                TcpEvent::RoundTrip { .. } => counts.samples[class] += 1,
                _ => counts.retransmits[class] += 1,
            }
        }
        if let TcpEvent::RoundTrip { time, .. } = finding.event {
            self.samples.truncate(most_samples - 1);
            self.samples.push_front(((time.0 / 1000) as u32, finding.queue));
        }
    }

    /// Its percentiles are of the latest of the samples that `counts` has.
    fn report(&self, counts: Counts) -> api::Measured {
        let samples: u64 = counts.samples.iter().sum();
        let of = |queue: Option<Class>, samples_of_queue: u64| {
            let latest = self.samples.iter().take(samples as usize);
            let own = latest.filter(|&&(_, class)| queue.is_none_or(|queue| queue == class));
            let mut times: Vec<u32> = own.map(|&(time, _)| time).collect();
            times.sort_unstable();
            let percentile = |percent: usize| {
                times
                    .get((times.len() * percent).div_ceil(100).checked_sub(1)?)
                    .map(|&time| time.into())
            };
            api::RoundTrips { samples: samples_of_queue, p50: percentile(50), p99: percentile(99) }
        };
        let queues = Queues::from_fn(|class| of(Some(class), counts.samples[class as usize]));
        measured(of(None, samples), queues, counts.retransmits)
    }

    fn close_interval(&mut self) -> api::Measured {
        let counts = std::mem::take(&mut self.in_interval);
        self.report(counts)
    }
}

#[derive(Default)]
struct SubscriberTally {
    /// It tells a new subscriber in the slot from the last one.
    id: String,
    directions: [Recent; 2],
}

/// What one sample interval has had. Nodes and subscribers are there only if they had anything, and each array is by direction.
#[derive(Default)]
pub(crate) struct TallyInterval {
    pub(crate) ports: Vec<api::Measured>,
    pub(crate) nodes: HashMap<String, [api::Measured; 2]>,
    /// By slot.
    pub(crate) subscribers: HashMap<usize, [api::Measured; 2]>,
}

#[derive(Default)]
pub(crate) struct Tally {
    /// By port: since the start, and in the interval that is under way.
    ports: Vec<[PortTally; 2]>,
    /// By name, and then by direction.
    nodes: HashMap<String, [Recent; 2]>,
    /// By slot.
    subscribers: HashMap<usize, SubscriberTally>,
    /// Those that have had anything in this interval.
    active_slots: HashSet<usize>,
}

/// The direction of the segment that a finding is of. A port sends the segments whose round trips it measures, and
/// receives those that it finds to be retransmitted.
fn direction_of(finding: &TcpFinding, subscribers: &SubscriberConfig) -> Option<Direction> {
    Some(match (subscribers.direction(finding.port)?, finding.event) {
        (of_port, TcpEvent::RoundTrip { .. }) => of_port,
        (Direction::Download, _) => Direction::Upload,
        (Direction::Upload, _) => Direction::Download,
    })
}

impl Tally {
    pub(crate) fn new(ports: usize) -> Self {
        Self { ports: (0..ports).map(|_| Default::default()).collect(), ..Self::default() }
    }

    /// Adds those of one worker, which runs on `plane`.
    pub(crate) fn add(&mut self, plane: &PlaneConfig, findings: &TcpFindings) {
        for (port, tallies) in self.ports.iter_mut().enumerate() {
            for tally in tallies {
                tally.counts.add(&findings.counts(port));
            }
        }
        for finding in findings.list() {
            if let TcpEvent::RoundTrip { time, .. } = finding.event {
                for tally in &mut self.ports[finding.port] {
                    tally.add_round_trip(finding.queue, time);
                }
            }
            if let Some(subscribers) = &plane.subscribers {
                self.add_to_subscriber(subscribers, finding);
            }
        }
    }

    /// And to each node above it.
    fn add_to_subscriber(&mut self, config: &SubscriberConfig, finding: &TcpFinding) {
        let (Some(slot), Some(direction)) = (finding.subscriber, direction_of(finding, config))
        else {
            return;
        };
        let Some(subscriber) = config.roster.get(slot) else { return };
        let tally = self.subscribers.entry(slot).or_default();
        if tally.id != subscriber.id {
            *tally = SubscriberTally { id: subscriber.id.clone(), ..SubscriberTally::default() };
        }
        tally.directions[direction as usize].add(finding, SAMPLES_OF_SUBSCRIBER);
        self.active_slots.insert(slot);

        let Some(network) = &config.network else { return };
        for node in network.path(network.node_of(subscriber)) {
            let directions = self.nodes.entry(network.nodes()[node].name.clone()).or_default();
            directions[direction as usize].add(finding, SAMPLES_OF_NODE);
        }
    }

    /// By port, since the start.
    pub(crate) fn port_totals(&self) -> Vec<api::Measured> {
        self.ports.iter().map(|[total, _]| total.report()).collect()
    }

    /// By direction, those of the subscriber `id` in `slot` since the start.
    pub(crate) fn of_subscriber(&self, slot: usize, id: &str) -> [api::Measured; 2] {
        let tally = self.subscribers.get(&slot).filter(|tally| tally.id == id);
        let totals =
            |tally: &SubscriberTally| tally.directions.each_ref().map(|one| one.report(one.total));
        tally.map(totals).unwrap_or_default()
    }

    pub(crate) fn close_interval(&mut self) -> TallyInterval {
        let mut interval = TallyInterval::default();
        for [_, of_interval] in &mut self.ports {
            interval.ports.push(std::mem::take(of_interval).report());
        }
        for (name, mut directions) in self.nodes.drain() {
            interval.nodes.insert(name, directions.each_mut().map(Recent::close_interval));
        }
        for slot in self.active_slots.drain() {
            let Some(tally) = self.subscribers.get_mut(&slot) else { continue };
            interval
                .subscribers
                .insert(slot, tally.directions.each_mut().map(Recent::close_interval));
        }
        interval
    }
}
