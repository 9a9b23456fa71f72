//! An owned packet buffer.
//!
//! Invariant: an `Mbuf` is a single segment that nothing else refers to, and its
//! `data_len` bytes from `data_off` lie within its buffer.

use std::ptr::NonNull;
use std::slice;

use crate::ffi;

/// One frame in a pool's buffer. It is move-only, and dropping it frees the buffer.
#[derive(Debug)]
#[repr(transparent)]
pub struct Mbuf(NonNull<ffi::rte_mbuf>);

// SAFETY: the buffer has one owner, and pools accept buffers back from any thread.
unsafe impl Send for Mbuf {}

impl Mbuf {
    /// Takes an empty buffer from `pool`.
    ///
    /// # Safety
    /// `pool` is a pool of packet buffers.
    pub(crate) unsafe fn allocate(pool: *mut ffi::rte_mempool, len: usize) -> Option<Self> {
        // SAFETY: the caller vouches for the pool.
        let mut mbuf = Self(NonNull::new(unsafe { ffi::tl_mbuf_alloc(pool) })?);
        let fits = mbuf.set_extent(mbuf.offset(), len);
        fits.then_some(mbuf)
    }

    /// The frame's bytes.
    #[inline(always)]
    pub fn data(&self) -> &[u8] {
        // SAFETY: by the invariant the range lies in the buffer, which `self` owns.
        unsafe {
            // This spares the callers a test wherever they wrap part of the frame in an `Option`.
            std::hint::assert_unchecked(!self.start().is_null());
            slice::from_raw_parts(self.start(), self.len())
        }
    }

    /// The frame's bytes, for changing.
    #[inline(always)]
    pub fn data_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `data`, and `self` is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.start(), self.len()) }
    }

    /// When the frame arrived by its queue's [clock](crate::RxQueue::clock), if its port stamps frames.
    pub fn timestamp(&self) -> Option<u64> {
        let mut ticks = 0;
        // SAFETY: `self` owns the buffer, and `ticks` outlives the call.
        unsafe { ffi::tl_mbuf_timestamp(self.0.as_ptr(), &mut ticks) }.then_some(ticks)
    }

    /// A copy of the frame in a buffer of its own, or `None` if the pool is empty.
    pub fn try_clone(&self) -> Option<Self> {
        // SAFETY: the field is a pointer to the pool that this buffer came from.
        let mut copy = unsafe {
            Self::allocate(
                self.field::<*mut ffi::rte_mempool>(ffi::TL_MBUF_POOL).read(),
                self.len(),
            )
        }?;
        copy.data_mut().copy_from_slice(self.data());
        if let Some(tci) = self.stripped_vlan_tci() {
            copy.set_stripped_vlan_tci(tci);
        }
        Some(copy)
    }

    /// The priority and the VLAN of a tag that has been taken off the frame.
    #[inline(always)]
    pub fn stripped_vlan_tci(&self) -> Option<u16> {
        // SAFETY: ol_flags is a u64, and vlan_tci a u16.
        let (flags, tci) = unsafe {
            (
                self.field::<u64>(ffi::TL_MBUF_OL_FLAGS).read(),
                self.field::<u16>(ffi::TL_MBUF_VLAN_TCI).read(),
            )
        };
        (flags & u64::from(ffi::TL_MBUF_F_VLAN_STRIPPED) != 0).then_some(tci)
    }

    /// Keeps those beside the frame, as a NIC that strips tags does. No driver acts on them.
    #[inline(always)]
    pub fn set_stripped_vlan_tci(&mut self, tci: u16) {
        // SAFETY: the types are as above, and `self` is borrowed exclusively.
        unsafe {
            *self.field::<u64>(ffi::TL_MBUF_OL_FLAGS) |= u64::from(ffi::TL_MBUF_F_VLAN_STRIPPED);
            self.field::<u16>(ffi::TL_MBUF_VLAN_TCI).write(tci);
        }
    }

    /// Adds `count` bytes of unspecified value in front. Returns false if there is no room.
    #[must_use]
    #[inline]
    pub fn grow_front(&mut self, count: usize) -> bool {
        let Some(offset) = self.offset().checked_sub(count) else { return false };
        self.set_extent(offset, self.len() + count)
    }

    /// Removes the first `count` bytes, or all of a shorter frame.
    #[inline]
    pub fn shrink_front(&mut self, count: usize) {
        let count = count.min(self.len());
        self.set_extent(self.offset() + count, self.len() - count);
    }

    pub(crate) fn truncate(&mut self, len: usize) {
        self.set_extent(self.offset(), len.min(self.len()));
    }

    /// Whether a buffer fresh from a driver keeps the invariant and holds at most `max` bytes.
    /// Drivers chain a frame that is too long, and `net_null` reports any length it is told to.
    #[inline(always)]
    pub(crate) fn is_whole_within(&self, max: usize) -> bool {
        // SAFETY: pkt_len is a u32.
        let total = unsafe { self.field::<u32>(ffi::TL_MBUF_PKT_LEN).read() } as usize;
        total == self.len() && total <= max && self.offset() + total <= self.capacity()
    }

    /// Joins a chain into its first buffer, if it fits. A NIC rounds the size of its buffers down,
    /// the e1000e to a power of two, so it can chain a jumbo frame that one would hold.
    #[cold]
    pub(crate) fn join(&mut self) {
        // SAFETY: `self` owns the whole chain, and the call checks for room.
        unsafe { ffi::tl_mbuf_join(self.0.as_ptr()) }
    }

    /// Starts loading the frame's headers into the cache.
    #[inline(always)]
    pub(crate) fn prefetch_headers(&self) {
        prefetch(self.start());
    }

    /// Starts loading a buffer that has left the cache, without waiting for any of it: what it takes
    /// to send and free it, and the place where a received frame's headers are.
    #[inline(always)]
    pub fn prefetch(&self) {
        for offset in [0, ffi::TL_MBUF_SIZE / 2, ffi::TL_MBUF_SIZE + ffi::TL_MBUF_HEADROOM] {
            prefetch(self.field(offset));
        }
    }

    /// Starts loading the buffer's first cache line, and with it the address of its page.
    #[inline(always)]
    pub fn prefetch_page(&self) {
        prefetch(self.field(0));
    }

    #[inline]
    fn set_extent(&mut self, offset: usize, len: usize) -> bool {
        let fits = offset.saturating_add(len) <= self.capacity();
        if fits {
            // SAFETY: these are the fields' types, and both values are within the 16-bit capacity.
            unsafe {
                self.field::<u16>(ffi::TL_MBUF_DATA_OFF).write(offset as u16);
                self.field::<u16>(ffi::TL_MBUF_DATA_LEN).write(len as u16);
                self.field::<u32>(ffi::TL_MBUF_PKT_LEN).write(len as u32);
            }
        }
        fits
    }

    #[inline(always)]
    fn start(&self) -> *mut u8 {
        // SAFETY: buf_addr is a pointer.
        unsafe { self.field::<*mut u8>(ffi::TL_MBUF_BUF_ADDR).read() }.wrapping_add(self.offset())
    }

    #[inline(always)]
    fn offset(&self) -> usize {
        // SAFETY: data_off is a u16.
        unsafe { self.field::<u16>(ffi::TL_MBUF_DATA_OFF).read() }.into()
    }

    #[inline(always)]
    fn len(&self) -> usize {
        // SAFETY: data_len is a u16.
        unsafe { self.field::<u16>(ffi::TL_MBUF_DATA_LEN).read() }.into()
    }

    #[inline(always)]
    fn capacity(&self) -> usize {
        // SAFETY: buf_len is a u16.
        unsafe { self.field::<u16>(ffi::TL_MBUF_BUF_LEN).read() }.into()
    }

    /// The address of the field at `offset`, which the C compiler worked out.
    #[inline(always)]
    fn field<T>(&self, offset: u32) -> *mut T {
        self.0.as_ptr().wrapping_byte_add(offset as usize).cast()
    }
}

/// Starts loading the cache line in which `item` begins, without waiting for it.
#[inline(always)]
pub fn prefetch_line<T>(item: &T) {
    prefetch(std::ptr::from_ref(item).cast());
}

/// Starts loading a cache line for each 64 bytes of `item`, without waiting for them.
#[inline(always)]
pub fn prefetch_lines<T>(item: &T) {
    for offset in (0..size_of::<T>()).step_by(64) {
        prefetch(std::ptr::from_ref(item).cast::<u8>().wrapping_add(offset));
    }
}

#[inline(always)]
fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch of any address is harmless, and x86-64 always has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
}

impl Drop for Mbuf {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: `self` owns the buffer, and its pool is never freed.
        unsafe { ffi::tl_mbuf_free(self.0.as_ptr()) }
    }
}
