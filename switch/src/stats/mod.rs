//! What the switch does with the data plane's counts.
//!
//! A worker hands over a `sample`. The `aggregator` adds the samples of all workers into a
//! `snapshot`, and `convert` turns that into the types of the `api`.

pub(crate) mod aggregator;
pub(crate) mod convert;
pub(crate) mod limit;
pub(crate) mod pipeline;
pub(crate) mod sample;
pub(crate) mod search;
pub(crate) mod snapshot;
pub(crate) mod subscribers;
pub(crate) mod tree;
pub(crate) mod unlisted;
