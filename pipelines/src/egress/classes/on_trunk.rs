//! The way out of a port's queues where a trunk's rate stands above the port's own.

use super::Queues;
use crate::base::{Nanos, Packet};
use crate::egress::leaves::Pace;
use crate::egress::trunk::size_on_trunk;
use crate::shaper::Sent;
use crate::stats::PortCounters;
use crate::wire::PacketMeta;

impl<P: Packet> Queues<P> {
    /// This must come before packets are queued.
    #[inline(always)]
    pub(in crate::egress) fn advance_trunk(&mut self, now: Nanos) {
        if self.trunk.is_some()
            && self.len() == 0
            && let Some(trunk) = &mut self.trunk
        {
            trunk.on_idle_until(now);
        }
    }

    pub(in crate::egress) fn is_held_by_trunk(&self) -> bool {
        self.trunk.as_ref().is_some_and(|trunk| trunk.is_held())
    }

    pub(in crate::egress) fn trunk_opens_at(&self) -> Nanos {
        self.trunk.as_ref().map_or(Nanos::ZERO, |trunk| trunk.opens_at())
    }

    /// To the queues, a full trunk is a driver that takes few packets.
    #[inline(never)]
    pub(super) fn dequeue_on_trunk(
        &mut self,
        counters: &mut PortCounters,
        mut pace: Pace<'_>,
        now: Nanos,
        max: usize,
        mut sink: impl FnMut(P, PacketMeta),
    ) -> usize {
        // An empty port leaves the trunk's cache lines to the others.
        if self.len() == 0 {
            return 0;
        }
        let Some(mut trunk) = self.trunk.take() else { return 0 };
        let mut count = 0;
        if let Some(mut burst) = trunk.start_burst(now) {
            let lost_before = counters.lost_link_time;
            while let wanted @ 1.. = trunk.packets_for(&burst).min(max - count) {
                let link_bytes_before = counters.link_bytes;
                let mut bytes = 0;
                let depart = |packet, meta: PacketMeta| {
                    bytes += size_on_trunk(meta.frame_len());
                    sink(packet, meta);
                };
                let packets = self.dequeue_at_pace(counters, pace.for_part(), now, wanted, depart);
                pace.spend(counters.link_bytes - link_bytes_before);
                trunk.on_sent(&mut burst, Sent { packets, bytes });
                count += packets;
                if packets < wanted {
                    burst.has_run_out = true;
                    break;
                }
            }
            let lost_by_trunk = trunk.end_burst(&burst, now);
            if burst.follows_wait {
                // The worker is late only for time in which both the port and the trunk were free.
                counters.lost_link_time = counters.lost_link_time.min(lost_before + lost_by_trunk);
            }
        }
        self.trunk = Some(trunk);
        count
    }
}
