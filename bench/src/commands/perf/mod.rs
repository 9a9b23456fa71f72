//! `twolane-bench perf`: the real programs in turn, on the same ports, frames and CPU.
//!
//! The ports are virtual, so this measures the cost of the software alone. Every rate counts the
//! packets that were delivered. Each round runs every case once, so that slow drift hits all alike.

mod cases;
mod closed_loop;
mod configs;
mod instructions;
mod memory;
mod operator;
mod peer;
mod rates;
mod rig;
pub(crate) mod ring;
mod rules;
#[cfg(feature = "sched")]
pub(crate) mod sched;
mod simulator;
pub(crate) mod stepped;
mod subscribers;
mod traffic;

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use serde_json::{Value, json};

use self::cases::{CASES, Case, TESTPMD, TWOLANE};
use self::rates::{Rates, Series};
use self::rig::{HUGE_PAGE_BYTES, Rig};
use crate::util::progress::Progress;
use crate::util::table::titles;

#[derive(Args)]
pub(crate) struct Options {
    /// The seconds that each case runs in each round
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// The number of rounds
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u16).range(1..=1000))]
    rounds: u16,
    /// Run only the cases whose name contains this, and those that they are compared with; may be repeated
    #[arg(long, value_name = "TEXT")]
    only: Vec<String>,
    /// Count each stage's instructions with callgrind, instead of timing
    #[arg(long)]
    instructions: bool,
    /// Measure changes of single subscribers, and the history of 100,000, instead; this needs 5 GB in the folder for temporary files
    #[arg(long, conflicts_with_all = ["instructions", "only"])]
    operator: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(options: &Options) -> Result<String> {
    // A switch that is started with a nice value keeps it, and so has no priority over its peers.
    let _ = rustix::process::nice(1);
    let huge_pages = !options.instructions && twolane::has_huge_pages(HUGE_PAGE_BYTES);
    let mut rig = Rig::new(Duration::from_secs(options.seconds), huge_pages)?;
    let is_named = |case: &&Case| {
        options.only.is_empty() || options.only.iter().any(|text| case.name.contains(text))
    };
    let mut names = vec![TESTPMD, TWOLANE];
    for case in CASES.iter().filter(is_named) {
        names.push(case.name);
        names.extend(case.references());
        names.extend(case.peer);
    }
    let cases: Vec<&Case> =
        CASES.iter().filter(|case| names.contains(&case.name) && rig.can_run(case)).collect();
    let (json, text) = if options.operator {
        operator::measure(&rig.configs)?
    } else if options.instructions {
        count(&rig, &cases)?
    } else {
        time(options, &mut rig, &cases)?
    };
    Ok(if options.json { format!("{json:#}\n") } else { text })
}

fn count(rig: &Rig, cases: &[&Case]) -> Result<(Value, String)> {
    let stages: Vec<&str> =
        instructions::STAGES.iter().map(|&(stage, _)| stage).chain(["drivers", "all"]).collect();
    let mut rows = vec![titles(&format!("instructions a packet,{}", stages.join(",")))];
    let mut list = Vec::new();
    let progress = Progress::new(cases.len());
    for case in cases {
        progress.step(case.name.into());
        let Some(counts) = instructions::count(rig, case)? else { continue };
        let mut counts = counts.to_vec();
        counts.push(counts.iter().sum());
        let mut row = vec![case.name.to_owned()];
        row.extend(counts.iter().map(|count| format!("{count:.0}")));
        rows.push(row);
        let by_stage = Value::from_iter(stages.iter().copied().zip(counts));
        list.push(json!({ "name": case.name, "instructions_per_packet": by_stage }));
    }
    Ok((json!({ "cases": list }), twolane::columns(&rows, 1)))
}

fn time(options: &Options, rig: &mut Rig, cases: &[&'static Case]) -> Result<(Value, String)> {
    let mut series: Vec<Series> =
        cases.iter().map(|case| Series { case, rates: Vec::new(), note: String::new() }).collect();
    let progress = Progress::new(series.len() * usize::from(options.rounds) + 1);
    let start = Instant::now();
    let first_cycle = dpdk_bindings::tsc();
    for round in 1..=options.rounds {
        for measured in &mut series {
            progress.step(format!("Round {round} of {}: {}", options.rounds, measured.case.name));
            let (rate, note) = rig.packet_rate(measured.case)?;
            measured.note = note;
            measured.rates.push(rate);
        }
    }
    let hertz =
        dpdk_bindings::tsc().wrapping_sub(first_cycle) as f64 / start.elapsed().as_secs_f64();

    let rates = Rates { series, hertz };
    let mut json = json!({
        "dpdk": dpdk_bindings::version(),
        "tsc_hz": hertz,
        "huge_pages": rig.configs.huge_pages,
        "cases": rates.json(),
    });
    let pages = if rig.configs.huge_pages {
        "reserved huge pages".into()
    } else {
        format!("no reserved huge pages (they need {} MB)", HUGE_PAGE_BYTES >> 20)
    };
    let mut text = format!(
        "Cores at {:.2} GHz, {}, {pages}, net_pcap to net_null (no NIC).\n{}",
        hertz / 1e9,
        dpdk_bindings::version(),
        rates.text()
    );
    if !cfg!(feature = "sched") {
        text +=
            "rte_sched is left out; build with `--features sched` for it, as `make perf` does.\n";
    }
    if options.only.is_empty() {
        progress.step("Measuring memory, load time and the simulator".into());
        text += &extras(&mut json)?;
    }
    Ok((json, text))
}

/// Adds to `json`, and returns the same as text.
fn extras(json: &mut Value) -> Result<String> {
    let memory = memory::measure()?;
    let load_seconds = rules::load_seconds(10_000)?;
    let (start_seconds, bytes_each) = subscribers::cost(100_000, false)?;
    let (tree_seconds, tree_bytes) = subscribers::cost(100_000, true)?;
    json["subscribers_100000_in_tree"] =
        json!({ "start_s": tree_seconds, "bytes_each": tree_bytes });
    json["subscribers_100000"] = json!({ "start_s": start_seconds, "bytes_each": bytes_each });
    let sims = [simulator::measure(60)?, simulator::measure(600)?];
    let sim_mpps = sims[1].packets / sims[1].seconds / 1e6;
    json["memory_mb"] = memory.iter().map(|figure| (figure.key, figure.megabytes)).collect();
    json["load_10000_rules_s"] = json!(load_seconds);
    json["simulator"] = json!({ "mpps": sim_mpps, "packets": sims.map(|sim| sim.packets), "memory_mb": sims.map(|sim| sim.peak_mb) });

    let mut rows = vec![titles("peak resident memory,MB")];
    rows.extend(
        memory.iter().map(|figure| vec![figure.label.into(), format!("{:.1}", figure.megabytes)]),
    );
    rows.extend(sims.map(|simulator::Cost { packets, peak_mb: peak, .. }| {
        vec![format!("sim, {:.0} million packets", packets / 1e6), format!("{peak:.1}")]
    }));
    Ok(format!(
        "\n{}\n10,000 rules load in {load_seconds:.2} s. The simulator runs {sim_mpps:.1} million packets a second.\n\
         With 100,000 subscribers the switch starts in {start_seconds:.2} s, and each takes {bytes_each:.0} bytes.\n\
         Beneath 5,260 nodes that is {tree_seconds:.2} s and {tree_bytes:.0} bytes.\n",
        twolane::columns(&rows, 1)
    ))
}
