//! From rows to subscribers, with every fault of the file in one error.

use std::collections::HashMap;
use std::net::IpAddr;

use pipelines::{Subscriber, SubscriberTable};

use super::columns::{ADDRESSES, Columns, Entry, Finding, NO_MAXIMUM};
use super::sheet;
use crate::util::error::Error;
use crate::util::text;
use crate::util::text::printable;

/// The faults, and the warnings, that are listed. The rest are counted.
const LISTED: usize = 1000;

#[derive(Default)]
struct Findings {
    listed: Vec<String>,
    count: usize,
}

struct Reader<'a> {
    name: &'a str,
    columns: Columns,
    subscribers: Vec<Subscriber>,
    /// The place of each ID in the list, unless its rates are at fault, and its first row.
    ids: HashMap<String, (Option<usize>, u64)>,
    /// For each prefix, the first row of its subscriber, and the row that has it.
    owners: HashMap<(IpAddr, u8), (u64, u64)>,
    faults: Findings,
    warnings: Findings,
}

impl Reader<'_> {
    fn note(&mut self, is_fault: bool, line: u64, findings: impl IntoIterator<Item = Finding>) {
        let own = if is_fault { &mut self.faults } else { &mut self.warnings };
        for (title, message) in findings {
            own.count += 1;
            if own.listed.len() < LISTED {
                own.listed.push(format!(
                    "{}: row {line}{}: {message}",
                    self.name,
                    self.columns.place(title)
                ));
            }
        }
    }

    fn add(&mut self, line: u64, Entry { id, name, prefixes, plans, faults, doubts }: Entry) {
        self.note(true, line, faults);
        let (at, first) = match (self.ids.get(&id).copied().filter(|_| !id.is_empty()), plans) {
            (Some((Some(at), first)), Ok(plans)) if plans != self.subscribers[at].plans => {
                self.note(
                    false,
                    line,
                    [(None, format!("{id:?} has other rates in row {first}, which count"))],
                );
                (Some(at), first)
            }
            (Some(known), plans) => {
                let unread =
                    plans.err().into_iter().flatten().filter(|(_, fault)| fault != NO_MAXIMUM);
                self.note(false, line, unread);
                known
            }
            (None, Ok([download, upload])) => {
                self.note(false, line, doubts);
                let mut subscriber = Subscriber::new(id.clone(), Vec::new(), download, upload);
                subscriber.name = name;
                self.subscribers.push(subscriber);
                *self.ids.entry(id).or_insert((Some(self.subscribers.len() - 1), line))
            }
            (None, Err(faults)) => {
                self.note(true, line, faults);
                *self.ids.entry(id).or_insert((None, line))
            }
        };
        for (title, prefixes) in ADDRESSES.into_iter().zip(prefixes) {
            for (address, len) in prefixes {
                match self.owners.get(&(address, len)) {
                    None => {
                        self.owners.insert((address, len), (first, line));
                        at.into_iter()
                            .for_each(|at| self.subscribers[at].prefixes.push((address, len)));
                    }
                    Some(&(owner, _)) if owner == first => {}
                    Some(&(_, other)) => {
                        let message = format!(
                            "row {other} gives {address}/{len} to another subscriber; leave it to one"
                        );
                        self.note(true, line, [(Some(title), message)]);
                    }
                }
            }
        }
    }

    fn check_size(&self, line: u64) -> Result<(), Error> {
        let counts = [
            ("subscribers", self.ids.len(), SubscriberTable::MAX_SUBSCRIBERS),
            ("prefixes", self.owners.len(), SubscriberTable::MAX_PREFIXES),
        ];
        counts.into_iter().find(|(_, count, most)| count > most).map_or(
            Ok(()),
            |(what, _, most)| {
                Err(Error::Input(format!(
                    "{}: row {line}: there may be {most} {what}; split them over several switches",
                    self.name
                )))
            },
        )
    }

    fn advise(&mut self, is_guessed: bool) -> Vec<String> {
        let bare = self
            .ids
            .values()
            .filter(|(at, _)| at.is_some_and(|at| self.subscribers[at].prefixes.is_empty()));
        let mut bare: Vec<u64> = bare.map(|&(_, line)| line).collect();
        bare.sort_unstable();
        for line in bare {
            self.note(
                false,
                line,
                [(None, "this subscriber has no address, so nothing is shaped for it".into())],
            );
        }
        let others = printable(&self.columns.others.join(", "));
        let is_foreign =
            || self.subscribers.iter().any(|own| !own.id.is_ascii() || !own.name.is_ascii());
        let notices = [
            (
                !others.is_empty(),
                format!(
                    "these columns are passed over, so parent nodes are not enforced: {others}"
                ),
            ),
            (
                is_guessed && is_foreign(),
                "it is not Unicode, so IDs and names are read as Windows-1252; save it as UTF-8"
                    .into(),
            ),
            (self.subscribers.is_empty(), "it lists no subscriber".into()),
            (
                self.warnings.count > LISTED,
                format!("only {LISTED} of {} warnings on its rows are listed", self.warnings.count),
            ),
        ];
        let notices = notices
            .into_iter()
            .filter(|&(applies, _)| applies)
            .map(|(_, notice)| format!("{}: {notice}", self.name));
        let near_misses = self.columns.near_misses().map(|title| {
            format!("{}: the column {title:?} is not read; if it should be, name it like `IPv4` or `Download Min Mbps`", self.name)
        });
        notices.chain(near_misses).chain(std::mem::take(&mut self.warnings.listed)).collect()
    }
}

/// Reads the contents of the file `name`.
pub(super) fn read(
    name: &str,
    bytes: Vec<u8>,
    warnings: &mut Vec<String>,
) -> Result<Vec<Subscriber>, Error> {
    let refuse = |fault: &str| Error::Input(format!("{name}: {fault}"));
    let mut file = text::decode(&bytes).map_err(refuse)?;
    drop(bytes);
    file.text = sheet::without_comments(&file.text);
    let (columns, rows) = sheet::open(&file.text).map_err(|fault| refuse(&fault))?;
    let (subscribers, ids, owners, faults, doubts) = Default::default();
    let mut reader = Reader { name, columns, subscribers, ids, owners, faults, warnings: doubts };
    for row in rows {
        match reader.columns.read(&row.cells) {
            Ok(entry) if row.is_comment() && entry.is_sound() => {
                reader.note(
                    false,
                    row.line,
                    [(None, "it starts with `#`, so it counts as a comment".into())],
                );
            }
            _ if row.is_comment() => {}
            Ok(entry) => reader.add(row.line, entry),
            Err(fault) => reader.note(true, row.line, [fault]),
        }
        reader.check_size(row.line)?;
    }
    match &reader.faults {
        Findings { count: 0, .. } => {
            warnings.extend(reader.advise(file.guessed));
            Ok(reader.subscribers)
        }
        Findings { count: 1, listed } => Err(Error::Input(listed.concat())),
        Findings { count, listed } => {
            let some = if *count > LISTED {
                format!(", of which these are the first {LISTED}")
            } else {
                String::new()
            };
            Err(Error::Input(format!("{name} has {count} faults{some}:\n{}", listed.join("\n"))))
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 3000, rng_seed: RngSeed::Fixed(9332), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn a_damaged_list_is_refused_by_name_or_makes_a_roster(
            edits in prop::collection::vec((any::<prop::sample::Index>(), 0..9_usize, "[,;\t\"#\n./:0-9 eé-]{0,3}"), 1..5),
        ) {
            let mut bytes = include_bytes!("../../../../examples/ShapedDevices.csv").to_vec();
            for (at, len, text) in edits {
                let at = at.index(bytes.len() - len);
                bytes.splice(at..at + len, text.bytes());
            }
            match read("s.csv", bytes, &mut Vec::new()) {
                Ok(list) => prop_assert!(SubscriberTable::new(list).is_ok()),
                Err(error) => prop_assert!(error.exit_code() == 2 && error.to_string().starts_with("s.csv")),
            }
        }
    }
}
