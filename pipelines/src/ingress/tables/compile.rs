//! Builds a [`Classifier`] from a table's rules. Its file explains the structure.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};

use super::classifier::{Block, Column, NO_RULE, RULES_PER_BLOCK, Row, Term};
use super::index::{Index, Run, Runs};
use super::spans::{Point, Spans};
use super::{Classifier, Field, Rule};
use crate::base::{ConfigError, Hasher};

const MAX_BYTES: usize = 512 << 20;
/// Up to this many sets of fields get blocks of their own, which keeps the summaries sharp.
const MAX_SEPARATE_FIELD_SETS: usize = 48;
/// A summary has a bit for each group of blocks.
const MAX_GROUPS: usize = 64;

pub(super) fn compile(rules: &[Rule]) -> Result<Classifier, ConfigError> {
    let members = group_into_blocks(rules);
    let no_match = rules.len() as u32;
    let new_block = |members: &Vec<u32>| Block {
        rules: std::array::from_fn(|bit| members.get(bit).copied().unwrap_or(no_match)),
        terms: Vec::new(),
    };
    let blocks_per_group = members.len().div_ceil(MAX_GROUPS).max(1);
    let groups = members.len().div_ceil(blocks_per_group) as u32;
    let unconditional = rules.iter().position(|rule| rule.conditions.is_empty());
    let mut classifier = Classifier {
        columns: Vec::new(),
        eager_columns: 0,
        blocks: members.iter().map(new_block).collect(),
        words: Vec::new(),
        blocks_per_group,
        all_groups: u64::MAX.checked_shr(64 - groups).unwrap_or(0),
        fallback: unconditional.map_or(no_match, |index| index as u32),
    };

    let mut sweeps = Vec::new();
    for &field in Field::ALL {
        if rules.iter().any(|rule| fields_of(rule) & 1 << field as u32 != 0) {
            let mut sweep = Sweep::new(field, rules);
            sweep.add_blocks(&mut classifier, sweeps.len(), &members);
            sweep.toggles.sort_unstable_by_key(|&(point, _)| point);
            sweeps.push(sweep);
        }
    }

    // The words grow with the square of the rules, so they are counted before any is stored.
    let words: usize = sweeps.iter().map(Sweep::count_words).sum();
    let index_bytes = sweeps.iter().map(|sweep| Index::size_bound(sweep.field, &sweep.starts()));
    if words * size_of::<u64>() + index_bytes.sum::<usize>() > MAX_BYTES {
        let message =
            format!("the table would take over {} MiB once compiled; split it", MAX_BYTES >> 20);
        return Err(ConfigError::new("rule", message));
    }
    classifier.words.reserve_exact(words);

    for sweep in sweeps {
        let field = sweep.field;
        let has_blocks = !sweep.words.is_empty();
        let (rows, runs) = sweep.run(&mut classifier.words);
        let index = Index::new(field, &runs, rows.len());
        let has_single_rules = rows.iter().any(|row| row.single_rule != NO_RULE);
        classifier.columns.push(Column { field, index, rows, runs, has_single_rules, has_blocks });
    }
    put_eager_columns_first(&mut classifier);
    Ok(classifier)
}

/// A bit for each field that a rule tests. It names each only once.
fn fields_of(rule: &Rule) -> u32 {
    rule.conditions.iter().map(|&(field, _)| 1 << field as u32).sum()
}

/// What a rule accepts in `field`, or `None` if it does not test that.
fn accepted_values(rule: &Rule, field: Field) -> Option<Spans> {
    let (_, values) = rule.conditions.iter().find(|(tested, _)| *tested == field)?;
    Some(Spans::of(values))
}

/// The rules that test several fields, in blocks of like rules. Each block is in the table's order.
fn group_into_blocks(rules: &[Rule]) -> Vec<Vec<u32>> {
    let fields = |index: &u32| fields_of(&rules[*index as usize]);
    let mut several: Vec<u32> =
        (0..rules.len() as u32).filter(|index| fields(index).count_ones() > 1).collect();
    several.sort_by_key(fields);
    let mut alike: Vec<&[u32]> = several.chunk_by(|a, b| fields(a) == fields(b)).collect();
    if alike.len() > MAX_SEPARATE_FIELD_SETS {
        alike = vec![&several];
    }
    let mut blocks: Vec<Vec<u32>> =
        alike.iter().flat_map(|rules| rules.chunks(RULES_PER_BLOCK)).map(Vec::from).collect();
    for block in &mut blocks {
        block.sort_unstable();
    }
    blocks
}

/// Puts first the columns that alone decide a rule, and the cheapest one of each block that has none of those.
fn put_eager_columns_first(classifier: &mut Classifier) {
    let columns = &classifier.columns;
    let mut is_eager: Vec<bool> = columns.iter().map(|column| column.has_single_rules).collect();
    for block in &classifier.blocks {
        // More runs of values tell more packets apart.
        let best = block.terms.iter().map(|term| term.column).min_by_key(|&index| {
            (!is_eager[index], columns[index].index.cost(), Reverse(columns[index].runs.0.len()))
        });
        if let Some(index) = best {
            is_eager[index] = true;
        }
    }

    let mut sorted: Vec<(usize, Column)> = classifier.columns.drain(..).enumerate().collect();
    sorted.sort_by_key(|&(old_index, _)| !is_eager[old_index]);
    let mut new_indexes = vec![0; sorted.len()];
    for (old_index, column) in sorted {
        new_indexes[old_index] = classifier.columns.len();
        classifier.columns.push(column);
    }
    for block in &mut classifier.blocks {
        for term in &mut block.terms {
            term.column = new_indexes[term.column];
        }
        block.terms.sort_unstable();
    }
    classifier.eager_columns = is_eager.iter().filter(|&&is_eager| is_eager).count();
}

/// A rule begins or ceases to accept the field's values.
enum Toggle {
    /// A rule that tests only this field.
    SingleRule(u32),
    /// A rule of a block, by the block's word and its own bit in that.
    BlockRule { word: usize, bit: u64 },
}

/// A walk up through one field's values, which makes a row wherever the set of accepting rules changes.
struct Sweep<'a> {
    field: Field,
    rules: &'a [Rule],
    toggles: Vec<(Point, Toggle)>,
    /// The rules with this one condition that accept the current value.
    single_rules: BTreeSet<u32>,
    /// For each block that tests the field: its rules that accept the current value, and its group's bit.
    words: Vec<u64>,
    group_bits: Vec<u64>,
    /// The groups with a block that does not test the field, and so accepts every value.
    untested_groups: u64,
}

impl<'a> Sweep<'a> {
    fn new(field: Field, rules: &'a [Rule]) -> Self {
        let mut toggles = Vec::new();
        for (index, rule) in (0..).zip(rules) {
            if rule.conditions.len() == 1
                && let Some(values) = accepted_values(rule, field)
            {
                toggles.extend(values.edges().map(|edge| (edge, Toggle::SingleRule(index))));
            }
        }
        Self {
            field,
            rules,
            toggles,
            single_rules: BTreeSet::new(),
            words: Vec::new(),
            group_bits: Vec::new(),
            untested_groups: 0,
        }
    }

    /// Adds the rules of the blocks, and gives each block that tests the field a term for its `column`.
    fn add_blocks(&mut self, classifier: &mut Classifier, column: usize, members: &[Vec<u32>]) {
        for (index, (block, members)) in classifier.blocks.iter_mut().zip(members).enumerate() {
            let group_bit = 1 << (index / classifier.blocks_per_group);
            let accepted = |&rule: &u32| accepted_values(&self.rules[rule as usize], self.field);
            let tests: Vec<Option<Spans>> = members.iter().map(accepted).collect();
            if tests.iter().all(Option::is_none) {
                self.untested_groups |= group_bit;
                continue;
            }
            let word = self.words.len();
            let mut accept_all = 0;
            for (place, test) in tests.iter().enumerate() {
                let bit = 1 << place;
                match test {
                    Some(values) => {
                        let toggle = |edge| (edge, Toggle::BlockRule { word, bit });
                        self.toggles.extend(values.edges().map(toggle));
                    }
                    None => accept_all |= bit,
                }
            }
            block.terms.push(Term { column, word: word as u32 });
            self.words.push(accept_all);
            self.group_bits.push(group_bit);
        }
    }

    /// The first value of each run, in order.
    fn starts(&self) -> Vec<Point> {
        let mut starts = vec![Point::Absent];
        starts.extend(self.toggles.iter().map(|&(point, _)| point).filter(|&at| at != Point::End));
        starts.dedup();
        starts
    }

    /// Each run's first value, with a hash of the words that it has.
    fn hashed_starts(&self) -> impl Iterator<Item = (Point, u64)> {
        let hasher = Hasher::new(0);
        let mut toggles = self.toggles.iter().peekable();
        let mut hash = 0;
        self.starts().into_iter().map(move |start| {
            while let Some((_, toggle)) = toggles.next_if(|&&(point, _)| point == start) {
                if let Toggle::BlockRule { word, bit } = *toggle {
                    hash ^= hasher.hash(word as u64, bit);
                }
            }
            (start, hash)
        })
    }

    /// The words that [`run`](Self::run) stores. Runs that have the same ones share them.
    fn count_words(&self) -> usize {
        let different: FxHashSet<u64> = self.hashed_starts().map(|(_, hash)| hash).collect();
        different.len() * self.words.len()
    }

    /// Returns the different rows, and which values have each. Their words go into `all_words`.
    fn run(mut self, all_words: &mut Vec<u64>) -> (Vec<Row>, Runs) {
        let starts: Vec<_> = self.hashed_starts().collect();
        let mut toggles = std::mem::take(&mut self.toggles).into_iter().peekable();
        let mut rows = Vec::new();
        let mut runs = Vec::new();
        let mut known_words: FxHashMap<u64, (u32, u64)> = FxHashMap::default();
        let mut known_rows = FxHashMap::default();

        for (start, hash) in starts {
            while let Some((_, toggle)) = toggles.next_if(|&(point, _)| point == start) {
                self.toggle(toggle);
            }
            let is_stored =
                |&(first, _): &(u32, u64)| all_words[first as usize..].starts_with(&self.words);
            if !known_words.get(&hash).is_some_and(is_stored) {
                known_words.insert(hash, (all_words.len() as u32, self.summary()));
                all_words.extend(&self.words);
            }
            let (first_word, summary) = known_words[&hash];

            let single_rule = self.single_rules.first().copied().unwrap_or(NO_RULE);
            let row = Row { summary, single_rule, first_word };
            let number = *known_rows.entry(row).or_insert_with(|| {
                rows.push(row);
                rows.len() as u32 - 1
            });
            runs.push(Run { start, row: number });
        }
        (rows, Runs(runs))
    }

    fn toggle(&mut self, toggle: Toggle) {
        match toggle {
            Toggle::SingleRule(rule) => {
                let was_accepting = self.single_rules.remove(&rule);
                if !was_accepting {
                    self.single_rules.insert(rule);
                }
            }
            Toggle::BlockRule { word, bit } => self.words[word] ^= bit,
        }
    }

    /// The groups in which some rule accepts the current value.
    fn summary(&self) -> u64 {
        let mut summary = self.untested_groups;
        for (&word, &group_bit) in self.words.iter().zip(&self.group_bits) {
            if word != 0 {
                summary |= group_bit;
            }
        }
        summary
    }
}
