//! `twolane set` for a node or a subscriber: its rates.

use pipelines::{Network, NetworkNode, Rate, RatePlan};

use crate::api::ByName;
use crate::config::document::read_pairs;
use crate::config::{Config, units};
use crate::util::error::Error;

/// By direction.
pub(crate) const MAX_KEYS: [&str; 2] = ["download", "upload"];
pub(crate) const MIN_KEYS: [&str; 2] = ["download_min", "upload_min"];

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

fn change(min: &mut Rates, max: &mut Rates, values: &ByName<String>) -> Result<(), Error> {
    let pairs: Vec<(&str, &str)> =
        values.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect();
    read_pairs("", &pairs, |root| {
        let table = root.table(&[MAX_KEYS, MIN_KEYS].concat())?;
        for (rate, key) in max.iter_mut().zip(MAX_KEYS).chain(min.iter_mut().zip(MIN_KEYS)) {
            table.set(rate, key, |value| value.parse(rate_or_none))?;
        }
        Ok(())
    })
}

/// Returns the warnings. The `node` stays as it is if the `values` are wrong.
pub(crate) fn change_node(
    node: &mut NetworkNode,
    values: &ByName<String>,
) -> Result<Vec<String>, Error> {
    let [mut min, mut max] = [node.min, node.max];
    change(&mut min, &mut max, values)?;
    node.min = min;
    node.max = max;
    let warning = format!("{:?} is virtual, so its rates are not enforced", node.name);
    Ok(if node.is_virtual { vec![warning] } else { Vec::new() })
}

/// Also returns the warnings.
pub(crate) fn changed_plans(
    mut plans: [RatePlan; 2],
    values: &ByName<String>,
) -> Result<([RatePlan; 2], Vec<String>), Error> {
    let mut min = plans.map(|plan| plan.min);
    let mut max = plans.map(|plan| Some(plan.max));
    change(&mut min, &mut max, values)?;

    let mut warnings = Vec::new();
    for (direction, plan) in plans.iter_mut().enumerate() {
        let key = MAX_KEYS[direction];
        let max = max[direction].ok_or_else(|| {
            Error::Input(format!("{key}: a plan needs a maximum; write it like \"100mbit\""))
        })?;
        if min[direction] > Some(max) {
            warnings.push(format!(
                "{}: it is above the maximum, and is lowered to {max}",
                MIN_KEYS[direction]
            ));
        }
        *plan = RatePlan::new(min[direction], max);
    }
    Ok((plans, warnings))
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

    /// Changes the plans of the subscriber with this ID or address by `values`, and returns the warnings.
    pub(crate) fn set_subscriber(
        &mut self,
        id: &str,
        values: &ByName<String>,
    ) -> Result<Vec<String>, Error> {
        let (slot, subscriber) = self.subscriber(id)?;
        let (plans, warnings) = changed_plans(subscriber.plans, values)?;
        let table = self
            .require_subscribers()?
            .with_plans(slot, plans)
            .map_err(|error| Error::Input(error.message))?;
        if let Some(subscribers) = &mut self.plane.subscribers {
            subscribers.roster = table.into();
        }
        Ok(warnings)
    }
}
