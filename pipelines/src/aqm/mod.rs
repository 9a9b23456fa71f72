//! The algorithms that decide how likely a packet is to be marked or dropped. They hold no packets.
//!
//! A *base AQM* (`pi2`, `curvy_red` or `codel`) sets the base probability p'. From it, `coupling`
//! derives the probabilities of both queues. L also has a *native AQM*, the `ramp`, and may have
//! queue protection (`qprot`). `leaf::dequeue` applies all this to each packet. In place of
//! that, a queue may have the RFC's `literal` figures, or a `custom` AQM from another crate.
//!
//! What the user sets ([`QueueConfig`]), the constants derived from it ([`AqmParams`]) and the
//! running state ([`AqmState`]) are three types, so that many queues can share one set of constants.

mod backlog;
mod ce_origin;
mod checks;
mod classifier;
mod codel;
mod config;
mod coupling;
mod curvy_red;
mod custom;
mod literal;
mod pi2;
mod qprot;
mod ramp;
mod recur;
mod state;

pub(crate) use self::backlog::{Backlog, Departure};
pub(crate) use self::ce_origin::CeOrigins;
pub(crate) use self::classifier::{EcnClassifier, Response};
pub(crate) use self::codel::Codel;
pub use self::config::{Aqm, Hosts, Limit, QueueConfig, Saturation, Scheduler};
pub(crate) use self::coupling::{CouplingParams, Probabilities};
pub use self::custom::{AqmPacket, CustomAqm, QueueView, Verdict};
pub(crate) use self::literal::LiteralDualPi2;
pub use self::qprot::ProtectionConfig;
pub(crate) use self::qprot::{BucketLayout, Qprot, QprotParams};
pub(crate) use self::recur::Recur;
pub(crate) use self::state::{AqmParams, AqmState};
