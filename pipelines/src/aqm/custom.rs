//! The trait of an AQM that another crate has written, and what it is shown.

use super::Backlog;
use crate::base::{Class, Ecn, Nanos, Random};

/// What an AQM does with a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// It goes on unchanged.
    Forward,
    /// It becomes CE. A packet that is not ECN-capable is dropped instead.
    Mark,
    /// It is dropped, whatever its codepoint.
    Drop,
}

/// An AQM of your own. The data plane holds the packets, limits the buffer and counts the verdicts.
///
/// It runs on a worker, so it must not allocate, block or panic. There is no timer. The queue does not
/// change between two calls, so a call can run the periodic updates that have fallen due.
pub trait CustomAqm: Send + Sync {
    /// Decides on a packet that has found room in the buffer. It is not yet part of `queue`.
    fn on_enqueue(&mut self, _packet: &AqmPacket, _queue: &mut QueueView<'_>) -> Verdict {
        Verdict::Forward
    }

    /// Decides on a packet that has just left `queue`.
    fn on_dequeue(&mut self, _packet: &AqmPacket, _queue: &mut QueueView<'_>) -> Verdict {
        Verdict::Forward
    }

    /// What the statistics show as the base probability, from 0 to 1.
    fn probability(&self) -> f64 {
        0.0
    }
}

/// The packet that a [`CustomAqm`] decides on.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct AqmPacket {
    /// Its queue. Under [`Aqm::Custom`](crate::Aqm::Custom) that is always C.
    pub class: Class,
    /// Its codepoint when it arrived.
    pub ecn: Ecn,
    /// The bytes that the port's rate is charged for it.
    pub size: u32,
    /// How long it has waited.
    pub sojourn: Nanos,
}

/// The queues that a [`CustomAqm`] manages, at one instant.
pub struct QueueView<'a> {
    pub(crate) now: Nanos,
    pub(crate) backlog: &'a dyn Backlog,
    pub(crate) random: &'a mut Random,
}

impl QueueView<'_> {
    /// The time, which never goes back.
    #[inline]
    pub fn now(&self) -> Nanos {
        self.now
    }

    /// The packets in one queue.
    #[inline]
    pub fn packets(&self, class: Class) -> usize {
        self.backlog.len(class)
    }

    /// The sum of their sizes.
    #[inline]
    pub fn bytes(&self, class: Class) -> u64 {
        self.backlog.bytes(class)
    }

    /// When the first of them arrived.
    #[inline]
    pub fn head_arrival(&self, class: Class) -> Option<Nanos> {
        self.backlog.head_arrival(class)
    }

    /// A number from 0 up to 1, which is left out. It comes from the data plane's seed, so a replay repeats.
    #[inline]
    pub fn random(&mut self) -> f64 {
        f64::from(self.random.next()) / (f64::from(u32::MAX) + 1.0)
    }
}
