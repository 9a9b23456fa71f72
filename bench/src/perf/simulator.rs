//! The simulator's speed and memory.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::process::{self, PATIENCE, Process};

/// Simulates Prague against Cubic at 200mbit for `seconds`. Returns the packets, the seconds that
/// it took, and its peak memory in MB.
pub(super) fn measure(seconds: u32) -> Result<[f64; 3]> {
    let (start, mut peak) = (Instant::now(), 0.0);
    let mut sim = Process::start(
        &[],
        "twolane-bench",
        &["sim", "--json", "--rate=200mbit", &format!("--duration={seconds}s")],
    )?;
    // Its memory cannot be read once it has ended.
    while let Ok(megabytes) = sim.peak_memory() {
        peak = megabytes;
        process::sleep(Duration::from_millis(10))?;
    }
    let (taken, result) = (start.elapsed(), serde_json::from_str::<Value>(&sim.finish(PATIENCE)?)?);
    Ok([result["packets"].as_f64().context("the result lacks a count")?, taken.as_secs_f64(), peak])
}
