//! One DualQ on several workers.
//!
//! A packet stays on the worker that received it, in that worker's own L or C ring. Only summaries
//! cross between cores, and three things make one queue of the parts:
//!
//! - The `controller` is fed the oldest head of all, and sets one p'.
//! - Each worker adds its `peers`' backlogs to its own, wherever the DualQ asks how much is queued.
//! - All send under one rate, in the `order` that a single queue would have.

mod controller;
mod dequeue;
mod flows;
mod headroom;
mod order;
mod peers;
mod stall;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use self::controller::{Controller, SharedController};
use self::headroom::Limits;
use self::peers::{EXCHANGE_PACKETS, Part, PartBoard, Peers};
use super::RingLeaf;
use crate::aqm::AqmState;
use crate::base::sync::{AtomicI64, AtomicU64, OwnLines};
use crate::base::{Nanos, Packet, ShardId};
use crate::shaper::{RateShare, ShapingRate, SharedRate, Start};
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
    /// With flow queues, the latest round that any worker has reached.
    round: AtomicU64,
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
        let link = OwnLines(Link {
            rate: SharedRate::new(),
            classic_credit: AtomicI64::new(0),
            round: AtomicU64::new(0),
        });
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
    /// Those in the leaf's own settings are this worker's, as of its last arrival.
    limits: Limits,
    rate: ShapingRate,
    share: RateShare,
    /// With flow queues, the round that this worker has reached.
    round: u64,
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
            limits: Limits::new(&leaf.params, shared.parts.shards()),
            leaf,
            shared: Arc::clone(shared),
            spare_handle: Some(Arc::clone(shared)),
            peers: Peers::new(shard, shared.parts.shards()),
            rate,
            share: RateShare::default(),
            round: 0,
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
        self.limits = Limits::new(&self.leaf.params, self.shared.parts.shards());
        self.peers.on_change(&self.shared.parts, &self.leaf.fifos, now, 0);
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
        self.follow_rounds();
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
        self.peers.blocked_until = self.share.opens_at(Start::Early(order::MAX_LEAD));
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
        // With flow queues, each worker has a part of the limit to itself.
        if self.leaf.flows.is_none() {
            self.limits.apply(&mut self.leaf.params, &self.leaf.fifos, &self.peers);
        }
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

    /// When the rate is free of what all workers have sent.
    pub(crate) fn rate_free_at(&self) -> Nanos {
        self.shared.link.0.rate.free_at()
    }

    /// Charges the rate for so many `bytes` that are no part of this queue.
    pub(crate) fn charge_rate(&mut self, now: Nanos, bytes: u64) {
        self.share.on_sent(bytes);
        self.share.pay(&self.shared.link.0.rate, self.rate, now, Nanos::ZERO);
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
