//! `twolane-bench perf`: the real programs in turn, on the same ports, frames and CPU.
//!
//! The ports are virtual, so this measures the cost of the software alone. Each round runs every
//! case once, and a ratio is the median of the rounds' own ratios, which cancels slow drift.

mod cases;
mod instructions;
mod memory;
mod rig;
mod rules;
#[cfg(feature = "sched")]
pub(crate) mod sched;
mod simulator;
mod subscribers;

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use serde_json::{Value, json};

use self::cases::{CASES, Case};
use self::rig::Rig;
use crate::{Progress, median, titles};

#[derive(Args)]
pub(crate) struct Options {
    /// The seconds that each case runs in each round
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// The number of rounds
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u16).range(1..=1000))]
    rounds: u16,
    /// Run only the first two cases and those whose name contains this; may be repeated
    #[arg(long, value_name = "TEXT")]
    only: Vec<String>,
    /// Count each stage's instructions with callgrind, instead of timing
    #[arg(long)]
    instructions: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// One case's packets a second in each round, and what it last said of its run.
struct Series {
    case: &'static Case,
    rates: Vec<f64>,
    note: String,
}

impl Series {
    fn ratio_to(&self, other: &Self) -> f64 {
        median(self.rates.iter().zip(&other.rates).map(|(own, other)| own / other))
    }
}

pub(crate) fn run(options: &Options) -> Result<String> {
    let mut rig = Rig::new(Duration::from_secs(options.seconds))?;
    let is_named = |case: &Case| {
        options.only.is_empty() || options.only.iter().any(|text| case.name.contains(text))
    };
    let is_wanted = |&(index, case): &(usize, &Case)| {
        // A peer that takes its backlog from another case needs that one too.
        let is_needed = CASES.iter().any(|other| is_named(other) && case.peer == Some(other.name));
        (index < 2 || is_named(case) || is_needed) && rig.can_run(case)
    };
    let cases: Vec<&Case> =
        CASES.iter().enumerate().filter(is_wanted).map(|(_, case)| case).collect();
    let (json, text) =
        if options.instructions { count(&rig, &cases)? } else { time(options, &mut rig, &cases)? };
    Ok(if options.json { format!("{json:#}\n") } else { text })
}

fn count(rig: &Rig, cases: &[&Case]) -> Result<(Value, String)> {
    let stages: Vec<&str> =
        instructions::STAGES.iter().map(|&(stage, _)| stage).chain(["drivers", "all"]).collect();
    let (mut rows, mut list) =
        (vec![titles(&format!("instructions a packet,{}", stages.join(",")))], Vec::new());
    let progress = Progress::new(cases.len());
    for case in cases {
        progress.step(case.name.into());
        let Some(counts) = instructions::count(rig, case)? else { continue };
        let counts = || counts.into_iter().chain([counts.iter().sum()]);
        rows.push(
            [case.name.into()]
                .into_iter()
                .chain(counts().map(|count| format!("{count:.0}")))
                .collect(),
        );
        list.push(json!({ "name": case.name, "instructions_per_packet": Value::from_iter(stages.iter().copied().zip(counts())) }));
    }
    Ok((json!({ "cases": list }), twolane::columns(&rows, 1)))
}

fn time(options: &Options, rig: &mut Rig, cases: &[&'static Case]) -> Result<(Value, String)> {
    let mut series: Vec<Series> =
        cases.iter().map(|case| Series { case, rates: Vec::new(), note: String::new() }).collect();
    let progress = Progress::new(series.len() * usize::from(options.rounds) + 1);
    let (start, first_cycle) = (Instant::now(), dpdk_bindings::tsc());
    for round in 1..=options.rounds {
        for own in &mut series {
            progress.step(format!("Round {round} of {}: {}", options.rounds, own.case.name));
            let rate;
            (rate, own.note) = rig.packet_rate(own.case)?;
            own.rates.push(rate);
        }
    }
    let hertz =
        dpdk_bindings::tsc().wrapping_sub(first_cycle) as f64 / start.elapsed().as_secs_f64();

    let (mut rows, mut list, mut notes) = (
        vec![titles("case,Mpps,cycles/packet,vs testpmd,vs twolane,vs peer")],
        Vec::new(),
        String::new(),
    );
    for own in &series {
        let (name, rate) = (own.case.name, median(own.rates.iter().copied()));
        let peer = series.iter().find(|other| Some(other.case.name) == own.case.peer);
        let ratios = [series.first(), series.get(1), peer]
            .map(|other| other.map(|other| own.ratio_to(other)));
        let cells = [name.into(), format!("{:.1}", rate / 1e6), format!("{:.0}", hertz / rate)];
        rows.push(
            cells
                .into_iter()
                .chain(
                    ratios
                        .map(|ratio| ratio.map(|ratio| format!("{ratio:.2}")).unwrap_or_default()),
                )
                .collect(),
        );
        notes.extend(peer.map(|peer| format!("{name}: its peer is \"{}\".\n", peer.case.name)));
        notes.extend((!own.note.is_empty()).then(|| format!("{name}: {}.\n", own.note)));
        list.push(json!({
            "name": name, "mpps": rate / 1e6, "cycles_per_packet": hertz / rate, "note": own.note, "peer": own.case.peer,
            "ratio_to_testpmd": ratios[0], "ratio_to_twolane": ratios[1], "ratio_to_peer": ratios[2],
        }));
    }
    if !cfg!(feature = "sched") {
        notes +=
            "rte_sched is left out; build with `--features sched` for it, as `make perf` does.\n";
    }
    let mut json = json!({ "dpdk": dpdk_bindings::version(), "tsc_hz": hertz, "cases": list });
    let mut text = format!(
        "Cores at {:.2} GHz, {}, net_pcap to net_null (no NIC).\n\n{}\n{notes}",
        hertz / 1e9,
        dpdk_bindings::version(),
        twolane::columns(&rows, 1)
    );
    if options.only.is_empty() {
        progress.step("Measuring memory, load time and the simulator".into());
        text += &extras(&mut json)?;
    }
    Ok((json, text))
}

/// Adds to `json`, and returns the same as text.
fn extras(json: &mut Value) -> Result<String> {
    let (memory, load_seconds) = (memory::measure()?, rules::load_seconds(10_000)?);
    let (start_seconds, bytes_each) = subscribers::cost(100_000)?;
    json["subscribers_100000"] = json!({ "start_s": start_seconds, "bytes_each": bytes_each });
    let sims = [simulator::measure(60)?, simulator::measure(600)?];
    let sim_mpps = sims[1][0] / sims[1][1] / 1e6;
    json["memory_mb"] = memory.iter().map(|figure| (figure.key, figure.megabytes)).collect();
    json["load_10000_rules_s"] = json!(load_seconds);
    json["simulator"] = json!({ "mpps": sim_mpps, "packets": sims.map(|sim| sim[0]), "memory_mb": sims.map(|sim| sim[2]) });

    let mut rows = vec![titles("peak resident memory,MB")];
    rows.extend(
        memory.iter().map(|figure| vec![figure.label.into(), format!("{:.1}", figure.megabytes)]),
    );
    rows.extend(sims.map(|[packets, _, peak]| {
        vec![format!("sim, {:.0} million packets", packets / 1e6), format!("{peak:.1}")]
    }));
    Ok(format!(
        "\n{}\n10,000 rules load in {load_seconds:.2} s. The simulator runs {sim_mpps:.1} million packets a second.\n\
         With 100,000 subscribers the switch starts in {start_seconds:.2} s, and each takes {bytes_each:.0} bytes.\n",
        twolane::columns(&rows, 1)
    ))
}
