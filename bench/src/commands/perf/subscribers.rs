//! Lists of subscribers for the benchmark's traffic, and what a long one costs to load and to keep.

use std::fmt::Write;
use std::net::Ipv4Addr;
use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use serde_json::{Map, Value, json};

use crate::runners::lab::Switch;
use crate::util::figures::median;
use crate::util::frames;

/// The keys that name the subscribers' ports.
pub(super) const ONE_WIRE: &str = "downstream = 'out'\nupstream = 'in'";
pub(super) const TWO_WIRES: &str = "downstream = ['out', 'out2']\nupstream = ['in', 'in2']";

/// The rates that all subscribers of a list have.
#[derive(Clone, Copy)]
pub(super) struct Plans {
    pub(super) min_mbps: f64,
    pub(super) max_mbps: f64,
}

impl Plans {
    /// Far above what one subscriber is sent.
    pub(super) const AMPLE: Self = Self { min_mbps: 250.0, max_mbps: 1000.0 };
}

/// A tree with three levels: sites, their backhauls, and access points of 16 to 20 subscribers each.
#[derive(Clone, Copy)]
pub(super) struct Tree {
    sites: u32,
    backhauls_per_site: u32,
    aps_per_backhaul: u32,
    per_ap: u32,
}

impl Tree {
    /// It has 276 nodes for up to 4,096 `subscribers`, and 5,260 for up to 100,000.
    pub(super) fn of(subscribers: u32) -> Self {
        if subscribers <= 4096 {
            Self { sites: 4, backhauls_per_site: 4, aps_per_backhaul: 16, per_ap: 16 }
        } else {
            Self { sites: 10, backhauls_per_site: 25, aps_per_backhaul: 20, per_ap: 20 }
        }
    }

    /// Writes it in `directory`, and returns the key that names it. Each node has a quarter more than
    /// `share_mbps` for each subscriber. If it `is_full`, one level of each site has just that much.
    pub(super) fn write(self, directory: &Path, share_mbps: f64, is_full: bool) -> Result<String> {
        let per_backhaul = self.aps_per_backhaul * self.per_ap;
        let mut sites = Map::new();
        let mut next_ap = 0;
        for site in 0..self.sites {
            let node = |level: u32, subscribers: u32, children: Map<String, Value>| {
                let room = if is_full && level == site.min(2) { 1.0 } else { 1.25 };
                let mbps = room * share_mbps * f64::from(subscribers);
                json!({ "downloadBandwidthMbps": mbps, "uploadBandwidthMbps": mbps, "children": children })
            };
            let mut backhauls = Map::new();
            for backhaul in 0..self.backhauls_per_site {
                let aps = (next_ap..next_ap + self.aps_per_backhaul)
                    .map(|ap| (format!("AP {ap}"), node(2, self.per_ap, Map::new())));
                backhauls.insert(
                    format!("Backhaul {site}.{backhaul}"),
                    node(1, per_backhaul, aps.collect()),
                );
                next_ap += self.aps_per_backhaul;
            }
            sites.insert(
                format!("Site {site}"),
                node(0, self.backhauls_per_site * per_backhaul, backhauls),
            );
        }
        let file = directory.join("network.json");
        std::fs::write(&file, serde_json::to_string_pretty(&sites)?)?;
        Ok(format!("network = {file:?}\n"))
    }
}

/// Writes a list of `count` in `directory`, and returns the table that names it. The first have the
/// addresses of the flows. Their nodes are those of a [`Tree`], which counts only if the table names it too.
pub(super) fn table(directory: &Path, count: u32, plans: Plans) -> Result<String> {
    table_for(ONE_WIRE, directory, count, plans)
}

/// The same, with these keys for the `ports`.
pub(super) fn table_for(ports: &str, directory: &Path, count: u32, plans: Plans) -> Result<String> {
    let Plans { min_mbps: min, max_mbps: max } = plans;
    let mut text = "Circuit ID,Circuit Name,Parent Node,IPv4,IPv6,Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps\n".to_owned();
    for n in 0..count {
        let v4 = u16::try_from(n)
            .map_or(Ipv4Addr::from_bits(0x6440_0000 + n), |flow| *frames::flow(flow).1.ip());
        let v6 = format!("2001:db8:{:x}:{:x}00::/56", n >> 8, n & 0xff);
        let id = 100_000 + n;
        let ap = n / Tree::of(count).per_ap;
        writeln!(
            text,
            "{id},Circuit number {n},AP {ap},{v4},{v6},{min:.6},{min:.6},{max:.6},{max:.6}"
        )?;
    }
    let file = directory.join("ShapedDevices.csv");
    std::fs::write(&file, text)?;
    Ok(format!("[subscribers]\nfile = {file:?}\n{ports}\n"))
}

/// The seconds from the start until the switch forwards, and the resident bytes that each subscriber
/// adds, with queue protection. If it `has_tree`, its part of that counts too.
pub(super) fn cost(count: u32, has_tree: bool) -> Result<(f64, f64)> {
    let directory = tempfile::tempdir()?;
    let port = |name, n| {
        format!("[[port]]\nname = '{name}'\ndevice = 'net_null{n},no-rx=1'\nqueue.qprot = true\n")
    };
    let measure = |count| -> Result<(f64, f64)> {
        let config = [
            "dpdk.eal_args = ['--no-huge']\n".into(),
            port("in", 0),
            port("out", 1),
            table(directory.path(), count, Plans { min_mbps: 12.5, max_mbps: 50.0 })?,
            if has_tree {
                Tree::of(count).write(directory.path(), 10.0, false)?
            } else {
                String::new()
            },
        ];
        let start = Instant::now();
        let mut switch = Switch::with_config(&[], &config.concat())?;
        let figures = (start.elapsed().as_secs_f64(), switch.process.peak_memory()?);
        switch.stop().map(|_| figures)
    };
    let few = measure(1)?;
    let runs = [measure(count)?, measure(count)?, measure(count)?];
    Ok((median(runs.map(|(seconds, _)| seconds)), 1e6 * (runs[0].1 - few.1) / f64::from(count)))
}
