//! Lists of subscribers for the benchmark's traffic, and what a long one costs to load and to keep.

use std::fmt::Write;
use std::net::Ipv4Addr;
use std::path::Path;
use std::time::Instant;

use anyhow::Result;

use crate::runners::lab::Switch;
use crate::util::figures::median;
use crate::util::frames;

/// Writes a list of `count` in `directory`, and returns the table that names it. The first have the
/// addresses of the flows. Plans are 1 to 4 times `mbps`.
pub(super) fn table(directory: &Path, count: u32, mbps: f64, upstream: &str) -> Result<String> {
    let mut text = "Circuit ID,Circuit Name,IPv4,IPv6,Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps\n".to_owned();
    for n in 0..count {
        let v4 = u16::try_from(n)
            .map_or(Ipv4Addr::from_bits(0x6440_0000 + n), |flow| *frames::flow(flow).1.ip());
        let v6 = format!("2001:db8:{:x}:{:x}00::/56", n >> 8, n & 0xff);
        let max = mbps * f64::from(1 + n % 4);
        writeln!(
            text,
            "{},Circuit number {n},{v4},{v6},{2},{2},{1},{1}",
            100_000 + n,
            max,
            max / 4.0
        )?;
    }
    let file = directory.join("ShapedDevices.csv");
    std::fs::write(&file, text)?;
    Ok(format!("[subscribers]\nfile = {file:?}\ndownstream = 'out'\nupstream = '{upstream}'\n"))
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
            table(directory.path(), count, 50.0, "in")?,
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
