//! The `twolane-bench` program: senders, a simulator, a live lab, the demo and the speed benchmarks.
//!
//! Its stable interface is the command line, its JSON, and what it takes to build this program with
//! [`plugins`] of your own. The other Rust items here serve the project's own tests, and may change.

// Each folder imports only from those above it in this list. `switch/tests/cli/layers.rs` checks that.
#[doc(hidden)]
pub mod util;

pub mod plugins;

#[doc(hidden)]
pub mod scenario;

#[doc(hidden)]
pub mod transport;

#[doc(hidden)]
pub mod results;

#[doc(hidden)]
pub mod runners;

#[doc(hidden)]
pub mod commands;

#[doc(hidden)]
pub mod cli;

#[doc(inline)]
pub use cli::main;
