//! Tells when a subscriber is flooded, or floods.

use std::collections::HashMap;

use pipelines::{Direction, Nanos, SubscriberTable, TopTalkers};

use crate::api::EventKind;

/// A sender that answers loss stays far below so many times the plan, but for a round trip of slow start.
const TIMES_THE_PLAN: f64 = 2.0;
/// A flood must last so long to be reported, and pause for so long to have ended.
const MIN_DURATION: Nanos = Nanos::from_secs(2);
const MIN_PAUSE: Nanos = Nanos::from_secs(5);

struct Flood {
    start: Nanos,
    /// The end of the last interval that had it.
    last_seen: Nanos,
    offered_bits_per_second: f64,
    plan_bps: u64,
    is_reported: bool,
}

/// By direction, and then by the subscriber's ID.
#[derive(Default)]
pub(super) struct FloodWatch([HashMap<String, Flood>; 2]);

impl FloodWatch {
    /// Takes the rankings of the interval from `start` to `end`, and returns the events. It sees the ten with the most drops.
    pub(super) fn check(
        &mut self,
        table: &SubscriberTable,
        top: &TopTalkers,
        [start, end]: [Nanos; 2],
    ) -> Vec<EventKind> {
        let mut events = Vec::new();
        for (direction, floods) in Direction::ALL.into_iter().zip(&mut self.0) {
            for usage in top.ranking(direction).most_dropped() {
                let Some(subscriber) = table.get(usage.slot) else { continue };
                let plan_bps = subscriber.plans[direction as usize].max.bits_per_second();
                let offered = 8.0 * usage.offered_bytes() as f64 / (end - start).as_secs_f64();
                if offered < TIMES_THE_PLAN * plan_bps as f64 {
                    continue;
                }
                let flood = floods.entry(subscriber.id.clone()).or_insert(Flood {
                    start,
                    last_seen: end,
                    offered_bits_per_second: offered,
                    plan_bps,
                    is_reported: false,
                });
                flood.last_seen = end;
                flood.offered_bits_per_second = flood.offered_bits_per_second.max(offered);
                if !flood.is_reported && end - flood.start >= MIN_DURATION {
                    flood.is_reported = true;
                    events.push(flood.event(&subscriber.id, direction, true));
                }
            }
            let has_ended = |flood: &Flood| {
                let pause = end - flood.last_seen;
                if flood.is_reported { pause >= MIN_PAUSE } else { pause > Nanos::ZERO }
            };
            for (id, flood) in floods.extract_if(|_, flood| has_ended(flood)) {
                if flood.is_reported {
                    events.push(flood.event(&id, direction, false));
                }
            }
        }
        events
    }
}

impl Flood {
    fn event(&self, id: &str, direction: Direction, ongoing: bool) -> EventKind {
        EventKind::Flood {
            subscriber: id.to_owned(),
            direction: direction.name().to_owned(),
            ongoing,
            duration_s: (self.last_seen - self.start).as_secs_f64(),
            offered_bits_per_second: self.offered_bits_per_second,
            plan_bps: self.plan_bps,
        }
    }
}
