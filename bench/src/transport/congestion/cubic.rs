//! Cubic (RFC 9438).

use pipelines::Nanos;

use super::{Feedback, Window};

const C: f64 = 0.4;
const BETA: f64 = 0.7;

#[derive(Debug, Clone, Copy)]
struct Epoch {
    start: Nanos,
    /// The seconds until the curve is back at `w_max`.
    k: f64,
    /// The window that Reno would have.
    w_est: f64,
    last_ack: Nanos,
}

#[derive(Debug, Default, Clone)]
pub struct Cubic {
    pub window: Window,
    w_max: f64,
    cwnd_prior: f64,
    epoch: Option<Epoch>,
}

impl Cubic {
    /// §4.2 to §4.5.
    pub(super) fn grow(&mut self, feedback: &Feedback) {
        let now = feedback.now;
        let acked = f64::from(feedback.delivered);
        let window = self.window.cwnd;
        if self.window.in_recovery(feedback.sent_at) {
            return;
        }
        if self.window.in_slow_start() {
            self.window.slow_start(feedback, acked);
            return;
        }
        if self.epoch.is_none() {
            self.w_max = self.w_max.max(window);
        }
        let k = ((self.w_max - window) / C).cbrt();
        let epoch = self.epoch.get_or_insert(Epoch { start: now, k, w_est: window, last_ack: now });
        // §4.2: time in which the window was not used does not count. The subtraction stops at zero.
        epoch.start += now - epoch.last_ack - feedback.srtt;
        epoch.last_ack = now;

        let alpha =
            if epoch.w_est >= self.cwnd_prior { 1.0 } else { 3.0 * (1.0 - BETA) / (1.0 + BETA) };
        epoch.w_est += alpha * acked / window;
        let curve =
            |time: Nanos| C * ((time - epoch.start).as_secs_f64() - epoch.k).powi(3) + self.w_max;
        self.window.cwnd = if curve(now) < epoch.w_est {
            epoch.w_est.max(window)
        } else {
            let target = curve(now + feedback.srtt).clamp(window, 1.5 * window);
            window + acked * (target - window) / window
        };
    }

    /// §4.6 and §4.7.
    pub(super) fn on_congestion(&mut self, now: Nanos, sent_at: Nanos) {
        if self.window.in_recovery(sent_at) {
            return;
        }
        let window = self.window.cwnd;
        self.w_max = if window < self.w_max { window * (1.0 + BETA) / 2.0 } else { window };
        self.cwnd_prior = window;
        self.epoch = None;
        self.window.reduce(now, BETA, 2.0);
    }

    /// §4.8: after a timeout the next epoch starts flat.
    pub(super) fn end_epoch(&mut self) -> &mut Window {
        self.w_max = 0.0;
        self.epoch = None;
        &mut self.window
    }
}
