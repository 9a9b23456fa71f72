//! Who the subscribers are: their addresses and rates, and the slot that each one keeps.

use std::net::IpAddr;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::prefixes::{Prefixes, span};
use crate::base::units::Rate;
use crate::plane::config::{ConfigError, PortConfig, within};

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
}

/// A subscriber's rates in one direction. They count the port's `overhead`.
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
}

impl Subscriber {
    /// Without a name.
    pub fn new(
        id: String,
        prefixes: Vec<(IpAddr, u8)>,
        download: RatePlan,
        upload: RatePlan,
    ) -> Self {
        Self { id, name: String::new(), prefixes, plans: [download, upload] }
    }

    fn check(&self) -> Result<(), ConfigError> {
        let rates = self.plans.iter().flat_map(|plan| plan.min.into_iter().chain([plan.max]));
        rates.into_iter().try_for_each(|rate| rate.check("rate"))?;
        let longest = |address: IpAddr| if address.is_ipv4() { 32 } else { 128 };
        self.prefixes
            .iter()
            .try_for_each(|&(address, len)| within("prefix", len, 0..=longest(address)))
    }

    pub(crate) fn blame(&self, error: &ConfigError) -> ConfigError {
        ConfigError::new("subscribers", format!("for {:?}, {error}", self.id))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Slot {
    pub(crate) subscriber: Subscriber,
    /// If not, it has been removed, and what it still has queued drains at its rate.
    pub(crate) is_listed: bool,
}

/// A list of subscribers, compiled for look-up. Each has a slot, from 1 on.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct SubscriberTable {
    pub(crate) slots: Vec<Slot>,
    pub(crate) prefixes: Prefixes,
    len: usize,
}

impl SubscriberTable {
    /// The most subscribers.
    pub const MAX_SUBSCRIBERS: usize = 500_000;
    /// The most prefixes, of all of them together.
    pub const MAX_PREFIXES: usize = 2_000_000;

    /// Gives them slots in the order of the list.
    ///
    /// # Errors
    /// A rate or a prefix that cannot be, an id or a prefix that two share, or too many of either.
    pub fn new(list: Vec<Subscriber>) -> Result<Self, ConfigError> {
        Self::default().updated(list)
    }

    /// The roster to [update](crate::Update) a data plane with. A subscriber that is in both keeps
    /// its slot, and with it its queues and counters.
    ///
    /// # Errors
    /// As for [`new`](Self::new).
    pub fn updated(&self, list: Vec<Subscriber>) -> Result<Self, ConfigError> {
        check(&list)?;
        let old: FxHashMap<&str, usize> =
            self.iter().map(|(slot, own)| (own.id.as_str(), slot)).collect();
        let retire = |slot: &Slot| {
            let [download, upload] = slot.subscriber.plans;
            Slot {
                subscriber: Subscriber::new(String::new(), Vec::new(), download, upload),
                is_listed: false,
            }
        };
        let (len, mut slots) = (list.len(), self.slots.iter().map(retire).collect::<Vec<_>>());
        // A slot that is vacated only now may still hold packets, so it rests until the next change.
        let mut vacant = (0..self.slots.len()).filter(|&at| !self.slots[at].is_listed);
        for subscriber in list {
            let at = old.get(subscriber.id.as_str()).map(|slot| slot - 1).or_else(|| vacant.next());
            let slot = Slot { subscriber, is_listed: true };
            match at {
                Some(at) => slots[at] = slot,
                None => slots.push(slot),
            }
        }
        slots.shrink_to_fit();
        let owned = slots.iter().zip(1..).flat_map(|(own, slot)| {
            own.subscriber.prefixes.iter().map(move |&prefix| (prefix, slot))
        });
        Ok(Self { prefixes: Prefixes::new(owned), slots, len })
    }

    /// The number of subscribers.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn slots(&self) -> usize {
        self.slots.len()
    }

    /// Each subscriber, with its slot.
    pub fn iter(&self) -> impl Iterator<Item = (usize, &Subscriber)> {
        (1..)
            .zip(&self.slots)
            .filter(|(_, own)| own.is_listed)
            .map(|(slot, own)| (slot, &own.subscriber))
    }

    /// The subscriber in `slot`.
    pub fn get(&self, slot: usize) -> Option<&Subscriber> {
        self.slots.get(slot.checked_sub(1)?).filter(|own| own.is_listed).map(|own| &own.subscriber)
    }

    /// The slot of the subscriber with the longest prefix of `address`.
    pub fn slot_of(&self, address: IpAddr) -> Option<usize> {
        let slot = match address {
            IpAddr::V4(v4) => self.prefixes.v4.find(v4.to_bits().into()),
            IpAddr::V6(v6) => self.prefixes.v6.find(v6.to_bits()),
        };
        (slot > 0).then_some(slot as usize)
    }
}

fn check(list: &[Subscriber]) -> Result<(), ConfigError> {
    within("subscribers", list.len(), 0..=SubscriberTable::MAX_SUBSCRIBERS)?;
    within(
        "prefixes",
        list.iter().map(|own| own.prefixes.len()).sum(),
        0..=SubscriberTable::MAX_PREFIXES,
    )?;
    let (mut ids, mut owners) = (FxHashSet::default(), FxHashMap::default());
    for own in list {
        own.check().map_err(|error| own.blame(&error))?;
        if !ids.insert(own.id.as_str()) {
            return Err(own.blame(&ConfigError::new("id", "another has it too; join the two")));
        }
        for &(address, len) in &own.prefixes {
            let other = *owners.entry((address.is_ipv4(), span((address, len)))).or_insert(&own.id);
            if *other != own.id {
                let message = format!("{other:?} has {address}/{len} too; leave it to one");
                return Err(own.blame(&ConfigError::new("prefix", message)));
            }
        }
    }
    Ok(())
}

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
}

impl SubscriberConfig {
    /// `downstream` faces the subscribers.
    pub fn new(roster: SubscriberTable, downstream: usize, upstream: usize) -> Self {
        let (buffers, helpers) = Default::default();
        Self { roster: Arc::new(roster), ports: [downstream, upstream], buffers, helpers }
    }

    /// The direction that leaves by `port`.
    pub fn direction(&self, port: usize) -> Option<Direction> {
        Direction::ALL.into_iter().find(|&direction| self.ports[direction as usize] == port)
    }

    /// By default 100 ms of full packets at the rate of the direction's `port`, within 32,768 to 262,144.
    pub fn buffers(&self, direction: Direction, port: &PortConfig) -> u32 {
        let packets = port.rate.map_or(0, |rate| rate.bits_per_second() / (10 * 8 * 1500));
        self.buffers[direction as usize].unwrap_or(packets.clamp(32_768, 262_144) as u32)
    }

    /// Checks it, with the ports' queue settings at each subscriber's rate.
    pub(crate) fn validate(&self, ports: &[PortConfig]) -> Result<(), ConfigError> {
        within("downstream", self.ports[0], 0..=ports.len() - 1)?;
        within("upstream", self.ports[1], 0..=ports.len() - 1)?;
        if self.ports[0] == self.ports[1] {
            return Err(ConfigError::new(
                "upstream",
                "it is the downstream port too; name the other one",
            ));
        }
        for direction in Direction::ALL {
            let (port, mut checked) =
                (&ports[self.ports[direction as usize]], FxHashSet::default());
            within("buffers", self.buffers(direction, port), 1024..=PortConfig::MAX_PACKETS)?;
            for (_, own) in self.roster.iter() {
                let rate = own.plans[direction as usize].max;
                if checked.insert(rate) {
                    port.queue.validate(Some(rate), port.mtu).map_err(|error| own.blame(&error))?;
                }
            }
        }
        Ok(())
    }
}
