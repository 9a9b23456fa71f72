//! Three plug-ins for Twolane: an AQM, a pipeline stage and a congestion control.

mod pie;
mod scalable;
mod sizes;

use std::process::ExitCode;

use twolane::plugins::{PluginError, register_aqm, register_stage};
use twolane_bench::plugins::register_control;

fn register() -> Result<(), PluginError> {
    register_aqm("pie", pie::KEYS, pie::Pie::new)?;
    register_stage("sizes", sizes::KEYS, sizes::Sizes::new)?;
    register_control("scalable", scalable::KEYS, scalable::Scalable::new)
}

/// Runs one of Twolane's two programs, with the plug-ins.
pub fn run(main: fn() -> ExitCode) -> ExitCode {
    match register() {
        Ok(()) => main(),
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
