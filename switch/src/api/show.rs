//! The results of `show` that are no part of the statistics.

use serde::{Deserialize, Serialize};

use super::{ByName, Qprot};

/// One port of `show ports`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PortInfo {
    pub device: String,
    /// On a trunk, the port's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vlan: Option<u16>,
    pub driver: String,
    pub link_up: bool,
    #[serde(default)]
    pub held_down: bool,
    pub mtu: u32,
    pub rate_bps: Option<u64>,
    pub aqm: String,
    pub queued: u64,
}

/// One port of `show flows`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Flows {
    pub qprot: Qprot,
    /// The same for each of its classes but the default.
    #[serde(default, skip_serializing_if = "ByName::is_empty")]
    pub classes: ByName<Qprot>,
}

/// `show macs`
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Stations {
    /// All that the bridge knows, which may be more than are listed.
    pub count: usize,
    pub stations: Vec<Station>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Station {
    pub mac: String,
    pub vlan: u16,
    pub port: String,
    pub expires_in_s: f64,
}

/// `show config`
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ConfigDump {
    /// As `check --json` prints it. Which keys it has depends on the config.
    pub config: serde_json::Value,
    pub toml: String,
}
