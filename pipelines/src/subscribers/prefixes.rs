//! The longest prefix of an address, in a time that does not depend on their number.
//!
//! Nested prefixes are first flattened into ranges. A node then cuts the stretch in which ranges
//! start into a few cells for each, and a cell in which any starts has a node of its own. So a dense
//! pool takes one step, and memory stays in proportion however the addresses are scattered.

use std::net::IpAddr;

/// A cell with this bit holds the number of a node. Otherwise it holds a slot, or 0 for nobody's.
const NODE: u32 = 1 << 31;
const CELLS_PER_RANGE: u128 = 4;

/// The first and the last address.
pub(crate) fn span((address, len): (IpAddr, u8)) -> (u128, u128) {
    let (bits, width) = match address {
        IpAddr::V4(v4) => (v4.to_bits().into(), 32),
        IpAddr::V6(v6) => (v6.to_bits(), 128),
    };
    let hosts = u128::MAX.checked_shr(128 - width + u32::from(len)).unwrap_or(0);
    (bits & !hosts, bits | hosts)
}

#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub(crate) struct Prefixes {
    pub(crate) v4: Trie,
    pub(crate) v6: Trie,
}

impl Prefixes {
    pub(crate) fn new(owned: impl Iterator<Item = ((IpAddr, u8), u32)>) -> Self {
        let mut families = [Vec::new(), Vec::new()];
        owned.for_each(|(prefix, slot)| {
            families[usize::from(prefix.0.is_ipv6())].push((span(prefix), slot))
        });
        let [v4, v6] = families.map(|spans| Trie::new(&flatten(spans)));
        Self { v4, v6 }
    }
}

/// Where each range starts, in order, and whose it is.
fn flatten(mut spans: Vec<((u128, u128), u32)>) -> Vec<(u128, u32)> {
    spans.sort_unstable_by_key(|&((first, last), _)| (first, !last));
    let (mut starts, mut open) = (Vec::<(u128, u32)>::new(), Vec::<(u128, u32)>::new());
    let mut start = |at: u128, slot: u32| {
        starts.pop_if(|&mut (last, _)| last == at);
        starts.push((at, slot));
    };
    for span in spans.into_iter().map(Some).chain([None]) {
        let next = span.map_or(u128::MAX, |((first, _), _)| first);
        while let Some((last, _)) = open.pop_if(|&mut (last, _)| last < next) {
            start(last + 1, open.last().map_or(0, |&(_, slot)| slot));
        }
        if let Some(((first, last), slot)) = span {
            start(first, slot);
            open.push((last, slot));
        }
    }
    starts
}

#[derive(Debug, Clone, PartialEq, Eq)]
struct Node {
    base: u128,
    /// A cell is 2 to this power wide.
    shift: u32,
    /// The cell for all below `base`. Then come `len` cells, and one for all beyond.
    first: u32,
    len: u32,
}

#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub(crate) struct Trie {
    root: u32,
    nodes: Vec<Node>,
    cells: Vec<u32>,
}

impl Trie {
    fn new(starts: &[(u128, u32)]) -> Self {
        let mut trie = Self::default();
        trie.root = trie.build(0, starts);
        trie.nodes.shrink_to_fit();
        trie.cells.shrink_to_fit();
        trie
    }

    /// The cell for a stretch that is `before`'s up to the first of `starts`.
    fn build(&mut self, before: u32, mut starts: &[(u128, u32)]) -> u32 {
        let Some((&(low, _), &(high, after))) = starts.first().zip(starts.last()) else {
            return before;
        };
        let most = CELLS_PER_RANGE * starts.len() as u128;
        let shift = (0..128).find(|shift| (high >> shift) - (low >> shift) < most).unwrap_or(127);
        let (base, len) = (low >> shift << shift, ((high >> shift) - (low >> shift)) as usize + 1);
        let (node, first, mut current) = (self.nodes.len() as u32, self.cells.len(), before);
        self.nodes.push(Node { base, shift, first: first as u32, len: len as u32 });
        self.cells.push(before);
        self.cells.resize(first + len + 2, after);
        for cell in 0..len {
            let from = base + ((cell as u128) << shift);
            let count = starts.iter().take_while(|&&(at, _)| at >> shift == from >> shift).count();
            let mut inside;
            (inside, starts) = starts.split_at(count);
            if let [(at, slot), rest @ ..] = inside
                && *at == from
            {
                (current, inside) = (*slot, rest);
            }
            self.cells[first + 1 + cell] = self.build(current, inside);
            current = inside.last().map_or(current, |&(_, slot)| slot);
        }
        NODE | node
    }

    #[inline(always)]
    pub(crate) fn find(&self, address: u128) -> u32 {
        let mut cell = self.root;
        while cell >= NODE {
            let Some(node) = self.nodes.get((cell - NODE) as usize) else { return 0 };
            let within =
                |offset: u128| 1 + (offset >> (node.shift & 127)).min(node.len.into()) as usize;
            let at = node.first as usize + address.checked_sub(node.base).map_or(0, within);
            cell = self.cells.get(at).copied().unwrap_or(0);
        }
        cell
    }
}
