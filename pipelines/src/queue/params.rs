//! The integer constants that a queue runs on, derived once from its settings.

use super::coupling::{CouplingParams, Response};
use super::pi2::Pi2Params;
use super::ramp::Ramp;
use super::scheduler::WrrParams;
use crate::{Aqm, Class, Ecn, PortConfig};

#[derive(Debug)]
pub(crate) struct Params {
    pub(super) aqm: Aqm,
    /// The queue and the congestion signal for each ECN codepoint.
    pub(super) treatments: [(Class, Response); 4],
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
            treatments: [0, 1, 2, 3].map(|bits| treatment(queue.aqm, Ecn::from_bits(bits))),
            full_bytes: limit.map_or(u64::MAX, |limit| limit.saturating_sub(mtu)),
            limit_packets: queue.limit_packets(port.rate) as usize,
            min_backlog: 2 * mtu,
            coupling: CouplingParams::new(queue),
            pi2: Pi2Params::new(queue),
            ramp: Ramp::new(queue.ramp_min, queue.ramp_range),
            wrr: WrrParams::new(queue.classic_share, port.mtu),
        }
    }
}

/// RFC 9331 §5.1.
fn treatment(aqm: Aqm, ecn: Ecn) -> (Class, Response) {
    match (aqm, ecn) {
        (Aqm::Fifo, _) | (_, Ecn::NotEct) => (Class::C, Response::Loss),
        (_, Ecn::Ect0) => (Class::C, Response::Classic),
        (_, Ecn::Ect1 | Ecn::Ce) => (Class::L, Response::Scalable),
    }
}
