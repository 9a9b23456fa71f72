//! The totals of a meter and of a stage, as a caller reads them.

/// One meter's totals. The lists are by [`Colour`](crate::Colour).
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct MeterStats {
    /// The packets that got each colour.
    pub packets: [u64; 3],
    /// The sum of their lengths.
    pub bytes: [u64; 3],
    /// The packets whose key found no room in the meter's table, and so shared a bucket.
    pub overflowed: u64,
}

impl MeterStats {
    /// Adds those of another worker.
    pub fn add(&mut self, other: &Self) {
        for colour in 0..self.packets.len() {
            self.packets[colour] += other.packets[colour];
            self.bytes[colour] += other.bytes[colour];
        }
        self.overflowed += other.overflowed;
    }
}

/// What a [`Stage`](crate::Stage) has counted since it was made.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct StageStats {
    /// They lie in place, so that a worker need not allocate.
    counters: [Option<(&'static str, u64)>; Self::MAX_COUNTERS],
}

impl StageStats {
    /// The most counters that a stage has.
    pub const MAX_COUNTERS: usize = 32;

    /// Adds `count` to the counter of this `name`. One beyond [the most](Self::MAX_COUNTERS) is left out.
    pub fn add(&mut self, name: &'static str, count: u64) {
        let is_its_place =
            |place: &&mut Option<(&str, u64)>| place.is_none_or(|(own, _)| own == name);
        if let Some(place) = self.counters.iter_mut().find(is_its_place) {
            let (_, total) = place.get_or_insert((name, 0));
            *total = total.saturating_add(count);
        }
    }

    /// Each counter's name and count, in the order in which they were first added.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.counters.iter().flatten().copied()
    }
}
