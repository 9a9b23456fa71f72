//! The packet type of a live data plane, and the sizes of its headers and its bursts.

use dpdk_bindings::Mbuf;
use pipelines::Packet;

pub(crate) const ETHERNET_HEADER: u32 = 14;
/// A VLAN tag.
pub(crate) const TAG: u32 = 4;
/// Room for an Ethernet header with three VLAN tags.
pub(crate) const FRAMING: u32 = 26;
pub(crate) const RX_BURST: usize = 32;
/// More than `RX_BURST`, so that a backlog can drain while full bursts keep coming.
pub(crate) const TX_BURST: usize = 64;

/// A DPDK buffer as the data plane's packet.
pub(crate) struct Frame(pub(super) Mbuf);

impl Packet for Frame {
    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        self.0.data()
    }

    #[inline(always)]
    fn bytes_mut(&mut self) -> &mut [u8] {
        self.0.data_mut()
    }

    #[inline(always)]
    fn prefetch(&self) {
        self.0.prefetch();
    }

    #[inline(always)]
    fn prefetch_page(&self) {
        self.0.prefetch_page();
    }

    #[inline(always)]
    fn prefetch_state<T>(item: &T) {
        dpdk_bindings::prefetch_lines(item);
    }

    fn duplicate(&self) -> Option<Self> {
        self.0.try_clone().map(Self)
    }

    fn grow_front(&mut self, count: usize) -> bool {
        self.0.grow_front(count)
    }

    fn shrink_front(&mut self, count: usize) -> bool {
        self.0.shrink_front(count);
        true
    }
}
