//! `[history]`: how the past is kept, and where it is sent.

use std::path::{Path, PathBuf};

use pipelines::Nanos;

use super::document::{Table, Value};
use super::{Config, units};
use crate::util::error::Error;
use crate::util::text;

pub(super) const KEYS: &[&str] = &["keep", "size", "step", "export", "token_file"];
/// The next resolution, which each step must divide.
const MAX_STEP_S: u64 = 900;
const MIN_SIZE: u64 = 1_000_000;
const MAX_TOKEN: u64 = 4096;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct History {
    /// Whether it is kept in `state`, if the config has that.
    pub(crate) keep: bool,
    /// In bytes.
    pub(crate) size: u64,
    /// The finest resolution.
    pub(crate) step_s: u64,
    pub(crate) export: Option<Export>,
}

/// A database that takes InfluxDB's line protocol.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Export {
    pub(crate) url: String,
    /// It is read for each step, so that a new token needs no reload.
    pub(crate) token_file: Option<PathBuf>,
}

impl Export {
    pub(crate) fn token(&self) -> Result<Option<String>, Error> {
        let Some(path) = &self.token_file else { return Ok(None) };
        let bytes = text::read_at_most(path, MAX_TOKEN)?;
        let token =
            text::decode(&bytes).map(|file| file.text.trim().to_owned()).unwrap_or_default();
        if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            let name = text::printable(&path.to_string_lossy());
            return Err(Error::Input(format!(
                "{name} has no token; put that alone into it, on one line"
            )));
        }
        Ok(Some(token))
    }
}

impl Default for History {
    fn default() -> Self {
        Self { keep: true, size: 1_000_000_000, step_s: 60, export: None }
    }
}

impl History {
    /// Its files are relative to `folder`. Without one, none is read.
    pub(super) fn read(table: &Table<'_>, folder: Option<&Path>) -> Result<Self, Error> {
        let mut history = Self::default();
        table.set(&mut history.keep, "keep", Value::boolean)?;
        table.set(&mut history.size, "size", |value| value.parse(size))?;
        table.set(&mut history.step_s, "step", |value| value.parse(step))?;
        let token_file = table.read("token_file", |value| {
            std::path::absolute(folder.unwrap_or(Path::new("")).join(value.text()?))
                .map_err(|error| value.error(format!("{error}; name a file")))
        })?;
        let Some(url) = table.read("export", |value| value.parse(url))? else {
            return match token_file {
                Some(_) => Err(table.place("token_file").error("there is no `export`; add it")),
                None => Ok(history),
            };
        };
        let export = Export { url, token_file };
        if folder.is_some() {
            export.token().map_err(|error| table.place("token_file").error(error))?;
        }
        Ok(Self { export: Some(export), ..history })
    }
}

fn size(word: &str) -> Result<u64, String> {
    let bytes = units::size(word)?;
    if bytes < MIN_SIZE {
        return Err(format!("{word:?} is too small; use at least \"1MB\", or `keep = false`"));
    }
    Ok(bytes)
}

fn step(word: &str) -> Result<u64, String> {
    let (time, second) = (units::long_time(word)?.0, Nanos::from_secs(1).0);
    let seconds = time / second;
    if !time.is_multiple_of(second) || seconds >= MAX_STEP_S || !MAX_STEP_S.is_multiple_of(seconds)
    {
        return Err(format!(
            "{word:?} does not divide 15 minutes into several steps of whole seconds; use one like \"10s\", \"1min\" or \"5min\""
        ));
    }
    Ok(seconds)
}

fn url(word: &str) -> Result<String, String> {
    const EXAMPLE: &str = "\"http://127.0.0.1:8086/write?db=twolane\"";
    let uri: hyper::Uri =
        word.parse().map_err(|_| format!("it is no URL; write it like {EXAMPLE}"))?;
    match (uri.scheme_str(), uri.authority()) {
        (Some("https"), _) => {
            Err("HTTPS is not spoken; send to an agent such as Telegraf or vmagent on this host"
                .into())
        }
        (Some("http"), Some(host)) if host.as_str().contains('@') => {
            Err("`show config` would show its password; use `token_file`".into())
        }
        (Some("http"), Some(_)) => Ok(word.to_owned()),
        _ => Err(format!("write it like {EXAMPLE}")),
    }
}

impl Config {
    /// The folder in which its history is kept, if it is.
    pub(crate) fn history_folder(&self) -> Option<&Path> {
        if self.history.keep { self.state.as_deref() } else { None }
    }

    /// Whether a history is kept or exported.
    pub(crate) fn has_history(&self) -> bool {
        self.history_folder().is_some() || self.history.export.is_some()
    }
}
