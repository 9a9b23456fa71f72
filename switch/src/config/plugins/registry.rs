//! The plug-ins that this program has registered.

use std::sync::{Arc, Mutex};

use pipelines::{Aqm, CustomAqm, Plugin, Stage};

use super::{Defaults, Keys, PluginError};
use crate::config::document::Table;
use crate::config::queue;
use crate::util::error::Error;
use crate::util::sync::lock;
use crate::util::text::choose;

pub(super) static SINGLE_AQMS: Registry<dyn CustomAqm> = Registry::new();
pub(super) static DUAL_AQMS: Registry<dyn CustomAqm> = Registry::new();
pub(in crate::config) static STAGES: Registry<dyn Stage> = Registry::new();

/// Refuses a name or a key that is taken, or that a config could not spell.
pub fn check_free(
    name: &'static str,
    keys: Defaults,
    taken_names: &[&str],
    taken_keys: &[&str],
) -> Result<(), PluginError> {
    let is_plain = |word: &str, others: &str| {
        let is_allowed = |letter: char| {
            letter.is_ascii_lowercase() || letter.is_ascii_digit() || others.contains(letter)
        };
        !word.is_empty() && word.chars().all(is_allowed)
    };
    if !is_plain(name, "-_") {
        return Err(PluginError::new(name, "use only a to z, digits, `-` and `_` in a name"));
    }
    let plain = |word: &str| word.replace(['-', '_'], "");
    if taken_names.iter().any(|taken| plain(taken) == plain(name)) {
        return Err(PluginError::new(name, "the name is already taken; choose another"));
    }
    for (index, &(key, _)) in keys.iter().enumerate() {
        if !is_plain(key, "_") {
            return Err(PluginError::new(key, "use only a to z, digits and `_` in a key"));
        }
        if taken_keys.contains(&key) || keys[..index].iter().any(|&(other, _)| other == key) {
            return Err(PluginError::new(key, "the key is already taken; choose another"));
        }
    }
    Ok(())
}

type Build<T> = dyn Fn(Keys) -> Result<Plugin<T>, PluginError> + Send + Sync;

/// A plug-in, before it has its settings.
pub struct Registered<T: ?Sized> {
    pub name: &'static str,
    defaults: Defaults,
    build: Box<Build<T>>,
}

impl<T: ?Sized> Registered<T> {
    pub fn keys(&self) -> Vec<&'static str> {
        self.defaults.iter().map(|&(key, _)| key).collect()
    }

    /// `value_of` gives the keys that are set.
    pub fn build(
        &self,
        value_of: impl Fn(&str) -> Option<String>,
    ) -> Result<Plugin<T>, PluginError> {
        let with_value = |&(key, default): &(&'static str, &str)| {
            (key, value_of(key).unwrap_or_else(|| default.to_owned()))
        };
        (self.build)(Keys(self.defaults.iter().map(with_value).collect()))
    }

    /// Builds it from the keys of `table`. One that is not there stays as `before` has it.
    pub(in crate::config) fn read(
        &self,
        table: &Table<'_>,
        before: Option<&Plugin<T>>,
    ) -> Result<Plugin<T>, Error> {
        let mut values = Vec::new();
        for key in self.keys() {
            values.extend(table.read(key, |value| Ok((key, value.word()?.into_owned())))?);
        }
        if let Some(before) = before.filter(|before| before.name() == self.name) {
            values.extend_from_slice(before.keys());
        }
        let value_of = |key: &str| Some(values.iter().find(|(name, _)| *name == key)?.1.clone());
        self.build(value_of).map_err(|error| table.place(error.key).error(error.message))
    }
}

/// The plug-ins of one kind.
pub struct Registry<T: ?Sized>(Mutex<Vec<Arc<Registered<T>>>>);

impl<T: ?Sized + 'static> Registry<T> {
    #[expect(clippy::new_without_default, reason = "each is a static")]
    pub const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    pub fn add<P: Clone + Send + Sync + 'static>(
        &self,
        name: &'static str,
        defaults: Defaults,
        make: fn(&Keys) -> Result<P, PluginError>,
        boxed: fn(P) -> Box<T>,
    ) -> Result<(), PluginError> {
        check_free(name, defaults, &self.names(), &[])?;
        let build = move |keys: Keys| {
            let first = make(&keys)?;
            Ok(Plugin::new(name, keys.0, move || boxed(first.clone())))
        };
        let registered = Registered { name, defaults, build: Box::new(build) };
        registered.build(|_| None)?;
        lock(&self.0).push(Arc::new(registered));
        Ok(())
    }

    pub fn names(&self) -> Vec<&'static str> {
        lock(&self.0).iter().map(|registered| registered.name).collect()
    }

    pub fn find(&self, name: &str) -> Option<Arc<Registered<T>>> {
        lock(&self.0).iter().find(|registered| registered.name == name).cloned()
    }

    /// The keys of all of them.
    pub fn keys(&self) -> Vec<&'static str> {
        lock(&self.0).iter().flat_map(|registered| registered.keys()).collect()
    }
}

/// An AQM that a config can name, be it built in or registered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct AqmName {
    pub name: &'static str,
    pub aqm: Aqm,
}

impl From<Aqm> for AqmName {
    fn from(aqm: Aqm) -> Self {
        Self { name: aqm.name(), aqm }
    }
}

impl AqmName {
    pub fn all() -> Vec<Self> {
        let mut all: Vec<Self> = Aqm::ALL.iter().map(|&aqm| aqm.into()).collect();
        for (registry, aqm) in [(&SINGLE_AQMS, Aqm::Custom), (&DUAL_AQMS, Aqm::CustomDualQ)] {
            all.extend(registry.names().into_iter().map(|name| Self { name, aqm }));
        }
        all
    }

    pub fn parse(word: &str) -> Result<Self, String> {
        choose(word, &Self::all(), |aqm| aqm.name)
    }

    pub fn has_l4s(self) -> bool {
        self.aqm.has_l4s()
    }

    /// `None` for one that is built in.
    pub(in crate::config) fn registered(self) -> Option<Arc<Registered<dyn CustomAqm>>> {
        SINGLE_AQMS.find(self.name).or_else(|| DUAL_AQMS.find(self.name))
    }
}

/// Those of `[port.queue]`, and then any further ones of the registered AQMs.
pub(in crate::config) fn queue_keys() -> Vec<&'static str> {
    let mut keys = queue::KEYS.to_vec();
    for key in [SINGLE_AQMS.keys(), DUAL_AQMS.keys()].concat() {
        if !keys.contains(&key) {
            keys.push(key);
        }
    }
    keys
}
