//! From a network to the nodes of a port's schedulers.
//!
//! A node without a minimum that could never hold its subscribers back is only counted, and its children
//! hang from its parent. Each shard's scheduler has just the nodes that are above its own leaves, unless
//! subscribers come and go one by one.

use std::sync::Arc;

use super::profiles::{min_rate, shaping_rate};
use super::{Direction, Network, SubscriberLookup, SubscriberMode};
use crate::base::{LinkParams, Nanos, Rate, ShardId, Slot};
use crate::sched::{NodeId, NodeSpec, SharedNodes};
use crate::shaper::ShapingRate;

/// A node makes up this much lost time, or that of so many full frames if that is more. A full node must
/// make up the time in which its parent served others' L and minimums, and with a port's default some
/// would lose 2% of their rate.
const CATCH_UP: Nanos = Nanos::from_millis(1);
const CATCH_UP_FRAMES: u64 = 6;
/// Every shard has every node only while that makes no more than so many, which take about 100 MB.
const MAX_NODES_OF_ALL_SHARDS: usize = 1 << 17;

/// The port, or a node by its place in the network counted from 1. A parent comes before its children.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct TreeIndex(u32);

impl TreeIndex {
    pub(super) const PORT: Self = Self(0);

    pub(super) fn of(node: Option<usize>) -> Self {
        node.map_or(Self::PORT, |node| Self(node as u32 + 1))
    }

    /// Its place in the network, unless it is the port.
    #[inline(always)]
    pub(super) fn node(self) -> Option<usize> {
        (self.0 as usize).checked_sub(1)
    }
}

/// Whether the schedulers have the `node`.
fn is_enforced(network: &Network, node: usize, direction: Direction, mode: SubscriberMode) -> bool {
    let above = network.ceiling(network.nodes()[node].parent, direction);
    mode == SubscriberMode::Shape
        && (network.ceiling(Some(node), direction) != above
            || network.minimum(node, direction).is_some())
}

/// The node that a leaf hangs from, if it is listed under `home`.
pub(super) fn enforced_above(
    network: &Network,
    home: Option<usize>,
    direction: Direction,
    mode: SubscriberMode,
) -> TreeIndex {
    TreeIndex::of(network.path(home).find(|&node| is_enforced(network, node, direction, mode)))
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
    /// Whether each shard has every node that is enforced.
    is_whole_in_each_shard: bool,
    /// The nodes that several shards share, in order, and their state.
    shared_indexes: Vec<TreeIndex>,
    pub(super) shared: SharedNodes,
}

impl Tree {
    pub(crate) fn new(
        network: Arc<Network>,
        lookup: &SubscriberLookup,
        mode: SubscriberMode,
    ) -> Self {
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
            let enforced = enforced_above(&network, Some(index), direction, mode);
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

        let is_whole_in_each_shard = lookup.table.has_spare_room
            && nodes.len() * lookup.shards as usize <= MAX_NODES_OF_ALL_SHARDS;
        if is_whole_in_each_shard && lookup.shards > 1 {
            for (node, index) in nodes.iter_mut().zip((0..).map(TreeIndex)) {
                node.is_shared = node.enforced == index;
            }
        }

        let indexes = (0..nodes.len() as u32).map(TreeIndex);
        let shared_indexes: Vec<_> =
            indexes.filter(|index| nodes[index.0 as usize].is_shared).collect();
        let shared = SharedNodes::new(shared_indexes.len());
        Self { network, direction, nodes, homes, is_whole_in_each_shard, shared_indexes, shared }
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

    /// The lowest rate of a node on the way from the port to `home`.
    pub(super) fn ceiling(&self, home: TreeIndex) -> Option<Rate> {
        self.node(home).ceiling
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
        let homes: Vec<TreeIndex> = if self.is_whole_in_each_shard {
            (0..self.nodes.len() as u32).map(TreeIndex).collect()
        } else {
            lookup.slots_of(shard).map(|slot| self.home(slot)).collect()
        };
        for home in homes {
            let mut index = self.node(home).enforced;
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
    pub(super) indexes: Vec<TreeIndex>,
}

impl ShardTree<'_> {
    fn id_of(&self, index: TreeIndex) -> Option<NodeId> {
        Some(NodeId(self.indexes.binary_search(&index).ok()? as u32))
    }

    /// The node that a leaf hangs from, if it is listed under `home`.
    pub(super) fn node_for(&self, home: TreeIndex) -> NodeId {
        self.id_of(self.tree.node(home).enforced).unwrap_or(NodeId::ROOT)
    }

    /// By node, where it is in the `old` tree.
    pub(super) fn indexes_in(&self, old: &Tree) -> Vec<Option<TreeIndex>> {
        self.indexes.iter().map(|&index| old.find(self.tree, index)).collect()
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
