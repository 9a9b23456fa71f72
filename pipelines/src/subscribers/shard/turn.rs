//! One subscriber's turn, whatever its kind of queue: how long it lasts, and where it is counted.

use crate::aqm::Response;
use crate::base::{Class, DropReason, Nanos, Packet};
use crate::leaf::{Forwarded, Occupancy, Sink};
use crate::sched::{Leaf, LeafScheduler, Turn, TurnTotals};
use crate::stats::{PortCounters, QueueCounters};
use crate::subscribers::NodeCounts;
use crate::subscribers::counters::SubscriberCounters;
use crate::subscribers::profiles::ShardConfig;
use crate::subscribers::tree::TreeIndex;

/// Sends packets for as long as the `turn` lasts and the burst has `room`. `dequeue` takes one, and
/// tells what the leaf has left.
///
/// Short packets go together as one full frame would, which spreads the cost of the turn over them. The next
/// packet is taken to be as long as the last, since its own size may not be in the cache.
#[inline(always)]
pub(super) fn run_turn<'a, S>(
    (scheduler, leaf, turn): (&mut LeafScheduler, &mut Leaf<'_>, Turn),
    turn_bytes: u64,
    (counters, room): (&mut PortCounters, &mut usize),
    mut sink: SubscriberSink<'a, S>,
    mut dequeue: impl FnMut(&mut [QueueCounters; 2], &mut SubscriberSink<'a, S>) -> Occupancy,
) {
    let port_bytes = scheduler.port_bytes();
    let occupancy = loop {
        let bytes_before = sink.totals.plan_bytes;
        let occupancy = dequeue(&mut counters.queues, &mut sink);
        let last_size = sink.totals.plan_bytes - bytes_before;
        // A turn that was given for L ends when that runs empty, even if by a drop.
        let goes_on = occupancy == leaf.state.occupancy()
            && sink.totals.plan_bytes + last_size <= turn_bytes
            && sink.totals.link_bytes < port_bytes;
        if !goes_on || sink.totals.forwarded == *room {
            break occupancy;
        }
    };
    *room -= sink.totals.forwarded;
    counters.link_bytes += sink.totals.link_bytes;
    scheduler.end_turn(leaf, turn, sink.totals, occupancy);
}

/// Of all nodes' `counts`, those of a subscriber's `home`.
#[inline(always)]
pub(super) fn counts_of<'a>(
    counts: &'a mut [NodeCounts],
    home: &TreeIndex,
) -> Option<&'a mut NodeCounts> {
    // The home is on a cache line that is otherwise not needed.
    if counts.is_empty() { None } else { counts.get_mut(home.node()?) }
}

/// Counts a subscriber's packets, and passes them on to the `next` sink.
pub(super) struct SubscriberSink<'a, S> {
    config: &'a ShardConfig,
    own: &'a mut SubscriberCounters,
    of_node: Option<&'a mut NodeCounts>,
    pub(super) totals: TurnTotals,
    next: &'a mut S,
}

impl<'a, S> SubscriberSink<'a, S> {
    #[inline(always)]
    pub(super) fn new(
        config: &'a ShardConfig,
        own: &'a mut SubscriberCounters,
        of_node: Option<&'a mut NodeCounts>,
        next: &'a mut S,
    ) -> Self {
        Self { config, own, of_node, totals: TurnTotals::default(), next }
    }
}

impl<P: Packet, S: Sink<P>> Sink<P> for SubscriberSink<'_, S> {
    #[inline(always)]
    fn send(&mut self, forwarded: Forwarded<P>) {
        let link_bytes = self.config.size_on_link(forwarded.meta);
        self.totals.plan_bytes += u64::from(forwarded.meta.size());
        self.totals.link_bytes += u64::from(link_bytes);
        self.totals.forwarded += 1;
        self.own.on_forward(&forwarded);
        if let Some(counts) = &mut self.of_node {
            counts.count(forwarded.class, link_bytes, forwarded.sojourn);
        }
        self.next.send(forwarded);
    }

    #[inline(always)]
    fn on_drop(&mut self, packet: &P, class: Class, response: Response, sojourn: Nanos) {
        self.totals.dropped += 1;
        self.own.on_drop(class, DropReason::Aqm, response, packet.wire_len());
        self.next.on_drop(packet, class, response, sojourn);
    }
}
