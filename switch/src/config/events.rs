//! `[[event]]`: changes to a port's link at set times.

use std::path::Path;

use pipelines::{ConfigError, Nanos, PortConfig};

use super::document::{SourceLocation, Table, Value};
use super::link::{self, LinkChange};
use super::{Config, Port, values};
use crate::util::error::Error;

/// In a config or a scenario.
pub const MAX_EVENTS: usize = 10_000;
/// Each trace is held in memory from the start.
const MAX_TRACES: usize = 64;

#[derive(Debug, Clone)]
pub(crate) struct Event {
    /// From the switch's start.
    pub(crate) at: Nanos,
    pub(crate) change: LinkChange,
    place: SourceLocation,
}

/// The keys that an event has for its link. They may stand in it, or in a table `link` within it.
pub fn event_keys(others: &[&'static str]) -> Vec<&'static str> {
    [others, &["link"], link::KEYS].concat()
}

/// Reads those keys. `traces` counts the events so far that have one.
///
/// # Errors
/// As for [`LinkChange::read`], or one trace too many.
pub fn event_change(
    event: &Table<'_>,
    folder: Option<&Path>,
    traces: &mut usize,
) -> Result<LinkChange, Error> {
    let mut change = LinkChange::read(event, folder)?;
    if let Some(table) = event.read("link", |value| value.table(link::KEYS))? {
        if let Some(key) = link::KEYS.iter().find(|key| table.has(key) && event.has(key)) {
            return Err(table.place(key).error("the event has this key too; keep one"));
        }
        change.merge(LinkChange::read(&table, folder)?);
    }
    *traces += usize::from(change.trace_path().is_some());
    if *traces > MAX_TRACES {
        return Err(event
            .place("trace")
            .error(format!("events may name {MAX_TRACES} traces; join some")));
    }
    Ok(change)
}

/// Gives each port of `config` its events, in order.
pub(super) fn read(
    events: &[Value<'_>],
    folder: Option<&Path>,
    config: &mut Config,
) -> Result<(), Error> {
    if let Some(beyond) = events.get(MAX_EVENTS) {
        return Err(
            beyond.error(format!("there may be {MAX_EVENTS} events; remove some, or use a trace"))
        );
    }
    let keys = event_keys(&["at", "port"]);
    let mut traces = 0;
    for value in events {
        let table = value.table(&keys)?;
        let at = table.require("at", "\"20s\"")?.time()?;
        let port = match (table.get("port"), only_bottleneck(config)) {
            (None, Some(port)) => port,
            _ => table
                .require("port", "\"lan\"")?
                .parse(|name| values::port(name, &config.port_names()))?,
        };
        let change = event_change(&table, folder, &mut traces)?;
        if change.is_empty() {
            return Err(value.error("it changes nothing; add `rate`, `delay` or a key of a link"));
        }
        config.ports[port].events.push(Event { at, change, place: value.place() });
    }
    for port in &mut config.ports {
        port.events.sort_by_key(|event| event.at);
    }
    Ok(())
}

/// The one port that has an emulated link, or else the one that has a rate.
pub(crate) fn only_bottleneck(config: &Config) -> Option<usize> {
    let only = |has: fn(&Port) -> bool| {
        let mut ports = (0..config.ports.len()).filter(|&index| has(&config.ports[index]));
        ports.next().filter(|_| ports.next().is_none())
    };
    only(|port| port.link.is_emulated)
        .or_else(|| only(|port| port.sets_rate && !port.has_trunks_rate))
}

impl Event {
    /// Changes the `settings` of its `port`. A lower rate leaves the buffer as it is.
    pub(crate) fn apply(&self, port: &mut Port, settings: &mut PortConfig) -> Result<(), Error> {
        port.link.is_emulated |= port.sets_rate;
        // The warnings were given when the config was read.
        port.change_link(settings, &self.change, &mut Vec::new())?;
        settings.validate().map_err(|error| {
            Error::Input(self.change.locate(&error).unwrap_or_else(|| self.place.say(error)))
        })
    }
}

impl Port {
    /// Gives `visit` the settings that the port has after each of its events, if it starts from `first`.
    pub(crate) fn follow_events(
        &self,
        first: &PortConfig,
        mut visit: impl FnMut(&PortConfig),
    ) -> Result<(), Error> {
        let mut port = self.clone();
        let mut settings = first.clone();
        for event in &self.events {
            event.apply(&mut port, &mut settings)?;
            visit(&settings);
        }
        Ok(())
    }
}

impl Config {
    /// Why one worker must have the port numbered `index`, if it must at any time.
    pub(crate) fn needs_one_worker(&self, index: usize) -> Result<Option<ConfigError>, Error> {
        let first = &self.plane.ports[index];
        let mut reason = first.check_shareable().err();
        self.ports[index].follow_events(first, |settings| {
            reason = reason.take().or(settings.check_shareable().err());
        })?;
        Ok(reason)
    }

    /// The first time from `from` on that has an event.
    pub(crate) fn next_event(&self, from: Nanos) -> Option<Nanos> {
        let next_of = |port: &Port| {
            let past = port.events.partition_point(|event| event.at < from);
            port.events.get(past).map(|event| event.at)
        };
        self.ports.iter().filter_map(next_of).min()
    }

    /// Carries out the events of these `times`. Returns the index of the port and the change of each.
    pub(crate) fn apply_events(
        &mut self,
        times: std::ops::Range<Nanos>,
    ) -> Result<Vec<(usize, LinkChange)>, Error> {
        let mut applied = Vec::new();
        for (index, (port, settings)) in
            self.ports.iter_mut().zip(&mut self.plane.ports).enumerate()
        {
            let due: Vec<Event> =
                port.events.iter().filter(|event| times.contains(&event.at)).cloned().collect();
            for event in due {
                event.apply(port, settings)?;
                applied.push((index, event.change));
            }
        }
        Ok(applied)
    }

    pub(crate) fn has_events_of(&self, other: &Self) -> bool {
        let is_same = |(a, b): (&Event, &Event)| a.at == b.at && a.change.is_same(&b.change);
        self.ports.iter().zip(&other.ports).all(|(port, other)| {
            port.events.len() == other.events.len()
                && port.events.iter().zip(&other.events).all(is_same)
        })
    }
}
