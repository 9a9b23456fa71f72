//! A sorted map to slots, of which a copy with one change is cheap.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::base::Slot;

/// So many changes are kept apart, and copied with each further one, before they are merged in.
const MAX_RECENT: usize = 512;

#[derive(Debug, Clone)]
pub(super) struct SlotIndex<K> {
    /// In the order of their keys.
    settled: Arc<[(K, Slot)]>,
    /// These count instead. `None` is a key that has been removed.
    recent: BTreeMap<K, Option<Slot>>,
}

impl<K> Default for SlotIndex<K> {
    fn default() -> Self {
        Self { settled: Arc::new([]), recent: BTreeMap::new() }
    }
}

impl<K: Copy + Ord> SlotIndex<K> {
    pub(super) fn new(mut entries: Vec<(K, Slot)>) -> Self {
        entries.sort_unstable_by_key(|&(key, slot)| (key, slot.0));
        entries.dedup();
        Self { settled: entries.into(), recent: BTreeMap::new() }
    }

    /// A key that it was [made](Self::new) with twice, and two of its slots.
    pub(super) fn duplicate(&self) -> Option<(K, [Slot; 2])> {
        let pair = self.settled.windows(2).find(|pair| pair[0].0 == pair[1].0)?;
        Some((pair[0].0, [pair[0].1, pair[1].1]))
    }

    pub(super) fn get(&self, key: K) -> Option<Slot> {
        self.range(key..=key).next().map(|(_, slot)| slot)
    }

    /// The entries with these `keys`, in no order.
    pub(super) fn range(&self, keys: RangeInclusive<K>) -> impl Iterator<Item = (K, Slot)> {
        let start = self.settled.partition_point(|(key, _)| key < keys.start());
        let end = self.settled.partition_point(|(key, _)| key <= keys.end());
        self.current(&self.settled[start..end], self.recent.range(keys))
    }

    /// In no order.
    pub(super) fn iter(&self) -> impl Iterator<Item = (K, Slot)> {
        self.current(&self.settled, self.recent.iter())
    }

    fn current<'a>(
        &'a self,
        settled: &'a [(K, Slot)],
        recent: impl Iterator<Item = (&'a K, &'a Option<Slot>)>,
    ) -> impl Iterator<Item = (K, Slot)> {
        let unchanged = settled.iter().filter(|(key, _)| !self.recent.contains_key(key));
        unchanged.copied().chain(recent.filter_map(|(&key, &slot)| Some((key, slot?))))
    }

    /// Without a `slot`, it removes the key.
    pub(super) fn set(&mut self, key: K, slot: Option<Slot>) {
        self.recent.insert(key, slot);
        if self.recent.len() > MAX_RECENT {
            let mut entries: Vec<(K, Slot)> = self.iter().collect();
            // They are two sorted runs, which this sort merges in one pass.
            entries.sort_by_key(|&(key, _)| key);
            *self = Self { settled: entries.into(), recent: BTreeMap::new() };
        }
    }
}
