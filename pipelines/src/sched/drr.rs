//! Deficit round robin among the nodes of a congested port.
//!
//! In place of a deficit for each node, there is one count of the bytes that every node has been
//! offered so far, the *round*. A node's deficit is that less the bytes it has sent. So a new round
//! gives all nodes their quantum in one step, and shards can compare how far they have come.

use super::node::{List, Node, NodeFifo, Nodes};
use crate::base::NodeId;
use crate::leaf::Occupancy;
use crate::shaper::Rank;

/// How far ahead of its share a node with packets in L may be, in full packets: its own turn, the
/// one that its DualQ may give to C ahead of L, and L's.
pub(super) const MAX_BORROW: u64 = 3;

#[derive(Debug)]
pub(super) struct Drr {
    pub(super) active: NodeFifo,
    /// What a round adds: the bytes of a full frame.
    pub(super) quantum: u64,
    pub(super) round: u64,
    /// The nodes that have yet to have their turn in this round.
    turns_left: usize,
    /// The least that the next round is, to keep up with other shards.
    next_round: u64,
}

impl Drr {
    pub(super) fn new() -> Self {
        let active = NodeFifo::new(List::Drr);
        Self { active, quantum: 0, round: 0, turns_left: 0, next_round: 0 }
    }

    /// It comes after both other tiers, and within the tier the shard that is furthest behind goes first.
    pub(super) fn rank(&self) -> Rank {
        Rank(2 << 62 | self.round)
    }

    /// Keeps up with the round that other shards have reached.
    #[inline(always)]
    pub(super) fn follow(&mut self, others_round: u64) {
        // A new round lets every node borrow again, so one that is under way is not cut short.
        self.next_round = others_round.saturating_sub(2 * self.quantum);
        if self.active.is_empty() {
            self.round = self.round.max(others_round);
        }
    }

    /// Has the next turn begin a new round.
    pub(super) fn end_round(&mut self) {
        self.turns_left = 0;
    }

    /// The first node, once those that cannot send have been taken off.
    pub(super) fn front(&mut self, nodes: &mut Nodes) -> Option<NodeId> {
        loop {
            let id = self.active.get(0)?;
            if nodes[id].can_send() {
                return Some(id);
            }
            self.active.pop(nodes);
            self.turns_left = self.turns_left.saturating_sub(1);
        }
    }

    /// The node whose turn it is, unless this tier's rank is beyond `ceiling`.
    ///
    /// A node stays at the front until it has had its bytes of this round. The rank is tested before
    /// a new round begins, since that lets every node borrow again.
    pub(super) fn next(&mut self, nodes: &mut Nodes, ceiling: Rank) -> Option<NodeId> {
        loop {
            let id = self.front(nodes)?;
            if self.rank() > ceiling {
                return None;
            }
            if self.turns_left == 0 {
                self.round = self.next_round.max(self.round + self.quantum);
                self.turns_left = self.active.len();
            } else if self.has_credit(&nodes[id]) {
                return Some(id);
            } else {
                self.active.rotate();
                self.turns_left -= 1;
            }
        }
    }

    /// Whether a node may still send in this round. With packets in L, it may borrow from later ones.
    #[inline(always)]
    fn has_credit(&self, node: &Node) -> bool {
        let frames = if node.occupancy == Occupancy::HasL { MAX_BORROW } else { 0 };
        self.is_within(node, frames)
    }

    /// Whether a node is less than so many full `frames` ahead of its share.
    #[inline(always)]
    pub(super) fn is_within(&self, node: &Node, frames: u64) -> bool {
        node.drr_bytes < self.round + frames * self.quantum
    }

    /// A node that has been idle keeps a deficit of at most one quantum.
    #[inline(always)]
    pub(super) fn charge(&self, node: &mut Node, bytes: u64) {
        let round_start = self.round.saturating_sub(self.quantum);
        node.drr_bytes = node.drr_bytes.max(round_start) + bytes;
    }
}
