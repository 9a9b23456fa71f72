//! Lists of subscribers for the benchmark's traffic, and what a long one costs to load and to keep.

use std::fmt::Write;
use std::net::Ipv4Addr;
use std::path::Path;
use std::time::Instant;

use anyhow::Result;

use crate::runners::lab::Switch;
use crate::util::figures::median;
use crate::util::frames;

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

/// Writes a list of `count` in `directory`, and returns the table that names it. The first have the
/// addresses of the flows.
pub(super) fn table(directory: &Path, count: u32, plans: Plans) -> Result<String> {
    let Plans { min_mbps: min, max_mbps: max } = plans;
    let mut text = "Circuit ID,Circuit Name,IPv4,IPv6,Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps\n".to_owned();
    for n in 0..count {
        let v4 = u16::try_from(n)
            .map_or(Ipv4Addr::from_bits(0x6440_0000 + n), |flow| *frames::flow(flow).1.ip());
        let v6 = format!("2001:db8:{:x}:{:x}00::/56", n >> 8, n & 0xff);
        let id = 100_000 + n;
        writeln!(text, "{id},Circuit number {n},{v4},{v6},{min:.6},{min:.6},{max:.6},{max:.6}")?;
    }
    let file = directory.join("ShapedDevices.csv");
    std::fs::write(&file, text)?;
    Ok(format!("[subscribers]\nfile = {file:?}\ndownstream = 'out'\nupstream = 'in'\n"))
}

/// The seconds from the start until the switch forwards, and the resident bytes that each subscriber
/// adds, with queue protection.
pub(super) fn cost(count: u32) -> Result<(f64, f64)> {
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
