//! `twolane set`: changes some of a port's settings, with the keys and the checks of a config.

use std::path::Path;

use pipelines::{EcnFault, PortConfig, QueueConfig, Rate};

use super::document::{Table, Value, read_pairs};
use super::link::{self, LinkChange};
use super::plugins::registry::queue_keys;
use super::{Config, Port, port, queue};
use crate::api::ByName;
use crate::util::error::Error;
use crate::util::text::{choose, printable};

/// The keys of a port that can change while it runs, beside all those of its link and its queue.
const LIVE_KEYS: &[&str] = &["catch_up", "delay_limit"];

impl Config {
    /// Changes the port numbered `index` by `values`, and returns the warnings. They are checked against the
    /// rate that it really has, which is its `link_rate` unless the config gives one.
    pub(crate) fn set_port(
        &mut self,
        index: usize,
        values: &ByName<String>,
        link_rate: Option<Rate>,
    ) -> Result<Vec<String>, Error> {
        if !self.ports[index].sets_rate {
            self.plane.ports[index].rate = link_rate;
        }
        let folder = self.path.as_deref().and_then(Path::parent).unwrap_or(Path::new(""));
        apply_set(&mut self.ports[index], &mut self.plane.ports[index], values, folder)
    }
}

/// One spelling for each key that `set` takes: without the tables that may be given before it, as in
/// `port.queue.target`. Both a queue and a link have `ecn`, so the link's, which its `value` may show, is `link.ecn`.
pub(crate) fn canonical_key(key: &str, value: &str) -> String {
    let key = key.trim().to_ascii_lowercase().replace('-', "_");
    let key = key.trim_start_matches("port.");
    let plain = key.trim_start_matches("queue.").trim_start_matches("link.");
    let is_said_of_link = key.starts_with("link.");
    let is_links_ecn = plain == "ecn"
        && (is_said_of_link || choose(value.trim(), EcnFault::ALL, EcnFault::name).is_ok());
    // A key that no link has stays as it is, and so is refused as the link's.
    let is_unknown_to_link =
        is_said_of_link && !link::KEYS.contains(&plain) && !plain.starts_with("pause.");
    if is_links_ecn || is_unknown_to_link { format!("link.{plain}") } else { plain.to_owned() }
}

/// Changes a port's `settings` by `values`, and returns the warnings. A trace's path starts from `folder`.
pub(crate) fn apply_set(
    port: &mut Port,
    settings: &mut PortConfig,
    values: &ByName<String>,
    folder: &Path,
) -> Result<Vec<String>, Error> {
    let Sorted { of_link, others } = Sorted::new(values)?;
    let mut warnings = Vec::new();
    let link = read_pairs("", &as_pairs(&of_link), |root| {
        LinkChange::read(&root.table(link::KEYS)?, Some(folder))
    })?;
    port.change_link(settings, &link, &mut warnings)?;

    read_pairs("", &as_pairs(&others), |root| {
        // The link's keys are here so that a misspelt one is recognized.
        let table = root.table(&[LIVE_KEYS, &queue_keys(), link::KEYS].concat())?;
        table.set(&mut settings.catch_up, "catch_up", Value::time)?;
        table.set(&mut settings.delay_limit, "delay_limit", Value::count)?;

        let own = port.own_while_running(&link);
        let old = settings.queue.clone();
        if queue::read(&table, settings, &[&port.name, port.device.name()], own, &mut warnings)? {
            port.sets_rate = true;
            port.has_rate_from_tc = true;
        }
        warnings.extend(queue::idle_keys(&table, &settings.queue, port.has_sqm));
        if table.has("tc") {
            warnings.push(replaced_by_tc(&table, &old, &settings.queue));
        }
        Ok(())
    })?;
    settings.validate().map_err(|error| Error::Input(error.to_string()))?;
    warnings.extend(settings.warnings().iter().map(ToString::to_string));
    Ok(warnings)
}

/// Keys and their values, each key without any table before it.
#[derive(Default)]
struct Sorted {
    of_link: Vec<(String, String)>,
    others: Vec<(String, String)>,
}

impl Sorted {
    fn new(values: &ByName<String>) -> Result<Self, Error> {
        let mut sorted = Self::default();
        let mut pause = Vec::new();
        for (key, value) in values {
            let key = canonical_key(key, value);
            let plain = key.trim_start_matches("link.");
            if let Some(part) = plain.strip_prefix("pause.") {
                pause.push(format!("{part} {value}"));
            } else if key.starts_with("link.") || (link::KEYS.contains(&plain) && plain != "ecn") {
                sorted.of_link.push((plain.to_owned(), value.clone()));
            } else if port::KEYS.contains(&plain) && !LIVE_KEYS.contains(&plain) {
                return Err(Error::Input(match plain {
                    "link" => "link: give its keys one by one, like profile=wifi or loss=1%".into(),
                    "class" | "trunk_rate" | "autorate" => {
                        format!("{plain}: change it in the config, and reload")
                    }
                    _ => format!(
                        "{}: it cannot change while packets flow; restart to change it",
                        printable(plain)
                    ),
                }));
            } else {
                sorted.others.push((plain.to_owned(), value.clone()));
            }
        }
        if !pause.is_empty() {
            sorted.of_link.push(("pause".into(), pause.join(" ")));
        }
        Ok(sorted)
    }
}

fn as_pairs(pairs: &[(String, String)]) -> Vec<(&str, &str)> {
    pairs.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect()
}

/// The warning that a `tc` line starts afresh. It names the weightiest keys that were reset by that.
fn replaced_by_tc(table: &Table<'_>, old: &QueueConfig, new: &QueueConfig) -> String {
    let mut warning = "tc: the line replaced all of the queue's settings".to_owned();
    let changes = [
        ("aqm", old.aqm != new.aqm),
        ("qprot", old.qprot != new.qprot),
        ("l4s", old.l4s != new.l4s),
    ];
    for (key, has_changed) in changes {
        if has_changed && !table.has(key) {
            warning += &format!(", `{key}` too");
        }
    }
    warning + "; give those to keep beside it"
}
