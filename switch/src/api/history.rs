//! The past of a port, a node or a subscriber.

use serde::{Deserialize, Serialize};

use super::{ByName, Limit, Queues, Subject};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct History {
    #[serde(flatten)]
    pub subject: Subject,
    /// The time that was asked for.
    pub from_unix_s: u64,
    pub to_unix_s: u64,
    /// The oldest is first. There is none for a time in which the switch did not run.
    pub points: Vec<HistoryPoint>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct HistoryPoint {
    pub start_unix_s: u64,
    pub length_s: u64,
    /// The part of that which its figures are of.
    pub measured_s: f64,
    /// `download` and `upload`, or for a port `out`.
    #[serde(flatten)]
    pub directions: ByName<HistoryFigures>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct HistoryFigures {
    pub bits_per_second: f64,
    /// That of the busiest sample interval.
    pub peak_bits_per_second: f64,
    /// The packets.
    pub forwarded: Queues<u64>,
    /// A queue that forwarded nothing has none.
    pub mean_delay_us: Queues<Option<f64>>,
    pub marked: u64,
    pub dropped: u64,
    /// The mean of the sample intervals' medians, by their samples.
    pub rtt_us: Option<f64>,
    pub retransmits: u64,
    /// What limited it for most of the time in which anything did, and the share that this time has.
    pub limited_by: Option<Limit>,
    pub limited_share: f64,
}
