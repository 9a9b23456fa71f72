//! Congestion controls, with no I/O and no clock. Windows are in packets, and may be fractional.

mod cubic;
mod custom;
mod prague;

use pipelines::Nanos;

pub use self::cubic::Cubic;
pub use self::custom::Custom;
pub use self::prague::Prague;
use crate::plugins::Feedback;

pub const INITIAL_WINDOW: f64 = 10.0;

/// The window that all the controls share.
#[derive(Debug, Clone, Copy)]
pub struct Window {
    pub cwnd: f64,
    pub ssthresh: f64,
    /// Congestion that a packet sent before this meets has already been answered.
    reduced_at: Option<Nanos>,
    /// In slow start: the lowest RTT, and for how many packets in a row the RTT has been well above it.
    min_rtt: Nanos,
    delayed: u8,
}

impl Default for Window {
    fn default() -> Self {
        Self {
            cwnd: INITIAL_WINDOW,
            ssthresh: f64::INFINITY,
            reduced_at: None,
            min_rtt: Nanos::MAX,
            delayed: 0,
        }
    }
}

impl Window {
    pub fn in_slow_start(&self) -> bool {
        self.cwnd < self.ssthresh
    }

    /// Grows in slow start, and leaves it once a queue has formed, by the thresholds of RFC 9406.
    fn slow_start(&mut self, feedback: &Feedback, packets: f64) {
        self.min_rtt = self.min_rtt.min(feedback.rtt);
        let margin = Nanos(self.min_rtt.0 / 8).clamp(Nanos::from_millis(4), Nanos::from_millis(16));
        self.delayed =
            if feedback.rtt >= self.min_rtt + margin { self.delayed.saturating_add(1) } else { 0 };
        self.cwnd += packets;
        if self.delayed >= 8 && self.ssthresh.is_infinite() {
            self.ssthresh = self.cwnd;
        }
    }

    fn grow_as_reno(&mut self, feedback: &Feedback) {
        if self.in_recovery(feedback.sent_at) {
            return;
        }
        let acked = f64::from(feedback.delivered);
        self.cwnd += if self.in_slow_start() { acked } else { acked / self.cwnd };
    }

    fn in_recovery(&self, sent_at: Nanos) -> bool {
        self.reduced_at.is_some_and(|at| sent_at <= at)
    }

    fn reduce(&mut self, now: Nanos, factor: f64, min_cwnd: f64) {
        self.cwnd = (self.cwnd * factor).max(min_cwnd);
        self.ssthresh = self.cwnd;
        self.reduced_at = Some(now);
    }
}

#[derive(Debug)]
pub enum CongestionControl {
    /// DCTCP too, as Prague without its additions.
    Prague(Prague),
    /// RFC 5681.
    Reno(Window),
    Cubic(Cubic),
    Custom(Custom),
    /// Unresponsive.
    None,
}

impl CongestionControl {
    pub fn window(&self) -> Option<&Window> {
        match self {
            Self::Prague(prague) => Some(&prague.window),
            Self::Reno(window) => Some(window),
            Self::Cubic(cubic) => Some(&cubic.window),
            Self::Custom(custom) => Some(&custom.window),
            Self::None => None,
        }
    }

    /// How much faster than a window in each round trip it may send.
    pub fn pacing_gain(&self) -> f64 {
        if let Self::Custom(custom) = self {
            return custom.pacing_gain;
        }
        if self.window().is_some_and(Window::in_slow_start) {
            return 2.0;
        }
        match self {
            Self::Prague(prague) if prague.is_prague() => 1.0,
            _ => 1.2,
        }
    }

    /// `classic` is how far fall-back has gone, from 0 to 1.
    pub fn on_ack(&mut self, feedback: &Feedback, classic: f64) {
        match self {
            Self::Prague(prague) => return prague.on_ack(feedback, classic),
            Self::Custom(custom) => return custom.tell(|control| control.on_ack(feedback)),
            Self::Reno(_) | Self::Cubic(_) | Self::None => {}
        }
        // RFC 3168: a Classic control takes a mark for a loss.
        if feedback.marked > 0 {
            self.on_loss(feedback.now, feedback.sent_at);
            return;
        }
        if feedback.is_self_limited || feedback.is_probe {
            return;
        }
        match self {
            Self::Reno(window) => window.grow_as_reno(feedback),
            Self::Cubic(cubic) => cubic.grow(feedback),
            Self::Prague(_) | Self::Custom(_) | Self::None => {}
        }
    }

    /// The packet that was sent at `sent_at` is lost.
    pub fn on_loss(&mut self, now: Nanos, sent_at: Nanos) {
        match self {
            Self::Prague(prague) => prague.on_loss(now, sent_at),
            Self::Reno(window) if !window.in_recovery(sent_at) => window.reduce(now, 0.5, 2.0),
            Self::Cubic(cubic) => cubic.on_congestion(now, sent_at),
            Self::Custom(custom) => custom.tell(|control| control.on_loss(now, sent_at)),
            Self::Reno(_) | Self::None => {}
        }
    }

    /// The packet that was sent at `sent_at` was taken for lost, but has arrived.
    pub fn on_late_arrival(&mut self, sent_at: Nanos) {
        if let Self::Prague(prague) = self {
            prague.on_late_arrival(sent_at);
        }
    }

    /// Nothing has come back for a whole timeout, or nothing was sent for as long: `restart`
    /// is the most that may be sent before there is feedback again.
    pub fn on_silence(&mut self, restart: f64) {
        let window = match self {
            Self::Prague(prague) => &mut prague.window,
            Self::Reno(window) => window,
            Self::Cubic(cubic) => cubic.end_epoch(),
            Self::Custom(custom) => return custom.tell(|control| control.on_silence(restart)),
            Self::None => return,
        };
        window.cwnd = window.cwnd.min(restart);
    }
}
