//! `reload`: reads the config and its list again, tells what differs, and keeps the list as the last good one.

use pipelines::Nanos;

use super::ControlPlane;
use super::changes::{Cause, Requested};
use super::resources::needs_restart;
use crate::api::{ListDifferences, Reloaded};
use crate::config::Config;
use crate::render;
use crate::util::error::Error;
use crate::util::sync::lock;
use crate::util::text::printable;

/// A config that has been read again, and may replace the one in effect.
struct Candidate {
    config: Config,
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
        Ok(Candidate { config, differences, has_new_events })
    }
}

impl ControlPlane {
    pub(crate) fn reload(&self, force: bool) -> Result<Reloaded, Error> {
        let mut requested = lock(&self.requested);
        let candidate = requested.read_again(force);
        let differences = candidate.as_ref().ok().and_then(|candidate| candidate.differences);
        let has_new_events = candidate.as_ref().is_ok_and(|candidate| candidate.has_new_events);
        let cause = Cause { differences, ..Cause::of_all("reload") };
        let mut warnings = self.change(&mut requested, cause, |_| Ok(candidate?.config))?;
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
        let Candidate { mut config, differences, .. } = requested.read_again(force)?;
        let mut warnings = self.prepare(&requested, &mut config)?.warnings;
        warnings.extend(config.skipped_warnings());
        Ok(Reloaded { warnings, dry_run: true, differences })
    }
}
