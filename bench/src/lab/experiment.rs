//! `twolane-bench lab`: the flows of `sim`, live through `twolane run`.
//!
//! Host 0 receives, behind the bottleneck. Senders share a host if they have the same base RTT and
//! TCP's ECN setting, and that RTT is the delay of the port which leads back to it.

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use pipelines::{Class, DelayHistogram, Ecn, Nanos, QueueStats};
use serde_json::{Value, json};
use twolane::Error;

use super::senders::{Kernel, Paced, is_kernel};
use super::{Lab, Switch};
use crate::flow::{Flow, Kind};
use crate::outcome::{FlowRecord, Outcome, QueueRecord, sample_times};
use crate::sim::{LinkFlags, Scenario, SimFlags};
use crate::{Progress, process};

const MAX_HOSTS: usize = 8;
const MAX_KERNEL_FLOWS: usize = 64;

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    pub link: LinkFlags,
    /// How the switch reaches its interfaces
    #[arg(long, default_value = "auto", value_parser = ["auto", "af_xdp", "af_packet"])]
    pub driver: String,
}

/// A sending host's base RTT, and whether its TCP asks for ECN.
type Host = (Nanos, bool);

fn hosts(scenario: &Scenario) -> Result<(Vec<Host>, Vec<usize>), Error> {
    let (mut hosts, mut homes) = (Vec::<Host>::new(), Vec::new());
    let mut flows: Vec<(usize, &Flow)> = scenario.flows.iter().enumerate().collect();
    // Our own senders set ECN themselves, so they can join any host of their RTT.
    flows.sort_by_key(|(_, flow)| !is_kernel(flow));
    for (index, flow) in flows {
        let own = (flow.rtt.unwrap_or(scenario.rtt), flow.ecn != Ecn::NotEct);
        let refuse = |why: &str| Err(Error::Input(format!("--flow {}: {why}", flow.text)));
        match flow {
            Flow { size: 1473.., .. } => return refuse("the lab's MTU allows a size of 1472"),
            Flow { duty: Some(_), .. } | Flow { ecn: Ecn::Ect1, .. } if is_kernel(flow) => {
                return refuse("kernel TCP takes neither on and off nor ect1; remove that");
            }
            _ => {}
        }
        let home =
            hosts.iter().position(|host| host.0 == own.0 && (host.1 == own.1 || !is_kernel(flow)));
        homes.push((index, home.unwrap_or(hosts.len()) + 1));
        hosts.extend(home.is_none().then_some(own));
    }
    if hosts.len() > MAX_HOSTS
        || scenario.flows.iter().filter(|flow| is_kernel(flow)).count() > MAX_KERNEL_FLOWS
    {
        return Err(Error::Input(format!(
            "--flow: the lab takes {MAX_HOSTS} different RTTs and {MAX_KERNEL_FLOWS} TCP flows; use fewer, or `sim`"
        )));
    }
    homes.sort_unstable();
    Ok((hosts, homes.into_iter().map(|(_, home)| home).collect()))
}

fn config(options: &Options, scenario: &Scenario, hosts: &[Host]) -> Result<String> {
    let port = |n: usize| {
        format!("[[port]]\nname = \"sw{n}\"\ndevice = \"sw{n}\"\ndriver = {:?}\n", options.driver)
    };
    let back = hosts.iter().zip(1..).map(|((rtt, _), n)| format!("{}delay = \"{rtt}\"\n", port(n)));
    Ok(format!(
        "{}rate = \"{}\"\n[port.queue]\n{}{}",
        port(0),
        scenario.rate,
        options.link.queue.to_toml()?,
        back.collect::<String>()
    ))
}

/// The bottleneck's statistics between two answers to `stats`.
fn queue_between(earlier: &Value, later: &Value, class: Class) -> QueueStats {
    let [earlier, later] =
        [earlier, later].map(|stats| &stats["ports"]["sw0"]["queues"][class.name()]);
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

pub fn run(options: &Options) -> Result<Outcome> {
    let mut scenario = SimFlags { link: options.link.clone(), ..SimFlags::default() }
        .resolve(Nanos::from_secs(20), None)?;
    scenario.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    for flow in
        scenario.flows.iter_mut().filter(|flow| flow.kind == Kind::Web && flow.rate.is_none())
    {
        flow.rate =
            pipelines::Rate::from_bits_per_second((scenario.rate.bits_per_second() / 10).max(1000));
    }
    let (hosts, homes) = hosts(&scenario)?;
    ["twolane", "iperf3", "ip", "ethtool"]
        .into_iter()
        .try_for_each(|tool| process::find(tool).map(drop))?;
    let progress = Progress::new(3);
    progress.step("Creating the hosts and the switch".into());
    let lab = Lab::new(hosts.len() + 1)?;
    let mut switch =
        Switch::with_config(&lab.switch.prefix()?, &config(options, &scenario, &hosts)?)?;
    for (host, _) in lab.hosts[1..].iter().zip(&hosts).filter(|(_, (_, ecn))| *ecn) {
        host.run(&format!("ip route add {} dev eth0 features ecn", Lab::ipv4(0)))?;
    }
    let _receiver = Paced::receiver(&lab)?;
    let placed = || {
        scenario
            .flows
            .iter()
            .zip(&homes)
            .enumerate()
            .map(|(index, (flow, &home))| (index, flow, home))
    };
    let mut kernel: Vec<Kernel> = placed()
        .filter(|(_, flow, _)| is_kernel(flow))
        .map(|(index, flow, home)| Kernel::new(&lab, index, flow, home))
        .collect::<Result<_>>()?;

    progress.step(format!("Running the flows for {}", scenario.duration));
    let ours = |host: usize| {
        placed()
            .filter(|&(_, flow, home)| home == host && !is_kernel(flow))
            .map(|(index, flow, _)| (index, flow))
            .collect::<Vec<_>>()
    };
    let paced: Vec<Paced> = (1..=hosts.len())
        .filter(|&host| !ours(host).is_empty())
        .map(|host| {
            Paced::start(&lab.hosts[host], &ours(host), scenario.warm_up, scenario.duration)
        })
        .collect::<Result<_>>()?;
    let (mut client, start, mut queues) =
        (switch.client()?, Instant::now(), Class::ALL.map(|_| QueueRecord::default()));
    let (mut warm, mut last) = (Value::Null, Value::Null);
    for now in sample_times(scenario.warm_up, scenario.duration) {
        process::poll(Duration::MAX, || {
            let elapsed = Nanos(start.elapsed().as_nanos() as u64);
            kernel
                .iter_mut()
                .try_for_each(|flow| flow.start_if_due(&lab, elapsed, scenario.duration))?;
            Ok((elapsed >= now).then_some(()))
        })?;
        let stats = client.ask(&json!({ "command": "stats", "histograms": true }))?;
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
    switch.stop()?;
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
    Ok(Outcome {
        how: format!(
            "Live on veth, over {}",
            last["ports"]["sw0"]["driver"].as_str().unwrap_or_default()
        ),
        utilization: (bits as f64 / (scenario.rate.bits_per_second() as f64 * more("/elapsed_s")))
            .min(1.0),
        sanctioned: more("/ports/sw0/qprot/sanctioned") as u64,
        packets: last["ports"]["sw0"]["tx_packets"].as_u64().unwrap_or(0),
        scenario,
        flows,
        queues,
    })
}
