//! The check of the huge pages, on each node that gets a pool.

use super::{Doctor, Grade};
use crate::config::device::Device;
use crate::datapath::pools;
use crate::nic::huge_pages::{Need, Supply};

/// The huge pages before the rehearsal takes any.
pub(super) struct HugePages {
    /// For each pool: the most that it can need, and what its node has.
    pools: Vec<(Need, Supply)>,
    free_anywhere: u64,
}

impl Doctor<'_> {
    pub(super) fn read_huge_pages(&self) -> HugePages {
        let needs = pools::estimate(self.config, self.sysfs).into_iter();
        HugePages {
            pools: needs.map(|need| (need, Supply::read(self.sysfs, need.node))).collect(),
            free_anywhere: Supply::read(self.sysfs, None).free,
        }
    }

    fn has_nics(&self) -> bool {
        self.config.ports.iter().any(|port| matches!(port.device, Device::Pci(_)))
    }

    /// A driver may insist on the NIC's own node for its tables.
    pub(super) fn can_probe_with(&self, pages: &HugePages) -> bool {
        !self.has_nics() || pages.pools.iter().all(|(_, supply)| supply.free >= Need::LEAST_PAGES)
    }

    /// `exact` has the needs that the rehearsal found, once it knew each NIC's speed and rings.
    pub(super) fn check_huge_pages(&mut self, pages: &HugePages, exact: Option<&[Need]>) {
        let needs = exact
            .map_or_else(|| pages.pools.iter().map(|(need, _)| *need).collect(), <[_]>::to_vec);
        // A pool comes from another node if it must.
        let can_borrow = needs.iter().map(|need| need.pages()).sum::<u64>() <= pages.free_anywhere;
        let can_start = !self.has_nics() || (can_borrow && self.can_probe_with(pages));
        for (need, &(_, supply)) in needs.iter().zip(&pages.pools) {
            if supply.free >= need.pages() {
                let message = format!("it needs {}, and {} are free", need.describe(), supply.free);
                self.note(Grade::Ok, "huge pages", message);
                continue;
            }
            let preface = match exact {
                _ if !self.has_nics() => "it runs without them, but for the most speed ",
                None => "with the fastest NICs of their kind, ",
                Some(_) => "",
            };
            let grade = if can_start { Grade::Warn } else { Grade::Fail };
            self.note(grade, "huge pages", format!("{preface}{}", need.remedy(supply)));
        }
    }
}
