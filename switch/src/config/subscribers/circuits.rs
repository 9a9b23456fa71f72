//! The subscribers that a list's rows add up to. Rows with one ID are one subscriber.

use std::collections::HashMap;
use std::net::IpAddr;

use pipelines::{RatePlan, Subscriber, SubscriberTable};

use super::columns::{Entry, Finding, NO_MAXIMUM};
use super::titles::{ADDRESSES, ID};

pub(super) type Prefix = (IpAddr, u8);

/// A subscriber can be found by so many names, IDs and MAC addresses of its devices.
const MAX_DEVICE_WORDS: usize = 3000;

/// What is known of an ID.
#[derive(Clone, Copy)]
struct Circuit {
    /// Its place in the list, unless its rates are at fault.
    index: Option<usize>,
    first_row: u64,
    /// As in its first row's [`Resolved`].
    stands_alone: bool,
    was_float: bool,
}

/// Who has a prefix.
#[derive(Clone, Copy)]
struct Owner {
    /// The first row of the subscriber.
    circuit_row: u64,
    /// The row that has the prefix.
    row: u64,
}

/// A row that has its ID and its node.
pub(super) struct Resolved<'a> {
    pub(super) row: u64,
    pub(super) entry: Entry,
    /// Whether the ID was made up, for a row that has none. No other row is then of its subscriber.
    pub(super) stands_alone: bool,
    /// Whether the ID was written like `1001.0`.
    pub(super) was_float: bool,
    pub(super) parent: Option<&'a str>,
}

impl Resolved<'_> {
    /// Each with the title of its column.
    pub(super) fn prefixes(&self) -> impl Iterator<Item = (usize, Prefix)> {
        let columns = ADDRESSES.into_iter().zip(&self.entry.prefixes);
        columns.flat_map(|(title, prefixes)| prefixes.iter().map(move |&prefix| (title, prefix)))
    }

    /// The subscriber whose first row it is, without its addresses.
    pub(super) fn subscriber(&self, [download, upload]: [RatePlan; 2]) -> Subscriber {
        let mut subscriber = Subscriber::new(self.entry.id.clone(), Vec::new(), download, upload);
        subscriber.name.clone_from(&self.entry.name);
        subscriber.queues = self.entry.queues;
        subscriber.parent = self.parent.map(str::to_owned);
        subscriber
    }
}

/// The ID of a `row` that has none: its first address, which lasts from one reload to the next.
pub(super) fn made_up_id(first_prefix: Option<&Prefix>, row: u64) -> String {
    match first_prefix {
        Some((address @ IpAddr::V4(_), 32) | (address @ IpAddr::V6(_), 128)) => address.to_string(),
        Some((address, len)) => format!("{address}/{len}"),
        None => format!("row {row}"),
    }
}

pub(super) fn conflict(title: usize, (address, len): Prefix, other_row: u64) -> Finding {
    let message =
        format!("row {other_row} gives {address}/{len} to another subscriber; leave it to one");
    Finding::in_column(title, message)
}

#[derive(Default)]
pub(super) struct Circuits {
    pub(super) subscribers: Vec<Subscriber>,
    circuits: HashMap<String, Circuit>,
    owners: HashMap<Prefix, Owner>,
}

impl Circuits {
    /// The subscriber that an earlier row has started, and that this one adds to.
    fn continued_by(&self, row: &Resolved<'_>) -> Option<Circuit> {
        self.circuits
            .get(&row.entry.id)
            .copied()
            .filter(|circuit| !row.stands_alone && !circuit.stands_alone)
    }

    pub(super) fn has(&self, id: &str) -> bool {
        self.circuits.contains_key(id)
    }

    /// Whether `row` has the ID of an earlier one only as a number, and has another name or other rates.
    pub(super) fn would_join_strangers(&self, row: &Resolved<'_>) -> bool {
        let earlier = self.continued_by(row).filter(|circuit| circuit.was_float != row.was_float);
        let Some(first) =
            earlier.and_then(|circuit| circuit.index).map(|index| &self.subscribers[index])
        else {
            return false;
        };
        let has_other_name = !row.entry.name.is_empty() && row.entry.name != first.name;
        has_other_name || row.entry.plans.as_ref().is_ok_and(|plans| *plans != first.plans)
    }

    pub(super) fn is_first_row(&self, row: &Resolved<'_>) -> bool {
        self.continued_by(row).is_none()
    }

    /// The prefixes of `row` that another subscriber has, each with its title and the row that has it.
    pub(super) fn conflicts(&self, row: &Resolved<'_>) -> Vec<(usize, Prefix, u64)> {
        let own = self.continued_by(row).map(|circuit| circuit.first_row);
        let taken = row.prefixes().filter_map(|(title, prefix)| {
            let owner = self.owners.get(&prefix).filter(|owner| Some(owner.circuit_row) != own)?;
            Some((title, prefix, owner.row))
        });
        taken.collect()
    }

    /// All that is wrong with `row`, alone or beside the rows before it.
    pub(super) fn faults(&self, row: &Resolved<'_>) -> Vec<Finding> {
        let mut faults = row.entry.faults.clone();
        if let (true, Err(of_rates)) = (self.is_first_row(row), &row.entry.plans) {
            faults.extend_from_slice(of_rates);
        }
        let conflicts = self.conflicts(row);
        if let (true, Some(other), []) =
            (self.is_first_row(row), self.circuits.get(&row.entry.id), &conflicts[..])
        {
            let message = format!(
                "a row without an ID goes by its address, so row {} has the same; give both an ID",
                other.first_row
            );
            faults.push(Finding::in_column(ID, message));
        }
        faults.extend(
            conflicts
                .into_iter()
                .map(|(title, prefix, other_row)| conflict(title, prefix, other_row)),
        );
        faults
    }

    /// Takes what is sound in `row`, and returns the doubts about it.
    pub(super) fn add(&mut self, mut row: Resolved<'_>) -> Vec<Finding> {
        let (circuit, doubts) = match self.continued_by(&row) {
            Some(circuit) => (circuit, self.doubts_of_later_row(&row, circuit)),
            None => (self.add_circuit(&row), std::mem::take(&mut row.entry.doubts)),
        };
        for (_, prefix) in row.prefixes() {
            self.add_prefix(circuit, prefix, row.row);
        }
        if let Some(index) = circuit.index {
            let subscriber = &mut self.subscribers[index];
            subscriber.is_suspended |= row.entry.is_suspended;
            let room = MAX_DEVICE_WORDS - subscriber.devices.len();
            subscriber.devices.extend(row.entry.devices.into_iter().take(room));
        }
        doubts
    }

    /// Takes a subscriber's first row, which has its rates.
    fn add_circuit(&mut self, row: &Resolved<'_>) -> Circuit {
        let mut circuit = Circuit {
            index: None,
            first_row: row.row,
            stands_alone: row.stands_alone,
            was_float: row.was_float,
        };
        if let Ok(plans) = row.entry.plans {
            circuit.index = Some(self.subscribers.len());
            self.subscribers.push(row.subscriber(plans));
        }
        self.circuits.entry(row.entry.id.clone()).or_insert(circuit);
        circuit
    }

    /// The rates and the node of a subscriber's later rows do not count, and may be left out.
    fn doubts_of_later_row(&self, row: &Resolved<'_>, circuit: Circuit) -> Vec<Finding> {
        let first = circuit.index.map(|index| &self.subscribers[index]);
        let id = &row.entry.id;
        let first_row = circuit.first_row;
        let mut doubts = Vec::new();
        if row.parent.is_some() && first.is_some_and(|first| first.parent.as_deref() != row.parent)
        {
            doubts.push(Finding::of_row(format!(
                "{id:?} has another node in row {first_row}, which counts"
            )));
        }
        match &row.entry.plans {
            Ok(plans) if first.is_some_and(|first| first.plans != *plans) => {
                doubts.push(Finding::of_row(format!(
                    "{id:?} has other rates in row {first_row}, which count"
                )));
            }
            Ok(_) => {}
            Err(faults) => {
                doubts.extend(faults.iter().filter(|fault| fault.message != NO_MAXIMUM).cloned())
            }
        }
        doubts
    }

    /// Does nothing if anyone has it already.
    fn add_prefix(&mut self, circuit: Circuit, prefix: Prefix, row: u64) {
        if self.owners.contains_key(&prefix) {
            return;
        }
        self.owners.insert(prefix, Owner { circuit_row: circuit.first_row, row });
        if let Some(index) = circuit.index {
            self.subscribers[index].prefixes.push(prefix);
        }
    }

    /// Puts what the `running` subscriber has in the place of its bad `row`, once all good rows are in.
    ///
    /// It keeps each address that no other row has taken. It keeps its rates too, unless a good row
    /// of its own comes before.
    pub(super) fn keep(&mut self, running: &Subscriber, row: u64) {
        let settings = || {
            let mut settings = running.clone();
            settings.prefixes.clear();
            settings
        };
        let circuit = *self.circuits.entry(running.id.clone()).or_insert_with(|| {
            self.subscribers.push(settings());
            Circuit {
                index: Some(self.subscribers.len() - 1),
                first_row: row,
                stands_alone: false,
                was_float: false,
            }
        });
        if row < circuit.first_row
            && let Some(index) = circuit.index
        {
            let listed = std::mem::replace(&mut self.subscribers[index], settings());
            self.subscribers[index].prefixes = listed.prefixes;
        }
        for &prefix in &running.prefixes {
            self.add_prefix(circuit, prefix, row);
        }
    }

    /// The limit that they have gone beyond, if any.
    pub(super) fn excess(&self) -> Option<String> {
        let limits = [
            ("subscribers", self.circuits.len(), SubscriberTable::MAX_SUBSCRIBERS),
            ("prefixes", self.owners.len(), SubscriberTable::MAX_PREFIXES),
        ];
        let (what, _, most) = limits.into_iter().find(|(_, count, most)| count > most)?;
        Some(format!("there may be {most} {what}; split them over several switches"))
    }

    /// The first rows of those that have no address, in order.
    pub(super) fn rows_without_address(&self) -> Vec<u64> {
        let has_none = |circuit: &&Circuit| {
            circuit.index.is_some_and(|index| self.subscribers[index].prefixes.is_empty())
        };
        let mut rows: Vec<u64> =
            self.circuits.values().filter(has_none).map(|circuit| circuit.first_row).collect();
        rows.sort_unstable();
        rows
    }
}
