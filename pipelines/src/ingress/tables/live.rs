//! Rules that come and go while packets flow. They go before a table's own, in the order of their coming.
//!
//! A change is made to a copy, which shares all that it does not touch, and workers then swap that in.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rustc_hash::{FxBuildHasher, FxHashSet};

use super::anchors::{Anchor, Shape};
use super::chunks::Chunks;
use super::lint::{Conditions, conditions_of, contradiction_in};
use super::{Key, Rule, Table};
use crate::base::sync::OwnLines;
use crate::base::{BURST, ConfigError, Nanos};
use crate::ingress::actions::CompiledAction;
use crate::ingress::names::Names;

/// One of the [`LiveRules`].
#[derive(Debug)]
pub struct LiveRule {
    rule: Rule,
    expires: Option<Nanos>,
    /// All workers count here.
    hits: Arc<OwnLines<AtomicU64>>,
    /// A lower one came first.
    serial: u64,
    conditions: Conditions,
    anchors: Vec<Anchor>,
    pub(in crate::ingress) action: CompiledAction,
}

impl LiveRule {
    /// The rule, as it was added.
    pub fn rule(&self) -> &Rule {
        &self.rule
    }

    /// When [`LiveRules::expire`] removes it.
    pub fn expires(&self) -> Option<Nanos> {
        self.expires
    }

    /// The packets that it has matched, on all workers.
    pub fn hits(&self) -> u64 {
        self.hits.0.load(Relaxed)
    }

    pub(in crate::ingress) fn count_hit(&self) {
        self.hits.0.fetch_add(1, Relaxed);
    }

    fn matches(&self, key: &Key) -> bool {
        self.conditions.iter().all(|(field, values)| values.contains(key.point(*field)))
    }
}

/// The live rules of one table.
#[derive(Debug, Clone)]
pub(in crate::ingress) struct LiveTable {
    /// Each with the number of anchors that have it.
    shapes: Vec<(Shape, usize)>,
    by_anchor: Chunks<Arc<LiveRule>>,
    by_name: Chunks<Arc<LiveRule>>,
    /// Those of the table's own rules.
    taken_names: Arc<FxHashSet<String>>,
    len: usize,
}

fn hash_of_name(name: &str) -> u64 {
    FxBuildHasher.hash_one(name).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl LiveTable {
    fn new(table: &Table) -> Self {
        Self {
            shapes: Vec::new(),
            by_anchor: Chunks::new(),
            by_name: Chunks::new(),
            taken_names: Arc::new(table.rules.iter().map(|rule| rule.name.clone()).collect()),
            len: 0,
        }
    }

    /// Gives each of the `keys` its first rule in `found`. Returns whether any has one.
    #[inline(never)]
    pub(in crate::ingress) fn classify<'a>(
        &'a self,
        keys: &[Key],
        found: &mut [Option<&'a LiveRule>; BURST],
    ) -> bool {
        let mut has_found = false;
        for (shape, _) in &self.shapes {
            shape.hash_all(keys, |position, hash| {
                if self.by_anchor.may_have(hash) {
                    has_found |= self.find(hash, &keys[position], &mut found[position]);
                }
            });
        }
        has_found
    }

    /// Replaces `first` with an earlier rule that is filed under `hash`, if one matches.
    #[inline(never)]
    fn find<'a>(&'a self, hash: u64, key: &Key, first: &mut Option<&'a LiveRule>) -> bool {
        let end = first.map_or(u64::MAX, |rule| rule.serial);
        let mut earlier = self.by_anchor.get(hash).take_while(|rule| rule.serial < end);
        let Some(rule) = earlier.find(|rule| rule.matches(key)) else { return false };
        *first = Some(rule);
        true
    }

    fn named(&self, name: &str) -> Option<&Arc<LiveRule>> {
        self.by_name.get(hash_of_name(name)).find(|live| live.rule.name == name)
    }

    /// Those of the field that tells packets apart best, unless too many rules are filed there already.
    fn anchors_for(&self, rule: &Rule) -> Vec<Anchor> {
        let cost = |anchor: &Anchor| {
            let rules = 1 + self.by_anchor.get(anchor.hash).len() as u64;
            let bits = u64::from(anchor.shape.fixed_bits().min(32));
            (rules << 20) / (1 + bits.pow(3))
        };
        let choices =
            rule.conditions.iter().filter_map(|(field, values)| Anchor::of_values(*field, values));
        let best = choices.min_by_key(|anchors| anchors.iter().map(cost).max());
        best.unwrap_or_else(|| vec![Anchor::of_all()])
    }

    /// It must have a higher serial than all others.
    fn insert(&mut self, rule: LiveRule) {
        let rule = Arc::new(rule);
        for anchor in &rule.anchors {
            self.by_anchor.insert(anchor.hash, Arc::clone(&rule));
            match self.shapes.iter_mut().find(|(shape, _)| *shape == anchor.shape) {
                Some((_, count)) => *count += 1,
                None => self.shapes.push((anchor.shape, 1)),
            }
        }
        self.by_name.insert(hash_of_name(&rule.rule.name), rule);
        self.len += 1;
    }

    fn remove(&mut self, rule: &Arc<LiveRule>) {
        let is_meant = |other: &Arc<LiveRule>| Arc::ptr_eq(other, rule);
        for anchor in &rule.anchors {
            self.by_anchor.remove(anchor.hash, is_meant);
            if let Some((_, count)) =
                self.shapes.iter_mut().find(|(shape, _)| *shape == anchor.shape)
            {
                *count -= 1;
            }
        }
        self.shapes.retain(|&(_, count)| count > 0);
        self.by_name.remove(hash_of_name(&rule.rule.name), is_meant);
        self.len -= 1;
    }

    fn anchors(&self) -> usize {
        self.shapes.iter().map(|&(_, count)| count).sum()
    }
}

/// Rules that are added to a data plane's tables while packets flow. They go before a table's own.
///
/// A copy is cheap, and so is each change, however many rules there are. Change a copy, and give that to
/// each worker with [`DataPlane::swap_live_rules`](crate::DataPlane::swap_live_rules): all of its
/// changes then take effect at once. Tables are known by their index in the config.
#[derive(Debug, Clone)]
pub struct LiveRules {
    pub(in crate::ingress) names: Arc<Names>,
    tables: Vec<Arc<LiveTable>>,
    next_serial: u64,
}

impl LiveRules {
    /// None yet, for these `tables`.
    pub(crate) fn for_tables(tables: &[Table], names: Names) -> Self {
        let tables = tables.iter().map(|table| Arc::new(LiveTable::new(table))).collect();
        Self { names: Arc::new(names), tables, next_serial: 0 }
    }

    /// Those of a `table`, if it has any.
    #[inline(always)]
    pub(in crate::ingress) fn of_table(&self, table: usize) -> Option<&LiveTable> {
        self.tables.get(table).map(Arc::as_ref).filter(|table| table.len > 0)
    }

    /// Whether no table has any.
    pub fn is_empty(&self) -> bool {
        self.tables.iter().all(|table| table.len == 0)
    }

    /// Those of one `table`, in the order in which they are tried.
    pub fn list(&self, table: usize) -> Vec<&LiveRule> {
        let all = self.of_table(table).into_iter().flat_map(|table| table.by_name.iter());
        let mut rules: Vec<&LiveRule> = all.map(Arc::as_ref).collect();
        rules.sort_unstable_by_key(|rule| rule.serial);
        rules
    }

    /// Adds a `rule` after the other live ones of a `table`.
    ///
    /// # Errors
    /// A rule that cannot work or can never match, a name that is taken, or a table that has
    /// [all it may have](Table::MAX_RULES). Nothing changes then.
    pub fn add(
        &mut self,
        table: usize,
        rule: Rule,
        expires: Option<Nanos>,
    ) -> Result<(), ConfigError> {
        self.insert(table, rule, expires, Arc::new(OwnLines(AtomicU64::new(0))))
    }

    fn insert(
        &mut self,
        table: usize,
        rule: Rule,
        expires: Option<Nanos>,
        hits: Arc<OwnLines<AtomicU64>>,
    ) -> Result<(), ConfigError> {
        let table = self.tables.get_mut(table).ok_or_else(no_such_table)?;
        let name = &rule.name;
        if table.taken_names.contains(name) || table.named(name).is_some() {
            let message = format!("{name:?} is already taken; choose another name");
            return Err(ConfigError::new("name", message));
        }
        rule.validate(self.names.ports())?;
        let action = CompiledAction::new(&rule.action, &self.names)?;
        let conditions = conditions_of(&rule);
        if let Some(why) = contradiction_in(&conditions, self.names.ports()) {
            return Err(ConfigError::new("match", format!("it can never match: {why}")));
        }
        let anchors = table.anchors_for(&rule);
        if table.len >= Table::MAX_RULES || table.anchors() + anchors.len() > Table::MAX_VALUES {
            let message = format!(
                "a table takes at most {} rules and {} values at run time; delete some",
                Table::MAX_RULES,
                Table::MAX_VALUES
            );
            return Err(ConfigError::new("rule", message));
        }
        let serial = self.next_serial;
        self.next_serial += 1;
        let rule = LiveRule { rule, expires, hits, serial, conditions, anchors, action };
        Arc::make_mut(table).insert(rule);
        Ok(())
    }

    /// Removes the rule of this `name` from a `table`.
    ///
    /// # Errors
    /// If no live rule has that name.
    pub fn remove(&mut self, table: usize, name: &str) -> Result<(), ConfigError> {
        let table = self.tables.get_mut(table).ok_or_else(no_such_table)?;
        let Some(rule) = table.named(name).cloned() else {
            let message = if table.taken_names.contains(name) {
                format!("{name:?} is a rule of the config; remove it there, and reload")
            } else {
                format!("no rule has been added as {name:?}; list them, and name one of those")
            };
            return Err(ConfigError::new("name", message));
        };
        Arc::make_mut(table).remove(&rule);
        Ok(())
    }

    /// Removes the rules that have expired by `now`, and counts them.
    pub fn expire(&mut self, now: Nanos) -> usize {
        let has_expired = |rule: &&Arc<LiveRule>| rule.expires.is_some_and(|at| at <= now);
        let mut count = 0;
        for table in &mut self.tables {
            let expired: Vec<_> = table.by_name.iter().filter(has_expired).cloned().collect();
            for rule in &expired {
                Arc::make_mut(table).remove(rule);
            }
            count += expired.len();
        }
        count
    }

    /// Takes over the rules of `old`, with their hits. Returns a warning for each table that is gone with
    /// its rules, and for each rule whose name its table now has itself.
    pub(crate) fn take_over(&mut self, old: &Self) -> Result<Vec<ConfigError>, ConfigError> {
        let mut warnings = Vec::new();
        for (old_index, table_name) in old.names.tables.iter().enumerate() {
            let rules = old.list(old_index);
            let Some(index) = self.names.tables.iter().position(|name| name == table_name) else {
                if !rules.is_empty() {
                    let message = format!(
                        "{table_name:?} is gone, and with it the rules that were added to it: {}",
                        rules.len()
                    );
                    warnings.push(ConfigError::new("table", message));
                }
                continue;
            };
            for LiveRule { rule, expires, hits, .. } in rules {
                let place = format!("{:?}, which was added to {table_name:?}", rule.name);
                if self.tables[index].taken_names.contains(&rule.name) {
                    let message = format!("{place}, gives way to the config's rule of that name");
                    warnings.push(ConfigError::new("rule", message));
                } else if let Err(error) =
                    self.insert(index, rule.clone(), *expires, Arc::clone(hits))
                {
                    let message = format!("{place}, must be deleted first: {error}");
                    return Err(ConfigError::new("rule", message));
                }
            }
        }
        Ok(warnings)
    }
}

fn no_such_table() -> ConfigError {
    ConfigError::new("table", "the config has no table of this index; use one that it has")
}
