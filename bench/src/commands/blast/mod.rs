//! `twolane-bench blast`: a DPDK generator and sink, with loss and latency for each class.

mod traffic;
mod trial;

use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use pipelines::{Nanos, Rate};
use serde_json::{Map, Value, json};
use twolane::Devices;

use self::traffic::{Mix, Sizes, Traffic};
use self::trial::{Generator, Trial};
use crate::scenario::values;
use crate::util::figures::ratio;
use crate::util::process;
use crate::util::table::titles;

/// The search ends once it knows the rate to this fraction.
const RESOLUTION: f64 = 0.01;
const MAX_TRIALS: usize = 16;
const RETRIES: usize = 2;

#[derive(Args)]
pub(crate) struct Options {
    /// The device that sends: a PCI address, a DPDK vdev such as net_memif0,socket=PATH, or an interface
    #[arg(value_name = "TX")]
    tx: String,
    /// The device that receives [default: the same]
    #[arg(value_name = "RX")]
    rx: Option<String>,
    /// The frame size with its FCS, from 64 to 9018, or imix
    #[arg(long, default_value = "64")]
    size: Sizes,
    /// The number of UDP flows
    #[arg(long, default_value_t = 512, value_parser = clap::value_parser!(u32).range(1..=65_536))]
    flows: u32,
    /// The codepoints, with their weights
    #[arg(long, value_name = "ECN=WEIGHT,...", default_value = "ect1=1,not-ect=1")]
    ecn: Mix,
    /// The rate on the wire, or with --search the highest to try [default: as fast as it can]
    #[arg(long, value_parser = values::rate)]
    rate: Option<Rate>,
    /// How long to send, in each trial; RFC 2544 asks for 60s
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = values::duration)]
    duration: Nanos,
    /// Search for the highest rate without loss (RFC 2544 §26.1)
    #[arg(long)]
    search: bool,
    /// The CPU to run on [default: the last]
    #[arg(long)]
    cpu: Option<u16>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn trial_json(trial: &Trial) -> Value {
    let mut classes = Map::new();
    for (ecn, class) in trial.classes_sent() {
        let micros = |quantile| class.latency.quantile(quantile).as_micros_f64();
        let latency = json!({
            "mean": class.latency.mean().as_micros_f64(),
            "p50": micros(0.5),
            "p99": micros(0.99),
            "p999": micros(0.999),
            "max": micros(1.0),
        });
        let counts = json!({
            "sent": class.sent,
            "received": class.latency.count(),
            "lost": class.lost(),
            "marked": class.marked,
            "latency_us": latency,
        });
        classes.insert(ecn.name().into(), counts);
    }
    json!({
        "target_bps": trial.target,
        "offered_bps": trial.bits_per_second(),
        "offered_mpps": ratio(trial.sent() as f64 / 1e6, trial.time.as_secs_f64()),
        "lost": trial.lost(),
        "missed_here": trial.missed,
        "classes": classes,
    })
}

fn trial_text(trial: &Trial) -> String {
    let mut rows =
        vec![titles("sent as,packets,lost %,marked %,mean us,p50 us,p99 us,p99.9 us,max us")];
    for (ecn, class) in trial.classes_sent() {
        let mut row = vec![
            ecn.name().into(),
            class.sent.to_string(),
            format!("{:.3}", 100.0 * ratio(class.lost() as f64, class.sent as f64)),
            format!("{:.3}", 100.0 * ratio(class.marked as f64, class.latency.count() as f64)),
            format!("{:.1}", class.latency.mean().as_micros_f64()),
        ];
        for quantile in [0.5, 0.99, 0.999, 1.0] {
            row.push(format!("{:.1}", class.latency.quantile(quantile).as_micros_f64()));
        }
        rows.push(row);
    }
    format!("{}\n{}", trial.summary(), twolane::columns(&rows, 1))
}

/// Runs a trial again while only the sink has lost frames, which says nothing of the path.
fn fair_trial(mut run: impl FnMut() -> Result<Trial>) -> Result<Trial> {
    let mut trial = run()?;
    for _ in 0..RETRIES {
        if !trial.blames_sink() {
            break;
        }
        trial = run()?;
    }
    Ok(trial)
}

/// The trial at the highest rate that `run` passes without loss, starting from `top`.
fn search(
    top: Option<f64>,
    mut run: impl FnMut(Option<f64>) -> Result<Trial>,
) -> Result<Option<Trial>> {
    let first = run(top)?;
    let mut low = 0.0;
    let mut high = first.bits_per_second();
    if first.lost() == 0 && first.sent() > 0 {
        return Ok(Some(first));
    }
    let mut best = None;
    for _ in 1..MAX_TRIALS {
        if high - low <= RESOLUTION * high {
            break;
        }
        let rate = (low + high) / 2.0;
        let trial = run(Some(rate))?;
        if trial.lost() == 0 && trial.sent() > 0 {
            low = rate;
            best = Some(trial);
        } else {
            high = rate;
        }
    }
    Ok(best)
}

pub(crate) fn run(options: &Options) -> Result<String> {
    let mut specs = vec![options.tx.as_str()];
    if let Some(rx) = &options.rx
        && *rx != options.tx
    {
        specs.push(rx);
    }
    let traffic = Traffic::new(&options.size, options.flows, &options.ecn);
    let devices = Devices::open(&specs, traffic.mtu(), 4096, options.cpu.map(Into::into), &[])?;
    process::poll(Duration::from_secs(10), || Ok(devices.have_links().then_some(())))?
        .context("a device has no link; check its cable, or start the other end of its memif")?;
    let mut generator = Generator::new(devices, traffic);
    let mut trials = Vec::new();
    let top = options.rate.map(|rate| rate.bits_per_second() as f64);
    if !options.search {
        let trial = generator.run(top, options.duration)?;
        return Ok(if options.json {
            format!("{:#}\n", trial_json(&trial))
        } else {
            trial_text(&trial)
        });
    }
    let mut is_sinks_limit = false;
    let best = search(top, |rate| {
        let trial = fair_trial(|| {
            let trial = generator.run(rate, options.duration)?;
            eprintln!("{}", trial.summary());
            trials.push(trial_json(&trial));
            Ok(trial)
        })?;
        // The last trial with loss is the one that bounds the result.
        if trial.lost() > 0 {
            is_sinks_limit = trial.blames_sink();
        }
        Ok(trial)
    })?;
    let best =
        best.context("every rate lost packets; check that the frames reach the receiving device")?;
    if options.json {
        let all = json!({ "loss_free": trial_json(&best), "limited_by_sink": is_sinks_limit, "trials": trials });
        return Ok(format!("{all:#}\n"));
    }
    let limit = match trials.len() {
        1 => ", which is all that could be offered",
        _ if is_sinks_limit => ", which is all that the sink could take",
        _ => "",
    };
    Ok(format!("The highest rate without loss{limit}:\n{}", trial_text(&best)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trial_is_repeated_only_if_the_sink_explains_all_of_its_loss() -> Result<()> {
        for (missed, expected) in [(0, 1), (4, 1), (5, 1 + RETRIES)] {
            let mut runs = 0;
            fair_trial(|| {
                let mut trial = Trial { missed, ..Trial::default() };
                trial.classes[0].sent = 5;
                runs += 1;
                Ok(trial)
            })?;
            assert_eq!(runs, expected);
        }
        Ok(())
    }

    #[test]
    fn the_search_ends_just_below_the_rate_at_which_loss_starts() -> Result<()> {
        for limit in [2e8, 5.5e9, 9.9e9] {
            let best = search(None, |rate| {
                let rate = rate.unwrap_or(1e10);
                let mut trial =
                    Trial { bits: rate as u64, time: Nanos::from_secs(1), ..Trial::default() };
                trial.classes[0].sent = 9 + u64::from(rate > limit);
                trial.classes[0].latency.record(Nanos(1), 9);
                Ok(trial)
            })?;
            let found = best.context("no rate")?.bits_per_second();
            assert!((limit * (1.0 - RESOLUTION)..=limit).contains(&found), "{found} for {limit}");
        }
        Ok(())
    }
}
