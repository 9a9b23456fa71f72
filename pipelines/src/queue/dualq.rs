//! Enqueue and dequeue: RFC 9332 Figures 3 and 7.

use super::Params;
use super::coupling::{Judge, Response, Signal, Verdict};
use super::lanes::{Entry, Lanes};
use super::pi2::Pi2;
use super::scheduler::Wrr;
use crate::shaper::Grant;
use crate::stats::Meter;
use crate::ticket::Ticket;
use crate::{Aqm, Class, DropReason, Nanos, Packet, Probability, ecn};

#[derive(Debug)]
pub(crate) struct DualQ<P> {
    lanes: Lanes<P>,
    pi2: Pi2,
    signal: Signal,
    judge: Judge,
    wrr: Wrr,
}

impl<P: Packet> DualQ<P> {
    pub(crate) fn new(params: &Params) -> Self {
        Self {
            lanes: Lanes::new(params.limit_packets),
            pi2: Pi2::default(),
            signal: Signal::default(),
            judge: Judge::default(),
            wrr: Wrr::new(&params.wrr),
        }
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.lanes.total_len()
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn newest_arrival(&self) -> Option<Nanos> {
        self.lanes.newest_arrival()
    }

    pub(crate) fn base_probability(&self) -> Probability {
        self.signal.base
    }

    /// Brings the controller up to `now`. This must come before any change to the queue.
    #[inline(always)]
    pub(crate) fn advance(&mut self, params: &Params, now: Nanos) {
        if self.pi2.is_due(now) && params.aqm == Aqm::DualPi2 {
            self.update(params, now);
        }
    }

    #[cold]
    fn update(&mut self, params: &Params, now: Nanos) {
        let base = self.pi2.catch_up(&params.pi2, now, self.lanes.oldest_arrival());
        self.signal = Signal::new(&params.coupling, base);
    }

    /// Whether so many packets, of so many bytes in all, can be queued without a look at each.
    #[inline(always)]
    pub(crate) fn takes_all(&self, params: &Params, count: usize, bytes: u64) -> bool {
        self.lanes.total_bytes() + params.charge(count, bytes) <= params.full_bytes
            && self.len() + count <= params.limit_packets
    }

    /// Queues a burst that the queue [`takes_all`](Self::takes_all) of.
    #[inline(always)]
    pub(crate) fn push_all(
        &mut self,
        params: &Params,
        meters: &mut [Meter; 2],
        now: Nanos,
        packets: &mut Vec<P>,
        tickets: &[Ticket],
        bytes: u64,
    ) {
        let before = Class::ALL.map(|class| self.lanes.len(class));
        let burst = packets.drain(..).zip(tickets).map(|(packet, &ticket)| {
            (packet, ticket.charged(params.overhead), params.treatment(ticket).0)
        });
        self.lanes.extend(now, 1, params.charge(tickets.len(), bytes), burst);
        for class in Class::ALL {
            meters[class as usize].admitted +=
                (self.lanes.len(class) - before[class as usize]) as u64;
        }
    }

    /// Queues or drops one packet.
    #[inline(always)]
    pub(crate) fn push(
        &mut self,
        params: &Params,
        meters: &mut [Meter; 2],
        now: Nanos,
        packet: P,
        ticket: Ticket,
    ) -> Result<Class, DropReason> {
        let (ticket, (class, _)) = (ticket.charged(params.overhead), params.treatment(ticket));
        if self.lanes.total_bytes() > params.full_bytes || self.len() >= params.limit_packets {
            meters[class as usize].refused += 1;
            return Err(DropReason::BufferFull);
        }
        meters[class as usize].admitted += 1;
        self.lanes.extend(now, 1, ticket.size().into(), std::iter::once((packet, ticket, class)));
        Ok(class)
    }

    /// Gives `sink` the packets that `grant` lets go at `now`.
    #[inline(always)]
    pub(crate) fn dequeue(
        &mut self,
        params: &Params,
        [l_meter, c_meter]: &mut [Meter; 2],
        grant: &mut Grant,
        now: Nanos,
        mut sink: impl FnMut(P),
    ) {
        self.advance(params, now);
        while grant.is_open() {
            let (has_l, has_c) = (self.lanes.len(Class::L) > 0, self.lanes.len(Class::C) > 0);
            // Each arm has its own copy of `serve`, in which the class is a constant.
            let sent = if has_l && (!has_c || self.wrr.choose() == Class::L) {
                self.serve(params, l_meter, now, Class::L, has_c)
            } else if has_c {
                self.serve(params, c_meter, now, Class::C, has_l)
            } else {
                break;
            };
            if let Some((packet, size)) = sent {
                grant.spend(size);
                sink(packet);
            }
        }
        self.settle(params);
    }

    /// Takes the head of `class`, and returns it with its size unless the AQM drops it.
    #[inline(always)]
    fn serve(
        &mut self,
        params: &Params,
        meter: &mut Meter,
        now: Nanos,
        class: Class,
        contended: bool,
    ) -> Option<(P, u32)> {
        let (entry, mut packet) = self.lanes.pop(class)?;
        let sojourn = now - entry.arrival;
        match self.verdict(params, class, entry, sojourn) {
            Verdict::Forward => {}
            Verdict::Mark => {
                let ip = packet.bytes_mut().get_mut(entry.ticket.ip_offset().into()..);
                meter.marked += u64::from(ip.is_some_and(ecn::mark));
            }
            Verdict::Drop => {
                match params.treatment(entry.ticket).1 {
                    Response::Loss => meter.non_ecn_dropped += 1,
                    _ => meter.ecn_dropped += 1,
                }
                return None;
            }
        }
        if contended {
            self.wrr.on_contended_send(&params.wrr, class, entry.ticket.size());
        }
        meter.on_forward(sojourn, entry.ticket.size());
        Some((packet, entry.ticket.size()))
    }

    #[inline(always)]
    fn verdict(&mut self, params: &Params, class: Class, entry: Entry, sojourn: Nanos) -> Verdict {
        // Without congestion every likelihood below is zero.
        if self.signal.base == Probability::ZERO
            && (class == Class::C || params.ramp.is_below(sojourn))
        {
            return Verdict::Forward;
        }
        let standing = self.lanes.total_bytes() >= params.min_backlog;
        let signal = if standing { self.signal } else { Signal::default() };
        match class {
            Class::L => {
                // Lines 5a to 5d, with the test at enqueue, so that a burst's last packet counts.
                let native = if entry.ticket.had_company() {
                    params.ramp.probability(sojourn)
                } else {
                    Probability::ZERO
                };
                self.judge.l_packet(
                    &params.coupling,
                    signal,
                    native,
                    params.treatment(entry.ticket).1,
                )
            }
            Class::C => self.judge.c_packet(signal, params.treatment(entry.ticket).1),
        }
    }

    /// Ends a burst. An idle link's credit goes back to L.
    #[inline(always)]
    fn settle(&mut self, params: &Params) {
        self.lanes.rewind();
        if self.is_empty() {
            self.wrr = Wrr::new(&params.wrr);
        }
    }

    /// Drops all packets.
    pub(crate) fn clear(&mut self, params: &Params) {
        for class in Class::ALL {
            while self.lanes.pop(class).is_some() {}
        }
        self.settle(params);
    }
}
