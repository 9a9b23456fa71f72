//! Moves one rate so that the queue stays with us, when the link beyond carries less than it is said to.
//!
//! A rise shows a queue beyond, and what has passed lately shows what the link carries. So one cut goes straight
//! below that, by as much as drains the queue soon. The rate then creeps back up to that capacity. Only once it is
//! well past it, with no rise, does it speed up.

use pipelines::{Nanos, Rate};

use crate::api::AutorateReason;
use crate::config::autorate::Settings;

/// A cut is deep enough to drain the queue in about this time, within these shares of the capacity.
const DRAIN_TIME: Nanos = Nanos::from_millis(400);
const MIN_CUT: f64 = 0.07;
const MAX_CUT: f64 = 0.3;
/// What passes may be far less than the link can carry, so one cut leaves at least this share of the rate.
const LEAST_KEPT: f64 = 0.25;
/// A cut shows in the round trips after this time, and that of the queue.
const CUT_DELAY: Nanos = Nanos::from_millis(300);
/// Then the rise must have fallen to this share, or it takes another cut.
const DRAINING: f64 = 0.85;
/// The time between two raises, and the first step. Past the capacity, each step is twice the last.
const RAISE_INTERVAL: Nanos = Nanos::from_millis(190);
const MIN_STEP: f64 = 0.006;
const MAX_STEP: f64 = 0.08;
const WELL_PAST: f64 = 1.06;
/// A rate of which less is in use cannot be put to the test, and rises by only the first step each second.
const IN_USE: f64 = 0.75;
const IDLE_INTERVAL: Nanos = Nanos::from_secs(1);
/// After so long without a round trip, a rate that is in use rises as if there were no queue beyond.
const MAX_SILENCE: Nanos = Nanos::from_secs(3);
/// A rise that lasts so long at the floor is no queue of ours, but a longer path.
const PATH_CHANGE: Nanos = Nanos::from_secs(2);

/// What a port or a node has seen.
#[derive(Debug, Clone, Copy)]
pub struct Reading {
    pub now: Nanos,
    /// All that has passed so far, as its rate counts it.
    pub bits: u64,
    pub rise: Option<Nanos>,
    /// The rate that it has without `autorate`.
    pub configured: Rate,
}

#[derive(Debug, Clone, Copy)]
pub struct Move {
    pub from: Rate,
    pub to: Rate,
    pub reason: AutorateReason,
    /// What has passed lately.
    pub bits_per_second: f64,
}

#[derive(Debug, Default)]
pub struct Controller {
    /// `None` while it is the configured one.
    rate: Option<Rate>,
    /// The times and the bits of the last two readings. The older is first.
    earlier: [Option<(Nanos, u64)>; 2],
    /// In bit/s, what the link carried at the last cut.
    capacity: f64,
    /// While a queue drains, when that was last judged and the rise then.
    draining: Option<(Nanos, Nanos)>,
    last_move: Nanos,
    last_round_trip: Nanos,
    step: f64,
    /// The part of a rise that is put down to a longer path.
    path_offset: Nanos,
    /// Since when there has been a rise that no cut could answer.
    at_floor_since: Option<Nanos>,
}

impl Controller {
    /// It wants a reading about this often.
    pub const TICK: Nanos = Nanos::from_millis(100);

    /// `None` while it is the configured one.
    pub fn rate(&self) -> Option<Rate> {
        self.rate
    }

    pub fn step(&mut self, settings: &Settings, reading: Reading) -> Option<Move> {
        let Reading { now, bits, configured, .. } = reading;
        let [oldest, last] = self.earlier;
        self.earlier = [last, Some((now, bits))];
        let (then, bits_then) =
            oldest.filter(|&(then, bits_then)| then < now && bits_then <= bits)?;
        let passed = (bits - bits_then) as f64 / (now - then).as_secs_f64();

        let from = self.rate.map_or(configured, |rate| rate.min(configured));
        let floor = settings.min.min(configured);
        let rate = from.bits_per_second() as f64;
        self.path_offset = self.path_offset.min(reading.rise.unwrap_or(Nanos::MAX));
        let rise = reading.rise.map(|rise| rise - self.path_offset);
        if rise.is_some() {
            self.last_round_trip = now;
        }
        let is_unopposed = rise.is_some() || now - self.last_round_trip > MAX_SILENCE;
        let (wanted, reason) = match rise {
            Some(rise) if rise > settings.rise => {
                let can_cut = from > floor && passed > floor.bits_per_second() as f64 / 2.0;
                self.note_floor(now, rise, can_cut);
                can_cut.then(|| self.cut(now, rise, passed.min(rate)))??
            }
            _ => self.raise(now, rate, is_unopposed && passed >= IN_USE * rate)?,
        };

        // Whole kbit/s read better.
        let to = Rate::from_bits_per_second(wanted.max(LEAST_KEPT * rate) as u64 / 1000 * 1000)
            .unwrap_or(floor)
            .clamp(floor, configured);
        self.rate = (to < configured).then_some(to);
        self.last_move = now;
        (to != from).then_some(Move { from, to, reason, bits_per_second: passed })
    }

    fn note_floor(&mut self, now: Nanos, rise: Nanos, can_cut: bool) {
        if can_cut {
            self.at_floor_since = None;
        } else if now - *self.at_floor_since.get_or_insert(now) >= PATH_CHANGE {
            self.path_offset += rise;
        }
    }

    /// The rate to have for this `rise`, if that is another. So many bit/s have `passed`.
    fn cut(&mut self, now: Nanos, rise: Nanos, passed: f64) -> Option<(f64, AutorateReason)> {
        if let Some((judged_at, rise_then)) = self.draining {
            if now < judged_at + CUT_DELAY + rise_then {
                return None;
            }
            if rise.as_secs_f64() < DRAINING * rise_then.as_secs_f64() {
                self.draining = Some((now, rise));
                return None;
            }
        }
        self.draining = Some((now, rise));
        self.capacity = passed;
        self.step = MIN_STEP;
        let depth = (rise.as_secs_f64() / DRAIN_TIME.as_secs_f64()).clamp(MIN_CUT, MAX_CUT);
        Some((passed * (1.0 - depth), AutorateReason::Delay))
    }

    /// The same without a rise. It `is_tested` if traffic fills the `rate`, and nothing speaks against more.
    fn raise(&mut self, now: Nanos, rate: f64, is_tested: bool) -> Option<(f64, AutorateReason)> {
        self.at_floor_since = None;
        let after_cut = (1.0 - MIN_CUT) * self.capacity;
        if self.draining.take().is_some() && rate < 0.99 * after_cut {
            return Some((after_cut, AutorateReason::Drained));
        }
        if now < self.last_move + if is_tested { RAISE_INTERVAL } else { IDLE_INTERVAL } {
            return None;
        }
        let is_well_past = is_tested && rate > WELL_PAST * self.capacity;
        self.step =
            if is_well_past { (2.0 * self.step).clamp(MIN_STEP, MAX_STEP) } else { MIN_STEP };
        let reason = if is_tested { AutorateReason::Probe } else { AutorateReason::Idle };
        Some((rate + (rate * self.step).max(1000.0), reason))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The rate in Mbit/s at each tick, of 1,000 that are configured. `tick` gives the offered Mbit/s and the rise.
    fn rates(ticks: u64, tick: impl Fn(u64) -> (u64, Option<u64>)) -> Vec<u64> {
        let mbit = |count: u64| Rate::from_bits_per_second(count * 1_000_000).unwrap();
        let (mut controller, mut rate, mut bits) = (Controller::default(), mbit(1000), 0);
        let step = |n: u64| {
            let (offered, rise) = tick(n);
            bits += rate.min(mbit(offered)).bits_per_second() / 10;
            let (now, rise) = (Nanos(n * Controller::TICK.0), rise.map(Nanos::from_millis));
            controller
                .step(&Settings::new(mbit(5)), Reading { now, bits, rise, configured: mbit(1000) });
            rate = controller.rate().unwrap_or(mbit(1000));
            rate.bits_per_second() / 1_000_000
        };
        (0..ticks).map(step).collect()
    }

    #[test]
    fn a_moments_rise_on_a_quiet_link_cuts_nothing_that_is_in_use() {
        let rates = rates(50, |n| (18, Some(if n == 10 { 30 } else { 0 })));
        assert_eq!(rates.iter().min(), Some(&250));
    }

    #[test]
    fn a_full_rate_comes_back_when_the_traffic_has_no_round_trips_any_more() {
        let rates = rates(200, |n| if n < 10 { (500, Some(30)) } else { (1000, None) });
        assert!(rates[35] < 500 && rates[150] == 1000, "{rates:?}");
    }
}
