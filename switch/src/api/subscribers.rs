//! Subscribers: who stood out, and what one of them has sent.

use pipelines::Direction;
use serde::{Deserialize, Serialize};

use super::{Limit, OverloadReport, Queues, Unlisted};

/// Something of each direction.
#[derive(Debug, Default, Clone, PartialEq, Serialize, Deserialize)]
pub struct Directions<T> {
    pub download: T,
    pub upload: T,
}

impl<T> Directions<T> {
    pub fn from_fn(mut direction: impl FnMut(Direction) -> T) -> Self {
        Self { download: direction(Direction::Download), upload: direction(Direction::Upload) }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Direction, &T)> {
        Direction::ALL.into_iter().zip([&self.download, &self.upload])
    }
}

/// The subscribers in the totals.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Subscribers {
    pub count: usize,
    /// Only a replay ranks them over its whole time.
    #[serde(flatten)]
    pub rankings: Option<Directions<Ranking>>,
    #[serde(default)]
    pub unlisted: Directions<Unlisted>,
    #[serde(default)]
    pub skipped: SkippedRows,
    /// What was wrong with the files, while the last good list stands in for them.
    #[serde(default)]
    pub fallback: Option<String>,
    /// Whether `mode` is "observe", so that nothing is shaped.
    #[serde(default)]
    pub observing: bool,
}

/// The rows that `on_error = "skip"` has left out of the list that is in effect.
#[derive(Debug, Default, Clone, PartialEq, Serialize, Deserialize)]
pub struct SkippedRows {
    /// All of them, which may be more than are listed.
    pub count: usize,
    pub rows: Vec<SkippedRow>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SkippedRow {
    /// Its line in the file, from 1.
    pub row: u64,
    /// Its subscriber's, as far as that can be told.
    pub id: String,
    /// Whether that subscriber was running, and keeps its last good settings.
    pub kept: bool,
    /// What is wrong with it, and the remedy.
    pub error: String,
}

/// The subscribers that stood out in a sample interval.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TopTalkers {
    pub count: usize,
    #[serde(flatten)]
    pub rankings: Directions<Ranking>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Ranking {
    /// The subscribers that had any packet.
    pub active: u64,
    /// Those of them that sent any through L.
    #[serde(default)]
    pub active_in_l: u64,
    pub busiest: Vec<Usage>,
    pub most_delayed: Vec<Usage>,
    /// By packets, among those that dropped any.
    #[serde(default)]
    pub most_dropped: Vec<Usage>,
    #[serde(default)]
    pub most_offered: Vec<Usage>,
    /// The reports that were made in that time.
    #[serde(default)]
    pub overloads: Vec<SubscriberOverloadReport>,
    /// The episodes that no report covers, because there were too many at once.
    #[serde(default)]
    pub overloads_left_out: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SubscriberOverloadReport {
    pub id: String,
    #[serde(flatten)]
    pub report: OverloadReport,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    pub id: String,
    pub name: String,
    pub bits_per_second: f64,
    pub mean_delay_us: MeanDelays,
    /// A queue that forwarded nothing has none.
    #[serde(default)]
    pub p99_delay_us: Queues<Option<f64>>,
    /// The share of its bytes that went through L. `None` if it sent nothing.
    #[serde(default)]
    pub l_share: Option<f64>,
    /// With what was dropped.
    #[serde(default)]
    pub offered_bits_per_second: f64,
    /// The packets.
    #[serde(default)]
    pub dropped: u64,
}

/// A queue that forwarded nothing has none.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct MeanDelays {
    pub both: f64,
    pub l: Option<f64>,
    pub c: Option<f64>,
}

/// One subscriber, with a `T` for each direction.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Subscriber<T = SubscriberTraffic> {
    pub id: String,
    pub name: String,
    pub addresses: Vec<String>,
    /// The nodes above it, from the top down.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub nodes: Vec<String>,
    #[serde(default)]
    pub suspended: bool,
    /// Their names, IDs and MAC addresses.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub devices: Vec<String>,
    #[serde(flatten)]
    pub directions: Directions<T>,
}

/// `twolane find`
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Found {
    /// All the subscribers that match, which may be more than are listed.
    pub count: usize,
    /// The best match is first.
    pub subscribers: Vec<SubscriberListing>,
    /// Their names.
    pub nodes: Vec<String>,
}

/// What the config alone says of one.
pub type SubscriberListing = Subscriber<Plan>;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    /// Zero if it has no minimum.
    pub min_bps: u64,
    pub max_bps: u64,
    /// Its own kind of queue, if the list chooses one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub aqm: Option<String>,
}

/// One direction of a subscriber, since it was first listed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SubscriberTraffic {
    #[serde(flatten)]
    pub plan: Plan,
    pub queues: Queues<SubscriberQueue>,
    pub base_probability: f64,
    pub sanctioned: u64,
    /// Its rate now, as its plan counts it.
    #[serde(default)]
    pub bits_per_second: f64,
    /// `None` if it gets all that it asks for.
    #[serde(default)]
    pub limited_by: Option<Limit>,
    /// The share of all its bytes that went through L. `None` if it has sent nothing.
    #[serde(default)]
    pub l_share: Option<f64>,
    #[serde(default)]
    pub overload: SubscriberOverload,
    /// It is there while round trips are measured. Its percentiles are of the last 64.
    #[serde(flatten)]
    pub measured: Option<super::Measured>,
}

#[derive(Debug, Default, Clone, PartialEq, Serialize, Deserialize)]
pub struct SubscriberOverload {
    pub active: bool,
    pub episodes: u64,
    pub duration_s: f64,
}

/// It has the keys of a port's [`Queue`](super::Queue).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SubscriberQueue {
    #[serde(default)]
    pub arrived: u64,
    #[serde(default)]
    pub presented: u64,
    pub forwarded: u64,
    pub bits_forwarded: u64,
    pub ecn_marked: u64,
    #[serde(default)]
    pub ecn_dropped: u64,
    #[serde(default)]
    pub non_ecn_dropped: u64,
    /// At its tail or by its AQM.
    pub dropped: u64,
    pub queued: u32,
    pub delay_us: SubscriberDelays,
    /// Each bucket's highest delay, and its count.
    #[serde(default)]
    pub histogram_ns: Vec<(u64, u64)>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SubscriberDelays {
    pub mean: f64,
    #[serde(default)]
    pub p50: f64,
    #[serde(default)]
    pub p90: f64,
    #[serde(default)]
    pub p99: f64,
    #[serde(default)]
    pub p999: f64,
    pub max: f64,
}
