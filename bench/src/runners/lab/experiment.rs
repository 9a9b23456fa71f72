//! `twolane-bench lab`: the flows of `sim`, live through `twolane run`.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use clap::Args;
use pipelines::{Class, Nanos, PortStats, QueueStats, Rate};
use twolane::api::{Port, Request, Stats};
use twolane::render::record::RecordWriter;
use twolane::{Client, Error};

use super::Namespace;
use super::senders::{Kernel, Paced, is_kernel};
use super::topology::Topology;
use crate::results::flows::FlowRecord;
use crate::results::queues::{QueueCounts, QueueRecord};
use crate::results::run::RunResult;
use crate::results::series::sample_times;
use crate::scenario::flow::Kind;
use crate::scenario::{LinkFlags, Scenario, SimFlags};
use crate::util::figures::ratio;
use crate::util::process;
use crate::util::progress::Progress;

#[derive(Default, Args)]
pub struct Options {
    /// A scenario file, as for `sim`; flags override it
    #[arg(conflicts_with = "to")]
    pub scenario: Option<PathBuf>,
    #[command(flatten)]
    pub link: LinkFlags,
    /// How the switch reaches its interfaces
    #[arg(long, default_value = "auto", value_parser = ["auto", "af_xdp", "af_packet"])]
    pub driver: String,
    /// Create no hosts: send from this one to this address, where `recv` and iperf3 servers run
    #[arg(long, value_name = "ADDRESS", requires = "control")]
    #[arg(conflicts_with_all = ["rate", "rtt", "aqm", "tc", "keys", "driver", "emulated"])]
    pub to: Option<IpAddr>,
    /// With --to, the control socket of the switch on the way
    #[arg(long, value_name = "SOCKET", requires = "to")]
    pub control: Option<PathBuf>,
    /// With --to, that switch's bottleneck [default: its slowest port]
    #[arg(long, value_name = "NAME", requires = "to")]
    pub port: Option<String>,
}

impl Options {
    /// It refuses what only the simulator has.
    pub fn scenario(&self) -> Result<Scenario, Error> {
        let flags = SimFlags {
            scenario: self.scenario.clone(),
            link: self.link.clone(),
            ..SimFlags::default()
        };
        let scenario = flags.scenario_lasting(Nanos::from_secs(20))?;
        let has_bursts = scenario.burst > Nanos::ZERO
            || scenario.changes.iter().any(|change| change.burst.is_some());
        let lacking = [
            ("burst", has_bursts, "use `slot` under [link]"),
            ("bleach", scenario.bleach, "use `ecn = \"bleach\"` under [link]"),
            ("subscribers", scenario.subscribers.is_some(), "remove it"),
            ("workers", scenario.workers > 1, "remove it"),
            ("stage", !scenario.stages.is_empty(), "remove it"),
        ];
        match (lacking.iter().find(|(_, is_set, _)| *is_set), &self.scenario) {
            (Some((key, _, remedy)), Some(path)) => {
                Err(Error::Input(format!("{}: {key}: only `sim` has it; {remedy}", path.display())))
            }
            _ => Ok(scenario),
        }
    }
}

/// The bottleneck's totals at one time.
#[derive(Clone)]
struct Sample {
    elapsed_s: f64,
    port: Port,
}

impl Sample {
    fn take(client: &mut Client, name: &str, histograms: bool) -> Result<Self> {
        let mut stats: Stats = client.ask(&Request::Stats { histograms })?;
        let port = stats.ports.shift_remove(name).context("the switch has lost the port")?;
        Ok(Self { elapsed_s: stats.elapsed_s, port })
    }

    fn counts(&self, class: Class) -> QueueCounts {
        QueueCounts::from(self.port.queues.get(class))
    }

    /// What a queue has counted since an `earlier` sample. Both must have their histograms.
    fn since(&self, earlier: &Self, class: Class) -> Result<QueueStats> {
        let interval = self.totals(class)?.since(&earlier.totals(class)?);
        Ok(interval.l)
    }

    /// A queue's totals, as the L queue of a port, since only a port's statistics can be subtracted.
    fn totals(&self, class: Class) -> Result<PortStats> {
        let queue = self.port.queues.get(class);
        let mut totals = PortStats::default();
        totals.l.arrived = queue.arrived;
        totals.l.presented = queue.presented;
        totals.l.forwarded = queue.forwarded;
        totals.l.bits_forwarded = queue.bits_forwarded;
        totals.l.ecn_marked = queue.ecn_marked;
        totals.l.ecn_dropped = queue.ecn_dropped;
        totals.l.non_ecn_dropped = queue.non_ecn_dropped;
        for &(delay, count) in
            queue.histogram_ns.as_ref().context("the switch gave no histogram")?
        {
            totals.l.delay.record(Nanos(delay), count);
        }
        Ok(totals)
    }
}

/// A program whose traffic crosses the bottleneck beside the flows.
pub trait Application {
    /// Before the flows start. `sender` has the scenario's round trip.
    fn start(&mut self, sender: &Namespace, receiver: &Namespace) -> Result<()>;
    fn end_warm_up(&mut self) -> Result<()>;
    /// At the end of the run, while the switch still forwards.
    fn finish(&mut self) -> Result<()>;
}

/// With `in_detail`, the queues are sampled over time as the flows always are.
/// A `record`'s writer gets each interval of that length.
pub fn run(
    options: &Options,
    scenario: Scenario,
    in_detail: bool,
    record: Option<(RecordWriter, Nanos)>,
) -> Result<RunResult> {
    run_with(options, scenario, in_detail, record, None)
}

/// Runs `scenario` in a lab of its own. Its flows, if it has any, must have no RTTs of their own.
pub fn run_beside(application: &mut dyn Application, scenario: Scenario) -> Result<RunResult> {
    let options = Options { driver: "auto".into(), ..Options::default() };
    run_with(&options, scenario, false, None, Some(application))
}

fn run_with(
    options: &Options,
    mut scenario: Scenario,
    in_detail: bool,
    record: Option<(RecordWriter, Nanos)>,
    mut application: Option<&mut dyn Application>,
) -> Result<RunResult> {
    let progress = Progress::new(3);
    progress.step("Preparing the hosts and the switch".into());
    let mut topology = match options.to {
        Some(to) => Topology::join(options, to, &mut scenario)?,
        None => Topology::build(options, &scenario)?,
    };
    if let Some(application) = &mut application {
        application.start(&topology.hosts[1], &topology.hosts[0])?;
    }
    let tenth = Rate::from_bits_per_second((scenario.rate.bits_per_second() / 10).max(1000));
    for flow in &mut scenario.flows {
        if flow.kind == Kind::Web && flow.rate.is_none() {
            flow.rate = tenth;
        }
    }
    let mut kernel = Vec::new();
    let mut paced_by_host = vec![Vec::new(); topology.hosts.len()];
    for (index, flow) in scenario.flows.iter().enumerate() {
        let host = topology.homes[index];
        if is_kernel(flow) {
            let port = Kernel::FIRST_PORT + kernel.len() as u16;
            kernel.push(Kernel::new(
                index,
                flow,
                &topology.hosts[host],
                (topology.to, port).into(),
            ));
        } else {
            paced_by_host[host].push((index, flow));
        }
    }

    progress.step(format!("Running the flows for {}", scenario.duration));
    let to = topology.to.to_string();
    let mut paced = Vec::new();
    for (host, flows) in topology.hosts.iter().zip(&paced_by_host) {
        if !flows.is_empty() {
            paced.push(Paced::start(host, &to, flows, scenario.warm_up, scenario.duration)?);
        }
    }
    topology.start_events()?;
    let recording = record
        .map(|(writer, interval)| topology.record(writer, interval, scenario.duration))
        .transpose()?;
    let first = Sample::take(&mut topology.client, &topology.port, true)?;
    let start = Instant::now();
    let mut queues = Class::ALL.map(|_| QueueRecord::default());
    let mut warm = first.clone();
    let mut last = first.clone();
    for now in sample_times(scenario.warm_up, scenario.duration) {
        process::poll(Duration::MAX, || {
            let elapsed = Nanos(start.elapsed().as_nanos() as u64);
            for flow in &mut kernel {
                flow.start_if_due(elapsed, scenario.duration)?;
            }
            Ok((elapsed >= now).then_some(()))
        })?;
        // A reading can make a sender on the same CPU pause, for milliseconds if it has the histograms.
        // Five such pauses a second halve the Classic delay of one Cubic flow beside Prague.
        let with_histograms = now == scenario.warm_up || now == scenario.duration;
        if !with_histograms && !in_detail {
            continue;
        }
        let stats = Sample::take(&mut topology.client, &topology.port, with_histograms)?;
        for class in Class::ALL {
            queues[class as usize].sample(now, stats.counts(class).since(last.counts(class)));
        }
        if now == scenario.warm_up {
            warm = stats.clone();
            application.as_mut().map(|application| application.end_warm_up()).transpose()?;
        }
        last = stats;
    }

    progress.step("Collecting the results".into());
    application.map(|application| application.finish()).transpose()?;
    let mut flows: Vec<FlowRecord> = scenario.flows.iter().map(FlowRecord::new).collect();
    for sender in paced {
        sender.finish(&mut flows)?;
    }
    for flow in kernel {
        flow.finish(scenario.warm_up, &mut flows)?;
    }
    if let Some(recording) = recording {
        recording.join().map_err(|_| anyhow!("the record failed"))??;
    }
    topology.stop()?;
    for class in Class::ALL {
        queues[class as usize].finish(&last.since(&warm, class)?);
    }
    let seconds = last.elapsed_s - warm.elapsed_s;
    let (counts, warm_counts) = (&last.port.counts, &warm.port.counts);
    let bits = counts.link_bits.wrapping_sub(warm_counts.link_bits) as f64;
    let capacity = counts.capacity_bits.wrapping_sub(warm_counts.capacity_bits) as f64;
    let drops_since = |(reason, count): (&String, &u64)| {
        (reason.clone(), count - warm_counts.drops.get(reason).unwrap_or(&0))
    };
    let lost_seconds = last.port.counts.lost_link_time_s - warm.port.counts.lost_link_time_s;
    let device = last.port.device.as_ref().context("the statistics lack the device")?;
    Ok(RunResult {
        stages: Default::default(),
        beyond: None,
        how: format!("Live, over {}", device.driver),
        utilization: ratio(bits, capacity).min(1.0),
        drops: counts.drops.iter().map(drops_since).collect(),
        lost_link_share: lost_seconds / seconds,
        sanctioned: last.port.qprot.sanctioned.saturating_sub(warm.port.qprot.sanctioned),
        packets: last.port.counts.tx_packets.saturating_sub(first.port.counts.tx_packets),
        scenario,
        flows,
        queues,
    })
}
