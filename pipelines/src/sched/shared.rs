//! What the workers of a port have in common of each node.
//!
//! A worker has a copy of each node above its own leaves. It reads the shared state when it first needs a
//! node in a burst, and publishes its changes at the end. So a busy node crosses between cores once a
//! burst, and a node whose leaves are all on one worker needs no atomics.
//!
//! The members of a LAG share a node's rates in the same way, but each has its own virtual times.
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
    /// In the order of [`maxima_of_rates`] and of [`maxima_of_times`].
    of_rates: [AtomicU64; 2],
    of_times: [AtomicU64; 5],
    /// Those of its own minimum.
    min_clock: SharedRate,
    min_start_tag: SharedRate,
    /// By service: of a LAG's node, the LAG's virtual time, and of a member's, how far that has come.
    in_lag: [AtomicU64; 2],
}

/// The values of a node in which the greatest counts: those that go with its rates.
#[inline(always)]
fn maxima_of_rates(node: &mut Node) -> [&mut Nanos; 2] {
    [&mut node.spare_at, &mut node.reserve_met_until]
}

/// Those that go with its virtual times.
#[inline(always)]
fn maxima_of_times(node: &mut Node) -> [&mut Nanos; 5] {
    let [minimum, fair] = &mut node.times;
    [
        &mut minimum.served,
        &mut minimum.in_parent,
        &mut fair.served,
        &mut fair.in_parent,
        &mut node.limited_at,
    ]
}

#[inline(always)]
fn read_maxima<const N: usize>(shared: &[AtomicU64; N], own: [&mut Nanos; N]) {
    for (own, shared) in own.into_iter().zip(shared) {
        *own = Nanos(shared.load(Relaxed));
    }
}

/// It writes only what has changed, since a write takes the cache line from every other worker.
#[inline(always)]
fn publish_maxima<const N: usize>(shared: &[AtomicU64; N], own: [&mut Nanos; N]) {
    for (own, shared) in own.into_iter().zip(shared) {
        if own.0 > shared.load(Relaxed) {
            shared.fetch_max(own.0, Relaxed);
        }
    }
}

impl SharedNode {
    #[inline(always)]
    fn read_rates(&self, node: &mut Node) {
        node.clock.clock.set(self.clock.free_at());
        read_maxima(&self.of_rates, maxima_of_rates(node));
        if let Some(minimum) = &mut node.minimum {
            minimum.clock.clock.set(self.min_clock.free_at());
        }
    }

    #[inline(always)]
    fn publish_rates(&self, node: &mut Node) {
        publish_clock(&self.clock, &mut node.clock);
        publish_maxima(&self.of_rates, maxima_of_rates(node));
        if let Some(minimum) = &mut node.minimum {
            publish_clock(&self.min_clock, &mut minimum.clock);
        }
    }

    #[inline(always)]
    fn read_times(&self, node: &mut Node) {
        read_maxima(&self.of_times, maxima_of_times(node));
        if let Some(minimum) = &mut node.minimum {
            minimum.start_tag.clock.set(self.min_start_tag.free_at());
        }
    }

    #[inline(always)]
    fn publish_times(&self, node: &mut Node) {
        publish_maxima(&self.of_times, maxima_of_times(node));
        if let Some(minimum) = &mut node.minimum {
            publish_clock(&self.min_start_tag, &mut minimum.start_tag);
        }
    }
}

/// Reads what the port's other workers, and the other members of its LAG, have published of a `node`.
#[inline(never)]
fn read(node: &mut Node, of_port: &SharedNodes, of_lag: &SharedNodes) {
    let of_port = of_port.at(node.shared);
    if let Some(of_port) = of_port {
        of_port.read_times(node);
    }
    if let Some(of_lag) = of_lag.at(node.in_lag) {
        of_lag.read_rates(node);
        read_maxima(&of_lag.in_lag, node.lag_times.each_mut().map(|time| &mut time.served));
        if let Some(of_port) = of_port {
            read_maxima(&of_port.in_lag, node.lag_times.each_mut().map(|time| &mut time.own));
        }
    } else if let Some(of_port) = of_port {
        of_port.read_rates(node);
    }
}

/// The reverse of [`read`].
#[inline(never)]
fn publish(node: &mut Node, of_port: &SharedNodes, of_lag: &SharedNodes) {
    let of_port = of_port.at(node.shared);
    if let Some(of_port) = of_port {
        of_port.publish_times(node);
    }
    if let Some(of_lag) = of_lag.at(node.in_lag) {
        of_lag.publish_rates(node);
        publish_maxima(&of_lag.in_lag, node.lag_times.each_mut().map(|time| &mut time.served));
        if let Some(of_port) = of_port {
            publish_maxima(&of_port.in_lag, node.lag_times.each_mut().map(|time| &mut time.own));
        }
    } else if let Some(of_port) = of_port {
        of_port.publish_rates(node);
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
            of_rates: std::array::from_fn(|_| AtomicU64::new(0)),
            of_times: std::array::from_fn(|_| AtomicU64::new(0)),
            min_clock: SharedRate::new(),
            min_start_tag: SharedRate::new(),
            in_lag: std::array::from_fn(|_| AtomicU64::new(0)),
        };
        Self((0..count).map(idle).collect())
    }

    #[inline(always)]
    fn at(&self, place: Option<u32>) -> Option<&SharedNode> {
        self.0.get(place? as usize)
    }
}

/// One worker's copies. Indexing gives a copy as it is, so it is for a node that has been made
/// [current](Self::current) in this burst, and for what no other worker changes.
#[derive(Debug)]
pub(super) struct Nodes {
    copies: Box<[Node]>,
    of_port: SharedNodes,
    /// It is empty unless the port is a member of a LAG.
    pub(super) of_lag: SharedNodes,
    /// The shared nodes that have been read in this burst.
    read: Vec<NodeId>,
}

impl Nodes {
    pub(super) fn new(copies: Vec<Node>, of_port: SharedNodes) -> Self {
        let read = Vec::with_capacity(copies.len());
        Self { copies: copies.into(), of_port, of_lag: SharedNodes::new(0), read }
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
            read(node, &self.of_port, &self.of_lag);
        }
        node
    }

    /// When the port is within its rate again, by this worker's copy and by what the others have published.
    pub(super) fn port_free_at(&self) -> Nanos {
        let root = &self[NodeId::ROOT];
        let published = self.of_port.at(root.shared).map(|shared| shared.clock.free_at());
        root.clock.due().max(published.unwrap_or_default())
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
        if node.is_shared() {
            node.is_stale = true;
            publish(node, &self.of_port, &self.of_lag);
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
            in_lag: None,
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
