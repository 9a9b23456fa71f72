//! The pools of packet buffers: how large they are, and where their memory comes from.

use crate::nic::numa;
use dpdk_bindings::{Eal, Mempool};

use super::host;
use super::setup::PortSetup;
use crate::config::Config;
use crate::nic::huge_pages::{Need, Supply};
use crate::util::error::Error;
use crate::util::sysfs::Sysfs;

/// A pool's dimensions.
#[derive(Clone, Copy)]
pub(crate) struct PoolSize {
    pub(crate) buffers: u32,
    pub(crate) len: u16,
}

impl PoolSize {
    /// So many buffers that reception finds one even when every other holder is full.
    pub(crate) fn of(setups: &[PortSetup<'_>]) -> Self {
        // Each worker has a cache, and so has the thread that starts the ports.
        let threads = 1 + setups.first().map_or(1, |setup| setup.workers as u64);
        let buffers = setups.iter().map(PortSetup::buffers).sum::<u64>()
            + threads * u64::from(Mempool::CACHE);
        // Fitting the pool to AF_XDP costs up to one buffer in each huge page.
        let buffers = buffers + buffers / 256;
        let len = setups.iter().map(PortSetup::buffer_len).max().unwrap_or(0).next_multiple_of(64);
        Self {
            buffers: buffers.try_into().unwrap_or(u32::MAX),
            len: len.try_into().unwrap_or(u16::MAX),
        }
    }

    pub(crate) fn bytes(self) -> u64 {
        Mempool::footprint(self.buffers, self.len)
    }
}

/// There is a pool for each NUMA node that has a NIC, or else just one. A port's packets can fill
/// every queue, so each pool has the whole size.
pub(crate) fn needs(config: &Config, sysfs: &Sysfs, size: PoolSize) -> Vec<Need> {
    let mut nodes: Vec<Option<u16>> =
        numa::nic_nodes(sysfs, config).into_iter().map(Some).collect();
    if nodes.is_empty() {
        nodes.push(None);
    }
    nodes.into_iter().map(|node| Need { node, pool_bytes: size.bytes() }).collect()
}

/// The most that the config can need, if each NIC is the fastest of its family.
pub(crate) fn estimate(config: &Config, sysfs: &Sysfs) -> Vec<Need> {
    let mut setups = Vec::new();
    for (index, (port, settings)) in config.ports.iter().zip(&config.plane.ports).enumerate() {
        let mut setup = PortSetup::of_device(port, settings.clone(), sysfs);
        setup.on_link_speed(Some(setup.family.top_mbps));
        setup.place(config, index);
        setups.push(setup);
    }
    needs(config, sysfs, PoolSize::of(&setups))
}

/// A remedy for each need, by the supply of its node.
pub(crate) fn remedies(needs: &[Need], supplies: &[Supply]) -> String {
    let each = needs.iter().zip(supplies).map(|(need, &supply)| need.remedy(supply));
    each.collect::<Vec<_>>().join("; ")
}

/// Each with its NUMA node.
pub(crate) struct Pools(Vec<(Option<u16>, Mempool)>);

impl Pools {
    /// `supplies` has the huge pages that were free for each need before DPDK took any.
    pub(crate) fn new(
        eal: Eal,
        size: PoolSize,
        needs: &[Need],
        supplies: Option<&[Supply]>,
        warnings: &mut Vec<String>,
    ) -> Result<Self, Error> {
        let short = |cause: String| {
            let remedy = match supplies {
                Some(supplies) => remedies(needs, supplies),
                None => format!("it needs {} MB; free some", size.bytes() >> 20),
            };
            Error::Runtime(format!("{cause}; {remedy}, or lower `limit_packets` or `delay_limit`"))
        };
        if supplies.is_none() && size.bytes() > host::free_memory() {
            return Err(short(format!("there is no memory for {} packet buffers", size.buffers)));
        }
        let mut pools = Vec::new();
        for need in needs {
            let mut pool = Mempool::new(eal, size.buffers, size.len, need.node);
            if let (Err(_), Some(node)) = (&pool, need.node) {
                pool = Mempool::new(eal, size.buffers, size.len, None);
                warnings.push(format!(
                    "the NIC's NUMA node, {node}, is short of huge pages; another's are slower"
                ));
            }
            pools.push((need.node, pool.map_err(|error| short(error.to_string()))?));
        }
        Ok(Self(pools))
    }

    pub(crate) fn fit_to_xdp(&mut self) {
        for (_, pool) in &mut self.0 {
            pool.fit_to_xdp();
        }
    }

    /// The pool of `node`, or else the first.
    pub(crate) fn on(&self, node: Option<u16>) -> Mempool {
        self.0.iter().find(|(pool_node, _)| *pool_node == node).unwrap_or(&self.0[0]).1
    }

    /// The buffers of all pools.
    pub(crate) fn size(&self) -> u32 {
        self.0.iter().map(|(_, pool)| pool.size()).sum()
    }

    pub(crate) fn free(&self) -> u32 {
        self.0.iter().map(|(_, pool)| pool.available()).sum()
    }
}
