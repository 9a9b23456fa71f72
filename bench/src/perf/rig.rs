//! Runs one case: a capture replayed from memory for ever, into a port that discards.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;
use rustix::thread::{CpuSet, sched_getaffinity};
use tempfile::TempDir;

use super::cases::{self, Case};
use crate::frames;
use crate::lab::Switch;
use crate::process::{self, PATIENCE, Process, numbers_after};

const SINK: &str = "net_null0,no-rx=1";

pub(super) struct Rig {
    time: Duration,

    /// The first and the last CPU that we may use. The last one forwards.
    cpus: (usize, usize),
    files: TempDir,
}

impl Rig {
    pub(super) fn new(time: Duration) -> Result<Self> {
        let files = tempfile::tempdir()?;
        let allowed = sched_getaffinity(None)?;
        let cpus: Vec<usize> = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect();
        let cpus =
            cpus.first().copied().zip(cpus.last().copied()).context("no CPU is available")?;
        Ok(Self { time, cpus, files })
    }

    /// Packets sent a second.
    pub(super) fn packet_rate(&self, case: &Case) -> Result<f64> {
        let capture = self.files.path().join("traffic.pcap");
        frames::write_pcap(File::create(&capture)?, Duration::ZERO, cases::traffic(case.flows))?;
        let source = format!("net_pcap0,rx_pcap={},infinite_rx=1", capture.display());
        let rate = match case.config {
            None => self.testpmd(&source),
            Some(config) => self.twolane(&source, &config(), case.is_scraped),
        };
        rate.with_context(|| format!("case {}", case.name))
    }

    fn twolane(&self, source: &str, rest: &str, is_scraped: bool) -> Result<f64> {
        let config = format!(
            "[dpdk]\ncores = [{}]\nbusy_poll = true\neal_args = [\"--no-huge\"]\n\
             [[port]]\nname = \"in\"\ndevice = {:?}\n\
             [[port]]\nname = \"out\"\ndevice = {SINK:?}\nrate = \"100gbit\"\n{rest}",
            self.cpus.1, source
        );
        let mut switch = Switch::with_flags(
            &[],
            &config,
            if is_scraped { &["--metrics=127.0.0.1:0"] } else { &[] },
        )?;
        let (start, address) = (Instant::now(), switch.metrics_address());
        for tenth in 1..=10 * self.time.as_secs() {
            address.iter().try_for_each(|address| scrape(address))?;
            process::sleep(Duration::from_millis(100 * tenth).saturating_sub(start.elapsed()))?;
        }
        let stats = switch.stop()?;
        let sent = stats["ports"]["out"]["tx_packets"].as_f64().zip(stats["elapsed_s"].as_f64());
        sent.map(|(packets, seconds)| packets / seconds).context("the statistics lack a count")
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

fn scrape(address: &str) -> Result<()> {
    let (mut stream, mut page) = (TcpStream::connect(address)?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut page)?;
    ensure!(page.contains("twolane_queue_delay_seconds_count"), "a scrape gave: {page}");
    Ok(())
}
