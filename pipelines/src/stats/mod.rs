//! Counters and delay histograms (RFC 9332 §2.5.2.2).
//!
//! `counters` has what the packet path writes, and `port` the totals that a caller reads.
//!
//! Invariant, summed over all ports: received + copies = sent + queued + dropped.

mod counters;
mod histogram;
mod overload;
mod pipeline;
mod port;
mod qprot;
mod unlisted;
mod uptake;

pub(crate) use self::counters::{PortCounters, QueueCounters, RxCounters};
pub use self::histogram::DelayHistogram;
pub(crate) use self::overload::OverloadMonitor;
pub use self::overload::{OverloadReport, OverloadStats};
pub use self::pipeline::{MeterStats, StageStats};
pub use self::port::{ClassStats, Drops, PortStats, QueueStats, TableStats};
pub(crate) use self::qprot::QprotCounters;
pub use self::qprot::{ProtectionStats, ScoredFlow};
pub use self::unlisted::UnlistedCounts;
pub use self::uptake::{EcnCounts, HandshakeCounts, TcpCounts};
