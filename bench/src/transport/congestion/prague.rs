//! Prague (RFC 9331 §4.3 and Appendix A), and DCTCP (RFC 8257), which it is derived from.

use pipelines::Nanos;

use super::{Feedback, Window};

const GAIN: f64 = 1.0 / 16.0;
/// Twice the cut of ABE-Reno, which keeps 0.7 of its window.
const ALPHA_ABE: f64 = 0.6;
const REFERENCE_RTT: Nanos = Nanos::from_millis(25);
/// One packet in so many seconds is the lowest rate.
const LONGEST_GAP: f64 = 0.1;

#[derive(Debug, Clone)]
pub struct Prague {
    pub window: Window,
    /// The smoothed fraction of packets that are marked.
    pub alpha: f64,
    /// A round lasts at least this long. It is zero for DCTCP.
    reference_rtt: Nanos,
    srtt: Nanos,
    round_start: Nanos,
    delivered: u32,
    marked: u32,
    halved_at: Option<Nanos>,
}

impl Default for Prague {
    fn default() -> Self {
        Self { reference_rtt: REFERENCE_RTT, ..Self::dctcp() }
    }
}

impl Prague {
    pub fn dctcp() -> Self {
        Self {
            window: Window::default(),
            alpha: 1.0,
            reference_rtt: Nanos::ZERO,
            srtt: Nanos::ZERO,
            round_start: Nanos::ZERO,
            delivered: 0,
            marked: 0,
            halved_at: None,
        }
    }

    pub(super) fn is_prague(&self) -> bool {
        self.reference_rtt > Nanos::ZERO
    }

    /// Pacing lets Prague's window be a fraction of a packet (A.1.7).
    fn min_cwnd(&self) -> f64 {
        if self.is_prague() {
            (self.srtt.as_secs_f64() / LONGEST_GAP).clamp(1e-4, 2.0)
        } else {
            2.0
        }
    }

    /// Whether both a round trip and the reference RTT have passed since `start`.
    fn is_round_over(&self, start: Nanos, feedback: &Feedback) -> bool {
        feedback.sent_at > start && feedback.now >= start + self.reference_rtt
    }

    pub(super) fn on_ack(&mut self, feedback: &Feedback, classic: f64) {
        self.srtt = feedback.srtt;
        self.delivered += feedback.delivered;
        self.marked += feedback.marked;
        if self.is_round_over(self.round_start, feedback) && self.delivered > 0 {
            self.alpha += GAIN * (f64::from(self.marked) / f64::from(self.delivered) - self.alpha);
            self.round_start = feedback.now;
            self.delivered = 0;
            self.marked = 0;
        }
        if feedback.marked > 0
            && self.window.reduced_at.is_none_or(|at| self.is_round_over(at, feedback))
        {
            let cut = self.alpha.max(classic * ALPHA_ABE) / 2.0;
            self.window.reduce(feedback.now, 1.0 - cut, self.min_cwnd());
        }

        let is_recovering = if self.is_prague() {
            // It grows on every unmarked packet, or steady marking would leave it no time to.
            self.halved_at.is_some_and(|at| feedback.sent_at <= at)
        } else {
            self.window.in_recovery(feedback.sent_at)
        };
        if feedback.is_self_limited || is_recovering {
            return;
        }
        let unmarked = f64::from(feedback.delivered - feedback.marked);
        if self.window.in_slow_start() {
            self.window.slow_start(feedback, unmarked);
        } else {
            // A.1.6: the rate grows as fast as that of a flow at the reference RTT.
            let slowdown =
                (self.srtt.0 as f64 / self.srtt.max(self.reference_rtt).0 as f64).powi(2);
            self.window.cwnd += unmarked * slowdown / self.window.cwnd;
        }
    }

    /// A loss halves the window even in a round that a mark has already cut (A.1.4).
    pub(super) fn on_loss(&mut self, now: Nanos, sent_at: Nanos) {
        if self.halved_at.is_none_or(|at| sent_at > at) {
            self.window.reduce(now, 0.5, self.min_cwnd());
            self.halved_at = Some(now);
        }
    }
}
