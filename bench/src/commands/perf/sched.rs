//! `rte_sched` with PIE between the benchmark's two ports, as a child process of `perf`.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Args;
use dpdk_bindings::Sched;
use twolane::Devices;

use super::rig::SchedResult;

const GLIMPSE: Duration = Duration::from_millis(120);

#[derive(Args)]
pub(crate) struct Options {
    source: String,
    sink: String,
    #[arg(long)]
    cpu: usize,
    #[arg(long)]
    seconds: u64,
    /// The packets that stand in its queues; without this, it gets the number that suits it best
    #[arg(long)]
    backlog: Option<usize>,
    /// The pipes that the traffic is spread over; without this, the number that suits it best
    #[arg(long)]
    pipes: Option<u32>,
    /// The place of the best setting, as an earlier run printed it
    #[arg(long)]
    setting: Option<usize>,
}

#[derive(Debug, Clone, Copy)]
struct Setting {
    pipes: u32,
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
    for pipes in pipes.map_or(usual.to_vec(), |pipes| vec![pipes]) {
        for (enqueue, dequeue) in [(32, 32), (64, 32), (64, 64), (256, 128)] {
            for backlog in backlog.map_or(vec![0, 256, 2048], |backlog| vec![backlog]) {
                settings.push(Setting { pipes, enqueue, dequeue, backlog });
            }
        }
    }
    settings
}

/// The packets that it sends in a second. It receives only as many, so it drops none.
fn measure(devices: &mut Devices, setting: Setting, time: Duration) -> Result<f64> {
    let size = (4 * (setting.backlog + 512) / setting.pipes.min(512) as usize)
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
        if round.is_multiple_of(64) && start.elapsed() > time {
            break;
        }
    }
    Ok(sent as f64 / start.elapsed().as_secs_f64())
}

pub(crate) fn run(options: &Options) -> Result<String> {
    let buffers = (options.backlog.unwrap_or(0) as u32 + options.pipes.unwrap_or(0)) / 2 + 8192;
    let mut devices = Devices::open(
        &[&options.source, &options.sink],
        1500,
        buffers,
        Some(options.cpu),
        &["--no-huge", "-m1024"],
    )?;
    let settings = settings(options.backlog, options.pipes);
    let best = match options.setting {
        Some(best) => best,
        None => {
            // The better of two looks, because the machine's noise only ever slows one down.
            let mut look = |&setting: &Setting| {
                let first = measure(&mut devices, setting, GLIMPSE)?;
                let second = measure(&mut devices, setting, GLIMPSE)?;
                Ok(first.max(second))
            };
            let rates: Vec<f64> = settings.iter().map(&mut look).collect::<Result<_>>()?;
            (0..rates.len()).max_by(|&a, &b| rates[a].total_cmp(&rates[b])).unwrap_or(0)
        }
    };
    let setting = *settings.get(best).context("there is no such setting")?;
    let rate = measure(&mut devices, setting, Duration::from_secs(options.seconds))?;
    let Setting { pipes, enqueue, dequeue, backlog } = setting;
    let note =
        format!("{pipes} pipes, bursts of {enqueue} and {dequeue}, {backlog} packets queued");
    let result = SchedResult { packets_per_second: rate, setting: best, note };
    Ok(serde_json::to_string(&result)? + "\n")
}
