//! A leaf with rings, constants and queue protection of its own. A port's own queue is one.
//!
//! It queues a burst whole where the AQM has nothing to decide, and sends packets in `quiet_runs`. Both
//! shortcuts have just the outcome that the DualQ would give packet by packet.
//!
//! With flow queues, arrivals go to those. The rings then hold only what a change of settings has left
//! in them, which leaves first.
//!
//! Where other workers hold part of the queue, the caller passes their backlog as `others`.

use super::flows::OwnFlows;
use super::other_aqm::OtherAqm;
use super::quiet_runs::RunLimits;
use super::ring::RingFifos;
use super::sink::send_within;
use super::whole_queue::{Alone, WholeQueue};
use super::{DualQ, Entry, Fifos, Occupancy, QueueParams, Sink};
use crate::aqm::{Backlog, Qprot, QprotParams, QueueConfig};
use crate::base::{
    ByteTime, Class, DropReason, Hasher, LinkCondition, LinkParams, Nanos, Packet, Probability,
    ShardId,
};
use crate::shaper::{Sent, TxBudget};
use crate::stats::PortCounters;
use crate::wire::PacketMeta;

#[derive(Debug)]
pub(crate) struct RingLeaf<P> {
    pub(super) params: QueueParams,
    pub(super) dualq: DualQ,
    pub(super) fifos: RingFifos<P>,
    /// It is present if `params` ask for it.
    qprot: Option<Qprot>,
    /// Likewise.
    pub(super) flows: Option<Box<OwnFlows<P>>>,
    pub(super) other_aqm: Option<Box<OtherAqm>>,
}

impl<P: Packet> RingLeaf<P> {
    /// For one `shard` of a queue that so many `workers` share.
    pub(crate) fn new(
        config: &QueueConfig,
        link: &LinkParams,
        hasher: Hasher,
        shard: ShardId,
        workers: usize,
    ) -> Self {
        let params = QueueParams::new(config, link, hasher);
        Self {
            other_aqm: OtherAqm::new(config, hasher).map(Box::new),
            flows: params.flows.map(|hosts| Box::new(OwnFlows::new(&params, hosts, workers))),
            dualq: DualQ::new(&params, shard.0),
            fifos: RingFifos::new(params.limit_packets),
            qprot: params.qprot.as_ref().map(|qprot| Qprot::new(qprot.layout())),
            params,
        }
    }

    /// Takes the settings of `new`, which is unused, and any of its storage that is needed for them.
    /// It must have been advanced to `now` under the old ones.
    pub(crate) fn reconfigure(&mut self, now: Nanos, new: &mut Self) {
        self.take_settings(new);
        self.dualq.reconfigure(&self.params, &self.fifos, now);
    }

    /// The same for all but the controller.
    pub(super) fn take_settings(&mut self, new: &mut Self) {
        let layout = |leaf: &Self| leaf.params.qprot.as_ref().map(QprotParams::layout);
        if layout(self) != layout(new) {
            std::mem::swap(&mut self.qprot, &mut new.qprot);
        }
        std::mem::swap(&mut self.params, &mut new.params);
        self.fifos.move_into_larger(&mut new.fifos);
        let both = self.other_aqm.as_ref().zip(new.other_aqm.as_ref());
        if !both.is_some_and(|(old, new)| old.has_settings_of(new)) {
            std::mem::swap(&mut self.other_aqm, &mut new.other_aqm);
        }

        if let (Some(flows), Some(new)) = (&mut self.flows, &new.flows)
            && flows.try_reconfigure(new)
        {
            return;
        }
        self.move_flows_into_rings();
        std::mem::swap(&mut self.flows, &mut new.flows);
    }

    /// The rings never shrink, and their packets count towards the flows' limit, so there is room.
    fn move_flows_into_rings(&mut self) {
        let Some(flows) = &mut self.flows else { return };
        while let Some((class, entry, packet)) = flows.queues().give_up() {
            self.fifos.push(class, entry, packet);
        }
    }

    /// Its flow queues, if it has any and the rings have drained.
    #[inline(always)]
    pub(super) fn sending_flows(&self) -> Option<&OwnFlows<P>> {
        self.flows.as_deref().filter(|_| self.fifos.total_len() == 0)
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.fifos.total_len() + self.flows.as_ref().map_or(0, |flows| flows.lists.total_len())
    }

    #[inline(always)]
    pub(crate) fn occupancy(&self) -> Occupancy {
        match self.sending_flows() {
            Some(flows) => flows.lists.occupancy(),
            None => Occupancy::of(&self.fifos),
        }
    }

    pub(crate) fn newest_arrival(&self) -> Option<Nanos> {
        let backlogged = self.flows.as_ref().filter(|flows| flows.lists.total_len() > 0);
        self.fifos.newest_arrival().max(backlogged.map(|flows| flows.newest_arrival))
    }

    pub(crate) fn base_probability(&self) -> Probability {
        let of_other = self.other_aqm.as_ref().and_then(|aqm| aqm.base_probability());
        of_other.unwrap_or(self.dualq.aqm.probabilities.base)
    }

    pub(crate) fn is_saturated(&self) -> bool {
        self.dualq.aqm.probabilities.is_saturated
    }

    pub(crate) fn follow_link(&mut self, link: LinkCondition) {
        self.params.follow_link(link);
    }

    pub(crate) fn set_share(&mut self, share: ByteTime) {
        self.dualq.share = share;
    }

    /// Brings the controller up to `now`. This must come before packets are queued.
    #[inline(always)]
    pub(crate) fn advance(&mut self, counters: &mut PortCounters, now: Nanos) {
        let on_saturation = |at, is_saturated| counters.overload.observe(at, is_saturated);
        self.dualq.aqm.advance(&self.params.aqm, &self.fifos, now, on_saturation);
    }

    /// Queues or drops one packet, and tells which queue it joined.
    #[inline(always)]
    pub(crate) fn enqueue(
        &mut self,
        others: &impl Backlog,
        counters: &mut PortCounters,
        now: Nanos,
        mut entry: Entry,
        packet: P,
    ) -> Result<Class, DropReason> {
        let params = &self.params;
        entry.meta = params.framed(entry.meta);
        if let Some(flows) = &mut self.flows {
            let room = flows.room(self.fifos.total_len(), entry.arrival);
            let counters = counters.for_arrival(params.classifier.class(entry.meta));
            return flows.queues().enqueue_apart(params, counters, room, entry, packet);
        }
        let mut queue = WholeQueue { own: &mut self.fifos, others };
        if let (Some(qprot), Some(qprot_params)) = (&mut self.qprot, &params.qprot)
            && params.classifier.class(entry.meta) == Class::L
        {
            let delay = qprot_params.l_delay(now, &queue, self.dualq.share, 0);
            let frame = packet.bytes();
            entry.meta =
                qprot.protect(qprot_params, &mut counters.qprot, now, delay, frame, entry.meta);
        }
        let counters = counters.for_arrival(params.classifier.class(entry.meta));
        self.dualq.enqueue(params, counters, (&mut queue, usize::MAX), now, entry, packet)
    }

    /// Whether `packets` frames of at most `bytes` in all can be queued without a decision on each.
    #[inline(always)]
    pub(crate) fn takes_whole_burst(
        &mut self,
        others: &impl Backlog,
        now: Nanos,
        packets: usize,
        bytes: u64,
    ) -> bool {
        let params = &self.params;
        let Some(overhead) = params.fixed_overhead else { return false };
        if self.flows.is_some() {
            // They decide on each packet in a loop of their own.
            return true;
        }
        let bytes = bytes + packets as u64 * u64::from(overhead.bytes());
        let queue = WholeQueue { own: &mut self.fifos, others };
        let fits = queue.total_bytes() + bytes <= params.full_bytes
            && queue.bytes(Class::L) + bytes <= params.l_full_bytes
            && queue.total_len() + packets <= params.limit_packets;
        let aqm_is_idle = !params.aqm.drop_enqueue || self.dualq.aqm.probabilities.are_zero();
        let qprot_is_idle = match (&self.qprot, &params.qprot) {
            (Some(qprot), Some(qprot_params)) => {
                let delay = qprot_params.l_delay(now, &queue, self.dualq.share, bytes);
                qprot.is_idle(qprot_params, now, delay)
            }
            _ => true,
        };
        fits && aqm_is_idle && qprot_is_idle
    }

    /// Empties `packets` into the queues, if it [takes](Self::takes_whole_burst) them.
    #[inline(always)]
    pub(crate) fn enqueue_whole_burst(
        &mut self,
        others: &impl Backlog,
        counters: &mut PortCounters,
        arrival: Nanos,
        packets: &mut Vec<P>,
        metas: &[PacketMeta],
    ) {
        debug_assert_eq!(packets.len(), metas.len());
        let params = &self.params;
        let overhead = params.fixed_overhead.unwrap_or_default();
        if let Some(flows) = &mut self.flows {
            let burst = packets
                .drain(..)
                .zip(metas)
                .map(|(packet, meta)| (packet, meta.with_overhead(overhead)));
            return flows.enqueue_burst(params, counters, self.fifos.total_len(), arrival, burst);
        }
        let burst = packets.drain(..).zip(metas).map(|(packet, &meta)| {
            (packet, meta.with_overhead(overhead), params.classifier.class(meta))
        });
        let l_before = self.fifos.len(Class::L);
        let ramp_min_packets =
            params.aqm.native.ramp_min_packets.saturating_sub(others.len(Class::L));
        self.fifos.push_burst(arrival, ramp_min_packets, burst);

        let l_packets = self.fifos.len(Class::L) - l_before;
        counters.queue(Class::L).presented += l_packets as u64;
        counters.queue(Class::C).presented += (metas.len() - l_packets) as u64;
    }

    /// Gives `sink` the packets that `budget` lets go at `now`, and spends it on them. It is for a
    /// leaf that is the whole queue.
    #[inline(never)]
    pub(crate) fn dequeue(
        &mut self,
        counters: &mut PortCounters,
        budget: &mut TxBudget,
        now: Nanos,
        mut sink: impl Sink<P>,
    ) -> Sent {
        self.advance(counters, now);
        if self.other_aqm.is_some() {
            return self.dequeue_under_other_aqm(counters, budget, now, sink);
        }
        let mut sent = self.dequeue_quiet_runs(counters, budget, now, &mut sink);
        if self.fifos.total_len() > 0 {
            sent.add(dequeue_rings(
                &mut self.dualq,
                &self.params,
                counters,
                &mut self.fifos,
                (budget, now),
                &mut sink,
            ));
        }
        if let Some(flows) = &mut self.flows {
            sent.add(flows.dequeue(&self.params, counters, budget, now, sink));
        }
        counters.overload.observe(now, self.is_saturated());
        sent
    }

    /// Sends a run for each turn of L or C, for as long as they are quiet.
    #[inline(always)]
    fn dequeue_quiet_runs(
        &mut self,
        counters: &mut PortCounters,
        budget: &mut TxBudget,
        now: Nanos,
        mut sink: impl Sink<P>,
    ) -> Sent {
        let mut sent = Sent::default();
        while budget.is_open() && self.fifos.total_len() > 0 {
            let class = self.dualq.scheduler.choose(&self.params.scheduler, &self.fifos);
            let mut max_bytes = u64::MAX;
            if self.fifos.len(class.other()) > 0 {
                max_bytes = self.dualq.scheduler.bytes_in_turn(&self.params.scheduler, class);
            }
            let limits = RunLimits { class, now, max_packets: usize::MAX, max_bytes };
            let Some(run) = self.dequeue_quiet_run(&Alone, counters, budget, limits, &mut sink)
            else {
                break;
            };
            sent.add(run);
            self.dualq.reset_if_empty(&self.params, &self.fifos);
        }
        sent
    }

    /// Drops all packets.
    pub(crate) fn clear(&mut self) {
        self.move_flows_into_rings();
        self.fifos.clear();
    }
}

/// It is a function of its own so that the compiler knows that its arguments do not overlap.
#[inline(never)]
fn dequeue_rings<P: Packet>(
    dualq: &mut DualQ,
    params: &QueueParams,
    counters: &mut PortCounters,
    fifos: &mut RingFifos<P>,
    (budget, now): (&mut TxBudget, Nanos),
    sink: impl Sink<P>,
) -> Sent {
    send_within(
        budget,
        fifos.total_len(),
        sink,
        #[inline(always)]
        |sink| dualq.dequeue(params, &mut counters.queues, fifos, now, sink),
    )
}
