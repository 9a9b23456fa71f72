//! The commands that talk to a running switch.

pub(crate) mod connection;
pub(crate) mod top;

use std::io::Write;
use std::path::PathBuf;

use clap::{Args, Subcommand, ValueEnum};
use serde::Deserialize;
use serde_json::{Map, Value, json};

pub use self::connection::Client;
use crate::api::nic::NicReport;
use crate::render::summary::{Section, entries, items, number, plain, rate};
use crate::render::{subscribers, summary};
use crate::util::error::Error;
use crate::util::text;

#[derive(Args)]
pub(crate) struct Target {
    /// The switch's control socket [default: that of the one switch that runs]
    #[arg(long, value_name = "SOCKET")]
    control: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Topic {
    Ports,
    Tables,
    Macs,
    Flows,
    Config,
    Subscriber,
    Subscribers,
    Nic,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Print a running switch's totals, and its latest sample interval
    Stats {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Print each interval as it ends; as JSON, one line for each
        #[arg(long)]
        watch: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Show a running switch's rates, delays, marks and drops in the terminal
    Top(Target),
    /// List a running switch's ports, rule hits, MAC addresses, scored flows, config, subscribers or a NIC
    Show {
        what: Topic,
        /// For `subscriber`: its Circuit ID, or one of its addresses. For `nic`: the port's name
        #[arg(value_name = "ID|PORT", required_if_eq_any([("what", "subscriber"), ("what", "nic")]))]
        id: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Follow a running switch's overload reports, link changes, device restarts and config changes
    Events {
        /// Print a line of JSON for each
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Change a port's rate or queue, without losing a packet
    Set {
        /// The port's name
        port: String,
        /// Such as rate=50mbit or target=10ms
        #[arg(value_name = "KEY=VALUE", required = true)]
        values: Vec<String>,
        #[command(flatten)]
        target: Target,
    },
    /// Read the config file again, without losing a packet
    Reload(Target),
}

impl Target {
    fn connect(&self) -> Result<Client, Error> {
        Client::connect(self.control.as_deref())
    }

    fn ask(&self, request: &Value) -> Result<Value, Error> {
        self.connect()?.ask(request)
    }

    /// Prints each item of a stream, until the switch stops or our reader has gone.
    fn follow(&self, command: &str, show: impl Fn(&Value) -> String) -> Result<(), Error> {
        let mut client = self.connect()?;
        client.subscribe(command)?;
        while let Some(item) = client.next_item()? {
            let mut stdout = std::io::stdout().lock();
            let written = writeln!(stdout, "{}", show(&item)).and_then(|()| stdout.flush());
            if written.is_err() {
                return text::printed(written);
            }
        }
        Ok(())
    }

    fn change(&self, request: &Value) -> Result<(), Error> {
        items(&self.ask(request)?["warnings"])
            .for_each(|warning| tracing::warn!("{}", text::printable(&plain(warning))));
        text::print("The change is in effect.\n")
    }
}

pub(crate) fn execute(command: &Command) -> Result<(), Error> {
    match command {
        Command::Stats { json: true, watch: true, target } => {
            target.follow("watch", Value::to_string)
        }
        Command::Stats { watch: true, target, .. } => target.follow("watch", summary::interval),
        Command::Stats { json, target, .. } => {
            let stats = target.ask(&json!({ "command": "stats" }))?;
            let interval = Some(&stats["interval"])
                .filter(|interval| !interval.is_null())
                .map(|interval| format!("\n{}", summary::interval(interval)));
            let table = format!(
                "In {:.1} s:\n{}{}",
                number(&stats["elapsed_s"]),
                summary::totals(&stats),
                interval.unwrap_or_default()
            );
            text::print(&if *json { format!("{stats:#}\n") } else { table })
        }
        Command::Top(target) => top::run(target.connect()?, target.connect()?),
        Command::Show { what, id, json, target } => {
            let name = what.to_possible_value().map(|value| value.get_name().to_owned());
            let mut request = json!({ "command": "show", "what": name });
            if let Some(id) = id {
                request[if matches!(what, Topic::Nic) { "port" } else { "id" }] = json!(id);
            }
            let result = target.ask(&request)?;
            text::print(&if *json {
                format!(
                    "{:#}\n",
                    if matches!(what, Topic::Config) { &result["config"] } else { &result }
                )
            } else {
                show(*what, &result)?
            })
        }
        Command::Events { json, target } => {
            target.follow("events", if *json { Value::to_string } else { summary::event })
        }
        Command::Set { port, values, target } => {
            let mut pairs = Map::new();
            for pair in values {
                let refuse = |why: &str| Error::Input(format!("{}: {why}", text::printable(pair)));
                let (key, value) = pair
                    .split_once('=')
                    .ok_or_else(|| refuse("write it as KEY=VALUE, like rate=50mbit"))?;
                if pairs.insert(key.into(), value.into()).is_some() {
                    return Err(refuse("that key is given twice; keep one"));
                }
            }
            target.change(&json!({ "command": "set", "port": port, "values": pairs }))
        }
        Command::Reload(target) => target.change(&json!({ "command": "reload" })),
    }
}

fn show(what: Topic, result: &Value) -> Result<String, Error> {
    let (section, nothing) = match what {
        Topic::Config => return Ok(plain(&result["toml"])),
        Topic::Subscriber => return Ok(subscribers::subscriber_text(result)),
        Topic::Nic => {
            let report = NicReport::deserialize(result).map_err(|error| {
                Error::Runtime(format!(
                    "cannot read the reply: {error}; use the switch's own version"
                ))
            })?;
            return Ok(report.to_text());
        }
        Topic::Subscribers => (
            subscribers::rankings(result, usize::MAX),
            "No subscriber had traffic in the last interval.",
        ),
        Topic::Tables => (summary::rules(result, None), "There are no tables."),
        Topic::Flows => (summary::flows(result, 0), "Queue protection has listed no flow."),
        Topic::Ports => {
            let mut ports = Section::new("port,device,driver,link,aqm,rate,MTU,queued", 5);
            for (name, port) in entries(result) {
                let down = if port["held_down"] == true { "held down" } else { "down" };
                let link = if port["link_up"] == true { "up" } else { down };
                ports.row([
                    name.clone(),
                    plain(&port["device"]),
                    plain(&port["driver"]),
                    link.into(),
                    plain(&port["aqm"]),
                    rate(&port["rate_bps"]),
                    plain(&port["mtu"]),
                    plain(&port["queued"]),
                ]);
            }
            (ports, "")
        }
        Topic::Macs => {
            let (mut stations, listed) = (
                Section::new("port,address,VLAN,expires in s", 2),
                items(&result["stations"]).count(),
            );
            items(&result["stations"]).for_each(|own| {
                stations.row([
                    plain(&own["port"]),
                    plain(&own["mac"]),
                    plain(&own["vlan"]),
                    format!("{:.0}", number(&own["expires_in_s"])),
                ])
            });
            if (listed as f64) < number(&result["count"]) {
                tracing::warn!("only {listed} of {} addresses are listed", result["count"]);
            }
            (stations, "No address is known; only a bridge learns them.")
        }
    };
    let table = Section::join([section]);
    Ok(if table.is_empty() { format!("{nothing}\n") } else { table })
}
