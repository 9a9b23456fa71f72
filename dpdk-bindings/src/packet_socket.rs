//! An AF_PACKET port that receives into, and sends from, DPDK's buffers.
//!
//! DPDK's own `net_af_packet` is not transparent enough for a switch. It hands over what the
//! host itself sends, cuts long frames short without saying so, reassembles IPv4 fragments,
//! and turns every outer VLAN tag into 0x8100. Its transmit call can also block.

use std::ffi::c_int;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};

use crate::error::{Error, check_os, last_errno};
use crate::packet_ring::{Cursor, Ring, VIRTIO};
use crate::socket::{self, set_option};
use crate::{Interface, Mbuf, Mempool, PromiscuousGuard, TxResult};

/// Bounds what can wait in the kernel, so that the queue forms in the DualQ.
const SEND_BUFFER: c_int = 32 << 10;
const SEND_BATCH: usize = 32;

#[derive(Debug)]
pub(crate) struct PacketSocket {
    pub(crate) fd: OwnedFd,
    ring: Ring,
    missed: AtomicU64,
}

impl PacketSocket {
    pub(crate) fn open(
        interface: &Interface,
        pool: Mempool,
        max_frame: u16,
    ) -> Result<Self, Error> {
        let fd = PromiscuousGuard::new(interface)?.socket;
        set_option(&fd, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1 as c_int)?;
        set_option(&fd, libc::SOL_SOCKET, libc::SO_SNDBUF, SEND_BUFFER)?;
        let raw = fd.as_raw_fd();
        let ring = Ring::new(&fd, pool, max_frame)?;

        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
            sll_ifindex: interface.index,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let size = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the kernel reads `size` bytes of `address`.
        check_os(unsafe { libc::bind(raw, (&raw const address).cast(), size) }, "bind the socket")?;
        Ok(Self { fd, ring, missed: AtomicU64::new(0) })
    }

    /// Adds up to `max` packets to `burst`. Returns how many frames were too long for `max_frame`.
    ///
    /// # Safety
    /// Calls do not overlap, and all have the same `cursor`.
    pub(crate) unsafe fn receive(
        &self,
        cursor: &mut Cursor,
        burst: &mut Vec<Mbuf>,
        max: usize,
        max_frame: usize,
    ) -> u64 {
        // SAFETY: the caller vouches for the same.
        let losses = unsafe { self.ring.receive(&self.fd, cursor, burst, max, max_frame) };
        if losses.missed > 0 {
            self.missed.fetch_add(losses.missed, Ordering::Relaxed);
        }
        losses.oversize
    }

    /// Sends from the front of `burst` until the kernel has no room.
    pub(crate) fn transmit(&self, burst: &mut Vec<Mbuf>) -> TxResult {
        let mut sent = TxResult::default();
        while !burst.is_empty() {
            match self.send_batch(burst) {
                Ok(0) | Err(libc::EAGAIN | libc::EINTR) => break,
                Ok(count) => {
                    burst.drain(..count);
                    sent.accepted += count;
                }
                // The kernel dropped this frame, and would drop it again.
                Err(_) => {
                    burst.remove(0);
                    sent.failed += 1;
                }
            }
        }
        sent
    }

    fn send_batch(&self, burst: &[Mbuf]) -> Result<usize, c_int> {
        /// The frame is finished: it asks nothing of the kernel.
        static NO_OFFLOAD: [u8; VIRTIO] = [0; VIRTIO];
        let part = |bytes: &[u8]| libc::iovec {
            iov_base: bytes.as_ptr().cast_mut().cast(),
            iov_len: bytes.len(),
        };
        let mut vectors = [[part(&NO_OFFLOAD); 2]; SEND_BATCH];
        // SAFETY: it is plain data, for which zeros are valid.
        let mut messages: [libc::mmsghdr; SEND_BATCH] = unsafe { std::mem::zeroed() };
        for ((mbuf, vector), message) in burst.iter().zip(&mut vectors).zip(&mut messages) {
            vector[1] = part(mbuf.data());
            message.msg_hdr.msg_iov = vector.as_mut_ptr();
            message.msg_hdr.msg_iovlen = 2;
        }
        let fd = self.fd.as_raw_fd();
        let count = burst.len().min(SEND_BATCH) as u32;
        // SAFETY: the first `count` messages point at vectors and frames that outlive the call.
        let status =
            unsafe { libc::sendmmsg(fd, messages.as_mut_ptr(), count, libc::MSG_DONTWAIT) };
        usize::try_from(status).map_err(|_| last_errno())
    }

    /// The frames that found the ring full.
    pub(crate) fn missed(&self) -> u64 {
        // Reading the kernel's counters, packets and drops, resets them.
        let counters = socket::option::<u32, 2>(
            self.fd.as_raw_fd(),
            libc::SOL_PACKET,
            libc::PACKET_STATISTICS,
        );
        let new = counters.map_or(0, |[_, drops]| u64::from(drops));
        self.missed.fetch_add(new, Ordering::Relaxed) + new
    }
}
