//! Runs one case: a capture replayed from memory for ever, into a port that discards.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;
use twolane::api::{Interval, QueueInterval, Request, Stats};

use super::cases::{Case, Runner, Traffic};
use super::subscribers;
use crate::runners::lab::Switch;
use crate::util::process::{PATIENCE, Process, numbers_after};
use crate::util::{frames, process};

const SINK: &str = "net_null0,no-rx=1";
/// With room for 15 ms at any rate that one core reaches.
pub(super) const CONGESTED: &str = "queue.limit_packets = 400000";

/// What the child process that runs `rte_sched` prints.
#[derive(Serialize, Deserialize)]
pub(super) struct SchedResult {
    pub(super) packets_per_second: f64,
    /// The index of the setting that suited it best.
    pub(super) setting: usize,
    pub(super) note: String,
}

pub(super) struct Rig {
    time: Duration,
    /// The first and the last CPU that we may use. The last one forwards.
    first_cpu: usize,
    last_cpu: usize,
    files: TempDir,
    /// The congested case's rate, and the packets that last stood in its queue.
    congestion: Option<(String, u64)>,
    /// The best setting of `rte_sched` in each case.
    sched_settings: HashMap<&'static str, usize>,
}

impl Rig {
    pub(super) fn new(time: Duration) -> Result<Self> {
        let files = tempfile::tempdir()?;
        let cpus = twolane::allowed_cpus()?;
        let first_cpu = *cpus.first().context("no CPU is available")?;
        let last_cpu = *cpus.last().context("no CPU is available")?;
        Ok(Self {
            time,
            first_cpu,
            last_cpu,
            files,
            congestion: None,
            sched_settings: HashMap::new(),
        })
    }

    pub(super) fn can_run(&self, case: &Case) -> bool {
        match case.runner {
            Runner::Sched { .. } | Runner::Pipes(_) => cfg!(feature = "sched"),
            Runner::TwoWorkers | Runner::HandOver | Runner::Subscribers { shared: true, .. } => {
                self.first_cpu != self.last_cpu
            }
            _ => true,
        }
    }

    /// The device that replays `traffic`.
    pub(super) fn source(&self, traffic: Traffic) -> Result<String> {
        frames::write_pcap(File::create(self.capture())?, Duration::ZERO, traffic.frames())?;
        Ok(self.device(0))
    }

    pub(super) fn subscribers(&self, listed: u32, mbps: f64) -> Result<String> {
        subscribers::table(self.files.path(), listed, mbps, "in")
    }

    fn capture(&self) -> PathBuf {
        self.files.path().join("traffic.pcap")
    }

    fn device(&self, number: u8) -> String {
        format!("net_pcap{number},rx_pcap={},infinite_rx=1", self.capture().display())
    }

    /// For one worker and one pair of ports.
    pub(super) fn config(&self, source: &str, rate: &str, rest: &str) -> String {
        workers(&[self.last_cpu]) + &port("in", source, "") + &sink("out", SINK, rate, rest)
    }

    /// Packets a second, and what else there is to say of the run.
    pub(super) fn packet_rate(&mut self, case: &Case) -> Result<(f64, String)> {
        let source = self.source(case.traffic)?;
        let plain = self.config(&source, "100gbit", "");
        let first = self.first_cpu;
        let last = self.last_cpu;
        let both = workers(&[first, last]);
        let quiet = |rate: Result<f64>| rate.map(|rate| (rate, String::new()));
        let sent = |config: &str, is_scraped| {
            quiet(self.twolane(config, is_scraped).map(|stats| sent_rate(&stats)))
        };
        let result = match case.runner {
            Runner::Testpmd => quiet(self.testpmd(&source)),
            Runner::Twolane(rest) => sent(&(plain + &rest()), false),
            Runner::Scraped => sent(&plain, true),
            Runner::TwoWorkers => {
                let second = self.device(1);
                let pairs = [
                    port("in", &source, ""),
                    sink("out", SINK, "100gbit", ""),
                    port("in2", &second, ""),
                    sink("out2", "net_null1,no-rx=1", "100gbit", ""),
                ];
                sent(&(both + &pairs.concat()), false)
            }
            Runner::HandOver => {
                let from = port("in", &source, &format!("rx_cores = [{first}]"));
                let to = sink("out", SINK, "100gbit", &format!("tx_core = {last}"));
                sent(&[both, from, to].concat(), false)
            }
            Runner::Congested => self.congested(&source),
            Runner::Sched { is_congested } => {
                let backlog = self.congestion.as_ref().filter(|_| is_congested);
                self.sched(
                    case,
                    &source,
                    backlog.map(|(_, backlog)| format!("--backlog={backlog}")),
                )
            }
            Runner::Pipes(count) => self.sched(case, &source, Some(format!("--pipes={count}"))),
            Runner::Subscribers { listed, mbps, shared: false } => {
                let stats = self.twolane(&(plain + &self.subscribers(listed, mbps)?), false)?;
                let received: u64 = stats.ports.values().map(|port| port.counts.rx_packets).sum();
                let handled = received as f64 / stats.elapsed_s;
                let sent = sent_rate(&stats);
                let note = format!("it also drops {:.1} Mpps", (handled - sent) / 1e6);
                Ok((sent, if sent < 0.99 * handled { note } else { String::new() }))
            }
            Runner::Subscribers { listed, mbps, shared: true } => {
                let table = subscribers::table(self.files.path(), listed, mbps, "up")?
                    + &format!("cores = [{first}, {last}]");
                let from = port("in", &source, &format!("rx_cores = [{last}]\ntx_core = {last}"));
                // A helper of either direction sends on its port, which `net_pcap` allows only one worker.
                let spare = sink("spare", "net_null1,no-rx=1", "100gbit", "")
                    + &sink("up", "net_null2,no-rx=1", "100gbit", "");
                let to = sink("out", SINK, "100gbit", &format!("tx_core = {last}"));
                sent(&[both, from, to, spare, table].concat(), false)
            }
        };
        result.with_context(|| format!("case {}", case.name))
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

    /// The source never runs dry, so the worker is as busy as ever, and the AQM drops what the port
    /// cannot send. Every packet that counts has waited in the queue, and is then marked or dropped.
    fn congested(&mut self, source: &str) -> Result<(f64, String)> {
        let rate = match &self.congestion {
            Some((rate, _)) => rate.clone(),
            None => {
                // Half of what it takes in, at 84 bytes a frame.
                let (packets, _) = self.run_congested(source, "2gbit")?;
                format!("{:.0}bit", packets * 84.0 * 8.0 / 2.0)
            }
        };
        let (packets, queue) = self.run_congested(source, &rate)?;
        let delay = queue.counts.delay_us.mean / 1e3;
        let marked = 100.0 * queue.mark_probability;
        let dropped = 100.0 * queue.drop_probability;
        let backlog = (packets * delay / 1e3) as u64;
        self.congestion = Some((rate, backlog));
        Ok((
            packets,
            format!(
                "{backlog} packets queued for {delay:.1} ms, {dropped:.0}% dropped and {marked:.0}% of the rest marked"
            ),
        ))
    }

    /// The packets a second that left the L queue of a port of `rate`, and that queue's last interval.
    fn run_congested(&self, source: &str, rate: &str) -> Result<(f64, QueueInterval)> {
        let config = self.config(source, rate, CONGESTED);
        let flag = format!("--interval={}s", self.time.as_secs());
        let mut switch = Switch::with_flags(&[], &config, &[&flag])?;
        let l_queue = |interval: &Interval| interval.ports["out"].queues.l.clone();
        // The controller overshoots at first, so this waits for an interval near its target.
        let mut last = None;
        for number in 1..=12 {
            process::sleep(self.time + Duration::from_millis(20))?;
            let stats: Stats = switch.client()?.ask(&Request::Stats { histograms: false })?;
            last = stats.live.and_then(|live| live.interval);
            let is_near_target =
                |interval| (l_queue(interval).counts.delay_us.mean - 15e3).abs() < 3e3;
            if number > 1 && last.as_ref().is_some_and(is_near_target) {
                break;
            }
        }
        switch.stop()?;
        let interval = last.context("no sample interval ended")?;
        let queue = l_queue(&interval);
        let packets = queue.counts.forwarded + queue.counts.ecn_dropped;
        Ok((packets as f64 / interval.duration_s, queue))
    }

    fn sched(&mut self, case: &Case, source: &str, flag: Option<String>) -> Result<(f64, String)> {
        let mut args = vec![
            "sched-peer".into(),
            source.into(),
            SINK.into(),
            format!("--cpu={}", self.last_cpu),
            format!("--seconds={}", self.time.as_secs()),
        ];
        args.extend(flag);
        args.extend(
            self.sched_settings.get(case.name).map(|setting| format!("--setting={setting}")),
        );
        let output =
            Process::start(&[], "twolane-bench", &args)?.finish(self.time + 2 * PATIENCE)?;
        let result: SchedResult = serde_json::from_str(&output)?;
        self.sched_settings.insert(case.name, result.setting);
        Ok((result.packets_per_second, result.note))
    }

    fn testpmd(&self, source: &str) -> Result<f64> {
        let cores = format!("--lcores=0@{},1@{}", self.first_cpu, self.last_cpu);
        let eal = [
            &cores,
            "--no-huge",
            "-m512",
            "--no-pci",
            "--no-shconf",
            "--no-telemetry",
            "--vdev",
            source,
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

fn workers(cpus: &[usize]) -> String {
    format!(
        "forwarding = 'wire'\n[dpdk]\ncores = {cpus:?}\nbusy_poll = true\neal_args = ['--no-huge']\n"
    )
}

fn port(name: &str, device: &str, rest: &str) -> String {
    format!("[[port]]\nname = {name:?}\ndevice = {device:?}\n{rest}\n")
}

fn sink(name: &str, device: &str, rate: &str, rest: &str) -> String {
    port(name, device, &format!("rate = {rate:?}\n{rest}"))
}

fn sent_rate(stats: &Stats) -> f64 {
    let sent: u64 = stats.ports.values().map(|port| port.counts.tx_packets).sum();
    sent as f64 / stats.elapsed_s
}

fn scrape(address: &str) -> Result<()> {
    let mut stream = TcpStream::connect(address)?;
    let mut page = String::new();
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut page)?;
    ensure!(page.contains("twolane_queue_delay_seconds_count"), "a scrape gave: {page}");
    Ok(())
}
