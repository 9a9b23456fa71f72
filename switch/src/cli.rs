//! The command line.

use std::ffi::OsString;
use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};
use pipelines::{Nanos, PortConfig, Rate};

use crate::commands::{about, client, doctor, replay, run, trace};
use crate::config::QueueFlags;
use crate::config::device::Driver;
use crate::config::document::choose;
use crate::config::shaping;
use crate::config::{Config, sample_interval, units};
use crate::render::{config as check, summary};
use crate::server::{control, metrics};
use crate::util::error::Error;
use crate::util::{outputs, text};

/// A DPDK software switch that brings L4S to any link.
#[derive(Parser)]
#[command(name = "twolane", version = about::version())]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Forward packets until SIGINT or SIGTERM, then print the totals
    #[command(
        override_usage = "twolane run CONFIG [OPTIONS]\n       twolane run IFACE IFACE [OPTIONS]"
    )]
    Run(Box<RunArgs>),
    #[command(flatten)]
    Client(client::Command),
    /// Validate a config and print every resolved value, without opening a device
    Check {
        /// The config file
        config: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Check that this host is ready for NICs, and print the remedy for each finding
    Doctor {
        /// A config file, whose devices and CPUs are checked; without one, every NIC is listed
        config: Option<PathBuf>,
    },
    /// Pass captures through the switch in virtual time, without devices or privileges
    Replay {
        /// The config file; its devices are ignored
        config: PathBuf,
        /// A pcap or pcapng file that arrives at a port
        #[arg(long = "in", value_name = "PORT=FILE", required = true, num_args = 1..)]
        ins: Vec<String>,
        /// A pcap file for what leaves a port
        #[arg(long = "out", value_name = "PORT=FILE", num_args = 1..)]
        outs: Vec<String>,
        /// Write the totals to this file as JSON
        #[arg(long, value_name = "FILE")]
        stats: Option<PathBuf>,
    },
    /// Explain each packet of a capture: its fields, the rules that it hits, its port and queue
    Trace {
        /// The config file; its devices are ignored
        config: PathBuf,
        /// A pcap or pcapng file that arrives at a port
        #[arg(long = "in", value_name = "PORT=FILE", required = true, num_args = 1..)]
        ins: Vec<String>,
        /// Print a line of JSON for each packet
        #[arg(long)]
        json: bool,
    },
    #[command(flatten)]
    About(about::About),
}

#[derive(Args)]
struct RunArgs {
    /// A config file, or the first of two devices
    #[arg(value_name = "CONFIG|IFACE")]
    first: PathBuf,
    /// The second device: an interface, a PCI address or a DPDK vdev
    #[arg(value_name = "IFACE")]
    second: Option<String>,
    /// Stop this long after `ready`, such as 10s
    #[arg(long, value_name = "TIME", value_parser = units::time)]
    duration: Option<Nanos>,
    /// Wait for kernel interfaces to appear and come up: for ever, or for at most this long
    #[arg(long, value_name = "TIME", value_parser = units::time, require_equals = true)]
    wait: Option<Option<Nanos>>,
    /// Write the totals to this file as JSON, at exit
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,
    /// The control socket [default: a new one in /run/twolane, or in the user's runtime directory]
    #[arg(long, value_name = "SOCKET")]
    control: Option<PathBuf>,
    /// Have no control socket
    #[arg(long, conflicts_with = "control")]
    no_control: bool,
    /// Serve Prometheus metrics at this address, such as 127.0.0.1:9332
    #[arg(long, value_name = "ADDR:PORT", value_parser = metrics::address)]
    metrics: Option<SocketAddr>,
    /// Write each sample interval's delays to this file, as an HdrHistogram log
    #[arg(long, value_name = "FILE")]
    hdr_log: Option<PathBuf>,
    /// The sample interval [default: the config's, or 1s]
    #[arg(long, value_name = "TIME", value_parser = sample_interval)]
    interval: Option<Nanos>,
    /// Never sleep while idle; the default with a physical NIC
    #[arg(long)]
    busy_poll: bool,
    #[command(flatten)]
    wire: WireArgs,
}

/// A rate, or none for `unshaped`. The alias keeps clap from reading it as an optional flag.
type Shaping = Option<Rate>;

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Without a config, for both ports")]
struct WireArgs {
    /// The egress rate, such as 100mbit [default: a physical port's link speed, else unshaped]
    #[arg(long, value_parser = shaping)]
    rate: Option<Shaping>,
    /// A delay after the queue, such as 10ms; the round trip grows by twice this
    #[arg(long, value_name = "TIME", value_parser = units::time)]
    delay: Option<Nanos>,
    #[command(flatten)]
    queue: QueueFlags,
    /// How to reach kernel interfaces: auto, af_xdp or af_packet [default: auto]
    #[arg(long, value_parser = |word: &str| choose(word, Driver::ALL, Driver::name))]
    driver: Option<Driver>,
    /// Take each port down while the other has no link
    #[arg(long)]
    propagate_link: bool,
}

impl WireArgs {
    fn config(&self, devices: [&str; 2]) -> Result<Config, Error> {
        let mut port = PortConfig::default();
        port.rate = self.rate.flatten();
        port.delay = self.delay.unwrap_or_default();
        self.queue.apply(&mut port)?.iter().for_each(|warning| tracing::warn!("{warning}"));
        let mut config =
            Config::wire(&devices, self.driver.unwrap_or_default(), &port, self.rate.is_some());
        config.propagate_link = self.propagate_link;
        Ok(config)
    }
}

fn run(args: &RunArgs) -> Result<(), Error> {
    let config = match &args.second {
        Some(second) => args.wire.config([&args.first.to_string_lossy(), second])?,
        None if args.wire == WireArgs::default() => Config::load(&args.first)?,
        None => {
            let message = "port options go with two devices, as in `twolane run eth0 eth1 --rate 100mbit`; \
                           with a config file, set them there";
            return Err(Error::Input(message.into()));
        }
    };
    config.check_devices()?;
    let paths: Vec<&Path> = args.stats.iter().chain(&args.hdr_log).map(PathBuf::as_path).collect();
    let mut files = outputs::open(&paths, &config.files().collect::<Vec<_>>())?;
    let stdout_is_free = !files.iter().any(outputs::Output::is_stdout);
    let options = run::Options {
        duration: args.duration,
        wait: args.wait.map(|limit| limit.unwrap_or(Nanos::MAX)),
        busy_poll: args.busy_poll,
        interval: args.interval,
        control: match &args.control {
            _ if args.no_control => None,
            Some(path) => Some(control::Listener::at(path)?),
            None => control::Listener::in_runtime_directory(),
        },
        metrics: args.metrics.map(metrics::listen).transpose()?,
        hdr_log: files.pop_if(|_| args.hdr_log.is_some()),
    };
    let (report, logged) = run::run(&config, options)?;
    // Each is written even if another cannot be.
    let written = files.pop().map_or(Ok(()), |stats| stats.write_json(&report));
    written
        .and(if stdout_is_free { text::print(&summary::totals(&report)) } else { Ok(()) })
        .and(logged)
}

fn execute(command: Command) -> Result<(), Error> {
    match command {
        Command::Run(args) => run(&args),
        Command::Client(command) => client::execute(&command),
        Command::Check { config, json } => {
            let config = Config::load(&config)?;
            config.check_devices()?;
            text::print(&if json {
                format!("{:#}\n", check::to_full_json(&config))
            } else {
                check::to_text(&config)
            })
        }
        Command::About(about) => about.execute(Cli::command()),
        Command::Doctor { config } => doctor::run(config.as_deref()),
        Command::Trace { config, ins, json } => trace::trace(&config, &ins, json),
        Command::Replay { config, ins, outs, stats } => {
            replay::replay(&config, &ins, &outs, stats.as_deref())
        }
    }
}

/// The word after `--wait` is its value only if it is a time, so `--wait eth1 eth2` works too.
fn arguments() -> Vec<OsString> {
    let mut arguments: Vec<OsString> = Vec::new();
    for argument in std::env::args_os() {
        let is_time = argument.to_str().is_some_and(|word| units::time(word).is_ok());
        match arguments.last_mut() {
            Some(last) if last == "--wait" && is_time => last.extend(["=".into(), argument]),
            _ => arguments.push(argument),
        }
    }
    arguments
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let command = Cli::parse_from(arguments()).command;
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .init();
    match execute(command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // With standard error gone too, the exit code is all that is left.
            let _ = writeln!(std::io::stderr(), "error: {error}");
            ExitCode::from(error.exit_code())
        }
    }
}
