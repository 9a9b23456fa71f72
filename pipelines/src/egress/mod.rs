//! A port's way out: its DualQ or a subscriber's, then the shaper, then the delay line.

pub(crate) mod delay_line;
pub(crate) mod handoff;
pub(crate) mod rings;

use self::delay_line::DelayLine;
use self::handoff::Handoff;
use self::handoff::PortShared;
use crate::aqm::backlog::Entry;
use crate::aqm::ce_origin::CeOrigins;
use crate::base::hash::Hasher;
use crate::base::packet::Packet;
use crate::base::units::Nanos;
use crate::leaf::params::Params;
use crate::leaf::ring::Class;
use crate::leaf::ring_leaf::{DualQ, PortCounters};
use crate::plane::config::PlaneConfig;
use crate::shaper::Shaper;
use crate::stats::port::{DropReason, Drops, PortStats};
use crate::subscribers::profiles::SubscriberLookup;
use crate::subscribers::shard::{Shard, ShardUpdate};
use crate::subscribers::table::Direction;
use crate::subscribers::top_talkers::{SubscriberStats, TopTalkers};
use crate::wire::flow::FlowKey;
use crate::wire::meta::{Batch, PacketMeta};

#[derive(Debug)]
pub(crate) struct Egress<P> {
    params: Params,
    queue: DualQ<P>,
    ce_origins: Option<CeOrigins>,
    hasher: Hasher,
    shaper: Shaper,
    line: Option<DelayLine<P>>,
    meters: PortCounters,

    max_frame: u32,
    tag_is_free: bool,
    sent: u64,
    drops: Drops,
    /// Its place among the workers that queue for the port. Without one, it only fills their rings.
    place: Option<usize>,
    routing: Handoff<P>,
    /// Where the port has subscribers: who they are, and those that this worker has.
    lookup: Option<SubscriberLookup>,
    shard: Option<Box<Shard<P>>>,
    /// Only in an update.
    renewal: Option<ShardUpdate>,
}

impl<P: Packet> Egress<P> {
    /// What an update holds for the port numbered `index`. `old` is the config that it replaces.
    pub(crate) fn prepare(
        config: &PlaneConfig,
        old: Option<&PlaneConfig>,
        index: usize,
        place: Option<usize>,
    ) -> Self {
        let (whole, hasher) = (&config.ports[index], Hasher::new(old.unwrap_or(config).seed));
        let lookup = |config: &PlaneConfig| {
            config
                .subscribers
                .as_ref()
                .and_then(|own| Some(SubscriberLookup::new(own, own.direction(index)?)))
        };
        let old_lines = old.and_then(lookup).map_or(0, |old| old.lines());
        let mut port = whole.clone();
        if place != Some(0) {
            (port.queue.limit_packets, port.queue.qprot) = (Some(1), false);
        }
        port.delay = if place.is_some() { port.delay } else { Nanos::ZERO };
        let (params, mut meters) = (Params::new(&port, hasher), PortCounters::default());
        meters.overload.hold = config.overload_hold;
        let lookup = lookup(config);
        Self {
            queue: DualQ::new(&params),
            params,
            ce_origins: port.queue.flow_aware_ce.then(CeOrigins::new),
            hasher,
            shaper: Shaper::new(&port),
            line: DelayLine::new(&port),
            meters,

            max_frame: port.max_frame,
            tag_is_free: port.tag_is_free,
            sent: 0,
            drops: Drops::default(),
            place,
            routing: Handoff::new(&PortShared::none()),
            renewal: lookup
                .as_ref()
                .zip(place)
                .map(|(own, place)| ShardUpdate::new(own, place, old_lines, whole, hasher)),
            lookup,
            shard: None,
        }
    }

    pub(crate) fn new(
        config: &PlaneConfig,
        index: usize,
        place: Option<usize>,
        crossing: &PortShared<P>,
    ) -> Self {
        let mut this =
            Self { routing: Handoff::new(crossing), ..Self::prepare(config, None, index, place) };
        if let (Some(first), Some(own), Some(lookup), Some(place)) =
            (this.renewal.take(), &config.subscribers, &this.lookup, place)
        {
            let buffers = own.buffers(lookup.direction, &config.ports[index]) / lookup.shards;
            this.shard = Some(Box::new(Shard::new(first, buffers, crossing.board.clone(), place)));
        }
        this
    }

    /// Empties `packets`, which were received at `arrival`, into a queue or on their way to one.
    #[inline(always)]
    pub(crate) fn accept(
        &mut self,
        now: Nanos,
        arrival: Nanos,
        packets: &mut Vec<P>,
        metas: &mut [PacketMeta],
    ) {
        if self.lookup.is_some() {
            self.distribute(now, arrival, packets, metas);
        } else if self.place.is_some() {
            self.enqueue(now, arrival, packets, metas);
        } else {
            self.hand_over(0, arrival, packets, metas);
        }
    }

    /// Empties `packets` into the queue. There is a ticket for each.
    #[inline(never)]
    fn enqueue(
        &mut self,
        now: Nanos,
        arrival: Nanos,
        packets: &mut Vec<P>,
        metas: &mut [PacketMeta],
    ) {
        self.wake(now);
        self.trace_ce(now, packets, metas);
        let (bytes, longest) = metas.iter().fold((0, 0), |(bytes, longest), meta| {
            (bytes + u64::from(meta.size()), meta.size().max(longest))
        });
        if longest <= self.max_frame && self.queue.takes_all(&self.params, now, metas.len(), bytes)
        {
            return self.queue.push_all(
                &self.params,
                &mut self.meters,
                arrival,
                packets,
                metas,
                bytes,
            );
        }
        for (packet, &meta) in packets.drain(..).zip(&*metas) {
            if self.check_length(&packet, meta).is_ok() {
                // The counters have the outcome.
                let _ = self.queue.push(&self.params, &mut self.meters, now, arrival, packet, meta);
            }
        }
    }

    /// Tells which queue the packet joined, and whose.
    pub(crate) fn enqueue_one(
        &mut self,
        now: Nanos,
        packet: P,
        meta: PacketMeta,
    ) -> (Result<Class, DropReason>, Option<usize>) {
        let slot = self.lookup.as_ref().map_or(0, |own| own.slot(packet.bytes(), meta));
        let (place, line) = self.lookup.as_ref().map_or((0, 0), |own| own.locate(slot));
        let queue = if self.place == Some(place) {
            self.wake(now);
            self.admit_to(line, now, now, packet, meta)
        } else {
            self.hand_over(place, now, &mut vec![packet], &[meta]);
            Ok(self.params.class(meta))
        };
        (queue, (slot > 0).then_some(slot as usize))
    }

    /// This comes before packets are queued at `now`.
    #[inline(always)]
    fn wake(&mut self, now: Nanos) {
        match &mut self.shard {
            Some(shard) => shard.advance(&mut self.shaper, now),
            None if self.queue.is_empty() => self.shaper.on_wake(now),
            None => {}
        }
        self.queue.advance(&self.params, &mut self.meters, now);
    }

    /// Has CE treated as the codepoint that its flow sends.
    #[inline(always)]
    fn trace_ce(&mut self, now: Nanos, packets: &[P], metas: &mut [PacketMeta]) {
        let Some(origins) = &mut self.ce_origins else { return };
        for (packet, meta) in packets.iter().zip(metas) {
            if let Some(flow) = FlowKey::at(packet.bytes(), meta.ip_offset()) {
                *meta = meta.with_ecn(origins.observe(now, flow.hash(self.hasher), meta.ecn()));
            }
        }
    }

    #[inline(always)]
    fn check_length(&mut self, packet: &P, meta: PacketMeta) -> Result<(), DropReason> {
        let (len, max) = (meta.size(), self.max_frame);
        if len > max && !(self.tag_is_free && len <= max + 4 && has_dot1q_tag(packet)) {
            self.drops[DropReason::Oversize] += 1;
            return Err(DropReason::Oversize);
        }
        Ok(())
    }

    /// Queues or drops one packet: in a subscriber's `line`, or for 0 in the port's own DualQ.
    #[inline(always)]
    fn admit_to(
        &mut self,
        line: u32,
        now: Nanos,
        arrival: Nanos,
        packet: P,
        mut meta: PacketMeta,
    ) -> Result<Class, DropReason> {
        self.trace_ce(now, std::slice::from_ref(&packet), std::slice::from_mut(&mut meta));
        self.check_length(&packet, meta)?;
        if let Some(shard) = self.shard.as_mut().filter(|_| line > 0) {
            return shard.admit(&mut self.meters, line, now, Entry { arrival, meta }, packet);
        }
        let result = self.queue.push(&self.params, &mut self.meters, now, arrival, packet, meta);
        self.shard.iter_mut().for_each(|shard| shard.on_unlisted(&self.queue, now));
        result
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

    /// Each type of sink gets its own copy of all that follows, which only a release build has time for.
    #[inline(always)]
    fn dequeue(&mut self, now: Nanos, max: usize, mut sink: impl FnMut(P)) -> usize {
        if cfg!(debug_assertions) {
            self.dequeue_to_any(now, max, &mut sink)
        } else {
            self.dequeue_to(now, max, sink)
        }
    }

    #[inline(never)]
    fn dequeue_to_any(&mut self, now: Nanos, max: usize, sink: &mut dyn FnMut(P)) -> usize {
        self.dequeue_to(now, max, sink)
    }

    #[inline(always)]
    fn dequeue_to(&mut self, now: Nanos, max: usize, sink: impl FnMut(P)) -> usize {
        if let Some(shard) = &mut self.shard {
            let own = (&mut self.queue, &self.params);
            return shard.dequeue(own, &mut self.meters, &mut self.shaper, now, max, sink);
        }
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
        let from_queue = match &self.shard {
            Some(shard) => {
                shard.next_deadline(&self.shaper).filter(|_| shard.len() + self.queue.len() > 0)
            }
            // An unshaped link is free from some time in the past, but no packet leaves before it came.
            None => self.queue.newest_arrival().map(|arrival| arrival.max(self.shaper.free_at())),
        };
        let from_queue = from_queue.filter(|_| has_room);
        from_queue.into_iter().chain(self.line.as_ref().and_then(DelayLine::due)).min()
    }

    /// Takes the settings of `new`, which is unused, and any of its storage that is larger.
    pub(crate) fn reconfigure(&mut self, now: Nanos, new: &mut Self) {
        self.queue.advance(&self.params, &mut self.meters, now);
        std::mem::swap(&mut self.params, &mut new.params);
        self.queue.reconfigure(&self.params, &new.params, now, &mut new.queue);
        self.shaper.reconfigure(now, &new.shaper);
        self.meters.overload.hold = new.meters.overload.hold;
        self.meters.overload.observe(now, self.queue.is_saturated());
        if let Some((line, new)) = self.line.as_mut().zip(new.line.as_mut()) {
            line.reconfigure(new);
        }
        if self.ce_origins.is_some() != new.ce_origins.is_some() {
            std::mem::swap(&mut self.ce_origins, &mut new.ce_origins);
        }
        (self.max_frame, self.tag_is_free) = (new.max_frame, new.tag_is_free);
        let is_renewed = |shard: &mut Box<Shard<P>>| {
            new.renewal.as_mut().is_some_and(|own| shard.reconfigure(own))
        };
        if self.lookup.is_some()
            && new.lookup.is_some()
            && self.shard.as_mut().is_none_or(is_renewed)
        {
            std::mem::swap(&mut self.lookup, &mut new.lookup);
        }
    }

    pub(crate) fn subscriber_stats(
        &mut self,
        now: Nanos,
        direction: Direction,
        slot: u32,
    ) -> Option<SubscriberStats> {
        let (place, line) =
            self.lookup.as_ref().filter(|own| own.direction == direction)?.locate(slot);
        self.shard.as_mut().filter(|_| self.place == Some(place))?.stats(line, now)
    }

    /// Returns whether its part of the survey is done.
    pub(crate) fn survey(&mut self, survey: &mut TopTalkers) -> bool {
        let parts = self.shard.as_mut().zip(self.lookup.as_ref()).zip(self.place);
        parts.is_none_or(|((shard, lookup), place)| shard.survey(lookup, place, survey))
    }

    pub(crate) fn end_survey(&mut self) {
        self.shard.iter_mut().for_each(|shard| shard.end_survey());
    }

    fn queued(&self) -> u64 {
        let subscribers = self.shard.as_ref().map_or(0, |shard| shard.len());
        (self.queue.len() + subscribers + self.line.as_ref().map_or(0, DelayLine::len)) as u64
    }

    pub(crate) fn discard_all(&mut self, batch: &mut Batch<P>) {
        let in_rings = self.empty_rings(u64::MAX, batch, |_, _, batch| batch.packets.clear());
        self.drops[DropReason::Shutdown] += self.queued() + in_rings;
        self.queue.clear();
        self.shard.iter_mut().for_each(|shard| shard.clear());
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
        (self.sent, self.drops, self.routing.handed_over, self.routing.taken_over) =
            Default::default();
    }

    /// `stats` has its queues already.
    fn fill(&self, stats: &mut PortStats) {
        (stats.tx_packets, stats.queued, stats.drops) =
            (self.sent, self.queued(), self.drops.clone());
        (stats.handed_over, stats.taken_over) = (self.routing.handed_over, self.routing.taken_over);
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
