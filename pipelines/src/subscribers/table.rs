//! Who the subscribers are: their addresses and rates, and the slot that each one keeps.

use std::net::IpAddr;

use rustc_hash::{FxHashMap, FxHashSet};

use super::AddressHash;
use super::prefixes::{AddressSpan, Prefixes};
use crate::aqm::{Aqm, Hosts, QueueConfig};
use crate::base::{ConfigError, Rate, Slot, within};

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
        }
    }

    fn check(&self) -> Result<(), ConfigError> {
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
    fn bucket(&self) -> u8 {
        let first = self.prefixes.iter().min_by_key(|(address, _)| address.is_ipv6());
        first.map_or(0, |&(address, _)| AddressHash::bucket(address) as u8)
    }

    /// Names this subscriber in `error`.
    pub(crate) fn blame(&self, error: &ConfigError) -> ConfigError {
        ConfigError::new("subscribers", format!("for {:?}, {error}", self.id))
    }
}

/// What a slot holds.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct TableEntry {
    pub(super) subscriber: Subscriber,
    /// If not, it has been removed, and what it still has queued drains at its rate.
    pub(super) is_listed: bool,
    /// It decides which worker has the slot's queues. They cannot move, so it never changes.
    pub(super) bucket: u8,
}

impl TableEntry {
    /// The same slot once its subscriber has been removed.
    fn vacated(&self) -> Self {
        let [download, upload] = self.subscriber.plans;
        let mut subscriber = Subscriber::new(String::new(), Vec::new(), download, upload);
        subscriber.parent.clone_from(&self.subscriber.parent);
        Self { subscriber, is_listed: false, bucket: self.bucket }
    }
}

/// A list of subscribers, compiled for look-up. Each has a slot, from 1 on.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct SubscriberTable {
    /// The entry of slot 1 is first.
    pub(super) entries: Vec<TableEntry>,
    pub(super) prefixes: Prefixes,
    len: usize,
}

impl SubscriberTable {
    /// The most subscribers.
    pub const MAX_SUBSCRIBERS: usize = 500_000;
    /// The most prefixes, of all of them together.
    pub const MAX_PREFIXES: usize = 2_000_000;
    /// Enough for a full list to replace another. Only to stay within this does a subscriber get a
    /// slot of another bucket, and so a worker that the NIC does not steer it to.
    const MAX_SLOTS: usize = 2 * Self::MAX_SUBSCRIBERS;

    /// Gives them slots in the order of the list.
    ///
    /// # Errors
    /// A rate or a prefix that cannot be, an id or a prefix that two share, or too many of either.
    pub fn new(list: Vec<Subscriber>) -> Result<Self, ConfigError> {
        Self::default().updated(list)
    }

    /// The table to [update](crate::Update) a data plane with. A subscriber that is in both keeps
    /// its slot, and with it its queues and counters.
    ///
    /// # Errors
    /// As for [`new`](Self::new).
    pub fn updated(&self, list: Vec<Subscriber>) -> Result<Self, ConfigError> {
        check_list(&list)?;
        let len = list.len();
        let old_slots: FxHashMap<&str, usize> =
            self.iter().map(|(slot, subscriber)| (subscriber.id.as_str(), slot)).collect();
        // A slot that is vacated only now may still hold packets, so it rests until the next change.
        let mut vacant_slots = VacantSlots::of(self);

        let mut entries: Vec<TableEntry> = self.entries.iter().map(TableEntry::vacated).collect();
        for subscriber in list {
            let bucket = subscriber.bucket();
            let slot = match old_slots.get(subscriber.id.as_str()) {
                Some(&slot) => Some(slot),
                None if entries.len() < Self::MAX_SLOTS => vacant_slots.take(bucket),
                None => vacant_slots.take(bucket).or_else(|| vacant_slots.take_any()),
            };
            match slot {
                Some(slot) => {
                    entries[slot - 1].subscriber = subscriber;
                    entries[slot - 1].is_listed = true;
                }
                None => entries.push(TableEntry { subscriber, is_listed: true, bucket }),
            }
        }
        entries.shrink_to_fit();

        let prefixes = entries.iter().zip(1..).flat_map(|(entry, slot)| {
            let prefixes = entry.subscriber.prefixes.iter();
            prefixes.map(move |&(address, len)| (address, len, Slot(slot)))
        });
        Ok(Self { prefixes: Prefixes::new(prefixes), entries, len })
    }

    /// The same table, in which the subscriber in `slot` has other `plans`.
    ///
    /// # Errors
    /// A rate that cannot be, or a slot without a subscriber.
    pub fn with_plans(&self, slot: usize, plans: [RatePlan; 2]) -> Result<Self, ConfigError> {
        self.with_several_plans([(slot, plans)])
    }

    /// The same for any number of slots, with one copy of the table.
    ///
    /// # Errors
    /// As for [`with_plans`](Self::with_plans).
    pub fn with_several_plans(
        &self,
        changes: impl IntoIterator<Item = (usize, [RatePlan; 2])>,
    ) -> Result<Self, ConfigError> {
        let mut table = self.clone();
        for (slot, plans) in changes {
            let vacant = || ConfigError::new("subscribers", format!("slot {slot} is vacant"));
            let subscriber = Subscriber { plans, ..self.get(slot).ok_or_else(vacant)?.clone() };
            subscriber.check().map_err(|error| subscriber.blame(&error))?;
            table.entries[slot - 1].subscriber = subscriber;
        }
        Ok(table)
    }

    /// The number of subscribers.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The number of slots, vacant ones included.
    pub fn slots(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn entry(&self, slot: Slot) -> Option<&TableEntry> {
        self.entries.get(slot.number()? - 1)
    }

    /// Each subscriber, with its slot.
    pub fn iter(&self) -> impl Iterator<Item = (usize, &Subscriber)> {
        let listed = (1..).zip(&self.entries).filter(|(_, entry)| entry.is_listed);
        listed.map(|(slot, entry)| (slot, &entry.subscriber))
    }

    /// The subscriber in `slot`.
    pub fn get(&self, slot: usize) -> Option<&Subscriber> {
        let entry = self.entries.get(slot.checked_sub(1)?)?;
        entry.is_listed.then_some(&entry.subscriber)
    }

    /// The slot of the subscriber with the longest prefix of `address`.
    pub fn slot_of(&self, address: IpAddr) -> Option<usize> {
        let slot = match address {
            IpAddr::V4(v4) => self.prefixes.v4.find_v4(v4.to_bits()),
            IpAddr::V6(v6) => self.prefixes.v6.find(v6.to_bits()),
        };
        slot.number()
    }
}

/// By bucket, the slots that a new subscriber may have. The lowest is last.
struct VacantSlots(Vec<Vec<usize>>);

impl VacantSlots {
    fn of(table: &SubscriberTable) -> Self {
        let mut buckets = vec![Vec::new(); AddressHash::BUCKETS];
        for (index, entry) in table.entries.iter().enumerate().rev() {
            if !entry.is_listed {
                buckets[usize::from(entry.bucket)].push(index + 1);
            }
        }
        Self(buckets)
    }

    fn take(&mut self, bucket: u8) -> Option<usize> {
        self.0[usize::from(bucket)].pop()
    }

    fn take_any(&mut self) -> Option<usize> {
        self.0.iter_mut().find_map(Vec::pop)
    }
}

fn check_list(list: &[Subscriber]) -> Result<(), ConfigError> {
    let prefixes = list.iter().map(|subscriber| subscriber.prefixes.len()).sum();
    within("subscribers", list.len(), 0..=SubscriberTable::MAX_SUBSCRIBERS)?;
    within("prefixes", prefixes, 0..=SubscriberTable::MAX_PREFIXES)?;

    let mut ids = FxHashSet::default();
    let mut owners = FxHashMap::default();
    for subscriber in list {
        subscriber.check().map_err(|error| subscriber.blame(&error))?;
        let is_new = ids.insert(subscriber.id.as_str());
        if !is_new {
            let error = ConfigError::new("id", "another has it too; join the two");
            return Err(subscriber.blame(&error));
        }
        for &(address, len) in &subscriber.prefixes {
            let prefix = (address.is_ipv4(), AddressSpan::new(address, len));
            let owner = *owners.entry(prefix).or_insert(&subscriber.id);
            if *owner != subscriber.id {
                let message = format!("{owner:?} has {address}/{len} too; leave it to one");
                return Err(subscriber.blame(&ConfigError::new("prefix", message)));
            }
        }
    }
    Ok(())
}
