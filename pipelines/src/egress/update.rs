//! A port's settings, turned into the constants and the storage that a worker needs for them.
//!
//! All allocation happens here, on whichever thread prepares the change. A worker's first settings
//! are prepared in the same way.

use std::borrow::Cow;

use super::PortConfig;
use super::admission::Admission;
use super::classes::Classes;
use super::handoff::RingChoice;
use super::link::Link;
use super::trunk::TrunkParams;
use crate::aqm::{EcnClassifier, QueueConfig};
use crate::base::{ClassId, Framing, Hasher, LinkParams, Nanos, Packet, Rate, ShardId};
use crate::leaf::{FlowNeeds, RingLeaf};
use crate::shaper::Shaper;
use crate::subscribers::{
    Direction, ShardUpdate, SubscriberLookup, SubscriberMode, SubscriberSettings,
};

/// All that one port takes from a data plane's config.
pub(crate) struct EgressConfig<'a> {
    pub(crate) index: usize,
    pub(crate) port: &'a PortConfig,
    /// Those that rules add, by [`DelayId`](crate::wire::DelayId).
    pub(crate) rule_delays: Vec<Nanos>,
    /// `None` for a port without subscribers.
    pub(crate) subscribers: Option<SubscriberSettings>,
    pub(crate) overload_hold: Nanos,
    /// Whether several workers queue for the port.
    pub(crate) is_shared: bool,
}

impl EgressConfig<'_> {
    fn lookup(&self) -> Option<&SubscriberLookup> {
        self.subscribers.as_ref().map(|subscribers| &subscribers.lookup)
    }

    pub(super) fn shape(&self) -> Shape {
        let subscribers = self.subscribers.as_ref().map(
            |SubscriberSettings { lookup, tree, flow_needs, lag, .. }| SubscriberShape {
                members: lag.as_ref().map_or(1, |lag| lag.members),
                direction: lookup.direction,
                shards: lookup.shards,
                leaves_per_shard: lookup.leaves_per_shard(),
                nodes: tree.len(),
                flow_needs: *flow_needs,
            },
        );
        let trunk = self.port.trunk.map(|trunk| trunk.device);
        Shape { framing: self.port.framing(), subscribers, trunk }
    }
}

/// The settings of a `port`'s queue, and its link, as its leaves are to see them in this `mode`.
pub(crate) fn queue_and_link(
    port: &PortConfig,
    mode: SubscriberMode,
) -> (Cow<'_, QueueConfig>, LinkParams) {
    let link = port.link_params();
    match mode {
        SubscriberMode::Shape => (Cow::Borrowed(&port.queue), link),
        SubscriberMode::Observe => {
            let unshaped = LinkParams { rate: None, nominal_rate: link.buffer_rate(), ..link };
            (Cow::Owned(port.queue.without_signals()), unshaped)
        }
    }
}

/// What an update takes for granted of the port that it is applied to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Shape {
    framing: Framing,
    subscribers: Option<SubscriberShape>,
    trunk: Option<usize>,
}

impl Shape {
    pub(super) fn flow_needs(&self) -> Option<FlowNeeds> {
        self.subscribers.map(|subscribers| subscribers.flow_needs)
    }

    pub(super) fn is_in_lag(&self) -> bool {
        self.subscribers.is_some_and(|subscribers| subscribers.members > 1)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct SubscriberShape {
    direction: Direction,
    members: usize,
    shards: u32,
    leaves_per_shard: usize,
    nodes: usize,
    flow_needs: FlowNeeds,
}

/// One worker's part of a change to one port.
#[derive(Debug)]
pub(crate) struct EgressUpdate<P> {
    /// `None` if the port is yet to be made.
    pub(super) old_shape: Option<Shape>,
    pub(super) shape: Shape,
    pub(super) overload_hold: Nanos,
    pub(super) lookup: Option<SubscriberLookup>,
    pub(super) classifier: EcnClassifier,
    pub(super) ring_choice: RingChoice,
    /// The class of the highest priority, if the port has any but the default.
    pub(super) first_class: Option<ClassId>,
    /// `None` for a worker that only hands packets over.
    pub(super) port: Option<PortUpdate<P>>,
}

impl<P: Packet> EgressUpdate<P> {
    /// `shard` is the worker's place among those that queue for the port, if it is one of them.
    pub(crate) fn new(
        old: Option<&EgressConfig<'_>>,
        new: &EgressConfig<'_>,
        shard: Option<ShardId>,
        hasher: Hasher,
    ) -> Self {
        let classes = new.port.classes.iter().zip(0..);
        let first_class = classes.max_by_key(|(class, _)| class.rates.priority);
        Self {
            first_class: first_class.map(|(_, index)| ClassId(index)),
            old_shape: old.map(EgressConfig::shape),
            shape: new.shape(),
            overload_hold: new.overload_hold,
            lookup: new.lookup().cloned(),
            classifier: EcnClassifier::new(&new.port.queue),
            ring_choice: RingChoice::new(&new.port.queue),
            port: shard.map(|shard| PortUpdate::new(old, new, shard, hasher)),
        }
    }
}

/// The part for a worker that queues for the port.
#[derive(Debug)]
pub(super) struct PortUpdate<P> {
    pub(super) shard_id: ShardId,
    pub(super) admission: Admission,
    pub(super) leaves: LeavesUpdate<P>,
    /// They are there for the owner of a port that has classes, or has had some until now.
    pub(super) classes: Option<Box<Classes<P>>>,
    pub(super) shaper: Shaper,
    pub(super) trunk: Option<TrunkParams>,
    /// It is there until a port takes it, even if it is not needed.
    pub(super) link: Option<Box<Link<P>>>,
    /// That of the shaper, on the worker that counts the port's capacity.
    pub(super) counted_rate: Option<Rate>,
}

#[derive(Debug)]
pub(super) enum LeavesUpdate<P> {
    Single(Box<RingLeaf<P>>),
    Scheduled { unlisted: Option<Box<RingLeaf<P>>>, shard: Box<ShardUpdate> },
}

impl<P> LeavesUpdate<P> {
    pub(super) fn own_queue(&mut self) -> Option<&mut RingLeaf<P>> {
        match self {
            Self::Single(leaf) => Some(leaf),
            Self::Scheduled { unlisted, .. } => unlisted.as_deref_mut(),
        }
    }
}

impl<P: Packet> PortUpdate<P> {
    fn new(
        old: Option<&EgressConfig<'_>>,
        config: &EgressConfig<'_>,
        shard_id: ShardId,
        hasher: Hasher,
    ) -> Self {
        let port = config.port;
        let plans = config.subscribers.as_ref().map(|subscribers| subscribers.plans);
        let (queue, link) = queue_and_link(port, plans.map(|plans| plans.mode).unwrap_or_default());
        let mut of_default = port.default_class.link(&link);
        if let Some(most) = plans.and_then(|plans| plans.unlisted_rate()) {
            let within = |rate: Option<Rate>| Some(rate.map_or(most, |rate| rate.min(most)));
            of_default.nominal_rate = within(of_default.buffer_rate());
            of_default.rate = within(of_default.rate);
        }
        let own_queue =
            |workers| Box::new(RingLeaf::new(&queue, &of_default, hasher, shard_id, workers));
        let needs_classes = shard_id == ShardId::OWNER
            && (port.has_classes() || old.is_some_and(|old| old.port.has_classes()));
        let leaves = match &config.subscribers {
            None => LeavesUpdate::Single(own_queue(1 + port.helpers.len())),
            Some(new) => {
                let old = old.and_then(|old| old.subscribers.as_ref());
                let shard = ShardUpdate::new(old, new, shard_id, &queue, &link, hasher);
                let unlisted = (shard_id == ShardId::OWNER).then(|| own_queue(1));
                LeavesUpdate::Scheduled { unlisted, shard: Box::new(shard) }
            }
        };
        Self {
            shard_id,
            admission: Admission::new(port, &port.queue, hasher),
            leaves,
            classes: needs_classes.then(|| Box::new(Classes::new(config, hasher))),
            shaper: Shaper::new(&link),
            trunk: TrunkParams::new(port),
            link: Some(Box::new(Link::new(old, config, shard_id))),
            counted_rate: port.rate.filter(|_| shard_id == ShardId::OWNER),
        }
    }
}
