//! The PI controller that sets the base probability p' (RFC 9332 Figure 8).
//!
//! It needs no timer. The queue does not change between two packets, so the next packet can run
//! each missed update with the very delay that a timer would have seen.

use super::config::{QueueConfig, Saturation};
use crate::base::units::{Nanos, Probability};

/// p' is kept in units of 2⁻⁶², so that a small gain on a small error still moves it.
const BITS: u32 = 62;
const ONE: i128 = 1 << BITS;

#[derive(Debug)]
pub(crate) struct Pi2Params {
    target: Nanos,
    tupdate: Nanos,
    /// The gains for each nanosecond, in the units of p'.
    alpha: i64,
    beta: i64,
    /// The highest p'. Under a lower cap than 1, p' must not wind up beyond it.
    cap: i128,
    /// The p' from which the queue is in overload.
    saturated: i128,
}

impl Pi2Params {
    pub(crate) fn new(config: &QueueConfig) -> Self {
        let saturated = i128::from(Probability::from_f64(config.p_cmax().sqrt()).raw())
            << (BITS - Probability::BITS);
        let per_nano = |hertz: f64| (hertz * 1e-9 * ONE as f64).round() as i64;
        Self {
            target: config.target(),
            tupdate: config.tupdate(),
            alpha: per_nano(config.alpha()),
            beta: per_nano(config.beta()),
            cap: if config.on_saturation == Saturation::Drop { ONE } else { saturated },
            saturated,
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Pi2 {
    base: u64,
    prevq: Nanos,
    /// Updates fall on whole multiples of `tupdate`.
    next_update: Nanos,
}

impl Pi2 {
    #[inline(always)]
    pub(crate) fn is_due(&self, now: Nanos) -> bool {
        now >= self.next_update
    }

    /// Goes on after a change of settings, or starts on a queue that already holds packets.
    pub(crate) fn resume(&mut self, params: &Pi2Params, now: Nanos, oldest: Option<Nanos>) {
        if self.next_update == Nanos::ZERO {
            self.prevq = now - oldest.unwrap_or(now);
        }
        self.skip_to(params, now);
    }

    #[inline(always)]
    fn skip_to(&mut self, params: &Pi2Params, now: Nanos) {
        self.next_update = Nanos(now.0 - now.0 % params.tupdate.0) + params.tupdate;
    }

    /// Passes over the updates of an empty queue if they would change nothing, and tells whether it did.
    #[inline(always)]
    pub(crate) fn rests(&mut self, params: &Pi2Params, now: Nanos) -> bool {
        let is_at_rest = self.base == 0 && self.prevq == Nanos::ZERO;
        if is_at_rest {
            self.skip_to(params, now);
        }
        is_at_rest
    }

    /// Runs the updates up to `now`. `oldest` is the arrival of the older head packet.
    #[cold]
    pub(crate) fn catch_up(
        &mut self,
        params: &Pi2Params,
        now: Nanos,
        oldest: Option<Nanos>,
        mut on_saturation: impl FnMut(Nanos, bool),
    ) -> Probability {
        let mut updates = ((now - self.next_update).0 / params.tupdate.0).saturating_add(1);
        let mut at = self.next_update;
        self.next_update = at + Nanos(updates.saturating_mul(params.tupdate.0));

        while updates > 0 {
            let curq = oldest.map_or(Nanos::ZERO, |arrival| at - arrival);
            if oldest.is_none() && self.prevq == Nanos::ZERO {
                // Idle: every update from here on takes off the same amount.
                let step = i128::from(params.alpha) * i128::from(params.target.0);
                let surplus = i128::from(self.base) - params.saturated;
                if let Some(last) =
                    surplus.checked_div(step).filter(|&last| surplus >= 0 && last < updates.into())
                {
                    on_saturation(
                        at + Nanos((last as u64).saturating_mul(params.tupdate.0)),
                        false,
                    );
                }
                self.add(params, -step.saturating_mul(updates.into()));
                break;
            }
            if i128::from(self.base) == params.cap && curq >= params.target.max(self.prevq) {
                // Stalled: the delay only grows, so p' stays at its cap.
                self.prevq = curq + Nanos((updates - 1).saturating_mul(params.tupdate.0));
                break;
            }
            let error = i128::from(curq.0) - i128::from(params.target.0);
            let growth = i128::from(curq.0) - i128::from(self.prevq.0);
            self.add(params, i128::from(params.alpha) * error + i128::from(params.beta) * growth);
            on_saturation(at, i128::from(self.base) >= params.saturated);
            self.prevq = curq;
            (at, updates) = (at + params.tupdate, updates - 1);
        }
        Probability::from_raw(self.base >> (BITS - Probability::BITS))
    }

    fn add(&mut self, params: &Pi2Params, change: i128) {
        self.base = change.saturating_add(self.base.into()).clamp(0, params.cap) as u64;
    }
}
