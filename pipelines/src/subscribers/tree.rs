//! From a network to the nodes of a port's schedulers.
//!
//! A node without a minimum that could never hold its subscribers back is only counted, and its children
//! hang from its parent. Each shard's scheduler has just the nodes that are above its own leaves.

use std::sync::Arc;

use super::profiles::{min_rate, shaping_rate};
use super::{Direction, Network, RatePlan, SubscriberLookup};
use crate::base::{LinkParams, Nanos, Rate, ShardId, Slot};
use crate::sched::{NodeId, NodeSpec, SharedNodes};
use crate::shaper::ShapingRate;

/// A node makes up this much lost time, or that of so many full frames if that is more. A full node must
/// make up the time in which its parent served others' L and minimums, and with a port's default some
/// would lose 2% of their rate.
const CATCH_UP: Nanos = Nanos::from_millis(1);
const CATCH_UP_FRAMES: u64 = 6;

/// The port, or a node by its place in the network counted from 1. A parent comes before its children.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct TreeIndex(u32);

impl TreeIndex {
    pub(super) const PORT: Self = Self(0);

    fn of(node: Option<usize>) -> Self {
        node.map_or(Self::PORT, |node| Self(node as u32 + 1))
    }

    /// Its place in the network, unless it is the port.
    #[inline(always)]
    pub(super) fn node(self) -> Option<usize> {
        (self.0 as usize).checked_sub(1)
    }
}

#[derive(Debug, Clone, Copy)]
struct TreeNode {
    /// The nearest that is enforced: among its ancestors, and among those and itself.
    parent: TreeIndex,
    enforced: TreeIndex,
    /// The lowest rate of a node on the way from the port.
    ceiling: Option<Rate>,
    /// A shard that has leaves beneath it, and whether another has too.
    shard: Option<ShardId>,
    is_shared: bool,
}

impl TreeNode {
    fn add_shard(&mut self, shard: Option<ShardId>) {
        self.is_shared |= self.shard.zip(shard).is_some_and(|(one, other)| one != other);
        self.shard = self.shard.or(shard);
    }
}

/// A port's tree, as all its shards have it.
pub(crate) struct Tree {
    network: Arc<Network>,
    direction: Direction,
    /// By [`TreeIndex`].
    nodes: Vec<TreeNode>,
    /// By [`Slot`], the node that the list names.
    homes: Vec<TreeIndex>,
    /// The nodes that several shards share, in order, and their state.
    shared_indexes: Vec<TreeIndex>,
    pub(super) shared: SharedNodes,
}

impl Tree {
    pub(crate) fn new(network: Arc<Network>, lookup: &SubscriberLookup) -> Self {
        let direction = lookup.direction;
        let port = TreeIndex::PORT;
        let mut nodes = vec![TreeNode {
            parent: port,
            enforced: port,
            ceiling: None,
            shard: None,
            is_shared: false,
        }];
        for (index, node) in network.nodes().iter().enumerate() {
            let above = nodes[TreeIndex::of(node.parent).0 as usize];
            let ceiling = network.ceiling(Some(index), direction);
            let is_enforced =
                ceiling != above.ceiling || network.minimum(index, direction).is_some();
            let enforced = if is_enforced { TreeIndex::of(Some(index)) } else { above.enforced };
            nodes.push(TreeNode { parent: above.enforced, enforced, ceiling, ..above });
        }

        let listed = lookup.table.entries.iter().map(|entry| network.node_of(&entry.subscriber));
        let homes: Vec<TreeIndex> = [None].into_iter().chain(listed).map(TreeIndex::of).collect();
        for (slot, home) in (0..).map(Slot).zip(&homes) {
            let enforced = nodes[home.0 as usize].enforced;
            nodes[enforced.0 as usize].add_shard(Some(lookup.locate(slot).shard));
        }
        for index in (1..nodes.len()).rev() {
            let child = nodes[index];
            nodes[child.parent.0 as usize].add_shard(child.shard);
            nodes[child.parent.0 as usize].is_shared |= child.is_shared;
        }

        let indexes = (0..nodes.len() as u32).map(TreeIndex);
        let shared_indexes: Vec<_> =
            indexes.filter(|index| nodes[index.0 as usize].is_shared).collect();
        let shared = SharedNodes::new(shared_indexes.len());
        Self { network, direction, nodes, homes, shared_indexes, shared }
    }

    /// The number of the network's nodes.
    pub(crate) fn len(&self) -> usize {
        self.network.nodes().len()
    }

    fn node(&self, index: TreeIndex) -> &TreeNode {
        &self.nodes[index.0 as usize]
    }

    /// The node that the subscriber in `slot` is listed under.
    pub(super) fn home(&self, slot: Slot) -> TreeIndex {
        self.homes[slot.0 as usize]
    }

    /// A `plan` that is faster than a node above it counts as that node's rate.
    pub(super) fn clamp(&self, plan: RatePlan, home: TreeIndex) -> RatePlan {
        let ceiling = self.node(home).ceiling;
        RatePlan::new(plan.min, ceiling.map_or(plan.max, |ceiling| ceiling.min(plan.max)))
    }

    /// Where the node `index` of `other` is in this tree, which goes by its name.
    pub(super) fn find(&self, other: &Self, index: TreeIndex) -> Option<TreeIndex> {
        let Some(node) = index.node() else { return Some(TreeIndex::PORT) };
        Some(TreeIndex::of(Some(self.network.find(&other.network.nodes()[node].name)?)))
    }

    /// By node, its place in the network of `old`.
    pub(super) fn places_in(&self, old: &Self) -> Vec<Option<usize>> {
        self.network.nodes().iter().map(|node| old.network.find(&node.name)).collect()
    }

    /// The part that one `shard` needs.
    pub(super) fn of_shard(&self, lookup: &SubscriberLookup, shard: ShardId) -> ShardTree<'_> {
        let mut is_needed = vec![false; self.nodes.len()];
        is_needed[0] = true;
        for slot in lookup.slots_of(shard) {
            let mut index = self.node(self.home(slot)).enforced;
            while !std::mem::replace(&mut is_needed[index.0 as usize], true) {
                index = self.node(index).parent;
            }
        }
        let needed = (0..).map(TreeIndex).zip(is_needed).filter(|&(_, is_needed)| is_needed);
        ShardTree { tree: self, indexes: needed.map(|(index, _)| index).collect() }
    }
}

/// The nodes of one shard's scheduler.
pub(super) struct ShardTree<'a> {
    tree: &'a Tree,
    /// By [`NodeId`], and so in order.
    indexes: Vec<TreeIndex>,
}

impl ShardTree<'_> {
    fn id_of(&self, index: TreeIndex) -> Option<NodeId> {
        Some(NodeId(self.indexes.binary_search(&index).ok()? as u32))
    }

    /// The node that a leaf hangs from, if it is listed under `home`.
    pub(super) fn node_for(&self, home: TreeIndex) -> NodeId {
        self.id_of(self.tree.node(home).enforced).unwrap_or(NodeId::ROOT)
    }

    /// By node, the ID that it has in `old`.
    pub(super) fn ids_in(&self, old: &Self) -> Vec<Option<NodeId>> {
        self.indexes.iter().map(|&index| old.id_of(old.tree.find(self.tree, index)?)).collect()
    }

    /// By node, on a port with this `link`.
    pub(super) fn specs(&self, link: &LinkParams, is_in_lag: bool) -> Vec<NodeSpec> {
        let Tree { network, direction, shared_indexes, .. } = self.tree;
        let spec = |&index: &TreeIndex| {
            let node = self.tree.node(index);
            let own = if index == TreeIndex::PORT {
                link.for_shaper()
            } else {
                link_of_node(link, node.ceiling)
            };
            let default_catch_up =
                shaping_rate(&LinkParams { catch_up: None, ..own }, own.rate).catch_up();
            let min = index.node().and_then(|node| network.minimum(node, *direction));
            let in_lag = if is_in_lag { index.node() } else { None };
            // The members of a LAG often share a worker, so their backoffs must differ by more than its poll takes.
            let longest = if in_lag.is_some() { own.catch_up() } else { default_catch_up };
            NodeSpec {
                parent: self.node_for(node.parent),
                rate: ShapingRate::new(&own),
                min: min.map(|min| min_rate(link, min)),
                shared: shared_indexes.binary_search(&index).ok().map(|place| place as u32),
                in_lag: in_lag.map(|place| place as u32),
                // The other half of the catch-up is left for a worker's own delays.
                max_backoff: Nanos(own.catch_up().min(longest).0 / 2),
            }
        };
        self.indexes.iter().map(spec).collect()
    }
}

fn link_of_node(port: &LinkParams, rate: Option<Rate>) -> LinkParams {
    let link = LinkParams { rate, ..*port };
    let default = link.time_for(CATCH_UP_FRAMES * link.full_frame()).max(CATCH_UP);
    LinkParams { catch_up: Some(default.max(port.catch_up.unwrap_or_default())), ..link }
}
