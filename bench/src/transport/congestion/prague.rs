//! Prague (RFC 9331 §4.3 and Appendix A), and DCTCP (RFC 8257), which it is derived from.

use pipelines::Nanos;

use super::{Feedback, Window};

const GAIN: f64 = 1.0 / 16.0;
/// Twice the cut of ABE-Reno, which keeps 0.7 of its window.
const ALPHA_ABE: f64 = 0.6;
const REFERENCE_RTT: Nanos = Nanos::from_millis(25);
/// One packet in so many seconds is the lowest rate.
const LONGEST_GAP: f64 = 0.1;
/// Once marks have stopped for long enough, a round adds as much as the flow sends in so many seconds.
const FAST_GROWTH: f64 = 0.001;
/// The rounds without a mark that it waits for before that are its *patience*. This is the least.
const MIN_PATIENCE: f64 = 8.0;
/// Each round multiplies the patience by this.
const PATIENCE_DECAY: f64 = 255.0 / 256.0;
/// If the window has grown by this factor while marks paused, the link had really become faster.
const REAL_GAIN: f64 = 1.5;
/// With fewer full packets in a round than these, the increase and the cut shrink with the window.
///
/// A whole step would double or halve a window of one packet, and many such flows would leave the
/// link in turn flooded and idle. Since both steps shrink, the rate at a given marking hardly moves.
const WHOLE_INCREASE_FROM: f64 = 10.0;
const WHOLE_CUT_FROM: f64 = 8.0;
const SMALLEST_STEP: f64 = 0.1;

/// A halving of the window, which is undone if its losses turn out to be reordering.
#[derive(Debug, Clone, Copy)]
struct Halving {
    at: Nanos,
    /// It answers the losses of the packets that were sent from then until `at`.
    since: Option<Nanos>,
    /// Those of them that have not arrived after all.
    missing: u32,
    /// The packets that it took off the window.
    cut: f64,
    ssthresh_before: f64,
    /// Whether the last signal before it was a mark.
    followed_mark: bool,
}

#[derive(Debug, Clone)]
pub struct Prague {
    pub window: Window,
    /// The smoothed fraction of packets that are marked.
    pub alpha: f64,
    /// A round lasts at least this long. It is zero for DCTCP.
    reference_rtt: Nanos,
    /// So many of its packets make a full-size one. It grows by that, so short packets cost it no rate.
    full_packet: f64,
    srtt: Nanos,
    round_start: Nanos,
    delivered: u32,
    marked: u32,
    unanswered_marks: f64,
    halving: Option<Halving>,
    /// The rounds since the last mark. It is `None` before the first, and after a loss.
    quiet_rounds: Option<u32>,
    cwnd_at_last_mark: f64,
    patience: f64,
}

impl Prague {
    /// `full_packet` of its packets make one of full size.
    pub fn new(full_packet: f64) -> Self {
        Self { reference_rtt: REFERENCE_RTT, full_packet: full_packet.max(1.0), ..Self::dctcp() }
    }

    pub fn dctcp() -> Self {
        Self {
            window: Window::default(),
            alpha: 1.0,
            reference_rtt: Nanos::ZERO,
            full_packet: 1.0,
            srtt: Nanos::ZERO,
            round_start: Nanos::ZERO,
            delivered: 0,
            marked: 0,
            unanswered_marks: 0.0,
            halving: None,
            quiet_rounds: None,
            cwnd_at_last_mark: 0.0,
            patience: MIN_PATIENCE,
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

    /// The round trips in a round.
    fn rtts_per_round(&self) -> f64 {
        self.srtt.max(self.reference_rtt).0 as f64 / self.srtt.0.max(1) as f64
    }

    /// The part of a whole step that it takes, up or down, with fewer than `small` full packets in a round.
    fn damping(&self, small: f64) -> f64 {
        // A loss always halves the window, so after one it must grow as Reno's does.
        if !self.is_prague() || self.window.in_slow_start() || self.quiet_rounds.is_none() {
            return 1.0;
        }
        let full_packets = self.window.cwnd * self.rtts_per_round() / self.full_packet;
        (full_packets / small).clamp(SMALLEST_STEP, 1.0)
    }

    pub(super) fn on_ack(&mut self, feedback: &Feedback, classic: f64) {
        self.srtt = feedback.srtt;
        self.delivered = self.delivered.saturating_add(feedback.delivered);
        self.marked = self.marked.saturating_add(feedback.marked);
        if self.is_round_over(self.round_start, feedback) && self.delivered > 0 {
            self.end_round(feedback);
        }
        if feedback.marked > 0 {
            self.on_mark(feedback, classic);
        }

        let is_recovering = if self.is_prague() {
            // It grows on every unmarked packet, or steady marking would leave it no time to.
            self.halving
                .is_some_and(|halving| halving.missing > 0 && feedback.sent_at <= halving.at)
        } else {
            self.window.in_recovery(feedback.sent_at)
        };
        if feedback.is_self_limited || feedback.is_probe || is_recovering {
            return;
        }
        let unmarked = f64::from(feedback.delivered - feedback.marked);
        if self.window.in_slow_start() {
            self.window.slow_start(feedback, unmarked);
        } else {
            // A.1.6: the rate grows as fast as that of a flow at the reference RTT.
            let increase = self.increase(classic) / self.rtts_per_round().powi(2);
            self.window.cwnd += unmarked * increase / self.window.cwnd;
        }
    }

    fn end_round(&mut self, feedback: &Feedback) {
        self.alpha += GAIN * (f64::from(self.marked) / f64::from(self.delivered) - self.alpha);
        self.round_start = feedback.now;
        self.delivered = 0;
        self.marked = 0;
        if let Some(rounds) = &mut self.quiet_rounds
            && !feedback.is_self_limited
        {
            *rounds = rounds.saturating_add(1);
        }
        self.patience = (self.patience * PATIENCE_DECAY).max(MIN_PATIENCE);
    }

    fn on_mark(&mut self, feedback: &Feedback, classic: f64) {
        // Beside a Classic flow, marks pause in each of its sawteeth. It learns to wait those out.
        if self.window.cwnd < REAL_GAIN * self.cwnd_at_last_mark {
            let quiet_rounds = f64::from(self.quiet_rounds.unwrap_or(0));
            self.patience = self.patience.max(2.0 * quiet_rounds);
        }
        self.cwnd_at_last_mark = self.window.cwnd;
        self.quiet_rounds = Some(0);

        if self.window.reduced_at.is_some_and(|at| !self.is_round_over(at, feedback)) {
            return;
        }
        // Short packets get more marks for the same bytes, so it takes a full packet's worth for a cut.
        self.unanswered_marks += f64::from(feedback.marked);
        if self.unanswered_marks < self.full_packet && !self.window.in_slow_start() {
            return;
        }
        self.unanswered_marks %= self.full_packet;
        let cut = self.damping(WHOLE_CUT_FROM) * self.alpha.max(classic * ALPHA_ABE) / 2.0;
        self.window.reduce(feedback.now, 1.0 - cut, self.min_cwnd());
    }

    /// The packets that a flow at the reference RTT would add to its window in a round.
    fn increase(&self, classic: f64) -> f64 {
        let usual = self.full_packet * self.damping(WHOLE_INCREASE_FROM);
        let has_waited = self.quiet_rounds.is_some_and(|rounds| f64::from(rounds) > self.patience);
        if !self.is_prague() || classic > 0.0 || !has_waited {
            return usual;
        }
        // A.2.2: the marks have stopped, so there is capacity to take up.
        let packets_per_second = self.window.cwnd / self.srtt.as_secs_f64();
        usual.max(FAST_GROWTH * packets_per_second)
    }

    /// A loss halves the window even in a round that a mark has already cut (A.1.4).
    pub(super) fn on_loss(&mut self, now: Nanos, sent_at: Nanos) {
        if let Some(halving) = &mut self.halving
            && halving.missing > 0
            && sent_at <= halving.at
        {
            halving.missing += 1;
            return;
        }
        let before = self.window;
        self.window.reduce(now, 0.5, self.min_cwnd());
        self.halving = Some(Halving {
            at: now,
            since: self
                .halving
                .and_then(|last| if last.missing > 0 { Some(last.at) } else { last.since }),
            missing: 1,
            cut: (before.cwnd - self.window.cwnd).max(0.0),
            ssthresh_before: before.ssthresh,
            followed_mark: self.quiet_rounds.take().is_some(),
        });
    }

    /// The packet that was sent at `sent_at` was taken for lost, but has arrived.
    pub(super) fn on_late_arrival(&mut self, sent_at: Nanos) {
        let Some(halving) = &mut self.halving else { return };
        if halving.missing == 0 || halving.since.is_some_and(|since| sent_at <= since) {
            return;
        }
        halving.missing -= 1;
        if halving.missing == 0 {
            self.window.cwnd += halving.cut;
            // Slow start goes on too, unless a mark has ended it meanwhile.
            if self.window.reduced_at == Some(halving.at) {
                self.window.ssthresh = halving.ssthresh_before;
            }
            if halving.followed_mark {
                self.quiet_rounds.get_or_insert(0);
            }
        }
    }
}
