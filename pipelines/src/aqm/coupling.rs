//! From the base probability to a verdict on each packet: RFC 9332 Figure 7 and §2.5.1.1.

use super::config::{QueueConfig, Saturation};
use crate::base::units::{Factor, Probability};
use crate::leaf::ring::Class;

/// The congestion signal that a packet's sender is taken to understand.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Response {
    /// Frequent marks, as ECT(1) promises.
    Scalable,
    /// Marks that equal a drop, as ECT(0) promises.
    Classic,
    /// Only drop.
    #[default]
    Loss,
}

impl Response {
    #[inline(always)]
    pub(crate) fn is_ecn(self) -> bool {
        self != Self::Loss
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Forward,
    Mark,
    Drop,
}

#[derive(Debug)]
pub(crate) struct CouplingParams {
    k: Factor,
    inverse_k: Factor,
    /// The p' at which p_C reaches p_Cmax.
    overload_base: Probability,
    drops_in_overload: bool,
    /// Queue protection guards L, so Not-ECT there needs no signal (§2.5.1.1).
    spares_not_ect: bool,
}

impl CouplingParams {
    pub(crate) fn new(config: &QueueConfig) -> Self {
        Self {
            k: Factor::from_f64(config.k),
            inverse_k: Factor::from_f64(1.0 / config.k),
            overload_base: Probability::from_f64(config.p_cmax().sqrt()),
            drops_in_overload: config.on_saturation == Saturation::Drop,
            spares_not_ect: config.is_protected(),
        }
    }
}

/// What the base AQM asks of both queues. The default asks nothing.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Probabilities {
    /// p'
    pub(crate) base: Probability,
    /// p_CL = k × p', clamped to 1.
    coupled: Probability,
    /// p_C = p'²
    classic: Probability,
    pub(crate) is_saturated: bool,
    /// Whether that calls for drop.
    overload: bool,
}

impl Probabilities {
    /// Marks or drops the next packet.
    pub(crate) const CERTAIN: Self = Self {
        base: Probability::ZERO,
        coupled: Probability::ONE,
        classic: Probability::ONE,
        is_saturated: false,
        overload: false,
    };

    /// `is_overloaded` declares overload at any p'.
    #[inline(always)]
    pub(crate) fn new(params: &CouplingParams, base: Probability, is_overloaded: bool) -> Self {
        let is_saturated = is_overloaded || base >= params.overload_base;
        let base = if params.drops_in_overload { base } else { base.min(params.overload_base) };
        Self {
            base,
            coupled: base.scaled(params.k),
            classic: base.times(base),
            is_saturated,
            overload: is_saturated && params.drops_in_overload,
        }
    }

    #[inline(always)]
    pub(crate) fn is_silent(&self) -> bool {
        self.coupled == Probability::ZERO
    }
}

/// `recur()` of Figure 4: true with a given likelihood, evenly spaced.
#[derive(Debug, Default)]
struct Recur(u32);

impl Recur {
    /// It fires on reaching 1, not on exceeding it, so that a likelihood of 1 means every packet.
    #[inline(always)]
    fn fires(&mut self, likelihood: Probability) -> bool {
        let sum = self.0 + likelihood.raw();
        self.0 = sum % Probability::ONE.raw();
        sum >= Probability::ONE.raw()
    }

    #[inline(always)]
    fn then(&mut self, likelihood: Probability, verdict: Verdict) -> Verdict {
        if self.fires(likelihood) { verdict } else { Verdict::Forward }
    }
}

/// One counter for each kind of decision. Figure 7 shares one between L's drops and marks,
/// which makes the marks' surplus come out as drops.
#[derive(Debug, Default)]
pub(crate) struct Marker {
    l_overload: Recur,
    l_scalable: Recur,
    l_classic: Recur,
    c_classic: Recur,
    c_scalable: Recur,
}

impl Marker {
    /// The base AQM's verdict alone.
    #[inline(always)]
    pub(crate) fn on_arrival(
        &mut self,
        params: &CouplingParams,
        class: Class,
        signal: Probabilities,
        response: Response,
    ) -> Verdict {
        match class {
            Class::L => self.l_packet(params, signal, Probability::ZERO, response),
            Class::C => self.c_packet(signal, response),
        }
    }

    /// Figure 7, lines 4b to 8j. `native` is p'_L.
    #[inline(always)]
    pub(crate) fn l_packet(
        &mut self,
        params: &CouplingParams,
        signal: Probabilities,
        native: Probability,
        response: Response,
    ) -> Verdict {
        let p_l = native.max(signal.coupled);
        // §2.5.1.1: a Classic sender in L gets the Classic equivalent of p_L.
        let as_classic = || {
            let root = p_l.scaled(params.inverse_k);
            root.times(root)
        };
        if response == Response::Loss && params.spares_not_ect {
            return Verdict::Forward;
        }
        if response == Response::Loss {
            return self.l_classic.then(as_classic().max(signal.classic), Verdict::Drop);
        }
        if signal.overload && self.l_overload.fires(signal.classic) {
            return Verdict::Drop;
        }
        match response {
            Response::Scalable => self.l_scalable.then(p_l, Verdict::Mark),
            _ => self.l_classic.then(as_classic(), Verdict::Mark),
        }
    }

    /// Figure 7, lines 11 to 17.
    #[inline(always)]
    pub(crate) fn c_packet(&mut self, signal: Probabilities, response: Response) -> Verdict {
        match response {
            Response::Classic if !signal.overload => {
                self.c_classic.then(signal.classic, Verdict::Mark)
            }
            Response::Classic | Response::Loss => {
                self.c_classic.then(signal.classic, Verdict::Drop)
            }
            // §2.5.1.1: a Scalable sender in C gets the coupled probability.
            Response::Scalable if signal.overload && self.c_classic.fires(signal.classic) => {
                Verdict::Drop
            }
            Response::Scalable => self.c_scalable.then(signal.coupled, Verdict::Mark),
        }
    }
}
