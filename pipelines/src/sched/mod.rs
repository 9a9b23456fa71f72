//! Picks the leaf that sends next, beneath a tree of rates. Each shard of a port has one scheduler.
//!
//! A *leaf* is one subscriber's queue, and a *node* is a rate that leaves share. The root node is the
//! port, so a list without a network is a tree of depth one. The scheduler never touches a packet, and
//! is lent each leaf's state by the shard that has the leaf.
//!
//! Leaves are served in the order of their [`Priority`]: L that may borrow, then minimum rates, then fair
//! shares. The last two are each start-time fair queuing (Goyal, Vin and Cheng, 1996) among all the
//! leaves, at whatever depth. A leaf has a *start tag*, which its bytes move on by the inverse of its
//! weight, and the lowest tag goes next. A node's *virtual time* is the latest tag that it has served.
//!
//! # Invariants
//!
//! 1. A packet starts only while its leaf's plan and each node above it are within their rates. L may be two
//!    frames early for its plan and one for a node, and a turn of short packets may run on for one.
//! 2. A leaf that has packets has a timer, at most 67 ms away. If its plan lets it send, it is also in its node's heaps,
//!    or its timer has expired.
//! 3. A node is in its parent's heap of one priority while it has a child of that priority and is within
//!    its rate. Its key there is its first child's, on the parent's scale. While it is owed a minimum of its own,
//!    it is in that heap for any child. It may stay on beyond its rate, until a search finds that out.
//! 4. A full node serves its leaves more slowly than its parent does. Its virtual time falls behind, so it
//!    goes first whenever it has room, and no capacity is stranded.
//! 5. No leaf or node is owed service for longer than [`MAX_OWED_TIME`](node::MAX_OWED_TIME) and two frames. So after any
//!    change, every leaf soon has its share again, however far apart the weights are.
//! 6. Minimums leave at least 0.5% of a full node to the fair shares, so no leaf is starved.
//!
//! # Files
//!
//! `leaf` and `node` have the state. `turns` picks a leaf and charges for what it sends, and `waiting`
//! keeps the heaps in order. `buffer` divides the shared buffer among the nodes, and `share` measures
//! what a leaf gets. Workers share a node through `shared`, and `backoff` decides which of them goes
//! first. `lag` joins the schedulers of a LAG's members. `tree` builds all this from a config, and `room` lets one
//! leaf move. `classes` uses
//! it again, for the classes of a port.

mod backoff;
mod buffer;
mod classes;
mod heap;
mod lag;
mod leaf;
mod node;
mod port;
mod room;
mod share;
mod shared;
mod timers;
mod tree;
mod turns;
mod waiting;

pub(crate) use self::classes::ClassPicker;
use self::heap::{Heap, Heaps};
use self::lag::MemberPlans;
pub(crate) use self::lag::{LagMember, MAX_MEMBERS};
pub(crate) use self::leaf::{Leaf, LeafRates, LeafState};
pub(crate) use self::node::{NodeId, NodeSpec};
use self::node::{Priority, Service};
use self::port::PortCredit;
use self::room::HeapRoom;
use self::shared::Nodes;
pub(crate) use self::shared::SharedNodes;
use self::timers::Timers;
pub(crate) use self::turns::{Turn, TurnTotals};
use crate::base::{LeafId, Nanos};

/// The driver is the bottleneck if it has kept a leaf that could send waiting for so long.
const MAX_DRIVER_WAIT: Nanos = Nanos::from_micros(50);

#[derive(Debug)]
pub(crate) struct LeafScheduler {
    nodes: Nodes,
    port: PortCredit,
    /// `None` unless the port is a member of a LAG.
    lag_plans: Option<Box<MemberPlans>>,
    /// By [`Priority`], each node's heap of the children that wait for it.
    heaps: [Heaps; 3],
    /// The key of the last leaf to become [urgent](Priority::Urgent). They go in that order.
    last_urgent: u64,
    leaf_timers: Timers,
    /// The nodes that wait for their own rate, by the time at which they have it again.
    node_timers: Heaps,
    node_timer_heap: Heap,
    /// When the root may serve the first of its children, as of the end of the last burst.
    root_opens_at: Nanos,
    /// The bytes of a frame of the MTU's size.
    full_frame: u64,
    now: Nanos,
    /// When the last burst ended.
    last_burst: Nanos,
    /// Whether the driver took less than could have gone in it.
    was_cut_short: bool,
    /// The turns that minimums have had in a row while the driver was the bottleneck.
    minimums_in_a_row: u64,
    room: HeapRoom,
}

impl LeafScheduler {
    /// Moves on to `now`, which never goes back. This comes before all else that happens then.
    #[inline(always)]
    pub(crate) fn advance(&mut self, now: Nanos) {
        if now != self.now {
            self.pay_port();
            self.nodes.publish();
            self.now = now;
            self.leaf_timers.advance(now);
        }
        self.read_port();
    }

    /// Starts a burst of departures. Returns the time that the port has lost for good if anything is
    /// sent, because the burst comes too late to make it up.
    #[inline(always)]
    pub(crate) fn start_burst(&mut self) -> Nanos {
        let has_waiting = self.nodes[NodeId::ROOT].has_waiting();
        let ready_at = if has_waiting { self.last_burst } else { self.next_timer().min(self.now) };
        while let Some(timer) = self.node_timers.first(self.node_timer_heap)
            && timer.key <= self.now.0
        {
            self.requeue_node(NodeId(timer.item));
        }
        let root = &self.nodes[NodeId::ROOT];
        root.rate.lost_time(root.clock.due().max(ready_at), self.now)
    }

    /// The leaves that [`pop_expired`](Self::pop_expired) will take, in that order.
    #[inline(always)]
    pub(crate) fn expired(&self) -> impl Iterator<Item = LeafId> {
        self.leaf_timers.expired()
    }

    /// Takes a leaf whose timer has expired. The caller must give it a turn, or [queue](Self::queue) it.
    #[inline(always)]
    pub(crate) fn pop_expired(&mut self) -> Option<LeafId> {
        self.leaf_timers.pop_expired()
    }

    /// Tells whether the driver is the bottleneck, given whether it has cut this burst short. Leaves must
    /// then wait in the heaps, as they do for a full port.
    #[inline(always)]
    pub(crate) fn is_driver_busy(&mut self, is_cut_short: bool) -> bool {
        self.was_cut_short = is_cut_short;
        is_cut_short && self.now - self.leaf_timers.earliest() > MAX_DRIVER_WAIT
    }

    /// Ends a burst, and tells the other workers what this one has sent.
    #[inline(always)]
    pub(crate) fn end_burst(&mut self) {
        self.pay_port();
        self.root_opens_at = Nanos::MAX;
        for priority in Priority::ALL {
            if self.nodes[NodeId::ROOT].has(priority) {
                self.root_opens_at =
                    self.root_opens_at.min(self.earliest_start(NodeId::ROOT, priority));
            }
        }
        self.last_burst = self.now;
        self.nodes.publish();
    }

    /// When a leaf may next be able to send, as far as this worker knows. Some leaf must have packets.
    pub(crate) fn next_deadline(&self) -> Nanos {
        self.root_opens_at.min(self.next_timer()).max(self.now)
    }

    #[inline(always)]
    fn next_timer(&self) -> Nanos {
        let of_nodes = self.node_timers.first(self.node_timer_heap);
        self.leaf_timers.earliest().min(of_nodes.map_or(Nanos::MAX, |timer| Nanos(timer.key)))
    }

    /// The first child that waits for the node `id` with this `priority`, and its key.
    #[inline(always)]
    fn first_child(&self, id: NodeId, priority: Priority) -> Option<(Child, u64)> {
        let heap = self.nodes[id].heaps[priority as usize];
        let first = self.heaps[priority as usize].first(heap)?;
        let child = match first.item.checked_sub(self.nodes.len()) {
            Some(leaf) => Child::Leaf(LeafId(leaf)),
            None => Child::Node(NodeId(first.item)),
        };
        Some((child, first.key))
    }

    /// That child's key for a `service`, or `Nanos::MAX` if none waits.
    #[inline(always)]
    fn first_key(&self, id: NodeId, service: Service) -> Nanos {
        self.first_child(id, service.priority()).map_or(Nanos::MAX, |(_, key)| Nanos(key))
    }

    /// Gives a `child` of `parent` this `key` in the heap of `priority`, or takes it out. Returns whether
    /// the first child may have changed.
    #[inline(always)]
    fn set_key(
        &mut self,
        parent: NodeId,
        priority: Priority,
        child: Child,
        key: Option<u64>,
    ) -> bool {
        let item = match child {
            Child::Node(node) => node.0,
            Child::Leaf(leaf) => self.nodes.len() + leaf.0,
        };
        let heap = &mut self.nodes[parent].heaps[priority as usize];
        self.heaps[priority as usize].set(heap, item, key)
    }
}

#[derive(Debug, Clone, Copy)]
enum Child {
    Leaf(LeafId),
    Node(NodeId),
}
