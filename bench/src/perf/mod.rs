//! `twolane-bench perf`: the real programs in turn, on the same ports, frames and CPU.
//!
//! The ports are virtual, so this measures the cost of the software alone. Each round runs every
//! case once, and a ratio is the median of the rounds' own ratios, which cancels slow drift.

mod cases;
mod memory;
mod rig;
mod rules;
mod simulator;

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use serde_json::{Value, json};

use self::cases::{CASES, Case};
use self::rig::Rig;
use crate::{Progress, median};

#[derive(Args)]
pub(crate) struct Options {
    /// The seconds that each case runs in each round
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// The number of rounds
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..=1000))]
    rounds: u16,
    /// Run only the first two cases and those whose name contains this
    #[arg(long, value_name = "TEXT")]
    only: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// One case's packets a second, in each round.
struct Series(&'static Case, Vec<f64>);

impl Series {
    fn ratio_to(&self, other: &Self) -> f64 {
        median(self.1.iter().zip(&other.1).map(|(own, other)| own / other))
    }
}

pub(crate) fn run(options: &Options) -> Result<String> {
    let rig = Rig::new(Duration::from_secs(options.seconds))?;
    let is_wanted = |&(index, case): &(usize, &Case)| {
        index < 2 || case.name.contains(options.only.as_deref().unwrap_or(""))
    };
    let mut series: Vec<Series> = CASES
        .iter()
        .enumerate()
        .filter(is_wanted)
        .map(|(_, case)| Series(case, Vec::new()))
        .collect();
    let progress = Progress::new(series.len() * usize::from(options.rounds) + 1);
    let (start, first_cycle) = (Instant::now(), dpdk_bindings::tsc());
    for round in 1..=options.rounds {
        for Series(case, rates) in &mut series {
            progress.step(format!("Round {round} of {}: {}", options.rounds, case.name));
            rates.push(rig.packet_rate(case)?);
        }
    }
    let hertz =
        dpdk_bindings::tsc().wrapping_sub(first_cycle) as f64 / start.elapsed().as_secs_f64();
    progress.step("Measuring memory and load time".into());
    let (memory, load_seconds) = (memory::measure()?, rules::load_seconds(10_000)?);

    let sims = [simulator::measure(60)?, simulator::measure(600)?];
    let sim_mpps = sims[1][0] / sims[1][1] / 1e6;

    let mut rows = vec![
        ["case", "Mpps", "cycles/packet", "vs testpmd", "vs twolane"].map(String::from).to_vec(),
    ];
    let mut cases = Vec::new();
    for own in &series {
        let (rate, ratios) =
            (median(own.1.iter().copied()), [0, 1].map(|base| own.ratio_to(&series[base])));
        let (name, mpps, cycles) = (own.0.name, rate / 1e6, hertz / rate);
        let cells = [name.into(), format!("{mpps:.1}"), format!("{cycles:.0}")];
        rows.push(cells.into_iter().chain(ratios.map(|ratio| format!("{ratio:.2}"))).collect());
        cases.push(json!({
            "name": name, "mpps": mpps, "cycles_per_packet": cycles,
            "ratio_to_testpmd": ratios[0], "ratio_to_twolane": ratios[1],
        }));
    }
    if options.json {
        let report = json!({
            "dpdk": dpdk_bindings::version(), "tsc_hz": hertz, "cases": cases,
            "memory_mb": Value::from_iter(memory.iter().map(|figure| (figure.key, figure.megabytes))),
            "load_10000_rules_s": load_seconds,
            "simulator": { "mpps": sim_mpps, "packets": sims.map(|sim| sim[0]), "memory_mb": sims.map(|sim| sim[2]) },
        });
        return Ok(format!("{report:#}\n"));
    }
    let mut memory_rows = vec![vec!["peak resident memory".to_owned(), "MB".to_owned()]];
    memory_rows.extend(
        memory.iter().map(|figure| vec![figure.label.into(), format!("{:.1}", figure.megabytes)]),
    );
    memory_rows.extend(sims.map(|[packets, _, peak]| {
        vec![format!("sim, {:.0} million packets", packets / 1e6), format!("{peak:.1}")]
    }));
    Ok(format!(
        "One core at {:.2} GHz, {}, net_pcap to net_null (no NIC), 64-byte frames.\n\n{}\n{}\n\
         10,000 rules load in {load_seconds:.2} s. The simulator runs {sim_mpps:.1} million packets a second.\n",
        hertz / 1e9,
        dpdk_bindings::version(),
        twolane::columns(&rows, 1),
        twolane::columns(&memory_rows, 1),
    ))
}
