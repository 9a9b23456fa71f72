//! The lines of one port that one worker has: their way in, and their way out.

use std::sync::Arc;

use super::profiles::{Profile, ShardConfig, SubscriberLookup};
use super::qprot_pool::QprotPool;
use super::queue::{CHUNK, SubscriberQueue, SubscriberQueues};
use super::top_talkers::{SubscriberStats, TopTalkers};
use crate::aqm::backlog::{Backlog, Entry, Fifos};
use crate::base::hash::Hasher;
use crate::base::packet::Packet;
use crate::base::units::Nanos;
use crate::leaf::dualq::AqmState;
use crate::leaf::params::Params;
use crate::leaf::ring::Class;
use crate::leaf::ring_leaf::{DualQ, PortCounters};
use crate::leaf::slab::{Slab, SlabFifos};
use crate::plane::config::PortConfig;
use crate::sched::port_scheduler::{List, MAX_MIN_RATE_CREDIT, PortScheduler, SchedState, Tier};
use crate::shaper::shared_link::{SharedLink, SharedLinkHandle};
use crate::shaper::{Shaper, TxBudget};
use crate::stats::port::DropReason;

/// The line that stands for the port's own DualQ. It has that queue's lengths, and no packets.
const UNLISTED: u32 = 0;
/// The lines that one step of a survey reads.
const SURVEY_PAGE: usize = 512;

/// New terms, and the storage that they need beyond that of the old ones.
#[derive(Debug)]
pub(crate) struct ShardUpdate {
    old_lines: usize,
    terms: ShardConfig,
    lines: SubscriberQueues,
    turns: [List; 3],
    active: List,
    guards: QprotPool,
}

impl ShardUpdate {
    pub(crate) fn new(
        lookup: &SubscriberLookup,
        shard: usize,
        old_lines: usize,
        port: &PortConfig,
        hasher: Hasher,
    ) -> Self {
        let (terms, lines) = (ShardConfig::new(lookup, shard, port, hasher), lookup.lines());
        let list = || List::new(lines.next_multiple_of(CHUNK));
        let guards = QprotPool::new(terms.plan(UNLISTED).params.protection(), lines);
        Self {
            old_lines,
            terms,
            lines: SubscriberQueues::more(old_lines, lines),
            turns: std::array::from_fn(|_| list()),
            active: list(),
            guards,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Shard<P> {
    terms: ShardConfig,
    generation: u32,
    lines: SubscriberQueues,
    slab: Slab<P>,
    guards: QprotPool,
    turns: PortScheduler,
    peers: Option<SharedLinkHandle>,
    /// The lines that have had a packet since they were surveyed, and how many the survey has yet to read.
    active: List,
    unsurveyed: Option<usize>,
    /// The latest time that it has been told.
    now: Nanos,
}

impl<P: Packet> Shard<P> {
    pub(crate) fn new(
        mut first: ShardUpdate,
        buffers: u32,
        board: Arc<SharedLink>,
        shard: usize,
    ) -> Self {
        let mut this = Self {
            terms: ShardConfig::default(),
            generation: 0,
            lines: SubscriberQueues::default(),
            slab: Slab::new(buffers),
            guards: QprotPool::default(),
            turns: PortScheduler::new(),
            peers: SharedLinkHandle::new(board, shard),
            active: List::default(),
            unsurveyed: None,
            now: Nanos::ZERO,
        };
        this.reconfigure(&mut first);
        this
    }

    /// It takes no longer for many lines, since each takes up the new terms on its own next use.
    /// Returns false, and changes nothing, if `new` was made for another list.
    pub(crate) fn reconfigure(&mut self, new: &mut ShardUpdate) -> bool {
        if new.old_lines != self.terms.assignments.len() {
            return false;
        }
        std::mem::swap(&mut self.terms, &mut new.terms);
        self.generation = self.generation.wrapping_add(1).max(1);
        self.lines.reconfigure(&mut new.lines);
        self.turns.reconfigure(&mut new.turns);
        self.active.reconfigure(&mut new.active);
        self.guards.reconfigure(&mut new.guards);
        true
    }

    /// The packets that subscribers hold.
    pub(crate) fn len(&self) -> usize {
        self.slab.len()
    }

    #[inline(always)]
    pub(crate) fn touch(&self, index: u32) -> u64 {
        self.lines[index].touch()
    }

    /// Readies a line for use at `now`.
    #[inline(always)]
    fn open(&mut self, index: u32, now: Nanos) {
        let line = &mut self.lines[index];
        if line.generation != self.generation || !line.is_active {
            self.reopen(index, now);
        }
    }

    #[inline(never)]
    fn reopen(&mut self, index: u32, now: Nanos) {
        let line = &mut self.lines[index];
        if !std::mem::replace(&mut line.is_active, true) {
            self.active.0.push_back(index);
        }
        if std::mem::replace(&mut line.generation, self.generation) == self.generation {
            return;
        }
        let (params, id_hash) =
            (&self.terms.plan(index).params, self.terms.assignments[index as usize].1);
        line.plan = self.terms.assignments[index as usize].0;
        let lanes = SlabFifos { slab: &mut self.slab, chains: &mut line.chains };
        if id_hash != 0 && id_hash != line.id_hash {
            (line.id_hash, line.control) = (id_hash, AqmState::new(params));
            (line.counts, line.surveyed, line.sanctioned, line.max, line.min) = Default::default();
        } else {
            line.control.advance(params, &lanes, now, |_, _| ());
        }
        line.control.reconfigure(params, &lanes, now);
        self.turns.limit_debts(line, self.terms.plan(index), now);
    }

    /// Lets the lines go that have waited out their maximum rate. This comes before all else at `now`.
    #[inline(always)]
    pub(crate) fn advance(&mut self, shaper: &mut Shaper, now: Nanos) {
        self.now = now;
        while let Some((index, since)) = self.turns.release(&mut self.lines, now) {
            self.wake(shaper, since);
            self.open(index, now);
            self.slab.prefetch(&self.lines[index].chains);
            self.turns.activate(&mut self.lines, &self.terms, index, now);
        }
        self.wake(shaper, now);
    }

    /// If no line is waiting for the port, it has stood idle until `time`.
    #[inline(always)]
    fn wake(&mut self, shaper: &mut Shaper, time: Nanos) {
        if !self.turns.has_waiting() {
            shaper.on_wake(time);
            self.turns.on_clear(time);
        }
    }

    /// Queues or drops one packet of a subscriber.
    #[inline(always)]
    pub(crate) fn admit(
        &mut self,
        meters: &mut PortCounters,
        index: u32,
        now: Nanos,
        Entry { arrival, meta }: Entry,
        packet: P,
    ) -> Result<Class, DropReason> {
        self.open(index, now);
        let line = &mut self.lines[index];
        let params = &self.terms.plans[line.plan as usize].params;
        if line.is_empty() {
            line.max.at = line.max.at.max(now);
        }
        let mut lanes = SlabFifos { slab: &mut self.slab, chains: &mut line.chains };
        line.control.advance(params, &lanes, now, |_, _| ());
        let mut meta = meta.with_overhead(params.overhead);
        if let Some(own) = params.protection()
            && params.class(meta) == Class::L
        {
            let delay = own.delay(now, &lanes, 0);
            if !own.is_harmless(delay) && self.guards.held(index, line.guard).is_none() {
                line.guard = self.guards.lend(index, now);
            }
            if self.guards.held(index, line.guard).is_some_and(|guard| {
                guard.sanctions(own, &mut meters.protection, now, delay, packet.bytes(), meta)
            }) {
                (meta, line.sanctioned) = (meta.sanctioned(), line.sanctioned + 1);
            }
        }
        let class = params.class(meta) as usize;
        let (meter, counts) = (&mut meters.queues[class], &mut line.counts[class]);
        let marked = meter.marked;
        let result =
            line.control.admit(params, meter, &mut lanes, now, Entry { arrival, meta }, packet);
        if params.drop_enqueue || result.is_err() {
            counts.marked += meter.marked - marked;
            counts.dropped += u64::from(result.is_err());
        }
        self.turns.activate(&mut self.lines, &self.terms, index, now);
        result
    }

    /// Takes note of a change to the port's own DualQ.
    pub(crate) fn on_unlisted(&mut self, own: &DualQ<P>, now: Nanos) {
        self.lines[UNLISTED].chains.mirror(own.lens());
        self.turns.activate(&mut self.lines, &self.terms, UNLISTED, now);
    }

    /// Gives `sink` at most `max` packets that may leave at `now`, and counts them.
    #[inline(never)]
    pub(crate) fn dequeue(
        &mut self,
        (own, params): (&mut DualQ<P>, &Params),
        meters: &mut PortCounters,
        shaper: &mut Shaper,
        now: Nanos,
        max: usize,
        mut sink: impl FnMut(P),
    ) -> usize {
        self.advance(shaper, now);
        let others = self.peers.as_ref().map_or(SchedState::IDLE, SharedLinkHandle::standing);
        if self
            .peers
            .as_ref()
            .is_some_and(|peers| peers.absence(now) > MAX_MIN_RATE_CREDIT + shaper.patience())
        {
            self.turns.after_stall(&mut self.lines, &self.terms, now, others);
        }
        self.turns.update_congestion(&mut self.lines, &self.terms, now, others);
        let (mut count, mut bytes) = (0, 0);
        // No shard knows when all are idle, so a shared link earns credit then too, up to its catch-up.
        self.peers.iter().for_each(|peers| shaper.set_free_at(peers.free_at()));
        if let Some(mut grant) = shaper.grant(now, max).filter(|_| self.turns.has_waiting()) {
            while grant.is_open() {
                // If the others leave the port idle, a stall of theirs must not become ours.
                let ceiling = if self.peers.is_none() || shaper.is_underused(&grant) {
                    u64::MAX
                } else {
                    others.rank
                };
                let Some((index, account)) =
                    self.turns.next(&mut self.lines, &self.terms, now, ceiling)
                else {
                    break;
                };
                let (packets, size) = match index {
                    UNLISTED => {
                        self.serve_unlisted((own, params), meters, &grant, account, &mut sink)
                    }
                    _ => self.serve(meters, index, account, now, &mut sink),
                };
                grant.spend(packets, size);
                (count, bytes) = (count + packets, bytes + size);
            }
            shaper.settle(now, &grant);
        }
        if let Some(peers) = &mut self.peers {
            peers.spend(shaper, now, bytes);
            peers.publish(self.turns.standing(&mut self.lines, now), now);
        }
        count
    }

    /// Sends one packet, unless the AQM drops those that could go. Returns the packets and bytes sent.
    #[inline(always)]
    fn serve(
        &mut self,
        meters: &mut PortCounters,
        index: u32,
        account: Tier,
        now: Nanos,
        sink: impl FnOnce(P),
    ) -> (usize, u64) {
        self.open(index, now);
        let line = &mut self.lines[index];
        let plan @ Profile { params, .. } = &self.terms.plans[line.plan as usize];
        let mut lanes = SlabFifos { slab: &mut self.slab, chains: &mut line.chains };
        line.control.advance(params, &lanes, now, |_, _| ());
        while let Some(departed) =
            line.control.dequeue_one(params, &mut meters.queues, &mut lanes, now)
        {
            let (counts, size) = (&mut line.counts[departed.class as usize], departed.size);
            let Some(packet) = departed.packet else {
                counts.dropped += 1;
                // The turn may have been L's alone, and must not pass to C.
                if departed.class == Class::L && self.turns.is_congested() {
                    self.turns.activate(&mut self.lines, &self.terms, index, now);
                    break;
                }
                continue;
            };
            counts.forwarded += 1;
            counts.bytes += u64::from(size - params.overhead);
            counts.total_delay.0 = counts.total_delay.0.wrapping_add(departed.sojourn.0);
            counts.max_delay = counts.max_delay.max(departed.sojourn);
            counts.marked += u64::from(departed.is_marked);
            line.max.charge(plan.max, now, size.into());
            self.turns.charge(line, plan, self.terms.quantum, account, size.into());
            self.turns.activate(&mut self.lines, &self.terms, index, now);
            sink(packet);
            return (1, size.into());
        }
        (0, 0)
    }

    #[inline(never)]
    fn serve_unlisted(
        &mut self,
        (own, params): (&mut DualQ<P>, &Params),
        meters: &mut PortCounters,
        grant: &TxBudget,
        account: Tier,
        sink: impl FnMut(P),
    ) -> (usize, u64) {
        // While no subscriber is waiting, it may as well send a whole burst.
        let most =
            if self.turns.is_congested() || self.turns.has_waiting() { 1 } else { grant.packets() };
        let mut part = grant.part(most);
        own.dequeue(params, meters, &mut part, self.now, sink);
        let (plan, bytes) = (self.terms.plan(UNLISTED), part.spent());
        self.turns.charge(&mut self.lines[UNLISTED], plan, self.terms.quantum, account, bytes);
        self.on_unlisted(own, self.now);
        (most - part.packets(), bytes)
    }

    pub(crate) fn next_deadline(&self, shaper: &Shaper) -> Option<Nanos> {
        let due = match &self.peers {
            _ if !self.turns.has_waiting() => self.turns.next_release()?,
            Some(peers) => peers.next_try(shaper),
            None => shaper.free_at(),
        };
        Some(due.max(self.now))
    }

    /// Drops all packets, and forgets those of the port's own DualQ.
    pub(crate) fn clear(&mut self) {
        self.lines[UNLISTED].chains.mirror([0; 2]);
        for index in 0..self.lines.len() as u32 {
            let mut lanes =
                SlabFifos { slab: &mut self.slab, chains: &mut self.lines[index].chains };
            Class::ALL.into_iter().for_each(|class| while lanes.pop(class).is_some() {});
        }
    }

    pub(crate) fn stats(&mut self, index: u32, now: Nanos) -> Option<SubscriberStats> {
        let &(plan, id_hash) =
            self.terms.assignments.get(index as usize).filter(|(_, id_hash)| *id_hash != 0)?;
        let SubscriberQueue { chains, control, counts, sanctioned, generation, .. } =
            match &mut self.lines[index] {
                line if line.id_hash == id_hash => line,
                _ => return Some(SubscriberStats::default()),
            };
        let lanes = SlabFifos { slab: &mut self.slab, chains };
        if *generation == self.generation || lanes.total_len() == 0 {
            control.advance(&self.terms.plans[plan as usize].params, &lanes, now, |_, _| ());
        }
        let base_probability = control.base_probability();
        Some(SubscriberStats {
            queues: *counts,
            queued: Class::ALL.map(|class| chains.len(class)),
            sanctioned: *sanctioned,
            base_probability,
        })
    }

    /// Reads some of the lines that were active when the survey began.
    pub(crate) fn survey(
        &mut self,
        lookup: &SubscriberLookup,
        shard: usize,
        survey: &mut TopTalkers,
    ) -> bool {
        let left = self.unsurveyed.get_or_insert(self.active.0.len());
        let page = SURVEY_PAGE.min(*left);
        for index in self.active.0.drain(..page) {
            let line = &mut self.lines[index];
            let oldest =
                SlabFifos { slab: &mut self.slab, chains: &mut line.chains }.oldest_arrival();
            line.is_active = false;
            let ranking = &mut survey.rankings[lookup.direction as usize];
            ranking.note(
                lookup.slot_at(shard, index),
                line,
                oldest.map(|arrival| self.now - arrival),
            );
        }
        *left -= page;
        *left == 0
    }

    pub(crate) fn end_survey(&mut self) {
        self.unsurveyed = None;
    }
}
