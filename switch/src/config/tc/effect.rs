//! What stands on one device once its statements have run in order, or why that is not certain.

use super::Notes;
use super::hierarchy::ancestry;
use super::link::options;
use super::statements::{MATCH_ALL, Statement, Verb};

/// A change of netem keeps these unless it names them, and resets all others.
const KEPT_BY_NETEM: &[&str] = &["rate", "corrupt", "slot", "distribution"];

impl Statement {
    /// Whether the two are the same qdisc or class, at two points of a script.
    fn has_place_of(&self, other: &Self) -> bool {
        let has_place = match (self.is_class, other.is_class) {
            (true, true) => self.id == other.id,
            (false, false) => {
                self.parent == other.parent && self.is_ingress() == other.is_ingress()
            }
            _ => false,
        };
        has_place && self.is_on(other.device.as_ref())
    }
}

/// Leaves out the deletion of the root at the very end, with those beside it, since that is a script's way to stop.
fn drop_teardown(statements: &mut Vec<Statement>, notes: &mut Notes) {
    let start =
        statements.iter().rposition(|one| one.verb != Verb::Delete).map_or(0, |last| last + 1);
    let mut deletions = statements.split_off(start);
    let of_root = deletions.iter().filter(|one| !one.is_class && one.parent.is_none());
    let branches: Vec<_> = of_root.map(|one| one.branch).collect();
    for deletion in deletions.extract_if(.., |one| branches.contains(&one.branch)) {
        notes.add(deletion.line, "nothing is added after this `del`, so it is passed over");
    }
    statements.extend(deletions);
}

pub(super) fn in_effect(
    mut statements: Vec<Statement>,
    notes: &mut Notes,
) -> Result<Vec<Statement>, String> {
    drop_teardown(&mut statements, notes);
    let mut standing: Vec<Statement> = Vec::new();
    for statement in statements {
        if statement.kind == MATCH_ALL {
            make_default(&mut standing, &statement, notes)?;
            continue;
        }
        // `tc qdisc change` may give the handle alone.
        let has_its_handle = |earlier: &Statement| {
            statement.verb == Verb::Change
                && statement.id.is_some()
                && (&earlier.id, &earlier.kind) == (&statement.id, &statement.kind)
        };
        let by_place = || standing.iter().position(|earlier| earlier.has_place_of(&statement));
        match standing.iter().position(has_its_handle).or_else(by_place) {
            Some(earlier) => replace(&mut standing, earlier, statement, notes)?,
            None if statement.verb == Verb::Delete => {}
            None => standing.push(statement),
        }
    }
    Ok(standing)
}

/// Has `statement` change, replace or delete the `earlier` one.
fn replace(
    standing: &mut Vec<Statement>,
    earlier: usize,
    mut statement: Statement,
    notes: &mut Notes,
) -> Result<(), String> {
    let old = &mut standing[earlier];
    let is_same = statement.verb != Verb::Delete && old.has_settings_of(&statement);
    if statement.branch != old.branch {
        if is_same {
            return Ok(());
        }
        let why = format!(
            "whether it takes the place of line {} depends on how the script runs",
            old.line
        );
        return Err(notes.uncertain(statement.line, why));
    }
    if statement.verb == Verb::Add && old.verb != Verb::Shown && !is_same && statement.is_command {
        let why = format!("Linux refuses this `add`, because line {} is in its place", old.line);
        return Err(notes.uncertain(statement.line, why));
    }
    if statement.verb == Verb::Change && old.kind == statement.kind {
        if old.is_queue() {
            old.options.extend(statement.options);
            old.stab.extend(statement.stab);
            return Ok(());
        }
        if old.kind == "netem" {
            let is_kept = |option: &str| {
                KEPT_BY_NETEM.contains(&option)
                    && !statement.options.iter().any(|word| word == option)
            };
            let kept = options(old).filter(|(option, _)| is_kept(option));
            let kept: Vec<String> =
                kept.flat_map(|(option, values)| [&[option.to_owned()], values].concat()).collect();
            statement.options.extend(kept);
        }
    }
    // Only `tc -d` prints a size table, so another listing does not undo it.
    if statement.verb == Verb::Shown && statement.stab.is_empty() && old.kind == statement.kind {
        statement.stab.clone_from(&old.stab);
    }
    if statement.verb == Verb::Delete || !old.has_settings_of(&statement) {
        notes.add(statement.line, format!("it takes the place of line {}", old.line));
    }
    if statement.verb != Verb::Delete && old.kind == statement.kind {
        let id = statement.id.or(old.id.take());
        *old = Statement { id, parent: old.parent.take(), ..statement };
        return Ok(());
    }
    let is_kept: Vec<bool> =
        (0..standing.len()).map(|index| !ancestry(standing, index).contains(&earlier)).collect();
    let mut is_kept = is_kept.into_iter();
    standing.retain(|_| is_kept.next() == Some(true));
    if statement.verb != Verb::Delete {
        standing.push(statement);
    }
    Ok(())
}

/// A `filter` that matches all makes its class the default of its qdisc.
fn make_default(
    standing: &mut [Statement],
    filter: &Statement,
    notes: &mut Notes,
) -> Result<(), String> {
    let Some(class) = &filter.id else { return Ok(()) };
    let is_its_qdisc = |one: &&mut Statement| {
        one.has_default() && one.id.as_ref().is_some_and(|id| id.major == class.major)
    };
    let Some(qdisc) = standing.iter_mut().find(is_its_qdisc) else {
        notes.filters.push(filter.line);
        return Ok(());
    };
    if qdisc.branch != filter.branch {
        return Err(notes.uncertain(
            filter.line,
            "whether this filter is added depends on how the script runs",
        ));
    }
    if qdisc.class_of_all.get_or_insert_with(|| class.clone()) != class {
        return Err(
            notes.at(filter.line, "an earlier filter sends all traffic to another class; keep one")
        );
    }
    Ok(())
}
