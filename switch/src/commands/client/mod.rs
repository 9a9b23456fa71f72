//! The commands that talk to a running switch.

mod capture;
pub(crate) mod connection;
mod record;
mod rule;
mod subscriber;
mod top;

use std::io::Write;
use std::path::PathBuf;

use clap::{Args, Subcommand, ValueEnum};
use serde_json::Value;

use self::connection::{Client, read_result};
use crate::api::{self, ByName, Changed, Request, Subject, Topic};
use crate::render;
use crate::util::error::Error;
use crate::util::text::{json_line, json_pretty, print, printable, printed};

#[derive(Args)]
pub(crate) struct Target {
    /// The switch's control socket [default: that of the one switch that runs]
    #[arg(long, value_name = "SOCKET", global = true)]
    control: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct SubjectArgs {
    /// Change this node of the network
    #[arg(long, value_name = "NAME", conflicts_with = "subscriber")]
    node: Option<String>,
    /// Change the subscriber with this Circuit ID or address
    #[arg(long, value_name = "ID")]
    subscriber: Option<String>,
}

impl SubjectArgs {
    /// Without either flag, the first of the `words` is a port. Also returns the words that are left.
    fn split<'a>(&self, words: &'a [String]) -> Option<(Subject, &'a [String])> {
        match (&self.node, &self.subscriber, words) {
            (Some(node), _, _) => Some((Subject::Node(node.clone()), words)),
            (_, Some(id), _) => Some((Subject::Subscriber(id.clone()), words)),
            (_, _, [port, rest @ ..]) => Some((Subject::Port(port.clone()), rest)),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum What {
    Ports,
    Tables,
    Macs,
    Flows,
    Config,
    Subscriber,
    Subscribers,
    Nic,
    Tree,
    Unlisted,
    Overrides,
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
    /// List a running switch's ports, rule hits, MAC addresses, scored flows, config, subscribers, unlisted traffic, overrides, tree or a NIC
    Show {
        what: What,
        /// For `subscriber`: its Circuit ID, or one of its addresses. For `nic`: the port's name. For `tree`: a node to start from
        #[arg(value_name = "ID|PORT|NODE", required_if_eq_any([("what", "subscriber"), ("what", "nic")]))]
        id: Option<String>,
        /// Draw the history of `subscriber ID`, `tree NODE` or `ports PORT` for this time, such as 90min, 24h or 30d
        #[arg(long, value_name = "TIME")]
        since: Option<String>,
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
    /// Write a running switch's packets as pcapng, each with its queue, its delay, and whether it was marked or dropped
    Capture(capture::CaptureArgs),
    /// Record each flow's rate, marks, drops and delay on a port over time, and judge how it answers marks
    Record(record::RecordArgs),
    /// Change a port's rate, delay, link or queue, or a node's or a subscriber's rates, without losing a packet
    #[command(
        override_usage = "twolane set <PORT | --node NAME | --subscriber ID> <KEY=VALUE>... [OPTIONS]"
    )]
    Set {
        /// A port's name, and then settings such as rate=50mbit, loss=1% or target=10ms
        ///
        /// With --node or --subscriber there is no port, and the keys are download, upload, download_min and upload_min. A subscriber also has those of `twolane subscriber`.
        #[arg(value_name = "PORT|KEY=VALUE", required = true)]
        words: Vec<String>,
        #[command(flatten)]
        subject: SubjectArgs,
        /// Have it outlast reloads and restarts, until `unset`
        #[arg(long)]
        keep: bool,
        /// The same for this time only, such as 90s, 30min, 2h or 7d
        #[arg(long = "for", value_name = "TIME", conflicts_with = "keep")]
        lifetime: Option<String>,
        #[command(flatten)]
        target: Target,
    },
    /// End what `set --keep` or `set --for` has changed
    #[command(
        override_usage = "twolane unset <PORT | --node NAME | --subscriber ID> [KEY]... [OPTIONS]"
    )]
    Unset {
        /// A port's name, unless --node or --subscriber is given, and then the keys [default: all]
        #[arg(value_name = "PORT|KEY")]
        words: Vec<String>,
        #[command(flatten)]
        subject: SubjectArgs,
        #[command(flatten)]
        target: Target,
    },
    /// Add, change, suspend or remove one subscriber of a running switch, so that it lasts
    Subscriber(subscriber::SubscriberArgs),
    /// Find subscribers by any part of a name, ID, address, device or MAC address, and nodes by name
    Find {
        /// Each must be there, in any letter case and with or without accents
        #[arg(required = true)]
        words: Vec<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Add, delete or list rules of a running switch, without losing a packet
    Rule(rule::RuleArgs),
    /// Read the config file again, without losing a packet
    Reload {
        /// Say what would change, and change nothing
        #[arg(long)]
        dry_run: bool,
        /// Take a list that removes more subscribers than `max_removed` allows
        #[arg(long)]
        force: bool,
        /// Print the result as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Have the service start its next process, which prepares all it can before the old one lets go
    Restart(Target),
}

impl Target {
    fn connect(&self) -> Result<Client, Error> {
        Client::connect(self.control.as_deref())
    }

    /// Prints each item of a stream, until the switch stops or our reader has gone.
    fn follow(
        &self,
        request: &Request,
        show: impl Fn(Value) -> Result<String, Error>,
    ) -> Result<(), Error> {
        let mut client = self.connect()?;
        client.subscribe(request)?;
        while let Some(item) = client.next_item()? {
            let text = show(item)?;
            let mut stdout = std::io::stdout().lock();
            let written = stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush());
            if written.is_err() {
                return printed(written);
            }
        }
        Ok(())
    }

    fn change(&self, request: &Request) -> Result<(), Error> {
        let Changed { warnings } = self.connect()?.ask(request)?;
        log_warnings(&warnings);
        print(IN_EFFECT)
    }
}

const IN_EFFECT: &str = "The change is in effect.\n";

fn log_warnings(warnings: &[String]) {
    for warning in warnings {
        tracing::warn!("{}", printable(warning));
    }
}

fn print_reloaded(
    api::Reloaded { warnings, dry_run, differences }: api::Reloaded,
) -> Result<(), Error> {
    log_warnings(&warnings);
    let mut text = String::new();
    for phrase in differences.iter().flat_map(render::event::list_differences) {
        text += &format!("{phrase}\n");
    }
    text += if dry_run { "A reload would succeed. Nothing has changed.\n" } else { IN_EFFECT };
    print(&text)
}

/// With `--json`, a result is printed just as it came, so that a newer switch's keys are not lost.
pub(crate) fn execute(command: &Command) -> Result<(), Error> {
    let as_json_line = |item: Value| Ok(json_line(&item));
    match command {
        Command::Stats { watch: true, json: true, target } => {
            target.follow(&Request::Watch, as_json_line)
        }
        Command::Stats { watch: true, json: false, target } => {
            target.follow(&Request::Watch, |item| {
                Ok(render::stats::interval(&read_result(item)?) + "\n")
            })
        }
        Command::Stats { watch: false, json, target } => {
            let stats: Value = target.connect()?.ask(&Request::Stats { histograms: false })?;
            if *json {
                print(&json_pretty(&stats))
            } else {
                print(&render::stats::running(&read_result(stats)?))
            }
        }
        Command::Capture(args) => capture::run(args),
        Command::Record(args) => record::run(args),
        Command::Top(target) => top::run(target.connect()?, target.connect()?),
        Command::Show { what, id, since: Some(since), json, target } => {
            let topic =
                Topic::History { subject: subject_of(*what, id.clone())?, since: since.clone() };
            let result: Value = target.connect()?.ask(&Request::Show(topic))?;
            if *json {
                print(&json_pretty(&result))
            } else {
                print(&render::history::history(&read_result(result)?))
            }
        }
        Command::Show { what, id, since: None, json, target } => {
            let topic = topic(*what, id.as_deref())?;
            let result: Value = target.connect()?.ask(&Request::Show(topic))?;
            if *json {
                print(&show_json(*what, result)?)
            } else {
                print(&show_text(*what, result)?)
            }
        }
        Command::Events { json: true, target } => target.follow(&Request::Events, as_json_line),
        Command::Events { json: false, target } => {
            target.follow(&Request::Events, |item| Ok(event_text(item)))
        }
        Command::Set { words, subject, keep, lifetime, target } => {
            let Some((subject, values @ [_, ..])) = subject.split(words) else {
                let message = "give a port and then KEY=VALUE, like `twolane set lan rate=50mbit`";
                return Err(Error::Input(message.into()));
            };
            target.change(&Request::set(subject, split_values(values)?, *keep, lifetime.clone()))
        }
        Command::Unset { words, subject, target } => {
            let Some((subject, keys)) = subject.split(words) else {
                let message = "give a port, --node or --subscriber, like `twolane unset lan rate`";
                return Err(Error::Input(message.into()));
            };
            target.change(&Request::Unset { subject, keys: keys.to_vec() })
        }
        Command::Subscriber(args) => subscriber::run(args),
        Command::Find { words, json, target } => {
            let found: Value = target.connect()?.ask(&Request::Find { query: words.join(" ") })?;
            if *json {
                print(&json_pretty(&found))
            } else {
                print(&render::subscribers::found(&read_result(found)?))
            }
        }
        Command::Rule(args) => rule::run(args),
        Command::Restart(target) => {
            target.connect()?.restart()?;
            print("The new process forwards.\n")
        }
        Command::Reload { dry_run, force, json, target } => {
            let result: Value = target.connect()?.ask(&Request::reload(*dry_run, *force))?;
            if *json { print(&json_pretty(&result)) } else { print_reloaded(read_result(result)?) }
        }
    }
}

/// The one whose history is to be shown.
fn subject_of(what: What, name: Option<String>) -> Result<Subject, Error> {
    match (what, name) {
        (What::Subscriber, Some(id)) => Ok(Subject::Subscriber(id)),
        (What::Tree, Some(node)) => Ok(Subject::Node(node)),
        (What::Ports, Some(port)) => Ok(Subject::Port(port)),
        _ => Err(Error::Input(
            "--since goes with `subscriber ID`, `tree NODE` or `ports PORT`".into(),
        )),
    }
}

/// `name` is there for the topics that need one.
fn topic(what: What, name: Option<&str>) -> Result<Topic, Error> {
    Ok(match (what, name) {
        (What::Subscriber, _) => Topic::Subscriber { id: name.unwrap_or_default().to_owned() },
        (What::Nic, _) => Topic::Nic { port: name.unwrap_or_default().to_owned() },
        (What::Tree, _) => Topic::Tree { node: name.map(str::to_owned) },
        (_, Some(name)) => {
            let message =
                format!("only `subscriber`, `nic` and `tree` take a name; leave out {name:?}");
            return Err(Error::Input(message));
        }
        (What::Ports, None) => Topic::Ports,
        (What::Tables, None) => Topic::Tables,
        (What::Macs, None) => Topic::Macs,
        (What::Flows, None) => Topic::Flows,
        (What::Config, None) => Topic::Config,
        (What::Subscribers, None) => Topic::Subscribers,
        (What::Overrides, None) => Topic::Overrides,
        (What::Unlisted, None) => Topic::Unlisted,
    })
}

fn show_json(what: What, result: Value) -> Result<String, Error> {
    if let What::Config = what {
        let dump: api::ConfigDump = read_result(result)?;
        return Ok(json_pretty(&dump.config));
    }
    Ok(json_pretty(&result))
}

fn show_text(what: What, result: Value) -> Result<String, Error> {
    Ok(match what {
        What::Ports => render::show::ports(&read_result(result)?),
        What::Tables => render::show::tables(&read_result(result)?),
        What::Macs => {
            let stations: api::Stations = read_result(result)?;
            let listed = stations.stations.len();
            if listed < stations.count {
                tracing::warn!("only {listed} of {} addresses are listed", stations.count);
            }
            render::show::stations(&stations)
        }
        What::Flows => render::show::flows(&read_result(result)?),
        What::Config => read_result::<api::ConfigDump>(result)?.toml,
        What::Subscriber => render::subscribers::subscriber(&read_result(result)?),
        What::Subscribers => render::show::top_talkers(&read_result(result)?),
        What::Overrides => render::show::overrides(&read_result::<Vec<_>>(result)?),
        What::Unlisted => render::unlisted::show(&read_result(result)?),
        What::Tree => render::tree::tree(&read_result(result)?),
        What::Nic => render::nic::report(&read_result(result)?),
    })
}

/// An event of a kind that only a newer switch has is shown as its JSON.
fn event_text(item: Value) -> String {
    let line = match read_result::<api::Event>(item.clone()) {
        Ok(event) => render::event::line(&event.kind),
        Err(_) => printable(&item.to_string()),
    };
    line + "\n"
}

/// Splits each `KEY=VALUE` of `set`.
fn split_values(arguments: &[String]) -> Result<ByName<String>, Error> {
    let mut values = ByName::new();
    for argument in arguments {
        let refuse = |why: &str| Error::Input(format!("{}: {why}", printable(argument)));
        let Some((key, value)) = argument.split_once('=') else {
            return Err(refuse("write it as KEY=VALUE, like rate=50mbit"));
        };
        if values.contains_key(key) {
            return Err(refuse("that key is given twice; keep one"));
        }
        // The switch runs in another folder. It looks for a trace that is not here beside its config.
        let is_trace =
            key.rsplit('.').next().is_some_and(|key| key.trim().eq_ignore_ascii_case("trace"));
        let found = std::fs::canonicalize(value).ok().filter(|path| is_trace && path.is_file());
        values.insert(
            key.to_owned(),
            found.map_or(value.to_owned(), |path| path.display().to_string()),
        );
    }
    Ok(values)
}
