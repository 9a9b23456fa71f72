//! The packet buffer, as the data plane sees it.

use super::ClassId;

/// The longest frame that any port passes, without its FCS.
pub const MAX_FRAME: u32 = 9_728;

/// The data plane works on at most this many packets at a time.
pub(crate) const BURST: usize = 32;

/// An owned Ethernet frame without its FCS. The data plane drops a packet by dropping the value.
///
/// The last three methods serve flooding, mirroring and VLAN actions. Without them, a packet that
/// needs one is counted as [`NoBuffer`](crate::DropReason::NoBuffer).
pub trait Packet: Sized {
    /// The frame's bytes, or as many of the first ones as were captured.
    fn bytes(&self) -> &[u8];

    /// The same bytes, for marking.
    fn bytes_mut(&mut self) -> &mut [u8];

    /// The frame's length on the wire, which exceeds `bytes().len()` if a capture cut it short.
    #[inline(always)]
    fn wire_len(&self) -> u32 {
        u32::try_from(self.bytes().len()).unwrap_or(u32::MAX)
    }

    /// A hint that the packet is about to leave a queue in which it has waited for long enough to
    /// have left the cache.
    #[inline(always)]
    fn prefetch(&self) {}

    /// An earlier hint: fetch one cache line of the packet, and with it the address of its page.
    #[inline(always)]
    fn prefetch_page(&self) {}

    /// A hint that the data plane is about to use all of `item`, a part of its own state. Safe Rust has no
    /// prefetch instruction, so it is supplied here with the packet's.
    #[inline(always)]
    fn prefetch_state<T>(_item: &T) {}

    /// A copy that shares no bytes with this frame, or `None` if there is no buffer for it.
    fn duplicate(&self) -> Option<Self> {
        None
    }

    /// Adds `count` bytes of any value in front. Returns false if there is no room.
    fn grow_front(&mut self, _count: usize) -> bool {
        false
    }

    /// Removes the first `count` bytes. Returns false if it cannot.
    fn shrink_front(&mut self, _count: usize) -> bool {
        false
    }
}

impl Packet for Vec<u8> {
    fn bytes(&self) -> &[u8] {
        self
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        self
    }

    fn duplicate(&self) -> Option<Self> {
        Some(self.clone())
    }

    fn grow_front(&mut self, count: usize) -> bool {
        self.splice(..0, std::iter::repeat_n(0, count));
        true
    }

    fn shrink_front(&mut self, count: usize) -> bool {
        self.drain(..count.min(self.len()));
        true
    }
}

/// A packet on its way to one of a port's classes.
#[derive(Debug)]
pub(crate) struct InClass<P> {
    pub(crate) class: ClassId,
    pub(crate) packet: P,
}

impl<P: Packet> Packet for InClass<P> {
    fn bytes(&self) -> &[u8] {
        self.packet.bytes()
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        self.packet.bytes_mut()
    }

    fn wire_len(&self) -> u32 {
        self.packet.wire_len()
    }

    fn prefetch(&self) {
        self.packet.prefetch();
    }
}
