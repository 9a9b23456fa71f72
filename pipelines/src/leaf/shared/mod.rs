//! One DualQ on several workers.
//!
//! A packet stays on the worker that received it, in that worker's own L or C ring. Only summaries
//! cross between cores, and three things make one queue of the parts:
//!
//! - The `controller` is fed the oldest head of all, and sets one p'.
//! - Each worker adds its `peers`' backlogs to its own, wherever the DualQ asks how much is queued.
//! - All send under one rate, in the `order` that a single queue would have.

mod controller;
mod order;
mod peers;
mod stall;

use std::mem::swap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use self::controller::{Controller, SharedController};
use self::peers::{EXCHANGE_INTERVAL, EXCHANGE_PACKETS, Part, PartBoard, Peers};
use super::RingLeaf;
use super::runs::RunLimits;
use super::scheduler::TOTAL_WEIGHT;
use super::whole_queue::WholeQueue;
use crate::aqm::{AqmState, Backlog};
use crate::base::sync::{AtomicI64, OwnLines};
use crate::base::{Class, Nanos, Packet, ShardId};
use crate::shaper::{RateShare, Sent, ShapingRate, SharedRate, TxBudget};
use crate::stats::PortCounters;
use crate::wire::MAX_BATCH;

/// The most packets by which each worker can take the queue beyond its limit. It may have so many
/// that it has not published, and add as many again before it next reads.
pub(crate) const BEYOND_LIMIT: usize = 2 * (EXCHANGE_PACKETS + MAX_BATCH);

/// What every burst reads and writes, on one cache line.
#[derive(Debug)]
struct Link {
    rate: SharedRate,
    /// That of weighted round robin.
    classic_credit: AtomicI64,
}

/// What the workers of one queue share.
#[derive(Debug)]
pub(crate) struct SharedQueue {
    link: OwnLines<Link>,
    parts: PartBoard,
    controller: SharedController,
}

impl SharedQueue {
    /// `None` for a queue that one worker has to itself.
    pub(crate) fn new(shards: usize) -> Option<Arc<Self>> {
        if shards < 2 {
            return None;
        }
        let link = OwnLines(Link { rate: SharedRate::new(), classic_credit: AtomicI64::new(0) });
        Some(Arc::new(Self {
            link,
            parts: PartBoard::new(shards),
            controller: SharedController::new(),
        }))
    }
}

/// One worker's part of a [`SharedQueue`].
#[derive(Debug)]
pub(crate) struct SharedLeaf<P> {
    /// It has no controller of its own, and its scheduler's credit is a copy.
    leaf: RingLeaf<P>,
    shared: Arc<SharedQueue>,
    /// The same, to be held while all of `self` is borrowed. A clone would write to a shared count.
    spare_handle: Option<Arc<SharedQueue>>,
    peers: Peers,
    rate: ShapingRate,
    share: RateShare,
    /// Counts this worker's changes of settings.
    generation: u64,
    /// Whether a `tick` has yet to get hold of the controller, to give it any new settings and to
    /// fetch its reports of overload.
    needs_controller: bool,
    /// When a packet last found the buffer full, if the controller has not heard of that.
    overflowed_at: Option<Nanos>,
    /// The latest time that it has been told.
    now: Nanos,
}

impl<P: Packet> SharedLeaf<P> {
    pub(crate) fn new(
        mut leaf: RingLeaf<P>,
        rate: ShapingRate,
        shard: ShardId,
        shared: &Arc<SharedQueue>,
    ) -> Self {
        leaf.dualq.aqm = AqmState::default();
        shared.link.0.classic_credit.store(leaf.dualq.scheduler.classic_credit, Relaxed);
        Self {
            leaf,
            shared: Arc::clone(shared),
            spare_handle: Some(Arc::clone(shared)),
            peers: Peers::new(shard, shared.parts.shards()),
            rate,
            share: RateShare::default(),
            generation: 1,
            needs_controller: true,
            overflowed_at: None,
            now: Nanos::ZERO,
        }
    }

    /// This worker's rings.
    #[inline(always)]
    pub(crate) fn own(&self) -> &RingLeaf<P> {
        &self.leaf
    }

    /// Takes the settings of `new`, which is unused. It must have been advanced to `now` under the old ones.
    pub(crate) fn reconfigure(
        &mut self,
        counters: &mut PortCounters,
        now: Nanos,
        new: &mut RingLeaf<P>,
        rate: ShapingRate,
    ) {
        self.leaf.take_settings(new);
        if rate != self.rate {
            self.rate = rate;
            // The packet that is on the link must not outlast one at the new rate.
            let longest =
                rate.time_for(self.leaf.params.full_frame) + order::MAX_LEAD + order::MAX_LEAD;
            self.shared.link.0.rate.free_by(now + longest);
        }
        self.generation += 1;
        self.tick(counters, now);
    }

    /// Brings the controller and the reports of overload up to `now`.
    pub(crate) fn tick(&mut self, counters: &mut PortCounters, now: Nanos) {
        self.needs_controller = true;
        self.exchange(counters, now);
    }

    /// Brings what it knows of the other workers up to `now`. This must come before packets are queued.
    #[inline(always)]
    pub(crate) fn advance(&mut self, counters: &mut PortCounters, now: Nanos) {
        self.now = now;
        if now >= self.peers.next_read() {
            self.exchange(counters, now);
        }
    }

    #[inline(never)]
    fn exchange(&mut self, counters: &mut PortCounters, now: Nanos) {
        self.now = now;
        self.peers.read(&self.shared.parts, now);
        self.read_link();
        if self.needs_controller || self.shared.controller.is_due(now) {
            self.run_controller(counters, now);
        }
        let (base, is_saturated) = self.shared.controller.probability();
        self.leaf.dualq.aqm.follow(&self.leaf.params.aqm, base, is_saturated);
    }

    #[inline(always)]
    fn read_link(&mut self) {
        let link = &self.shared.link.0;
        self.share.refresh(&link.rate);
        self.leaf.dualq.scheduler.classic_credit = link.classic_credit.load(Relaxed);
    }

    #[cold]
    fn run_controller(&mut self, counters: &mut PortCounters, now: Nanos) {
        let params = &self.leaf.params.aqm;
        self.shared.controller.try_run(|Controller { aqm, overload, generation, undisturbed }| {
            let whole = self.peers.for_controller(&self.leaf.fifos, now, undisturbed);
            if *generation < self.generation {
                *generation = self.generation;
                overload.hold = counters.overload.hold;
                aqm.reconfigure(params, &whole, now);
                overload.observe(now, aqm.probabilities.is_saturated);
            }
            aqm.advance(params, &whole, now, |at, is_saturated| overload.observe(at, is_saturated));
            if self.needs_controller {
                overload.advance(now);
                counters.overload.stats = overload.stats.clone();
                self.needs_controller = false;
            }
        });
    }

    /// Has `enqueue` add packets to this worker's rings, given the backlog of the others.
    #[inline(always)]
    pub(crate) fn enqueue_with<T>(
        &mut self,
        counters: &mut PortCounters,
        enqueue: impl FnOnce(&mut RingLeaf<P>, &Part, &mut PortCounters) -> T,
    ) -> T {
        let tail_drops = |counters: &PortCounters| {
            counters.queues.iter().map(|queue| queue.tail_dropped).sum::<u64>()
        };
        let len_before = self.leaf.len();
        let drops_before = tail_drops(counters);
        let outcome = enqueue(&mut self.leaf, &self.peers.sum, counters);
        if tail_drops(counters) > drops_before {
            self.overflowed_at = Some(self.now);
        }
        let queued = self.leaf.len() - len_before;
        self.peers.on_change(&self.shared.parts, &self.leaf.fifos, self.now, queued);
        outcome
    }

    /// Gives `sink` at most `max` packets that may leave at `now`, and counts them.
    #[inline(always)]
    pub(crate) fn dequeue(
        &mut self,
        counters: &mut PortCounters,
        now: Nanos,
        max: usize,
        sink: impl FnMut(P),
    ) -> usize {
        if self.leaf.len() == 0 && !self.needs_controller {
            return 0;
        }
        self.advance(counters, now);
        // The link's cache line is left alone until the last reading of it allows a burst.
        if self.opens_at().is_none_or(|opens_at| opens_at > now) {
            self.peers.publish_if_due(&self.shared.parts, &self.leaf.fifos, now);
            return 0;
        }
        self.read_link();
        let sent = if self.leaf.params.aqm.follows_departures() {
            self.send_under_controller(counters, max, sink)
        } else {
            self.send(counters, max, sink)
        };
        self.peers.on_change(&self.shared.parts, &self.leaf.fifos, now, 0);
        sent
    }

    /// Sends with the controller in this worker's leaf, where it hears of each departure. A burst that
    /// overlaps another worker's goes unheard.
    #[inline(never)]
    fn send_under_controller(
        &mut self,
        counters: &mut PortCounters,
        max: usize,
        mut sink: impl FnMut(P),
    ) -> usize {
        let Some(shared) = self.spare_handle.take() else { return 0 };
        let heard = shared.controller.try_run(|controller| {
            if let Some(time) = self.overflowed_at.take() {
                controller.aqm.on_overflow(time);
            }
            swap(&mut self.leaf.dualq.aqm, &mut controller.aqm);
            let sent = self.send(counters, max, &mut sink);
            swap(&mut self.leaf.dualq.aqm, &mut controller.aqm);
            controller.overload.observe(self.now, controller.aqm.probabilities.is_saturated);
            sent
        });
        self.spare_handle = Some(shared);
        heard.unwrap_or_else(|| self.send(counters, max, sink))
    }

    /// Sends a burst from each class whose turn has come, and pays for them.
    #[inline(never)]
    fn send(&mut self, counters: &mut PortCounters, max: usize, mut sink: impl FnMut(P)) -> usize {
        let now = self.now;
        let whole = WholeQueue { own: &mut self.leaf.fifos, others: &self.peers.sum };
        let waiting_since = whole.oldest_arrival().unwrap_or(now).min(now);
        let credit_before = self.leaf.dualq.scheduler.classic_credit;

        let mut count = 0;
        let first = self.preferred_class();
        for class in [first, first.other()] {
            let Some(turn) = self.turn(class, first) else { continue };
            let budget =
                self.share.start_burst(self.rate, now, waiting_since, turn.lead, max - count);
            let Some(mut budget) = budget else { continue };
            let packets = turn.max_packets(&self.leaf.fifos, now);
            let sent = self.send_from(counters, &mut budget, class, packets, &mut sink);
            self.share.on_sent(sent.bytes);
            if class == Class::C {
                self.charge_for_late_l(sent.bytes);
            }
            count += sent.packets;
        }

        counters.lost_link_time +=
            self.share.pay(&self.shared.link.0.rate, self.rate, now, waiting_since);
        let whole = WholeQueue { own: &mut self.leaf.fifos, others: &self.peers.sum };
        self.leaf.dualq.reset_if_empty(&self.leaf.params, &whole);
        self.add_classic_credit(self.leaf.dualq.scheduler.classic_credit - credit_before);
        count
    }

    /// Takes at most so many `packets` from `class`.
    #[inline(always)]
    fn send_from(
        &mut self,
        counters: &mut PortCounters,
        budget: &mut TxBudget,
        class: Class,
        packets: usize,
        mut sink: impl FnMut(P),
    ) -> Sent {
        let now = self.now;
        let leaf = &mut self.leaf;
        let others = &self.peers.sum;
        let mut sent = Sent::default();
        let len_to_leave = leaf.fifos.len(class) - packets;
        while budget.is_open() && leaf.fifos.len(class) > len_to_leave {
            let max_packets = leaf.fifos.len(class) - len_to_leave;
            let rest = RunLimits { class, now, max_packets, max_bytes: u64::MAX };
            if let Some(run) = leaf.dequeue_run(others, counters, budget, rest, &mut sink) {
                sent.add(run);
                continue;
            }
            let mut whole = WholeQueue { own: &mut leaf.fifos, others };
            let served =
                leaf.dualq.serve(&leaf.params, counters.queue(class), &mut whole, now, class);
            if let Some(forwarded) = served {
                budget.spend(Sent::one_packet(forwarded.size));
                sent.add(Sent::one_packet(forwarded.size));
                sink(forwarded.packet);
            }
        }
        sent
    }

    /// C has sent so many `bytes`. They count against its share if they have gone ahead of L, even where
    /// the DualQ does not see that L because a stall has held it up.
    #[inline(always)]
    fn charge_for_late_l(&mut self, bytes: u64) {
        let seen_l = self.leaf.fifos.len(Class::L) + self.peers.sum.len(Class::L);
        if self.peers.has_late_l && seen_l == 0 {
            let params = &self.leaf.params.scheduler;
            self.leaf.dualq.scheduler.on_contended_send(params, Class::C, bytes);
        }
    }

    /// A worker may think that the other class is waiting elsewhere when that has just left. So the
    /// credit is kept within what the link can send before everyone knows better.
    #[inline(always)]
    fn add_classic_credit(&mut self, change: i64) {
        if change == 0 {
            return;
        }
        let in_flight = self.rate.bytes_in(EXCHANGE_INTERVAL + EXCHANGE_INTERVAL).unwrap_or(0);
        let bound = TOTAL_WEIGHT * (in_flight + self.leaf.params.full_frame) as i64;
        let add = |credit: i64| Some((credit + change).clamp(-bound, bound));
        // The closure never refuses.
        let _ = self.shared.link.0.classic_credit.fetch_update(Relaxed, Relaxed, add);
    }

    /// When [`dequeue`](Self::dequeue) next has work, or `None` if this worker holds no packets.
    pub(crate) fn next_deadline(&self) -> Option<Nanos> {
        let opens_at = self.opens_at()?;
        // Its lead may have grown, so it looks again by the time that the longest lead would start.
        let look_at = self.share.opens_at(order::MAX_LEAD).max(self.peers.next_read());
        Some(opens_at.min(look_at).min(self.peers.next_publication()).max(self.now))
    }

    /// This worker has not run for `length`, up to `now`.
    pub(crate) fn on_stall(&mut self, now: Nanos, length: Nanos) {
        self.peers.on_stall(&self.leaf.fifos, self.rate, now, length);
    }

    /// Drops this worker's packets, and reports any overload that the hold time has kept back.
    pub(crate) fn clear(&mut self, counters: &mut PortCounters) {
        self.leaf.clear();
        self.peers.on_change(&self.shared.parts, &self.leaf.fifos, self.now, 0);
        counters.overload.stats = self.shared.controller.last_overload_reports();
    }
}
