//! A DualQ's state apart from its packets, and its way in: RFC 9332 Figure 3.

use super::params::Params;
use super::ring::Class;
use super::scheduler::Wrr;
use crate::aqm::backlog::{Backlog, Entry, Fifos};
use crate::aqm::codel::Codel;
use crate::aqm::config::Aqm;
use crate::aqm::coupling::{Marker, Probabilities, Verdict};
use crate::aqm::curvy_red::CurvyRed;
use crate::aqm::pi2::Pi2;
use crate::base::packet::Packet;
use crate::base::units::{Nanos, Probability};
use crate::stats::port::{DropReason, QueueCounters};
use crate::wire::marking as ecn;
use crate::wire::meta::PacketMeta;

/// What sets the signal.
#[derive(Debug)]
pub(crate) enum BaseAqm {
    Pi2(Pi2),
    CurvyRed(CurvyRed),
    Codel(Codel),
    None,
}

impl BaseAqm {
    fn new(aqm: Aqm) -> Self {
        match aqm {
            Aqm::DualPi2 | Aqm::Pi2 => Self::Pi2(Pi2::default()),
            Aqm::CurvyRed => Self::CurvyRed(CurvyRed::default()),
            Aqm::Codel => Self::Codel(Codel::default()),
            Aqm::Fifo => Self::None,
        }
    }
}

/// All but the base AQM, which the dequeue loop borrows apart from it.
#[derive(Debug, Default)]
pub(crate) struct CouplingState {
    pub(crate) signal: Probabilities,
    pub(crate) marker: Marker,
    pub(crate) wrr: Wrr,
}

#[derive(Debug)]
pub(crate) struct AqmState {
    pub(crate) core: CouplingState,
    pub(crate) base: BaseAqm,
}

/// The default has no AQM until it [adopts](AqmState::reconfigure) one.
impl Default for AqmState {
    fn default() -> Self {
        Self { core: CouplingState::default(), base: BaseAqm::None }
    }
}

impl AqmState {
    pub(crate) fn new(params: &Params) -> Self {
        Self {
            core: CouplingState { wrr: Wrr::new(&params.wrr), ..CouplingState::default() },
            base: BaseAqm::new(params.aqm),
        }
    }

    pub(crate) fn base_probability(&self) -> Probability {
        self.core.signal.base
    }

    /// Reads a word of each half, to bring it into the cache.
    #[inline(always)]
    pub(crate) fn touch(&self) -> u32 {
        u32::from(matches!(self.base, BaseAqm::None)) ^ self.core.signal.base.raw()
    }

    pub(crate) fn is_saturated(&self) -> bool {
        self.core.signal.is_saturated
    }

    /// Brings the controller up to `now`. This must come before any change to the queue.
    /// `on_saturation` hears from when on it has been in overload, or not.
    #[inline(always)]
    pub(crate) fn advance(
        &mut self,
        params: &Params,
        lanes: &impl Backlog,
        now: Nanos,
        on_saturation: impl FnMut(Nanos, bool),
    ) {
        if let BaseAqm::Pi2(pi2) = &mut self.base
            && pi2.is_due(now)
            && !(lanes.total_len() == 0 && pi2.rests(&params.pi2, now))
        {
            let base = pi2.catch_up(&params.pi2, now, lanes.oldest_arrival(), on_saturation);
            self.core.signal = Probabilities::new(&params.coupling, base, false);
        }
    }

    /// Queues or drops one packet, whose ticket has been charged.
    #[inline(always)]
    pub(crate) fn admit<P: Packet>(
        &mut self,
        params: &Params,
        meter: &mut QueueCounters,
        lanes: &mut impl Fifos<P>,
        now: Nanos,
        Entry { arrival, meta }: Entry,
        mut packet: P,
    ) -> Result<Class, DropReason> {
        let (core, class) = (&mut self.core, params.class(meta));
        let (len, bytes) = match params.separate_buffers {
            true => (lanes.len(class), lanes.bytes(class)),
            false => (lanes.total_len(), lanes.total_bytes()),
        };
        if bytes > params.full_bytes || len >= params.limit_packets || !lanes.has_room() {
            meter.refused += 1;
            if let BaseAqm::CurvyRed(curvy_red) = &mut self.base {
                curvy_red.on_overflow(now);
            }
            return Err(DropReason::BufferFull);
        }
        meter.admitted += 1;
        if params.drop_enqueue {
            let (signal, response) = (core.standing_signal(params, lanes), params.response(meta));
            let verdict = core.marker.on_arrival(&params.coupling, class, signal, response);
            if mark_or_drop(verdict, params, meter, &mut packet, meta) == Verdict::Drop {
                return Err(DropReason::Aqm);
            }
        }
        let meta = meta.with_apply_ramp(lanes.len(Class::L) >= params.native.ramp_min_packets);
        lanes.push(class, Entry { arrival, meta }, packet);
        Ok(class)
    }

    /// Goes on under `params`, and keeps the controller if its algorithm stays.
    pub(crate) fn reconfigure(&mut self, params: &Params, lanes: &impl Backlog, now: Nanos) {
        let new = BaseAqm::new(params.aqm);
        if std::mem::discriminant(&self.base) != std::mem::discriminant(&new) {
            (self.base, self.core.signal) = (new, Probabilities::default());
        }
        if let BaseAqm::Pi2(pi2) = &mut self.base {
            pi2.resume(&params.pi2, now, lanes.oldest_arrival());
        }
        self.core.signal = Probabilities::new(&params.coupling, self.core.signal.base, false);
    }
}

impl CouplingState {
    /// The signal, unless the queue is too short for the base AQM to act.
    #[inline(always)]
    pub(crate) fn standing_signal(&self, params: &Params, lanes: &impl Backlog) -> Probabilities {
        if lanes.total_bytes() >= params.min_backlog {
            self.signal
        } else {
            Probabilities::default()
        }
    }
}

/// Marks and counts. Returns what was done: a packet that came as CE is only forwarded.
#[inline(always)]
pub(crate) fn mark_or_drop(
    verdict: Verdict,
    params: &Params,
    meter: &mut QueueCounters,
    packet: &mut impl Packet,
    meta: PacketMeta,
) -> Verdict {
    match verdict {
        Verdict::Forward => {}
        Verdict::Mark => {
            if !packet.bytes_mut().get_mut(meta.ip_offset().into()..).is_some_and(ecn::mark) {
                return Verdict::Forward;
            }
            meter.marked += 1;
        }
        Verdict::Drop if params.response(meta).is_ecn() => meter.ecn_dropped += 1,
        Verdict::Drop => meter.non_ecn_dropped += 1,
    }
    verdict
}
