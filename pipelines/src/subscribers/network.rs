//! The bottlenecks between a port and its subscribers: sites, backhauls and access points.

use rustc_hash::FxHashMap;

use super::{Direction, Subscriber};
use crate::base::{Class, ConfigError, Nanos, Rate, within};

/// How the subscribers beneath a full node or port share what their minimums leave.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Share {
    /// Each gets the same.
    #[default]
    Equal,
    /// Each gets the same part of its plan's maximum.
    Plan,
}

impl Share {
    /// Both ways.
    pub const ALL: &[Self] = &[Self::Equal, Self::Plan];

    /// Its name in a config.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Equal => "equal",
            Self::Plan => "plan",
        }
    }
}

/// One node of a [`Network`]. Its rates count frames as the port's does.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct NetworkNode {
    /// What tells it from all others, also across a change of the tree.
    pub name: String,
    /// The index of its parent, which comes before it. `None` is the port.
    pub parent: Option<usize>,
    /// By [`Direction`], what all beneath it are shaped to. `None` is the parent's.
    pub max: [Option<Rate>; 2],
    /// By direction, what they get together at least, while an ancestor is full.
    pub min: [Option<Rate>; 2],
    /// Whether it is only counted, and its rates are not enforced.
    pub is_virtual: bool,
}

impl NetworkNode {
    /// Without rates.
    pub fn new(name: String, parent: Option<usize>) -> Self {
        Self { name, parent, max: [None; 2], min: [None; 2], is_virtual: false }
    }
}

/// A tree of nodes, each known by its index.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct Network {
    nodes: Vec<NetworkNode>,
    by_name: FxHashMap<String, usize>,
}

impl Network {
    /// The most nodes.
    pub const MAX_NODES: usize = 65_536;
    /// The most levels.
    pub const MAX_DEPTH: usize = 16;

    /// # Errors
    /// A rate that cannot be, a name that two share, a parent that does not come before its child, or
    /// too many nodes or levels.
    pub fn new(nodes: Vec<NetworkNode>) -> Result<Self, ConfigError> {
        within("network", nodes.len(), 0..=Self::MAX_NODES)?;
        let mut network = Self { nodes, by_name: FxHashMap::default() };
        for (index, node) in network.nodes.iter().enumerate() {
            let blame =
                |message| ConfigError::new("network", format!("for {:?}, {message}", node.name));
            for rate in node.max.iter().chain(&node.min).flatten() {
                rate.check("rate").map_err(|error| blame(error.to_string()))?;
            }
            if node.parent >= Some(index) {
                return Err(blame("its parent comes after it; list parents first".into()));
            }
            if network.path(Some(index)).count() > Self::MAX_DEPTH {
                return Err(blame(format!("there may be {} levels; remove some", Self::MAX_DEPTH)));
            }
            if network.by_name.insert(node.name.clone(), index).is_some() {
                return Err(blame("another node has that name too; rename one".into()));
            }
        }
        Ok(network)
    }

    /// All its nodes.
    pub fn nodes(&self) -> &[NetworkNode] {
        &self.nodes
    }

    /// The index of the node of this name.
    pub fn find(&self, name: &str) -> Option<usize> {
        self.by_name.get(name).copied()
    }

    /// The index of the node that `subscriber` is directly beneath, unless that is the port.
    pub fn node_of(&self, subscriber: &Subscriber) -> Option<usize> {
        self.find(subscriber.parent.as_deref()?)
    }

    /// The indexes of `node` and of its ancestors, upwards.
    pub fn path(&self, node: Option<usize>) -> impl Iterator<Item = usize> {
        let known = node.filter(|&node| node < self.nodes.len());
        std::iter::successors(known, |&node| self.nodes[node].parent)
    }

    /// The lowest maximum that is enforced on the [path](Self::path) from `node`, if any is.
    pub fn ceiling(&self, node: Option<usize>, direction: Direction) -> Option<Rate> {
        let enforced =
            self.path(node).map(|node| &self.nodes[node]).filter(|node| !node.is_virtual);
        enforced.filter_map(|node| node.max[direction as usize]).min()
    }

    /// The minimum that is enforced for `node`, which is no more than its [ceiling](Self::ceiling).
    pub fn minimum(&self, node: usize, direction: Direction) -> Option<Rate> {
        let min = self.nodes.get(node).filter(|own| !own.is_virtual)?.min[direction as usize]?;
        Some(self.ceiling(Some(node), direction).map_or(min, |ceiling| ceiling.min(min)))
    }

    /// Adds to the `counts` of each node those of all nodes beneath it.
    pub fn add_up(&self, counts: &mut [NodeCounts]) {
        for (index, node) in self.nodes.iter().enumerate().take(counts.len()).rev() {
            if let Some(parent) = node.parent {
                let of_child = counts[index];
                counts[parent].add(&of_child);
            }
        }
    }
}

/// What the subscribers of one node have sent in one direction. The counts wrap.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeCounts {
    /// The bytes that the node's rate is charged.
    pub link_bytes: u64,
    /// By [`Class`], the packets.
    pub forwarded: [u64; 2],
    /// By class, the sum of their delays.
    pub total_delay: [Nanos; 2],
    /// The packets that were turned into CE, as of the last [scan](crate::DataPlane::scan_top_talkers).
    pub marked: u64,
    /// The packets that were dropped, likewise.
    pub dropped: u64,
}

impl NodeCounts {
    #[inline(always)]
    pub(super) fn count(&mut self, class: Class, link_bytes: u32, delay: Nanos) {
        self.link_bytes = self.link_bytes.wrapping_add(link_bytes.into());
        self.forwarded[class as usize] += 1;
        let total = &mut self.total_delay[class as usize];
        total.0 = total.0.wrapping_add(delay.0);
    }

    /// Adds the counts of `other`.
    pub fn add(&mut self, other: &Self) {
        *self = self.combined(other, u64::wrapping_add);
    }

    /// What has been counted since `earlier`.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        self.combined(earlier, u64::wrapping_sub)
    }

    fn combined(&self, other: &Self, combine: fn(u64, u64) -> u64) -> Self {
        Self {
            link_bytes: combine(self.link_bytes, other.link_bytes),
            forwarded: [0, 1].map(|class| combine(self.forwarded[class], other.forwarded[class])),
            total_delay: [0, 1]
                .map(|class| Nanos(combine(self.total_delay[class].0, other.total_delay[class].0))),
            marked: combine(self.marked, other.marked),
            dropped: combine(self.dropped, other.dropped),
        }
    }

    /// That of one class, if it has forwarded anything.
    pub fn mean_delay(&self, class: Class) -> Option<Nanos> {
        self.total_delay[class as usize].0.checked_div(self.forwarded[class as usize]).map(Nanos)
    }
}
