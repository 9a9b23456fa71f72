//! The integer constants that a queue runs on, derived once from its settings.

use super::ring::Class;
use super::scheduler::WrrParams;
use crate::aqm::codel::CodelParams;
use crate::aqm::config::{Aqm, QueueConfig, Scheduler};
use crate::aqm::coupling::{CouplingParams, Response};
use crate::aqm::curvy_red::CurvyRedParams;
use crate::aqm::pi2::Pi2Params;
use crate::aqm::qprot::ProtectionParams;
use crate::aqm::ramp::NativeAqm;
use crate::base::hash::Hasher;
use crate::base::units::Nanos;
use crate::plane::config::PortConfig;
use crate::wire::marking::Ecn;
use crate::wire::meta::{PacketMeta, QueueOverride};

#[derive(Debug)]
pub(crate) struct Params {
    pub(crate) aqm: Aqm,
    pub(crate) overhead: u32,
    /// The queue and the congestion signal for each kind of ticket.
    treatments: [(Class, Response); PacketMeta::KINDS],
    /// An arrival that finds more bytes than this is dropped. It is one MTU short of the
    /// limit, so that long packets are no likelier to be dropped than short ones (Figure 3).
    pub(crate) full_bytes: u64,
    pub(crate) limit_packets: usize,
    pub(crate) separate_buffers: bool,
    /// The base AQM leaves a packet alone unless this many other bytes are queued (A.1).
    pub(crate) min_backlog: u64,
    pub(crate) drop_enqueue: bool,
    pub(crate) coupling: CouplingParams,
    pub(crate) pi2: Pi2Params,
    pub(crate) curvy_red: CurvyRedParams,
    pub(crate) codel: CodelParams,
    pub(crate) native: NativeAqm,
    pub(crate) scheduler: Scheduler,
    pub(crate) wrr: WrrParams,
    pub(crate) time_shift: Nanos,
    pub(crate) protection: Option<ProtectionParams>,
}

impl Params {
    pub(crate) fn new(port: &PortConfig, hasher: Hasher) -> Self {
        let (queue, mtu) = (&port.queue, u64::from(port.mtu));
        let limit = queue.limit_bytes(port.rate, port.mtu);
        let mut treatments = [(Class::C, Response::Loss); PacketMeta::KINDS];
        for chosen in [None, Some(Class::L), Some(Class::C)] {
            for ecn in Ecn::ALL {
                treatments
                    [PacketMeta::new(0, 0, ecn).with_override(QueueOverride::new(chosen)).kind()] =
                    treatment(queue, ecn, chosen);
            }
        }
        let is_codel = queue.aqm == Aqm::Codel;
        Self {
            aqm: queue.aqm,
            overhead: port.overhead,
            treatments,
            full_bytes: limit.map_or(u64::MAX, |limit| limit.saturating_sub(mtu)),
            limit_packets: queue.limit_packets(port.rate) as usize,
            separate_buffers: queue.separate_buffers,
            // CoDel has a rule of its own, and decides only on departure.
            min_backlog: if is_codel { 0 } else { 2 * mtu },
            drop_enqueue: queue.drop_enqueue && !is_codel,
            coupling: CouplingParams::new(queue),
            pi2: Pi2Params::new(queue),
            curvy_red: CurvyRedParams::new(queue),
            codel: CodelParams::new(port),
            native: NativeAqm::new(port),
            scheduler: queue.scheduler(),
            wrr: WrrParams::new(queue.classic_share, port.mtu),
            time_shift: queue.time_shift,
            protection: queue.is_protected().then(|| ProtectionParams::new(port, hasher)),
        }
    }

    #[inline(always)]
    pub(crate) fn protection(&self) -> Option<&ProtectionParams> {
        self.protection.as_ref()
    }

    /// What `count` frames of `bytes` in all take of the buffer and the link.
    #[inline(always)]
    pub(crate) fn charge(&self, count: usize, bytes: u64) -> u64 {
        bytes + count as u64 * u64::from(self.overhead)
    }

    #[inline(always)]
    pub(crate) fn class(&self, meta: PacketMeta) -> Class {
        self.treatments[meta.kind()].0
    }

    #[inline(always)]
    pub(crate) fn response(&self, meta: PacketMeta) -> Response {
        self.treatments[meta.kind()].1
    }
}

/// RFC 9331 §5.1. A rule changes a packet's queue, but not the signal that it understands.
fn treatment(queue: &QueueConfig, ecn: Ecn, chosen: Option<Class>) -> (Class, Response) {
    let has_l4s = queue.l4s && queue.aqm.is_dual();
    let response = match ecn {
        Ecn::Ect1 | Ecn::Ce if has_l4s => Response::Scalable,
        Ecn::Ect0 if has_l4s && queue.any_ect => Response::Scalable,
        Ecn::NotEct => Response::Loss,
        Ecn::Ect1 if !queue.l4s => Response::Loss,
        _ if queue.ecn => Response::Classic,
        _ => Response::Loss,
    };
    let class = if response == Response::Scalable { Class::L } else { Class::C };
    (chosen.filter(|_| queue.aqm.is_dual()).unwrap_or(class), response)
}
