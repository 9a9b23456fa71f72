//! `set` and `unset`. A plain `set` changes the config until the next reload, and any other is an override.

use std::collections::HashMap;

use pipelines::Nanos;

use super::ControlPlane;
use super::changes::{Cause, Change, Requested, Resolved};
use super::rules::read_lifetime;
use crate::api::{ByName, Override, ShownOverride, Subject, ValueChange};
use crate::config::overrides::{Overrides, unix_now};
use crate::config::set::canonical_key;
use crate::config::{Config, values};
use crate::render::config::values::Values;
use crate::render::event::pairs;
use crate::util::error::Error;
use crate::util::sync::lock;
use crate::util::text::{printable, suggest};

/// The log names the overrides of so many subjects at the start.
const LOGGED_AT_START: usize = 20;

/// How long a `set` lasts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lasting {
    UntilReload,
    UntilUnset,
    For(Nanos),
}

impl Lasting {
    /// From the keys of a request.
    pub(crate) fn new(keep: bool, lifetime: Option<&str>) -> Result<Self, Error> {
        match (keep, lifetime) {
            (true, Some(_)) => Err(Error::Input("give `keep` or `for`, and not both".into())),
            (true, None) => Ok(Self::UntilUnset),
            (false, Some(word)) => read_lifetime(word).map(Self::For),
            (false, None) => Ok(Self::UntilReload),
        }
    }
}

/// The `subject`, by the very name that `config` has for it.
fn resolve(config: &Config, subject: &Subject) -> Result<Subject, Error> {
    Ok(match subject {
        Subject::Port(name) => {
            values::port(name, &config.port_names()).map_err(Error::Input)?;
            subject.clone()
        }
        Subject::Node(name) => {
            Subject::Node(config.require_network()?.nodes()[config.node(name)?].name.clone())
        }
        Subject::Subscriber(id) => Subject::Subscriber(config.subscriber(id)?.1.id.clone()),
    })
}

impl Requested {
    /// Takes up the overrides that the last switch left, and returns the config to start on. They meet the buffers
    /// that the config has got `without` them, just as when they were given, so none can keep the switch from starting.
    pub(crate) fn resume_overrides(&mut self, without: Config) -> Config {
        let overrides = Overrides::saved_in(self.config.state.as_deref());
        if overrides == self.overrides {
            return without;
        }
        let change = Change { overrides, ..self.unchanged() };
        let resolved = self.resolve(&change, &without).and_then(|resolved| {
            resolved.running.plane.validate().map_err(|error| Error::Input(error.to_string()))?;
            Ok(resolved)
        });
        match resolved {
            Ok(Resolved { running, left_out, warnings }) => {
                for (subject, values) in change.overrides.by_subject().iter().take(LOGGED_AT_START)
                {
                    tracing::info!("{subject} has an override: {}", printable(&pairs(values)));
                }
                for warning in warnings.iter().take(LOGGED_AT_START) {
                    tracing::warn!("{}", printable(warning));
                }
                self.overrides = change.overrides;
                self.left_out = left_out;
                running
            }
            Err(error) => {
                tracing::error!(
                    "no override is in effect: {error}; give them again with `twolane set`"
                );
                without
            }
        }
    }

    /// The latest `set` wins, so it ends any override of the same keys.
    fn with_plain_set(&self, subject: &Subject, values: &ByName<String>) -> Result<Change, Error> {
        let mut change = self.unchanged();
        let config = &mut change.config;
        change.warnings = match subject {
            Subject::Port(name) => {
                let index = values::port(name, &config.port_names()).map_err(Error::Input)?;
                config.set_port(index, values, self.resources[index].link_rate)?
            }
            Subject::Node(name) => config.set_node(name, values)?,
            Subject::Subscriber(id) => config.set_subscriber(id, values)?,
        };
        let keys: Vec<String> =
            values.iter().map(|(key, value)| canonical_key(key, value)).collect();
        for ended in change.overrides.take(|one| one.subject == *subject && keys.contains(&one.key))
        {
            change.warnings.push(format!(
                "this ends the override {}={}, and a reload will undo it; to have it last, add --keep or --for",
                ended.key, ended.value
            ));
        }
        // A full disk must not keep an operator from acting.
        change.must_be_saved = false;
        let hidden = self.hidden_by_overrides(&change, subject, &keys)?;
        change.warnings.extend(hidden);
        Ok(change)
    }

    /// A warning for each of the `keys` that an override of another key resets, as one of `tc` or `profile` does.
    fn hidden_by_overrides(
        &self,
        change: &Change,
        subject: &Subject,
        keys: &[String],
    ) -> Result<Vec<String>, Error> {
        if change.overrides.iter().all(|one| one.subject != *subject) {
            return Ok(Vec::new());
        }
        let overlaid = change.overrides.laid_over(&change.config, &self.link_rates())?.config;
        let changes = Values::of(&change.config).changes_to(&Values::of(&overlaid), subject);
        let hidden = changes.into_iter().filter(|change| keys.contains(&change.key));
        let warning = |change: ValueChange| {
            format!(
                "{}: an override of another key holds it at {}; add --keep or --for, or `twolane unset` that",
                change.key,
                change.to.as_deref().unwrap_or("none")
            )
        };
        Ok(hidden.map(warning).collect())
    }

    fn with_override(
        &self,
        subject: &Subject,
        values: &ByName<String>,
        lifetime: Option<Nanos>,
    ) -> Result<Change, Error> {
        let mut change = self.unchanged();
        if self.config.state.is_none() {
            let remedy = "add `state = \"/var/lib/twolane\"` at the top of the config, and reload";
            if lifetime.is_none() {
                return Err(Error::Input(format!("--keep needs a folder to keep it in; {remedy}")));
            }
            change.warnings.push(format!("a restart will end this override early; {remedy}"));
        }
        change.overrides.add(subject, values, lifetime.map(Nanos::as_secs_f64))?;
        change.must_suit = Some(subject.clone());
        Ok(change)
    }

    /// Without `keys`, it ends all overrides of the subject.
    fn without_overrides(&self, subject: &Subject, keys: &[String]) -> Result<Change, Error> {
        let mut change = self.unchanged();
        let own = || self.overrides.iter().filter(|one| one.subject == *subject);
        if own().next().is_none() {
            return Err(Error::Input(format!(
                "{subject} has no override; `twolane show overrides` lists them, and a reload undoes a plain `set`"
            )));
        }
        let is_named = |one: &Override, key: &str| one.key == canonical_key(key, &one.value);
        if let Some(key) = keys.iter().find(|key| !own().any(|one| is_named(one, key))) {
            let advice = suggest(key, own().map(|one| one.key.as_str()));
            return Err(Error::Input(format!("{subject} has no override of {key:?}; {advice}")));
        }
        change.overrides.take(|one| {
            one.subject == *subject
                && (keys.is_empty() || keys.iter().any(|key| is_named(one, key)))
        });
        Ok(change)
    }
}

impl ControlPlane {
    /// Returns the warnings.
    pub(crate) fn set(
        &self,
        subject: &Subject,
        values: &ByName<String>,
        lasting: Lasting,
    ) -> Result<Vec<String>, Error> {
        let mut requested = lock(&self.requested);
        let resolved = resolve(&requested.config, subject);
        let mut cause = Cause::of_all("set");
        cause.subjects.extend(resolved.as_ref().ok().cloned());
        if let Subject::Port(name) = subject {
            cause.changed.insert(name.clone(), values.clone());
        }
        let subjects = cause.subjects.clone();
        let change = resolved.and_then(|subject| match lasting {
            Lasting::UntilReload => requested.with_plain_set(&subject, values),
            Lasting::UntilUnset => requested.with_override(&subject, values, None),
            Lasting::For(time) => requested.with_override(&subject, values, Some(time)),
        });
        let warnings = self.change(&mut requested, cause, change)?;
        if lasting == Lasting::UntilReload {
            for subject in subjects {
                let keys = values.iter().map(|(key, value)| canonical_key(key, value));
                requested.plain_sets.entry(subject).or_default().extend(keys);
            }
        }
        Ok(warnings)
    }

    /// Ends the overrides of these `keys`, or without any, all of the subject's. Returns the warnings.
    pub(crate) fn unset(&self, subject: &Subject, keys: &[String]) -> Result<Vec<String>, Error> {
        let mut requested = lock(&self.requested);
        // An override may have outlasted its subject.
        let is_overridden = requested.overrides.iter().any(|one| one.subject == *subject);
        let resolved =
            if is_overridden { Ok(subject.clone()) } else { resolve(&requested.config, subject) };
        let mut cause = Cause::of_all("unset");
        cause.subjects.extend(resolved.as_ref().ok().cloned());
        let change = resolved.and_then(|subject| requested.without_overrides(&subject, keys));
        self.change(&mut requested, cause, change)
    }

    /// Ends the overrides whose time is up.
    pub(super) fn expire_overrides(&self) {
        // During another change, this can wait for the next round.
        let Ok(mut requested) = self.requested.try_lock() else { return };
        if !requested.overrides.has_expired() {
            return;
        }
        let mut cause = Cause::of_all("expiry");
        // They go even if the change is refused, which would otherwise be tried for ever. The file may
        // keep them, since no start takes one that has expired.
        cause
            .subjects
            .extend(requested.overrides.take_expired().into_iter().map(|one| one.subject));
        let change = requested.unchanged();
        // The outcome is an event, and so is logged.
        let _ = self.change(&mut requested, cause, Ok(change));
    }

    /// Takes up any that the switch which this one has replaced was given while this one started.
    pub(crate) fn take_over_overrides(&self) {
        let mut requested = lock(&self.requested);
        let overrides = Overrides::saved_in(requested.config.state.as_deref());
        if overrides != requested.overrides {
            let change = Change { overrides, must_be_saved: false, ..requested.unchanged() };
            // The outcome is an event, and so is logged.
            let _ = self.change(&mut requested, Cause::of_all("restart"), Ok(change));
        }
    }

    pub(crate) fn overrides(&self) -> Result<Vec<ShownOverride>, Error> {
        let requested = lock(&self.requested);
        let outcomes =
            requested.overrides.laid_over(&requested.config, &requested.link_rates())?.outcomes;
        let faults: HashMap<Subject, String> = outcomes
            .into_iter()
            .filter_map(|(subject, outcome)| Some((subject, outcome.err()?.to_string())))
            .collect();
        let own = Values::of(&requested.config);
        let now = unix_now();
        let show = |given: &Override| ShownOverride {
            expires_in_s: given.until_unix_s.map(|until| (until - now).max(0.0)),
            instead_of: own.all(&given.subject).swap_remove(&given.key),
            no_effect: faults.get(&given.subject).cloned(),
            given: given.clone(),
        };
        Ok(requested.overrides.iter().map(show).collect())
    }
}
