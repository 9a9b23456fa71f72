//! The leaves of a port: the queues that hold packets and signal congestion.
//!
//! A leaf is either a [`DualQ`] over two FIFOs, or has `flows`, a queue for each. `dualq` has the
//! former's way in, and `dequeue` its way out. Beyond that, leaves differ only in their storage:
//!
//! - A [`RingLeaf`] has rings of its own, which suits one queue that takes whole bursts.
//! - A [`SharedLeaf`] is one worker's rings of a DualQ that spans several.
//! - A subscriber's leaf has lists through a shared [`Slab`], so that an idle one holds no memory.
//!
//! A leaf knows nothing of the scheduler above it, and only reports its [`Occupancy`].

mod dequeue;
mod dualq;
mod fifos;
mod flows;
mod other_aqm;
mod params;
mod quiet_runs;
mod ring;
mod ring_leaf;
mod scheduler;
mod shared;
mod sink;
mod slab;
mod whole_queue;

pub(crate) use self::dualq::DualQ;
pub(crate) use self::fifos::{Entry, Fifos, Occupancy};
pub(crate) use self::flows::{FlowLists, FlowNeeds, FlowPool, FlowQueues};
pub(crate) use self::params::QueueParams;
pub(crate) use self::ring_leaf::RingLeaf;
pub(crate) use self::shared::{BEYOND_LIMIT, SharedLeaf, SharedQueue};
pub(crate) use self::sink::{Forwarded, Sink, Tapped, Untapped};
pub(crate) use self::slab::{NO_PLACE, Slab, SlabFifos, SlabLists};
pub(crate) use self::whole_queue::Alone;
