//! The sender and the receiver on real UDP sockets.

pub mod recv;
pub mod send;
mod socket;
