//! What one direction of a subject has had over some time, as sums that can be added up.

use pipelines::Class;

use crate::api::{HistoryFigures, Limit, Queues};

/// `L` names a limit. The store has numbers for those. The arrays are by [`Class`].
#[derive(Debug, Clone, PartialEq)]
pub struct Figures<L = Limit> {
    pub bits: u64,
    /// In bit/s, that of the busiest sample interval.
    pub peak: u64,
    pub forwarded: [u64; 2],
    pub total_delay_us: [u64; 2],
    pub marked: u64,
    pub dropped: u64,
    pub rtt_samples: u64,
    /// Each interval's median, times its samples.
    pub total_rtt_us: u64,
    pub retransmits: u64,
    /// The time in which anything limited it.
    pub limited_ms: u64,
    /// The limit that had most of that, if one had over half, and its lead in ms (Boyer and Moore's vote).
    pub limit: Option<(L, u64)>,
}

impl<L> Default for Figures<L> {
    fn default() -> Self {
        Self {
            bits: 0,
            peak: 0,
            forwarded: [0; 2],
            total_delay_us: [0; 2],
            marked: 0,
            dropped: 0,
            rtt_samples: 0,
            total_rtt_us: 0,
            retransmits: 0,
            limited_ms: 0,
            limit: None,
        }
    }
}

impl<L: Clone + PartialEq> Figures<L> {
    pub(super) fn add(&mut self, other: &Self) {
        let [forwarded_l, forwarded_c] = &mut self.forwarded;
        let [delay_l, delay_c] = &mut self.total_delay_us;
        for (sum, term) in [
            (&mut self.bits, other.bits),
            (forwarded_l, other.forwarded[0]),
            (forwarded_c, other.forwarded[1]),
            (delay_l, other.total_delay_us[0]),
            (delay_c, other.total_delay_us[1]),
            (&mut self.marked, other.marked),
            (&mut self.dropped, other.dropped),
            (&mut self.rtt_samples, other.rtt_samples),
            (&mut self.total_rtt_us, other.total_rtt_us),
            (&mut self.retransmits, other.retransmits),
            (&mut self.limited_ms, other.limited_ms),
        ] {
            *sum = sum.saturating_add(term);
        }
        self.peak = self.peak.max(other.peak);
        let Some((rival, votes)) = &other.limit else { return };
        match &mut self.limit {
            Some((leader, lead)) if leader == rival => *lead = lead.saturating_add(*votes),
            Some((_, lead)) if *lead >= *votes => *lead -= votes,
            Some((_, lead)) => self.limit = Some((rival.clone(), votes - *lead)),
            None => self.limit.clone_from(&other.limit),
        }
    }

    /// The same, with its limit named in another way.
    pub(super) fn with_limit<M>(&self, limit: Option<M>) -> Figures<M> {
        Figures {
            bits: self.bits,
            peak: self.peak,
            forwarded: self.forwarded,
            total_delay_us: self.total_delay_us,
            marked: self.marked,
            dropped: self.dropped,
            rtt_samples: self.rtt_samples,
            total_rtt_us: self.total_rtt_us,
            retransmits: self.retransmits,
            limited_ms: self.limited_ms,
            limit: limit.zip(self.limit.as_ref().map(|&(_, lead)| lead)),
        }
    }
}

impl Figures {
    /// For a time of so many `seconds`.
    pub(super) fn report(&self, seconds: f64) -> HistoryFigures {
        let per_second = |sum: u64| if seconds > 0.0 { sum as f64 / seconds } else { 0.0 };
        let mean = |sum: u64, count: u64| (count > 0).then(|| (sum as f64 / count as f64).round());
        HistoryFigures {
            bits_per_second: per_second(self.bits).round(),
            peak_bits_per_second: self.peak as f64,
            forwarded: Queues::from_fn(|class: Class| self.forwarded[class as usize]),
            mean_delay_us: Queues::from_fn(|class| {
                mean(self.total_delay_us[class as usize], self.forwarded[class as usize])
            }),
            marked: self.marked,
            dropped: self.dropped,
            rtt_us: mean(self.total_rtt_us, self.rtt_samples),
            retransmits: self.retransmits,
            limited_by: self.limit.as_ref().map(|(limit, _)| limit.clone()),
            limited_share: (per_second(self.limited_ms).round() / 1e3).min(1.0),
        }
    }
}
