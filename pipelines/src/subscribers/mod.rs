//! A DualQ for every subscriber, each shaped to its own rate, within one port's.
//!
//! ```text
//! address -> slot -> line: queue protection -> L | C -> its maximum rate -> its turn -> the port's shaper
//! ```
//!
//! A *line* is one subscriber's queue in one direction. A *shard* is the lines of a port that one
//! worker has. No step takes longer for there being more subscribers, idle or not.

mod guards;
mod line;
mod peers;
mod prefixes;
mod roster;
mod shard;
mod slab;
mod survey;
mod terms;
mod turns;
mod wheel;

pub(crate) use peers::SharedLink;
pub use roster::{Direction, RatePlan, Subscriber, SubscriberConfig, SubscriberTable};
pub(crate) use shard::{Shard, ShardUpdate};
pub use survey::{Ranking, SubscriberCounts, SubscriberStats, TopTalkers, Usage};
pub(crate) use terms::SubscriberLookup;
