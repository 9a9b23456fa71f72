//! One segment that is being timed. It is one atomic word, since up to three workers have a part in it: those
//! that receive the segment, that send it, and that receive its answer.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::base::Nanos;

/// A time in units of 1,024 ns. It wraps after 275 s, so only short differences mean anything.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Stamp(pub(super) u32);

impl Stamp {
    const UNIT_BITS: u32 = 10;
    const BITS: u32 = 28;
    const MASK: u32 = (1 << Self::BITS) - 1;

    #[inline(always)]
    pub(super) fn of(now: Nanos) -> Self {
        Self((now.0 >> Self::UNIT_BITS) as u32 & Self::MASK)
    }

    /// It is zero if `earlier` is a little later, as another worker's clock may be.
    #[inline(always)]
    pub(super) fn since(self, earlier: Self) -> Nanos {
        const SKEW: u32 = 1 << 20;
        let units = self.0.wrapping_sub(earlier.0) & Self::MASK;
        if units > Self::MASK - SKEW {
            Nanos::ZERO
        } else {
            Nanos(u64::from(units) << Self::UNIT_BITS)
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// Its mark is the sender's present timestamp. Only the first segment with the next can be timed.
    Waiting = 1,
    /// The segment is in our queue.
    Queued = 2,
    /// It has left, at the probe's time.
    Sent = 3,
}

/// What the answer is known by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Mark {
    /// It acknowledges up to just this number.
    Sequence(u32),
    /// It is the first data to echo this timestamp.
    Timestamp(u32),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Probe {
    pub(super) mark: Mark,
    pub(super) stage: Stage,
    /// When it came to that stage.
    pub(super) time: Stamp,
}

const STAGE_SHIFT: u32 = Stamp::BITS;
const TIMESTAMP_BIT: u64 = 1 << 30;
const MARK_SHIFT: u32 = 32;

impl Probe {
    #[inline(always)]
    fn pack(self) -> u64 {
        let mark = match self.mark {
            Mark::Sequence(number) => u64::from(number) << MARK_SHIFT,
            Mark::Timestamp(value) => u64::from(value) << MARK_SHIFT | TIMESTAMP_BIT,
        };
        mark | (self.stage as u64) << STAGE_SHIFT | u64::from(self.time.0)
    }

    #[inline(always)]
    fn unpack(word: u64) -> Option<Self> {
        let stage = match word >> STAGE_SHIFT & 3 {
            0 => return None,
            1 => Stage::Waiting,
            2 => Stage::Queued,
            _ => Stage::Sent,
        };
        let number = (word >> MARK_SHIFT) as u32;
        let mark = if word & TIMESTAMP_BIT == 0 {
            Mark::Sequence(number)
        } else {
            Mark::Timestamp(number)
        };
        Some(Self { mark, stage, time: Stamp(word as u32 & Stamp::MASK) })
    }
}

#[derive(Debug, Default)]
pub(super) struct ProbeCell(AtomicU64);

impl ProbeCell {
    #[inline(always)]
    pub(super) fn get(&self) -> Option<Probe> {
        Probe::unpack(self.0.load(Relaxed))
    }

    #[inline(always)]
    pub(super) fn set(&self, probe: Option<Probe>) {
        self.0.store(probe.map_or(0, Probe::pack), Relaxed);
    }

    /// Returns false, and does nothing, if another worker has changed it since it was `old`.
    #[inline(always)]
    pub(super) fn replace(&self, old: Probe, new: Option<Probe>) -> bool {
        self.0.compare_exchange(old.pack(), new.map_or(0, Probe::pack), Relaxed, Relaxed).is_ok()
    }
}
