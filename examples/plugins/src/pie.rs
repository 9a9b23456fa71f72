//! PIE (RFC 8033 §4), with the ECN of its §5.1. The names are the RFC's.

use pipelines::{AqmPacket, Class, CustomAqm, Nanos, QueueView, Verdict};
use twolane::plugins::{Defaults, Keys, PluginError};

pub const KEYS: Defaults = &[
    ("target", "15ms"),
    ("tupdate", "15ms"),
    ("alpha", "0.125"),
    ("beta", "1.25"),
    ("max_burst", "150ms"),
    ("mark_ecnth", "10%"),
];
const MEAN_PKTSIZE: u64 = 1500;
/// After a longer silence, the updates beyond these would change nothing.
const MOST_MISSED_UPDATES: u64 = 1000;

/// Its delays are in seconds.
#[derive(Clone)]
pub struct Pie {
    qdelay_ref: f64,
    t_update: Nanos,
    alpha: f64,
    beta: f64,
    max_burst: Nanos,
    mark_ecnth: f64,

    drop_prob: f64,
    qdelay_old: f64,
    burst_allowance: Nanos,
    next_update: Nanos,
}

impl Pie {
    pub fn new(keys: &Keys) -> Result<Self, PluginError> {
        let t_update = keys.time("tupdate")?;
        if t_update == Nanos::ZERO {
            return Err(PluginError::new("tupdate", "it must be above zero; try 15ms"));
        }
        Ok(Self {
            qdelay_ref: keys.time("target")?.as_secs_f64(),
            t_update,
            alpha: keys.number("alpha")?,
            beta: keys.number("beta")?,
            max_burst: keys.time("max_burst")?,
            mark_ecnth: keys.number("mark_ecnth")?,
            drop_prob: 0.0,
            qdelay_old: 0.0,
            burst_allowance: keys.time("max_burst")?,
            next_update: Nanos::ZERO,
        })
    }

    /// Runs the updates that have fallen due, each with the delay that the head packet had then.
    fn catch_up(&mut self, queue: &QueueView<'_>) {
        let now = queue.now();
        if now < self.next_update {
            return;
        }
        let longest = Nanos(self.t_update.0.saturating_mul(MOST_MISSED_UPDATES));
        self.next_update = self.next_update.max(now - longest);
        while self.next_update <= now {
            let head = queue.head_arrival(Class::C).unwrap_or(now);
            self.calculate_drop_prob((self.next_update - head).as_secs_f64());
            self.next_update += self.t_update;
        }
    }

    /// §4.2 and §4.4.
    fn calculate_drop_prob(&mut self, current_qdelay: f64) {
        let p = self.alpha * (current_qdelay - self.qdelay_ref)
            + self.beta * (current_qdelay - self.qdelay_old);
        let scale = match self.drop_prob {
            ..0.000001 => 2048.0,
            ..0.00001 => 512.0,
            ..0.0001 => 128.0,
            ..0.001 => 32.0,
            ..0.01 => 8.0,
            ..0.1 => 2.0,
            _ => 1.0,
        };
        self.drop_prob += p / scale;
        if current_qdelay == 0.0 && self.qdelay_old == 0.0 {
            self.drop_prob *= 0.98;
        }
        self.drop_prob = self.drop_prob.clamp(0.0, 1.0);

        let is_calm = current_qdelay.max(self.qdelay_old) < self.qdelay_ref / 2.0;
        self.burst_allowance = if self.drop_prob == 0.0 && is_calm {
            self.max_burst
        } else {
            self.burst_allowance - self.t_update
        };
        self.qdelay_old = current_qdelay;
    }
}

impl CustomAqm for Pie {
    /// §4.1.
    fn on_enqueue(&mut self, _packet: &AqmPacket, queue: &mut QueueView<'_>) -> Verdict {
        self.catch_up(queue);
        let is_spared = self.burst_allowance > Nanos::ZERO
            || self.qdelay_old < self.qdelay_ref / 2.0 && self.drop_prob < 0.2
            || queue.bytes(Class::C) <= 2 * MEAN_PKTSIZE;
        if is_spared || queue.random() >= self.drop_prob {
            Verdict::Forward
        } else if self.drop_prob <= self.mark_ecnth {
            Verdict::Mark
        } else {
            Verdict::Drop
        }
    }

    fn on_dequeue(&mut self, _packet: &AqmPacket, queue: &mut QueueView<'_>) -> Verdict {
        self.catch_up(queue);
        Verdict::Forward
    }

    fn probability(&self) -> f64 {
        self.drop_prob
    }
}
