//! The packet buffer, as the data plane sees it.

/// The longest frame that any port passes, without its FCS.
pub const MAX_FRAME: u32 = 9_728;

/// An owned Ethernet frame without its FCS. The data plane drops a packet by dropping the value.
pub trait Packet {
    /// The frame's bytes, or as many of the first ones as were captured.
    fn bytes(&self) -> &[u8];

    /// The same bytes, for marking.
    fn bytes_mut(&mut self) -> &mut [u8];

    /// The frame's length on the wire, which exceeds `bytes().len()` if a capture cut it short.
    #[inline(always)]
    fn wire_len(&self) -> u32 {
        u32::try_from(self.bytes().len()).unwrap_or(u32::MAX)
    }
}

impl Packet for Vec<u8> {
    fn bytes(&self) -> &[u8] {
        self
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        self
    }
}
