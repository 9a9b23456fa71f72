//! Finds the first matching rule without visiting the rules.
//!
//! Each field that the table uses is a column, whose index maps the packet's value to a row.
//! The row names the first rule that tests only this field and accepts the value. Rules that test
//! several fields lie in blocks of 64, and the row has a bit for each of them: ANDing the columns'
//! words leaves the rules that match. A summary word in each row rules out most blocks unseen.
//! A column that only such rules test is consulted only for the packets that the others leave in doubt.
//!
//! Unlike a tuple space, this takes lists and ranges as they are, and its cost does not grow with
//! the number of prefix lengths.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::BURST;
use super::index::{Index, Runs};
use super::key::{Depth, Fields, Key, bit};
use super::rule::{Field, Rule};
use super::spans::{Point, Spans};
use crate::plane::config::ConfigError;

const MAX_BYTES: usize = 512 << 20;
/// Up to this many sets of fields get blocks of their own, which keeps the summaries sharp.
const MAX_SEPARATE_SHAPES: usize = 48;
const FIELDS: usize = Field::ALL.len();

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Row {
    /// A bit for each group of blocks in which a rule accepts the value.
    summary: u64,
    single: u32,
    /// Where its words start: one for each block that tests this field.
    words: u32,
}

#[derive(Debug)]
struct Column {
    field: Field,
    index: Index,
    rows: Vec<Row>,
    runs: Runs,
    /// Whether a rule tests this field alone.
    decides: bool,
    /// Whether a block tests it.
    narrows: bool,
}

#[derive(Debug)]
struct Block {
    /// The rule of each bit, in order. The rest, and one beyond, hold "no rule".
    rules: [u32; 65],
    /// Each column that it tests, in order, and the place of its word among those of that column's rows.
    terms: Vec<(usize, u32)>,
}

impl Block {
    fn tests(&self, column: usize) -> bool {
        self.terms.iter().any(|&(own, _)| own == column)
    }
}

#[derive(Debug)]
pub(crate) struct Classifier {
    columns: Vec<Column>,
    /// How many of the first columns are consulted for every packet.
    eager: usize,
    blocks: Vec<Block>,
    words: Vec<u64>,
    blocks_per_group: usize,
    all_groups: u64,
    /// The first rule without conditions, or else the number of rules, which means "no rule".
    fallback: u32,
}

/// Working space for one burst.
#[derive(Debug, Default)]
pub(crate) struct Scratch {
    summaries: [u64; BURST],
    /// For each column.
    rows: [[u32; BURST]; FIELDS],
    /// The result: each packet's rule, or the number of rules.
    pub(crate) rules: [u32; BURST],
}

fn values(rule: &Rule, field: Field) -> Option<Spans> {
    rule.conditions.iter().find(|(own, _)| *own == field).map(|(_, values)| Spans::of(values))
}

/// The set of fields that a rule tests.
fn shape(rule: &Rule) -> u32 {
    rule.conditions.iter().map(|&(field, _)| 1 << field as u32).sum()
}

/// The rules that test several fields, in blocks of like rules.
fn pack(rules: &[Rule]) -> Vec<Vec<u32>> {
    let of = |index: &u32| shape(&rules[*index as usize]);
    let mut several: Vec<u32> =
        (0..rules.len() as u32).filter(|index| of(index).count_ones() > 1).collect();
    several.sort_by_key(of);
    let mut alike: Vec<&[u32]> = several.chunk_by(|a, b| of(a) == of(b)).collect();
    if alike.len() > MAX_SEPARATE_SHAPES {
        alike = vec![&several];
    }
    let mut blocks: Vec<Vec<u32>> =
        alike.iter().flat_map(|rules| rules.chunks(64)).map(Vec::from).collect();
    blocks.iter_mut().for_each(|block| block.sort_unstable());
    blocks
}

impl Classifier {
    pub(crate) fn new(rules: &[Rule]) -> Result<Self, ConfigError> {
        let (none, packed) = (rules.len() as u32, pack(rules));
        let block = |members: &Vec<u32>| Block {
            rules: std::array::from_fn(|bit| members.get(bit).copied().unwrap_or(none)),
            terms: Vec::new(),
        };
        let blocks_per_group = packed.len().div_ceil(64).max(1);
        let groups = packed.len().div_ceil(blocks_per_group) as u32;
        let mut classifier = Self {
            columns: Vec::new(),
            eager: 0,
            blocks: packed.iter().map(block).collect(),
            words: Vec::new(),
            blocks_per_group,
            all_groups: u64::MAX.checked_shr(64 - groups).unwrap_or(0),
            fallback: rules
                .iter()
                .position(|rule| rule.conditions.is_empty())
                .map_or(none, |at| at as u32),
        };
        let used = rules.iter().fold(0, |used, rule| used | shape(rule));
        let mut index_bytes = 0;
        for &field in Field::ALL.iter().filter(|&&field| used & 1 << field as u32 != 0) {
            let (rows, runs) = classifier.sweep(field, rules, &packed).ok_or_else(too_large)?;
            index_bytes += Index::size_bound(field, &runs);
            if index_bytes + size_of_val(&classifier.words[..]) > MAX_BYTES {
                return Err(too_large());
            }
            let index = Index::new(field, &runs, rows.len());
            let decides = rows.iter().any(|row| row.single != u32::MAX);
            let narrows =
                classifier.blocks.iter().any(|block| block.tests(classifier.columns.len()));
            classifier.columns.push(Column { field, index, rows, runs, decides, narrows });
        }
        classifier.order_columns();
        Ok(classifier)
    }

    /// Puts first the columns that alone decide a rule, and the cheapest one of each block that has none of those.
    fn order_columns(&mut self) {
        let all = || self.columns.iter().enumerate();
        let mut is_eager: Vec<bool> = all().map(|(_, column)| column.decides).collect();
        for block in &self.blocks {
            let tested = || all().filter(|&(number, _)| block.tests(number));
            // More runs of values tell more packets apart.
            let best = tested().min_by_key(|&(number, column)| {
                (!is_eager[number], column.index.cost(), Reverse(column.runs.0.len()))
            });
            best.into_iter().for_each(|(number, _)| is_eager[number] = true);
        }
        let mut columns: Vec<(usize, Column)> = self.columns.drain(..).enumerate().collect();
        columns.sort_by_key(|&(number, _)| !is_eager[number]);
        for block in &mut self.blocks {
            for (number, _) in &mut block.terms {
                *number = columns.iter().take_while(|(old, _)| old != number).count();
            }
            block.terms.sort_unstable();
        }
        self.columns = columns.into_iter().map(|(_, column)| column).collect();
        self.eager = is_eager.into_iter().filter(|&is_eager| is_eager).count();
    }

    /// Walks up through `field`'s values, making a row wherever the set of accepting rules changes.
    /// Gives up if the rows take too much memory.
    fn sweep(
        &mut self,
        field: Field,
        rules: &[Rule],
        packed: &[Vec<u32>],
    ) -> Option<(Vec<Row>, Runs)> {
        enum Change {
            Single(u32),
            Bit(usize, u64),
        }
        let mut changes: Vec<(Point, Change)> = Vec::new();
        let edges = |spans: Spans| spans.0.into_iter().flat_map(|(start, end)| [start, end]);
        for (index, rule) in (0..).zip(rules).filter(|(_, rule)| rule.conditions.len() == 1) {
            changes.extend(
                values(rule, field)
                    .into_iter()
                    .flat_map(edges)
                    .map(|at| (at, Change::Single(index))),
            );
        }

        // For each block that tests the field: its word as it stands, and its group's bit.
        let (mut words, mut groups, mut untested) = (Vec::new(), Vec::new(), 0);
        for (number, members) in packed.iter().enumerate() {
            let group = 1_u64 << (number / self.blocks_per_group);
            let tests: Vec<Option<Spans>> =
                members.iter().map(|&rule| values(&rules[rule as usize], field)).collect();
            if tests.iter().all(Option::is_none) {
                untested |= group;
                continue;
            }
            let (place, mut word) = (words.len(), 0);
            for (bit, test) in tests.into_iter().enumerate() {
                word |= u64::from(test.is_none()) << bit;
                changes.extend(
                    test.into_iter().flat_map(edges).map(|at| (at, Change::Bit(place, 1 << bit))),
                );
            }
            self.blocks[number].terms.push((self.columns.len(), place as u32));
            words.push(word);
            groups.push(group);
        }
        changes.sort_unstable_by_key(|&(at, _)| at);

        let (mut rows, mut runs, mut singles) = (Vec::new(), Vec::new(), BTreeSet::new());
        let (mut known_words, mut known_rows) = (FxHashMap::default(), FxHashMap::default());
        let mut changes = changes.into_iter().peekable();
        let mut at = Point::Absent;
        while at != Point::End {
            while let Some((_, change)) = changes.next_if(|&(next, _)| next == at) {
                match change {
                    Change::Single(rule) => _ = singles.remove(&rule) || singles.insert(rule),
                    Change::Bit(place, bit) => words[place] ^= bit,
                }
            }
            let (start, summary) = *known_words.entry(words.clone()).or_insert_with(|| {
                let start = self.words.len() as u32;
                self.words.extend(&words);
                let live = words.iter().zip(&groups).filter(|&(&word, _)| word != 0);
                (start, live.fold(untested, |summary, (_, group)| summary | group))
            });
            if size_of_val(&self.words[..]) > MAX_BYTES {
                return None;
            }
            let row =
                Row { summary, single: singles.first().copied().unwrap_or(u32::MAX), words: start };
            let number = *known_rows.entry(row).or_insert_with(|| {
                rows.push(row);
                rows.len() as u32 - 1
            });
            runs.push((at, number));
            at = changes.peek().map_or(Point::End, |&(next, _)| next);
        }
        Some((rows, Runs(runs)))
    }

    pub(crate) fn fields(&self) -> impl Iterator<Item = Field> {
        self.columns.iter().map(|column| column.field)
    }

    /// Whether it takes longer than a look-up in a cache.
    pub(crate) fn is_costly(&self) -> bool {
        self.columns.iter().map(|column| 1 + column.index.cost()).sum::<u8>() > 4
    }

    pub(crate) fn depth(&self) -> Depth {
        self.columns.iter().map(|column| Depth::of(column.field)).max().unwrap_or(Depth::Link)
    }

    /// Classifies a burst into `scratch.rules`, a column and a memory access at a time, so that
    /// the look-ups of different packets overlap.
    #[inline(never)]
    pub(crate) fn classify(&self, keys: &[Key], scratch: &mut Scratch) {
        let Scratch { summaries, rows, rules } = scratch;
        let (count, keys) = (keys.len().min(BURST), &keys[..keys.len().min(BURST)]);
        let (some_lack, all_lack) = keys
            .iter()
            .fold((0, Fields::MAX), |(some, all), key| (some | key.lacks(), all & key.lacks()));
        // A field that no packet has is looked up once, unless it is an address: that may be IPv6's.
        let is_unused =
            |column: &Column| all_lack & bit(column.field) != 0 && column.field.largest().is_some();
        let eager = &self.columns[..self.eager];
        let (mut rule, mut summary) = (self.fallback, self.all_groups);
        for (column, rows) in eager.iter().zip(&mut *rows).filter(|(column, _)| is_unused(column)) {
            let row = column.rows[column.index.absent as usize];
            (rule, summary, *rows) =
                (rule.min(row.single), summary & row.summary, [column.index.absent; BURST]);
        }
        (*rules, *summaries) = ([rule; BURST], [summary; BURST]);

        for (column, rows) in eager.iter().zip(&mut *rows).filter(|(column, _)| !is_unused(column))
        {
            let (index, table, rows) = (&column.index, &column.rows[..], &mut rows[..count]);
            let all_have_it = some_lack & bit(column.field) == 0;
            let mut decide =
                |at: usize, row: u32| rules[at] = rules[at].min(table[row as usize].single);
            let mut narrow = |at: usize, row: u32| summaries[at] &= table[row as usize].summary;
            match (column.decides, column.narrows) {
                (true, false) => index.look_up(keys, all_have_it, rows, decide),
                (false, true) => index.look_up(keys, all_have_it, rows, narrow),
                _ => index.look_up(keys, all_have_it, rows, |at, row| {
                    decide(at, row);
                    narrow(at, row);
                }),
            }
        }

        let mut in_doubt =
            summaries.iter().rev().fold(0, |bits, &summary| 2 * bits + u64::from(summary != 0))
                & !(u64::MAX << count);
        while in_doubt != 0 {
            let at = in_doubt.trailing_zeros() as usize % BURST;
            let row = |number: usize, column: &Column| {
                if number < self.eager { rows[number][at] } else { column.index.row(&keys[at]) }
            };
            rules[at] = rules[at].min(self.first_of_several(summaries[at], row));
            in_doubt &= in_doubt - 1;
        }
    }

    /// The first matching rule in the groups of `summary`. `row` gives each column's row.
    #[inline(always)]
    fn first_of_several(&self, mut summary: u64, row: impl Fn(usize, &Column) -> u32) -> u32 {
        let mut first = u32::MAX;
        while summary != 0 {
            let start = summary.trailing_zeros() as usize * self.blocks_per_group;
            for block in &self.blocks[start..self.blocks.len().min(start + self.blocks_per_group)] {
                let mut matching = u64::MAX;
                for &(number, place) in &block.terms {
                    let column = &self.columns[number];
                    matching &= self.words
                        [(column.rows[row(number, column) as usize].words + place) as usize];
                    if matching == 0 {
                        break;
                    }
                }
                first = first.min(block.rules[matching.trailing_zeros() as usize]);
            }
            summary &= summary - 1;
        }
        first
    }

    /// The first rule that matches these values, one for each field.
    pub(crate) fn classify_point(&self, point: &[Point]) -> u32 {
        let (mut first, mut summary, mut rows) = (self.fallback, self.all_groups, [0; FIELDS]);
        for (column, number) in self.columns.iter().zip(&mut rows) {
            *number = column.runs.row(point[column.field as usize]);
            let row = column.rows[*number as usize];
            (first, summary) = (first.min(row.single), summary & row.summary);
        }
        first.min(self.first_of_several(summary, |number, _| rows[number]))
    }
}

fn too_large() -> ConfigError {
    ConfigError::new(
        "rule",
        format!("the table would take over {} MiB once compiled; split it", MAX_BYTES >> 20),
    )
}
