//! The changes of `twolane set`, read with the keys and the checks of a config.

use pipelines::PortConfig;

use super::document::{Source, Value};
use super::port::{Port, shaping};
use super::{port, queue};
use crate::render::config::tables::inline;
use crate::util::error::Error;
use crate::util::text::{Text, printable};

/// The keys of a port that can change while it runs.
const LIVE: &[&str] = &["rate", "catch_up", "delay_limit"];

/// Changes a port by `pairs` of a key and a value, and returns the warnings.
pub(crate) fn apply_set(
    own: &mut Port,
    settings: &mut PortConfig,
    pairs: &[(String, String)],
) -> Result<Vec<String>, Error> {
    let mut text = String::new();
    for (key, value) in pairs {
        let key = key.trim().to_ascii_lowercase();
        let key = key.trim_start_matches("port.").trim_start_matches("queue.");
        if port::KEYS.contains(&key) && !LIVE.contains(&key) {
            return Err(Error::Input(format!(
                "{}: it cannot change while packets flow; restart to change it",
                printable(key)
            )));
        }
        text += &format!("{} = {}\n", inline(&key.into()), inline(&value.as_str().into()));
    }
    let text = Text { text, guessed: false };
    let source = Source::of_arguments(&text, "");
    let document = source.parse()?;
    let (table, mut warnings) =
        (source.root(&document).table(&[LIVE, queue::KEYS].concat())?, Vec::new());
    table.set(&mut settings.rate, "rate", |value| value.parse(shaping))?;
    table.set(&mut settings.catch_up, "catch_up", Value::time)?;
    table.set(&mut settings.delay_limit, "delay_limit", Value::count)?;
    let queue = queue::read(&table, &settings.queue, &mut warnings)?;
    let before = std::mem::replace(&mut settings.queue, queue);
    let reset = [
        ("aqm", before.aqm != settings.queue.aqm),
        ("qprot", before.qprot != settings.queue.qprot),
        ("l4s", before.l4s != settings.queue.l4s),
    ];
    if table.get("tc").is_some() {
        let reset = reset.iter().filter(|(key, differs)| *differs && table.get(key).is_none());
        let named: String = reset.map(|(key, _)| format!(", `{key}` too")).collect();
        warnings.push(format!(
            "tc: the line replaced all of the queue's settings{named}; give those to keep beside it"
        ));
    }
    own.sets_rate |= table.get("rate").is_some();
    settings.validate().map_err(|error| Error::Input(error.to_string()))?;
    warnings.extend(settings.warnings().iter().map(ToString::to_string));
    Ok(warnings)
}
