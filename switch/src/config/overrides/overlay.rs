//! Lays overrides over a config. Those of a subject that no longer suit it are left out together, and hold up no
//! other subject's.

use std::collections::HashMap;

use pipelines::{Direction, Network, Rate, Subscriber, SubscriberConfig};

use super::Overrides;
use crate::api::{ByName, Subject};
use crate::config::Config;
use crate::config::subscribers::{change_node, changed_plans};
use crate::config::values;
use crate::util::error::Error;

/// A config with its overrides.
pub(crate) struct Overlaid {
    pub(crate) config: Config,
    /// For each subject, the warnings on its values, or why they are left out.
    pub(crate) outcomes: Vec<(Subject, Result<Vec<String>, Error>)>,
}

impl Overlaid {
    /// A warning for each subject whose overrides are left out.
    pub(crate) fn left_out(&self) -> Vec<String> {
        let warning = |(subject, outcome): &(Subject, Result<_, Error>)| {
            let fault = outcome.as_ref().err()?;
            Some(format!(
                "no override of {subject} has any effect: {fault}. `twolane unset` ends them"
            ))
        };
        self.outcomes.iter().filter_map(warning).collect()
    }
}

impl Overrides {
    /// `link_rates` has that of each port, as far as they are known. The list and the tree are each copied only once.
    pub(crate) fn laid_over(
        &self,
        own: &Config,
        link_rates: &[Option<Rate>],
    ) -> Result<Overlaid, Error> {
        let mut config = own.clone();
        let mut nodes = None;
        let mut slots: Option<HashMap<&str, (usize, &Subscriber)>> = None;
        let mut plans = Vec::new();
        let mut outcomes = Vec::new();
        for (subject, values) in self.by_subject() {
            let outcome = match subject {
                Subject::Port(name) => lay_over_port(&mut config, name, &values, link_rates),
                Subject::Node(name) => own.node(name).and_then(|index| {
                    let network = own.require_network()?;
                    change_node(
                        &mut nodes.get_or_insert_with(|| network.nodes().to_vec())[index],
                        &values,
                    )
                }),
                Subject::Subscriber(id) => {
                    let listed =
                        slots.get_or_insert_with(|| own.subscribers_by_id()).get(id.as_str());
                    let unlisted = || Error::Input("the list lacks it".into());
                    listed.ok_or_else(unlisted).and_then(|&(slot, subscriber)| {
                        let (changed, warnings) = with_values(own, subscriber, &values)?;
                        plans.push((slot, changed.plans));
                        Ok(warnings)
                    })
                }
            };
            outcomes.push((subject.clone(), outcome));
        }

        let as_input = |error: pipelines::ConfigError| Error::Input(error.message);
        if let Some(settings) = &mut config.plane.subscribers {
            if let Some(nodes) = nodes {
                settings.network = Some(Network::new(nodes).map_err(as_input)?.into());
            }
            if !plans.is_empty() {
                settings.roster =
                    settings.roster.with_several_plans(plans).map_err(as_input)?.into();
            }
        }
        Ok(Overlaid { config, outcomes })
    }
}

/// The `config` stays as it is if the `values` do not suit it.
fn lay_over_port(
    config: &mut Config,
    name: &str,
    values: &ByName<String>,
    link_rates: &[Option<Rate>],
) -> Result<Vec<String>, Error> {
    let index = values::port(name, &config.port_names()).map_err(Error::Input)?;
    let mut changed = config.clone();
    let warnings = changed.set_port(index, values, link_rates.get(index).copied().flatten())?;
    changed.plane.validate().map_err(|error| Error::Input(error.to_string()))?;
    *config = changed;
    Ok(warnings)
}

/// Also returns the warnings.
fn with_values(
    config: &Config,
    subscriber: &Subscriber,
    values: &ByName<String>,
) -> Result<(Subscriber, Vec<String>), Error> {
    let mut changed = subscriber.clone();
    let (plans, warnings) = changed_plans(subscriber.plans, values)?;
    changed.plans = plans;
    for direction in Direction::ALL {
        for port in config.plane.subscribers.iter().flat_map(|all| all.ports_of(direction)) {
            SubscriberConfig::check_queue(&changed, direction, &config.plane.ports[port])
                .map_err(|error| Error::Input(error.to_string()))?;
        }
    }
    Ok((changed, warnings))
}
