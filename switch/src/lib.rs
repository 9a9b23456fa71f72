//! The `twolane` program: configs, ports, workers and replay around the `pipelines` data plane.
//!
//! Its stable interface is the command line, the config format and the statistics. The Rust
//! items here serve the project's own programs, and may change; embed `pipelines` instead.

#[doc(hidden)]
pub mod about;
mod capture;
mod check;
#[doc(hidden)]
pub mod cli;
mod client;
#[doc(hidden)]
pub mod config;
mod control;
mod doctor;
mod error;
mod hdr_log;
mod metrics;
mod nic;
#[doc(hidden)]
pub mod outputs;
mod replay;
mod report;
mod run;
mod serve;
mod subscribers;
mod summary;
mod sysfs;
mod text;
mod trace;
mod virtual_switch;

#[doc(hidden)]
pub use client::Client;
#[doc(hidden)]
pub use error::Error;
#[doc(hidden)]
pub use report::queue_json;
#[doc(hidden)]
pub use run::{Devices, allowed_cpus};
#[doc(hidden)]
pub use text::{columns, print};
