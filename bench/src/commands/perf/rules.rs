//! A table of mixed rules for the benchmark's traffic.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::util::figures::median;
use crate::util::frames;
use crate::util::process::{PATIENCE, Process};
use crate::util::random::scramble;

/// Seven kinds of rule in turn, over eight fields, with prefixes of several lengths, port ranges,
/// lists and IPv6. Their addresses are drawn from a range that grows with their number and holds
/// the traffic's, so that at any size some packets hit rules and many nearly do.
pub(super) fn table(count: u64) -> String {
    let rule = |n: u64| {
        let random = scramble(n + (1 << 20));
        let [a, b, c, d, ..] = random.to_be_bytes().map(u64::from);
        let flow = (random >> 8) % count.max(512);
        let high = flow >> 8;
        let low = flow & 0xff;
        let conditions = match n % 7 {
            0 if n < 49 => format!("dscp = {}", 45 - n / 7),
            0 => format!("src_ip = \"198.18.{high}.{low}\""),
            1 => format!("dst_ip = \"198.19.{}.{}/{}\"", high + a % 4, low & 0xf8, 29 + b % 4),
            2 => format!("dst_ip = \"198.19.{high}.{low}\", dst_port = {}", 5_000 + a % 16),
            3 => format!(
                "protocol = [\"tcp\", \"udp\"], dst_port = \"{0}-{1}\"",
                5_014 + 5 * n,
                5_017 + 5 * n + a % 8
            ),
            4 => format!(
                "src_ip = \"198.18.{high}.{low}\", dst_ip = \"198.19.{high}.{low}\", protocol = \"udp\", src_port = {}, dst_port = {}",
                10_000 + flow,
                5_000 + (flow + a % 2) % 16
            ),
            5 => format!("src_ip = \"2001:db8:{n:x}::/{}\"", 48 + 8 * (a % 3)),
            _ => {
                format!("vlan = {}, src_mac = \"02:00:00:{b:02x}:{c:02x}:{d:02x}\"", 1 + n % 4_000)
            }
        };
        format!(
            "[[table.rule]]\nmatch = {{ {conditions} }}\naction = {{ queue = \"{}\" }}\n",
            ["l", "c"][c as usize % 2]
        )
    };
    format!("[[table]]\nname = \"mixed\"\n{}", (0..count).map(rule).collect::<String>())
}

/// The time for `twolane replay` to start, load `count` rules, pass no packet and end.
pub(super) fn load_seconds(count: u64) -> Result<f64> {
    let config = tempfile::NamedTempFile::new()?;
    let capture = tempfile::NamedTempFile::new()?;
    let ports = "port = [{ name = \"a\", device = \"a\" }, { name = \"b\", device = \"b\" }]\n";
    std::fs::write(&config, ports.to_owned() + &table(count))?;
    frames::write_pcap(&capture, Duration::ZERO, [[0; 0]; 0])?;
    let args = [
        "replay".into(),
        config.path().display().to_string(),
        format!("--in=a={}", capture.path().display()),
    ];
    let load = |_| {
        let start = Instant::now();
        Process::start(&[], "twolane", &args)?.finish(PATIENCE)?;
        Ok(start.elapsed().as_secs_f64())
    };
    Ok(median((0..3).map(load).collect::<Result<Vec<f64>>>()?))
}
