//! Changes the config of a running switch: by `reload`, by `set`, by a timed event, and when a link's speed changes.
//!
//! All of a change takes effect between two bursts, or none of it does.

use std::path::Path;
use std::sync::Arc;

use pipelines::{ConfigError, Nanos, Update};

use super::ControlPlane;
use super::resources::{PortResources, clamp_to_resources, needs_restart};
use crate::api::{ByName, EventKind};
use crate::config::set::apply_set;
use crate::config::{Config, values};
use crate::datapath::setup::link_rate;
use crate::render;
use crate::stats::snapshot::DeviceState;
use crate::util::error::Error;
use crate::util::sync::lock;
use crate::util::text::printable;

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
struct Cause {
    by: &'static str,
    changed: ByName<ByName<String>>,
}

impl Cause {
    fn of_all(by: &'static str) -> Self {
        Self { by, changed: ByName::new() }
    }
}

impl Requested {
    fn reloaded(&self) -> Result<Config, Error> {
        let Some(path) = &self.config.path else {
            let message = "this switch was started without a config file; use `twolane set`";
            return Err(Error::Input(message.into()));
        };
        if std::fs::metadata(path).is_ok_and(|file| !file.is_file()) {
            return Err(Error::Input(format!(
                "{}: only a regular file can be read again; use `twolane set`",
                path.display()
            )));
        }
        let new = Config::read(path, Some(&self.config))?;
        if let Some(what) = needs_restart(&self.config, &new) {
            let message =
                format!("{what} cannot change while packets flow; restart to change that");
            return Err(Error::Input(message));
        }
        Ok(new)
    }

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
    /// Reads the config file again. Returns the warnings.
    pub(crate) fn reload(&self) -> Result<Vec<String>, Error> {
        let mut skipped = Vec::new();
        let mut requested = lock(&self.requested);
        let mut has_new_events = false;
        let mut warnings = self.change(&mut requested, Cause::of_all("reload"), |requested| {
            let mut new = requested.reloaded()?;
            skipped = new.skipped_warnings();
            new.warnings.extend(render::config::impairments(&new));
            // The same events go on where they are, and others start afresh.
            has_new_events = !new.has_events_of(&requested.config);
            if !has_new_events {
                new.apply_events(Nanos::ZERO..requested.events_until)?;
            }
            Ok(new)
        })?;
        if has_new_events {
            requested.events_origin = self.now();
            requested.events_until = Nanos::ZERO;
        }
        drop(requested);
        for warning in &skipped {
            tracing::warn!("reload: {}", printable(warning));
        }
        warnings.extend(skipped);
        Ok(warnings)
    }

    /// Changes some of one port's keys. Returns the warnings.
    pub(crate) fn set(&self, port: &str, values: &ByName<String>) -> Result<Vec<String>, Error> {
        let cause = Cause { by: "set", changed: ByName::from([(port.to_owned(), values.clone())]) };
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
    fn change(
        &self,
        requested: &mut Requested,
        cause: Cause,
        make: impl FnOnce(&Requested) -> Result<Config, Error>,
    ) -> Result<Vec<String>, Error> {
        let outcome = make(requested).and_then(|new| self.apply(requested, new));

        let Cause { by, changed } = cause;
        let by = by.to_owned();
        let mut state = lock(&self.state);
        let event = match &outcome {
            Ok(warnings) => {
                state.stats.current.changes.applied += 1;
                let warnings = warnings.iter().take(WARNINGS_IN_EVENT).cloned().collect();
                EventKind::Config { by, applied: true, error: None, warnings, changed }
            }
            Err(error) => {
                state.stats.current.changes.refused += 1;
                let error = Some(error.to_string());
                EventKind::Config { by, applied: false, error, warnings: Vec::new(), changed }
            }
        };
        state.notifier.publish_event(event);
        outcome
    }

    /// Returns the warnings.
    fn apply(&self, requested: &mut Requested, mut new: Config) -> Result<Vec<String>, Error> {
        let mut warnings = std::mem::take(&mut new.warnings);
        let mut running = clamp_to_resources(&new, &requested.resources, &mut warnings)?;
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
