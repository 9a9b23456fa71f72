//! Paces packets at a link's rate.
//!
//! Time is kept in units of 2⁻²⁴ ns, because a short frame lasts less than 2 ns at 400 Gbit/s.
//! In those units the longest frame at the lowest rate still fits 63 bits.

pub(crate) mod shared_link;

use crate::base::units::Nanos;
use crate::plane::config::PortConfig;

pub(crate) const FRACTION: u32 = 24;

#[derive(Debug)]
pub(crate) struct Shaper {
    /// When the link has finished the packets sent so far.
    free_at: i128,
    /// Zero on an unshaped port, whose link is always free.
    byte_time: i64,
    catch_up: i128,
}

/// A rate, and how much lost time it makes up.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ShapingRate {
    /// In units of 2⁻²⁴ ns.
    pub(crate) byte_time: u64,
    pub(crate) slack: Nanos,
}

impl ShapingRate {
    pub(crate) fn time_for(self, bytes: u64) -> Nanos {
        Nanos(self.byte_time.saturating_mul(bytes) >> FRACTION)
    }
}

/// Leave to send one burst.
#[derive(Debug)]
pub(crate) struct TxBudget {
    /// How long the link has been free. A packet may start unless this is negative.
    time: i64,
    byte_time: i64,
    packets: usize,
    spent: u64,
}

impl Shaper {
    pub(crate) fn new(port: &PortConfig) -> Self {
        let byte_time = port.rate.map_or(0, |rate| rate.time_for(1 << FRACTION).0 as i64);
        Self { free_at: 0, byte_time, catch_up: fine(port.catch_up()) }
    }

    /// The rest of the packet on the link goes at the new rate.
    pub(crate) fn reconfigure(&mut self, now: Nanos, new: &Self) {
        if let Some(bytes @ 0..) = (self.free_at - fine(now))
            .checked_div(self.byte_time.into())
            .filter(|_| new.byte_time != self.byte_time && self.free_at > fine(now))
        {
            self.free_at = fine(now) + bytes * i128::from(new.byte_time);
        }
        (self.byte_time, self.catch_up) = (new.byte_time, new.catch_up);
    }

    /// A packet reaches an empty queue. The time that the link stood idle is gone.
    #[inline(always)]
    pub(crate) fn on_wake(&mut self, now: Nanos) {
        self.free_at = self.free_at.max(fine(now));
    }

    /// Starts a burst of at most `packets`, unless the link is busy.
    /// Time lost to a stall is made up, but only so much.
    #[inline(always)]
    pub(crate) fn grant(&self, now: Nanos, packets: usize) -> Option<TxBudget> {
        let time = (fine(now) - self.free_at).min(self.catch_up);
        (time >= 0).then_some(TxBudget {
            time: time as i64,
            byte_time: self.byte_time,
            packets,
            spent: 0,
        })
    }

    /// Ends the burst that `grant` started at `now`.
    #[inline(always)]
    pub(crate) fn settle(&mut self, now: Nanos, grant: &TxBudget) {
        self.free_at = fine(now) - i128::from(grant.time);
    }

    pub(crate) fn pace(&self) -> ShapingRate {
        ShapingRate { byte_time: self.byte_time as u64, slack: whole(self.catch_up) }
    }

    /// For a link that other workers send on too.
    pub(crate) fn set_free_at(&mut self, time: Nanos) {
        self.free_at = fine(time);
    }

    /// Whether the link has been free for so long that it will soon lose time for good.
    #[inline(always)]
    pub(crate) fn is_underused(&self, grant: &TxBudget) -> bool {
        i128::from(grant.time) >= self.catch_up / 2
    }

    /// The first whole nanosecond at which the link is free.
    pub(crate) fn free_at(&self) -> Nanos {
        whole(self.free_at)
    }

    /// How long it is free before it [is neglected](Self::is_underused).
    pub(crate) fn patience(&self) -> Nanos {
        whole(self.catch_up / 2)
    }
}

fn whole(time: i128) -> Nanos {
    Nanos(u64::try_from(time.max(0).unsigned_abs().div_ceil(1 << FRACTION)).unwrap_or(u64::MAX))
}

impl TxBudget {
    #[inline(always)]
    pub(crate) fn is_open(&self) -> bool {
        self.time >= 0 && self.packets > 0
    }

    #[inline(always)]
    pub(crate) fn spend(&mut self, packets: usize, bytes: u64) {
        self.time -= self.byte_time * bytes as i64;
        self.packets -= packets;
        self.spent += bytes;
    }

    /// The bytes that it has been spent on.
    pub(crate) fn spent(&self) -> u64 {
        self.spent
    }

    /// A grant for some of its packets. What that is spent on must be spent here too.
    pub(crate) fn part(&self, packets: usize) -> Self {
        Self { packets, spent: 0, ..*self }
    }

    /// A packet may start while fewer bytes than this have gone before it.
    #[inline(always)]
    pub(crate) fn bytes(&self) -> u64 {
        let Ok(time) = u64::try_from(self.time) else { return 0 };
        time.checked_div(self.byte_time as u64).map_or(u64::MAX, |bytes| bytes + 1)
    }

    /// The packets that are left.
    pub(crate) fn packets(&self) -> usize {
        self.packets
    }
}

#[inline(always)]
fn fine(time: Nanos) -> i128 {
    i128::from(time.0) << FRACTION
}
