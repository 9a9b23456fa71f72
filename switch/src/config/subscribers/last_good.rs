//! With `state`, a switch keeps its last good list and tree, and starts from them if it cannot trust the files.

use pipelines::{Subscriber, SubscriberTable};

use super::saved::{self, Saved};
use super::{SubscriberFiles, differences, load};
use crate::config::Config;
use crate::util::error::Error;
use crate::util::text::printable;

/// Reads the files that `config` names, as [`load`] does, for a switch that is starting.
pub(in crate::config) fn load_at_start(config: &mut Config) -> Result<(), Error> {
    let saved = match config.state.as_deref().map(saved::read).transpose() {
        Ok(saved) => saved.flatten(),
        Err(fault) => {
            // This is logged at once, since a bad list would now end the start.
            tracing::warn!("{fault}; it is passed over, and the next good list replaces it");
            None
        }
    };
    if let Some(saved) = saved {
        let mut from_files = config.clone();
        let loaded = load(&mut from_files, Some(&saved.table));
        let Some(fault) =
            loaded.err().map(|error| error.to_string()).or_else(|| doubt(&from_files, &saved))
        else {
            *config = from_files;
            save(config);
            return Ok(());
        };
        match with_saved(config.clone(), saved, fault) {
            Ok(standing_in) => {
                *config = standing_in;
                return Ok(());
            }
            Err(fault) => tracing::warn!(
                "the last good list does not suit this config, and is passed over: {fault}"
            ),
        }
    }
    load(config, None)?;
    save(config);
    Ok(())
}

fn save(config: &mut Config) {
    let warning = config.save_list();
    config.warnings.extend(warning);
}

/// Why a list that reads well may yet be only a part of itself.
fn doubt(from_files: &Config, saved: &Saved) -> Option<String> {
    let table = from_files.subscriber_table()?;
    let differences = differences::of_subscribers(&saved.table, table);
    if let Some(excess) = from_files.excess_removed(&differences) {
        return Some(format!("{excess}; if that is right, run `twolane reload --force`"));
    }
    // What stopped the switch may have stopped the list's writer too, and a cut between two rows leaves no trace.
    let last_id = saved.last_id.as_deref()?;
    let has_last = table.iter().any(|(_, subscriber)| subscriber.id == last_id);
    let name = from_files.subscribers.as_ref()?.files.list.name();
    (!has_last).then(|| {
        format!(
            "{name}: it lacks {last_id:?}, who was last in it, so it may be cut short; if it is whole, run `twolane reload`"
        )
    })
}

/// The `config` with the `saved` list and tree, because of this `fault` of its files.
fn with_saved(mut config: Config, saved: Saved, fault: String) -> Result<Config, String> {
    let (Some(source), Some(settings), Some(state)) =
        (&mut config.subscribers, &mut config.plane.subscribers, &config.state)
    else {
        return Ok(config);
    };
    let path = printable(&saved::path(state).to_string_lossy());
    settings.roster = with_columns_of(&source.files, &saved.table)?.into();
    if source.files.network.is_some() {
        settings.network = Some(saved.network.into());
    }
    let count = settings.roster.len();
    config.plane.validate().map_err(|error| error.message)?;
    tracing::error!("{fault}");
    tracing::error!(
        "starting from the last good list of {count} subscribers, in {path}; it stays until a reload succeeds"
    );
    source.fallback = Some(fault);
    Ok(config)
}

/// The config may have turned `sqm` or `suspended` off since the `table` was saved.
fn with_columns_of(
    files: &SubscriberFiles,
    table: &SubscriberTable,
) -> Result<SubscriberTable, String> {
    let plain = |(_, subscriber): (usize, &Subscriber)| {
        let mut plain = subscriber.clone();
        if !files.sqm {
            plain.queues = [None; 2];
        }
        plain.is_suspended &= files.suspended;
        plain
    };
    SubscriberTable::new(table.iter().map(plain).collect()).map_err(|error| error.message)
}

impl Config {
    /// Keeps its list and tree as the last good ones, if it has `state`. A failure costs no forwarding, and so
    /// is only a warning, which this returns.
    pub(crate) fn save_list(&self) -> Option<String> {
        let state = self.state.as_deref()?;
        let last_id = self.subscribers.as_ref()?.files.last_id.as_deref();
        let error = saved::write(state, self.subscriber_table()?, self.network(), last_id).err()?;
        Some(format!(
            "{}: cannot save the list: {error}; until a reload can, a start may fall back to an older one",
            printable(&saved::path(state).to_string_lossy())
        ))
    }

    /// What was wrong with its files, if the last good list stands in for them.
    pub(crate) fn list_fallback(&self) -> Option<&str> {
        self.subscribers.as_ref()?.fallback.as_deref()
    }
}
