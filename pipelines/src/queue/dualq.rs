//! Enqueue and dequeue: RFC 9332 Figures 3 and 7.

use super::Params;
use super::coupling::{Judge, Response, Signal, Verdict};
use super::lanes::{Entry, Lanes};
use super::pi2::Pi2;
use super::scheduler::Wrr;
use crate::parse::Outer;
use crate::shaper::Shaper;
use crate::stats::Meter;
use crate::{Aqm, Class, Nanos, Packet, Probability, ecn};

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

    #[inline(always)]
    pub(crate) fn enqueue(
        &mut self,
        params: &Params,
        meters: &mut [Meter; 2],
        now: Nanos,
        packet: P,
        size: u32,
        outer: Outer,
    ) {
        let (class, response) = params.treatments[outer.ecn as usize];
        let meter = &mut meters[class as usize];
        if self.lanes.total_bytes() > params.full_bytes || self.len() >= params.limit_packets {
            meter.refused += 1;
            return;
        }
        meter.admitted += 1;
        let had_company = self.lanes.len(class) > 0;
        let entry =
            Entry { packet, arrival: now, size, ip_offset: outer.offset, response, had_company };
        self.lanes.push(class, entry);
    }

    /// Gives `sink` the packets that `shaper` lets go at `now`, at most `max`, and counts them.
    #[inline(always)]
    pub(crate) fn dequeue(
        &mut self,
        params: &Params,
        meters: &mut [Meter; 2],
        shaper: &mut Shaper,
        now: Nanos,
        max: usize,
        mut sink: impl FnMut(P),
    ) -> usize {
        if self.is_empty() {
            return 0;
        }
        self.advance(params, now);
        shaper.on_burst(now);
        let mut sent = 0;
        while sent < max && shaper.is_free(now) {
            let contended = self.lanes.len(Class::L) > 0 && self.lanes.len(Class::C) > 0;
            let class = match self.lanes.len(Class::L) {
                _ if contended => self.wrr.choose(),
                0 => Class::C,
                _ => Class::L,
            };
            let Some(mut entry) = self.lanes.pop(class) else { break };
            let sojourn = now - entry.arrival;
            let meter = &mut meters[class as usize];
            match self.verdict(params, class, &entry, sojourn) {
                Verdict::Forward => {}
                Verdict::Mark => {
                    let ip = entry.packet.bytes_mut().get_mut(entry.ip_offset.into()..);
                    meter.marked += u64::from(ip.is_some_and(ecn::mark));
                }
                Verdict::Drop => {
                    match entry.response {
                        Response::Loss => meter.non_ecn_dropped += 1,
                        _ => meter.ecn_dropped += 1,
                    }
                    continue;
                }
            }
            if contended {
                self.wrr.on_contended_send(&params.wrr, class, entry.size);
            }
            meter.on_forward(sojourn, entry.size);
            shaper.on_send(entry.size);
            sink(entry.packet);
            sent += 1;
        }
        if self.is_empty() {
            self.clear(params);
        }
        sent
    }

    #[inline(always)]
    fn verdict(
        &mut self,
        params: &Params,
        class: Class,
        entry: &Entry<P>,
        sojourn: Nanos,
    ) -> Verdict {
        let standing = self.lanes.total_bytes() >= params.min_backlog;
        let signal = if standing { self.signal } else { Signal::default() };
        match class {
            Class::L => {
                // Lines 5a to 5d, with the test at enqueue, so that a burst's last packet counts.
                let native = if entry.had_company {
                    params.ramp.probability(sojourn)
                } else {
                    Probability::ZERO
                };
                self.judge.l_packet(&params.coupling, signal, native, entry.response)
            }
            Class::C => self.judge.c_packet(signal, entry.response),
        }
    }

    /// Drops all packets, and gives the idle link's credit back to L.
    #[inline(always)]
    pub(crate) fn clear(&mut self, params: &Params) {
        self.lanes.clear();
        self.wrr = Wrr::new(&params.wrr);
    }
}
