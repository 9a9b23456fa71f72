//! The statistics of a running switch. Every sample is added both to the totals and to the current
//! interval, so the intervals add up to the totals exactly.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use pipelines::{Nanos, PortStats, TopTalkers};
use serde_json::{Value, json};

use super::convert as report;
use super::convert::Totals;
use crate::config::Config;
use crate::datapath::mailbox::{Load, Sample};
use crate::nic::losses::Losses;
use crate::render::subscribers::top_talkers_json;

/// The scored flows that are listed for a port, from all its workers.
const FLOWS: usize = 8;

/// What is known of a port's device.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct DeviceState {
    pub(crate) driver: &'static str,
    pub(crate) has_link: bool,
    /// Whether we keep its link down, because the wire's other port has none.
    pub(crate) is_held_down: bool,
    /// A physical port's speed in Mbit/s, while it is known.
    pub(crate) speed: Option<u32>,
    pub(crate) losses: Losses,
    pub(crate) restarts: u64,
}

/// A sample interval that has ended.
pub(crate) struct Interval {
    pub(crate) start: Nanos,
    pub(crate) length: Nanos,
    pub(crate) ports: Vec<PortStats>,
    pub(crate) loads: Vec<Load>,
    pub(crate) json: Value,
}

/// All that can be told of the switch at one moment.
#[derive(Clone)]
pub(crate) struct Snapshot {
    /// With the settings that the data plane runs on.
    pub(crate) config: Arc<Config>,
    pub(crate) started: SystemTime,
    /// Of each worker, as are the loads.
    pub(crate) cpus: Vec<usize>,
    pub(crate) totals: Totals,
    pub(crate) loads: Vec<Load>,
    pub(crate) devices: Vec<DeviceState>,
    /// The buffers, and those that are free.
    pub(crate) pool: (u32, u32),
    /// The changes that were made, and those that were refused.
    pub(crate) changes: [u64; 2],
    pub(crate) interval: Option<Arc<Interval>>,
}

impl Snapshot {
    /// The seconds since 1970 at `time` on the worker's clock.
    pub(crate) fn unix_time(&self, time: Nanos) -> f64 {
        (self.started + Duration::from_nanos(time.0))
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default()
            .as_secs_f64()
    }

    fn workers_json(&self, loads: &[Load], time: Nanos) -> Value {
        let worker = |(cpu, load): (&usize, &Load)| {
            json!({
                "cpu": cpu,
                "load": (load.busy.0 as f64 / time.0.max(1) as f64).min(1.0),
                "longest_stall_us": load.longest_stall.as_micros_f64(),
            })
        };
        self.cpus.iter().zip(loads).map(worker).collect()
    }

    pub(crate) fn to_json(&self) -> Value {
        let mut report = report::to_json(&self.config, &self.totals);
        for ((own, settings), device) in
            self.config.ports.iter().zip(&self.config.plane.ports).zip(&self.devices)
        {
            let port = &mut report["ports"][&own.name];
            port["driver"] = json!(device.driver);
            port["link_up"] = json!(device.has_link);
            port["rate_bps"] = json!(settings.rate.map(|rate| rate.bits_per_second()));
            port["device"] = json!(device.losses);
            port["held_down"] = json!(device.is_held_down);
            port["restarts"] = json!(device.restarts);
        }
        report["started_unix_s"] = json!(self.unix_time(Nanos::ZERO));
        report["workers"] = self.workers_json(&self.loads, self.totals.elapsed);
        report["pool"] = json!({ "size": self.pool.0, "free": self.pool.1 });
        report["changes"] = json!({ "applied": self.changes[0], "refused": self.changes[1] });
        report["interval"] = json!(self.interval.as_ref().map(|interval| &interval.json));
        report
    }
}

pub(crate) struct StatsAggregator {
    pub(crate) current: Snapshot,
    interval_start: Nanos,
    interval: Vec<PortStats>,
    interval_loads: Vec<Load>,
}

impl StatsAggregator {
    pub(crate) fn new(current: Snapshot) -> Self {
        Self {
            interval: current.totals.ports.clone(),
            interval_loads: current.loads.clone(),
            current,
            interval_start: Nanos::ZERO,
        }
    }

    /// Adds one sample of each worker. `owners` has each port's worker.
    pub(crate) fn add(&mut self, samples: &[Sample], owners: &[usize]) {
        for (port, &owner) in owners.iter().enumerate() {
            let (total, interval) =
                (&mut self.current.totals.ports[port], &mut self.interval[port]);
            // The owner comes last, because only it knows the queue's state.
            for sample in samples[owner + 1..].iter().chain(&samples[..=owner]) {
                total.add(&sample.ports[port]);
                interval.add(&sample.ports[port]);
            }
            let held: u64 = samples.iter().map(|sample| sample.ports[port].queued).sum();
            total.queued = held + total.handed_over.saturating_sub(total.taken_over);
            if samples.len() > 1 {
                let flows = &mut total.protection.flows;
                *flows = samples
                    .iter()
                    .flat_map(|sample| &sample.ports[port].protection.flows)
                    .copied()
                    .collect();
                flows.sort_by_key(|flow| Reverse((flow.peak_score, flow.sanctioned)));
                flows.truncate(FLOWS);
            }
            interval.queued = total.queued;
        }
        for loads in [&mut self.current.loads, &mut self.interval_loads] {
            loads.iter_mut().zip(samples).for_each(|(load, sample)| load.add(sample.load));
        }
        self.current.totals.elapsed =
            samples.iter().map(|sample| sample.now).max().unwrap_or_default();
        let mut counted = samples.iter().filter_map(|sample| sample.tables.as_ref());
        let Some(first) = counted.next() else { return };
        self.current.totals.tables.clone_from(first);
        for tables in counted {
            for (sum, table) in self.current.totals.tables.iter_mut().zip(tables) {
                sum.misses += table.misses;
                sum.hits.iter_mut().zip(&table.hits).for_each(|(sum, hits)| *sum += hits);
            }
        }
    }

    /// Ends the interval at the last sample.
    pub(crate) fn close_interval(&mut self, survey: Option<&TopTalkers>) -> Arc<Interval> {
        let (current, fresh) = (&mut self.current, vec![PortStats::default(); self.interval.len()]);
        let start = std::mem::replace(&mut self.interval_start, current.totals.elapsed);
        let (length, ports) =
            (current.totals.elapsed - start, std::mem::replace(&mut self.interval, fresh));
        let loads: Vec<Load> = self.interval_loads.iter_mut().map(std::mem::take).collect();
        let each = ports
            .iter()
            .zip(&current.config.plane.ports)
            .map(|(port, settings)| report::interval_port_json(port, settings, length));
        let mut json = json!({
            "start_s": start.as_secs_f64(),
            "duration_s": length.as_secs_f64(),
            "ports": Value::from_iter(current.config.port_names().into_iter().zip(each)),
            "workers": current.workers_json(&loads, length),
        });
        if let Some((roster, survey)) = current.config.subscriber_table().zip(survey) {
            json["subscribers"] = top_talkers_json(roster, survey, length);
        }
        current.interval.insert(Arc::new(Interval { start, length, ports, loads, json })).clone()
    }
}
