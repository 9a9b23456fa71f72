//! Reads a port's `[[port.class]]`, and gives it those of its `tc` script.

use std::collections::HashSet;

use pipelines::{ClassConfig, ClassRates, ConfigError, PortConfig, QueueConfig, Rate};

use super::document::{SourceLocation, Table, Value};
use super::plugins::registry::queue_keys;
use super::port::unique_name;
use super::tc::{OwnSettings, TcClasses};
use super::{Config, queue, units};
use crate::util::error::Error;
use crate::util::text::printable;

const KEYS: &[&str] = &["name", "priority", "weight", "rate", "min_rate", "queue"];

/// Gives `port` its `classes`. It has its rate already.
pub(super) fn read(
    classes: &[Value<'_>],
    port: &mut PortConfig,
    warnings: &mut Vec<String>,
) -> Result<(), Error> {
    let mut names = Vec::new();
    // With the default, this is one too many, which is enough for the data plane to refuse them.
    for value in classes.iter().take(ClassConfig::MAX_PER_PORT + 2) {
        let table = value.table(KEYS)?;
        let name = unique_name(table.require("name", "\"voice\"")?, |name| names.contains(&name))?;
        names.push(name);
        let rates = read_rates(&table)?;
        if name != ClassConfig::DEFAULT {
            let class = read_class(&table, name, rates, port, warnings)?;
            port.classes.push(class);
        } else if table.has("queue") {
            let message = "the default class has the port's own queue; move it to [port.queue]";
            return Err(table.place("queue").error(message));
        } else {
            port.default_class = rates;
        }
    }
    Ok(())
}

fn read_rates(table: &Table<'_>) -> Result<ClassRates, Error> {
    let mut rates = ClassRates::default();
    table.set(&mut rates.priority, "priority", |value| value.parse(priority))?;
    table.set(&mut rates.weight, "weight", |value| value.integer(1..=ClassRates::MAX_WEIGHT))?;
    match table.read("rate", |value| value.parse(percent))?.flatten() {
        Some(percent) => rates.percent = Some(percent),
        None => table.set(&mut rates.rate, "rate", |value| value.parse(units::rate))?,
    }
    table.set(&mut rates.min_rate, "min_rate", |value| value.parse(units::rate))?;
    rates.validate().map_err(|error| Error::Input(table.locate(&error)))?;
    Ok(rates)
}

/// `None` for a word that is no percentage.
fn percent(word: &str) -> Result<Option<u32>, String> {
    let Some(digits) = word.strip_suffix('%') else { return Ok(None) };
    let percent = digits.trim().parse().map(Some);
    percent.map_err(|_| format!("{word:?} does not fit; use a whole percentage, like \"25%\""))
}

fn priority(word: &str) -> Result<i32, String> {
    let most = ClassRates::MAX_PRIORITY;
    word.parse()
        .map_err(|_| format!("{word:?} does not fit; use a whole number from -{most} to {most}"))
}

fn read_class(
    table: &Table<'_>,
    name: &str,
    rates: ClassRates,
    port: &PortConfig,
    warnings: &mut Vec<String>,
) -> Result<ClassConfig, Error> {
    let mut class = ClassConfig::default();
    class.name = name.to_owned();
    class.rates = rates;
    let queue_table = table.read("queue", |value| value.table(&queue_keys()))?;
    if let Some(queue_table) = &queue_table {
        // A `tc` line here gives the class its queue, and the port nothing.
        let mut scratch = port.clone();
        scratch.queue = QueueConfig::default();
        scratch.rate = rates.queue_rate(port.rate);
        let own = OwnSettings { rate: true, delay: true, framing: true };
        queue::read(queue_table, &mut scratch, &[], own, warnings)?;
        warnings.extend(queue::idle_keys(queue_table, &scratch.queue, false));
        class.queue = scratch.queue;
    }

    let locate = |finding: &ConfigError| match &queue_table {
        Some(queue_table) => queue::locate(queue_table, finding),
        None => table.place("queue").say(finding),
    };
    class.validate(port).map_err(|error| Error::Input(locate(&error)))?;
    warnings.extend(class.warnings(port).iter().map(locate));
    Ok(class)
}

/// The classes that a port has from its `tc` script.
///
/// While no rule of the config names one, all traffic has the default's queue. The port then keeps that
/// queue's rate and its workers, as if the script had no others.
#[derive(Debug, Clone)]
pub(super) struct ScriptClasses {
    names: Vec<String>,
    /// What the port's rate is to be once they are in use, if the script has given it one.
    total_rate: Option<Rate>,
    /// Whether the default's rates are the script's too.
    sets_default: bool,
    place: SourceLocation,
}

impl ScriptClasses {
    /// Gives `port` those of the `script` at `place`, but for any that it has of its own.
    pub(super) fn add(
        mut script: TcClasses,
        place: SourceLocation,
        port: &mut PortConfig,
        has_scripts_rate: bool,
        warnings: &mut Vec<String>,
    ) -> Option<Self> {
        script.others.retain(|class| port.classes.iter().all(|own| own.name != class.name));
        if script.others.is_empty() {
            return None;
        }
        let names = script.others.iter().map(|class| class.name.clone()).collect();
        let sets_default = port.default_class == ClassRates::default();
        let mut with_classes = port.clone();
        with_classes.classes.extend(script.others);
        if sets_default {
            with_classes.default_class = script.default;
        }
        if let Err(error) = with_classes.validate() {
            warnings.push(place.say(format!("its other classes are not read: {}", error.message)));
            return None;
        }
        *port = with_classes;
        let total_rate = if has_scripts_rate && sets_default { script.total_rate } else { None };
        Some(Self { names, total_rate, sets_default, place })
    }
}

/// Settles each port's [`ScriptClasses`], once the rules and the workers are known.
pub(super) fn settle_scripts(config: &mut Config) {
    let tables = config.plane.tables.iter();
    let of_rules = tables
        .flat_map(|table| table.rules.iter().map(|rule| &rule.action).chain([&table.default]));
    let of_meters = config.plane.meters.iter().flat_map(|meter| &meter.actions);
    let in_use: HashSet<String> =
        of_rules.chain(of_meters).filter_map(|action| action.class.clone()).collect();
    let has_several_workers = config.workers() > 1;

    for (port, settings) in config.ports.iter_mut().zip(&mut config.plane.ports) {
        let Some(script) = port.script_classes.take() else { continue };
        if script.names.iter().any(|name| in_use.contains(name)) {
            if script.total_rate > settings.rate {
                settings.default_class.rate = settings.rate;
                settings.default_class.min_rate =
                    settings.default_class.min_rate.min(settings.rate);
                settings.rate = script.total_rate;
            }
            continue;
        }
        if script.total_rate > settings.rate {
            config.classes_without_rates.extend(script.names.iter().cloned());
        }
        let mut outcome = "so they have no traffic";
        if has_several_workers && settings.check_shareable().is_err() {
            outcome = "so they are left out";
            settings.classes.retain(|class| !script.names.contains(&class.name));
            if script.sets_default {
                settings.default_class = ClassRates::default();
            }
        }
        config.warnings.push(script.place.say(format!(
            "no rule names its classes {}, {outcome}; write a rule with `class = {:?}` for each filter",
            printable(&script.names.join(", ")),
            script.names[0]
        )));
    }
}
