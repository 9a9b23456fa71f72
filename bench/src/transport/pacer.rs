//! When a sender's next packet may go: by its pacing rate, and by what its application supplies.

use pipelines::Nanos;

use super::HEADERS;
use crate::scenario::flow::{Flow, Kind};
use crate::util::frames::OVERHEAD;

/// A sender that wakes late catches up by at most this (RFC 9331 §4.3, item 7).
const BURST: Nanos = Nanos::from_micros(250);
/// An unresponsive flow keeps its rate through a longer delay.
const UNRESPONSIVE_BURST: Nanos = Nanos::from_millis(2);

#[derive(Debug, Clone)]
pub(super) struct Pacer {
    next_paced: Nanos,
    /// When the application has its next packet.
    pub(super) next_supplied: Nanos,
    last_send: Nanos,
    /// The time for which the application has held the flow back, since this was last taken.
    pub(super) self_limited: Nanos,
}

impl Pacer {
    pub(super) fn new(flow: &Flow, now: Nanos) -> Self {
        Self {
            next_paced: now,
            next_supplied: flow.active_from(now),
            last_send: now,
            self_limited: Nanos::ZERO,
        }
    }

    pub(super) fn next_send(&self) -> Nanos {
        self.next_paced.max(self.next_supplied)
    }

    /// A packet goes at `now`, and the next is due a `gap` after this one was.
    pub(super) fn on_send(&mut self, flow: &Flow, now: Nanos, gap: Nanos) {
        if self.next_supplied > self.next_paced && now < self.next_supplied + BURST {
            self.self_limited += now - self.last_send;
        }
        self.last_send = now;
        // Every wake-up is a little late. If that were not made up, the rate would fall with the gap.
        self.next_paced = self.next_paced.max(now - BURST) + gap;

        if let Some(rate) = flow.rate {
            let bytes = u64::from(flow.size) + u64::from(HEADERS + OVERHEAD);
            let burst = if flow.control == Kind::Udp { UNRESPONSIVE_BURST } else { BURST };
            self.next_supplied =
                self.next_supplied.max(now - burst) + rate.time_for(bytes).max(Nanos(1));
        }
        let next = self.next_send().max(now);
        let active_from = flow.active_from(next);
        if active_from > next {
            self.next_supplied = active_from;
        }
    }
}
