//! Adds up the samples of a running switch's workers.
//!
//! Every sample is added both to the totals and to the current interval, so the intervals add up to
//! the totals exactly.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use pipelines::{Direction, Nanos, PortStats, ScoredFlow, TopTalkers};

use super::convert;
use super::sample::{Load, Sample};
use super::snapshot::{Interval, Snapshot, Usages};
use super::tree::TreeCounts;
use crate::rtt::{Rises, TallyInterval};

/// The scored flows that are listed for a port, from all its workers.
const LISTED_FLOWS: usize = 8;

pub(crate) struct StatsAggregator {
    pub(crate) current: Snapshot,
    /// The interval that is under way.
    interval_start: Nanos,
    interval_ports: Vec<PortStats>,
    interval_loads: Vec<Load>,
    /// The workers' counts at its start.
    nodes_at_start: TreeCounts,
}

impl StatsAggregator {
    /// `first` has counted nothing yet.
    pub(crate) fn new(first: Snapshot) -> Self {
        Self {
            interval_start: Nanos::ZERO,
            interval_ports: first.totals.ports.clone(),
            interval_loads: first.loads.clone(),
            nodes_at_start: TreeCounts::default(),
            current: first,
        }
    }

    /// Adds one sample of each worker. `owners` has each port's worker.
    pub(crate) fn add(&mut self, samples: &[Sample], owners: &[usize]) {
        for (port, &owner) in owners.iter().enumerate() {
            self.add_port(samples, port, owner);
        }
        for (worker, sample) in samples.iter().enumerate() {
            self.current.loads[worker].add(sample.load);
            self.interval_loads[worker].add(sample.load);
        }
        let latest = samples.iter().map(|sample| sample.now).max();
        self.current.totals.elapsed = latest.unwrap_or_default();
        self.replace_hits(samples);
    }

    fn add_port(&mut self, samples: &[Sample], port: usize, owner: usize) {
        let total = &mut self.current.totals.ports[port];
        let interval = &mut self.interval_ports[port];
        // The owner comes last, because only it knows the queue's state.
        for sample in samples[owner + 1..].iter().chain(&samples[..=owner]) {
            total.add(&sample.ports[port]);
            interval.add(&sample.ports[port]);
        }
        let in_queues: u64 = samples.iter().map(|sample| sample.ports[port].queued).sum();
        let in_rings = total.handed_over.saturating_sub(total.taken_over);
        total.queued = in_queues + in_rings;
        interval.queued = total.queued;
        total.protection.flows = highest_scores(samples.iter().map(|sample| &sample.ports[port]));
    }

    /// Hits are totals already, so they are summed over the workers but not over time.
    fn replace_hits(&mut self, samples: &[Sample]) {
        let mut of_each_worker = samples.iter().filter_map(|sample| sample.pipeline.as_ref());
        let Some(first) = of_each_worker.next() else { return };
        let sums = &mut self.current.totals.pipeline;
        sums.clone_from(first);
        for counts in of_each_worker {
            sums.add(counts);
        }
    }

    /// Ends the interval at the last sample.
    pub(crate) fn close_interval(
        &mut self,
        top_talkers: Option<&TopTalkers>,
        nodes_at_end: TreeCounts,
        (mut tcp, rises): (Option<TallyInterval>, Rises),
    ) -> Arc<Interval> {
        let start = self.interval_start;
        let end = self.current.totals.elapsed;
        let ports: Vec<PortStats> = self.interval_ports.iter_mut().map(std::mem::take).collect();
        let loads: Vec<Load> = self.interval_loads.iter_mut().map(std::mem::take).collect();
        let nodes = nodes_at_end.passed_since(&self.nodes_at_start);
        self.interval_start = end;
        self.nodes_at_start = nodes_at_end;
        self.current.node_totals = Arc::new(nodes.added_to(&self.current.node_totals));

        let length = end - start;
        let mut report =
            convert::interval(&self.current, start, length, &ports, &loads, top_talkers);
        let mut of_subscribers = HashMap::new();
        if let Some(tcp) = &mut tcp {
            of_subscribers = std::mem::take(&mut tcp.subscribers);
            for (port, measured) in report.ports.values_mut().zip(&tcp.ports) {
                port.measured = Some(measured.clone());
            }
        }
        let interval =
            Arc::new(Interval { start, length, ports, loads, nodes, tcp, rises, report });
        self.current.interval = Some(Arc::clone(&interval));
        if let Some(top) = top_talkers {
            let lists = Direction::ALL.map(|direction| top.usages(direction).to_vec());
            self.current.usages = Some(Arc::new(Usages {
                config: Arc::clone(&self.current.config),
                lists,
                tcp: of_subscribers,
            }));
        }
        interval
    }
}

/// Among the flows that each worker has scored for one port.
pub(crate) fn highest_scores<'a>(
    of_workers: impl Iterator<Item = &'a PortStats>,
) -> Vec<ScoredFlow> {
    let mut flows = Vec::new();
    for stats in of_workers {
        flows.extend(&stats.protection.flows);
    }
    flows.sort_by_key(|flow: &ScoredFlow| Reverse((flow.peak_score, flow.sanctioned)));
    flows.truncate(LISTED_FLOWS);
    flows
}
