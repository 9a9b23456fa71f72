//! What a DualQ needs of its two FIFOs. A port keeps them in rings, and a subscriber in a shared slab.

use crate::base::units::Nanos;
use crate::leaf::ring::Class;
use crate::wire::meta::PacketMeta;

/// All that a queued packet's verdict needs, so that one which is not marked is never read again.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Entry {
    pub(crate) arrival: Nanos,
    pub(crate) meta: PacketMeta,
}

pub(crate) trait Backlog {
    fn len(&self, class: Class) -> usize;

    fn bytes(&self, class: Class) -> u64;

    /// When the head packet arrived.
    fn head_arrival(&self, class: Class) -> Option<Nanos>;

    #[inline(always)]
    fn total_len(&self) -> usize {
        self.len(Class::L) + self.len(Class::C)
    }

    #[inline(always)]
    fn total_bytes(&self) -> u64 {
        self.bytes(Class::L) + self.bytes(Class::C)
    }

    /// When the packet that has waited longest in either queue arrived.
    fn oldest_arrival(&self) -> Option<Nanos> {
        Class::ALL.into_iter().filter_map(|class| self.head_arrival(class)).min()
    }
}

pub(crate) trait Fifos<P>: Backlog {
    /// Whether there is a place for one more packet, whatever the queue's own limit.
    fn has_room(&self) -> bool;

    fn push(&mut self, class: Class, entry: Entry, packet: P);

    fn pop(&mut self, class: Class) -> Option<(Entry, P)>;
}
