//! The two files that say who the subscribers are and where.

use std::path::{Path, PathBuf};

use pipelines::{Network, PortConfig, Subscriber, SubscriberConfig, SubscriberTable};

use super::columns::Wanted;
use super::parents::Parents;
use super::skipping::{self, OnError, Skipping};
use super::{list, network, staleness};
use crate::api::SkippedRows;
use crate::config::document::{SourceLocation, Table, Value};
use crate::util::error::Error;
use crate::util::text;

const MAX_LIST: u64 = 256 << 20;
const MAX_NETWORK: u64 = 64 << 20;

/// A file, and where it is named.
#[derive(Debug, Clone)]
pub struct NamedFile {
    pub(crate) path: PathBuf,
    place: SourceLocation,
}

impl NamedFile {
    /// One that is given after `flag`.
    pub fn of_flag(flag: &str, path: &Path) -> Self {
        Self { path: path.to_owned(), place: SourceLocation(flag.to_owned()) }
    }

    fn of_value(value: &Value<'_>, folder: &Path) -> Result<Self, Error> {
        Ok(Self { path: folder.join(value.text()?), place: value.place() })
    }

    /// For messages.
    pub(super) fn name(&self) -> String {
        text::printable(&self.path.to_string_lossy())
    }

    /// Returns its name for messages, and its contents. From then on its path is absolute.
    fn read(&mut self, limit: u64) -> Result<(String, Vec<u8>), Error> {
        let name = self.name();
        if std::fs::metadata(&self.path).is_ok_and(|file| !file.is_file()) {
            return Err(self
                .place
                .error(format!("{name} is no regular file; name the file itself")));
        }
        let bytes =
            text::read_at_most(&self.path, limit).map_err(|error| self.place.error(error))?;
        if let Ok(absolute) = std::path::absolute(&self.path) {
            self.path = absolute;
        }
        Ok((name, bytes))
    }
}

/// LibreQoS's `ShapedDevices.csv` and `network.json`, or the two files that it derives from those.
#[derive(Debug, Clone)]
pub struct SubscriberFiles {
    /// The subscribers.
    pub list: NamedFile,
    /// The tree.
    pub network: Option<NamedFile>,
    /// Whether the list's column of that name chooses each subscriber's queue.
    pub sqm: bool,
    /// Whether the list's column of that name suspends subscribers.
    pub(crate) suspended: bool,
    pub(crate) on_error: OnError,
    /// What was left out of the list when it was last read.
    pub(crate) skipped: SkippedRows,
    /// The ID of the subscriber who then came last in it.
    pub(super) last_id: Option<String>,
}

impl SubscriberFiles {
    /// With the defaults for all else.
    pub fn new(list: NamedFile) -> Self {
        Self {
            list,
            network: None,
            sqm: false,
            suspended: false,
            on_error: OnError::default(),
            skipped: SkippedRows::default(),
            last_id: None,
        }
    }

    /// Reads the keys `file`, `network`, `sqm`, `suspended` and `on_error`, whose paths are relative to `folder`.
    ///
    /// # Errors
    /// The first fault, with its place and remedy.
    pub fn named_in(table: &Table<'_>, folder: &Path) -> Result<Self, Error> {
        let mut files = Self::new(NamedFile::of_value(
            table.require("file", "\"ShapedDevices.csv\"")?,
            folder,
        )?);
        files.network = table.read("network", |value| NamedFile::of_value(value, folder))?;
        table.set(&mut files.sqm, "sqm", Value::boolean)?;
        table.set(&mut files.suspended, "suspended", Value::boolean)?;
        table.set(&mut files.on_error, "on_error", |value| {
            value.choice(OnError::ALL, OnError::name)
        })?;
        Ok(files)
    }

    /// One for each row that was left out.
    pub fn skipped_warnings(&self) -> Vec<String> {
        skipping::warnings(&self.skipped)
    }

    pub(crate) fn paths(&self) -> impl Iterator<Item = &Path> {
        [Some(&self.list), self.network.as_ref()]
            .into_iter()
            .flatten()
            .map(|file| file.path.as_path())
    }

    /// Reads both into `settings`. Subscribers keep the slots that they have in an `earlier` table.
    /// A row whose plan does not suit the queue of its port, if that is among `ports`, counts as bad.
    ///
    /// # Errors
    /// The first fault of the tree, or all those of the list.
    pub fn load(
        &mut self,
        settings: &mut SubscriberConfig,
        ports: &[PortConfig],
        earlier: Option<&SubscriberTable>,
        warnings: &mut Vec<String>,
    ) -> Result<(), Error> {
        let with_direction = |(index, port)| Some((settings.direction(index)?, port));
        let ports = ports.iter().enumerate().filter_map(with_direction).collect();
        let mut parents = None;
        if let Some(file) = &mut self.network {
            let (name, bytes) = file.read(MAX_NETWORK)?;
            warnings.extend(staleness::warning(&file.path, false));
            let (network, names) = network::read(&name, &bytes, warnings)?;
            parents = Some(Parents::new(settings.network.insert(network.into()), names));
        }
        let earlier = earlier.unwrap_or(&settings.roster);
        let skipping = (self.on_error == OnError::Skip).then(|| Skipping::new(earlier, ports));

        let (name, bytes) = self.list.read(MAX_LIST)?;
        warnings.extend(staleness::warning(&self.list.path, true));
        let wanted = Wanted { nodes: parents.is_some(), sqm: self.sqm, suspended: self.suspended };
        let list = list::read(&name, bytes, parents, wanted, skipping, warnings)?;
        let table = earlier
            .updated(list.subscribers)
            .map_err(|error| Error::Input(format!("{name}: {}", error.message)))?;
        settings.roster = table.into();
        self.skipped = list.skipped;
        self.last_id = list.last_id;
        Ok(())
    }
}

/// Reads the contents of the list `name`, for fuzzing. With a `running` table, bad rows are skipped.
///
/// # Errors
/// All its faults.
pub fn list_from_bytes(
    name: &str,
    bytes: &[u8],
    running: Option<&SubscriberTable>,
) -> Result<Vec<Subscriber>, Error> {
    let skipping = running.map(|running| Skipping::new(running, Vec::new()));
    Ok(list::read(name, bytes.to_vec(), None, Wanted::WITHOUT_TREE, skipping, &mut Vec::new())?
        .subscribers)
}

/// Reads the contents of the tree `name`, for fuzzing.
///
/// # Errors
/// Its first fault.
pub fn network_from_bytes(name: &str, bytes: &[u8]) -> Result<Network, Error> {
    Ok(network::read(name, bytes, &mut Vec::new())?.0)
}
