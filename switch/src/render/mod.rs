//! TODO

pub(crate) mod config;
pub(crate) mod dashboard;
pub(crate) mod hdr_log;
pub(crate) mod prometheus;
pub(crate) mod subscribers;
pub(crate) mod summary;
