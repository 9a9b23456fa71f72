//! Capture files, read and written one frame at a time.
//!
//! ```text
//! file -> compression -> pcap | pcapng -> link -> segments -> input -> merged
//!         its bytes      its records      Ethernet frames of a wire's size, in time order
//! ```
//!
//! `writer` writes what leaves a replay. `live` and `filter` serve `twolane capture`.

mod compression;
pub(crate) mod filter;
mod input;
mod link;
pub(crate) mod live;
mod merged;
mod pcap;
mod pcapng;
mod record;
mod repair;
mod segments;
mod writer;

use pipelines::Packet;

pub use self::input::frame_lengths;
pub(crate) use self::input::{Arrival, Link};
pub(crate) use self::merged::Merged;
pub(crate) use self::writer::Writer;

/// A frame from a capture, which a snap length may have cut short.
#[derive(Debug, Clone)]
pub(crate) struct Captured {
    bytes: Vec<u8>,
    /// The bytes that the frame had beyond those.
    missing: u32,
}

impl Packet for Captured {
    fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }

    fn wire_len(&self) -> u32 {
        self.bytes.wire_len().saturating_add(self.missing)
    }

    fn duplicate(&self) -> Option<Self> {
        Some(self.clone())
    }

    fn grow_front(&mut self, count: usize) -> bool {
        self.bytes.grow_front(count)
    }

    fn shrink_front(&mut self, count: usize) -> bool {
        self.bytes.shrink_front(count)
    }
}
