//! An integer logarithm whose error is carried into the next one (Appendix B.2).

const SHIFT: u32 = 20;

/// The carry: a factor from 1 up to 2.
#[derive(Debug, Clone)]
pub struct CarryLog(u64);

impl Default for CarryLog {
    fn default() -> Self {
        Self(3 << (SHIFT - 1))
    }
}

impl CarryLog {
    /// One of the two integers beside lg(`value`), each so often that their mean is exact.
    pub fn of(&mut self, value: u64) -> i64 {
        let product = value.clamp(1, 1 << 40) * self.0;
        let log = product.ilog2() - SHIFT;
        // Rounded, because truncation would bias the mean downwards.
        let half = (1 << log) / 2;
        self.0 = (product + half) >> log;
        log.into()
    }
}
