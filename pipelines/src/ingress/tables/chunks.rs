//! A hash table that is cheap to copy, so that workers can read one version while the next is made.
//!
//! Copies share their chunks, and a change copies only the one that it touches.

use std::sync::Arc;

const CHUNK_BITS: u32 = 8;
const CHUNKS: usize = 1 << CHUNK_BITS;
const FILTER_BITS: u32 = 12;
const FILTER_WORDS: usize = (1 << FILTER_BITS) / 64;

/// Each copy of the table writes its count of references. The alignment keeps that off the lines that workers read.
#[derive(Debug, Clone)]
#[repr(align(128))]
struct Chunk<T> {
    /// It has the bit of each item's hash, so that most misses end here.
    filter: [u64; FILTER_WORDS],
    /// By their hashes. Those that have the same are in the order in which they came.
    items: Vec<(u64, T)>,
}

/// Items may have the same hash. Its high bits must be good.
#[derive(Debug, Clone)]
pub(super) struct Chunks<T>([Arc<Chunk<T>>; CHUNKS]);

#[inline(always)]
fn chunk_of(hash: u64) -> usize {
    (hash >> (64 - CHUNK_BITS)) as usize
}

/// The word of its chunk's filter, and the bit in that.
#[inline(always)]
fn filter_place(hash: u64) -> (usize, u64) {
    let place = hash >> (64 - CHUNK_BITS - FILTER_BITS);
    ((place / 64) as usize % FILTER_WORDS, 1 << (place % 64))
}

impl<T: Clone> Chunks<T> {
    pub(super) fn new() -> Self {
        let empty = Arc::new(Chunk { filter: [0; FILTER_WORDS], items: Vec::new() });
        Self(std::array::from_fn(|_| Arc::clone(&empty)))
    }

    /// If not, no item has this `hash`.
    #[inline(always)]
    pub(super) fn may_have(&self, hash: u64) -> bool {
        let (word, bit) = filter_place(hash);
        self.0[chunk_of(hash)].filter[word] & bit != 0
    }

    /// The items of this `hash`, from the oldest.
    pub(super) fn get(&self, hash: u64) -> impl ExactSizeIterator<Item = &T> {
        let items = &self.0[chunk_of(hash)].items;
        let from_first = &items[items.partition_point(|&(other, _)| other < hash)..];
        let count = from_first.partition_point(|&(other, _)| other == hash);
        from_first[..count].iter().map(|(_, item)| item)
    }

    pub(super) fn insert(&mut self, hash: u64, item: T) {
        let chunk = Arc::make_mut(&mut self.0[chunk_of(hash)]);
        let place = chunk.items.partition_point(|&(other, _)| other <= hash);
        chunk.items.insert(place, (hash, item));
        let (word, bit) = filter_place(hash);
        chunk.filter[word] |= bit;
    }

    /// Removes the items of this `hash` that `is_meant` accepts.
    pub(super) fn remove(&mut self, hash: u64, is_meant: impl Fn(&T) -> bool) {
        let chunk = Arc::make_mut(&mut self.0[chunk_of(hash)]);
        chunk.items.retain(|(other, item)| *other != hash || !is_meant(item));
        let place = filter_place(hash);
        if chunk.items.iter().all(|&(other, _)| filter_place(other) != place) {
            let (word, bit) = place;
            chunk.filter[word] &= !bit;
        }
    }

    /// Every item, in no order.
    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().flat_map(|chunk| &chunk.items).map(|(_, item)| item)
    }
}
