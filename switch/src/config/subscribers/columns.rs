//! Which cell of a row is which, also where the row and the header differ in length.

use std::net::IpAddr;

use csv::StringRecord;
use pipelines::{QueueChoice, RatePlan};

use super::parents::NodeCells;
use super::titles::{
    ADDRESSES, ALWAYS_READ, DEVICES, ID, MAX, MIN, NAME, NODES, SQM, SUSPENDED, TITLES,
    anchor_title_of, device_title_of, is_v1, title_of, v1_title_of,
};
use super::{cells, shaping_inputs};

/// The ways of fitting a short row to the header that are tried.
const MAX_LAYOUTS: usize = 64;

/// It parts the devices of a circuit that comes from JSON, and so has only one row.
pub(super) const DEVICE_SEPARATOR: &str = " | ";

pub(super) const NO_MAXIMUM: &str = "a maximum must be above zero; write it in Mbit/s, like 100";
pub(super) const OPEN_QUOTE: &str = "a quote opens here, and takes in the rows below; close it";

/// The cell of each of those `TITLES` that are always read.
type Layout = [Option<usize>; ALWAYS_READ];

/// The further columns that the config asks for.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Wanted {
    pub(super) nodes: bool,
    pub(super) sqm: bool,
    pub(super) suspended: bool,
}

impl Wanted {
    pub(super) const WITHOUT_TREE: Self = Self { nodes: false, sqm: true, suspended: true };

    fn has(self, title: usize) -> bool {
        match title {
            ..ALWAYS_READ => true,
            SQM => self.sqm,
            SUSPENDED => self.suspended,
            _ => self.nodes,
        }
    }
}

/// A fault, or a doubt, and the one of `TITLES` that it is in.
#[derive(Clone, PartialEq)]
pub(super) struct Finding {
    /// `None` if it is about the whole row.
    pub(super) title: Option<usize>,
    pub(super) message: String,
}

impl Finding {
    pub(super) fn of_row(message: impl Into<String>) -> Self {
        Self { title: None, message: message.into() }
    }

    pub(super) fn in_column(title: usize, message: impl Into<String>) -> Self {
        Self { title: Some(title), message: message.into() }
    }
}

/// One row, as it was read.
pub(super) struct Entry {
    /// Empty if the row has none.
    pub(super) id: String,
    pub(super) name: String,
    /// Those of each of the two columns.
    pub(super) prefixes: [Vec<(IpAddr, u8)>; 2],
    /// Only a subscriber's first row needs them.
    pub(super) plans: Result<[RatePlan; 2], Vec<Finding>>,
    pub(super) nodes: NodeCells,
    pub(super) queues: [Option<QueueChoice>; 2],
    pub(super) is_suspended: bool,
    pub(super) devices: Vec<String>,
    pub(super) faults: Vec<Finding>,
    pub(super) doubts: Vec<Finding>,
}

impl Entry {
    pub(super) fn is_sound(&self) -> bool {
        self.faults.is_empty() && self.plans.is_ok()
    }
}

pub(super) struct Columns {
    /// The cell of each of `TITLES`.
    cells: [Option<usize>; TITLES.len()],
    /// The header's cells up to its last title, and with the empty ones beyond that.
    width: usize,
    padded_width: usize,
    delimiter: u8,
    /// Whether it is a `Shaper.csv`, in which each row is a subscriber.
    pub(super) is_v1: bool,
    /// Whether it stands for a `shaping_inputs.json`.
    pub(super) is_json: bool,
    /// The titles of the columns that are passed over.
    pub(super) others: Vec<String>,
}

impl Columns {
    pub(super) fn new(
        header: &StringRecord,
        delimiter: u8,
        wanted: Wanted,
    ) -> Result<Self, String> {
        let width = header
            .iter()
            .enumerate()
            .filter(|(_, cell)| !cell.trim().is_empty())
            .last()
            .map_or(0, |(at, _)| at + 1);
        let mut columns = Self {
            cells: Default::default(),
            width,
            padded_width: header.len(),
            delimiter,
            is_v1: is_v1(header),
            is_json: false,
            others: Vec::new(),
        };
        let is_v1 = columns.is_v1;
        for (at, cell) in header.iter().enumerate().filter(|(_, cell)| !cell.trim().is_empty()) {
            let old_title = || {
                let title =
                    if is_v1 { v1_title_of(cell, header) } else { anchor_title_of(cell, header) };
                title.filter(|&title| columns.cells[title].is_none())
            };
            let Some(title) = title_of(cell).or_else(old_title).filter(|&title| wanted.has(title))
            else {
                if let Some(title) = device_title_of(cell) {
                    columns.cells[title].get_or_insert(at);
                }
                columns.others.push(cell.trim().to_owned());
                continue;
            };
            if let Some(first) = columns.cells[title].replace(at) {
                return Err(format!(
                    "columns {} and {} are both {}; remove or rename one",
                    first + 1,
                    at + 1,
                    TITLES[title]
                ));
            }
        }
        let needed = [&[ID][..], &ADDRESSES, &MAX[..1], &MAX[1..]];
        // The oldest lists have no IDs at all.
        let needed = &needed[usize::from(is_v1)..];
        let lacking =
            needed.iter().filter(|any| any.iter().all(|&title| columns.cells[title].is_none()));
        let lacking: Vec<&str> = lacking.map(|any| TITLES[any[0]]).collect();
        if lacking.is_empty() {
            Ok(columns)
        } else {
            Err(format!("the header lacks {}; add or rename that", lacking.join(", ")))
        }
    }

    fn layout(&self) -> Layout {
        std::array::from_fn(|title| self.cells[title])
    }

    /// Those of the further columns that it has.
    pub(super) fn found(&self) -> Wanted {
        Wanted {
            nodes: NODES.iter().any(|&title| self.cells[title].is_some()),
            sqm: self.cells[SQM].is_some(),
            suspended: self.cells[SUSPENDED].is_some(),
        }
    }

    /// Those of the others that look like a misspelt title.
    pub(super) fn near_misses(&self) -> impl Iterator<Item = &String> {
        let stems: [(usize, &[&str]); 4] = [
            (ADDRESSES[0], &["ipv4"]),
            (ADDRESSES[1], &["ipv6"]),
            (MIN[0], &["down", "min"]),
            (MIN[1], &["up", "min"]),
        ];
        self.others.iter().filter(move |other| {
            let other = other.to_lowercase();
            stems.iter().any(|&(title, stems)| {
                self.cells[title].is_none() && stems.iter().all(|stem| other.contains(stem))
            })
        })
    }

    /// Names a column for a message.
    pub(super) fn place(&self, title: Option<usize>) -> String {
        let named = title.and_then(|title| {
            if self.is_json {
                return Some(format!(" ({})", shaping_inputs::key_of(title)?));
            }
            Some(format!(", column {} ({})", self.cells[title]? + 1, TITLES[title]))
        });
        named.unwrap_or_default()
    }

    /// The header's cells up to its last title.
    pub(super) fn width(&self) -> usize {
        self.width
    }

    /// The ID and the name that a row has if its cells are where they should be.
    pub(super) fn id_and_name<'a>(&self, cells: &'a StringRecord) -> [&'a str; 2] {
        [ID, NAME]
            .map(|title| self.cells[title].and_then(|at| cells.get(at)).unwrap_or_default().trim())
    }

    /// The number of cells up to the last that is always read.
    pub(super) fn cells_read(&self) -> usize {
        self.layout().iter().flatten().max().map_or(0, |last| last + 1)
    }

    /// No name or comment has a line that looks like a whole row.
    pub(super) fn has_swallowed_rows(&self, cells: &StringRecord) -> bool {
        let is_row = |line: &str| {
            line.bytes().filter(|&byte| byte == self.delimiter).count() + 1 >= self.cells_read()
                && cells::prefixes(line).is_err()
        };
        cells.iter().any(|cell| cell.lines().skip(1).any(is_row))
    }

    pub(super) fn read(&self, cells: &StringRecord) -> Result<Entry, Finding> {
        let next = self.cells_read();
        if self.has_swallowed_rows(cells) {
            return Err(Finding::of_row(OPEN_QUOTE));
        }
        let mut entry = self.read_as(cells, &self.layout());
        self.read_further_columns(cells, &mut entry);
        let len = cells.len();
        let width = self.width;
        if len < width {
            return self.read_short(cells, entry);
        }
        // A comma too many moves a rate to the next column, or else lies in a comment beyond them all.
        let has_spilled = cells
            .get(next)
            .is_some_and(|cell| matches!(cells::rate(cell, self.delimiter), Ok(Some(_))));
        let has_more = cells.iter().skip(width).any(|cell| !cell.trim().is_empty());
        if (len > self.padded_width && has_spilled) || (has_more && !entry.is_sound()) {
            let remedy = format!(
                "put quotes around any cell that has a `{}`, with no space before them",
                char::from(self.delimiter).escape_default()
            );
            return Err(Finding::of_row(format!(
                "it has {len} cells, and the header {width}; {remedy}"
            )));
        }
        if has_spilled && next + 1 >= width {
            let doubt = "its last cell is a number, as if the rates had moved by one; check them";
            entry.doubts.push(Finding::of_row(doubt));
        }
        Ok(entry)
    }

    /// `plain` is the row as if it lacked only its last cells.
    fn read_short(&self, cells: &StringRecord, plain: Entry) -> Result<Entry, Finding> {
        let mut layouts = Vec::new();
        self.shorten(self.layout(), 0, self.width - cells.len(), &mut layouts);
        let is_plausible = |entry: &Entry| {
            entry.is_sound() && entry.prefixes.iter().any(|column| !column.is_empty())
        };
        let others = layouts.iter().map(|layout| self.read_as(cells, layout)).filter(is_plausible);
        let mut readings: Vec<Entry> = others.collect();
        let found = self.found();
        // The further columns may lie among the cells that the row lacks.
        let mut is_clear = !found.nodes && !found.sqm && !found.suspended;
        if is_plausible(&plain) || readings.is_empty() {
            readings.insert(0, plain);
            is_clear = true;
        }
        // A cell that is empty only in some other layout is no sign of a row without an ID.
        if readings.iter().any(|reading| !reading.id.is_empty()) {
            readings.retain(|reading| !reading.id.is_empty());
        }
        let first = readings.swap_remove(0);
        let agrees = |other: &Entry| {
            (&other.id, other.prefixes.concat(), &other.plans)
                == (&first.id, first.prefixes.concat(), &first.plans)
        };
        if is_clear && readings.iter().all(agrees) {
            return Ok(first);
        }
        let len = cells.len();
        let width = self.width;
        Err(Finding::of_row(format!(
            "it has {len} cells, and the header {width}, and can be read in two ways; add the empty cells"
        )))
    }

    /// Adds each layout that leaves out up to `count` of the unused columns from `from` on.
    fn shorten(&self, layout: Layout, from: usize, count: usize, found: &mut Vec<Layout>) {
        let is_used = |at: usize| layout.contains(&Some(at));
        let end = layout.iter().flatten().max().copied().unwrap_or(0);
        // Of unused columns side by side, it does not matter which goes.
        for at in
            (from..end).filter(|&at| count > 0 && !is_used(at) && (at == from || is_used(at - 1)))
        {
            if found.len() < MAX_LAYOUTS {
                let shorter = layout.map(|cell| cell.map(|cell| cell - usize::from(cell > at)));
                found.push(shorter);
                self.shorten(shorter, at, count - 1, found);
            }
        }
    }

    fn read_further_columns(&self, cells: &StringRecord, entry: &mut Entry) {
        let cell = |title: usize| {
            self.cells[title].and_then(|at| cells.get(at)).unwrap_or_default().trim()
        };
        entry.nodes = NODES.map(|title| cell(title).to_owned());
        match cells::queues(cell(SQM)) {
            Ok(queues) => entry.queues = queues,
            Err(fault) => entry.faults.push(Finding::in_column(SQM, fault)),
        }
        match cells::yes_or_no(cell(SUSPENDED)) {
            Ok(is_suspended) => entry.is_suspended = is_suspended,
            Err(fault) => entry.faults.push(Finding::in_column(SUSPENDED, fault)),
        }
        let devices = DEVICES.into_iter().flat_map(|title| cell(title).split(DEVICE_SEPARATOR));
        entry.devices = devices.filter(|word| !word.is_empty()).map(str::to_owned).collect();
    }

    fn read_as(&self, cells: &StringRecord, layout: &Layout) -> Entry {
        let cell =
            |title: usize| layout[title].and_then(|at| cells.get(at)).unwrap_or_default().trim();
        let mut faults = Vec::new();
        if let Err(fault) = cells::check_id(cell(ID)) {
            faults.push(Finding::in_column(ID, fault));
        }
        let mut prefixes = [Vec::new(), Vec::new()];
        for (column, title) in prefixes.iter_mut().zip(ADDRESSES) {
            match cells::prefixes(cell(title)) {
                Ok(read) => *column = read,
                Err(fault) => faults.push(Finding::in_column(title, fault)),
            }
        }

        let mut rate_faults = Vec::new();
        let mut doubts = Vec::new();
        let mut plans = Vec::new();
        for (min_title, max_title) in MIN.into_iter().zip(MAX) {
            let min = cells::rate(cell(min_title), self.delimiter);
            let max = cells::rate(cell(max_title), self.delimiter)
                .and_then(|max| max.ok_or_else(|| NO_MAXIMUM.to_owned()));
            if let (Ok(min), Ok(max)) = (&min, &max) {
                if *min > Some(*max) {
                    let doubt = "it is above the maximum, which so counts as both";
                    doubts.push(Finding::in_column(min_title, doubt));
                }
                plans.push(RatePlan::new(*min, *max));
            }
            if let Err(fault) = min {
                rate_faults.push(Finding::in_column(min_title, fault));
            }
            if let Err(fault) = max {
                rate_faults.push(Finding::in_column(max_title, fault));
            }
        }
        let plans = match plans[..] {
            [download, upload] => Ok([download, upload]),
            _ => Err(rate_faults),
        };
        Entry {
            id: cell(ID).into(),
            name: cell(NAME).into(),
            prefixes,
            plans,
            nodes: NodeCells::default(),
            queues: [None; 2],
            is_suspended: false,
            devices: Vec::new(),
            faults,
            doubts,
        }
    }
}
