//! Rules that are added while the switch runs, and the statistics of meters.

use pipelines::Colour;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// What a request can do to those rules. Each variant names the type of its result.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "op", rename_all = "snake_case")]
pub enum RuleRequest {
    /// [`Changed`](super::Changed). All of them take effect at once, or none does.
    Batch { changes: Vec<RuleChange> },
    /// A list of [`LiveRule`], of one table or of all.
    List {
        #[serde(skip_serializing_if = "Option::is_none")]
        table: Option<String>,
    },
    /// [`Changed`](super::Changed)
    #[serde(untagged)]
    One(Box<RuleChange>),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct RuleChange {
    pub table: String,
    pub name: String,
    #[serde(flatten)]
    pub op: RuleOp,
    /// In a batch, what an error is to call it, such as a file's line. By default that is its number.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub place: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "op", rename_all = "snake_case")]
pub enum RuleOp {
    /// The match and the action are as a config has them.
    Add {
        #[serde(rename = "match")]
        conditions: Value,
        action: Value,
        #[serde(rename = "for", skip_serializing_if = "Option::is_none")]
        lifetime: Option<String>,
    },
    Del,
}

/// One item of `rule list`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LiveRule {
    pub table: String,
    pub name: String,
    #[serde(rename = "match")]
    pub conditions: Value,
    pub action: Value,
    pub hits: u64,
    pub expires_in_s: Option<f64>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Meter {
    pub green: Coloured,
    pub yellow: Coloured,
    pub red: Coloured,
    /// The packets whose address or subscriber found no room in its table, and so shared a bucket.
    pub overflowed: u64,
}

impl Meter {
    pub fn colours(&self) -> impl Iterator<Item = (Colour, Coloured)> {
        Colour::ALL.into_iter().zip([self.green, self.yellow, self.red])
    }
}

/// What a meter has given one colour.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Coloured {
    pub packets: u64,
    pub bytes: u64,
}
