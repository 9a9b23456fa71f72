//! Counters and histograms.

pub(crate) mod histogram;
pub(crate) mod overload;
pub(crate) mod port;
pub(crate) mod qprot;
