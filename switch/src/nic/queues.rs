//! How many queues a DPDK device gets, and how long their rings and buffers are.

use std::ops::RangeInclusive;

use dpdk_bindings::DeviceInfo;
use pipelines::{Nanos, Rate};

use super::family::{Family, RxQueueRule};

/// The ring of a device whose speed is not known.
pub(crate) const DEFAULT_RING: u16 = 2048;
/// The stall that a ring is sized for. The shaper's default `catch_up` makes up for as much.
const STALL: Nanos = Nanos::from_micros(250);
// On the wire, with FCS, preamble and gap.
const SHORTEST_FRAME: u64 = 84;
const FULL_FRAME: u64 = 1538;

/// What the kernel keeps free ahead of an AF_XDP frame.
const XDP_HEADROOM: u32 = 256;
/// The most whole kilobytes that fit a page beside a buffer's headers.
pub(crate) const XDP_MAX_NIC_FRAME: u32 = 3072;

/// What the config asks of a device.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Wanted {
    /// One for each of the port's `rx_cores`.
    pub(crate) rx_queues: u16,
    /// One for each worker that sends on the port.
    pub(crate) tx_queues: u16,
    pub(crate) rx_ring: Option<u16>,
    pub(crate) tx_ring: Option<u16>,
    pub(crate) mtu: u32,
    /// A NIC's highest speed, at which frames may arrive.
    pub(crate) link_rate: Option<Rate>,
    /// The rate at which a NIC is given frames.
    pub(crate) egress_rate: Option<Rate>,
}

/// What it gets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Queues {
    /// The port's `rx_cores` take these in turn, so each is polled.
    pub(crate) rx_queues: u16,
    pub(crate) tx_queues: u16,
    pub(crate) rx_ring: u16,
    pub(crate) tx_ring: u16,
}

impl Queues {
    /// Comes as near to `wanted` as the device allows, and adds a warning for each shortfall.
    pub(crate) fn choose(
        wanted: &Wanted,
        device: &DeviceInfo,
        family: &Family,
        warnings: &mut Vec<String>,
    ) -> Self {
        let rx_queues = rx_queues(wanted, device, family);
        if rx_queues < wanted.rx_queues {
            warnings.push(format!(
                "the device can spread flows over {rx_queues} of the {} receive queues that its \
                 workers would poll; list fewer `rx_cores`",
                wanted.rx_queues
            ));
        }
        let mut ring = |key: &str, set: Option<u16>, default: u16, limits: &RangeInclusive<u16>| {
            let size = within(set.unwrap_or(default), limits);
            if set.is_some_and(|set| set != size) {
                let least = limits.start();
                let most = limits.end();
                warnings.push(format!(
                    "`{key}` is {size}, because the driver allows {least} to {most} descriptors"
                ));
            }
            size
        };
        Self {
            rx_queues,
            tx_queues: wanted.tx_queues,
            rx_ring: ring("rx_ring", wanted.rx_ring, rx_ring(wanted.link_rate), &device.rx_ring),
            tx_ring: ring("tx_ring", wanted.tx_ring, tx_ring(wanted.egress_rate), &device.tx_ring),
        }
    }

    /// The most buffers that the rings hold.
    pub(crate) fn buffers(&self, family: &Family) -> u64 {
        let each_rx = u64::from(self.rx_ring) * u64::from(family.buffers_per_rx_descriptor);
        u64::from(self.rx_queues) * each_rx + u64::from(self.tx_queues) * u64::from(self.tx_ring)
    }
}

/// Why the device cannot do what is wanted, even in part.
pub(crate) fn obstacle(wanted: &Wanted, device: &DeviceInfo) -> Option<String> {
    if wanted.mtu > device.max_mtu.into() {
        return Some(format!("the device's MTU is at most {}; lower `mtu`", device.max_mtu));
    }
    if wanted.tx_queues > device.max_tx_queues {
        return Some(format!(
            "{} workers would send on the device, and it has {} transmit queues; list fewer in its \
             `tx_cores`, or in `cores` under [subscribers]",
            wanted.tx_queues, device.max_tx_queues
        ));
    }
    None
}

fn rx_queues(wanted: &Wanted, device: &DeviceInfo, family: &Family) -> u16 {
    let most = device.max_rx_queues.max(1);
    match family.rx_queue_rule {
        RxQueueRule::PairedWithTx => wanted.rx_queues.max(wanted.tx_queues).min(most),
        _ if !device.has_rss => 1,
        RxQueueRule::PowerOfTwo => wanted.rx_queues.next_power_of_two().min(1 << most.ilog2()),
        RxQueueRule::Any => wanted.rx_queues.min(most),
    }
}

/// It holds a stall's worth of the shortest frames. The upper bound still holds that of IMIX at
/// 100G, and keeps the ring's buffers from crowding the cache.
fn rx_ring(link_rate: Option<Rate>) -> u16 {
    link_rate.map_or(DEFAULT_RING, |rate| ring_for(rate, SHORTEST_FRAME, DEFAULT_RING..=8192))
}

/// What waits in this ring is out of the AQM's sight, so it holds only a stall's worth of full frames.
fn tx_ring(egress_rate: Option<Rate>) -> u16 {
    egress_rate.map_or(DEFAULT_RING, |rate| ring_for(rate, FULL_FRAME, 128..=DEFAULT_RING))
}

fn ring_for(rate: Rate, frame: u64, bounds: RangeInclusive<u16>) -> u16 {
    let frames = u16::try_from(rate.bytes_in(STALL) / frame).unwrap_or(u16::MAX);
    frames.clamp(*bounds.start(), *bounds.end()).next_power_of_two()
}

/// The power of two within `limits` that is nearest to `size`. Vector code, ENA and mlx5 need one.
fn within(size: u16, limits: &RangeInclusive<u16>) -> u16 {
    let least = limits.start().checked_next_power_of_two().unwrap_or(*limits.start());
    let most = 1 << (*limits.end()).max(1).ilog2();
    size.max(least).min(most)
}

/// The room that a DPDK driver needs in a buffer, for frames of up to `frame` bytes.
/// NICs round a buffer down to whole kilobytes.
pub(crate) fn buffer_len(frame: u32) -> u32 {
    (frame + 16).next_multiple_of(1024).max(2048)
}

/// The same for AF_XDP. Without copying, a NIC writes into the buffer itself, and the 82599 rounds
/// that down to whole kilobytes too. It drops longer frames without counting them.
pub(crate) fn xdp_buffer_len(frame: u32, is_nic: bool) -> u32 {
    let is_rounded = is_nic && frame <= XDP_MAX_NIC_FRAME;
    let usable = if is_rounded { frame.next_multiple_of(1024) } else { frame };
    usable.max(1536) + XDP_HEADROOM
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The limits that DPDK 22.11's drivers give in `rte_eth_dev_info`. Where the device or its
    /// host decides one, this has a typical value.
    fn device(driver: &str) -> (DeviceInfo, &'static Family) {
        let (queues, has_rss, rx_ring, tx_ring, max_mtu) = match driver {
            "net_e1000_em" => (2, false, 32..=4096, 32..=4096, 9216),
            "net_e1000_igb" => (16, true, 32..=4096, 32..=4096, 16_361),
            "net_ixgbe" => (64, true, 64..=4096, 64..=4096, 15_854),
            "net_ixgbe_vf" => (4, true, 64..=4096, 64..=4096, 9710),
            "net_ice" => (64, true, 64..=4096, 64..=4096, 9702),
            "mlx5_pci" => (1024, true, 0..=32_768, 0..=32_768, 9978),
            "net_vmxnet3" => (16, true, 128..=4096, 512..=4096, 9000),
            "net_virtio" => (4, false, 32..=32_768, 32..=32_768, 9698),
            "net_ena" => (8, true, 128..=8192, 128..=1024, 9216),
            other => panic!("{other}"),
        };
        let mut info = DeviceInfo::default();
        info.max_rx_queues = queues;
        info.max_tx_queues = queues;
        info.has_rss = has_rss;
        info.rx_ring = rx_ring;
        info.tx_ring = tx_ring;
        info.max_mtu = max_mtu;
        (info, Family::of_driver(driver).unwrap())
    }

    fn wanted(rx_queues: u16, tx_queues: u16, gbps: u64) -> Wanted {
        let rate = Rate::from_bits_per_second(gbps * 1_000_000_000);
        Wanted {
            rx_queues,
            tx_queues,
            rx_ring: None,
            tx_ring: None,
            mtu: 1500,
            link_rate: rate,
            egress_rate: rate,
        }
    }

    fn choose(driver: &str, wanted: Wanted) -> (Queues, Vec<String>) {
        let (info, family) = device(driver);
        let mut warnings = Vec::new();
        (Queues::choose(&wanted, &info, family, &mut warnings), warnings)
    }

    #[test]
    fn each_driver_gets_a_number_of_receive_queues_that_it_takes_and_fills() {
        for (driver, rx, tx, expected) in [
            ("net_e1000_igb", 3, 1, 3),
            ("net_e1000_em", 2, 1, 1),
            ("net_vmxnet3", 3, 1, 4),
            ("net_ixgbe_vf", 3, 1, 4),
            ("net_ixgbe_vf", 5, 1, 4),
            ("net_virtio", 2, 1, 2),
            ("net_virtio", 1, 3, 3),
            ("net_virtio", 6, 1, 4),
        ] {
            let (queues, warnings) = choose(driver, wanted(rx, tx, 10));
            assert_eq!((queues.rx_queues, queues.tx_queues), (expected, tx), "{driver}");
            assert_eq!(warnings.len(), usize::from(expected < rx), "{driver}: {warnings:?}");
        }
    }

    #[test]
    fn rings_follow_the_links_speed_as_far_as_the_driver_allows() {
        for (driver, gbps, expected) in [
            ("net_e1000_igb", 1, (2048, 128)),
            // 250 µs is 3,720 of the shortest frames at 10G, and 203 full ones.
            ("net_ixgbe", 10, (4096, 256)),
            ("net_vmxnet3", 10, (4096, 512)),
            ("net_ice", 100, (4096, 2048)),
            // It is 8,181 frames of IMIX at 100G.
            ("mlx5_pci", 100, (8192, 2048)),
            ("net_ena", 100, (8192, 1024)),
            ("net_virtio", 0, (2048, 2048)),
        ] {
            let (queues, warnings) = choose(driver, wanted(1, 1, gbps));
            assert_eq!(
                ((queues.rx_ring, queues.tx_ring), warnings),
                (expected, vec![]),
                "{driver}"
            );
        }
    }

    #[test]
    fn a_ring_that_the_config_sets_is_kept_or_the_drivers_limit_is_named() {
        let set = Wanted { rx_ring: Some(16_384), tx_ring: Some(64), ..wanted(1, 1, 100) };
        let (queues, warnings) = choose("mlx5_pci", set);
        assert_eq!((queues.rx_ring, queues.tx_ring, warnings.len()), (16_384, 64, 0));
        let (queues, warnings) = choose("net_vmxnet3", set);
        assert_eq!((queues.rx_ring, queues.tx_ring), (4096, 512));
        assert!(warnings[0].contains("128 to 4096") && warnings[1].contains("`tx_ring` is 512"));
        assert_eq!(queues.buffers(device("net_vmxnet3").1), 2 * 4096 + 512);
    }

    #[test]
    fn a_refusal_names_the_key_at_fault_and_the_devices_limit() {
        let (vmxnet3, _) = device("net_vmxnet3");
        assert_eq!(obstacle(&Wanted { mtu: 9000, ..wanted(3, 16, 10) }, &vmxnet3), None);
        let jumbo = obstacle(&Wanted { mtu: 9001, ..wanted(1, 1, 10) }, &vmxnet3).unwrap();
        assert!(jumbo.contains("9000") && jumbo.contains("`mtu`"));
        let crowded = obstacle(&wanted(1, 17, 10), &vmxnet3).unwrap();
        assert!(crowded.contains("16 transmit queues") && !crowded.contains("mtu"));
    }

    #[test]
    fn an_82599_has_room_for_every_frame_in_an_af_xdp_buffer() {
        for frame in 94..=XDP_MAX_NIC_FRAME {
            // Linux writes the usable length to SRRCTL.BSIZEPKT, which counts kilobytes.
            let programmed = (xdp_buffer_len(frame, true) - 256) >> 10 << 10;
            assert!(programmed >= frame, "{frame}");
        }
    }
}
