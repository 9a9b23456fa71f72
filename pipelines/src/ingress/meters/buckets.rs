//! The two token buckets of RFC 2697 and RFC 2698, which any number of workers draw on without a lock.
//!
//! Time is counted in the tokens that a rate has earned since the clock's origin. A bucket is then one
//! number: the time at which it will be full again. No timer has to fill it, and one that is full is as
//! good as new.

use std::sync::atomic::Ordering::Relaxed;

use super::{Colour, Meter, MeterUnit};
use crate::base::Nanos;
use crate::base::sync::AtomicU64;

#[derive(Debug)]
struct Bucket {
    full_at: AtomicU64,
}

/// A bucket's size, and its time.
#[derive(Debug, Clone, Copy)]
struct Fill {
    size: u64,
    earned: u64,
}

impl Bucket {
    /// What it would hold without the tokens that have been taken and not yet earned again.
    #[inline(always)]
    fn tokens(&self, fill: Fill) -> u64 {
        fill.size.saturating_sub(self.full_at.load(Relaxed).saturating_sub(fill.earned))
    }

    /// Takes `count` tokens, if that leaves at least so many `spare`.
    #[inline(always)]
    fn try_take(&self, fill: Fill, count: u64, spare: u64) -> bool {
        let take = |full_at: u64| {
            let later = full_at.max(fill.earned) + count;
            (later + spare <= fill.earned + fill.size).then_some(later)
        };
        self.full_at.fetch_update(Relaxed, Relaxed, take).is_ok()
    }

    /// Takes them in any case. If another worker has just got in first, that leaves a debt.
    #[inline(always)]
    fn take(&self, fill: Fill, count: u64) {
        let take = |full_at: u64| Some(full_at.max(fill.earned) + count);
        // The closure never refuses.
        let _ = self.full_at.fetch_update(Relaxed, Relaxed, take);
    }
}

/// A meter's rates and bursts, at one instant.
#[derive(Debug, Clone, Copy)]
pub(super) struct Profile {
    nanos_per_unit: u64,
    rate: u64,
    peak_rate: Option<u64>,
    now: Nanos,
    committed: Fill,
    outer: Fill,
}

impl Profile {
    pub(super) fn new(meter: &Meter) -> Self {
        let units_per_token = if meter.unit == MeterUnit::Bits { 8 } else { 1 };
        let outer_size = match meter.peak_rate {
            Some(_) => meter.peak_burst,
            None => meter.burst + meter.excess_burst,
        };
        Self {
            nanos_per_unit: units_per_token * Nanos::from_secs(1).0,
            rate: meter.rate,
            peak_rate: meter.peak_rate,
            now: Nanos::ZERO,
            committed: Fill { size: meter.burst, earned: 0 },
            outer: Fill { size: outer_size, earned: 0 },
        }
    }

    #[inline(always)]
    pub(super) fn advance(&mut self, now: Nanos) {
        if now == self.now {
            return;
        }
        let earned_at = |rate: u64| {
            let tokens = u128::from(now.0) * u128::from(rate) / u128::from(self.nanos_per_unit);
            // This leaves room for the sums.
            tokens.min(u128::from(u64::MAX / 2)) as u64
        };
        self.committed.earned = earned_at(self.rate);
        self.outer.earned = match self.peak_rate {
            Some(peak_rate) => earned_at(peak_rate),
            None => self.committed.earned,
        };
        self.now = now;
    }
}

#[derive(Debug)]
pub(super) struct Buckets {
    /// C
    committed: Bucket,
    /// With two rates, P. With one, C and E together: E gets what C has no room for, so their sum fills
    /// as one bucket does.
    outer: Bucket,
}

impl Buckets {
    /// Both are full.
    pub(super) fn new() -> Self {
        let full = || Bucket { full_at: AtomicU64::new(0) };
        Self { committed: full(), outer: full() }
    }

    #[inline(always)]
    pub(super) fn are_full(&self, profile: &Profile) -> bool {
        self.committed.full_at.load(Relaxed) <= profile.committed.earned
            && self.outer.full_at.load(Relaxed) <= profile.outer.earned
    }

    /// Colours a packet of so many `tokens`.
    #[inline(always)]
    pub(super) fn colour(&self, profile: &Profile, tokens: u64) -> Colour {
        if profile.peak_rate.is_some() {
            self.two_rate_colour(profile, tokens)
        } else {
            self.single_rate_colour(profile, tokens)
        }
    }

    /// RFC 2697 §3.
    #[inline(always)]
    fn single_rate_colour(&self, profile: &Profile, tokens: u64) -> Colour {
        let has_excess = profile.outer.size > profile.committed.size;
        if self.committed.try_take(profile.committed, tokens, 0) {
            if has_excess {
                self.outer.take(profile.outer, tokens);
            }
            return Colour::Green;
        }
        let in_committed = self.committed.tokens(profile.committed);
        if has_excess && self.outer.try_take(profile.outer, tokens, in_committed) {
            Colour::Yellow
        } else {
            Colour::Red
        }
    }

    /// RFC 2698 §3.
    #[inline(always)]
    fn two_rate_colour(&self, profile: &Profile, tokens: u64) -> Colour {
        if !self.outer.try_take(profile.outer, tokens, 0) {
            Colour::Red
        } else if self.committed.try_take(profile.committed, tokens, 0) {
            Colour::Green
        } else {
            Colour::Yellow
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn no_token_is_spent_twice_however_workers_race() {
        loom::model(|| {
            let mut meter = Meter::new("m", MeterUnit::Packets, 1, 1);
            meter.peak_rate = Some(1);
            meter.peak_burst = 2;
            let profile = Profile::new(&meter);
            let buckets = Arc::new(Buckets::new());
            let workers = [(); 3].map(|()| {
                let buckets = Arc::clone(&buckets);
                loom::thread::spawn(move || buckets.colour(&profile, 1))
            });
            let mut colours = workers.map(|worker| worker.join().unwrap());
            colours.sort_by_key(|&colour| colour as usize);
            assert_eq!(colours, Colour::ALL);
        });
    }
}
