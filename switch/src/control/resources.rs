//! Fits a changed config to what a running switch cannot change: its devices and its pool.

use pipelines::{PortConfig, Rate};

use crate::config::Config;
use crate::util::error::Error;

/// How a port was opened, and the rate of its link if it is physical.
#[derive(Clone)]
pub(crate) struct PortResources {
    pub(crate) settings: PortConfig,
    pub(crate) link_rate: Option<Rate>,
    /// A virtual NIC's rate is only a default, and no limit.
    pub(crate) has_nominal_speed: bool,
}

/// The first difference between two configs that only a restart could make.
pub(crate) fn needs_restart(old: &Config, new: &Config) -> Option<String> {
    if old.port_names() != new.port_names() {
        return Some("the ports, their names or their order".into());
    }
    let dpdk =
        |config: &Config| (config.cores(), config.dpdk.eal_args.clone(), config.dpdk.busy_poll);
    if dpdk(old) != dpdk(new) {
        return Some("[dpdk]".into());
    }
    if old.propagate_link != new.propagate_link {
        return Some("`propagate_link`".into());
    }
    let rings = |config: &Config| -> Vec<_> {
        config.ports.iter().map(|port| (port.rx_ring, port.tx_ring)).collect()
    };
    if rings(old) != rings(new) {
        return Some("`rx_ring` and `tx_ring`".into());
    }
    let layout = |config: &Config| {
        config.plane.subscribers.as_ref().map(|own| (own.ports, own.buffers, own.helpers.clone()))
    };
    if layout(old) != layout(new) {
        return Some("[subscribers], but for its `file`,".into());
    }
    if old.placement() != new.placement() {
        return Some("`rx_cores` and `tx_core`".into());
    }
    let (_, moved) =
        old.ports.iter().zip(&new.ports).find(|(old, new)| old.device != new.device)?;
    Some(format!("the device or the driver of port {:?}", moved.name))
}

/// The config that the data plane is to run on. Limits that were left to their defaults are kept
/// within the buffers that the pool has for them, with a warning.
pub(crate) fn clamp_to_resources(
    requested: &Config,
    resources: &[PortResources],
    warnings: &mut Vec<String>,
) -> Result<Config, Error> {
    let mut config = requested.clone();
    for (index, ((own, port), PortResources { settings: first, link_rate, has_nominal_speed })) in
        config.ports.iter_mut().zip(&mut config.plane.ports).zip(resources).enumerate()
    {
        let say = |message: String| format!("port {:?}: {message}", own.name);
        if own.sets_mtu && port.mtu != first.mtu {
            return Err(Error::Input(say(
                "mtu: it cannot change while packets flow; restart to change it".into(),
            )));
        }
        (port.mtu, port.max_frame, port.tag_is_free) =
            (first.mtu, first.max_frame, first.tag_is_free);
        if !own.sets_rate {
            port.rate = *link_rate;
        }
        // At no more than the link's rate, the NIC's ring holds no more than the shaper's catch-up.
        if let Some((rate, link)) = port.rate.zip(*link_rate)
            && rate > link
            && !has_nominal_speed
        {
            port.rate = Some(link);
            warnings.extend((rate.bits_per_second() / 1001 > link.bits_per_second() / 1000).then(
                || say(format!("its link is slower than {rate}, so it is shaped to {link}")),
            ));
        }
        if port.delay_limit.is_none()
            && port.delay_limit() > first.delay_limit()
            && port.delay == first.delay
        {
            port.delay_limit = Some(first.delay_limit());
            warnings.push(say(format!(
                "the delay line stays at {} packets until a restart",
                first.delay_limit()
            )));
        }
        let is_shared = requested.plane.tx_workers(index, 0).len() > 1;
        if is_shared && port.delay_limit() > first.delay_limit() && port.delay == first.delay {
            return Err(Error::Input(say(
                "delay_limit: with several workers it cannot grow; restart to raise it".into(),
            )));
        }
        let room = first.capacity().saturating_sub(port.delay_limit().into()) as u32;
        let (packets, needed) =
            (port.queue.limit_packets(port.rate), port.capacity() - u64::from(port.delay_limit()));
        if port.capacity() > first.capacity() && port.delay == first.delay {
            let most = room / (needed / u64::from(packets.max(1))).max(1) as u32;
            if port.queue.limit_packets.is_some() || most == 0 {
                let message = format!(
                    "it would hold {} packets, and has buffers for {}; lower `limit_packets` or `delay_limit`, or restart",
                    port.capacity(),
                    first.capacity()
                );
                return Err(Error::Input(say(message)));
            }
            port.queue.limit_packets = Some(most);
            warnings.push(say(format!(
                "the queue holds {most} packets instead of {packets} until a restart"
            )));
        }
        port.validate().map_err(|error| Error::Input(say(error.to_string())))?;
        (own.sets_rate, own.sets_mtu) = (true, true);
    }
    Ok(config)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::datapath::setup::link_rate;
    use crate::nic::Family;

    #[test]
    fn only_a_speed_that_is_a_real_links_caps_the_rate() {
        let text = "port = [{ name = 'a', device = '03:00.0', rate = '25gbit', queue.limit_packets = 900 },
                            { name = 'b', device = '03:00.1', queue.limit_packets = 900 }]";
        let config = Config::from_bytes("c.toml", text.as_bytes()).unwrap();
        // Both drivers report 10G.
        for (driver, expected) in [("net_ixgbe", 9_998_000_000), ("net_vmxnet3", 25_000_000_000)] {
            let resources_of = |settings: &PortConfig| PortResources {
                settings: settings.clone(),
                link_rate: link_rate(10_000),
                has_nominal_speed: Family::of_driver(driver).unwrap().has_nominal_speed,
            };
            let resources: Vec<PortResources> =
                config.plane.ports.iter().map(resources_of).collect();
            let ports =
                clamp_to_resources(&config, &resources, &mut Vec::new()).unwrap().plane.ports;
            assert_eq!(ports[0].rate, Rate::from_bits_per_second(expected));
            assert_eq!(ports[1].rate, Rate::from_bits_per_second(9_998_000_000));
        }
    }
}
