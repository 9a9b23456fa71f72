//! The coupling (RFC 9332 §2.1): from the base probability p' to the probabilities of both queues.

use super::{QueueConfig, Saturation};
use crate::base::{Factor, Probability};

#[derive(Debug)]
pub(crate) struct CouplingParams {
    k: Factor,
    inverse_k: Factor,
    /// The p' at which p_C reaches p_Cmax.
    overload_base: Probability,
    drops_in_overload: bool,
}

impl CouplingParams {
    pub(super) fn new(config: &QueueConfig) -> Self {
        Self {
            k: Factor::from_f64(config.k),
            inverse_k: Factor::from_f64(1.0 / config.k),
            overload_base: config.overload_base(),
            drops_in_overload: config.on_saturation == Saturation::Drop,
        }
    }

    /// k × p' in the units of a [`Probability`], even where that is above 1.
    pub(super) fn unclamped(&self, base: Probability) -> u64 {
        self.k.times(base)
    }

    /// (p_L / k)²: what a Classic sender must get to go as fast as a Scalable one that gets `p_l`.
    #[inline(always)]
    pub(crate) fn classic_equivalent(&self, p_l: Probability) -> Probability {
        let base = p_l.scaled(self.inverse_k);
        base.times(base)
    }
}

/// What the base AQM asks of both queues. The default asks nothing.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Probabilities {
    /// p'
    pub(crate) base: Probability,
    /// p_CL = k × p', clamped to 1.
    pub(crate) coupled: Probability,
    /// p_C = p'²
    pub(crate) classic: Probability,
    /// Whether the queue is in overload.
    pub(crate) is_saturated: bool,
    /// Whether that calls for ECN-capable packets to be dropped too.
    pub(crate) drops_ecn: bool,
}

impl Probabilities {
    pub(super) const ZERO: Self =
        Self { coupled: Probability::ZERO, classic: Probability::ZERO, ..Self::CERTAIN };

    /// Marks or drops the next packet. It is for an AQM that decides by itself, and so has no p'.
    pub(super) const CERTAIN: Self = Self {
        base: Probability::ZERO,
        coupled: Probability::ONE,
        classic: Probability::ONE,
        is_saturated: false,
        drops_ecn: false,
    };

    /// Figure 8, lines 4 and 5. `is_overloaded` declares overload at any p'.
    #[inline(always)]
    pub(super) fn new(params: &CouplingParams, base: Probability, is_overloaded: bool) -> Self {
        let is_saturated = is_overloaded || base >= params.overload_base;
        let base = if params.drops_in_overload { base } else { base.min(params.overload_base) };
        Self {
            base,
            coupled: base.scaled(params.k),
            classic: base.times(base),
            is_saturated,
            drops_ecn: is_saturated && params.drops_in_overload,
        }
    }

    /// p_CL, unless the AQM decides by itself and so has no p'.
    #[inline(always)]
    pub(crate) fn coupled_by_base(&self) -> Probability {
        if self.base == Probability::ZERO { Probability::ZERO } else { self.coupled }
    }

    /// Whether the base AQM neither marks nor drops anything.
    #[inline(always)]
    pub(crate) fn are_zero(&self) -> bool {
        // p_C is a square, so it is rounded to zero long before p_CL is.
        debug_assert!(self.coupled != Probability::ZERO || self.classic == Probability::ZERO);
        self.coupled == Probability::ZERO
    }
}
