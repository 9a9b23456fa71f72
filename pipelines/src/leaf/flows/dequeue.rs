//! The way out of flow queues: RFC 8290 §4.2.

use super::pool::SlotId;
use super::{FlowPool, FlowQueues, quantum};
use crate::aqm::{Hosts, Response, Verdict};
use crate::base::{Class, Nanos, Packet};
use crate::leaf::{Entry, Forwarded, QueueParams, Sink};
use crate::stats::QueueCounters;
use crate::wire::PacketMeta;

/// A host's sparse flows go first while it is less than so many quanta ahead of its share.
const HOST_BORROW: i16 = 2;
/// A flow that a rule has put in L goes first for so many times what all bulk flows send.
const STEERED_WEIGHT: u32 = 9;
/// A packet that has waited for longer was held up.
const HELD_UP: Nanos = Nanos::from_millis(1);

/// A flow's turn to send. The flow is first on its list, and so is its host unless the flow is sparse.
#[derive(Clone, Copy)]
struct FlowTurn {
    flow: SlotId,
    host: Option<SlotId>,
    is_sparse: bool,
}

impl<P: Packet> FlowQueues<'_, P> {
    /// Takes one packet, and sends it to `sink` unless the AQM drops it.
    #[inline(always)]
    pub(crate) fn dequeue(
        &mut self,
        params: &QueueParams,
        counters: &mut [QueueCounters; 2],
        now: Nanos,
        sink: &mut impl Sink<P>,
    ) {
        let Some(turn) = self.next_turn(quantum(params)) else { return };
        let Some((class, entry, packet)) = self.pop(turn) else { return };
        if turn.host.is_some() {
            // No look-ahead follows the hosts. The driver reads it only when the burst is complete.
            packet.prefetch();
        }
        let departing = Forwarded::new(packet, class, entry, now);
        let verdict = if entry.meta.is_steered_to_l() {
            self.settle_steered(params, turn, now, entry)
        } else {
            let verdict = self.verdict(params, turn.flow, now, departing.sojourn, entry.meta);
            self.charge_unless_dropped(turn, verdict, departing.sojourn, entry.meta);
            verdict
        };
        verdict.carry_out(params, &mut counters[class as usize], departing, sink);
    }

    /// Takes any flow's first packet, for another kind of queue to hold.
    pub(crate) fn give_up(&mut self) -> Option<(Class, Entry, P)> {
        let turn = self.next_turn(i16::MAX)?;
        self.pop(turn)
    }

    #[inline(always)]
    fn next_turn(&mut self, quantum: i16) -> Option<FlowTurn> {
        while let Some(flow) = self.lists.sparse.front() {
            let host = self.host_of(flow);
            let host_may_borrow = host.is_none_or(|host| {
                let host = &mut self.pool.hosts[host];
                self.lists.bulk.refill_newcomer(host, quantum, self.lists.others_wait());
                host.deficit > quantum.saturating_mul(-HOST_BORROW)
            });
            if host_may_borrow {
                return Some(FlowTurn { flow, host, is_sparse: true });
            }
            self.lists.sparse.pop(&self.pool.flows);
            self.join_bulk(flow, host);
        }

        let FlowPool { flows, hosts, .. } = &mut *self.pool;
        if self.lists.hosts == Hosts::None {
            let flow = self.lists.bulk.next(flows, quantum)?;
            return Some(FlowTurn { flow, host: None, is_sparse: false });
        }
        let host = self.lists.bulk.next(hosts, quantum)?;
        let flow = hosts[host].state.next(flows, quantum)?;
        Some(FlowTurn { flow, host: Some(host), is_sparse: false })
    }

    /// Takes the flow's first packet, and unlists the flow if that was its last.
    #[inline(always)]
    fn pop(&mut self, turn: FlowTurn) -> Option<(Class, Entry, P)> {
        let flow = &mut self.pool.flows[turn.flow];
        let class = if flow.hash() & 1 == Class::L as u32 { Class::L } else { Class::C };
        let packets = &mut flow.state.packets;
        let (entry, packet) = self.slab.pop(packets)?;
        self.lists.sizes[class as usize].remove(entry);
        if packets.size.packets() == 0 {
            self.unlist(turn);
        }
        Some((class, entry, packet))
    }

    #[inline(always)]
    fn unlist(&mut self, turn: FlowTurn) {
        let FlowPool { flows, hosts, .. } = &mut *self.pool;
        match turn.host {
            _ if turn.is_sparse => self.lists.sparse.pop(flows),
            None => self.lists.bulk.pop(flows),
            Some(host) => {
                hosts[host].state.pop(flows);
                if hosts[host].state.first().is_none() {
                    self.lists.bulk.pop(hosts);
                    hosts.release(host);
                }
            }
        }
        flows.release(turn.flow);
    }

    /// Decides on a packet that has just left `flow`: CoDel first, and then for L4S the ramp.
    #[inline(always)]
    fn verdict(
        &mut self,
        params: &QueueParams,
        flow: SlotId,
        now: Nanos,
        sojourn: Nanos,
        meta: PacketMeta,
    ) -> Verdict {
        let aqm = &params.aqm;
        let flow = &mut self.pool.flows[flow].state;
        let signals = flow.codel.on_departure(&aqm.codel, now, sojourn, flow.packets.size.bytes());
        if flow.codel.is_beyond_ceiling(&aqm.codel, sojourn) {
            return Verdict::Drop;
        }
        let response = params.classifier.response(meta);
        if signals {
            return if response == Response::Loss { Verdict::Drop } else { Verdict::Mark };
        }
        let is_marked = response == Response::Scalable
            && meta.applies_ramp()
            && self.lists.ramp.recur(aqm.native.probability_at(sojourn), &mut self.pool.random);
        if is_marked { Verdict::Mark } else { Verdict::Forward }
    }

    /// Decides on a packet that a rule has put in L, and charges its flow. As a call of its own, it would
    /// cost all other packets 11 instructions.
    #[inline(always)]
    fn settle_steered(
        &mut self,
        params: &QueueParams,
        turn: FlowTurn,
        now: Nanos,
        entry: Entry,
    ) -> Verdict {
        let Entry { arrival, meta } = entry;
        let sojourn = now - arrival;
        let mut verdict = self.verdict(params, turn.flow, now, sojourn, meta);
        // RFC 9332 §2.5.1.1. Not-ECT is left to CoDel, as queue protection would leave it alone.
        if verdict == Verdict::Forward
            && params.classifier.response(meta) == Response::Classic
            && meta.applies_ramp()
        {
            let aqm = &params.aqm;
            let likelihood = aqm.coupling.classic_equivalent(aqm.native.probability_at(sojourn));
            if self.lists.ramp.recur(likelihood, &mut self.pool.random) {
                verdict = Verdict::Mark;
            }
        }
        if turn.is_sparse && verdict != Verdict::Drop {
            self.charge_steered(turn, meta.size());
        } else {
            self.charge_unless_dropped(turn, verdict, sojourn, meta);
        }
        verdict
    }

    /// A flow that a rule has put in L stays sparse while it leaves the bulk flows a tenth of the link.
    /// It then lets the other sparse flows go first, so that they need not wait out its bursts.
    #[inline(always)]
    fn charge_steered(&mut self, turn: FlowTurn, bytes: u32) {
        let discount = STEERED_WEIGHT * u32::from(self.lists.bulk.len().max(1));
        self.charge(turn, bytes.div_ceil(discount) as i16);
        if self.lists.sparse.front() == Some(turn.flow) {
            self.lists.sparse.pop(&self.pool.flows);
            self.lists.sparse.push(&mut self.pool.flows, turn.flow);
        }
    }

    #[inline(always)]
    fn charge_unless_dropped(
        &mut self,
        turn: FlowTurn,
        verdict: Verdict,
        sojourn: Nanos,
        meta: PacketMeta,
    ) {
        if verdict != Verdict::Drop {
            self.charge(turn, meta.size() as i16);
            if !turn.is_sparse {
                self.lists.was_held_up = sojourn > HELD_UP;
            }
        }
    }

    /// A sparse flow that has used its quantum joins the others.
    #[inline(always)]
    fn charge(&mut self, turn: FlowTurn, bytes: i16) {
        let flow = &mut self.pool.flows[turn.flow];
        // It was positive, or the flow would have had no turn.
        flow.deficit -= bytes;
        if let Some(host) = turn.host {
            let host = &mut self.pool.hosts[host];
            host.deficit = host.deficit.saturating_sub(bytes);
        }
        if turn.is_sparse && flow.is_held() && flow.deficit <= 0 {
            self.lists.sparse.pop(&self.pool.flows);
            self.join_bulk(turn.flow, turn.host);
        }
    }
}
