//! The PI controller that sets the base probability p' (RFC 9332 Figure 8).
//!
//! It needs no timer. The queue does not change between two packets, so the next packet can run
//! each missed update with the very delay that a timer would have seen.

use super::{Backlog, QueueConfig, Saturation};
use crate::base::{LinkParams, Nanos, Outage, Probability};

/// p' is kept in units of 2⁻⁶², so that a small gain on a small error still moves it.
const BITS: u32 = 62;
const ONE: i128 = 1 << BITS;
/// The shortest queue of full frames whose head can be signalled: itself, and 2 MTU behind it.
const MIN_TARGET_FRAMES: u64 = 3;

#[derive(Debug)]
pub(super) struct Pi2Params {
    target: Nanos,
    /// A queue of fewer bytes counts as below the target, however long they wait. Figure 8 has `None`.
    min_target_bytes: Option<u64>,
    tupdate: Nanos,
    /// The gains for each nanosecond, in the units of p'.
    alpha: i64,
    beta: i64,
    /// The highest p'. Under a lower cap than 1, p' must not wind up beyond it.
    cap: i128,
    /// The p' from which the queue is in overload.
    saturated: i128,
    /// The link's last. No signal could shorten it, so it counts as no time. Otherwise p' would wind up,
    /// and all that had waited would be dropped when the link came back.
    pub(super) outage: Outage,
}

impl Pi2Params {
    pub(super) fn new(config: &QueueConfig, link: &LinkParams) -> Self {
        let saturated = i128::from(config.overload_base().raw()) << (BITS - Probability::BITS);
        // The queue must be able to pass its target, even in the smallest buffer.
        let within_buffer = config
            .limit_bytes(link.buffer_rate(), link.mtu)
            .map_or(u64::MAX, |limit| (limit / 8 * 5).max(1));
        let per_nano = |hertz: f64| (hertz * 1e-9 * ONE as f64).round() as i64;
        let min_target_bytes = (MIN_TARGET_FRAMES * link.full_frame()).min(within_buffer);
        Self {
            target: config.target(),
            min_target_bytes: (!config.is_literal()).then_some(min_target_bytes),
            tupdate: config.tupdate(),
            alpha: per_nano(config.alpha()),
            beta: per_nano(config.beta()),
            cap: if config.on_saturation == Saturation::Drop { ONE } else { saturated },
            saturated,
            outage: Outage::default(),
        }
    }

    /// The most delay that a queue of `bytes` counts as. Figure 8 has no such cap.
    ///
    /// No signal is given while less than 2 MTU is queued. Where that outlasts the target, as it does
    /// below about 2.5 Mbit/s, p' would wind up to 1, and every packet that happened to find more
    /// would be dropped. With the cap, the target there is three frames, and the gains fall with the rate.
    fn max_delay(&self, bytes: u64) -> Nanos {
        match self.min_target_bytes {
            Some(min_bytes) => Nanos(self.target.0.saturating_mul(bytes) / min_bytes),
            None if bytes == 0 => Nanos::ZERO,
            None => Nanos::MAX,
        }
    }

    /// The updates from the one at `first` up to `now` that fall into the link's outage.
    fn updates_in_outage(&self, first: Nanos, now: Nanos) -> u64 {
        let updates_before = |time: Nanos| (time - first).0.div_ceil(self.tupdate.0);
        let end = self.outage.end.min(now + Nanos(1));
        updates_before(end).saturating_sub(updates_before(self.outage.start))
    }

    /// The time that `updates` update intervals take.
    fn time_for(&self, updates: u64) -> Nanos {
        Nanos(updates.saturating_mul(self.tupdate.0))
    }
}

#[derive(Debug, Default)]
pub(super) struct Pi2 {
    /// p'
    base: u64,
    /// The queuing delay at the last update.
    prevq: Nanos,
    /// Updates fall on whole multiples of `tupdate`. This is zero until the controller has started.
    next_update: Nanos,
}

impl Pi2 {
    #[inline(always)]
    pub(super) fn is_due(&self, now: Nanos) -> bool {
        now >= self.next_update
    }

    pub(super) fn next_update(&self) -> Nanos {
        self.next_update
    }

    /// Whether an update on an empty queue would change nothing.
    #[inline(always)]
    pub(super) fn is_at_rest(&self) -> bool {
        self.base == 0 && self.prevq == Nanos::ZERO
    }

    /// Passes over the updates up to `now`.
    #[inline(always)]
    pub(super) fn skip_updates(&mut self, params: &Pi2Params, now: Nanos) {
        let latest = Nanos(now.0 - now.0 % params.tupdate.0);
        self.next_update = latest + params.tupdate;
    }

    /// Goes on after a change of settings, or starts on a queue that already holds packets.
    pub(super) fn resume(&mut self, params: &Pi2Params, now: Nanos, backlog: &impl Backlog) {
        if self.next_update == Nanos::ZERO {
            let delay = now - backlog.oldest_arrival().unwrap_or(now);
            self.prevq = delay.min(params.max_delay(backlog.total_bytes()));
        }
        self.skip_updates(params, now);
    }

    /// Runs the updates up to `now`, and returns p'. `oldest` is the arrival of the older head packet,
    /// and `bytes` are those in both queues.
    #[cold]
    pub(super) fn run_updates(
        &mut self,
        params: &Pi2Params,
        now: Nanos,
        oldest: Option<Nanos>,
        bytes: u64,
        mut on_saturation: impl FnMut(Nanos, bool),
    ) -> Probability {
        debug_assert!(self.is_due(now));
        let mut at = self.next_update;
        let mut updates = ((now - at).0 / params.tupdate.0).saturating_add(1);
        self.next_update = at + params.time_for(updates);

        // From here on, times are the link's, which stand still in an outage.
        updates -= params.updates_in_outage(at, now);
        let oldest = oldest.map(|arrival| params.outage.link_time(arrival));
        let behind = at - params.outage.link_time(at);
        let mut on_saturation = |at: Nanos, is_saturated| on_saturation(at + behind, is_saturated);
        at = at - behind;

        let max_delay = params.max_delay(bytes);
        while updates > 0 {
            if self.prevq == max_delay && oldest.is_none_or(|arrival| at - arrival >= max_delay) {
                self.run_steady_updates(params, at, updates, on_saturation);
                break;
            }
            // The subtraction stops at zero, for a packet that arrived after this update was due.
            let curq = oldest.map_or(Nanos::ZERO, |arrival| at - arrival).min(max_delay);
            if i128::from(self.base) == params.cap && curq >= params.target.max(self.prevq) {
                // The queue has stalled. Its delay only grows, so p' stays at its cap.
                self.prevq = (curq + params.time_for(updates - 1)).min(max_delay);
                break;
            }
            self.update(params, curq);
            on_saturation(at, i128::from(self.base) >= params.saturated);
            at += params.tupdate;
            updates -= 1;
        }
        Probability::from_raw(self.base >> (BITS - Probability::BITS))
    }

    /// `dualpi2_update()`: p' = p' + alpha × (curq − target) + beta × (curq − prevq).
    fn update(&mut self, params: &Pi2Params, curq: Nanos) {
        let error = i128::from(curq.0) - i128::from(params.target.0);
        let growth = i128::from(curq.0) - i128::from(self.prevq.0);
        self.add(params, i128::from(params.alpha) * error + i128::from(params.beta) * growth);
        self.prevq = curq;
    }

    /// Runs any number of updates of an idle or a stalled queue in one step. Its delay stays at
    /// `prevq`, so each changes p' by the same amount.
    fn run_steady_updates(
        &mut self,
        params: &Pi2Params,
        first: Nanos,
        updates: u64,
        mut on_saturation: impl FnMut(Nanos, bool),
    ) {
        let error = i128::from(self.prevq.0) - i128::from(params.target.0);
        let step = i128::from(params.alpha) * error;
        let surplus = i128::from(self.base) - params.saturated;
        // The updates that pass before the one at which overload ends or begins.
        let updates_until_change = if surplus >= 0 && step < 0 {
            Some(surplus / -step)
        } else if surplus < 0 && step > 0 {
            Some((-surplus - 1) / step)
        } else {
            None
        };
        if let Some(passed) = updates_until_change
            && passed < updates.into()
        {
            on_saturation(first + params.time_for(passed as u64), step > 0);
        }
        self.add(params, step.saturating_mul(updates.into()));
    }

    fn add(&mut self, params: &Pi2Params, change: i128) {
        self.base = change.saturating_add(self.base.into()).clamp(0, params.cap) as u64;
    }
}
