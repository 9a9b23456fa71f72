//! A packet's way in: the tables with their meters, any stages, then the wire or the bridge, then its copies.

mod actions;
mod bridge;
mod meters;
mod names;
mod pipeline;
mod stage;
mod tables;
mod update;

use std::sync::Arc;

use self::actions::ActionSet;
pub(crate) use self::bridge::Bridge;
use self::bridge::Destination;
pub use self::bridge::{BridgeConfig, Station};
pub(crate) use self::meters::Subscribers;
pub use self::meters::{Colour, Meter, MeterKey, MeterUnit};
use self::names::ClassName;
pub(crate) use self::names::{DEFAULT_CLASS, Names};
use self::pipeline::Pipeline;
pub use self::stage::{Stage, StageAction, StagePacket};
pub use self::tables::{Action, Field, LiveRule, LiveRules, Rule, Table, Value};
pub(crate) use self::update::{PipelineConfig, PipelineUpdate};
use crate::base::{BURST, ClassId, DropReason, InClass, Nanos, Packet, PortId, PortSet};
use crate::stats::RxCounters;
use crate::subscribers::SubscriberTable;
use crate::wire::{Batch, Handshake, PacketMeta};

/// Hears what the ingress does to a packet, for [`trace`](crate::DataPlane::trace).
pub(crate) trait Observer {
    /// `rule` is the table's number of rules if none matched, and one more for a live rule.
    fn on_rule(&mut self, _rule: usize) {}
    /// The last rule's meter has given it this colour.
    fn on_colour(&mut self, _colour: Colour) {}
    fn on_output(&mut self, _port: PortId, _class: Option<ClassId>, _reason: ForwardReason) {}
    fn on_drop(&mut self, _reason: DropReason) {}
}

/// On the packet path, nobody listens.
impl Observer for () {}

/// How a packet came to an egress port.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ForwardReason {
    /// The port is the other end of its wire.
    Wire,
    /// The bridge has learned its destination.
    Bridge,
    /// The bridge floods it.
    Flood,
    /// A rule forwards it.
    Rule,
    /// A rule mirrors it.
    Mirror,
}

impl ForwardReason {
    /// Its name, in lower case.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Wire => "wire",
            Self::Bridge => "bridge",
            Self::Flood => "flood",
            Self::Rule => "rule",
            Self::Mirror => "mirror",
        }
    }
}

/// What a burst yields for one egress port.
#[derive(Debug)]
pub(crate) struct PortBatch<P> {
    pub(crate) default: Batch<P>,
    /// The packets of its other classes.
    pub(crate) in_classes: Batch<InClass<P>>,
}

impl<P> PortBatch<P> {
    pub(crate) fn new() -> Self {
        Self { default: Batch::new(), in_classes: Batch::new() }
    }
}

#[derive(Debug)]
pub(crate) struct Ingress {
    pub(crate) pipeline: Pipeline,
    /// `None` for a wire.
    pub(crate) bridge: Option<Bridge>,
    /// By port.
    pub(crate) counters: Vec<RxCounters>,
    counts_handshakes: bool,
    /// For each packet of the burst that was last classified.
    pub(crate) metas: [PacketMeta; BURST],
}

impl Ingress {
    pub(crate) fn new(
        pipeline: Pipeline,
        ports: usize,
        bridge: Option<Bridge>,
        counts_handshakes: bool,
    ) -> Self {
        let counters = vec![RxCounters::default(); ports];
        Self {
            pipeline,
            bridge,
            counters,
            counts_handshakes,
            metas: [PacketMeta::default(); BURST],
        }
    }

    pub(crate) fn reconfigure(
        &mut self,
        update: &mut PipelineUpdate,
        ageing: Nanos,
        counts_handshakes: bool,
    ) {
        self.counts_handshakes = counts_handshakes;
        self.pipeline.reconfigure(update);
        if let Some(bridge) = &mut self.bridge {
            bridge.ageing = ageing;
        }
    }

    #[inline(always)]
    pub(crate) fn subscribers_and_metas(&mut self) -> (Option<&Subscribers>, &mut [PacketMeta]) {
        (self.pipeline.meters.subscribers.as_ref(), &mut self.metas)
    }

    pub(crate) fn set_subscriber_table(&mut self, table: &Arc<SubscriberTable>) {
        let subscribers = self.pipeline.meters.subscribers.iter_mut();
        for lookup in subscribers.flat_map(|subscribers| &mut subscribers.lookups) {
            lookup.set_table(table);
        }
    }

    /// Parses at most `BURST` packets that `port` has received, and passes them through the tables.
    #[inline(always)]
    pub(crate) fn classify(
        &mut self,
        now: Nanos,
        port: PortId,
        burst: &mut [impl Packet],
        observer: &mut impl Observer,
    ) {
        debug_assert!(burst.len() <= BURST);
        let counters = &mut self.counters[port.index()];
        counters.received += burst.len() as u64;
        if self.pipeline.is_empty() {
            for (packet, meta) in burst.iter().zip(&mut self.metas) {
                *meta = PacketMeta::of(packet);
                counters.ecn.count(*meta);
            }
        } else {
            self.pipeline.apply(now, port, burst, &mut self.metas, observer);
            for &meta in &self.metas[..burst.len()] {
                counters.ecn.count(meta);
            }
        }
        if self.counts_handshakes {
            count_handshakes(counters, burst, &self.metas);
        }
    }

    /// Whether all of the burst that was last classified simply goes to the other end of its wire.
    #[inline(always)]
    pub(crate) fn is_fast_path(&self) -> bool {
        self.bridge.is_none() && !self.pipeline.has_acted()
    }

    /// Empties `burst`, which has just been classified, into the batch of each egress port.
    #[inline(always)]
    pub(crate) fn forward<P: Packet>(
        &mut self,
        now: Nanos,
        port: PortId,
        burst: &mut Vec<P>,
        batches: &mut [PortBatch<P>],
        observer: &mut impl Observer,
    ) {
        if self.pipeline.names.has_classes() {
            self.forward_each::<P, true>(now, port, burst, batches, observer);
        } else {
            self.forward_each::<P, false>(now, port, burst, batches, observer);
        }
    }

    /// It is compiled twice, so that a switch without classes does not test for them.
    #[inline(never)]
    fn forward_each<P: Packet, const HAS_CLASSES: bool>(
        &mut self,
        now: Nanos,
        port: PortId,
        burst: &mut Vec<P>,
        batches: &mut [PortBatch<P>],
        observer: &mut impl Observer,
    ) {
        let counters = &mut self.counters[port.index()];
        let mut outputs = Outputs { batches, counters, names: &self.pipeline.names, observer };
        let packets = burst.drain(..).zip(&self.metas).zip(self.pipeline.action_sets());
        for ((packet, &meta), actions) in packets {
            if !actions.mirrors.is_empty() {
                outputs.copy(&packet, (meta, None), actions.mirrors, ForwardReason::Mirror);
            }
            let class = if HAS_CLASSES { actions.class } else { None };
            let choices = (meta.with_delay(actions.delay), class);
            let (destination, reason) = route(self.bridge.as_ref(), now, port, &packet, actions);
            match destination {
                Destination::Port(egress) => outputs.send(packet, choices, egress, reason),
                Destination::Flood => outputs.flood(packet, choices, port),
                Destination::Nowhere(reason) => outputs.drop(reason),
            }
        }
    }
}

#[inline(never)]
fn count_handshakes(counters: &mut RxCounters, burst: &[impl Packet], metas: &[PacketMeta]) {
    for (packet, &meta) in burst.iter().zip(metas) {
        if let Some(handshake) = Handshake::of_frame(packet.bytes(), meta) {
            counters.tcp.count(handshake);
        }
    }
}

/// Where a packet goes that `port` received, and why.
#[inline(always)]
fn route(
    bridge: Option<&Bridge>,
    now: Nanos,
    port: PortId,
    packet: &impl Packet,
    actions: &ActionSet,
) -> (Destination, ForwardReason) {
    if let Some(reason) = actions.dropped {
        return (Destination::Nowhere(reason), ForwardReason::Rule);
    }
    // The bridge learns the source even of a packet that a rule forwards.
    let by_default = match bridge {
        Some(bridge) => (bridge.forward(now, port, packet), ForwardReason::Bridge),
        None => (Destination::Port(port.wire_peer()), ForwardReason::Wire),
    };
    match actions.forward {
        Some(chosen) => (Destination::Port(chosen), ForwardReason::Rule),
        None => by_default,
    }
}

/// What the pipeline has chosen for a packet: its queue and its delay, and its class.
type Choices = (PacketMeta, Option<ClassName>);

/// Where the packets of one burst end up.
struct Outputs<'a, P, O> {
    /// By egress port.
    batches: &'a mut [PortBatch<P>],
    /// Those of the port that received the burst.
    counters: &'a mut RxCounters,
    names: &'a Names,
    observer: &'a mut O,
}

impl<P: Packet, O: Observer> Outputs<'_, P, O> {
    #[inline(always)]
    fn send(&mut self, packet: P, (meta, class): Choices, port: PortId, reason: ForwardReason) {
        // The last of an odd number of ports is on no wire.
        let Some(batch) = self.batches.get_mut(port.index()) else {
            self.drop(DropReason::Filtered);
            return;
        };
        let class = class.and_then(|name| self.names.class_at(port, name));
        self.observer.on_output(port, class, reason);
        match class {
            None => batch.default.push(packet, meta),
            Some(class) => batch.in_classes.push(InClass { class, packet }, meta),
        }
    }

    #[inline(always)]
    fn drop(&mut self, reason: DropReason) {
        self.observer.on_drop(reason);
        self.counters.drops[reason] += 1;
    }

    /// Gives each of `ports` a copy in a buffer of its own, so that marking one leaves the others alone.
    #[inline(never)]
    fn copy(&mut self, packet: &P, choices: Choices, mut ports: PortSet, reason: ForwardReason) {
        while let Some(port) = ports.pop_first() {
            self.counters.copies += 1;
            match packet.duplicate() {
                Some(copy) => self.send(copy, choices, port, reason),
                None => self.counters.drops[DropReason::NoBuffer] += 1,
            }
        }
    }

    /// Sends to every port but the one that received the packet. The last gets the packet itself.
    #[inline(always)]
    fn flood(&mut self, packet: P, choices: Choices, received_on: PortId) {
        let others = PortSet::first(self.batches.len()).without(received_on);
        let Some(last) = others.last() else {
            self.drop(DropReason::Filtered);
            return;
        };
        self.copy(&packet, choices, others.without(last), ForwardReason::Flood);
        self.send(packet, choices, last, ForwardReason::Flood);
    }
}
