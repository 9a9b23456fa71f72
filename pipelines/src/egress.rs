//! A port's way out: the DualQ, then the shaper, then the delay line.

use std::sync::Arc;

use crate::delay_line::DelayLine;
use crate::handover::Rings;
use crate::hash::Hasher;
use crate::queue::{CeOrigins, DualQ, Meters, Params};
use crate::shaper::Shaper;

use crate::ticket::{Batch, Ticket};
use crate::{Class, DropReason, Drops, FlowKey, Nanos, Packet, PortConfig, PortStats};

#[derive(Debug)]
pub(crate) struct Egress<P> {
    params: Params,
    queue: DualQ<P>,
    ce_origins: Option<CeOrigins>,
    hasher: Hasher,
    shaper: Shaper,
    line: Option<DelayLine<P>>,
    meters: Meters,

    max_frame: u32,
    tag_is_free: bool,
    sent: u64,
    drops: Drops,
    /// Where there are several workers.
    rings: Option<Arc<Rings<P>>>,
    /// If not, another worker is, and this only fills the rings.
    is_owner: bool,
    /// The packets that have been put in the rings, or by the owner taken out.
    handled: u64,
}

impl<P: Packet> Egress<P> {
    pub(crate) fn new(
        port: &PortConfig,
        hasher: Hasher,
        overload_hold: Nanos,
        is_owner: bool,
    ) -> Self {
        let mut port = port.clone();
        if !is_owner {
            (port.queue.limit_packets, port.queue.qprot, port.delay) =
                (Some(1), false, Nanos::ZERO);
        }
        let port = &port;
        let (params, mut meters) = (Params::new(port, hasher), Meters::default());
        meters.overload.hold = overload_hold;
        Self {
            queue: DualQ::new(&params),
            params,
            ce_origins: port.queue.flow_aware_ce.then(CeOrigins::new),
            hasher,
            shaper: Shaper::new(port),
            line: DelayLine::new(port),
            meters,

            max_frame: port.max_frame,
            tag_is_free: port.tag_is_free,
            sent: 0,
            drops: Drops::default(),
            rings: None,
            is_owner,
            handled: 0,
        }
    }

    pub(crate) fn with_rings(self, rings: Option<Arc<Rings<P>>>) -> Self {
        Self { rings, ..self }
    }

    /// Empties `packets`, which were received at `now`, into the queue or on their way to it.
    #[inline(always)]
    pub(crate) fn accept(&mut self, now: Nanos, packets: &mut Vec<P>, tickets: &mut [Ticket]) {
        if self.is_owner {
            self.enqueue(now, now, packets, tickets);
        } else {
            self.hand_over(now, packets, tickets);
        }
    }

    #[inline(never)]
    fn hand_over(&mut self, now: Nanos, packets: &mut Vec<P>, tickets: &[Ticket]) {
        let Some(rings) = &self.rings else { return };
        // The owner may yet put CE in C with its flow's ECT(0), so those must share a ring.
        let is_one_ring = self.ce_origins.is_some();
        let dropped = rings.send(now, packets, tickets, |ticket| {
            if is_one_ring { Class::L } else { self.params.class(ticket) }
        });
        self.drops[DropReason::RingFull] += dropped;
        self.handled += tickets.len() as u64 - dropped;
    }

    /// Gives `take` bursts from each ring, L's first, until it has had `enough` packets of that
    /// ring. Returns the number of packets.
    #[inline(always)]
    fn empty_rings(
        &mut self,
        enough: u64,
        batch: &mut Batch<P>,
        take: impl Fn(&mut Self, Nanos, &mut Batch<P>),
    ) -> u64 {
        let before = self.handled;
        for class in Class::ALL.into_iter().take(if self.is_owner { 2 } else { 0 }) {
            let first = self.handled;
            while self.handled - first < enough {
                let Some(received) = self.rings.as_ref().and_then(|rings| rings.take(class, batch))
                else {
                    break;
                };
                self.handled += batch.tickets.len() as u64;
                take(self, received, batch);
                batch.tickets.clear();
            }
        }
        self.handled - before
    }

    /// Queues what other workers have handed over.
    #[inline(always)]
    pub(crate) fn collect(&mut self, now: Nanos, batch: &mut Batch<P>) -> u64 {
        // As much as one call of `transmit` usually sends. The other worker's clock may be ahead of ours.
        self.empty_rings(64, batch, |this, received, batch| {
            this.enqueue(now, received.min(now), &mut batch.packets, &mut batch.tickets)
        })
    }

    /// Empties `packets` into the queue. There is a ticket for each.
    #[inline(never)]
    fn enqueue(
        &mut self,
        now: Nanos,
        arrival: Nanos,
        packets: &mut Vec<P>,
        tickets: &mut [Ticket],
    ) {
        self.prepare(now, packets, tickets);
        let (bytes, longest) = tickets.iter().fold((0, 0), |(bytes, longest), ticket| {
            (bytes + u64::from(ticket.size()), ticket.size().max(longest))
        });
        if longest <= self.max_frame
            && self.queue.takes_all(&self.params, now, tickets.len(), bytes)
        {
            return self.queue.push_all(
                &self.params,
                &mut self.meters,
                arrival,
                packets,
                tickets,
                bytes,
            );
        }
        for (packet, &ticket) in packets.drain(..).zip(&*tickets) {
            // The counters have the outcome.
            let _ = self.admit(now, arrival, packet, ticket);
        }
    }

    /// Tells which queue the packet joined.
    pub(crate) fn enqueue_one(
        &mut self,
        now: Nanos,
        packet: P,
        ticket: Ticket,
    ) -> Result<Class, DropReason> {
        let mut tickets = [ticket];
        if !self.is_owner {
            self.hand_over(now, &mut vec![packet], &tickets);
            return Ok(self.params.class(ticket));
        }
        self.prepare(now, std::slice::from_ref(&packet), &mut tickets);
        self.admit(now, now, packet, tickets[0])
    }

    #[inline(always)]
    fn prepare(&mut self, now: Nanos, packets: &[P], tickets: &mut [Ticket]) {
        if self.queue.is_empty() {
            self.shaper.on_wake(now);
        }
        self.queue.advance(&self.params, &mut self.meters, now);
        let Some(origins) = &mut self.ce_origins else { return };
        for (packet, ticket) in packets.iter().zip(tickets) {
            if let Some(flow) = FlowKey::at(packet.bytes(), ticket.ip_offset()) {
                *ticket =
                    ticket.with_ecn(origins.observe(now, flow.hash(self.hasher), ticket.ecn()));
            }
        }
    }

    #[inline(always)]
    fn admit(
        &mut self,
        now: Nanos,
        arrival: Nanos,
        packet: P,
        ticket: Ticket,
    ) -> Result<Class, DropReason> {
        let (len, max) = (ticket.size(), self.max_frame);
        if len > max && !(self.tag_is_free && len <= max + 4 && has_dot1q_tag(&packet)) {
            self.drops[DropReason::Oversize] += 1;
            return Err(DropReason::Oversize);
        }
        self.queue.push(&self.params, &mut self.meters, now, arrival, packet, ticket)
    }

    #[inline(always)]
    pub(crate) fn transmit(&mut self, now: Nanos, max: usize, mut sink: impl FnMut(P)) -> usize {
        let count = match self.line.take() {
            None => self.dequeue(now, max, sink),
            Some(mut line) => {
                let count =
                    std::iter::from_fn(|| line.pop_due(now)).take(max).map(&mut sink).count();
                // Packets that are overdue mean a slow driver: the backlog belongs in the queue.
                if line.due().is_none_or(|due| due > now) {
                    self.dequeue(now, line.room().min(max), |packet| line.push(now, packet));
                }
                self.line = Some(line);
                count
            }
        };
        self.sent += count as u64;
        count
    }

    #[inline(always)]
    fn dequeue(&mut self, now: Nanos, max: usize, sink: impl FnMut(P)) -> usize {
        if self.queue.is_empty() {
            return 0;
        }
        let Some(mut grant) = self.shaper.grant(now, max) else { return 0 };
        self.queue.dequeue(&self.params, &mut self.meters, &mut grant, now, sink);
        self.shaper.settle(now, &grant);
        max - grant.packets()
    }

    pub(crate) fn next_deadline(&self) -> Option<Nanos> {
        let has_room = self.line.as_ref().is_none_or(|line| line.room() > 0);
        // An unshaped link is free from some time in the past, but no packet leaves before it came.
        let from_queue = self.queue.newest_arrival().filter(|_| has_room);
        let from_queue = from_queue.map(|arrival| arrival.max(self.shaper.free_at()));
        from_queue.into_iter().chain(self.line.as_ref().and_then(DelayLine::due)).min()
    }

    /// Takes the settings of `new`, which is unused, and any of its storage that is larger.
    pub(crate) fn adopt(&mut self, now: Nanos, new: &mut Self) {
        self.queue.advance(&self.params, &mut self.meters, now);
        std::mem::swap(&mut self.params, &mut new.params);
        self.queue.adopt(&self.params, &new.params, now, &mut new.queue);
        self.shaper.adopt(now, &new.shaper);
        self.meters.overload.hold = new.meters.overload.hold;
        self.meters.overload.observe(now, self.queue.is_saturated());
        if let Some((line, new)) = self.line.as_mut().zip(new.line.as_mut()) {
            line.adopt(new);
        }
        if self.ce_origins.is_some() != new.ce_origins.is_some() {
            std::mem::swap(&mut self.ce_origins, &mut new.ce_origins);
        }
        (self.max_frame, self.tag_is_free) = (new.max_frame, new.tag_is_free);
    }

    fn queued(&self) -> u64 {
        (self.queue.len() + self.line.as_ref().map_or(0, DelayLine::len)) as u64
    }

    pub(crate) fn discard_all(&mut self, batch: &mut Batch<P>) {
        let in_rings = self.empty_rings(u64::MAX, batch, |_, _, batch| batch.packets.clear());
        self.drops[DropReason::Shutdown] += self.queued() + in_rings;
        self.queue.clear();
        self.meters.overload.flush();
        self.line.iter_mut().for_each(DelayLine::clear);
    }

    pub(crate) fn tick(&mut self, now: Nanos) {
        self.queue.advance(&self.params, &mut self.meters, now);
        self.meters.overload.advance(now);
    }

    pub(crate) fn stats(&self) -> PortStats {
        let [l, c] =
            self.meters.queues.each_ref().map(|meter| meter.snapshot(self.params.overhead));
        let mut stats = PortStats { l, c, ..PortStats::default() };
        self.fill(&mut stats);
        stats
    }

    pub(crate) fn take_stats(&mut self, stats: &mut PortStats) {
        for (meter, queue) in self.meters.queues.iter_mut().zip([&mut stats.l, &mut stats.c]) {
            meter.take(queue, self.params.overhead);
        }
        self.fill(stats);
        self.meters.protection.reset_counts();
        (self.sent, self.handled, self.drops) = (0, 0, Drops::default());
    }

    /// `stats` has its queues already.
    fn fill(&self, stats: &mut PortStats) {
        (stats.tx_packets, stats.queued, stats.drops) =
            (self.sent, self.queued(), self.drops.clone());
        (stats.handed_over, stats.taken_over) =
            if self.is_owner { (0, self.handled) } else { (self.handled, 0) };
        for queue in [&stats.l, &stats.c] {
            stats.drops[DropReason::Aqm] += queue.ecn_dropped + queue.non_ecn_dropped;
            stats.drops[DropReason::BufferFull] += queue.arrived - queue.presented;
        }
        (stats.base_probability, stats.overload) =
            (self.queue.base_probability(), self.meters.overload.stats.clone());
        self.meters.protection.fill(&mut stats.protection);
    }
}

#[cold]
fn has_dot1q_tag(packet: &impl Packet) -> bool {
    packet.bytes().get(12..14) == Some(&[0x81, 0x00])
}
