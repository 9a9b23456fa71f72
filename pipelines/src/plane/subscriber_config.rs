//! Which two ports the subscribers are between, and how those ports share them out.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use crate::aqm::Aqm;
use crate::base::{ConfigError, Framing, MAX_PACKETS, Nanos, PortId, within};
use crate::egress::PortConfig;
use crate::ingress::Subscribers;
use crate::leaf::FlowNeeds;
use crate::subscribers::{
    Direction, Lookup, Network, QueueChoice, Share, Subscriber, SubscriberLookup,
    SubscriberSettings, SubscriberTable, Tree,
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
}

impl SubscriberConfig {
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
        }
    }

    /// The direction that leaves by `port`.
    pub fn direction(&self, port: usize) -> Option<Direction> {
        Direction::ALL.into_iter().find(|&direction| self.ports[direction as usize] == port)
    }

    /// By default 100 ms of full packets at the rate of the direction's `port`, within 32,768 to 262,144.
    pub fn buffers(&self, direction: Direction, port: &PortConfig) -> u32 {
        const FULL_PACKET_BITS: u64 = 8 * 1500;
        let per_second =
            port.nominal_rate().map_or(0, |rate| rate.bits_per_second() / FULL_PACKET_BITS);
        let default = (per_second / 10).clamp(32_768, MAX_DEFAULT_BUFFERS.into()) as u32;
        self.buffers[direction as usize].unwrap_or(default)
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
        let downstream = PortId(self.ports[Direction::Download as usize] as u8);
        Subscribers { lookups: self.lookups(), downstream }
    }

    /// What each of so many `shards` of the `port` of `direction` takes from it.
    pub(super) fn settings(
        &self,
        direction: Direction,
        port: &PortConfig,
        shards: u32,
        overload_hold: Nanos,
    ) -> SubscriberSettings {
        let mut flow_needs = FlowNeeds::default();
        // The queue of a subscriber who has been removed is of the port's kind.
        let choices =
            self.roster.iter().map(|(_, subscriber)| subscriber.queues[direction as usize]);
        for choice in choices.chain([None]).collect::<FxHashSet<_>>() {
            let queue = QueueChoice::apply(choice, &port.queue);
            if queue.aqm == Aqm::FqCodel {
                flow_needs.add(queue.hosts);
            }
        }
        let lookup =
            SubscriberLookup::new(Arc::clone(&self.roster), direction, shards, self.lookup);
        SubscriberSettings {
            flow_needs,
            share: self.share,
            overload_hold,
            tree: Tree::new(self.network.clone().unwrap_or_default(), &lookup),
            lookup,
            buffers: self.buffers(direction, port) / shards,
            most_buffers: self.buffers[direction as usize].unwrap_or(MAX_DEFAULT_BUFFERS) / shards,
            framing: self.framing,
        }
    }

    /// Whether it has a network, or shares that are not equal.
    pub fn has_tree(&self) -> bool {
        self.network.is_some() || self.share != Share::Equal
    }

    /// Whether it has each slot of `old`, and where several workers share them, each on the same one.
    pub(super) fn follows(&self, old: &Self) -> bool {
        let keeps_workers =
            |helpers: &Vec<usize>| old.roster.is_dealt_as(&self.roster, 1 + helpers.len());
        self.roster.slots() >= old.roster.slots() && old.helpers.iter().all(keeps_workers)
    }

    /// Whether a data plane can change from one to the other.
    pub(super) fn has_layout_of(&self, other: &Self) -> bool {
        self.ports == other.ports && self.buffers == other.buffers && self.helpers == other.helpers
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

    /// Checks it, with the ports' queue settings at each subscriber's rate.
    pub(super) fn validate(&self, ports: &[PortConfig]) -> Result<(), ConfigError> {
        let [downstream, upstream] = self.ports;
        within("downstream", downstream, 0..=ports.len() - 1)?;
        within("upstream", upstream, 0..=ports.len() - 1)?;
        if downstream == upstream {
            let message = "it is the downstream port too; name the other one";
            return Err(ConfigError::new("upstream", message));
        }
        if let Some(framing) = &self.framing {
            framing.validate()?;
        }
        for direction in Direction::ALL {
            let port = &ports[self.ports[direction as usize]];
            port.queue.check_divisible(NOT_FOR_SUBSCRIBERS)?;
            within("buffers", self.buffers(direction, port), 1024..=MAX_PACKETS)?;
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
        }
        Ok(())
    }
}
