//! TODO

pub(crate) mod clients;
pub(crate) mod control;
pub(crate) mod metrics;
pub(crate) mod requests;
pub(crate) mod socket;
