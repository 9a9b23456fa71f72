//! A pool of packet buffers, which lasts until the process ends.

use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use crate::eal::control_lock;
use crate::error::{Error, c_string, check};
use crate::{Eal, Mbuf, ffi};

static POOLS: AtomicU32 = AtomicU32::new(0);
static IS_LAST: AtomicBool = AtomicBool::new(false);

/// A handle to a pool of equal packet buffers.
#[derive(Debug, Clone, Copy)]
pub struct Mempool {
    pub(crate) raw: *mut ffi::rte_mempool,
    size: u32,
}

// SAFETY: the pool is multi-producer and multi-consumer, and is never freed.
unsafe impl Send for Mempool {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mempool {}

impl Mempool {
    /// The most buffers that one thread's cache can keep from the other threads.
    pub const CACHE: u32 = ffi::TL_POOL_CACHE * 2;

    /// Makes `size` buffers that each hold `frame` bytes after the headroom,
    /// on NUMA node `node` if one is given.
    ///
    /// # Errors
    /// If memory is short, or `frame` is beyond a buffer's 16-bit length. Where there are to be
    /// several pools, make them before any NIC is started.
    pub fn new(_eal: Eal, size: u32, frame: u16, node: Option<u16>) -> Result<Self, Error> {
        static NAMES: AtomicU32 = AtomicU32::new(0);
        let action = format!("allocate {size} packet buffers");
        let name = c_string(&format!("twolane{}", NAMES.fetch_add(1, Ordering::Relaxed)))?;
        let room = frame.checked_add(ffi::TL_MBUF_HEADROOM as u16);
        let room = room.ok_or_else(|| Error::new(&action, libc::EINVAL))?;
        // Under this lock no port is being started.
        let _control = control_lock();
        if IS_LAST.load(Ordering::Relaxed) {
            return Err(Error::new("make a second pool once a NIC has been started", libc::EBUSY));
        }
        let mut raw = ptr::null_mut();
        let node = node.map_or(-1, i32::from);
        // SAFETY: the EAL runs, and the name and `raw` outlive the call.
        check(unsafe { ffi::tl_pool_create(name.as_ptr(), size, room, node, &mut raw) }, &action)?;
        POOLS.fetch_add(1, Ordering::Relaxed);
        Ok(Self { raw, size })
    }

    /// Whether a NIC may free every buffer to one pool, which is faster. If so, there can be no other.
    pub(crate) fn is_only_one() -> bool {
        let is_only_one = POOLS.load(Ordering::Relaxed) == 1;
        IS_LAST.fetch_or(is_only_one, Ordering::Relaxed);
        is_only_one
    }

    /// Gives up the few buffers that DPDK's AF_XDP driver could not reach. Call it before any use.
    pub fn fit_to_xdp(&mut self) {
        // SAFETY: `raw` is a pool, and has memory.
        self.size = self.size.saturating_sub(unsafe { ffi::tl_pool_fit_to_xdp(self.raw) });
    }

    /// An upper estimate of the memory, in bytes, that [`new`](Self::new) takes.
    pub fn footprint(size: u32, frame: u16) -> u64 {
        // The pool's own header, padding that spreads buffers over channels, and the free ring.
        const BOOKKEEPING: u32 = 64 + 128 + 16;
        let each = ffi::TL_MBUF_SIZE + ffi::TL_MBUF_HEADROOM + BOOKKEEPING + u32::from(frame);
        u64::from(size) * u64::from(each)
    }

    /// A frame of `len` bytes of unspecified value.
    /// Returns `None` if the pool is empty or its buffers are too short.
    pub fn allocate(&self, len: usize) -> Option<Mbuf> {
        // SAFETY: `raw` is a pool of packet buffers.
        unsafe { Mbuf::allocate(self.raw, len) }
    }

    /// The number of buffers, free or not.
    pub fn size(&self) -> u32 {
        self.size
    }

    /// The number of free buffers. It is exact only while no other thread uses the pool.
    pub fn available(&self) -> u32 {
        // SAFETY: `raw` is a pool.
        unsafe { ffi::rte_mempool_avail_count(self.raw) }
    }
}
