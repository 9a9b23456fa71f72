//! From a packet to its subscriber's slot, and from a slot to the shard and the leaf that serve it.

use std::sync::Arc;

use super::{Direction, SubscriberTable};
use crate::base::{LeafId, ShardId, Slot};
use crate::wire::layout::{array, ipv4};
use crate::wire::{Family, Ip, PacketMeta, layers};

/// Which of a packet's IP headers tell its subscriber.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lookup {
    /// The outermost alone.
    #[default]
    Outer,
    /// Each in turn, from the outermost, until one has a subscriber's address. A subscriber therefore
    /// cannot leave its plan by a tunnel of its own.
    Inner,
}

impl Lookup {
    /// Every choice.
    pub const ALL: &[Self] = &[Self::Outer, Self::Inner];

    /// Its name in a config.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Outer => "outer",
            Self::Inner => "inner",
        }
    }
}

/// Where the packets of one slot are queued.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Location {
    pub(crate) shard: ShardId,
    pub(crate) leaf: LeafId,
}

impl Location {
    /// The port's own queue, which takes the traffic of no subscriber.
    pub(crate) const UNLISTED: Self = Self { shard: ShardId::OWNER, leaf: LeafId::UNLISTED };
}

/// Which shard has each slot. Slots are only ever added, so each keeps its place across reloads.
#[derive(Debug)]
struct Deal {
    /// By [`Slot`].
    locations: Vec<Location>,
    /// By [`ShardId`], and then in the order of its leaves, from 1 on.
    slots: Vec<Vec<Slot>>,
}

impl Deal {
    fn new(table: &SubscriberTable, shards: usize) -> Self {
        let mut deal =
            Self { locations: vec![Location::UNLISTED], slots: vec![Vec::new(); shards] };
        for (entry, slot) in table.entries.iter().zip(1..) {
            let shard = usize::from(entry.bucket) % shards;
            deal.slots[shard].push(Slot(slot));
            let leaf = LeafId(deal.slots[shard].len() as u32);
            deal.locations.push(Location { shard: ShardId(shard as u32), leaf });
        }
        deal
    }
}

impl SubscriberTable {
    /// Whether so many `shards` would each have the same of its slots as of the first ones of `other`.
    pub(crate) fn is_dealt_as(&self, other: &Self, shards: usize) -> bool {
        let mut pairs = self.entries.iter().zip(other.entries.iter());
        pairs.all(|(own, other)| {
            usize::from(own.bucket) % shards == usize::from(other.bucket) % shards
        })
    }
}

/// The subscribers of one port. They are dealt out to its shards by the hash of their addresses.
#[derive(Debug, Clone)]
pub(crate) struct SubscriberLookup {
    pub(crate) table: Arc<SubscriberTable>,
    pub(crate) direction: Direction,
    pub(crate) shards: u32,
    depth: Lookup,
    /// `None` for a lone shard, which has the slots in their order.
    deal: Option<Arc<Deal>>,
}

impl SubscriberLookup {
    pub(crate) fn new(
        table: Arc<SubscriberTable>,
        direction: Direction,
        shards: u32,
        depth: Lookup,
    ) -> Self {
        debug_assert!(shards > 0);
        let deal = (shards > 1).then(|| Arc::new(Deal::new(&table, shards as usize)));
        Self { table, direction, shards, depth, deal }
    }

    /// Goes by `table` from now on, which has as many slots as the last. The caller must still hold that one,
    /// so that it is not freed here.
    pub(crate) fn set_table(&mut self, table: &Arc<SubscriberTable>) {
        debug_assert_eq!(table.slots(), self.table.slots());
        self.table = Arc::clone(table);
    }

    /// The slot of the subscriber that a frame goes to, or for uploads comes from. If that takes a
    /// look inside a tunnel, `meta` goes by the header there from then on.
    #[inline(always)]
    pub(crate) fn slot(&self, frame: &[u8], meta: &mut PacketMeta) -> Slot {
        let slot = match meta.ipv4_header(frame) {
            Some(header) => {
                let field = self.direction.subscribers_end([ipv4::SOURCE, ipv4::DESTINATION]);
                let address = array(header, field).map_or(0, u32::from_be_bytes);
                self.table.prefixes.find_v4(address)
            }
            None => meta.ip_header(frame).map_or(Slot::UNLISTED, |ip| self.slot_of_header(ip)),
        };
        if slot == Slot::UNLISTED && self.depth == Lookup::Inner {
            return self.slot_in_tunnels(frame, meta);
        }
        slot
    }

    /// Unlisted traffic is left with its innermost header.
    #[inline(never)]
    fn slot_in_tunnels(&self, frame: &[u8], meta: &mut PacketMeta) -> Slot {
        let tried = usize::from(meta.ip_offset());
        for layer in layers(frame, meta.size() as usize).filter(|layer| layer.offset > tried) {
            let Some(inner) = meta.of_inner(&layer) else { break };
            *meta = inner;
            let slot = self.slot_of_header(layer.ip);
            if slot != Slot::UNLISTED {
                return slot;
            }
        }
        Slot::UNLISTED
    }

    #[inline(always)]
    fn slot_of_header(&self, ip: Ip<'_>) -> Slot {
        let address = || self.direction.subscribers_end(ip.address_bits());
        match ip.family {
            Family::V4 => self.table.prefixes.find_v4(address() as u32),
            Family::V6 => self.table.prefixes.find_v6(address()),
        }
    }

    #[inline(always)]
    pub(crate) fn locate(&self, slot: Slot) -> Location {
        match &self.deal {
            None => Location { shard: ShardId::OWNER, leaf: LeafId(slot.0) },
            Some(deal) => {
                // A slot beyond the table is that of no subscriber.
                deal.locations.get(slot.0 as usize).copied().unwrap_or(Location::UNLISTED)
            }
        }
    }

    /// The inverse of [`locate`](Self::locate), for a leaf that a subscriber's slot maps to.
    pub(super) fn slot_of(&self, shard: ShardId, leaf: LeafId) -> Option<Slot> {
        match &self.deal {
            None => Some(Slot(leaf.0))
                .filter(|slot| (1..=self.table.slots()).contains(&(slot.0 as usize))),
            Some(deal) => deal.slots[shard.index()].get(leaf.index().checked_sub(1)?).copied(),
        }
    }

    /// The subscribers' slots that `shard` has, in the order of its leaves.
    pub(super) fn slots_of(&self, shard: ShardId) -> impl Iterator<Item = Slot> {
        (1..).map_while(move |leaf| self.slot_of(shard, LeafId(leaf)))
    }

    /// The leaves that each shard has room for, with the one for the port's own queue.
    pub(crate) fn leaves_per_shard(&self) -> usize {
        1 + match &self.deal {
            None => self.table.slots(),
            Some(deal) => deal.slots.iter().map(Vec::len).max().unwrap_or(0),
        }
    }
}
