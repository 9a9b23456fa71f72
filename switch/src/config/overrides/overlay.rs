//! Lays the overrides of ports and nodes over a config. Those of a subject that no longer suit it are left out
//! together, and hold up no other subject's.

use std::fmt::Display;

use pipelines::{Network, Rate};

use super::Overrides;
use crate::api::{ByName, Subject};
use crate::config::Config;
use crate::config::subscribers::change_node;
use crate::config::values;
use crate::util::error::Error;

/// A config with those overrides.
pub(crate) struct Overlaid {
    pub(crate) config: Config,
    /// For each subject, the warnings on its values, or why they are left out.
    pub(crate) outcomes: Vec<(Subject, Result<Vec<String>, Error>)>,
}

/// The warning for a `subject` whose overrides are left out.
pub(crate) fn no_effect(subject: &Subject, fault: &impl Display) -> String {
    format!("no override of {subject} has any effect: {fault}. `twolane unset` ends them")
}

impl Overrides {
    /// `link_rates` has that of each port. The tree is copied only once.
    pub(crate) fn laid_over(
        &self,
        own: &Config,
        link_rates: &[Option<Rate>],
    ) -> Result<Overlaid, Error> {
        let mut config = own.clone();
        let mut nodes = None;
        let mut outcomes = Vec::new();
        for (subject, given) in &self.of_ports_and_nodes {
            let outcome = match subject {
                Subject::Port(name) => {
                    lay_over_port(&mut config, name, &given.values(), link_rates)
                }
                Subject::Node(name) => own.node(name).and_then(|index| {
                    let network = own.require_network()?;
                    let nodes = nodes.get_or_insert_with(|| network.nodes().to_vec());
                    change_node(&mut nodes[index], &given.values())
                }),
                Subject::Subscriber(_) => continue,
            };
            outcomes.push((subject.clone(), outcome));
        }

        if let (Some(settings), Some(nodes)) = (&mut config.plane.subscribers, nodes) {
            let network = Network::new(nodes).map_err(|error| Error::Input(error.message))?;
            settings.network = Some(network.into());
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
    let warnings = changed.set_port(index, values, link_rates[index])?;
    changed.plane.validate().map_err(|error| Error::Input(error.to_string()))?;
    *config = changed;
    Ok(warnings)
}
