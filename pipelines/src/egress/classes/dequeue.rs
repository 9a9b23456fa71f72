//! The way out of a port's classes: one turn after another, while the port's rate lasts.

use super::class::ClassQueue;
use super::{Classes, Queues};
use crate::base::{Nanos, Packet};
use crate::egress::leaves::{Leaves, Pace};
use crate::leaf::Occupancy;
use crate::shaper::Shaper;
use crate::stats::PortCounters;
use crate::wire::PacketMeta;

/// More bytes than any burst has.
const UNLIMITED: u64 = u32::MAX as u64;

impl<P: Packet> Queues<P> {
    /// Gives `sink` at most `max` packets that the port's rate lets go at `now`, and counts them.
    #[inline(always)]
    pub(in crate::egress) fn dequeue(
        &mut self,
        counters: &mut PortCounters,
        pace: Pace<'_>,
        now: Nanos,
        max: usize,
        sink: impl FnMut(P, PacketMeta),
    ) -> usize {
        if self.trunk.as_ref().is_some_and(|trunk| trunk.has_rate()) {
            return self.dequeue_on_trunk(counters, pace, now, max, sink);
        }
        self.dequeue_at_pace(counters, pace, now, max, sink)
    }

    /// The same, whatever a trunk allows.
    #[inline(always)]
    pub(super) fn dequeue_at_pace(
        &mut self,
        counters: &mut PortCounters,
        pace: Pace<'_>,
        now: Nanos,
        max: usize,
        mut sink: impl FnMut(P, PacketMeta),
    ) -> usize {
        match self.classes.as_deref_mut() {
            Some(classes) if classes.is_contended() => {
                let default = &mut self.leaves;
                let lead = classes.lead;
                let sink = &mut sink;
                classes.dequeue(TxBurst { default, counters, pace, lead, now, room: max, sink })
            }
            _ => self.leaves.dequeue(counters, pace, now, max, sink),
        }
    }

    /// When [`dequeue`](Self::dequeue) next has work, or `None` if they hold no packets.
    pub(in crate::egress) fn next_deadline(&self, shaper: &Shaper) -> Option<Nanos> {
        let deadline = match self.contended() {
            Some(classes) => {
                let port_opens_at = self.leaves.port_free_at(shaper) - classes.lead;
                classes.ready_at(&self.leaves)?.max(port_opens_at)
            }
            None => self.leaves.next_deadline(shaper)?,
        };
        Some(deadline.max(self.trunk_opens_at()))
    }

    /// When a packet could leave if the link and any trunk had no limit, or `None` if they hold no packets.
    pub(in crate::egress) fn ready_at(&self) -> Option<Nanos> {
        match self.contended() {
            Some(classes) => classes.ready_at(&self.leaves),
            None => self.leaves.ready_at(),
        }
    }
}

/// One burst of departures.
struct TxBurst<'a, 'p, P> {
    /// The leaves of the default class.
    default: &'a mut Leaves<P>,
    counters: &'a mut PortCounters,
    pace: Pace<'p>,
    lead: Nanos,
    now: Nanos,
    /// The packets that the driver will still take.
    room: usize,
    sink: &'a mut dyn FnMut(P, PacketMeta),
}

/// What a class has sent in one turn.
struct TurnSent {
    packets: usize,
    bytes: u64,
}

impl<P: Packet> TxBurst<'_, '_, P> {
    /// A packet may start while fewer bytes than this have gone before it.
    fn bytes_left(&self) -> u64 {
        let shaper = match &self.pace {
            Pace::Bytes(bytes) => return *bytes,
            Pace::Shaper(shaper) => shaper,
        };
        let opens_at = self.default.port_free_at(shaper) - self.lead;
        if opens_at > self.now {
            return 0;
        }
        let rate = shaper.rate();
        let credit = (self.now - opens_at).min(rate.catch_up());
        rate.bytes_in(credit).map_or(UNLIMITED, |bytes| bytes + 1)
    }

    fn is_open(&self) -> bool {
        self.room > 0 && self.bytes_left() > 0
    }

    /// Subscribers who all wait for their plans count as empty. Those who wait for the port do not.
    fn default_occupancy(&self) -> Occupancy {
        let port_free_at = match &self.pace {
            Pace::Shaper(shaper) => self.default.port_free_at(shaper),
            Pace::Bytes(_) => self.now,
        };
        match self.default.ready_at() {
            Some(ready_at) if ready_at <= port_free_at.max(self.now) => self.default.occupancy(),
            _ => Occupancy::Empty,
        }
    }

    /// The default class charges the port by itself.
    fn serve_default(&mut self, packets: usize) -> TurnSent {
        let bytes_before = self.counters.link_bytes;
        let pace = self.pace.for_part();
        let max = packets.min(self.room);
        let packets = self.default.dequeue(self.counters, pace, self.now, max, &mut *self.sink);
        self.end_turn(packets, bytes_before)
    }

    fn serve(&mut self, class: &mut ClassQueue<P>, packets: usize) -> TurnSent {
        let bytes_before = self.counters.link_bytes;
        let pace = Pace::Bytes(self.bytes_left());
        let max = packets.min(self.room);
        let packets = class.run(self.counters, |leaves, counters| {
            leaves.dequeue(counters, pace, self.now, max, &mut *self.sink)
        });
        let sent = self.end_turn(packets, bytes_before);
        if let Pace::Shaper(shaper) = &mut self.pace {
            self.default.charge_port(shaper, self.now, sent.bytes);
        }
        sent
    }

    fn end_turn(&mut self, packets: usize, bytes_before: u64) -> TurnSent {
        let bytes = self.counters.link_bytes - bytes_before;
        self.room -= packets;
        self.pace.spend(bytes);
        TurnSent { packets, bytes }
    }
}

impl<P: Packet> Classes<P> {
    /// When a class next has a packet and is within its maximum.
    fn ready_at(&self, default: &Leaves<P>) -> Option<Nanos> {
        let ready_at = |index: usize, leaves: &Leaves<P>| {
            Some(leaves.ready_at()?.max(self.picker.opens_at(index, leaves.occupancy())))
        };
        let retired = self.retired.iter().find(|class| class.leaves.len() > 0);
        let last = retired.map_or(default, |class| &class.leaves);
        let all_leaves = self.queues.iter().map(|class| &class.leaves).chain([last]);
        all_leaves.enumerate().filter_map(|(index, leaves)| ready_at(index, leaves)).min()
    }

    /// What waits for the default's turns.
    fn default_occupancy(&self, burst: &TxBurst<'_, '_, P>) -> Occupancy {
        match self.retired.iter().find(|class| class.leaves.len() > 0) {
            Some(class) => class.leaves.occupancy(),
            None => burst.default_occupancy(),
        }
    }

    /// Returns the packets that it has sent.
    #[inline(never)]
    fn dequeue(&mut self, mut burst: TxBurst<'_, '_, P>) -> usize {
        if !burst.is_open() {
            return 0;
        }
        // The default class would count the time in which it is held to its maximum.
        let lost_time = burst.counters.lost_link_time + self.lost_time(&burst);
        let max = burst.room;
        self.serve_turns(&mut burst);
        self.count_packets();
        burst.counters.lost_link_time = lost_time;
        max - burst.room
    }

    /// The time that this burst comes too late to make up. An emulated link counts its own.
    fn lost_time(&self, burst: &TxBurst<'_, '_, P>) -> Nanos {
        let (Pace::Shaper(shaper), Some(ready_at)) = (&burst.pace, self.ready_at(burst.default))
        else {
            return Nanos::ZERO;
        };
        shaper.rate().lost_time(ready_at.max(burst.default.port_free_at(shaper)), burst.now)
    }

    fn serve_turns(&mut self, burst: &mut TxBurst<'_, '_, P>) {
        self.picker.start_burst(burst.now);
        for (index, class) in self.queues.iter().enumerate() {
            self.picker.queue(index, class.leaves.occupancy());
        }
        self.picker.queue(self.queues.len(), self.default_occupancy(burst));

        while burst.is_open()
            && let Some((index, turn)) = self.picker.next_turn()
        {
            let packets = self.turn_packets[index];
            let (sent, occupancy) = match self.queues.get_mut(index) {
                Some(class) => (burst.serve(class, packets), class.leaves.occupancy()),
                None => {
                    let sent = match self.retired.iter_mut().find(|class| class.leaves.len() > 0) {
                        Some(class) => burst.serve(class, packets),
                        None => burst.serve_default(packets),
                    };
                    (sent, self.default_occupancy(burst))
                }
            };
            // A class that could send nothing has no further turn in this burst.
            let occupancy = if sent.packets == 0 { Occupancy::Empty } else { occupancy };
            self.picker.end_turn(index, turn, sent.bytes, occupancy);
            let per_frame = (self.full_frame * sent.packets as u64).checked_div(sent.bytes);
            self.turn_packets[index] = per_frame.unwrap_or(0).max(1) as usize;
        }
    }
}
