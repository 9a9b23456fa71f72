//! The arguments of `twolane run`, and the config that they stand for.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::Args;
use indexmap::IndexSet;
use pipelines::{Nanos, PortConfig};

use crate::config::device::Driver;
use crate::config::link::{LinkChange, PortRate};
use crate::config::{Config, OwnSettings, QueueFlags, choose, sample_interval, units};
use crate::server::http;
use crate::server::web::Endpoint;
use crate::util::error::Error;

#[derive(Args)]
pub(crate) struct RunArgs {
    /// A config file, or the first of two devices
    #[arg(value_name = "CONFIG|IFACE")]
    first: PathBuf,
    /// The second device: an interface, a PCI address or a DPDK vdev
    #[arg(value_name = "IFACE")]
    second: Option<String>,
    /// Stop this long after `ready`, such as 10s
    #[arg(long, value_name = "TIME", value_parser = units::time)]
    pub(super) duration: Option<Nanos>,
    /// Wait for kernel interfaces to appear and come up: for ever, or for at most this long
    #[arg(long, value_name = "TIME", value_parser = units::time, require_equals = true)]
    pub(super) wait: Option<Option<Nanos>>,
    /// Write the totals to this file as JSON, at exit
    #[arg(long, value_name = "FILE")]
    pub(super) stats: Option<PathBuf>,
    /// The control socket [default: a new one in /run/twolane, or in the user's runtime directory]
    #[arg(long, value_name = "SOCKET")]
    pub(super) control: Option<PathBuf>,
    /// Have no control socket
    #[arg(long, conflicts_with = "control")]
    pub(super) no_control: bool,
    /// Take over from the switch that runs, once all is prepared that needs no device; if that fails, it runs on
    #[arg(long, conflicts_with = "no_control")]
    pub(super) replace: bool,
    /// Serve Prometheus metrics at this address, such as 127.0.0.1:9332
    #[arg(long, value_name = "ADDR:PORT", value_parser = http::address)]
    pub(super) metrics: Option<SocketAddr>,
    /// Serve a read-only live page at this address; a port alone, such as 9333, means loopback
    #[arg(long, value_name = "ADDR:PORT", value_parser = Endpoint::parse)]
    pub(super) web: Option<Endpoint>,
    /// A file with the page's password, which any address but loopback needs
    #[arg(long, value_name = "FILE", requires = "web")]
    pub(super) web_token: Option<PathBuf>,
    /// Write each sample interval's delays to this file, as an HdrHistogram log
    #[arg(long, value_name = "FILE")]
    pub(super) hdr_log: Option<PathBuf>,
    /// The sample interval [default: the config's, or 1s]
    #[arg(long, value_name = "TIME", value_parser = sample_interval)]
    pub(super) interval: Option<Nanos>,
    /// Never sleep while idle; the default with a physical NIC
    #[arg(long)]
    pub(super) busy_poll: bool,
    /// An emulated link: a profile such as wifi, a trace file, or a key such as loss=1%; may be repeated
    ///
    /// Both of two devices get it. With a config, each port that has a rate does.
    #[arg(long, value_name = "PROFILE|FILE|KEY=VALUE")]
    link: Vec<String>,
    #[command(flatten)]
    wire: WireArgs,
}

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Without a config, for both ports")]
struct WireArgs {
    /// The egress rate, such as 100mbit [default: a physical port's link speed, else unshaped]
    #[arg(long, value_parser = PortRate::parse)]
    rate: Option<PortRate>,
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

impl RunArgs {
    pub(super) fn config(&self) -> Result<Config, Error> {
        let link = LinkChange::from_flags(&self.link)?;
        match &self.second {
            Some(second) => self.wire.config([&self.first.to_string_lossy(), second], &link),
            None if self.wire == WireArgs::default() => {
                let mut config = Config::load_to_run(&self.first)?;
                for warning in config.emulate(link)? {
                    tracing::warn!("{warning}");
                }
                Ok(config)
            }
            None => {
                let message = "port options go with two devices, as in `twolane run eth0 eth1 --rate 100mbit`; \
                               with a config file, set them there";
                Err(Error::Input(message.into()))
            }
        }
    }
}

impl WireArgs {
    fn config(&self, devices: [&str; 2], link: &LinkChange) -> Result<Config, Error> {
        let mut port = PortConfig::default();
        if let Some(rate) = self.rate {
            rate.apply(&mut port);
        }
        port.delay = self.delay.unwrap_or_default();
        let own = OwnSettings {
            rate: self.rate.is_some() || link.has("rate"),
            delay: self.delay.is_some() || link.has("delay"),
            framing: false,
        };
        let mut config = Config::wire(&devices, self.driver.unwrap_or_default(), &port, own.rate);
        // A script may have lines for each of the two devices.
        let mut warnings = IndexSet::new();
        for (port, settings) in config.ports.iter_mut().zip(&mut config.plane.ports) {
            link.apply_profile(settings, &mut port.link, own);
            warnings.extend(self.queue.apply(settings, &[&port.name], own)?);
            warnings.extend(link.apply_after_queue(settings, &mut port.link, own)?);
            port.sets_delay = own.delay;
            port.has_rate_from_tc = !own.rate && settings.rate.is_some();
            port.sets_rate |= port.has_rate_from_tc;
        }
        for warning in warnings {
            tracing::warn!("{warning}");
        }
        config.propagate_link = self.propagate_link;
        Ok(config)
    }
}
