//! The two FIFOs of a DualQ, with their backlog.

use std::collections::VecDeque;

use super::coupling::Response;
use crate::Nanos;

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

/// A queued packet, with all that its verdict needs: one that is not marked is never read again.
#[derive(Debug)]
pub(super) struct Entry<P> {
    pub(super) packet: P,
    pub(super) arrival: Nanos,
    /// The frame's length and the port's overhead.
    pub(super) size: u32,
    pub(super) ip_offset: u8,
    pub(super) response: Response,
    /// Whether it found another packet in its queue.
    pub(super) had_company: bool,
}

#[derive(Debug)]
pub(super) struct Lanes<P> {
    fifos: [VecDeque<Entry<P>>; 2],
    bytes: u64,
}

impl<P> Lanes<P> {
    /// Either queue may take the whole buffer.
    pub(super) fn new(capacity: usize) -> Self {
        Self { fifos: Class::ALL.map(|_| VecDeque::with_capacity(capacity)), bytes: 0 }
    }

    #[inline(always)]
    pub(super) fn len(&self, class: Class) -> usize {
        self.fifos[class as usize].len()
    }

    #[inline(always)]
    pub(super) fn total_len(&self) -> usize {
        self.len(Class::L) + self.len(Class::C)
    }

    #[inline(always)]
    pub(super) fn total_bytes(&self) -> u64 {
        self.bytes
    }

    /// When the packet that has waited longest in either queue arrived.
    pub(super) fn oldest_arrival(&self) -> Option<Nanos> {
        self.fifos.iter().filter_map(|fifo| Some(fifo.front()?.arrival)).min()
    }

    pub(super) fn newest_arrival(&self) -> Option<Nanos> {
        self.fifos.iter().filter_map(|fifo| Some(fifo.back()?.arrival)).max()
    }

    #[inline(always)]
    pub(super) fn push(&mut self, class: Class, entry: Entry<P>) {
        self.bytes += u64::from(entry.size);
        self.fifos[class as usize].push_back(entry);
    }

    #[inline(always)]
    pub(super) fn pop(&mut self, class: Class) -> Option<Entry<P>> {
        let entry = self.fifos[class as usize].pop_front()?;
        self.bytes -= u64::from(entry.size);
        Some(entry)
    }

    /// Drops all packets. This also rewinds the rings, so a queue that often empties
    /// stays in the same few cache lines.
    #[inline(always)]
    pub(super) fn clear(&mut self) {
        self.fifos.iter_mut().for_each(VecDeque::clear);
        self.bytes = 0;
    }
}
