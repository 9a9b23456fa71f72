//! CoDel (RFC 8289), as a decision on each departing packet. The names are those of its §5.

use super::{Backlog, Departure, QueueConfig};
use crate::base::{LinkParams, Nanos};

#[derive(Debug)]
pub(super) struct CodelParams {
    target: Nanos,
    interval: Nanos,
    /// A full frame, as the queue counts it.
    max_packet: u64,
}

impl CodelParams {
    pub(super) fn new(config: &QueueConfig, link: &LinkParams) -> Self {
        Self { target: config.target(), interval: config.interval, max_packet: link.full_frame() }
    }

    /// interval / √count. Both are scaled by 2¹⁶, so that the integer root has a fraction.
    fn control_law(&self, count: u32) -> Nanos {
        let root = (u64::from(count.max(1)) << 32).isqrt();
        Nanos((self.interval.0 << 16) / root)
    }
}

#[derive(Debug, Default)]
pub(super) struct Codel {
    /// When the delay will have been above the target for a whole interval.
    first_above_time: Option<Nanos>,
    /// Whether it is in the drop state. A packet that is ECN-capable is marked instead.
    is_dropping: bool,
    drop_next: Nanos,
    count: u32,
    /// The count with which the drop state last began.
    last_count: u32,
}

impl Codel {
    /// Returns whether `packet` is to be marked or dropped.
    #[inline(always)]
    pub(super) fn on_departure(
        &mut self,
        params: &CodelParams,
        packet: Departure,
        backlog: &impl Backlog,
    ) -> bool {
        if packet.sojourn < params.target || backlog.total_bytes() <= params.max_packet {
            self.first_above_time = None;
            self.is_dropping = false;
            return false;
        }
        let first_above_time = *self.first_above_time.get_or_insert(packet.now + params.interval);
        if packet.now < first_above_time {
            return false;
        }
        self.on_standing_queue(params, packet.now)
    }

    /// Decides on a packet that leaves a queue which has stood for an interval.
    fn on_standing_queue(&mut self, params: &CodelParams, now: Nanos) -> bool {
        if !self.is_dropping {
            // Soon after an episode, the rate that ended it is a better start than the lowest.
            // The subtraction stops at zero, so a `drop_next` that is still ahead counts as recent.
            let is_recent = now - self.drop_next < Nanos(16 * params.interval.0);
            self.count = if is_recent { (self.count - self.last_count).max(1) } else { 1 };
            self.last_count = self.count;
            self.is_dropping = true;
            self.drop_next = now;
        } else if now >= self.drop_next {
            self.count = self.count.saturating_add(1);
        } else {
            return false;
        }
        self.drop_next += params.control_law(self.count);
        true
    }
}
