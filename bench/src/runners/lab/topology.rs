//! Where an experiment runs: in a lab of its own, or through a switch that already runs.
//!
//! In its own lab, host 0 receives, behind the bottleneck. Senders share a host if they have the same
//! base RTT and TCP's ECN setting, and that RTT is the delay of the port which leads back to it, but for
//! what the bottleneck's link has of it.

use std::net::IpAddr;
use std::path::PathBuf;
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use pipelines::{Aqm, Ecn, Framing, Nanos, Rate};
use serde::Deserialize;
use twolane::api::{ByName, Changed, ConfigDump, RecordSummary, Request, Topic};
use twolane::config::choose;
use twolane::render::record::RecordWriter;
use twolane::{Client, Error};

use super::Lab;
use super::config::LabConfig;
use super::experiment::Options;
use super::namespace::Namespace;
use super::senders::{Kernel, Paced, is_kernel};
use super::switch::Switch;
use crate::scenario::Scenario;
use crate::scenario::flow::Flow;
use crate::util::process;
use crate::util::process::Process;

/// Later than any lab starts its flows.
const FAR_OFF: Nanos = Nanos::from_secs(86_400);
const MAX_HOSTS: usize = 8;
const MAX_KERNEL_FLOWS: usize = 64;

pub(super) struct Topology {
    pub(super) hosts: Vec<Namespace>,
    /// The host that sends each flow.
    pub(super) homes: Vec<usize>,
    pub(super) to: IpAddr,
    pub(super) client: Client,
    control: Option<PathBuf>,
    /// The bottleneck's name.
    pub(super) port: String,
    /// What was started for it.
    started: Option<Started>,
}

/// Dropping it ends the servers and the switch's namespace.
struct Started {
    switch: Switch,
    /// Its config with the scenario's events, if there are any.
    with_events: Option<String>,
    _servers: Vec<Process>,
    _namespace: Namespace,
}

/// What the lab needs of a port in a running switch's config.
#[derive(Deserialize)]
struct ShownPort {
    rate_bps: Option<u64>,
    delay_us: f64,
    overhead: i32,
    queue: ShownQueue,
    link: Option<ShownLink>,
}

#[derive(Deserialize)]
struct ShownLink {
    nominal_rate_bps: Option<u64>,
}

#[derive(Deserialize)]
struct ShownQueue {
    aqm: String,
}

impl Topology {
    pub(super) fn build(options: &Options, scenario: &Scenario) -> Result<Self> {
        let (hosts, homes) = hosts(scenario)?;
        for tool in ["twolane", "iperf3", "ip"] {
            process::find(tool)?;
        }
        let lab = Lab::new(hosts.len() + 1)?;
        let config = LabConfig { driver: &options.driver, scenario, hosts: &hosts };
        // The switch sizes its pool for the events, which must not come before the flows do.
        let switch =
            Switch::with_config(&lab.switch.prefix()?, &config.with_events_after(FAR_OFF))?;
        let with_events =
            (!scenario.changes.is_empty()).then(|| config.with_events_after(Nanos::ZERO));
        for (namespace, host) in lab.hosts[1..].iter().zip(&hosts) {
            if host.asks_for_ecn {
                namespace.run(&format!("ip route add {} dev eth0 features ecn", Lab::ipv4(0)))?;
            }
        }
        let mut servers = Vec::new();
        for port in (Kernel::FIRST_PORT..).take(kernel_flows(scenario)) {
            servers.push(Kernel::server(&lab.hosts[0], port)?);
        }
        servers.push(Paced::receiver(&lab)?);
        let to = Lab::ipv4(0).parse()?;
        let client = switch.client()?;
        Ok(Self {
            hosts: lab.hosts,
            homes,
            to,
            client,
            control: Some(switch.control_socket()),
            port: "sw0".into(),
            started: Some(Started {
                switch,
                with_events,
                _servers: servers,
                _namespace: lab.switch,
            }),
        })
    }

    /// Gives `scenario` the link that the switch has.
    pub(super) fn join(options: &Options, to: IpAddr, scenario: &mut Scenario) -> Result<Self> {
        let needs_host =
            |flow: &&Flow| flow.rtt.is_some() || (is_kernel(flow) && flow.ecn != Ecn::NotEct);
        if let Some(flow) = scenario.flows.iter().find(needs_host) {
            let message = format!(
                "--flow {}: with --to, the RTT and TCP's use of ECN are this host's; remove that",
                flow.text
            );
            return Err(Error::Input(message).into());
        }
        hosts(scenario)?;
        let mut client = Client::connect(options.control.as_deref())?;
        let shown: ConfigDump = client.ask(&Request::Show(Topic::Config))?;
        let ports = ByName::<ShownPort>::deserialize(&shown.config["ports"])
            .context("cannot read the switch's ports")?;
        let Some((name, rate)) = bottleneck(&ports, options.port.as_deref()) else {
            let names: Vec<&String> = ports.keys().collect();
            let message = format!(
                "--port: name the one of {names:?} that leads to {to}; it must have a rate"
            );
            return Err(Error::Input(message).into());
        };
        let delay_us: f64 = ports.values().map(|port| port.delay_us).sum();
        scenario.rate = rate;
        scenario.rtt = Nanos((1e3 * delay_us) as u64);
        scenario.port.framing = Some(Framing::with_overhead(ports[name].overhead));
        // This program need not have the plug-in that the switch has.
        let aqm = choose(&ports[name].queue.aqm, Aqm::ALL, Aqm::name);
        scenario.port.queue.aqm = aqm.unwrap_or(Aqm::Custom);
        let homes = vec![0; scenario.flows.len()];
        Ok(Self {
            hosts: vec![Namespace::current()],
            homes,
            to,
            client,
            control: options.control.clone(),
            port: name.to_owned(),
            started: None,
        })
    }

    /// Has the scenario's events count from now.
    pub(super) fn start_events(&self) -> Result<()> {
        if let Some(Started { switch, with_events: Some(config), .. }) = &self.started {
            switch.write_config(config)?;
            switch.client()?.ask::<Changed>(&Request::Reload)?;
        }
        Ok(())
    }

    /// Starts a thread that gives `writer` a record of the bottleneck.
    pub(super) fn record(
        &self,
        writer: RecordWriter,
        interval: Nanos,
        duration: Nanos,
    ) -> Result<JoinHandle<Result<RecordSummary, Error>>> {
        let mut client = Client::connect(self.control.as_deref())?;
        client.start_record(&self.port, Some(interval), Some(duration))?;
        Ok(std::thread::Builder::new().spawn(move || client.write_record(writer))?)
    }

    pub(super) fn stop(self) -> Result<()> {
        if let Some(mut started) = self.started {
            started.switch.stop()?;
        }
        Ok(())
    }
}

/// The port that is `named`, or else the slowest. `None` if that has no rate, or if several are as slow.
fn bottleneck<'a>(ports: &'a ByName<ShownPort>, named: Option<&str>) -> Option<(&'a str, Rate)> {
    let mut shaped = Vec::new();
    for (name, port) in ports {
        let nominal_bps = port.link.as_ref().and_then(|link| link.nominal_rate_bps);
        if named.is_none_or(|named| named == name)
            && let Some(rate) = nominal_bps.or(port.rate_bps).and_then(Rate::from_bits_per_second)
        {
            shaped.push((name.as_str(), rate));
        }
    }
    let lowest = shaped.iter().map(|&(_, rate)| rate).min()?;
    shaped.retain(|&(_, rate)| rate == lowest);
    if shaped.len() == 1 { shaped.pop() } else { None }
}

/// A sending host.
pub(super) struct Host {
    pub(super) rtt: Nanos,
    /// Whether its TCP does.
    asks_for_ecn: bool,
}

fn kernel_flows(scenario: &Scenario) -> usize {
    scenario.flows.iter().filter(|flow| is_kernel(flow)).count()
}

/// The sending hosts, and the number of each flow's host. Host 0 receives.
fn hosts(scenario: &Scenario) -> Result<(Vec<Host>, Vec<usize>), Error> {
    let mut hosts = Vec::<Host>::new();
    let mut homes = vec![0; scenario.flows.len()];
    let mut flows: Vec<(usize, &Flow)> = scenario.flows.iter().enumerate().collect();
    // Our own senders set ECN themselves, so they come last, and join any host of their RTT.
    flows.sort_by_key(|(_, flow)| !is_kernel(flow));
    for (index, flow) in flows {
        let refuse = |why: &str| Err(Error::Input(format!("--flow {}: {why}", flow.text)));
        if flow.size > 1472 {
            return refuse("the lab's MTU allows a size of 1472");
        }
        if is_kernel(flow) && (flow.duty.is_some() || flow.ecn == Ecn::Ect1) {
            return refuse("kernel TCP takes neither on and off nor ect1; remove that");
        }
        let rtt = flow.rtt.unwrap_or(scenario.rtt);
        let asks_for_ecn = flow.ecn != Ecn::NotEct;
        let suits = |host: &Host| {
            host.rtt == rtt && (host.asks_for_ecn == asks_for_ecn || !is_kernel(flow))
        };
        let position = hosts.iter().position(suits).unwrap_or(hosts.len());
        if position == hosts.len() {
            hosts.push(Host { rtt, asks_for_ecn });
        }
        homes[index] = position + 1;
    }
    if hosts.is_empty() {
        hosts.push(Host { rtt: scenario.rtt, asks_for_ecn: false });
    }
    if hosts.len() > MAX_HOSTS || kernel_flows(scenario) > MAX_KERNEL_FLOWS {
        return Err(Error::Input(format!(
            "--flow: the lab takes {MAX_HOSTS} different RTTs and {MAX_KERNEL_FLOWS} TCP flows; use fewer, or `sim`"
        )));
    }
    Ok((hosts, homes))
}
