//! The queues that hold packets.

pub(crate) mod dequeue;
pub(crate) mod dualq;
pub(crate) mod params;
pub(crate) mod ring;
pub(crate) mod ring_leaf;
pub(crate) mod scheduler;
pub(crate) mod slab;
