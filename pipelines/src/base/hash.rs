//! A fast keyed hash for tables that senders fill. Without the seed, they cannot aim at a bucket.

#[derive(Debug, Clone, Copy)]
pub(crate) struct Hasher([u64; 2]);

/// The two halves of the full product, combined: every input bit reaches every output bit.
#[inline(always)]
fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

/// 2⁶⁴ divided by the golden ratio.
const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;

impl Hasher {
    pub(crate) fn new(seed: u64) -> Self {
        let first = fold(seed ^ SPREAD.rotate_left(17), SPREAD);
        Self([first, fold(first ^ SPREAD.rotate_left(41), SPREAD)])
    }

    #[inline(always)]
    pub(crate) fn hash(self, a: u64, b: u64) -> u64 {
        fold(fold(a ^ self.0[0], b ^ self.0[1]), SPREAD)
    }
}
