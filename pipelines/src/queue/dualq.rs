//! A DualQ's state, and its way in: RFC 9332 Figure 3.

use std::mem::{discriminant, swap};

use super::Params;
use super::codel::Codel;
use super::coupling::{Judge, Signal, Verdict};
use super::curvy_red::CurvyRed;
use super::lanes::Lanes;
use super::pi2::Pi2;
use super::protection::{Protection, ProtectionParams, Scoreboard};
use super::scheduler::Wrr;
use crate::overload::OverloadMonitor;
use crate::stats::Meter;
use crate::ticket::{Choice, Ticket};
use crate::{Aqm, Class, DropReason, Nanos, Packet, Probability, ecn};

/// What sets the signal.
#[derive(Debug)]
pub(super) enum Base {
    Pi2(Pi2),
    CurvyRed(CurvyRed),
    Codel(Codel),
    None,
}

/// Where a queue counts what it does.
#[derive(Debug, Default)]
pub(crate) struct Meters {
    pub(crate) queues: [Meter; 2],
    pub(crate) protection: Scoreboard,
    pub(crate) overload: OverloadMonitor,
}

/// All but the base AQM, which the dequeue loop borrows apart from it.
#[derive(Debug)]
pub(super) struct Core<P> {
    pub(super) lanes: Lanes<P>,
    pub(super) signal: Signal,
    pub(super) judge: Judge,
    pub(super) wrr: Wrr,
}

#[derive(Debug)]
pub(crate) struct DualQ<P> {
    pub(super) core: Core<P>,
    pub(super) base: Base,
    protection: Option<Protection>,
}

impl<P: Packet> DualQ<P> {
    pub(crate) fn new(params: &Params) -> Self {
        let base = match params.aqm {
            Aqm::DualPi2 | Aqm::Pi2 => Base::Pi2(Pi2::default()),
            Aqm::CurvyRed => Base::CurvyRed(CurvyRed::default()),
            Aqm::Codel => Base::Codel(Codel::default()),
            Aqm::Fifo => Base::None,
        };
        let (lanes, wrr) = (Lanes::new(params.limit_packets), Wrr::new(&params.wrr));
        Self {
            core: Core { lanes, signal: Signal::default(), judge: Judge::default(), wrr },
            base,
            protection: params.protection.as_ref().map(Protection::new),
        }
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.core.lanes.total_len()
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn newest_arrival(&self) -> Option<Nanos> {
        self.core.lanes.newest_arrival()
    }

    pub(crate) fn base_probability(&self) -> Probability {
        self.core.signal.base
    }

    pub(crate) fn is_saturated(&self) -> bool {
        self.core.signal.is_saturated
    }

    /// Brings the controller up to `now`. This must come before any change to the queue.
    #[inline(always)]
    pub(crate) fn advance(&mut self, params: &Params, meters: &mut Meters, now: Nanos) {
        if let Base::Pi2(pi2) = &mut self.base
            && pi2.is_due(now)
        {
            let base = pi2.catch_up(
                &params.pi2,
                now,
                self.core.lanes.oldest_arrival(),
                &mut meters.overload,
            );
            self.core.signal = Signal::new(&params.coupling, base, false);
        }
    }

    /// Whether so many packets, of so many bytes in all, can be queued without a look at each.
    #[inline(always)]
    pub(crate) fn takes_all(&self, params: &Params, now: Nanos, count: usize, bytes: u64) -> bool {
        let (lanes, bytes) = (&self.core.lanes, params.charge(count, bytes));
        let protection = self.protection.as_ref().zip(params.protection.as_ref());
        lanes.total_bytes() + bytes <= params.full_bytes
            && self.len() + count <= params.limit_packets
            && (!params.drop_enqueue || self.core.signal.is_silent())
            && protection.is_none_or(|(state, params)| {
                state.is_idle(params, now, params.delay(now, lanes, bytes))
            })
    }

    /// Queues a burst that the queue [`takes_all`](Self::takes_all) of.
    #[inline(always)]
    pub(crate) fn push_all(
        &mut self,
        params: &Params,
        meters: &mut Meters,
        arrival: Nanos,
        packets: &mut Vec<P>,
        tickets: &[Ticket],
        bytes: u64,
    ) {
        let (lanes, overhead) = (&mut self.core.lanes, params.overhead);
        let before = Class::ALL.map(|class| lanes.len(class));
        let burst = packets
            .drain(..)
            .zip(tickets)
            .map(|(packet, &ticket)| (packet, ticket.charged(overhead), params.class(ticket)));
        lanes.extend(arrival, params.native.company, params.charge(tickets.len(), bytes), burst);
        for class in Class::ALL {
            meters.queues[class as usize].admitted +=
                (lanes.len(class) - before[class as usize]) as u64;
        }
    }

    /// Queues or drops one packet.
    #[inline(always)]
    pub(crate) fn push(
        &mut self,
        params: &Params,
        meters: &mut Meters,
        now: Nanos,
        arrival: Nanos,
        mut packet: P,
        ticket: Ticket,
    ) -> Result<Class, DropReason> {
        let (core, mut ticket) = (&mut self.core, ticket.charged(params.overhead));
        if let (Some(protection), Some(own)) = (&mut self.protection, &params.protection)
            && params.class(ticket) == Class::L
            && protection.sanctions(
                own,
                &mut meters.protection,
                now,
                own.delay(now, &core.lanes, 0),
                packet.bytes(),
                ticket,
            )
        {
            ticket = ticket.with_choice(Choice::new(Some(Class::C)));
        }
        let class = params.class(ticket);
        let meter = &mut meters.queues[class as usize];
        let (len, bytes) = match params.separate_buffers {
            true => (core.lanes.len(class), core.lanes.bytes(class)),
            false => (core.lanes.total_len(), core.lanes.total_bytes()),
        };
        if bytes > params.full_bytes || len >= params.limit_packets {
            meter.refused += 1;
            if let Base::CurvyRed(curvy_red) = &mut self.base {
                curvy_red.on_overflow(now);
            }
            return Err(DropReason::BufferFull);
        }
        meter.admitted += 1;
        if params.drop_enqueue {
            let (signal, response) = (core.standing_signal(params), params.response(ticket));
            let verdict = core.judge.on_arrival(&params.coupling, class, signal, response);
            if !carry_out(verdict, params, meter, &mut packet, ticket) {
                return Err(DropReason::Aqm);
            }
        }
        core.lanes.extend(
            arrival,
            params.native.company,
            ticket.size().into(),
            std::iter::once((packet, ticket, class)),
        );
        Ok(class)
    }

    /// Goes on under `params`, taking from `new` whatever it cannot keep of what ran under `old`.
    pub(crate) fn adopt(&mut self, params: &Params, old: &Params, now: Nanos, new: &mut Self) {
        self.core.lanes.adopt(&mut new.core.lanes);
        if discriminant(&self.base) != discriminant(&new.base) {
            swap(&mut self.base, &mut new.base);
            self.core.signal = Signal::default();
        }
        if let Base::Pi2(pi2) = &mut self.base {
            pi2.resume(&params.pi2, now, self.core.lanes.oldest_arrival());
        }
        self.core.signal = Signal::new(&params.coupling, self.core.signal.base, false);
        let shape = |params: &Params| params.protection.as_ref().map(ProtectionParams::shape);
        if shape(params) != shape(old) {
            swap(&mut self.protection, &mut new.protection);
        }
    }

    /// Drops all packets.
    pub(crate) fn clear(&mut self) {
        for class in Class::ALL {
            while self.core.lanes.pop(class).is_some() {}
        }
    }
}

impl<P> Core<P> {
    /// The signal, unless the queue is too short for the base AQM to act.
    #[inline(always)]
    pub(super) fn standing_signal(&self, params: &Params) -> Signal {
        if self.lanes.total_bytes() >= params.min_backlog { self.signal } else { Signal::default() }
    }
}

/// Marks and counts. Returns whether the packet lives on.
#[inline(always)]
pub(super) fn carry_out(
    verdict: Verdict,
    params: &Params,
    meter: &mut Meter,
    packet: &mut impl Packet,
    ticket: Ticket,
) -> bool {
    match verdict {
        Verdict::Forward => {}
        Verdict::Mark => {
            let ip = packet.bytes_mut().get_mut(ticket.ip_offset().into()..);
            meter.marked += u64::from(ip.is_some_and(ecn::mark));
        }
        Verdict::Drop if params.response(ticket).is_ecn() => meter.ecn_dropped += 1,
        Verdict::Drop => meter.non_ecn_dropped += 1,
    }
    verdict != Verdict::Drop
}
