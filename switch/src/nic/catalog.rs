//! The common NICs, with what DPDK 22.11's drivers do and need.

use super::family::{AddressRssBy, Binding, Family, LinkControl, PromiscuousMode, RxQueueRule};
use super::losses::Loss;

const INTEL: u16 = 0x8086;

/// These NICs take packets while they have no link, and drop them.
const DROPPED_WITHOUT_LINK: &[(&str, Loss)] = &[("tx_link_down_dropped", Loss::TxErrors)];

/// With several receive queues, the frames that found a ring full. DPDK itself names this counter.
pub(super) const RING_FULL: &[(&str, Loss)] = &[("rx_q0_errors", Loss::RxMissed)];

/// What most NICs with a cable of their own have in common. An unknown NIC is taken to be like this.
pub(super) const PHYSICAL: Family = Family {
    name: "unknown",
    driver: "",
    library: "",
    vendor: 0,
    devices: &[],
    top_mbps: 400_000,
    binding: Binding::Vfio,
    firmware: None,
    link_control: LinkControl::SetLink,
    has_nominal_speed: false,
    understates_speed: false,
    address_rss: AddressRssBy::Offloads,
    lldp_caveat: None,
    rx_queue_rule: RxQueueRule::Any,
    buffers_per_rx_descriptor: 1,
    needs_exact_mtu: false,
    has_vector_code: true,
    xstat_losses: &[],
    promiscuous_mode: PromiscuousMode::Works,
};

const VIRTUAL_FUNCTION: Family = Family {
    link_control: LinkControl::None,
    promiscuous_mode: PromiscuousMode::IfHostAllows(
        "it passes other hosts' frames only after `ip link set PF vf N trust on spoofchk off`, with the PF itself promiscuous",
    ),
    ..PHYSICAL
};

const PARAVIRTUAL: Family =
    Family { link_control: LinkControl::None, has_nominal_speed: true, ..PHYSICAL };

pub(super) const FAMILIES: &[Family] = &[
    Family {
        name: "Intel 8254x, 8257x, I217 to I219",
        driver: "net_e1000_em",
        library: "e1000",
        vendor: INTEL,
        devices: &[
            0x100e, 0x100f, 0x1010, 0x1011, 0x1012, 0x101d, 0x105e, 0x105f, 0x1060, 0x107d, 0x107e,
            0x107f, 0x109a, 0x10a4, 0x10a5, 0x10b9, 0x10bc, 0x10d3, 0x10d5, 0x10d9, 0x10da, 0x10f6,
            0x1502, 0x150c, 0x153a, 0x153b, 0x1559, 0x155a, 0x156f, 0x1570, 0x15a0, 0x15a1, 0x15a2,
            0x15a3, 0x15b7, 0x15b8, 0x15b9, 0x15bb, 0x15bc, 0x15bd, 0x15be, 0x15d6, 0x15d7, 0x15d8,
            0x15e3,
        ],
        top_mbps: 1_000,
        link_control: LinkControl::Stop,
        has_vector_code: false,
        ..PHYSICAL
    },
    Family {
        name: "Intel 82575, 82576, 82580, I210, I350",
        driver: "net_e1000_igb",
        library: "e1000",
        vendor: INTEL,
        devices: &[
            0x0438, 0x043a, 0x043c, 0x0440, 0x10a7, 0x10a9, 0x10c9, 0x10d6, 0x10e6, 0x10e7, 0x10e8,
            0x150a, 0x150d, 0x150e, 0x150f, 0x1510, 0x1511, 0x1516, 0x1518, 0x1521, 0x1522, 0x1523,
            0x1524, 0x1526, 0x1527, 0x1533, 0x1534, 0x1535, 0x1536, 0x1537, 0x1538, 0x1539, 0x1546,
            0x157b, 0x157c, 0x1f40, 0x1f41, 0x1f45,
        ],
        top_mbps: 1_000,
        has_vector_code: false,
        ..PHYSICAL
    },
    Family {
        name: "Intel I225, I226",
        driver: "net_igc",
        library: "igc",
        vendor: INTEL,
        devices: &[
            0x0d9f, 0x125b, 0x125c, 0x125d, 0x125f, 0x15f2, 0x15f3, 0x15f8, 0x3100, 0x3102, 0x5503,
        ],
        top_mbps: 2_500,
        xstat_losses: RING_FULL,
        has_vector_code: false,
        ..PHYSICAL
    },
    Family {
        name: "Intel 82599, X520, X540, X550",
        driver: "net_ixgbe",
        library: "ixgbe",
        vendor: INTEL,
        devices: &[
            0x10b6, 0x10c6, 0x10c7, 0x10c8, 0x10db, 0x10dd, 0x10e1, 0x10ec, 0x10f1, 0x10f4, 0x10f7,
            0x10f8, 0x10f9, 0x10fb, 0x10fc, 0x1507, 0x1508, 0x150b, 0x1514, 0x1517, 0x151c, 0x1528,
            0x1529, 0x152a, 0x154a, 0x154d, 0x1557, 0x1558, 0x155d, 0x1560, 0x1563, 0x15aa, 0x15ab,
            0x15ac, 0x15ad, 0x15ae, 0x15b0, 0x15c2, 0x15c3, 0x15c4, 0x15c6, 0x15c7, 0x15c8, 0x15ca,
            0x15cc, 0x15ce, 0x15d1, 0x15e4, 0x15e5,
        ],
        xstat_losses: RING_FULL,
        top_mbps: 10_000,
        ..PHYSICAL
    },
    Family {
        name: "Intel X710, XL710, XXV710, X722",
        driver: "net_i40e",
        library: "i40e",
        vendor: INTEL,
        devices: &[
            0x0cf8, 0x0d58, 0x101f, 0x104e, 0x104f, 0x1572, 0x1574, 0x1580, 0x1581, 0x1583, 0x1584,
            0x1585, 0x1586, 0x1587, 0x1588, 0x1589, 0x158a, 0x158b, 0x15ff, 0x374c, 0x37ce, 0x37cf,
            0x37d0, 0x37d1, 0x37d2, 0x37d3,
        ],
        top_mbps: 40_000,
        address_rss: AddressRssBy::FlowRulesOfCard,
        lldp_caveat: Some(
            "with firmware below 6.01, or 3.33 on an X722, it keeps LLDP frames for itself; if yours is, update it",
        ),
        // After a start, its `rte_eth_dev_set_link_up` would turn autonegotiation off.
        link_control: LinkControl::Stop,
        xstat_losses: DROPPED_WITHOUT_LINK,
        ..PHYSICAL
    },
    Family {
        name: "Intel E810, E82x",
        driver: "net_ice",
        library: "ice",
        vendor: INTEL,
        devices: &[
            0x0dbd, 0x0dcd, 0x124c, 0x124d, 0x124e, 0x124f, 0x151d, 0x1591, 0x1592, 0x1593, 0x1599,
            0x159a, 0x159b, 0x1888, 0x188a, 0x188b, 0x188c, 0x188d, 0x188e, 0x1890, 0x1891, 0x1892,
            0x1893, 0x1894, 0x1897, 0x1898, 0x1899, 0x189a, 0x579c, 0x579d, 0x579e, 0x579f,
        ],
        top_mbps: 100_000,
        understates_speed: true,
        address_rss: AddressRssBy::FlowRules,
        firmware: Some("intel/ice/ddp/ice.pkg"),
        xstat_losses: DROPPED_WITHOUT_LINK,
        ..PHYSICAL
    },
    Family {
        name: "NVIDIA ConnectX-4 and later, BlueField",
        driver: "mlx5_pci",
        library: "mlx5",
        vendor: 0x15b3,
        devices: &[
            0x1013, 0x1015, 0x1017, 0x1019, 0x101b, 0x101d, 0x101f, 0x1021, 0xa2d2, 0xa2d6, 0xa2dc,
        ],
        top_mbps: 400_000,
        binding: Binding::Kernel("mlx5_core"),
        xstat_losses: &[
            ("rx_phy_discard_packets", Loss::RxMissed),
            ("rx_phy_crc_errors", Loss::RxErrors),
            ("rx_phy_in_range_len_errors", Loss::RxErrors),
            ("tx_phy_discard_packets", Loss::TxErrors),
            ("tx_phy_errors", Loss::TxErrors),
        ],
        ..PHYSICAL
    },
    Family {
        name: "Broadcom NetXtreme-E",
        driver: "net_bnxt",
        library: "bnxt",
        vendor: 0x14e4,
        devices: &[
            0x1614, 0x16cc, 0x16cd, 0x16d6, 0x16d7, 0x16d8, 0x16d9, 0x16de, 0x16e0, 0x16e2, 0x16e3,
            0x16e4, 0x16ea, 0x16ec, 0x16ee, 0x16f0, 0x1750, 0x1751, 0x1752, 0x1800, 0x1801, 0x1802,
            0x1803, 0x1804, 0x1805, 0xd802, 0xd804, 0xd812, 0xd814, 0xd818,
        ],
        top_mbps: 200_000,
        xstat_losses: &[
            ("rx_stat_discard", Loss::RxMissed),
            ("rx_fcs_err_frames", Loss::RxErrors),
            ("rx_align_err_frames", Loss::RxErrors),
            ("rx_ovrsz_frames", Loss::RxErrors),
            ("rx_undrsz_frames", Loss::RxErrors),
            ("tx_err", Loss::TxErrors),
        ],
        ..PHYSICAL
    },
    Family {
        name: "Intel 82576 or I350 virtual function",
        driver: "net_e1000_igb_vf",
        library: "e1000",
        vendor: INTEL,
        devices: &[0x10ca, 0x1520, 0x152d, 0x152f],
        top_mbps: 1_000,
        has_vector_code: false,
        promiscuous_mode: PromiscuousMode::None,
        ..VIRTUAL_FUNCTION
    },
    Family {
        name: "Intel X540 or X550 virtual function",
        driver: "net_ixgbe_vf",
        library: "ixgbe",
        vendor: INTEL,
        devices: &[0x1515, 0x1530, 0x1564, 0x1565, 0x15a8, 0x15a9, 0x15b4, 0x15c5],
        top_mbps: 10_000,
        rx_queue_rule: RxQueueRule::PowerOfTwo,
        needs_exact_mtu: true,
        ..VIRTUAL_FUNCTION
    },
    Family {
        name: "Intel X710 or E810 virtual function",
        driver: "net_iavf",
        library: "iavf",
        vendor: INTEL,
        devices: &[0x154c, 0x1571, 0x1889, 0x374d, 0x37cd],
        top_mbps: 100_000,
        ..VIRTUAL_FUNCTION
    },
    Family {
        name: "Intel 82599 virtual function",
        driver: "net_ixgbe_vf",
        library: "ixgbe",
        vendor: INTEL,
        devices: &[0x10ed, 0x152e],
        top_mbps: 10_000,
        rx_queue_rule: RxQueueRule::PowerOfTwo,
        needs_exact_mtu: true,
        promiscuous_mode: PromiscuousMode::None,
        ..VIRTUAL_FUNCTION
    },
    Family {
        name: "NVIDIA ConnectX virtual function",
        driver: "mlx5_pci",
        library: "mlx5",
        vendor: 0x15b3,
        devices: &[0x1014, 0x1016, 0x1018, 0x101a, 0x101c, 0x101e, 0xa2d3],
        top_mbps: 400_000,
        binding: Binding::Kernel("mlx5_core"),
        ..VIRTUAL_FUNCTION
    },
    Family {
        name: "Broadcom NetXtreme-E virtual function",
        driver: "net_bnxt",
        library: "bnxt",
        vendor: 0x14e4,
        devices: &[
            0x1606, 0x1609, 0x16c1, 0x16cb, 0x16d3, 0x16dc, 0x16e1, 0x1806, 0x1807, 0xd800, 0xd82e,
        ],
        top_mbps: 200_000,
        ..VIRTUAL_FUNCTION
    },
    Family {
        name: "virtio-net",
        driver: "net_virtio",
        library: "virtio",
        vendor: 0x1af4,
        devices: &[0x1000, 0x1041],
        top_mbps: 400_000,
        rx_queue_rule: RxQueueRule::PairedWithTx,
        ..PARAVIRTUAL
    },
    Family {
        name: "VMware vmxnet3",
        driver: "net_vmxnet3",
        library: "vmxnet3",
        vendor: 0x15ad,
        devices: &[0x07b0],
        top_mbps: 10_000,
        rx_queue_rule: RxQueueRule::PowerOfTwo,
        buffers_per_rx_descriptor: 2,
        has_vector_code: false,
        promiscuous_mode: PromiscuousMode::IfHostAllows(
            "its port group must accept promiscuous mode and forged transmits",
        ),
        ..PARAVIRTUAL
    },
    Family {
        name: "Amazon ENA",
        driver: "net_ena",
        library: "ena",
        vendor: 0x1d0f,
        devices: &[0xec20, 0xec21],
        top_mbps: 400_000,
        has_vector_code: false,
        xstat_losses: &[("tx_drops", Loss::TxErrors)],
        promiscuous_mode: PromiscuousMode::None,
        ..PARAVIRTUAL
    },
    Family {
        name: "Google gVNIC",
        driver: "net_gve",
        library: "gve",
        vendor: 0x1ae0,
        devices: &[0x0042],
        top_mbps: 200_000,
        has_vector_code: false,
        promiscuous_mode: PromiscuousMode::None,
        ..PARAVIRTUAL
    },
];
