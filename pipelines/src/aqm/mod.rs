//! The DualQ Coupled AQM (RFC 9332), queue protection (RFC 9957) and the single-queue baselines.
//!
//! What the user sets ([`QueueConfig`]), the constants derived from it (`Params`) and the running
//! state (`AqmState`) are three types, so that many queues can share one set of constants.

pub(crate) mod backlog;
pub(crate) mod ce_origin;
pub(crate) mod checks;
pub(crate) mod codel;
pub(crate) mod config;
pub(crate) mod coupling;
pub(crate) mod curvy_red;
pub(crate) mod pi2;
pub(crate) mod qprot;
pub(crate) mod ramp;
