//! A ring leaf whose verdicts come from a custom AQM, or from the literal figures of RFC 9332.
//!
//! It keeps the DualQ's buffer, classifier and scheduler. The leaf turns this way once for a burst, so no
//! other queue pays for it.

use super::dequeue::mark_or_drop;
use super::dualq::is_full;
use super::ring::RingFifos;
use super::sink::send_within;
use super::{Entry, Fifos, Forwarded, QueueParams, RingLeaf, Sink};
use crate::aqm::{AqmPacket, Backlog, CustomAqm, LiteralDualPi2, QueueConfig, QueueView};
use crate::aqm::{Response, Verdict};
use crate::base::{Class, DropReason, Hasher, Instance, Nanos, Packet, Probability, Random};
use crate::shaper::{Sent, TxBudget};
use crate::stats::PortCounters;
use crate::wire::PacketMeta;

#[derive(Debug)]
pub(super) enum OtherAqm {
    Custom(Custom),
    /// The DualQ's own controller sets its probabilities.
    Literal(LiteralDualPi2),
}

#[derive(Debug)]
pub(super) struct Custom {
    aqm: Instance<dyn CustomAqm>,
    random: Random,
}

impl OtherAqm {
    /// `None` for the usual AQMs.
    pub(super) fn new(config: &QueueConfig, hasher: Hasher) -> Option<Self> {
        if let Some(plugin) = config.plugin() {
            let random = Random::new(hasher.hash(0, 2));
            return Some(Self::Custom(Custom { aqm: Instance::new(plugin), random }));
        }
        config.is_literal().then(|| Self::Literal(LiteralDualPi2::default()))
    }

    /// Whether it can go on in place of `new`.
    pub(super) fn has_settings_of(&self, new: &Self) -> bool {
        match (self, new) {
            (Self::Custom(old), Self::Custom(new)) => old.aqm.plugin == new.aqm.plugin,
            (Self::Literal(_), Self::Literal(_)) => true,
            _ => false,
        }
    }

    /// `None` where the DualQ has it.
    pub(super) fn base_probability(&self) -> Option<Probability> {
        let Self::Custom(custom) = self else { return None };
        Some(Probability::from_f64(custom.aqm.state.probability()))
    }
}

/// One of the two methods of a [`CustomAqm`].
type Decide = fn(&mut (dyn CustomAqm + 'static), &AqmPacket, &mut QueueView<'_>) -> Verdict;

impl Custom {
    #[inline(always)]
    fn verdict<P: Packet>(
        &mut self,
        decide: Decide,
        params: &QueueParams,
        fifos: &RingFifos<P>,
        now: Nanos,
        (class, Entry { arrival, meta }): (Class, Entry),
    ) -> Verdict {
        let packet =
            AqmPacket { class, ecn: meta.ecn(), size: meta.size(), sojourn: now - arrival };
        let mut queue = QueueView { now, backlog: fifos, random: &mut self.random };
        match decide(&mut *self.aqm.state, &packet, &mut queue) {
            Verdict::Mark if params.classifier.response(meta) == Response::Loss => Verdict::Drop,
            verdict => verdict,
        }
    }
}

impl<P: Packet> RingLeaf<P> {
    /// If so, arrivals must go to [`enqueue_custom`](Self::enqueue_custom).
    #[inline(always)]
    pub(crate) fn has_custom_aqm(&self) -> bool {
        matches!(self.other_aqm.as_deref(), Some(OtherAqm::Custom(_)))
    }

    /// Queues or drops one packet, and tells which queue it joined.
    #[inline(always)]
    pub(crate) fn enqueue_custom(
        &mut self,
        counters: &mut PortCounters,
        now: Nanos,
        mut entry: Entry,
        mut packet: P,
    ) -> Result<Class, DropReason> {
        let Self { params, fifos, other_aqm, .. } = self;
        entry.meta = params.framed(entry.meta);
        let class = params.classifier.class(entry.meta);
        let (counters, taps) = counters.for_arrival(class);
        if is_full(params, fifos, class) {
            counters.tail_dropped += 1;
            taps.on_refusal(now, &packet, DropReason::BufferFull, Some(class));
            return Err(DropReason::BufferFull);
        }
        counters.presented += 1;

        if let Some(OtherAqm::Custom(custom)) = other_aqm.as_deref_mut() {
            let verdict = custom.verdict(CustomAqm::on_enqueue, params, fifos, now, (class, entry));
            if mark_or_drop(verdict, params, counters, &mut packet, entry.meta) {
                entry.meta = entry.meta.marked_on_arrival();
            }
            if verdict == Verdict::Drop {
                taps.on_refusal(now, &packet, DropReason::Aqm, Some(class));
                return Err(DropReason::Aqm);
            }
        }
        fifos.push(class, entry, packet);
        Ok(class)
    }

    /// Does what [`dequeue`](Self::dequeue) does. The leaf must have been advanced to `now`.
    #[inline(never)]
    pub(super) fn dequeue_under_other_aqm(
        &mut self,
        counters: &mut PortCounters,
        budget: &mut TxBudget,
        now: Nanos,
        sink: impl Sink<P>,
    ) -> Sent {
        let Self { params, dualq, fifos, other_aqm: Some(aqm), .. } = self else {
            return Sent::default();
        };
        send_within(budget, fifos.total_len(), sink, |sink| {
            let class = dualq.scheduler.choose(&params.scheduler, fifos);
            let Some((entry, packet)) = fifos.pop(class) else { return };
            let departing = Forwarded::new(packet, class, entry, now);
            let sojourn = departing.sojourn;
            let probabilities = &dualq.aqm.probabilities;
            let verdict = match (&mut **aqm, class) {
                (OtherAqm::Custom(custom), _) => {
                    custom.verdict(CustomAqm::on_dequeue, params, fifos, now, (class, entry))
                }
                _ if is_unexpected(params, class, entry.meta) => {
                    dualq.verdict(params, fifos, class, entry.meta, sojourn)
                }
                (OtherAqm::Literal(figures), Class::L) => {
                    figures.l_verdict(&params.aqm, probabilities, fifos.len(class) + 1, sojourn)
                }
                (OtherAqm::Literal(figures), Class::C) => {
                    figures.c_verdict(probabilities, params.classifier.response(entry.meta))
                }
            };
            dualq.charge_scheduler(params, fifos, &departing, verdict);
            verdict.carry_out(params, counters.queue(class), departing, sink);
        })
    }
}

/// Whether a rule has put the packet in the other queue (§2.5.1.1), which the figures do not provide for.
fn is_unexpected(params: &QueueParams, class: Class, meta: PacketMeta) -> bool {
    (params.classifier.response(meta) == Response::Scalable) != (class == Class::L)
}
