//! The two FIFOs of a port's DualQ, as rings.

use std::hint::select_unpredictable;

use crate::aqm::backlog::{Backlog, Entry, Fifos};
use crate::base::packet::Packet;
use crate::base::units::Nanos;
use crate::wire::meta::PacketMeta;

/// The packets of a queue that is no longer than this are still in the cache.
const LONG: usize = 256;

/// One of a DualQ's two queues.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Class {
    /// The low-latency queue.
    L = 0,
    /// The Classic queue.
    C = 1,
}

impl Class {
    /// Both queues.
    pub const ALL: [Self; 2] = [Self::L, Self::C];

    /// `l` or `c`, as in configs and statistics.
    pub const fn name(self) -> &'static str {
        match self {
            Self::L => "l",
            Self::C => "c",
        }
    }
}

/// A ring's counts of packets taken and added, and the bytes between them.
#[derive(Debug, Default)]
struct RingCursor {
    head: usize,
    tail: usize,
    bytes: u64,
}

#[derive(Debug)]
pub(crate) struct RingFifos<P> {
    /// L's ring and then C's, each a power of two long.
    slots: Box<[(Entry, Option<P>)]>,
    mask: usize,
    lanes: [RingCursor; 2],
}

impl<P> RingFifos<P> {
    /// Either queue can hold `capacity` packets.
    pub(crate) fn new(capacity: usize) -> Self {
        let ring = capacity.next_power_of_two();
        let slots = (0..2 * ring).map(|_| (Entry::default(), None)).collect();
        Self { slots, mask: ring - 1, lanes: Default::default() }
    }

    #[inline(always)]
    fn slot(&self, class: Class, count: usize) -> usize {
        (count & self.mask) + class as usize * (self.mask + 1)
    }

    #[inline(always)]
    fn arrival(&self, class: Class, count: usize) -> Option<Nanos> {
        let (entry, _) = self.slots.get(self.slot(class, count))?;
        (self.len(class) > 0).then_some(entry.arrival)
    }

    pub(crate) fn newest_arrival(&self) -> Option<Nanos> {
        let tail = |class| self.arrival(class, self.lanes[class as usize].tail.wrapping_sub(1));
        Class::ALL.into_iter().filter_map(tail).max()
    }

    /// Adds a burst that is `bytes` long. The caller keeps each queue within its capacity.
    ///
    /// L and C packets come in no pattern, so a branch on the class would often be mispredicted, and
    /// indexing by it would make each packet wait for the last one's stores. Both are updated.
    #[inline(always)]
    pub(crate) fn extend(
        &mut self,
        arrival: Nanos,
        ramp_min_packets: usize,
        bytes: u64,
        burst: impl Iterator<Item = (P, PacketMeta, Class)>,
    ) {
        let ([l, c], slots, mask) = (&mut self.lanes, &mut self.slots[..], self.mask);
        let (mut l_tail, mut c_tail, mut l_bytes, crowded) =
            (l.tail, c.tail, 0, l.head.saturating_add(ramp_min_packets));
        burst.for_each(|(packet, meta, class)| {
            let is_l = class == Class::L;
            let entry = Entry { arrival, meta: meta.with_apply_ramp(l_tail >= crowded) };
            let place = select_unpredictable(is_l, l_tail & mask, (c_tail & mask) + mask + 1);
            (l_tail, c_tail) = (l_tail + usize::from(is_l), c_tail + usize::from(!is_l));
            l_bytes += select_unpredictable(is_l, u64::from(meta.size()), 0);
            // The slot is empty, and to check that would be to wait for its cache line.
            std::mem::forget(std::mem::replace(&mut slots[place], (entry, Some(packet))));
        });
        (l.tail, l.bytes, c.tail, c.bytes) =
            (l_tail, l.bytes + l_bytes, c_tail, c.bytes + bytes - l_bytes);
    }

    /// Gives `sink` the head and those that arrived with it, up to `packets`, while fewer than `bytes`
    /// have gone. Returns their number and their bytes.
    #[inline(always)]
    pub(crate) fn pop_run(
        &mut self,
        class: Class,
        packets: usize,
        bytes: u64,
        mut sink: impl FnMut(P),
    ) -> (usize, u64) {
        let head = self.lanes[class as usize].head;
        let (first, before_wrap) = (self.slot(class, head), self.mask + 1 - (head & self.mask));
        let most = self.len(class).min(packets).min(before_wrap);
        let run = self.slots.get_mut(first..first + most).unwrap_or_default();
        let (arrival, mut count, mut sent) = (run.first().map(|(entry, _)| entry.arrival), 0, 0);
        for (entry, packet) in run {
            if sent >= bytes || Some(entry.arrival) != arrival {
                break;
            }
            (count, sent) = (count + 1, sent + u64::from(entry.meta.size()));
            packet.take().into_iter().for_each(&mut sink);
        }
        let lane = &mut self.lanes[class as usize];
        (lane.head, lane.bytes) = (head + count, lane.bytes - sent);
        (count, sent)
    }

    #[inline(always)]
    pub(crate) fn is_in_cache(&self) -> bool {
        self.total_len() <= LONG
    }

    /// Readies the packets that will leave a long queue a little later, in two steps. A prefetch
    /// holds the processor up until it has found the page, and those searches overlap only in a
    /// tight loop. So each packet's page is found with a group's, and its headers are read later.
    #[inline(always)]
    pub(crate) fn prefetch(&self, class: Class)
    where
        P: Packet,
    {
        const GROUP: usize = 32;
        /// Far enough ahead to hide a read from memory, and few enough for the reads to overlap.
        const AHEAD: usize = 8;
        if self.len(class) <= LONG {
            return;
        }
        let head = self.lanes[class as usize].head;
        let packets = |ahead: usize, count: usize| {
            let first = self.slot(class, head + ahead);
            let slots = self.slots.get(first..first + count).unwrap_or_default();
            slots.iter().filter_map(|(_, packet)| packet.as_ref())
        };
        if head.is_multiple_of(GROUP) {
            packets(GROUP, GROUP).for_each(P::prefetch_page);
        }
        packets(AHEAD, 1).for_each(P::prefetch);
    }

    /// Moves into the rings of `new`, which is empty, if those are larger.
    pub(crate) fn reconfigure(&mut self, new: &mut Self) {
        if new.mask <= self.mask {
            return;
        }
        for class in Class::ALL {
            while let Some((entry, packet)) = self.pop(class) {
                new.push(class, entry, packet);
            }
        }
        std::mem::swap(self, new);
    }

    /// Restarts empty rings at their first slot, so that a queue which often empties
    /// stays within a few cache lines.
    #[inline(always)]
    pub(crate) fn rewind(&mut self) {
        for lane in self.lanes.iter_mut().filter(|lane| lane.head == lane.tail) {
            *lane = RingCursor::default();
        }
    }
}

impl<P> Backlog for RingFifos<P> {
    #[inline(always)]
    fn len(&self, class: Class) -> usize {
        let lane = &self.lanes[class as usize];
        lane.tail - lane.head
    }

    #[inline(always)]
    fn bytes(&self, class: Class) -> u64 {
        self.lanes[class as usize].bytes
    }

    #[inline(always)]
    fn head_arrival(&self, class: Class) -> Option<Nanos> {
        self.arrival(class, self.lanes[class as usize].head)
    }
}

impl<P> Fifos<P> for RingFifos<P> {
    #[inline(always)]
    fn has_room(&self) -> bool {
        true
    }

    #[inline(always)]
    fn push(&mut self, class: Class, Entry { arrival, meta }: Entry, packet: P) {
        // A company that nothing reaches leaves the packet's note as it is.
        self.extend(
            arrival,
            usize::MAX,
            meta.size().into(),
            std::iter::once((packet, meta, class)),
        );
    }

    #[inline(always)]
    fn pop(&mut self, class: Class) -> Option<(Entry, P)> {
        let (entry, packet) =
            self.slots.get_mut(self.slot(class, self.lanes[class as usize].head))?;
        let packet = packet.take()?;
        let lane = &mut self.lanes[class as usize];
        lane.head += 1;
        lane.bytes -= u64::from(entry.meta.size());
        Some((*entry, packet))
    }
}
