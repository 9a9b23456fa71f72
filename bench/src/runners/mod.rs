//! The ways to run flows: in virtual time, in a lab of namespaces, or between two real hosts.

pub mod lab;
pub mod recv;
pub mod send;
pub mod sim;
