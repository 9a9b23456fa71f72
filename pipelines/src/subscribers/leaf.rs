//! One subscriber's leaf: all its state in one record, and the way of a packet into and out of its queue.

use std::mem::offset_of;
use std::num::NonZeroU64;

use super::counters::SubscriberCounters;
use super::overloads::Overloads;
use super::profiles::ProfileId;
use super::qprot_pool::{QprotId, QprotPool};
use super::tree::TreeIndex;
use crate::aqm::{Backlog, QprotParams, Verdict};
use crate::base::{Class, DropReason, LeafId, Nanos, Packet, Probability};
use crate::leaf::{
    DualQ, Entry, Fifos, FlowLists, FlowPool, FlowQueues, Forwarded, Occupancy, QueueParams, Sink,
    Slab, SlabFifos, SlabLists,
};
use crate::sched::LeafState;
use crate::stats::PortCounters;
use crate::wire::{PacketMeta, mark_ce};

/// One subscriber in one direction. A packet that passes straight through needs the first cache line and
/// one of the counters', and one that is queued needs the two of `queue` as well.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub(super) struct SubscriberLeaf {
    pub(super) schedule: LeafState,
    pub(super) profile: ProfileId,
    /// Its `generation` if a packet has come since it was last scanned, and else zero. With any other value than
    /// the shard's generation, its next packet takes the slower way in.
    pub(super) active_generation: u32,
    pub(super) queue: Queue,
    /// The config that it last took up.
    pub(super) generation: u32,
    pub(super) home: TreeIndex,
    /// Tells a new subscriber in the slot from the last one.
    pub(super) id_hash: Option<NonZeroU64>,
    /// The queue protection that it last borrowed.
    pub(super) qprot: QprotId,
    /// Whether it is on the shard's list for the next scan.
    pub(super) is_to_be_scanned: bool,
    pub(super) is_suspended: bool,
    pub(super) counters: SubscriberCounters,
}

const _: () = assert!(size_of::<SubscriberLeaf>() == 9 * 64);
const _: () = assert!(offset_of!(SubscriberLeaf, queue) == 64);
const _: () =
    assert!(offset_of!(SubscriberLeaf, counters) + SubscriberCounters::DEPARTURES == 4 * 64);

impl SubscriberLeaf {
    /// The `active_generation` of a leaf whose L is to be marked for another member of a LAG. No config has it.
    pub(super) const COUPLED: u32 = u32::MAX;

    /// Prefetches the scheduler's state and the queue's.
    #[inline(always)]
    pub(super) fn prefetch<P: Packet>(&self) {
        P::prefetch_state(&self.schedule);
        P::prefetch_state(&self.queue);
    }

    /// The same for a packet that will probably pass straight through.
    #[inline(always)]
    pub(super) fn prefetch_schedule<P: Packet>(&self) {
        P::prefetch_state(&self.schedule);
    }

    /// The next stage of prefetching for a departure: its counters, and its packet's place in the slab, which
    /// it returns.
    #[inline(always)]
    pub(super) fn prefetch_head<P: Packet>(&mut self, id: LeafId, storage: &mut Storage<P>) -> u32 {
        let has_l = self.schedule.occupancy() == Occupancy::HasL;
        self.counters.prefetch_for_forward::<P>(if has_l { Class::L } else { Class::C });
        let head = match self.queue.stored(id, storage) {
            Stored::Fifos(_, fifos) => fifos.likely_head(),
            Stored::Flows(flows) => flows.likely_head(),
        };
        storage.slab.prefetch_group(head);
        head
    }
}

/// What the leaves of one shard share.
#[derive(Debug)]
pub(super) struct Storage<P> {
    pub(super) slab: Slab<P>,
    pub(super) flow_pool: FlowPool,
    pub(super) qprot_pool: QprotPool,
    pub(super) overloads: Overloads,
}

#[derive(Debug)]
pub(super) enum Queue {
    /// A DualQ, or one of the single queues.
    Fifos {
        lists: SlabLists,
        dualq: DualQ,
    },
    Flows(FlowLists),
}

impl Default for Queue {
    fn default() -> Self {
        Self::Fifos { lists: SlabLists::default(), dualq: DualQ::default() }
    }
}

impl Queue {
    #[inline(always)]
    pub(super) fn stored<'a, P>(
        &'a mut self,
        id: LeafId,
        storage: &'a mut Storage<P>,
    ) -> Stored<'a, P> {
        let Storage { slab, flow_pool: pool, .. } = storage;
        match self {
            Self::Fifos { lists, dualq } => Stored::Fifos(dualq, SlabFifos { slab, lists }),
            Self::Flows(lists) => Stored::Flows(FlowQueues { leaf: id.0, lists, pool, slab }),
        }
    }

    pub(super) fn base_probability(&self) -> Probability {
        match self {
            Self::Fifos { dualq, .. } => dualq.aqm.probabilities.base,
            Self::Flows(_) => Probability::ZERO,
        }
    }

    pub(super) fn is_saturated(&self) -> bool {
        matches!(self, Self::Fifos { dualq, .. } if dualq.aqm.probabilities.is_saturated)
    }
}

/// A leaf's queue, with its settings and the storage that its packets are in.
pub(super) struct LeafQueue<'a, P> {
    pub(super) id: LeafId,
    pub(super) queue: &'a mut Queue,
    pub(super) params: &'a QueueParams,
    pub(super) storage: &'a mut Storage<P>,
}

/// Either kind of queue, joined with its storage.
pub(super) enum Stored<'a, P> {
    Fifos(&'a mut DualQ, SlabFifos<'a, P>),
    Flows(FlowQueues<'a, P>),
}

impl<P: Packet> LeafQueue<'_, P> {
    #[inline(always)]
    pub(super) fn stored(&mut self) -> Stored<'_, P> {
        self.queue.stored(self.id, self.storage)
    }

    #[inline(always)]
    pub(super) fn occupancy(&mut self) -> Occupancy {
        match self.stored() {
            Stored::Fifos(_, fifos) => Occupancy::of(&fifos),
            Stored::Flows(flows) => flows.lists.occupancy(),
        }
    }

    pub(super) fn len(&mut self, class: Class) -> usize {
        match self.stored() {
            Stored::Fifos(_, fifos) => fifos.len(class),
            Stored::Flows(flows) => flows.lists.len(class),
        }
    }

    /// When its oldest packet arrived. With flow queues, it is the one that is likely to leave next.
    #[inline(always)]
    pub(super) fn oldest_arrival(&mut self) -> Option<Nanos> {
        match self.stored() {
            Stored::Fifos(_, fifos) => fifos.oldest_arrival(),
            Stored::Flows(flows) => flows.head_arrival(),
        }
    }

    /// Takes that packet.
    pub(super) fn pop_oldest(&mut self) -> Option<(Class, Entry, P)> {
        match self.stored() {
            Stored::Fifos(_, mut fifos) => {
                let arrival = |&class: &Class| fifos.head_arrival(class).unwrap_or(Nanos::MAX);
                let class = Class::ALL.into_iter().min_by_key(arrival)?;
                fifos.pop(class).map(|(entry, packet)| (class, entry, packet))
            }
            Stored::Flows(mut flows) => flows.give_up(),
        }
    }

    /// Drops its packets that arrived before `time`, as its AQM's. Returns their number.
    #[inline(always)]
    pub(super) fn drop_older_than(
        &mut self,
        time: Nanos,
        counters: &mut PortCounters,
        now: Nanos,
        sink: &mut impl Sink<P>,
    ) -> usize {
        let mut count = 0;
        while self.oldest_arrival().is_some_and(|arrival| arrival < time)
            && let Some((class, entry, packet)) = self.pop_oldest()
        {
            let departing = Forwarded::new(packet, class, entry, now);
            Verdict::Drop.carry_out(self.params, counters.queue(class), departing, sink);
            count += 1;
        }
        count
    }

    /// Brings its controller up to `now`, and notes when it entered or left overload. This must come
    /// before a packet goes in or out.
    #[inline(always)]
    pub(super) fn advance(&mut self, counters: &mut SubscriberCounters, now: Nanos) {
        let Queue::Fifos { lists, dualq } = self.queue else { return };
        let Storage { slab, overloads, .. } = &mut *self.storage;
        let id = self.id;
        let on_update = move |at, is_saturated| overloads.observe(id, counters, at, is_saturated);
        dualq.aqm.advance(&self.params.aqm, &SlabFifos { slab, lists }, now, on_update);
    }

    /// Notes a change of overload that no periodic update has made: Curvy RED's, or one of settings.
    #[inline(always)]
    pub(super) fn observe_overload(&mut self, counters: &mut SubscriberCounters, now: Nanos) {
        self.storage.overloads.observe(self.id, counters, now, self.queue.is_saturated());
    }

    /// Becomes the kind of queue that its settings ask for, and keeps each flow's packets in order. Its
    /// controller goes on, unless it `starts_afresh`.
    pub(super) fn reconfigure(&mut self, starts_afresh: bool, now: Nanos) {
        let params = self.params;
        let hosts = match self.queue {
            Queue::Fifos { .. } => None,
            Queue::Flows(lists) => Some(lists.hosts),
        };
        if hosts != params.flows {
            let new = params
                .flows
                .map_or_else(Queue::default, |hosts| Queue::Flows(FlowLists::new(hosts)));
            // Flow queues of two kinds must not be in the pool at once.
            self.move_into(Queue::default());
            self.move_into(new);
        }
        let id = self.id;
        if let Stored::Fifos(dualq, fifos) = self.stored() {
            if starts_afresh || hosts.is_some() {
                *dualq = DualQ::new(params, id.0);
            }
            dualq.reconfigure(params, &fifos, now);
        }
    }

    fn move_into(&mut self, new: Queue) {
        let params = self.params;
        let mut old = std::mem::replace(self.queue, new);
        while let Some((class, entry, packet)) =
            (LeafQueue { id: self.id, queue: &mut old, params, storage: self.storage }).pop_oldest()
        {
            match self.stored() {
                Stored::Fifos(_, mut fifos) => fifos.push(class, entry, packet),
                Stored::Flows(mut flows) => flows.take_over(params, class, entry, packet),
            }
        }
    }

    /// Has queue protection score a packet that is bound for L, and perhaps send it to C. `loan` is the
    /// leaf's from the pool.
    #[inline(always)]
    pub(super) fn protect(
        &mut self,
        (params, loan): (&QprotParams, &mut QprotId),
        counters: &mut PortCounters,
        now: Nanos,
        frame: &[u8],
        meta: PacketMeta,
    ) -> PacketMeta {
        let Stored::Fifos(dualq, fifos) = self.stored() else { return meta };
        let delay = params.l_delay(now, &fifos, dualq.share, 0);
        let pool = &mut self.storage.qprot_pool;
        if pool.held_by(self.id, *loan).is_none() && !params.is_harmless(delay) {
            *loan = pool.lend(self.id, now);
        }
        match pool.held_by(self.id, *loan) {
            Some(qprot) => qprot.protect(params, &mut counters.qprot, now, delay, frame, meta),
            None => meta,
        }
    }

    /// Marks a packet that is bound for L by `elsewhere`, the p_CL of the subscriber's queue on another member of
    /// a LAG. Returns whether it did.
    #[inline(never)]
    pub(super) fn mark_for_other_member(
        &mut self,
        elsewhere: Probability,
        packet: &mut P,
        meta: PacketMeta,
    ) -> bool {
        let params = self.params;
        let Stored::Fifos(dualq, fifos) = self.stored() else { return false };
        dualq.marks_for_other(params, &fifos, elsewhere, meta) && mark_ce(packet, meta)
    }

    /// Queues or drops one packet, and tells which queue it joined. Its size is framed, and queue protection
    /// has had its say. So many `reserved` places of the shared buffer are for other leaves.
    #[inline(always)]
    pub(super) fn enqueue(
        &mut self,
        of_port: &mut PortCounters,
        own: &mut SubscriberCounters,
        reserved: usize,
        now: Nanos,
        entry: Entry,
        packet: P,
    ) -> Result<Class, DropReason> {
        let params = self.params;
        let room = self.storage.slab.fair_room(reserved);
        let class = params.classifier.class(entry.meta);
        let (counters, taps) = of_port.for_arrival(class);
        let outcome = match self.stored() {
            Stored::Fifos(dualq, mut fifos) if params.aqm.drop_enqueue => {
                let marked_before = counters.marked;
                let outcome =
                    dualq.enqueue(params, (counters, taps), (&mut fifos, room), now, entry, packet);
                own.on_marks(class, counters.marked - marked_before);
                outcome
            }
            Stored::Fifos(dualq, mut fifos) => {
                dualq.enqueue(params, (counters, taps), (&mut fifos, room), now, entry, packet)
            }
            Stored::Flows(flows) => {
                flows.enqueue_apart(params, (counters, taps), room, entry, packet)
            }
        };
        if let Err(reason) = outcome {
            own.on_drop(
                class,
                reason,
                params.classifier.response(entry.meta),
                entry.meta.frame_len(),
            );
        }
        outcome
    }
}
