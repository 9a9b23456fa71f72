//! A started port and its queues, the same for a DPDK device and a packet socket.

use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, RawFd};
use std::ptr;
use std::sync::Arc;

use crate::packet_ring::{Cursor, Finisher};
use crate::packet_socket::PacketSocket;
use crate::{Device, Error, Interface, Mbuf, Mempool, ffi, socket};

#[derive(Debug)]
enum Backend {
    Device { device: Device, xdp_socket: Option<RawFd> },
    Socket(PacketSocket),
}

/// How to start a [`Device`].
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct PortOptions {
    /// The MTU.
    pub mtu: u16,
    /// Longer frames are discarded on arrival.
    pub max_frame: u16,
    /// The receive queues, over which RSS spreads the flows.
    pub rx_queues: u16,
    /// The transmit queues; see [`Port::another_tx_queue`].
    pub tx_queues: u16,
    /// The receive ring's length, which the driver may adjust.
    pub rx_ring: u16,
    /// The transmit ring's length, likewise.
    pub tx_ring: u16,
    /// Whether this is a NIC, which is made to ignore pause frames and to accept stacked tags.
    pub is_physical: bool,
}

impl PortOptions {
    /// For a virtual device with rings of 2,048.
    pub fn new(mtu: u16, max_frame: u16) -> Self {
        Self {
            mtu,
            max_frame,
            rx_queues: 1,
            tx_queues: 1,
            rx_ring: 2048,
            tx_ring: 2048,
            is_physical: false,
        }
    }
}

/// The control side of a started port. It closes once this and its queues are dropped.
#[derive(Debug)]
pub struct Port {
    backend: Arc<Backend>,
    /// The transmit queues that have not been handed out.
    spare_tx: Range<u16>,
}

/// A port's receive queue.
#[derive(Debug)]
pub struct RxQueue {
    backend: Arc<Backend>,
    queue: u16,
    max_frame: usize,
    cursor: Cursor,
}

/// A port's transmit queue.
#[derive(Debug)]
pub struct TxQueue {
    backend: Arc<Backend>,
    queue: u16,
}

/// What became of the frames that a [`TxQueue`] took.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sent {
    /// Frames that the driver accepted.
    pub accepted: usize,
    /// Frames that it refused for good, which are freed.
    pub failed: usize,
}

/// Losses that the device or the kernel counted, outside the application's view.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeviceStats {
    /// Frames that found no room in the receive ring, or no buffer that would hold them.
    pub rx_missed: u64,
    /// Frames that were received damaged or too long.
    pub rx_errors: u64,
    /// Frames that were accepted but not sent.
    pub tx_errors: u64,
}

impl Port {
    /// Starts `device` and returns its first transmit queue with it.
    ///
    /// # Errors
    /// If the driver refuses a step; the device is then closed.
    pub fn start(
        device: Device,
        pool: &Mempool,
        options: PortOptions,
    ) -> Result<(Self, Vec<RxQueue>, TxQueue), Error> {
        let before = socket::xdp_sockets();
        device.start(pool, options)?;
        let xdp_socket = socket::xdp_sockets().into_iter().find(|fd| !before.contains(fd));
        Ok(Self::split(
            Backend::Device { device, xdp_socket },
            [options.rx_queues.max(1), options.tx_queues],
            options.max_frame,
        ))
    }

    /// Opens `interface` through AF_PACKET, in promiscuous mode.
    /// Received frames longer than `max_frame` are discarded.
    ///
    /// # Errors
    /// If the process lacks `CAP_NET_RAW`, or the interface is gone.
    pub fn open_packet_socket(
        interface: &Interface,
        pool: &Mempool,
        max_frame: u16,
    ) -> Result<(Self, Vec<RxQueue>, TxQueue), Error> {
        let socket = PacketSocket::open(interface, *pool, max_frame)?;
        Ok(Self::split(Backend::Socket(socket), [1, u16::MAX], max_frame))
    }

    fn split(
        backend: Backend,
        [queues, tx_queues]: [u16; 2],
        max_frame: u16,
    ) -> (Self, Vec<RxQueue>, TxQueue) {
        let backend = Arc::new(backend);
        let rx = (0..queues)
            .map(|queue| RxQueue {
                backend: backend.clone(),
                queue,
                max_frame: max_frame.into(),
                cursor: Cursor::new(matches!(*backend, Backend::Socket(_))),
            })
            .collect();
        (
            Self { backend: backend.clone(), spare_tx: 1..tx_queues },
            rx,
            TxQueue { backend, queue: 0 },
        )
    }

    /// A transmit queue for another thread. A packet socket has any number.
    pub fn another_tx_queue(&mut self) -> Option<TxQueue> {
        Some(TxQueue { queue: self.spare_tx.next()?, backend: self.backend.clone() })
    }

    /// Makes the port receive frames for every address.
    ///
    /// # Errors
    /// If the driver cannot.
    pub fn set_promiscuous(&self) -> Result<(), Error> {
        match &*self.backend {
            Backend::Device { device, .. } => device.set_promiscuous(),
            Backend::Socket(_) => Ok(()),
        }
    }

    /// The speed in Mbit/s that a DPDK driver reports, while the link is up. It is 0 if unknown.
    pub fn link_speed(&self) -> Option<u32> {
        match &*self.backend {
            Backend::Device { device, .. } => device.link_speed(),
            Backend::Socket(_) => None,
        }
    }

    /// The device's own loss counters.
    pub fn stats(&self) -> DeviceStats {
        match &*self.backend {
            Backend::Device { device, xdp_socket: None } => device.stats(),
            // AF_XDP counts each frame that it has no room for as an error, though we send it later.
            Backend::Device { device, .. } => DeviceStats { tx_errors: 0, ..device.stats() },
            Backend::Socket(socket) => {
                DeviceStats { rx_missed: socket.missed(), ..DeviceStats::default() }
            }
        }
    }
}

impl RxQueue {
    /// Appends received frames to `burst`, up to its capacity: this never allocates.
    /// Returns the number of further frames that were discarded for being too long.
    #[inline]
    pub fn receive(&mut self, burst: &mut Vec<Mbuf>) -> u64 {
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
        let mut whole = true;
        for mbuf in &burst[first..] {
            mbuf.prefetch_headers();
            whole &= mbuf.is_whole_within(self.max_frame);
        }
        if whole {
            return 0;
        }
        burst[first..].iter_mut().for_each(Mbuf::join);
        burst.extract_if(first.., |mbuf| !mbuf.is_whole_within(self.max_frame)).count() as u64
    }

    /// Has a packet socket pass each frame through `finisher`. Without one, checksums stay as the
    /// sender left them, and a frame of segmentation offload is too long. Other ports ignore it.
    pub fn set_finisher(&mut self, finisher: Finisher) {
        self.cursor.finisher = finisher;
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
    /// Hands the driver frames from the front of `burst`. What it has no room for stays there.
    #[inline]
    pub fn transmit(&mut self, burst: &mut Vec<Mbuf>) -> Sent {
        let id = match &*self.backend {
            Backend::Device { device, .. } => device.id,
            Backend::Socket(socket) => return socket.transmit(burst),
        };
        let (len, start) = (burst.len(), burst.as_mut_ptr());
        // SAFETY: the port is started and this is its queue's only handle. The driver owns the
        // first `accepted` buffers from here on, so the rest are moved over them without a drop.
        unsafe {
            let offered = len.min(u16::MAX.into()) as u16;
            let accepted = usize::from(ffi::tl_tx_burst(id, self.queue, start.cast(), offered));
            if accepted < len {
                ptr::copy(start.add(accepted), start, len - accepted);
            }
            burst.set_len(len - accepted);
            Sent { accepted, failed: 0 }
        }
    }
}
