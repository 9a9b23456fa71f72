//! A change of settings, prepared on any thread and applied between two bursts.

use rustc_hash::FxHashMap;

use super::config::{ConfigError, PlaneConfig};
use crate::base::packet::Packet;
use crate::base::units::Nanos;
use crate::egress::Egress;
use crate::ingress::Tables;
use crate::ingress::tables::rule::Table;
use crate::subscribers::table::SubscriberConfig;

/// All that [`DataPlane::apply`](crate::DataPlane::apply) needs, so that it allocates nothing.
/// Afterwards this holds what the data plane gave up, to be dropped off the packet path.
#[derive(Debug)]
pub struct Update<P> {
    pub(crate) tables: Tables,
    /// For each new table, the old one of its name, and for each rule the old one of its name.
    pub(crate) counter_map: Vec<Option<(usize, Vec<Option<usize>>)>>,
    pub(crate) egresses: Vec<Egress<P>>,
    pub(crate) ageing: Nanos,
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
    /// As for [`new`](Self::new), or if workers share a port's subscribers.
    pub fn for_worker(
        old: &PlaneConfig,
        new: &PlaneConfig,
        owns: impl Fn(usize) -> bool,
    ) -> Result<Self, ConfigError> {
        if old.subscribers.iter().flat_map(|own| &own.helpers).any(|helpers| !helpers.is_empty()) {
            return Err(ConfigError::new(
                "helpers",
                "the update depends on the worker; use `Update::for_workers`",
            ));
        }
        Self::with_places(old, new, |port| owns(port).then_some(0))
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
        let place = |worker: usize, port: usize| {
            old.tx_workers(port, *owners.get(port)?).iter().position(|&own| own == worker)
        };
        (0..workers).map(|worker| Self::with_places(old, new, |port| place(worker, port))).collect()
    }

    fn with_places(
        old: &PlaneConfig,
        new: &PlaneConfig,
        place: impl Fn(usize) -> Option<usize>,
    ) -> Result<Self, ConfigError> {
        new.validate()?;
        let [before, after] = [old, new].map(|config| config.subscribers.as_ref());
        if before.zip(after).is_some_and(|(old, new)| new.roster.slots() < old.roster.slots()) {
            return Err(ConfigError::new(
                "subscribers",
                "the roster does not follow the old one; use `SubscriberTable::updated`",
            ));
        }
        let layout = |own: &SubscriberConfig| (own.ports, own.buffers, own.helpers.clone());
        let ports = || old.ports.iter().zip(&new.ports);
        let fixed = [
            ("port", old.ports.len() != new.ports.len()),
            ("subscribers", before.map(layout) != after.map(layout)),
            ("forwarding", old.forwarding != new.forwarding),
            ("size", old.bridge.size != new.bridge.size),
            ("overhead", ports().any(|(old, new)| old.overhead != new.overhead)),
            ("delay", ports().any(|(old, new)| old.delay != new.delay)),
        ];
        if let Some((key, _)) = fixed.into_iter().find(|&(_, differs)| differs) {
            return Err(ConfigError::new(
                key,
                "it cannot change while packets flow; restart to change it",
            ));
        }
        let counter_map = |table: &Table| {
            let (index, old) =
                old.tables.iter().enumerate().find(|(_, old)| old.name == table.name)?;
            let rules: FxHashMap<&str, usize> =
                old.rules.iter().map(|rule| rule.name.as_str()).zip(0..).collect();
            let named = table.rules.iter().map(|rule| rules.get(rule.name.as_str()).copied());
            Some((index, named.chain([Some(old.rules.len())]).collect()))
        };
        Ok(Self {
            tables: Tables::new(new)?,
            counter_map: new.tables.iter().map(counter_map).collect(),
            egresses: (0..new.ports.len())
                .map(|port| Egress::prepare(new, Some(old), port, place(port)))
                .collect(),
            ageing: new.bridge.ageing,
        })
    }
}
