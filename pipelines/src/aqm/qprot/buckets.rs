//! The mechanism of queue protection: a queuing score for each flow (RFC 9957 §4.2.2 and §4.2.3).
//!
//! A flow is known by a keyed 64-bit hash. A score is kept as the time at which it will have aged away.

use crate::base::units::Nanos;

#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Bucket {
    flow: u64,
    expires: Nanos,
}

impl Bucket {
    /// `fill_bucket()`: adds to the score, and returns it.
    #[inline(always)]
    pub(crate) fn fill(&mut self, now: Nanos, more: Nanos, max: Nanos) -> Nanos {
        let score = (self.expires - now + more).min(max);
        self.expires = now + score;
        score
    }

    pub(crate) fn free(&mut self) {
        self.expires = Nanos::ZERO;
    }
}

/// A power of two of buckets.
#[derive(Debug)]
pub(crate) struct Buckets(Box<[Bucket]>);

impl Buckets {
    pub(crate) fn new(count: usize) -> Self {
        Self(vec![Bucket::default(); count].into())
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    pub(crate) fn clear(&mut self) {
        self.0.fill(Bucket::default());
    }

    #[inline(always)]
    fn places(&self, flow: u64, attempts: u32) -> impl Iterator<Item = usize> + use<> {
        let count = self.0.len();
        (0..attempts)
            .map(move |attempt| (flow >> (attempt * count.trailing_zeros())) as usize & (count - 1))
    }

    /// `pick_bucket()`: the flow's own, or else one that has expired. `None` means the dregs.
    #[inline(always)]
    pub(crate) fn pick(&mut self, now: Nanos, flow: u64, attempts: u32) -> Option<&mut Bucket> {
        // No bucket may be recycled before all have been checked for the flow's own.
        let own = self.places(flow, attempts).find(|&at| self.0[at].flow == flow);
        let at =
            own.or_else(|| self.places(flow, attempts).find(|&at| self.0[at].expires <= now))?;
        self.0[at].flow = flow;
        Some(&mut self.0[at])
    }

    /// If the flow has a live bucket, keeps that alive until `until`.
    #[inline(always)]
    pub(crate) fn renew(&mut self, now: Nanos, flow: u64, attempts: u32, until: Nanos) -> bool {
        let live = self
            .places(flow, attempts)
            .find(|&at| self.0[at].flow == flow && now < self.0[at].expires);
        live.map(|at| self.0[at].expires = until).is_some()
    }
}
