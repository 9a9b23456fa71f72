//! Overrides: what `set --keep`, `set --for` and `subscriber` have changed, apart from the config that they change.
//!
//! They are laid over that config afresh when it changes: those of ports and nodes in `overlay`, and those of
//! `subscribers` apart, since they may be as many as the list has. So a reload keeps them, and to end one brings back
//! what the config has by then. The `journal` keeps them on the disk.

mod journal;
mod overlay;
mod subscribers;

use std::sync::Arc;
use std::time::SystemTime;

use indexmap::IndexMap;
use pipelines::SubscriberTable;

pub(crate) use self::journal::Journal;
pub(crate) use self::overlay::no_effect;
pub(crate) use self::subscribers::{Fault, LeftOut};
use super::set::canonical_key;
use crate::api::{ByName, Override, Subject};
use crate::util::error::Error;

/// They go by the wall clock, since they outlast the process.
pub(crate) fn unix_now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

/// The overrides of one subject. Of two for one key, the first is kept and the second is for a time. The second
/// counts while it lasts.
#[derive(Debug, Default, Clone, PartialEq)]
pub(crate) struct Given(Vec<Override>);

impl Given {
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Override> {
        self.0.iter()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Those that count.
    pub(crate) fn values(&self) -> ByName<String> {
        self.0.iter().map(|one| (one.key.clone(), one.value.clone())).collect()
    }

    /// Adds `values`, for so many `seconds` or for good. They replace any for the same keys, except that one
    /// for a time leaves one that is kept beneath it.
    pub(crate) fn add(&mut self, subject: &Subject, values: &ByName<String>, seconds: Option<f64>) {
        let now = unix_now();
        for (key, value) in values {
            let key = canonical_key(key, value);
            self.take(|old| old.key == key && (seconds.is_none() || old.until_unix_s.is_some()));
            self.0.push(Override {
                subject: subject.clone(),
                key,
                value: value.clone(),
                since_unix_s: now,
                until_unix_s: seconds.map(|seconds| now + seconds),
            });
        }
    }

    /// Takes out those that `is_meant` accepts, and returns them.
    pub(crate) fn take(&mut self, is_meant: impl Fn(&Override) -> bool) -> Vec<Override> {
        self.0.extract_if(.., |one| is_meant(one)).collect()
    }

    pub(crate) fn remove_expired(&mut self, now: f64) {
        self.take(|one| one.until_unix_s.is_some_and(|until| until <= now));
    }

    /// When the first of them ends.
    fn next_expiry(&self) -> f64 {
        self.0.iter().filter_map(|one| one.until_unix_s).fold(f64::INFINITY, f64::min)
    }
}

/// No subject is there without an override.
#[derive(Debug, Default, Clone)]
pub(crate) struct Overrides {
    of_ports_and_nodes: IndexMap<Subject, Given>,
    /// A copy shares them, so that they cost a change of a port or a node nothing.
    of_subscribers: Arc<IndexMap<Subject, Given>>,
    /// None ends before this.
    quiet_until: f64,
}

impl PartialEq for Overrides {
    fn eq(&self, other: &Self) -> bool {
        self.of_ports_and_nodes == other.of_ports_and_nodes
            && self.of_subscribers == other.of_subscribers
    }
}

impl Overrides {
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Subject, &Given)> {
        self.of_ports_and_nodes.iter().chain(self.of_subscribers.iter())
    }

    /// The number of subjects.
    pub(crate) fn len(&self) -> usize {
        self.of_ports_and_nodes.len() + self.of_subscribers.len()
    }

    pub(crate) fn has_subscribers(&self) -> bool {
        !self.of_subscribers.is_empty()
    }

    pub(crate) fn of(&self, subject: &Subject) -> Given {
        let given = self.of_ports_and_nodes.get(subject).or(self.of_subscribers.get(subject));
        given.cloned().unwrap_or_default()
    }

    /// Refuses overrides for one subject too many.
    pub(crate) fn check_room_for(&self, subject: &Subject) -> Result<(), Error> {
        let most = SubscriberTable::MAX_SUBSCRIBERS;
        if self.len() >= most && self.of(subject).is_empty() {
            return Err(Error::Input(format!(
                "{most} may have overrides; put lasting plans into the list, and `twolane unset` them"
            )));
        }
        Ok(())
    }

    /// Returns what the `subject` had.
    pub(crate) fn replace(&mut self, subject: &Subject, given: Given) -> Given {
        self.quiet_until = self.quiet_until.min(given.next_expiry());
        let all = match subject {
            Subject::Subscriber(_) => Arc::make_mut(&mut self.of_subscribers),
            Subject::Port(_) | Subject::Node(_) => &mut self.of_ports_and_nodes,
        };
        let old = if given.is_empty() {
            all.swap_remove(subject)
        } else {
            all.insert(subject.clone(), given)
        };
        old.unwrap_or_default()
    }

    /// The subjects that have an override whose time is up. The caller must remove those overrides.
    pub(crate) fn expired_subjects(&mut self, now: f64) -> Vec<Subject> {
        let mut subjects = Vec::new();
        if now < self.quiet_until {
            return subjects;
        }
        let mut next = f64::INFINITY;
        for (subject, given) in self.iter() {
            match given.next_expiry() {
                until if until <= now => subjects.push(subject.clone()),
                until => next = next.min(until),
            }
        }
        self.quiet_until = next;
        subjects
    }

    pub(crate) fn remove_expired(&mut self, subject: &Subject, now: f64) {
        let mut given = self.of(subject);
        given.remove_expired(now);
        self.replace(subject, given);
    }
}
