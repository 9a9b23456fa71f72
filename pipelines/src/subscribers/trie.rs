//! The longest prefix of an address, in a time that does not depend on their number.
//!
//! Nested prefixes are first flattened into ranges that do not overlap. A node of the trie then cuts
//! the stretch in which ranges start into a few cells for each range, and a cell in which any range
//! starts has a node of its own. So a dense pool takes one step, and memory stays in proportion
//! however the addresses are scattered.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::sync::Arc;

use crate::base::Slot;

const CELLS_PER_RANGE: u128 = 4;

/// The addresses of a prefix, as numbers.
#[derive(Debug, Clone, Copy)]
pub(super) struct AddressSpan {
    pub(super) first: u128,
    pub(super) last: u128,
}

impl AddressSpan {
    pub(super) fn new(address: IpAddr, len: u8) -> Self {
        let (bits, width) = match address {
            IpAddr::V4(v4) => (v4.to_bits().into(), 32),
            IpAddr::V6(v6) => (v6.to_bits(), 128),
        };
        let host_mask = u128::MAX.checked_shr(128 - width + u32::from(len)).unwrap_or(0);
        Self { first: bits & !host_mask, last: bits | host_mask }
    }
}

/// Copies share their memory.
#[derive(Debug, Default, Clone)]
pub(super) struct Tries {
    pub(super) v4: PrefixTrie,
    pub(super) v6: PrefixTrie,
}

impl Tries {
    /// From each prefix's address and length, and the slot that it belongs to.
    pub(super) fn new(prefixes: impl Iterator<Item = (IpAddr, u8, Slot)>) -> Self {
        let mut v4 = Vec::new();
        let mut v6 = Vec::new();
        for (address, len, slot) in prefixes {
            let family = if address.is_ipv4() { &mut v4 } else { &mut v6 };
            family.push((AddressSpan::new(address, len), slot));
        }
        let mut v4 = flatten(v4);
        // The range after a prefix that ends with the last address has no address in it.
        v4.retain(|range| range.start <= u32::MAX.into());
        Self { v4: PrefixTrie::new(&v4), v6: PrefixTrie::new(&flatten(v6)) }
    }
}

/// The addresses from `start` up to the next range's belong to `slot`.
#[derive(Debug, Clone, Copy)]
struct Range {
    start: u128,
    slot: Slot,
}

/// Turns nested spans into ranges, in order. The innermost span wins.
fn flatten(mut spans: Vec<(AddressSpan, Slot)>) -> Vec<Range> {
    // A span comes before those that it contains.
    spans.sort_unstable_by_key(|(span, _)| (span.first, Reverse(span.last)));
    let mut flattener = Flattener::default();
    for (span, slot) in spans {
        flattener.close_spans_before(span.first);
        flattener.start_range(span.first, slot);
        flattener.open.push((span, slot));
    }
    flattener.close_spans_before(u128::MAX);
    flattener.ranges
}

#[derive(Default)]
struct Flattener {
    ranges: Vec<Range>,
    /// The spans that contain the current address, the innermost last.
    open: Vec<(AddressSpan, Slot)>,
}

impl Flattener {
    /// After each span that ends before `address`, the one around it takes over again.
    fn close_spans_before(&mut self, address: u128) {
        while let Some((ended, _)) = self.open.pop_if(|(span, _)| span.last < address) {
            let outer = self.open.last().map_or(Slot::UNLISTED, |&(_, slot)| slot);
            self.start_range(ended.last + 1, outer);
        }
    }

    /// It replaces a range that starts at the same address.
    fn start_range(&mut self, start: u128, slot: Slot) {
        self.ranges.pop_if(|range| range.start == start);
        self.ranges.push(Range { start, slot });
    }
}

/// A slot, or with its top bit set the index of a node.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
struct Cell(u32);

impl Cell {
    const IS_NODE: u32 = 1 << 31;

    fn of_slot(slot: Slot) -> Self {
        debug_assert!(slot.0 < Self::IS_NODE);
        Self(slot.0)
    }

    fn of_node(index: usize) -> Self {
        Self(Self::IS_NODE | index as u32)
    }

    #[inline(always)]
    fn node(self) -> Option<usize> {
        self.0.checked_sub(Self::IS_NODE).map(|index| index as usize)
    }
}

#[derive(Debug, Default, Clone)]
struct TrieNode {
    /// The first address of its stretch.
    base: u128,
    /// A cell is 2 to this power wide.
    shift: u32,
    /// The cell for all addresses below `base`. Then come `len` cells, and one for all beyond.
    first_cell: u32,
    len: u32,
}

impl TrieNode {
    #[inline(always)]
    fn cell_index(&self, address: u128) -> usize {
        let first = self.first_cell as usize;
        let Some(offset) = address.checked_sub(self.base) else { return first };
        first + 1 + offset.wrapping_shr(self.shift).min(self.len.into()) as usize
    }

    /// The same in a trie of IPv4 addresses, whose sums fit one register.
    #[inline(always)]
    fn v4_cell_index(&self, address: u32) -> usize {
        let first = self.first_cell as usize;
        let Some(offset) = address.checked_sub(self.base as u32) else { return first };
        first + 1 + u64::from(offset).wrapping_shr(self.shift).min(self.len.into()) as usize
    }
}

#[derive(Debug, Clone)]
pub(super) struct PrefixTrie {
    /// A copy, which saves a look-up one step.
    root: TrieNode,
    nodes: Arc<[TrieNode]>,
    cells: Arc<[Cell]>,
}

impl Default for PrefixTrie {
    fn default() -> Self {
        Self::new(&[])
    }
}

#[derive(Default)]
struct TrieBuilder {
    nodes: Vec<TrieNode>,
    cells: Vec<Cell>,
}

impl TrieBuilder {
    /// Makes the cell for a stretch in which `ranges` start. Up to the first, it belongs to `before`.
    fn build(&mut self, before: Slot, mut ranges: &[Range]) -> Cell {
        let (Some(&first), Some(&last)) = (ranges.first(), ranges.last()) else {
            return Cell::of_slot(before);
        };
        let cells_between = |shift: u32| (last.start >> shift) - (first.start >> shift);
        let max_cells = CELLS_PER_RANGE * ranges.len() as u128;
        let shift = (0..128).find(|&shift| cells_between(shift) < max_cells).unwrap_or(127);
        let base = first.start >> shift << shift;
        let len = cells_between(shift) as usize + 1;

        let node = Cell::of_node(self.nodes.len());
        let first_cell = self.cells.len();
        self.nodes.push(TrieNode { base, shift, first_cell: first_cell as u32, len: len as u32 });
        self.cells.push(Cell::of_slot(before));
        self.cells.resize(first_cell + len + 2, Cell::of_slot(last.slot));

        let mut current = before;
        for index in 0..len {
            let cell_start = base + ((index as u128) << shift);
            let is_inside = |range: &&Range| range.start >> shift == cell_start >> shift;
            let count = ranges.iter().take_while(is_inside).count();
            let mut inside = &ranges[..count];
            ranges = &ranges[count..];
            // A range that starts with the cell does not divide it.
            if let [range, rest @ ..] = inside
                && range.start == cell_start
            {
                current = range.slot;
                inside = rest;
            }
            self.cells[first_cell + 1 + index] = self.build(current, inside);
            if let Some(range) = inside.last() {
                current = range.slot;
            }
        }
        node
    }
}

impl PrefixTrie {
    fn new(ranges: &[Range]) -> Self {
        let mut built = TrieBuilder::default();
        let top = built.build(Slot::UNLISTED, ranges);
        let mut root = TrieNode::default();
        match top.node() {
            Some(node) => root = built.nodes[node].clone(),
            None => built.cells = vec![top; 2],
        }
        Self { root, nodes: built.nodes.into(), cells: built.cells.into() }
    }

    #[inline(always)]
    pub(super) fn find_v4(&self, address: u32) -> Slot {
        let mut cell = self.cells[self.root.v4_cell_index(address)];
        while let Some(node) = cell.node() {
            cell = self.cells[self.nodes[node].v4_cell_index(address)];
        }
        Slot(cell.0)
    }

    #[inline(always)]
    pub(super) fn find(&self, address: u128) -> Slot {
        let mut cell = self.cells[self.root.cell_index(address)];
        while let Some(node) = cell.node() {
            cell = self.cells[self.nodes[node].cell_index(address)];
        }
        Slot(cell.0)
    }
}
