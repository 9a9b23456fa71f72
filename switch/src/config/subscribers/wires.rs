//! `downstream` and `upstream`: the wire that the subscribers are on, or the members of their LAG, and the
//! workers of each.

use pipelines::{SubscriberConfig, SubscriberWire};

use super::KEYS;
use crate::config::device::{Device, Driver};
use crate::config::document::{Table, Value};
use crate::config::{Config, values};
use crate::util::error::Error;

/// Whether the config of this `root` names a LAG, whose members can only be wires.
pub(in crate::config) fn names_lag(root: &Table<'_>) -> Result<bool, Error> {
    let table = root.read("subscribers", |value| value.table(KEYS))?;
    Ok(table.is_some_and(|table| table.list("downstream").len() > 1))
}

/// There is at least one. `named_workers` are those of `cores`.
pub(super) fn read(
    table: &Table<'_>,
    config: &Config,
    named_workers: &[usize],
) -> Result<Vec<SubscriberWire>, Error> {
    let downstream = ports(table.require("downstream", "\"lan\"")?, config)?;
    let upstream = ports(table.require("upstream", "\"wan\"")?, config)?;
    if upstream.len() != downstream.len() {
        return Err(table.place("upstream").error(format!(
            "it names {} and `downstream` {}; name both ports of each member of the LAG",
            upstream.len(),
            downstream.len()
        )));
    }
    let is_lag = downstream.len() > 1;
    let buffers = table.read("buffers", Value::count)?;
    let mut wires = Vec::new();
    for (downstream, upstream) in downstream.into_iter().zip(upstream) {
        if is_lag && downstream ^ 1 != upstream {
            let [one, other] = [downstream, upstream].map(|port| &config.ports[port].name);
            return Err(table.place("upstream").error(format!(
                "{other:?} and {one:?} are not the ends of one wire; list each member's two \
                 [[port]] tables in a row, from the first on, and name the members in one order \
                 here and under `downstream`"
            )));
        }
        let mut wire = SubscriberWire::new(downstream, upstream);
        wire.buffers = [buffers; 2];
        wire.helpers = [
            helpers(config, named_workers, upstream, downstream)?,
            helpers(config, named_workers, downstream, upstream)?,
        ];
        wires.push(wire);
    }
    Ok(wires)
}

/// What may keep a LAG of these `wires` from staying up, or from noticing a failure.
pub(super) fn lag_warnings(wires: &[SubscriberWire], config: &Config) -> Vec<&'static str> {
    let mut warnings = Vec::new();
    let mut members = wires.iter().flat_map(|wire| wire.ports);
    if members.any(|port| config.ports[port].vlan.is_some()) {
        warnings.push("LACP and micro-BFD have no VLAN tag, so they cannot cross a member that has a `vlan`; give each member devices of its own");
    }
    // A config with any trunk may not have that key.
    let has_trunk = config.ports.iter().any(|port| port.vlan.is_some());
    if !config.propagate_link && !has_trunk {
        warnings.push("when a member of the LAG fails, the router at its other end goes on sending until LACP or BFD times out; set `propagate_link = true`");
    }
    let has_no_class = |wire: &SubscriberWire| {
        wire.ports.iter().any(|&port| config.plane.ports[port].classes.is_empty())
    };
    if wires.iter().any(has_no_class) {
        warnings.push("a flood to an address of no subscriber could drop LACP and micro-BFD, and so take a member out of the LAG; set `control_lane = true`");
    }
    warnings
}

/// One port's name, or a list of them.
fn ports(value: &Value<'_>, config: &Config) -> Result<Vec<usize>, Error> {
    let list = value.list();
    let most = SubscriberConfig::MAX_MEMBERS;
    if !(1..=most).contains(&list.len()) {
        return Err(value.error(format!("name one port, or the members of a LAG, up to {most}")));
    }
    let names = config.port_names();
    list.iter().map(|value| value.parse(|word| values::port(word, &names))).collect()
}

/// The workers that share the subscribers of the port `egress` with its owner. Unless any are
/// `named`, they are those that read the port `ingress`.
fn helpers(
    config: &Config,
    named: &[usize],
    ingress: usize,
    egress: usize,
) -> Result<Vec<usize>, Error> {
    let placement = config.placement();
    let receivers = &placement[ingress].rx;
    // One worker that only receives is no reason to split a port, and `tx_cores` have the last word.
    if named.is_empty() && (receivers.len() == 1 || config.ports[egress].tx_cores.len() > 1) {
        return Ok(Vec::new());
    }
    let mut helpers = if named.is_empty() { receivers.clone() } else { named.to_vec() };
    helpers.retain(|&worker| worker != placement[egress].tx);

    let port = &config.ports[egress];
    if !helpers.is_empty() && matches!(port.device, Device::Interface(_, Driver::AfXdp)) {
        let message = "with AF_XDP only one worker can send; use the driver af_packet";
        return Err(port.device_place.error(message));
    }
    Ok(helpers)
}
