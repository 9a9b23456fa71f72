//! A worker's way out: from one port of the data plane to a transmit queue.

use std::mem::take;

use dpdk_bindings::{Mbuf, TxQueue};
use pipelines::{DataPlane, DropReason, Nanos, PortStats};

use super::tagging::Tag;
use super::tx_buffer::TxBuffer;
use crate::datapath::frame::{Frame, TX_BURST};

/// How soon a driver that refused packets is tried again, at the latest.
const RETRY: Nanos = Nanos::from_micros(100);

/// A port that this worker queues for.
pub(super) struct TxPort {
    pub(super) port: usize,
    /// On a trunk, its frames get this.
    pub(super) tag: Option<Tag>,
    /// Without a link, what the driver does not take is dropped: it would be stale by the time it left.
    pub(super) has_link: bool,
    buffer: TxBuffer<Mbuf>,
    accepted: u64,
    failed: u64,
    lost_to_link: u64,
    untaggable: u64,
}

impl TxPort {
    pub(super) fn new(port: usize, tag: Option<Tag>) -> Self {
        Self {
            port,
            tag,
            has_link: true,
            buffer: TxBuffer::new(TX_BURST),
            accepted: 0,
            failed: 0,
            lost_to_link: 0,
            untaggable: 0,
        }
    }

    /// Passes what is due from the data plane to the driver, and returns whether any packet left.
    #[inline(always)]
    pub(super) fn transmit(
        &mut self,
        tx: Option<&mut TxQueue>,
        plane: &mut DataPlane<Frame>,
        now: Nanos,
    ) -> bool {
        let dequeue = |max: usize, staged: &mut Vec<Mbuf>| {
            plane.transmit(self.port, now, max, |frame| staged.push(frame.0));
            if let Some(tag) = self.tag {
                self.untaggable += tag_all(tag, staged);
            }
        };
        let send = |staged: &mut Vec<Mbuf>| {
            if let Some(tx) = tx {
                let result = tx.transmit(staged);
                self.accepted += result.accepted as u64;
                self.failed += result.failed as u64;
            }
            if !self.has_link {
                self.lost_to_link += staged.len() as u64;
                staged.clear();
            }
        };
        self.buffer.flush(dequeue, send)
    }

    /// When [`transmit`](Self::transmit) next has work.
    pub(super) fn next_deadline(&self, plane: &DataPlane<Frame>, now: Nanos) -> Option<Nanos> {
        match self.buffer.staged() {
            0 => plane.next_deadline(self.port),
            _ => Some(now + RETRY),
        }
    }

    /// Whether the driver has left some of its packets.
    pub(super) fn is_refused(&self) -> bool {
        self.buffer.staged() > 0
    }

    /// Corrects `stats` for what befell packets after the data plane, and starts again from zero.
    pub(super) fn take_counts(&mut self, stats: &mut PortStats, is_last: bool) {
        stats.tx_packets = take(&mut self.accepted);
        stats.drops[DropReason::TxError] += take(&mut self.failed);
        stats.drops[DropReason::LinkDown] += take(&mut self.lost_to_link);
        stats.drops[DropReason::NoBuffer] += take(&mut self.untaggable);
        let staged = self.buffer.staged() as u64;
        if is_last {
            stats.drops[DropReason::Shutdown] += staged;
        } else {
            stats.queued += staged;
        }
    }
}

/// Drops the frames that cannot take the `tag`, and counts those.
#[inline(never)]
fn tag_all(tag: Tag, frames: &mut Vec<Mbuf>) -> u64 {
    let before = frames.len();
    frames.retain_mut(|mbuf| tag.insert(mbuf));
    (before - frames.len()) as u64
}
