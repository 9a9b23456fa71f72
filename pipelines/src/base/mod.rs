//! What every other folder uses: units, indexes, the packet buffer and the names of things.

mod class;
mod cow;
mod drop_reason;
mod error;
mod framing;
mod hash;
mod ids;
mod link;
mod packet;
mod plugin;
mod random;
mod storage;
pub(crate) mod sync;
mod units;

pub use self::class::{Class, Ecn};
pub(crate) use self::cow::CowVec;
pub use self::drop_reason::DropReason;
pub use self::error::ConfigError;
pub(crate) use self::error::within;
pub(crate) use self::framing::MAX_CHARGE;
pub use self::framing::{Cells, Framing};
pub(crate) use self::hash::Hasher;
pub(crate) use self::ids::{ClassId, LeafId, PortId, PortSet, ShardId, Slot};
pub(crate) use self::link::{LinkCondition, LinkParams, MAX_PACKETS, Outage};
pub(crate) use self::packet::{BURST, InClass};
pub use self::packet::{MAX_FRAME, Packet};
pub(crate) use self::plugin::Instance;
pub use self::plugin::Plugin;
pub(crate) use self::random::Random;
pub(crate) use self::storage::{ChunkedVec, fill_empty_place, move_into_larger};
pub(crate) use self::units::{ByteTime, Factor};
pub use self::units::{Nanos, Probability, Rate};
