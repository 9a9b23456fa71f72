//! Changes that outlast reloads and restarts, and what any `set` has changed.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::ByName;

/// What `set` changes. In JSON it is one key of the object that has it.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Subject {
    Port(String),
    Node(String),
    /// By its ID. In a request, one of its addresses may stand in for that.
    Subscriber(String),
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Port(name) => write!(f, "port {name:?}"),
            Self::Node(name) => write!(f, "node {name:?}"),
            Self::Subscriber(id) => write!(f, "subscriber {id:?}"),
        }
    }
}

/// `twolane subscriber`. It lasts until it is undone, or for its `lifetime`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct SubscriberRequest {
    pub op: SubscriberOp,
    /// Except to add one, an address may stand in for it.
    pub id: String,
    /// Those of `set`. Only to add or change one takes any.
    #[serde(skip_serializing_if = "ByName::is_empty")]
    pub values: ByName<String>,
    #[serde(rename = "for", skip_serializing_if = "Option::is_none")]
    pub lifetime: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SubscriberOp {
    /// It changes one that is there already.
    Add,
    Change,
    Suspend,
    Resume,
    Remove,
}

/// One key that `set --keep` or `set --for` has given.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Override {
    #[serde(flatten)]
    pub subject: Subject,
    pub key: String,
    pub value: String,
    pub since_unix_s: f64,
    /// `None` if it lasts until it is unset.
    pub until_unix_s: Option<f64>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ShownOverride {
    #[serde(flatten)]
    pub given: Override,
    pub expires_in_s: Option<f64>,
    /// What the key would be without any override, if it would be anything.
    pub instead_of: Option<String>,
    /// Why it has no effect at present, if it has none.
    pub no_effect: Option<String>,
}

/// A key whose value in effect has changed. Each value is as in a config, or `None` where the key has none.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ValueChange {
    #[serde(flatten)]
    pub subject: Subject,
    pub key: String,
    pub from: Option<String>,
    pub to: Option<String>,
}
