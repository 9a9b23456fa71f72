//! What queue protection has done, and to whom.

use crate::base::units::Nanos;
use crate::wire::flow::FlowKey;

const FLOWS: usize = 8;
/// A lower score is not worth the search through the list.
const NOTABLE: Nanos = Nanos::from_millis(1);
/// For so long, a sanctioned flow ranks above those that only have a score.
const MEMORY: Nanos = Nanos::from_secs(60);

/// The totals of a port's queue protection.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProtectionStats {
    /// Packets that arrived while L's delay was on or above the ramp, and so were scored.
    pub scored: u64,
    /// Of those, the packets that found no bucket and shared the dregs.
    pub dregs: u64,
    /// Packets sent to C instead of L, those of redirected flows included.
    pub sanctioned: u64,
    /// The times that a flow was redirected as a whole.
    pub redirected_flows: u64,
    /// Up to eight recent flows with the highest scores, the highest first.
    pub flows: Vec<ScoredFlow>,
}

impl ProtectionStats {
    pub(crate) fn add(&mut self, later: &Self) {
        self.scored += later.scored;
        self.dregs += later.dregs;
        self.sanctioned += later.sanctioned;
        self.redirected_flows += later.redirected_flows;
        self.flows.clone_from(&later.flows);
    }

    pub(crate) fn prepare(&mut self) {
        self.flows.clear();
        self.flows.reserve(FLOWS);
    }

    pub(crate) fn since(&self, earlier: &Self) -> Self {
        Self {
            scored: self.scored.saturating_sub(earlier.scored),
            dregs: self.dregs.saturating_sub(earlier.dregs),
            sanctioned: self.sanctioned.saturating_sub(earlier.sanctioned),
            redirected_flows: self.redirected_flows.saturating_sub(earlier.redirected_flows),
            flows: self.flows.clone(),
        }
    }
}

/// A flow that has built a queue in L.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScoredFlow {
    /// The flow.
    pub flow: FlowKey,
    /// The highest score that it has had since it was listed.
    pub peak_score: Nanos,
    /// Its packets that were sanctioned in that time.
    pub sanctioned: u64,
    /// When it was last scored or sanctioned.
    pub last_seen: Nanos,
}

#[derive(Debug, Default)]
pub(crate) struct QprotCounters {
    pub(crate) totals: ProtectionStats,
    hashes: [u64; FLOWS],
    /// The lowest is the next to go.
    ranks: [Nanos; FLOWS],
    flows: [Option<ScoredFlow>; FLOWS],
}

impl QprotCounters {
    #[inline(always)]
    pub(crate) fn note(
        &mut self,
        now: Nanos,
        hash: u64,
        flow: Option<FlowKey>,
        score: Nanos,
        is_sanctioned: bool,
    ) {
        self.totals.sanctioned += u64::from(is_sanctioned);
        let Some(flow) = flow.filter(|_| is_sanctioned || score >= NOTABLE) else { return };
        let rank = now + score + if is_sanctioned { MEMORY } else { Nanos::ZERO };
        let own = self.hashes.iter().position(|&own| own == hash);
        let lowest =
            || (0..FLOWS).min_by_key(|&at| self.ranks[at]).filter(|&at| self.ranks[at] < rank);
        let Some(at) = own.or_else(lowest) else { return };
        let new = ScoredFlow { flow, peak_score: score, sanctioned: 0, last_seen: now };
        let listed = if own.is_some() {
            self.flows[at].get_or_insert(new)
        } else {
            self.flows[at].insert(new)
        };
        (listed.peak_score, listed.last_seen) = (listed.peak_score.max(score), now);
        listed.sanctioned += u64::from(is_sanctioned);
        (self.hashes[at], self.ranks[at]) = (hash, self.ranks[at].max(rank));
    }

    /// Copies all into `stats`.
    pub(crate) fn fill(&self, stats: &mut ProtectionStats) {
        let mut flows = std::mem::take(&mut stats.flows);
        flows.clear();
        flows.extend(self.flows.iter().flatten());
        flows.sort_unstable_by_key(|flow| std::cmp::Reverse((flow.peak_score, flow.sanctioned)));
        *stats = ProtectionStats { flows, ..self.totals };
    }

    pub(crate) fn reset_counts(&mut self) {
        self.totals = ProtectionStats::default();
    }
}
