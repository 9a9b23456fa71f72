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

use super::index::{Index, Runs};
use super::key::{FieldSet, bit};
use super::spans::Point;
use super::{Depth, Field, Key};
use crate::base::BURST;

const FIELDS: usize = Field::ALL.len();
pub(super) const RULES_PER_BLOCK: usize = 64;
/// It stands for a rule that comes after all others.
pub(super) const NO_RULE: u32 = u32::MAX;

/// Which rules accept some value of one field.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Row {
    /// A bit for each group of blocks in which a rule accepts the value.
    pub(super) summary: u64,
    /// The first rule that tests only this field and accepts the value, or [`NO_RULE`].
    pub(super) single_rule: u32,
    /// Where its words start among the classifier's: one for each block that tests this field.
    pub(super) first_word: u32,
}

#[derive(Debug)]
pub(super) struct Column {
    pub(super) field: Field,
    pub(super) index: Index,
    pub(super) rows: Vec<Row>,
    pub(super) runs: Runs,
    /// Whether a rule tests this field alone.
    pub(super) has_single_rules: bool,
    /// Whether a block tests it.
    pub(super) has_blocks: bool,
}

/// A block's test of one column.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Term {
    pub(super) column: usize,
    /// The place of the block's word among those of each row of that column.
    pub(super) word: u32,
}

/// Up to 64 rules that each test several fields.
#[derive(Debug)]
pub(super) struct Block {
    /// The rule of each bit, in order. The rest, and one beyond, hold the number of rules.
    pub(super) rules: [u32; RULES_PER_BLOCK + 1],
    /// In the order of the columns.
    pub(super) terms: Vec<Term>,
}

#[derive(Debug)]
pub(crate) struct Classifier {
    pub(super) columns: Vec<Column>,
    /// How many of the first columns are consulted for every packet.
    pub(super) eager_columns: usize,
    pub(super) blocks: Vec<Block>,
    /// The words of all rows. Each has a bit for each rule of a block that accepts the row's values.
    pub(super) words: Vec<u64>,
    pub(super) blocks_per_group: usize,
    /// The summary that rules out no group.
    pub(super) all_groups: u64,
    /// The first rule without conditions, or else the number of rules, which means that none matched.
    pub(super) fallback: u32,
}

/// Working space for one burst. Each list has an item for each packet.
#[derive(Debug, Default)]
pub(crate) struct Scratch {
    summaries: [u64; BURST],
    /// For each eager column.
    rows: [[u32; BURST]; FIELDS],
    /// The result: each packet's rule, or the number of rules.
    pub(crate) rules: [u32; BURST],
}

impl Classifier {
    pub(super) fn fields(&self) -> impl Iterator<Item = Field> {
        self.columns.iter().map(|column| column.field)
    }

    /// Whether it takes longer than a look-up in a cache.
    pub(super) fn is_costly(&self) -> bool {
        let cost: u8 = self.columns.iter().map(|column| 1 + column.index.cost()).sum();
        cost > 4
    }

    pub(crate) fn depth(&self) -> Depth {
        self.fields().map(Depth::of).max().unwrap_or(Depth::Link)
    }

    /// Classifies a burst into `scratch.rules`, a column and a memory access at a time, so that
    /// the look-ups of different packets overlap.
    #[inline(never)]
    pub(crate) fn classify(&self, keys: &[Key], scratch: &mut Scratch) {
        debug_assert!(keys.len() <= BURST);
        let keys = &keys[..keys.len().min(BURST)];
        self.look_up_eager_columns(keys, scratch);

        // The packets for which some block may still hold an earlier match, with a bit for each.
        let mut in_doubt = 0;
        for &summary in scratch.summaries.iter().rev() {
            in_doubt = in_doubt << 1 | u64::from(summary != 0);
        }
        for packet in set_bits(in_doubt & !(u64::MAX << keys.len())) {
            let packet = packet % BURST;
            let row_in = |index: usize, column: &Column| {
                if index < self.eager_columns {
                    scratch.rows[index][packet]
                } else {
                    column.index.row(&keys[packet])
                }
            };
            let in_blocks = self.first_in_blocks(scratch.summaries[packet], row_in);
            scratch.rules[packet] = scratch.rules[packet].min(in_blocks);
        }
    }

    /// Gives each packet its rows, its first rule among those with one condition, and its summary.
    #[inline(always)]
    fn look_up_eager_columns(&self, keys: &[Key], scratch: &mut Scratch) {
        let Scratch { summaries, rows, rules } = scratch;
        let columns = &self.columns[..self.eager_columns];
        let mut lacking_in_some = 0;
        let mut lacking_in_all = FieldSet::MAX;
        for key in keys {
            lacking_in_some |= key.lacking();
            lacking_in_all &= key.lacking();
        }
        // An address that is lacking may still be there, as IPv6's.
        let is_absent_from_all =
            |field: Field| lacking_in_all & bit(field) != 0 && field.largest().is_some();

        // A field that no packet has is looked up once for all.
        let mut common_rule = self.fallback;
        let mut common_summary = self.all_groups;
        for (column, rows) in columns.iter().zip(&mut *rows) {
            if is_absent_from_all(column.field) {
                let row = column.rows[column.index.absent as usize];
                common_rule = common_rule.min(row.single_rule);
                common_summary &= row.summary;
                *rows = [column.index.absent; BURST];
            }
        }
        *rules = [common_rule; BURST];
        *summaries = [common_summary; BURST];

        for (column, rows) in columns.iter().zip(&mut *rows) {
            if is_absent_from_all(column.field) {
                continue;
            }
            let rows = &mut rows[..keys.len()];
            let table = &column.rows[..];
            let all_have_field = lacking_in_some & bit(column.field) == 0;
            let mut take_rule = |packet: usize, row: u32| {
                rules[packet] = rules[packet].min(table[row as usize].single_rule);
            };
            let mut narrow =
                |packet: usize, row: u32| summaries[packet] &= table[row as usize].summary;
            // A loop for each case saves 16 instructions a packet, with 1,000 rules.
            match (column.has_single_rules, column.has_blocks) {
                (true, false) => column.index.look_up(keys, all_have_field, rows, take_rule),
                (false, true) => column.index.look_up(keys, all_have_field, rows, narrow),
                _ => column.index.look_up(keys, all_have_field, rows, |packet, row| {
                    take_rule(packet, row);
                    narrow(packet, row);
                }),
            }
        }
    }

    /// The first matching rule in the groups of `summary`. `row_in` gives the packet's row in a column.
    #[inline(always)]
    fn first_in_blocks(&self, summary: u64, row_in: impl Fn(usize, &Column) -> u32) -> u32 {
        let mut first = NO_RULE;
        for group in set_bits(summary) {
            let start = group * self.blocks_per_group;
            let end = self.blocks.len().min(start + self.blocks_per_group);
            for block in &self.blocks[start..end] {
                let mut matching = u64::MAX;
                for term in &block.terms {
                    let column = &self.columns[term.column];
                    let row = &column.rows[row_in(term.column, column) as usize];
                    matching &= self.words[(row.first_word + term.word) as usize];
                    if matching == 0 {
                        break;
                    }
                }
                first = first.min(block.rules[matching.trailing_zeros() as usize]);
            }
        }
        first
    }

    /// The first rule that matches these values, one for each field.
    pub(super) fn classify_point(&self, point: &[Point]) -> u32 {
        let row_in = |column: &Column| column.runs.row(point[column.field as usize]);
        let mut first = self.fallback;
        let mut summary = self.all_groups;
        let mut rows = [0; FIELDS];
        for (column, number) in self.columns.iter().zip(&mut rows) {
            *number = row_in(column);
            let row = column.rows[*number as usize];
            first = first.min(row.single_rule);
            summary &= row.summary;
        }
        first.min(self.first_in_blocks(summary, |index, _| rows[index]))
    }
}

/// The numbers of the bits that are set in `word`, from the lowest.
#[inline(always)]
fn set_bits(mut word: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        if word == 0 {
            return None;
        }
        let lowest = word.trailing_zeros() as usize;
        word &= word - 1;
        Some(lowest)
    })
}
