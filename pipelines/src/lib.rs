//! An L4S data plane as a library: a parser, match-action tables, a learning bridge, the DualQ
//! Coupled AQM of RFC 9332 for each port or subscriber, a shaper and a delay line.
//!
//! It does no I/O and reads no clock. You bring the packet buffer (see [`Packet`]) and pass
//! `now` in, so the same code runs on a poll-mode worker and in virtual time. Once a
//! [`DataPlane`] is built, moving packets takes no allocation, lock or floating point.
//!
//! ```
//! use pipelines::{DataPlane, Nanos, PlaneConfig, PortConfig, Rate};
//!
//! let mut lan = PortConfig::default();
//! lan.rate = Rate::from_bits_per_second(100_000_000);
//! let mut plane = DataPlane::new(&PlaneConfig::new(vec![PortConfig::default(), lan]))?;
//!
//! // Two frames arrive on port 0. With 24 bytes of overhead, each takes 100 µs on port 1.
//! plane.receive(0, Nanos::ZERO, [vec![0_u8; 1226], vec![0_u8; 1226]]);
//!
//! let mut departures = Vec::new();
//! while let Some(now) = plane.next_deadline(1) {
//!     plane.transmit(1, now, 32, |_frame| departures.push(now));
//! }
//! assert_eq!(departures, [Nanos::ZERO, Nanos::from_micros(100)]);
//! # Ok::<(), pipelines::ConfigError>(())
//! ```
//!
//! A live data plane calls [`DataPlane::receive`] and [`DataPlane::transmit`] in a loop, with one
//! clock reading for each round. It asks for no more packets than its driver will take, so that
//! the queue forms here, where the AQM sees it.

mod aqm;
mod base;
mod egress;
mod ingress;
mod leaf;
mod plane;
mod sched;
mod shaper;
mod stats;
mod subscribers;
mod wire;

pub use crate::aqm::config::{Aqm, Limit, QueueConfig, Saturation, Scheduler};
pub use crate::aqm::qprot::config::ProtectionConfig;
pub use crate::base::packet::{MAX_FRAME, Packet};
pub use crate::base::units::{Nanos, Probability, Rate};
pub use crate::ingress::ForwardReason;
pub use crate::ingress::bridge::Station;
pub use crate::ingress::tables::rule::{Action, Field, Rule, Table, Value};
pub use crate::leaf::ring::Class;
pub use crate::plane::DataPlane;
pub use crate::plane::config::{BridgeConfig, ConfigError, Forwarding, PlaneConfig, PortConfig};
#[allow(deprecated)]
pub use crate::plane::deprecated::{Path, Roster, Survey};
pub use crate::plane::trace::{Output, Trace};
pub use crate::plane::update::Update;
pub use crate::stats::histogram::DelayHistogram;
pub use crate::stats::overload::{OverloadReport, OverloadStats};
pub use crate::stats::port::{DropReason, Drops, PortStats, QueueStats, TableStats};
pub use crate::stats::qprot::{ProtectionStats, ScoredFlow};
pub use crate::subscribers::table::{
    Direction, RatePlan, Subscriber, SubscriberConfig, SubscriberTable,
};
pub use crate::subscribers::top_talkers::{
    Ranking, SubscriberCounts, SubscriberStats, TopTalkers, Usage,
};
pub use crate::wire::flow::{FlowKey, Tunnel};
pub use crate::wire::headers::{Headers, IpHeader, VlanTag};
pub use crate::wire::ip::{Fragment, Transport};
pub use crate::wire::marking::Ecn;
pub use crate::wire::offload::{Offload, finish_checksum};
