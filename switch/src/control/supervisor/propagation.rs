//! `propagate_link`: which port of a wire to hold down, and when to let it go.
//!
//! It cannot oscillate, because a port is held only for a loss that we did not cause. A held port's
//! link is not looked at, and one that is let go has time to negotiate before its lack of a link counts.

use std::time::{Duration, Instant};

use crate::datapath::ports::LINK_WAIT;

/// A link must be back for this long before the other port is let go, so that a loose plug does not
/// make the far end flap too.
const SETTLE: Duration = Duration::from_millis(500);
const LONGEST_NEGOTIATION: Duration = Duration::from_secs(160);

/// What to do with one side of the wire, 0 or 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Hold(usize),
    Release(usize),
}

struct Side {
    up_since: Option<Instant>,
    /// After it is let go, it may be without a link until then.
    negotiating_until: Option<Instant>,
    /// If its link has come in that time, it may still bounce beyond it.
    has_had_link: bool,
    /// The time that it gets to negotiate. This doubles each time that it is not enough.
    allowance: Duration,
    first_allowance: Duration,
    /// A NIC's link may come and go while it negotiates, so it is trusted only after this long.
    bounce: Duration,
}

impl Side {
    fn new(is_nic: bool) -> Self {
        let allowance = if is_nic { LINK_WAIT } else { Duration::from_secs(1) };
        Self {
            up_since: None,
            negotiating_until: None,
            has_had_link: false,
            allowance,
            first_allowance: allowance,
            bounce: if is_nic { Duration::from_secs(2) } else { Duration::ZERO },
        }
    }

    fn observe(&mut self, now: Instant, has_link: bool) {
        self.up_since = has_link.then(|| self.up_since.unwrap_or(now));
        let Some(deadline) = self.negotiating_until else { return };
        self.has_had_link |= has_link;
        let deadline = if self.has_had_link { deadline + 2 * self.bounce } else { deadline };
        if self.has_been_up_for(self.bounce, now) {
            self.negotiating_until = None;
            self.allowance = self.first_allowance;
        } else if now >= deadline && !has_link {
            self.negotiating_until = None;
            self.allowance = (2 * self.allowance).min(LONGEST_NEGOTIATION);
        }
    }

    fn has_been_up_for(&self, time: Duration, now: Instant) -> bool {
        self.up_since.is_some_and(|since| now - since >= time)
    }

    fn has_failed(&self) -> bool {
        self.up_since.is_none() && self.negotiating_until.is_none()
    }
}

pub(super) struct Wire {
    sides: [Side; 2],
    held: Option<usize>,
}

impl Wire {
    pub(super) fn new(is_nic: [bool; 2]) -> Self {
        Self { sides: is_nic.map(Side::new), held: None }
    }

    pub(super) fn step(&mut self, now: Instant, has_link: [bool; 2]) -> Option<Action> {
        if let Some(held) = self.held {
            let other = &mut self.sides[1 - held];
            other.observe(now, has_link[1 - held]);
            if !other.has_been_up_for(SETTLE, now) {
                return None;
            }
            let side = &mut self.sides[held];
            side.up_since = None;
            side.has_had_link = false;
            side.negotiating_until = Some(now + side.allowance);
            self.held = None;
            return Some(Action::Release(held));
        }
        for (side, has_link) in self.sides.iter_mut().zip(has_link) {
            side.observe(now, has_link);
        }
        // A port that has no link itself is left alone, so that we see it return.
        self.held = (0..2).find(|&side| has_link[side] && self.sides[1 - side].has_failed());
        self.held.map(Action::Hold)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use proptest::prelude::*;

    use super::Action::{Hold, Release};
    use super::*;

    const STEP: u64 = 50;

    /// A NIC whose link comes `negotiation` ms after both its cable and its transmitter, and then
    /// may drop once more for a moment.
    #[derive(Debug, Clone, Default)]
    struct Nic {
        cuts: Vec<Range<u64>>,
        negotiation: u64,
        bounces: bool,
    }

    /// The actions, with their times in ms. Both links are up at the start.
    fn simulate(nics: &[Nic; 2], end: u64) -> Vec<(u64, Action)> {
        let start = Instant::now();
        let mut wire = Wire::new([true; 2]);
        let mut is_held = [false; 2];
        let mut powered_for = [u64::MAX / 2; 2];
        let mut actions = Vec::new();
        for ms in (0..end).step_by(STEP as usize) {
            let has_link = [0, 1].map(|side| {
                let nic = &nics[side];
                let is_off = is_held[side] || nic.cuts.iter().any(|cut| cut.contains(&ms));
                powered_for[side] = if is_off { 0 } else { powered_for[side] + STEP };
                let up_for = powered_for[side].saturating_sub(nic.negotiation);
                up_for > 0 && !(nic.bounces && (800..1100).contains(&up_for))
            });
            let action = wire.step(start + Duration::from_millis(ms), has_link);
            match action {
                Some(Hold(side)) => is_held[side] = true,
                Some(Release(side)) => is_held[side] = false,
                None => {}
            }
            actions.extend(action.map(|action| (ms, action)));
        }
        actions
    }

    fn cut(during: Range<u64>, negotiation: u64) -> Nic {
        Nic { cuts: vec![during], negotiation, bounces: false }
    }

    #[test]
    fn a_cut_holds_the_other_port_at_once_and_lets_it_go_once_however_long_it_negotiates() {
        for negotiation in [0, 3000, 9000] {
            let nics = [cut(1000..5000, 0), Nic { negotiation, bounces: true, ..Nic::default() }];
            assert_eq!(simulate(&nics, 100_000), [(1000, Hold(1)), (5500, Release(1))]);
        }
    }

    #[test]
    fn a_loose_plug_holds_the_other_port_down_throughout() {
        let cuts = (1..20).map(|n| 400 * n..400 * n + 100).collect();
        let nics = [Nic::default(), Nic { cuts, ..Nic::default() }];
        assert_eq!(simulate(&nics, 60_000), [(400, Hold(0)), (8200, Release(0))]);
    }

    #[test]
    fn a_cable_that_is_cut_while_its_port_is_held_is_found_when_that_does_not_return() {
        let nics = [cut(1000..5000, 0), cut(2000..60_000, 0)];
        let expected =
            [(1000, Hold(1)), (5500, Release(1)), (15_500, Hold(0)), (60_500, Release(0))];
        assert_eq!(simulate(&nics, 200_000), expected);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            cases: 128,
            ..ProptestConfig::default()
        })]

        #[test]
        fn once_the_cables_are_whole_the_wire_comes_to_rest_with_neither_port_held(
            nics in proptest::array::uniform2(
                (prop::collection::vec((0..60_000_u64, 1..20_000_u64), 0..5), 0..35_000_u64, any::<bool>())
            )
        ) {
            let nics = nics.map(|(cuts, negotiation, bounces)| {
                let cuts = cuts.into_iter().map(|(at, length)| at..at + length).collect();
                Nic { cuts, negotiation, bounces }
            });
            let actions = simulate(&nics, 1_000_000);
            let is_at_rest = matches!(actions.last(), None | Some((..500_000, Release(_))));
            prop_assert!(is_at_rest, "{actions:?}");
        }
    }
}
