//! One interface over the base AQMs. A new one gets a file of its own, and a variant of [`BaseAqm`].

use super::codel::{Codel, CodelParams};
use super::curvy_red::{CurvyRed, CurvyRedParams};
use super::pi2::{Pi2, Pi2Params};
use super::ramp::NativeAqm;
use super::{Aqm, Backlog, CouplingParams, Departure, Probabilities, QueueConfig};
use crate::base::{LinkCondition, LinkParams, Nanos, Probability};

/// The integer constants that the AQMs run on, derived once from a queue's settings.
#[derive(Debug)]
pub(crate) struct AqmParams {
    kind: Aqm,
    follows_departures: bool,
    pi2: Pi2Params,
    curvy_red: CurvyRedParams,
    pub(crate) codel: CodelParams,
    pub(crate) coupling: CouplingParams,
    pub(crate) native: NativeAqm,
    /// The base AQM leaves a packet alone unless this many other bytes are queued (RFC 9332 A.1).
    min_backlog: u64,
    min_backlog_on_departure: u64,
    /// Whether the base AQM acts on packets as they arrive, and not as they leave.
    pub(crate) drop_enqueue: bool,
}

impl AqmParams {
    pub(crate) fn new(config: &QueueConfig, link: &LinkParams) -> Self {
        // CoDel has a rule of its own for short queues, and decides only on departure.
        let is_codel = config.aqm == Aqm::Codel;
        let min_backlog = if is_codel { 0 } else { 2 * u64::from(link.mtu) };
        let drop_enqueue = config.drop_enqueue && !is_codel;
        Self {
            kind: config.aqm,
            follows_departures: is_codel || config.aqm == Aqm::CurvyRed,
            pi2: Pi2Params::new(config, link),
            curvy_red: CurvyRedParams::new(config),
            codel: CodelParams::new(config, link),
            coupling: CouplingParams::new(config),
            native: NativeAqm::new(config, link),
            min_backlog,
            min_backlog_on_departure: if drop_enqueue { u64::MAX } else { min_backlog },
            drop_enqueue,
        }
    }

    pub(crate) fn follow_link(&mut self, link: LinkCondition) {
        self.pi2.outage = link.outage;
        if let Some(rate) = link.rate {
            self.native.follow_rate(rate);
        }
    }

    /// Whether its controller must hear of every departure.
    #[inline(always)]
    pub(crate) fn follows_departures(&self) -> bool {
        self.follows_departures
    }
}

/// The algorithm that sets the probabilities, with its state.
#[derive(Debug, Default)]
enum BaseAqm {
    /// Tail drop alone.
    #[default]
    None,
    /// Time drives it.
    Pi2(Pi2),
    /// Departures drive these two.
    CurvyRed(CurvyRed),
    Codel(Codel),
}

impl BaseAqm {
    fn new(kind: Aqm) -> Self {
        match kind {
            Aqm::DualPi2 | Aqm::Pi2 => Self::Pi2(Pi2::default()),
            Aqm::CurvyRed => Self::CurvyRed(CurvyRed::default()),
            Aqm::Codel => Self::Codel(Codel::default()),
            // Each flow has a CoDel of its own.
            Aqm::FqCodel => Self::None,
            Aqm::Fifo | Aqm::Custom | Aqm::CustomDualQ => Self::None,
        }
    }
}

/// A base AQM, and the probabilities that it has set.
#[derive(Debug, Default)]
pub(crate) struct AqmState {
    pub(crate) probabilities: Probabilities,
    base: BaseAqm,
}

impl AqmState {
    pub(crate) fn new(params: &AqmParams) -> Self {
        Self { probabilities: Probabilities::default(), base: BaseAqm::new(params.kind) }
    }

    /// Goes on under `params`, and keeps the controller if its algorithm stays.
    pub(crate) fn reconfigure(&mut self, params: &AqmParams, backlog: &impl Backlog, now: Nanos) {
        let new = Self::new(params);
        if std::mem::discriminant(&self.base) != std::mem::discriminant(&new.base) {
            *self = new;
        }
        if let BaseAqm::Pi2(pi2) = &mut self.base {
            pi2.resume(&params.pi2, now, backlog);
        }
        self.probabilities = Probabilities::new(&params.coupling, self.probabilities.base, false);
    }

    /// Runs the periodic updates that are due by `now`. This must come before any change to the queue.
    ///
    /// `on_saturation` hears the time of each update, and whether the queue was then in overload.
    #[inline(always)]
    pub(crate) fn advance(
        &mut self,
        params: &AqmParams,
        backlog: &impl Backlog,
        now: Nanos,
        on_saturation: impl FnMut(Nanos, bool),
    ) {
        let BaseAqm::Pi2(pi2) = &mut self.base else { return };
        if !pi2.is_due(now) {
            return;
        }
        if backlog.total_len() == 0 && pi2.is_at_rest() {
            pi2.skip_updates(&params.pi2, now);
            return;
        }
        let oldest = backlog.oldest_arrival();
        let base = pi2.run_updates(&params.pi2, now, oldest, backlog.total_bytes(), on_saturation);
        self.probabilities = Probabilities::new(&params.coupling, base, false);
    }

    /// When [`advance`](Self::advance) next has work.
    pub(crate) fn next_update(&self) -> Nanos {
        match &self.base {
            BaseAqm::Pi2(pi2) => pi2.next_update(),
            BaseAqm::CurvyRed(_) | BaseAqm::Codel(_) | BaseAqm::None => Nanos::MAX,
        }
    }

    /// Takes p' from a controller that runs elsewhere.
    pub(crate) fn follow(&mut self, params: &AqmParams, base: Probability, is_saturated: bool) {
        debug_assert!(matches!(self.base, BaseAqm::None));
        self.probabilities = Probabilities::new(&params.coupling, base, is_saturated);
    }

    /// Sets the probabilities that `packet`, and later ones, are judged by.
    #[inline(always)]
    pub(crate) fn on_departure(
        &mut self,
        params: &AqmParams,
        packet: Departure,
        backlog: &impl Backlog,
    ) {
        match &mut self.base {
            BaseAqm::CurvyRed(red) => {
                let AqmParams { curvy_red, coupling, .. } = params;
                red.on_departure(curvy_red, coupling, packet, backlog, &mut self.probabilities);
            }
            BaseAqm::Codel(codel) => {
                let bytes = backlog.total_bytes();
                let signals = codel.on_departure(&params.codel, packet.now, packet.sojourn, bytes);
                self.probabilities =
                    if signals { Probabilities::CERTAIN } else { Probabilities::default() };
            }
            BaseAqm::Pi2(_) | BaseAqm::None => {}
        }
    }

    /// Whether any number of departures after this `sojourn` would leave it as it is.
    #[inline(always)]
    pub(crate) fn is_unmoved_by(&self, params: &AqmParams, sojourn: Nanos) -> bool {
        match &self.base {
            BaseAqm::CurvyRed(red) => sojourn == Nanos::ZERO && red.is_at_rest(),
            BaseAqm::Codel(codel) => codel.stays_at_rest(&params.codel, sojourn),
            BaseAqm::Pi2(_) | BaseAqm::None => true,
        }
    }

    /// A packet has found the buffer full.
    #[inline(always)]
    pub(crate) fn on_overflow(&mut self, now: Nanos) {
        if let BaseAqm::CurvyRed(red) = &mut self.base {
            red.on_overflow(now);
        }
    }

    /// The last packet has left.
    #[inline(always)]
    pub(crate) fn on_empty(&mut self) {
        if let BaseAqm::CurvyRed(red) = &mut self.base {
            *red = CurvyRed::default();
            self.probabilities = Probabilities::default();
        }
    }

    /// The probabilities for an arrival under `drop_enqueue`, or zero if the queue is too short for them.
    #[inline(always)]
    pub(crate) fn probabilities_on_arrival(
        &self,
        params: &AqmParams,
        backlog: &impl Backlog,
    ) -> &Probabilities {
        if backlog.total_bytes() >= params.min_backlog {
            &self.probabilities
        } else {
            &Probabilities::ZERO
        }
    }

    /// The same for a departure. Under `drop_enqueue` they are zero, since the base AQM has acted already.
    #[inline(always)]
    pub(crate) fn probabilities_on_departure(
        &self,
        params: &AqmParams,
        backlog: &impl Backlog,
    ) -> &Probabilities {
        let applies = backlog.total_bytes() >= params.min_backlog_on_departure;
        if applies { &self.probabilities } else { &Probabilities::ZERO }
    }
}
