//! What one worker knows of the parts of the queue that the others hold, and what it tells them.

use crate::aqm::Backlog;
use crate::base::{Class, Nanos, ShardId};
use crate::shaper::{Board, Summary};

/// A worker reads and publishes at most this often, so what it knows is at most twice as old.
pub(super) const EXCHANGE_INTERVAL: Nanos = Nanos::from_micros(20);
/// It does both sooner if it has queued so many packets since.
pub(super) const EXCHANGE_PACKETS: usize = 256;
/// While it holds packets, it publishes at least this often.
const HEARTBEAT: Nanos = Nanos::from_micros(400);
/// A worker that has been silent for longer has stalled.
const STALL: Nanos = Nanos::from_millis(1);
/// The delay that a stall has caused is *excused*: it gives the worker's packets no priority over
/// others', and does not raise p'. The excuse shrinks to nothing over so many times the stall's length.
const RECOVERY_FACTOR: u64 = 16;
const LONGEST_EXCUSE: Nanos = Nanos::from_millis(50);

const WORDS: usize = 8;

pub(super) type PartBoard = Board<Part, WORDS>;

/// The backlog of one worker, or of several together. Each array is by [`Class`].
#[derive(Debug, Clone, Copy)]
pub(crate) struct Part {
    lens: [usize; 2],
    bytes: [u64; 2],
    /// When the head packet arrived, but for any excused delay. It is `Nanos::MAX` if there is none.
    heads: [Nanos; 2],
    published_at: Nanos,
    is_recovering: bool,
}

impl Summary<WORDS> for Part {
    const IDLE: Self = Self {
        lens: [0; 2],
        bytes: [0; 2],
        heads: [Nanos::MAX; 2],
        published_at: Nanos::ZERO,
        is_recovering: false,
    };

    fn to_words(self) -> [u64; WORDS] {
        let [l_len, c_len] = self.lens.map(|len| len as u64);
        let [l_bytes, c_bytes] = self.bytes;
        let [l_head, c_head] = self.heads.map(|head| head.0);
        let is_recovering = self.is_recovering.into();
        [l_len, c_len, l_bytes, c_bytes, l_head, c_head, self.published_at.0, is_recovering]
    }

    fn from_words(words: [u64; WORDS]) -> Self {
        let [l_len, c_len, l_bytes, c_bytes, l_head, c_head, published_at, is_recovering] = words;
        Self {
            lens: [l_len as usize, c_len as usize],
            bytes: [l_bytes, c_bytes],
            heads: [Nanos(l_head), Nanos(c_head)],
            published_at: Nanos(published_at),
            is_recovering: is_recovering != 0,
        }
    }
}

impl Part {
    fn add(&mut self, other: &Self) {
        for class in 0..2 {
            self.lens[class] += other.lens[class];
            self.bytes[class] += other.bytes[class];
            self.heads[class] = self.heads[class].min(other.heads[class]);
        }
    }

    /// Packets that wait behind all others' L take up room, but add nothing to L's delay.
    fn count_l_as_c(&mut self) {
        self.lens = [0, self.total_len()];
        self.bytes = [0, self.total_bytes()];
    }
}

impl Backlog for Part {
    #[inline(always)]
    fn len(&self, class: Class) -> usize {
        self.lens[class as usize]
    }

    #[inline(always)]
    fn bytes(&self, class: Class) -> u64 {
        self.bytes[class as usize]
    }

    #[inline(always)]
    fn head_arrival(&self, class: Class) -> Option<Nanos> {
        Some(self.heads[class as usize]).filter(|&head| head != Nanos::MAX)
    }
}

/// Where a worker's head packet stands among those of the others, in one class.
#[derive(Debug, Clone, Copy)]
pub(super) struct Standing {
    /// The other workers that have a packet waiting.
    pub(super) rivals: u64,
    /// Those whose packet came later.
    pub(super) younger: u64,
}

#[derive(Debug)]
pub(super) struct Peers {
    shard: ShardId,
    /// The other workers' parts, added up.
    pub(super) sum: Part,
    /// By [`Class`], the head of each that has one.
    heads: [Vec<Nanos>; 2],
    next_read: Nanos,
    queued_since_read: usize,
    published: Part,
    /// Whether this worker's part has changed since.
    has_changed: bool,
    recovered_at: Nanos,
}

impl Peers {
    pub(super) fn new(shard: ShardId, shards: usize) -> Self {
        Self {
            shard,
            sum: Part::IDLE,
            heads: [Vec::with_capacity(shards), Vec::with_capacity(shards)],
            next_read: Nanos::ZERO,
            queued_since_read: 0,
            published: Part::IDLE,
            has_changed: false,
            recovered_at: Nanos::ZERO,
        }
    }

    /// When what it knows has grown old.
    #[inline(always)]
    pub(super) fn next_read(&self) -> Nanos {
        self.next_read
    }

    pub(super) fn read(&mut self, board: &PartBoard, now: Nanos) {
        self.next_read = now + EXCHANGE_INTERVAL;
        self.queued_since_read = 0;
        self.sum = Part::IDLE;
        for heads in &mut self.heads {
            heads.clear();
        }
        for mut part in board.others(self.shard) {
            let has_stalled = now - part.published_at > STALL;
            if has_stalled {
                part.heads = [Nanos::MAX; 2];
            }
            if has_stalled || part.is_recovering {
                part.count_l_as_c();
            }
            self.sum.add(&part);
            for class in Class::ALL {
                self.heads[class as usize].extend(part.head_arrival(class));
            }
        }
    }

    /// This worker's queue has changed, and has taken in so many packets.
    #[inline(always)]
    pub(super) fn on_change(&mut self, board: &PartBoard, own: &impl Backlog, now: Nanos, queued: usize) {
        self.has_changed = true;
        self.queued_since_read += queued;
        let has_grown = self.queued_since_read >= EXCHANGE_PACKETS
            || own.total_len() >= self.published.total_len() + EXCHANGE_PACKETS;
        if has_grown {
            self.next_read = now;
            self.publish(board, own, now);
        } else {
            self.publish_if_due(board, own, now);
        }
    }

    /// When this worker must next publish, if it holds packets.
    #[inline(always)]
    pub(super) fn next_publication(&self) -> Nanos {
        self.published.published_at + if self.has_changed { EXCHANGE_INTERVAL } else { HEARTBEAT }
    }

    #[inline(always)]
    pub(super) fn publish_if_due(&mut self, board: &PartBoard, own: &impl Backlog, now: Nanos) {
        // A worker that has run empty may not be called again, so that cannot wait.
        let is_due = match own.total_len() {
            0 => self.published.total_len() > 0,
            _ => now >= self.next_publication(),
        };
        if is_due {
            self.publish(board, own, now);
        }
    }

    fn publish(&mut self, board: &PartBoard, own: &impl Backlog, now: Nanos) {
        self.published = self.own_part(own, now);
        self.has_changed = false;
        board.publish(self.shard, self.published);
    }

    fn own_part(&self, own: &impl Backlog, now: Nanos) -> Part {
        let head = |class| own.head_arrival(class).unwrap_or(Nanos::MAX) + self.excuse(now);
        Part {
            lens: Class::ALL.map(|class| own.len(class)),
            bytes: Class::ALL.map(|class| own.bytes(class)),
            heads: Class::ALL.map(head),
            published_at: now,
            is_recovering: now < self.recovered_at,
        }
    }

    /// The backlog of all workers, as the controller is to see it.
    pub(super) fn whole(&self, own: &impl Backlog, now: Nanos) -> Part {
        let mut whole = self.own_part(own, now);
        whole.add(&self.sum);
        whole
    }

    /// That of a head packet of `class` which came at `arrival`.
    #[inline(always)]
    pub(super) fn standing(&self, class: Class, arrival: Nanos, now: Nanos) -> Standing {
        let heads = &self.heads[class as usize];
        let own = arrival + self.excuse(now);
        let younger = heads.iter().filter(|&&head| head >= own).count();
        Standing { rivals: heads.len() as u64, younger: younger as u64 }
    }

    /// This worker has not run for `length`, up to `now`.
    pub(super) fn on_stall(&mut self, now: Nanos, length: Nanos) {
        if length > STALL {
            let recovery = Nanos(length.min(LONGEST_EXCUSE).0 * RECOVERY_FACTOR);
            self.recovered_at = self.recovered_at.max(now + recovery);
        }
    }

    #[inline(always)]
    fn excuse(&self, now: Nanos) -> Nanos {
        Nanos((self.recovered_at - now).0 / RECOVERY_FACTOR)
    }
}
