//! Runs one case: a capture replayed from memory for ever, into a port that discards.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;
use serde::{Deserialize, Serialize};
use twolane::api::{Request, Stats};

use super::cases::{BACKLOG, Bottleneck, Cabling, Case, Runner, Stepped};
use super::closed_loop;
use super::configs::{Configs, SINK};
use super::rules;
use super::traffic::Traffic;
use crate::runners::lab::Switch;
use crate::util::figures::ratio;
use crate::util::process::{PATIENCE, Process, numbers_after};
use crate::util::{http, process};

/// The reserved huge pages that the largest case takes.
pub(super) const HUGE_PAGE_BYTES: u64 = 2 << 30;
/// A flooded port is shaped to this share of what its workers were last seen to take in.
const FLOODED_SHARE: f64 = 0.9;

/// What one of `perf`'s child processes prints.
#[derive(Serialize, Deserialize)]
pub(super) struct ChildResult {
    /// Those that were delivered.
    pub(super) packets_per_second: f64,
    /// The index of the setting that suited it best.
    pub(super) setting: usize,
    pub(super) note: String,
}

pub(super) struct Rig {
    pub(super) time: Duration,
    pub(super) configs: Configs,
    /// By case, the best setting of a peer.
    settings: HashMap<&'static str, usize>,
    /// By case, the packets a second that a flooded switch last took in.
    intakes: HashMap<&'static str, f64>,
    /// The rate that the closed loop last held.
    closed_loop_rate: f64,
}

impl Rig {
    pub(super) fn new(time: Duration, huge_pages: bool) -> Result<Self> {
        let cpus = twolane::allowed_cpus()?;
        let configs = Configs {
            first_cpu: *cpus.first().context("no CPU is available")?,
            last_cpu: *cpus.last().context("no CPU is available")?,
            huge_pages,
            files: tempfile::tempdir()?,
        };
        Ok(Self {
            time,
            configs,
            settings: HashMap::new(),
            intakes: HashMap::new(),
            closed_loop_rate: closed_loop::HIGHEST_RATE,
        })
    }

    pub(super) fn can_run(&self, case: &Case) -> bool {
        let has_two_cpus = self.configs.first_cpu != self.configs.last_cpu;
        match case.runner {
            Runner::Sched { .. } => cfg!(feature = "sched"),
            Runner::TwoWorkers
            | Runner::HandOver
            | Runner::ClosedLoop
            | Runner::Subscribers { shared: true, .. } => has_two_cpus,
            Runner::Flooded(workers) => workers == 1 || has_two_cpus,
            Runner::Stepped(Stepped { workers, queue, .. }) => {
                (workers == 1 || has_two_cpus) && queue.keys().is_some()
            }
            _ => true,
        }
    }

    /// The packets that it delivers in a second, and what else there is to say of the run.
    pub(super) fn packet_rate(&mut self, case: &Case) -> Result<(f64, String)> {
        self.measure(case).with_context(|| format!("case {}", case.name))
    }

    fn measure(&mut self, case: &Case) -> Result<(f64, String)> {
        let traffic = case.traffic;
        let configs = &self.configs;
        let config = match case.runner {
            Runner::Twolane(rest) => configs.plain(traffic, &rest())?,
            Runner::Scraped | Runner::Captured(_) | Runner::Recorded => {
                configs.plain(traffic, "")?
            }
            Runner::TwoWorkers => configs.two_pairs(traffic)?,
            Runner::HandOver => configs.hand_over(traffic)?,
            Runner::Subscribers { listed, shared: false } => {
                configs.subscribers(traffic, listed)?
            }
            Runner::Subscribers { listed, shared: true } => {
                configs.shared_subscribers(traffic, listed)?
            }
            Runner::Testpmd => return Ok((self.testpmd(traffic)?, String::new())),
            Runner::ClosedLoop => {
                let held =
                    closed_loop::highest_held(configs, self.closed_loop_rate, self.time.as_secs())?;
                self.closed_loop_rate = held.rate;
                return Ok((held.packets_per_second, held.note));
            }
            Runner::RulesAdded => {
                return rules::while_adding(&configs.plain(traffic, &rules::block_list())?);
            }
            Runner::Flooded(workers) => return self.flooded(case, workers),
            Runner::Stepped(stepped) => {
                let args = self.stepped_args(traffic, stepped)?;
                return self.child(case, &args);
            }
            Runner::Ring(burst) => {
                let flags = vec![format!("--backlog={BACKLOG}"), format!("--burst={burst}")];
                return self.peer(case, "ring-peer", flags);
            }
            Runner::Sched { pipes, is_congested } => {
                let pipes = pipes.map(|pipes| format!("--pipes={pipes}"));
                let backlog = is_congested.then(|| format!("--backlog={BACKLOG}"));
                return self.peer(case, "sched-peer", pipes.into_iter().chain(backlog).collect());
            }
        };
        let stats = match case.runner {
            Runner::Captured(filter) => self.captured(&config, filter)?,
            Runner::Recorded => self.recorded(&config)?,
            runner => self.twolane(&config, matches!(runner, Runner::Scraped))?,
        };
        Ok((sent_rate(&stats), String::new()))
    }

    fn twolane(&self, config: &str, is_scraped: bool) -> Result<Stats> {
        let mut switch = Switch::with_flags(
            &[],
            config,
            if is_scraped { &["--metrics=127.0.0.1:0"] } else { &[] },
        )?;
        let start = Instant::now();
        let address = switch.metrics_address();
        for tenth in 1..=10 * self.time.as_secs() {
            if let Some(address) = &address {
                scrape(address)?;
            }
            process::sleep(Duration::from_millis(100 * tenth).saturating_sub(start.elapsed()))?;
        }
        switch.stop()
    }

    /// The capture's own threads have the other CPUs, and write to nowhere.
    fn captured(&self, config: &str, filter: &str) -> Result<Stats> {
        let mut switch = Switch::with_config(&[], config)?;
        let control = format!("--control={}", switch.control_socket().display());
        let duration = format!("--duration={}s", self.time.as_secs());
        let args = ["capture", "out", "--write=/dev/null", &control, &duration, filter];
        Process::start(&[], "twolane", &args)?.await_output("packets captured")?;
        switch.stop()
    }

    fn recorded(&self, config: &str) -> Result<Stats> {
        let mut switch = Switch::with_config(&[], config)?;
        let control = format!("--control={}", switch.control_socket().display());
        let duration = format!("--duration={}s", self.time.as_secs());
        let args = ["record", "out", "--csv=/dev/null", &control, &duration];
        Process::start(&[], "twolane", &args)?.finish(self.time + PATIENCE)?;
        switch.stop()
    }

    /// The source never runs dry, so the AQM must drop what the port cannot send. The port's rate
    /// follows what the workers took in at the last round, so that those drops stay few.
    fn flooded(&mut self, case: &Case, workers: usize) -> Result<(f64, String)> {
        /// A first guess, for each worker.
        const PACKETS_PER_SECOND: f64 = 5e6;
        if !self.intakes.contains_key(case.name) {
            self.intakes.insert(case.name, workers as f64 * PACKETS_PER_SECOND);
            self.flooded(case, workers)?;
        }
        let rate = FLOODED_SHARE * self.intakes[case.name] * case.traffic.bits_per_frame();
        let config = self.configs.flooded(case.traffic, workers, rate)?;
        let flag = format!("--interval={}s", self.time.as_secs());
        let mut switch = Switch::with_flags(&[], &config, &[&flag])?;
        // The controller settles in the first interval, and the second counts.
        process::sleep(2 * self.time + Duration::from_millis(100))?;
        let stats: Stats = switch.client()?.ask(&Request::Stats { histograms: false })?;
        switch.stop()?;

        let interval = stats.live.and_then(|live| live.interval).context("no interval ended")?;
        let queues = &interval.ports["out"].queues;
        let arrived = (queues.l.counts.arrived + queues.c.counts.arrived) as f64;
        let sent = (queues.l.counts.forwarded + queues.c.counts.forwarded) as f64;
        self.intakes.insert(case.name, arrived / interval.duration_s);
        let note = format!(
            "C waits {:.1} ms, and {:.0}% is dropped",
            queues.c.counts.delay_us.mean / 1e3,
            100.0 * ratio(arrived - sent, arrived).max(0.0)
        );
        Ok((sent / interval.duration_s, note))
    }

    /// The arguments of `twolane-bench` that run `case`.
    pub(super) fn stepped_args(&self, traffic: Traffic, case: Stepped) -> Result<Vec<String>> {
        let (config, packet_nanos) = self.configs.stepped(traffic, case)?;
        let path = self.configs.files.path().join("stepped.toml");
        std::fs::write(&path, config)?;
        let mut args = vec![
            "stepped-workers".into(),
            path.display().to_string(),
            format!("--seconds={}", self.time.as_secs()),
            format!("--workers={}", case.workers),
            format!("--burst={}", case.burst),
        ];
        if let Some(packet_nanos) = packet_nanos {
            args.push(format!("--backlog={BACKLOG}"));
            args.push(format!("--packet-nanos={packet_nanos}"));
        }
        if matches!(case.cabling, Cabling::Lag | Cabling::LagWithTwoQueues) {
            args.push("--wires=2".into());
        }
        if case.bottleneck == Bottleneck::Plans && case.workers > 1 {
            // Each worker's plans run on the one clock. If the faster worker set its pace, the slower
            // one's queues would drain.
            args.push("--max-skew-us=500".into());
        }
        Ok(args)
    }

    fn peer(&mut self, case: &Case, command: &str, flags: Vec<String>) -> Result<(f64, String)> {
        let mut args = vec![
            command.into(),
            self.configs.source(case.traffic, 1)?,
            SINK.into(),
            format!("--cpu={}", self.configs.last_cpu),
            format!("--seconds={}", self.time.as_secs()),
            format!("--further-frames={}", case.traffic.further_frames()),
        ];
        args.extend(flags);
        args.extend(self.configs.huge_pages.then(|| "--huge-pages".into()));
        args.extend(self.settings.get(case.name).map(|setting| format!("--setting={setting}")));
        self.child(case, &args)
    }

    fn child(&mut self, case: &Case, args: &[String]) -> Result<(f64, String)> {
        let output =
            Process::start(&[], "twolane-bench", args)?.finish(self.time + 2 * PATIENCE)?;
        let result: ChildResult = serde_json::from_str(&output)?;
        self.settings.insert(case.name, result.setting);
        Ok((result.packets_per_second, result.note))
    }

    fn testpmd(&self, traffic: Traffic) -> Result<f64> {
        let source = self.configs.source(traffic, 1)?;
        let cores = format!("--lcores=0@{},1@{}", self.configs.first_cpu, self.configs.last_cpu);
        let memory = if self.configs.huge_pages { "--in-memory" } else { "--no-huge" };
        let eal = [
            &cores,
            memory,
            "-m512",
            "--no-pci",
            "--no-shconf",
            "--no-telemetry",
            "--vdev",
            &source,
            "--vdev",
            SINK,
        ];
        let testpmd_flags = [
            "--",
            "--forward-mode=io",
            "--no-flush-rx",
            "--total-num-mbufs=16384",
            "--stats-period=1",
        ];
        let mut testpmd =
            Process::start(&[], "dpdk-testpmd", &[&eal[..], &testpmd_flags].concat())?;
        testpmd.await_output("Tx-pps")?;
        // Each second's report covers both ports, and only one of them sends.
        let rates = |testpmd: &Process| -> Vec<f64> {
            numbers_after(&testpmd.stdout(), "Tx-pps:").filter(|&rate| rate > 0.0).collect()
        };
        process::poll(self.time + PATIENCE, || {
            Ok((rates(&testpmd).len() as u64 >= self.time.as_secs()).then_some(()))
        })?;
        testpmd.signal(Signal::INT)?;
        testpmd.wait(PATIENCE)?;
        let rates = rates(&testpmd);
        ensure!(!rates.is_empty(), "dpdk-testpmd forwarded nothing:\n{}", testpmd.stderr());
        Ok(rates.iter().sum::<f64>() / rates.len() as f64)
    }
}

fn sent_rate(stats: &Stats) -> f64 {
    let sent: u64 = stats.ports.values().map(|port| port.counts.tx_packets).sum();
    sent as f64 / stats.elapsed_s
}

fn scrape(address: &str) -> Result<()> {
    let page = http::get(address, "/metrics")?;
    ensure!(page.contains("twolane_queue_delay_seconds_count"), "a scrape gave: {page}");
    Ok(())
}
