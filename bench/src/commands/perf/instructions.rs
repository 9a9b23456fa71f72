//! The instructions that the worker takes for a packet, by callgrind. Unlike times, they do not
//! depend on what else the machine does.

use anyhow::Result;
use twolane::api::Stats;

use super::cases::{Case, Runner};
use super::rig::{CONGESTED, Rig};
use crate::util::process;
use crate::util::process::{PATIENCE, Process};

/// Each stage, and what the names of its functions contain. The rest is the drivers'.
pub(super) const STAGES: [(&str, &[&str]); 6] = [
    ("tables", &["tables::", "actions::", "Tables::apply"]),
    ("parse", &["::forward_burst", "wire::link", "wire::ip", "wire::meta", "ingress::"]),
    ("enqueue", &["::enqueue", "qprot::"]),
    ("histogram", &["histogram", "QueueCounters::"]),
    ("dequeue", &["pipelines::"]),
    ("worker", &["twolane::"]),
];

const DRIVERS: usize = STAGES.len();

/// For each stage and then the drivers, or `None` for a case that is not one plain worker's.
pub(super) fn count(rig: &Rig, case: &Case) -> Result<Option<[f64; DRIVERS + 1]>> {
    let (rate, rest) = match case.runner {
        Runner::Twolane(rest) => ("100gbit", rest()),
        // Under callgrind the worker is so slow that this is well below what it takes in.
        Runner::Congested => ("50mbit", CONGESTED.into()),
        Runner::Subscribers { listed, mbps, shared: false } => {
            ("100gbit", rig.subscribers(listed, mbps)?)
        }
        _ => return Ok(None),
    };
    let files = tempfile::tempdir()?;
    let [config, counts, stats] =
        ["c.toml", "counts", "stats"].map(|name| files.path().join(name).display().to_string());
    std::fs::write(&config, rig.config(&rig.source(case.traffic)?, rate, &rest))?;
    let out = format!("--callgrind-out-file={counts}");
    let twolane = process::find("twolane")?.display().to_string();
    let flags = [
        "--tool=callgrind",
        "--toggle-collect=*Worker::run",
        "--compress-strings=no",
        "--fair-sched=yes",
        &out,
    ];
    let args = [
        &flags[..],
        &[&twolane, "run", &config, "--duration=3s", "--no-control", "--stats", &stats],
    ]
    .concat();
    Process::start(&[], "valgrind", &args)?.finish(10 * PATIENCE)?;
    let stats: Stats = serde_json::from_slice(&std::fs::read(stats)?)?;
    let packets = stats.ports["in"].counts.rx_packets as f64;

    let mut totals = [0.0; DRIVERS + 1];
    let mut stage = DRIVERS;
    let mut is_call = false;
    for line in std::fs::read_to_string(counts)?.lines() {
        if let Some(function) = line.strip_prefix("fn=") {
            stage = STAGES
                .iter()
                .position(|(_, parts)| parts.iter().any(|part| function.contains(part)))
                .unwrap_or(DRIVERS);
        } else if line.starts_with(|first: char| first.is_ascii_digit() || "+-*".contains(first))
            && !is_call
        {
            totals[stage] +=
                line.split(' ').nth(1).and_then(|cost| cost.parse().ok()).unwrap_or(0.0) / packets;
        }
        // The line after this has the cost of the function that is called, not of this one.
        is_call = line.starts_with("calls=");
    }
    Ok(Some(totals))
}
