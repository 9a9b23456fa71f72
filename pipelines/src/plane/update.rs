//! A change of settings, prepared on any thread and applied between two bursts.

use super::{Forwarding, PlaneConfig};
use crate::base::{ConfigError, Hasher, Nanos, Packet, ShardId};
use crate::egress::{EgressConfig, EgressUpdate, PortConfig};
use crate::ingress::{LiveRules, Meter, PipelineUpdate};

/// All that [`DataPlane::try_apply`](crate::DataPlane::try_apply) needs, so that it allocates nothing.
/// Afterwards this holds what the data plane gave up, to be dropped off the packet path.
#[derive(Debug)]
pub struct Update<P> {
    pub(super) pipeline: PipelineUpdate,
    pub(super) egresses: Vec<EgressUpdate<P>>,
    pub(super) forwarding: Forwarding,
    pub(super) ageing: Nanos,
    pub(super) counts_handshakes: bool,
    pub(super) is_applied: bool,
}

/// Why a data plane refused an [`Update`]. The data plane has not changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum UpdateError {
    /// The update has been applied before.
    #[error("the update has been applied already; prepare a new one")]
    AlreadyApplied,
    /// The update's `old` config differs from the data plane's in its ports or subscribers.
    #[error("the update was prepared from another config; prepare it from the one that is running")]
    OtherConfig,
    /// The update lacks the queues of a port that this data plane transmits on.
    #[error("the update was prepared for another worker; give each worker its own")]
    OtherWorker,
    /// A [`SubscriberUpdate`](crate::SubscriberUpdate) needs memory that the data plane has not kept. Give the table
    /// [spare room](crate::SubscriberTable::with_spare_room), and every worker an [`Update`].
    #[error("there is no room for this subscriber's change; update the whole config")]
    NoRoom,
}

impl<P: Packet> Update<P> {
    /// Prepares the change from `old`, which the data plane runs on, to `new`. The seed stays.
    ///
    /// # Errors
    /// A setting that cannot work, or that only a new data plane can have.
    pub fn new(old: &PlaneConfig, new: &PlaneConfig) -> Result<Self, ConfigError> {
        Self::for_worker(old, new, |_| true)
    }

    /// The same for one of [several workers](crate::DataPlane::for_workers), given the ports that it `owns`.
    ///
    /// # Errors
    /// As for [`new`](Self::new), or if a port has helpers, or if the workers would have to share a new
    /// meter or a LAG.
    pub fn for_worker(
        old: &PlaneConfig,
        new: &PlaneConfig,
        owns: impl Fn(usize) -> bool,
    ) -> Result<Self, ConfigError> {
        let message = "the update depends on the other workers; use `Update::for_workers`";
        if (0..old.ports.len()).any(|port| !old.helpers(port).is_empty()) {
            return Err(ConfigError::new("helpers", message));
        }
        let is_new = |meter: &Meter| !old.meters.iter().any(|old| old.has_buckets_of(meter));
        let owns_all = (0..old.ports.len()).all(&owns);
        if new.meters.iter().any(is_new) && !owns_all {
            return Err(ConfigError::new("meter", message));
        }
        let has_lag = old.subscribers.as_ref().is_some_and(|all| !all.lag.is_empty());
        if has_lag && !owns_all {
            return Err(ConfigError::new("subscribers", message));
        }
        let shard_of = |_, port| owns(port).then_some(ShardId::OWNER);
        Ok(Self::for_shards(old, new, 1, shard_of)?.swap_remove(0))
    }

    /// One for each worker, with the arguments that [built](crate::DataPlane::for_workers) their data planes.
    ///
    /// # Errors
    /// As for [`new`](Self::new).
    pub fn for_workers(
        old: &PlaneConfig,
        new: &PlaneConfig,
        workers: usize,
        owners: &[usize],
    ) -> Result<Vec<Self>, ConfigError> {
        Self::for_shards(old, new, workers, |worker, port| {
            old.shard_of(port, *owners.get(port)?, worker)
        })
    }

    /// `shard_of` gives a worker's shard of a port, if it has one.
    fn for_shards(
        old: &PlaneConfig,
        new: &PlaneConfig,
        workers: usize,
        shard_of: impl Fn(usize, usize) -> Option<ShardId>,
    ) -> Result<Vec<Self>, ConfigError> {
        let egresses = checked_egresses(old, new)?;
        let hasher = Hasher::new(old.seed);
        let pipelines =
            PipelineUpdate::for_workers(&old.pipeline(), &new.pipeline(), workers, hasher)?;
        let for_worker = |(worker, pipeline)| {
            let egress = |port: usize| {
                let [old, new] = &egresses[port];
                EgressUpdate::new(Some(old), new, shard_of(worker, port), hasher)
            };
            Self {
                pipeline,
                egresses: (0..new.ports.len()).map(egress).collect(),
                forwarding: new.forwarding,
                ageing: new.bridge.ageing,
                counts_handshakes: new.counts_handshakes,
                is_applied: false,
            }
        };
        Ok(pipelines.into_iter().enumerate().map(for_worker).collect())
    }

    /// Has these `rules`, which are [for the new config](LiveRules::updated), take effect with the change.
    /// Without them, a data plane keeps its live rules only if the names of its tables, meters and
    /// classes stay, and the delays of its rules.
    ///
    /// # Errors
    /// Rules for another config.
    pub fn set_live_rules(&mut self, rules: &LiveRules) -> Result<(), UpdateError> {
        if self.pipeline.set_live_rules(rules) { Ok(()) } else { Err(UpdateError::OtherConfig) }
    }
}

/// Each port's old and new settings, if the change can be made.
fn checked_egresses<'a>(
    old: &'a PlaneConfig,
    new: &'a PlaneConfig,
) -> Result<Vec<[EgressConfig<'a>; 2]>, ConfigError> {
    new.validate()?;
    if let (Some(old), Some(new)) = (&old.subscribers, &new.subscribers)
        && !new.follows(old)
    {
        let message = "the table does not follow the old one; use `SubscriberTable::updated`";
        return Err(ConfigError::new("subscribers", message));
    }
    if let Some(key) = changed_fixed_key(old, new) {
        let message = "it cannot change while packets flow; restart to change it";
        return Err(ConfigError::new(key, message));
    }
    Ok(old.egresses().into_iter().zip(new.egresses()).map(<[_; 2]>::from).collect())
}

/// The first setting that differs, among those that only a new data plane can change.
fn changed_fixed_key(old: &PlaneConfig, new: &PlaneConfig) -> Option<&'static str> {
    let keeps_subscriber_layout = match (&old.subscribers, &new.subscribers) {
        (Some(old), Some(new)) => old.has_layout_of(new),
        (None, None) => true,
        _ => false,
    };
    let ports = || old.ports.iter().zip(&new.ports);
    let trunk_of = |port: &PortConfig| port.trunk.map(|trunk| trunk.device);
    if old.ports.len() != new.ports.len() {
        Some("port")
    } else if !keeps_subscriber_layout {
        Some("subscribers")
    } else if old.forwarding != new.forwarding {
        Some("forwarding")
    } else if old.bridge.size != new.bridge.size {
        Some("size")
    } else if ports().any(|(old, new)| old.helpers != new.helpers) {
        Some("helpers")
    } else if ports().any(|(old, new)| trunk_of(old) != trunk_of(new)) {
        Some("trunk")
    } else if ports().any(|(old, new)| old.framing().overhead != new.framing().overhead) {
        Some("overhead")
    } else if ports().any(|(old, new)| old.framing() != new.framing()) {
        Some("framing")
    } else {
        None
    }
}
