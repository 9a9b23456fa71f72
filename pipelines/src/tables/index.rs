//! Maps one field's value to its row, by the structure that fits the field.

use rustc_hash::FxHashMap;

use super::key::absent;
use super::spans::Point;
use super::{Field, Key};
use crate::parse::ip::Family;

/// A field's values in runs: each starts at its point, lasts until the next, and has one row.
/// The first starts at [`Point::Absent`].
#[derive(Debug)]
pub(super) struct Runs(pub(super) Vec<(Point, u32)>);

impl Runs {
    pub(super) fn row(&self, point: Point) -> u32 {
        self.0[self.0.partition_point(|&(start, _)| start <= point).saturating_sub(1)].1
    }

    /// The row that all numbers from `first` to `last` have, if it is the same one.
    fn uniform(&self, first: u64, last: u64) -> Option<u32> {
        let next = self.0.partition_point(|&(start, _)| start <= Point::Number(first));
        self.0
            .get(next)
            .is_none_or(|&(start, _)| start > Point::Number(last))
            .then(|| self.0[next - 1].1)
    }
}

#[derive(Debug)]
pub(super) enum Index {
    /// An entry for each value of a short field, and a last one for its absence.
    Direct(Box<[u32]>),
    /// MAC addresses, with the row of all those that no rule names.
    Hash { rows: FxHashMap<u64, u32>, other: u32 },
    /// IP addresses: a trie for IPv4, and a binary search over the runs for IPv6.
    Prefix { v4: Trie, v6: Box<[(u128, u32)]>, absent: u32 },
}

impl Index {
    pub(super) fn new(field: Field, runs: &Runs, rows: usize) -> Self {
        let no_field = runs.row(Point::Absent);
        match field.largest() {
            Some(largest @ ..=0xffff) => Self::Direct(
                (0..=largest)
                    .map(|value| runs.row(Point::Number(value)))
                    .chain([no_field])
                    .collect(),
            ),
            Some(_) => {
                // Rules name single addresses, so all else has the row of a value that none can name.
                let other = runs.row(Point::V6(0));
                let named = runs.0.windows(2).filter_map(|pair| match *pair {
                    [(Point::Number(first), row), (Point::Number(end), _)] if row != other => {
                        Some((first..end).map(move |address| (address, row)))
                    }
                    _ => None,
                });
                Self::Hash {
                    rows: named.flatten().chain([(absent(field), no_field)]).collect(),
                    other,
                }
            }
            None => {
                let starts = runs.0.iter().filter_map(|&(start, row)| match start {
                    Point::V6(start @ 1..) => Some((start, row)),
                    _ => None,
                });
                let v6 = [(0, runs.row(Point::V6(0)))].into_iter().chain(starts).collect();
                Self::Prefix { v4: Trie::new(runs, rows), v6, absent: no_field }
            }
        }
    }

    /// The bytes that it may take beyond a fixed amount, known before it is built.
    pub(super) fn size_bound(field: Field, runs: &Runs) -> usize {
        if field.largest().is_some() {
            return 0;
        }
        let numbers = runs.0.iter().filter_map(|&(start, _)| match start {
            Point::Number(start) if start % 256 != 0 => Some(start >> 8),
            _ => None,
        });
        let mut leaves: Vec<u64> = numbers.collect();
        leaves.dedup();
        (leaves.len() + runs.0.len().min(1 << 16)) * 1024
    }

    /// Calls `found` with the place of each key in `keys`, and its row.
    #[inline(always)]
    pub(super) fn look_up(&self, field: Field, keys: &[Key], mut found: impl FnMut(usize, u32)) {
        let side = usize::from(matches!(field, Field::DstMac | Field::DstIp));
        let keys = keys.iter().enumerate();
        match self {
            Self::Direct(rows) => {
                let number = (field as usize).min(Field::DstPort as usize);
                keys.for_each(|(at, key)| found(at, rows[key.numbers[number] as usize]));
            }
            Self::Hash { rows, other } => {
                keys.for_each(|(at, key)| found(at, *rows.get(&key.macs[side]).unwrap_or(other)));
            }
            Self::Prefix { v4, v6, absent } => keys.for_each(|(at, key)| {
                let address = key.addresses[side];
                let row = match key.family {
                    Some(Family::V4) => v4.row(address as u32),
                    Some(Family::V6) => {
                        v6[v6.partition_point(|&(start, _)| start <= address).saturating_sub(1)].1
                    }
                    None => *absent,
                };
                found(at, row);
            }),
        }
    }
}

/// A trie over 16, 8 and 8 bits of an IPv4 address.
///
/// A cell is a row, or `NODE` plus the place of 256 further cells. The cell whose place is a row's
/// number holds that row, so every look-up can take three steps, with no branch to mispredict.
#[derive(Debug)]
pub(super) struct Trie {
    cells: Box<[u32]>,
    root: u32,
}

const NODE: u32 = 1 << 31;

impl Trie {
    fn new(runs: &Runs, rows: usize) -> Self {
        let mut cells: Vec<u32> = (0..rows as u32).collect();
        let root = Self::add_node(&mut cells, runs, 0, 1 << 16, 16);
        Self { cells: cells.into(), root }
    }

    /// Adds `count` cells, each for 2^`shift` addresses from `first` on. Returns their place.
    fn add_node(cells: &mut Vec<u32>, runs: &Runs, first: u64, count: usize, shift: u32) -> u32 {
        let place = cells.len();
        cells.resize(place + count, 0);
        for n in 0..count {
            let start = first + ((n as u64) << shift);
            cells[place + n] = match runs.uniform(start, start + (1 << shift) - 1) {
                Some(row) => row,
                None => NODE | Self::add_node(cells, runs, start, 256, shift - 8),
            };
        }
        place as u32
    }

    #[inline(always)]
    fn row(&self, address: u32) -> u32 {
        let step = |cell: u32, byte: u32| {
            let if_node = (cell.cast_signed() >> 31).cast_unsigned();
            self.cells[((cell & !NODE) + (byte & 0xff & if_node)) as usize]
        };
        step(step(self.cells[(self.root + (address >> 16)) as usize], address >> 8), address)
    }
}
