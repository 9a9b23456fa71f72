//! How the shards of one port share its rate without a lock.
//!
//! The time at which the link is free is one atomic, which each shard moves on once a burst. While
//! the port is congested, each also publishes how urgent its next packet is, and the others give way.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{Shaper, VirtualClock};
use crate::base::{Nanos, ShardId};

/// A shard that gives way looks at its own rank again so soon, since time alone can raise it.
const RETRY_INTERVAL: Nanos = Nanos::from_micros(20);

/// How urgent a shard's next packet is. The lowest goes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank(pub(crate) u64);

impl Rank {
    /// The shard does not compete for the link.
    pub(crate) const IDLE: Self = Self(u64::MAX);
}

/// What the schedulers of a port's shards tell each other.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SchedState {
    pub(crate) rank: Rank,
    /// The bytes that deficit round robin has offered each leaf so far.
    pub(crate) round: u64,
    /// How far the clock of the minimum rates is behind.
    pub(crate) lag: Nanos,
}

impl SchedState {
    pub(crate) const IDLE: Self = Self { rank: Rank::IDLE, round: 0, lag: Nanos::ZERO };
}

/// One shard's [`SchedState`], on cache lines that only that shard writes to.
#[derive(Debug)]
#[repr(align(128))]
struct PublishedState {
    rank: AtomicU64,
    round: AtomicU64,
    lag: AtomicU64,
}

impl PublishedState {
    fn idle() -> Self {
        Self { rank: Rank::IDLE.0.into(), round: 0.into(), lag: 0.into() }
    }

    fn load(&self) -> SchedState {
        SchedState {
            rank: Rank(self.rank.load(Relaxed)),
            round: self.round.load(Relaxed),
            lag: Nanos(self.lag.load(Relaxed)),
        }
    }

    fn store(&self, state: SchedState) {
        store_if_changed(&self.rank, state.rank.0);
        store_if_changed(&self.round, state.round);
        store_if_changed(&self.lag, state.lag.0);
    }
}

/// A store takes the cache line from every reader, even if it changes nothing.
fn store_if_changed(atomic: &AtomicU64, value: u64) {
    if atomic.load(Relaxed) != value {
        atomic.store(value, Relaxed);
    }
}

#[derive(Debug)]
pub(crate) struct SharedLink {
    free_at: AtomicU64,
    /// By [`ShardId`].
    states: Box<[PublishedState]>,
}

impl SharedLink {
    pub(crate) fn new(shards: usize) -> Arc<Self> {
        let states = (0..shards).map(|_| PublishedState::idle()).collect();
        Arc::new(Self { free_at: 0.into(), states })
    }
}

/// One shard's access to a [`SharedLink`].
#[derive(Debug)]
pub(crate) struct SharedLinkHandle {
    link: Arc<SharedLink>,
    shard: ShardId,
    /// It keeps the fraction of a nanosecond that this shard has used and not yet charged.
    clock: VirtualClock,
    published_at: Nanos,
}

impl SharedLinkHandle {
    /// `None` if the link has no other shard.
    pub(crate) fn new(link: &Arc<SharedLink>, shard: ShardId) -> Option<Self> {
        if link.states.len() < 2 {
            return None;
        }
        let link = Arc::clone(link);
        Some(Self { link, shard, clock: VirtualClock::default(), published_at: Nanos::ZERO })
    }

    /// When this shard last tried the link.
    pub(crate) fn published_at(&self) -> Nanos {
        self.published_at
    }

    pub(crate) fn free_at(&self) -> Nanos {
        Nanos(self.link.free_at.load(Relaxed))
    }

    /// Charges the link for the `bytes` that this shard has sent at `now`.
    pub(crate) fn charge(&mut self, shaper: &Shaper, now: Nanos, bytes: u64) {
        if bytes == 0 {
            return;
        }
        let mut free_at = self.link.free_at.load(Relaxed);
        loop {
            let mut clock = self.clock;
            clock.due = Nanos(free_at);
            clock.charge(shaper.rate(), now, bytes);
            match self.link.free_at.compare_exchange_weak(free_at, clock.due.0, Relaxed, Relaxed) {
                Ok(_) => {
                    self.clock = clock;
                    return;
                }
                // Another shard came between.
                Err(newer) => free_at = newer,
            }
        }
    }

    /// The most urgent rank, the latest round and the longest lag among the other shards.
    pub(crate) fn others(&self) -> SchedState {
        let mut others = SchedState::IDLE;
        for (index, published) in self.link.states.iter().enumerate() {
            if index != self.shard.index() {
                let state = published.load();
                others.rank = others.rank.min(state.rank);
                others.round = others.round.max(state.round);
                others.lag = others.lag.max(state.lag);
            }
        }
        others
    }

    pub(crate) fn publish(&mut self, state: SchedState, now: Nanos) {
        self.link.states[self.shard.index()].store(state);
        self.published_at = now;
    }

    /// When a shard that has leaves waiting should next try the link.
    pub(crate) fn next_try(&self, shaper: &Shaper) -> Nanos {
        let free_at = self.free_at();
        let rank = self.link.states[self.shard.index()].load().rank;
        if rank <= self.others().rank {
            return free_at;
        }
        // It gives way, but not for so long that the link stands idle.
        let underused_at = free_at + shaper.underused_after();
        let retry_at = self.published_at + RETRY_INTERVAL;
        free_at.max(underused_at.min(retry_at))
    }
}
