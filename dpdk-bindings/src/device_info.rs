//! What a DPDK driver tells of its device.

use std::ffi::c_char;
use std::ops::RangeInclusive;

use crate::ffi;

/// A device's driver and limits.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeviceInfo {
    /// The driver, such as `net_ice`.
    pub driver: String,
    /// The firmware's version, if the driver tells.
    pub firmware: Option<String>,
    /// The most receive queues.
    pub max_rx_queues: u16,
    /// The most transmit queues.
    pub max_tx_queues: u16,
    /// Whether it can spread IP flows over its receive queues.
    pub has_rss: bool,
    /// Whether it can do that by the source or the destination address alone.
    pub has_address_rss: bool,
    /// The descriptors that a receive ring may have.
    pub rx_ring: RangeInclusive<u16>,
    /// The descriptors that a transmit ring may have.
    pub tx_ring: RangeInclusive<u16>,
    /// The largest MTU.
    pub max_mtu: u16,
}

impl DeviceInfo {
    pub(crate) fn from_raw(raw: &ffi::tl_port_info) -> Self {
        Self {
            driver: text(&raw.driver).unwrap_or_default(),
            firmware: text(&raw.firmware),
            max_rx_queues: raw.max_rx_queues,
            max_tx_queues: raw.max_tx_queues,
            has_rss: raw.has_rss,
            has_address_rss: raw.has_address_rss,
            rx_ring: raw.rx_ring.min..=raw.rx_ring.max,
            tx_ring: raw.tx_ring.min..=raw.tx_ring.max,
            max_mtu: raw.max_mtu,
        }
    }
}

/// The default stands for a device that has not been probed: it sets no limits.
impl Default for DeviceInfo {
    fn default() -> Self {
        Self {
            driver: String::new(),
            firmware: None,
            max_rx_queues: u16::MAX,
            max_tx_queues: u16::MAX,
            has_rss: true,
            has_address_rss: false,
            rx_ring: 0..=u16::MAX,
            tx_ring: 0..=u16::MAX,
            max_mtu: u16::MAX,
        }
    }
}

/// A started device's queues in one direction. Not every driver tells these.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueueInfo {
    /// The size of each ring.
    pub descriptors: Option<u16>,
    /// The driver's name for its burst function, such as `Vector AVX2`.
    pub burst_mode: Option<String>,
}

impl QueueInfo {
    pub(crate) fn from_raw(raw: &ffi::tl_queue_info) -> Self {
        Self {
            descriptors: Some(raw.descriptors).filter(|&descriptors| descriptors > 0),
            burst_mode: text(&raw.burst_mode),
        }
    }
}

/// A device's part in IEEE 802.3x flow control.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pause {
    /// Whether it stops sending when the far end asks.
    pub obeys: bool,
    /// Whether it asks the far end to stop.
    pub sends: bool,
}

impl Pause {
    /// No flow control.
    pub const OFF: Self = Self { obeys: false, sends: false };
}

/// What a driver's events have said of its device.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Health {
    /// Nothing is known to be wrong.
    Working,
    /// The driver is repairing the device by itself, and passes no frames meanwhile.
    Recovering,
    /// The device passes no frames until it is closed, probed and started again.
    NeedsReset,
    /// The device has left the bus.
    Removed,
}

/// The string in a C array, unless it is empty.
pub(crate) fn text(array: &[c_char]) -> Option<String> {
    let bytes: Vec<u8> =
        array.iter().map(|&byte| byte as u8).take_while(|&byte| byte != 0).collect();
    (!bytes.is_empty()).then(|| String::from_utf8_lossy(&bytes).into_owned())
}
