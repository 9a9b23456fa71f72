//! The DualQ Coupled AQM (RFC 9332).
//!
//! What the user sets ([`QueueConfig`]), the constants derived from it (`Params`) and the running
//! state (`DualQ`) are three types, so that many queues can share one set of constants.

mod ce_origin;
mod config;
mod coupling;
mod dualq;
mod lanes;
mod params;
mod pi2;
mod ramp;
mod scheduler;

pub(crate) use ce_origin::CeOrigins;
pub use config::{Aqm, Limit, QueueConfig, Scheduler};
pub(crate) use dualq::DualQ;
pub use lanes::Class;
pub(crate) use params::Params;
