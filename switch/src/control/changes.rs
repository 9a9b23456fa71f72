//! Changes the config of a running switch. `reload` and `set` have files of their own, and timed events and
//! links that change their speed are here.
//!
//! All of a change takes effect between two bursts, or none of it does.

use std::collections::HashSet;
use std::sync::Arc;

use indexmap::{IndexMap, IndexSet};
use pipelines::{ConfigError, LiveRules, Nanos, Rate, Update};

use super::ControlPlane;
use super::resources::{PortResources, clamp_to_resources};
use crate::api::{ByName, EventKind, ListDifferences, Subject, ValueChange};
use crate::config::Config;
use crate::config::overrides::Overrides;
use crate::datapath::frame::Frame;
use crate::datapath::setup::link_rate;
use crate::render::config::values::Values;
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
    /// The warnings on those that have no effect at present.
    pub(super) left_out: Vec<String>,
    /// The keys that a plain `set` has given since the last reload.
    pub(super) plain_sets: IndexMap<Subject, IndexSet<String>>,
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
    /// The subject of a new override. Any other that does not suit the config is only left out.
    pub(super) must_suit: Option<Subject>,
    /// Whether it is refused if its overrides cannot be saved.
    pub(super) must_be_saved: bool,
    /// They come before those of the `config`.
    pub(super) warnings: Vec<String>,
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

impl Cause {
    pub(super) fn of_all(by: &'static str) -> Self {
        Self { by, changed: ByName::new(), subjects: IndexSet::new(), differences: None }
    }
}

/// A change that has passed every check, and that the workers have yet to get.
pub(super) struct Prepared {
    pub(super) resolved: Resolved,
    /// By worker.
    updates: Vec<Update<Frame>>,
    live_rules: Option<LiveRules>,
}

/// What a change comes to, with its overrides and on the devices as they are.
pub(super) struct Resolved {
    pub(super) running: Config,
    pub(super) left_out: Vec<String>,
    pub(super) warnings: Vec<String>,
}

impl Requested {
    pub(crate) fn new(config: Config, resources: Vec<PortResources>) -> Self {
        Self {
            config,
            overrides: Overrides::default(),
            left_out: Vec::new(),
            plain_sets: IndexMap::new(),
            resources,
            events_origin: Nanos::ZERO,
            events_until: Nanos::ZERO,
        }
    }

    pub(super) fn unchanged(&self) -> Change {
        Change {
            config: Config { warnings: Vec::new(), ..self.config.clone() },
            overrides: self.overrides.clone(),
            must_suit: None,
            must_be_saved: true,
            warnings: Vec::new(),
        }
    }

    /// `old` is the config that the data plane runs on. Of overrides that have no effect, it warns only if that is new.
    pub(super) fn resolve(&self, change: &Change, old: &Config) -> Result<Resolved, Error> {
        let mut warnings = [&change.warnings[..], &change.config.warnings].concat();
        let overlaid = change.overrides.laid_over(&change.config, &self.link_rates())?;
        let left_out = overlaid.left_out();
        let known: HashSet<&String> = self.left_out.iter().collect();
        warnings.extend(left_out.iter().filter(|warning| !known.contains(warning)).cloned());
        for (subject, outcome) in overlaid.outcomes {
            if change.must_suit.as_ref() == Some(&subject) {
                warnings.extend(outcome?);
            }
        }
        let mut running = clamp_to_resources(&overlaid.config, &self.resources, &mut warnings)?;
        running.warnings.clear();
        // These were settled when the switch started.
        running.plane.seed = old.plane.seed;
        if let (Some(subscribers), Some(old)) =
            (&mut running.plane.subscribers, &old.plane.subscribers)
        {
            subscribers.set_wires(old.wires());
        }
        Ok(Resolved { running, left_out, warnings })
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
        let before = self.config();
        let outcome = change.and_then(|change| self.apply(requested, change));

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

    pub(super) fn prepare(
        &self,
        requested: &Requested,
        change: &Change,
    ) -> Result<Prepared, Error> {
        let old = self.config();
        let mut resolved = requested.resolve(change, &old)?;
        let Resolved { running, warnings, .. } = &mut resolved;
        let as_input = |error: ConfigError| Error::Input(error.to_string());
        let mut updates =
            Update::for_workers(&old.plane, &running.plane, self.mailboxes.len(), &self.owners)
                .map_err(as_input)?;
        let mut live_rules = None;
        if let Some(old_rules) = self.live_rules() {
            let (rules, lost) = old_rules.updated(&running.plane).map_err(as_input)?;
            warnings.extend(lost.iter().map(ToString::to_string));
            for update in &mut updates {
                update
                    .set_live_rules(&rules)
                    .map_err(|error| Error::cannot("keep the rules", error))?;
            }
            live_rules = Some(rules);
        }
        Ok(Prepared { resolved, updates, live_rules })
    }

    /// Returns the warnings.
    fn apply(&self, requested: &mut Requested, change: Change) -> Result<Vec<String>, Error> {
        let Prepared { resolved, updates, live_rules } = self.prepare(requested, &change)?;
        let Resolved { running, left_out, mut warnings } = resolved;
        let is_to_be_saved = change.overrides != requested.overrides
            || change.config.state != requested.config.state;
        if is_to_be_saved && let Some(state) = &change.config.state {
            match change.overrides.save(state) {
                Err(error) if change.must_be_saved => return Err(error),
                Err(error) => warnings.push(format!("{error}; a start would find earlier ones")),
                Ok(()) => {}
            }
        }

        let mut state = lock(&self.state);
        for (mailbox, update) in self.mailboxes.iter().zip(updates) {
            mailbox.apply(update)?;
        }
        state.stats.current.config = Arc::new(running);
        state.stats.current.totals.live_rules = live_rules;
        requested.config = change.config;
        requested.overrides = change.overrides;
        requested.left_out = left_out;
        Ok(warnings)
    }
}

fn value_changes(
    before: &Config,
    after: &Config,
    subjects: &IndexSet<Subject>,
) -> Vec<ValueChange> {
    let [before, after] = [before, after].map(Values::of);
    subjects.iter().flat_map(|subject| before.changes_to(&after, subject)).collect()
}
