//! All that can be told of a switch at one moment, before it is converted for anyone.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use pipelines::{DataPlane, Direction, LiveRules, Nanos, Packet, PortStats, Usage};

use super::pipeline::PipelineCounts;
use super::sample::Load;
use super::tree::TreeCounts;
use crate::api;
use crate::config::Config;
use crate::rtt::{Rises, TallyInterval};

/// All that a data plane counts.
#[derive(Clone)]
pub(crate) struct Totals {
    pub(crate) elapsed: Nanos,
    pub(crate) ports: Vec<PortStats>,
    pub(crate) pipeline: PipelineCounts,
    /// They keep their own hits. `None` until a rule has been added.
    pub(crate) live_rules: Option<LiveRules>,
    /// `None` for a wire.
    pub(crate) stations: Option<u64>,
    /// By port, while round trips are measured.
    pub(crate) tcp: Option<Vec<api::Measured>>,
}

impl Totals {
    pub(crate) fn of(plane: &DataPlane<impl Packet>, now: Nanos) -> Self {
        Self {
            elapsed: now,
            ports: plane.stats(),
            pipeline: PipelineCounts::of(plane),
            live_rules: None,
            stations: plane.stations(now),
            tcp: None,
        }
    }

    pub(crate) fn tables(&self, config: &Config) -> api::ByName<api::Table> {
        self.pipeline.tables(&config.plane, self.live_rules.as_ref())
    }
}

/// What is known of a port's device.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct DeviceState {
    pub(crate) driver: &'static str,
    pub(crate) has_link: bool,
    /// Whether we keep its link down, because the wire's other port has none.
    pub(crate) is_held_down: bool,
    /// A physical port's speed in Mbit/s, while it is known.
    pub(crate) speed: Option<u32>,
    pub(crate) losses: api::Losses,
    pub(crate) restarts: u64,
}

/// A sample interval that has ended.
pub(crate) struct Interval {
    pub(crate) start: Nanos,
    pub(crate) length: Nanos,
    /// With their whole histograms.
    pub(crate) ports: Vec<PortStats>,
    /// By worker.
    pub(crate) loads: Vec<Load>,
    /// What has passed each node.
    pub(crate) nodes: TreeCounts,
    /// It is there while round trips are measured, without its subscribers, which the [`Usages`] have.
    pub(crate) tcp: Option<TallyInterval>,
    /// At its end.
    pub(crate) rises: Rises,
    /// It is converted once, however many clients follow the intervals.
    pub(crate) report: api::Interval,
}

impl Interval {
    pub(crate) fn measured_at_node(
        &self,
        name: &str,
        direction: Direction,
    ) -> Option<&api::Measured> {
        Some(&self.tcp.as_ref()?.nodes.get(name)?[direction as usize])
    }
}

/// Each subscriber that was active in a sample interval. They are listed only for the web page and the history.
pub(crate) struct Usages {
    /// The one at the interval's end, whose slots and plans they go by.
    pub(crate) config: Arc<Config>,
    /// By direction.
    pub(crate) lists: [Vec<Usage>; 2],
    /// By slot, and then by direction.
    pub(crate) tcp: HashMap<usize, [api::Measured; 2]>,
}

impl Usages {
    pub(crate) fn measured(&self, slot: usize, direction: Direction) -> Option<&api::Measured> {
        Some(&self.tcp.get(&slot)?[direction as usize])
    }
}

#[derive(Clone)]
pub(crate) struct Snapshot {
    /// With the settings that the data plane runs on.
    pub(crate) config: Arc<Config>,
    pub(crate) started: SystemTime,
    pub(crate) totals: Totals,
    /// By worker.
    pub(crate) cpus: Vec<usize>,
    pub(crate) loads: Vec<Load>,
    /// By port.
    pub(crate) devices: Vec<DeviceState>,
    pub(crate) pool: api::Pool,
    pub(crate) changes: api::Changes,
    /// The last that has ended.
    pub(crate) interval: Option<Arc<Interval>>,
    /// They are apart from that interval, since a slow client may hold many intervals.
    pub(crate) usages: Option<Arc<Usages>>,
    /// What has passed each node in all intervals.
    pub(crate) node_totals: Arc<TreeCounts>,
}

impl Snapshot {
    /// The seconds since 1970 at `time` on the workers' clock.
    pub(crate) fn unix_time(&self, time: Nanos) -> f64 {
        let time = self.started + Duration::from_nanos(time.0);
        time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs_f64()
    }
}
