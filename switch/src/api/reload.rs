//! What a reload has changed, or would change.

use serde::{Deserialize, Serialize};

/// The result of [`Request::Reload`](super::Request::Reload).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Reloaded {
    pub warnings: Vec<String>,
    /// Whether it was only tried, so that nothing has changed.
    #[serde(default)]
    pub dry_run: bool,
    /// `None` for a switch without subscribers.
    #[serde(flatten)]
    pub differences: Option<ListDifferences>,
}

/// Between the list and the tree that were in effect, and the new ones.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListDifferences {
    pub subscribers: Differences,
    pub nodes: Differences,
}

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Differences {
    /// Those that there are afterwards.
    pub count: usize,
    pub added: usize,
    pub removed: usize,
    pub changed: usize,
}
