//! `twolane-bench soak`: mixed traffic, reloads and scrapes for a long time, watching the switch's
//! memory and its accounting.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use pipelines::{Aqm, Nanos};
use serde_json::{Value, json};

use crate::flow::Flow;
use crate::lab::{Lab, Paced, Switch};
use crate::{Progress, process, titles};

const FLOWS: [&str; 5] = [
    "prague",
    "cubic",
    "reno,ecn=true",
    "web,rate=3mbit",
    "udp,rate=60mbit,ecn=ect1,on=3s,off=17s",
];
const ROWS: u32 = 10;

#[derive(Args)]
pub(crate) struct Options {
    /// How long to run
    #[arg(long, value_name = "TIME", default_value = "600s", value_parser = crate::sim::duration)]
    duration: Nanos,
}

/// Each reload changes the rate, the queue and the table.
fn config(n: usize) -> String {
    let (rate, aqm) = (30 + 10 * (n % 3), Aqm::ALL[n / 5 % Aqm::ALL.len()]);
    let rules: String = (0..n % 50).map(|rule| format!("[[table.rule]]\nmatch = {{ src_ip = \"10.0.{rule}.0/24\", dst_port = {rule} }}\naction = \"drop\"\n")).collect();
    format!(
        "forwarding = \"bridge\"\n[[port]]\nname = \"sw1\"\ndevice = \"sw1\"\ndriver = \"af_packet\"\ndelay = \"10ms\"\n\
         [[port]]\nname = \"sw0\"\ndevice = \"sw0\"\ndriver = \"af_packet\"\nrate = \"{rate}mbit\"\nqueue = {{ aqm = {:?}, qprot = {} }}\n[[table]]\nname = \"t\"\n{rules}",
        aqm.name(),
        aqm.is_dual() && n.is_multiple_of(2),
    )
}

/// The packets received, and how many of them are neither sent, queued nor dropped.
fn account(stats: &Value) -> (i64, i64) {
    let ports = || stats["ports"].as_object().into_iter().flatten().map(|(_, port)| port);
    let sum = |key: &str| ports().filter_map(|port| port[key].as_i64()).sum::<i64>();
    let dropped: i64 = ports()
        .flat_map(|port| port["drops"].as_object().into_iter().flatten())
        .filter_map(|(_, count)| count.as_i64())
        .sum();
    (
        sum("rx_packets"),
        sum("rx_packets") + sum("copies") - sum("tx_packets") - sum("queued") - dropped,
    )
}

pub(crate) fn run(options: &Options) -> Result<String> {
    let (lab, progress) = (Lab::new(2)?, Progress::new(ROWS as usize));
    let mut switch = Switch::with_config(&lab.switch.prefix()?, &config(0))?;
    let flows: Vec<Flow> = FLOWS.into_iter().flat_map(str::parse).collect();
    let _receiver = Paced::receiver(&lab)?;
    let _sender = Paced::start(
        &lab.hosts[1],
        &Lab::ipv4(0),
        &flows.iter().enumerate().collect::<Vec<_>>(),
        Nanos::ZERO,
        options.duration,
    )?;
    let (start, mut reloads, mut rows) =
        (Instant::now(), 0, vec![titles("seconds,reloads,packets,peak resident MB")]);
    for row in 1..=ROWS {
        progress.step(format!("Part {row} of {ROWS}"));
        let mut packets = 0;
        while start.elapsed() < Duration::from_nanos(options.duration.0) * row / ROWS {
            process::sleep(Duration::from_millis(200))?;
            reloads += 1;
            switch.write_config(&config(reloads))?;
            let mut client = switch.client()?;
            client.ask(&json!({ "command": "reload" }))?;
            let missing;
            (packets, missing) = account(&client.ask(&json!({ "command": "stats" }))?);
            ensure!(missing == 0, "{missing} packets are unaccounted for after {reloads} reloads");
        }
        rows.push(vec![
            start.elapsed().as_secs().to_string(),
            reloads.to_string(),
            packets.to_string(),
            format!("{:.1}", switch.process.peak_memory()?),
        ]);
    }
    let stats = switch.stop()?;
    ensure!(
        account(&stats).1 == 0 && stats["pool"]["free"] == stats["pool"]["size"],
        "packets or buffers are missing at the end:\n{stats:#}"
    );
    Ok(format!(
        "{}Every packet was accounted for after every reload, and every buffer came back.\n",
        twolane::columns(&rows, 0)
    ))
}
