//! `on_error = "skip"`: which rows are left out, and whose last good settings stand in for them.

use std::cell::OnceCell;
use std::collections::HashMap;

use pipelines::{Direction, PortConfig, Subscriber, SubscriberConfig, SubscriberTable};

use super::cells;
use super::circuits::{Circuits, Prefix, Resolved, conflict, made_up_id};
use super::columns::{Columns, Finding};
use super::findings::{LISTED, locate};
use super::sheet::Row;
use super::titles::ID;
use crate::api::{SkippedRow, SkippedRows};
use crate::util::error::Error;

/// What a list with a bad row does.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub enum OnError {
    /// Nothing of it is taken.
    #[default]
    Refuse,
    /// That row is left out.
    Skip,
}

impl OnError {
    pub(super) const ALL: &[Self] = &[Self::Refuse, Self::Skip];

    pub(crate) const fn name(self) -> &'static str {
        match self {
            Self::Refuse => "refuse",
            Self::Skip => "skip",
        }
    }
}

/// The subscribers that the list is to replace.
struct Running<'a> {
    table: &'a SubscriberTable,
    /// These are made only once a row is bad.
    by_id: OnceCell<HashMap<&'a str, &'a Subscriber>>,
    without_id_by_name: OnceCell<HashMap<&'a str, &'a Subscriber>>,
}

impl<'a> Running<'a> {
    fn subscribers(&self) -> impl Iterator<Item = &'a Subscriber> + use<'a> {
        self.table.iter().map(|(_, subscriber)| subscriber)
    }

    fn with_id(&self, id: &str) -> Option<&'a Subscriber> {
        let by_id = self
            .by_id
            .get_or_init(|| self.subscribers().map(|one| (one.id.as_str(), one)).collect());
        by_id.get(id).or_else(|| by_id.get(cells::without_zero_fraction(id)?)).copied()
    }

    /// For a row whose ID is missing or in doubt: the owner of an address in any of its cells, or
    /// else the subscriber of that `name` which had no ID either.
    fn resembling(&self, row: &Row, name: &str) -> Option<&'a Subscriber> {
        let owner = |prefix: Prefix| {
            let subscriber = self.table.get(self.table.slot_of(prefix.0)?)?;
            subscriber.prefixes.contains(&prefix).then_some(subscriber)
        };
        let by_name = || {
            let had_no_id = |one: &&Subscriber| {
                !one.name.is_empty() && one.id == made_up_id(one.prefixes.first(), 0)
            };
            let named = || {
                self.subscribers().filter(had_no_id).map(|one| (one.name.as_str(), one)).collect()
            };
            self.without_id_by_name.get_or_init(named).get(name).copied()
        };
        let mut prefixes =
            row.cells.iter().flat_map(|cell| cells::prefixes(cell).unwrap_or_default());
        prefixes.find_map(owner).or_else(by_name)
    }
}

pub(super) struct Skipping<'a> {
    running: Running<'a>,
    /// The egress ports of each direction, whose queues must suit each plan.
    ports: Vec<(Direction, &'a PortConfig)>,
    /// The addresses that a later row has for the subscriber that is running with them, and that row.
    /// They are learned from one reading for the next.
    held: HashMap<Prefix, u64>,
    has_learned: bool,
    skipped: SkippedRows,
    kept: Vec<(&'a Subscriber, u64)>,
}

impl<'a> Skipping<'a> {
    pub(super) fn new(
        running: &'a SubscriberTable,
        ports: Vec<(Direction, &'a PortConfig)>,
    ) -> Self {
        Self {
            running: Running {
                table: running,
                by_id: OnceCell::new(),
                without_id_by_name: OnceCell::new(),
            },
            ports,
            held: HashMap::new(),
            has_learned: false,
            skipped: SkippedRows::default(),
            kept: Vec::new(),
        }
    }

    /// Whether a row has taken an address from the subscriber that is running with it, and still has it.
    /// Another reading then leaves out that row, and not the subscriber's own.
    pub(super) fn needs_another_reading(&self) -> bool {
        self.has_learned
    }

    pub(super) fn start_again(&mut self) {
        self.has_learned = false;
        self.skipped = SkippedRows::default();
        self.kept.clear();
    }

    /// The faults of `row` that would otherwise fall on another row, or on the whole list.
    pub(super) fn further_faults(
        &mut self,
        row: &Resolved<'_>,
        circuits: &Circuits,
    ) -> Vec<Finding> {
        let running = &self.running;
        let runs_with = |prefix| {
            running.with_id(&row.entry.id).is_some_and(|own| own.prefixes.contains(&prefix))
        };
        for (_, prefix, _) in circuits.conflicts(row) {
            if runs_with(prefix) && !self.held.contains_key(&prefix) {
                self.held.insert(prefix, row.row);
                self.has_learned = true;
            }
        }
        let mut faults = Vec::new();
        for (title, prefix) in row.prefixes() {
            if let Some(&holder) =
                self.held.get(&prefix).filter(|&&holder| holder > row.row && !runs_with(prefix))
            {
                faults.push(conflict(title, prefix, holder));
            }
        }
        if let Ok(plans) = &row.entry.plans
            && circuits.is_first_row(row)
        {
            let subscriber = row.subscriber(*plans);
            for direction in Direction::ALL {
                let mut ports = self.ports.iter().filter(|&&(own, _)| own == direction);
                let check = |&(_, port): &(_, &PortConfig)| {
                    SubscriberConfig::check_queue(&subscriber, direction, port)
                };
                if let Some(error) = ports.find_map(|port| check(port).err()) {
                    faults.push(Finding::of_row(format!(
                        "at its {} rate, {error}",
                        direction.name()
                    )));
                }
            }
        }
        faults
    }

    /// Leaves out `row` of the file `name`, which has these `faults`.
    pub(super) fn skip(&mut self, name: &str, columns: &Columns, row: &Row, faults: &[Finding]) {
        let [id, subscriber_name] = columns.id_and_name(&row.cells);
        let doubts_id =
            id.is_empty() || faults.iter().any(|fault| fault.title.is_none_or(|title| title == ID));
        let mut running = self.running.with_id(id);
        if running.is_none() && doubts_id {
            running = self.running.resembling(row, subscriber_name);
        }
        self.kept.extend(running.map(|running| (running, row.line)));

        self.skipped.count += 1;
        if self.skipped.rows.len() < LISTED
            && let Some(first) = faults.first()
        {
            let id = running.map_or(id, |running| &running.id);
            self.skipped.rows.push(SkippedRow {
                row: row.line,
                id: id.chars().take(100).collect(),
                kept: running.is_some(),
                error: locate(name, columns, row.line, first),
            });
        }
    }

    /// Refuses the file `name` if it has lost most of its `rows`, or all. Otherwise adds to `circuits`
    /// what running subscribers keep.
    pub(super) fn finish(
        self,
        name: &str,
        rows: usize,
        circuits: &mut Circuits,
    ) -> Result<SkippedRows, Error> {
        let bad = self.skipped.count;
        if bad > rows / 2 {
            let errors: Vec<&str> =
                self.skipped.rows.iter().map(|row| row.error.as_str()).collect();
            return Err(Error::Input(format!(
                "{name}: {bad} of its {rows} rows are bad, which is too many to skip; mend them:\n{}",
                errors.join("\n")
            )));
        }
        if rows == 0 && !self.running.table.is_empty() {
            return Err(Error::Input(format!(
                "{name}: it has no row, as if it were cut off; to remove every subscriber, set `on_error = \"refuse\"`"
            )));
        }
        for (running, row) in self.kept {
            circuits.keep(running, row);
        }
        Ok(self.skipped)
    }
}

/// One for each row that is listed, and one for any more.
pub(crate) fn warnings(skipped: &SkippedRows) -> Vec<String> {
    let warning = |row: &SkippedRow| match row.kept {
        true => format!(
            "{}. The row is left out, and {:?} keeps its last good settings",
            row.error, row.id
        ),
        false => format!("{}. The row is left out", row.error),
    };
    let mut warnings: Vec<String> = skipped.rows.iter().map(warning).collect();
    if skipped.count > skipped.rows.len() {
        warnings.push(format!("{} more rows are left out", skipped.count - skipped.rows.len()));
    }
    warnings
}
