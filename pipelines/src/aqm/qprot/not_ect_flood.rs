//! Notices when the queue in L is made of Not-ECT packets, which a rule has put there.
//!
//! A protected L leaves Not-ECT alone (RFC 9332 §2.5.1.1), which suits the light flows that such rules
//! are for. But a flood of it would then lose only the packets that are sanctioned, and the base AQM
//! would drop far more of everyone else's to make up for that. While L is flooded, the base AQM
//! therefore drops Not-ECT in L as it does in C.
//!
//! The scores cannot tell this, since a flood may consist of many flows that each score little.

use crate::aqm::Response;
use crate::base::Nanos;

/// Not-ECT floods L once it is so many bytes ahead of all else among the packets that are scored.
const LEAD: u32 = 16_384;
/// For so long after the last such packet, L still counts as flooded.
const HOLD: Nanos = Nanos::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct NotEctFlood {
    /// From 0 to `LEAD`.
    lead: u32,
    last_scored: Nanos,
    pub(super) until: Nanos,
}

impl NotEctFlood {
    /// A packet of `size` bytes has found enough of a queue in L to be scored.
    #[inline(always)]
    pub(super) fn on_scored(&mut self, now: Nanos, response: Response, size: u32) {
        if now - self.last_scored > HOLD {
            self.lead = 0;
        }
        self.last_scored = now;
        if response != Response::Loss {
            self.lead = self.lead.saturating_sub(size);
            return;
        }
        self.lead = (self.lead + size).min(LEAD);
        if self.lead == LEAD {
            self.until = now + HOLD;
        }
    }
}
