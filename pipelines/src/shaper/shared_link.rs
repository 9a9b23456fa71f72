//! How the shards of one port share its rate without a lock.
//!
//! The time at which the link is free is one atomic, which each moves on once a burst. While the
//! port is full, each also says how urgent its next packet is, and the others give way.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Shaper;
use crate::base::units::Nanos;
use crate::sched::port_scheduler::SchedState;
use crate::subscribers::queue::VirtualClock;

/// A shard that gives way looks at its own rank again so soon, since time alone can raise it.
const REVIEW: Nanos = Nanos::from_micros(20);

/// One shard's standing. Only it writes here.
#[derive(Debug)]
#[repr(align(128))]
struct PublishedState {
    rank: AtomicU64,
    round: AtomicU64,
    lag: AtomicU64,
}

#[derive(Debug)]
pub(crate) struct SharedLink {
    free_at: AtomicU64,
    bulletins: Box<[PublishedState]>,
}

impl SharedLink {
    pub(crate) fn new(shards: usize) -> Arc<Self> {
        let idle = |_| PublishedState {
            rank: SchedState::IDLE.rank.into(),
            round: 0.into(),
            lag: 0.into(),
        };
        Arc::new(Self { free_at: 0.into(), bulletins: (0..shards).map(idle).collect() })
    }
}

#[derive(Debug)]
pub(crate) struct SharedLinkHandle {
    board: Arc<SharedLink>,
    own: usize,
    /// It keeps what this shard has used of the next nanosecond.
    clock: VirtualClock,
    published: Nanos,
}

impl SharedLinkHandle {
    pub(crate) fn new(board: Arc<SharedLink>, own: usize) -> Option<Self> {
        (board.bulletins.len() > 1).then_some(Self {
            board,
            own,
            clock: VirtualClock::default(),
            published: Nanos::ZERO,
        })
    }

    /// The time since this shard last tried the link.
    pub(crate) fn absence(&self, now: Nanos) -> Nanos {
        now - self.published
    }

    pub(crate) fn free_at(&self) -> Nanos {
        Nanos(self.board.free_at.load(Relaxed))
    }

    pub(crate) fn spend(&mut self, shaper: &Shaper, now: Nanos, bytes: u64) {
        let (mut clock, pace) = (self.clock, shaper.pace());
        let moved = |free_at: u64| {
            clock = self.clock;
            clock.at = Nanos(free_at);
            clock.charge(pace, now, bytes);
            Some(clock.at.0)
        };
        if bytes > 0 && self.board.free_at.fetch_update(Relaxed, Relaxed, moved).is_ok() {
            self.clock = clock;
        }
    }

    /// The most urgent rank, the latest round and the longest lag of the others.
    pub(crate) fn standing(&self) -> SchedState {
        let others =
            self.board.bulletins.iter().enumerate().filter(|&(shard, _)| shard != self.own);
        others.fold(SchedState::IDLE, |best, (_, other)| SchedState {
            rank: best.rank.min(other.rank.load(Relaxed)),
            round: best.round.max(other.round.load(Relaxed)),
            lag: best.lag.max(Nanos(other.lag.load(Relaxed))),
        })
    }

    /// When a shard that has lines waiting should next try the link.
    pub(crate) fn next_try(&self, shaper: &Shaper) -> Nanos {
        let gives_way = self.standing().rank < self.board.bulletins[self.own].rank.load(Relaxed);
        let until = (self.free_at() + shaper.patience()).min(self.published + REVIEW);
        self.free_at().max(if gives_way { until } else { Nanos::ZERO })
    }

    pub(crate) fn publish(&mut self, standing: SchedState, now: Nanos) {
        self.published = now;
        let own = &self.board.bulletins[self.own];
        let news =
            [(&own.rank, standing.rank), (&own.round, standing.round), (&own.lag, standing.lag.0)];
        // A store takes the cache line from every reader, even if it changes nothing.
        for (place, value) in
            news.into_iter().filter(|(place, value)| place.load(Relaxed) != *value)
        {
            place.store(value, Relaxed);
        }
    }
}
