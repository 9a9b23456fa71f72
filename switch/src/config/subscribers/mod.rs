//! `[subscribers]`, and the files in LibreQoS's formats that it names.

mod cells;
mod circuits;
mod columns;
mod differences;
mod files;
mod findings;
mod last_good;
mod list;
mod network;
mod parents;
mod saved;
mod set;
mod shaping_inputs;
mod sheet;
mod skipping;
mod staleness;
mod titles;
mod wires;

use std::path::Path;
use std::sync::Arc;

use pipelines::{
    Lookup, Network, Share, Subscriber, SubscriberConfig, SubscriberMode, SubscriberTable,
    UnlistedPolicy,
};

pub use self::files::{NamedFile, SubscriberFiles, list_from_bytes, network_from_bytes};
pub(super) use self::last_good::load_at_start;
pub(crate) use self::set::{LISTED, MAX_KEYS, MIN_KEYS, SUSPENDED, change_node};
pub(super) use self::wires::names_lag;
use super::document::{Table, Value};
use super::{Config, framing, placement, units};
use crate::api::SkippedRows;
use crate::util::error::Error;

pub(super) const KEYS: &[&str] = &[
    "file",
    "network",
    "sqm",
    "suspended",
    "mode",
    "unlisted",
    "on_error",
    "max_removed",
    "lookup",
    "share",
    "downstream",
    "upstream",
    "buffers",
    "cores",
    "framing",
    "overhead",
    "mpu",
];

/// What the switch knows of its subscribers beyond the data plane's settings.
#[derive(Debug, Clone)]
pub(crate) struct Subscribers {
    pub(crate) files: SubscriberFiles,
    pub(crate) cores: Vec<usize>,
    /// The share of the subscribers that a new list may remove.
    pub(crate) max_removed: Option<f64>,
    /// What was wrong with the files, if the last good list stands in for them.
    fallback: Option<String>,
}

/// Reads the table, but not yet the files, which are in `folder`. The ports have their workers already.
pub(super) fn read(table: &Table<'_>, folder: &Path, config: &mut Config) -> Result<(), Error> {
    let files = SubscriberFiles::named_in(table, folder)?;
    let cores = table.read("cores", placement::cores)?.unwrap_or_default();
    let mut named_workers = Vec::new();
    for (core, place) in &cores {
        let worker = config.cores().iter().position(|listed| listed == core);
        named_workers.push(worker.ok_or_else(|| placement::no_worker(*core, place))?);
    }
    let wires = wires::read(table, config, &named_workers)?;
    for port in wires.iter().flat_map(|wire| wire.ports) {
        config.ports[port].has_sqm = files.sqm;
    }
    if wires.len() > 1 {
        let place = table.place("downstream");
        let warnings = wires::lag_warnings(&wires, config);
        config.warnings.extend(warnings.into_iter().map(|warning| place.say(warning)));
    }

    let mut settings = SubscriberConfig::new(SubscriberTable::default(), 0, 0);
    settings.set_wires(wires);
    table.set(&mut settings.share, "share", |value| value.choice(Share::ALL, Share::name))?;
    table.set(&mut settings.lookup, "lookup", |value| value.choice(Lookup::ALL, Lookup::name))?;
    table.set(&mut settings.mode, "mode", |value| {
        value.choice(SubscriberMode::ALL, SubscriberMode::name)
    })?;
    table.set(&mut settings.unlisted, "unlisted", |value| value.parse(unlisted_policy))?;
    settings.framing = framing::read(table)?;
    if settings.mode == SubscriberMode::Observe && acts_beside_subscribers(config, &settings) {
        let message = "rules, meters, stages, classes and emulated links still act; remove them to only observe";
        config.warnings.push(table.place("mode").say(message));
    }
    config.plane.subscribers = Some(settings);
    config.plane.validate().map_err(|error| Error::Input(table.locate(&error)))?;
    let cores = cores.into_iter().map(|(core, _)| core).collect();
    let max_removed = table.read("max_removed", Value::fraction)?;
    config.subscribers = Some(Subscribers { files, cores, max_removed, fallback: None });
    Ok(())
}

fn unlisted_policy(word: &str) -> Result<UnlistedPolicy, String> {
    match word.to_ascii_lowercase().as_str() {
        "pass" => Ok(UnlistedPolicy::Pass),
        "drop" => Ok(UnlistedPolicy::Drop),
        other if other.starts_with(char::is_alphabetic) => {
            Err(format!("{word:.60?} is unknown; use \"pass\", \"drop\" or a rate like \"10mbit\""))
        }
        _ => units::rate(word).map(UnlistedPolicy::Limit),
    }
}

/// Whether anything but their own queues may delay, mark or drop the subscribers' packets.
fn acts_beside_subscribers(config: &Config, settings: &SubscriberConfig) -> bool {
    // The control lane has a table and a class of its own, which hold up nothing that works.
    let of_lane = usize::from(config.control_lane.is_some());
    let acts = |port: usize| {
        let port = &config.plane.ports[port];
        port.classes.len() > of_lane || port.link != Default::default()
    };
    config.plane.tables.len() > of_lane
        || !config.plane.stages.is_empty()
        || settings.wires().iter().flat_map(|wire| wire.ports).any(acts)
}

/// Reads the files that the config names. Subscribers keep the slots that they have in an `earlier` table.
pub(super) fn load(config: &mut Config, earlier: Option<&SubscriberTable>) -> Result<(), Error> {
    let (Some(source), Some(settings)) = (&mut config.subscribers, &mut config.plane.subscribers)
    else {
        return Ok(());
    };
    let list = source.files.list.name();
    source.files.load(settings, &config.plane.ports, earlier, &mut config.warnings)?;
    let idle = config.idle_autorates();
    config.warnings.extend(idle);
    config.plane.validate().map_err(|error| Error::Input(format!("{list}: {}", error.message)))
}

impl Config {
    pub(crate) fn subscriber_table(&self) -> Option<&SubscriberTable> {
        self.plane.subscribers.as_ref().map(|subscribers| &*subscribers.roster)
    }

    /// The ports that each direction of the subscribers leaves by. There are several only on a LAG.
    pub(crate) fn lag_members(&self) -> usize {
        self.plane.subscribers.as_ref().map_or(1, |subscribers| 1 + subscribers.lag.len())
    }

    pub(crate) fn is_observing(&self) -> bool {
        self.plane.subscribers.as_ref().is_some_and(|all| all.mode == SubscriberMode::Observe)
    }

    pub(crate) fn skipped_rows(&self) -> Option<&SkippedRows> {
        self.subscribers.as_ref().map(|subscribers| &subscribers.files.skipped)
    }

    /// One for each row of the list that is left out. They are kept apart from the other warnings, of
    /// which the log has only the first.
    pub(crate) fn skipped_warnings(&self) -> Vec<String> {
        self.subscribers
            .iter()
            .flat_map(|subscribers| subscribers.files.skipped_warnings())
            .collect()
    }

    /// The table, for a request that makes no sense without one.
    pub(crate) fn require_subscribers(&self) -> Result<&SubscriberTable, Error> {
        self.subscriber_table().ok_or_else(|| {
            Error::Input("this switch has no subscribers; add [subscribers] to its config".into())
        })
    }

    /// The slot and the entry of the subscriber with this ID, or else with this address.
    pub(crate) fn subscriber(&self, id: &str) -> Result<(usize, &Subscriber), Error> {
        let table = self.require_subscribers()?;
        let by_address = || table.slot_of(id.parse().ok()?);
        let slot = table.find(id).or_else(by_address);
        let slot = slot.or_else(|| table.find(cells::without_zero_fraction(id)?));
        let found = slot.and_then(|slot| Some((slot, table.get(slot)?)));
        found.ok_or_else(|| {
            Error::Input(format!("there is no subscriber {id:?}; give a Circuit ID or an address, or try `twolane find`"))
        })
    }

    /// The subscriber with this very ID.
    pub(crate) fn listed(&self, id: &str) -> Option<&Subscriber> {
        let table = self.subscriber_table()?;
        table.get(table.find(id)?)
    }

    pub(crate) fn roster(&self) -> Option<&Arc<SubscriberTable>> {
        Some(&self.plane.subscribers.as_ref()?.roster)
    }

    /// Does nothing without subscribers.
    pub(crate) fn set_roster(&mut self, table: Arc<SubscriberTable>) {
        if let Some(subscribers) = &mut self.plane.subscribers {
            subscribers.roster = table;
        }
    }

    pub(crate) fn network(&self) -> Option<&Network> {
        self.plane.subscribers.as_ref()?.network.as_deref()
    }

    /// The network, for a request that makes no sense without one.
    pub(crate) fn require_network(&self) -> Result<&Network, Error> {
        self.network().ok_or_else(|| {
            Error::Input("this switch has no tree; add `network` under [subscribers]".into())
        })
    }

    /// The index of the node of this name.
    pub(crate) fn node(&self, name: &str) -> Result<usize, Error> {
        let network = self.require_network()?;
        network.find(name.trim()).ok_or_else(|| {
            Error::Input(format!("there is no node {name:?}; {}", parents::advice(network, name)))
        })
    }

    /// The index of the node that `subscriber` is directly beneath, unless that is the port.
    pub(crate) fn node_of(&self, subscriber: &Subscriber) -> Option<usize> {
        self.network()?.node_of(subscriber)
    }

    /// The files that it was read from.
    pub(crate) fn files(&self) -> impl Iterator<Item = &Path> {
        let named = self.subscribers.iter().flat_map(|source| source.files.paths());
        let traces = self.ports.iter().flat_map(|port| {
            let first = port.link.trace.as_ref().map(|(path, _)| Path::new(path));
            port.events.iter().filter_map(|event| event.change.trace_path()).chain(first)
        });
        self.path.as_deref().into_iter().chain(named).chain(traces)
    }
}
