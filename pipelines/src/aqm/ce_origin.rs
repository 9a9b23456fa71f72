//! Tells which CE packets began as ECT(0), so that they can stay in C (RFC 9331 §5.3).
//!
//! The RFC allows that only if every ECT packet of the flow has been ECT(0). So this table errs
//! one way alone: on a collision, or for an unknown flow, CE counts as ECT(1) and goes to L.

use crate::base::units::Nanos;
use crate::wire::marking::Ecn;

const SLOTS: usize = 1 << 16;
/// A flow that is silent for this long has ended.
const LIFETIME: Nanos = Nanos::from_secs(60);

#[derive(Debug, Default, Clone, Copy)]
struct Slot {
    /// The hash of the last flow to send ECT(0) here, unless `scalable`.
    classic_flow: u64,
    /// Some flow of this slot has sent ECT(1). That is forgotten only once all have ended.
    scalable: bool,
    expires: Nanos,
}

#[derive(Debug)]
pub(crate) struct CeOrigins(Box<[Slot]>);

impl CeOrigins {
    pub(crate) fn new() -> Self {
        Self(vec![Slot::default(); SLOTS].into())
    }

    /// Notes a packet of the flow with this hash, and returns the codepoint to treat it as.
    #[inline]
    pub(crate) fn observe(&mut self, now: Nanos, flow: u64, ecn: Ecn) -> Ecn {
        let slot = &mut self.0[flow as usize % SLOTS];
        if slot.expires <= now {
            *slot = Slot::default();
        }
        slot.expires = now + LIFETIME;
        match ecn {
            Ecn::Ect1 => slot.scalable = true,
            Ecn::Ect0 => slot.classic_flow = flow,
            Ecn::Ce if !slot.scalable && slot.classic_flow == flow => return Ecn::Ect0,
            Ecn::Ce | Ecn::NotEct => {}
        }
        ecn
    }
}
