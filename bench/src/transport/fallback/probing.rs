//! When to send the triplets that show whether the bottleneck has two queues (§5.3).
//!
//! Where delay varies for other reasons, the passive score rises again as soon as a series has
//! brought it down, and the paper's probing would never end. So a series that finds two queues is
//! believed for some rounds, and each further one for twice as many.

use crate::scenario::flow::Variant;

const TRIPLETS: u8 = 4;
/// One ECT(0) packet may have been lost, and not overtaken.
const OVERTAKEN_TO_BELIEVE: u8 = 2;
const FIRST_BELIEF: u32 = 8;
/// This is also how long a change to a Classic bottleneck may go unnoticed.
const LONGEST_BELIEF: u32 = 256;

#[derive(Debug, Default, Clone, Copy)]
enum State {
    #[default]
    Ready,
    Running {
        left: u8,
        is_due: bool,
        overtaken: u8,
    },
    /// A series has found two queues.
    Believing {
        rounds_left: u32,
    },
    /// A whole series found nothing, so there is no more until the score is back at its floor.
    Suppressed,
}

#[derive(Debug, Default, Clone)]
pub(super) struct Probing {
    variant: Variant,
    state: State,
    /// The rounds for which the last series was believed.
    belief: u32,
}

impl Probing {
    pub(super) fn new(variant: Variant) -> Self {
        Self { variant, ..Self::default() }
    }

    pub(super) fn has_found_two_queues(&self) -> bool {
        matches!(self.state, State::Believing { .. })
    }

    /// A round has ended with the score at its floor.
    pub(super) fn on_round_at_rest(&mut self) {
        if self.has_found_two_queues() {
            self.on_round(false);
        } else {
            self.state = State::Ready;
        }
    }

    /// A round has ended. `is_suspect` says whether the score is high enough to call for a series.
    pub(super) fn on_round(&mut self, is_suspect: bool) {
        self.state = match self.state {
            // The paper goes by the score that a series has left.
            State::Running { left: 0, .. } if self.variant == Variant::Paper => {
                if is_suspect {
                    State::Suppressed
                } else {
                    State::Ready
                }
            }
            State::Running { left: 0, overtaken: 0, .. } => {
                self.belief = 0;
                State::Suppressed
            }
            State::Running { left: left @ 1.., overtaken, .. } => {
                State::Running { left, is_due: true, overtaken }
            }
            State::Believing { rounds_left: rounds @ 1.. } => {
                State::Believing { rounds_left: rounds - 1 }
            }
            State::Suppressed => State::Suppressed,
            _ if is_suspect => State::Running { left: TRIPLETS, is_due: true, overtaken: 0 },
            _ => State::Ready,
        };
    }

    /// Whether a triplet is due. At most one is in a round.
    pub(super) fn take_triplet(&mut self) -> bool {
        let State::Running { left, is_due: is_due @ true, .. } = &mut self.state else {
            return false;
        };
        *left -= 1;
        *is_due = false;
        true
    }

    pub(super) fn on_overtaken(&mut self) {
        match &mut self.state {
            _ if self.variant == Variant::Paper => {}
            State::Running { overtaken, .. } if *overtaken + 1 < OVERTAKEN_TO_BELIEVE => {
                *overtaken += 1
            }
            State::Running { .. } => {
                self.belief = (2 * self.belief).clamp(FIRST_BELIEF, LONGEST_BELIEF);
                self.state = State::Believing { rounds_left: self.belief };
            }
            State::Suppressed => self.state = State::Ready,
            State::Ready | State::Believing { .. } => {}
        }
    }
}
