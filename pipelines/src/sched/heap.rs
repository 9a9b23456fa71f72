//! Many priority queues in one allocation. Each is a heap with four children to a parent, so that
//! it is shallow and one step down reads few cache lines.

const ARITY: usize = 4;
const ABSENT: u32 = u32::MAX;

/// It is packed, which saves a quarter of the memory.
#[derive(Debug, Default, Clone, Copy)]
#[repr(C, packed(4))]
pub(super) struct HeapItem {
    pub(super) key: u64,
    pub(super) item: u32,
}

/// Where one heap is among the [`Heaps`].
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Heap {
    start: u32,
    len: u32,
}

impl Heap {
    /// An empty one, whose entries begin at `start`.
    pub(super) fn at(start: u32) -> Self {
        Self { start, len: 0 }
    }

    #[inline(always)]
    pub(super) fn len(self) -> u32 {
        self.len
    }
}

/// Each item belongs to one heap, which has room for all that belong to it.
#[derive(Debug, Default)]
pub(super) struct Heaps {
    entries: Box<[HeapItem]>,
    /// By item, its place in its heap.
    places: Box<[u32]>,
}

impl Heaps {
    pub(super) fn new(items: usize) -> Self {
        Self {
            entries: vec![HeapItem { key: u64::MAX, item: 0 }; items].into(),
            places: vec![ABSENT; items].into(),
        }
    }

    /// Adds so many entries that belong to no heap yet. All heaps must be empty.
    pub(super) fn add_entries(&mut self, count: usize) {
        self.entries = vec![HeapItem { key: u64::MAX, item: 0 }; self.entries.len() + count].into();
    }

    /// Moves the entries of `heap`, so that they begin at `start`.
    pub(super) fn relocate(&mut self, heap: &mut Heap, start: u32) {
        let old = heap.start as usize..(heap.start + heap.len) as usize;
        self.entries.copy_within(old, start as usize);
        heap.start = start;
    }

    /// The entry with the lowest key.
    #[inline(always)]
    pub(super) fn first(&self, heap: Heap) -> Option<HeapItem> {
        (heap.len > 0).then(|| self.entries[heap.start as usize])
    }

    /// The first entry's children, one of which comes next.
    #[inline(always)]
    pub(super) fn below_first(&self, heap: Heap) -> &[HeapItem] {
        let entries = &self.entries[heap.start as usize..][..heap.len as usize];
        entries.get(1..entries.len().min(1 + ARITY)).unwrap_or_default()
    }

    /// Gives `item` this `key` in `heap`, or takes it out. Returns whether the first entry may have changed.
    #[inline(always)]
    pub(super) fn set(&mut self, heap: &mut Heap, item: u32, key: Option<u64>) -> bool {
        let place = self.places[item as usize];
        (place != ABSENT || key.is_some()) && self.change(heap, item, place, key)
    }

    #[inline(never)]
    fn change(&mut self, heap: &mut Heap, item: u32, place: u32, key: Option<u64>) -> bool {
        let old_len = heap.len as usize;
        heap.len = heap.len + u32::from(place == ABSENT) - u32::from(key.is_none());
        let entries = &mut self.entries[heap.start as usize..];
        let entry = key.map_or_else(|| entries[old_len - 1], |key| HeapItem { key, item });
        let mut view =
            HeapView { entries: &mut entries[..heap.len as usize], places: &mut self.places };
        let hole = place as usize;
        match key {
            _ if place == ABSENT => view.sift_up(old_len, entry) == 0,
            Some(key) if view.entries[hole].key == key => false,
            Some(_) => view.replace(hole, entry) == 0 || hole == 0,
            // The last entry fills the hole.
            None => {
                if place < heap.len {
                    view.replace(hole, entry);
                }
                self.places[item as usize] = ABSENT;
                hole == 0
            }
        }
    }
}

/// One heap's entries, and the places of all items. Each method returns where `entry` ends up.
struct HeapView<'a> {
    entries: &'a mut [HeapItem],
    places: &'a mut [u32],
}

impl HeapView<'_> {
    #[inline(always)]
    fn replace(&mut self, mut hole: usize, entry: HeapItem) -> usize {
        if entry.key < self.entries[hole].key {
            return self.sift_up(hole, entry);
        }
        // An entry goes behind those with the same key, so that they take turns.
        while let Some(child) = least_child(self.entries, hole)
            && self.entries[child].key <= entry.key
        {
            self.put(hole, self.entries[child]);
            hole = child;
        }
        self.put(hole, entry)
    }

    #[inline(always)]
    fn sift_up(&mut self, mut hole: usize, entry: HeapItem) -> usize {
        while hole > 0 && self.entries[(hole - 1) / ARITY].key > entry.key {
            let parent = (hole - 1) / ARITY;
            self.put(hole, self.entries[parent]);
            hole = parent;
        }
        self.put(hole, entry)
    }

    #[inline(always)]
    fn put(&mut self, place: usize, entry: HeapItem) -> usize {
        self.entries[place] = entry;
        self.places[entry.item as usize] = place as u32;
        place
    }
}

#[inline(always)]
fn least_child(entries: &[HeapItem], parent: usize) -> Option<usize> {
    let first = ARITY * parent + 1;
    let children = entries.get(first..)?;
    let Some([a, b, c, d]) = children.first_chunk() else {
        return (0..children.len())
            .min_by_key(|&child| children[child].key)
            .map(|child| first + child);
    };
    // No branch predictor could guess these.
    let left = usize::from(b.key < a.key);
    let right = 2 + usize::from(d.key < c.key);
    let is_right = u64::min(c.key, d.key) < u64::min(a.key, b.key);
    Some(first + std::hint::select_unpredictable(is_right, right, left))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::Random;

    #[test]
    fn the_first_entry_is_the_least_and_changes_only_when_set_says_so() {
        let mut heaps = Heaps::new(100);
        let mut two = [Heap::at(0), Heap::at(50)];
        let mut keys = [None; 100];
        let mut random = Random::new(8290);
        for _ in 0..100_000 {
            let item = random.below(100);
            let key = (random.below(3) > 0).then(|| u64::from(random.below(200)));
            keys[item as usize] = key;
            let heap = &mut two[item as usize / 50];
            let first =
                |heaps: &Heaps, heap| heaps.first(heap).map(|entry| (entry.key, entry.item));
            let before = first(&heaps, *heap);
            let has_changed = heaps.set(heap, item, key);
            let after = first(&heaps, *heap);
            assert!(has_changed || after == before);
            let least = keys[item as usize / 50 * 50..][..50].iter().flatten().min();
            assert_eq!(after.map(|(key, _)| key), least.copied());
            assert!(after.is_none_or(|(key, item)| keys[item as usize] == Some(key)));
        }
    }
}
