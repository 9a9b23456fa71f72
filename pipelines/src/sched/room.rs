//! Room in each node's heaps for a leaf that moves there while packets flow.
//!
//! A node's heaps start with just the room for its children. When they need more, they move to twice
//! that room in a reserve. Once the reserve has run out, only a new scheduler can take more.

use std::ops::Range;

use super::{LeafScheduler, NodeId};

const MIN_ROOM: u32 = 4;
/// The reserve has an entry for each leaf, so many for each node, and so many more.
const RESERVE_PER_NODE: usize = 2 * MIN_ROOM as usize;
const MIN_RESERVE: usize = 4096;

#[derive(Debug, Clone, Copy)]
struct NodeRoom {
    children: u32,
    room: u32,
}

impl NodeRoom {
    /// The room that it must move to for one more child, if it must.
    fn larger(self) -> Option<u32> {
        (self.children == self.room).then_some((2 * self.room).max(MIN_ROOM))
    }
}

#[derive(Debug)]
pub(super) struct HeapRoom {
    /// By [`NodeId`].
    nodes: Box<[NodeRoom]>,
    /// The entries that no node has.
    reserve: Range<u32>,
}

impl HeapRoom {
    /// For nodes with so many `children`, and no reserve.
    pub(super) fn new(children: &[u32]) -> Self {
        let end = children.iter().sum();
        let nodes = children.iter().map(|&children| NodeRoom { children, room: children });
        Self { nodes: nodes.collect(), reserve: end..end }
    }
}

impl LeafScheduler {
    /// Gives a new scheduler its reserve.
    pub(crate) fn keep_room_for_moves(&mut self) {
        let HeapRoom { nodes, reserve } = &mut self.room;
        let count = reserve.start as usize + RESERVE_PER_NODE * nodes.len() + MIN_RESERVE;
        reserve.end += count as u32;
        for heaps in &mut self.heaps {
            heaps.add_entries(count);
        }
    }

    /// Whether `node` can have another leaf.
    pub(crate) fn has_room_beneath(&self, node: NodeId) -> bool {
        let needed = self.room.nodes[node.0 as usize].larger().unwrap_or(0);
        needed as usize <= self.room.reserve.len()
    }

    /// A leaf that is in no heap moves from one node to another, which [has room](Self::has_room_beneath).
    pub(crate) fn move_room(&mut self, from: NodeId, to: NodeId) {
        let HeapRoom { nodes, reserve } = &mut self.room;
        nodes[from.0 as usize].children -= 1;
        let target = &mut nodes[to.0 as usize];
        if let Some(room) = target.larger() {
            for (heaps, heap) in self.heaps.iter_mut().zip(&mut self.nodes[to].heaps) {
                heaps.relocate(heap, reserve.start);
            }
            reserve.start += room;
            target.room = room;
        }
        target.children += 1;
    }
}
