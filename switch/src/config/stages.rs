//! Reads `[[stage]]`, and the flag that stands for one.

use pipelines::{Plugin, Stage};

use super::document::{Value, read_pairs};
use super::plugins::registry::STAGES;
use crate::util::error::Error;
use crate::util::text::{choose, printable};

/// Reads a list of them. Each may be there once, since its name is that of its statistics.
///
/// # Errors
/// The first fault, with its place and remedy.
pub fn read_stages(values: &[Value<'_>]) -> Result<Vec<Plugin<dyn Stage>>, Error> {
    let mut stages = Vec::new();
    for value in values {
        let stage = read(value, &stages)?;
        stages.push(stage);
    }
    Ok(stages)
}

/// The same for flags of the form `NAME,KEY=VALUE,...`.
///
/// # Errors
/// The first fault, with its flag and remedy.
pub fn stages_of_flags(flags: &[String]) -> Result<Vec<Plugin<dyn Stage>>, Error> {
    let mut stages = Vec::new();
    for flag in flags {
        let mut parts = flag.split(',');
        let mut pairs = vec![("name", parts.next().unwrap_or_default())];
        for part in parts {
            let fault =
                || Error::Input(format!("--stage {}: write it as KEY=VALUE", printable(part)));
            pairs.push(part.split_once('=').ok_or_else(fault)?);
        }
        let stage = read_pairs("--stage ", &pairs, |value| read(value, &stages))?;
        stages.push(stage);
    }
    Ok(stages)
}

fn read(value: &Value<'_>, earlier: &[Plugin<dyn Stage>]) -> Result<Plugin<dyn Stage>, Error> {
    let names = STAGES.names();
    if names.is_empty() {
        return Err(value.error("this program has no stages; run one that registers yours"));
    }
    let any = value.table(&[vec!["name"], STAGES.keys()].concat())?;
    let name = any.require("name", &format!("{:?}", names[0]))?;
    let chosen = name.parse(|word| choose(word, &names, |name| name))?;
    let is_new = earlier.iter().all(|stage| stage.name() != chosen);
    match STAGES.find(chosen) {
        Some(stage) if is_new => {
            stage.read(&value.table(&[vec!["name"], stage.keys()].concat())?, None)
        }
        _ => Err(name.error(format!("{chosen:?} is there already; keep one"))),
    }
}
