//! A DualQ for every subscriber, each shaped to its own rate, within one port's.
//!
//! ```text
//! address -> slot -> line: queue protection -> L | C -> its maximum rate -> its turn -> the port's shaper
//! ```
//!
//! A *line* is one subscriber's queue in one direction. A *shard* is the lines of a port that one
//! worker has. No step takes longer for there being more subscribers, idle or not.

pub(crate) mod prefixes;
pub(crate) mod profiles;
pub(crate) mod qprot_pool;
pub(crate) mod queue;
pub(crate) mod shard;
pub(crate) mod table;
pub(crate) mod top_talkers;
