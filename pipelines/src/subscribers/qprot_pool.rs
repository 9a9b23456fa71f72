//! Queue protection's buckets, which a subscriber borrows while its L queue is long enough to score.

use crate::aqm::qprot::{Protection, ProtectionParams};
use crate::base::units::Nanos;

/// With the default buckets, this is enough for 13,000 subscribers at once.
const BYTES: usize = 8 << 20;
const PROBES: usize = 4;

#[derive(Debug)]
struct Guard {
    /// Line 0 never borrows.
    line: u32,
    protection: Protection,
}

#[derive(Debug, Default)]
pub(crate) struct QprotPool {
    pool: Vec<Guard>,
    shape: Option<(u32, u32, bool)>,
    hand: usize,
}

impl QprotPool {
    pub(crate) fn new(params: Option<&ProtectionParams>, lines: usize) -> Self {
        let Some(params) = params else { return Self::default() };
        let count =
            (BYTES / Protection::new(params).bytes()).max(PROBES).min(lines.next_power_of_two());
        let pool = (0..count).map(|_| Guard { line: 0, protection: Protection::new(params) });
        Self { pool: pool.collect(), shape: Some(params.shape()), hand: 0 }
    }

    /// Keeps the scores, unless the buckets have another shape.
    pub(crate) fn reconfigure(&mut self, new: &mut Self) {
        if self.shape == new.shape && self.pool.len() >= new.pool.len() {
            return;
        }
        if self.shape == new.shape {
            new.pool[..self.pool.len()].swap_with_slice(&mut self.pool);
        }
        std::mem::swap(self, new);
    }

    /// The buckets that `line` borrowed as number `guard`, if it still has them.
    #[inline(always)]
    pub(crate) fn held(&mut self, line: u32, guard: u32) -> Option<&mut Protection> {
        self.pool
            .get_mut(guard as usize)
            .filter(|own| own.line == line)
            .map(|own| &mut own.protection)
    }

    /// Lends buckets whose scores have aged away, or failing that those that will be first to.
    /// A flow whose score is lost so is caught again within a few packets.
    #[cold]
    pub(crate) fn lend(&mut self, line: u32, now: Nanos) -> u32 {
        let (len, pool) = (self.pool.len(), &mut self.pool);
        let probes = (self.hand..self.hand + PROBES).take(len).map(|at| at % len);
        let Some(at) = probes.min_by_key(|&at| pool[at].protection.busy_until().max(now)) else {
            return 0;
        };
        pool[at].protection.clear();
        (pool[at].line, self.hand) = (line, at + 1);
        at as u32
    }
}
