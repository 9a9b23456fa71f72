//! RFC 9332 Figure 7 to the letter, as a reference for interop tests. The line numbers are that figure's.
//!
//! It has the figure's faults too: `recur()` locks onto periodic flows, and in overload the surplus of
//! p_CL above 1 comes out as drops.

use super::{AqmParams, Probabilities, Response, Verdict};
use crate::base::{Nanos, Probability};

/// p_Lmax, in the units of a [`Probability`].
const ONE: u64 = 1 << Probability::BITS;

/// The `count` of each queue.
#[derive(Debug, Default)]
pub(crate) struct LiteralDualPi2 {
    l_count: u64,
    c_count: u64,
}

impl LiteralDualPi2 {
    /// Lines 4b to 8j. As the RFC's text has it, `lq_len` and `lq_time` are those of L with the
    /// departing packet still at its head.
    pub(crate) fn l_verdict(
        &mut self,
        params: &AqmParams,
        probabilities: &Probabilities,
        lq_len: usize,
        lq_time: Nanos,
    ) -> Verdict {
        let count = &mut self.l_count;
        let p_cl = params.coupling.unclamped(probabilities.base);
        // Line 4b.
        if p_cl < ONE {
            // Lines 5a to 5d.
            let native = if lq_len > params.native.ramp_min_packets {
                params.native.probability_at(lq_time)
            } else {
                Probability::ZERO
            };
            // Lines 6 to 8a.
            let p_l = p_cl.max(native.raw().into());
            return if recur(count, p_l) { Verdict::Mark } else { Verdict::Forward };
        }
        // Lines 8c to 8g.
        if recur(count, probabilities.classic.raw().into()) {
            return Verdict::Drop;
        }
        // Lines 8h and 8i.
        if recur(count, p_cl) { Verdict::Mark } else { Verdict::Forward }
    }

    /// Lines 11 to 17.
    pub(crate) fn c_verdict(
        &mut self,
        probabilities: &Probabilities,
        response: Response,
    ) -> Verdict {
        if !recur(&mut self.c_count, probabilities.classic.raw().into()) {
            Verdict::Forward
        } else if response == Response::Loss || probabilities.is_saturated {
            Verdict::Drop
        } else {
            Verdict::Mark
        }
    }
}

/// Figure 4, lines 23 to 30.
fn recur(count: &mut u64, likelihood: u64) -> bool {
    *count += likelihood;
    let signals = *count > ONE;
    if signals {
        *count -= ONE;
    }
    signals
}
