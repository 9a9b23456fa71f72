//! The trait of a pipeline stage that another crate has written, and what it is shown.

use crate::base::{Class, Ecn, Nanos};
use crate::stats::StageStats;
use crate::wire::{FlowKey, PacketMeta};

/// A pipeline stage of your own. It sees each packet that the tables have not dropped.
///
/// Each worker has one to itself, and so it must not allocate, block or panic.
pub trait Stage: Send + Sync {
    /// Decides on one packet.
    fn process(&mut self, packet: &StagePacket<'_>) -> StageAction;

    /// Adds its totals to `stats`, under names of its own. Those of all workers are summed.
    fn report(&self, _stats: &mut StageStats) {}
}

/// What a [`Stage`] does with a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum StageAction {
    /// Nothing.
    Pass,
    /// It is dropped, and later stages do not see it.
    Drop,
    /// It joins this queue, whatever its codepoint and the rules have chosen.
    Queue(Class),
}

/// A packet, as the tables have left it.
#[derive(Debug, Clone, Copy)]
pub struct StagePacket<'a> {
    pub(super) now: Nanos,
    pub(super) port: usize,
    pub(super) frame: &'a [u8],
    pub(super) meta: PacketMeta,
}

impl StagePacket<'_> {
    /// When it was received.
    #[inline]
    pub fn now(&self) -> Nanos {
        self.now
    }

    /// The index of the port that received it.
    #[inline]
    pub fn port(&self) -> usize {
        self.port
    }

    /// The frame, or as much of its start as a capture or the simulator has.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        self.frame
    }

    /// The frame's whole length.
    #[inline]
    pub fn wire_len(&self) -> u32 {
        self.meta.size()
    }

    /// The codepoint of its outermost IP header.
    #[inline]
    pub fn ecn(&self) -> Ecn {
        self.meta.ecn()
    }

    /// Its innermost flow, unless it is not IP.
    pub fn flow(&self) -> Option<FlowKey> {
        FlowKey::of_frame(self.frame, self.meta)
    }
}
