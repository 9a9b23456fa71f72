//! Passive measurement of TCP: round trips on each side of the switch, and retransmissions.
//!
//! Now and then a segment that arrives is made a `probe`. Its clock starts when it leaves its queue, so our own
//! delay is no part of a round trip, and stops at the segment that answers just it. The `watch` follows each
//! connection for that, in a `table` that all workers share, and notes its `findings` for another thread to add up.

mod findings;
mod probe;
mod table;
mod watch;

pub use self::findings::{SegmentCounts, TcpEvent, TcpFinding, TcpFindings};
pub(crate) use self::table::ConnectionTable;
pub use self::watch::TcpWatch;
