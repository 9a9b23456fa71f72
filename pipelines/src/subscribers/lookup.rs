//! From a packet to its subscriber's slot, and from a slot to the shard and the leaf that serve it.

use std::sync::Arc;

use super::{Direction, SubscriberTable};
use crate::base::{NodeId, ShardId, Slot};
use crate::wire::{Family, PacketMeta};

/// Where the packets of one slot are queued.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Location {
    pub(crate) shard: ShardId,
    pub(crate) node: NodeId,
}

impl Location {
    /// The port's own queue, which takes the traffic of no subscriber.
    pub(crate) const UNLISTED: Self = Self { shard: ShardId::OWNER, node: NodeId(0) };
}

/// A subscriber's queue, by its place among those of one shard.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct QueueId(pub(super) u32);

impl QueueId {
    #[inline(always)]
    pub(super) fn index(self) -> usize {
        self.0 as usize
    }

    #[inline(always)]
    pub(super) fn node(self) -> NodeId {
        NodeId(self.0 + 1)
    }
}

/// The leaf that a node of the scheduler stands for.
#[derive(Debug, Clone, Copy)]
pub(super) enum Leaf {
    Unlisted,
    Subscriber(QueueId),
}

impl Leaf {
    #[inline(always)]
    pub(super) fn of(node: NodeId) -> Self {
        match node.0.checked_sub(1) {
            Some(queue) => Self::Subscriber(QueueId(queue)),
            None => Self::Unlisted,
        }
    }
}

/// The subscribers of one port. Their slots are dealt out to its shards in turn.
#[derive(Debug, Clone)]
pub(crate) struct SubscriberLookup {
    pub(super) table: Arc<SubscriberTable>,
    pub(crate) direction: Direction,
    pub(crate) shards: u32,
}

impl SubscriberLookup {
    pub(crate) fn new(table: Arc<SubscriberTable>, direction: Direction, shards: u32) -> Self {
        debug_assert!(shards > 0);
        Self { table, direction, shards }
    }

    /// The slot of the subscriber that a frame goes to, or for uploads comes from.
    #[inline(always)]
    pub(crate) fn slot(&self, frame: &[u8], meta: PacketMeta) -> Slot {
        let Some(ip) = meta.ip_header(frame) else { return Slot::UNLISTED };
        let [source, destination] = ip.address_bits();
        let address = match self.direction {
            Direction::Download => destination,
            Direction::Upload => source,
        };
        let trie = match ip.family {
            Family::V4 => &self.table.prefixes.v4,
            Family::V6 => &self.table.prefixes.v6,
        };
        trie.find(address)
    }

    #[inline(always)]
    pub(crate) fn locate(&self, slot: Slot) -> Location {
        if self.shards == 1 {
            return Location { shard: ShardId::OWNER, node: NodeId(slot.0) };
        }
        let shard = ShardId(slot.0 % self.shards);
        Location { shard, node: NodeId(slot.0.div_ceil(self.shards)) }
    }

    /// The inverse of [`locate`](Self::locate).
    pub(super) fn slot_of(&self, shard: ShardId, queue: QueueId) -> Slot {
        let place_in_deal = if shard == ShardId::OWNER { self.shards } else { shard.0 };
        Slot(queue.0 * self.shards + place_in_deal)
    }

    /// The subscribers' queues that each shard has room for.
    pub(crate) fn queues_per_shard(&self) -> usize {
        self.table.slots().div_ceil(self.shards as usize)
    }
}
