//! Carries the coupling of RFC 9332 §2.1 from one leaf of a subscriber to its others.
//!
//! L may borrow from a plan or a share, so it goes ahead of the subscriber's C on other members too. As within one
//! DualQ, it must then be marked by that C's probability, or it would keep C waiting and have a queue itself.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::plans::MemberPlans;
use crate::base::{Nanos, Probability};
use crate::sched::{Leaf, LeafScheduler};

/// A leaf's probability counts for so long after its turn, and then until it has surely had another.
const HOLD: Nanos = Nanos::from_millis(32);
/// Times are kept in units of 2²⁰ ns, which is about a millisecond.
const TICK_BITS: u32 = 20;

/// The highest p_CL among a subscriber's leaves.
#[derive(Debug, Clone, Copy)]
struct Coupled {
    probability: Probability,
    /// Whose it is.
    member: u8,
    /// When it was set, in ticks that wrap after about five hours.
    tick: u32,
}

impl Coupled {
    const TICK_MASK: u32 = (1 << 24) - 1;

    fn tick_at(now: Nanos) -> u32 {
        (now.0 >> TICK_BITS) as u32 & Self::TICK_MASK
    }

    #[inline(always)]
    fn is_fresh(self, leaf: &Leaf<'_>, now: Nanos) -> bool {
        // Another worker's clock may be a tick ahead.
        let ticks = (Self::tick_at(now) + 1).wrapping_sub(self.tick) & Self::TICK_MASK;
        Nanos(u64::from(ticks) << TICK_BITS) <= HOLD + leaf.rates.most_plan_debt()
    }
}

/// It is one word, so that no reader sees half of a change. If two writers race, the loser writes again at its next turn.
#[derive(Debug, Default)]
pub(super) struct SharedCoupled(AtomicU64);

impl SharedCoupled {
    #[inline(always)]
    fn load(&self) -> Coupled {
        let word = self.0.load(Relaxed);
        Coupled {
            probability: Probability::from_raw(word >> 32),
            member: (word >> 24) as u8,
            tick: word as u32 & Coupled::TICK_MASK,
        }
    }

    #[inline(always)]
    fn store(&self, Coupled { probability, member, tick }: Coupled) {
        let word = u64::from(probability.raw()) << 32 | u64::from(member) << 24 | u64::from(tick);
        self.0.store(word, Relaxed);
    }
}

impl MemberPlans {
    #[inline(always)]
    fn coupled_of(&self, leaf: &Leaf<'_>) -> Option<(&SharedCoupled, u8)> {
        Some((&self.plan_of(leaf.id)?.coupled, self.member.index))
    }
}

impl LeafScheduler {
    /// Tells the subscriber's other leaves the `probability` p_CL of one that has had to queue for its turn.
    /// On a full member it tells them none, since they could do nothing about that queue.
    #[inline(always)]
    pub(crate) fn publish_coupled(&self, leaf: &Leaf<'_>, probability: Probability) {
        let Some((shared, member)) =
            self.lag_plans.as_ref().and_then(|plans| plans.coupled_of(leaf))
        else {
            return;
        };
        let highest = shared.load();
        if probability == Probability::ZERO && highest.probability == Probability::ZERO {
            return;
        }
        let probability = if self.is_port_full() { Probability::ZERO } else { probability };
        if highest.member == member
            || probability > highest.probability
            || !highest.is_fresh(leaf, self.now)
        {
            shared.store(Coupled { probability, member, tick: Coupled::tick_at(self.now) });
        }
    }

    /// The p_CL of another leaf of the same subscriber, if one has any.
    #[inline(always)]
    pub(crate) fn coupled_elsewhere(&self, leaf: &Leaf<'_>) -> Option<Probability> {
        let (shared, member) = self.lag_plans.as_ref()?.coupled_of(leaf)?;
        let highest = shared.load();
        let counts = highest.probability != Probability::ZERO && highest.member != member;
        (counts && highest.is_fresh(leaf, self.now)).then_some(highest.probability)
    }
}
