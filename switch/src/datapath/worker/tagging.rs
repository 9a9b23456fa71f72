//! Takes a trunk's tag off a frame, and puts it on. The tag's priority and DEI stay with the frame.

use dpdk_bindings::Mbuf;

use crate::config::trunk::Vlan;
use crate::datapath::frame::{ETHERNET_HEADER, TAG};

/// The bytes in front of the tag.
const MAC_ADDRESSES: usize = 12;
const TAG_END: usize = MAC_ADDRESSES + TAG as usize;
const PRIORITY_AND_DEI: u16 = 0xf000;

/// A tag as it stands in a frame, without priority or DEI.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Tag(u32);

impl Tag {
    pub(super) fn new(vlan: Vlan) -> Self {
        Self((vlan.protocol as u32) << 16 | u32::from(vlan.id))
    }

    /// Takes off the 4 bytes where a frame's outer tag would be. `None` if it is too short to have one.
    #[inline(always)]
    pub(super) fn strip(mbuf: &mut Mbuf) -> Option<Self> {
        let header = mbuf.data_mut().first_chunk_mut::<{ (ETHERNET_HEADER + TAG) as usize }>()?;
        let tag = u32::from_be_bytes(*header[MAC_ADDRESSES..].first_chunk()?);
        header.copy_within(..MAC_ADDRESSES, TAG as usize);
        mbuf.shrink_front(TAG as usize);
        mbuf.set_stripped_vlan_tci(tag as u16);
        Some(Self(tag & !u32::from(PRIORITY_AND_DEI)))
    }

    /// Returns false if the buffer has no room for it, or the frame has no addresses.
    #[inline(always)]
    pub(super) fn insert(self, mbuf: &mut Mbuf) -> bool {
        let priority = mbuf.stripped_vlan_tci().map_or(0, |tci| tci & PRIORITY_AND_DEI);
        if !mbuf.grow_front(TAG as usize) {
            return false;
        }
        let Some(header) = mbuf.data_mut().first_chunk_mut::<TAG_END>() else { return false };
        header.copy_within(TAG as usize.., 0);
        header[MAC_ADDRESSES..].copy_from_slice(&(self.0 | u32::from(priority)).to_be_bytes());
        true
    }
}
