//! The simulator's speed and memory.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::util::process;
use crate::util::process::{PATIENCE, Process};

/// What one simulation took.
#[derive(Clone, Copy)]
pub(super) struct Cost {
    pub(super) packets: f64,
    pub(super) seconds: f64,
    pub(super) peak_mb: f64,
}

/// Simulates Prague against Cubic at 200mbit for `seconds`.
pub(super) fn measure(seconds: u32) -> Result<Cost> {
    let start = Instant::now();
    let mut peak = 0.0;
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
    let taken = start.elapsed();
    let result = serde_json::from_str::<Value>(&sim.finish(PATIENCE)?)?;
    let packets = result["packets"].as_f64().context("the result lacks a count")?;
    Ok(Cost { packets, seconds: taken.as_secs_f64(), peak_mb: peak })
}
