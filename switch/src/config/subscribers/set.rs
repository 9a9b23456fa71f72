//! `twolane set` for a node or a subscriber.

use pipelines::{Direction, Network, NetworkNode, Rate, RatePlan, Subscriber, SubscriberConfig};

use super::cells;
use crate::api::ByName;
use crate::config::document::{Table, read_pairs};
use crate::config::{Config, units};
use crate::util::error::Error;

/// By direction.
pub(crate) const MAX_KEYS: [&str; 2] = ["download", "upload"];
pub(crate) const MIN_KEYS: [&str; 2] = ["download_min", "upload_min"];

pub(crate) const LISTED: &str = "listed";
pub(crate) const SUSPENDED: &str = "suspended";
/// A subscriber's keys beside its rates.
const OTHER_KEYS: [&str; 7] = ["addresses", "name", "node", "devices", "sqm", SUSPENDED, LISTED];
/// The longest ID, name or list that `set` gives a subscriber.
const MAX_TEXT: usize = 4096;

type Rates = [Option<Rate>; 2];

fn rate_or_none(word: &str) -> Result<Option<Rate>, String> {
    if word == "0" || word.eq_ignore_ascii_case("none") {
        return Ok(None);
    }
    let is_zero = word.trim_end_matches(char::is_alphabetic).trim().parse() == Ok(0.0);
    if is_zero {
        Err("a rate must be above zero; to have none, write \"none\"".into())
    } else {
        units::rate(word).map(Some)
    }
}

/// Has `read` take the `values`, which may have the keys of rates and these `others`.
fn read_values<T>(
    values: &ByName<String>,
    others: &[&'static str],
    read: impl FnOnce(&Table<'_>) -> Result<T, Error>,
) -> Result<T, Error> {
    let pairs: Vec<(&str, &str)> =
        values.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect();
    read_pairs("", &pairs, |root| read(&root.table(&[&MAX_KEYS, &MIN_KEYS, others].concat())?))
}

fn read_rates(table: &Table<'_>, min: &mut Rates, max: &mut Rates) -> Result<(), Error> {
    for (rate, key) in max.iter_mut().zip(MAX_KEYS).chain(min.iter_mut().zip(MIN_KEYS)) {
        table.set(rate, key, |value| value.parse(rate_or_none))?;
    }
    Ok(())
}

/// Returns the warnings. The `node` stays as it is if the `values` are wrong.
pub(crate) fn change_node(
    node: &mut NetworkNode,
    values: &ByName<String>,
) -> Result<Vec<String>, Error> {
    let [mut min, mut max] = [node.min, node.max];
    read_values(values, &[], |table| read_rates(table, &mut min, &mut max))?;
    node.min = min;
    node.max = max;
    let warning = format!("{:?} is virtual, so its rates are not enforced", node.name);
    Ok(if node.is_virtual { vec![warning] } else { Vec::new() })
}

/// A subscriber that is not `listed` has no plans yet.
fn read_plans(
    table: &Table<'_>,
    listed: Option<&Subscriber>,
    warnings: &mut Vec<String>,
) -> Result<[RatePlan; 2], Error> {
    let plans = listed.map_or([None; 2], |listed| listed.plans.map(Some));
    let mut min = plans.map(|plan| plan?.min);
    let mut max = plans.map(|plan| Some(plan?.max));
    read_rates(table, &mut min, &mut max)?;

    let mut plan = |direction: usize| {
        let key = MAX_KEYS[direction];
        let max = max[direction].ok_or_else(|| {
            Error::Input(format!("{key}: a plan needs a maximum; write it like {key}=100mbit"))
        })?;
        if min[direction] > Some(max) {
            warnings.push(format!(
                "{}: it is above the maximum, and is lowered to {max}",
                MIN_KEYS[direction]
            ));
        }
        Ok::<_, Error>(RatePlan::new(min[direction], max))
    };
    Ok([plan(0)?, plan(1)?])
}

/// `none` is the same as no text.
fn optional(word: &str) -> Result<&str, String> {
    if word.len() > MAX_TEXT {
        return Err(format!("it may have {MAX_TEXT} bytes; shorten it"));
    }
    let word = word.trim();
    Ok(if word.eq_ignore_ascii_case("none") { "" } else { word })
}

fn devices(word: &str) -> Result<Vec<String>, String> {
    let names = optional(word)?.split(',').map(str::trim).filter(|name| !name.is_empty());
    Ok(names.map(str::to_owned).collect())
}

impl Config {
    /// Changes the rates of the node `name` by `values`, and returns the warnings.
    pub(crate) fn set_node(
        &mut self,
        name: &str,
        values: &ByName<String>,
    ) -> Result<Vec<String>, Error> {
        let index = self.node(name)?;
        let mut nodes = self.require_network()?.nodes().to_vec();
        let warnings = change_node(&mut nodes[index], values)?;
        let network = Network::new(nodes).map_err(|error| Error::Input(error.message))?;
        if let Some(subscribers) = &mut self.plane.subscribers {
            subscribers.network = Some(network.into());
        }
        Ok(warnings)
    }

    /// The subscriber `id`, who is `listed` so or not at all, with these `values`. It is `None` if they remove it.
    /// Also returns the warnings.
    pub(crate) fn changed_subscriber(
        &self,
        id: &str,
        listed: Option<&Subscriber>,
        values: &ByName<String>,
    ) -> Result<(Option<Subscriber>, Vec<String>), Error> {
        let mut warnings = Vec::new();
        let changed = read_values(values, &OTHER_KEYS, |table| {
            match (table.read(LISTED, |value| value.parse(cells::yes_or_no))?, listed) {
                (Some(true), _) | (None, Some(_)) => {}
                (Some(false), Some(_)) => return Ok(None),
                (_, None) => return Err(Error::Input("the list lacks it".into())),
            }
            if listed.is_none() && (id.is_empty() || id.len() > MAX_TEXT || id != id.trim()) {
                return Err(Error::Input(format!(
                    "an ID has 1 to {MAX_TEXT} bytes, and no space at either end; choose another"
                )));
            }
            let [download, upload] = read_plans(table, listed, &mut warnings)?;
            let new = || Subscriber::new(id.to_owned(), Vec::new(), download, upload);
            let mut subscriber = listed.cloned().unwrap_or_else(new);
            subscriber.plans = [download, upload];
            self.read_other_keys(table, &mut subscriber)?;
            Ok(Some(subscriber))
        })?;

        if let Some(subscriber) = &changed {
            self.check_queues(subscriber)?;
            if listed.is_none() && subscriber.prefixes.is_empty() {
                warnings.push("it has no `addresses`, so nothing is shaped for it".into());
            }
        }
        Ok((changed, warnings))
    }

    fn read_other_keys(&self, table: &Table<'_>, subscriber: &mut Subscriber) -> Result<(), Error> {
        let Subscriber { prefixes, name, parent, queues, is_suspended, .. } = subscriber;
        table.set(prefixes, "addresses", |value| {
            value.parse(|word| cells::prefixes(optional(word)?))
        })?;
        table.set(name, "name", |value| value.parse(|word| optional(word).map(str::to_owned)))?;
        table.set(parent, "node", |value| value.parse(|word| self.parent_named(word)))?;
        table.set(queues, "sqm", |value| value.parse(cells::queues))?;
        table.set(is_suspended, SUSPENDED, |value| value.parse(cells::yes_or_no))?;
        table.set(&mut subscriber.devices, "devices", |value| value.parse(devices))?;
        if table.has("sqm") && self.subscribers.as_ref().is_some_and(|source| !source.files.sqm) {
            let message = "sqm: all have the port's queue; set `sqm = true` under [subscribers]";
            return Err(Error::Input(message.into()));
        }
        Ok(())
    }

    /// `None` is the port.
    fn parent_named(&self, word: &str) -> Result<Option<String>, String> {
        let is_known = self.network().is_some_and(|network| network.find(word.trim()).is_some());
        if !is_known && optional(word)?.is_empty() {
            return Ok(None);
        }
        self.node(word).map(|_| Some(word.trim().to_owned())).map_err(|error| error.to_string())
    }

    fn check_queues(&self, subscriber: &Subscriber) -> Result<(), Error> {
        for direction in Direction::ALL {
            for port in self.plane.subscribers.iter().flat_map(|all| all.ports_of(direction)) {
                SubscriberConfig::check_queue(subscriber, direction, &self.plane.ports[port])
                    .map_err(|error| Error::Input(error.to_string()))?;
            }
        }
        Ok(())
    }
}
