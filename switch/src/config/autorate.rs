//! `autorate`: the ports and nodes whose rates follow their links.

use pipelines::{Direction, Nanos, Network, PortConfig, Rate};

use super::document::{Table, Value};
use super::{Config, SourceLocation, units};
use crate::api::Subject;
use crate::util::error::Error;

const DEFAULT_RISE: Nanos = Nanos::from_millis(4);
/// By direction, the keys of a node's floors.
pub(crate) const FLOOR_KEYS: [&str; 2] = ["min", "upload_min"];
const MAX_NODES: usize = 10_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Settings {
    /// The rate never goes below this.
    pub min: Rate,
    /// Round trips that have risen by more show a queue.
    pub rise: Nanos,
}

impl Settings {
    pub fn new(min: Rate) -> Self {
        Self { min, rise: DEFAULT_RISE }
    }

    /// Reads `rise`, and the floor under `key`. It is `None` if the `table` has no such floor.
    ///
    /// # Errors
    /// The first fault, with its place and remedy.
    pub fn read(table: &Table<'_>, key: &str) -> Result<Option<Self>, Error> {
        let rise = table.read("rise", |value| value.parse(rise))?.unwrap_or(DEFAULT_RISE);
        Ok(table.read(key, |value| value.parse(units::rate))?.map(|min| Self { min, rise }))
    }
}

fn rise(word: &str) -> Result<Nanos, String> {
    let time = units::time(word)?;
    if time < Nanos::from_millis(1) || time > Nanos::from_secs(1) {
        return Err(format!("{word:?} is out of range; use a time from 1ms to 1s"));
    }
    Ok(time)
}

/// One rate that can follow its link.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Followed {
    Port(usize),
    /// By its name, and the index of a [`Direction`].
    Node(String, usize),
}

#[derive(Debug, Clone)]
pub(crate) struct Autorate {
    pub(crate) of: Followed,
    pub(crate) settings: Settings,
    place: SourceLocation,
    /// The rate that it has without `autorate`, if the config may have a lower one.
    configured: Option<Rate>,
    /// While it is lowered, the value of its own key. A node may have none.
    replaced: Option<Option<Rate>>,
}

/// Reads that of each port, and each `[[node]]`. The `config` has its ports and its `[subscribers]` already.
pub(super) fn read(root: &Table<'_>, config: &Config) -> Result<Vec<Autorate>, Error> {
    let mut all = Vec::new();
    for (index, port) in root.list("port").iter().enumerate() {
        if let Some(value) = port.table(super::port::KEYS)?.get("autorate") {
            all.push(of_port(value, index, config)?);
        }
    }
    let nodes = root.list("node");
    if let Some(beyond) = nodes.get(MAX_NODES) {
        return Err(beyond.error(format!("there may be {MAX_NODES} of them; remove some")));
    }
    for node in &nodes {
        if config.subscribers.as_ref().is_none_or(|source| source.files.network.is_none()) {
            return Err(node.error("there is no tree; add `network` under [subscribers]"));
        }
        add_node(&node.table(&["name", "autorate"])?, &mut all)?;
    }
    Ok(all)
}

fn of_port(value: &Value<'_>, index: usize, config: &Config) -> Result<Autorate, Error> {
    let table = value.table(&["min", "rise"])?;
    let settings = Settings::read(&table, "min")?
        .ok_or_else(|| value.error("it needs a floor; write it like { min = \"20mbit\" }"))?;
    let port = &config.plane.ports[index];
    match port.rate {
        Some(rate) if rate <= settings.min => {
            let message = format!("it is not below the port's `rate` of {rate}; lower it");
            return Err(table.place("min").error(message));
        }
        None if !config.ports[index].may_have_link_rate() => {
            return Err(value.error("the port has no `rate` to go down from; give it one"));
        }
        _ => {}
    }
    check_floor(port, settings.min)
        .map_err(|error| table.place("min").error(format!("at this rate, {error}")))?;
    Ok(Autorate {
        of: Followed::Port(index),
        settings,
        place: value.place(),
        configured: None,
        replaced: None,
    })
}

fn check_floor(port: &PortConfig, floor: Rate) -> Result<(), String> {
    let mut lowered = port.clone();
    lowered.rate = Some(floor);
    lowered.validate().map_err(|error| error.to_string())
}

fn add_node(node: &Table<'_>, all: &mut Vec<Autorate>) -> Result<(), Error> {
    let name = node.require("name", "\"Tower A\"")?;
    let text = name.text()?.trim();
    if all.iter().any(|other| matches!(&other.of, Followed::Node(other, _) if other == text)) {
        return Err(name.error(format!("{text:?} is there twice; keep one")));
    }
    let value = node.require("autorate", "{ min = \"20mbit\" }")?;
    let table = value.table(&["min", "upload_min", "rise"])?;
    if !FLOOR_KEYS.iter().any(|key| table.has(key)) {
        return Err(value.error("it needs a floor; write it like { min = \"20mbit\" }"));
    }
    for (direction, key) in FLOOR_KEYS.into_iter().enumerate() {
        if let Some(settings) = Settings::read(&table, key)? {
            let of = Followed::Node(text.to_owned(), direction);
            all.push(Autorate {
                of,
                settings,
                place: name.place(),
                configured: None,
                replaced: None,
            });
        }
    }
    Ok(())
}

impl Config {
    /// Whether its workers measure round trips.
    pub(crate) fn measures_rtt(&self) -> bool {
        self.rtt || !self.autorate.is_empty()
    }

    /// The rate that one has without `autorate`. It is `None` if there is none to go down from, or nothing is shaped.
    pub(crate) fn configured_rate(&self, autorate: &Autorate) -> Option<Rate> {
        if self.is_observing() {
            return None;
        }
        autorate.configured.or_else(|| match &autorate.of {
            Followed::Port(index) => self.plane.ports[*index].rate,
            Followed::Node(name, direction) => {
                let network = self.network()?;
                let node = network.find(name).filter(|&node| !network.nodes()[node].is_virtual)?;
                network.ceiling(Some(node), Direction::ALL[*direction])
            }
        })
    }

    /// Lowers each rate that follows its link to the one that `rate_of` has for it, if any.
    pub(crate) fn follow_links(
        &mut self,
        rate_of: impl Fn(&Followed) -> Option<Rate>,
    ) -> Result<(), Error> {
        let mut lowered = Vec::new();
        for index in 0..self.autorate.len() {
            let autorate = &self.autorate[index];
            let (configured, min) = (self.configured_rate(autorate), autorate.settings.min);
            if let (Followed::Port(port), Some(configured)) = (&autorate.of, configured) {
                check_floor(&self.plane.ports[*port], min.min(configured))
                    .map_err(|error| autorate.place.error(format!("at its floor, {error}")))?;
            }
            if let (Some(rate), Some(configured)) = (rate_of(&autorate.of), configured) {
                lowered.push((index, Some(rate.max(min).min(configured))));
            }
            self.autorate[index].configured = configured;
        }
        self.replace_rates(&lowered)
    }

    /// It as it would be if `autorate` had lowered nothing.
    pub(crate) fn as_configured(&self) -> Self {
        let all = self.autorate.iter().enumerate();
        let own: Vec<_> = all.filter_map(|(index, one)| Some((index, one.replaced?))).collect();
        let mut config = self.clone();
        // Its tree has had these rates before.
        let _ = config.replace_rates(&own);
        config
    }

    /// Each of the `rates` comes with the index of its `autorate`.
    fn replace_rates(&mut self, rates: &[(usize, Option<Rate>)]) -> Result<(), Error> {
        let network =
            self.plane.subscribers.as_ref().and_then(|all| all.network.clone()).unwrap_or_default();
        let mut nodes = None;
        for &(index, rate) in rates {
            let autorate = &mut self.autorate[index];
            let key = match &autorate.of {
                Followed::Port(port) => &mut self.plane.ports[*port].rate,
                Followed::Node(name, direction) => {
                    let Some(node) = network.find(name) else { continue };
                    &mut nodes.get_or_insert_with(|| network.nodes().to_vec())[node].max[*direction]
                }
            };
            autorate.replaced = Some(std::mem::replace(key, rate));
        }
        if let (Some(subscribers), Some(nodes)) = (&mut self.plane.subscribers, nodes) {
            let network = Network::new(nodes).map_err(|error| Error::Input(error.message))?;
            subscribers.network = Some(network.into());
        }
        Ok(())
    }

    /// A tree comes and goes with its file, so a node that cannot follow its link is only a warning.
    pub(super) fn idle_autorates(&self) -> Vec<String> {
        let warning = |autorate: &Autorate| {
            let Followed::Node(name, _) = &autorate.of else { return None };
            let fault = match (self.node(name), self.configured_rate(autorate)) {
                (Err(error), _) => error.to_string(),
                _ if self.is_observing() => return None,
                (Ok(_), None) => "the node has no rate to go down from; give it one".into(),
                (Ok(_), Some(rate)) if rate <= autorate.settings.min => {
                    format!("its floor is not below the node's {rate}; lower it")
                }
                (Ok(_), Some(_)) => return None,
            };
            Some(autorate.place.say(format!("its `autorate` has no effect: {fault}")))
        };
        self.autorate.iter().filter_map(warning).collect()
    }

    /// What an event calls it, and for a node the direction.
    pub(crate) fn subject_of(&self, followed: &Followed) -> (Subject, Option<Direction>) {
        match followed {
            Followed::Port(index) => (Subject::Port(self.ports[*index].name.clone()), None),
            Followed::Node(name, direction) => {
                (Subject::Node(name.clone()), Some(Direction::ALL[*direction]))
            }
        }
    }
}
