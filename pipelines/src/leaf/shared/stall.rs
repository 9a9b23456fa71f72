//! Keeps the cost of a worker's stall with that worker.
//!
//! The delay that the stall has added to its packets is *discounted*. It gives them no priority over
//! the others' packets, and it does not raise p'. The discount then shrinks, slowly enough that the
//! others do not notice the backlog coming back into the common order.

use crate::base::Nanos;

/// A worker that has not run for longer has stalled.
pub(super) const STALL: Nanos = Nanos::from_millis(1);
pub(super) const MAX_DISCOUNT: Nanos = Nanos::from_millis(50);
/// A discount is at most so many times as long as its stall.
const MAX_STRETCH: u64 = 4;
/// A discount shrinks so many times more slowly than time passes.
const RECOVERY: u64 = 16;
/// The same while the others wait longer than before the stall. The link has then stood idle, and the
/// controller needs time to take that much out of the queue.
const SLOW_RECOVERY: u64 = 512;

#[derive(Debug, Default)]
pub(super) struct Discount {
    pub(super) delay: Nanos,
    /// The queue's delay when the stall began.
    delay_before: Nanos,
    updated_at: Nanos,
}

impl Discount {
    /// The worker has not run for `length`, up to `now`. When that began, the whole queue had a delay of
    /// `delay_before`, and the link would have taken `drain_time` over it.
    pub(super) fn on_stall(
        &mut self,
        now: Nanos,
        length: Nanos,
        delay_before: Nanos,
        drain_time: Nanos,
    ) {
        if length <= STALL {
            return;
        }
        // Packets that get only a part of the link take so many times longer to make up for lost time.
        let length = length.min(MAX_DISCOUNT);
        let stretched =
            length.0.saturating_mul(delay_before.0).checked_div(drain_time.0).unwrap_or(0);
        let delay = Nanos(stretched.clamp(length.0, MAX_STRETCH * length.0));
        self.delay = self.delay.max(delay.min(MAX_DISCOUNT));
        self.delay_before = delay_before;
        self.updated_at = now;
    }

    /// `others_delay` is the longest at any other worker.
    #[inline(always)]
    pub(super) fn shrink(&mut self, now: Nanos, others_delay: Nanos) {
        if self.delay == Nanos::ZERO {
            return;
        }
        let recovery = if others_delay > self.delay_before { SLOW_RECOVERY } else { RECOVERY };
        self.delay = self.delay - Nanos((now - self.updated_at).0 / recovery);
        self.updated_at = now;
    }
}

/// The whole queue at one of the controller's updates.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Reading {
    pub(super) delay: Nanos,
    pub(super) bytes: u64,
}

impl Reading {
    /// The delay that the queue would have with so many `bytes`, had no worker stalled since this
    /// reading. It does not rise, since a backlog that has grown may be the stall's doing.
    pub(super) fn delay_with(self, bytes: u64) -> Nanos {
        if bytes >= self.bytes {
            return self.delay;
        }
        Nanos((u128::from(self.delay.0) * u128::from(bytes) / u128::from(self.bytes)) as u64)
    }
}
