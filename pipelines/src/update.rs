//! A change of settings, prepared on any thread and applied between two bursts.

use rustc_hash::FxHashMap;

use crate::egress::Egress;
use crate::hash::Hasher;
use crate::ingress::Tables;
use crate::{ConfigError, Nanos, Packet, PlaneConfig, Table};

/// All that [`DataPlane::apply`](crate::DataPlane::apply) needs, so that it allocates nothing.
/// Afterwards this holds what the data plane gave up, to be dropped off the packet path.
#[derive(Debug)]
pub struct Update<P> {
    pub(crate) tables: Tables,
    /// For each new table, the old one of its name, and for each rule the old one of its name.
    pub(crate) heritage: Vec<Option<(usize, Vec<Option<usize>>)>>,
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
    /// As for [`new`](Self::new).
    pub fn for_worker(
        old: &PlaneConfig,
        new: &PlaneConfig,
        owns: impl Fn(usize) -> bool,
    ) -> Result<Self, ConfigError> {
        new.validate()?;
        let ports = || old.ports.iter().zip(&new.ports);
        let fixed = [
            ("port", old.ports.len() != new.ports.len()),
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
        let heritage = |table: &Table| {
            let (index, old) =
                old.tables.iter().enumerate().find(|(_, old)| old.name == table.name)?;
            let rules: FxHashMap<&str, usize> =
                old.rules.iter().map(|rule| rule.name.as_str()).zip(0..).collect();
            let named = table.rules.iter().map(|rule| rules.get(rule.name.as_str()).copied());
            Some((index, named.chain([Some(old.rules.len())]).collect()))
        };
        Ok(Self {
            tables: Tables::new(new)?,
            heritage: new.tables.iter().map(heritage).collect(),
            egresses: new
                .ports
                .iter()
                .enumerate()
                .map(|(index, port)| {
                    Egress::new(port, Hasher::new(old.seed), new.overload_hold, owns(index))
                })
                .collect(),
            ageing: new.bridge.ageing,
        })
    }
}
