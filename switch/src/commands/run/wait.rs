//! `run --wait`: for interfaces that are given to a container only after it has started.

use std::time::{Duration, Instant};

use dpdk_bindings::Interface;
use pipelines::Nanos;

use super::signals::{Signal, Signals};
use crate::config::Config;
use crate::config::device::Device;
use crate::datapath;
use crate::util::error::Error;

const PAUSE: Nanos = Nanos::from_millis(100);
/// Once one member of a LAG is there, the others are waited for only so long.
const FOR_OTHER_MEMBERS: Duration = Duration::from_secs(5);

/// Waits until every kernel interface is up, and has stayed as it is for a moment: a tool may set the
/// MTU last. After `limit` it returns all the same, and opening the port says what is wrong.
pub(super) fn for_interfaces(
    config: &Config,
    limit: Nanos,
    signals: &Signals,
) -> Result<(), Error> {
    let kernels = config.ports.iter().filter(|port| matches!(port.device, Device::Interface(..)));
    let names: Vec<&str> = kernels.map(|port| port.device.name()).collect();
    let state = |name: &&str| {
        let interface = Interface::find(name).ok()?;
        // With `propagate_link`, the switch sets it up.
        (interface.is_up || config.propagate_link).then_some((interface.index, interface.mtu))
    };
    let start = Instant::now();
    let mut before = Vec::new();
    let mut announced = String::new();
    let mut dispensable_since = None;
    loop {
        let now: Vec<_> = names.iter().map(state).collect();
        let absent = names.iter().zip(&now).filter(|(_, state)| state.is_none());
        let absent = absent.map(|(&name, _)| name).collect::<Vec<_>>().join(", ");
        if (absent.is_empty() && now == before) || start.elapsed().as_nanos() >= limit.0.into() {
            return Ok(());
        }
        let dispensable = datapath::absent::ports(config);
        let is_dispensable =
            |name: &str| dispensable.iter().any(|&port| config.ports[port].device.name() == name);
        let can_start = !dispensable.is_empty()
            && names.iter().zip(&now).all(|(name, state)| state.is_some() || is_dispensable(name));
        dispensable_since = can_start.then(|| dispensable_since.unwrap_or_else(Instant::now));
        if dispensable_since.is_some_and(|since| since.elapsed() >= FOR_OTHER_MEMBERS) {
            return Ok(());
        }
        if !absent.is_empty() && absent != announced {
            tracing::info!("waiting for {absent} to appear and come up");
        }
        if let Some(Signal::Stop) = signals.wait(PAUSE) {
            return Err(Error::Runtime("stopped while waiting for the interfaces".into()));
        }
        before = now;
        announced = absent;
    }
}
