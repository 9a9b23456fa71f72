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

mod bridge;
mod config;
mod delay_line;
mod deprecated;
mod ecn;
mod egress;
mod handover;
mod hash;
mod histogram;
mod ingress;
mod meta;
mod offload;
mod overload;
mod packet;
mod parse;
mod plane;
mod queue;
mod shaper;
mod stats;
mod subscribers;
mod tables;
mod trace;
mod units;
mod update;

pub use bridge::Station;
pub use config::{BridgeConfig, ConfigError, Forwarding, PlaneConfig, PortConfig};
#[allow(deprecated)]
pub use deprecated::{Path, Roster, Survey};
pub use ecn::Ecn;
pub use histogram::DelayHistogram;
pub use ingress::ForwardReason;
pub use offload::{Offload, finish_checksum};
pub use overload::{OverloadReport, OverloadStats};
pub use packet::{MAX_FRAME, Packet};
pub use parse::{FlowKey, Fragment, Headers, IpHeader, Transport, Tunnel, VlanTag};
pub use plane::DataPlane;
pub use queue::{
    Aqm, Class, Limit, ProtectionConfig, ProtectionStats, QueueConfig, Saturation, Scheduler,
    ScoredFlow,
};
pub use stats::{DropReason, Drops, PortStats, QueueStats, TableStats};
pub use subscribers::{
    Direction, Ranking, RatePlan, Subscriber, SubscriberConfig, SubscriberCounts, SubscriberStats,
    SubscriberTable, TopTalkers, Usage,
};
pub use tables::{Action, Field, Rule, Table, Value};
pub use trace::{Output, Trace};
pub use units::{Nanos, Probability, Rate};
pub use update::Update;
