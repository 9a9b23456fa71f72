//! Overrides: what `set --keep` and `set --for` have changed, apart from the config that they change.
//!
//! They are laid over that config afresh at each change of either, in `overlay`. So a reload keeps them, and to
//! end one brings back what the config has by then.

mod overlay;

use std::path::Path;
use std::time::SystemTime;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::set::canonical_key;
use crate::api::{ByName, Override, Subject};
use crate::util::error::Error;
use crate::util::{durable, text};

const FILE: &str = "overrides.json";
const FORMAT: u32 = 1;
/// Each change writes them all.
const MAX_COUNT: usize = 10_000;

/// Of two for one key, the first is kept and the second is for a time. The second counts while it lasts.
#[derive(Debug, Default, Clone, PartialEq)]
pub(crate) struct Overrides(Vec<Override>);

#[derive(Serialize, Deserialize)]
struct Contents {
    format: u32,
    #[serde(default)]
    overrides: serde_json::Value,
}

/// They go by the wall clock, since they outlast the process.
pub(crate) fn unix_now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

impl Overrides {
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Override> {
        self.0.iter()
    }

    /// The values that count, by subject.
    pub(crate) fn by_subject(&self) -> IndexMap<&Subject, ByName<String>> {
        let mut all: IndexMap<&Subject, ByName<String>> = IndexMap::new();
        for Override { subject, key, value, .. } in &self.0 {
            all.entry(subject).or_default().insert(key.clone(), value.clone());
        }
        all
    }

    /// Adds `values`, for so many `seconds` or for good. They replace any for the same keys, except that one
    /// for a time leaves one that is kept beneath it.
    pub(crate) fn add(
        &mut self,
        subject: &Subject,
        values: &ByName<String>,
        seconds: Option<f64>,
    ) -> Result<(), Error> {
        let now = unix_now();
        for (key, value) in values {
            let key = canonical_key(key, value);
            let is_replaced = |old: &Override| {
                old.subject == *subject
                    && old.key == key
                    && (seconds.is_none() || old.until_unix_s.is_some())
            };
            self.0.retain(|old| !is_replaced(old));
            self.0.push(Override {
                subject: subject.clone(),
                key,
                value: value.clone(),
                since_unix_s: now,
                until_unix_s: seconds.map(|seconds| now + seconds),
            });
        }
        if self.0.len() > MAX_COUNT {
            return Err(Error::Input(format!(
                "there may be {MAX_COUNT} overrides; put lasting plans into the list, and `twolane unset` them"
            )));
        }
        Ok(())
    }

    /// Takes out those that `is_meant` accepts, and returns them.
    pub(crate) fn take(&mut self, is_meant: impl Fn(&Override) -> bool) -> Vec<Override> {
        self.0.extract_if(.., |one| is_meant(one)).collect()
    }

    pub(crate) fn take_expired(&mut self) -> Vec<Override> {
        let now = unix_now();
        self.take(|one| one.until_unix_s.is_some_and(|until| until <= now))
    }

    pub(crate) fn has_expired(&self) -> bool {
        let now = unix_now();
        self.0.iter().filter_map(|one| one.until_unix_s).any(|until| until <= now)
    }

    /// They are on the disk when this returns.
    pub(crate) fn save(&self, state: &Path) -> Result<(), Error> {
        let write = || -> std::io::Result<()> {
            let contents = Contents { format: FORMAT, overrides: serde_json::to_value(&self.0)? };
            durable::replace(state, FILE, &serde_json::to_vec(&contents)?)
        };
        write().map_err(|error| {
            let path = text::printable(&state.join(FILE).to_string_lossy());
            Error::Runtime(format!(
                "{path}: cannot save the overrides: {error}; see that there is room, and that the folder is writable"
            ))
        })
    }

    /// Those in `state` that have not expired. A file that cannot be read is logged and put aside, so that no change overwrites it.
    pub(crate) fn saved_in(state: Option<&Path>) -> Self {
        let Some(path) = state.map(|state| state.join(FILE)).filter(|path| path.exists()) else {
            return Self::default();
        };
        let mut overrides = read(&path).unwrap_or_else(|fault| {
            let aside = path.with_extension("json.unread");
            let _ = std::fs::rename(&path, &aside);
            let name = text::printable(&aside.to_string_lossy());
            tracing::error!("no override is in effect, because of {name}: {fault}; give them again with `twolane set`");
            Self::default()
        });
        overrides.take_expired();
        overrides
    }
}

fn read(path: &Path) -> Result<Overrides, String> {
    let damaged = |error: serde_json::Error| format!("it is damaged: {error}");
    let bytes = text::read(path).map_err(|error| error.to_string())?;
    let Contents { format, overrides } = serde_json::from_slice(&bytes).map_err(damaged)?;
    if format != FORMAT {
        return Err(format!("it has format {format}, and this version reads format {FORMAT}"));
    }
    serde_json::from_value(overrides).map(Overrides).map_err(damaged)
}
