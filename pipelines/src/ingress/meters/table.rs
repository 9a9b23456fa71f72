//! A meter's buckets for each key, in a table that never grows.
//!
//! A key gives its place up only once its buckets are full again. So nothing is ever forgotten that could
//! change a colour, and a flood of made-up addresses cannot reset a busy key.

use std::sync::atomic::Ordering::Relaxed;

use super::buckets::{Buckets, Profile};
use crate::base::sync::{AtomicU64, OwnLines};

/// A key may have any of so many places in a row.
const WINDOW: usize = 16;
/// There are so many places for each key that is to fit, so that a window is seldom full.
const PLACES_PER_KEY: usize = 3;

#[derive(Debug)]
struct Place {
    /// A keyed hash of the key.
    hash: AtomicU64,
    buckets: Buckets,
}

#[derive(Debug)]
pub(super) struct BucketTable {
    places: Box<[Place]>,
    /// They serve a meter without keys, and the keys that find no place.
    pub(super) common: OwnLines<Buckets>,
}

impl BucketTable {
    /// For so many `keys` at once.
    pub(super) fn new(keys: usize) -> Self {
        let places = if keys == 0 { 0 } else { PLACES_PER_KEY * keys + WINDOW };
        let unused = |_| Place { hash: AtomicU64::new(0), buckets: Buckets::new() };
        Self { places: (0..places).map(unused).collect(), common: OwnLines(Buckets::new()) }
    }

    /// The buckets of the key with this `hash`, unless it finds no place.
    #[inline(always)]
    pub(super) fn find(&self, hash: u64, profile: &Profile) -> Option<&Buckets> {
        let starts = self.places.len().checked_sub(WINDOW)? as u64;
        let start = (((hash >> 32) * starts) >> 32) as usize;
        let window = &self.places[start..start + WINDOW];
        let own = window.iter().find(|place| place.hash.load(Relaxed) == hash);
        let place = own.or_else(|| window.iter().find(|place| place.try_claim(hash, profile)))?;
        Some(&place.buckets)
    }
}

impl Place {
    /// Returns whether it is now that of `hash`, be it by another worker's doing.
    #[inline(always)]
    fn try_claim(&self, hash: u64, profile: &Profile) -> bool {
        let owner = self.hash.load(Relaxed);
        if owner == hash {
            return true;
        }
        if !self.buckets.are_full(profile) {
            return false;
        }
        match self.hash.compare_exchange(owner, hash, Relaxed, Relaxed) {
            Ok(_) => true,
            Err(new_owner) => new_owner == hash,
        }
    }
}
