//! The frames that a device lost, gathered from wherever its driver counts them.

use std::ops::{Add, Sub};

use dpdk_bindings::DeviceStats;

use crate::api::Losses;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Loss {
    RxMissed,
    RxErrors,
    TxErrors,
}

/// What a NIC counts behind a kernel interface. The socket on it sees none of these.
pub(crate) const OF_KERNEL_NIC: &[(&str, Loss)] = &[
    ("rx_missed_errors", Loss::RxMissed),
    ("rx_errors", Loss::RxErrors),
    ("tx_errors", Loss::TxErrors),
];

impl Losses {
    /// The sum of those `counters` that `kinds` lists.
    pub(crate) fn among(counters: &[(impl AsRef<str>, u64)], kinds: &[(&str, Loss)]) -> Self {
        let mut losses = Self::default();
        for (name, count) in counters {
            match kinds.iter().find(|(listed, _)| *listed == name.as_ref()) {
                Some((_, Loss::RxMissed)) => losses.rx_missed += count,
                Some((_, Loss::RxErrors)) => losses.rx_errors += count,
                Some((_, Loss::TxErrors)) => losses.tx_errors += count,
                None => {}
            }
        }
        losses
    }

    /// A driver that fails to answer reads as zeros, and our counters must never go back.
    pub(crate) fn at_least(self, earlier: Self) -> Self {
        self.combine(earlier, u64::max)
    }

    fn combine(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
        Self {
            rx_missed: operation(self.rx_missed, other.rx_missed),
            rx_errors: operation(self.rx_errors, other.rx_errors),
            tx_errors: operation(self.tx_errors, other.tx_errors),
        }
    }
}

impl From<DeviceStats> for Losses {
    fn from(stats: DeviceStats) -> Self {
        Self { rx_missed: stats.rx_missed, rx_errors: stats.rx_errors, tx_errors: stats.tx_errors }
    }
}

impl Add for Losses {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.combine(other, u64::saturating_add)
    }
}

/// It saturates at zero.
impl Sub for Losses {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, u64::saturating_sub)
    }
}

#[cfg(test)]
mod tests {
    use super::super::catalog::{FAMILIES, RING_FULL};
    use super::*;
    use crate::nic::Family;

    #[test]
    fn what_mlx5_keeps_only_in_its_xstats_is_counted_and_nothing_twice() {
        // `rte_eth_stats` has the first already, and the second is part of the third.
        let xstats = [
            ("rx_out_of_buffer", 1),
            ("rx_prio0_buf_discard_packets", 20),
            ("rx_phy_discard_packets", 20),
            ("rx_phy_crc_errors", 300),
            ("tx_phy_discard_packets", 4000),
            ("rx_phy_packets", 50_000),
        ];
        let losses = Losses::among(&xstats, Family::of_driver("mlx5_pci").unwrap().xstat_losses);
        assert_eq!(losses, Losses { rx_missed: 20, rx_errors: 300, tx_errors: 4000 });
    }

    #[test]
    fn each_xstat_that_we_read_is_named_in_the_installed_driver() {
        for family in FAMILIES.iter().filter(|family| family.xstat_losses != RING_FULL) {
            let library = format!("librte_net_{}.so", family.library);
            let bytes = std::fs::read(dpdk_bindings::driver_directory().join(library)).unwrap();
            for (name, _) in family.xstat_losses {
                let string = format!("{name}\0");
                assert!(bytes.windows(string.len()).any(|at| at == string.as_bytes()), "{name}");
            }
        }
    }
}
