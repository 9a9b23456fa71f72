//! The `twolane-bench` program: senders, a simulator, a live lab, the demo and the speed benchmarks.
//!
//! Its stable interface is the command line and its JSON. The Rust items here serve the project's
//! own tests, and may change.

#![doc(hidden)]

// Each folder imports only from those above it in this list. `switch/tests/cli/layers.rs` checks that.
pub mod util;

pub mod scenario;

pub mod transport;

pub mod results;

pub mod runners;

pub mod commands;

pub mod cli;
