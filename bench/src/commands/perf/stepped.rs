//! The switch's workers under a load that keeps a chosen queue standing, as a child process of `perf`.
//!
//! A source that never runs dry either empties the queue or overflows it, depending on the speed of
//! the machine. So here a worker receives only while it holds less than its backlog, as if its senders
//! had windows. Its clock is *paced*: it moves on by a burst's time on the link in each
//! round. The shaper is then always the bottleneck, the delay is the same on any machine, and
//! the packets that leave in a real second are all that the processor can deliver.

use std::hint::black_box;
use std::path::PathBuf;
use std::sync::Barrier;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use pipelines::{Nanos, PortStats};
use twolane::SteppedWorker;

use super::rig::ChildResult;
use crate::util::figures::ratio;

/// On the worker's clock. In this time the queue fills, and every buffer in it is used a few times.
const WARM_UP: Nanos = Nanos::from_millis(60);
/// Workers exchange their parts of the paced clock after so many rounds.
const ROUNDS_BETWEEN_EXCHANGES: u64 = 4;

#[derive(Args)]
pub(crate) struct Options {
    config: PathBuf,
    #[arg(long)]
    seconds: u64,
    /// The workers that the config has
    #[arg(long)]
    workers: usize,
    /// The wires that it has, each with a source
    #[arg(long, default_value_t = 1)]
    wires: usize,
    /// The most packets that one poll receives
    #[arg(long)]
    burst: usize,
    /// The packets that stand in the queue; with none, the workers run freely on the real clock
    #[arg(long, default_value_t = 0)]
    backlog: usize,
    /// The time that a packet takes on the link
    #[arg(long, default_value_t = 0.0)]
    packet_nanos: f64,
    /// A worker adds no more to the paced clock while it is so many microseconds ahead of the other
    #[arg(long)]
    max_skew_us: Option<u64>,
}

/// What one worker has added to the paced clock, on cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
struct ClockPart(AtomicU64);

/// One worker's view of the paced clock.
struct PacedClock<'a> {
    parts: &'a [ClockPart],
    worker: usize,
    own: Nanos,
    others: Nanos,
    max_skew: Option<Nanos>,
    rounds: u64,
}

impl PacedClock<'_> {
    #[inline(always)]
    fn now(&self) -> Nanos {
        self.own + self.others
    }

    #[inline(always)]
    fn end_round(&mut self, time: Nanos) {
        if self.max_skew.is_none_or(|skew| self.own <= self.others + skew) {
            self.own += time;
        }
        self.rounds += 1;
        if self.parts.len() > 1 && self.rounds.is_multiple_of(ROUNDS_BETWEEN_EXCHANGES) {
            self.parts[self.worker].0.store(self.own.0, Relaxed);
            let all: u64 = self.parts.iter().map(|part| part.0.load(Relaxed)).sum();
            self.others = Nanos(all) - self.own;
        }
    }
}

/// Drives one worker.
struct Driver<'a> {
    worker: &'a mut SteppedWorker,
    clock: PacedClock<'a>,
    /// The ports that the traffic leaves by.
    egresses: Vec<usize>,
    /// Its part of the backlog.
    window: usize,
    burst_time: Nanos,
    start: Instant,
}

impl Driver<'_> {
    /// Makes rounds until the real clock reaches `real_end`, or the worker's reaches `end`.
    /// Returns the worker's time.
    #[inline(never)]
    fn run(&mut self, real_end: Nanos, end: Nanos) -> Nanos {
        loop {
            // As in `twolane run`, every round reads the real clock.
            let real = Nanos(self.start.elapsed().as_nanos() as u64);
            let now = if self.window == 0 { real } else { self.clock.now() };
            if real >= real_end || now >= end {
                return now;
            }
            if self.window == 0 {
                self.worker.receive(now);
            } else {
                self.top_up(now);
            }
            self.clock.end_round(self.burst_time);
            self.worker.transmit(now);
        }
    }

    /// Receives up to two bursts, if the backlog has room. A round can send as much, so with fewer
    /// the queue of a worker whose turn it is would drain.
    #[inline(always)]
    fn top_up(&mut self, now: Nanos) {
        for _ in 0..2 {
            let queued: usize = self.egresses.iter().map(|&port| self.worker.queued(port)).sum();
            if queued < self.window {
                self.worker.receive(now);
            }
        }
    }

    /// Callgrind counts the instructions within this function, by its name.
    #[inline(never)]
    fn run_measured(&mut self, time: Duration) -> Nanos {
        let real_end = Nanos((self.start.elapsed() + time).as_nanos() as u64);
        black_box(self.run(real_end, Nanos::MAX))
    }
}

pub(crate) fn run(options: &Options) -> Result<String> {
    let time = Duration::from_secs(options.seconds);
    let parts: Vec<ClockPart> = (0..options.workers).map(|_| ClockPart::default()).collect();
    let together = Barrier::new(options.workers);
    let origin = std::sync::OnceLock::new();
    let drive = |worker: &mut SteppedWorker| {
        together.wait();
        let zero = Nanos::ZERO;
        let mut driver = Driver {
            clock: PacedClock {
                parts: &parts,
                worker: worker.index,
                own: zero,
                others: zero,
                max_skew: options.max_skew_us.map(Nanos::from_micros),
                rounds: 0,
            },
            worker,
            egresses: (0..options.wires).map(|wire| 2 * wire + 1).collect(),
            window: options.backlog / options.workers,
            burst_time: Nanos(
                ((options.wires * options.burst) as f64 * options.packet_nanos) as u64,
            ),
            start: *origin.get_or_init(Instant::now),
        };
        let now = driver.run(Nanos::MAX, WARM_UP);
        driver.worker.take_stats(now);
        together.wait();
        let now = driver.run_measured(time);
        let stats = driver.worker.take_stats(now);
        driver.egresses.iter().map(|&port| stats[port].clone()).collect::<Vec<_>>()
    };
    let mut total = PortStats::default();
    for stats in SteppedWorker::drive_all(&options.config, options.burst, drive)?.iter().flatten() {
        total.add(stats);
    }
    ensure!(
        total.tx_packets > 0
            && (total.drops.total() < total.tx_packets / 20 || options.backlog == 0),
        "the queue did not stand with few drops: {}",
        describe(&total)
    );
    let result = ChildResult {
        packets_per_second: total.tx_packets as f64 / time.as_secs_f64(),
        setting: 0,
        note: if options.backlog > 0 { describe(&total) } else { String::new() },
    };
    Ok(serde_json::to_string(&result)? + "\n")
}

/// What shows that a queue stood, and that few packets were lost.
fn describe(stats: &PortStats) -> String {
    let sent = stats.tx_packets as f64;
    let dropped = stats.drops.total() as f64;
    let marked = (stats.l.ecn_marked + stats.c.ecn_marked) as f64;
    format!(
        "C waits {:.1} ms and L {:.2} ms; {:.2}% dropped, {:.1}% marked, {:.0}% handed over",
        stats.c.delay.mean().as_micros_f64() / 1e3,
        stats.l.delay.mean().as_micros_f64() / 1e3,
        100.0 * ratio(dropped, sent + dropped),
        100.0 * ratio(marked, sent),
        100.0 * ratio(stats.handed_over as f64, sent + dropped),
    )
}
