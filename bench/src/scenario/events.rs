//! A scenario's `[[event]]` tables.

use std::path::Path;

use pipelines::{Nanos, PortConfig, Rate};
use twolane::Error;
use twolane::config::OwnSettings;
use twolane::config::document::{Table, Value};
use twolane::config::events::{MAX_EVENTS, event_change, event_keys};
use twolane::config::link::{LinkChange, LinkSource};

use super::bottleneck::place_delay;
use super::{Scenario, subscribers, values};

/// A change to the path.
#[derive(Debug, Clone, Default)]
pub struct Change {
    pub at: Nanos,
    /// The index of a node, and its new rate.
    pub node: Option<(usize, Rate)>,
    /// The keys that change the bottleneck, and its settings afterwards.
    pub link: LinkChange,
    pub port: Option<PortConfig>,
    /// The new base RTT. A flow with an RTT of its own moves by as much.
    pub rtt: Option<Nanos>,
    pub burst: Option<Nanos>,
    /// The new rate of the link behind the switch.
    pub beyond: Option<Rate>,
}

/// The changes, in order, of a `scenario` that starts with a link from `source`.
pub(super) fn read(
    events: &[Value<'_>],
    folder: &Path,
    scenario: &Scenario,
    mut source: LinkSource,
) -> Result<Vec<Change>, Error> {
    if let Some(beyond) = events.get(MAX_EVENTS) {
        return Err(beyond.error(format!("there may be {MAX_EVENTS} events; remove some")));
    }
    let keys = event_keys(&["at", "node", "rtt", "burst", "beyond"]);
    let mut traces = 0;
    let mut changes = Vec::new();
    for value in events {
        let event = value.table(&keys)?;
        let change = change(&event, event_change(&event, Some(folder), &mut traces)?, scenario)?;
        if change.node.is_none()
            && change.link.is_empty()
            && change.rtt.is_none()
            && change.burst.is_none()
            && change.beyond.is_none()
        {
            return Err(
                value.error("it changes nothing; add `rate`, `rtt`, `burst` or a key of a link")
            );
        }
        changes.push((change, event));
    }
    changes.sort_by_key(|(change, _)| change.at);

    let mut port = scenario.port.clone();
    let mut rtt = scenario.rtt;
    for (change, event) in &mut changes {
        rtt = change.rtt.unwrap_or(rtt);
        if change.link.is_empty() && port.delay <= rtt {
            continue;
        }
        if change.link.has("delay") {
            return Err(event
                .place("delay")
                .error("a scenario's delay is its round trip; set `rtt`"));
        }
        let own = OwnSettings { rate: false, delay: !change.link.has("netem"), framing: true };
        change.link.apply(&mut port, &mut source, own, &mut Vec::new())?;
        place_delay(&mut port, rtt);
        port.validate().map_err(|error| match change.link.locate(&error) {
            Some(message) => Error::Input(message),
            None => event.place("rate").error(format!("at this rate, {error}")),
        })?;
        if port.nominal_rate().is_none() || scenario.port_rate.is_some() && port.link.varies() {
            return Err(event
                .place("rate")
                .error("the bottleneck needs a rate here, and a plan a steady one; give it one"));
        }
        change.port = Some(port.clone());
    }
    Ok(changes.into_iter().map(|(change, _)| change).collect())
}

fn change(event: &Table<'_>, link: LinkChange, scenario: &Scenario) -> Result<Change, Error> {
    let mut change = Change {
        at: event.require("at", "\"20s\"")?.parse(values::any_time)?,
        link,
        rtt: event.read("rtt", |value| value.parse(values::rtt))?,
        burst: event.read("burst", |value| value.parse(values::any_time))?,
        beyond: event.read("beyond", |value| value.parse(values::rate))?,
        ..Change::default()
    };
    if change.beyond.is_some() && scenario.beyond.is_none() {
        return Err(event
            .place("beyond")
            .error("there is no such link; add [beyond] with its `rate`"));
    }
    if let Some(value) = event.get("node") {
        let node = value.parse(|name| subscribers::node(scenario.subscribers.as_ref(), name))?;
        change.node = Some((node, event.require("rate", "\"50mbit\"")?.parse(values::rate)?));
        change.link.remove("rate");
    }
    if change.at >= scenario.duration {
        let end = scenario.duration;
        return Err(event
            .place("at")
            .error(format!("it is after the end at {end}; move it, or run for longer")));
    }
    Ok(change)
}
