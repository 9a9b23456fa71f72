//! The integer constants that a queue runs on, derived once from its settings.

use super::coupling::{CouplingParams, Response};
use super::pi2::Pi2Params;
use super::ramp::Ramp;
use super::scheduler::WrrParams;
use crate::ticket::{Choice, Ticket};
use crate::{Aqm, Class, Ecn, PortConfig};

#[derive(Debug)]
pub(crate) struct Params {
    pub(super) aqm: Aqm,
    pub(crate) overhead: u32,
    /// The queue and the congestion signal for each kind of ticket.
    treatments: [(Class, Response); Ticket::KINDS],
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
        let mut treatments = [(Class::C, Response::Loss); Ticket::KINDS];
        for chosen in [None, Some(Class::L), Some(Class::C)] {
            for ecn in Ecn::ALL {
                treatments[Ticket::new(0, 0, ecn).with_choice(Choice::new(chosen)).kind()] =
                    treatment(queue.aqm, ecn, chosen);
            }
        }
        Self {
            aqm: queue.aqm,
            overhead: port.overhead,
            treatments,
            full_bytes: limit.map_or(u64::MAX, |limit| limit.saturating_sub(mtu)),
            limit_packets: queue.limit_packets(port.rate) as usize,
            min_backlog: 2 * mtu,
            coupling: CouplingParams::new(queue),
            pi2: Pi2Params::new(queue),
            ramp: Ramp::new(queue.ramp_min, queue.ramp_range),
            wrr: WrrParams::new(queue.classic_share, port.mtu),
        }
    }

    /// What `count` frames of `bytes` in all take of the buffer and the link.
    #[inline(always)]
    pub(super) fn charge(&self, count: usize, bytes: u64) -> u64 {
        bytes + count as u64 * u64::from(self.overhead)
    }

    #[inline(always)]
    pub(super) fn treatment(&self, ticket: Ticket) -> (Class, Response) {
        self.treatments[ticket.kind()]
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
