//! A queue that is set on the command line, with the keys and the checks of `[port.queue]`.

use clap::Args;
use pipelines::PortConfig;

use super::document::{QUEUE_FLAG, Value, read_pairs};
use super::plugins::registry::{AqmName, queue_keys};
use super::queue;
use super::tc::OwnSettings;
use crate::util::error::Error;
use crate::util::text::printable;
use crate::util::toml::quoted;

/// The flags that set a queue.
#[derive(Debug, Default, Clone, PartialEq, Args)]
pub struct QueueFlags {
    /// The queue: dualpi2, curvy-red, fq-codel, pi2, codel or fifo [default: dualpi2]
    #[arg(long, value_parser = AqmName::parse)]
    pub aqm: Option<AqmName>,
    /// Options of Linux's `tc qdisc ... dualpi2`, such as "step_thresh 5ms", or a whole `tc` script
    #[arg(long, value_name = "OPTIONS")]
    pub tc: Option<String>,
    /// A key of a config's queue table, such as qprot=true; may be repeated
    #[arg(long = "queue", value_name = "KEY=VALUE")]
    pub keys: Vec<String>,
}

impl QueueFlags {
    /// The flags as the keys and values of a `[port.queue]` table.
    fn pairs(&self) -> Result<Vec<(&str, &str)>, Error> {
        let mut pairs: Vec<(&str, &str)> = Vec::new();
        if let Some(aqm) = self.aqm {
            pairs.push(("aqm", aqm.name));
        }
        if let Some(tc) = &self.tc {
            pairs.push(("tc", tc));
        }
        for pair in &self.keys {
            let refuse = |why: &str| Error::Input(format!("--queue {}: {why}", printable(pair)));
            let (key, value) =
                pair.split_once('=').ok_or_else(|| refuse("write it as KEY=VALUE"))?;
            if pairs.iter().any(|(other, _)| other.trim() == key.trim()) {
                return Err(refuse("that key is already set; keep one"));
            }
            pairs.push((key, value));
        }
        Ok(pairs)
    }

    /// The flags as the lines of a `[port.queue]` table, after those keys of a `table` that they leave.
    ///
    /// # Errors
    /// If one is not a key and a value, or a key is given twice.
    pub fn to_toml_over(&self, table: Option<&Value<'_>>) -> Result<String, Error> {
        let line = |key: &str, value: &str| format!("{} = {}\n", quoted(key), quoted(value));
        let pairs = self.pairs()?;
        let mut lines: String = pairs.iter().map(|(key, value)| line(key, value)).collect();
        let Some(table) = table.filter(|_| self.tc.is_none()) else { return Ok(lines) };
        let table = table.table(&queue_keys())?;
        let is_flag = |key: &str| {
            pairs.iter().any(|(flag, _)| flag.trim().to_ascii_lowercase().replace('-', "_") == key)
        };
        for &key in queue_keys().iter().filter(|key| !is_flag(key)) {
            lines.extend(table.read(key, Value::word)?.map(|word| line(key, &word)));
        }
        Ok(lines)
    }

    /// Gives `port` this queue, as [`configure_queue`] does.
    ///
    /// # Errors
    /// The first fault, with its flag and remedy.
    pub fn apply(
        &self,
        port: &mut PortConfig,
        names: &[&str],
        own: OwnSettings,
    ) -> Result<Vec<String>, Error> {
        read_pairs(QUEUE_FLAG, &self.pairs()?, |root| configure_queue(root, port, names, own))
    }
}

/// Gives `port` the queue of this table, checks the whole port, and returns the warnings. A `tc` script
/// also gives it what it does not have of its `own`, from the lines of the device with one of these `names`.
///
/// # Errors
/// The first fault, with its place and remedy.
pub fn configure_queue(
    value: &Value<'_>,
    port: &mut PortConfig,
    names: &[&str],
    own: OwnSettings,
) -> Result<Vec<String>, Error> {
    let table = value.table(&queue_keys())?;
    let mut warnings = Vec::new();
    queue::read(&table, port, names, own, &mut warnings)?;
    warnings.extend(queue::idle_keys(&table, &port.queue, false));
    if let Err(error) = port.validate() {
        // The port's own settings came from flags of their names.
        let is_own = error.key == "rate" && own.rate || error.key == "delay" && own.delay;
        let is_queues = queue::KEYS.contains(&error.key) || table.has("tc") && !is_own;
        let message = if is_queues { queue::locate(&table, &error) } else { format!("--{error}") };
        return Err(Error::Input(message));
    }
    warnings.extend(port.warnings().iter().map(|warning| queue::locate(&table, warning)));
    Ok(warnings)
}
