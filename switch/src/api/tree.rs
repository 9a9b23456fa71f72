//! The network's nodes: their rates, and what has passed them.

use serde::{Deserialize, Serialize};

use super::{Directions, Measured, Queues};

/// `show tree`
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Tree {
    /// The length of the sample interval that the figures are of. It is 0 before the first has ended.
    pub duration_s: f64,
    /// Each is followed by those beneath it.
    pub nodes: Vec<Node>,
}

/// One node, with a `T` for each direction.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Node<T = NodeTraffic> {
    pub name: String,
    /// `None` is the port.
    pub parent: Option<String>,
    /// From 1, for a node that is directly beneath the port.
    pub level: usize,
    #[serde(rename = "virtual")]
    pub is_virtual: bool,
    /// All that are beneath it, at any depth.
    pub subscribers: usize,
    #[serde(flatten)]
    pub directions: Directions<T>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NodeRates {
    /// Zero if it has no minimum.
    pub min_bps: u64,
    /// The lowest that is enforced on it or on a node above it, if any is.
    pub max_bps: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NodeTraffic {
    #[serde(flatten)]
    pub rates: NodeRates,
    /// As its rate counts them, by the port's framing.
    pub bits_per_second: f64,
    /// The share of `max_bps` that this is.
    pub utilization: Option<f64>,
    /// In its subscribers' queues. A queue that forwarded nothing has none.
    pub mean_delay_us: Queues<Option<f64>>,
    /// Its subscribers' packets.
    #[serde(default)]
    pub forwarded: u64,
    #[serde(default)]
    pub marked: u64,
    #[serde(default)]
    pub dropped: u64,
    /// It is there while round trips are measured, as the next two mean anything only then.
    #[serde(flatten)]
    pub measured: Option<Measured>,
    /// How far those to its subscribers have risen, if at least two of them tell.
    #[serde(default)]
    pub rtt_rise_us: Option<f64>,
    /// Whether they show a queue outside the switch, while it is not full.
    #[serde(default)]
    pub limited_beyond: bool,
}

impl NodeTraffic {
    pub fn is_full(&self) -> bool {
        self.utilization >= Some(0.95)
    }
}

/// What holds a subscriber back.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Limit {
    Plan,
    Node {
        name: String,
    },
    Port {
        name: String,
    },
    /// A queue outside the switch: the round trips of this node have risen, though it is not full.
    BeyondNode {
        name: String,
    },
    BeyondPort {
        name: String,
    },
}
