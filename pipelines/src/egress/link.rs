//! The way out of a port that emulates a link: from its leaves, through that link, to the driver.
//!
//! A port without a delay, an impairment or a varying rate has none of this.

use super::classes::Queues;
use super::leaves::Pace;
use super::update::EgressConfig;
use crate::base::{LinkCondition, Nanos, Packet, ShardId};
use crate::link::{DelayLine, Impairments, Service};
use crate::shaper::Shaper;
use crate::stats::PortCounters;
use crate::wire::{MAX_BATCH, PacketMeta};

#[derive(Debug)]
pub(super) struct Link<P> {
    /// `None` while the port's shaper paces it.
    service: Option<Service>,
    /// What the leaves have been told.
    condition: LinkCondition,
    /// The packets that have just left the leaves. It is empty between calls.
    departed: Vec<(P, PacketMeta)>,
    impairments: Impairments,
    delay_line: DelayLine<P>,
    /// Whether the settings ask for any of this.
    pub(super) is_needed: bool,
    /// In an update, whether the trace is the one that the port has already.
    keeps_trace: bool,
}

impl<P: Packet> Link<P> {
    /// There is no `old` config if the port is yet to be made.
    pub(super) fn new(
        old: Option<&EgressConfig<'_>>,
        new: &EgressConfig<'_>,
        shard: ShardId,
    ) -> Self {
        let mut port = new.port.clone();
        port.rule_delay = new.rule_delays.iter().copied().fold(port.rule_delay, Nanos::max);
        let stream = [new.index as u64, shard.0.into()];
        let impairments = Impairments::new(&port.link, port.delay, &new.rule_delays, stream);
        let limit = port.delay_limit();
        // A link that is no longer needed still has packets to pass on.
        let room = if limit > 0 { limit } else { MAX_BATCH as u32 };
        Self {
            service: Service::new(&port.link, &port.link_params()),
            condition: LinkCondition::default(),
            departed: Vec::with_capacity(MAX_BATCH),
            delay_line: DelayLine::new(room, impairments.reorders()),
            impairments,
            is_needed: limit > 0,
            keeps_trace: old.is_some_and(|old| old.port.link.trace == port.link.trace),
        }
    }

    /// Starts a link that is new to its port.
    pub(super) fn start(&mut self, queues: &mut Queues<P>, now: Nanos) {
        if let Some(service) = &mut self.service {
            service.start(now, None, false);
        }
        self.condition = self.condition_at(now);
        queues.follow_link(self.condition);
    }

    /// Takes the settings of `new`. It must have been advanced to `now` under the old ones, and the `queues`
    /// must have their new ones.
    pub(super) fn reconfigure(&mut self, queues: &mut Queues<P>, now: Nanos, new: &mut Self) {
        if let Some(service) = &mut new.service {
            service.start(now, self.service.as_ref(), new.keeps_trace);
        }
        std::mem::swap(&mut self.service, &mut new.service);
        self.impairments.reconfigure(&mut new.impairments);
        self.delay_line.reconfigure(&mut new.delay_line);
        self.is_needed = new.is_needed;

        self.condition.outage.end = self.condition.outage.end.min(now);
        self.condition = self.condition_at(now);
        queues.follow_link(self.condition);
    }

    fn condition_at(&self, now: Nanos) -> LinkCondition {
        let outage = self.condition.outage;
        match &self.service {
            None => LinkCondition { rate: None, outage },
            Some(service) => LinkCondition {
                rate: service.usual_rate(now),
                outage: outage.merged(service.last_outage(now)),
            },
        }
    }

    /// Brings the link up to `now`, and tells the leaves what has changed. This must come before they are used.
    #[inline(never)]
    pub(super) fn advance(
        &mut self,
        queues: &mut Queues<P>,
        counters: &mut PortCounters,
        now: Nanos,
    ) {
        let Some(service) = &mut self.service else { return };
        let lost_time = service.advance(now, queues.ready_at());
        if !queues.is_held_by_trunk() {
            counters.lost_link_time += lost_time;
        }
        let condition = self.condition_at(now);
        if condition != self.condition {
            self.condition = condition;
            queues.follow_link(condition);
        }
    }

    /// The bits that it could have carried since the last call, or `None` if the port's shaper paces it.
    pub(super) fn take_capacity_bits(&mut self) -> Option<u64> {
        self.service.as_mut().map(Service::take_capacity_bits)
    }

    /// Gives `sink` at most `max` packets that may leave at `now`, and counts them.
    #[inline(always)]
    pub(super) fn transmit(
        &mut self,
        (queues, shaper): (&mut Queues<P>, &mut Shaper),
        counters: &mut PortCounters,
        now: Nanos,
        max: usize,
        mut sink: impl FnMut(P),
    ) -> usize {
        let count = self.delay_line.release(now, max, &mut sink);
        // Packets that are overdue mean a slow driver. The backlog then belongs in the queue.
        if self.delay_line.next_due().is_some_and(|due| due <= now) {
            return count;
        }
        self.fill(queues, shaper, counters, now, max.min(self.delay_line.room()));
        count + self.delay_line.release(now, max - count, &mut sink)
    }

    /// Moves at most `max` packets from the leaves to the delay line.
    #[inline(never)]
    fn fill(
        &mut self,
        queues: &mut Queues<P>,
        shaper: &mut Shaper,
        counters: &mut PortCounters,
        now: Nanos,
        max: usize,
    ) {
        self.advance(queues, counters, now);
        let mut left = max;
        while left > 0 && self.delay_line.room() > 0 {
            let batch = left.min(MAX_BATCH).min(self.delay_line.room());
            let count = self.dequeue(queues, shaper, counters, now, batch);
            self.impairments.pass_all(&mut self.delay_line, counters, now, &mut self.departed);
            if count < batch {
                return;
            }
            left -= count;
        }
    }

    /// Moves at most `max` packets that the link's rate lets go into `departed`, and counts them.
    #[inline(always)]
    fn dequeue(
        &mut self,
        queues: &mut Queues<P>,
        shaper: &mut Shaper,
        counters: &mut PortCounters,
        now: Nanos,
        max: usize,
    ) -> usize {
        let pace = match &self.service {
            Some(service) => Pace::Bytes(service.bytes()),
            None => Pace::Shaper(shaper),
        };
        let bytes_before = counters.link_bytes;
        let depart = |packet, meta| self.departed.push((packet, meta));
        let count = queues.dequeue(counters, pace, now, max, depart);
        if let Some(service) = &mut self.service {
            service.spend(counters.link_bytes - bytes_before);
        }
        count
    }

    /// When [`transmit`](Self::transmit) next has work, or `None` if it will have none without a change.
    pub(super) fn next_deadline(&self, queues: &Queues<P>, shaper: &Shaper) -> Option<Nanos> {
        let from_queues = match &self.service {
            _ if self.delay_line.room() == 0 => None,
            Some(service) => {
                let opens_at = queues.ready_at().and_then(|ready| service.opens_at(ready));
                opens_at.map(|time| time.max(queues.trunk_opens_at()))
            }
            None => queues.next_deadline(shaper),
        };
        [from_queues, self.delay_line.next_due()].into_iter().flatten().min()
    }

    /// The packets in its delay line.
    pub(super) fn len(&self) -> usize {
        self.delay_line.len()
    }

    pub(super) fn clear(&mut self) {
        self.delay_line.clear();
    }
}
