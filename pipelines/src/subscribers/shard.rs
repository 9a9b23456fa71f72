//! The lines of one port that one worker has: their way in, and their way out.

use std::sync::Arc;

use super::guards::Guards;
use super::line::{CHUNK, Line, Lines};
use super::peers::{Board, Peers};
use super::slab::{Linked, Slab};
use super::terms::{Directory, Plan, Terms};
use super::turns::{ARREARS, Account, List, Standing, Turns};
use super::{SubscriberStats, Survey};
use crate::hash::Hasher;
use crate::queue::{Backlog, Control, DualQ, Entry, Fifos, Meters, Params};
use crate::shaper::{Grant, Shaper};
use crate::{Class, DropReason, Nanos, Packet, PortConfig};

/// The line that stands for the port's own DualQ. It has that queue's lengths, and no packets.
const UNLISTED: u32 = 0;
/// The lines that one step of a survey reads.
const SURVEY_PAGE: usize = 512;

/// New terms, and the storage that they need beyond that of the old ones.
#[derive(Debug)]
pub(crate) struct Renewal {
    old_lines: usize,
    terms: Terms,
    lines: Lines,
    turns: [List; 3],
    active: List,
    guards: Guards,
}

impl Renewal {
    pub(crate) fn new(
        directory: &Directory,
        shard: usize,
        old_lines: usize,
        port: &PortConfig,
        hasher: Hasher,
    ) -> Self {
        let (terms, lines) = (Terms::new(directory, shard, port, hasher), directory.lines());
        let list = || List::new(lines.next_multiple_of(CHUNK));
        let guards = Guards::new(terms.plan(UNLISTED).params.protection(), lines);
        Self {
            old_lines,
            terms,
            lines: Lines::more(old_lines, lines),
            turns: std::array::from_fn(|_| list()),
            active: list(),
            guards,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Shard<P> {
    terms: Terms,
    generation: u32,
    lines: Lines,
    slab: Slab<P>,
    guards: Guards,
    turns: Turns,
    peers: Option<Peers>,
    /// The lines that have had a packet since they were surveyed, and how many the survey has yet to read.
    active: List,
    unsurveyed: Option<usize>,
    /// The latest time that it has been told.
    now: Nanos,
}

impl<P: Packet> Shard<P> {
    pub(crate) fn new(mut first: Renewal, buffers: u32, board: Arc<Board>, shard: usize) -> Self {
        let mut this = Self {
            terms: Terms::default(),
            generation: 0,
            lines: Lines::default(),
            slab: Slab::new(buffers),
            guards: Guards::default(),
            turns: Turns::new(),
            peers: Peers::new(board, shard),
            active: List::default(),
            unsurveyed: None,
            now: Nanos::ZERO,
        };
        this.adopt(&mut first);
        this
    }

    /// It takes no longer for many lines, since each takes up the new terms on its own next use.
    /// Returns false, and changes nothing, if `new` was made for another list.
    pub(crate) fn adopt(&mut self, new: &mut Renewal) -> bool {
        if new.old_lines != self.terms.tenancies.len() {
            return false;
        }
        std::mem::swap(&mut self.terms, &mut new.terms);
        self.generation = self.generation.wrapping_add(1).max(1);
        self.lines.adopt(&mut new.lines);
        self.turns.adopt(&mut new.turns);
        self.active.adopt(&mut new.active);
        self.guards.adopt(&mut new.guards);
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
        let (params, tenant) =
            (&self.terms.plan(index).params, self.terms.tenancies[index as usize].1);
        line.plan = self.terms.tenancies[index as usize].0;
        let lanes = Linked { slab: &mut self.slab, chains: &mut line.chains };
        if tenant != 0 && tenant != line.tenant {
            (line.tenant, line.control) = (tenant, Control::new(params));
            (line.counts, line.surveyed, line.sanctioned, line.max, line.min) = Default::default();
        } else {
            line.control.advance(params, &lanes, now, |_, _| ());
        }
        line.control.adopt(params, &lanes, now);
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
            self.turns.offer(&mut self.lines, &self.terms, index, now);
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
        meters: &mut Meters,
        index: u32,
        now: Nanos,
        Entry { arrival, ticket }: Entry,
        packet: P,
    ) -> Result<Class, DropReason> {
        self.open(index, now);
        let line = &mut self.lines[index];
        let params = &self.terms.plans[line.plan as usize].params;
        if line.is_empty() {
            line.max.at = line.max.at.max(now);
        }
        let mut lanes = Linked { slab: &mut self.slab, chains: &mut line.chains };
        line.control.advance(params, &lanes, now, |_, _| ());
        let mut ticket = ticket.charged(params.overhead);
        if let Some(own) = params.protection()
            && params.class(ticket) == Class::L
        {
            let delay = own.delay(now, &lanes, 0);
            if !own.is_harmless(delay) && self.guards.held(index, line.guard).is_none() {
                line.guard = self.guards.lend(index, now);
            }
            if self.guards.held(index, line.guard).is_some_and(|guard| {
                guard.sanctions(own, &mut meters.protection, now, delay, packet.bytes(), ticket)
            }) {
                (ticket, line.sanctioned) = (ticket.sanctioned(), line.sanctioned + 1);
            }
        }
        let class = params.class(ticket) as usize;
        let (meter, counts) = (&mut meters.queues[class], &mut line.counts[class]);
        let marked = meter.marked;
        let result =
            line.control.admit(params, meter, &mut lanes, now, Entry { arrival, ticket }, packet);
        if params.drop_enqueue || result.is_err() {
            counts.marked += meter.marked - marked;
            counts.dropped += u64::from(result.is_err());
        }
        self.turns.offer(&mut self.lines, &self.terms, index, now);
        result
    }

    /// Takes note of a change to the port's own DualQ.
    pub(crate) fn on_unlisted(&mut self, own: &DualQ<P>, now: Nanos) {
        self.lines[UNLISTED].chains.mirror(own.lens());
        self.turns.offer(&mut self.lines, &self.terms, UNLISTED, now);
    }

    /// Gives `sink` at most `max` packets that may leave at `now`, and counts them.
    #[inline(never)]
    pub(crate) fn dequeue(
        &mut self,
        (own, params): (&mut DualQ<P>, &Params),
        meters: &mut Meters,
        shaper: &mut Shaper,
        now: Nanos,
        max: usize,
        mut sink: impl FnMut(P),
    ) -> usize {
        self.advance(shaper, now);
        let others = self.peers.as_ref().map_or(Standing::IDLE, Peers::standing);
        if self.peers.as_ref().is_some_and(|peers| peers.absence(now) > ARREARS + shaper.patience())
        {
            self.turns.after_stall(&mut self.lines, &self.terms, now, others);
        }
        self.turns.review(&mut self.lines, &self.terms, now, others);
        let (mut count, mut bytes) = (0, 0);
        // No shard knows when all are idle, so a shared link earns credit then too, up to its catch-up.
        self.peers.iter().for_each(|peers| shaper.set_free_at(peers.free_at()));
        if let Some(mut grant) = shaper.grant(now, max).filter(|_| self.turns.has_waiting()) {
            while grant.is_open() {
                // If the others leave the port idle, a stall of theirs must not become ours.
                let ceiling = if self.peers.is_none() || shaper.is_neglected(&grant) {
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
        meters: &mut Meters,
        index: u32,
        account: Account,
        now: Nanos,
        sink: impl FnOnce(P),
    ) -> (usize, u64) {
        self.open(index, now);
        let line = &mut self.lines[index];
        let plan @ Plan { params, .. } = &self.terms.plans[line.plan as usize];
        let mut lanes = Linked { slab: &mut self.slab, chains: &mut line.chains };
        line.control.advance(params, &lanes, now, |_, _| ());
        while let Some(departed) =
            line.control.dequeue_one(params, &mut meters.queues, &mut lanes, now)
        {
            let (counts, size) = (&mut line.counts[departed.class as usize], departed.size);
            let Some(packet) = departed.packet else {
                counts.dropped += 1;
                // The turn may have been L's alone, and must not pass to C.
                if departed.class == Class::L && self.turns.is_full() {
                    self.turns.offer(&mut self.lines, &self.terms, index, now);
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
            self.turns.offer(&mut self.lines, &self.terms, index, now);
            sink(packet);
            return (1, size.into());
        }
        (0, 0)
    }

    #[inline(never)]
    fn serve_unlisted(
        &mut self,
        (own, params): (&mut DualQ<P>, &Params),
        meters: &mut Meters,
        grant: &Grant,
        account: Account,
        sink: impl FnMut(P),
    ) -> (usize, u64) {
        // While no subscriber is waiting, it may as well send a whole burst.
        let most =
            if self.turns.is_full() || self.turns.has_waiting() { 1 } else { grant.packets() };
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
            let mut lanes = Linked { slab: &mut self.slab, chains: &mut self.lines[index].chains };
            Class::ALL.into_iter().for_each(|class| while lanes.pop(class).is_some() {});
        }
    }

    pub(crate) fn stats(&mut self, index: u32, now: Nanos) -> Option<SubscriberStats> {
        let &(plan, tenant) =
            self.terms.tenancies.get(index as usize).filter(|(_, tenant)| *tenant != 0)?;
        let Line { chains, control, counts, sanctioned, generation, .. } =
            match &mut self.lines[index] {
                line if line.tenant == tenant => line,
                _ => return Some(SubscriberStats::default()),
            };
        let lanes = Linked { slab: &mut self.slab, chains };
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
        directory: &Directory,
        shard: usize,
        survey: &mut Survey,
    ) -> bool {
        let left = self.unsurveyed.get_or_insert(self.active.0.len());
        let page = SURVEY_PAGE.min(*left);
        for index in self.active.0.drain(..page) {
            let line = &mut self.lines[index];
            let oldest = Linked { slab: &mut self.slab, chains: &mut line.chains }.oldest_arrival();
            line.is_active = false;
            let ranking = &mut survey.rankings[directory.direction as usize];
            ranking.note(
                directory.slot_at(shard, index),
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
