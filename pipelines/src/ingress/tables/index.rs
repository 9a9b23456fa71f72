//! Maps one field's value to its row, by the structure that fits the field.

use rustc_hash::FxHashMap;

use super::key::{Key, bit, in_word};
use super::rule::Field;
use super::spans::Point;

/// A field's values in runs: each starts at its point, lasts until the next, and has one row.
/// The first starts at [`Point::Absent`].
#[derive(Debug)]
pub(crate) struct Runs(pub(crate) Vec<(Point, u32)>);

impl Runs {
    pub(crate) fn row(&self, point: Point) -> u32 {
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
pub(crate) struct Index {
    field: Field,
    structure: Structure,
    /// The row of packets without the field.
    pub(crate) absent: u32,
}

#[derive(Debug)]
enum Structure {
    /// An entry for each value of the word that holds a short field.
    Direct(Box<[u32]>),
    /// MAC addresses, with the row of all those that no rule names.
    Hash { rows: FxHashMap<u64, u32>, other: u32 },
    /// IP addresses: a trie for IPv4, and a binary search over the runs for IPv6.
    Prefix { v4: Trie, v6: Box<[(u128, u32)]> },
}

impl Index {
    pub(crate) fn new(field: Field, runs: &Runs, rows: usize) -> Self {
        let structure = match field.largest() {
            Some(..=0xffff) => {
                let row = |word| runs.row(Point::Number(in_word(field, word).1));
                Structure::Direct((0..in_word(field, 0).0).map(row).collect())
            }
            Some(_) => {
                // Rules name single addresses, so all else has the row of a value that none can name.
                let other = runs.row(Point::V6(0));
                let named = runs.0.windows(2).filter_map(|pair| match *pair {
                    [(Point::Number(first), row), (Point::Number(end), _)] if row != other => {
                        Some((first..end).map(move |address| (address, row)))
                    }
                    _ => None,
                });
                Structure::Hash { rows: named.flatten().collect(), other }
            }
            None => {
                let starts = runs.0.iter().filter_map(|&(start, row)| match start {
                    Point::V6(start @ 1..) => Some((start, row)),
                    _ => None,
                });
                let v6 = [(0, runs.row(Point::V6(0)))].into_iter().chain(starts).collect();
                Structure::Prefix { v4: Trie::new(runs, rows), v6 }
            }
        };
        Self { field, structure, absent: runs.row(Point::Absent) }
    }

    /// The bytes that it may take beyond a fixed amount, known before it is built.
    pub(crate) fn size_bound(field: Field, runs: &Runs) -> usize {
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

    #[inline(never)]
    pub(crate) fn row(&self, key: &Key) -> u32 {
        let mut row = [0];
        self.look_up(
            std::slice::from_ref(key),
            key.lacks() & bit(self.field) == 0,
            &mut row,
            |_, _| (),
        );
        row[0]
    }

    /// Gives each item of `rows` the row of its key, and tells `found` of each.
    #[inline(always)]
    pub(crate) fn look_up(
        &self,
        keys: &[Key],
        all_have_it: bool,
        rows: &mut [u32],
        mut found: impl FnMut(usize, u32),
    ) {
        let (field, pairs) = (self.field, rows.iter_mut().zip(keys));
        let has_it = |key: &Key| key.lacks() & bit(field) == 0;
        match &self.structure {
            Structure::Direct(table) => {
                let (table, word) = (&table[..], Key::reader(field));
                let Some(mask) = table.len().checked_sub(1) else { return };
                let entry = |key: &Key| table[usize::from(u16::from_be_bytes(word(key))) & mask];
                if all_have_it {
                    return pairs.enumerate().for_each(|(at, (row, key))| {
                        *row = entry(key);
                        found(at, *row);
                    });
                }
                pairs.for_each(|(row, key)| {
                    *row = if has_it(key) { entry(key) } else { self.absent }
                });
            }
            Structure::Hash { rows, other } => {
                let bytes = Key::reader(field);
                let entry =
                    |key: &Key| *rows.get(&(u64::from_be_bytes(bytes(key)) >> 16)).unwrap_or(other);
                pairs.for_each(|(row, key)| {
                    *row = if has_it(key) { entry(key) } else { self.absent }
                });
            }
            Structure::Prefix { v4, v6 } => {
                let (v4, address) = (v4.reader(), Key::reader(field));
                let other = |key: &Key| key.v6(field).map_or(self.absent, |bits| search(v6, bits));
                if all_have_it {
                    pairs.for_each(|(row, key)| *row = v4(address(key)));
                } else {
                    pairs.for_each(|(row, key)| {
                        *row = if has_it(key) { v4(address(key)) } else { other(key) }
                    });
                }
            }
        }
        // In one loop, the chain of loads would be too long for those of several packets to overlap.
        rows.iter().enumerate().for_each(|(at, &row)| found(at, row));
    }

    /// Ranks the time of a look-up.
    pub(crate) fn cost(&self) -> u8 {
        match self.structure {
            Structure::Direct(_) => 0,
            Structure::Prefix { .. } => 1,
            Structure::Hash { .. } => 2,
        }
    }
}

fn search(runs: &[(u128, u32)], address: u128) -> u32 {
    runs[runs.partition_point(|&(start, _)| start <= address).saturating_sub(1)].1
}

/// A trie over 16, 8 and 8 bits of an IPv4 address.
///
/// A cell is the place of 256 further cells, or a row. The cell whose place is a row's number holds
/// that row, so every look-up can take three steps, with no branch to mispredict.
#[derive(Debug)]
pub(crate) struct Trie {
    root: Box<[Cell; 1 << 16]>,
    cells: Box<[Cell]>,
}

/// A row, or the complement of a place, which is negative.
type Cell = i32;

impl Trie {
    fn new(runs: &Runs, rows: usize) -> Self {
        let mut cells: Vec<Cell> = (0..rows as Cell).collect();
        let mut root = Box::new([0; 1 << 16]);
        for (first, cell) in (0..).zip(root.iter_mut()) {
            *cell = Self::cell(&mut cells, runs, first << 16, 16);
        }
        Self { root, cells: cells.into() }
    }

    /// The cell for 2^`bits` addresses from `first` on. It adds any that are needed below it.
    fn cell(cells: &mut Vec<Cell>, runs: &Runs, first: u64, bits: u32) -> Cell {
        if let Some(row) = runs.uniform(first, first + (1 << bits) - 1) {
            return row as Cell;
        }
        let place = cells.len();
        cells.resize(place + 256, 0);
        for n in 0..256 {
            cells[place + 255 - n] =
                Self::cell(cells, runs, first + ((n as u64) << (bits - 8)), bits - 8);
        }
        !(place as Cell + 255)
    }

    /// From an address to its row.
    #[inline(always)]
    fn reader(&self) -> impl Fn([u8; 4]) -> u32 {
        let (root, cells) = (&*self.root, &self.cells[..]);
        // The complement of a place plus a byte is the place minus the byte, so nodes run backwards.
        let step = |cell: Cell, byte: u8| cells[cell.max(!(cell + Cell::from(byte))) as usize];
        move |[a, b, c, d]| step(step(root[usize::from(u16::from_be_bytes([a, b]))], c), d) as u32
    }
}
