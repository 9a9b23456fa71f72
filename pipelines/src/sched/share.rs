//! Measures the rate that a leaf gets beneath a full node or port, while it stays backlogged.
//!
//! All such leaves of one node advance alike in its virtual times. So two readings of those tell the
//! share of any leaf, even of one that has only just begun to send.

use super::node::{NodeId, Service};
use super::{Leaf, LeafScheduler};
use crate::base::{ByteTime, Nanos};

/// Readings are at least so far apart, in time and in full frames of a leaf. More would be slow to follow
/// a change, and fewer would be skewed by the burst or the round that is under way.
const MIN_TIME: Nanos = Nanos::from_millis(1);
const MIN_FRAMES: u64 = 4;
/// The minimums may leave so little that those frames take longer than this.
const MAX_TIME: Nanos = Nanos::from_secs(1);

/// A node's virtual times at one instant.
#[derive(Debug, Default, Clone, Copy)]
struct TimesAt {
    at: Nanos,
    minimum: Nanos,
    fair: Nanos,
}

#[derive(Debug, Default)]
pub(super) struct ShareEstimator {
    older: TimesAt,
    newer: TimesAt,
}

impl LeafScheduler {
    /// The time for each byte at the rate that a leaf would get, or zero if nothing above it is full.
    #[inline(never)]
    pub(crate) fn share(&mut self, leaf: &Leaf<'_>) -> ByteTime {
        self.pay_port();
        let Some(full_since) = self.full_since(leaf.state.node) else { return ByteTime::ZERO };
        self.follow_parent(leaf.state.node);
        let node = &mut self.nodes[leaf.state.node];
        let reading = TimesAt {
            at: self.now,
            minimum: node.time(Service::Minimum).served,
            fair: node.time(Service::Fair).served,
        };
        let ShareEstimator { older, newer } = &mut node.shares;
        let age = reading.at - newer.at;
        let has_frames = reading.fair - newer.fair >= leaf.rates.weight.frames(MIN_FRAMES);
        if older.at < full_since {
            [*older, *newer] = [reading; 2];
        } else if (age >= MIN_TIME && has_frames) || age >= MAX_TIME {
            [*older, *newer] = [*newer, reading];
        }

        let time = reading.at - older.at;
        let by_minimum =
            leaf.rates.min.and_then(|min| min.bytes_in(time.min(reading.minimum - older.minimum)));
        let by_share = leaf.rates.weight.bytes_in(reading.fair - older.fair);
        let bytes = by_minimum.unwrap_or(0) + by_share.unwrap_or(0);
        // Before its first turn, a leaf is taken to be about to have it.
        ByteTime::measured(bytes.max(self.full_frame), time)
    }

    /// Since when one of the nodes from `id` up has been full, if one is.
    pub(super) fn full_since(&mut self, mut id: NodeId) -> Option<Nanos> {
        let mut since = None;
        loop {
            let node = self.nodes.current(id);
            if node.is_full(self.now) {
                since = Some(node.spare_at.min(since.unwrap_or(Nanos::MAX)));
            }
            if id == NodeId::ROOT {
                return since;
            }
            id = node.parent;
        }
    }
}
