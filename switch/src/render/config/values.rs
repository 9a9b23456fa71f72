//! The value of each key that `set` can give a port, a node or a subscriber, as a config would have it.

use pipelines::{QueueChoice, Rate};

use super::{Setting, knows_rate, line, link, port, queue};
use crate::api::{ByName, Subject, ValueChange};
use crate::config::Config;
use crate::config::subscribers::{LISTED, MAX_KEYS, MIN_KEYS, SUSPENDED};

pub(crate) struct Values<'a> {
    config: &'a Config,
}

impl<'a> Values<'a> {
    pub(crate) fn of(config: &'a Config) -> Self {
        Self { config }
    }

    /// By their [canonical keys](crate::config::set::canonical_key). There are none if the config lacks the `subject`.
    pub(crate) fn all(&self, subject: &Subject) -> ByName<String> {
        let found = match subject {
            Subject::Port(name) => self.of_port(name),
            Subject::Node(name) => self.of_node(name),
            Subject::Subscriber(id) => self.of_subscriber(id),
        };
        found.unwrap_or_default()
    }

    fn of_port(&self, name: &str) -> Option<ByName<String>> {
        let config = self.config;
        let index = config.ports.iter().position(|port| port.name == name)?;
        let (own, egress) = (&config.ports[index], &config.plane.ports[index]);
        let mut settings = port(config, index);
        settings.extend(queue::settings(egress, knows_rate(config, index), own.has_sqm));
        for (key, setting) in link::settings(egress, &own.link) {
            settings.push((if key == "ecn" { "link.ecn" } else { key }, setting));
        }
        settings.retain(|(_, setting)| !matches!(setting, Setting::Later(_)));
        let entry = |setting: &(&str, Setting)| {
            let line = line(setting);
            let (key, value) = line.split_once(" = ")?;
            Some((key.to_owned(), value.trim_matches('"').to_owned()))
        };
        Some(settings.iter().filter_map(entry).collect())
    }

    fn of_node(&self, name: &str) -> Option<ByName<String>> {
        let network = self.config.network()?;
        let node = &network.nodes()[network.find(name)?];
        Some(rates(node.min, node.max))
    }

    fn of_subscriber(&self, id: &str) -> Option<ByName<String>> {
        let subscriber = self.config.listed(id)?;
        let plans = subscriber.plans;
        let mut values = rates(plans.map(|plan| plan.min), plans.map(|plan| Some(plan.max)));
        let addresses = subscriber.prefixes.iter().map(|(address, len)| format!("{address}/{len}"));
        let others = [
            ("addresses", addresses.collect::<Vec<_>>().join(",")),
            ("name", subscriber.name.clone()),
            ("node", subscriber.parent.clone().unwrap_or_default()),
            ("devices", subscriber.devices.join(",")),
            ("sqm", sqm(subscriber.queues)),
            (SUSPENDED, subscriber.is_suspended.to_string()),
            (LISTED, true.to_string()),
        ];
        let with_value = others.into_iter().filter(|(_, value)| !value.is_empty());
        values.extend(with_value.map(|(key, value)| (key.to_owned(), value)));
        Some(values)
    }

    /// The keys of `subject` that have other values in `new`.
    pub(crate) fn changes_to(&self, new: &Self, subject: &Subject) -> Vec<ValueChange> {
        let [old, new] = [self, new].map(|values| values.all(subject));
        let keys = old.keys().chain(new.keys().filter(|&key| !old.contains_key(key)));
        let change = |key: &String| ValueChange {
            subject: subject.clone(),
            key: key.clone(),
            from: old.get(key).cloned(),
            to: new.get(key).cloned(),
        };
        keys.map(change).filter(|change| change.from != change.to).collect()
    }
}

fn rates(min: [Option<Rate>; 2], max: [Option<Rate>; 2]) -> ByName<String> {
    let all = MAX_KEYS.into_iter().zip(max).chain(MIN_KEYS.into_iter().zip(min));
    all.filter_map(|(key, rate)| Some((key.to_owned(), rate?.to_string()))).collect()
}

/// As in the list's column.
fn sqm(queues: [Option<QueueChoice>; 2]) -> String {
    let name =
        |choice: QueueChoice| if choice.hosts.is_some() { "cake" } else { choice.aqm.name() };
    match queues.map(|choice| choice.map_or("", name)) {
        [download, upload] if download == upload => download.to_owned(),
        [download, upload] => format!("{download}/{upload}"),
    }
}
