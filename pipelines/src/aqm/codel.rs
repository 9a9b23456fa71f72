//! CoDel (RFC 8289), as a decision on each departing packet.

use super::backlog::Backlog;
use super::coupling::Probabilities;
use crate::base::units::Nanos;
use crate::leaf::dequeue::{Controller, Departure};
use crate::leaf::params::Params;
use crate::plane::config::PortConfig;

#[derive(Debug)]
pub(crate) struct CodelParams {
    target: Nanos,
    interval: Nanos,
    /// A full frame, as the queue counts it.
    max_packet: u64,
}

impl CodelParams {
    pub(crate) fn new(port: &PortConfig) -> Self {
        let max_packet = u64::from(port.mtu + 14 + port.overhead);
        Self { target: port.queue.target(), interval: port.queue.interval, max_packet }
    }

    /// `control_law()`: interval / √count.
    fn gap(&self, count: u32) -> Nanos {
        Nanos((self.interval.0 << 16) / (u64::from(count.max(1)) << 32).isqrt())
    }
}

#[derive(Debug, Default)]
pub(crate) struct Codel {
    /// When the delay will have been above the target for a whole interval.
    persists_at: Option<Nanos>,
    is_signalling: bool,
    next_signal: Nanos,
    count: u32,
    first_count: u32,
}

impl Codel {
    /// Decides on a packet that leaves a queue which has stood for an interval.
    fn signals(&mut self, params: &CodelParams, now: Nanos) -> bool {
        if !self.is_signalling {
            // Soon after an episode, the rate that ended it is a better start than the lowest.
            let is_recent = now - self.next_signal < Nanos(16 * params.interval.0);
            self.count = if is_recent { (self.count - self.first_count).max(1) } else { 1 };
            (self.is_signalling, self.first_count, self.next_signal) = (true, self.count, now);
        } else if now >= self.next_signal {
            self.count = self.count.saturating_add(1);
        } else {
            return false;
        }
        self.next_signal = self.next_signal + params.gap(self.count);
        true
    }
}

impl Controller for Codel {
    #[inline(always)]
    fn on_departure(
        &mut self,
        params: &Params,
        packet: Departure,
        lanes: &impl Backlog,
        signal: &mut Probabilities,
    ) {
        let (params, now) = (&params.codel, packet.now);
        *signal = Probabilities::default();
        if packet.sojourn < params.target || lanes.total_bytes() <= params.max_packet {
            (self.persists_at, self.is_signalling) = (None, false);
        } else if now >= *self.persists_at.get_or_insert(now + params.interval)
            && self.signals(params, now)
        {
            *signal = Probabilities::CERTAIN;
        }
    }
}
