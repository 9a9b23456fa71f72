//! The huge pages that a pool needs, those that the host has, and how to get more.

use rustix::fs::{FallocateFlags, MemfdFlags, fallocate, memfd_create};

use crate::util::sysfs::Sysfs;

/// The EAL's own memory and the drivers', beside a pool.
pub(crate) const EAL_BYTES: u64 = 64 << 20;
const SMALL_PAGE: u64 = 2 << 20;
const LARGE_PAGE: u64 = 1 << 30;

/// One pool's need.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Need {
    /// The NUMA node of its NICs, on a host that has nodes.
    pub(crate) node: Option<u16>,
    pub(crate) pool_bytes: u64,
}

impl Need {
    /// What it takes to probe a NIC, with no pool yet.
    pub(crate) const LEAST_PAGES: u64 = EAL_BYTES / SMALL_PAGE;

    /// In pages of 2 MB.
    pub(crate) fn pages(self) -> u64 {
        (self.pool_bytes + EAL_BYTES).div_ceil(SMALL_PAGE)
    }

    /// Such as `2100 huge pages of 2 MB on node 0`.
    pub(crate) fn describe(self) -> String {
        let place = self.node.map(|node| format!(" on node {node}")).unwrap_or_default();
        format!("{} huge pages of 2 MB{place}", self.pages())
    }

    /// What there is, what is needed, and the command that makes up the difference.
    pub(crate) fn remedy(self, supply: Supply) -> String {
        let total = supply.in_use + self.pages();
        let command = match self.node {
            Some(_) => {
                format!("echo {total} >/sys/{}/nr_hugepages", directory(self.node, SMALL_PAGE))
            }
            None => format!("sysctl vm.nr_hugepages={total}"),
        };
        format!(
            "it needs {}, and {} are free; run `{command}`, and keep that in /etc/dpdk/dpdk.conf",
            self.describe(),
            supply.free
        )
    }
}

/// The huge pages of one node, or of the whole host, in units of 2 MB.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Supply {
    /// Of either size.
    pub(crate) free: u64,
    /// The pages of 2 MB that other programs have.
    in_use: u64,
}

impl Supply {
    pub(crate) fn read(sysfs: &Sysfs, node: Option<u16>) -> Self {
        let count = |size: u64, file: &str| {
            sysfs.read(&format!("{}/{file}", directory(node, size))).parse::<u64>().unwrap_or(0)
        };
        let free_small = count(SMALL_PAGE, "free_hugepages");
        Self {
            free: free_small + count(LARGE_PAGE, "free_hugepages") * (LARGE_PAGE / SMALL_PAGE),
            in_use: count(SMALL_PAGE, "nr_hugepages").saturating_sub(free_small),
        }
    }
}

fn directory(node: Option<u16>, size: u64) -> String {
    let parent = node.map_or("kernel/mm".into(), |node| format!("devices/system/node/node{node}"));
    format!("{parent}/hugepages/hugepages-{}kB", size >> 10)
}

/// Whether huge pages for a pool of `bytes` can be had. Taking them for a moment is the only
/// sure test: a container may see free pages that it is not allowed to use.
pub fn can_be_had(bytes: u64) -> bool {
    let take = |(size, page): (MemfdFlags, u64)| {
        let file = memfd_create("twolane", MemfdFlags::CLOEXEC | MemfdFlags::HUGETLB | size)?;
        fallocate(file, FallocateFlags::empty(), 0, (bytes + EAL_BYTES).next_multiple_of(page))
    };
    take((MemfdFlags::HUGE_2MB, SMALL_PAGE))
        .or_else(|_| take((MemfdFlags::HUGE_1GB, LARGE_PAGE)))
        .is_ok()
}
