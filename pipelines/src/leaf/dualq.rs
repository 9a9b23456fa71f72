//! A DualQ's state apart from its packets, and its way in: `dualpi2_enqueue()` of RFC 9332 Figure 3.

use super::dequeue::{Marker, mark_or_drop};
use super::scheduler::ClassScheduler;
use super::{Entry, Fifos, QueueParams};
use crate::aqm::{AqmState, Backlog, Verdict};
use crate::base::{ByteTime, Class, DropReason, Nanos, Packet, Probability};
use crate::stats::QueueCounters;
use crate::tap::Taps;
use crate::wire::PacketMeta;

/// The default has no AQM until it is [reconfigured](Self::reconfigure).
#[derive(Debug, Default)]
pub(crate) struct DualQ {
    pub(crate) aqm: AqmState,
    pub(super) scheduler: ClassScheduler,
    pub(super) marker: Marker,
    /// The time for each byte at the share of a congested port that the leaf got when its
    /// last packet arrived, or else zero.
    /// It is kept up only if the settings work out L's delay from L's backlog.
    pub(crate) share: ByteTime,
}

impl DualQ {
    /// Leaves with different `number`s draw different random numbers.
    pub(crate) fn new(params: &QueueParams, number: u32) -> Self {
        Self {
            aqm: AqmState::new(&params.aqm),
            scheduler: ClassScheduler::new(&params.scheduler),
            marker: Marker::new(params.hasher.hash(number.into(), 0)),
            share: ByteTime::ZERO,
        }
    }

    /// Goes on under `params`, and keeps the controller if its algorithm stays.
    pub(crate) fn reconfigure(&mut self, params: &QueueParams, backlog: &impl Backlog, now: Nanos) {
        self.aqm.reconfigure(&params.aqm, backlog, now);
    }

    /// Queues or drops one packet, and tells which queue it joined.
    ///
    /// The size in `entry` includes the overhead, and queue protection has had its say. `counters`
    /// are those of the packet's class. Whatever its own limit, a buffer has `room` for so many packets.
    #[inline(always)]
    pub(crate) fn enqueue<P: Packet>(
        &mut self,
        params: &QueueParams,
        (counters, taps): (&mut QueueCounters, &mut Taps),
        (fifos, room): (&mut impl Fifos<P>, usize),
        now: Nanos,
        mut entry: Entry,
        mut packet: P,
    ) -> Result<Class, DropReason> {
        // Lines 6 to 9. The class comes first here, since each queue may have a buffer of its own.
        let class = params.classifier.class(entry.meta);

        // Lines 2 and 3.
        let is_refused =
            is_full(params, fifos, class) && !may_overfill(params, fifos, class, entry.meta);
        if is_refused || packets_in_buffer(params, fifos, class) >= room {
            counters.tail_dropped += 1;
            taps.on_refusal(now, &packet, DropReason::BufferFull, Some(class));
            self.aqm.on_overflow(now);
            return Err(DropReason::BufferFull);
        }
        counters.presented += 1;

        // With this option the base AQM acts here, and leaves only L's ramp to the dequeue.
        if params.aqm.drop_enqueue && !self.aqm.probabilities.are_zero() {
            let probabilities = self.aqm.probabilities_on_arrival(&params.aqm, fifos);
            let response = params.classifier.response(entry.meta);
            let verdict = match class {
                Class::L => {
                    self.marker.l_verdict(params, probabilities, Probability::ZERO, entry.meta)
                }
                Class::C => self.marker.c_verdict(probabilities, response),
            };
            if mark_or_drop(verdict, params, counters, &mut packet, entry.meta) {
                entry.meta = entry.meta.marked_on_arrival();
            }
            if verdict == Verdict::Drop {
                taps.on_refusal(now, &packet, DropReason::Aqm, Some(class));
                return Err(DropReason::Aqm);
            }
        }

        // Figure 7, line 5a. It is tested on arrival, so that the last packet of a burst counts too.
        let apply_ramp = fifos.len(Class::L) >= params.aqm.native.ramp_min_packets;
        let meta = entry.meta.with_apply_ramp(apply_ramp);
        fifos.push(class, Entry { arrival: entry.arrival, meta }, packet);
        Ok(class)
    }
}

/// Whether the buffer that `class` uses has reached one of its limits.
#[inline(always)]
pub(super) fn is_full(params: &QueueParams, backlog: &impl Backlog, class: Class) -> bool {
    if params.separate_buffers {
        let full_bytes = if class == Class::L { params.l_full_bytes } else { params.full_bytes };
        // The last test is for a shared queue, where the L of a worker that has stalled counts as C.
        backlog.bytes(class) > full_bytes
            || backlog.len(class) >= params.limit_packets
            || backlog.total_len() >= 2 * params.limit_packets
    } else {
        backlog.total_bytes() > params.full_bytes || backlog.total_len() >= params.limit_packets
    }
}

/// Queue protection moves a flood into C, whose bytes must not lock the flows that it spares out of L.
#[inline(always)]
fn may_overfill(
    params: &QueueParams,
    backlog: &impl Backlog,
    class: Class,
    meta: PacketMeta,
) -> bool {
    let is_spared = params.qprot.is_some() && class == Class::L && !meta.is_blamed();
    is_spared
        && backlog.bytes(Class::L) <= params.l_full_bytes
        && backlog.total_len() < params.limit_packets
}

/// The packets in the buffer that `class` uses.
#[inline(always)]
fn packets_in_buffer(params: &QueueParams, backlog: &impl Backlog, class: Class) -> usize {
    if params.separate_buffers { backlog.len(class) } else { backlog.total_len() }
}
