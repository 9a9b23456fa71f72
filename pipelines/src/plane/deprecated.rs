//! The names that earlier releases gave to public items. Programs that use them still compile.

#![allow(deprecated)]

use super::DataPlane;
use super::config::{ConfigError, PlaneConfig};
use crate::base::packet::Packet;
use crate::base::units::Nanos;
use crate::subscribers::table::{Subscriber, SubscriberTable};
use crate::subscribers::top_talkers::TopTalkers;

/// Deprecated: use [`ForwardReason`](crate::ForwardReason).
// A type alias could carry `#[deprecated]`, but would break `use pipelines::Path::Wire`.
#[doc(no_inline)]
pub use crate::ingress::ForwardReason as Path;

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
    pub fn survey(&mut self, survey: &mut Survey) -> bool {
        self.scan_top_talkers(survey)
    }
}
