//! Seeded random numbers that are the same on every machine and in every release.

/// A fixed, random-looking function.
pub fn scramble(value: u64) -> u64 {
    let mixed = value.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 31).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}

#[derive(Debug, Clone)]
pub struct Random(u64);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(scramble(seed))
    }

    /// Above 0, and at most 1.
    pub fn fraction(&mut self) -> f64 {
        self.0 = self.0.wrapping_add(1);
        ((scramble(scramble(self.0) >> 3) >> 11) + 1) as f64 / (1_u64 << 53) as f64
    }
}
