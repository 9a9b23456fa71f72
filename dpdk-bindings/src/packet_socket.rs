//! An AF_PACKET port that receives into, and sends from, DPDK's buffers.
//!
//! DPDK's own `net_af_packet` is not transparent enough for a switch. It hands over what the
//! host itself sends, cuts long frames short without saying so, reassembles IPv4 fragments,
//! and turns every outer VLAN tag into 0x8100. Its transmit call can also block.

use std::ffi::c_int;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::{ptr, slice};

use crate::error::{Error, check_os, last_errno};
use crate::socket::{self, set_option};
use crate::{Interface, Mbuf, Mempool, Promiscuity, Sent};

const RING_BYTES: usize = 4 << 20;
const BLOCK_BYTES: usize = 64 << 10;
/// The kernel's header, address and padding ahead of a frame in its slot.
const SLOT_HEADER: usize = 80;
/// Bounds what can wait in the kernel, so that the queue forms in the DualQ.
const SEND_BUFFER: c_int = 32 << 10;
const SEND_BATCH: usize = 32;
const MAC_ADDRESSES: usize = 12;

/// A socket and its mapped receive ring, which is `RING_BYTES` of equal slots.
#[derive(Debug)]
pub(crate) struct PacketSocket {
    pub(crate) fd: OwnedFd,
    ring: *mut u8,
    slot_bytes: usize,
    pool: Mempool,
    missed: AtomicU64,
}

// SAFETY: only `receive` touches the ring, and it has a single caller.
unsafe impl Send for PacketSocket {}
// SAFETY: as for `Send`.
unsafe impl Sync for PacketSocket {}

impl PacketSocket {
    pub(crate) fn open(
        interface: &Interface,
        pool: Mempool,
        max_frame: u16,
    ) -> Result<Self, Error> {
        let fd = Promiscuity::new(interface)?.socket;
        let slot_bytes =
            (usize::from(max_frame) + SLOT_HEADER).next_power_of_two().min(BLOCK_BYTES);
        let ring = libc::tpacket_req {
            tp_block_size: BLOCK_BYTES as u32,
            tp_block_nr: (RING_BYTES / BLOCK_BYTES) as u32,
            tp_frame_size: slot_bytes as u32,
            tp_frame_nr: (RING_BYTES / slot_bytes) as u32,
        };
        let version = libc::tpacket_versions::TPACKET_V2 as c_int;
        set_option(&fd, libc::SOL_PACKET, libc::PACKET_VERSION, version)?;
        set_option(&fd, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1 as c_int)?;
        set_option(&fd, libc::SOL_PACKET, libc::PACKET_RX_RING, ring)?;
        set_option(&fd, libc::SOL_SOCKET, libc::SO_SNDBUF, SEND_BUFFER)?;

        let (raw, access) = (fd.as_raw_fd(), libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: the kernel chooses the address, so the mapping replaces nothing.
        let ring =
            unsafe { libc::mmap(ptr::null_mut(), RING_BYTES, access, libc::MAP_SHARED, raw, 0) };
        if ring == libc::MAP_FAILED {
            return Err(Error::new("map the receive ring", last_errno()));
        }
        let this = Self { fd, ring: ring.cast(), slot_bytes, pool, missed: AtomicU64::new(0) };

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
        Ok(this)
    }

    /// Moves up to `max` frames from the ring to `burst`, starting at the byte offset `cursor`.
    /// Returns how many of them were discarded for being longer than `max_frame`.
    ///
    /// # Safety
    /// Calls do not overlap, and `cursor` is 0 at first and changed only here.
    pub(crate) unsafe fn receive(
        &self,
        cursor: &mut usize,
        burst: &mut Vec<Mbuf>,
        max: usize,
        max_frame: usize,
    ) -> u64 {
        let mut oversize = 0;
        for _ in 0..max {
            let slot = self.ring.wrapping_add(*cursor);
            // SAFETY: the cursor is at a slot, which starts with an aligned status word.
            let status = unsafe { AtomicU32::from_ptr(slot.cast()) };
            if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
                break;
            }
            // SAFETY: the kernel leaves the slot alone until we hand it back below.
            let (header, bytes) = unsafe {
                (
                    slot.cast::<libc::tpacket2_hdr>().read(),
                    slice::from_raw_parts(slot, self.slot_bytes),
                )
            };
            let (start, len) = (usize::from(header.tp_mac), header.tp_len as usize);
            let frame =
                bytes.get(start..start + len).filter(|_| header.tp_len == header.tp_snaplen);
            // The kernel takes the outer VLAN tag out of the frame; we put it back.
            let tag = (u32::from(header.tp_vlan_tpid) << 16 | u32::from(header.tp_vlan_tci))
                .to_be_bytes();
            let tag: &[u8] =
                if header.tp_status & libc::TP_STATUS_VLAN_VALID != 0 { &tag } else { &[] };
            match frame.filter(|frame| frame.len() + tag.len() <= max_frame) {
                None => oversize += 1,
                Some(frame) => {
                    // With the pool empty, the frame waits in the ring.
                    let Some(mut mbuf) = self.pool.allocate(len + tag.len()) else { break };
                    let (addresses, rest) = frame.split_at(MAC_ADDRESSES.min(len));
                    let (front, back) = mbuf.data_mut().split_at_mut(addresses.len() + tag.len());
                    front[..addresses.len()].copy_from_slice(addresses);
                    front[addresses.len()..].copy_from_slice(tag);
                    back.copy_from_slice(rest);
                    burst.push(mbuf);
                }
            }
            status.store(libc::TP_STATUS_KERNEL, Ordering::Release);
            *cursor = (*cursor + self.slot_bytes) % RING_BYTES;
        }
        oversize
    }

    /// Sends from the front of `burst` until the kernel has no room.
    pub(crate) fn transmit(&self, burst: &mut Vec<Mbuf>) -> Sent {
        let mut sent = Sent::default();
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
        // SAFETY: both are plain data, for which zeros are valid.
        let (mut vectors, mut messages): ([libc::iovec; SEND_BATCH], [libc::mmsghdr; SEND_BATCH]) =
            unsafe { std::mem::zeroed() };
        for ((mbuf, vector), message) in burst.iter().zip(&mut vectors).zip(&mut messages) {
            vector.iov_base = mbuf.data().as_ptr().cast_mut().cast();
            vector.iov_len = mbuf.data().len();
            message.msg_hdr.msg_iov = vector;
            message.msg_hdr.msg_iovlen = 1;
        }
        let (fd, count) = (self.fd.as_raw_fd(), burst.len().min(SEND_BATCH) as u32);
        // SAFETY: the first `count` messages point at vectors and frames that outlive the call.
        let status =
            unsafe { libc::sendmmsg(fd, messages.as_mut_ptr(), count, libc::MSG_DONTWAIT) };
        usize::try_from(status).map_err(|_| last_errno())
    }

    /// The frames that found the ring full.
    pub(crate) fn missed(&self) -> u64 {
        // Reading the kernel's counters, packets and drops, resets them.
        let counters =
            socket::option(self.fd.as_raw_fd(), libc::SOL_PACKET, libc::PACKET_STATISTICS);
        let new = counters.map_or(0, |[_, drops]| u64::from(drops));
        self.missed.fetch_add(new, Ordering::Relaxed) + new
    }
}

impl Drop for PacketSocket {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `open` made, and nothing borrows from it.
        unsafe { libc::munmap(self.ring.cast(), RING_BYTES) };
    }
}
