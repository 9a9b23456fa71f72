//! Tables for the benchmark's traffic, and what it costs to load and to change them.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::json;
use twolane::api::{Changed, Request, RuleChange, RuleOp, RuleRequest, Stats};

use crate::runners::lab::Switch;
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

const LISTED: u32 = 50_000;
const ADDED: u32 = 10_000;

/// An address of 10.0.0.0/8, from which no traffic comes. Each `n` has its own.
fn blocked(n: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(10 << 24 | n.wrapping_mul(40_503) & 0xff_ffff)
}

/// Every packet is looked up in it, and none matches.
pub(super) fn block_list() -> String {
    let rule = |n| format!("[[table.rule]]\nmatch.src_ip = '{}'\naction = 'drop'\n", blocked(n));
    format!("[[table]]\nname = 'block'\n{}", (0..LISTED).map(rule).collect::<String>())
}

/// Adds rules one by one to the [`block_list`] of `config`. Returns the packets that are delivered in a
/// second meanwhile, and how long that takes beside a reload.
pub(super) fn while_adding(config: &str) -> Result<(f64, String)> {
    let mut switch = Switch::with_config(&[], config)?;
    let mut client = switch.client()?;
    let mut reloads = Vec::new();
    for _ in 0..3 {
        let start = Instant::now();
        client.ask::<Changed>(&Request::Reload)?;
        reloads.push(start.elapsed().as_secs_f64());
    }

    let before: Stats = client.ask(&Request::Stats { histograms: false })?;
    for n in LISTED..LISTED + ADDED {
        let conditions = json!({ "src_ip": blocked(n) });
        let op = RuleOp::Add { conditions, action: "drop".into(), lifetime: None };
        let change = RuleChange { table: "block".into(), name: format!("r{n}"), op, place: None };
        client.ask::<Changed>(&Request::Rule(RuleRequest::One(change.into())))?;
    }
    let after: Stats = client.ask(&Request::Stats { histograms: false })?;
    switch.stop()?;

    let seconds = after.elapsed_s - before.elapsed_s;
    let sent = after.ports["out"].counts.tx_packets - before.ports["out"].counts.tx_packets;
    let dropped: u64 = after.ports.values().flat_map(|port| port.counts.drops.values()).sum();
    let note = format!(
        "they take {seconds:.2} s, or {:.1} reloads; {dropped} packets are dropped",
        seconds / median(reloads)
    );
    Ok((sent as f64 / seconds, note))
}
