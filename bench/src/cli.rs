//! The command line.

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::{demo, perf, process};

/// Twolane's demo and benchmarks.
#[derive(Parser)]
#[command(name = "twolane-bench", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run kernel Cubic and pings through a FIFO and through the DualQ, in network namespaces
    Demo(demo::Options),
    /// Measure the packet rate of `twolane run` beside dpdk-testpmd's
    Perf(perf::Options),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    let result = process::catch_interrupts().and_then(|()| match command {
        Command::Demo(options) => demo::run(&options),
        Command::Perf(options) => perf::run(&options),
    });
    let Err(error) = result.and_then(|text| Ok(std::io::stdout().write_all(text.as_bytes())?))
    else {
        return ExitCode::SUCCESS;
    };
    if process::is_interrupted() {
        eprintln!("interrupted; everything that was started has been stopped");
        return ExitCode::from(130);
    }
    eprintln!("error: {error:#}");
    ExitCode::from(error.downcast_ref().map_or(1, twolane::Error::exit_code))
}
