//! How a plug-in reads its keys, and refuses a value.

use pipelines::{Nanos, Rate};

use crate::config::units;
use crate::util::text::choose;

/// Why a plug-in could not be registered, or cannot work with the value of a key.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{key}: {message}")]
#[non_exhaustive]
pub struct PluginError {
    /// The key at fault, or the plug-in's name.
    pub key: &'static str,
    /// What is wrong, and what to do.
    pub message: String,
}

impl PluginError {
    /// The user sees the `message` after the place that sets `key`.
    pub fn new(key: &'static str, message: impl Into<String>) -> Self {
        Self { key, message: message.into() }
    }
}

/// The values of a plug-in's keys: those that are set, and else the defaults.
#[derive(Debug)]
pub struct Keys(pub(super) Vec<(&'static str, String)>);

impl Keys {
    /// The value as it is written.
    pub fn text(&self, key: &'static str) -> Result<&str, PluginError> {
        let (_, value) = self.0.iter().find(|(name, _)| *name == key).ok_or_else(|| {
            PluginError::new(key, "the plug-in reads this key, but has not registered it; add it")
        })?;
        Ok(value)
    }

    fn parse<T>(
        &self,
        key: &'static str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<T, PluginError> {
        parse(self.text(key)?).map_err(|message| PluginError::new(key, message))
    }

    /// Like `15ms`.
    pub fn time(&self, key: &'static str) -> Result<Nanos, PluginError> {
        self.parse(key, units::time)
    }

    /// Like `100mbit`.
    pub fn rate(&self, key: &'static str) -> Result<Rate, PluginError> {
        self.parse(key, units::rate)
    }

    /// Like `64kB`.
    pub fn bytes(&self, key: &'static str) -> Result<u64, PluginError> {
        self.parse(key, units::size)
    }

    /// Like `0.125`, or `12.5%`. It is finite.
    pub fn number(&self, key: &'static str) -> Result<f64, PluginError> {
        self.parse(key, |word| match word.parse::<f64>() {
            Ok(number) if number.is_finite() => Ok(number),
            _ if word.ends_with('%') => units::percent(word),
            _ => Err(format!("{word:?} is not a number; write it like 0.15")),
        })
    }

    /// `true` or `false`.
    pub fn boolean(&self, key: &'static str) -> Result<bool, PluginError> {
        let name = |value| if value { "true" } else { "false" };
        self.parse(key, |word| choose(word, &[true, false], name))
    }
}
