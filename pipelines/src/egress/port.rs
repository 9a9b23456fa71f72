//! A live port, on a worker that queues for it: its leaves, then its shaper, then its delay line.

use super::PortShared;
use super::admission::Admission;
use super::delay_line::DelayLine;
use super::update::{LeavesUpdate, PortUpdate};
use crate::base::{Class, DropReason, Nanos, NodeId, Packet, Probability, ShardId};
use crate::leaf::{Entry, RingLeaf};
use crate::shaper::Shaper;
use crate::stats::PortCounters;
use crate::subscribers::Shard;
use crate::wire::PacketMeta;

#[derive(Debug)]
enum Leaves<P> {
    /// Without subscribers, the port's own queue has the link to itself, and needs no scheduler.
    Single(Box<RingLeaf<P>>),
    Scheduled(Box<Shard<P>>),
}

impl<P: Packet> Leaves<P> {
    /// The port's own queue, which only its owner has.
    fn own_queue(&self) -> Option<&RingLeaf<P>> {
        match self {
            Self::Single(leaf) => Some(leaf),
            Self::Scheduled(shard) => shard.unlisted.as_ref(),
        }
    }

    #[inline(always)]
    fn own_queue_mut(&mut self) -> Option<&mut RingLeaf<P>> {
        match self {
            Self::Single(leaf) => Some(leaf),
            Self::Scheduled(shard) => shard.unlisted.as_mut(),
        }
    }

    /// Gives `sink` at most `max` packets that `shaper` lets go at `now`, and counts them.
    #[inline(always)]
    fn dequeue(
        &mut self,
        counters: &mut PortCounters,
        shaper: &mut Shaper,
        now: Nanos,
        max: usize,
        sink: impl FnMut(P),
    ) -> usize {
        match self {
            Self::Scheduled(shard) => shard.dequeue(counters, shaper, now, max, sink),
            Self::Single(leaf) if leaf.len() == 0 => 0,
            Self::Single(leaf) => {
                let Some(mut budget) = shaper.start_burst(now, max) else { return 0 };
                counters.lost_link_time += shaper.lost_time(Nanos::ZERO, now);
                let sent = leaf.dequeue(counters, &mut budget, now, sink);
                shaper.end_burst(now, &budget);
                sent.packets
            }
        }
    }
}

#[derive(Debug)]
pub(super) struct Port<P> {
    /// This worker's place among those that queue for the port.
    pub(super) shard_id: ShardId,
    admission: Admission,
    leaves: Leaves<P>,
    shaper: Shaper,
    delay_line: Option<DelayLine<P>>,
}

impl<P: Packet> Port<P> {
    /// `buffers` is the number of packets that this worker's subscribers may have queued together.
    pub(super) fn new(first: PortUpdate<P>, buffers: u32, shared: &PortShared<P>) -> Self {
        let PortUpdate { shard_id, admission, leaves, shaper, delay_line } = first;
        let leaves = match leaves {
            LeavesUpdate::Single(leaf) => Leaves::Single(leaf),
            LeavesUpdate::Scheduled { unlisted, shard } => {
                let unlisted = unlisted.map(|leaf| *leaf);
                let shard = Shard::new(shard_id, *shard, unlisted, buffers, &shared.link);
                Leaves::Scheduled(Box::new(shard))
            }
        };
        Self { shard_id, admission, leaves, shaper, delay_line }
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
        if let (Some(leaf), Some(new)) = (self.leaves.own_queue_mut(), update.leaves.own_queue()) {
            leaf.reconfigure(now, new);
            counters.overload.observe(now, leaf.is_saturated());
        }
        if let (Some(shard), LeavesUpdate::Scheduled { shard: new, .. }) =
            (self.shard_mut(), &mut update.leaves)
        {
            shard.reconfigure(new);
        }
        self.shaper.set_rate(now, update.shaper.rate());
        if let (Some(delay_line), Some(new)) = (&mut self.delay_line, &mut update.delay_line) {
            delay_line.reconfigure(new);
        }
    }

    /// This worker's shard, if the port has subscribers.
    #[inline(always)]
    pub(super) fn shard_mut(&mut self) -> Option<&mut Shard<P>> {
        match &mut self.leaves {
            Leaves::Single(_) => None,
            Leaves::Scheduled(shard) => Some(shard),
        }
    }

    /// Brings the port up to `now`. This must come before packets are queued.
    #[inline(always)]
    pub(super) fn advance(&mut self, counters: &mut PortCounters, now: Nanos) {
        match &mut self.leaves {
            Leaves::Single(leaf) if leaf.len() == 0 => self.shaper.on_idle_until(now),
            Leaves::Single(_) => {}
            Leaves::Scheduled(shard) => shard.advance(&mut self.shaper, now),
        }
        self.advance_own_queue(counters, now);
    }

    #[inline(always)]
    pub(super) fn advance_own_queue(&mut self, counters: &mut PortCounters, now: Nanos) {
        if let Some(leaf) = self.leaves.own_queue_mut() {
            leaf.advance(counters, now);
        }
    }

    /// Queues or drops one packet in the leaf of `node`, and tells which of its queues it joined.
    #[inline(always)]
    pub(super) fn enqueue(
        &mut self,
        node: NodeId,
        counters: &mut PortCounters,
        now: Nanos,
        mut entry: Entry,
        packet: P,
    ) -> Result<Class, DropReason> {
        entry.meta = self.admission.resolve_ce(now, &packet, entry.meta);
        self.admission.check_length(counters, &packet, entry.meta)?;
        match &mut self.leaves {
            Leaves::Single(leaf) => leaf.enqueue(counters, now, entry, packet),
            Leaves::Scheduled(shard) => shard.enqueue(node, counters, now, entry, packet),
        }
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
        debug_assert!(matches!(self.leaves, Leaves::Single(_)));
        self.advance(counters, now);
        let Leaves::Single(leaf) = &mut self.leaves else { return };
        if self.admission.is_flow_aware() {
            for (packet, meta) in packets.iter().zip(&mut *metas) {
                *meta = self.admission.resolve_ce(now, packet, *meta);
            }
        }

        let mut bytes = 0;
        let mut longest = 0;
        for meta in &*metas {
            bytes += u64::from(meta.size());
            longest = longest.max(meta.size());
        }
        if longest <= self.admission.max_frame && leaf.takes_whole_burst(now, metas.len(), bytes) {
            leaf.enqueue_whole_burst(counters, arrival, packets, metas);
            return;
        }

        for (packet, &meta) in packets.drain(..).zip(&*metas) {
            let length = self.admission.check_length(counters, &packet, meta);
            if length.is_ok() {
                // The counters have the outcome.
                let _ = leaf.enqueue(counters, now, Entry { arrival, meta }, packet);
            }
        }
    }

    /// Gives `sink` at most `max` packets that may leave at `now`, and counts them.
    #[inline(always)]
    pub(super) fn transmit(
        &mut self,
        counters: &mut PortCounters,
        now: Nanos,
        max: usize,
        sink: impl FnMut(P),
    ) -> usize {
        let Some(delay_line) = &mut self.delay_line else {
            return self.leaves.dequeue(counters, &mut self.shaper, now, max, sink);
        };
        let count = delay_line.release(now, max, sink);
        // Packets that are overdue mean a slow driver. The backlog then belongs in the queue.
        if !delay_line.has_due(now) {
            let room = delay_line.room().min(max);
            let delay = |packet| delay_line.push(now, packet);
            self.leaves.dequeue(counters, &mut self.shaper, now, room, delay);
        }
        count
    }

    /// When [`transmit`](Self::transmit) next has work, or `None` if the port holds no packets.
    pub(super) fn next_deadline(&self) -> Option<Nanos> {
        let from_leaves = match &self.leaves {
            Leaves::Scheduled(shard) => shard.next_deadline(&self.shaper),
            // An unshaped link is free from some time in the past, but no packet leaves before it came.
            Leaves::Single(leaf) => {
                leaf.newest_arrival().map(|arrival| arrival.max(self.shaper.free_at()))
            }
        };
        let Some(delay_line) = &self.delay_line else { return from_leaves };
        if delay_line.room() == 0 {
            return delay_line.next_due();
        }
        [from_leaves, delay_line.next_due()].into_iter().flatten().min()
    }

    /// The packets in its leaves and its delay line.
    pub(super) fn len(&self) -> usize {
        let in_leaves = match &self.leaves {
            Leaves::Single(leaf) => leaf.len(),
            Leaves::Scheduled(shard) => shard.len(),
        };
        in_leaves + self.delay_line.as_ref().map_or(0, DelayLine::len)
    }

    /// The p' of the port's own queue.
    pub(super) fn base_probability(&self) -> Probability {
        self.leaves.own_queue().map_or(Probability::ZERO, RingLeaf::base_probability)
    }

    /// Drops all packets.
    pub(super) fn clear(&mut self) {
        match &mut self.leaves {
            Leaves::Single(leaf) => leaf.clear(),
            Leaves::Scheduled(shard) => shard.clear(),
        }
        if let Some(delay_line) = &mut self.delay_line {
            delay_line.clear();
        }
    }
}
