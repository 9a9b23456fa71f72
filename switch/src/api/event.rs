//! What `twolane events` follows, and the switch logs.

use serde::{Deserialize, Serialize};

use super::{ByName, ListDifferences, OverloadReport, ValueChange};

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
        !matches!(self, Self::Link { up: true, .. } | Self::Config { applied: true, .. })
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
