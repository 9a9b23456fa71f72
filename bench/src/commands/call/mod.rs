//! `twolane-bench call`: a video call between two Chromiums, through a FIFO and through the DualQ.

mod peers;

use anyhow::{Context, Result};
use clap::Args;
use pipelines::{Aqm, Class, Nanos, Rate};
use serde::Serialize;
use serde_json::json;
use twolane::Error;
use twolane::config::QueueFlags;

use self::peers::{Call, CallFigures};
use crate::results::spoiled;
use crate::runners::lab::experiment;
use crate::scenario::{LinkFlags, Scenario, SimFlags, values};
use crate::util::table::titles;

const DURATION: Nanos = Nanos::from_secs(30);

#[derive(Args)]
#[command(mut_arg("duration", |flag| flag.help("How long each call lasts [default: 30s]")))]
#[command(mut_arg("flows", |flag| flag.long_help(None).help("A flow beside the call, as for `lab`; may be repeated [default: cubic]")))]
pub(crate) struct Options {
    #[command(flatten)]
    link: LinkFlags,
    /// Have no flow beside the call
    #[arg(long, conflicts_with = "flows")]
    alone: bool,
    /// Leave out the call through a FIFO
    #[arg(long)]
    no_fifo: bool,
    /// The most that the call's encoder makes
    #[arg(long, value_name = "RATE", default_value = "8mbit", value_parser = values::rate)]
    max_bitrate: Rate,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// One call, through one queue.
#[derive(Serialize)]
struct Trial {
    aqm: &'static str,
    call: CallFigures,
    /// In the queue that the call's ECT(1) packets take.
    queue_mean_ms: f64,
    queue_p99_ms: f64,
    /// The goodput of the flows beside it.
    others_mbps: f64,
    utilization: f64,
    lost_link_share: f64,
}

impl Options {
    fn scenario(&self, queue: QueueFlags) -> Result<Scenario, Error> {
        if let Some(flow) = self.link.flows.iter().find(|flow| flow.rtt.is_some()) {
            let message = "a flow beside the call has the call's RTT; use --rtt";
            return Err(Error::Input(format!("--flow {}: {message}", flow.text)));
        }
        let mut link = LinkFlags { queue, ..self.link.clone() };
        if link.flows.is_empty() {
            link.flows.push("cubic".parse().map_err(Error::Input)?);
        }
        let mut scenario = SimFlags { link, ..SimFlags::default() }.scenario_lasting(DURATION)?;
        if self.alone {
            scenario.flows.clear();
        }
        Ok(scenario)
    }

    fn trial(&self, scenario: Scenario) -> Result<Trial> {
        let aqm = scenario.port.queue.aqm_name();
        let mut call = Call::new(self.max_bitrate)?;
        let result = experiment::run_beside(&mut call, scenario)?;
        let [l, c] = Class::ALL.map(|class| &result.queues[class as usize]);
        let queue = if l.totals.forwarded > 0 { l } else { c };
        Ok(Trial {
            aqm,
            call: call.figures.context("the call gave no figures")?,
            queue_mean_ms: queue.mean_ms(),
            queue_p99_ms: queue.p99_ms(),
            others_mbps: result
                .flows
                .iter()
                .fold(0.0, |sum, flow| sum + flow.summary().goodput_mbps),
            utilization: result.utilization,
            lost_link_share: result.lost_link_share,
        })
    }
}

pub(crate) fn run(options: &Options) -> Result<String> {
    let scenario = options.scenario(options.link.queue.clone())?;
    for warning in &scenario.warnings {
        eprintln!("warning: {warning}");
    }
    let (rate, rtt) = (scenario.rate, scenario.rtt);
    let mut trials = Vec::new();
    if !options.no_fifo {
        // It has the link that the other queue has, even if that is a `tc` script's.
        let fifo = QueueFlags { aqm: Some(Aqm::Fifo.into()), ..QueueFlags::default() };
        let mut scenario = Scenario { queue_keys: fifo.to_toml_over(None)?, ..scenario.clone() };
        scenario.port.queue.aqm = Aqm::Fifo;
        trials.push(options.trial(scenario)?);
    }
    trials.push(options.trial(scenario)?);

    let warnings = warnings(&trials);
    if options.json {
        let report = json!({
            "format": 1, "rate_bps": rate.bits_per_second(), "rtt_us": rtt.as_micros_f64(),
            "trials": trials, "warnings": warnings,
        });
        return Ok(format!("{report:#}\n"));
    }
    let headline = format!("A call between two Chromiums, at {rate} with a base RTT of {rtt}.");
    Ok(format!("{headline}\n\n{}{}", table(&trials), spoiled::paragraphs(warnings)))
}

fn warnings(trials: &[Trial]) -> Vec<String> {
    let lost_share = trials.iter().map(|trial| trial.lost_link_share).fold(0.0, f64::max);
    let mut warnings = Vec::from_iter(spoiled::lost_link_time_warning(lost_share));
    if trials.iter().all(|trial| trial.call.l4s < 0.5) {
        warnings.push(
            "little of the call arrived as ECT(1); unless the link clears ECN, this Chromium has no L4S, and 156 does"
                .into(),
        );
    }
    warnings
}

fn table(trials: &[Trial]) -> String {
    let mut rows = vec![titles(
        "queue,call Mbit/s,frames/s,frame p50 ms,frame p99 ms,freezes,marked %,lost %,queue ms,others Mbit/s",
    )];
    for Trial { aqm, call, queue_mean_ms, others_mbps, .. } in trials {
        rows.push(vec![
            aqm.to_string(),
            format!("{:.2}", call.mbps),
            format!("{:.1}", call.frames_per_second),
            format!("{:.0}", call.frame_delay_p50_ms),
            format!("{:.0}", call.frame_delay_p99_ms),
            call.freezes.to_string(),
            format!("{:.1}", 100.0 * call.marking),
            format!("{:.1}", 100.0 * call.loss),
            format!("{queue_mean_ms:.1}"),
            format!("{others_mbps:.2}"),
        ]);
    }
    twolane::columns(&rows, 1)
}
