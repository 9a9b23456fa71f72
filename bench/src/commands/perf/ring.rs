//! A bare prefetched ring between the benchmark's two ports, as a child process of `perf`.
//!
//! It reads no packet and decides nothing, so its rate is the limit for any queue of its depth.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use clap::Args;
use dpdk_bindings::Mbuf;
use twolane::Devices;

use super::peer::{self, PeerOptions};

#[derive(Args)]
pub(crate) struct Options {
    #[command(flatten)]
    peer: PeerOptions,
    /// The packets that stand in it
    #[arg(long)]
    backlog: usize,
    /// The most packets that one poll receives
    #[arg(long)]
    burst: usize,
}

#[derive(Debug, Clone, Copy)]
struct Setting {
    /// A packet's lines are prefetched when it is so far from the head.
    ahead: usize,
    /// Whether the pages of a whole burst are looked up before that.
    finds_pages: bool,
}

fn settings() -> Vec<Setting> {
    let both = |ahead| [false, true].map(|finds_pages| Setting { ahead, finds_pages });
    [4, 8, 16, 32].into_iter().flat_map(both).collect()
}

/// The packets that it sends in a second.
fn measure(
    devices: &mut Devices,
    options: &Options,
    setting: Setting,
    time: Duration,
) -> Result<f64> {
    let [(rx, _), (_, tx)] = &mut devices.queues[..] else { bail!("it takes two devices") };
    let mut ring: VecDeque<Mbuf> = VecDeque::with_capacity(options.backlog + options.burst);
    let mut burst = Vec::with_capacity(options.burst);
    while ring.len() < options.backlog {
        rx.receive(&mut burst);
        ring.extend(burst.drain(..));
    }
    let mut sent = 0;
    let start = Instant::now();
    for round in 1_u64.. {
        rx.receive(&mut burst);
        let count = burst.len();
        ring.extend(burst.drain(..));
        if setting.finds_pages {
            for packet in ring.iter().skip(2 * setting.ahead.max(count)).take(count) {
                packet.prefetch_page();
            }
        }
        for _ in 0..count {
            if let Some(packet) = ring.get(setting.ahead) {
                packet.prefetch();
            }
            burst.extend(ring.pop_front());
        }
        sent += tx.transmit(&mut burst).accepted;
        burst.clear();
        if round.is_multiple_of(64) && start.elapsed() > time {
            break;
        }
    }
    Ok(sent as f64 / start.elapsed().as_secs_f64())
}

pub(crate) fn run(options: &Options) -> Result<String> {
    let mut devices = options.peer.open(options.backlog)?;
    let rate = |setting, time| measure(&mut devices, options, setting, time);
    let describe = |Setting { ahead, finds_pages }| {
        let steps = if finds_pages { "two steps" } else { "one step" };
        format!("prefetched in {steps}, {ahead} packets ahead")
    };
    peer::at_best_setting(&options.peer, &settings(), rate, describe)
}
