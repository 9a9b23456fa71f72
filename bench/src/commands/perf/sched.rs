//! `rte_sched` with PIE between the benchmark's two ports, as a child process of `perf`.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use dpdk_bindings::Sched;
use twolane::Devices;

use super::peer::{self, PeerOptions};
use crate::util::process::PATIENCE;

#[derive(Args)]
pub(crate) struct Options {
    #[command(flatten)]
    peer: PeerOptions,
    /// The packets that stand in its queues; without this, it gets the number that suits it best
    #[arg(long)]
    backlog: Option<usize>,
    /// The pipes that the traffic is spread over; without this, the number that suits it best
    #[arg(long)]
    pipes: Option<u32>,
}

#[derive(Debug, Clone, Copy)]
struct Setting {
    pipes: u32,
    /// Those that the traffic reaches.
    busy_pipes: u32,
    enqueue: usize,
    dequeue: usize,
    backlog: usize,
}

/// DPDK's guide advises many pipes and a backlog, to keep its prefetching busy, and dequeue bursts
/// that are no longer than enqueue bursts.
fn settings(backlog: Option<usize>, pipes: Option<u32>) -> Vec<Setting> {
    let mut settings = Vec::new();
    // One pipe's queue could not hold a congested port's backlog.
    let usual: &[u32] = if backlog.is_some() { &[64, 512, 4096] } else { &[1, 64, 512, 4096] };
    let flows = pipes.unwrap_or(512);
    for pipes in pipes.map_or(usual.to_vec(), |pipes| vec![pipes]) {
        let busy_pipes = pipes.min(flows);
        for (enqueue, dequeue) in [(32, 32), (64, 32), (64, 64), (256, 128)] {
            for backlog in backlog.map_or(vec![0, 256, 2048], |backlog| vec![backlog]) {
                settings.push(Setting { pipes, busy_pipes, enqueue, dequeue, backlog });
            }
        }
    }
    settings
}

/// The packets that it sends in a second. It receives only as many, so it drops none.
fn measure(devices: &mut Devices, setting: Setting, time: Duration) -> Result<f64> {
    let size = (4 * (setting.backlog + 512) / setting.busy_pipes as usize)
        .clamp(64, 32_768)
        .next_power_of_two();
    // PIE does its sums, but a target that it never reaches leaves it the backlog.
    let mut sched = Sched::new(devices.eal, setting.pipes, size as u16, 10_000)?;
    let [(rx, _), (_, tx)] = &mut devices.queues[..] else { anyhow::bail!("it takes two devices") };
    let mut arrivals = Vec::with_capacity(setting.enqueue);
    let mut departures = Vec::with_capacity(setting.dequeue);
    let mut queued = 0;
    let mut sent = 0;
    let mut start = Instant::now();
    for round in 1_u64.. {
        if queued < setting.backlog + setting.dequeue {
            rx.receive(&mut arrivals);
            queued += sched.enqueue(&mut arrivals);
        }
        if queued >= setting.backlog + setting.dequeue {
            if sent == 0 {
                start = Instant::now();
            }
            sched.dequeue(&mut departures);
            queued -= departures.len();
            sent += departures.len();
            tx.transmit(&mut departures);
            departures.clear();
        }
        // The first touch of its memory can make the filling slow.
        let limit = if sent == 0 { time + PATIENCE } else { time };
        if round.is_multiple_of(64) && start.elapsed() > limit {
            break;
        }
    }
    ensure!(sent > 0, "rte_sched held only {queued} packets with {setting:?}");
    Ok(sent as f64 / start.elapsed().as_secs_f64())
}

pub(crate) fn run(options: &Options) -> Result<String> {
    let packets = options.backlog.unwrap_or(0) + options.pipes.unwrap_or(0) as usize;
    let mut devices = options.peer.open(packets)?;
    let rate = |setting, time| measure(&mut devices, setting, time);
    let describe = |Setting { pipes, enqueue, dequeue, backlog, .. }| {
        format!("{pipes} pipes, bursts of {enqueue} and {dequeue}, {backlog} packets queued")
    };
    peer::at_best_setting(&options.peer, &settings(options.backlog, options.pipes), rate, describe)
}
