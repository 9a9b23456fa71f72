//! A DualQ's way out: RFC 9332 Figures 7 and 10.
//!
//! The loop is compiled once for each base AQM and scheduler, which are chosen once for each burst.

use super::Params;
use super::coupling::{Signal, Verdict};
use super::dualq::{Base, Core, DualQ, Meters, carry_out};
use super::lanes::Lanes;
use super::scheduler::{Wrr, time_shifted_fifo};
use crate::shaper::Grant;
use crate::stats::Meter;
use crate::ticket::Ticket;
use crate::{Class, Nanos, Packet, Probability, Scheduler};

/// A packet that has just been taken from its queue.
#[derive(Debug, Clone, Copy)]
pub(super) struct Departure {
    pub(super) now: Nanos,
    pub(super) class: Class,
    pub(super) sojourn: Nanos,
    /// Whether the other queue holds packets.
    pub(super) contended: bool,
}

/// A base AQM that departures drive. PI2, which time drives, is `()` here.
pub(super) trait Controller {
    /// Whether it must see every packet.
    const FOLLOWS_DEPARTURES: bool = true;

    /// Sets the signal that this packet, and later ones, are judged by.
    #[inline(always)]
    fn on_departure<P>(&mut self, _: &Params, _: Departure, _: &Lanes<P>, _: &mut Signal) {}

    #[inline(always)]
    fn on_empty(&mut self, _: &mut Signal) {}
}

impl Controller for () {
    const FOLLOWS_DEPARTURES: bool = false;
}

impl<P: Packet> DualQ<P> {
    /// Gives `sink` the packets that `grant` lets go at `now`.
    #[inline(always)]
    pub(crate) fn dequeue(
        &mut self,
        params: &Params,
        meters: &mut Meters,
        grant: &mut Grant,
        now: Nanos,
        sink: impl FnMut(P),
    ) {
        self.advance(params, meters, now);
        let (core, Meters { queues: meters, overload, .. }) = (&mut self.core, meters);
        match (&mut self.base, params.scheduler) {
            (Base::CurvyRed(base), Scheduler::Wrr) => {
                core.drain::<true, _>(base, params, meters, grant, now, sink)
            }
            (Base::CurvyRed(base), Scheduler::TsFifo) => {
                core.drain::<false, _>(base, params, meters, grant, now, sink)
            }
            (Base::Codel(base), _) => core.drain::<true, _>(base, params, meters, grant, now, sink),
            (_, Scheduler::Wrr) => core.drain::<true, _>(&mut (), params, meters, grant, now, sink),
            (_, Scheduler::TsFifo) => {
                core.drain::<false, _>(&mut (), params, meters, grant, now, sink)
            }
        }
        overload.observe(now, core.signal.is_saturated);
    }
}

impl<P: Packet> Core<P> {
    #[inline(never)]
    fn drain<const IS_WRR: bool, B: Controller>(
        &mut self,
        base: &mut B,
        params: &Params,
        [l_meter, c_meter]: &mut [Meter; 2],
        grant: &mut Grant,
        now: Nanos,
        mut sink: impl FnMut(P),
    ) {
        if IS_WRR && !B::FOLLOWS_DEPARTURES && self.signal.is_silent() && self.lanes.is_in_cache() {
            while self.pass(params, l_meter, grant, now, Class::L, &mut sink)
                | self.pass(params, c_meter, grant, now, Class::C, &mut sink)
            {}
        }
        while grant.is_open() {
            let (has_l, has_c) = (self.lanes.len(Class::L) > 0, self.lanes.len(Class::C) > 0);
            let choose = || {
                if IS_WRR {
                    self.wrr.choose()
                } else {
                    time_shifted_fifo(&self.lanes, params.time_shift)
                }
            };
            // Each arm has its own copy of `serve`, in which the class is a constant.
            let sent = if has_l && (!has_c || choose() == Class::L) {
                self.serve::<IS_WRR>(base, params, l_meter, now, Class::L, has_c)
            } else if has_c {
                self.serve::<IS_WRR>(base, params, c_meter, now, Class::C, has_l)
            } else {
                break;
            };
            if let Some((packet, size)) = sent {
                grant.spend(1, size.into());
                sink(packet);
            }
        }
        self.lanes.rewind();
        if self.lanes.total_len() == 0 {
            // An idle link's credit goes back to L.
            self.wrr = Wrr::new(&params.wrr);
            base.on_empty(&mut self.signal);
        }
    }

    /// Does what `serve` would while the signal is silent, for the packets at the head of `class`
    /// that came in one burst. They share a sojourn time, so they are judged and counted as one.
    /// Returns whether it sent any.
    #[inline(always)]
    fn pass(
        &mut self,
        params: &Params,
        meter: &mut Meter,
        grant: &mut Grant,
        now: Nanos,
        class: Class,
        sink: impl FnMut(P),
    ) -> bool {
        let Some(arrival) = self.lanes.head_arrival(class) else { return false };
        if class == Class::L && now - arrival >= params.native.harmless {
            return false;
        }
        let contended = self.lanes.len(class) < self.lanes.total_len();
        let turn = if contended { self.wrr.turn(&params.wrr, class) } else { u64::MAX };
        let (count, bytes) =
            self.lanes.pop_run(class, grant.packets(), grant.bytes().min(turn), sink);
        if count > 0 {
            grant.spend(count, bytes);
            if contended {
                self.wrr.on_contended_send(&params.wrr, class, bytes);
            }
            meter.on_forward(now - arrival, count, bytes);
        }
        count > 0
    }

    /// Takes the head of `class`, and returns it with its size unless the AQM drops it.
    #[inline(always)]
    fn serve<const IS_WRR: bool>(
        &mut self,
        base: &mut impl Controller,
        params: &Params,
        meter: &mut Meter,
        now: Nanos,
        class: Class,
        contended: bool,
    ) -> Option<(P, u32)> {
        let (entry, mut packet) = self.lanes.pop(class)?;
        self.lanes.prefetch(class);
        let (sojourn, ticket) = (now - entry.arrival, entry.ticket);
        base.on_departure(
            params,
            Departure { now, class, sojourn, contended },
            &self.lanes,
            &mut self.signal,
        );
        let verdict = self.verdict(params, class, ticket, sojourn);
        if !carry_out(verdict, params, meter, &mut packet, ticket) {
            return None;
        }
        if IS_WRR && contended {
            self.wrr.on_contended_send(&params.wrr, class, ticket.size().into());
        }
        meter.on_forward(sojourn, 1, ticket.size().into());
        Some((packet, ticket.size()))
    }

    #[inline(always)]
    fn verdict(
        &mut self,
        params: &Params,
        class: Class,
        ticket: Ticket,
        sojourn: Nanos,
    ) -> Verdict {
        // Without congestion every likelihood below is zero.
        if self.signal.is_silent() && (class == Class::C || sojourn < params.native.harmless) {
            return Verdict::Forward;
        }
        let signal =
            if params.drop_enqueue { Signal::default() } else { self.standing_signal(params) };
        match class {
            Class::L => {
                // Lines 5a to 5d, with the test at enqueue, so that a burst's last packet counts.
                let native = match ticket.had_company() {
                    true => params.native.probability(sojourn, &self.lanes),
                    false => Probability::ZERO,
                };
                self.judge.l_packet(&params.coupling, signal, native, params.response(ticket))
            }
            Class::C => self.judge.c_packet(signal, params.response(ticket)),
        }
    }
}
