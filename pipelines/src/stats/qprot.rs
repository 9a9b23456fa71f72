//! What queue protection has done, and to whom.

use std::cmp::Reverse;

use crate::base::Nanos;
use crate::wire::FlowKey;

/// The length of the list of flows with the highest scores.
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

/// The counts of a port's queue protection, and its list of the flows with the highest scores.
#[derive(Debug, Default)]
pub(crate) struct QprotCounters {
    /// Its own list of flows stays empty.
    pub(crate) totals: ProtectionStats,
    /// The hash of each listed flow.
    hashes: [u64; FLOWS],
    /// The flow with the lowest rank is the next to give way.
    ranks: [Nanos; FLOWS],
    flows: [Option<ScoredFlow>; FLOWS],
}

impl QprotCounters {
    /// Counts a packet that has been scored or sanctioned. `flow` is `None` if it is not to be named.
    #[inline(always)]
    pub(crate) fn record(
        &mut self,
        now: Nanos,
        hash: u64,
        flow: Option<FlowKey>,
        score: Nanos,
        is_sanctioned: bool,
    ) {
        self.totals.sanctioned += u64::from(is_sanctioned);
        let Some(flow) = flow else { return };
        if !is_sanctioned && score < NOTABLE {
            return;
        }
        let rank = if is_sanctioned { now + score + MEMORY } else { now + score };
        let Some(place) = self.place_for(hash, rank) else { return };
        self.ranks[place] = self.ranks[place].max(rank);

        let new = ScoredFlow { flow, peak_score: score, sanctioned: 0, last_seen: now };
        let listed = self.flows[place].get_or_insert(new);
        listed.peak_score = listed.peak_score.max(score);
        listed.sanctioned += u64::from(is_sanctioned);
        listed.last_seen = now;
    }

    /// The flow's place in the list. If it has none, it gets the lowest one that ranks below `rank`.
    #[inline(always)]
    fn place_for(&mut self, hash: u64, rank: Nanos) -> Option<usize> {
        if let Some(place) = self.hashes.iter().position(|&listed| listed == hash) {
            return Some(place);
        }
        let lowest = (0..FLOWS).min_by_key(|&place| self.ranks[place])?;
        if self.ranks[lowest] >= rank {
            return None;
        }
        self.hashes[lowest] = hash;
        self.flows[lowest] = None;
        Some(lowest)
    }

    /// Overwrites `stats`, and reuses the storage of its list.
    pub(super) fn copy_to(&self, stats: &mut ProtectionStats) {
        let mut flows = std::mem::take(&mut stats.flows);
        flows.clear();
        flows.extend(self.flows.iter().flatten());
        flows.sort_unstable_by_key(|flow| Reverse((flow.peak_score, flow.sanctioned)));
        *stats = ProtectionStats { flows, ..self.totals };
    }

    pub(super) fn reset_counts(&mut self) {
        self.totals = ProtectionStats::default();
    }
}
