//! `subscriber`, and any other change of one subscriber.
//!
//! It takes about the same time however long the list is: the table is changed in one place, the disk gets one
//! line, and each worker changes one leaf.

use std::sync::Arc;

use pipelines::{Nanos, Subscriber, SubscriberTable, SubscriberUpdate};

use super::ControlPlane;
use super::changes::{Cause, Change, Requested};
use super::rules::read_lifetime;
use super::set::Edit;
use crate::api::{ByName, Subject, SubscriberOp, SubscriberRequest};
use crate::config::Config;
use crate::config::overrides::{Fault, Given, no_effect};
use crate::config::subscribers::{LISTED, SUSPENDED};
use crate::util::error::Error;
use crate::util::sync::lock;

fn one_value(key: &str, value: bool) -> ByName<String> {
    ByName::from([(key.to_owned(), value.to_string())])
}

/// The `table` with `subscriber` in the place of `id`, or without that.
fn replaced(
    table: &SubscriberTable,
    id: &str,
    subscriber: Option<Subscriber>,
) -> Result<Arc<SubscriberTable>, Error> {
    Ok(Arc::new(match subscriber {
        Some(new) => table.with_subscriber(new).map_err(|error| Error::Input(error.message))?,
        None => table.without_subscriber(id),
    }))
}

impl Requested {
    /// The overrides that a `request` stands for. `running` is the config that the data plane runs on.
    fn edit_for(&self, running: &Config, request: &SubscriberRequest) -> Result<Edit, Error> {
        let SubscriberRequest { op, id, values, lifetime } = request;
        let lifetime = lifetime.as_deref().map(read_lifetime).transpose()?;
        running.require_subscribers()?;
        let mut subject = Subject::Subscriber(id.clone());
        if *op != SubscriberOp::Add && self.overrides.of(&subject).is_empty() {
            subject = self.identify(running, &subject)?;
        }
        let own = match &subject {
            Subject::Subscriber(id) => self.config.listed(id),
            Subject::Port(_) | Subject::Node(_) => None,
        };
        let mut edit = self.edit_of(subject);
        edit.demands.must_be_saved = true;
        match op {
            SubscriberOp::Add => {
                let values = one_value(LISTED, true).into_iter().chain(values.clone()).collect();
                self.with_override(edit, &values, lifetime)
            }
            SubscriberOp::Change => self.with_override(edit, values, lifetime),
            SubscriberOp::Suspend => self.with_suspension(edit, true, lifetime),
            SubscriberOp::Resume
                if lifetime.is_some() || own.is_some_and(|own| own.is_suspended) =>
            {
                self.with_suspension(edit, false, lifetime)
            }
            SubscriberOp::Resume => {
                edit.given.take(|one| one.key == SUSPENDED);
                Ok(edit)
            }
            SubscriberOp::Remove if own.is_some() => {
                self.with_override(edit, &one_value(LISTED, false), lifetime)
            }
            SubscriberOp::Remove => {
                Self::forget_subscriber(&mut edit.given);
                Ok(edit)
            }
        }
    }

    /// It counts even while the subscriber's other overrides are left out.
    fn with_suspension(
        &self,
        edit: Edit,
        is_suspended: bool,
        lifetime: Option<Nanos>,
    ) -> Result<Edit, Error> {
        let mut edit = self.with_override(edit, &one_value(SUSPENDED, is_suspended), lifetime)?;
        edit.demands.must_suit = !self.subscribers_left_out.contains_key(&edit.subject);
        Ok(edit)
    }

    /// Takes from `given` what has no use once nothing lists its subscriber. To come back under the same ID must
    /// not end a suspension.
    pub(super) fn forget_subscriber(given: &mut Given) {
        given.take(|one| one.key != SUSPENDED);
    }

    /// Whether `subject` is a subscriber who is there only by an `add` that has expired by `now`.
    pub(super) fn has_lapsed(&self, subject: &Subject, now: f64) -> bool {
        let is_listed = |given: &Given| given.iter().any(|one| one.key == LISTED);
        let before = self.overrides.of(subject);
        let mut after = before.clone();
        after.remove_expired(now);
        matches!(subject, Subject::Subscriber(id) if self.config.listed(id).is_none())
            && is_listed(&before)
            && !is_listed(&after)
    }

    /// Its own table after a plain `set` of these `values`.
    fn table_after_set(
        &self,
        running: &Config,
        id: &str,
        values: &ByName<String>,
        warnings: &mut Vec<String>,
    ) -> Result<Arc<SubscriberTable>, Error> {
        let Some(listed) = self.config.listed(id) else {
            let message = format!("{id:?} is not in the list's file; add --keep or --for");
            return Err(Error::Input(message));
        };
        let (changed, of_values) = running.changed_subscriber(id, Some(listed), values)?;
        warnings.extend(of_values);
        replaced(self.config.require_subscribers()?, id, changed)
    }

    /// Saves the overrides of an `edit`, and makes them its own. Returns a warning if they could not be saved, and need not be.
    fn keep(&mut self, edit: Edit) -> Result<Option<String>, Error> {
        let Edit { subject, given, demands, .. } = edit;
        if self.overrides.of(&subject) == given {
            return Ok(None);
        }
        let before = self.overrides.replace(&subject, given);
        let Some(state) = &self.config.state else { return Ok(None) };
        let outcome = demands.judge_saving(self.journal.save_one(state, &self.overrides, &subject));
        if outcome.is_err() {
            self.overrides.replace(&subject, before);
        }
        outcome
    }

    /// Whether a subscriber's change from `old` to `new` may give an address to one that has been left out for it.
    fn may_mend_conflict(&self, old: Option<&Subscriber>, new: Option<&Subscriber>) -> bool {
        let is_kept = |prefix| new.is_some_and(|new| new.prefixes.contains(prefix));
        old.is_some_and(|old| !old.prefixes.iter().all(is_kept))
            && self.subscribers_left_out.values().any(|fault| fault.is_conflict)
    }
}

impl ControlPlane {
    /// Returns the warnings.
    pub(crate) fn change_subscriber(
        &self,
        request: &SubscriberRequest,
    ) -> Result<Vec<String>, Error> {
        let mut requested = lock(&self.requested);
        let edit = requested.edit_for(&self.config(), request);
        self.edit(&mut requested, Cause::of_all("subscriber"), edit)
    }

    /// Puts an `edit` of the subscriber `id` into effect, and returns the warnings.
    pub(super) fn edit_subscriber(
        &self,
        requested: &mut Requested,
        id: &str,
        mut edit: Edit,
    ) -> Result<Vec<String>, Error> {
        let old = self.config();
        let mut warnings = std::mem::take(&mut edit.warnings);
        let (Some(old_table), Some(mut own)) = (old.roster(), requested.config.roster().cloned())
        else {
            // These were saved by a config that had subscribers.
            return Ok(requested.keep(edit)?.into_iter().collect());
        };
        if let Some(values) = &edit.plain {
            own = requested.table_after_set(&old, id, values, &mut warnings)?;
        }

        let listed = own.find(id).and_then(|slot| own.get(slot));
        let mut fault = None;
        let mut subscriber = listed.cloned();
        if !edit.given.is_empty() {
            match old.changed_subscriber(id, listed, &edit.given.values()) {
                Ok((changed, of_values)) => {
                    subscriber = changed;
                    if edit.demands.must_suit {
                        warnings.extend(of_values);
                    }
                }
                Err(error) if edit.demands.must_suit => return Err(error),
                Err(error) => {
                    subscriber = listed.map(|listed| edit.given.fall_back(&old, listed));
                    fault = Some(Fault::of(&error));
                }
            }
        }
        if edit.demands.must_suit && subscriber.is_none() && old.listed(id).is_none() {
            // It has been removed. What it is given now must suit it when it comes back.
            let values = edit.given.values().into_iter().chain(one_value(LISTED, true)).collect();
            old.changed_subscriber(id, listed, &values)?;
            warnings.push(format!("{id:?} stays removed until `twolane subscriber add`"));
        }

        let may_mend_conflict = requested.may_mend_conflict(old.listed(id), subscriber.as_ref());
        let table = match replaced(old_table, id, subscriber) {
            Ok(table) if !may_mend_conflict => table,
            Err(error) if edit.demands.must_suit || edit.plain.is_some() => return Err(error),
            // Others gain or lose an address by it, which only the whole list can settle.
            _ => {
                let mut change = Change { warnings, has_new_list: true, ..requested.unchanged() };
                change.config.set_roster(own);
                change.overrides.replace(&edit.subject, edit.given);
                change.subject = Some(edit.subject);
                change.demands = edit.demands;
                return self.apply(requested, change);
            }
        };

        let subject = edit.subject.clone();
        warnings.extend(requested.keep(edit)?);
        requested.config.set_roster(own);
        if let Some(fault) = fault {
            warnings.push(no_effect(&subject, &fault.message));
            requested.subscribers_left_out.insert(subject, fault);
        } else {
            requested.subscribers_left_out.swap_remove(&subject);
        }
        self.run_on_table(&old, table, id)?;
        Ok(warnings)
    }

    /// Has the workers run on a `table` that differs from that of the `old` config in the subscriber `id` alone.
    fn run_on_table(
        &self,
        old: &Config,
        table: Arc<SubscriberTable>,
        id: &str,
    ) -> Result<(), Error> {
        let mut new = old.clone();
        new.set_roster(Arc::clone(&table));
        let (before, after) = (old.listed(id), table.find(id).and_then(|slot| table.get(slot)));
        let Some(old_table) = old.roster() else { return Ok(()) };
        if before == after {
            return Ok(());
        }

        let mut state = lock(&self.state);
        let mut has_room = true;
        for mailbox in &self.mailboxes {
            let update = SubscriberUpdate::new(old_table, &new.plane, id)
                .map_err(|error| Error::cannot("change the subscriber", error))?;
            has_room = has_room && mailbox.apply_subscriber(update)?;
        }
        if has_room {
            state.stats.current.config = Arc::new(new);
            return Ok(());
        }
        drop(state);

        if before.map(|one| &one.parent) != after.map(|one| &one.parent) {
            new.set_roster(table.with_spare_room().into());
        }
        let prepared = self.prepare(&new, &mut Vec::new())?;
        self.run_on(new, prepared)
    }
}
