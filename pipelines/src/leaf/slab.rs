//! A buffer that many leaves share. Each FIFO is a linked list through it, so an idle leaf holds
//! no place.

use std::hint::select_unpredictable;

use super::{Entry, Fifos};
use crate::aqm::Backlog;
use crate::base::{Class, Nanos, Packet, fill_empty_place};

/// With a pointer for its packet, it lies within one cache line.
#[derive(Debug)]
#[repr(align(32))]
struct Place<P> {
    entry: Entry,
    packet: Option<P>,
    /// The next place in the same FIFO, or in the list of free places.
    next: u32,
}

#[derive(Debug)]
pub(crate) struct Slab<P> {
    places: Box<[Place<P>]>,
    /// The list of free places. The last to be freed is first, since it is still in the cache.
    first_free: u32,
    free: usize,
}

impl<P: Packet> Slab<P> {
    pub(crate) fn new(size: u32) -> Self {
        // A head or a tail that means nothing is still the index of a place, and so can be prefetched.
        let places = (1..=size).map(|next| next % size).map(|next| Place {
            entry: Entry::default(),
            packet: None,
            next,
        });
        Self { places: places.collect(), first_free: 0, free: size as usize }
    }

    /// The packets that it holds.
    pub(crate) fn len(&self) -> usize {
        self.places.len() - self.free
    }
}

/// Where one leaf's two FIFOs are in the slab. Each array is by [`Class`].
#[derive(Debug, Default)]
pub(crate) struct SlabLists {
    /// A head and a tail mean nothing while the length is 0.
    heads: [u32; 2],
    tails: [u32; 2],
    lens: Lens,
    bytes: [u64; 2],
}

/// The lengths of both FIFOs in one word, with L's in the low half.
///
/// As two numbers they would be written apart and read back as one, which stalls the processor.
/// With 65,536 subscribers, a packet then takes 7% longer.
#[derive(Debug, Default)]
struct Lens(u64);

impl Lens {
    #[inline(always)]
    fn get(&self, class: usize) -> u32 {
        (self.0 >> (32 * class)) as u32
    }

    #[inline(always)]
    fn increment(&mut self, class: usize) {
        self.0 += 1 << (32 * class);
    }

    #[inline(always)]
    fn decrement(&mut self, class: usize) {
        self.0 -= 1 << (32 * class);
    }
}

/// One leaf's two FIFOs.
pub(crate) struct SlabFifos<'a, P> {
    pub(crate) slab: &'a mut Slab<P>,
    pub(crate) lists: &'a mut SlabLists,
}

impl<P: Packet> SlabFifos<'_, P> {
    #[inline(always)]
    fn head(&self, class: Class) -> Option<&Place<P>> {
        if self.len(class) == 0 {
            return None;
        }
        Some(&self.slab.places[self.lists.heads[class as usize] as usize])
    }

    /// Prefetches the places that a push links to.
    #[inline(always)]
    pub(crate) fn prefetch_tail(&self, class: Class) {
        P::prefetch_state(&self.slab.places[self.lists.tails[class as usize] as usize]);
    }

    /// The queue that is most likely to be served next.
    #[inline(always)]
    fn likely_class(&self) -> Class {
        select_unpredictable(self.len(Class::L) > 0, Class::L, Class::C)
    }

    /// Prefetches the place of the packet that is likely to leave next.
    #[inline(always)]
    pub(crate) fn prefetch_head(&self) {
        P::prefetch_state(
            &self.slab.places[self.lists.heads[self.likely_class() as usize] as usize],
        );
    }

    /// Prefetches that packet itself, once its place has come.
    #[inline(always)]
    pub(crate) fn prefetch_packet(&self) {
        if let Some(Place { packet: Some(packet), .. }) = self.head(self.likely_class()) {
            packet.prefetch();
        }
    }
}

impl<P: Packet> Backlog for SlabFifos<'_, P> {
    #[inline(always)]
    fn len(&self, class: Class) -> usize {
        self.lists.lens.get(class as usize) as usize
    }

    #[inline(always)]
    fn bytes(&self, class: Class) -> u64 {
        self.lists.bytes[class as usize]
    }

    #[inline(always)]
    fn head_arrival(&self, class: Class) -> Option<Nanos> {
        Some(self.head(class)?.entry.arrival)
    }
}

impl<P: Packet> Fifos<P> for SlabFifos<'_, P> {
    /// A leaf, or with separate buffers each of its queues, may hold half as much as is still free
    /// (Choudhury and Hahne's dynamic threshold).
    /// However many fill their queues, some of the buffer is left for those that do not.
    #[inline(always)]
    fn has_room(&self, holds: usize) -> bool {
        2 * holds < self.slab.free
    }

    #[inline(always)]
    fn push(&mut self, class: Class, entry: Entry, packet: P) {
        debug_assert!(self.slab.free > 0);
        let Self { slab, lists } = self;
        let class = class as usize;

        let index = slab.first_free;
        let place = &mut slab.places[index as usize];
        slab.first_free = place.next;
        slab.free -= 1;
        place.entry = entry;
        fill_empty_place(&mut place.packet, packet);

        if lists.lens.get(class) == 0 {
            lists.heads[class] = index;
        } else {
            slab.places[lists.tails[class] as usize].next = index;
        }
        lists.tails[class] = index;
        lists.lens.increment(class);
        lists.bytes[class] += u64::from(entry.meta.size());
    }

    #[inline(always)]
    fn pop(&mut self, class: Class) -> Option<(Entry, P)> {
        let Self { slab, lists } = self;
        let class = class as usize;
        if lists.lens.get(class) == 0 {
            return None;
        }

        let index = lists.heads[class];
        let place = &mut slab.places[index as usize];
        debug_assert!(place.packet.is_some());
        let packet = place.packet.take()?;
        lists.heads[class] = place.next;
        lists.lens.decrement(class);
        lists.bytes[class] -= u64::from(place.entry.meta.size());

        place.next = slab.first_free;
        slab.first_free = index;
        slab.free += 1;
        Some((place.entry, packet))
    }
}
