//! What `twolane show nic` tells of a port's device.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// A value is `None` where the driver does not tell it.
#[derive(Debug, Serialize, Deserialize)]
pub struct NicReport {
    pub port: String,
    pub device: String,
    /// How the switch reaches it: `pci`, `vdev`, `af_xdp` or `af_packet`.
    pub kind: String,
    /// DPDK's, or the kernel's for an interface.
    pub driver: Option<String>,
    pub firmware: Option<String>,
    pub link_up: bool,
    pub held_down: bool,
    pub speed_mbps: Option<u32>,
    /// Whether it stops sending when it gets a pause frame.
    pub obeys_pause: Option<bool>,
    pub restarts: u64,
    pub rx: NicRings,
    pub tx: NicRings,
    pub losses: Losses,
    pub xstats: BTreeMap<String, u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NicRings {
    /// The descriptors of each ring.
    pub ring: Option<u32>,
    /// Whether the driver confirmed that size. If not, it is what we asked for, and may be less.
    pub ring_confirmed: bool,
    pub burst_function: Option<String>,
    pub vector: Option<bool>,
    pub queues: Vec<NicQueue>,
}

/// Its counts are those since the device was last started.
#[derive(Debug, Serialize, Deserialize)]
pub struct NicQueue {
    /// That of the worker which uses it.
    pub cpu: usize,
    pub packets: u64,
    /// The bursts for which a transmit ring had too little room.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub times_full: Option<u64>,
}

/// The frames that a device lost.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Losses {
    /// Frames that found no room in the NIC or in a receive ring.
    pub rx_missed: u64,
    /// Frames that came damaged or too long.
    pub rx_errors: u64,
    /// Frames that the driver accepted, and that were never sent.
    pub tx_errors: u64,
}

impl Losses {
    pub(crate) fn by_name(self) -> [(&'static str, u64); 3] {
        [
            ("rx_missed", self.rx_missed),
            ("rx_errors", self.rx_errors),
            ("tx_errors", self.tx_errors),
        ]
    }
}
