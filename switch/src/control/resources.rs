//! Fits a changed config to what a running switch cannot change: its devices and its pool.

use pipelines::{Framing, PortConfig, QueueConfig, Rate, SubscriberConfig};

use crate::config::{Config, Port};
use crate::datapath::frame::ETHERNET_HEADER;
use crate::datapath::setup::{PortSetup, Room};
use crate::util::error::Error;

/// Ethernet's FCS, preamble and gap.
const ON_WIRE: u32 = 24;
/// A transmit ring that is full of shorter frames than this empties within about the shaper's catch-up.
const HARMLESS_FRAME: u32 = 240;

/// The rate, by `framing`, at which frames of `len` bytes fill a `link`. It is never above the link's own.
fn rate_that_fills(link: Rate, framing: Framing, len: u32) -> Rate {
    let charged = u64::from(framing.charge(len).min(len + ON_WIRE));
    let bits = link.bits_per_second() * charged / u64::from(len + ON_WIRE);
    // Whole kbit/s read better in a message.
    Rate::from_bits_per_second(bits / 1000 * 1000).unwrap_or(link)
}

/// A link's rate is a little below its speed. To ask for that speed deserves no warning.
fn is_well_above(rate: Rate, link: Rate) -> bool {
    rate.bits_per_second() / 1001 > link.bits_per_second() / 1000
}

/// How a port was opened, and the rate of its link if it is physical.
#[derive(Clone)]
pub(crate) struct PortResources {
    pub(crate) settings: PortConfig,
    pub(crate) room: Room,
    pub(crate) link_rate: Option<Rate>,
    /// A virtual NIC's rate is only a default, and no limit.
    pub(crate) has_nominal_speed: bool,
}

/// The first difference between two configs that only a restart could make.
pub(crate) fn needs_restart(old: &Config, new: &Config) -> Option<String> {
    if old.port_names() != new.port_names() {
        return Some("the ports, their names or their order".into());
    }
    let dpdk = |config: &Config| {
        (config.cores(), config.dpdk.eal_args.clone(), config.dpdk.busy_poll, config.dpdk.spin())
    };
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
    let layout = |config: &Config| config.plane.subscribers.as_ref().map(SubscriberConfig::wires);
    if layout(old) != layout(new) {
        return Some("[subscribers] with its ports, `buffers` and `cores`".into());
    }
    if old.placement() != new.placement() {
        return Some("`rx_cores`, `tx_core` and `tx_cores`".into());
    }
    let ports = || old.ports.iter().zip(&new.ports);
    if let Some((_, moved)) = ports().find(|(old, new)| old.vlan != new.vlan) {
        return Some(format!("the VLAN of port {:?}", moved.name));
    }
    let (_, moved) = ports().find(|(old, new)| old.device != new.device)?;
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
    for (index, resources) in resources.iter().enumerate() {
        let port = &mut config.ports[index];
        let is_shared = requested.plane.tx_workers(index, 0).len() > 1;
        let mut of_port = Vec::new();
        let outcome =
            resources.clamp(port, &mut config.plane.ports[index], is_shared, &mut of_port);
        let named = |message: String| format!("port {:?}: {message}", port.name);
        warnings.extend(of_port.into_iter().map(named));
        outcome.map_err(|message| Error::Input(named(message)))?;
        port.sets_rate = true;
        port.sets_mtu = true;
    }
    Ok(config)
}

impl PortResources {
    pub(crate) fn of(setup: &PortSetup<'_>) -> Self {
        Self {
            settings: setup.settings.clone(),
            room: setup.room(),
            link_rate: setup.link_rate,
            has_nominal_speed: setup.has_nominal_speed,
        }
    }

    /// `is_shared` says whether several workers queue for the port.
    fn clamp(
        &self,
        port: &Port,
        settings: &mut PortConfig,
        is_shared: bool,
        warnings: &mut Vec<String>,
    ) -> Result<(), String> {
        let opened = &self.settings;
        if port.sets_mtu && settings.mtu != opened.mtu {
            return Err("mtu: it cannot change while packets flow; restart to change it".into());
        }
        settings.mtu = opened.mtu;
        settings.max_frame = opened.max_frame;
        settings.tag_is_free = opened.tag_is_free;
        settings.helpers.clone_from(&opened.helpers);
        if !port.sets_rate {
            settings.rate = self.link_rate;
        }
        self.clamp_rate(settings, warnings);
        if let Some(trunk) = &mut settings.trunk {
            trunk.rate = self.trunk_rate(trunk.rate, warnings);
        }
        self.clamp_delay_line(settings, is_shared, warnings)?;
        self.clamp_queue(settings, warnings)?;
        settings.validate().map_err(|error| error.to_string())
    }

    /// The rate that was `asked` for, or else the link's. It is never above a real link's.
    fn trunk_rate(&self, asked: Option<Rate>, warnings: &mut Vec<String>) -> Option<Rate> {
        let (Some(rate), Some(link)) = (asked, self.link_rate) else {
            return asked.or(self.link_rate);
        };
        if self.has_nominal_speed {
            return asked;
        }
        if is_well_above(rate, link) {
            warnings
                .push(format!("its link is slower than {rate}, so its trunk is shaped to {link}"));
        }
        Some(rate.min(link))
    }

    /// At no more than the link carries, the NIC's ring holds no more than the shaper's catch-up.
    fn clamp_rate(&self, settings: &mut PortConfig, warnings: &mut Vec<String>) {
        let (Some(rate), Some(link)) = (settings.rate, self.link_rate) else { return };
        if self.has_nominal_speed {
            return;
        }
        let framing = settings.framing();
        let filled_at = |len: u32| rate_that_fills(link, framing, len);
        let most = filled_at(settings.mtu + ETHERNET_HEADER);
        if is_well_above(rate, most) {
            let how = if most == link { "" } else { " by its framing" };
            warnings
                .push(format!("its link is slower than {rate}{how}, so it is shaped to {most}"));
        }
        let rate = rate.min(most);
        settings.rate = Some(rate);
        let safe = filled_at(HARMLESS_FRAME);
        // A trunk charges what the link takes, whatever its ports do.
        if rate > safe && settings.trunk.is_none() {
            warnings.push(format!(
                "its framing charges less than its link takes, so short frames can queue in the NIC; \
                 lower `rate` to {safe}, or use the framing \"ethernet\""
            ));
        }
    }

    fn clamp_delay_line(
        &self,
        settings: &mut PortConfig,
        is_shared: bool,
        warnings: &mut Vec<String>,
    ) -> Result<(), String> {
        let mut limit = self.room.in_delay_line;
        // A delay that has grown may have up to half of the port's buffers, if the queue's are not spoken for.
        let has_grown =
            settings.delay > self.settings.delay || settings.rule_delay > self.settings.rule_delay;
        if has_grown && !is_shared && settings.queue.limit_packets.is_none() {
            limit = limit.max((self.room.packets / 2) as u32);
        }
        if settings.delay_limit() <= limit {
            return Ok(());
        }
        if settings.delay_limit.is_none() {
            settings.delay_limit = Some(limit);
            warnings.push(format!("the delay line stays at {limit} packets until a restart"));
        } else if is_shared {
            return Err(
                "delay_limit: with several workers it cannot grow; restart to raise it".into()
            );
        }
        Ok(())
    }

    fn clamp_queue(
        &self,
        settings: &mut PortConfig,
        warnings: &mut Vec<String>,
    ) -> Result<(), String> {
        let buffers = self.room.packets;
        let needed = settings.capacity();
        if needed <= buffers {
            return Ok(());
        }
        let too_many = || {
            format!(
                "it would hold {needed} packets, and has buffers for {buffers}; lower `limit_packets` or `delay_limit`, or restart"
            )
        };
        // The queues whose limits are left to their defaults give up the excess, each in proportion.
        let excess = needed - buffers;
        let mut flexible = FlexibleQueue::all_of(settings);
        let held: u64 = flexible.iter().map(FlexibleQueue::capacity).sum();
        let left = held.checked_sub(excess).ok_or_else(too_many)?;
        for FlexibleQueue { name, queue, packets } in &mut flexible {
            let affordable = u64::from(*packets) * left / held;
            if affordable == 0 {
                return Err(too_many());
            }
            queue.limit_packets = Some(affordable as u32);
            warnings.push(format!(
                "{name} holds {affordable} packets instead of {packets} until a restart"
            ));
        }
        Ok(())
    }
}

/// A queue whose `limit_packets` is not set, with what that comes to.
struct FlexibleQueue<'a> {
    name: String,
    queue: &'a mut QueueConfig,
    packets: u32,
}

impl<'a> FlexibleQueue<'a> {
    fn all_of(port: &'a mut PortConfig) -> Vec<Self> {
        let rate = port.nominal_rate();
        let of_classes = port.classes.iter_mut().map(|class| {
            (format!("class {:?}", class.name), &mut class.queue, class.rates.queue_rate(rate))
        });
        let all = [("the queue".to_owned(), &mut port.queue, rate)].into_iter().chain(of_classes);
        all.filter(|(_, queue, _)| queue.limit_packets.is_none())
            .map(|(name, queue, rate)| Self { name, packets: queue.limit_packets(rate), queue })
            .collect()
    }

    fn capacity(&self) -> u64 {
        u64::from(self.packets) * self.queue.buffers()
    }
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
            let resources_for = |settings: &PortConfig| PortResources {
                settings: settings.clone(),
                room: Room { packets: settings.capacity(), in_delay_line: 0 },
                link_rate: link_rate(10_000),
                has_nominal_speed: Family::of_driver(driver).unwrap().has_nominal_speed,
            };
            let resources: Vec<PortResources> =
                config.plane.ports.iter().map(resources_for).collect();
            let ports =
                clamp_to_resources(&config, &resources, &mut Vec::new()).unwrap().plane.ports;
            assert_eq!(ports[0].rate, Rate::from_bits_per_second(expected));
            assert_eq!(ports[1].rate, Rate::from_bits_per_second(9_998_000_000));
        }
    }

    /// The Mbit/s that a port with this `overhead` gets on a link of 1 Gbit/s, and the number of warnings.
    fn clamped(mbits: u64, overhead: u32) -> (u64, usize) {
        let mut settings = PortConfig::default();
        settings.rate = Rate::from_bits_per_second(mbits * 1_000_000);
        settings.overhead = overhead;
        let resources = PortResources {
            settings: settings.clone(),
            room: Room { packets: 0, in_delay_line: 0 },
            link_rate: link_rate(1000),
            has_nominal_speed: false,
        };
        let mut warnings = Vec::new();
        resources.clamp_rate(&mut settings, &mut warnings);
        (settings.rate.unwrap().bits_per_second() / 1_000_000, warnings.len())
    }

    #[test]
    fn a_rate_is_held_to_what_the_link_carries_by_the_ports_framing() {
        assert_eq!(
            [990, 1000, 2000].map(|mbits| clamped(mbits, 24)),
            [(990, 0), (999, 0), (999, 1)]
        );
        // Of the 1,538 bytes that a full frame takes, 1,514 are charged. Of a short one's 264, 240 are.
        assert_eq!([900, 950, 990].map(|mbits| clamped(mbits, 0)), [(900, 0), (950, 1), (984, 2)]);
        assert_eq!(clamped(2000, 50), (999, 1));
    }
}
