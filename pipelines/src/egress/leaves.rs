//! The leaves that one worker has of a port, whichever of three shapes they take.

use crate::base::{
    Class, DropReason, LeafId, LinkCondition, MAX_CHARGE, Nanos, Packet, Probability,
};
use crate::leaf::{Alone, Entry, Occupancy, RingLeaf, SharedLeaf, Sink, Tapped, Untapped};
use crate::shaper::{Shaper, TxBudget};
use crate::stats::PortCounters;
use crate::subscribers::Shard;
use crate::wire::PacketMeta;

/// What limits a burst of departures.
pub(super) enum Pace<'a> {
    /// The port's rate. Subscribers and a shared queue have that in clocks of their own.
    Shaper(&'a mut Shaper),
    /// An emulated link: a packet may start while fewer bytes than this have gone before it.
    Bytes(u64),
}

impl Pace<'_> {
    /// For one part of a burst. What that sends must be [spent](Self::spend) here.
    pub(super) fn for_part(&mut self) -> Pace<'_> {
        match self {
            Self::Shaper(shaper) => Pace::Shaper(shaper),
            Self::Bytes(bytes) => Pace::Bytes(*bytes),
        }
    }

    pub(super) fn spend(&mut self, bytes: u64) {
        if let Self::Bytes(left) = self {
            *left = left.saturating_sub(bytes);
        }
    }
}

#[derive(Debug)]
pub(super) enum Leaves<P> {
    /// Without subscribers, the port's own queue has the link to itself, and needs no scheduler.
    Single(Box<RingLeaf<P>>),
    /// The same, where that queue spans several workers.
    Shared(Box<SharedLeaf<P>>),
    Scheduled(Box<Shard<P>>),
}

impl<P: Packet> Leaves<P> {
    /// This worker's rings of the port's own queue. With subscribers, only the port's owner has any.
    pub(super) fn own_queue(&self) -> Option<&RingLeaf<P>> {
        match self {
            Self::Single(leaf) => Some(leaf),
            Self::Shared(leaf) => Some(leaf.own()),
            Self::Scheduled(shard) => shard.unlisted(),
        }
    }

    /// The port's own queue, if this worker has all of it.
    #[inline(always)]
    pub(super) fn whole_own_queue(&mut self) -> Option<&mut RingLeaf<P>> {
        match self {
            Self::Single(leaf) => Some(leaf),
            Self::Shared(_) => None,
            Self::Scheduled(shard) => shard.unlisted_mut(),
        }
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Single(leaf) => leaf.len(),
            Self::Shared(leaf) => leaf.own().len(),
            Self::Scheduled(shard) => shard.len(),
        }
    }

    /// Subscribers, and a queue that workers share, have their own ways to put L first.
    pub(super) fn occupancy(&self) -> Occupancy {
        match self {
            Self::Single(leaf) => leaf.occupancy(),
            _ if self.len() == 0 => Occupancy::Empty,
            Self::Shared(_) | Self::Scheduled(_) => Occupancy::OnlyC,
        }
    }

    /// The p' of the port's own queue.
    pub(super) fn base_probability(&self) -> Probability {
        self.own_queue().map_or(Probability::ZERO, RingLeaf::base_probability)
    }

    /// When the port's rate is free, by whichever clock has it.
    pub(super) fn port_free_at(&self, shaper: &Shaper) -> Nanos {
        match self {
            Self::Single(_) => shaper.free_at(),
            Self::Shared(leaf) => leaf.rate_free_at(),
            Self::Scheduled(shard) => shard.port_free_at(),
        }
    }

    /// Charges that clock for so many `bytes` of another class.
    pub(super) fn charge_port(&mut self, shaper: &mut Shaper, now: Nanos, bytes: u64) {
        match self {
            Self::Single(_) => shaper.charge(now, bytes),
            Self::Shared(leaf) => leaf.charge_rate(now, bytes),
            Self::Scheduled(shard) => shard.charge_port(now, bytes),
        }
    }

    /// Brings the controller of the port's own queue up to `now`.
    #[inline(always)]
    pub(super) fn advance_own_queue(&mut self, counters: &mut PortCounters, now: Nanos) {
        if let Self::Shared(leaf) = self {
            leaf.advance(counters, now);
        } else if let Some(leaf) = self.whole_own_queue() {
            leaf.advance(counters, now);
        }
    }

    /// Queues or drops one packet in the leaf `id`, and tells which of its queues it joined.
    #[inline(always)]
    pub(super) fn enqueue(
        &mut self,
        id: LeafId,
        counters: &mut PortCounters,
        now: Nanos,
        entry: Entry,
        packet: P,
    ) -> Result<Class, DropReason> {
        match self {
            Self::Single(leaf) if leaf.has_custom_aqm() => {
                leaf.enqueue_custom(counters, now, entry, packet)
            }
            Self::Single(leaf) => leaf.enqueue(&Alone, counters, now, entry, packet),
            Self::Shared(leaf) => leaf.enqueue_with(counters, |leaf, others, counters| {
                leaf.enqueue(others, counters, now, entry, packet)
            }),
            Self::Scheduled(shard) => shard.enqueue(id, counters, entry, packet),
        }
    }

    /// Gives `sink` at most `max` packets that the port's rate lets go at `now`, and counts them.
    #[inline(always)]
    pub(super) fn dequeue(
        &mut self,
        counters: &mut PortCounters,
        pace: Pace<'_>,
        now: Nanos,
        max: usize,
        sink: impl FnMut(P, PacketMeta),
    ) -> usize {
        if !counters.taps.watch_departures() {
            self.dequeue_into(counters, pace, now, max, Untapped(sink))
        } else {
            self.dequeue_past_taps(counters, pace, now, max, sink)
        }
    }

    #[cold]
    #[inline(never)]
    fn dequeue_past_taps(
        &mut self,
        counters: &mut PortCounters,
        pace: Pace<'_>,
        now: Nanos,
        max: usize,
        mut sink: impl FnMut(P, PacketMeta),
    ) -> usize {
        let mut taps = std::mem::take(&mut counters.taps);
        let tapped = Tapped { taps: &mut taps, now, next: &mut sink };
        let count = self.dequeue_into(counters, pace, now, max, tapped);
        counters.taps = taps;
        count
    }

    #[inline(always)]
    fn dequeue_into(
        &mut self,
        counters: &mut PortCounters,
        pace: Pace<'_>,
        now: Nanos,
        max: usize,
        mut sink: impl Sink<P>,
    ) -> usize {
        match (self, pace) {
            (Self::Scheduled(shard), Pace::Shaper(_)) => shard.dequeue(counters, now, max, sink),
            (Self::Scheduled(shard), Pace::Bytes(bytes)) => {
                dequeue_bytes(shard, counters, (bytes, max), now, &mut sink)
            }
            (Self::Shared(leaf), _) => leaf.dequeue(counters, now, max, sink),
            (Self::Single(leaf), _) if leaf.len() == 0 => 0,
            (Self::Single(_), Pace::Bytes(0)) => 0,
            (Self::Single(leaf), Pace::Bytes(bytes)) => {
                let sent = leaf.dequeue(counters, &mut TxBudget::of_bytes(bytes, max), now, sink);
                counters.link_bytes += sent.bytes;
                sent.packets
            }
            (Self::Single(leaf), Pace::Shaper(shaper)) => {
                let Some(mut budget) = shaper.start_burst(now, max) else { return 0 };
                counters.lost_link_time += shaper.lost_time(now);
                let sent = leaf.dequeue(counters, &mut budget, now, sink);
                counters.link_bytes += sent.bytes;
                shaper.end_burst(now, &budget);
                sent.packets
            }
        }
    }

    /// When [`dequeue`](Self::dequeue) next has work, or `None` if they hold no packets.
    pub(super) fn next_deadline(&self, shaper: &Shaper) -> Option<Nanos> {
        match self {
            Self::Scheduled(shard) => shard.next_deadline(),
            Self::Shared(leaf) => leaf.next_deadline(),
            // An unshaped link is free from some time in the past, but no packet leaves before it came.
            Self::Single(leaf) => {
                leaf.newest_arrival().map(|arrival| arrival.max(shaper.free_at()))
            }
        }
    }

    /// When a packet could leave if the link had no limit, or `None` if they hold no packets.
    pub(super) fn ready_at(&self) -> Option<Nanos> {
        match self {
            Self::Scheduled(shard) => shard.next_deadline(),
            Self::Shared(leaf) => leaf.next_deadline(),
            Self::Single(leaf) => leaf.newest_arrival(),
        }
    }

    /// Has their AQMs go by what the link does now. A link that varies has no shared queue.
    pub(super) fn follow_link(&mut self, link: LinkCondition) {
        match self {
            Self::Single(leaf) => leaf.follow_link(link),
            Self::Shared(_) => {}
            Self::Scheduled(shard) => shard.follow_link(link),
        }
    }

    /// Drops all packets, and reports any overload that the hold time has kept back.
    pub(super) fn clear(&mut self, counters: &mut PortCounters) {
        match self {
            Self::Single(leaf) => leaf.clear(),
            Self::Shared(leaf) => return leaf.clear(counters),
            Self::Scheduled(shard) => shard.clear(),
        }
        counters.overload.flush();
    }
}

/// Sends at most `max` packets, of those that start within so many `bytes`.
///
/// A shard counts in packets, as it does for a driver. So it is asked only for as many as are sure to fit.
fn dequeue_bytes<P: Packet>(
    shard: &mut Shard<P>,
    counters: &mut PortCounters,
    (bytes, max): (u64, usize),
    now: Nanos,
    sink: &mut impl Sink<P>,
) -> usize {
    let end = counters.link_bytes + bytes;
    let mut count = 0;
    while count < max && counters.link_bytes < end {
        let sure_to_fit = (end - counters.link_bytes).div_ceil(MAX_CHARGE) as usize;
        let wanted = sure_to_fit.min(max - count);
        let sent = shard.dequeue(counters, now, wanted, &mut *sink);
        count += sent;
        if sent < wanted {
            break;
        }
    }
    count
}
