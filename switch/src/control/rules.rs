//! Adds, deletes and lists rules while the switch runs, and ends those whose time is up.
//!
//! A change is made to a copy of the rules. Only if all of it is sound do the workers get that copy.

use pipelines::{LiveRules, Nanos, PlaneConfig};
use serde_json::Map;

use super::ControlPlane;
use crate::api::{self, RuleChange, RuleOp};
use crate::config::{Config, units};
use crate::render::config::tables;
use crate::util::error::Error;
use crate::util::sync::lock;
use crate::util::text::{printable, suggest};

impl ControlPlane {
    /// The rules as the workers have them. The caller holds `requested`, if it is to change them.
    pub(super) fn live_rules(&self) -> Option<LiveRules> {
        lock(&self.state).stats.current.totals.live_rules.clone()
    }

    /// Makes all of the `changes`, or none. Returns the warnings. In a batch, each names its change.
    pub(crate) fn change_rules(
        &self,
        changes: &[RuleChange],
        is_batch: bool,
    ) -> Result<Vec<String>, Error> {
        let _turn = lock(&self.requested);
        let config = self.config();
        let mut rules = self.live_rules().unwrap_or_else(|| LiveRules::new(&config.plane));
        let now = self.now();
        let mut warnings = Vec::new();
        for (change, number) in changes.iter().zip(1..) {
            let locate = |message: String| match &change.place {
                Some(place) => format!("{}: {message}", printable(place)),
                None if is_batch => format!("change {number}: {message}"),
                None => message,
            };
            let of_change = apply(&mut rules, change, &config, now)
                .map_err(|error| Error::Input(locate(error.to_string())))?;
            warnings.extend(of_change.into_iter().map(locate));
        }
        self.give_workers(rules)?;
        Ok(warnings)
    }

    /// Removes the rules whose time is up.
    pub(super) fn expire_rules(&self) -> Result<(), Error> {
        let _turn = lock(&self.requested);
        let Some(mut rules) = self.live_rules() else { return Ok(()) };
        if rules.expire(self.now()) == 0 {
            return Ok(());
        }
        self.give_workers(rules)
    }

    fn give_workers(&self, rules: LiveRules) -> Result<(), Error> {
        let mut state = lock(&self.state);
        for mailbox in &self.mailboxes {
            mailbox.swap_live_rules(rules.clone())?;
        }
        state.stats.current.totals.live_rules = Some(rules);
        Ok(())
    }

    /// Those of one `table`, or of all, in the order in which they are tried.
    pub(crate) fn list_rules(&self, table: Option<&str>) -> Result<Vec<api::LiveRule>, Error> {
        let (config, rules) = {
            let current = &lock(&self.state).stats.current;
            (current.config.clone(), current.totals.live_rules.clone())
        };
        let only = table.map(|name| table_index(&config.plane, name)).transpose()?;
        let Some(rules) = rules else { return Ok(Vec::new()) };
        let ports = config.port_names();
        let now = self.now();
        let mut list = Vec::new();
        for (index, table) in config.plane.tables.iter().enumerate() {
            if only.is_some_and(|only| only != index) {
                continue;
            }
            list.extend(rules.list(index).into_iter().map(|live| api::LiveRule {
                table: table.name.clone(),
                name: live.rule().name.clone(),
                conditions: tables::conditions(live.rule(), &ports),
                action: tables::action(&live.rule().action, &ports),
                hits: live.hits(),
                expires_in_s: live.expires().map(|at| (at - now).as_secs_f64()),
            }));
        }
        Ok(list)
    }
}

/// Returns the warnings.
fn apply(
    rules: &mut LiveRules,
    change: &RuleChange,
    config: &Config,
    now: Nanos,
) -> Result<Vec<String>, Error> {
    let table = table_index(&config.plane, &change.table)?;
    let mut warnings = Vec::new();
    let outcome = match &change.op {
        RuleOp::Del => rules.remove(table, change.name.trim()),
        RuleOp::Add { conditions, action, lifetime } => {
            let keys = Map::from_iter([
                ("name".to_owned(), change.name.as_str().into()),
                ("match".to_owned(), conditions.clone()),
                ("action".to_owned(), action.clone()),
            ]);
            let rule = config.read_rule(&keys, &mut warnings)?;
            let lifetime = lifetime.as_deref().map(read_lifetime).transpose()?;
            rules.add(table, rule, lifetime.map(|lifetime| now + lifetime))
        }
    };
    outcome.map_err(|error| Error::Input(error.to_string()))?;
    Ok(warnings)
}

pub(super) fn read_lifetime(word: &str) -> Result<Nanos, Error> {
    match units::long_time(word) {
        Ok(Nanos::ZERO) => Err(Error::Input("for: it must be above zero; or leave it out".into())),
        parsed => parsed.map_err(|error| Error::Input(format!("for: {error}"))),
    }
}

fn table_index(plane: &PlaneConfig, name: &str) -> Result<usize, Error> {
    let names = || plane.tables.iter().map(|table| table.name.as_str());
    names().position(|table| table == name).ok_or_else(|| {
        let remedy = match plane.tables.len() {
            0 => "add a [[table]] with only a `name` to the config, and reload".to_owned(),
            _ => suggest(name, names()),
        };
        Error::Input(format!("there is no table {name:?}; {remedy}"))
    })
}
