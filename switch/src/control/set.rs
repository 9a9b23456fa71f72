//! `set` and `unset`. A plain `set` changes the config until the next reload, and any other is an override.

use pipelines::Nanos;

use super::ControlPlane;
use super::changes::{Cause, Change, Demands, Requested};
use super::rules::read_lifetime;
use crate::api::{ByName, Override, ShownOverride, Subject, ValueChange};
use crate::config::overrides::{Given, Overrides, unix_now};
use crate::config::set::canonical_key;
use crate::config::{Config, values};
use crate::render::config::values::Values;
use crate::render::event::pairs;
use crate::util::error::Error;
use crate::util::sync::lock;
use crate::util::text::{printable, suggest};

/// The log names the overrides of so many subjects at the start.
const LOGGED_AT_START: usize = 20;
/// If the overrides of more subscribers end at once, the whole list is made afresh.
const MAX_ONE_BY_ONE: usize = 200;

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

/// What is to change of one subject.
pub(super) struct Edit {
    pub(super) subject: Subject,
    /// The values of a plain `set`.
    pub(super) plain: Option<ByName<String>>,
    /// All its overrides from now on.
    pub(super) given: Given,
    pub(super) demands: Demands,
    pub(super) warnings: Vec<String>,
}

impl Requested {
    /// Takes up the overrides that the last switch left, and returns the config to start on. They meet the buffers
    /// that the config has got `without` them, just as when they were given, so none can keep the switch from starting.
    pub(crate) fn resume_overrides(&mut self, without: Config) -> Config {
        let overrides = Overrides::saved_in(self.config.state.as_deref());
        if overrides == self.overrides {
            return without;
        }
        let change = Change { overrides, has_new_list: true, ..self.unchanged() };
        let resolved = self.resolve(&change, &without).and_then(|resolved| {
            resolved.running.plane.validate().map_err(|error| Error::Input(error.to_string()))?;
            Ok(resolved)
        });
        match resolved {
            Ok(resolved) => {
                let (running, warnings) = self.accept(change, resolved);
                for (subject, given) in self.overrides.iter().take(LOGGED_AT_START) {
                    let values = printable(&pairs(&given.values()));
                    tracing::info!("{subject} has an override: {values}");
                }
                for warning in warnings.iter().take(LOGGED_AT_START) {
                    tracing::warn!("{}", printable(warning));
                }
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

    /// The `subject`, by the very name that it has. `running` is the config that the data plane runs on.
    pub(super) fn identify(&self, running: &Config, subject: &Subject) -> Result<Subject, Error> {
        match subject {
            // An override may have removed it.
            Subject::Subscriber(id) if self.config.listed(id).is_some() => Ok(subject.clone()),
            _ => running.identify(subject),
        }
    }

    /// It changes nothing yet.
    pub(super) fn edit_of(&self, subject: Subject) -> Edit {
        let given = self.overrides.of(&subject);
        Edit { subject, plain: None, given, demands: Demands::default(), warnings: Vec::new() }
    }

    /// The latest `set` wins, so it ends any override of the same keys. A full disk must not keep an operator from
    /// acting, so that need not be saved.
    fn plain_set(&self, subject: Subject, values: &ByName<String>) -> Edit {
        let mut edit = self.edit_of(subject);
        let keys = canonical_keys(values);
        for ended in edit.given.take(|one| keys.contains(&one.key)) {
            edit.warnings.push(format!(
                "this ends the override {}={}, and a reload will undo it; to have it last, add --keep or --for",
                ended.key, ended.value
            ));
        }
        Edit { plain: Some(values.clone()), ..edit }
    }

    /// For an `edit` of a port or a node.
    fn change_for(&self, edit: Edit) -> Result<Change, Error> {
        let Edit { subject, plain, given, demands, warnings } = edit;
        let mut change = Change { demands, ..self.unchanged() };
        change.overrides.replace(&subject, given);
        if let Some(values) = plain {
            let config = &mut change.config;
            change.warnings = match &subject {
                Subject::Port(name) => {
                    let index = values::port(name, &config.port_names()).map_err(Error::Input)?;
                    config.set_port(index, &values, self.resources[index].link_rate)?
                }
                Subject::Node(name) => config.set_node(name, &values)?,
                Subject::Subscriber(_) => Vec::new(),
            };
            let hidden = self.hidden_by_overrides(&change, &subject, &canonical_keys(&values))?;
            change.warnings.extend(hidden);
        }
        change.warnings.extend(warnings);
        Ok(Change { subject: Some(subject), ..change })
    }

    /// A warning for each of the `keys` that an override of another key resets, as one of `tc` or `profile` does.
    fn hidden_by_overrides(
        &self,
        change: &Change,
        subject: &Subject,
        keys: &[String],
    ) -> Result<Vec<String>, Error> {
        if change.overrides.of(subject).is_empty() {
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

    /// Adds `values` to the overrides of an `edit`, for a `lifetime` or for good.
    pub(super) fn with_override(
        &self,
        mut edit: Edit,
        values: &ByName<String>,
        lifetime: Option<Nanos>,
    ) -> Result<Edit, Error> {
        if self.config.state.is_none() {
            let remedy = "add `state = \"/var/lib/twolane\"` at the top of the config, and reload";
            if lifetime.is_none() {
                return Err(Error::Input(format!(
                    "a change that lasts needs a folder to keep it in; {remedy}"
                )));
            }
            edit.warnings.push(format!("a restart will end this override early; {remedy}"));
        }
        self.overrides.check_room_for(&edit.subject)?;
        edit.given.add(&edit.subject, values, lifetime.map(Nanos::as_secs_f64));
        Ok(Edit { demands: Demands { must_suit: true, must_be_saved: true }, ..edit })
    }

    /// Without `keys`, it ends all overrides of the subject.
    fn without_overrides(&self, subject: Subject, keys: &[String]) -> Result<Edit, Error> {
        let mut edit = self.edit_of(subject);
        let Edit { subject, given, .. } = &mut edit;
        if given.is_empty() {
            return Err(Error::Input(format!(
                "{subject} has no override; `twolane show overrides` lists them, and a reload undoes a plain `set`"
            )));
        }
        let is_named = |one: &Override, key: &str| one.key == canonical_key(key, &one.value);
        if let Some(key) = keys.iter().find(|key| !given.iter().any(|one| is_named(one, key))) {
            let advice = suggest(key, given.iter().map(|one| one.key.as_str()));
            return Err(Error::Input(format!("{subject} has no override of {key:?}; {advice}")));
        }
        given.take(|one| keys.is_empty() || keys.iter().any(|key| is_named(one, key)));
        edit.demands.must_be_saved = true;
        Ok(edit)
    }
}

fn canonical_keys(values: &ByName<String>) -> Vec<String> {
    values.iter().map(|(key, value)| canonical_key(key, value)).collect()
}

impl ControlPlane {
    /// Puts an `edit` into effect, unless it is an error already, and counts and announces the outcome.
    pub(super) fn edit(
        &self,
        requested: &mut Requested,
        mut cause: Cause,
        edit: Result<Edit, Error>,
    ) -> Result<Vec<String>, Error> {
        cause.subjects.extend(edit.as_ref().ok().map(|edit| edit.subject.clone()));
        self.report_change(cause, || {
            let edit = edit?;
            if let Subject::Subscriber(id) = edit.subject.clone() {
                return self.edit_subscriber(requested, &id, edit);
            }
            let change = requested.change_for(edit)?;
            self.apply(requested, change)
        })
    }

    /// Returns the warnings.
    pub(crate) fn set(
        &self,
        subject: &Subject,
        values: &ByName<String>,
        lasting: Lasting,
    ) -> Result<Vec<String>, Error> {
        let mut requested = lock(&self.requested);
        let mut cause = Cause::of_all("set");
        if let Subject::Port(name) = subject {
            cause.changed.insert(name.clone(), values.clone());
        }
        let identified = requested.identify(&self.config(), subject);
        let edit = identified.clone().and_then(|subject| match lasting {
            Lasting::UntilReload => Ok(requested.plain_set(subject, values)),
            Lasting::UntilUnset => {
                requested.with_override(requested.edit_of(subject), values, None)
            }
            Lasting::For(time) => {
                requested.with_override(requested.edit_of(subject), values, Some(time))
            }
        });
        let warnings = self.edit(&mut requested, cause, edit)?;
        if lasting == Lasting::UntilReload {
            requested.plain_sets.entry(identified?).or_default().extend(canonical_keys(values));
        }
        Ok(warnings)
    }

    /// Ends the overrides of these `keys`, or without any, all of the subject's. Returns the warnings.
    pub(crate) fn unset(&self, subject: &Subject, keys: &[String]) -> Result<Vec<String>, Error> {
        let mut requested = lock(&self.requested);
        // An override may have outlasted its subject.
        let identified = if requested.overrides.of(subject).is_empty() {
            requested.identify(&self.config(), subject)
        } else {
            Ok(subject.clone())
        };
        let edit = identified.and_then(|subject| requested.without_overrides(subject, keys));
        self.edit(&mut requested, Cause::of_all("unset"), edit)
    }

    /// Ends the overrides whose time is up. The file may keep them, since no start takes one that has expired.
    pub(super) fn expire_overrides(&self) {
        // During another change, this can wait for the next round.
        let Ok(mut requested) = self.requested.try_lock() else { return };
        let now = unix_now();
        let subjects = requested.overrides.expired_subjects(now);
        if subjects.is_empty() {
            return;
        }
        let mut edits = Vec::new();
        for subject in &subjects {
            let has_lapsed = requested.has_lapsed(subject, now);
            // They go even if the change is refused, which would otherwise be tried for ever.
            requested.overrides.remove_expired(subject, now);
            let mut edit = requested.edit_of(subject.clone());
            if has_lapsed {
                Requested::forget_subscriber(&mut edit.given);
            }
            edits.push(edit);
        }
        let is_subscriber = |subject: &Subject| matches!(subject, Subject::Subscriber(_));
        // Each outcome is an event, and so is logged.
        if subjects.len() <= MAX_ONE_BY_ONE && subjects.iter().all(is_subscriber) {
            for edit in edits {
                let _ = self.edit(&mut requested, Cause::of_all("expiry"), Ok(edit));
            }
        } else {
            let has_new_list = subjects.iter().any(is_subscriber);
            let mut change = Change { has_new_list, ..requested.unchanged() };
            for edit in edits {
                change.overrides.replace(&edit.subject, edit.given);
            }
            let cause =
                Cause { subjects: subjects.into_iter().collect(), ..Cause::of_all("expiry") };
            let _ = self.change(&mut requested, cause, Ok(change));
        }
    }

    /// Takes up any that the switch which this one has replaced was given while this one started.
    pub(crate) fn take_over_overrides(&self) {
        let mut requested = lock(&self.requested);
        let overrides = Overrides::saved_in(requested.config.state.as_deref());
        if overrides != requested.overrides {
            let change = Change { overrides, has_new_list: true, ..requested.unchanged() };
            // The outcome is an event, and so is logged.
            let _ = self.change(&mut requested, Cause::of_all("restart"), Ok(change));
        }
    }

    /// The oldest is first.
    pub(crate) fn overrides(&self) -> Vec<ShownOverride> {
        let requested = lock(&self.requested);
        let own = Values::of(&requested.config);
        let now = unix_now();
        let mut shown = Vec::new();
        for (subject, given) in requested.overrides.iter() {
            let own_values = own.all(subject);
            shown.extend(given.iter().map(|one| ShownOverride {
                expires_in_s: one.until_unix_s.map(|until| (until - now).max(0.0)),
                instead_of: own_values.get(&one.key).cloned(),
                no_effect: requested.fault_of(subject).map(|fault| fault.message.clone()),
                given: one.clone(),
            }));
        }
        shown.sort_by(|one, other| one.given.since_unix_s.total_cmp(&other.given.since_unix_s));
        shown
    }
}
