//! The switch's config for each of `perf`'s cases, with the captures and lists that it names.

use std::fs::File;
use std::time::Duration;

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::cases::{BACKLOG, Bottleneck, Cabling, Queue, Stepped};
use super::subscribers::{self, ONE_WIRE, Plans, TWO_WIRES, Tree};
use super::traffic::{SUBSCRIBERS, Traffic};
use crate::util::frames;

pub(super) const SINK: &str = "net_null0,no-rx=1";
/// The default `target`, at which a congested queue stands.
const TARGET_SECONDS: f64 = 0.015;

pub(super) struct Configs {
    /// The first and the last CPU that we may use. A lone worker has the last.
    pub(super) first_cpu: usize,
    pub(super) last_cpu: usize,
    pub(super) huge_pages: bool,
    pub(super) files: TempDir,
}

impl Configs {
    /// The device that replays `traffic` on so many receive queues.
    pub(super) fn source(&self, traffic: Traffic, queues: usize) -> Result<String> {
        self.replay(0, (0..queues).map(|queue| traffic.frames(queue, queues)))
    }

    /// The device of this `number` that replays these frames, by receive queue. It discards what it is given.
    fn replay(
        &self,
        number: usize,
        queues: impl IntoIterator<Item = Vec<Vec<u8>>>,
    ) -> Result<String> {
        let mut device = format!("net_pcap{number},infinite_rx=1");
        for (queue, frames) in queues.into_iter().enumerate() {
            let capture = self.files.path().join(format!("traffic{number}-{queue}.pcap"));
            frames::write_pcap(File::create(&capture)?, Duration::ZERO, frames)?;
            device += &format!(",rx_pcap={}", capture.display());
        }
        Ok(device)
    }

    fn cpus(&self, workers: usize) -> Vec<usize> {
        if workers == 1 { vec![self.last_cpu] } else { vec![self.first_cpu, self.last_cpu] }
    }

    fn header(&self, workers: usize) -> String {
        let cpus = self.cpus(workers);
        let memory = if self.huge_pages { "--in-memory" } else { "--no-huge" };
        format!(
            "forwarding = 'wire'\n[dpdk]\ncores = {cpus:?}\nbusy_poll = true\neal_args = ['{memory}']\n"
        )
    }

    /// One wire, of which each worker has a receive queue and a part of the egress. `rest` ends
    /// the egress port's table.
    fn wire(&self, traffic: Traffic, workers: usize, rate: f64, rest: &str) -> Result<String> {
        let cpus = self.cpus(workers);
        let from = port("in", &self.source(traffic, workers)?, &format!("rx_cores = {cpus:?}"));
        let to = sink("out", SINK, rate, &format!("tx_cores = {cpus:?}\n{rest}"));
        Ok([self.header(workers), from, to].concat())
    }

    /// The same for one worker, with both ports on a trunk. `rate` counts the frames without their tags.
    fn trunk(&self, traffic: Traffic, rate: f64, rest: &str) -> Result<String> {
        let tag = |frame: Vec<u8>| frames::tagged(&frame, frames::DOT1Q, 10);
        let device = self.replay(0, [traffic.frames(0, 1).into_iter().map(tag).collect()])?;
        let with_tags = rate * (1.0 + 32.0 / traffic.bits_per_frame());
        let from = port("in", &device, &format!("vlan = 10\ntrunk_rate = '{with_tags:.0}bit'"));
        let to = port("out", &device, &format!("vlan = 20\n{rest}"));
        Ok([self.header(1), from, to].concat())
    }

    /// The same on a LAG, whose two members receive these `frames`.
    fn lag(&self, [first, second]: [Vec<Vec<u8>>; 2], rate: f64, rest: &str) -> Result<String> {
        let parts = [
            self.header(1),
            port("in", &self.replay(0, [first])?, ""),
            sink("out", SINK, rate / 2.0, rest),
            port("in2", &self.replay(1, [second])?, ""),
            sink("out2", "net_null1,no-rx=1", rate / 2.0, rest),
        ];
        Ok(parts.concat())
    }

    pub(super) fn plain(&self, traffic: Traffic, rest: &str) -> Result<String> {
        self.wire(traffic, 1, traffic.ample_rate(), rest)
    }

    /// With room for the target's delay at any rate that the workers reach.
    pub(super) fn flooded(&self, traffic: Traffic, workers: usize, rate: f64) -> Result<String> {
        self.wire(traffic, workers, rate, "queue.limit_packets = 500000")
    }

    /// A wire between two `devices`, of which the second is shaped to `rate`.
    pub(super) fn between(&self, [a, b]: [String; 2], rate: f64) -> String {
        [self.header(1), port("in", &a, ""), sink("out", &b, rate, "queue.limit = '100ms'")]
            .concat()
    }

    pub(super) fn two_pairs(&self, traffic: Traffic) -> Result<String> {
        let source = self.source(traffic, 1)?;
        let parts = [
            self.header(2),
            port("in", &source, ""),
            sink("out", SINK, traffic.ample_rate(), ""),
            port("in2", &source.replacen("net_pcap0", "net_pcap1", 1), ""),
            sink("out2", "net_null1,no-rx=1", traffic.ample_rate(), ""),
        ];
        Ok(parts.concat())
    }

    pub(super) fn hand_over(&self, traffic: Traffic) -> Result<String> {
        let from =
            port("in", &self.source(traffic, 1)?, &format!("rx_cores = [{}]", self.first_cpu));
        let to = sink("out", SINK, traffic.ample_rate(), &format!("tx_core = {}", self.last_cpu));
        Ok([self.header(2), from, to].concat())
    }

    /// So many are `listed`, on plans far above their traffic.
    pub(super) fn subscribers(&self, traffic: Traffic, listed: u32) -> Result<String> {
        let table = subscribers::table(self.files.path(), listed, Plans::AMPLE)?;
        Ok(self.plain(traffic, "")? + &table)
    }

    /// The same on two workers, of which only one receives.
    pub(super) fn shared_subscribers(&self, traffic: Traffic, listed: u32) -> Result<String> {
        let cpus = [self.last_cpu, self.first_cpu];
        let from = port("in", &self.source(traffic, 1)?, &format!("rx_cores = [{}]", cpus[0]));
        let to = sink("out", SINK, traffic.ample_rate(), &format!("tx_cores = {cpus:?}"));
        let table = subscribers::table(self.files.path(), listed, Plans::AMPLE)?;
        Ok([self.header(2), from, to, table].concat())
    }

    /// Also returns the nanoseconds that a packet takes at the bottleneck's rate, if there is one.
    /// That rate is the one at which `BACKLOG` packets wait for the target's delay.
    pub(super) fn stepped(&self, traffic: Traffic, case: Stepped) -> Result<(String, Option<f64>)> {
        // A port's L queue stays short, so the backlog is all Classic. A subscriber has one flow, of either kind.
        let is_port_dualq = case.bottleneck == Bottleneck::Port && case.queue == Queue::DualPi2;
        let waiting_share = if is_port_dualq { traffic.classic_share() } else { 1.0 };
        let aqm = case.queue.keys().context("this program has no plug-in AQM")?;
        let packets_per_second = BACKLOG as f64 / waiting_share / TARGET_SECONDS;
        let rate = packets_per_second * traffic.bits_per_frame();
        let share_mbps = rate / 1e6 / f64::from(SUBSCRIBERS);
        let with_subscribers = |port_rate: f64, plans: Plans| -> Result<String> {
            let rest = format!("{aqm}queue.limit_packets = 10000");
            let (wire, ports) = match case.cabling {
                Cabling::Wire => (self.wire(traffic, case.workers, port_rate, &rest)?, ONE_WIRE),
                Cabling::Trunk => (self.trunk(traffic, port_rate, &rest)?, ONE_WIRE),
                Cabling::Lag => {
                    let mut first = traffic.frames(0, 1);
                    let second = first.split_off(first.len() / 2);
                    (self.lag([first, second], port_rate, &rest)?, TWO_WIRES)
                }
                Cabling::LagWithTwoQueues => {
                    let first = traffic.frames(0, 1);
                    let second = first.iter().rev().cloned().collect();
                    (self.lag([first, second], port_rate, &rest)?, TWO_WIRES)
                }
            };
            let table = subscribers::table_for(ports, self.files.path(), SUBSCRIBERS, plans)?;
            Ok(format!("{wire}{table}buffers = {}\n", 2 * BACKLOG))
        };
        let exact = Plans { min_mbps: share_mbps / 4.0, max_mbps: share_mbps };
        let ample = Plans { max_mbps: 10.0 * share_mbps, ..exact };
        let network = |is_full| Tree::of(SUBSCRIBERS).write(self.files.path(), share_mbps, is_full);
        let config = match case.bottleneck {
            Bottleneck::None if case.workers == 1 => return Ok((self.plain(traffic, "")?, None)),
            Bottleneck::None => return Ok((self.hand_over(traffic)?, None)),
            Bottleneck::Port => {
                let link = if case.has_link { self.link(rate)? } else { String::new() };
                let rest = format!("{aqm}queue.limit_packets = {}\n{link}", 2 * BACKLOG);
                self.wire(traffic, case.workers, rate, &rest)?
            }
            Bottleneck::Plans => with_subscribers(traffic.ample_rate(), exact)?,
            Bottleneck::FullPort => with_subscribers(rate, ample)?,
            Bottleneck::Nodes => with_subscribers(traffic.ample_rate(), ample)? + &network(true)?,
            Bottleneck::PlansInTree => {
                with_subscribers(traffic.ample_rate(), exact)? + &network(false)?
            }
        };
        let [first, last] = case.around;
        Ok((format!("{first}{config}{last}"), Some(1e9 / packets_per_second)))
    }

    /// The keys of a link whose rate changes every 10 ms, and is never above `rate`.
    fn link(&self, rate: f64) -> Result<String> {
        let path = self.files.path().join("trace.csv");
        let row =
            |step: u32| format!("{},{:.0}\n", 10 * step, rate * (1.0 - 0.01 * f64::from(step % 5)));
        let rows: String = (0..100).map(row).collect();
        std::fs::write(&path, format!("time_ms,rate_bps\n{rows}"))?;
        Ok(format!(
            "delay = '1ms'\n[port.link]\ntrace = {:?}\ntrace_repeat = '1s'\njitter = '200us'\nloss = '0.1%'\n",
            path.display().to_string()
        ))
    }
}

fn port(name: &str, device: &str, rest: &str) -> String {
    format!("[[port]]\nname = {name:?}\ndevice = {device:?}\n{rest}\n")
}

fn sink(name: &str, device: &str, rate: f64, rest: &str) -> String {
    port(name, device, &format!("rate = '{rate:.0}bit'\n{rest}"))
}
