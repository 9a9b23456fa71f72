//! One class other than the default: its queue, and its counters.

use std::mem::swap;
use std::sync::Arc;

use super::ClassConfig;
use crate::base::{Class, DropReason, Hasher, LeafId, LinkParams, Nanos, Packet, ShardId};
use crate::egress::PortConfig;
use crate::egress::admission::Admission;
use crate::egress::leaves::Leaves;
use crate::leaf::{Entry, RingLeaf};
use crate::stats::{ClassStats, PortCounters};

#[derive(Debug)]
pub(super) struct ClassQueue<P> {
    pub(super) name: Arc<str>,
    admission: Admission,
    /// It has one leaf.
    pub(super) leaves: Leaves<P>,
    counters: PortCounters,
}

impl<P: Packet> ClassQueue<P> {
    pub(super) fn new(
        config: &ClassConfig,
        (port, link): (&PortConfig, &LinkParams),
        overload_hold: Nanos,
        hasher: Hasher,
    ) -> Self {
        let leaf =
            RingLeaf::new(&config.queue, &config.rates.link(link), hasher, ShardId::OWNER, 1);
        let mut counters = PortCounters::default();
        counters.overload.hold = overload_hold;
        Self {
            name: config.name.as_str().into(),
            admission: Admission::new(port, &config.queue, hasher),
            leaves: Leaves::Single(Box::new(leaf)),
            counters,
        }
    }

    /// Takes the settings of `new`, which is unused.
    pub(super) fn reconfigure(&mut self, now: Nanos, new: &mut Self) {
        self.tick(now);
        self.admission.reconfigure(&mut new.admission);
        self.counters.overload.hold = new.counters.overload.hold;
        if let (Some(leaf), Some(new)) =
            (self.leaves.whole_own_queue(), new.leaves.whole_own_queue())
        {
            leaf.reconfigure(now, new);
        }
    }

    /// Brings its controller and its reports of overload up to `now`.
    pub(super) fn tick(&mut self, now: Nanos) {
        self.leaves.advance_own_queue(&mut self.counters, now);
        self.counters.overload.advance(now);
    }

    /// Has `work` use its leaves and counters. The `port`'s taps see its packets, and the port counts
    /// its drops and its bytes too.
    pub(super) fn run<T>(
        &mut self,
        port: &mut PortCounters,
        work: impl FnOnce(&mut Leaves<P>, &mut PortCounters) -> T,
    ) -> T {
        let own = &mut self.counters;
        let bytes_before = own.link_bytes;
        let drops_before = own.queue_drops();
        swap(&mut own.taps, &mut port.taps);
        let outcome = work(&mut self.leaves, own);
        swap(&mut own.taps, &mut port.taps);

        port.link_bytes += own.link_bytes - bytes_before;
        for ((reason, after), (_, before)) in own.queue_drops().into_iter().zip(drops_before) {
            port.drops[reason] += after - before;
        }
        outcome
    }

    /// Queues or drops one packet, and tells which of its queues it joined.
    pub(super) fn enqueue(
        &mut self,
        port: &mut PortCounters,
        now: Nanos,
        mut entry: Entry,
        packet: P,
    ) -> Result<Class, DropReason> {
        entry.meta = self.admission.admit(port, now, &packet, entry.meta)?;
        self.run(port, |leaves, counters| {
            leaves.advance_own_queue(counters, now);
            leaves.enqueue(LeafId::UNLISTED, counters, now, entry, packet)
        })
    }

    pub(super) fn clear(&mut self) {
        self.leaves.clear(&mut self.counters);
    }

    pub(super) fn stats(&self) -> ClassStats {
        let mut stats = ClassStats { name: None, totals: self.counters.snapshot() };
        self.complete(&mut stats);
        stats
    }

    /// Moves the counts into `stats`, and starts again from zero.
    pub(super) fn take_stats(&mut self, stats: &mut ClassStats) {
        self.counters.take(&mut stats.totals);
        self.complete(stats);
    }

    fn complete(&self, stats: &mut ClassStats) {
        stats.name = Some(Arc::clone(&self.name));
        let totals = &mut stats.totals;
        totals.tx_packets = totals.l.forwarded + totals.c.forwarded;
        totals.queued = self.leaves.len() as u64;
        totals.base_probability = self.leaves.base_probability();
    }
}
