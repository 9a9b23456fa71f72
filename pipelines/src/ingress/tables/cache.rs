//! Remembers the rule that recent keys matched, so that a flow's packets skip a table's look-ups.
//!
//! An entry holds all of the fields that the table tests, so the result is always the classifier's
//! own. Traffic with too many flows gains nothing, and then the cache rests.

use super::BURST;
use super::classifier::{Classifier, Scratch};
use super::key::{Key, Words};

const BITS: u32 = 14;
/// Every so many packets, the cache is judged.
const TRIAL: u32 = 1 << 15;
/// If over a quarter of them missed, this many bursts pass it by.
const REST: u32 = 1 << 15;

#[derive(Debug, Clone, Copy)]
#[repr(align(64))]
struct Entry {
    words: Words,
    rule: u32,
}

#[derive(Debug)]
pub(crate) struct Cache {
    entries: Box<[Entry]>,
    mask: Words,
    tried: u32,
    missed: u32,
    rest: u32,
    misses: Box<[Key; BURST]>,
}

impl Cache {
    /// `None` for a table that is as fast without.
    pub(crate) fn new(classifier: &Classifier) -> Option<Self> {
        // The mask clears some bits of every key, so none is all ones.
        let unused = Entry { words: [u64::MAX; 6], rule: 0 };
        classifier.is_costly().then(|| Self {
            entries: vec![unused; 1 << BITS].into(),
            mask: Key::mask(classifier.fields()),
            tried: 0,
            missed: 0,
            rest: 0,
            misses: Box::new([Key::EMPTY; BURST]),
        })
    }

    /// Does what [`Classifier::classify`] does.
    #[inline(never)]
    pub(crate) fn classify(
        &mut self,
        classifier: &Classifier,
        keys: &[Key],
        scratch: &mut Scratch,
    ) {
        if self.rest > 0 {
            self.rest -= 1;
            return classifier.classify(keys, scratch);
        }
        let Some(entries) = self.entries.first_chunk_mut::<{ 1 << BITS }>() else { return };
        let (mut slots, mut places, mut misses) = ([0; BURST], [0; BURST], 0);
        let mut rules = [0; BURST];
        for (key, slot) in keys.iter().zip(&mut slots) {
            *slot = slot_of(key.words(&self.mask));
        }
        for (at, (key, slot)) in keys.iter().zip(slots).enumerate() {
            let entry = &entries[usize::from(slot) % (1 << BITS)];
            let words = key.words(&self.mask).into_iter().zip(entry.words);
            rules[at] = entry.rule;
            if words.fold(0, |differences, (own, known)| differences | (own ^ known)) != 0 {
                (self.misses[misses], places[misses]) = (*key, at as u8);
                misses += 1;
            }
        }
        if misses > 0 {
            let missed = &self.misses[..misses];
            classifier.classify(missed, scratch);
            for ((key, at), &rule) in missed.iter().zip(places.map(usize::from)).zip(&scratch.rules)
            {
                rules[at] = rule;
                if key.is_all_in_words() {
                    entries[usize::from(slots[at])] = Entry { words: key.words(&self.mask), rule };
                }
            }
        }
        scratch.rules = rules;

        (self.tried, self.missed) = (self.tried + keys.len() as u32, self.missed + misses as u32);
        if self.tried >= TRIAL {
            self.rest = if self.missed > self.tried / 4 { REST } else { 0 };
            (self.tried, self.missed) = (0, 0);
        }
    }
}

/// Aimed collisions would only send the cache to rest, so this needs no secret.
#[inline(always)]
fn slot_of([a, b, c, d, e, f]: Words) -> u16 {
    let product = u128::from((a ^ c ^ d.rotate_left(7)) ^ 0x9e37_79b9_7f4a_7c15)
        * u128::from((b ^ e ^ f.rotate_left(29)) ^ 0xbf58_476d_1ce4_e5b9);
    ((product as u64 ^ (product >> 64) as u64).wrapping_mul(0x94d0_49bb_1331_11eb) >> (64 - BITS))
        as u16
}
