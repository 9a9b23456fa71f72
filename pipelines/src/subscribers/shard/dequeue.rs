//! A shard's way out. A burst has the packets that have passed straight through, then those of the leaves
//! whose timers have expired, and then those of the leaves in the scheduler's heaps.

use super::turn::{SubscriberSink, counts_of, run_turn};
use super::{PassedPacket, Shard};
use crate::base::{LeafId, Nanos, Packet};
use crate::leaf::{Forwarded, NO_PLACE, Occupancy, Sink};
use crate::sched::{Leaf, Turn, TurnTotals};
use crate::shaper::Sent;
use crate::stats::PortCounters;
use crate::subscribers::leaf::{LeafQueue, Queue, Stored, SubscriberLeaf};
use crate::subscribers::profiles::Profile;

/// The most leaves that are prefetched together.
const BATCH: usize = 16;

/// One burst of departures.
struct TxBurst<'a, S> {
    counters: &'a mut PortCounters,
    sink: S,
    /// The packets that the driver will still take.
    room: usize,
}

impl<P: Packet> Shard<P> {
    /// Gives `sink` at most `max` packets that may leave at `now`, and counts them.
    #[inline(never)]
    pub(crate) fn dequeue(
        &mut self,
        counters: &mut PortCounters,
        now: Nanos,
        max: usize,
        sink: impl Sink<P>,
    ) -> usize {
        if self.len() == 0 {
            self.now = self.now.max(now);
            return 0;
        }
        self.advance(now);
        let lost_time = self.scheduler.start_burst();
        let burst = &mut TxBurst { counters, sink, room: max };
        self.send_passed(burst);
        while burst.room > 0 && self.scheduler.expired().next().is_some() {
            self.serve_expired(burst);
        }
        while burst.room > 0
            && let Some((id, turn)) = self.scheduler.next_turn()
        {
            self.prefetch_around(id, turn);
            self.serve_waiting(id, Some(turn), burst);
        }
        if self.scheduler.is_driver_busy(burst.room == 0) {
            while let Some(id) = self.scheduler.pop_expired() {
                self.serve_waiting(id, None, burst);
            }
        }
        // The timer of a leaf that has run empty must not make the next burst seem late.
        while self.len() == 0 && self.scheduler.pop_expired().is_some() {}
        self.scheduler.end_burst();
        if burst.room < max {
            burst.counters.lost_link_time += lost_time;
        }
        max - burst.room
    }

    #[inline(never)]
    fn send_passed(&mut self, burst: &mut TxBurst<'_, impl Sink<P>>) {
        let count = self.passed.len().min(burst.room);
        burst.room -= count;
        for PassedPacket { packet, entry, class, leaf } in self.passed.drain(..count) {
            let record = &mut self.leaves[leaf.index()];
            let forwarded = Forwarded::new(packet, class, entry, self.now);
            let frame_len = entry.meta.frame_len().into();
            burst.counters.queue(class).on_forward(forwarded.sojourn, 1, frame_len);
            let of_node = counts_of(&mut self.node_counts, &record.home);
            let mut sink =
                SubscriberSink::new(&self.config, &mut record.counters, of_node, &mut burst.sink);
            sink.send(forwarded);
            burst.counters.link_bytes += sink.totals.link_bytes;
        }
    }

    /// Serves or queues some of the leaves whose timers have expired.
    ///
    /// All that they need has left the cache, and each part tells where the next one is. So they pass
    /// together through stages that each prefetch for the next, and their cache misses overlap.
    #[inline(never)]
    fn serve_expired(&mut self, burst: &mut TxBurst<'_, impl Sink<P>>) {
        let batch = || self.scheduler.expired().take(BATCH);
        for id in batch() {
            self.leaves[id.index()].prefetch::<P>();
        }
        self.scheduler.prefetch_plans::<P>(batch());
        let mut heads = [NO_PLACE; BATCH + 1];
        for (id, head) in batch().zip(&mut heads) {
            *head = self.leaves[id.index()].prefetch_head(id, &mut self.storage);
        }
        for &head in heads.iter().take_while(|&&head| head != NO_PLACE) {
            self.storage.slab.prefetch_page(head);
        }
        self.prefetch_turn(heads[0]);
        for &next_head in &heads[1..] {
            let Some(id) = self.scheduler.pop_expired() else { return };
            self.prefetch_turn(next_head);
            if !self.serve(id, None, burst) {
                self.serve_waiting(id, None, burst);
            }
            if burst.room == 0 {
                return;
            }
        }
    }

    /// Prefetches the packets of a turn that will start at the place `head`.
    #[inline(always)]
    fn prefetch_turn(&self, head: u32) {
        self.storage.slab.prefetch_packets(head, self.config.full_frame);
    }

    /// The same stages for a leaf that has its `turn` from the heaps, and for those that will follow it.
    #[inline(never)]
    fn prefetch_around(&mut self, id: LeafId, turn: Turn) {
        let head = self.leaves[id.index()].prefetch_head(id, &mut self.storage);
        self.prefetch_turn(head);
        let coming = self.scheduler.coming_leaves(&self.leaves[id.index()].schedule, turn);
        let coming = coming.inspect(|(_, id)| self.leaves[id.index()].prefetch::<P>());
        if let Some((_, next)) = coming.min_by_key(|&(key, _)| key) {
            self.leaves[next.index()].prefetch_head(next, &mut self.storage);
            self.scheduler.prefetch_plans::<P>([next].into_iter());
        }
    }

    /// Drops what has waited for too long in a leaf that is held up by others. Then gives the leaf its
    /// `turn`, or without one has it wait for that.
    #[inline(never)]
    fn serve_waiting(
        &mut self,
        id: LeafId,
        turn: Option<Turn>,
        burst: &mut TxBurst<'_, impl Sink<P>>,
    ) {
        let record = &mut self.leaves[id.index()];
        let before = record.schedule.occupancy();
        if before == Occupancy::Empty {
            return;
        }
        let Profile { params, rates, max_wait, .. } = self.config.profile(record.profile);
        let too_old = self.now - *max_wait;
        let mut queue =
            LeafQueue { id, queue: &mut record.queue, params, storage: &mut self.storage };
        let mut occupancy = before;
        if queue.oldest_arrival().is_some_and(|arrival| arrival < too_old) {
            queue.advance(&mut record.counters, self.now);
            let sink =
                &mut SubscriberSink::new(&self.config, &mut record.counters, None, &mut burst.sink);
            let dropped = queue.drop_older_than(too_old, burst.counters, self.now, sink);
            self.scheduler.remove_queued(&record.schedule, dropped);
            occupancy = queue.occupancy();
        }
        if turn.is_some() && occupancy == before {
            self.serve(id, turn, burst);
        } else {
            self.scheduler.queue(&mut Leaf { id, state: &mut record.schedule, rates }, occupancy);
        }
    }

    /// Gives a leaf its `turn`, or without one the turn that it may have at once. Returns false if it has none.
    #[inline(always)]
    fn serve(
        &mut self,
        id: LeafId,
        mut turn: Option<Turn>,
        burst: &mut TxBurst<'_, impl Sink<P>>,
    ) -> bool {
        let now = self.now;
        let record = &mut self.leaves[id.index()];
        let before = record.schedule.occupancy();
        if before == Occupancy::Empty {
            return false;
        }
        let Profile { params, rates, turn_bytes, .. } = self.config.profile(record.profile);
        let leaf = &mut Leaf { id, state: &mut record.schedule, rates };
        if turn.is_none() {
            turn = self.scheduler.turn_at_once(leaf, before);
        }
        let Some(turn) = turn else { return false };
        if id == LeafId::UNLISTED {
            self.serve_unlisted(turn, burst);
            return true;
        }
        let mut queue =
            LeafQueue { id, queue: &mut record.queue, params, storage: &mut self.storage };
        queue.advance(&mut record.counters, now);
        let of_node = counts_of(&mut self.node_counts, &record.home);
        let sink =
            SubscriberSink::new(&self.config, &mut record.counters, of_node, &mut burst.sink);
        if self.scheduler.is_in_lag()
            && let Queue::Fifos { dualq, .. } = queue.queue
        {
            self.scheduler.publish_coupled(leaf, dualq.aqm.probabilities.coupled_by_base());
            if before == Occupancy::HasL && self.scheduler.coupled_elsewhere(leaf).is_some() {
                record.active_generation = SubscriberLeaf::COUPLED;
            }
        }
        let turn = (&mut self.scheduler, leaf, turn);
        match queue.stored() {
            Stored::Fifos(dualq, mut fifos) => run_turn(
                turn,
                *turn_bytes,
                (burst.counters, &mut burst.room),
                sink,
                #[inline(always)]
                |counters, sink| {
                    dualq.dequeue(params, counters, &mut fifos, now, sink);
                    Occupancy::of(&fifos)
                },
            ),
            Stored::Flows(mut flows) => run_turn(
                turn,
                *turn_bytes,
                (burst.counters, &mut burst.room),
                sink,
                #[inline(always)]
                |counters, sink| {
                    flows.dequeue(params, counters, now, sink);
                    flows.lists.occupancy()
                },
            ),
        }
        if params.aqm.follows_departures() {
            queue.observe_overload(&mut record.counters, now);
        }
        true
    }

    /// Sends one packet, or all that the port has room for while no other leaf is waiting and this has no maximum.
    #[inline(never)]
    fn serve_unlisted(&mut self, turn: Turn, burst: &mut TxBurst<'_, impl Sink<P>>) {
        let mut sent = Sent::default();
        let mut occupancy = Occupancy::Empty;
        if let Some(queue) = &mut self.unlisted {
            let is_alone = turn == Turn::Uncontended && !self.config.limits_unlisted;
            let packets = if is_alone { burst.room } else { 1 };
            let budget = &mut self.scheduler.port_budget(packets);
            sent = queue.dequeue(burst.counters, budget, self.now, &mut burst.sink);
            occupancy = queue.occupancy();
        }
        burst.room -= sent.packets;
        burst.counters.link_bytes += sent.bytes;

        let id = LeafId::UNLISTED;
        let record = &mut self.leaves[id.index()];
        let rates = &self.config.profile(record.profile).rates;
        let totals = TurnTotals::of_bytes(sent.bytes, sent.bytes);
        let leaf = &mut Leaf { id, state: &mut record.schedule, rates };
        self.scheduler.end_turn(leaf, turn, totals, occupancy);
    }
}
