//! A DualQ's way out: `dualpi2_dequeue()` of RFC 9332 Figure 7. The line numbers are that figure's.
//!
//! | In the RFC | Here |
//! |---|---|
//! | lq, cq | `Class::L` and `Class::C` of the `fifos` |
//! | p', p_CL, p_C | `base`, `coupled` and `classic` of the `Probabilities` |
//! | p'_L, p_L | `native` and `p_l` |
//! | p_CL ≥ p_Lmax, p_C ≥ p_Cmax | `drops_ecn` |
//!
//! The figure's two tests for overload agree at the default `p_cmax`, so here they are one. With
//! `on_saturation = "delay"` it is never true.
//!
//! The caller has the figure's loop, since a scheduler may end a turn after any packet, even one that is
//! dropped. Read `dequeue`, `serve` and `verdict` for one packet, and then `l_verdict` and
//! `c_verdict` for the figure's two arms.
//!
//! Beyond the figure, this handles the packets that a rule or queue protection has put into the
//! other queue (§2.5.1.1). Curvy RED (Figure 10) and the single-queue AQMs use the same steps, since
//! they differ only in how the probabilities are set.

use super::scheduler::ClassScheduler;
use super::{DualQ, Fifos, Forwarded, QueueParams, Sink};
use crate::aqm::{Backlog, Departure, Probabilities, Recur, Response, Verdict};
use crate::base::{Class, Nanos, Packet, Probability, Random};
use crate::stats::QueueCounters;
use crate::wire::{PacketMeta, mark_ce};

impl Verdict {
    /// Marks or drops a packet that has left its queue, counts it, and gives it to `sink`. Every kind of
    /// leaf ends its dequeue here.
    #[inline(always)]
    pub(crate) fn carry_out<P: Packet>(
        self,
        params: &QueueParams,
        counters: &mut QueueCounters,
        mut departing: Forwarded<P>,
        sink: &mut impl Sink<P>,
    ) {
        let Forwarded { class, meta, sojourn, .. } = departing;
        if self != Self::Forward {
            departing.is_marked = mark_or_drop(self, params, counters, &mut departing.packet, meta);
            if self == Self::Drop {
                let response = params.classifier.response(meta);
                return sink.on_drop(&departing.packet, class, response, sojourn);
            }
        }
        counters.on_forward(sojourn, 1, meta.frame_len().into());
        sink.send(departing);
    }
}

impl DualQ {
    /// Lines 3 to 19, for one packet. The base AQM must have been advanced to `now`.
    #[inline(always)]
    pub(crate) fn dequeue<P: Packet>(
        &mut self,
        params: &QueueParams,
        [l_counters, c_counters]: &mut [QueueCounters; 2],
        fifos: &mut impl Fifos<P>,
        now: Nanos,
        sink: &mut impl Sink<P>,
    ) {
        // Line 3. Each arm is compiled with its class as a constant.
        match self.scheduler.choose(&params.scheduler, fifos) {
            Class::L => self.serve(params, l_counters, fifos, now, Class::L, sink),
            Class::C => self.serve(params, c_counters, fifos, now, Class::C, sink),
        }
    }

    /// Lines 4a to 18: takes the head of `class`, and sends it to `sink` unless the AQM drops it.
    #[inline(always)]
    pub(super) fn serve<P: Packet>(
        &mut self,
        params: &QueueParams,
        counters: &mut QueueCounters,
        fifos: &mut impl Fifos<P>,
        now: Nanos,
        class: Class,
        sink: &mut impl Sink<P>,
    ) {
        // Lines 4a and 10.
        let Some((entry, packet)) = fifos.pop(class) else { return };
        let departing = Forwarded::new(packet, class, entry, now);
        let sojourn = departing.sojourn;
        let is_contended = fifos.len(class.other()) > 0;
        self.aqm.on_departure(&params.aqm, Departure { now, class, sojourn, is_contended }, fifos);

        let verdict = self.verdict(params, fifos, class, entry.meta, sojourn);
        self.charge_scheduler(params, fifos, &departing, verdict);
        verdict.carry_out(params, counters, departing, sink);
    }

    /// Moves the scheduler on for a packet that has left its queue. One that is dropped takes no link time.
    #[inline(always)]
    pub(super) fn charge_scheduler<P>(
        &mut self,
        params: &QueueParams,
        backlog: &impl Backlog,
        &Forwarded { class, meta, .. }: &Forwarded<P>,
        verdict: Verdict,
    ) {
        if backlog.len(class.other()) == 0 {
            self.reset_if_empty(params, backlog);
        } else if verdict != Verdict::Drop {
            self.scheduler.on_contended_send(&params.scheduler, class, meta.size().into());
        }
    }

    /// Decides on a packet that has just left `class`.
    #[inline(always)]
    pub(super) fn verdict(
        &mut self,
        params: &QueueParams,
        backlog: &impl Backlog,
        class: Class,
        meta: PacketMeta,
        sojourn: Nanos,
    ) -> Verdict {
        // A shortcut: with every probability at zero, the figure would do nothing.
        if self.is_uncongested(params, class, sojourn) {
            return Verdict::Forward;
        }
        let probabilities = self.aqm.probabilities_on_departure(&params.aqm, backlog);
        match class {
            Class::L => {
                // Lines 5a to 5d. The test of line 5a was made when the packet arrived.
                let native = if meta.applies_ramp() && sojourn >= params.aqm.native.min_mark_delay {
                    params.aqm.native.probability(sojourn, backlog, self.share)
                } else {
                    Probability::ZERO
                };
                self.marker.l_verdict(params, probabilities, native, meta)
            }
            Class::C => self.marker.c_verdict(probabilities, params.classifier.response(meta)),
        }
    }

    /// Whether every probability is zero for a packet of `class` that has waited for `sojourn`.
    #[inline(always)]
    pub(super) fn is_uncongested(
        &self,
        params: &QueueParams,
        class: Class,
        sojourn: Nanos,
    ) -> bool {
        let is_below_ramp = class == Class::C || sojourn < params.aqm.native.min_mark_delay;
        self.aqm.probabilities.are_zero() && is_below_ramp
    }

    /// Whether to mark a packet that is bound for L by the p_CL of another DualQ, `elsewhere`, whose rate this one
    /// shares. Its own p_CL will do a part of that, if its `backlog` is long enough to be signalled.
    pub(crate) fn marks_for_other(
        &mut self,
        params: &QueueParams,
        backlog: &impl Backlog,
        elsewhere: Probability,
        meta: PacketMeta,
    ) -> bool {
        let own = self.aqm.probabilities_on_arrival(&params.aqm, backlog).coupled;
        let beyond_own = elsewhere.raw().saturating_sub(own.raw());
        let Marker { l_scalable, random, .. } = &mut self.marker;
        params.classifier.response(meta) == Response::Scalable
            && l_scalable.recur(Probability::from_raw(beyond_own.into()), random)
    }

    /// When the link falls idle, the scheduler's credit goes back to L.
    #[inline(always)]
    pub(super) fn reset_if_empty(&mut self, params: &QueueParams, backlog: &impl Backlog) {
        if backlog.total_len() == 0 {
            self.scheduler = ClassScheduler::new(&params.scheduler);
            self.aqm.on_empty();
        }
    }
}

/// Turns probabilities into verdicts, with a `recur()` counter for each kind of decision.
///
/// Figure 7 shares one counter between L's drops and marks, which would make the marks' surplus
/// come out as drops. A name gives the queue, and then the [`Response`] of the packet's sender.
#[derive(Debug, Default, Clone)]
pub(super) struct Marker {
    /// L's drops in overload.
    l_overload: Recur,
    l_scalable: Recur,
    l_classic: Recur,
    /// It also decides C's drops in overload, which have the same probability.
    c_classic: Recur,
    c_scalable: Recur,
    random: Random,
}

impl Marker {
    pub(super) fn new(seed: u64) -> Self {
        Self { random: Random::new(seed), ..Self::default() }
    }

    /// Lines 4b to 8j. The caller has worked out `native`, which is lines 5a to 5d.
    #[inline(always)]
    pub(super) fn l_verdict(
        &mut self,
        params: &QueueParams,
        probabilities: &Probabilities,
        native: Probability,
        meta: PacketMeta,
    ) -> Verdict {
        // Line 6.
        let p_l = native.max(probabilities.coupled);
        if params.classifier.response(meta) != Response::Scalable {
            return self.classic_in_l_verdict(params, probabilities, p_l, meta);
        }

        // Line 4b, and lines 8c to 8g: in overload, L is dropped as C is.
        if self.drops_in_overload(params, probabilities, meta) {
            return Verdict::Drop;
        }
        // Lines 7 and 8a, or in overload 8h and 8i. Those use p_CL, which is 1 there by default.
        // A lower `p_cmax` starts overload sooner, and then the ramp still counts.
        if self.l_scalable.recur(p_l, &mut self.random) { Verdict::Mark } else { Verdict::Forward }
    }

    /// §2.5.1.1: a packet that a rule has put into L gets the signal that its Classic sender needs.
    #[inline(always)]
    fn classic_in_l_verdict(
        &mut self,
        params: &QueueParams,
        probabilities: &Probabilities,
        p_l: Probability,
        meta: PacketMeta,
    ) -> Verdict {
        let p_classic = params.aqm.coupling.classic_equivalent(p_l);
        if params.classifier.response(meta) == Response::Loss {
            let p_drop = if params.qprot.is_none() {
                p_classic.max(probabilities.classic)
            } else if meta.is_blamed() {
                // If a flood's packets in L were spared, C would have to drop its whole excess.
                probabilities.classic
            } else {
                // Queue protection guards L, so Not-ECT is left alone.
                Probability::ZERO
            };
            let drops = self.l_classic.recur(p_drop, &mut self.random);
            return if drops { Verdict::Drop } else { Verdict::Forward };
        }
        if self.drops_in_overload(params, probabilities, meta) {
            return Verdict::Drop;
        }
        let marks = self.l_classic.recur(p_classic, &mut self.random);
        if marks { Verdict::Mark } else { Verdict::Forward }
    }

    /// Lines 8c to 8g. With queue protection, the drops fall only on the flows that it blames (§4.2.3).
    #[inline(always)]
    fn drops_in_overload(
        &mut self,
        params: &QueueParams,
        probabilities: &Probabilities,
        meta: PacketMeta,
    ) -> bool {
        probabilities.drops_ecn
            && self.l_overload.recur(probabilities.classic, &mut self.random)
            && (params.qprot.is_none() || meta.is_blamed())
    }

    /// Lines 11 to 17.
    #[inline(always)]
    pub(super) fn c_verdict(
        &mut self,
        probabilities: &Probabilities,
        response: Response,
    ) -> Verdict {
        let random = &mut self.random;
        // §2.5.1.1: ECT(1) in C is treated as it would be in L, but without the ramp.
        if response == Response::Scalable {
            if probabilities.drops_ecn && self.c_classic.recur(probabilities.classic, random) {
                return Verdict::Drop;
            }
            let marks = self.c_scalable.recur(probabilities.coupled, random);
            return if marks { Verdict::Mark } else { Verdict::Forward };
        }

        // Line 11.
        if !self.c_classic.recur(probabilities.classic, random) {
            return Verdict::Forward;
        }
        // Lines 12a to 16.
        if response == Response::Loss || probabilities.drops_ecn {
            Verdict::Drop
        } else {
            Verdict::Mark
        }
    }
}

/// `mark()` and the counting of `drop()`: lines 8a, 8e, 8i, 13 and 16. The caller frees a packet
/// that is dropped. Returns whether it marked the packet, which it does not if that came as CE.
#[inline(always)]
pub(super) fn mark_or_drop(
    verdict: Verdict,
    params: &QueueParams,
    counters: &mut QueueCounters,
    packet: &mut impl Packet,
    meta: PacketMeta,
) -> bool {
    match verdict {
        Verdict::Forward => false,
        Verdict::Mark => {
            let is_marked = mark_ce(packet, meta);
            counters.marked += u64::from(is_marked);
            is_marked
        }
        Verdict::Drop => {
            if params.classifier.response(meta) == Response::Loss {
                counters.non_ecn_dropped += 1;
            } else {
                counters.ecn_dropped += 1;
            }
            false
        }
    }
}
