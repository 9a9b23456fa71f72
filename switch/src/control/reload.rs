//! `reload`: reads the config and its list again, tells what differs, and keeps the list as the last good one.

use pipelines::Nanos;

use super::ControlPlane;
use super::changes::{Cause, Change, Requested, Resolved};
use super::resources::needs_restart;
use crate::api::{ListDifferences, Reloaded};
use crate::config::Config;
use crate::render;
use crate::render::config::values::Values;
use crate::util::error::Error;
use crate::util::sync::lock;
use crate::util::text::printable;

/// A config that has been read again, and may replace the one in effect.
struct Candidate {
    change: Change,
    differences: Option<ListDifferences>,
    has_new_events: bool,
}

impl Requested {
    /// With `force`, its list may remove any number of subscribers.
    fn read_again(&self, force: bool) -> Result<Candidate, Error> {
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
        let mut config = Config::read(path, Some(&self.config))?;
        if let Some(what) = needs_restart(&self.config, &config) {
            let message =
                format!("{what} cannot change while packets flow; restart to change that");
            return Err(Error::Input(message));
        }
        let differences = config.differences_from(&self.config);
        if !force
            && let Some(excess) =
                differences.and_then(|all| config.excess_removed(&all.subscribers))
        {
            return Err(Error::Input(format!("{excess}; if that is right, add --force")));
        }
        config.warnings.extend(render::config::impairments(&config));
        // The same events go on where they are, and others start afresh.
        let has_new_events = !config.has_events_of(&self.config);
        if !has_new_events {
            config.apply_events(Nanos::ZERO..self.events_until)?;
        }
        let warnings = self.effects_on_sets(&config);
        let change = Change {
            config,
            warnings,
            has_new_list: true,
            repeats_warnings: true,
            ..self.unchanged()
        };
        Ok(Candidate { change, differences, has_new_events })
    }

    /// A warning for each plain `set` that a `new` config undoes, and each change in it that an override hides.
    fn effects_on_sets(&self, new: &Config) -> Vec<String> {
        let [old, new] = [&self.config, new].map(Values::of);
        let mut warnings = Vec::new();
        for (subject, keys) in &self.plain_sets {
            let mut changes = old.changes_to(&new, subject);
            // Such a key as `tc` has no value of its own, and stands for others.
            let values = old.all(subject);
            if keys.iter().all(|key| values.contains_key(key)) {
                changes.retain(|change| keys.contains(&change.key));
            }
            if !changes.is_empty() {
                let undone = render::event::value_changes(&changes).join("; ");
                warnings.push(format!(
                    "it undoes a `set`: {undone}. To have one last, add --keep or --for"
                ));
            }
        }
        for (subject, given) in self.overrides.iter() {
            if new.all(subject).is_empty() {
                continue;
            }
            let values = given.values();
            for change in old.changes_to(&new, subject) {
                if let Some(value) = values.get(&change.key)
                    && change.to.as_ref() != Some(value)
                {
                    let hidden = render::event::value_changes(&[change]).concat();
                    warnings.push(format!(
                        "{hidden}, but an override holds it at {value}; `twolane unset` ends that"
                    ));
                }
            }
        }
        warnings
    }
}

impl ControlPlane {
    pub(crate) fn reload(&self, force: bool) -> Result<Reloaded, Error> {
        let mut requested = lock(&self.requested);
        let candidate = requested.read_again(force);
        let differences = candidate.as_ref().ok().and_then(|candidate| candidate.differences);
        let has_new_events = candidate.as_ref().is_ok_and(|candidate| candidate.has_new_events);
        let cause = Cause { differences, ..Cause::of_all("reload") };
        let mut warnings =
            self.change(&mut requested, cause, candidate.map(|candidate| candidate.change))?;
        requested.plain_sets.clear();
        if has_new_events {
            requested.events_origin = self.now();
            requested.events_until = Nanos::ZERO;
        }

        // The change's event has logged the other warnings.
        let mut further = requested.config.skipped_warnings();
        further.extend(requested.config.save_list());
        drop(requested);
        for warning in &further {
            tracing::warn!("reload: {}", printable(warning));
        }
        warnings.extend(further);
        Ok(Reloaded { warnings, dry_run: false, differences })
    }

    /// Gives the result that [`reload`](Self::reload) would, but changes, counts and announces nothing.
    pub(crate) fn try_reload(&self, force: bool) -> Result<Reloaded, Error> {
        let requested = lock(&self.requested);
        let Candidate { change, differences, .. } = requested.read_again(force)?;
        let Resolved { running, mut warnings, .. } = requested.resolve(&change, &self.config())?;
        self.prepare(&running, &mut warnings)?;
        warnings.extend(change.config.skipped_warnings());
        Ok(Reloaded { warnings, dry_run: true, differences })
    }
}
