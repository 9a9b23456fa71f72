//! `[subscribers]`, and the list in LibreQoS's `ShapedDevices.csv` that it names.

mod cells;
mod columns;
mod list;
mod sheet;

use std::path::{Path, PathBuf};

use pipelines::{Direction, Subscriber, SubscriberConfig, SubscriberTable};

use super::device::{Device, Driver};
use super::document::{SourceLocation, Table, Value};
use super::{Config, placement, values};
use crate::util::error::Error;
use crate::util::text;

pub(super) const KEYS: &[&str] = &["file", "downstream", "upstream", "buffers", "cores"];
const MAX_FILE: u64 = 256 << 20;

/// What the switch knows of its subscribers beyond the data plane's settings.
#[derive(Debug, Clone)]
pub(crate) struct Subscribers {
    pub(crate) file: PathBuf,
    place: SourceLocation,
    pub(crate) cores: Vec<usize>,
}

/// Reads the table, but not yet the file. The ports have their workers already.
pub(super) fn read(table: &Table<'_>, config: &mut Config) -> Result<(), Error> {
    let names = config.port_names();
    let port = |key, example| table.require(key, example)?.parse(|word| values::port(word, &names));
    let file = table.require("file", "\"ShapedDevices.csv\"")?;
    let mut own = SubscriberConfig::new(
        SubscriberTable::default(),
        port("downstream", "\"lan\"")?,
        port("upstream", "\"wan\"")?,
    );
    own.buffers = [table.read("buffers", Value::count)?; 2];

    let (all, cores) = (config.cores(), table.read("cores", placement::cores)?.unwrap_or_default());
    let worker = |(core, place): &(usize, SourceLocation)| {
        all.iter().position(|own| own == core).ok_or_else(|| placement::no_worker(*core, place))
    };
    let (named, placement) =
        (cores.iter().map(worker).collect::<Result<Vec<_>, _>>()?, config.placement());
    for direction in Direction::ALL.map(|direction| direction as usize) {
        let (egress, ingress) = (own.ports[direction], own.ports[1 - direction]);
        let workers = if named.is_empty() { &placement[ingress].rx } else { &named };
        let helpers = workers.iter().filter(|&&worker| worker != placement[egress].tx);
        // One worker that only receives is no reason to split a port.
        own.helpers[direction] =
            helpers.filter(|_| !named.is_empty() || workers.len() > 1).copied().collect();
        let port = &config.ports[egress];
        if !own.helpers[direction].is_empty()
            && matches!(port.device, Device::Interface(_, Driver::AfXdp))
        {
            return Err(port
                .device_place
                .error("with AF_XDP only one worker can send; use the driver af_packet"));
        }
    }
    config.plane.subscribers = Some(own);
    config.plane.validate().map_err(|error| Error::Input(table.locate(&error)))?;
    let cores = cores.into_iter().map(|(core, _)| core).collect();
    config.subscribers =
        Some(Subscribers { file: file.text()?.into(), place: file.place(), cores });
    Ok(())
}

/// Reads the list for the config at `path`. Subscribers keep the slots that they have in `before`.
pub(super) fn load(config: &mut Config, path: &Path, before: Option<&Config>) -> Result<(), Error> {
    let Some((own, settings)) = config.subscribers.as_mut().zip(config.plane.subscribers.as_mut())
    else {
        return Ok(());
    };
    let file = path.parent().unwrap_or(Path::new("")).join(&own.file);
    let name = text::printable(&file.to_string_lossy());
    if std::fs::metadata(&file).is_ok_and(|file| !file.is_file()) {
        return Err(own
            .place
            .error(format!("{name} is no regular file; name the CSV file itself")));
    }
    let bytes = text::read_at_most(&file, MAX_FILE).map_err(|error| own.place.error(error))?;
    let list = list::read(&name, bytes, &mut config.warnings)?;
    let earlier = before.and_then(Config::subscriber_table).unwrap_or(&settings.roster);
    let refuse = |error: pipelines::ConfigError| Error::Input(format!("{name}: {}", error.message));
    settings.roster = earlier.updated(list).map_err(refuse)?.into();
    own.file = std::path::absolute(&file).unwrap_or(file);
    config.plane.validate().map_err(refuse)
}

impl Config {
    pub(crate) fn subscriber_table(&self) -> Option<&SubscriberTable> {
        self.plane.subscribers.as_ref().map(|own| &*own.roster)
    }

    /// The roster, for a request that makes no sense without one.
    pub(crate) fn listed(&self) -> Result<&SubscriberTable, Error> {
        self.subscriber_table().ok_or_else(|| {
            Error::Input("this switch has no subscribers; add [subscribers] to its config".into())
        })
    }

    /// The slot and the entry of the subscriber with this ID, or else with this address.
    pub(crate) fn subscriber(&self, id: &str) -> Result<(usize, &Subscriber), Error> {
        let roster = self.listed()?;
        let by_address =
            || roster.slot_of(id.parse().ok()?).and_then(|slot| Some((slot, roster.get(slot)?)));
        let found = roster.iter().find(|(_, own)| own.id == id).or_else(by_address);
        found.ok_or_else(|| {
            Error::Input(format!("there is no subscriber {id:?}; give a Circuit ID, or an address"))
        })
    }

    /// The files that it was read from.
    pub(crate) fn files(&self) -> impl Iterator<Item = &Path> {
        self.path.iter().chain(self.subscribers.iter().map(|own| &own.file)).map(PathBuf::as_path)
    }
}
