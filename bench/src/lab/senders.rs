//! The programs that make a lab's traffic: iperf3 for kernel TCP, and our own for the rest.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pipelines::Nanos;
use serde_json::{Value, json};

use super::{Lab, Namespace};
use crate::flow::{Flow, Kind};
use crate::outcome::{FlowRecord, Series, ratio};
use crate::process::{PATIENCE, Process};

/// The seconds between two readings.
const INTERVAL: f64 = 0.25;

/// An iperf3 server that takes a reading every `interval` seconds.
pub fn tcp_server(host: &Namespace, port: u16, interval: f64) -> Result<Process> {
    let server = host.start(&format!("iperf3 --server --json -i {interval} -p {port}"))?;
    // With `--json` it does not say when it listens.
    host.await_listener(port).context("iperf3 does not listen").map(|()| server)
}

/// The median of the server's readings, in a client's `report` with `--get-server-output`.
pub fn median_mbps(report: &Value) -> f64 {
    let readings = report["server_output_json"]["intervals"].as_array().into_iter().flatten();
    let counted = readings.map(|reading| &reading["sum"]).filter(|sum| sum["omitted"] == false);
    crate::median(counted.filter_map(|sum| sum["bits_per_second"].as_f64())) / 1e6
}

pub(super) fn is_kernel(flow: &Flow) -> bool {
    matches!(flow.kind, Kind::Cubic | Kind::Reno)
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// One `twolane-bench send`, with the place of each of its flows among all.
pub struct Paced(Process, Vec<usize>, Duration);

impl Paced {
    /// At host 0.
    pub fn receiver(lab: &Lab) -> Result<Process> {
        let mut receiver = lab.hosts[0].start("twolane-bench recv")?;
        receiver.await_output("listening").map(|()| receiver)
    }

    pub fn start(
        host: &Namespace,
        to: &str,
        flows: &[(usize, &Flow)],
        warm_up: Nanos,
        duration: Nanos,
    ) -> Result<Self> {
        let flags: String =
            flows.iter().map(|(_, flow)| format!(" --flow {}", flow.for_one_sender())).collect();
        let command = format!(
            "twolane-bench send {to} --json --interval {INTERVAL}s --warm-up {warm_up} --duration {duration}{flags}"
        );
        Ok(Self(
            host.start(&command)?,
            flows.iter().map(|&(index, _)| index).collect(),
            Duration::from_nanos(duration.0),
        ))
    }

    pub fn finish(mut self, records: &mut [FlowRecord]) -> Result<()> {
        let report: Value = serde_json::from_str(&self.0.finish(self.2 + PATIENCE)?)?;
        for (own, &index) in self.1.iter().enumerate() {
            let series = |key: &str| -> Series {
                items(&report["intervals"])
                    .filter_map(|at| at["time_s"].as_f64().zip(at["flows"][own][key].as_f64()))
                    .collect()
            };
            let (record, mut summary) = (&mut records[index], report["flows"][own].clone());
            summary["flow"] = json!(record.flow.text);
            (record.rates, record.score_series, record.imported) =
                (series("goodput_mbps"), series("score"), Some(summary));
        }
        Ok(())
    }
}

/// One kernel TCP flow.
pub(super) struct Kernel<'a> {
    index: usize,
    flow: Flow,
    host: &'a Namespace,
    to: SocketAddr,
    client: Option<Process>,
}

impl<'a> Kernel<'a> {
    /// An iperf3 server takes one flow, so each has the next port.
    pub(super) const FIRST_PORT: u16 = 5201;

    pub(super) fn server(host: &Namespace, port: u16) -> Result<Process> {
        tcp_server(host, port, INTERVAL)
    }

    pub(super) fn new(index: usize, flow: &Flow, host: &'a Namespace, to: SocketAddr) -> Self {
        Self { index, flow: flow.clone(), host, to, client: None }
    }

    pub(super) fn start_if_due(&mut self, now: Nanos, end: Nanos) -> Result<()> {
        if self.client.is_none() && now >= self.flow.start {
            let seconds = (self.flow.stop.min(end) - self.flow.start).as_secs_f64().ceil();
            let rate = self
                .flow
                .rate
                .map(|rate| format!("-b {0} --fq-rate {0}", rate.bits_per_second()))
                .unwrap_or_default();
            let (to, port, control) = (self.to.ip(), self.to.port(), self.flow.kind.name());
            self.client = Some(self.host.start(&format!("iperf3 --client {to} -p {port} -C {control} --connect-timeout 5000 --get-server-output --json -i {INTERVAL} -t {seconds} {rate}"))?);
        }
        Ok(())
    }

    pub(super) fn finish(self, warm_up: Nanos, records: &mut [FlowRecord]) -> Result<()> {
        let sent: Value = serde_json::from_str(
            &self.client.context("a TCP flow never started")?.finish(PATIENCE)?,
        )?;
        let received = &sent["server_output_json"];
        ensure!(
            received.is_object(),
            "the TCP flow to {} failed ({}); run `iperf3 --server --json -i {INTERVAL} -p {}` there, \
             and give both hosts CAP_NET_ADMIN to choose a congestion control",
            self.to,
            sent["error"].as_str().unwrap_or("its server gave no JSON"),
            self.to.port()
        );
        let (start, number) =
            (self.flow.start.as_secs_f64(), |value: &Value| value.as_f64().unwrap_or(0.0));
        // The last interval is only the end of the transfer.
        let whole = |report: &Value| -> Vec<Value> {
            items(&report["intervals"])
                .map(|interval| interval["streams"][0].clone())
                .filter(|own| number(&own["seconds"]) > 0.9 * INTERVAL)
                .collect()
        };
        let sum = |report: &Value, key: &str| {
            whole(report)
                .iter()
                .filter(|own| start + number(&own["start"]) >= warm_up.as_secs_f64())
                .fold((0.0, 0.0), |(sum, count), own| (sum + number(&own[key]), count + 1.0))
        };
        let (rtt, packets) = (sum(&sent, "rtt"), sum(&sent, "bytes").0 / 1448.0);
        let record = &mut records[self.index];
        record.rates = whole(received)
            .iter()
            .map(|own| (start + number(&own["end"]), number(&own["bits_per_second"]) / 1e6))
            .collect();
        record.imported = Some(json!({
            "flow": self.flow.text,
            "kind": self.flow.kind.name(),
            "goodput_mbps": ratio(sum(received, "bytes").0 * 8e-6, sum(received, "seconds").0),
            "rtt_ms": ratio(rtt.0, rtt.1) / 1e3,
            "loss": ratio(sum(&sent, "retransmits").0, packets),
        }));
        Ok(())
    }
}
