//! What a new list and tree would add, remove and change, and whether they remove too much.

use std::collections::HashMap;

use pipelines::{Network, Rate, Subscriber, SubscriberTable};

use crate::api::{Differences, ListDifferences};
use crate::config::Config;
use crate::config::units::show_percent;

/// Each item is a name that tells it from the others, and its settings.
fn between<'a, T>(
    old: impl Iterator<Item = (&'a str, T)>,
    new: impl Iterator<Item = (&'a str, T)>,
    is_same: impl Fn(&T, &T) -> bool,
) -> Differences {
    let mut unmatched: HashMap<&str, T> = old.collect();
    let mut differences = Differences::default();
    for (name, settings) in new {
        differences.count += 1;
        match unmatched.remove(name) {
            Some(earlier) => differences.changed += usize::from(!is_same(&earlier, &settings)),
            None => differences.added += 1,
        }
    }
    Differences { removed: unmatched.len(), ..differences }
}

pub(super) fn of_subscribers(old: &SubscriberTable, new: &SubscriberTable) -> Differences {
    let [old, new] = [old, new].map(|table| table.iter().map(|(_, one)| (one.id.as_str(), one)));
    between(old, new, |old, new| old == new || in_order(old) == in_order(new))
}

/// The order of a subscriber's rows is no change.
fn in_order(subscriber: &Subscriber) -> Subscriber {
    let mut sorted = subscriber.clone();
    sorted.prefixes.sort_unstable();
    sorted.devices.sort_unstable();
    sorted
}

/// A node, with its parent's name in place of an index that any new node would move.
#[derive(PartialEq)]
struct NodeSettings<'a> {
    parent: Option<&'a str>,
    rates: [[Option<Rate>; 2]; 2],
    is_virtual: bool,
}

fn nodes(network: Option<&Network>) -> impl Iterator<Item = (&str, NodeSettings<'_>)> {
    let all = network.map(Network::nodes).unwrap_or_default();
    all.iter().map(|node| {
        let parent = node.parent.map(|parent| all[parent].name.as_str());
        let rates = [node.min, node.max];
        (node.name.as_str(), NodeSettings { parent, rates, is_virtual: node.is_virtual })
    })
}

impl Config {
    /// From those of `old`. It is `None` without subscribers.
    pub(crate) fn differences_from(&self, old: &Self) -> Option<ListDifferences> {
        Some(ListDifferences {
            subscribers: of_subscribers(old.subscriber_table()?, self.subscriber_table()?),
            nodes: between(nodes(old.network()), nodes(self.network()), NodeSettings::eq),
        })
    }

    /// What is wrong with its list, if these `differences` remove more than `max_removed` allows.
    pub(crate) fn excess_removed(&self, differences: &Differences) -> Option<String> {
        let source = self.subscribers.as_ref()?;
        let most = source.max_removed?;
        let Differences { count, added, removed, .. } = *differences;
        let before = count - added + removed;
        // A share is compared, since 10% of 30 is not quite 3 in floating point.
        (removed as f64 / before.max(1) as f64 > most + 1e-9).then(|| {
            format!(
                "{}: it removes {removed} of {before} subscribers and adds {added}, and `max_removed` is {}%",
                source.files.list.name(),
                show_percent(most)
            )
        })
    }
}
