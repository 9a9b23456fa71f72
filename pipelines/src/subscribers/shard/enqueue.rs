//! A shard's way in.
//!
//! A packet that finds its leaf empty, and may have its turn at once, *passes straight through*: it goes to
//! neither the queue nor the scheduler's heaps. No AQM would act on it, since each spares a queue of under 2 MTU.

use super::{PassedPacket, Shard};
use crate::base::{Class, DropReason, LeafId, Nanos, Packet, Slot};
use crate::leaf::{Alone, Entry, Occupancy};
use crate::sched::{Leaf, TurnTotals};
use crate::stats::PortCounters;
use crate::subscribers::leaf::{LeafQueue, Queue, SubscriberLeaf};
use crate::subscribers::policy::is_for_the_link;
use crate::subscribers::profiles::Profile;
use crate::wire::{MAX_BATCH, PacketMeta};

/// The most packets that pass straight through between two bursts of departures.
pub(super) const MAX_PASSED: usize = MAX_BATCH;

impl<P: Packet> Shard<P> {
    /// Brings it up to `now`. This must come before packets are queued.
    #[inline(always)]
    pub(crate) fn advance(&mut self, now: Nanos) {
        let now = now.max(self.now);
        if self.passed.is_empty() {
            self.max_passed = MAX_PASSED;
        } else if now != self.now {
            // The driver is behind, so packets must queue where their AQM sees them.
            self.max_passed = 0;
        }
        self.now = now;
        self.scheduler.advance(now);
    }

    /// Prefetches what an arrival at the leaf `id` needs.
    #[inline(always)]
    pub(crate) fn prefetch_for_arrival(&self, id: LeafId) {
        let leaf = &self.leaves[id.index()];
        if self.storage.slab.len() == 0 {
            leaf.prefetch_schedule::<P>()
        } else {
            leaf.prefetch::<P>()
        }
    }

    /// The same for what it shares with other members of a LAG. Its subscriber is in `slot`.
    #[inline(always)]
    pub(crate) fn prefetch_plan(&self, id: LeafId, slot: Slot) {
        self.scheduler.prefetch_plan::<P>(id, slot);
    }

    /// Queues or drops one packet in the leaf `id`, and tells which of its queues it joined.
    #[inline(always)]
    pub(crate) fn enqueue(
        &mut self,
        id: LeafId,
        counters: &mut PortCounters,
        mut entry: Entry,
        mut packet: P,
    ) -> Result<Class, DropReason> {
        let now = self.now;
        let mut record = &mut self.leaves[id.index()];
        let profile;
        if record.active_generation != self.generation || self.config.needs_shares {
            if id == LeafId::UNLISTED {
                return self.enqueue_unlisted(counters, entry, packet);
            }
            entry.meta = self.prepare_arrival(id, counters, entry.meta, &mut packet)?;
            record = &mut self.leaves[id.index()];
            profile = self.config.profile(record.profile);
        } else {
            profile = self.config.profile(record.profile);
            entry.meta = profile.params.framed(entry.meta);
        }
        let params = &profile.params;
        let mut leaf = Leaf { id, state: &mut record.schedule, rates: &profile.rates };
        let class = params.classifier.class(entry.meta);

        if leaf.state.occupancy() == Occupancy::Empty {
            leaf.on_first_packet(now);
            // Whether a flow is sparse is known only once it has been looked up.
            let has_l = class == Class::L && params.flows.is_none();
            let occupancy = if has_l { Occupancy::HasL } else { Occupancy::OnlyC };
            if self.passed.len() < self.max_passed
                && now.0 < entry.arrival.0 + params.aqm.native.min_mark_delay.0
                && let Some(turn) = self.scheduler.turn_at_once(&mut leaf, occupancy)
            {
                let link_bytes = self.config.size_on_link(entry.meta).into();
                let totals = TurnTotals::of_bytes(entry.meta.size().into(), link_bytes);
                self.scheduler.charge_turn(&mut leaf, turn, totals);
                if self.scheduler.coupled_elsewhere(&leaf).is_some() && class == Class::L {
                    record.active_generation = SubscriberLeaf::COUPLED;
                }
                counters.queue(class).presented += 1;
                record.counters.prefetch_for_forward::<P>(class);
                self.passed.push(PassedPacket { packet, entry, class, leaf: id });
                return Ok(class);
            }
        }

        let mut queue =
            LeafQueue { id, queue: &mut record.queue, params, storage: &mut self.storage };
        queue.advance(&mut record.counters, now);
        let reserved = self.scheduler.add_queued(leaf.state, 1);
        let outcome = queue.enqueue(counters, &mut record.counters, reserved, now, entry, packet);
        if outcome.is_err() {
            self.scheduler.remove_queued(leaf.state, 1);
        } else if leaf.state.occupancy() != Occupancy::HasL {
            self.scheduler.on_arrival(&mut leaf, queue.occupancy());
        }
        outcome
    }

    /// The steps that most packets need not take. It lists the leaf for the next scan, has it take up the
    /// present config, refuses a suspended subscriber's packet, lets queue protection judge it, and couples it to
    /// other members of a LAG. Returns `meta` with its size framed.
    #[inline(never)]
    fn prepare_arrival(
        &mut self,
        id: LeafId,
        counters: &mut PortCounters,
        meta: PacketMeta,
        packet: &mut P,
    ) -> Result<PacketMeta, DropReason> {
        self.take_up_config(id);
        let record = &mut self.leaves[id.index()];
        let was_coupled = record.active_generation == SubscriberLeaf::COUPLED;
        record.active_generation = self.generation;
        if !std::mem::replace(&mut record.is_to_be_scanned, true) {
            self.to_scan.push_back(id);
        }

        let Profile { params, rates, .. } = self.config.profile(record.profile);
        let mut meta = params.framed(meta);
        if record.is_suspended {
            record.active_generation = 0;
            let response = params.classifier.response(meta);
            let class = params.classifier.class(meta);
            record.counters.on_drop(class, DropReason::Suspended, response, meta.frame_len());
            return Err(self.refuse(counters, packet, DropReason::Suspended));
        }
        if self.config.needs_shares
            && let Queue::Fifos { dualq, .. } = &mut record.queue
        {
            dualq.share = self.scheduler.share(&Leaf { id, state: &mut record.schedule, rates });
        }
        let is_l = |meta| params.classifier.class(meta) == Class::L;
        let mut queue =
            LeafQueue { id, queue: &mut record.queue, params, storage: &mut self.storage };
        if is_l(meta)
            && let Some(qprot) = &params.qprot
        {
            meta =
                queue.protect((qprot, &mut record.qprot), counters, self.now, packet.bytes(), meta);
            record.counters.sanctioned += u64::from(!is_l(meta));
        }
        let leaf = &Leaf { id, state: &mut record.schedule, rates };
        if (was_coupled || is_l(meta))
            && let Some(elsewhere) = self.scheduler.coupled_elsewhere(leaf)
        {
            record.active_generation = SubscriberLeaf::COUPLED;
            let is_marked = is_l(meta) && queue.mark_for_other_member(elsewhere, packet, meta);
            if is_marked {
                meta = meta.marked_on_arrival();
                counters.queue(Class::L).marked += 1;
                record.counters.on_marks(Class::L, 1);
            }
        }
        Ok(meta)
    }

    /// Counts a packet that is dropped before it comes to any queue.
    fn refuse(&self, counters: &mut PortCounters, packet: &P, reason: DropReason) -> DropReason {
        counters.drops[reason] += 1;
        counters.taps.on_refusal(self.now, packet, reason, None);
        reason
    }

    #[inline(never)]
    fn enqueue_unlisted(
        &mut self,
        counters: &mut PortCounters,
        entry: Entry,
        packet: P,
    ) -> Result<Class, DropReason> {
        debug_assert!(self.unlisted.is_some(), "unlisted traffic goes to the owner's shard");
        self.count_unlisted(counters, entry.meta, packet.bytes());
        if self.config.drops_unlisted
            && entry.meta.ip_header(packet.bytes()).is_some_and(|ip| !is_for_the_link(ip))
        {
            return Err(self.refuse(counters, &packet, DropReason::Unlisted));
        }
        let id = LeafId::UNLISTED;
        self.take_up_config(id);
        let Some(queue) = &mut self.unlisted else {
            counters.drops[DropReason::Filtered] += 1;
            return Err(DropReason::Filtered);
        };
        let record = &mut self.leaves[id.index()];
        let rates = &self.config.profile(record.profile).rates;
        let mut leaf = Leaf { id, state: &mut record.schedule, rates };
        if leaf.state.occupancy() == Occupancy::Empty {
            leaf.on_first_packet(self.now);
        }
        if self.config.needs_shares {
            queue.set_share(self.scheduler.share(&leaf));
        }
        let outcome = queue.enqueue(&Alone, counters, self.now, entry, packet);
        self.scheduler.on_arrival(&mut leaf, queue.occupancy());
        outcome
    }

    fn count_unlisted(&mut self, counters: &mut PortCounters, meta: PacketMeta, frame: &[u8]) {
        let len = u64::from(meta.size());
        counters.unlisted.packets += 1;
        counters.unlisted.bytes += len;
        match meta.ip_header(frame) {
            Some(ip) => {
                let address = self.config.direction.subscribers_end(ip.addresses());
                self.unlisted_addresses.add(address, len, self.now);
            }
            None => counters.unlisted.not_ip += 1,
        }
    }
}
