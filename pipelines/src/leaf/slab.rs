//! The buffer that a shard's subscribers share. Each queue is a chain through it, so an idle one
//! holds no place.

use super::ring::Class;
use crate::aqm::backlog::{Backlog, Entry, Fifos};
use crate::base::packet::Packet;
use crate::base::units::Nanos;

#[derive(Debug)]
struct Node<P> {
    entry: Entry,
    packet: Option<P>,
    next: u32,
}

#[derive(Debug)]
pub(crate) struct Slab<P> {
    nodes: Box<[Node<P>]>,
    /// The chain of free nodes. The last to be freed is first, since it is still in the cache.
    vacant: u32,
    free: usize,
}

/// A head and a tail mean nothing while the length is 0.
#[derive(Debug, Default)]
pub(crate) struct SlabLists {
    heads: [u32; 2],
    tails: [u32; 2],
    /// L's in the low half. As two numbers, they would be written apart and read as one, which stalls.
    lens: u64,
    bytes: [u64; 2],
}

impl SlabLists {
    #[inline(always)]
    pub(crate) fn len(&self, class: Class) -> u32 {
        (self.lens >> (32 * class as u32)) as u32
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.lens == 0
    }

    /// For a line that stands for a queue which is kept elsewhere.
    pub(crate) fn mirror(&mut self, [l, c]: [u32; 2]) {
        self.lens = u64::from(c) << 32 | u64::from(l);
    }
}

/// One subscriber's two FIFOs.
pub(crate) struct SlabFifos<'a, P> {
    pub(crate) slab: &'a mut Slab<P>,
    pub(crate) chains: &'a mut SlabLists,
}

impl<P: Packet> Slab<P> {
    pub(crate) fn new(size: u32) -> Self {
        let nodes = (1..=size).map(|next| Node { entry: Entry::default(), packet: None, next });
        Self { nodes: nodes.collect(), vacant: 0, free: size as usize }
    }

    pub(crate) fn len(&self) -> usize {
        self.nodes.len() - self.free
    }

    /// Readies the heads of a queue that has waited.
    #[inline(always)]
    pub(crate) fn prefetch(&self, chains: &SlabLists) {
        let heads = chains.heads.iter().zip(Class::ALL).filter(|&(_, class)| chains.len(class) > 0);
        heads
            .filter_map(|(&head, _)| self.nodes.get(head as usize)?.packet.as_ref())
            .for_each(P::prefetch);
    }
}

impl<P> Backlog for SlabFifos<'_, P> {
    #[inline(always)]
    fn len(&self, class: Class) -> usize {
        self.chains.len(class) as usize
    }

    #[inline(always)]
    fn bytes(&self, class: Class) -> u64 {
        self.chains.bytes[class as usize]
    }

    #[inline(always)]
    fn head_arrival(&self, class: Class) -> Option<Nanos> {
        let head = (self.len(class) > 0).then_some(self.chains.heads[class as usize])?;
        Some(self.slab.nodes.get(head as usize)?.entry.arrival)
    }
}

impl<P> Fifos<P> for SlabFifos<'_, P> {
    /// A subscriber may hold half as much as is still free (Choudhury and Hahne's dynamic threshold).
    /// However many fill their queues, some of the buffer is left for those that do not.
    #[inline(always)]
    fn has_room(&self) -> bool {
        2 * self.total_len() < self.slab.free
    }

    #[inline(always)]
    fn push(&mut self, class: Class, entry: Entry, packet: P) {
        let is_empty = self.len(class) == 0;
        let (Self { slab, chains }, class) = (self, class as usize);
        let at = slab.vacant;
        let Some(node) = slab.nodes.get_mut(at as usize) else { return };
        // The place is empty, and to check that would cost a load for every packet.
        std::mem::forget(node.packet.replace(packet));
        (node.entry, slab.vacant, slab.free) = (entry, node.next, slab.free - 1);
        if is_empty {
            chains.heads[class] = at;
        } else if let Some(tail) = slab.nodes.get_mut(chains.tails[class] as usize) {
            tail.next = at;
        }
        chains.tails[class] = at;
        chains.lens += 1 << (32 * class);
        chains.bytes[class] += u64::from(entry.meta.size());
    }

    #[inline(always)]
    fn pop(&mut self, class: Class) -> Option<(Entry, P)> {
        let is_empty = self.len(class) == 0;
        let (Self { slab, chains }, class) = (self, class as usize);
        let at = (!is_empty).then_some(chains.heads[class])?;
        let node = slab.nodes.get_mut(at as usize)?;
        let packet = node.packet.take()?;
        (chains.heads[class], node.next) = (node.next, slab.vacant);
        (slab.vacant, slab.free) = (at, slab.free + 1);
        chains.lens -= 1 << (32 * class);
        chains.bytes[class] -= u64::from(node.entry.meta.size());
        Some((node.entry, packet))
    }
}
