//! A port's way out: the DualQ, then the shaper, then the delay line.

use crate::delay_line::DelayLine;
use crate::hash::Hasher;
use crate::queue::{CeOrigins, DualQ, Params, Ticket};
use crate::shaper::Shaper;
use crate::stats::Meter;
use crate::{Class, DropReason, Drops, FlowKey, Nanos, Packet, PortConfig, PortStats};

#[derive(Debug)]
pub(crate) struct Egress<P> {
    params: Params,
    queue: DualQ<P>,
    ce_origins: Option<CeOrigins>,
    hasher: Hasher,
    shaper: Shaper,
    line: Option<DelayLine<P>>,
    meters: [Meter; 2],
    overhead: u32,
    max_frame: u32,
    tag_is_free: bool,
    sent: u64,
    drops: Drops,
}

impl<P: Packet> Egress<P> {
    pub(crate) fn new(port: &PortConfig, hasher: Hasher) -> Self {
        let params = Params::new(port);
        Self {
            queue: DualQ::new(&params),
            params,
            ce_origins: port.queue.flow_aware_ce.then(CeOrigins::new),
            hasher,
            shaper: Shaper::new(port),
            line: DelayLine::new(port),
            meters: Default::default(),
            overhead: port.overhead,
            max_frame: port.max_frame,
            tag_is_free: port.tag_is_free,
            sent: 0,
            drops: Drops::default(),
        }
    }

    #[inline(always)]
    pub(crate) fn enqueue(&mut self, now: Nanos, burst: impl Iterator<Item = (P, Ticket)>) {
        let Some(mut origins) = self.ce_origins.take() else { return self.admit(now, burst) };
        let hasher = self.hasher;
        let traced = burst.map(|(packet, mut ticket)| {
            if let Some(flow) = FlowKey::at(packet.bytes(), ticket.outer.offset) {
                ticket.outer.ecn = origins.observe(now, flow.hash(hasher), ticket.outer.ecn);
            }
            (packet, ticket)
        });
        self.admit(now, traced);
        self.ce_origins = Some(origins);
    }

    /// Empties `list` into the queue.
    #[inline(never)]
    pub(crate) fn enqueue_list(&mut self, now: Nanos, list: &mut Vec<(P, Ticket)>) {
        self.enqueue(now, list.drain(..));
    }

    /// Tells which queue the packet joined, going by the counters.
    pub(crate) fn enqueue_one(
        &mut self,
        now: Nanos,
        packet: P,
        ticket: Ticket,
    ) -> Result<Class, DropReason> {
        let admitted = |this: &Self| Class::ALL.map(|class| this.meters[class as usize].admitted);
        let (before, drops) = (admitted(self), self.drops());
        self.enqueue_list(now, &mut vec![(packet, ticket)]);
        match DropReason::ALL.iter().find(|&&reason| self.drops()[reason] > drops[reason]) {
            Some(&reason) => Err(reason),
            None => Ok(if admitted(self)[0] > before[0] { Class::L } else { Class::C }),
        }
    }

    #[inline(always)]
    fn admit(&mut self, now: Nanos, burst: impl Iterator<Item = (P, Ticket)>) {
        if self.queue.is_empty() {
            self.shaper.on_wake(now);
        }
        let Self { max_frame, tag_is_free, overhead, .. } = *self;
        let oversize = &mut self.drops[DropReason::Oversize];
        let sized = burst.filter_map(|(packet, ticket)| {
            let len = packet.wire_len();
            if len > max_frame && !(tag_is_free && len <= max_frame + 4 && has_dot1q_tag(&packet)) {
                *oversize += 1;
                return None;
            }
            Some((packet, len + overhead, ticket))
        });
        self.queue.enqueue(&self.params, &mut self.meters, now, sized);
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

    fn queued(&self) -> u64 {
        (self.queue.len() + self.line.as_ref().map_or(0, DelayLine::len)) as u64
    }

    pub(crate) fn discard_all(&mut self) {
        self.drops[DropReason::Shutdown] += self.queued();
        self.queue.clear(&self.params);
        self.line.iter_mut().for_each(DelayLine::clear);
    }

    fn drops(&self) -> Drops {
        let mut drops = self.drops.clone();
        for meter in &self.meters {
            drops[DropReason::Aqm] += meter.ecn_dropped + meter.non_ecn_dropped;
            drops[DropReason::BufferFull] += meter.refused;
        }
        drops
    }

    pub(crate) fn stats(&self) -> PortStats {
        PortStats {
            rx_packets: 0,
            copies: 0,
            tx_packets: self.sent,
            queued: self.queued(),
            drops: self.drops(),
            l: self.meters[Class::L as usize].snapshot(self.overhead),
            c: self.meters[Class::C as usize].snapshot(self.overhead),
            base_probability: self.queue.base_probability(),
        }
    }
}

#[cold]
fn has_dot1q_tag(packet: &impl Packet) -> bool {
    packet.bytes().get(12..14) == Some(&[0x81, 0x00])
}
