//! What an AQM sees of the queues that it manages.

use crate::base::{Class, Nanos};

/// A packet that has just been taken from its queue.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Departure {
    pub(crate) now: Nanos,
    pub(crate) class: Class,
    pub(crate) sojourn: Nanos,
    /// Whether the other queue holds packets.
    pub(crate) is_contended: bool,
}

/// The contents of L and C. Bytes include the port's overhead.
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
