//! Picks the next leaf.

pub(crate) mod port_scheduler;
pub(crate) mod wheel;
