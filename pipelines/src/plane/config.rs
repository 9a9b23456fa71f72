//! What a user sets for a whole data plane, and the checks on it.

use std::sync::Arc;

use super::SubscriberConfig;
use crate::base::{ConfigError, Nanos, Plugin, ShardId, within};
use crate::egress::{CLASS_RING_PACKETS, EgressConfig, PortConfig, RING_PACKETS};
use crate::ingress::{Action, BridgeConfig, Meter, MeterKey, Names, PipelineConfig, Stage, Table};
use crate::leaf::BEYOND_LIMIT;
use crate::subscribers::Direction;
use crate::wire::{DelayId, MAX_BATCH};

/// Where a packet goes if no rule says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Forwarding {
    /// Port 0 is joined to port 1, port 2 to port 3, and so on.
    Wire,
    /// By MAC learning in each VLAN, and flooding.
    Bridge,
}

impl Forwarding {
    /// Every kind.
    pub const ALL: &[Self] = &[Self::Wire, Self::Bridge];

    /// Its name in a config.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Wire => "wire",
            Self::Bridge => "bridge",
        }
    }
}

/// A whole data plane.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct PlaneConfig {
    /// The ports, which are known by their place in this list.
    pub ports: Vec<PortConfig>,
    /// Where a packet goes if no rule says.
    pub forwarding: Forwarding,
    /// The bridge's settings, which a wire ignores.
    pub bridge: BridgeConfig,
    /// The tables that every received packet passes, in order.
    pub tables: Vec<Table>,
    /// The meters that their actions name.
    pub meters: Vec<Meter>,
    /// The stages that a packet passes after the tables, in order.
    pub stages: Vec<Plugin<dyn Stage>>,
    /// The key of all hashes of addresses and flows. A live switch should draw it at random.
    pub seed: u64,
    /// After a report of overload, further episodes are gathered for this long: 10 s.
    pub overload_hold: Nanos,
    /// Whether each port counts the TCP handshakes that it receives. By default none does.
    pub counts_handshakes: bool,
    /// Subscribers with a rate and a queue of their own. The default is none.
    pub subscribers: Option<SubscriberConfig>,
}

impl PlaneConfig {
    /// The most ports that a data plane has.
    pub const MAX_PORTS: usize = 64;
    /// The most tables.
    pub const MAX_TABLES: usize = 16;
    /// The most packets that are on their way to one port's queue, beyond those that it holds.
    pub const IN_FLIGHT: usize = MAX_BATCH;

    /// The most packets that wait in the rings to one port, where there are several workers. With
    /// subscribers, so many may wait for each of its [`tx_workers`](Self::tx_workers).
    pub const IN_RINGS: usize = 2 * RING_PACKETS;

    /// The most that wait beside those, in the rings to the port's [classes](PortConfig::classes).
    pub const IN_CLASS_RINGS: usize = 2 * CLASS_RING_PACKETS;

    /// The most packets by which each worker of a port with [helpers](PortConfig::helpers) can take
    /// a buffer beyond its limit, before it has heard of the others' packets.
    pub const BEYOND_LIMIT: usize = BEYOND_LIMIT;

    /// A wire if there are two ports, or else a bridge, with no tables.
    pub fn new(ports: Vec<PortConfig>) -> Self {
        let forwarding = if ports.len() > 2 { Forwarding::Bridge } else { Forwarding::Wire };
        Self {
            ports,
            forwarding,
            bridge: BridgeConfig::default(),
            tables: Vec::new(),
            meters: Vec::new(),
            stages: Vec::new(),
            seed: 0,
            overload_hold: Nanos::from_secs(10),
            counts_handshakes: false,
            subscribers: None,
        }
    }

    /// Checks every setting, but for those within a table: see [`Table::check`].
    ///
    /// # Errors
    /// The first setting that cannot work.
    pub fn validate(&self) -> Result<(), ConfigError> {
        let count = self.ports.len();
        if !(2..=Self::MAX_PORTS).contains(&count) {
            let message = format!("a switch has 2 to {} ports, not {count}", Self::MAX_PORTS);
            return Err(ConfigError::new("port", message));
        }
        if self.forwarding == Forwarding::Wire && !count.is_multiple_of(2) {
            // The odd one out is of use only if a rule sends to it.
            let actions = self.tables.iter().flat_map(Table::actions);
            let is_used = actions.flat_map(Action::ports).any(|port| port == count - 1);
            if !is_used {
                let message = format!(
                    "a wire joins ports in pairs, and there are {count}; add one, or use \"bridge\""
                );
                return Err(ConfigError::new("forwarding", message));
            }
        }
        if self.tables.len() > Self::MAX_TABLES {
            let message = format!("there may be {} tables; merge some", Self::MAX_TABLES);
            return Err(ConfigError::new("table", message));
        }
        within("ageing", self.bridge.ageing, Nanos::from_millis(1)..=Nanos::from_secs(1_000_000))?;
        let holds = Nanos::from_millis(100)..=Nanos::from_secs(86_400);
        within("overload_hold", self.overload_hold, holds)?;
        within("size", self.bridge.size, 4..=1 << 22)?;
        for (index, port) in self.ports.iter().enumerate() {
            port.validate()?;
            if !self.helpers(index).is_empty() {
                port.check_shareable()?;
            }
        }
        if Table::delays(&self.tables).len() > DelayId::COUNT {
            let message = format!("rules may add {} different delays; use fewer", DelayId::COUNT);
            return Err(ConfigError::new("table", message));
        }
        if let Some(subscribers) = &self.subscribers {
            subscribers.validate(self)?;
        }
        self.validate_trunks()?;
        self.validate_meters()?;
        let pipeline = self.pipeline();
        let of_meters = self.meters.iter().flat_map(|meter| &meter.actions);
        for action in self.tables.iter().flat_map(Table::actions).chain(of_meters) {
            pipeline.check_names(action)?;
        }
        Ok(())
    }

    fn validate_trunks(&self) -> Result<(), ConfigError> {
        let all = || self.ports.iter().filter_map(|port| port.trunk);
        if all().any(|one| all().any(|other| other.device == one.device && other != one)) {
            let message = "the ports of a trunk have one rate; give each of them the same";
            return Err(ConfigError::new("trunk_rate", message));
        }
        Ok(())
    }

    fn validate_meters(&self) -> Result<(), ConfigError> {
        let refuse = |message: String| Err(ConfigError::new("meter", message));
        if self.meters.len() > Meter::MAX_COUNT {
            return refuse(format!("there may be {} meters; give some a `per`", Meter::MAX_COUNT));
        }
        let mut keys = 0;
        for (index, meter) in self.meters.iter().enumerate() {
            let name = &meter.name;
            if self.meters[..index].iter().any(|other| other.name == *name) {
                return refuse(format!("{name:?} is already taken; choose another name"));
            }
            if let Err(error) = meter.validate() {
                return refuse(format!("{name:?}: {error}"));
            }
            if meter.per.is_some_and(|per| per != MeterKey::InPort) {
                keys += u64::from(meter.size);
            }
        }
        if keys > Meter::MAX_KEYS.into() {
            return refuse(format!(
                "the meters may have {} keys in all, and these have {keys}; lower a `size`",
                Meter::MAX_KEYS
            ));
        }
        Ok(())
    }

    pub(super) fn names(&self) -> Names {
        let port_classes: Vec<Vec<&str>> = self
            .ports
            .iter()
            .map(|port| port.classes.iter().map(|class| class.name.as_str()).collect())
            .collect();
        Names::new(
            self.tables.iter().map(|table| table.name.clone()).collect(),
            self.meters.iter().map(|meter| meter.name.clone()).collect(),
            Table::delays(&self.tables),
            &port_classes,
        )
    }

    /// All that the pipeline takes from this config.
    pub(super) fn pipeline(&self) -> PipelineConfig<'_> {
        PipelineConfig {
            tables: &self.tables,
            meters: &self.meters,
            stages: &self.stages,
            names: Arc::new(self.names()),
            subscribers: self.subscribers.as_ref().map(SubscriberConfig::for_meters),
        }
    }

    /// The workers that queue for `port` and transmit on it: its `owner`, and then its helpers.
    pub fn tx_workers(&self, port: usize, owner: usize) -> Vec<usize> {
        let mut workers = vec![owner];
        workers.extend(self.helpers(port));
        workers
    }

    /// The port's own, and then any further ones of its subscribers.
    pub(super) fn helpers(&self, port: usize) -> Vec<usize> {
        let of_port = self.ports.get(port).map_or(&[][..], |port| &port.helpers);
        let mut helpers = of_port.to_vec();
        if let Some(subscribers) = &self.subscribers
            && let Some((direction, wire)) = subscribers.place_of(port)
        {
            let of_subscribers = &subscribers.wires()[wire].helpers[direction as usize];
            helpers.extend(of_subscribers.iter().filter(|worker| !of_port.contains(worker)));
        }
        helpers
    }

    pub(super) fn has_subscribers(&self, port: usize) -> bool {
        self.subscribers.as_ref().is_some_and(|subscribers| subscribers.direction(port).is_some())
    }

    /// The shard that takes the packets of `worker` for the port's own queue. Workers that do not
    /// queue for the port are dealt out among those that do.
    pub(super) fn home_of(&self, port: usize, owner: usize, worker: usize) -> ShardId {
        if self.has_subscribers(port) {
            return ShardId::OWNER;
        }
        let tx_workers = self.tx_workers(port, owner);
        let outsiders_before = (0..worker).filter(|other| !tx_workers.contains(other)).count();
        let dealt = ShardId((outsiders_before % tx_workers.len()) as u32);
        self.shard_of(port, owner, worker).unwrap_or(dealt)
    }

    /// The place of `worker` among the [`tx_workers`](Self::tx_workers) of `port`, if it has one.
    pub(super) fn shard_of(&self, port: usize, owner: usize, worker: usize) -> Option<ShardId> {
        let place = self.tx_workers(port, owner).iter().position(|&other| other == worker)?;
        Some(ShardId(place as u32))
    }

    /// All that each port takes from this config.
    pub(super) fn egresses(&self) -> Vec<EgressConfig<'_>> {
        let lag_members = || self.subscribers.as_ref().map(SubscriberConfig::lag_members);
        let lags = Direction::ALL.map(|_| lag_members().unwrap_or_default());
        let overload_hold = self.overload_hold;
        let egress = |(index, port)| {
            let shards = 1 + self.helpers(index).len() as u32;
            let subscribers = self.subscribers.as_ref().and_then(|subscribers| {
                subscribers.settings((index, port), shards, overload_hold, &lags)
            });
            let rule_delays = Table::delays(&self.tables);
            let is_shared = shards > 1;
            EgressConfig { index, port, rule_delays, subscribers, overload_hold, is_shared }
        };
        self.ports.iter().enumerate().map(egress).collect()
    }
}
