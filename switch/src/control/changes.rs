//! Changes the config of a running switch. `reload`, `set` and the change of one `subscriber` have files of their
//! own, and timed events and links that change their speed are here.
//!
//! All of a change takes effect between two bursts, or none of it does.

use std::collections::HashMap;
use std::sync::Arc;

use indexmap::{IndexMap, IndexSet};
use pipelines::{ConfigError, LiveRules, Nanos, Rate, Update};

use super::ControlPlane;
use super::resources::{PortResources, clamp_to_resources};
use crate::api::{ByName, EventKind, ListDifferences, Subject, ValueChange};
use crate::config::Config;
use crate::config::autorate::Followed;
use crate::config::overrides::{Fault, Journal, LeftOut, Overrides, no_effect};
use crate::datapath::frame::Frame;
use crate::datapath::setup::link_rate;
use crate::render::config::values::Values;
use crate::rtt::Controller;
use crate::stats::snapshot::DeviceState;
use crate::util::error::Error;
use crate::util::sync::lock;

/// The warnings that the event of a change carries.
const WARNINGS_IN_EVENT: usize = 10;

/// The config as it was asked for, and what the switch has to run it with.
pub(crate) struct Requested {
    /// With its timed events and plain `set`s, but without the `overrides`.
    pub(super) config: Config,
    pub(super) overrides: Overrides,
    pub(super) journal: Journal,
    /// The ports and nodes whose overrides have no effect at present, and the subscribers.
    pub(super) left_out: LeftOut,
    pub(super) subscribers_left_out: LeftOut,
    /// The keys that a plain `set` has given since the last reload.
    pub(super) plain_sets: IndexMap<Subject, IndexSet<String>>,
    /// Those of `autorate`.
    pub(super) controllers: HashMap<Followed, Controller>,
    /// By port.
    pub(super) resources: Vec<PortResources>,
    /// The time on the workers' clock from which the config's events count.
    pub(super) events_origin: Nanos,
    /// The events before this time of theirs have been carried out.
    pub(super) events_until: Nanos,
}

/// What is to be requested instead.
pub(super) struct Change {
    pub(super) config: Config,
    pub(super) overrides: Overrides,
    /// Whether the subscribers' overrides are to be laid over the list afresh. Otherwise the running list stays.
    pub(super) has_new_list: bool,
    /// The one whose overrides it changes.
    pub(super) subject: Option<Subject>,
    pub(super) demands: Demands,
    /// Whether it also warns of overrides that had no effect before.
    pub(super) repeats_warnings: bool,
    /// They come before those of the `config`.
    pub(super) warnings: Vec<String>,
}

/// What must hold of a subject's new overrides, or else the change is refused.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Demands {
    /// Otherwise they are only left out if they do not suit the config.
    pub(super) must_suit: bool,
    pub(super) must_be_saved: bool,
}

/// What the event of a change says of it.
pub(super) struct Cause {
    pub(super) by: &'static str,
    /// By port, the keys that it gives.
    pub(super) changed: ByName<ByName<String>>,
    /// Those whose values it names, before and after.
    pub(super) subjects: IndexSet<Subject>,
    /// Those of a reload.
    pub(super) differences: Option<ListDifferences>,
}

impl Demands {
    /// Returns a warning if the overrides could not be `saved`, and need not be.
    pub(super) fn judge_saving(self, saved: Result<(), Error>) -> Result<Option<String>, Error> {
        match saved {
            Ok(()) => Ok(None),
            Err(error) if self.must_be_saved => Err(error),
            Err(error) => Ok(Some(format!("{error}; a start would find earlier ones"))),
        }
    }
}

impl Cause {
    pub(super) fn of_all(by: &'static str) -> Self {
        Self { by, changed: ByName::new(), subjects: IndexSet::new(), differences: None }
    }
}

/// What the workers need to take up a config that has passed every check.
pub(super) struct Prepared {
    /// By worker.
    updates: Vec<Update<Frame>>,
    live_rules: Option<LiveRules>,
}

/// What a change comes to, with its overrides and on the devices as they are.
pub(super) struct Resolved {
    pub(super) running: Config,
    left_out: LeftOut,
    /// `None` if the running list stays.
    subscribers_left_out: Option<LeftOut>,
    pub(super) warnings: Vec<String>,
}

impl Requested {
    pub(crate) fn new(config: Config, resources: Vec<PortResources>) -> Self {
        Self {
            config,
            overrides: Overrides::default(),
            journal: Journal::default(),
            left_out: LeftOut::new(),
            subscribers_left_out: LeftOut::new(),
            plain_sets: IndexMap::new(),
            controllers: HashMap::new(),
            resources,
            events_origin: Nanos::ZERO,
            events_until: Nanos::ZERO,
        }
    }

    pub(super) fn unchanged(&self) -> Change {
        Change {
            config: Config { warnings: Vec::new(), ..self.config.clone() },
            overrides: self.overrides.clone(),
            has_new_list: false,
            subject: None,
            demands: Demands::default(),
            repeats_warnings: false,
            warnings: Vec::new(),
        }
    }

    /// `old` is the config that the data plane runs on.
    pub(super) fn resolve(&self, change: &Change, old: &Config) -> Result<Resolved, Error> {
        let mut warnings = [&change.warnings[..], &change.config.warnings].concat();
        let mut overlaid = change.overrides.laid_over(&change.config, &self.link_rates())?;
        let mut left_out = LeftOut::new();
        for (subject, outcome) in overlaid.outcomes {
            if change.demands.must_suit && change.subject.as_ref() == Some(&subject) {
                warnings.extend(outcome?);
            } else if let Err(error) = outcome {
                left_out.insert(subject, Fault::of(&error));
            }
        }
        let subscribers_left_out = self.lay_over_list(change, old, &mut overlaid.config)?;
        for (subject, fault) in left_out.iter().chain(subscribers_left_out.iter().flatten()) {
            if change.repeats_warnings || self.fault_of(subject) != Some(fault) {
                warnings.push(no_effect(subject, &fault.message));
            }
        }

        let mut running = clamp_to_resources(&overlaid.config, &self.resources, &mut warnings)?;
        running.warnings.clear();
        running.follow_links(|followed| self.controllers.get(followed)?.rate())?;
        // These were settled when the switch started.
        running.plane.seed = old.plane.seed;
        if let (Some(subscribers), Some(old)) =
            (&mut running.plane.subscribers, &old.plane.subscribers)
        {
            subscribers.set_wires(old.wires());
        }
        Ok(Resolved { running, left_out, subscribers_left_out, warnings })
    }

    /// Gives `config` the list to run on after the `old` one. If that is made afresh, it returns who is left out.
    fn lay_over_list(
        &self,
        change: &Change,
        old: &Config,
        config: &mut Config,
    ) -> Result<Option<LeftOut>, Error> {
        let (Some(running), Some(own)) = (old.roster(), self.config.roster()) else {
            return Ok(None);
        };
        if !change.has_new_list {
            config.set_roster(Arc::clone(running));
            return Ok(None);
        }
        // A list that is read again has the slots of the last that was read.
        if Arc::ptr_eq(running, own) && !change.overrides.has_subscribers() {
            return Ok(Some(LeftOut::new()));
        }
        let (table, left_out) = change.overrides.laid_over_list(config, running)?;
        config.set_roster(table.into());
        Ok(Some(left_out))
    }

    /// Why the overrides of `subject` have no effect, if they have none.
    pub(super) fn fault_of(&self, subject: &Subject) -> Option<&Fault> {
        self.left_out.get(subject).or(self.subscribers_left_out.get(subject))
    }

    /// Makes a `change` its own. Returns the config to run on, and the warnings.
    pub(super) fn accept(&mut self, change: Change, resolved: Resolved) -> (Config, Vec<String>) {
        let Resolved { running, left_out, subscribers_left_out, warnings } = resolved;
        self.config = change.config;
        self.overrides = change.overrides;
        self.left_out = left_out;
        if let Some(left_out) = subscribers_left_out {
            self.subscribers_left_out = left_out;
        }
        // The two lists are then the same, and so need only one table.
        if !self.overrides.has_subscribers()
            && let Some(table) = running.roster()
        {
            self.config.set_roster(Arc::clone(table));
        }
        (running, warnings)
    }

    /// Saves the overrides of a `change`, if they are not on the disk yet. Returns a warning if that fails and may.
    fn save(&mut self, change: &Change) -> Result<Option<String>, Error> {
        let Some(state) = &change.config.state else { return Ok(None) };
        let saved = match &change.subject {
            _ if change.config.state != self.config.state => {
                self.journal.save_all(state, &change.overrides)
            }
            Some(subject) if change.overrides.of(subject) != self.overrides.of(subject) => {
                self.journal.save_one(state, &change.overrides, subject)
            }
            _ => Ok(()),
        };
        change.demands.judge_saving(saved)
    }

    /// By port.
    pub(super) fn link_rates(&self) -> Vec<Option<Rate>> {
        self.resources.iter().map(|resources| resources.link_rate).collect()
    }
}

impl ControlPlane {
    /// Carries out the config's events that are due. Returns the time until the next.
    pub(crate) fn run_events(&self) -> Nanos {
        let mut requested = lock(&self.requested);
        let until = self.now() - requested.events_origin + Nanos(1);
        if requested.config.next_event(requested.events_until).is_some_and(|at| at < until) {
            let times = std::mem::replace(&mut requested.events_until, until)..until;
            let mut change = requested.unchanged();
            let applied = change.config.apply_events(times);
            let mut cause = Cause::of_all("event");
            for (port, event) in applied.iter().flatten() {
                let words = event.words().map(|(key, word)| (key.to_owned(), word));
                cause
                    .changed
                    .entry(change.config.ports[*port].name.clone())
                    .or_default()
                    .extend(words);
            }
            // The outcome is an event, and so is logged.
            let _ = self.change(&mut requested, cause, applied.map(|_| change));
        }
        let next = requested.config.next_event(requested.events_until);
        next.map_or(Nanos::MAX, |at| at + requested.events_origin - self.now())
    }

    /// A link that has come up at another speed changes its port's rate.
    pub(super) fn follow_link_speeds(&self, devices: &[DeviceState]) {
        // During another change, this can wait for the next round.
        let Ok(mut requested) = self.requested.try_lock() else { return };
        let mut has_changed = false;
        for (resources, device) in requested.resources.iter_mut().zip(devices) {
            let rate = device.speed.and_then(link_rate);
            if rate.is_some() && rate != resources.link_rate {
                resources.link_rate = rate;
                has_changed = true;
            }
        }
        if has_changed {
            let change = requested.unchanged();
            // The outcome is an event, and so is logged.
            let _ = self.change(&mut requested, Cause::of_all("link speed"), Ok(change));
        }
    }

    /// Puts a `change` into effect, unless it is an error already, and counts and announces the outcome.
    pub(super) fn change(
        &self,
        requested: &mut Requested,
        cause: Cause,
        change: Result<Change, Error>,
    ) -> Result<Vec<String>, Error> {
        self.report_change(cause, || self.apply(requested, change?))
    }

    /// Has `act` change the config, and counts and announces the outcome.
    pub(super) fn report_change(
        &self,
        cause: Cause,
        act: impl FnOnce() -> Result<Vec<String>, Error>,
    ) -> Result<Vec<String>, Error> {
        let before = self.config();
        let outcome = act();

        let Cause { by, changed, subjects, differences } = cause;
        let values = value_changes(&before, &self.config(), &subjects);
        let by = by.to_owned();
        let mut state = lock(&self.state);
        let event = match &outcome {
            Ok(warnings) => {
                state.stats.current.changes.applied += 1;
                let warnings = warnings.iter().take(WARNINGS_IN_EVENT).cloned().collect();
                let differences = differences.map(Box::new);
                EventKind::Config {
                    by,
                    applied: true,
                    error: None,
                    warnings,
                    changed,
                    values,
                    differences,
                }
            }
            Err(error) => {
                state.stats.current.changes.refused += 1;
                let error = Some(error.to_string());
                EventKind::Config {
                    by,
                    applied: false,
                    error,
                    warnings: Vec::new(),
                    changed,
                    values,
                    differences: None,
                }
            }
        };
        state.notifier.publish_event(event);
        outcome
    }

    /// From the config that the data plane runs on to a `new` one.
    pub(super) fn prepare(
        &self,
        new: &Config,
        warnings: &mut Vec<String>,
    ) -> Result<Prepared, Error> {
        let old = self.config();
        let as_input = |error: ConfigError| Error::Input(error.to_string());
        let mut updates =
            Update::for_workers(&old.plane, &new.plane, self.mailboxes.len(), &self.owners)
                .map_err(as_input)?;
        let mut live_rules = None;
        if let Some(old_rules) = self.live_rules() {
            let (rules, lost) = old_rules.updated(&new.plane).map_err(as_input)?;
            warnings.extend(lost.iter().map(ToString::to_string));
            for update in &mut updates {
                update
                    .set_live_rules(&rules)
                    .map_err(|error| Error::cannot("keep the rules", error))?;
            }
            live_rules = Some(rules);
        }
        Ok(Prepared { updates, live_rules })
    }

    /// Has the workers run on the config that they were `prepared` for.
    pub(super) fn run_on(&self, running: Config, prepared: Prepared) -> Result<(), Error> {
        let mut state = lock(&self.state);
        for (mailbox, update) in self.mailboxes.iter().zip(prepared.updates) {
            mailbox.apply(update)?;
        }
        state.stats.current.config = Arc::new(running);
        state.stats.current.totals.live_rules = prepared.live_rules;
        drop(state);
        self.follow_rtt_setting()
    }

    /// Returns the warnings.
    pub(super) fn apply(
        &self,
        requested: &mut Requested,
        change: Change,
    ) -> Result<Vec<String>, Error> {
        let mut resolved = requested.resolve(&change, &self.config())?;
        let prepared = self.prepare(&resolved.running, &mut resolved.warnings)?;
        resolved.warnings.extend(requested.save(&change)?);
        let (running, warnings) = requested.accept(change, resolved);
        self.run_on(running, prepared)?;
        Ok(warnings)
    }
}

fn value_changes(
    before: &Config,
    after: &Config,
    subjects: &IndexSet<Subject>,
) -> Vec<ValueChange> {
    // `autorate` moves nothing of a subscriber, whose change must not cost a copy of the tree.
    let may_be_lowered = subjects.iter().any(|subject| !matches!(subject, Subject::Subscriber(_)));
    let configured = may_be_lowered.then(|| [before, after].map(Config::as_configured));
    let [before, after] =
        configured.as_ref().map_or([before, after], <[_; 2]>::each_ref).map(Values::of);
    subjects.iter().flat_map(|subject| before.changes_to(&after, subject)).collect()
}
