//! Match-action tables: what a user writes (`rule`), and the structures it is compiled to.

pub(crate) mod cache;
pub(crate) mod classifier;
pub(crate) mod edit;
pub(crate) mod index;
pub(crate) mod key;
pub(crate) mod lint;
pub(crate) mod rule;
pub(crate) mod spans;

/// Tables work on this many packets at a time.
pub(crate) const BURST: usize = 32;
