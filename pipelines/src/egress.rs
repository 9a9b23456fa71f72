//! A port's way out: the DualQ, then the shaper, then the delay line.

use crate::delay_line::DelayLine;
use crate::parse::Outer;
use crate::queue::{DualQ, Params};
use crate::shaper::Shaper;
use crate::stats::Meter;
use crate::{Class, DropReason, Drops, Nanos, Packet, PortConfig, PortStats};

#[derive(Debug)]
pub(crate) struct Egress<P> {
    params: Params,
    queue: DualQ<P>,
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
    pub(crate) fn new(port: &PortConfig) -> Self {
        let params = Params::new(port);
        Self {
            queue: DualQ::new(&params),
            params,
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

    /// Must come before the first `enqueue` at `now`; once is enough for a burst.
    #[inline(always)]
    pub(crate) fn prepare(&mut self, now: Nanos) {
        self.queue.advance(&self.params, now);
        if self.queue.is_empty() {
            self.shaper.on_wake(now);
        }
    }

    #[inline(always)]
    pub(crate) fn enqueue(&mut self, now: Nanos, packet: P, outer: Outer) {
        let len = packet.wire_len();
        if len > self.max_frame && !self.fits_with_free_tag(&packet) {
            self.drops[DropReason::Oversize] += 1;
            return;
        }
        self.queue.enqueue(&self.params, &mut self.meters, now, packet, len + self.overhead, outer);
    }

    #[cold]
    fn fits_with_free_tag(&self, packet: &P) -> bool {
        self.tag_is_free
            && packet.wire_len() <= self.max_frame + 4
            && packet.bytes().get(12..14) == Some(&[0x81, 0x00])
    }

    #[inline(always)]
    pub(crate) fn transmit(&mut self, now: Nanos, max: usize, mut sink: impl FnMut(P)) -> usize {
        let Self { params, queue, shaper, meters, .. } = self;
        let count = match &mut self.line {
            None => queue.dequeue(params, meters, shaper, now, max, sink),
            Some(line) => {
                let count =
                    std::iter::from_fn(|| line.pop_due(now)).take(max).map(&mut sink).count();
                // Packets that are overdue mean a slow driver: the backlog belongs in the queue.
                if line.due().is_none_or(|due| due > now) {
                    let room = line.room().min(max);
                    queue.dequeue(params, meters, shaper, now, room, |packet| {
                        line.push(now, packet)
                    });
                }
                count
            }
        };
        self.sent += count as u64;
        count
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

    pub(crate) fn stats(&self) -> PortStats {
        let mut drops = self.drops.clone();
        for meter in &self.meters {
            drops[DropReason::Aqm] += meter.ecn_dropped + meter.non_ecn_dropped;
            drops[DropReason::BufferFull] += meter.refused;
        }
        PortStats {
            rx_packets: 0,
            tx_packets: self.sent,
            queued: self.queued(),
            drops,
            l: self.meters[Class::L as usize].snapshot(self.overhead),
            c: self.meters[Class::C as usize].snapshot(self.overhead),
            base_probability: self.queue.base_probability(),
        }
    }
}
