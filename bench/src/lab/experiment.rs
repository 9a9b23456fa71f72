//! `twolane-bench lab`: the flows of `sim`, live through `twolane run`.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use pipelines::{Class, DelayHistogram, Nanos, QueueStats};
use serde_json::{Value, json};

use super::senders::{Kernel, Paced, is_kernel};
use super::site::Topology;
use crate::flow::Kind;
use crate::outcome::{FlowRecord, QueueRecord, RunResult, sample_times};
use crate::sim::{LinkFlags, SimFlags};
use crate::{Progress, process};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    pub link: LinkFlags,
    /// How the switch reaches its interfaces
    #[arg(long, default_value = "auto", value_parser = ["auto", "af_xdp", "af_packet"])]
    pub driver: String,
    /// Create no hosts: send from this one to this address, where `recv` and iperf3 servers run
    #[arg(long, value_name = "ADDRESS", requires = "control")]
    #[arg(conflicts_with_all = ["rate", "rtt", "aqm", "tc", "keys", "driver"])]
    pub to: Option<IpAddr>,
    /// With --to, the control socket of the switch on the way
    #[arg(long, value_name = "SOCKET", requires = "to")]
    pub control: Option<PathBuf>,
    /// With --to, that switch's bottleneck [default: its slowest port]
    #[arg(long, value_name = "NAME", requires = "to")]
    pub port: Option<String>,
}

/// A queue's statistics between two of its port's.
fn queue_between(earlier: &Value, later: &Value, class: Class) -> QueueStats {
    let [earlier, later] = [earlier, later].map(|port| &port["queues"][class.name()]);
    let more = |key: &str| {
        later[key].as_u64().unwrap_or(0).saturating_sub(earlier[key].as_u64().unwrap_or(0))
    };
    let mut port = [earlier, later].map(|queue| {
        let mut port = pipelines::PortStats::default();
        let buckets = queue["histogram_ns"].as_array().into_iter().flatten();
        buckets.for_each(|bucket| record(&mut port.l.delay, bucket));
        port
    });
    let mut queue = std::mem::take(&mut port[1]).since(&port[0]).l;
    [queue.arrived, queue.presented, queue.forwarded, queue.bits_forwarded] =
        ["arrived", "presented", "forwarded", "bits_forwarded"].map(more);
    [queue.ecn_marked, queue.ecn_dropped, queue.non_ecn_dropped] =
        ["ecn_marked", "ecn_dropped", "non_ecn_dropped"].map(more);
    queue
}

fn record(histogram: &mut DelayHistogram, bucket: &Value) {
    histogram.record(Nanos(bucket[0].as_u64().unwrap_or(0)), bucket[1].as_u64().unwrap_or(0));
}

pub fn run(options: &Options) -> Result<RunResult> {
    let mut scenario = SimFlags { link: options.link.clone(), ..SimFlags::default() }
        .resolve(Nanos::from_secs(20), None)?;
    scenario.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    let progress = Progress::new(3);
    progress.step("Preparing the hosts and the switch".into());
    let mut site = match options.to {
        Some(to) => Topology::join(options, to, &mut scenario)?,
        None => Topology::build(options, &scenario)?,
    };
    for flow in
        scenario.flows.iter_mut().filter(|flow| flow.kind == Kind::Web && flow.rate.is_none())
    {
        flow.rate =
            pipelines::Rate::from_bits_per_second((scenario.rate.bits_per_second() / 10).max(1000));
    }
    let placed = || {
        scenario
            .flows
            .iter()
            .zip(&site.homes)
            .enumerate()
            .map(|(index, (flow, &home))| (index, flow, home))
    };
    let mut kernel: Vec<Kernel> = placed()
        .filter(|(_, flow, _)| is_kernel(flow))
        .zip(Kernel::FIRST_PORT..)
        .map(|((index, flow, home), port)| {
            Kernel::new(index, flow, &site.hosts[home], (site.to, port).into())
        })
        .collect();

    progress.step(format!("Running the flows for {}", scenario.duration));
    let ours = |host: usize| {
        placed()
            .filter(|&(_, flow, home)| home == host && !is_kernel(flow))
            .map(|(index, flow, _)| (index, flow))
            .collect::<Vec<_>>()
    };
    let paced: Vec<Paced> = (0..site.hosts.len())
        .filter(|&host| !ours(host).is_empty())
        .map(|host| {
            Paced::start(
                &site.hosts[host],
                &site.to.to_string(),
                &ours(host),
                scenario.warm_up,
                scenario.duration,
            )
        })
        .collect::<Result<_>>()?;
    let mut read = || -> Result<Value> {
        let mut stats = site.client.ask(&json!({ "command": "stats", "histograms": true }))?;
        let mut port = stats["ports"][&site.port].take();
        port["elapsed_s"] = stats["elapsed_s"].take();
        Ok(port)
    };
    let (first, start, mut queues) =
        (read()?, Instant::now(), Class::ALL.map(|_| QueueRecord::default()));
    let (mut warm, mut last) = (first.clone(), first.clone());
    for now in sample_times(scenario.warm_up, scenario.duration) {
        process::poll(Duration::MAX, || {
            let elapsed = Nanos(start.elapsed().as_nanos() as u64);
            kernel.iter_mut().try_for_each(|flow| flow.start_if_due(elapsed, scenario.duration))?;
            Ok((elapsed >= now).then_some(()))
        })?;
        let stats = read()?;
        Class::ALL.into_iter().for_each(|class| {
            queues[class as usize]
                .sample(now, &twolane::queue_json(&queue_between(&last, &stats, class)))
        });
        if now == scenario.warm_up {
            warm = stats.clone();
        }
        last = stats;
    }

    progress.step("Collecting the results".into());
    let mut flows: Vec<FlowRecord> = scenario.flows.iter().map(FlowRecord::new).collect();
    paced.into_iter().try_for_each(|sender| sender.finish(&mut flows))?;
    kernel.into_iter().try_for_each(|flow| flow.finish(scenario.warm_up, &mut flows))?;
    site.stop()?;
    let mut bits = 0;
    for class in Class::ALL {
        let queue = queue_between(&warm, &last, class);
        queues[class as usize].finish(&queue);
        bits += queue.bits_forwarded + queue.forwarded * 8 * u64::from(scenario.port.overhead);
    }
    let more = |path: &str| {
        [&warm, &last]
            .map(|stats| stats.pointer(path).and_then(Value::as_f64).unwrap_or(0.0))
            .into_iter()
            .reduce(|a, b| b - a)
            .unwrap_or(0.0)
    };
    let count = |port: &Value| port["tx_packets"].as_u64().unwrap_or(0);
    Ok(RunResult {
        how: format!("Live, over {}", last["driver"].as_str().unwrap_or_default()),
        utilization: (bits as f64 / (scenario.rate.bits_per_second() as f64 * more("/elapsed_s")))
            .min(1.0),
        sanctioned: more("/qprot/sanctioned") as u64,
        packets: count(&last).saturating_sub(count(&first)),
        scenario,
        flows,
        queues,
    })
}
