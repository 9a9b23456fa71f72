//! Changes the config of a running switch: by a `reload`, by `set`, by a timed event, and when a link's speed changes.
//!
//! All of a change takes effect between two bursts, or none of it does.

use std::path::Path;
use std::sync::Arc;

use pipelines::{ConfigError, LiveRules, Nanos, Update};

use super::ControlPlane;
use super::resources::{PortResources, clamp_to_resources};
use crate::api::{ByName, EventKind, ListDifferences};
use crate::config::set::apply_set;
use crate::config::{Config, values};
use crate::datapath::frame::Frame;
use crate::datapath::setup::link_rate;
use crate::stats::snapshot::DeviceState;
use crate::util::error::Error;
use crate::util::sync::lock;

/// The warnings that the event of a change carries.
const WARNINGS_IN_EVENT: usize = 10;

/// The config as it was asked for, and what the switch has to run it with.
pub(super) struct Requested {
    pub(super) config: Config,
    /// By port.
    pub(super) resources: Vec<PortResources>,
    /// The time on the workers' clock from which the config's events count.
    pub(super) events_origin: Nanos,
    /// The events before this time of theirs have been carried out.
    pub(super) events_until: Nanos,
}

/// Who makes a change, and by port, the keys that it gives.
pub(super) struct Cause {
    pub(super) by: &'static str,
    pub(super) changed: ByName<ByName<String>>,
    /// Those of a reload.
    pub(super) differences: Option<ListDifferences>,
}

impl Cause {
    pub(super) fn of_all(by: &'static str) -> Self {
        Self { by, changed: ByName::new(), differences: None }
    }
}

/// A change that has passed every check, and that the workers have yet to get.
pub(super) struct Prepared {
    running: Config,
    /// By worker.
    updates: Vec<Update<Frame>>,
    live_rules: Option<LiveRules>,
    pub(super) warnings: Vec<String>,
}

impl Requested {
    fn with_values(&self, port: &str, values: &ByName<String>) -> Result<Config, Error> {
        let index = values::port(port, &self.config.port_names()).map_err(Error::Input)?;
        let mut new = self.config.clone();
        // The values are checked against the rate that the port really has.
        if !new.ports[index].sets_rate {
            new.plane.ports[index].rate = self.resources[index].link_rate;
        }
        let folder = self.config.path.as_deref().and_then(Path::parent).unwrap_or(Path::new(""));
        new.warnings =
            apply_set(&mut new.ports[index], &mut new.plane.ports[index], values, folder)?;
        Ok(new)
    }
}

impl ControlPlane {
    /// Changes some of one port's keys. Returns the warnings.
    pub(crate) fn set(&self, port: &str, values: &ByName<String>) -> Result<Vec<String>, Error> {
        let changed = ByName::from([(port.to_owned(), values.clone())]);
        let cause = Cause { changed, ..Cause::of_all("set") };
        self.change(&mut lock(&self.requested), cause, |requested| {
            requested.with_values(port, values)
        })
    }

    /// Carries out the config's events that are due. Returns the time until the next.
    pub(crate) fn run_events(&self) -> Nanos {
        let mut requested = lock(&self.requested);
        let until = self.now() - requested.events_origin + Nanos(1);
        if requested.config.next_event(requested.events_until).is_some_and(|at| at < until) {
            let times = std::mem::replace(&mut requested.events_until, until)..until;
            let mut new = Config { warnings: Vec::new(), ..requested.config.clone() };
            let applied = new.apply_events(times);
            let mut cause = Cause::of_all("event");
            for (port, change) in applied.iter().flatten() {
                let words = change.words().map(|(key, word)| (key.to_owned(), word));
                cause.changed.entry(new.ports[*port].name.clone()).or_default().extend(words);
            }
            // The outcome is an event, and so is logged.
            let _ = self.change(&mut requested, cause, |_| applied.map(|_| new));
        }
        let next = requested.config.next_event(requested.events_until);
        next.map_or(Nanos::MAX, |at| at + requested.events_origin - self.now())
    }

    /// Changes a node's or a subscriber's rates by `set`, which returns the warnings as this does.
    pub(crate) fn set_rates(
        &self,
        set: impl FnOnce(&mut Config) -> Result<Vec<String>, Error>,
    ) -> Result<Vec<String>, Error> {
        self.change(&mut lock(&self.requested), Cause::of_all("set"), |requested| {
            let mut new = requested.config.clone();
            new.warnings = set(&mut new)?;
            Ok(new)
        })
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
            let unchanged = |requested: &Requested| {
                Ok(Config { warnings: Vec::new(), ..requested.config.clone() })
            };
            // The outcome is an event, and so is logged.
            let _ = self.change(&mut requested, Cause::of_all("link speed"), unchanged);
        }
    }

    /// Puts into effect the config that `make` gives, and counts and announces the outcome.
    pub(super) fn change(
        &self,
        requested: &mut Requested,
        cause: Cause,
        make: impl FnOnce(&Requested) -> Result<Config, Error>,
    ) -> Result<Vec<String>, Error> {
        let outcome = make(requested).and_then(|new| self.apply(requested, new));

        let Cause { by, changed, differences } = cause;
        let by = by.to_owned();
        let mut state = lock(&self.state);
        let event = match &outcome {
            Ok(warnings) => {
                state.stats.current.changes.applied += 1;
                let warnings = warnings.iter().take(WARNINGS_IN_EVENT).cloned().collect();
                let differences = differences.map(Box::new);
                EventKind::Config { by, applied: true, error: None, warnings, changed, differences }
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
                    differences: None,
                }
            }
        };
        state.notifier.publish_event(event);
        outcome
    }

    /// It takes the warnings out of `new`.
    pub(super) fn prepare(
        &self,
        requested: &Requested,
        new: &mut Config,
    ) -> Result<Prepared, Error> {
        let mut warnings = std::mem::take(&mut new.warnings);
        let mut running = clamp_to_resources(new, &requested.resources, &mut warnings)?;
        // These were settled when the switch started.
        let old = self.config();
        running.plane.seed = old.plane.seed;
        if let (Some(subscribers), Some(old)) =
            (&mut running.plane.subscribers, &old.plane.subscribers)
        {
            subscribers.set_wires(old.wires());
        }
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
        Ok(Prepared { running, updates, live_rules, warnings })
    }

    /// Returns the warnings.
    fn apply(&self, requested: &mut Requested, mut new: Config) -> Result<Vec<String>, Error> {
        let Prepared { running, updates, live_rules, warnings } =
            self.prepare(requested, &mut new)?;
        let mut state = lock(&self.state);
        for (mailbox, update) in self.mailboxes.iter().zip(updates) {
            mailbox.apply(update)?;
        }
        state.stats.current.config = Arc::new(running);
        state.stats.current.totals.live_rules = live_rules;
        requested.config = new;
        Ok(warnings)
    }
}
