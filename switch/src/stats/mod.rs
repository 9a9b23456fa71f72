//! TODO

pub(crate) mod aggregator;
pub(crate) mod convert;
