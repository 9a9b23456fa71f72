//! Tells a Classic ECN bottleneck from an L4S one (Briscoe and Ahmed, "TCP Prague Fall-back on
//! Detection of a Classic ECN AQM"), in integers. Section numbers are that paper's.
//!
//! The detector only keeps a score. The congestion control decides what to do about it.

mod log;
mod smoothing;

use pipelines::Nanos;

pub use self::log::CarryLog;
pub use self::smoothing::Smoother;

/// The score's 1.0, where the changeover to Classic is complete. It starts at 0.
const ONE: i64 = 1 << 20;
const STICKY: i64 = 8 * ONE;
/// lg(750) and lg(2,000): the reference variability and depth, in µs.
const LG_V0: i64 = 10_014_684;
const LG_D0: i64 = 11_498_458;
const D0: u64 = 2_000;
const TRIPLETS: u8 = 4;

/// §5.3
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
enum Probing {
    #[default]
    Ready,
    Running {
        left: u8,
        is_due: bool,
        any_overtaken: bool,
    },
    /// A whole series found nothing, so there is no more until the score is back at its floor.
    Suppressed,
}

#[derive(Debug, Clone)]
pub struct Detector {
    score: i64,
    rtt: Smoother,
    lg_variability: CarryLog,
    lg_depth: CarryLog,
    probing: Probing,
}

impl Default for Detector {
    fn default() -> Self {
        Self {
            score: -STICKY,
            rtt: Smoother::default(),
            lg_variability: CarryLog::default(),
            lg_depth: CarryLog::default(),
            probing: Probing::Ready,
        }
    }
}

impl Detector {
    /// From −8, surely L4S, to 8, surely Classic.
    pub fn score(&self) -> f64 {
        self.score as f64 / ONE as f64
    }

    /// How far the changeover has gone, from 0 to 1 (§6.1).
    pub fn classic(&self) -> f64 {
        self.score().clamp(0.0, 1.0)
    }

    /// `ssthresh` is in packets, and sets how long the smoothing takes.
    pub fn on_rtt(&mut self, now: Nanos, rtt: Nanos, ssthresh: u32) {
        self.rtt.update(now, rtt.0 / 1000, ssthresh);
    }

    /// The first mark wakes the score, by its least step.
    pub fn on_mark(&mut self) {
        if self.score <= -STICKY {
            self.score += 1;
        }
    }

    /// §4.2. The application held the flow back for `self_limited` of the round's `length`.
    pub fn on_round(&mut self, self_limited: Nanos, length: Nanos) {
        self.rtt.on_round();
        if self.score <= -STICKY {
            self.probing = Probing::Ready;
            return;
        }
        let variability = self.rtt.deviation();
        let depth = self.rtt.depth();
        let mut change = (self.lg_variability.of(variability) * ONE - LG_V0) / 2;
        // The logarithm is right only on average, so the test is on the depth itself.
        if depth > D0 {
            change += (self.lg_depth.of(depth) * ONE - LG_D0) / 2;
        }
        let held_back = i128::from(self_limited.min(length).0);
        change -= (held_back * i128::from(ONE / 4) / i128::from(length.0.max(1))) as i64;
        self.score = (self.score + change).clamp(-STICKY, STICKY);

        self.probing = match self.probing {
            Probing::Running { left: 0, any_overtaken: false, .. } => Probing::Suppressed,
            Probing::Running { left: left @ 1.., any_overtaken, .. } => {
                Probing::Running { left, is_due: true, any_overtaken }
            }
            Probing::Suppressed => Probing::Suppressed,
            _ if self.score >= -STICKY / 4 => {
                Probing::Running { left: TRIPLETS, is_due: true, any_overtaken: false }
            }
            _ => Probing::Ready,
        };
    }

    /// Each timeout that the flow has been idle for halves a Classic score.
    pub fn on_idle(&mut self, timeouts: u64) {
        if self.score > 0 {
            self.score >>= timeouts.min(63);
        }
    }

    /// Whether to send a triplet now: ECT(1), ECT(0), ECT(1), back to back. One is due in a round.
    pub fn take_triplet(&mut self) -> bool {
        let Probing::Running { left, is_due, .. } = &mut self.probing else { return false };
        if !*is_due {
            return false;
        }
        *left -= 1;
        *is_due = false;
        true
    }

    /// A triplet's ECT(0) packet arrived out of turn, so there are two queues.
    pub fn on_overtaken(&mut self) {
        self.score = (self.score - STICKY / 4).max(-STICKY);
        match &mut self.probing {
            Probing::Running { any_overtaken, .. } => *any_overtaken = true,
            other => *other = Probing::Ready,
        }
    }
}
