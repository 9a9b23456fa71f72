//! The control side of a started port, the same for a DPDK device and a packet socket.

use std::ops::Range;
use std::os::fd::RawFd;
use std::sync::Arc;

use crate::packet_socket::PacketSocket;
use crate::queue::Counter;
use crate::{
    Device, DeviceInfo, Error, Health, Interface, Mempool, Pause, QueueCount, QueueInfo, RxQueue,
    TxQueue, socket, xdp,
};

#[derive(Debug)]
pub(crate) enum Backend {
    Device { device: Device, xdp_socket: Option<RawFd> },
    Socket(PacketSocket),
}

impl Backend {
    pub(crate) fn stats(&self) -> DeviceStats {
        match self {
            Self::Device { device, xdp_socket: None } => device.stats(),
            Self::Device { device, xdp_socket: Some(socket) } => {
                let mut stats = device.stats();
                stats.rx_missed += xdp::ring_overflows(*socket);
                // AF_XDP counts each frame that it has no room for as an error, though we send it later.
                stats.tx_errors = 0;
                stats
            }
            Self::Socket(socket) => {
                DeviceStats { rx_missed: socket.missed(), ..DeviceStats::default() }
            }
        }
    }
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
    /// Whether a NIC is given `mtu` as it is, with no room beyond it for stacked tags.
    pub is_mtu_exact: bool,
    /// Only for a device that [can](DeviceInfo::has_address_rss), or that [takes rules](AddressRss::needs_flow_rules).
    /// Without it, RSS goes by flow.
    pub address_rss: Option<AddressRss>,
    /// Whether to have frames [stamped](crate::Mbuf::timestamp), if the driver does that and tells its
    /// [clock](RxQueue::clock).
    pub wants_timestamps: bool,
}

/// RSS on one IP address alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct AddressRss {
    /// Whether that is the source address, and not the destination.
    pub by_source: bool,
    /// The Toeplitz key.
    pub key: [u8; 40],
    /// The receive queue for each value of the hash's low six bits.
    pub queues: [u16; 64],
    /// Whether the driver takes the choice of address only by [`Port::add_steering_rules`], as ice and i40e do.
    pub needs_flow_rules: bool,
}

impl AddressRss {
    /// From its fields.
    pub fn new(by_source: bool, key: [u8; 40], queues: [u16; 64]) -> Self {
        Self { by_source, key, queues, needs_flow_rules: false }
    }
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
            is_mtu_exact: false,
            address_rss: None,
            wants_timestamps: false,
        }
    }
}

/// The control side of a started port. It closes once this and its queues are dropped.
#[derive(Debug)]
pub struct Port {
    backend: Arc<Backend>,
    /// The transmit queues that have not been handed out.
    spare_tx: Range<u16>,
    /// Of each queue that has been handed out.
    rx_counters: Vec<Arc<Counter>>,
    tx_counters: Vec<Arc<Counter>>,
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
        mut device: Device,
        pool: &Mempool,
        options: PortOptions,
    ) -> Result<(Self, Vec<RxQueue>, TxQueue), Error> {
        let before = socket::xdp_sockets();
        device.start(pool, options)?;
        let xdp_socket = socket::xdp_sockets().into_iter().find(|fd| !before.contains(fd));
        Ok(Self::split(
            Backend::Device { device, xdp_socket },
            options.rx_queues.max(1),
            options.tx_queues,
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
        Ok(Self::split(Backend::Socket(socket), 1, u16::MAX, max_frame))
    }

    fn split(
        backend: Backend,
        rx_queues: u16,
        tx_queues: u16,
        max_frame: u16,
    ) -> (Self, Vec<RxQueue>, TxQueue) {
        let backend = Arc::new(backend);
        let rx: Vec<RxQueue> =
            (0..rx_queues).map(|queue| RxQueue::new(backend.clone(), queue, max_frame)).collect();
        let tx = TxQueue::new(backend.clone(), 0);
        let port = Self {
            backend,
            spare_tx: 1..tx_queues,
            rx_counters: rx.iter().map(RxQueue::counter).collect(),
            tx_counters: vec![tx.counter()],
        };
        (port, rx, tx)
    }

    /// A transmit queue for another thread. A packet socket has any number.
    pub fn another_tx_queue(&mut self) -> Option<TxQueue> {
        let queue = TxQueue::new(self.backend.clone(), self.spare_tx.next()?);
        self.tx_counters.push(queue.counter());
        Some(queue)
    }

    fn device(&self) -> Option<&Device> {
        match &*self.backend {
            Backend::Device { device, .. } => Some(device),
            Backend::Socket(_) => None,
        }
    }

    /// Makes the port receive frames for every address.
    ///
    /// # Errors
    /// If the driver cannot.
    pub fn set_promiscuous(&self) -> Result<(), Error> {
        match self.device() {
            Some(device) => device.set_promiscuous(),
            // A packet socket always is.
            None => Ok(()),
        }
    }

    /// Has RSS go by the one address of `rss`, with `rte_flow`.
    ///
    /// # Errors
    /// If the driver refuses. RSS then goes by flow.
    pub fn add_steering_rules(&self, rss: &AddressRss) -> Result<(), Error> {
        self.device().map_or(Ok(()), |device| device.add_steering_rules(rss.by_source))
    }

    /// The speed in Mbit/s that a DPDK driver reports, while the link is up. It is 0 if unknown.
    pub fn link_speed(&self) -> Option<u32> {
        self.device()?.link_speed()
    }

    /// Turns a DPDK device's transmitter on or off, so that the far end gains or loses its link.
    ///
    /// # Errors
    /// [`Unsupported`](std::io::ErrorKind::Unsupported) if the driver cannot, and for a packet
    /// socket: see [`Interface::set_up`].
    pub fn set_link(&self, up: bool) -> Result<(), Error> {
        let device = self.device().ok_or_else(|| Error::new("change the link", libc::ENOTSUP))?;
        device.set_link(up)
    }

    /// Stops a DPDK device for good, without closing it. Its rings give their buffers back.
    ///
    /// # Errors
    /// If one of its queues has not been dropped, or the driver refuses.
    pub fn stop(&mut self) -> Result<(), Error> {
        let backend = Arc::get_mut(&mut self.backend)
            .ok_or_else(|| Error::new("stop a port whose queues are in use", libc::EBUSY))?;
        self.spare_tx = 0..0;
        match backend {
            // SAFETY: each queue shares the backend, and we have it alone.
            Backend::Device { device, .. } => unsafe { device.stop() },
            Backend::Socket(_) => Ok(()),
        }
    }

    /// What the driver has reported by its events. A packet socket always works.
    pub fn health(&self) -> Health {
        self.device().map_or(Health::Working, Device::health)
    }

    /// What a DPDK driver tells of its device.
    pub fn info(&self) -> Option<DeviceInfo> {
        self.device()?.info().ok()
    }

    /// The receive queues, and the transmit queues, as a DPDK driver has set them up.
    pub fn queue_info(&self) -> [QueueInfo; 2] {
        self.device().map(Device::queue_info).unwrap_or_default()
    }

    /// How the device treats pause frames, if its driver tells.
    pub fn pause(&self) -> Option<Pause> {
        self.device()?.pause()
    }

    /// What each receive queue has passed. Any thread may ask at any time.
    pub fn rx_counts(&self) -> Vec<QueueCount> {
        self.rx_counters.iter().map(|counter| counter.read()).collect()
    }

    /// The same for each transmit queue.
    pub fn tx_counts(&self) -> Vec<QueueCount> {
        self.tx_counters.iter().map(|counter| counter.read()).collect()
    }

    /// Every counter that a DPDK driver keeps, under the driver's own names.
    pub fn xstats(&self) -> Vec<(String, u64)> {
        self.device().map(Device::xstats).unwrap_or_default()
    }

    /// The device's own loss counters. Some drivers keep more in their [`xstats`](Self::xstats).
    pub fn stats(&self) -> DeviceStats {
        self.backend.stats()
    }
}
