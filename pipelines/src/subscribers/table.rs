//! Who the subscribers are, and the slot that each one keeps.
//!
//! Copies of a table share their memory. So a copy in which one subscriber differs takes about the same
//! time however many there are.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;

use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::index::SlotIndex;
use super::prefixes::{Prefix, Prefixes};
use super::{AddressHash, Direction, QueueChoice, RatePlan, Subscriber};
use crate::base::{ConfigError, CowVec, Rate, Slot, within};

/// Spare slots number one for so many subscribers, and at least so many in each bucket.
const LISTED_PER_SPARE: usize = 8;
const MIN_SPARE_PER_BUCKET: usize = 16;
/// Any would do, since no address leads to a spare slot.
const SPARE_RATE: Rate = Rate::from_bits_per_second(100_000_000).unwrap();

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
    fn vacant([download, upload]: [RatePlan; 2], bucket: u8) -> Self {
        let subscriber = Subscriber::new(String::new(), Vec::new(), download, upload);
        Self { subscriber, is_listed: false, bucket }
    }

    /// The same slot once its subscriber has been removed.
    fn vacated(&self) -> Self {
        let mut vacant = Self::vacant(self.subscriber.plans, self.bucket);
        vacant.subscriber.parent.clone_from(&self.subscriber.parent);
        vacant
    }
}

/// A list of subscribers, compiled for look-up. Each has a slot, from 1 on.
#[derive(Debug, Default, Clone)]
pub struct SubscriberTable {
    /// The entry of slot 1 is first.
    pub(super) entries: CowVec<TableEntry>,
    pub(super) prefixes: Prefixes,
    /// By the hash of an ID and then the slot, since two IDs may have one hash.
    ids: SlotIndex<(u64, u32)>,
    vacant: VacantSlots,
    counts: Counts,
    /// Whether subscribers come and go one by one, so that a data plane keeps room for that.
    pub(super) has_spare_room: bool,
}

/// All else follows from the entries.
impl PartialEq for SubscriberTable {
    fn eq(&self, other: &Self) -> bool {
        self.entries == other.entries
    }
}

impl Eq for SubscriberTable {}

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
        let counts = checked_counts(&list)?;
        let old_slots: FxHashMap<&str, usize> =
            self.iter().map(|(slot, subscriber)| (subscriber.id.as_str(), slot)).collect();
        // A slot that is vacated only now may still hold packets, so it rests until the next change.
        let mut vacant = self.vacant.clone();

        let mut entries: Vec<TableEntry> = self.entries.iter().map(TableEntry::vacated).collect();
        for subscriber in list {
            let bucket = subscriber.bucket();
            let kept = old_slots.get(subscriber.id.as_str()).copied();
            match kept.or_else(|| vacant.take(bucket, entries.len())) {
                Some(slot) => {
                    entries[slot - 1].subscriber = subscriber;
                    entries[slot - 1].is_listed = true;
                }
                None => entries.push(TableEntry { subscriber, is_listed: true, bucket }),
            }
        }

        let mut table = Self { entries: entries.into_iter().collect(), counts, ..Self::default() };
        table.has_spare_room = self.has_spare_room;
        table.build_indexes()?;
        Ok(table)
    }

    /// Fails if two subscribers have the same prefix.
    fn build_indexes(&mut self) -> Result<(), ConfigError> {
        let mut ids = Vec::with_capacity(self.counts.subscribers);
        let mut owners = Vec::with_capacity(self.counts.prefixes);
        for (entry, slot) in self.entries.iter().zip((1..).map(Slot)) {
            if !entry.is_listed {
                self.vacant.add(entry.bucket, slot);
                continue;
            }
            ids.push(((id_hash(&entry.subscriber.id), slot.0), slot));
            owners.extend(prefixes_of(&entry.subscriber).map(|prefix| (prefix, slot)));
        }
        let owners = SlotIndex::new(owners);
        if let Some((prefix, slots)) = owners.duplicate() {
            let [owner, other] = slots.map(|slot| &self.entries[slot.0 as usize - 1].subscriber);
            return Err(taken(prefix, owner, other));
        }
        self.ids = SlotIndex::new(ids);
        self.prefixes = Prefixes::new(owners);
        Ok(())
    }

    /// The same table, in which the subscriber in `slot` has other `plans`.
    ///
    /// # Errors
    /// A rate that cannot be, or a slot without a subscriber.
    pub fn with_plans(&self, slot: usize, plans: [RatePlan; 2]) -> Result<Self, ConfigError> {
        let vacant = || ConfigError::new("subscribers", format!("slot {slot} is vacant"));
        self.with_subscriber(Subscriber { plans, ..self.get(slot).ok_or_else(vacant)?.clone() })
    }

    /// The same table with this `subscriber`, in the place of any that has its ID. If it lacks a vacant slot
    /// for a new one, it gets [spare room](Self::with_spare_room) first.
    ///
    /// # Errors
    /// As for [`new`](Self::new).
    pub fn with_subscriber(&self, subscriber: Subscriber) -> Result<Self, ConfigError> {
        subscriber.check().map_err(|error| subscriber.blame(&error))?;
        let own_slot = self.find(&subscriber.id);
        for prefix in prefixes_of(&subscriber) {
            let slot = self.prefixes.owner(prefix).and_then(Slot::number);
            if slot != own_slot
                && let Some(owner) = slot.and_then(|slot| self.get(slot))
            {
                return Err(taken(prefix, owner, &subscriber));
            }
        }

        let bucket = subscriber.bucket();
        let is_full = own_slot.is_none() && self.vacant.len(bucket) == 0;
        let mut table = if is_full { self.with_spare_room() } else { self.clone() };
        let slot = own_slot.or_else(|| table.vacant.take(bucket, table.entries.len()));
        let slot =
            slot.ok_or_else(|| ConfigError::new("subscribers", "no slot is left; restart"))?;
        let bucket = table.entries[slot - 1].bucket;
        table.replace(Slot(slot as u32), TableEntry { subscriber, is_listed: true, bucket });
        table.counts.check()?;
        Ok(table)
    }

    /// The same table without the subscriber that has this `id`, if it has one.
    #[must_use]
    pub fn without_subscriber(&self, id: &str) -> Self {
        let mut table = self.clone();
        if let Some(slot) = self.find(id) {
            let entry = self.entries[slot - 1].vacated();
            table.vacant.add(entry.bucket, Slot(slot as u32));
            table.replace(Slot(slot as u32), entry);
        }
        table
    }

    /// The same table with vacant slots for an eighth more subscribers, or for about a thousand. A data plane
    /// that runs on it keeps room to add and move subscribers by a [`SubscriberUpdate`](crate::SubscriberUpdate).
    #[must_use]
    pub fn with_spare_room(&self) -> Self {
        let mut table = Self { has_spare_room: true, ..self.clone() };
        let wanted = self.len() / LISTED_PER_SPARE / AddressHash::BUCKETS;
        let plans = [RatePlan::new(None, SPARE_RATE); 2];
        for bucket in 0..AddressHash::BUCKETS as u8 {
            while table.vacant.len(bucket) < wanted.max(MIN_SPARE_PER_BUCKET)
                && table.slots() < Self::MAX_SLOTS
            {
                table.entries.push(TableEntry::vacant(plans, bucket));
                table.vacant.add(bucket, Slot(table.slots() as u32));
            }
        }
        table
    }

    /// Puts `new` in `slot`, and keeps the indexes and the counts up.
    fn replace(&mut self, slot: Slot, new: TableEntry) {
        let old = std::mem::replace(&mut self.entries[slot.0 as usize - 1], new.clone());
        if old.is_listed {
            self.counts.remove(&old.subscriber);
        }
        if new.is_listed {
            self.counts.add(&new.subscriber);
        }
        match (old.is_listed, new.is_listed) {
            (true, false) => self.ids.set((id_hash(&old.subscriber.id), slot.0), None),
            (false, true) => self.ids.set((id_hash(&new.subscriber.id), slot.0), Some(slot)),
            _ => {}
        }
        if old.subscriber.prefixes != new.subscriber.prefixes {
            let released = prefixes_of(&old.subscriber).map(|prefix| (prefix, None));
            let claimed = prefixes_of(&new.subscriber).map(|prefix| (prefix, Some(slot)));
            self.prefixes.change(&released.chain(claimed).collect::<Vec<_>>());
        }
    }

    /// The number of subscribers.
    pub fn len(&self) -> usize {
        self.counts.subscribers
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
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
        let listed = (1..).zip(self.entries.iter()).filter(|(_, entry)| entry.is_listed);
        listed.map(|(slot, entry)| (slot, &entry.subscriber))
    }

    /// The subscriber in `slot`.
    pub fn get(&self, slot: usize) -> Option<&Subscriber> {
        let entry = self.entries.get(slot.checked_sub(1)?)?;
        entry.is_listed.then_some(&entry.subscriber)
    }

    /// The slot of the subscriber with this `id`.
    pub fn find(&self, id: &str) -> Option<usize> {
        let hash = id_hash(id);
        let mut slots =
            self.ids.range((hash, 0)..=(hash, u32::MAX)).map(|(_, slot)| slot.0 as usize);
        slots.find(|&slot| self.get(slot).is_some_and(|subscriber| subscriber.id == id))
    }

    /// The slot of the subscriber with the longest prefix of `address`.
    pub fn slot_of(&self, address: IpAddr) -> Option<usize> {
        let slot = match address {
            IpAddr::V4(v4) => self.prefixes.find_v4(v4.to_bits()),
            IpAddr::V6(v6) => self.prefixes.find_v6(v6.to_bits()),
        };
        slot.number()
    }

    /// The slot of the subscriber that has this very `prefix`.
    pub fn owner_of(&self, prefix: (IpAddr, u8)) -> Option<usize> {
        self.prefixes.owner(Prefix::new(prefix))?.number()
    }

    /// The kinds of queue that its subscribers have chosen for one `direction`.
    pub(crate) fn queue_choices(
        &self,
        direction: Direction,
    ) -> impl Iterator<Item = Option<QueueChoice>> {
        self.counts.by_queues.keys().map(move |queues| queues[direction as usize])
    }
}

pub(super) fn id_hash(id: &str) -> u64 {
    FxBuildHasher.hash_one(id)
}

fn prefixes_of(subscriber: &Subscriber) -> impl Iterator<Item = Prefix> {
    subscriber.prefixes.iter().copied().map(Prefix::new)
}

fn taken(Prefix { address, len }: Prefix, owner: &Subscriber, other: &Subscriber) -> ConfigError {
    let message = format!("{:?} has {address}/{len} too; leave it to one", owner.id);
    other.blame(&ConfigError::new("prefix", message))
}

/// By bucket, the slots that a new subscriber may have. The one that has rested longest is first.
#[derive(Debug, Clone)]
struct VacantSlots([Arc<VecDeque<Slot>>; AddressHash::BUCKETS]);

impl Default for VacantSlots {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Arc::default()))
    }
}

impl VacantSlots {
    fn len(&self, bucket: u8) -> usize {
        self.0[usize::from(bucket)].len()
    }

    fn add(&mut self, bucket: u8, slot: Slot) {
        Arc::make_mut(&mut self.0[usize::from(bucket)]).push_back(slot);
    }

    /// For a table that has so many `slots`.
    fn take(&mut self, bucket: u8, slots: usize) -> Option<usize> {
        match Arc::make_mut(&mut self.0[usize::from(bucket)]).pop_front() {
            None if slots >= SubscriberTable::MAX_SLOTS => self.take_any(),
            own => own?.number(),
        }
    }

    fn take_any(&mut self) -> Option<usize> {
        self.0.iter_mut().find_map(|slots| Arc::make_mut(slots).pop_front())?.number()
    }
}

#[derive(Debug, Default, Clone)]
struct Counts {
    subscribers: usize,
    prefixes: usize,
    /// The subscribers that have each choice of queues.
    by_queues: FxHashMap<[Option<QueueChoice>; 2], usize>,
}

impl Counts {
    fn add(&mut self, subscriber: &Subscriber) {
        self.subscribers += 1;
        self.prefixes += subscriber.prefixes.len();
        *self.by_queues.entry(subscriber.queues).or_default() += 1;
    }

    fn remove(&mut self, subscriber: &Subscriber) {
        self.subscribers -= 1;
        self.prefixes -= subscriber.prefixes.len();
        self.by_queues.entry(subscriber.queues).and_modify(|count| *count -= 1);
        self.by_queues.retain(|_, count| *count > 0);
    }

    fn check(&self) -> Result<(), ConfigError> {
        within("subscribers", self.subscribers, 0..=SubscriberTable::MAX_SUBSCRIBERS)?;
        within("prefixes", self.prefixes, 0..=SubscriberTable::MAX_PREFIXES)
    }
}

/// Checks all but that no two have the same prefix.
fn checked_counts(list: &[Subscriber]) -> Result<Counts, ConfigError> {
    let mut counts = Counts::default();
    for subscriber in list {
        counts.add(subscriber);
    }
    counts.check()?;

    let mut ids = FxHashSet::default();
    for subscriber in list {
        subscriber.check().map_err(|error| subscriber.blame(&error))?;
        let is_new = ids.insert(subscriber.id.as_str());
        if !is_new {
            let error = ConfigError::new("id", "another has it too; join the two");
            return Err(subscriber.blame(&error));
        }
    }
    Ok(counts)
}
