//! Decides when the link time that a port has lost is worth an event.

use pipelines::Nanos;

use crate::api::EventKind;

/// Each event covers at least so long, except for the last before the switch stops.
const SPAN: Nanos = Nanos::from_secs(10);
/// A loss of less than one part in so many is not reported.
const PARTS: u64 = 100;

/// One port's totals at the end of the last span.
#[derive(Debug, Default, Clone)]
pub(super) struct LostTimeWatch {
    at: Nanos,
    lost: Nanos,
}

impl LostTimeWatch {
    /// `lost` is the port's total at `now`.
    pub(super) fn check(
        &mut self,
        port: &str,
        now: Nanos,
        lost: Nanos,
        is_last: bool,
    ) -> Option<EventKind> {
        let within = now - self.at;
        if within < SPAN && !is_last {
            return None;
        }
        let newly_lost = lost - self.lost;
        *self = Self { at: now, lost };
        // A short last span is judged as a whole one, so that a single stall in it is no news.
        (newly_lost.0 >= within.max(SPAN).0 / PARTS).then(|| EventKind::LostLinkTime {
            port: port.to_owned(),
            lost_s: newly_lost.as_secs_f64(),
            within_s: within.as_secs_f64(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loss_of_one_percent_is_reported_every_ten_seconds_and_at_the_end() {
        let mut watch = LostTimeWatch::default();
        let mut check = |seconds, lost_ms, is_last| match watch.check(
            "a",
            Nanos::from_secs(seconds),
            Nanos::from_millis(lost_ms),
            is_last,
        ) {
            Some(EventKind::LostLinkTime { lost_s, within_s, .. }) => Some((lost_s, within_s)),
            _ => None,
        };
        assert_eq!(check(9, 500, false), None);
        assert_eq!(check(10, 500, false), Some((0.5, 10.0)));
        assert_eq!(check(20, 599, false), None);
        assert_eq!(check(22, 849, true), Some((0.25, 2.0)));
    }
}
