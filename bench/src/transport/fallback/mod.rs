//! Tells a Classic ECN bottleneck from an L4S one (Briscoe and Ahmed, "TCP Prague Fall-back on
//! Detection of a Classic ECN AQM"), in integers. Section numbers are that paper's.
//!
//! The detector only keeps a score. The congestion control decides what to do about it.

mod log;
mod probing;
mod smoothing;

use pipelines::Nanos;

pub use self::log::CarryLog;
use self::probing::Probing;
pub use self::smoothing::Smoother;
use crate::scenario::flow::Variant;

/// The score's 1.0, where the changeover to Classic is complete. It starts at 0.
const ONE: i64 = 1 << 20;
const STICKY: i64 = 8 * ONE;
/// lg(750) and lg(2,000): the reference variability and depth, in µs.
const LG_V0: i64 = 10_014_684;
const LG_D0: i64 = 11_498_458;
const V0: u64 = 750;
const D0: u64 = 2_000;
/// The path is probed from this score on. While probes have found two queues, it rises no higher.
const PROBE_FROM: i64 = -STICKY / 4;
/// A score from which the bottleneck's packet time is measured, once in so many rounds.
const PAIR_FROM: i64 = -7 * STICKY / 8;
const ROUNDS_PER_PAIR: u32 = 64;
/// A long packet time can hold the score at its floor, so it is measured again after so many rounds.
const PACKET_TIME_LIFE: u32 = 256;

#[derive(Debug, Clone)]
pub struct Detector {
    variant: Variant,
    score: i64,
    rtt: Smoother,
    lg_variability: CarryLog,
    lg_depth: CarryLog,
    probing: Probing,
    /// The last two measurements of the time that one packet takes at the bottleneck, in µs.
    packet_times: Option<[u64; 2]>,
    rounds_since_pair: u32,
}

impl Default for Detector {
    fn default() -> Self {
        Self::new(Variant::default())
    }
}

impl Detector {
    pub fn new(variant: Variant) -> Self {
        Self {
            variant,
            score: -STICKY,
            rtt: Smoother::new(variant),
            lg_variability: CarryLog::default(),
            lg_depth: CarryLog::default(),
            probing: Probing::new(variant),
            packet_times: None,
            rounds_since_pair: ROUNDS_PER_PAIR,
        }
    }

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
        self.rounds_since_pair = self.rounds_since_pair.saturating_add(1);
        if self.score <= -STICKY {
            self.probing.on_round_at_rest();
            return;
        }
        // On a slow link even an L4S queue holds a packet or two, so V0 is at least one packet time,
        // and D0 two. The measurements are scaled down by as much, so that the logarithms stay constants.
        let packet_time = self.packet_time();
        let variability = self.rtt.deviation() * V0 / V0.max(packet_time);
        let depth = self.rtt.depth() * D0 / D0.max(2 * packet_time);
        let mut change = (self.lg_variability.of(variability) * ONE - LG_V0) / 2;
        // The logarithm is right only on average, so the test is on the depth itself.
        if depth > D0 {
            change += (self.lg_depth.of(depth) * ONE - LG_D0) / 2;
        }
        let held_back = i128::from(self_limited.min(length).0);
        change -= (held_back * i128::from(ONE / 4) / i128::from(length.0.max(1))) as i64;
        self.score = (self.score + change).clamp(-STICKY, STICKY);

        self.probing.on_round(self.score >= PROBE_FROM);
        if self.probing.has_found_two_queues() {
            self.score = self.score.min(PROBE_FROM);
        }
    }

    /// Whether to send the next two packets back to back, to measure the bottleneck's packet time.
    pub fn take_pair(&mut self) -> bool {
        if self.variant == Variant::Paper {
            return false;
        }
        let is_suspect = self.score >= PAIR_FROM && self.rounds_since_pair >= ROUNDS_PER_PAIR;
        let is_stale = self.packet_time() > V0 && self.rounds_since_pair >= PACKET_TIME_LIFE;
        if is_suspect || is_stale {
            self.rounds_since_pair = 0;
        }
        is_suspect || is_stale
    }

    fn packet_time(&self) -> u64 {
        self.packet_times.map_or(0, |[last, before]| last.min(before))
    }

    /// Two packets that were sent together have arrived `time` apart.
    pub fn on_packet_time(&mut self, time: Nanos) {
        if self.variant == Variant::Paper {
            return;
        }
        let micros = time.0 / 1000;
        let last = self.packet_times.map_or(micros, |[last, _]| last);
        self.packet_times = Some([micros, last]);
    }

    /// Each timeout that the flow has been idle for halves a Classic score.
    pub fn on_idle(&mut self, timeouts: u64) {
        if self.score > 0 {
            self.score >>= timeouts.min(63);
        }
    }

    /// Whether to send a triplet now: ECT(1), ECT(0), ECT(1), back to back. One is due in a round.
    pub fn take_triplet(&mut self) -> bool {
        self.probing.take_triplet()
    }

    /// A triplet's ECT(0) packet arrived out of turn, so there are two queues.
    pub fn on_overtaken(&mut self) {
        self.score = (self.score - STICKY / 4).max(-STICKY);
        self.probing.on_overtaken();
    }
}
