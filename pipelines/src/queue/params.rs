//! The integer constants that a queue runs on, derived once from its settings.

use super::Ticket;
use super::coupling::{CouplingParams, Response};
use super::pi2::Pi2Params;
use super::ramp::Ramp;
use super::scheduler::WrrParams;
use crate::{Aqm, Class, Ecn, PortConfig};

#[derive(Debug)]
pub(crate) struct Params {
    pub(super) aqm: Aqm,
    /// The queue and the congestion signal for each ECN codepoint: with no queue chosen by a rule,
    /// with L chosen, and with C chosen.
    treatments: [[(Class, Response); 4]; 3],
    /// An arrival that finds more bytes than this is dropped. It is one MTU short of the
    /// limit, so that long packets are no likelier to be dropped than short ones (Figure 3).
    pub(super) full_bytes: u64,
    pub(super) limit_packets: usize,
    /// The base AQM leaves a packet alone unless this many bytes stay queued behind it (A.1).
    pub(super) min_backlog: u64,
    pub(super) coupling: CouplingParams,
    pub(super) pi2: Pi2Params,
    pub(super) ramp: Ramp,
    pub(super) wrr: WrrParams,
}

impl Params {
    pub(crate) fn new(port: &PortConfig) -> Self {
        let (queue, mtu) = (&port.queue, u64::from(port.mtu));
        let limit = queue.limit_bytes(port.rate, port.mtu);
        Self {
            aqm: queue.aqm,
            treatments: [None, Some(Class::L), Some(Class::C)]
                .map(|chosen| Ecn::ALL.map(|ecn| treatment(queue.aqm, ecn, chosen))),
            full_bytes: limit.map_or(u64::MAX, |limit| limit.saturating_sub(mtu)),
            limit_packets: queue.limit_packets(port.rate) as usize,
            min_backlog: 2 * mtu,
            coupling: CouplingParams::new(queue),
            pi2: Pi2Params::new(queue),
            ramp: Ramp::new(queue.ramp_min, queue.ramp_range),
            wrr: WrrParams::new(queue.classic_share, port.mtu),
        }
    }

    #[inline(always)]
    pub(super) fn treatment(&self, ticket: Ticket) -> (Class, Response) {
        self.treatments[ticket.queue.map_or(0, |class| class as usize + 1)]
            [ticket.outer.ecn as usize]
    }
}

/// RFC 9331 §5.1. A rule changes a packet's queue, but not the signal that it understands.
fn treatment(aqm: Aqm, ecn: Ecn, chosen: Option<Class>) -> (Class, Response) {
    let (class, response) = match ecn {
        _ if aqm == Aqm::Fifo => return (Class::C, Response::Loss),
        Ecn::NotEct => (Class::C, Response::Loss),
        Ecn::Ect0 => (Class::C, Response::Classic),
        Ecn::Ect1 | Ecn::Ce => (Class::L, Response::Scalable),
    };
    (chosen.unwrap_or(class), response)
}
