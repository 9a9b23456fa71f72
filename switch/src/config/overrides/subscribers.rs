//! Lays the overrides of all subscribers over a whole list.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::IpAddr;

use indexmap::IndexMap;
use pipelines::{Subscriber, SubscriberTable};

use super::{Given, Overrides};
use crate::api::Subject;
use crate::config::Config;
use crate::config::subscribers::SUSPENDED;
use crate::util::error::Error;

/// Why a subject's overrides have no effect.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Fault {
    pub(crate) message: String,
    /// Whether another subscriber has one of its addresses, and so a change of that one may mend it.
    pub(crate) is_conflict: bool,
}

impl Fault {
    pub(crate) fn of(error: &Error) -> Self {
        Self { message: error.to_string(), is_conflict: false }
    }
}

/// The subjects whose overrides have no effect.
pub(crate) type LeftOut = IndexMap<Subject, Fault>;

/// By ID, each subscriber as its overrides have it. `None` is one that they remove.
type Changed<'a> = IndexMap<&'a str, Option<Subscriber>>;

impl Given {
    /// The `listed` subscriber while these overrides are left out. A suspension counts even then.
    pub(crate) fn fall_back(&self, config: &Config, listed: &Subscriber) -> Subscriber {
        let mut values = self.values();
        values.retain(|key, _| key == SUSPENDED);
        let changed = config.changed_subscriber(&listed.id, Some(listed), &values);
        changed.ok().and_then(|(changed, _)| changed).unwrap_or_else(|| listed.clone())
    }

    fn addresses_since(&self) -> f64 {
        self.iter()
            .filter(|one| one.key == "addresses")
            .map(|one| one.since_unix_s)
            .fold(0.0, f64::max)
    }
}

impl Overrides {
    /// The list of `config` with its overrides. Subscribers keep the slots that they have in the `running` table.
    pub(crate) fn laid_over_list(
        &self,
        config: &Config,
        running: &SubscriberTable,
    ) -> Result<(SubscriberTable, LeftOut), Error> {
        let own = config.require_subscribers()?;
        let mut left_out = LeftOut::new();
        let mut changed = Changed::new();
        // Of two that have one address, the later got it while the earlier was left out, and so keeps it.
        let mut latest_first: Vec<_> = self.of_subscribers.iter().collect();
        latest_first.sort_by_cached_key(|(_, given)| Reverse(given.addresses_since().to_bits()));
        for (subject, given) in latest_first {
            let Subject::Subscriber(id) = subject else { continue };
            match config.changed_subscriber(id, config.listed(id), &given.values()) {
                Ok((subscriber, _)) => drop(changed.insert(id, subscriber)),
                Err(error) => drop(left_out.insert(subject.clone(), Fault::of(&error))),
            }
        }
        // One that is left out has the list's addresses again, which may leave out another.
        loop {
            let conflicts = conflicts(own, &changed);
            if conflicts.is_empty() {
                break;
            }
            changed.retain(|id, _| !conflicts.contains_key(id));
            for (id, message) in conflicts {
                left_out.insert(
                    Subject::Subscriber(id.to_owned()),
                    Fault { message, is_conflict: true },
                );
            }
        }

        for subject in left_out.keys() {
            if let Subject::Subscriber(id) = subject
                && let Some(listed) = config.listed(id)
            {
                changed.insert(&listed.id, Some(self.of(subject).fall_back(config, listed)));
            }
        }

        let mut list = Vec::with_capacity(own.len());
        for (_, subscriber) in own.iter() {
            let as_changed = changed.swap_remove(subscriber.id.as_str());
            list.extend(as_changed.unwrap_or_else(|| Some(subscriber.clone())));
        }
        list.extend(changed.into_values().flatten());
        let table = running.updated(list).map_err(|error| Error::Input(error.message))?;
        Ok((table, left_out))
    }
}

/// Those of the `changed` that have an address of another, and a message for each. Whom the list gives it to keeps it.
fn conflicts<'a>(own: &SubscriberTable, changed: &Changed<'a>) -> IndexMap<&'a str, String> {
    let keeps = |owner: &Subscriber, prefix: (IpAddr, u8)| match changed.get(owner.id.as_str()) {
        Some(as_changed) => as_changed.as_ref().is_some_and(|one| one.prefixes.contains(&prefix)),
        None => true,
    };
    let mut claims: HashMap<(IpAddr, u8), &str> = HashMap::new();
    let mut conflicts = IndexMap::new();
    for (&id, subscriber) in changed {
        let Some(Subscriber { prefixes, .. }) = subscriber else { continue };
        let conflict = |&prefix: &(IpAddr, u8)| {
            let owner = match own.owner_of(prefix).and_then(|slot| own.get(slot)) {
                Some(owner) if keeps(owner, prefix) => owner.id.as_str(),
                _ => claims.get(&prefix)?,
            };
            (owner != id).then(|| format!("{owner:?} has {}/{}", prefix.0, prefix.1))
        };
        match prefixes.iter().find_map(conflict) {
            Some(message) => drop(conflicts.insert(id, message)),
            None => claims.extend(prefixes.iter().map(|&prefix| (prefix, id))),
        }
    }
    conflicts
}
