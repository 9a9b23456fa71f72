//! Runs one case: a capture replayed from memory for ever, into a port that discards.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::cases::{Case, Runner, Traffic};
use super::subscribers;
use crate::frames;
use crate::lab::Switch;
use crate::process::{self, PATIENCE, Process, numbers_after};

const SINK: &str = "net_null0,no-rx=1";
/// With room for 15 ms at any rate that one core reaches.
pub(super) const CONGESTED: &str = "queue.limit_packets = 400000";

pub(super) struct Rig {
    time: Duration,
    /// The first and the last CPU that we may use. The last one forwards.
    cpus: (usize, usize),
    files: TempDir,
    /// The congested case's rate, and the packets that last stood in its queue.
    congestion: Option<(String, u64)>,
    /// The best setting of `rte_sched` in each case.
    sched_settings: HashMap<&'static str, u64>,
}

impl Rig {
    pub(super) fn new(time: Duration) -> Result<Self> {
        let files = tempfile::tempdir()?;
        let cpus = twolane::allowed_cpus()?;
        let cpus =
            cpus.first().copied().zip(cpus.last().copied()).context("no CPU is available")?;
        Ok(Self { time, cpus, files, congestion: None, sched_settings: HashMap::new() })
    }

    pub(super) fn can_run(&self, case: &Case) -> bool {
        match case.runner {
            Runner::Sched { .. } | Runner::Pipes(_) => cfg!(feature = "sched"),
            Runner::TwoWorkers | Runner::HandOver | Runner::Subscribers { shared: true, .. } => {
                self.cpus.0 != self.cpus.1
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
        workers(&[self.cpus.1]) + &port("in", source, "") + &sink("out", SINK, rate, rest)
    }

    /// Packets a second, and what else there is to say of the run.
    pub(super) fn packet_rate(&mut self, case: &Case) -> Result<(f64, String)> {
        let source = self.source(case.traffic)?;
        let (plain, (first, last)) = (self.config(&source, "100gbit", ""), self.cpus);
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
                let handled =
                    stats["ports"]["in"]["rx_packets"].as_f64().zip(stats["elapsed_s"].as_f64());
                let (handled, sent) =
                    (handled.map_or(0.0, |(packets, time)| packets / time), sent_rate(&stats));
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

    fn twolane(&self, config: &str, is_scraped: bool) -> Result<Value> {
        let mut switch = Switch::with_flags(
            &[],
            config,
            if is_scraped { &["--metrics=127.0.0.1:0"] } else { &[] },
        )?;
        let (start, address) = (Instant::now(), switch.metrics_address());
        for tenth in 1..=10 * self.time.as_secs() {
            address.iter().try_for_each(|address| scrape(address))?;
            process::sleep(Duration::from_millis(100 * tenth).saturating_sub(start.elapsed()))?;
        }
        switch.stop()
    }

    /// The source never runs dry, so the worker is as busy as ever, and the AQM drops what the port
    /// cannot send. Every packet that counts has waited in the queue, and is then marked or dropped.
    fn congested(&mut self, source: &str) -> Result<(f64, String)> {
        let run = |rate: &str| -> Result<(f64, Value)> {
            let config = self.config(source, rate, CONGESTED);
            let interval = format!("--interval={}s", self.time.as_secs());
            let mut switch = Switch::with_flags(&[], &config, &[&interval])?;
            // The controller overshoots at first, so this waits for an interval near its target.
            let mut stats = Value::Null;
            for number in 1..=12 {
                process::sleep(self.time + Duration::from_millis(20))?;
                stats = switch.client()?.ask(&serde_json::json!({ "command": "stats" }))?;
                let delay = &stats["interval"]["ports"]["out"]["queues"]["l"]["delay_us"]["mean"];
                if number > 1 && delay.as_f64().is_some_and(|delay| (delay - 15e3).abs() < 3e3) {
                    break;
                }
            }
            switch.stop()?;
            let (interval, number) =
                (&stats["interval"], |value: &Value| value.as_f64().unwrap_or(0.0));
            let queue = &interval["ports"]["out"]["queues"]["l"];
            Ok((
                (number(&queue["forwarded"]) + number(&queue["ecn_dropped"]))
                    / number(&interval["duration_s"]),
                queue.clone(),
            ))
        };
        let rate = match &self.congestion {
            Some((rate, _)) => rate.clone(),
            // Half of what it takes in, at 84 bytes a frame.
            None => format!("{:.0}bit", run("2gbit")?.0 * 84.0 * 8.0 / 2.0),
        };
        let (packets, queue) = run(&rate)?;
        let figure = |path: &str| queue.pointer(path).and_then(Value::as_f64).unwrap_or(0.0);
        let (delay, marked, dropped) = (
            figure("/delay_us/mean") / 1e3,
            100.0 * figure("/mark_probability"),
            100.0 * figure("/drop_probability"),
        );
        let backlog = (packets * delay / 1e3) as u64;
        self.congestion = Some((rate, backlog));
        Ok((
            packets,
            format!(
                "{backlog} packets queued for {delay:.1} ms, {dropped:.0}% dropped and {marked:.0}% of the rest marked"
            ),
        ))
    }

    fn sched(&mut self, case: &Case, source: &str, flag: Option<String>) -> Result<(f64, String)> {
        let mut args = vec![
            "sched-peer".into(),
            source.into(),
            SINK.into(),
            format!("--cpu={}", self.cpus.1),
            format!("--seconds={}", self.time.as_secs()),
        ];
        args.extend(flag);
        args.extend(
            self.sched_settings.get(case.name).map(|setting| format!("--setting={setting}")),
        );
        let result: Value = serde_json::from_str(
            &Process::start(&[], "twolane-bench", &args)?.finish(self.time + 2 * PATIENCE)?,
        )?;
        self.sched_settings.extend(result["setting"].as_u64().map(|setting| (case.name, setting)));
        Ok((
            result["packets_per_second"].as_f64().context("it gave no rate")?,
            result["note"].as_str().unwrap_or_default().into(),
        ))
    }

    fn testpmd(&self, source: &str) -> Result<f64> {
        let cores = format!("--lcores=0@{},1@{}", self.cpus.0, self.cpus.1);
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
        let own = [
            "--",
            "--forward-mode=io",
            "--no-flush-rx",
            "--total-num-mbufs=16384",
            "--stats-period=1",
        ];
        let mut testpmd = Process::start(&[], "dpdk-testpmd", &[&eal[..], &own].concat())?;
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

fn sent_rate(stats: &Value) -> f64 {
    let sent = stats["ports"]
        .as_object()
        .into_iter()
        .flatten()
        .filter_map(|(_, port)| port["tx_packets"].as_f64());
    sent.sum::<f64>() / stats["elapsed_s"].as_f64().unwrap_or(f64::NAN)
}

fn scrape(address: &str) -> Result<()> {
    let (mut stream, mut page) = (TcpStream::connect(address)?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut page)?;
    ensure!(page.contains("twolane_queue_delay_seconds_count"), "a scrape gave: {page}");
    Ok(())
}
