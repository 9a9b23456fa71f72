//! Which line sends next.
//!
//! A line that has used its maximum rate waits in a wheel. While the port has room, the others go in
//! the order in which they became able to. Once it is full, they go in three tiers:
//!
//! 1. Lines with packets in L, which may borrow three packets from either tier below.
//! 2. Lines that are owed their minimum rate, by when it fell due. If the port cannot give all that,
//!    this tier's clock falls behind, and so they share in proportion to their minimums.
//! 3. All lines, by deficit round robin.
//!
//! A line is on each list at most once. It is not taken off when it no longer belongs there, but
//! passed over when its turn comes.

use std::collections::VecDeque;

use super::wheel::Wheel;
use crate::base::packet::MAX_FRAME;
use crate::base::units::Nanos;
use crate::subscribers::profiles::{Profile, ShardConfig};
use crate::subscribers::queue::{SubscriberQueue, SubscriberQueues};

/// The lists, as bits of `SubscriberQueue::lists`.
const LIMITED: u8 = 1;
const READY: u8 = 2;
const EXPRESS: u8 = 4;
const MINIMUM: u8 = 8;
const FAIR: u8 = 16;

/// The port is full once lines have been waiting for it for so long, and over so many bursts.
const PATIENCE: (Nanos, u32) = (Nanos::from_micros(50), 2);
/// The most of its minimum rate that a line can be owed.
pub(crate) const MAX_MIN_RATE_CREDIT: Nanos = Nanos::from_millis(4);
/// In full packets: a line's own turn, the one that its scheduler may give to C ahead of L, and L's.
const MAX_BORROW: u64 = 3;

/// What a packet is charged to, beside its line's maximum.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Tier {
    None,
    Minimum,
    Fair,
}

/// What the shards of a port tell each other.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SchedState {
    /// The next packet's tier, and then its place within that. The lowest goes first.
    pub(crate) rank: u64,
    pub(crate) round: u64,
    pub(crate) lag: Nanos,
}

impl SchedState {
    pub(crate) const IDLE: Self = Self { rank: u64::MAX, round: 0, lag: Nanos::ZERO };
}

/// A queue of lines that never allocates, because it has a place for every line.
#[derive(Debug, Default)]
pub(crate) struct List(pub(crate) VecDeque<u32>);

impl List {
    pub(crate) fn new(lines: usize) -> Self {
        Self(VecDeque::with_capacity(lines))
    }

    pub(crate) fn reconfigure(&mut self, new: &mut Self) {
        if new.0.capacity() > self.0.capacity() {
            new.0.append(&mut self.0);
            std::mem::swap(self, new);
        }
    }

    #[inline(always)]
    fn join(&mut self, list: u8, index: u32, line: &mut SubscriberQueue) {
        if line.lists & list == 0 {
            line.lists |= list;
            self.0.push_back(index);
        }
    }

    #[inline(always)]
    fn leave(&mut self, list: u8, lines: &mut SubscriberQueues) -> Option<u32> {
        self.0.pop_front().inspect(|&index| lines[index].lists &= !list)
    }
}

#[derive(Debug)]
pub(crate) struct PortScheduler {
    throttled: Wheel<0>,
    minimums: Wheel<1>,
    ready: List,
    l_priority: List,
    fair: List,
    is_congested: bool,
    /// When no line was last waiting for the port, and the bursts since then.
    clear_at: Nanos,
    bursts: u32,
    /// The bytes that round robin has offered each line so far, and the lines left in this round.
    round: u64,
    left: usize,
    /// The least that the next round is, to keep up with other shards.
    next_round: u64,
    /// How far the minimums' clock is behind.
    lag: Nanos,
}

#[inline(always)]
fn can_send(line: &SubscriberQueue) -> bool {
    !line.is_empty() && line.lists & LIMITED == 0
}

impl PortScheduler {
    pub(crate) fn new() -> Self {
        let [ready, l_priority, fair] = Default::default();
        let (throttled, minimums, zero) = (Wheel::new(), Wheel::new(), Nanos::ZERO);
        Self {
            throttled,
            minimums,
            ready,
            l_priority,
            fair,
            is_congested: false,
            clear_at: zero,
            bursts: 0,
            round: 0,
            left: 0,
            next_round: 0,
            lag: zero,
        }
    }

    pub(crate) fn reconfigure(&mut self, lists: &mut [List; 3]) {
        [&mut self.ready, &mut self.l_priority, &mut self.fair]
            .into_iter()
            .zip(lists)
            .for_each(|(own, new)| own.reconfigure(new));
    }

    /// Whether a line may be waiting for the port.
    #[inline(always)]
    pub(crate) fn has_waiting(&self) -> bool {
        !self.ready.0.is_empty() || !self.fair.0.is_empty()
    }

    pub(crate) fn is_congested(&self) -> bool {
        self.is_congested
    }

    /// When the next line is within its maximum rate again.
    pub(crate) fn next_release(&self) -> Option<Nanos> {
        self.throttled.next_time()
    }

    /// Puts a line on the lists that it belongs on, after any change to it.
    #[inline(always)]
    pub(crate) fn activate(
        &mut self,
        lines: &mut SubscriberQueues,
        terms: &ShardConfig,
        index: u32,
        now: Nanos,
    ) {
        let line = &mut lines[index];
        if !can_send(line) {
        } else if line.max.at > now {
            line.lists |= LIMITED;
            let due = line.max.at;
            self.throttled.insert(lines, index, due);
        } else if self.is_congested {
            self.rank_line(lines, terms, index);
        } else {
            self.ready.join(READY, index, line);
        }
    }

    #[inline(never)]
    fn rank_line(&mut self, lines: &mut SubscriberQueues, terms: &ShardConfig, index: u32) {
        let line = &mut lines[index];
        if self.loan(line, terms, index).is_some() {
            self.l_priority.join(EXPRESS, index, line);
        }
        self.fair.join(FAIR, index, line);
        if line.lists & MINIMUM == 0 && terms.plan(index).min.is_some() {
            line.lists |= MINIMUM;
            let due = line.min.at;
            self.minimums.insert(lines, index, due);
        }
    }

    /// What a line can borrow from, if it has a packet in L to send.
    fn loan(&self, line: &SubscriberQueue, terms: &ShardConfig, index: u32) -> Option<Tier> {
        let most = MAX_BORROW * terms.quantum;
        if !can_send(line) || !line.has_l() {
            None
        } else if terms
            .plan(index)
            .min
            .is_some_and(|min| line.min.at <= self.minimums.time() + min.time_for(most))
        {
            Some(Tier::Minimum)
        } else {
            (line.fair < self.round + most).then_some(Tier::Fair)
        }
    }

    /// Takes the next line that is within its maximum rate again, and tells since when it has been.
    #[inline(always)]
    pub(crate) fn release(
        &mut self,
        lines: &mut SubscriberQueues,
        now: Nanos,
    ) -> Option<(u32, Nanos)> {
        let index = self.throttled.pop(lines, now)?;
        lines[index].lists &= !LIMITED;
        Some((index, self.throttled.time()))
    }

    /// No line has been waiting for the port up to `now`.
    #[inline(always)]
    pub(crate) fn on_clear(&mut self, now: Nanos) {
        (self.clear_at, self.bursts, self.is_congested) = (now, 0, false);
    }

    /// Decides whether the port is full, and keeps step with the `others` of its shards.
    #[inline(always)]
    pub(crate) fn update_congestion(
        &mut self,
        lines: &mut SubscriberQueues,
        terms: &ShardConfig,
        now: Nanos,
        others: SchedState,
    ) {
        self.lag = self.lag.max(others.lag);
        // A new round renews all loans, so one that is under way is not cut short.
        self.next_round = others.round.saturating_sub(2 * terms.quantum);
        if self.fair.0.is_empty() {
            self.round = self.round.max(others.round);
        }
        if self.is_congested {
            return;
        }
        self.clear_minimums(lines, now);
        self.bursts = self.bursts.saturating_add(1);
        let has_waited = now - self.clear_at > PATIENCE.0 && self.bursts > PATIENCE.1;
        if !self.ready.0.is_empty() && (has_waited || others.rank != SchedState::IDLE.rank) {
            (self.is_congested, self.left) = (true, 0);
            while let Some(index) = self.ready.leave(READY, lines) {
                self.rank_line(lines, terms, index);
            }
        }
    }

    #[inline(always)]
    fn clear_minimums(&mut self, lines: &mut SubscriberQueues, now: Nanos) {
        while let Some(index) = self.minimums.pop(lines, now - self.lag) {
            lines[index].lists &= !MINIMUM;
        }
    }

    /// Gives up the minimums that fell due while this shard's worker stalled. To make them up would
    /// hold back the clock that the other shards' minimums run on.
    #[cold]
    pub(crate) fn after_stall(
        &mut self,
        lines: &mut SubscriberQueues,
        terms: &ShardConfig,
        now: Nanos,
        others: SchedState,
    ) {
        self.lag = self.lag.max(others.lag);
        self.clear_minimums(lines, now);
        (0..self.fair.0.len()).for_each(|at| self.rank_line(lines, terms, self.fair.0[at]));
    }

    /// Lets a line owe no more than it could under `plan`, which may be faster than its last.
    pub(crate) fn limit_debts(&self, line: &mut SubscriberQueue, plan: &Profile, now: Nanos) {
        let longest = u64::from(MAX_FRAME + plan.params.overhead);
        line.max.at = line.max.at.min(now + plan.max.time_for(longest + 1));
        let loans = plan.min.map_or(Nanos::ZERO, |min| min.time_for((MAX_BORROW + 2) * longest));
        line.min.at = line.min.at.min(self.minimums.time() + loans);
    }

    /// The line that sends next, unless its rank is beyond `ceiling`.
    #[inline(always)]
    pub(crate) fn next(
        &mut self,
        lines: &mut SubscriberQueues,
        terms: &ShardConfig,
        now: Nanos,
        ceiling: u64,
    ) -> Option<(u32, Tier)> {
        if self.is_congested {
            return self.next_by_tier(lines, terms, now, ceiling);
        }
        Some((self.ready.leave(READY, lines)?, Tier::None))
    }

    #[inline(never)]
    fn next_by_tier(
        &mut self,
        lines: &mut SubscriberQueues,
        terms: &ShardConfig,
        now: Nanos,
        ceiling: u64,
    ) -> Option<(u32, Tier)> {
        let is_owed = self.find_owed(lines, now);
        while let Some(index) = self.l_priority.leave(EXPRESS, lines) {
            if let Some(account) = self.loan(&lines[index], terms, index) {
                return Some((index, account));
            }
        }
        if is_owed {
            let index = (self.minimum_rank() <= ceiling)
                .then(|| self.minimums.pop(lines, now - self.lag))??;
            lines[index].lists &= !MINIMUM;
            self.lag = self.lag.max(now - self.minimums.time() - MAX_MIN_RATE_CREDIT);
            return Some((index, Tier::Minimum));
        }
        self.find_fair(lines, terms, ceiling).map(|index| (index, Tier::Fair))
    }

    /// Whether a line is owed its minimum. It is then the wheel's first.
    fn find_owed(&mut self, lines: &mut SubscriberQueues, now: Nanos) -> bool {
        while let Some(index) = self.minimums.peek(now - self.lag) {
            let (is_able, due) = (can_send(&lines[index]), lines[index].min.at);
            if is_able && due <= self.minimums.time() {
                return true;
            }
            self.minimums.pop(lines, now - self.lag);
            match is_able {
                true => self.minimums.insert(lines, index, due),
                false => lines[index].lists &= !MINIMUM,
            }
        }
        false
    }

    /// The first line in round robin, once those that cannot send have been taken off.
    fn front(&mut self, lines: &mut SubscriberQueues) -> Option<u32> {
        while !can_send(&lines[*self.fair.0.front()?]) {
            self.fair.leave(FAIR, lines);
            self.left = self.left.saturating_sub(1);
        }
        self.fair.0.front().copied()
    }

    /// A line stays at the front until it has had its bytes of this round. A new round renews all
    /// loans, so none begins out of turn.
    fn find_fair(
        &mut self,
        lines: &mut SubscriberQueues,
        terms: &ShardConfig,
        ceiling: u64,
    ) -> Option<u32> {
        loop {
            let index = self.front(lines).filter(|_| self.fair_rank() <= ceiling)?;
            if self.left == 0 {
                (self.round, self.left) =
                    (self.next_round.max(self.round + terms.quantum), self.fair.0.len());
            } else if lines[index].fair < self.round {
                return Some(index);
            } else {
                self.fair.0.rotate_left(1);
                self.left -= 1;
            }
        }
    }

    #[inline(always)]
    pub(crate) fn charge(
        &self,
        line: &mut SubscriberQueue,
        plan: &Profile,
        quantum: u64,
        account: Tier,
        bytes: u64,
    ) {
        match (account, plan.min) {
            (Tier::Minimum, Some(min)) => {
                line.min.charge(min, self.minimums.time() - MAX_MIN_RATE_CREDIT, bytes)
            }
            (Tier::Fair, _) => {
                line.fair = line.fair.max(self.round.saturating_sub(quantum)) + bytes
            }
            _ => {}
        }
    }

    /// In steps of a millisecond, so that shards seldom have to take turns.
    fn minimum_rank(&self) -> u64 {
        1 << 62 | self.minimums.time().0 >> 20
    }

    fn fair_rank(&self) -> u64 {
        2 << 62 | self.round
    }

    pub(crate) fn standing(&mut self, lines: &mut SubscriberQueues, now: Nanos) -> SchedState {
        let rank = if !self.is_congested || self.front(lines).is_none() {
            SchedState::IDLE.rank
        } else if !self.l_priority.0.is_empty() {
            0
        } else if self.find_owed(lines, now) {
            self.minimum_rank()
        } else {
            self.fair_rank()
        };
        SchedState { rank, round: self.round, lag: self.lag }
    }
}
