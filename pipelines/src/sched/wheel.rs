//! A timing wheel of lines. To add one, and to take the next that is due, each take constant time.

use crate::base::units::Nanos;
use crate::subscribers::queue::SubscriberQueues;

/// A slot is about 2 µs wide, and a lap 134 ms long.
const TICK_BITS: u32 = 11;
const SLOTS: usize = 1 << 16;
const END: u32 = u32::MAX;

/// `LINK` is which of a line's links it uses. A line is in it at most once.
#[derive(Debug)]
pub(crate) struct Wheel<const LINK: usize> {
    heads: Box<[u32]>,
    /// A bit for each slot that has a line, and a bit for each word of those that is not 0.
    slots: Box<[u64]>,
    words: [u64; SLOTS / 64 / 64],
    /// In ticks. No line is before the cursor, nor a lap beyond it.
    cursor: u64,
    /// The tick of the earliest line, or `u64::MAX`.
    first: u64,
}

impl<const LINK: usize> Wheel<LINK> {
    pub(crate) const TICK: Nanos = Nanos(1 << TICK_BITS);

    pub(crate) fn new() -> Self {
        let (heads, slots) = (vec![END; SLOTS].into(), vec![0; SLOTS / 64].into());
        Self { heads, slots, words: Default::default(), cursor: 0, first: u64::MAX }
    }

    /// The time up to which it has been emptied.
    #[inline(always)]
    pub(crate) fn time(&self) -> Nanos {
        Nanos(self.cursor << TICK_BITS)
    }

    pub(crate) fn next_time(&self) -> Option<Nanos> {
        self.first.checked_mul(Self::TICK.0).map(Nanos)
    }

    /// The line comes out at the first tick from `due` on, or after a lap if that is sooner.
    #[inline(always)]
    pub(crate) fn insert(&mut self, lines: &mut SubscriberQueues, index: u32, due: Nanos) {
        let tick = due.0.div_ceil(Self::TICK.0).clamp(self.cursor, self.cursor + SLOTS as u64 - 1);
        let slot = tick as usize % SLOTS;
        lines[index].links[LINK] = std::mem::replace(&mut self.heads[slot], index);
        self.slots[slot / 64] |= 1 << (slot % 64);
        self.words[slot / 64 / 64] |= 1 << (slot / 64 % 64);
        self.first = self.first.min(tick);
    }

    /// Turns to the first line, but not beyond `now`. Returns that line if it is due.
    #[inline(always)]
    pub(crate) fn peek(&mut self, now: Nanos) -> Option<u32> {
        let tick = now.0 >> TICK_BITS;
        self.cursor = self.cursor.max(self.first.min(tick));
        (self.first <= tick).then(|| self.heads[self.first as usize % SLOTS])
    }

    #[inline(always)]
    pub(crate) fn pop(&mut self, lines: &SubscriberQueues, now: Nanos) -> Option<u32> {
        let (index, slot) = (self.peek(now)?, self.first as usize % SLOTS);
        self.heads[slot] = lines[index].links[LINK];
        if self.heads[slot] == END {
            self.slots[slot / 64] &= !(1 << (slot % 64));
            self.words[slot / 64 / 64] &=
                !(u64::from(self.slots[slot / 64] == 0) << (slot / 64 % 64));
            let next = self.find(slot).or_else(|| self.find(0));
            self.first =
                next.map_or(u64::MAX, |next| self.first + ((next + SLOTS - slot) % SLOTS) as u64);
        }
        Some(index)
    }

    /// The first slot from `slot` on that has a line.
    fn find(&self, slot: usize) -> Option<usize> {
        let lowest = |word: usize, bits: u64| {
            (bits != 0).then(|| 64 * word + bits.trailing_zeros() as usize)
        };
        let (word, group) = (slot / 64, slot / 64 / 64);
        lowest(word, self.slots[word] & u64::MAX << (slot % 64)).or_else(|| {
            let later = lowest(group, self.words[group] & (u64::MAX - 1) << (word % 64));
            let word = later.or_else(|| {
                (group + 1..self.words.len()).find_map(|at| lowest(at, self.words[at]))
            })?;
            lowest(word, self.slots[word])
        })
    }
}
