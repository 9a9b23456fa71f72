//! What `[stats] rtt` measures of TCP, and what `autorate` does with that.

use serde::{Deserialize, Serialize};

use super::Queues;

/// That of a port, or of one direction of a node or a subscriber.
#[derive(Debug, Default, Clone, PartialEq, Serialize, Deserialize)]
pub struct Measured {
    /// From the port that sends this traffic out to the hosts beyond it, and back.
    pub rtt_us: SplitRoundTrips,
    /// Among the segments that a port has received, or among those of this direction.
    pub retransmits: u64,
    pub retransmits_by_queue: Queues<u64>,
    /// Only a port has them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tcp_segments: Option<Segments>,
}

#[derive(Debug, Default, Clone, PartialEq, Serialize, Deserialize)]
pub struct SplitRoundTrips {
    #[serde(flatten)]
    pub both: RoundTrips,
    /// By the queue that the timed segment left by.
    #[serde(flatten)]
    pub queues: Queues<RoundTrips>,
}

/// Without samples, there are no percentiles.
#[derive(Debug, Default, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct RoundTrips {
    pub samples: u64,
    pub p50: Option<f64>,
    pub p99: Option<f64>,
}

/// The segments with data, a SYN or a FIN that a port has received.
#[derive(Debug, Default, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Segments {
    /// The retransmissions are among these.
    pub followed: u64,
    /// Those of connections for which there was no room.
    pub unfollowed: u64,
}

/// Why `autorate` has moved a rate.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum AutorateReason {
    /// Round trips have risen.
    Delay,
    /// They have come down again after a deep cut.
    Drained,
    /// The rate is in use, and they have not risen.
    Probe,
    /// Too little passes to tell.
    Idle,
}
