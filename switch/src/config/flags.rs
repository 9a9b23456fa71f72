//! A queue that is set on the command line, with the keys and the checks of `[port.queue]`.

use clap::Args;
use pipelines::{Aqm, PortConfig};

use super::document::{Source, Value, choose};
use super::queue;
use crate::render::config::tables::inline;
use crate::util::error::Error;
use crate::util::text::{Text, printable};

/// The flags that set a queue.
#[derive(Debug, Default, Clone, PartialEq, Args)]
pub struct QueueFlags {
    /// The queue: dualpi2, curvy-red, pi2, codel or fifo [default: dualpi2]
    #[arg(long, value_parser = |word: &str| choose(word, Aqm::ALL, Aqm::name))]
    pub aqm: Option<Aqm>,
    /// Options of Linux's `tc qdisc ... dualpi2`, such as "step_thresh 5ms"
    #[arg(long, value_name = "OPTIONS")]
    pub tc: Option<String>,
    /// A key of a config's queue table, such as qprot=true; may be repeated
    #[arg(long = "queue", value_name = "KEY=VALUE")]
    pub keys: Vec<String>,
}

impl QueueFlags {
    /// The flags as the lines of a `[port.queue]` table.
    ///
    /// # Errors
    /// If one is not a key and a value, or a key is given twice.
    pub fn to_toml(&self) -> Result<String, Error> {
        let mut pairs: Vec<(&str, &str)> =
            self.aqm.map(|aqm| ("aqm", aqm.name())).into_iter().collect();
        pairs.extend(self.tc.as_deref().map(|tc| ("tc", tc)));
        for pair in &self.keys {
            let refuse = |why: &str| Error::Input(format!("--queue {}: {why}", printable(pair)));
            let (key, value) =
                pair.split_once('=').ok_or_else(|| refuse("write it as KEY=VALUE"))?;
            if pairs.iter().any(|(other, _)| other.trim() == key.trim()) {
                return Err(refuse("that key is already set; keep one"));
            }
            pairs.push((key, value));
        }
        let line = |(key, value): (&str, &str)| {
            format!("{} = {}\n", inline(&key.into()), inline(&value.into()))
        };
        Ok(pairs.into_iter().map(line).collect())
    }

    /// Gives `port` this queue, checks the whole port, and returns the warnings.
    ///
    /// # Errors
    /// The first fault, with its flag and remedy.
    pub fn apply(&self, port: &mut PortConfig) -> Result<Vec<String>, Error> {
        let text = Text { text: self.to_toml()?, guessed: false };
        let source = Source::of_arguments(&text, "--queue ");
        let document = source.parse()?;
        configure_queue(&source.root(&document), port)
    }
}

/// Gives `port` the queue of this table, checks the whole port, and returns the warnings.
///
/// # Errors
/// The first fault, with its place and remedy.
pub fn configure_queue(value: &Value<'_>, port: &mut PortConfig) -> Result<Vec<String>, Error> {
    let (table, mut warnings) = (value.table(queue::KEYS)?, Vec::new());
    port.queue = queue::read(&table, &port.queue, &mut warnings)?;
    port.validate().map_err(|error| match queue::KEYS.contains(&error.key) {
        true => Error::Input(queue::locate(&table, &error)),
        false => Error::Input(format!("--{error}")),
    })?;
    warnings.extend(port.warnings().iter().map(|warning| queue::locate(&table, warning)));
    Ok(warnings)
}
