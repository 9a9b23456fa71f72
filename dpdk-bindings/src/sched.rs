//! DPDK's hierarchical scheduler with PIE, as a peer for the benchmarks.

use std::ptr::NonNull;

use crate::{Eal, Error, Mbuf, ffi};

/// One 100 Gbit/s port of `rte_sched`, whose packets all go to one best-effort queue of their pipe.
#[derive(Debug)]
pub struct Sched {
    port: NonNull<ffi::rte_sched_port>,
    pipes: u32,
}

impl Sched {
    /// `pipes` and `queue_size` are powers of two. `target_ms` is PIE's.
    ///
    /// # Errors
    /// If DPDK refuses the numbers, or has no memory for them.
    pub fn new(_eal: Eal, pipes: u32, queue_size: u16, target_ms: u16) -> Result<Self, Error> {
        // SAFETY: the EAL runs, and DPDK checks the numbers.
        let port = NonNull::new(unsafe { ffi::tl_sched_create(pipes, queue_size, target_ms) });
        port.map(|port| Self { port, pipes })
            .ok_or_else(|| Error::new("configure rte_sched", libc::EINVAL))
    }

    /// Empties `burst`, and returns how many of its packets were queued and not dropped.
    #[inline]
    pub fn enqueue(&mut self, burst: &mut Vec<Mbuf>) -> usize {
        let count = burst.len() as u32;
        // SAFETY: `Mbuf` is a transparent pointer, and the scheduler owns all of them from here on.
        unsafe {
            burst.set_len(0);
            ffi::tl_sched_enqueue(self.port.as_ptr(), self.pipes, burst.as_mut_ptr().cast(), count)
                as usize
        }
    }

    /// Appends packets to `burst`, up to its capacity.
    #[inline]
    pub fn dequeue(&mut self, burst: &mut Vec<Mbuf>) {
        let len = burst.len();
        let room = (burst.capacity() - burst.len()).min(1 << 16) as u32;
        if room > 0 {
            // SAFETY: the scheduler writes at most `room` buffers, which came to it as `Mbuf`s.
            unsafe {
                let count = ffi::tl_sched_dequeue(
                    self.port.as_ptr(),
                    burst.as_mut_ptr().add(len).cast(),
                    room,
                );
                burst.set_len(len + count as usize);
            }
        }
    }
}

impl Drop for Sched {
    fn drop(&mut self) {
        // SAFETY: `self` owns the port, which frees the packets that it holds.
        unsafe { ffi::tl_sched_free(self.port.as_ptr()) }
    }
}
