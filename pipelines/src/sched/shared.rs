//! What the workers of a port have in common of each node.
//!
//! A worker has a copy of each node above its own leaves. It reads the shared state when it first needs a
//! node in a burst, and publishes its changes at the end. So a busy node crosses between cores once a
//! burst, and a node whose leaves are all on one worker needs no atomics.
//!
//! No update can be lost, in whatever order the workers come. Every shared value only grows: a clock by
//! the sum of what the workers have charged, and any other to the greatest that one has reached.

use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::node::{Node, NodeClock, NodeId};
use crate::base::Nanos;
use crate::base::sync::AtomicU64;
use crate::shaper::SharedRate;

#[derive(Debug)]
#[repr(C, align(64))]
struct SharedNode {
    clock: SharedRate,
    /// In the order of [`maxima`].
    maxima: [AtomicU64; 7],
    /// Those of its own minimum.
    min_clock: SharedRate,
    min_start_tag: SharedRate,
}

/// The values of a node in which the greatest counts.
#[inline(always)]
fn maxima(node: &mut Node) -> [&mut Nanos; 7] {
    let [minimum, fair] = &mut node.times;
    [
        &mut minimum.served,
        &mut minimum.in_parent,
        &mut fair.served,
        &mut fair.in_parent,
        &mut node.spare_at,
        &mut node.limited_at,
        &mut node.reserve_met_until,
    ]
}

impl SharedNode {
    #[inline(never)]
    fn read_into(&self, node: &mut Node) {
        node.clock.clock.set(self.clock.free_at());
        for (own, shared) in maxima(node).into_iter().zip(&self.maxima) {
            *own = Nanos(shared.load(Relaxed));
        }
        if let Some(minimum) = &mut node.minimum {
            minimum.clock.clock.set(self.min_clock.free_at());
            minimum.start_tag.clock.set(self.min_start_tag.free_at());
        }
    }

    /// It writes only what has changed, since a write takes the cache line from every other worker.
    #[inline(never)]
    fn publish(&self, node: &mut Node) {
        publish_clock(&self.clock, &mut node.clock);
        for (own, shared) in maxima(node).into_iter().zip(&self.maxima) {
            if own.0 > shared.load(Relaxed) {
                shared.fetch_max(own.0, Relaxed);
            }
        }
        if let Some(minimum) = &mut node.minimum {
            publish_clock(&self.min_clock, &mut minimum.clock);
            publish_clock(&self.min_start_tag, &mut minimum.start_tag);
        }
    }
}

#[inline(always)]
fn publish_clock(shared: &SharedRate, own: &mut NodeClock) {
    let charged = std::mem::take(&mut own.unpublished);
    shared.charge(own.due() - charged, charged);
}

/// The state of the nodes that several workers share.
#[derive(Debug, Clone)]
pub(crate) struct SharedNodes(Arc<[SharedNode]>);

impl SharedNodes {
    pub(crate) fn new(count: usize) -> Self {
        let idle = |_| SharedNode {
            clock: SharedRate::new(),
            maxima: std::array::from_fn(|_| AtomicU64::new(0)),
            min_clock: SharedRate::new(),
            min_start_tag: SharedRate::new(),
        };
        Self((0..count).map(idle).collect())
    }

    #[inline(always)]
    fn of(&self, node: &Node) -> Option<&SharedNode> {
        self.0.get(node.shared? as usize)
    }
}

/// One worker's copies. Indexing gives a copy as it is, so it is for a node that has been made
/// [current](Self::current) in this burst, and for what no other worker changes.
#[derive(Debug)]
pub(super) struct Nodes {
    copies: Box<[Node]>,
    shared: SharedNodes,
    /// The shared nodes that have been read in this burst.
    read: Vec<NodeId>,
}

impl Nodes {
    pub(super) fn new(copies: Vec<Node>, shared: SharedNodes) -> Self {
        Self { read: Vec::with_capacity(copies.len()), copies: copies.into(), shared }
    }

    #[inline(always)]
    pub(super) fn len(&self) -> u32 {
        self.copies.len() as u32
    }

    /// A node, with the other workers' changes to it.
    #[inline(always)]
    pub(super) fn current(&mut self, id: NodeId) -> &mut Node {
        let node = &mut self.copies[id.0 as usize];
        if node.is_stale {
            node.is_stale = false;
            self.read.push(id);
            if let Some(shared) = self.shared.of(node) {
                shared.read_into(node);
            }
        }
        node
    }

    /// When a node is within its rate again, by this worker's copy and by what the others have published.
    pub(super) fn free_at(&self, id: NodeId) -> Nanos {
        let node = &self[id];
        let published = self.shared.of(node).map_or(Nanos::ZERO, |shared| shared.clock.free_at());
        node.clock.due().max(published)
    }

    /// Gives the other workers this one's changes, and has each node read again on its next use.
    #[inline(always)]
    pub(super) fn publish(&mut self) {
        while let Some(id) = self.read.pop() {
            self.publish_node(id);
        }
    }

    #[inline(always)]
    pub(super) fn publish_node(&mut self, id: NodeId) {
        let node = &mut self.copies[id.0 as usize];
        if let Some(shared) = self.shared.of(node) {
            node.is_stale = true;
            shared.publish(node);
        }
    }
}

impl Index<NodeId> for Nodes {
    type Output = Node;

    #[inline(always)]
    fn index(&self, id: NodeId) -> &Node {
        &self.copies[id.0 as usize]
    }
}

impl IndexMut<NodeId> for Nodes {
    #[inline(always)]
    fn index_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.copies[id.0 as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::{LinkParams, Rate};
    use crate::sched::node::{NodeSpec, Service};
    use crate::shaper::ShapingRate;

    const NOW: Nanos = Nanos::from_millis(1);

    /// One worker's copy of a shared node, at whose rate and minimum a byte takes 8 ns.
    fn worker(shared: &SharedNodes) -> Nodes {
        let rate = Rate::from_bits_per_second(1_000_000_000);
        let link = LinkParams { rate, mtu: 1500, ..LinkParams::default() };
        let rate = ShapingRate::new(&link);
        let spec = NodeSpec {
            parent: NodeId::ROOT,
            rate,
            min: Some(rate),
            shared: Some(0),
            max_backoff: NOW,
        };
        Nodes::new(vec![Node::new(NodeId::ROOT, &spec, 0)], shared.clone())
    }

    /// The node as it is once two workers have each changed it, in every order of their atomic steps.
    fn race(changes: [fn(&mut Node); 2], check: fn(&Node)) {
        loom::model(move || {
            let shared = SharedNodes::new(1);
            let run = |mut nodes: Nodes, change: fn(&mut Node)| {
                change(nodes.current(NodeId::ROOT));
                nodes.publish();
            };
            let theirs = worker(&shared);
            let other = loom::thread::spawn(move || run(theirs, changes[0]));
            run(worker(&shared), changes[1]);
            other.join().unwrap();
            check(worker(&shared).current(NodeId::ROOT));
        });
    }

    #[test]
    fn every_byte_is_charged_once_to_a_nodes_rate_and_its_catch_up_is_given_once() {
        let changes: [fn(&mut Node); 2] = [
            |node| node.clock.charge(node.rate, NOW, 100),
            |node| node.clock.charge(node.rate, NOW, 1000),
        ];
        race(changes, |node| assert_eq!(node.clock.due(), Nanos(750_000 + 8 * 1100)));
    }

    #[test]
    fn every_byte_is_charged_once_to_a_nodes_minimum_and_its_idle_time_is_skipped_once() {
        fn send(node: &mut Node, bytes: u64) {
            node.minimum.as_mut().unwrap().charge(NOW, [Nanos(5000), NOW], bytes);
        }
        race([|node| send(node, 100), |node| send(node, 1000)], |node| {
            let minimum = node.minimum.unwrap();
            assert_eq!(minimum.clock.due(), Nanos(750_000 + 8 * 1100));
            assert_eq!(minimum.start_tag.due(), Nanos(5000 + 8 * 1100));
        });
    }

    #[test]
    fn a_worker_that_has_only_read_a_node_undoes_nothing() {
        let serve: fn(&mut Node) =
            |node| node.time_mut(Service::Fair).advance_to(Nanos(70), Nanos(40));
        race([serve, |_| ()], |node| {
            let time = node.time(Service::Fair);
            assert_eq!([time.served, time.in_parent], [Nanos(70), Nanos(40)]);
        });
    }

    #[test]
    fn virtual_time_ends_at_the_later_of_two_keys() {
        let changes: [fn(&mut Node); 2] = [
            |node| node.time_mut(Service::Fair).advance_to(Nanos(70), Nanos::MAX),
            |node| node.time_mut(Service::Fair).advance_to(Nanos(30), Nanos::MAX),
        ];
        race(changes, |node| assert_eq!(node.time(Service::Fair).served, Nanos(70)));
    }
}
