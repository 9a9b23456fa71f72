//! One subscriber: its addresses, its rates and its kind of queue.

use std::net::IpAddr;

use super::AddressHash;
use crate::aqm::{Aqm, Hosts, QueueConfig};
use crate::base::{ConfigError, Rate, within};

/// The way that a subscriber's traffic goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// To its addresses, out of the downstream port.
    Download = 0,
    /// From its addresses, out of the upstream port.
    Upload = 1,
}

impl Direction {
    /// Both directions.
    pub const ALL: [Self; 2] = [Self::Download, Self::Upload];

    /// `download` or `upload`, as in statistics.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Download => "download",
            Self::Upload => "upload",
        }
    }

    /// Which of a packet's source and destination is on the subscribers' side.
    #[inline(always)]
    pub(super) fn subscribers_end<T>(self, [source, destination]: [T; 2]) -> T {
        match self {
            Self::Download => destination,
            Self::Upload => source,
        }
    }
}

/// A subscriber's rates in one direction. They count by the plans' [framing](crate::SubscriberConfig::framing).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct RatePlan {
    /// What it gets first while the port is full.
    pub min: Option<Rate>,
    /// What it is shaped to.
    pub max: Rate,
}

impl RatePlan {
    /// A minimum above the maximum is lowered to it.
    pub fn new(min: Option<Rate>, max: Rate) -> Self {
        Self { min: min.map(|min| min.min(max)), max }
    }
}

/// A subscriber's own kind of queue. Its other settings are the port's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct QueueChoice {
    /// The algorithm.
    pub aqm: Aqm,
    /// The hosts that flow queues are fair among, in place of the port's setting.
    pub hosts: Option<Hosts>,
}

impl QueueChoice {
    /// With the port's setting for hosts.
    pub fn new(aqm: Aqm) -> Self {
        Self { aqm, hosts: None }
    }

    /// The settings of a subscriber that has this `choice`, on a port with those of `port`.
    pub fn apply(choice: Option<Self>, port: &QueueConfig) -> QueueConfig {
        let mut queue = port.clone();
        if let Some(choice) = choice {
            queue.aqm = choice.aqm;
            queue.hosts = choice.hosts.unwrap_or(port.hosts);
        }
        queue
    }
}

/// One customer's circuit.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Subscriber {
    /// What tells it from all others, also across a change of the list.
    pub id: String,
    /// A name for people.
    pub name: String,
    /// Each is an address, and the number of its leading bits that count.
    pub prefixes: Vec<(IpAddr, u8)>,
    /// By [`Direction`].
    pub plans: [RatePlan; 2],
    /// By [`Direction`]. `None`, the default, is the port's kind of queue.
    pub queues: [Option<QueueChoice>; 2],
    /// The name of its node in the [`Network`](super::Network). Without one, or with one that the
    /// network lacks, it is directly beneath the port.
    pub parent: Option<String>,
    /// Whether its packets are dropped, in both directions.
    pub is_suspended: bool,
    /// The names, IDs and MAC addresses of its devices, by which people may look for it.
    pub devices: Vec<String>,
}

impl Subscriber {
    /// Without a name.
    pub fn new(
        id: String,
        prefixes: Vec<(IpAddr, u8)>,
        download: RatePlan,
        upload: RatePlan,
    ) -> Self {
        Self {
            id,
            name: String::new(),
            prefixes,
            plans: [download, upload],
            queues: [None; 2],
            parent: None,
            is_suspended: false,
            devices: Vec::new(),
        }
    }

    pub(super) fn check(&self) -> Result<(), ConfigError> {
        for plan in &self.plans {
            if let Some(min) = plan.min {
                min.check("rate")?;
            }
            plan.max.check("rate")?;
        }
        for &(address, len) in &self.prefixes {
            let longest = if address.is_ipv4() { 32 } else { 128 };
            within("prefix", len, 0..=longest)?;
        }
        Ok(())
    }

    /// That of its first IPv4 prefix, or else of its first IPv6 one.
    pub(super) fn bucket(&self) -> u8 {
        let first = self.prefixes.iter().min_by_key(|(address, _)| address.is_ipv6());
        first.map_or(0, |&(address, _)| AddressHash::bucket(address) as u8)
    }

    /// Names this subscriber in `error`.
    pub(crate) fn blame(&self, error: &ConfigError) -> ConfigError {
        ConfigError::new("subscribers", format!("for {:?}, {error}", self.id))
    }
}
