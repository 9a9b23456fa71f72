//! `[subscribers]`, and the files in LibreQoS's formats that it names.

mod cells;
mod circuits;
mod columns;
mod files;
mod findings;
mod list;
mod network;
mod parents;
mod set;
mod shaping_inputs;
mod sheet;
mod skipping;
mod staleness;
mod titles;

use std::path::Path;

use pipelines::{Lookup, Network, Share, Subscriber, SubscriberConfig, SubscriberTable};

pub use self::files::{NamedFile, SubscriberFiles, list_from_bytes, network_from_bytes};
use super::device::{Device, Driver};
use super::document::{Table, Value};
use super::{Config, framing, placement, values};
use crate::api::SkippedRows;
use crate::util::error::Error;
use crate::util::text::printable;

pub(super) const KEYS: &[&str] = &[
    "file",
    "network",
    "sqm",
    "on_error",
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
}

/// Reads the table, but not yet the files, which are in `folder`. The ports have their workers already.
pub(super) fn read(table: &Table<'_>, folder: &Path, config: &mut Config) -> Result<(), Error> {
    let names = config.port_names();
    let port = |key, example| table.require(key, example)?.parse(|word| values::port(word, &names));
    let files = SubscriberFiles::named_in(table, folder)?;
    let downstream = port("downstream", "\"lan\"")?;
    let upstream = port("upstream", "\"wan\"")?;
    let mut settings = SubscriberConfig::new(SubscriberTable::default(), downstream, upstream);
    settings.buffers = [table.read("buffers", Value::count)?; 2];
    table.set(&mut settings.share, "share", |value| value.choice(Share::ALL, Share::name))?;
    table.set(&mut settings.lookup, "lookup", |value| value.choice(Lookup::ALL, Lookup::name))?;
    settings.framing = framing::read(table)?;

    let cores = table.read("cores", placement::cores)?.unwrap_or_default();
    let mut named_workers = Vec::new();
    for (core, place) in &cores {
        let worker = config.cores().iter().position(|listed| listed == core);
        named_workers.push(worker.ok_or_else(|| placement::no_worker(*core, place))?);
    }
    settings.helpers = [
        helpers(config, &named_workers, upstream, downstream)?,
        helpers(config, &named_workers, downstream, upstream)?,
    ];

    for port in settings.ports {
        config.ports[port].has_sqm = files.sqm;
    }
    config.plane.subscribers = Some(settings);
    config.plane.validate().map_err(|error| Error::Input(table.locate(&error)))?;
    let cores = cores.into_iter().map(|(core, _)| core).collect();
    config.subscribers = Some(Subscribers { files, cores });
    Ok(())
}

/// The workers that share the subscribers of the port `egress` with its owner. Unless any are
/// `named`, they are those that read the port `ingress`.
fn helpers(
    config: &Config,
    named: &[usize],
    ingress: usize,
    egress: usize,
) -> Result<Vec<usize>, Error> {
    let placement = config.placement();
    let receivers = &placement[ingress].rx;
    // One worker that only receives is no reason to split a port, and `tx_cores` have the last word.
    if named.is_empty() && (receivers.len() == 1 || config.ports[egress].tx_cores.len() > 1) {
        return Ok(Vec::new());
    }
    let mut helpers = if named.is_empty() { receivers.clone() } else { named.to_vec() };
    helpers.retain(|&worker| worker != placement[egress].tx);

    let port = &config.ports[egress];
    if !helpers.is_empty() && matches!(port.device, Device::Interface(_, Driver::AfXdp)) {
        let message = "with AF_XDP only one worker can send; use the driver af_packet";
        return Err(port.device_place.error(message));
    }
    Ok(helpers)
}

/// Reads the files that the config names. Subscribers keep the slots that they have in `before`.
pub(super) fn load(config: &mut Config, before: Option<&Config>) -> Result<(), Error> {
    let (Some(source), Some(settings)) = (&mut config.subscribers, &mut config.plane.subscribers)
    else {
        return Ok(());
    };
    let list = printable(&source.files.list.path.to_string_lossy());
    let earlier = before.and_then(Config::subscriber_table);
    source.files.load(settings, &config.plane.ports, earlier, &mut config.warnings)?;
    config.plane.validate().map_err(|error| Error::Input(format!("{list}: {}", error.message)))
}

impl Config {
    pub(crate) fn subscriber_table(&self) -> Option<&SubscriberTable> {
        self.plane.subscribers.as_ref().map(|subscribers| &*subscribers.roster)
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
        let by_address = || {
            let slot = table.slot_of(id.parse().ok()?)?;
            Some((slot, table.get(slot)?))
        };
        let by_id = |id: &str| table.iter().find(|(_, subscriber)| subscriber.id == id);
        let found =
            by_id(id).or_else(by_address).or_else(|| by_id(cells::without_zero_fraction(id)?));
        found.ok_or_else(|| {
            Error::Input(format!("there is no subscriber {id:?}; give a Circuit ID, or an address"))
        })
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
