//! Where an experiment runs: in a lab of its own, or through a switch that already runs.
//!
//! In its own lab, host 0 receives, behind the bottleneck. Senders share a host if they have the same
//! base RTT and TCP's ECN setting, and that RTT is the delay of the port which leads back to it.

use std::net::IpAddr;

use anyhow::{Context, Result};
use pipelines::{Aqm, Ecn, Nanos, Rate};
use serde_json::{Value, json};
use twolane::config::choose;
use twolane::{Client, Error};

use super::experiment::Options;
use super::senders::{Kernel, Paced, is_kernel};
use super::{Lab, Namespace, Switch};
use crate::flow::Flow;
use crate::process::{self, Process};
use crate::sim::Scenario;

const MAX_HOSTS: usize = 8;
const MAX_KERNEL_FLOWS: usize = 64;

pub(super) struct Topology {
    pub(super) hosts: Vec<Namespace>,
    /// The host that sends each flow.
    pub(super) homes: Vec<usize>,
    pub(super) to: IpAddr,
    pub(super) client: Client,
    /// The bottleneck's name.
    pub(super) port: String,
    /// What was started for it.
    own: Option<(Switch, Vec<Process>, Namespace)>,
}

impl Topology {
    pub(super) fn build(options: &Options, scenario: &Scenario) -> Result<Self> {
        let (hosts, homes) = hosts(scenario)?;
        ["twolane", "iperf3", "ip"]
            .into_iter()
            .try_for_each(|tool| process::find(tool).map(drop))?;
        let lab = Lab::new(hosts.len() + 1)?;
        let switch =
            Switch::with_config(&lab.switch.prefix()?, &config(options, scenario, &hosts)?)?;
        for (host, _) in lab.hosts[1..].iter().zip(&hosts).filter(|(_, (_, ecn))| *ecn) {
            host.run(&format!("ip route add {} dev eth0 features ecn", Lab::ipv4(0)))?;
        }
        let ports =
            (Kernel::FIRST_PORT..).zip(scenario.flows.iter().filter(|flow| is_kernel(flow)));
        let servers = ports.map(|(port, _)| Kernel::server(&lab.hosts[0], port));
        let servers = servers.chain([Paced::receiver(&lab)]).collect::<Result<_>>()?;
        let (to, client) = (Lab::ipv4(0).parse()?, switch.client()?);
        Ok(Self {
            hosts: lab.hosts,
            homes,
            to,
            client,
            port: "sw0".into(),
            own: Some((switch, servers, lab.switch)),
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
        let shown = client.ask(&json!({ "command": "show", "what": "config" }))?;
        let ports = shown["config"]["ports"].as_object().context("the switch lists no ports")?;
        let rate = |port: &Value| port["rate_bps"].as_u64().and_then(Rate::from_bits_per_second);
        let named =
            ports.iter().filter(|(name, _)| options.port.as_ref().is_none_or(|own| own == *name));
        let shaped: Vec<_> =
            named.filter_map(|(name, port)| Some((rate(port)?, name, port))).collect();
        let lowest = shaped.iter().map(|(rate, ..)| rate).min();
        let slowest: Vec<_> = shaped.iter().filter(|(rate, ..)| Some(rate) == lowest).collect();
        let [&(rate, name, port)] = slowest[..] else {
            let names: Vec<&String> = ports.keys().collect();
            return Err(Error::Input(format!(
                "--port: name the one of {names:?} that leads to {to}; it must have a rate"
            ))
            .into());
        };
        let delays = ports.values().filter_map(|port| port["delay_us"].as_f64());
        (scenario.rate, scenario.rtt) = (rate, Nanos((1e3 * delays.sum::<f64>()) as u64));
        scenario.port.overhead = port["overhead"].as_u64().unwrap_or(0) as u32;
        let aqm = port["queue"]["aqm"].as_str().unwrap_or_default();
        scenario.port.queue.aqm = choose(aqm, Aqm::ALL, Aqm::name).map_err(anyhow::Error::msg)?;
        let homes = vec![0; scenario.flows.len()];
        Ok(Self { hosts: vec![Namespace::own()], homes, to, client, port: name.clone(), own: None })
    }

    pub(super) fn stop(self) -> Result<()> {
        self.own.map_or(Ok(()), |(mut switch, ..)| switch.stop().map(drop))
    }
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
