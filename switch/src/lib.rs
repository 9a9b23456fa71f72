//! The `twolane` program: configs, ports, workers and replay around the `pipelines` data plane.
//!
//! Its stable interface is the command line, the config format, the statistics, and what it takes to build
//! this program with [`plugins`] of your own. The other Rust items here serve the project's own
//! programs, and may change; embed `pipelines` instead.

// Each folder imports only from those above it in this list. `switch/tests/cli/layers.rs` checks that.
mod util;

#[doc(hidden)]
pub mod api;

#[doc(hidden)]
pub mod config;

mod nic;

mod capture;

#[doc(hidden)]
pub mod rtt;

mod stats;

#[doc(hidden)]
pub mod history;

#[doc(hidden)]
pub mod record;

#[doc(hidden)]
pub mod render;

mod datapath;

mod control;

mod server;

mod commands;

#[doc(hidden)]
pub mod cli;

#[doc(inline)]
pub use cli::main;
#[doc(inline)]
pub use config::plugins;

#[doc(hidden)]
pub use capture::frame_lengths;
#[doc(hidden)]
pub use commands::about;
#[doc(hidden)]
pub use commands::client::connection::Client;
#[doc(hidden)]
pub use commands::run::stepped::SteppedWorker;
#[doc(hidden)]
pub use commands::virtual_record::VirtualRecord;
#[doc(hidden)]
pub use commands::virtual_workers::VirtualWorkers;
#[doc(hidden)]
pub use datapath::{
    devices::{DeviceRequest, Devices},
    host::allowed_cpus,
};
#[doc(hidden)]
pub use nic::huge_pages::can_be_had as has_huge_pages;
#[doc(hidden)]
pub use util::priority::{raise_priority, raise_priority_of};
#[doc(hidden)]
pub use util::{error::Error, outputs, table::columns, text::print};
