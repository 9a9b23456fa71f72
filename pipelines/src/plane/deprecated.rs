//! The names that earlier releases gave to public items. Programs that use them still compile.

use super::{DataPlane, PlaneConfig, Update};
use crate::base::{ConfigError, Nanos, Packet};
use crate::subscribers::{Subscriber, SubscriberTable, TopTalkers};

/// The earlier name of [`SubscriberTable`].
#[deprecated(note = "renamed to `SubscriberTable`")]
pub type Roster = SubscriberTable;

/// The earlier name of [`TopTalkers`].
#[deprecated(note = "renamed to `TopTalkers`")]
pub type Survey = TopTalkers;

impl SubscriberTable {
    /// The earlier name of [`updated`](Self::updated).
    ///
    /// # Errors
    /// As for [`updated`](Self::updated).
    #[deprecated(note = "renamed to `updated`")]
    pub fn followed_by(&self, list: Vec<Subscriber>) -> Result<Self, ConfigError> {
        self.updated(list)
    }
}

impl PlaneConfig {
    /// The earlier name of [`tx_workers`](Self::tx_workers).
    #[deprecated(note = "renamed to `tx_workers`")]
    pub fn senders(&self, port: usize, owner: usize) -> Vec<usize> {
        self.tx_workers(port, owner)
    }
}

impl<P: Packet> DataPlane<P> {
    /// The earlier name of [`poll_handoff`](Self::poll_handoff).
    #[deprecated(note = "renamed to `poll_handoff`")]
    pub fn collect(&mut self, port: usize, now: Nanos) -> u64 {
        self.poll_handoff(port, now)
    }

    /// The earlier name of [`scan_top_talkers`](Self::scan_top_talkers).
    #[deprecated(note = "renamed to `scan_top_talkers`")]
    pub fn survey(&mut self, top: &mut TopTalkers) -> bool {
        self.scan_top_talkers(top)
    }

    /// Does what [`try_apply`](Self::try_apply) does, but cannot tell if the update was refused.
    #[deprecated(note = "it cannot report an update that does not fit; use `try_apply`")]
    pub fn apply(&mut self, now: Nanos, update: &mut Update<P>) {
        let _ = self.try_apply(now, update);
    }
}
