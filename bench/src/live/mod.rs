//! The sender and the receiver on real UDP sockets.

pub mod recv;
pub mod send;
pub(crate) mod socket;
