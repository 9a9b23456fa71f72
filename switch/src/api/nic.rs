//! What `twolane show nic` tells of a port's device.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::nic::losses::Losses;
use crate::render::summary::Section;
use crate::util::text::columns;

/// A value is `None` where the driver does not tell it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct NicReport {
    pub(crate) port: String,
    pub(crate) device: String,
    /// How the switch reaches it: `pci`, `vdev`, `af_xdp` or `af_packet`.
    pub(crate) kind: String,
    /// DPDK's, or the kernel's for an interface.
    pub(crate) driver: Option<String>,
    pub(crate) firmware: Option<String>,
    pub(crate) link_up: bool,
    pub(crate) held_down: bool,
    pub(crate) speed_mbps: Option<u32>,
    /// Whether it stops sending when it gets a pause frame.
    pub(crate) obeys_pause: Option<bool>,
    pub(crate) restarts: u64,
    pub(crate) rx: Direction,
    pub(crate) tx: Direction,
    pub(crate) losses: Losses,
    pub(crate) xstats: BTreeMap<String, u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Direction {
    /// The descriptors of each ring.
    pub(crate) ring: Option<u32>,
    /// Whether the driver confirmed that size. If not, it is what we asked for, and may be less.
    pub(crate) ring_confirmed: bool,
    pub(crate) burst_function: Option<String>,
    pub(crate) vector: Option<bool>,
    pub(crate) queues: Vec<Queue>,
}

/// Its counts are those since the device was last started.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Queue {
    /// That of the worker which uses it.
    pub(crate) cpu: usize,
    pub(crate) packets: u64,
    /// The bursts for which a transmit ring had too little room.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) times_full: Option<u64>,
}

const UNKNOWN: &str = "not reported";

impl Direction {
    fn describe(&self) -> String {
        let ring = match self.ring {
            Some(size) if self.ring_confirmed => format!("rings of {size}"),
            Some(size) => format!("rings of at most {size}"),
            None => format!("ring size {UNKNOWN}"),
        };
        format!("{ring}, burst function {}", self.burst_function.as_deref().unwrap_or(UNKNOWN))
    }
}

impl NicReport {
    pub(crate) fn to_text(&self) -> String {
        let known = |value: &Option<String>| value.as_deref().unwrap_or(UNKNOWN).to_owned();
        let pause = match self.obeys_pause {
            Some(true) => "obeyed",
            Some(false) => "ignored",
            None => UNKNOWN,
        };
        let facts = [
            ("port", self.port.clone()),
            ("device", format!("{} ({})", self.device, self.kind)),
            ("driver", known(&self.driver)),
            ("firmware", known(&self.firmware)),
            ("link", self.link()),
            ("pause frames", pause.into()),
            ("receiving", self.rx.describe()),
            ("sending", self.tx.describe()),
            ("restarts", self.restarts.to_string()),
        ];
        let facts = facts.map(|(name, value)| vec![name.to_owned(), value]);

        let mut queues = Section::new("queue,CPU,packets,times full", 1);
        for (name, direction) in [("rx", &self.rx), ("tx", &self.tx)] {
            for (index, queue) in direction.queues.iter().enumerate() {
                queues.row([
                    format!("{name} {index}"),
                    queue.cpu.to_string(),
                    queue.packets.to_string(),
                    queue.times_full.map(|times| times.to_string()).unwrap_or_default(),
                ]);
            }
        }
        let mut losses = Section::new("loss,packets", 1);
        for (name, count) in self.losses.by_name() {
            losses.row([name.to_owned(), count.to_string()]);
        }
        let mut xstats = Section::new("driver's counter (if not 0),value", 1);
        for (name, value) in self.xstats.iter().filter(|(_, value)| **value > 0) {
            xstats.row([name.clone(), value.to_string()]);
        }
        format!("{}\n{}", columns(&facts, 2), Section::join([queues, losses, xstats]))
    }

    fn link(&self) -> String {
        match self.speed_mbps {
            _ if self.held_down => "held down, because the wire's other port has no link".into(),
            _ if !self.link_up => "down".into(),
            Some(mbps) => format!("up, {mbps} Mbit/s"),
            None => "up".into(),
        }
    }
}
