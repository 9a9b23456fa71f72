//! What `twolane events` follows, and the switch logs.

use serde::{Deserialize, Serialize};

use super::{AutorateReason, ByName, ListDifferences, OverloadReport, Subject, ValueChange};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Event {
    #[serde(flatten)]
    pub kind: EventKind,
    pub time_unix_s: f64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum EventKind {
    /// A report of RFC 9332 §2.5.2.3.
    Overload {
        #[serde(flatten)]
        report: OverloadReport,
        port: String,
        start_unix_s: f64,
        /// The ID of the subscriber whose queue it was. `None` for the port's own.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        subscriber: Option<String>,
        /// The name of the class whose queue it was, unless that is the default.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        class: Option<String>,
    },
    /// So many of a port's subscribers were in overload at once that these `episodes` have no report.
    OverloadsLeftOut { port: String, episodes: u64 },
    /// A subscriber has been offered far more than its plan for some time, or no longer is.
    Flood {
        subscriber: String,
        /// `download` if it is the victim, and `upload` if it is the source.
        direction: String,
        ongoing: bool,
        duration_s: f64,
        /// The highest of any sample interval so far.
        offered_bits_per_second: f64,
        plan_bps: u64,
    },
    /// `autorate` has moved the rate of a port or a node.
    Autorate {
        #[serde(flatten)]
        subject: Subject,
        /// That of a node.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        direction: Option<String>,
        reason: AutorateReason,
        from_bps: u64,
        to_bps: u64,
        configured_bps: u64,
        /// What had passed lately.
        bits_per_second: f64,
        rtt_rise_us: Option<f64>,
    },
    Link {
        port: String,
        up: bool,
        #[serde(default)]
        held_down: bool,
    },
    /// A port could not be held down, or let go.
    LinkControl { port: String, error: String },
    /// A device was restarted, or failed to be.
    Restart {
        port: String,
        cause: RestartCause,
        /// The packets that were in its transmit rings.
        lost: u64,
        error: Option<String>,
        #[serde(skip_serializing_if = "Option::is_none")]
        retry_in_s: Option<u64>,
    },
    /// One receive queue gets this `share` of the packets, which is nearly all.
    RssSkew { port: String, queue: usize, share: f64 },
    /// A shaped link stood idle for `lost_s` of the last `within_s`, although packets were waiting.
    LostLinkTime { port: String, lost_s: f64, within_s: f64 },
    /// A change of config was made, or refused.
    Config {
        by: String,
        applied: bool,
        error: Option<String>,
        warnings: Vec<String>,
        /// By port, the keys that `set` or a timed event gave it.
        #[serde(default, skip_serializing_if = "ByName::is_empty")]
        changed: ByName<ByName<String>>,
        /// What `set`, `unset` or the end of an override has changed.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        values: Vec<ValueChange>,
        /// What a reload has done to the list and the tree.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        differences: Option<Box<ListDifferences>>,
    },
}

impl EventKind {
    /// Whether the log has it as a warning.
    pub(crate) fn is_trouble(&self) -> bool {
        match self {
            Self::Link { up, .. } => !up,
            Self::Flood { ongoing, .. } => *ongoing,
            Self::Autorate { from_bps, to_bps, .. } => to_bps < from_bps,
            Self::Config { applied, .. } => !applied,
            _ => true,
        }
    }

    /// Whether the log and the page have it. A rate moves several times a second, so they have only its
    /// first move and its last.
    pub(crate) fn is_logged(&self) -> bool {
        match self {
            Self::Autorate { from_bps, to_bps, configured_bps, .. } => {
                from_bps == configured_bps || to_bps == configured_bps
            }
            _ => true,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RestartCause {
    ResetRequested,
    TxHang,
    Removed,
    /// It failed while we took its link down or brought it back.
    LinkStuck,
}

impl RestartCause {
    /// Its name in JSON.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::ResetRequested => "reset_requested",
            Self::TxHang => "tx_hang",
            Self::Removed => "removed",
            Self::LinkStuck => "link_stuck",
        }
    }
}
