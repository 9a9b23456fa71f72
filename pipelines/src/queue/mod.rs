//! The DualQ Coupled AQM (RFC 9332), queue protection (RFC 9957) and the single-queue baselines.
//!
//! What the user sets ([`QueueConfig`]), the constants derived from it (`Params`) and the running
//! state (`AqmState`) are three types, so that many queues can share one set of constants.

mod ce_origin;
mod checks;
mod codel;
mod config;
mod control;
mod coupling;
mod curvy_red;
mod dequeue;
mod dualq;
mod fifos;
mod lanes;
mod params;
mod pi2;
mod protection;
mod ramp;
mod scheduler;

pub(crate) use ce_origin::CeOrigins;
pub use config::{Aqm, Limit, QueueConfig, Saturation, Scheduler};
pub(crate) use control::AqmState;
pub(crate) use dualq::{DualQ, PortCounters};
pub(crate) use fifos::{Backlog, Entry, Fifos};
pub use lanes::Class;
pub(crate) use params::Params;
pub(crate) use protection::{Protection, ProtectionParams};
pub use protection::{ProtectionConfig, ProtectionStats, ScoredFlow};
