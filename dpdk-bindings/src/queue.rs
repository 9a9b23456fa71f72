//! A port's receive and transmit queues, the same for a DPDK device and a packet socket.

use std::os::fd::{AsFd, BorrowedFd};
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::eal::control_lock;
use crate::packet_ring::{Cursor, OffloadFn};
use crate::port::Backend;
use crate::{Mbuf, ffi};

/// A port's receive queue.
#[derive(Debug)]
pub struct RxQueue {
    backend: Arc<Backend>,
    queue: u16,
    max_frame: usize,
    cursor: Cursor,
    counter: Arc<Counter>,
}

/// A port's transmit queue.
#[derive(Debug)]
pub struct TxQueue {
    backend: Arc<Backend>,
    queue: u16,
    counter: Arc<Counter>,
}

/// What became of the frames that a [`TxQueue`] took.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct TxResult {
    /// Frames that the driver accepted.
    pub accepted: usize,
    /// Frames that it refused for good, which are freed.
    pub failed: usize,
}

/// What one queue has passed since its port was started.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueueCount {
    /// Frames that were received, or that the driver accepted for sending.
    pub packets: u64,
    /// The bursts for which a transmit ring had too little room.
    pub times_full: u64,
}

/// Only its queue writes it. It has cache lines of its own, so that workers share none.
#[derive(Debug, Default)]
#[repr(align(128))]
pub(crate) struct Counter {
    packets: AtomicU64,
    times_full: AtomicU64,
}

impl Counter {
    pub(crate) fn read(&self) -> QueueCount {
        QueueCount {
            packets: self.packets.load(Ordering::Relaxed),
            times_full: self.times_full.load(Ordering::Relaxed),
        }
    }
}

/// With one writer, this needs no locked instruction.
#[inline(always)]
fn add(counter: &AtomicU64, count: u64) {
    counter.store(counter.load(Ordering::Relaxed) + count, Ordering::Relaxed);
}

impl RxQueue {
    pub(crate) fn new(backend: Arc<Backend>, queue: u16, max_frame: u16) -> Self {
        let cursor = Cursor::new(matches!(*backend, Backend::Socket(_)));
        Self { backend, queue, max_frame: max_frame.into(), cursor, counter: Arc::default() }
    }

    pub(crate) fn counter(&self) -> Arc<Counter> {
        self.counter.clone()
    }

    /// Appends received frames to `burst`, up to its capacity: this never allocates.
    /// Returns the number of further frames that were discarded for being too long.
    #[inline(always)]
    pub fn receive(&mut self, burst: &mut Vec<Mbuf>) -> u64 {
        let before = burst.len();
        let oversize = self.receive_uncounted(burst);
        add(&self.counter.packets, (burst.len() - before) as u64 + oversize);
        oversize
    }

    #[inline(always)]
    fn receive_uncounted(&mut self, burst: &mut Vec<Mbuf>) -> u64 {
        let first = burst.len();
        let room = (burst.capacity() - first).min(u16::MAX.into());
        let id = match &*self.backend {
            Backend::Device { device, .. } => device.id,
            // SAFETY: a socket has one `RxQueue`, which is borrowed exclusively and owns the cursor.
            Backend::Socket(socket) => unsafe {
                return socket.receive(&mut self.cursor, burst, room, self.max_frame);
            },
        };
        // SAFETY: the port is started and this is its queue's only handle. `Mbuf` is a
        // transparent pointer, and the driver gives us `count` of them, at most `room`.
        // Any that break `Mbuf`'s invariant are freed below, before anything reads them.
        unsafe {
            let count =
                ffi::tl_rx_burst(id, self.queue, burst.as_mut_ptr().add(first).cast(), room as u16);
            burst.set_len(first + usize::from(count));
        }
        let is_whole = |mbuf: &Mbuf| {
            mbuf.prefetch_headers();
            mbuf.is_whole_within(self.max_frame)
        };
        if burst[first..].iter().all(is_whole) {
            return 0;
        }
        for mbuf in &mut burst[first..] {
            mbuf.join();
        }
        let discarded = burst.extract_if(first.., |mbuf| !mbuf.is_whole_within(self.max_frame));
        discarded.count() as u64
    }

    /// The frames that its port has had no room for, in any queue. A NIC may take a while to tell.
    pub fn missed_by_port(&self) -> u64 {
        self.backend.stats().rx_missed
    }

    /// The time by the clock that stamps its frames, in ticks of the device's own, if it has one.
    pub fn clock(&self) -> Option<u64> {
        let Backend::Device { device, .. } = &*self.backend else { return None };
        let mut ticks = 0;
        let _control = control_lock();
        // SAFETY: the port is started, the lock is held and `ticks` outlives the call.
        (unsafe { ffi::tl_port_clock(device.id, &mut ticks) } == 0).then_some(ticks)
    }

    /// Has a packet socket pass each frame through `offload_fn`. Without one, checksums stay as the
    /// sender left them, and a frame of segmentation offload is too long. Other ports ignore it.
    pub fn set_offload_fn(&mut self, offload_fn: OffloadFn) {
        self.cursor.offload_fn = offload_fn;
    }

    /// A descriptor that polls readable while frames wait, if the port has one.
    pub fn wake_fd(&self) -> Option<BorrowedFd<'_>> {
        match &*self.backend {
            Backend::Device { xdp_socket, .. } => {
                // SAFETY: the socket is open until the device, which `self` holds, closes.
                xdp_socket.map(|fd| unsafe { BorrowedFd::borrow_raw(fd) })
            }
            Backend::Socket(socket) => Some(socket.fd.as_fd()),
        }
    }
}

impl TxQueue {
    pub(crate) fn new(backend: Arc<Backend>, queue: u16) -> Self {
        Self { backend, queue, counter: Arc::default() }
    }

    pub(crate) fn counter(&self) -> Arc<Counter> {
        self.counter.clone()
    }

    /// Hands the driver frames from the front of `burst`. What it has no room for stays there.
    #[inline]
    pub fn transmit(&mut self, burst: &mut Vec<Mbuf>) -> TxResult {
        let sent = self.transmit_uncounted(burst);
        add(&self.counter.packets, sent.accepted as u64);
        if !burst.is_empty() {
            add(&self.counter.times_full, 1);
        }
        sent
    }

    #[inline(always)]
    fn transmit_uncounted(&mut self, burst: &mut Vec<Mbuf>) -> TxResult {
        let id = match &*self.backend {
            Backend::Device { device, .. } => device.id,
            Backend::Socket(socket) => return socket.transmit(burst),
        };
        let len = burst.len();
        let start = burst.as_mut_ptr();
        // SAFETY: the port is started and this is its queue's only handle. The driver owns the
        // first `accepted` buffers from here on, so the rest are moved over them without a drop.
        unsafe {
            let offered = len.min(u16::MAX.into()) as u16;
            let accepted = usize::from(ffi::tl_tx_burst(id, self.queue, start.cast(), offered));
            if accepted < len {
                ptr::copy(start.add(accepted), start, len - accepted);
            }
            burst.set_len(len - accepted);
            TxResult { accepted, failed: 0 }
        }
    }
}
