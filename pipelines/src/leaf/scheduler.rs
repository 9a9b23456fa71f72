//! Chooses between the two queues (RFC 9332 §4.2.2): weighted round robin, or a time-shifted FIFO.

use super::ring::Class;
use crate::aqm::backlog::Backlog;
use crate::base::units::Nanos;

const WHOLE: f64 = 10_000.0;

#[derive(Debug)]
pub(crate) struct WrrParams {
    /// What one byte sent from each queue adds to Classic's credit.
    credit_per_byte: [i64; 2],
    /// The credit on an idle link: enough in L's favour that a short burst never waits for C.
    initial: i64,
}

impl WrrParams {
    pub(crate) fn new(classic_share: f64, mtu: u32) -> Self {
        let classic = (classic_share * WHOLE).round() as i64;
        let l4s = WHOLE as i64 - classic;
        Self { credit_per_byte: [classic, -l4s], initial: (classic - l4s).min(0) * i64::from(mtu) }
    }
}

/// Classic's credit, which moves only while both queues hold packets.
#[derive(Debug, Default)]
pub(crate) struct Wrr(i64);

impl Wrr {
    pub(crate) fn new(params: &WrrParams) -> Self {
        Self(params.initial)
    }

    /// The queue to serve when both hold packets.
    #[inline(always)]
    pub(crate) fn choose(&self) -> Class {
        if self.0 <= 0 { Class::L } else { Class::C }
    }

    /// `class` is chosen for as long as it has sent fewer bytes than this.
    #[inline(always)]
    pub(crate) fn turn(&self, params: &WrrParams, class: Class) -> u64 {
        let lead = if class == Class::L { -self.0 } else { self.0 - 1 };
        let Ok(lead) = u64::try_from(lead) else { return 0 };
        let cost = params.credit_per_byte[class as usize].unsigned_abs();
        lead.checked_div(cost).map_or(u64::MAX, |bytes| bytes + 1)
    }

    /// So many bytes were sent while the other queue waited.
    #[inline(always)]
    pub(crate) fn on_contended_send(&mut self, params: &WrrParams, class: Class, bytes: u64) {
        self.0 += params.credit_per_byte[class as usize] * bytes as i64;
    }
}

/// The queue to serve when both hold packets: Figure 10, lines 28 to 33.
#[inline(always)]
pub(crate) fn time_shifted_fifo(lanes: &impl Backlog, shift: Nanos) -> Class {
    let [l, c] = Class::ALL.map(|class| lanes.head_arrival(class).unwrap_or(Nanos::MAX));
    if l <= c + shift { Class::L } else { Class::C }
}
