//! Match-action tables: what a user writes (`rule`), and the structures it is compiled to.

mod cache;
mod classifier;
mod edit;
mod index;
mod key;
mod lint;
mod rule;
mod spans;

pub(crate) use cache::Cache;
pub(crate) use classifier::{Classifier, Scratch};
pub(crate) use edit::edit;
pub(crate) use key::{Depth, Key};
pub use rule::{Action, Field, Rule, Table, Value};

/// Tables work on this many packets at a time.
pub(crate) const BURST: usize = 32;
