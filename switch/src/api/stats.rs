//! The statistics: what `twolane stats --json` prints, and what `--stats FILE` writes.

use pipelines::Class;
use serde::{Deserialize, Serialize};

use super::{ByName, EcnCounts, Losses, Meter, Subscribers, Tcp, TopTalkers};

/// The version of the format. Keys may be added within a version.
pub const FORMAT: u32 = 1;

/// The totals since the start.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Stats {
    pub format: u32,
    pub elapsed_s: f64,
    pub ports: ByName<Port>,
    pub tables: ByName<Table>,
    #[serde(default, skip_serializing_if = "ByName::is_empty")]
    pub meters: ByName<Meter>,
    /// The counters of each, by their names.
    #[serde(default, skip_serializing_if = "ByName::is_empty")]
    pub stages: ByName<ByName<u64>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bridge: Option<Bridge>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subscribers: Option<Subscribers>,
    /// `None` after a replay.
    #[serde(flatten)]
    pub live: Option<Live>,
}

/// What only a running switch has.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Live {
    pub started_unix_s: f64,
    pub workers: Vec<Worker>,
    pub pool: Pool,
    pub changes: Changes,
    /// The last sample interval that has ended.
    pub interval: Option<Interval>,
}

/// One sample interval. The intervals add up to the totals exactly.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Interval {
    pub start_s: f64,
    pub duration_s: f64,
    pub ports: ByName<PortInterval>,
    pub workers: Vec<Worker>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subscribers: Option<TopTalkers>,
}

/// What both a port's totals and its intervals count.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PortCounts {
    pub rx_packets: u64,
    pub copies: u64,
    pub tx_packets: u64,
    pub queued: u64,
    pub handed_over: u64,
    /// By the name of each [`DropReason`](pipelines::DropReason).
    pub drops: ByName<u64>,
    /// What its rate has been charged, and what that had room for.
    #[serde(default)]
    pub link_bits: u64,
    #[serde(default)]
    pub capacity_bits: u64,
    /// The time in which the link stood idle although packets were waiting.
    #[serde(default)]
    pub lost_link_time_s: f64,
    #[serde(default)]
    pub rx_ecn: EcnCounts,
    /// The handshakes that it received, with `stats.tcp`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tcp: Option<Tcp>,
}

impl PortCounts {
    /// The drops of all reasons.
    pub fn dropped(&self) -> u64 {
        self.drops.values().sum()
    }
}

/// One port's totals.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Port {
    #[serde(flatten)]
    pub counts: PortCounts,
    pub queues: Queues<Queue>,
    pub base_probability: f64,
    pub qprot: Qprot,
    pub overload: Overload,
    /// All but the default class, whose figures are those above. `counts` covers them all.
    #[serde(default, skip_serializing_if = "ByName::is_empty")]
    pub classes: ByName<TrafficClass>,
    /// `download` or `upload`, if the port has subscribers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subscribers: Option<String>,
    /// It is there while round trips are measured.
    #[serde(flatten)]
    pub measured: Option<super::Measured>,
    /// `None` after a replay.
    #[serde(flatten)]
    pub device: Option<Device>,
}

/// The totals of one of a port's classes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TrafficClass {
    pub tx_packets: u64,
    pub queued: u64,
    pub link_bits: u64,
    pub queues: Queues<Queue>,
    pub base_probability: f64,
    pub qprot: Qprot,
    pub overload: Overload,
}

/// One class over a sample interval.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ClassInterval {
    pub queues: Queues<QueueInterval>,
    pub base_probability: f64,
}

/// One port over a sample interval.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PortInterval {
    #[serde(flatten)]
    pub counts: PortCounts,
    pub queues: Queues<QueueInterval>,
    pub base_probability: f64,
    pub qprot: Qprot,
    pub overload: OverloadState,
    #[serde(default, skip_serializing_if = "ByName::is_empty")]
    pub classes: ByName<ClassInterval>,
    /// The mean that its link had. This and the next are `None` for a port that is not shaped.
    #[serde(default)]
    pub link_rate_bps: Option<f64>,
    pub utilization: Option<f64>,
    /// It is there while round trips are measured.
    #[serde(flatten)]
    pub measured: Option<super::Measured>,
}

/// What a running switch knows of a port's device.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Device {
    pub driver: String,
    pub link_up: bool,
    pub rate_bps: Option<u64>,
    #[serde(rename = "device")]
    pub losses: Losses,
    #[serde(default)]
    pub held_down: bool,
    #[serde(default)]
    pub restarts: u64,
}

/// Something of each of a DualQ's queues.
#[derive(Debug, Default, Clone, PartialEq, Serialize, Deserialize)]
pub struct Queues<T> {
    pub l: T,
    pub c: T,
}

impl<T> Queues<T> {
    pub fn from_fn(mut queue: impl FnMut(Class) -> T) -> Self {
        Self { l: queue(Class::L), c: queue(Class::C) }
    }

    pub fn get(&self, class: Class) -> &T {
        match class {
            Class::L => &self.l,
            Class::C => &self.c,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Class, &T)> {
        Class::ALL.into_iter().map(|class| (class, self.get(class)))
    }
}

/// One queue's counts, as RFC 9332 §2.5.2.2 defines them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Queue {
    pub arrived: u64,
    pub presented: u64,
    pub forwarded: u64,
    pub bits_forwarded: u64,
    pub ecn_marked: u64,
    pub ecn_dropped: u64,
    pub non_ecn_dropped: u64,
    pub delay_us: Delays,
    /// If it was asked for: each bucket's highest delay, and its count.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub histogram_ns: Option<Vec<(u64, u64)>>,
}

impl Queue {
    /// The packets that it dropped, at its tail or by its AQM.
    pub fn dropped(&self) -> u64 {
        self.arrived.saturating_sub(self.presented) + self.ecn_dropped + self.non_ecn_dropped
    }
}

/// One queue over a sample interval.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct QueueInterval {
    #[serde(flatten)]
    pub counts: Queue,
    pub bits_per_second: f64,
    pub mark_probability: f64,
    pub drop_probability: f64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Delays {
    pub mean: f64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Qprot {
    pub scored: u64,
    pub dregs: u64,
    pub sanctioned: u64,
    pub redirected_flows: u64,
    pub flows: Vec<ScoredFlow>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ScoredFlow {
    pub flow: String,
    pub peak_score_us: f64,
    pub sanctioned: u64,
    pub last_seen_s: f64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Overload {
    pub active: bool,
    pub episodes: u64,
    pub duration_s: f64,
    pub reports: Vec<OverloadReport>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct OverloadState {
    pub active: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct OverloadReport {
    pub start_s: f64,
    pub duration_s: f64,
    pub episodes: u64,
    pub ongoing: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Table {
    pub misses: u64,
    pub rules: ByName<Rule>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Rule {
    pub hits: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Bridge {
    pub stations: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Worker {
    pub cpu: usize,
    /// The fraction of its time in which it moved packets.
    pub load: f64,
    pub longest_stall_us: f64,
}

/// The packet buffers.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Pool {
    pub size: u32,
    pub free: u32,
}

/// The uses of `set` and `reload`.
#[derive(Debug, Default, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Changes {
    pub applied: u64,
    pub refused: u64,
}
