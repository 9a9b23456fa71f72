//! One match-action table: what a user writes (`rule`), and how a packet finds its first matching rule.
//!
//! A packet's fields are read into a `key`. The `classifier`, which `compile` builds from the rules,
//! looks each field up in an `index`. A `cache` in front of it remembers recent keys, and a `prefilter`
//! lets bursts pass by tables that are seldom hit.
//!
//! Rules that are added while packets flow are `live`. They are found by their `anchors`, in `chunks`.

mod anchors;
mod cache;
mod chunks;
mod classifier;
mod compile;
mod index;
mod key;
mod lint;
mod live;
mod prefilter;
mod rule;
mod spans;

pub(super) use self::cache::Cache;
pub(super) use self::classifier::{Classifier, Scratch};
pub(super) use self::key::{Depth, Key};
pub use self::live::{LiveRule, LiveRules};
pub(super) use self::prefilter::Prefilter;
pub use self::rule::{Action, Field, Rule, Table, Value};
