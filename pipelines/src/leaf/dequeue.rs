//! A DualQ's way out: RFC 9332 Figures 7 and 10.
//!
//! The loop is compiled once for each base AQM and scheduler, which are chosen once for each burst.

use super::dualq::{AqmState, BaseAqm, CouplingState, mark_or_drop};
use super::params::Params;
use super::ring::{Class, RingFifos};
use super::scheduler::{Wrr, time_shifted_fifo};
use crate::aqm::backlog::{Backlog, Fifos};
use crate::aqm::config::Scheduler;
use crate::aqm::coupling::{Probabilities, Verdict};
use crate::base::packet::Packet;
use crate::base::units::{Nanos, Probability};
use crate::shaper::TxBudget;
use crate::stats::port::QueueCounters;
use crate::wire::meta::PacketMeta;

/// A packet that has just been taken from its queue.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Departure {
    pub(crate) now: Nanos,
    pub(crate) class: Class,
    pub(crate) sojourn: Nanos,
    /// Whether the other queue holds packets.
    pub(crate) contended: bool,
}

/// A base AQM that departures drive. PI2, which time drives, is `()` here.
pub(crate) trait Controller {
    /// Whether it must see every packet.
    const FOLLOWS_DEPARTURES: bool = true;

    /// Sets the signal that this packet, and later ones, are judged by.
    #[inline(always)]
    fn on_departure(&mut self, _: &Params, _: Departure, _: &impl Backlog, _: &mut Probabilities) {}

    #[inline(always)]
    fn on_empty(&mut self, _: &mut Probabilities) {}
}

impl Controller for () {
    const FOLLOWS_DEPARTURES: bool = false;
}

/// What became of the head of a queue.
pub(crate) struct Departed<P> {
    /// `None` if the AQM dropped it.
    pub(crate) packet: Option<P>,
    pub(crate) class: Class,
    pub(crate) size: u32,
    pub(crate) sojourn: Nanos,
    pub(crate) is_marked: bool,
}

/// Calls a method of the core that is compiled for the base AQM and the scheduler.
macro_rules! dispatch {
    ($control:ident . $method:ident ($params:ident, $($argument:expr),*)) => {
        match (&mut $control.base, $params.scheduler) {
            (BaseAqm::CurvyRed(base), Scheduler::Wrr) => $control.core.$method::<true, _, _>(base, $params, $($argument),*),
            (BaseAqm::CurvyRed(base), _) => $control.core.$method::<false, _, _>(base, $params, $($argument),*),
            (BaseAqm::Codel(base), _) => $control.core.$method::<true, _, _>(base, $params, $($argument),*),
            (_, Scheduler::Wrr) => $control.core.$method::<true, _, _>(&mut (), $params, $($argument),*),
            _ => $control.core.$method::<false, _, _>(&mut (), $params, $($argument),*),
        }
    };
}

impl AqmState {
    /// Gives `sink` the packets that `grant` lets go at `now`.
    #[inline(always)]
    pub(crate) fn dequeue<P: Packet>(
        &mut self,
        params: &Params,
        meters: &mut [QueueCounters; 2],
        lanes: &mut RingFifos<P>,
        grant: &mut TxBudget,
        now: Nanos,
        sink: impl FnMut(P),
    ) {
        dispatch!(self.drain(params, meters, lanes, (grant, now), sink));
    }

    /// Takes the next packet, if there is one.
    #[inline(always)]
    pub(crate) fn dequeue_one<P: Packet>(
        &mut self,
        params: &Params,
        meters: &mut [QueueCounters; 2],
        lanes: &mut impl Fifos<P>,
        now: Nanos,
    ) -> Option<Departed<P>> {
        dispatch!(self.step(params, meters, lanes, now))
    }
}

impl CouplingState {
    #[inline(never)]
    fn drain<const IS_WRR: bool, B: Controller, P: Packet>(
        &mut self,
        base: &mut B,
        params: &Params,
        [l_meter, c_meter]: &mut [QueueCounters; 2],
        lanes: &mut RingFifos<P>,
        (grant, now): (&mut TxBudget, Nanos),
        mut sink: impl FnMut(P),
    ) {
        if IS_WRR && !B::FOLLOWS_DEPARTURES && self.signal.is_silent() && lanes.is_in_cache() {
            while self.pass(params, l_meter, lanes, grant, (now, Class::L), &mut sink)
                | self.pass(params, c_meter, lanes, grant, (now, Class::C), &mut sink)
            {}
        }
        while grant.is_open() && lanes.total_len() > 0 {
            // Each arm has its own copy of `serve`, in which the class is a constant.
            let departed = if self.choose::<IS_WRR>(params, lanes) == Class::L {
                lanes.prefetch(Class::L);
                self.serve::<IS_WRR, P>(base, params, l_meter, lanes, now, Class::L)
            } else {
                lanes.prefetch(Class::C);
                self.serve::<IS_WRR, P>(base, params, c_meter, lanes, now, Class::C)
            };
            if let Some(Departed { packet: Some(packet), size, .. }) = departed {
                grant.spend(1, size.into());
                sink(packet);
            }
        }
        lanes.rewind();
        self.rest_if_empty(base, params, lanes);
    }

    #[inline(always)]
    fn step<const IS_WRR: bool, B: Controller, P: Packet>(
        &mut self,
        base: &mut B,
        params: &Params,
        meters: &mut [QueueCounters; 2],
        lanes: &mut impl Fifos<P>,
        now: Nanos,
    ) -> Option<Departed<P>> {
        let class = self.choose::<IS_WRR>(params, lanes);
        let departed =
            self.serve::<IS_WRR, P>(base, params, &mut meters[class as usize], lanes, now, class);
        self.rest_if_empty(base, params, lanes);
        departed
    }

    #[inline(always)]
    fn choose<const IS_WRR: bool>(&self, params: &Params, lanes: &impl Backlog) -> Class {
        let [has_l, has_c] = Class::ALL.map(|class| lanes.len(class) > 0);
        match has_l & has_c {
            true if IS_WRR => self.wrr.choose(),
            true => time_shifted_fifo(lanes, params.time_shift),
            false => Class::ALL[usize::from(!has_l)],
        }
    }

    #[inline(always)]
    fn rest_if_empty(&mut self, base: &mut impl Controller, params: &Params, lanes: &impl Backlog) {
        if lanes.total_len() == 0 {
            // An idle link's credit goes back to L.
            self.wrr = Wrr::new(&params.wrr);
            base.on_empty(&mut self.signal);
        }
    }

    /// Does what `serve` would while the signal is silent, for the packets at the head of `class`
    /// that came in one burst. They share a sojourn time, so they are judged and counted as one.
    /// Returns whether it sent any.
    #[inline(always)]
    fn pass<P>(
        &mut self,
        params: &Params,
        meter: &mut QueueCounters,
        lanes: &mut RingFifos<P>,
        grant: &mut TxBudget,
        (now, class): (Nanos, Class),
        sink: impl FnMut(P),
    ) -> bool {
        let Some(arrival) = lanes.head_arrival(class) else { return false };
        if class == Class::L && now - arrival >= params.native.min_mark_delay {
            return false;
        }
        let contended = lanes.len(class) < lanes.total_len();
        let turn = if contended { self.wrr.turn(&params.wrr, class) } else { u64::MAX };
        let (count, bytes) = lanes.pop_run(class, grant.packets(), grant.bytes().min(turn), sink);
        if count > 0 {
            grant.spend(count, bytes);
            if contended {
                self.wrr.on_contended_send(&params.wrr, class, bytes);
            }
            meter.on_forward(now - arrival, count, bytes);
        }
        count > 0
    }

    /// Takes the head of `class`, and has the AQM judge it.
    #[inline(always)]
    fn serve<const IS_WRR: bool, P: Packet>(
        &mut self,
        base: &mut impl Controller,
        params: &Params,
        meter: &mut QueueCounters,
        lanes: &mut impl Fifos<P>,
        now: Nanos,
        class: Class,
    ) -> Option<Departed<P>> {
        let contended = lanes.len(class) < lanes.total_len();
        let (entry, mut packet) = lanes.pop(class)?;
        let (sojourn, meta, size) = (now - entry.arrival, entry.meta, entry.meta.size());
        base.on_departure(
            params,
            Departure { now, class, sojourn, contended },
            lanes,
            &mut self.signal,
        );
        let verdict = self.verdict(params, lanes, class, meta, sojourn);
        let done = mark_or_drop(verdict, params, meter, &mut packet, meta);
        let departed = |packet| {
            Some(Departed { packet, class, size, sojourn, is_marked: done == Verdict::Mark })
        };
        if done == Verdict::Drop {
            return departed(None);
        }
        if IS_WRR && contended {
            self.wrr.on_contended_send(&params.wrr, class, size.into());
        }
        meter.on_forward(sojourn, 1, size.into());
        departed(Some(packet))
    }

    #[inline(always)]
    fn verdict(
        &mut self,
        params: &Params,
        lanes: &impl Backlog,
        class: Class,
        meta: PacketMeta,
        sojourn: Nanos,
    ) -> Verdict {
        // Without congestion every likelihood below is zero.
        if self.signal.is_silent() && (sojourn < params.native.min_mark_delay || class == Class::C)
        {
            return Verdict::Forward;
        }
        let signal = if params.drop_enqueue {
            Probabilities::default()
        } else {
            self.standing_signal(params, lanes)
        };
        match class {
            Class::L => {
                // Lines 5a to 5d, with the test at enqueue, so that a burst's last packet counts.
                let native = match meta.applies_ramp() {
                    true => params.native.probability(sojourn, lanes),
                    false => Probability::ZERO,
                };
                self.marker.l_packet(&params.coupling, signal, native, params.response(meta))
            }
            Class::C => self.marker.c_packet(signal, params.response(meta)),
        }
    }
}
