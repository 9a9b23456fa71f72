//! One subscriber's queue in one direction, and the store of them all.

use std::ops::{Index, IndexMut};

use super::top_talkers::SubscriberCounts;
use crate::base::units::Nanos;
use crate::leaf::dualq::AqmState;
use crate::leaf::ring::Class;
use crate::leaf::slab::SlabLists;
use crate::shaper::{FRACTION, ShapingRate};

/// A shard grows by whole chunks, so that no line has to move while packets flow.
pub(crate) const CHUNK: usize = 256;

/// When a line has worked off what it sent at some rate.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct VirtualClock {
    pub(crate) at: Nanos,
    fraction: u32,
}

impl VirtualClock {
    #[inline(always)]
    pub(crate) fn charge(&mut self, pace: ShapingRate, now: Nanos, bytes: u64) {
        let time = u64::from(self.fraction) + bytes * pace.byte_time;
        self.at = self.at.max(now - pace.slack) + Nanos(time >> FRACTION);
        self.fraction = (time % (1 << FRACTION)) as u32;
    }
}

/// What every packet needs comes first, to keep it within few cache lines.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub(crate) struct SubscriberQueue {
    pub(crate) chains: SlabLists,
    pub(crate) max: VirtualClock,
    /// It is brought up to date with the shard's terms on its first use after they change.
    pub(crate) generation: u32,
    /// The bits of `turns`, for the lists that it is on.
    pub(crate) lists: u8,
    /// Whether it has had a packet since the last survey.
    pub(crate) is_active: bool,
    pub(crate) control: AqmState,
    pub(crate) plan: u32,
    /// The queue protection that it last borrowed.
    pub(crate) guard: u32,
    pub(crate) counts: [SubscriberCounts; 2],

    pub(crate) min: VirtualClock,
    /// The bytes of the fair share that it has used, on the scale of `PortScheduler::round`.
    pub(crate) fair: u64,
    /// The next line in its slot of each wheel.
    pub(crate) links: [u32; 2],
    /// Tells a new subscriber in the slot from the last one.
    pub(crate) id_hash: u64,
    pub(crate) sanctioned: u64,
    /// The bytes, packets and total delay of each queue at the last survey.
    pub(crate) surveyed: [[u64; 3]; 2],
}

impl SubscriberQueue {
    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.chains.is_empty()
    }

    #[inline(always)]
    pub(crate) fn has_l(&self) -> bool {
        self.chains.len(Class::L) > 0
    }

    /// Reads a word of each cache line that a packet needs. For a whole burst, the reads overlap.
    #[inline(always)]
    pub(crate) fn touch(&self) -> u64 {
        u64::from(self.generation ^ self.control.touch() ^ self.plan) ^ self.counts[1].forwarded
    }
}

#[derive(Debug, Default)]
pub(crate) struct SubscriberQueues(Vec<Box<[SubscriberQueue; CHUNK]>>);

impl SubscriberQueues {
    /// The chunks that a store of `old` lines lacks for `new`, with room for all.
    pub(crate) fn more(old: usize, new: usize) -> Self {
        let mut chunks = Vec::with_capacity(new.div_ceil(CHUNK));
        let chunk = |_| Box::new(std::array::from_fn(|_| SubscriberQueue::default()));
        chunks.extend((old.div_ceil(CHUNK)..new.div_ceil(CHUNK)).map(chunk));
        Self(chunks)
    }

    /// A roster has no fewer slots than the one before it, so `more` is what this lacks.
    pub(crate) fn reconfigure(&mut self, more: &mut Self) {
        let added = more.0.len();
        if added > 0 {
            more.0.append(&mut self.0);
            more.0.rotate_left(added);
            std::mem::swap(self, more);
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len() * CHUNK
    }
}

impl Index<u32> for SubscriberQueues {
    type Output = SubscriberQueue;

    #[inline(always)]
    fn index(&self, index: u32) -> &SubscriberQueue {
        &self.0[index as usize / CHUNK][index as usize % CHUNK]
    }
}

impl IndexMut<u32> for SubscriberQueues {
    #[inline(always)]
    fn index_mut(&mut self, index: u32) -> &mut SubscriberQueue {
        &mut self.0[index as usize / CHUNK][index as usize % CHUNK]
    }
}
