//! What a user sets for a data plane and its ports, and the checks on it.

use std::fmt::Display;
use std::ops::RangeInclusive;

use crate::aqm::config::QueueConfig;
use crate::base::packet::MAX_FRAME;
use crate::base::units::{Nanos, Rate};
use crate::ingress::tables::rule::Table;
use crate::subscribers::table::SubscriberConfig;

/// A setting that cannot work, or that is unlikely to be what was meant.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{key}: {message}")]
#[non_exhaustive]
pub struct ConfigError {
    /// The name of the field at fault.
    pub key: &'static str,
    /// What is wrong with it, and what to do.
    pub message: String,
    /// The index of the rule that the field is in, if it is in one.
    pub rule: Option<usize>,
}

impl ConfigError {
    pub(crate) fn new(key: &'static str, message: impl Into<String>) -> Self {
        Self { key, message: message.into(), rule: None }
    }

    pub(crate) fn in_rule(self, rule: usize) -> Self {
        Self { rule: Some(rule), ..self }
    }
}

/// Refuses a value outside `range`, and NaN.
pub(crate) fn within<T: PartialOrd + Display>(
    key: &'static str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), ConfigError> {
    if range.contains(&value) {
        return Ok(());
    }
    let (low, high) = range.into_inner();
    Err(ConfigError::new(key, format!("{value} is out of range; use a value from {low} to {high}")))
}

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

/// A bridge's table of stations.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct BridgeConfig {
    /// How long an address is kept after its last frame: 300 s.
    pub ageing: Nanos,
    /// The slots in the table: 65,536. Once over half are taken, a new address may find none.
    pub size: u32,
}

impl Default for BridgeConfig {
    fn default() -> Self {
        Self { ageing: Nanos::from_secs(300), size: 1 << 16 }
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
    /// The key of all hashes of addresses and flows. A live switch should draw it at random.
    pub seed: u64,
    /// After a report of overload, further episodes are gathered for this long: 10 s.
    pub overload_hold: Nanos,
    /// Subscribers with a rate and a DualQ of their own. The default is none.
    pub subscribers: Option<SubscriberConfig>,
}

impl PlaneConfig {
    /// The most ports that a data plane has.
    pub const MAX_PORTS: usize = 64;
    /// The most tables.
    pub const MAX_TABLES: usize = 16;
    /// The most packets that are on their way to one port's queue, beyond those that it holds.
    pub const IN_FLIGHT: usize = 2 * crate::ingress::tables::BURST;

    /// The most packets that wait in the rings to one port, where there are several workers.
    pub const IN_RINGS: usize = 2 * crate::egress::rings::PARCELS * crate::ingress::tables::BURST;

    /// A wire if there are two ports, or else a bridge, with no tables.
    pub fn new(ports: Vec<PortConfig>) -> Self {
        let forwarding = if ports.len() > 2 { Forwarding::Bridge } else { Forwarding::Wire };
        Self {
            ports,
            forwarding,
            bridge: BridgeConfig::default(),
            tables: Vec::new(),
            seed: 0,
            overload_hold: Nanos::from_secs(10),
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
        // The odd one out is of use only if a rule sends to it.
        let mut named =
            self.tables.iter().flat_map(Table::actions).flat_map(|action| action.ports());
        if self.forwarding == Forwarding::Wire
            && !count.is_multiple_of(2)
            && !named.any(|port| port == count - 1)
        {
            let message = format!(
                "a wire joins ports in pairs, and there are {count}; add one, or use \"bridge\""
            );
            return Err(ConfigError::new("forwarding", message));
        }
        if self.tables.len() > Self::MAX_TABLES {
            return Err(ConfigError::new(
                "table",
                format!("there may be {} tables; merge some", Self::MAX_TABLES),
            ));
        }
        within("ageing", self.bridge.ageing, Nanos::from_millis(1)..=Nanos::from_secs(1_000_000))?;
        within(
            "overload_hold",
            self.overload_hold,
            Nanos::from_millis(100)..=Nanos::from_secs(86_400),
        )?;
        within("size", self.bridge.size, 4..=1 << 22)?;
        self.ports.iter().try_for_each(PortConfig::validate)?;
        self.subscribers.iter().try_for_each(|own| own.validate(&self.ports))
    }

    /// The workers that queue for `port` and transmit on it: its `owner`, and then any that share
    /// its subscribers.
    pub fn tx_workers(&self, port: usize, owner: usize) -> Vec<usize> {
        let helpers = self
            .subscribers
            .iter()
            .filter_map(|own| Some(&own.helpers[own.direction(port)? as usize]));
        [owner].into_iter().chain(helpers.flatten().copied()).collect()
    }
}

/// The egress side of one port.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct PortConfig {
    /// The shaper's rate. `None`, the default, sends as fast as packets are asked for.
    pub rate: Option<Rate>,
    /// Bytes charged for each frame beyond its length. The default, 24, is FCS, preamble and gap.
    pub overhead: u32,
    /// A fixed delay after the queue. The default is none.
    pub delay: Nanos,
    /// The packets that the delay line holds; see [`delay_limit`](Self::delay_limit()).
    pub delay_limit: Option<u32>,
    /// How much lost time the shaper makes up after a stall; see [`catch_up`](Self::catch_up()).
    pub catch_up: Option<Nanos>,
    /// The MTU that the AQM and the shaper reckon with. The default is 1,500.
    pub mtu: u32,
    /// Longer frames are dropped as oversize. The default is [`MAX_FRAME`].
    pub max_frame: u32,
    /// Whether a frame that starts with an 802.1Q tag may be 4 bytes longer, as Linux allows.
    pub tag_is_free: bool,
    /// The queue.
    pub queue: QueueConfig,
}

impl Default for PortConfig {
    fn default() -> Self {
        Self {
            rate: None,
            overhead: 24,
            delay: Nanos::ZERO,
            delay_limit: None,
            catch_up: None,
            mtu: 1500,
            max_frame: MAX_FRAME,
            tag_is_free: false,
            queue: QueueConfig::default(),
        }
    }
}

impl PortConfig {
    /// The largest MTU: a frame of [`MAX_FRAME`] bytes with three VLAN tags.
    pub const MAX_MTU: u32 = MAX_FRAME - 26;
    pub(crate) const MAX_PACKETS: u32 = 1 << 22;

    /// The shaper's catch-up: by default 250 µs or the time of 2 MTU, whichever is more
    /// (RFC 9331 §5.5).
    pub fn catch_up(&self) -> Nanos {
        let two_mtu = self.rate.map_or(Nanos::ZERO, |rate| rate.time_for(2 * u64::from(self.mtu)));
        self.catch_up.unwrap_or(two_mtu.max(Nanos::from_micros(250)))
    }

    /// The delay line's capacity in packets. By default it holds `delay` of the shortest frames at
    /// the port's rate, up to 2²⁰; on an unshaped port, of full frames at 10 Gbit/s.
    /// While it is full, packets wait in the queue.
    pub fn delay_limit(&self) -> u32 {
        if self.delay == Nanos::ZERO {
            return 0;
        }
        let span = self.delay + self.catch_up();
        let packets = match self.rate {
            Some(rate) => rate.bytes_in(span) / (42 + u64::from(self.overhead)),
            None => span.0 / 1230,
        };
        self.delay_limit.unwrap_or(packets.saturating_add(64).min(1 << 20) as u32)
    }

    /// The most packets that the port can hold at once, in its queue and its delay line.
    pub fn capacity(&self) -> u64 {
        u64::from(self.queue.limit_packets(self.rate)) * self.queue.buffers()
            + u64::from(self.delay_limit())
    }

    /// Checks every setting.
    ///
    /// # Errors
    /// The first setting that cannot work.
    pub fn validate(&self) -> Result<(), ConfigError> {
        self.rate.map_or(Ok(()), |rate| rate.check("rate"))?;
        within("overhead", self.overhead, 0..=1024)?;
        within("delay", self.delay, Nanos::ZERO..=Nanos::from_secs(10))?;
        within("delay_limit", self.delay_limit.unwrap_or(1), 1..=Self::MAX_PACKETS)?;
        within("catch_up", self.catch_up.unwrap_or(Nanos(1)), Nanos(1)..=Nanos::from_secs(1))?;
        within("mtu", self.mtu, 68..=Self::MAX_MTU)?;
        within("max_frame", self.max_frame, 60..=MAX_FRAME)?;
        self.queue.validate(self.rate, self.mtu)
    }

    /// Settings that work, but probably not as intended.
    pub fn warnings(&self) -> Vec<ConfigError> {
        self.queue.warnings(self.rate, self.mtu)
    }
}
