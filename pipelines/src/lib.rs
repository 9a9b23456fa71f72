//! An L4S data plane as a library: a parser, match-action tables with meters, a learning bridge, the DualQ
//! Coupled AQM of RFC 9332 or flow queues for each port, class or subscriber, a tree of shapers and an emulated link.
//!
//! It does no I/O and reads no clock. You bring the packet buffer (see [`Packet`]) and pass
//! `now` in, so the same code runs on a poll-mode worker and in virtual time. Once a
//! [`DataPlane`] is built, moving packets takes no allocation or floating point, and never waits for a
//! lock. Workers that share a port only try the lock of its controller, and go on if another has it.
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

// Each folder imports only from those above it in this list. `switch/tests/cli/layers.rs` checks that.
mod base;

mod wire;

mod rtt;

mod tap;

mod stats;

mod aqm;

mod shaper;

mod leaf;

mod sched;

mod subscribers;

mod link;

mod ingress;

mod egress;

mod plane;

pub use aqm::{
    Aqm, AqmPacket, CustomAqm, Hosts, Limit, ProtectionConfig, QueueConfig, QueueView, Saturation,
    Scheduler, Verdict,
};
pub use base::{
    Cells, Class, ConfigError, DropReason, Ecn, Framing, MAX_FRAME, Nanos, Packet, Plugin,
    Probability, Rate,
};
pub use egress::{ClassConfig, ClassRates, PortConfig, TrunkConfig};
/// The earlier name of [`ForwardReason`], which is deprecated.
// A type alias could carry `#[deprecated]`, but would break `use pipelines::Path::Wire`.
pub use ingress::ForwardReason as Path;
pub use ingress::{
    Action, BridgeConfig, Colour, Field, ForwardReason, LiveRule, LiveRules, Meter, MeterKey,
    MeterUnit, Rule, Stage, StageAction, StagePacket, Station, Table, Value,
};
pub use link::{Chance, Distribution, EcnFault, LinkConfig, Loss, Pause, RateTrace, Reorder};
pub use plane::{
    DataPlane, Forwarding, Output, PlaneConfig, SubscriberConfig, SubscriberUpdate, SubscriberWire,
    Trace, Update, UpdateError,
};
#[allow(deprecated)]
pub use plane::{Roster, Survey};
pub use rtt::{SegmentCounts, TcpEvent, TcpFinding, TcpFindings, TcpWatch};
pub use stats::{
    ClassStats, DelayHistogram, Drops, EcnCounts, HandshakeCounts, MeterStats, OverloadReport,
    OverloadStats, PortStats, ProtectionStats, QueueStats, ScoredFlow, StageStats, TableStats,
    TcpCounts, UnlistedCounts,
};
pub use subscribers::{
    AddressHash, Direction, Lookup, Network, NetworkNode, NodeCounts, QueueChoice, Ranking,
    RatePlan, Share, Subscriber, SubscriberCounts, SubscriberMode, SubscriberOverload,
    SubscriberStats, SubscriberTable, TopTalkers, Unlisted, UnlistedPolicy, Usage,
};
pub use tap::{
    DelayCounts, FlowCount, FlowCounts, Tap, TapConfig, TapEvent, TapId, TapReader, TapRecord,
};
pub use wire::{
    FlowKey, Fragment, Headers, IpHeader, Offload, Transport, Tunnel, VlanTag, finish_checksum,
};
