//! The config file: from its bytes to settings that have been checked.

pub mod autorate;
mod classes;
mod control_lane;
pub(crate) mod device;
pub mod document;
pub mod events;
mod flags;
pub mod framing;
pub(crate) mod history;
pub mod link;
mod meters;
pub(crate) mod overrides;
pub(crate) mod placement;
pub mod plugins;
mod port;
pub(crate) mod queue;
pub(crate) mod set;
mod stages;
pub(crate) mod subscribers;
mod tables;
mod tc;
pub(crate) mod trunk;
pub mod units;
pub(crate) mod values;

use std::path::{Path, PathBuf};

use pipelines::{Forwarding, Meter, MeterKey, Nanos, PlaneConfig, PortConfig};

pub(crate) use self::control_lane::ControlLane;
use self::device::{Device, Driver};
pub(crate) use self::document::SourceLocation;
use self::document::{Table, Value};
pub use self::flags::{QueueFlags, configure_queue};
use self::link::{LinkChange, LinkSource};
pub use self::plugins::registry::AqmName;
pub(crate) use self::port::Port;
pub use self::stages::{read_stages, stages_of_flags};
pub use self::subscribers::{NamedFile, SubscriberFiles, list_from_bytes, network_from_bytes};
pub(crate) use self::tc::NO_NETEM_LIMIT;
pub use self::tc::OwnSettings;
pub use self::values::dscp;
use crate::api::Subject;
use crate::util::error::Error;
pub use crate::util::text::choose;
use crate::util::text::{self, suggest};

const KEYS: &[&str] = &[
    "state",
    "forwarding",
    "propagate_link",
    "control_lane",
    "bridge",
    "dpdk",
    "stats",
    "history",
    "port",
    "meter",
    "table",
    "stage",
    "subscribers",
    "node",
    "event",
];
const WARNINGS_SHOWN: usize = 50;
const INTERVAL: Nanos = Nanos::from_secs(1);
const MAX_NODE_METRICS: u32 = 256;
const STATS_KEYS: &[&str] = &["interval", "overload_hold", "tcp", "rtt", "max_node_metrics"];

/// A whole config.
#[derive(Debug, Clone)]
pub struct Config {
    /// The data plane's settings, before any device has had its say on rate and MTU.
    pub(crate) plane: PlaneConfig,
    /// In the order of `plane.ports`.
    pub(crate) ports: Vec<Port>,
    /// Whether a wire takes one of its ports down while the other has no link.
    pub(crate) propagate_link: bool,
    pub(crate) control_lane: Option<ControlLane>,
    /// Those of `tc` scripts whose ports get their whole rates only once a rule of the config names one.
    pub(crate) classes_without_rates: Vec<String>,
    pub(crate) dpdk: Dpdk,
    pub(crate) subscribers: Option<subscribers::Subscribers>,
    pub(crate) warnings: Vec<String>,
    /// The sample interval of the statistics.
    pub(crate) interval: Nanos,
    /// Whether `[stats]` asks for round trips.
    pub(crate) rtt: bool,
    pub(crate) autorate: Vec<autorate::Autorate>,
    pub(crate) history: history::History,
    /// The most nodes that have metrics of their own.
    pub(crate) max_node_metrics: u32,
    /// The folder in which a running switch keeps what must outlast it.
    pub(crate) state: Option<PathBuf>,
    /// The file, if it came from one.
    pub(crate) path: Option<PathBuf>,
    /// What `--link` has laid over that file, and lays over it again at each reload.
    pub(crate) flags_link: LinkChange,
}

/// `[dpdk]`
#[derive(Debug, Clone, Default)]
pub(crate) struct Dpdk {
    /// One for each worker. If there are none, the host has the choice of one.
    pub(crate) cores: Vec<(usize, SourceLocation)>,
    pub(crate) eal_args: Vec<String>,
    pub(crate) busy_poll: Option<bool>,
    pub(crate) spin: Option<Nanos>,
}

impl Dpdk {
    /// How long a worker that may sleep stays awake around its work. By default, the time that waking takes.
    pub(crate) fn spin(&self) -> Nanos {
        self.spin.unwrap_or(Nanos::from_micros(60))
    }
}

impl Config {
    /// `before` is the config that it is to replace.
    pub(crate) fn read(path: &Path, before: Option<&Self>) -> Result<Self, Error> {
        let mut config = Self::without_list(path)?;
        subscribers::load(&mut config, before.and_then(Self::subscriber_table))?;
        if let Some(before) = before {
            let warnings = config.emulate(before.flags_link.clone())?;
            config.warnings.extend(warnings);
        }
        Ok(config)
    }

    fn without_list(path: &Path) -> Result<Self, Error> {
        let folder = path.parent().unwrap_or(Path::new(""));
        let config =
            document::read_file(path, |root| Self::from_root(&root.table(KEYS)?, Some(folder)))?;
        Ok(Self { path: Some(path.to_owned()), ..config })
    }

    /// Gives `link` to each port that has a rate. As flags do, it wins over the file. Returns the warnings.
    pub(crate) fn emulate(&mut self, link: LinkChange) -> Result<Vec<String>, Error> {
        let mut warnings = Vec::new();
        if link.is_empty() {
            return Ok(warnings);
        }
        let has_own_rate = |port: &Port, settings: &PortConfig| {
            settings.nominal_rate().is_some() && !port.has_trunks_rate
        };
        if !self
            .ports
            .iter()
            .zip(&self.plane.ports)
            .any(|(port, settings)| has_own_rate(port, settings))
        {
            let message = "--link: no port of the config has a `rate`; give the bottleneck one";
            return Err(Error::Input(message.into()));
        }
        for (port, settings) in self.ports.iter_mut().zip(&mut self.plane.ports) {
            // A profile's delay is that of each direction.
            let profiles_delay = link.profile().map(|profile| profile.delay);
            if let Some(delay) = profiles_delay.filter(|&delay| delay > Nanos::ZERO) {
                settings.delay = delay;
            }
            if !has_own_rate(port, settings) {
                continue;
            }
            if link.trace_path().is_some() {
                settings.rate = None;
            }
            port.has_rate_from_tc |= link.profile().is_some_and(|profile| profile.rate.is_some());
            port.change_link(settings, &link, &mut warnings)?;
            settings.validate().map_err(|error| {
                Error::Input(link.locate(&error).unwrap_or_else(|| format!("--link: {error}")))
            })?;
        }
        self.flags_link = link;
        Ok(warnings)
    }

    /// Reads a config file, and logs its warnings.
    pub(crate) fn load(path: &Path) -> Result<Self, Error> {
        let config = Self::read(path, None)?;
        config.log_warnings();
        Ok(config)
    }

    /// The same for a switch that is about to start, for which the last good list may stand in.
    pub(crate) fn load_to_run(path: &Path) -> Result<Self, Error> {
        let mut config = Self::without_list(path)?;
        subscribers::load_at_start(&mut config)?;
        config.log_warnings();
        Ok(config)
    }

    fn log_warnings(&self) {
        for warning in self.warnings.iter().take(WARNINGS_SHOWN) {
            tracing::warn!("{warning}");
        }
        if self.warnings.len() > WARNINGS_SHOWN {
            let more = self.warnings.len() - WARNINGS_SHOWN;
            tracing::warn!("there are {more} more warnings; `twolane check --json` lists them all");
        }
        for warning in self.skipped_warnings() {
            tracing::warn!("{}", text::printable(&warning));
        }
    }

    /// Reads the contents of the config file `name`, but no file that it names.
    ///
    /// # Errors
    /// The first fault, with its line, key and remedy.
    pub fn from_bytes(name: &str, bytes: &[u8]) -> Result<Self, Error> {
        document::read_bytes(name, bytes, |root| Self::from_root(&root.table(KEYS)?, None))
    }

    /// The files that it names are in `folder`. Without one, no trace is read.
    fn from_root(root: &Table<'_>, folder: Option<&Path>) -> Result<Self, Error> {
        let mut ports = Vec::new();
        let mut settings = Vec::new();
        let mut warnings = Vec::new();
        // One port too many is enough for the data plane to refuse them.
        for value in root.list("port").iter().take(PlaneConfig::MAX_PORTS + 1) {
            let (port, config) = port::read(value, &ports, folder, &mut warnings)?;
            ports.push(port);
            settings.push(config);
        }
        trunk::join(&root.list("port"), &mut ports, &mut settings)?;
        let mut plane = PlaneConfig::new(settings);
        if subscribers::names_lag(root)? {
            plane.forwarding = Forwarding::Wire;
        }
        root.set(&mut plane.forwarding, "forwarding", |value| {
            value.choice(Forwarding::ALL, Forwarding::name)
        })?;
        let bridge = root.read("bridge", |value| value.table(&["ageing", "size"]))?;
        if let Some(bridge) = &bridge {
            bridge.set(&mut plane.bridge.ageing, "ageing", Value::time)?;
            bridge.set(&mut plane.bridge.size, "size", Value::count)?;
            if plane.forwarding != Forwarding::Bridge {
                warnings.push(
                    root.place("bridge").say("a wire ignores it; set `forwarding = \"bridge\"`"),
                );
            }
        }

        let propagate_link = root.read("propagate_link", Value::boolean)?.unwrap_or(false);
        if propagate_link && plane.forwarding != Forwarding::Wire && ports.len() != 2 {
            let message =
                "a bridge's ports have no pairs; remove it, or set `forwarding = \"wire\"`";
            return Err(root.place("propagate_link").error(message));
        }

        if propagate_link && let Some(port) = ports.iter().find(|port| port.vlan.is_some()) {
            let message =
                format!("port {:?} is a VLAN, with no link of its own; remove it", port.name);
            return Err(root.place("propagate_link").error(message));
        }

        let stats = root.read("stats", |value| value.table(STATS_KEYS))?;
        let mut interval = INTERVAL;
        let mut max_node_metrics = MAX_NODE_METRICS;
        if let Some(stats) = &stats {
            stats.set(&mut max_node_metrics, "max_node_metrics", Value::count)?;
            stats.set(&mut interval, "interval", |value| value.parse(sample_interval))?;
            stats.set(&mut plane.overload_hold, "overload_hold", Value::time)?;
            stats.set(&mut plane.counts_handshakes, "tcp", Value::boolean)?;
        }

        let names: Vec<&str> = ports.iter().map(|port| port.name.as_str()).collect();
        let control_lane = read_pipeline(root, &names, &mut plane, &mut warnings)?;
        plane.validate().map_err(|error| {
            let home = bridge.iter().chain(&stats).find(|table| table.has(error.key));
            Error::Input(home.unwrap_or(root).locate(&error))
        })?;

        let dpdk = root.read("dpdk", |value| {
            read_dpdk(&value.table(&["cores", "eal_args", "busy_poll", "spin"])?)
        })?;
        let history = root.read("history", |value| {
            history::History::read(&value.table(history::KEYS)?, folder)
        })?;
        let mut config = Self {
            plane,
            ports,
            propagate_link,
            control_lane,
            dpdk: dpdk.unwrap_or_default(),
            subscribers: None,
            warnings,
            interval,
            rtt: false,
            autorate: Vec::new(),
            history: history.unwrap_or_default(),
            max_node_metrics,
            classes_without_rates: Vec::new(),
            state: None,
            path: None,
            flags_link: LinkChange::default(),
        };
        config.state = root.read("state", |value| state_folder(value, folder))?;
        classes::settle_scripts(&mut config);
        events::read(&root.list("event"), folder, &mut config)?;
        placement::share_named_queues(&mut config)?;
        if let Some(value) = root.get("subscribers") {
            subscribers::read(
                &value.table(subscribers::KEYS)?,
                folder.unwrap_or(Path::new("")),
                &mut config,
            )?;
        }
        for (index, value) in root.list("port").iter().enumerate() {
            let settings = &config.plane.ports[index];
            config.warnings.extend(port::idle_keys(value, &config.ports[index], settings)?);
        }
        config.autorate = autorate::read(root, &config)?;
        if let Some(stats) = &stats {
            stats.set(&mut config.rtt, "rtt", Value::boolean)?;
            if stats.has("rtt") && !config.rtt && !config.autorate.is_empty() {
                return Err(stats.place("rtt").error("`autorate` goes by round trips; remove one"));
            }
        }
        if root.has("history") && config.history.keep && !config.has_history() {
            let message =
                "nothing is kept; add `state = \"/var/lib/twolane\"` at the top of the config";
            config.warnings.push(root.place("history").say(message));
        }
        placement::share_default_queues(&mut config)?;
        placement::check(&mut config)?;
        Ok(config)
    }

    /// A config of devices that share `settings`, each named after its device.
    pub(crate) fn wire(
        specs: &[&str],
        driver: Driver,
        settings: &PortConfig,
        sets_rate: bool,
    ) -> Self {
        let port = |spec: &str| {
            let device = Device::parse(spec, driver);
            let device_place = SourceLocation(text::printable(spec));
            Port {
                name: device.name().to_owned(),
                device,
                device_place,
                vlan: None,
                sets_rate,
                sets_mtu: false,
                has_rate_from_tc: false,
                has_trunks_rate: false,
                sets_delay: false,
                link: LinkSource::default(),
                events: Vec::new(),
                has_sqm: false,
                script_classes: None,
                rx_ring: None,
                tx_ring: None,
                rx_cores: Vec::new(),
                tx_cores: Vec::new(),
            }
        };
        Self {
            plane: PlaneConfig::new(vec![settings.clone(); specs.len()]),
            ports: specs.iter().copied().map(port).collect(),
            propagate_link: false,
            classes_without_rates: Vec::new(),
            control_lane: None,
            dpdk: Dpdk::default(),
            subscribers: None,
            warnings: Vec::new(),
            interval: INTERVAL,
            rtt: false,
            autorate: Vec::new(),
            history: history::History::default(),
            max_node_metrics: MAX_NODE_METRICS,
            state: None,
            path: None,
            flags_link: LinkChange::default(),
        }
    }

    /// Refuses devices that could work on no host. `replay` has no use for this.
    pub(crate) fn check_devices(&self) -> Result<(), Error> {
        for (index, port) in self.ports.iter().enumerate() {
            if let Some(fault) = port.device.fault() {
                return Err(port.device_place.error(fault));
            }
            let clashes = |other: &&Port| {
                other.device.name() == port.device.name() && !other.shares_trunk_with(port)
            };
            if let Some(other) = self.ports[..index].iter().find(clashes) {
                let message = format!(
                    "port {:?} already uses this device; give each port its own, or each a `vlan`",
                    other.name
                );
                return Err(port.device_place.error(message));
            }
        }
        Ok(())
    }

    /// The `subject`, by the very name that it has here.
    pub(crate) fn identify(&self, subject: &Subject) -> Result<Subject, Error> {
        Ok(match subject {
            Subject::Port(name) => {
                values::port(name, &self.port_names()).map_err(Error::Input)?;
                subject.clone()
            }
            Subject::Node(name) => {
                Subject::Node(self.require_network()?.nodes()[self.node(name)?].name.clone())
            }
            Subject::Subscriber(id) => Subject::Subscriber(self.subscriber(id)?.1.id.clone()),
        })
    }

    pub(crate) fn port_names(&self) -> Vec<&str> {
        self.ports.iter().map(|port| port.name.as_str()).collect()
    }

    /// Splits each argument `PORT=FILE` of `flag`.
    pub(crate) fn ports_and_files<'a>(
        &self,
        flag: &str,
        arguments: &'a [String],
    ) -> Result<Vec<(usize, &'a Path)>, Error> {
        arguments.iter().map(|argument| self.port_and_file(flag, argument)).collect()
    }

    /// Either part may hold a `=` itself.
    fn port_and_file<'a>(&self, flag: &str, argument: &'a str) -> Result<(usize, &'a Path), Error> {
        let names = self.port_names();
        let file_after = |name: &str| argument.strip_prefix(name)?.strip_prefix('=');
        let found =
            names.iter().enumerate().filter_map(|(index, name)| Some((index, file_after(name)?)));
        let place = SourceLocation(format!("{flag} {}", text::printable(argument)));
        match (found.min_by_key(|(_, file)| file.len()), argument.split_once('=')) {
            (Some((index, file)), _) if !file.is_empty() => Ok((index, Path::new(file))),
            (None, Some((name, _))) => {
                Err(place.error(format!("the config has no such port; {}", suggest(name, names))))
            }
            _ => Err(place.error(format!("write it as {flag} PORT=FILE"))),
        }
    }
}

/// Gives `plane`, whose ports have these `names`, its meters, tables and stages, and any control lane.
fn read_pipeline(
    root: &Table<'_>,
    names: &[&str],
    plane: &mut PlaneConfig,
    warnings: &mut Vec<String>,
) -> Result<Option<ControlLane>, Error> {
    let control_lane =
        root.read("control_lane", |value| ControlLane::read(value, plane))?.flatten();

    // Here too, one too many is enough for the data plane to refuse them.
    let mut reader = tables::Reader::new(names, plane, warnings);
    for value in root.list("meter").iter().take(Meter::MAX_COUNT + 1) {
        let meter = meters::read(value, plane, &mut reader)?;
        if meter.per == Some(MeterKey::Subscriber) && !root.has("subscribers") {
            return Err(value.error("`per = \"subscriber\"` needs [subscribers]; add them"));
        }
        plane.meters.push(meter);
    }
    let mut reader = tables::Reader::new(names, plane, warnings);
    for value in root.list("table").iter().take(PlaneConfig::MAX_TABLES + 1) {
        let table = reader.table(value, &plane.tables)?;
        plane.tables.push(table);
    }
    if let Some(control_lane) = &control_lane {
        control_lane.add_rules(names, plane)?;
    }
    plane.stages = read_stages(&root.list("stage"))?;

    // The pool must have buffers for what the rules delay.
    let rule_delay = pipelines::Table::delays(&plane.tables).pop().unwrap_or_default();
    for port in &mut plane.ports {
        port.rule_delay = rule_delay;
    }
    Ok(control_lane)
}

pub(crate) fn sample_interval(word: &str) -> Result<Nanos, String> {
    let interval = units::time(word)?;
    if interval < Nanos::from_millis(10) || interval > Nanos::from_secs(3600) {
        return Err(format!("{word:?} is out of range; use a time from 10ms to 3600s"));
    }
    Ok(interval)
}

/// It is relative to the config's `folder`.
fn state_folder(value: &Value<'_>, folder: Option<&Path>) -> Result<PathBuf, Error> {
    let remedy = "name a folder, like \"/var/lib/twolane\"";
    let name = value.text()?;
    let path = folder.unwrap_or(Path::new("")).join(name);
    if name.is_empty() || std::fs::metadata(&path).is_ok_and(|file| !file.is_dir()) {
        return Err(value.error(format!("{name:?} is no folder; {remedy}")));
    }
    std::path::absolute(path).map_err(|error| value.error(format!("{error}; {remedy}")))
}

fn read_dpdk(table: &Table<'_>) -> Result<Dpdk, Error> {
    let cores = table.read("cores", placement::cores)?.unwrap_or_default();
    let mut eal_args = Vec::new();
    for value in table.list("eal_args").iter() {
        let argument = value.text()?;
        if ["-l", "-c", "--lcores"].iter().any(|flag| argument.starts_with(flag)) {
            return Err(
                value.error(format!("{argument:?} would choose CPUs; use `cores` for that"))
            );
        }
        eal_args.push(argument.to_owned());
    }
    let busy_poll = table.read("busy_poll", Value::boolean)?;
    let spin = table.read("spin", |value| value.parse(spin))?;
    Ok(Dpdk { cores, eal_args, busy_poll, spin })
}

fn spin(word: &str) -> Result<Nanos, String> {
    let spin = units::time(word)?;
    if spin > Nanos::from_millis(10) {
        return Err(format!("{word:?} is too long; use at most 10ms, or `busy_poll = true`"));
    }
    Ok(spin)
}
