//! From a file to its subscribers, with every fault of it in one error, or else with its bad rows left out.

use pipelines::Subscriber;

use super::circuits::{Circuits, Resolved, made_up_id};
use super::columns::{Columns, Entry, Finding, OPEN_QUOTE, Wanted};
use super::findings::{Findings, LISTED};
use super::parents::Parents;
use super::sheet::{self, Quotes, Row, Sheet};
use super::skipping::Skipping;
use super::titles::is_standard;
use super::{cells, shaping_inputs};
use crate::api::SkippedRows;
use crate::util::error::Error;
use crate::util::text;
use crate::util::text::printable;

/// After so many bad rows with a quote that takes in the next line, none can be told from another.
const MAX_STRAY_QUOTES: usize = 100;

struct Reader<'a, 'network, 'running> {
    name: &'a str,
    columns: &'a Columns,
    wanted: Wanted,
    /// `None` without a network.
    parents: Option<Parents<'network>>,
    /// `None` if any bad row refuses the file.
    skipping: Option<Skipping<'running>>,
    /// Whether any ID was like `1001.0`, and was read as a whole number.
    has_float_ids: bool,
    /// Whether any is like `12.1`, or `12` and `12.0` are plainly two subscribers, so that none must be.
    has_dotted_ids: bool,
    circuits: Circuits,
    /// Those that are no comments.
    rows: usize,
    faults: Findings,
    warnings: Findings,
}

impl<'network> Reader<'_, 'network, '_> {
    fn warn(&mut self, row: u64, finding: &Finding) {
        self.warnings.add(self.name, self.columns, row, finding);
    }

    fn error(&self, row: u64, message: &str) -> Error {
        Error::Input(format!("{}: row {row}: {message}", self.name))
    }

    /// `ends_its_line` tells whether the file's last line has a line end.
    fn read_rows(&mut self, sheet: &Sheet<'_>, ends_its_line: bool) -> Result<(), Error> {
        let mut rows = sheet.rows_after(0).peekable();
        let mut usual_len = self.columns.width();
        let mut stray_quotes = 0;
        while let Some(mut row) = rows.next() {
            // A circuit of a JSON file goes by its place in the list, which has no header there.
            row.line -= u64::from(self.columns.is_json);
            if !ends_its_line && rows.peek().is_none() && !row.is_comment() {
                self.check_unended(&row, usual_len)?;
            }
            let is_sound = self.read_row(&row);
            if let Some(excess) = self.circuits.excess() {
                return Err(self.error(row.line, &excess));
            }
            if is_sound && !row.is_comment() {
                usual_len = row.cells.len();
            }
            // The lines that a stray quote took in may be good rows.
            let has_stray_quote =
                || row.quotes != Quotes::Closed || self.columns.has_swallowed_rows(&row.cells);
            if (row.is_comment() || !is_sound && self.skipping.is_some()) && has_stray_quote() {
                stray_quotes += 1;
                if stray_quotes > MAX_STRAY_QUOTES {
                    return Err(self.error(
                        row.line,
                        "too many rows have a quote that does not close; mend them",
                    ));
                }
                rows = sheet.rows_after(row.line).peekable();
            }
        }
        Ok(())
    }

    /// A last row without a line end was cut off if it lacks cells, or its closing quote.
    fn check_unended(&mut self, row: &Row, usual_len: usize) -> Result<(), Error> {
        if row.cells.len() >= usual_len && row.quotes != Quotes::Unclosed {
            if self.skipping.is_some() && row.cells.len() == self.columns.cells_read() {
                let doubt =
                    "the file ends in its last cell, which may have been cut off; end the line";
                self.warn(row.line, &Finding::of_row(doubt));
            }
            return Ok(());
        }
        let message = "the file ends within this row, as if it were cut off; write all of it, or end the line";
        if self.skipping.is_some() {
            return Err(self.error(row.line, message));
        }
        self.warn(row.line, &Finding::of_row(message));
        Ok(())
    }

    /// Returns whether it has no fault.
    fn read_row(&mut self, row: &Row) -> bool {
        let mut entry = self.columns.read(&row.cells);
        // It has closed on the opening quote of a row below, whose further cells are now this one's.
        if row.quotes == Quotes::Stray && row.cells.len() > self.columns.width() {
            entry = Err(Finding::of_row(OPEN_QUOTE));
        }
        if row.is_comment() {
            if entry.is_ok_and(|entry| entry.is_sound()) {
                self.warn(
                    row.line,
                    &Finding::of_row("it starts with `#`, so it counts as a comment"),
                );
            }
            return true;
        }
        self.rows += 1;
        let faults = match entry {
            Ok(entry) => self.add(row.line, entry),
            Err(fault) => vec![fault],
        };
        match &mut self.skipping {
            _ if faults.is_empty() => return true,
            Some(skipping) => skipping.skip(self.name, self.columns, row, &faults),
            None => {
                for fault in &faults {
                    self.faults.add(self.name, self.columns, row.line, fault);
                }
            }
        }
        false
    }

    /// Returns its faults. Unless it is to be skipped, it is added all the same, so that those of later rows show.
    fn add(&mut self, row: u64, entry: Entry) -> Vec<Finding> {
        let resolved = self.resolve(row, entry);
        let mut faults = self.circuits.faults(&resolved);
        if let Some(skipping) = &mut self.skipping {
            faults.extend(skipping.further_faults(&resolved, &self.circuits));
            if !faults.is_empty() {
                return faults;
            }
        }
        for doubt in self.circuits.add(resolved) {
            self.warn(row, &doubt);
        }
        faults
    }

    fn resolve(&mut self, row: u64, mut entry: Entry) -> Resolved<'network> {
        self.has_dotted_ids |= cells::has_real_fraction(&entry.id);
        let mut was_float = false;
        if !self.has_dotted_ids
            && let Some(whole) = cells::without_zero_fraction(&entry.id)
        {
            entry.id.truncate(whole.len());
            was_float = true;
        }
        self.has_float_ids |= was_float;
        let stands_alone =
            entry.id.is_empty() || self.columns.is_v1 && self.circuits.has(&entry.id);
        if stands_alone {
            entry.id = made_up_id(entry.prefixes.iter().flatten().next(), row);
        }
        let parent = self.parents.as_mut().and_then(|parents| parents.of_row(row, &entry.nodes));
        let resolved = Resolved { row, entry, stands_alone, was_float, parent };
        self.has_dotted_ids |= self.circuits.would_join_strangers(&resolved);
        resolved
    }

    /// Whether a later row has shown that an earlier one was read wrongly.
    fn needs_another_reading(&self) -> bool {
        self.has_float_ids && self.has_dotted_ids
            || self.skipping.as_ref().is_some_and(Skipping::needs_another_reading)
    }

    /// Forgets the rows, but not what they have shown.
    fn start_again(&mut self) {
        self.has_float_ids = false;
        self.circuits = Circuits::default();
        self.rows = 0;
        self.faults = Findings::default();
        self.warnings = Findings::default();
        if let Some(parents) = &mut self.parents {
            parents.start_again();
        }
        if let Some(skipping) = &mut self.skipping {
            skipping.start_again();
        }
    }

    /// The warnings about the file as a whole. `is_guessed` says that its code page is a guess.
    fn notices(&self, is_guessed: bool) -> Vec<String> {
        let mut notices = Vec::new();
        let unknown: Vec<&str> = self
            .columns
            .others
            .iter()
            .map(String::as_str)
            .filter(|title| !is_standard(title))
            .collect();
        if !unknown.is_empty() {
            notices
                .push(format!("these columns are passed over: {}", printable(&unknown.join(", "))));
        }
        let found = self.columns.found();
        if self.wanted.nodes && !found.nodes {
            notices.push(
                "it has no column `Parent Node`, so all are directly beneath the port; add it"
                    .into(),
            );
        }
        if self.wanted.sqm && !found.sqm {
            notices.push("it has no column `sqm`, so all have the port's queue; add it".into());
        }
        if self.wanted.suspended && !found.suspended {
            notices.push("it has no column `Suspended`, so it suspends nobody; add it".into());
        }
        notices.extend(self.parents.iter().flat_map(Parents::warnings));
        let is_ascii =
            |subscriber: &Subscriber| subscriber.id.is_ascii() && subscriber.name.is_ascii();
        if is_guessed && !self.circuits.subscribers.iter().all(is_ascii) {
            notices.push(
                "it is not Unicode, so IDs and names are read as Windows-1252; save it as UTF-8"
                    .into(),
            );
        }
        if self.circuits.subscribers.is_empty() {
            notices.push("it lists no subscriber".into());
        }
        if self.has_float_ids {
            notices.push(
                "IDs like `1001.0` are read as `1001`; have the column written as text".into(),
            );
        }
        if self.warnings.count > LISTED {
            notices.push(format!(
                "only {LISTED} of {} warnings on its rows are listed",
                self.warnings.count
            ));
        }
        for title in self.columns.near_misses() {
            notices.push(format!(
                "the column {title:?} is not read; if it should be, name it like `IPv4` or `Download Min Mbps`"
            ));
        }
        notices.iter().map(|notice| format!("{}: {notice}", self.name)).collect()
    }
}

pub(super) struct List {
    pub(super) subscribers: Vec<Subscriber>,
    pub(super) skipped: SkippedRows,
    /// The ID of the last subscriber whose first row is sound.
    pub(super) last_id: Option<String>,
}

/// Reads the contents of the file `name`. Its nodes are `wanted` only with `parents`.
pub(super) fn read(
    name: &str,
    bytes: Vec<u8>,
    parents: Option<Parents<'_>>,
    wanted: Wanted,
    skipping: Option<Skipping<'_>>,
    warnings: &mut Vec<String>,
) -> Result<List, Error> {
    let refuse = |fault: &str| Error::Input(format!("{name}: {fault}"));
    let mut file = text::decode(&bytes).map_err(refuse)?;
    drop(bytes);
    let is_json = shaping_inputs::is_json(&file.text);
    if is_json {
        file.text =
            shaping_inputs::to_list(&file.text, wanted.sqm).map_err(|fault| refuse(&fault))?;
    }
    let last_line = file.text.rsplit('\n').next().unwrap_or_default();
    let ends_its_line = last_line.trim().is_empty() || sheet::is_comment(last_line);
    file.text = sheet::without_comments(&file.text);
    let mut sheet = Sheet::open(&file.text, wanted).map_err(|fault| refuse(&fault))?;
    sheet.columns.is_json = is_json;
    let mut reader = Reader {
        name,
        columns: &sheet.columns,
        wanted,
        parents,
        skipping,
        has_float_ids: false,
        // No spreadsheet has been at those IDs.
        has_dotted_ids: is_json,
        circuits: Circuits::default(),
        rows: 0,
        faults: Findings::default(),
        warnings: Findings::default(),
    };
    reader.read_rows(&sheet, ends_its_line)?;
    if reader.needs_another_reading() {
        reader.start_again();
        reader.read_rows(&sheet, ends_its_line)?;
    }
    reader.faults.refuse(name)?;
    // Those who keep their last good settings are added after this one.
    let last_id = reader.circuits.subscribers.last().map(|subscriber| subscriber.id.clone());
    let skipped = match reader.skipping.take() {
        Some(skipping) => skipping.finish(name, reader.rows, &mut reader.circuits)?,
        None => SkippedRows::default(),
    };

    for row in reader.circuits.rows_without_address() {
        reader.warn(
            row,
            &Finding::of_row("this subscriber has no address, so nothing is shaped for it"),
        );
    }
    warnings.extend(reader.notices(file.is_guessed));
    warnings.extend(reader.warnings.listed);
    Ok(List { subscribers: reader.circuits.subscribers, skipped, last_id })
}

#[cfg(test)]
mod tests {
    use pipelines::SubscriberTable;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 3000, rng_seed: RngSeed::Fixed(9332), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn a_damaged_list_is_refused_by_name_or_makes_a_table(
            edits in prop::collection::vec((any::<prop::sample::Index>(), 0..9_usize, "[,;\t\"#\n./:0-9 eé-]{0,3}"), 1..5),
        ) {
            let mut bytes = include_bytes!("../../../../examples/ShapedDevices.csv").to_vec();
            for (at, len, text) in edits {
                let at = at.index(bytes.len() - len);
                bytes.splice(at..at + len, text.bytes());
            }
            let sound = include_bytes!("../../../../examples/ShapedDevices.csv").to_vec();
            let running = SubscriberTable::new(read("s.csv", sound, None, Wanted::WITHOUT_TREE, None, &mut Vec::new()).unwrap().subscribers).unwrap();
            for skipping in [None, Some(Skipping::new(&running, Vec::new()))] {
                match read("s.csv", bytes.clone(), None, Wanted::WITHOUT_TREE, skipping, &mut Vec::new()) {
                    Ok(list) => prop_assert!(running.updated(list.subscribers).is_ok()),
                    Err(error) => prop_assert!(error.exit_code() == 2 && error.to_string().starts_with("s.csv")),
                }
            }
        }
    }
}
