//! Our results beside those of Linux's DualPI2 on a testbed.
//!
//! Its figures are computed from the raw data in olgaalb/dualpi2eval. That has no README, so the
//! RTTs are our reading of its run names.

use anyhow::Result;
use pipelines::Nanos;
use rayon::prelude::*;

use crate::results::run::RunResult;
use crate::runners::sim::simulate;
use crate::scenario::{SimFlags, values};
use crate::util::figures::ratio;
use crate::util::table::{Rows, titles};

/// The base RTTs of L and C in ms; then the mean and p99 delays of L and C, utilization and ratio.
const PAIRS: [([u32; 2], [f64; 6]); 4] = [
    ([5, 5], [0.32, 0.88, 14.9, 24.1, 99.9, 1.01]),
    ([5, 20], [0.34, 0.88, 13.5, 25.6, 99.9, 1.84]),
    ([100, 5], [0.31, 0.85, 14.7, 21.9, 99.9, 0.30]),
    ([100, 100], [0.34, 0.88, 9.5, 19.9, 99.1, 1.82]),
];

/// The UDP flow's codepoint and Mbit/s; then L's mean delay in ms, and the percentage of UDP lost.
const FLOODS: [(&str, u32, [f64; 2]); 6] = [
    ("ect1", 50, [0.22, 0.0]),
    ("ect1", 100, [15.0, 7.4]),
    ("ect1", 200, [15.0, 51.5]),
    ("not-ect", 50, [0.13, 0.6]),
    ("not-ect", 100, [0.09, 12.5]),
    ("not-ect", 200, [0.05, 51.5]),
];

fn beside<const N: usize>(label: String, ours: [f64; N], theirs: [f64; N]) -> Vec<String> {
    let mut row = vec![label];
    for (ours, theirs) in ours.into_iter().zip(theirs) {
        row.push(format!("{ours:.2} ({theirs})"));
    }
    row
}

pub(crate) fn tables(duration: Nanos, seed: u32) -> Result<Vec<(&'static str, Rows)>> {
    let run = |rate: &str, flows: &[String]| -> Result<RunResult> {
        let mut flags = SimFlags { seed: Some(seed), ..SimFlags::default() };
        let warm_up = Nanos::from_secs(45);
        let link = &mut flags.link;
        link.rate = values::rate(rate).ok();
        link.rtt = Some(Nanos::from_millis(10));
        link.queue.tc = Some(String::new());
        link.warm_up = Some(warm_up);
        link.duration = Some(warm_up + duration);
        link.flows = flows.iter().flat_map(|flow| flow.parse()).collect();
        simulate(&flags.scenario()?, false)
    };
    let pairs = PAIRS.par_iter().map(|&([l_rtt, c_rtt], theirs)| {
        let run =
            run("40mbit", &[format!("prague,rtt={l_rtt}ms"), format!("cubic,rtt={c_rtt}ms")])?;
        let [l, c] = &run.queues;
        let rates = [0, 1].map(|flow| run.flows[flow].measured().mbps());
        let ours = [
            l.mean_ms(),
            l.p99_ms(),
            c.mean_ms(),
            c.p99_ms(),
            100.0 * run.utilization,
            ratio(rates[0], rates[1]),
        ];
        Ok(beside(format!("{l_rtt} / {c_rtt}"), ours, theirs))
    });
    let floods = FLOODS.par_iter().map(|&(ecn, rate, theirs)| {
        let run = run(
            "100mbit",
            &[
                format!("udp,rate={rate}mbit,ecn={ecn}"),
                "prague,count=5".into(),
                "cubic,count=5".into(),
            ],
        )?;
        Ok(beside(
            format!("{ecn} at {rate}mbit"),
            [run.queues[0].mean_ms(), 100.0 * run.flows[0].measured().loss()],
            theirs,
        ))
    });
    let table = |header, rows: Rows| [vec![titles(header)], rows].concat();
    Ok(vec![
        (
            "Prague and Cubic at 40mbit, with Linux's defaults (and on a Linux testbed)",
            table(
                "RTT L / C ms,L mean ms,L p99 ms,C mean ms,C p99 ms,utilization %,Prague:Cubic",
                pairs.collect::<Result<_>>()?,
            ),
        ),
        (
            "Five Prague, five Cubic and one UDP flow at 100mbit and 10ms (and on a Linux testbed)",
            table("UDP,L mean ms,UDP lost %", floods.collect::<Result<_>>()?),
        ),
    ])
}
