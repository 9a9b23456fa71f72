//! A queue for every subscriber, each shaped to its own rate, within one port's.
//!
//! ```text
//! address -> slot -> shard and leaf -> queue protection -> L | C -> scheduler -> the port's shaper
//! ```
//!
//! `table` says who the subscribers are, and `lookup` maps a packet to its leaf. A `shard` is the
//! leaves of a port that one worker has, under their scheduler. A `network` puts further rates between
//! them and the port, which `tree` turns into that scheduler's nodes.

mod address_hash;
mod counters;
mod delay_bins;
mod index;
mod leaf;
mod lookup;
mod network;
mod overloads;
mod policy;
mod prefixes;
mod profiles;
mod qprot_pool;
mod shard;
mod subscriber;
mod table;
mod top_talkers;
mod totals;
mod tree;
mod trie;
mod unlisted;

pub use self::address_hash::AddressHash;
pub use self::lookup::Lookup;
pub(crate) use self::lookup::{Location, SubscriberLookup};
pub use self::network::{Network, NetworkNode, NodeCounts, Share};
pub use self::policy::{SubscriberMode, UnlistedPolicy};
pub(crate) use self::profiles::{PlanSettings, SubscriberSettings, min_rate, shaping_rate};
pub(crate) use self::shard::{LeafUpdate, Shard, ShardUpdate};
pub use self::subscriber::{Direction, QueueChoice, RatePlan, Subscriber};
pub use self::table::SubscriberTable;
pub use self::top_talkers::{Ranking, SubscriberOverload, TopTalkers, Usage};
pub use self::totals::{SubscriberCounts, SubscriberStats};
pub(crate) use self::tree::Tree;
pub use self::unlisted::Unlisted;
