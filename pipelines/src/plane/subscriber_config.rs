//! Which ports the subscribers are between, and how those ports share them out.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::{Forwarding, PlaneConfig};
use crate::aqm::Aqm;
use crate::base::{ConfigError, Framing, MAX_PACKETS, Nanos, PortId, PortSet, within};
use crate::egress::PortConfig;
use crate::ingress::Subscribers;
use crate::leaf::FlowNeeds;
use crate::sched::{LagMember, MAX_MEMBERS};
use crate::subscribers::{
    Direction, Lookup, Network, PlanSettings, QueueChoice, Share, Subscriber, SubscriberLookup,
    SubscriberMode, SubscriberSettings, SubscriberTable, Tree, UnlistedPolicy,
};
use crate::wire::PacketMeta;

const MAX_DEFAULT_BUFFERS: u32 = 262_144;
const NOT_FOR_SUBSCRIBERS: &str = "give it to a class, or to a port without subscribers";

/// The subscribers of a data plane, and the two ports that they are between.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SubscriberConfig {
    /// Who they are.
    pub roster: Arc<SubscriberTable>,
    /// The egress port of each [`Direction`]. Its queue settings apply to each subscriber.
    pub ports: [usize; 2],
    /// For each direction, the packets that all subscribers together may have queued; see
    /// [`buffers`](Self::buffers()).
    pub buffers: [Option<u32>; 2],
    /// For each direction, the workers that share its subscribers with the port's owner. Each of them
    /// [transmits](crate::DataPlane::transmit) on the port.
    pub helpers: [Vec<usize>; 2],
    /// What a plan's rates are charged for a frame. By default, what its port's rate is.
    pub framing: Option<Framing>,
    /// The bottlenecks between the ports and the subscribers. The default is none.
    pub network: Option<Arc<Network>>,
    /// How the subscribers share a full node or port.
    pub share: Share,
    /// Whether subscribers are looked for inside tunnels. By default they are not.
    pub lookup: Lookup,
    /// Further wires beside that of the `ports`, all of which are then the members of a LAG. A subscriber
    /// has a queue on each member, and one plan over them all. The default is none.
    pub lag: Vec<SubscriberWire>,
    /// Whether they are shaped, as they are by default.
    pub mode: SubscriberMode,
    /// What becomes of the traffic of no subscriber. By default it passes.
    pub unlisted: UnlistedPolicy,
}

/// Two ports that the subscribers are between. Its fields are those of a [`SubscriberConfig`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SubscriberWire {
    /// The egress port of each [`Direction`].
    pub ports: [usize; 2],
    /// For each of those, the packets that all subscribers together may have queued.
    pub buffers: [Option<u32>; 2],
    /// For each, the workers that share its subscribers with its owner.
    pub helpers: [Vec<usize>; 2],
}

impl SubscriberWire {
    /// `downstream` faces the subscribers.
    pub fn new(downstream: usize, upstream: usize) -> Self {
        Self { ports: [downstream, upstream], buffers: [None; 2], helpers: Default::default() }
    }
}

impl SubscriberConfig {
    /// The most members of a LAG.
    pub const MAX_MEMBERS: usize = MAX_MEMBERS;

    /// `downstream` faces the subscribers.
    pub fn new(table: SubscriberTable, downstream: usize, upstream: usize) -> Self {
        Self {
            roster: Arc::new(table),
            ports: [downstream, upstream],
            buffers: [None, None],
            helpers: [Vec::new(), Vec::new()],
            framing: None,
            network: None,
            share: Share::Equal,
            lookup: Lookup::Outer,
            lag: Vec::new(),
            mode: SubscriberMode::Shape,
            unlisted: UnlistedPolicy::Pass,
        }
    }

    /// The wire of its `ports`, and then the other members of its LAG.
    pub fn wires(&self) -> Vec<SubscriberWire> {
        let Self { ports, buffers, .. } = *self;
        let first = SubscriberWire { ports, buffers, helpers: self.helpers.clone() };
        [first].into_iter().chain(self.lag.iter().cloned()).collect()
    }

    /// Replaces its [`wires`](Self::wires), unless the list is empty.
    pub fn set_wires(&mut self, wires: Vec<SubscriberWire>) {
        let mut wires = wires.into_iter();
        let Some(first) = wires.next() else { return };
        self.ports = first.ports;
        self.buffers = first.buffers;
        self.helpers = first.helpers;
        self.lag = wires.collect();
    }

    /// The ports that `direction` leaves by: one, or the members of a LAG.
    pub fn ports_of(&self, direction: Direction) -> impl Iterator<Item = usize> {
        let further = self.lag.iter().map(|wire| wire.ports);
        [self.ports].into_iter().chain(further).map(move |ports| ports[direction as usize])
    }

    /// The direction that leaves by `port`.
    pub fn direction(&self, port: usize) -> Option<Direction> {
        Some(self.place_of(port)?.0)
    }

    /// That direction, and the place of the port's wire among the [`wires`](Self::wires).
    pub(super) fn place_of(&self, port: usize) -> Option<(Direction, usize)> {
        Direction::ALL.into_iter().find_map(|direction| {
            Some((direction, self.ports_of(direction).position(|other| other == port)?))
        })
    }

    /// By default 100 ms of full packets at the rate of the direction's `port`, within 32,768 to 262,144.
    pub fn buffers(&self, direction: Direction, port: &PortConfig) -> u32 {
        self.buffers[direction as usize].unwrap_or(default_buffers(port))
    }

    /// The same for the `port` numbered `index`, on any of its wires. It is 0 for a port of none.
    pub fn buffers_of(&self, index: usize, port: &PortConfig) -> u32 {
        let Some((direction, wire)) = self.place_of(index) else { return 0 };
        self.wires()[wire].buffers[direction as usize].unwrap_or(default_buffers(port))
    }

    /// A filter for a [`Tap`](crate::Tap), which accepts the frames to and from the subscriber in `slot`.
    pub fn frames_of(&self, slot: usize) -> impl Fn(&[u8]) -> bool + Send + Sync + use<> {
        let lookups = self.lookups();
        move |frame| {
            let meta = PacketMeta::of_any(frame, frame.len() as u32);
            lookups.iter().any(|lookup| lookup.slot(frame, &mut { meta }).number() == Some(slot))
        }
    }

    /// By [`Direction`]. They know nothing of shards.
    fn lookups(&self) -> [SubscriberLookup; 2] {
        let lookup =
            |direction| SubscriberLookup::new(Arc::clone(&self.roster), direction, 1, self.lookup);
        Direction::ALL.map(lookup)
    }

    pub(super) fn for_meters(&self) -> Subscribers {
        let mut downstream = PortSet::default();
        for port in self.ports_of(Direction::Download) {
            downstream.insert(PortId(port as u8));
        }
        Subscribers { lookups: self.lookups(), downstream }
    }

    /// What the ports of one direction have in common, by wire. There is nothing without a LAG.
    pub(super) fn lag_members(&self) -> Vec<LagMember> {
        if self.lag.is_empty() {
            return Vec::new();
        }
        let nodes = self.network.as_ref().map_or(0, |network| network.nodes().len());
        LagMember::all(1 + self.lag.len(), self.roster.slots(), nodes)
    }

    /// What each of so many `shards` of the `port` numbered `index` takes from it, if that has subscribers.
    /// `lags` has the [members](Self::lag_members) of each direction.
    pub(super) fn settings(
        &self,
        (index, port): (usize, &PortConfig),
        shards: u32,
        overload_hold: Nanos,
        lags: &[Vec<LagMember>; 2],
    ) -> Option<SubscriberSettings> {
        let (direction, wire) = self.place_of(index)?;
        let lookup =
            SubscriberLookup::new(Arc::clone(&self.roster), direction, shards, self.lookup);
        let set_buffers = self.wires()[wire].buffers[direction as usize];
        Some(SubscriberSettings {
            port: PortId(index as u8),
            flow_needs: self.flow_needs(direction, port),
            plans: self.plan_settings(),
            overload_hold,
            tree: Tree::new(self.network.clone().unwrap_or_default(), &lookup, self.mode),
            lookup,
            buffers: self.buffers_of(index, port) / shards,
            most_buffers: set_buffers.unwrap_or(MAX_DEFAULT_BUFFERS) / shards,
            lag: lags[direction as usize].get(wire).cloned(),
        })
    }

    pub(super) fn plan_settings(&self) -> PlanSettings {
        let Self { framing, share, mode, unlisted, .. } = *self;
        PlanSettings { framing, share, mode, unlisted, members: 1 + self.lag.len() }
    }

    /// What the subscribers' flow queues need on a `port` of this `direction`.
    pub(super) fn flow_needs(&self, direction: Direction, port: &PortConfig) -> FlowNeeds {
        let mut needs = FlowNeeds::default();
        // The queue of a subscriber who has been removed is of the port's kind.
        for choice in self.roster.queue_choices(direction).chain([None]) {
            let queue = QueueChoice::apply(choice, &port.queue);
            if queue.aqm == Aqm::FqCodel {
                needs.add(queue.hosts);
            }
        }
        needs
    }

    /// Whether it has a network, or shares that are not equal.
    pub fn has_tree(&self) -> bool {
        self.network.is_some() || self.share != Share::Equal
    }

    /// Whether it has each slot of `old`, and where several workers share them, each on the same one.
    pub(super) fn follows(&self, old: &Self) -> bool {
        let keeps_workers =
            |helpers: &Vec<usize>| old.roster.is_dealt_as(&self.roster, 1 + helpers.len());
        self.roster.slots() >= old.roster.slots()
            && old.wires().iter().flat_map(|wire| &wire.helpers).all(keeps_workers)
    }

    /// Whether a data plane can change from one to the other.
    pub(super) fn has_layout_of(&self, other: &Self) -> bool {
        self.wires() == other.wires()
    }

    /// Checks the queue settings of the `port` of `direction` at one subscriber's rate.
    ///
    /// # Errors
    /// The first setting that cannot work.
    pub fn check_queue(
        subscriber: &Subscriber,
        direction: Direction,
        port: &PortConfig,
    ) -> Result<(), ConfigError> {
        let queue = QueueChoice::apply(subscriber.queues[direction as usize], &port.queue);
        queue.check_divisible(NOT_FOR_SUBSCRIBERS)?;
        queue.validate(Some(subscriber.plans[direction as usize].max), port.mtu)
    }

    /// Checks it as a part of `plane`, with the ports' queue settings at each subscriber's rate.
    pub(super) fn validate(&self, plane: &PlaneConfig) -> Result<(), ConfigError> {
        let wires = self.wires();
        for &SubscriberWire { ports: [downstream, upstream], .. } in &wires {
            within("downstream", downstream, 0..=plane.ports.len() - 1)?;
            within("upstream", upstream, 0..=plane.ports.len() - 1)?;
            if downstream == upstream {
                let message = "it is the downstream port too; name the other one";
                return Err(ConfigError::new("upstream", message));
            }
        }
        if !self.lag.is_empty() {
            check_lag(&wires, plane.forwarding)?;
        }
        if let UnlistedPolicy::Limit(rate) = self.unlisted {
            rate.check("unlisted")?;
        }
        if let Some(framing) = &self.framing {
            framing.validate()?;
        }
        for direction in Direction::ALL {
            for index in self.ports_of(direction) {
                self.check_port(direction, index, &plane.ports[index])?;
            }
        }
        Ok(())
    }

    fn check_port(
        &self,
        direction: Direction,
        index: usize,
        port: &PortConfig,
    ) -> Result<(), ConfigError> {
        port.queue.check_divisible(NOT_FOR_SUBSCRIBERS)?;
        within("buffers", self.buffers_of(index, port), 1024..=MAX_PACKETS)?;
        if self.lookup == Lookup::Inner && port.framing().from_ip_header {
            let message = "a port with the framing \"ip\" would not count a tunnel's headers; \
                           give that port the framing \"raw\" and an overhead of -14";
            return Err(ConfigError::new("lookup", message));
        }
        let mut checked = FxHashSet::default();
        for (_, subscriber) in self.roster.iter() {
            let rate = subscriber.plans[direction as usize].max;
            let choice = subscriber.queues[direction as usize];
            let is_new = checked.insert((rate, choice));
            if is_new {
                let result = Self::check_queue(subscriber, direction, port);
                result.map_err(|error| subscriber.blame(&error))?;
            }
        }
        Ok(())
    }
}

fn default_buffers(port: &PortConfig) -> u32 {
    const FULL_PACKET_BITS: u64 = 8 * 1500;
    let per_second =
        port.nominal_rate().map_or(0, |rate| rate.bits_per_second() / FULL_PACKET_BITS);
    (per_second / 10).clamp(32_768, MAX_DEFAULT_BUFFERS.into()) as u32
}

/// Only a wire makes each packet leave by the member that it came on.
fn check_lag(wires: &[SubscriberWire], forwarding: Forwarding) -> Result<(), ConfigError> {
    if wires.len() > MAX_MEMBERS {
        let message = format!("a LAG may have {MAX_MEMBERS} members; split it among switches");
        return Err(ConfigError::new("downstream", message));
    }
    if forwarding != Forwarding::Wire {
        let message = "the members of a LAG are wires; set `forwarding = \"wire\"`";
        return Err(ConfigError::new("downstream", message));
    }
    for (place, wire) in wires.iter().enumerate() {
        let [downstream, upstream] = wire.ports;
        if downstream ^ 1 != upstream {
            let message = "each member of a LAG is a wire; list the ports in pairs, and name one \
                           of each pair here and the other under `downstream`";
            return Err(ConfigError::new("upstream", message));
        }
        if wires[..place].iter().any(|other| other.ports.contains(&downstream)) {
            return Err(ConfigError::new("downstream", "a wire is named twice; name each once"));
        }
    }
    Ok(())
}
