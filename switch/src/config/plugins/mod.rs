//! Your own AQMs and pipeline stages, under names that a config can use.
//!
//! Register each at the start of your program's `main`, and then call [`main`](crate::main). A plug-in has
//! *keys*, each a name and its default, which a config sets beside the plug-in's name.

mod keys;
#[doc(hidden)]
pub mod registry;

use pipelines::{CustomAqm, Stage};

pub use self::keys::{Keys, PluginError};
use self::registry::{AqmName, DUAL_AQMS, SINGLE_AQMS, STAGES, check_free};
use super::{link, port};

/// The keys of a queue that the data plane goes by under any AQM, so that no plug-in may have them.
const SHARED_QUEUE_KEYS: &[&str] = &[
    "aqm",
    "tc",
    "preset",
    "limit",
    "limit_packets",
    "l4s",
    "ecn",
    "any_ect",
    "flow_aware_ce",
    "scheduler",
    "classic_share",
    "time_shift",
];

/// Each key of a plug-in, with its default.
pub type Defaults = &'static [(&'static str, &'static str)];

/// Registers an AQM for one queue, as `aqm = "NAME"`. `make` reads its keys, and each queue gets a copy
/// of the result.
///
/// # Errors
/// If its name or one of its keys is taken, or `make` refuses the defaults.
pub fn register_aqm<A: CustomAqm + Clone + 'static>(
    name: &'static str,
    keys: Defaults,
    make: fn(&Keys) -> Result<A, PluginError>,
) -> Result<(), PluginError> {
    check_aqm(name, keys)?;
    SINGLE_AQMS.add(name, keys, make, |aqm| Box::new(aqm))
}

/// The same for an AQM that has L and C, with a DualQ's classifier and scheduler.
///
/// # Errors
/// As for [`register_aqm`].
pub fn register_dualq_aqm<A: CustomAqm + Clone + 'static>(
    name: &'static str,
    keys: Defaults,
    make: fn(&Keys) -> Result<A, PluginError>,
) -> Result<(), PluginError> {
    check_aqm(name, keys)?;
    DUAL_AQMS.add(name, keys, make, |aqm| Box::new(aqm))
}

/// Registers a stage, as the `name` of a `[[stage]]`. `make` reads its keys, and each worker gets a copy
/// of the result.
///
/// # Errors
/// As for [`register_aqm`].
pub fn register_stage<S: Stage + Clone + 'static>(
    name: &'static str,
    keys: Defaults,
    make: fn(&Keys) -> Result<S, PluginError>,
) -> Result<(), PluginError> {
    check_free(name, keys, &[], &["name"])?;
    STAGES.add(name, keys, make, |stage| Box::new(stage))
}

/// `twolane set` takes the keys of a port and its link together with those of its queue.
fn check_aqm(name: &'static str, keys: Defaults) -> Result<(), PluginError> {
    let names: Vec<&str> = AqmName::all().iter().map(|aqm| aqm.name).collect();
    check_free(name, keys, &names, &[SHARED_QUEUE_KEYS, port::KEYS, link::KEYS].concat())
}
