//! A live port, on a worker that queues for it: its leaves and classes, then its shaper, then any emulated link.

use super::PortSharing;
use super::admission::Admission;
use super::classes::Queues;
use super::leaves::{Leaves, Pace};
use super::link::Link;
use super::trunk::TrunkShare;
use super::update::{LeavesUpdate, PortUpdate};
use crate::aqm::Backlog;
use crate::base::{Class, ClassId, DropReason, LeafId, Nanos, Packet, Probability, Rate, ShardId};
use crate::leaf::{Alone, Entry, RingLeaf, SharedLeaf};
use crate::shaper::Shaper;
use crate::stats::PortCounters;
use crate::subscribers::Shard;
use crate::wire::PacketMeta;

#[derive(Debug)]
pub(super) struct Port<P> {
    /// This worker's place among those that queue for the port.
    pub(super) shard_id: ShardId,
    admission: Admission,
    pub(super) queues: Queues<P>,
    shaper: Shaper,
    link: Option<Box<Link<P>>>,
    /// That of the shaper, on the worker that counts the port's capacity, and the time up to which it has.
    counted_rate: Option<Rate>,
    counted_until: Nanos,
    /// All that it has counted since the start.
    pub(super) capacity_bits: u64,
}

impl<P: Packet> Port<P> {
    /// `buffers` is the number of packets that this worker's subscribers may have queued together.
    pub(super) fn new(first: PortUpdate<P>, buffers: u32, shared: &PortSharing) -> Self {
        let PortUpdate { shard_id, admission, leaves, classes, shaper, trunk, link, counted_rate } =
            first;
        let leaves = match leaves {
            LeavesUpdate::Single(leaf) => match &shared.queue {
                None => Leaves::Single(leaf),
                Some(queue) => {
                    Leaves::Shared(Box::new(SharedLeaf::new(*leaf, shaper.rate(), shard_id, queue)))
                }
            },
            LeavesUpdate::Scheduled { unlisted, shard } => {
                let unlisted = unlisted.map(|leaf| *leaf);
                let shard = Shard::new(shard_id, *shard, unlisted, buffers);
                Leaves::Scheduled(Box::new(shard))
            }
        };
        let trunk = shared.trunk.as_ref().map(|port| Box::new(TrunkShare::new(port, trunk)));
        let mut queues = Queues { leaves, classes, trunk };
        let mut link = link.filter(|link| link.is_needed);
        if let Some(link) = &mut link {
            link.start(&mut queues, Nanos::ZERO);
        }
        Self {
            shard_id,
            admission,
            queues,
            shaper,
            link,
            counted_rate,
            counted_until: Nanos::ZERO,
            capacity_bits: 0,
        }
    }

    /// The caller has checked that `update` was made for this port's present config.
    pub(super) fn reconfigure(
        &mut self,
        counters: &mut PortCounters,
        now: Nanos,
        update: &mut PortUpdate<P>,
    ) {
        debug_assert_eq!(self.shard_id, update.shard_id);
        self.admission.reconfigure(&mut update.admission);
        if let Some(new) = update.leaves.own_queue() {
            if let Leaves::Shared(leaf) = &mut self.queues.leaves {
                leaf.reconfigure(counters, now, new, update.shaper.rate());
            } else if let Some(leaf) = self.queues.leaves.whole_own_queue() {
                leaf.reconfigure(now, new);
                counters.overload.observe(now, leaf.is_saturated());
            }
        }
        if let (Some(shard), LeavesUpdate::Scheduled { shard: new, .. }) =
            (self.shard_mut(), &mut update.leaves)
        {
            shard.reconfigure(new, now);
        }
        if let Some(new) = &mut update.classes {
            if let Some(old) = &mut self.queues.classes {
                new.take_over(old, counters, now);
            }
            std::mem::swap(&mut self.queues.classes, &mut update.classes);
        }
        self.shaper.set_rate(now, update.shaper.rate());
        if let Some(trunk) = &mut self.queues.trunk {
            trunk.reconfigure(now, update.trunk);
        }
        self.counted_rate = update.counted_rate;
        if let (Some(link), Some(new)) = (&mut self.link, &mut update.link) {
            link.reconfigure(&mut self.queues, now, new);
        } else if let Some(mut link) = update.link.take_if(|link| link.is_needed) {
            link.start(&mut self.queues, now);
            self.link = Some(link);
        }
    }

    /// Counts what the link could have carried up to `now`, to which it has been advanced.
    pub(super) fn count_capacity(&mut self, counters: &mut PortCounters, now: Nanos) {
        let since = std::mem::replace(&mut self.counted_until, now);
        let at_rate =
            |rate: Rate| rate.bytes_in(now).saturating_sub(rate.bytes_in(since)).wrapping_mul(8);
        let of_link = self.link.as_mut().and_then(|link| link.take_capacity_bits());
        let bits = of_link.or(self.counted_rate.map(at_rate)).unwrap_or(0);
        counters.capacity_bits = counters.capacity_bits.wrapping_add(bits);
        self.capacity_bits = self.capacity_bits.wrapping_add(bits);
    }

    /// This worker's shard, if the port has subscribers.
    #[inline(always)]
    pub(super) fn shard_mut(&mut self) -> Option<&mut Shard<P>> {
        match &mut self.queues.leaves {
            Leaves::Single(_) | Leaves::Shared(_) => None,
            Leaves::Scheduled(shard) => Some(shard),
        }
    }

    /// Brings the port up to `now`. This must come before packets are queued.
    #[inline(always)]
    pub(super) fn advance(&mut self, counters: &mut PortCounters, now: Nanos) {
        if let Some(link) = &mut self.link {
            link.advance(&mut self.queues, counters, now);
        }
        self.queues.advance_trunk(now);
        let classes = self.queues.classes.as_deref();
        match &mut self.queues.leaves {
            Leaves::Single(leaf) => {
                if leaf.len() == 0 && classes.is_none_or(|classes| classes.len() == 0) {
                    self.shaper.on_idle_until(now);
                }
            }
            Leaves::Shared(_) => {}
            Leaves::Scheduled(shard) => {
                shard.advance(now);
                if classes.is_some_and(|classes| classes.is_contended()) {
                    shard.queue_all_arrivals();
                }
            }
        }
        self.queues.leaves.advance_own_queue(counters, now);
    }

    /// Brings an idle controller, and the reports of overload, up to `now`.
    pub(super) fn tick(&mut self, counters: &mut PortCounters, now: Nanos) {
        if let Some(link) = &mut self.link {
            link.advance(&mut self.queues, counters, now);
        }
        self.count_capacity(counters, now);
        if let Leaves::Shared(leaf) = &mut self.queues.leaves {
            leaf.tick(counters, now);
        } else {
            self.queues.leaves.advance_own_queue(counters, now);
            counters.overload.advance(now);
        }
        if let Some(shard) = self.shard_mut() {
            shard.tick(now);
        }
        if let Some(classes) = &mut self.queues.classes {
            classes.tick(now);
        }
    }

    pub(super) fn on_stall(&mut self, now: Nanos, length: Nanos) {
        if let Leaves::Shared(leaf) = &mut self.queues.leaves {
            leaf.on_stall(now, length);
        }
    }

    /// Queues or drops one packet in the leaf `id`, and tells which of its queues it joined.
    #[inline(always)]
    pub(super) fn enqueue(
        &mut self,
        id: LeafId,
        counters: &mut PortCounters,
        now: Nanos,
        mut entry: Entry,
        packet: P,
    ) -> Result<Class, DropReason> {
        entry.meta = self.admission.admit(counters, now, &packet, entry.meta)?;
        self.queues.leaves.enqueue(id, counters, now, entry, packet)
    }

    /// The same for a packet of a `class`. It gives the packet back if the port no longer has that.
    pub(super) fn enqueue_in_class(
        &mut self,
        class: ClassId,
        counters: &mut PortCounters,
        now: Nanos,
        entry: Entry,
        packet: P,
    ) -> Result<Result<Class, DropReason>, P> {
        self.advance(counters, now);
        match &mut self.queues.classes {
            Some(classes) if classes.has(class) => {
                Ok(classes.enqueue(class, counters, now, entry, packet))
            }
            _ => Err(packet),
        }
    }

    /// Brings the port up to `now`, and lends what queues subscribers' packets, if it has any.
    #[inline(always)]
    pub(super) fn for_subscribers(
        &mut self,
        counters: &mut PortCounters,
        now: Nanos,
    ) -> Option<(&mut Shard<P>, &mut Admission)> {
        self.advance(counters, now);
        let Leaves::Scheduled(shard) = &mut self.queues.leaves else { return None };
        Some((shard, &mut self.admission))
    }

    /// Empties `packets`, which were received at `arrival`, into the queue of a port without subscribers.
    #[inline(never)]
    pub(super) fn enqueue_burst(
        &mut self,
        counters: &mut PortCounters,
        now: Nanos,
        arrival: Nanos,
        packets: &mut Vec<P>,
        metas: &mut [PacketMeta],
    ) {
        self.advance(counters, now);
        if self.admission.is_flow_aware() {
            for (packet, meta) in packets.iter().zip(&mut *metas) {
                *meta = self.admission.resolve_ce(now, packet, *meta);
            }
        }
        let burst = RxBurst { admission: &self.admission, now, arrival, packets, metas };
        match &mut self.queues.leaves {
            Leaves::Single(leaf) if leaf.has_custom_aqm() => burst.enqueue_custom(leaf, counters),
            Leaves::Single(leaf) => burst.enqueue(leaf, &Alone, counters),
            Leaves::Shared(leaf) => {
                leaf.enqueue_with(counters, |leaf, others, counters| {
                    burst.enqueue(leaf, others, counters)
                });
            }
            Leaves::Scheduled(_) => debug_assert!(false, "each packet needs its subscriber's leaf"),
        }
    }

    /// Gives `sink` at most `max` packets that may leave at `now`, and counts them.
    #[inline(always)]
    pub(super) fn transmit(
        &mut self,
        counters: &mut PortCounters,
        now: Nanos,
        max: usize,
        mut sink: impl FnMut(P),
    ) -> usize {
        let Some(link) = &mut self.link else {
            let pace = Pace::Shaper(&mut self.shaper);
            return self.queues.dequeue(counters, pace, now, max, move |packet, _| sink(packet));
        };
        link.transmit((&mut self.queues, &mut self.shaper), counters, now, max, sink)
    }

    /// When [`transmit`](Self::transmit) next has work, or `None` if it will have none without a change.
    pub(super) fn next_deadline(&self) -> Option<Nanos> {
        match &self.link {
            Some(link) => link.next_deadline(&self.queues, &self.shaper),
            None => self.queues.next_deadline(&self.shaper),
        }
    }

    /// The packets in its leaves and its delay line.
    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.queues.len() + self.link.as_ref().map_or(0, |link| link.len())
    }

    /// The p' of the port's own queue.
    pub(super) fn base_probability(&self) -> Probability {
        self.queues.leaves.base_probability()
    }

    /// Drops all packets, and reports any overload that the hold time has kept back.
    pub(super) fn clear(&mut self, counters: &mut PortCounters) {
        self.queues.clear(counters);
        if let Some(link) = &mut self.link {
            link.clear();
        }
    }
}

/// Packets that were received at `arrival`, on their way into a port's own queue.
struct RxBurst<'a, P> {
    admission: &'a Admission,
    now: Nanos,
    arrival: Nanos,
    packets: &'a mut Vec<P>,
    metas: &'a [PacketMeta],
}

impl<P: Packet> RxBurst<'_, P> {
    #[inline(never)]
    fn enqueue_custom(self, leaf: &mut RingLeaf<P>, counters: &mut PortCounters) {
        let Self { admission, now, arrival, packets, metas } = self;
        for (packet, &meta) in packets.drain(..).zip(metas) {
            let length = admission.check_length(counters, now, &packet, meta);
            if length.is_ok() {
                // The counters have the outcome.
                let _ = leaf.enqueue_custom(counters, now, Entry { arrival, meta }, packet);
            }
        }
    }

    #[inline(always)]
    fn enqueue(self, leaf: &mut RingLeaf<P>, others: &impl Backlog, counters: &mut PortCounters) {
        let Self { admission, now, arrival, packets, metas } = self;
        let longest = PacketMeta::longest(metas, admission.max_frame);
        let bytes = u64::from(longest) * metas.len() as u64;
        if longest <= admission.max_frame && leaf.takes_whole_burst(others, now, metas.len(), bytes)
        {
            leaf.enqueue_whole_burst(others, counters, arrival, packets, metas);
            return;
        }

        for (packet, &meta) in packets.drain(..).zip(metas) {
            let length = admission.check_length(counters, now, &packet, meta);
            if length.is_ok() {
                // The counters have the outcome.
                let _ = leaf.enqueue(others, counters, now, Entry { arrival, meta }, packet);
            }
        }
    }
}
