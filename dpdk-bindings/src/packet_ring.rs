//! The receiving half of a packet socket: a ring of slots that the kernel fills.
//!
//! A frame that no slot holds, as one of segmentation offload, has its start in the ring and the
//! whole in the socket's own queue, in the same order.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering};
use std::{ptr, slice};

use crate::error::{Error, last_errno};
use crate::socket::set_option;
use crate::{Mbuf, Mempool};

const RING_BYTES: usize = 4 << 20;
const BLOCK_BYTES: usize = 64 << 10;
/// The kernel's headers, address and padding ahead of a frame in its slot.
const SLOT_HEADER: usize = 96;
/// The longest IP packet, with room for its framing.
const LONGEST: usize = (64 << 10) + 256;
const MAC_ADDRESSES: usize = 12;
const VLAN_TAG: usize = 4;
/// The length of `virtio_net_hdr`, which goes ahead of every frame in either direction.
pub(crate) const VIRTIO: usize = 10;
/// The offset of its `gso_type`, which is 0 for a frame of one packet.
const GSO_TYPE: usize = 1;

/// Does what a frame's sender left to its NIC. It is given the frame's `virtio_net_hdr`, the frame, a
/// number from 0 up, and a buffer. It writes the packet of that number, and returns its length, or
/// `None` if there is no such packet or no room for it.
pub type OffloadFn = fn([u8; VIRTIO], &[u8], usize, &mut [u8]) -> Option<usize>;

/// The one reader's place in the ring.
#[derive(Debug)]
pub(crate) struct Cursor {
    slot: usize,
    /// The packets that the slot's frame has given so far.
    packets: usize,
    /// That frame behind its `virtio_net_hdr`, once it has been read from the socket's queue.
    whole: Vec<u8>,
    pub(crate) offload_fn: OffloadFn,
}

impl Cursor {
    pub(crate) fn new(has_ring: bool) -> Self {
        let whole = Vec::with_capacity(if has_ring { VIRTIO + LONGEST } else { 0 });
        Self { slot: 0, packets: 0, whole, offload_fn: copy_as_it_is }
    }
}

/// The [`OffloadFn`] that does no work: each frame is one packet.
fn copy_as_it_is(_: [u8; VIRTIO], frame: &[u8], index: usize, out: &mut [u8]) -> Option<usize> {
    if index > 0 {
        return None;
    }
    out.get_mut(..frame.len())?.copy_from_slice(frame);
    Some(frame.len())
}

/// The frames that gave no packet.
#[derive(Default)]
pub(crate) struct Losses {
    pub(crate) oversize: u64,
    /// Those for which the socket's queue had no room.
    pub(crate) missed: u64,
}

#[derive(Debug)]
pub(crate) struct Ring {
    map: *mut u8,
    slot_bytes: usize,
    pool: Mempool,
}

// SAFETY: only `receive` touches the mapping, and it has a single caller.
unsafe impl Send for Ring {}
// SAFETY: as for `Send`.
unsafe impl Sync for Ring {}

impl Ring {
    pub(crate) fn new(fd: &OwnedFd, pool: Mempool, max_frame: u16) -> Result<Self, Error> {
        let slot_bytes =
            (usize::from(max_frame) + SLOT_HEADER).next_power_of_two().min(BLOCK_BYTES);
        let ring = libc::tpacket_req {
            tp_block_size: BLOCK_BYTES as u32,
            tp_block_nr: (RING_BYTES / BLOCK_BYTES) as u32,
            tp_frame_size: slot_bytes as u32,
            tp_frame_nr: (RING_BYTES / slot_bytes) as u32,
        };
        let version = libc::tpacket_versions::TPACKET_V2 as i32;
        set_option(fd, libc::SOL_PACKET, libc::PACKET_VERSION, version)?;
        set_option(fd, libc::SOL_PACKET, libc::PACKET_VNET_HDR, 1_i32)?;
        set_option(fd, libc::SOL_PACKET, libc::PACKET_COPY_THRESH, 1_i32)?;
        set_option(fd, libc::SOL_PACKET, libc::PACKET_RX_RING, ring)?;
        // Without CAP_NET_ADMIN, `net.core.rmem_max` caps it.
        set_option(fd, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, RING_BYTES as i32)
            .or_else(|_| set_option(fd, libc::SOL_SOCKET, libc::SO_RCVBUF, RING_BYTES as i32))?;

        let raw = fd.as_raw_fd();
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the kernel chooses the address, so the mapping replaces nothing.
        let map =
            unsafe { libc::mmap(ptr::null_mut(), RING_BYTES, access, libc::MAP_SHARED, raw, 0) };
        if map == libc::MAP_FAILED {
            return Err(Error::new("map the receive ring", last_errno()));
        }
        Ok(Self { map: map.cast(), slot_bytes, pool })
    }

    /// Adds up to `max` packets of at most `max_frame` bytes to `burst`.
    ///
    /// # Safety
    /// Calls do not overlap, and all have the same `cursor`.
    pub(crate) unsafe fn receive(
        &self,
        fd: &OwnedFd,
        cursor: &mut Cursor,
        burst: &mut Vec<Mbuf>,
        max: usize,
        max_frame: usize,
    ) -> Losses {
        let mut losses = Losses::default();
        for _ in 0..max {
            let slot = self.map.wrapping_add(cursor.slot);
            // SAFETY: the cursor is at a slot, which starts with an aligned status word.
            let status = unsafe { AtomicU32::from_ptr(slot.cast()) };
            if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
                break;
            }
            // With the pool empty, the frame waits in the ring.
            let Some(mut mbuf) = self.pool.allocate(max_frame) else { break };
            // SAFETY: the kernel leaves the slot alone until we hand it back below.
            let header = unsafe { slot.cast::<libc::tpacket2_hdr>().read() };
            // SAFETY: as above.
            let bytes = unsafe { slice::from_raw_parts(slot, self.slot_bytes) };
            let start = usize::from(header.tp_mac).saturating_sub(VIRTIO);
            let len = header.tp_len as usize;
            let is_queued = header.tp_status & libc::TP_STATUS_COPY != 0;
            if is_queued && cursor.packets == 0 {
                read_whole(fd, &mut cursor.whole);
            }
            let bytes = bytes.get(start..).unwrap_or_default();
            let is_merged = bytes.get(GSO_TYPE).is_some_and(|&kind| kind != 0);
            let source = if is_queued { &cursor.whole[..] } else { bytes };
            let frame = source.get(..VIRTIO + len).and_then(<[u8]>::split_first_chunk);
            let tag = (header.tp_status & libc::TP_STATUS_VLAN_VALID != 0)
                .then_some(u32::from(header.tp_vlan_tpid) << 16 | u32::from(header.tp_vlan_tci));
            let written = match frame {
                Some((&virtio, frame)) => fill(&mut mbuf, tag, |out| {
                    (cursor.offload_fn)(virtio, frame, cursor.packets, out)
                }),
                None => false,
            };
            if written {
                burst.push(mbuf);
                cursor.packets += 1;
                if is_merged {
                    continue;
                }
            } else if frame.is_none() && is_merged && !is_queued {
                losses.missed += 1;
            } else if cursor.packets == 0 {
                losses.oversize += 1;
            }
            status.store(libc::TP_STATUS_KERNEL, Ordering::Release);
            cursor.slot = (cursor.slot + self.slot_bytes) % RING_BYTES;
            cursor.packets = 0;
        }
        losses
    }
}

/// Takes the next frame of the socket's queue, or as much of it as `whole` has capacity for.
fn read_whole(fd: &OwnedFd, whole: &mut Vec<u8>) {
    // SAFETY: the kernel writes at most the capacity, and tells how many bytes it wrote.
    let mut read = || unsafe {
        let len = libc::recv(
            fd.as_raw_fd(),
            whole.as_mut_ptr().cast(),
            whole.capacity(),
            libc::MSG_DONTWAIT,
        );
        whole.set_len(len.max(0) as usize);
        len >= 0
    };
    // A link that has been down leaves an error, which comes out ahead of the frame.
    let has_failed = !read();
    if has_failed && last_errno() == libc::ENETDOWN {
        read();
    }
}

/// Has `write` fill `mbuf`, and puts back the outer VLAN tag, which the kernel keeps apart.
fn fill(mbuf: &mut Mbuf, tag: Option<u32>, write: impl FnOnce(&mut [u8]) -> Option<usize>) -> bool {
    let bytes = mbuf.data_mut();
    let room = if tag.is_some() { VLAN_TAG } else { 0 };
    let Some(len) = bytes.get_mut(room..).and_then(write) else { return false };
    if let Some((tag, front)) = tag.zip(bytes.get_mut(..MAC_ADDRESSES + VLAN_TAG)) {
        front.copy_within(VLAN_TAG.., 0);
        front[MAC_ADDRESSES..].copy_from_slice(&tag.to_be_bytes());
    }
    mbuf.truncate(room.saturating_add(len));
    true
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and nothing borrows from it.
        unsafe { libc::munmap(self.map.cast(), RING_BYTES) };
    }
}
