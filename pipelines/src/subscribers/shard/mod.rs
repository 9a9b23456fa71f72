//! The leaves of a port that one worker has, under their scheduler.
//!
//! It joins two parts that know nothing of each other: the leaves, which hold packets, and the scheduler,
//! which picks the next leaf. `enqueue` has the way in, and `dequeue` and `turn` the way out. `update`
//! changes the config, `reassign` one leaf of it, and `monitor` reads the counters. The port's own queue is one leaf among the rest,
//! with a small minimum rate.

mod dequeue;
mod enqueue;
mod monitor;
mod reassign;
mod turn;
mod update;

use std::collections::VecDeque;

pub(crate) use self::reassign::LeafUpdate;
pub(crate) use self::update::ShardUpdate;
use super::NodeCounts;
use super::leaf::{LeafQueue, Storage, SubscriberLeaf};
use super::profiles::ShardConfig;
use super::unlisted::UnlistedAddresses;
use crate::base::{ChunkedVec, Class, LeafId, LinkCondition, Nanos, Packet, PortId, ShardId};
use crate::leaf::{Entry, Occupancy, RingLeaf};
use crate::sched::{Leaf, LeafScheduler};

/// A packet that found its leaf empty and had its turn at once. It has been charged for, and leaves first
/// in the next burst.
#[derive(Debug)]
struct PassedPacket<P> {
    packet: P,
    entry: Entry,
    class: Class,
    leaf: LeafId,
}

#[derive(Debug)]
pub(crate) struct Shard<P> {
    pub(crate) id: ShardId,
    port: PortId,
    config: ShardConfig,
    /// Counts the changes of config, from 1. An idle leaf takes up the new one with its next packet.
    generation: u32,
    scheduler: LeafScheduler,
    /// By [`LeafId`]. Of the first, which is the port's own queue, only the scheduler's state is used.
    leaves: ChunkedVec<SubscriberLeaf>,
    storage: Storage<P>,
    /// The port's own queue. Only the owner's shard has it.
    unlisted: Option<RingLeaf<P>>,
    unlisted_addresses: UnlistedAddresses,
    passed: Vec<PassedPacket<P>>,
    /// How many of those there may be at present.
    max_passed: usize,
    /// By node of the network, what the subscribers that are listed under it have sent.
    node_counts: Box<[NodeCounts]>,
    /// The leaves that have had a packet since they were last scanned, or held one then.
    to_scan: VecDeque<LeafId>,
    /// During a scan for top talkers, the leaves that it has yet to read.
    left_to_scan: Option<usize>,
    /// The latest time that it has been told.
    now: Nanos,
}

impl<P: Packet> Shard<P> {
    /// The port's own queue. Only the owner's shard has it.
    #[inline(always)]
    pub(crate) fn unlisted(&self) -> Option<&RingLeaf<P>> {
        self.unlisted.as_ref()
    }

    #[inline(always)]
    pub(crate) fn unlisted_mut(&mut self) -> Option<&mut RingLeaf<P>> {
        self.unlisted.as_mut()
    }

    pub(crate) fn follow_link(&mut self, link: LinkCondition) {
        self.config.follow_outage(link.outage);
        if let Some(unlisted) = &mut self.unlisted {
            unlisted.follow_link(link);
        }
    }

    /// The packets that it holds.
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.storage.slab.len() + self.passed.len() + self.unlisted().map_or(0, RingLeaf::len)
    }

    /// When [`dequeue`](Self::dequeue) next has work, or `None` if the shard holds no packets.
    pub(crate) fn next_deadline(&self) -> Option<Nanos> {
        if !self.passed.is_empty() {
            return Some(self.now);
        }
        (self.len() > 0).then(|| self.scheduler.next_deadline())
    }

    /// When the port is free of what all workers have sent.
    pub(crate) fn port_free_at(&self) -> Nanos {
        self.scheduler.port_free_at()
    }

    /// Charges the port for so many `bytes` of another class.
    pub(crate) fn charge_port(&mut self, now: Nanos, bytes: u64) {
        self.advance(now);
        self.scheduler.charge_port(bytes);
    }

    /// Until it is next advanced, no packet passes straight through, since another class may be ahead of it.
    pub(crate) fn queue_all_arrivals(&mut self) {
        self.max_passed = 0;
    }

    /// The queue of a leaf that has taken up the present config.
    #[inline(always)]
    fn queue_of(&mut self, id: LeafId) -> LeafQueue<'_, P> {
        let leaf = &mut self.leaves[id.index()];
        let params = &self.config.profile(leaf.profile).params;
        LeafQueue { id, queue: &mut leaf.queue, params, storage: &mut self.storage }
    }

    /// Drops all packets, and reports any overload that the hold time has kept back.
    pub(crate) fn clear(&mut self) {
        self.passed.clear();
        if let Some(unlisted) = &mut self.unlisted {
            unlisted.clear();
        }
        while let Some(id) = self.scheduler.pop_backlogged() {
            if self.leaves[id.index()].schedule.occupancy() == Occupancy::Empty {
                continue;
            }
            let mut queue = self.queue_of(id);
            let dropped = std::iter::from_fn(|| queue.pop_oldest()).count();
            let leaf = &mut self.leaves[id.index()];
            let rates = &self.config.profile(leaf.profile).rates;
            self.scheduler.remove_queued(&leaf.schedule, dropped);
            self.scheduler
                .queue(&mut Leaf { id, state: &mut leaf.schedule, rates }, Occupancy::Empty);
        }
        debug_assert_eq!(self.len(), 0);
        self.storage.overloads.flush();
    }
}
