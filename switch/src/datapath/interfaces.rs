//! Whether a kernel interface can be a port, and whether AF_XDP can run on it.

use dpdk_bindings::Interface;

use super::frame::FRAMING;
use crate::nic::queues::XDP_MAX_NIC_FRAME;

/// An AF_XDP buffer, with all its headers, must fit a page.
const XDP_MAX_MTU: u32 = 3200;
const XDP_MAX_NIC_MTU: u32 = XDP_MAX_NIC_FRAME - FRAMING;

/// With `propagate_link` the switch sets its interfaces up and down itself. One that is down may
/// then be so because a switch was killed while it held it.
pub(crate) fn find(name: &str, propagate_link: bool) -> Result<Interface, String> {
    let interface = Interface::find(name).map_err(|_| {
        format!("there is no interface {name:?}; `ip link` lists them, and --wait waits for one that comes later")
    })?;
    if !interface.is_ethernet {
        return Err(format!("{name} is not an Ethernet interface; use a NIC, a veth or a tap"));
    }
    if propagate_link {
        // This changes nothing, and shows that we may.
        interface
            .set_up(interface.is_up)
            .map_err(|error| format!("{error}; `propagate_link` needs root or CAP_NET_ADMIN"))?;
    } else if !interface.is_up {
        return Err(format!("{name} is down; run `ip link set {name} up`"));
    }
    Ok(interface)
}

pub(crate) fn is_nic(interface: &Interface) -> bool {
    interface.bus.contains(':')
}

/// A veth stops its peer's segmentation offload while it has an XDP program, and a NIC stops merging.
/// Other interfaces pass on merged frames, which only AF_PACKET can take.
pub(crate) fn merged_frames(interface: &Interface) -> Option<String> {
    (interface.driver != "veth" && !is_nic(interface)).then(|| {
        format!(
            "AF_XDP loses the frames of segmentation offload on {}; run `ethtool -K IFACE tso off gso off \
             tx-udp-segmentation off` on each host that sends to it",
            interface.name
        )
    })
}

/// XDP sees a frame only after the NIC has taken its tag out.
pub(crate) fn stripped_tags(interface: &Interface) -> Option<String> {
    let name = &interface.name;
    (is_nic(interface) && interface.strips_vlan_tags).then(|| {
        format!("AF_XDP would lose the VLAN tags of {name}; run `ethtool -K {name} rxvlan off`")
    })
}

/// The settings of a NIC that keep it from being a wire with its queue in the AQM's sight.
pub(crate) fn warnings(interface: &Interface) -> Vec<String> {
    let name = &interface.name;
    let mut warnings = Vec::new();
    if interface.obeys_pause {
        warnings.push(format!(
            "{name} obeys pause frames, which hold packets where the AQM cannot see them; \
             run `ethtool -A {name} rx off tx off`"
        ));
    }
    if interface.driver == "i40e" {
        warnings.push(format!(
            "the firmware of {name} keeps LLDP frames for itself, unless you have run \
             `ethtool --set-priv-flags {name} disable-fw-lldp on`"
        ));
    }
    warnings
}

/// `mtu` is the largest of all ports, whose buffers come from one pool.
pub(crate) fn xdp_obstacle(interface: &Interface, port_mtu: u32, mtu: u32) -> Option<String> {
    if !dpdk_bindings::xdp_is_permitted() {
        Some("this process may not use AF_XDP; run it as root on a kernel with XDP sockets".into())
    } else if mtu > XDP_MAX_MTU {
        Some(format!(
            "AF_XDP cannot carry an MTU of {mtu}; keep every port's at {XDP_MAX_MTU} or below"
        ))
    } else if is_nic(interface) && port_mtu > XDP_MAX_NIC_MTU {
        Some(format!(
            "on a NIC, AF_XDP cannot carry an MTU of {port_mtu}; keep it at {XDP_MAX_NIC_MTU} or below"
        ))
    } else if dpdk_bindings::xdp_program(interface).is_some_and(|name| name != "xsk_def_prog") {
        // DPDK removes whatever program it finds. That one is only what a killed switch left.
        Some(format!(
            "the interface has an XDP program; remove it with `ip link set {} xdp off`",
            interface.name
        ))
    } else if interface.rx_queues > 1 {
        let name = &interface.name;
        let queues = interface.rx_queues;
        Some(format!(
            "AF_XDP would see one of {queues} receive queues; leave one with `ethtool -L {name} combined 1`"
        ))
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nic_that_strips_tags_obeys_pause_or_keeps_lldp_is_named_with_its_remedy() {
        let mut nic = Interface::find("lo").unwrap();
        nic.strips_vlan_tags = true;
        assert_eq!((stripped_tags(&nic), warnings(&nic)), (None, Vec::new()));

        nic.bus = "0000:03:00.0".into();
        nic.driver = "i40e".into();
        nic.obeys_pause = true;
        assert!(stripped_tags(&nic).unwrap().contains("`ethtool -K lo rxvlan off`"));
        let [pause, lldp] = &warnings(&nic)[..] else { panic!() };
        assert!(
            pause.contains("`ethtool -A lo rx off tx off`") && lldp.contains("disable-fw-lldp")
        );
    }
}
