//! Reports of overload, with the hysteresis of RFC 9332 §2.5.2.3.
//!
//! Invariant: every moment of overload is in exactly one report, or waits for the next.

use crate::base::units::Nanos;

/// The reports that are kept.
const KEPT: usize = 16;

/// One or more episodes of overload.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct OverloadReport {
    /// Its number among the port's reports, from 1.
    pub number: u64,
    /// When the time that it covers began.
    pub start: Nanos,
    /// The time in overload since then, without the gaps between episodes.
    pub duration: Nanos,
    /// The episodes that began in that time.
    pub episodes: u64,
    /// Whether the last episode went on. The next report then has the rest of it.
    pub is_ongoing: bool,
}

/// A port's overload since the start.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct OverloadStats {
    /// Whether it is in overload now.
    pub is_active: bool,
    /// The times that it has entered overload.
    pub episodes: u64,
    /// The time that it has spent there.
    pub duration: Nanos,
    recent: [OverloadReport; KEPT],
}

impl OverloadStats {
    /// The latest 16 reports, the oldest first.
    pub fn reports(&self) -> impl Iterator<Item = &OverloadReport> {
        self.recent.iter().filter(|report| report.number > 0)
    }
}

#[derive(Debug, Default)]
pub(crate) struct OverloadMonitor {
    pub(crate) hold: Nanos,
    pub(crate) stats: OverloadStats,
    /// The time up to which `stats` holds.
    clock: Nanos,
    /// The state from then on. It counts only once time moves, so a flicker within a burst does not.
    latest: bool,
    /// When the episode began, or was last reported.
    episode_start: Nanos,
    quiet_until: Nanos,
    pending: Option<OverloadReport>,
}

impl OverloadMonitor {
    #[inline(always)]
    pub(crate) fn observe(&mut self, now: Nanos, is_overloaded: bool) {
        if is_overloaded != self.latest {
            self.advance(now);
            self.latest = is_overloaded;
        }
    }

    #[cold]
    pub(crate) fn advance(&mut self, now: Nanos) {
        if now <= self.clock {
            return;
        }
        let since = std::mem::replace(&mut self.clock, now);
        let begins = self.latest && !self.stats.is_active;
        self.stats.is_active = self.latest;
        if !self.latest {
            if self.quiet_until <= now {
                self.report(since.max(self.quiet_until));
            }
            return;
        }
        let pending =
            self.pending.get_or_insert(OverloadReport { start: since, ..Default::default() });
        if begins {
            (pending.episodes, self.stats.episodes) =
                (pending.episodes + 1, self.stats.episodes + 1);
            self.episode_start = since;
        }
        pending.duration = pending.duration + (now - since);
        self.stats.duration = self.stats.duration + (now - since);
        // The RFC's scheme would never report an overload that does not end.
        if now >= self.episode_start + self.hold && now >= self.quiet_until {
            self.episode_start = now;
            self.report(now);
        }
    }

    /// Reports what the hold time has kept back.
    pub(crate) fn flush(&mut self) {
        self.stats.is_active &= self.latest;
        self.report(self.clock);
    }

    fn report(&mut self, at: Nanos) {
        let Some(pending) = self.pending.take() else { return };
        let number = self.stats.recent[KEPT - 1].number + 1;
        self.stats.recent.rotate_left(1);
        self.stats.recent[KEPT - 1] =
            OverloadReport { number, is_ongoing: self.stats.is_active, ..pending };
        self.quiet_until = at + self.hold;
    }
}
