//! `twolane-bench grid`: one Prague against one Cubic flow over the rates and RTTs of RFC 9332 §1.4.

mod testbed;

use anyhow::Result;
use clap::Args;
use pipelines::{Aqm, Nanos, Rate};
use rayon::prelude::*;
use serde_json::{Value, json};
use twolane::Error;
use twolane::config::{AqmName, choose};
use twolane::render::page::Page;
use twolane::render::plot::Plot;

use crate::results::claims::Shown;
use crate::results::run::RunResult;
use crate::results::summary::Verdict;
use crate::runners::sim::simulate;
use crate::scenario::flow::{Flow, Kind, MAX_WORKERS};
use crate::scenario::{SimFlags, values};
use crate::util::figures::ratio;
use crate::util::progress::Progress;
use crate::util::table::{Rows, titles};

#[derive(Args)]
pub struct Options {
    /// The queues to run
    #[arg(long, value_delimiter = ',', default_value = "dualpi2,curvy-red,pi2,codel", value_parser = aqm)]
    aqm: Vec<AqmName>,
    /// The rates
    #[arg(long, alias = "rate", value_delimiter = ',', default_value = "4mbit,12mbit,40mbit,120mbit,200mbit", value_parser = values::rate)]
    rates: Vec<Rate>,
    /// The base RTTs
    #[arg(long, alias = "rtt", value_delimiter = ',', default_value = "5ms,10ms,20ms,50ms,100ms", value_parser = values::rtt)]
    rtts: Vec<Nanos>,
    /// How long each point is measured, after a warm-up that grows with rate × RTT
    #[arg(long, value_name = "TIME", default_value = "120s", value_parser = values::duration)]
    duration: Nanos,
    /// The seed of all that is random
    #[arg(long, default_value_t = 1)]
    seed: u32,
    /// The workers that share the bottleneck; with several, each flow has its own
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_WORKERS)))]
    workers: u32,
    /// Leave out the comparison with a Linux testbed's results
    #[arg(long)]
    no_testbed: bool,
    /// A key of every queue, such as target=10ms or preset=rfc9332; may be repeated
    #[arg(long = "queue", value_name = "KEY=VALUE")]
    keys: Vec<String>,
    /// Run this flow in place of Prague, such as a plug-in, or prague,detector=paper
    #[arg(long, value_name = "KIND[,KEY=VALUE...]", default_value = "prague")]
    flow: Flow,
    /// A plug-in stage that packets pass on their way to the bottleneck; may be repeated
    #[arg(long = "stage", value_name = "NAME[,KEY=VALUE...]")]
    stages: Vec<String>,
}

const AQMS: [Aqm; 4] = [Aqm::DualPi2, Aqm::CurvyRed, Aqm::Pi2, Aqm::Codel];

/// One of those, or a plug-in.
fn aqm(word: &str) -> Result<AqmName, String> {
    let mut known = AqmName::all();
    known.retain(|named| AQMS.contains(&named.aqm) || named.aqm.is_custom());
    choose(word, &known, |named| named.name)
}

/// The options of Prague as it comes, without active probing, and without fall-back. The constants index it.
const VARIANTS: [&str; 3] = ["", ",probe=false", ",fallback=false,probe=false"];
const AS_IT_COMES: usize = 0;
const WITHOUT_PROBING: usize = 1;
const WITHOUT_FALLBACK: usize = 2;

struct Point {
    aqm: AqmName,
    rate: Rate,
    rtt: Nanos,
    /// For each of `VARIANTS`. A DualQ has no use for the last.
    runs: Vec<RunResult>,
}

pub struct Grid {
    /// The name of the flow that runs against Cubic.
    flow: &'static str,
    points: Vec<Point>,
    testbed: Vec<(&'static str, Rows)>,
}

fn title_of(flow: &Flow) -> &'static str {
    if flow.kind == Kind::Prague { "Prague" } else { flow.kind.name() }
}

fn rate_ratio(run: &RunResult) -> f64 {
    ratio(run.flows[0].measured().mbps(), run.flows[1].measured().mbps())
}

impl Point {
    /// The L4S claims that it misses.
    fn misses(&self) -> Vec<&'static str> {
        let run = &self.runs[AS_IT_COMES];
        let l = &run.queues[0];
        let shown = Shown {
            l_mean_ms: l.mean_ms(),
            l_p99_ms: l.p99_ms(),
            l_has_loss: l.totals.dropped() > 0,
            utilization: Some(run.utilization),
            rate_ratio: Some(rate_ratio(run)),
        };
        shown.misses(self.rate)
    }

    /// Whether its first flow has a verdict on the bottleneck.
    fn has_detector(&self) -> bool {
        self.runs[AS_IT_COMES].flows[0].flow.control == Kind::Prague
    }

    fn is_right(&self, variant: usize) -> bool {
        let right = if self.aqm.has_l4s() { Verdict::L4s } else { Verdict::ClassicEcn };
        self.runs[variant].flows[0].verdict() == right
    }

    fn is_fair(&self, variant: usize) -> bool {
        (1.0 / 3.0..=3.0).contains(&rate_ratio(&self.runs[variant]))
    }

    fn row(&self) -> Vec<String> {
        let run = &self.runs[AS_IT_COMES];
        let two = |figure: f64| format!("{figure:.2}");
        let mut row = vec![self.rate.to_string(), self.rtt.to_string()];
        let [l, c] = &run.queues;
        if self.aqm.has_l4s() {
            row.extend([two(l.mean_ms()), two(l.p99_ms())]);
        }
        row.extend([two(c.mean_ms()), two(c.p99_ms())]);
        row.push(format!("{:.1}", 100.0 * run.utilization));
        row.push(two(rate_ratio(run)));
        for variant in [AS_IT_COMES, WITHOUT_PROBING] {
            let verdict = if self.is_right(variant) { "right" } else { "WRONG" };
            row.push(if self.has_detector() { verdict } else { "-" }.to_owned());
        }
        row.push(match self.runs.get(WITHOUT_FALLBACK) {
            Some(run) => two(rate_ratio(run)),
            None => self.misses().join(" "),
        });
        row
    }

    fn to_json(&self) -> Value {
        let mut point = self.runs[AS_IT_COMES].to_json();
        point["rate_ratio"] = json!(rate_ratio(&self.runs[AS_IT_COMES]));
        point["misses"] = json!(self.aqm.has_l4s().then(|| self.misses()));
        for (key, run) in ["without_probing", "without_fallback"].into_iter().zip(&self.runs[1..]) {
            point[key] =
                json!({ "rate_ratio": rate_ratio(run), "verdict": run.flows[0].verdict() });
        }
        point
    }
}

fn as_flag_error(fault: String) -> Error {
    Error::Input(format!("--flow: {fault}"))
}

pub fn run(options: &Options) -> Result<Grid> {
    if options.flow.count > 1 {
        return Err(
            as_flag_error("the grid is of one flow against one; remove `count`".into()).into()
        );
    }
    let mut places = Vec::new();
    for &aqm in &options.aqm {
        for &rate in &options.rates {
            for &rtt in &options.rtts {
                places.push((aqm, rate, rtt));
            }
        }
    }
    let progress = Progress::new(places.len() + 1);
    let point = |&(aqm, rate, rtt): &(AqmName, Rate, Nanos)| {
        progress.step(format!("{} at {rate} and {rtt}", aqm.name));
        let mut flags = SimFlags {
            seed: Some(options.seed),
            workers: Some(options.workers),
            stages: options.stages.clone(),
            ..SimFlags::default()
        };
        // Prague gains a packet a round trip, so it needs 5 s + Mbit/s × ms / 100 to converge.
        let warm_up = Nanos::from_secs(5 + (rate.bytes_in(rtt) / 12_500).min(1000));
        let link = &mut flags.link;
        link.rate = Some(rate);
        link.rtt = Some(rtt);
        link.queue.aqm = Some(aqm);
        link.queue.keys.clone_from(&options.keys);
        link.warm_up = Some(warm_up);
        link.duration = Some(warm_up + options.duration);
        let (variants, cubic) = if aqm.has_l4s() {
            (&VARIANTS[..WITHOUT_FALLBACK], "cubic")
        } else {
            (&VARIANTS[..], "cubic,ecn=true")
        };
        let mut runs: Vec<RunResult> = Vec::new();
        for variant in variants {
            // Another control has no detector, and so runs alike in each variant.
            if options.flow.control != Kind::Prague
                && let Some(first) = runs.first()
            {
                runs.push(first.clone());
                continue;
            }
            let flows = [&(options.flow.text.clone() + variant), cubic].map(str::parse);
            flags.link.flows =
                flows.into_iter().collect::<Result<_, _>>().map_err(as_flag_error)?;
            runs.push(simulate(&flags.scenario()?, false)?);
        }
        Ok(Point { aqm, rate, rtt, runs })
    };
    let points = places.par_iter().with_max_len(1).map(point).collect::<Result<_>>()?;
    let mut grid = Grid { flow: title_of(&options.flow), points, testbed: Vec::new() };
    if !options.no_testbed && options.aqm.contains(&Aqm::DualPi2.into()) {
        progress.step("The testbed's cases".into());
        grid.testbed = testbed::tables(options.duration, options.seed)?;
    }
    Ok(grid)
}

impl Grid {
    fn by_aqm(&self) -> impl Iterator<Item = &[Point]> {
        self.points.chunk_by(|a, b| a.aqm == b.aqm)
    }

    fn tables(&self) -> Vec<(String, Rows)> {
        let mut summary = vec![titles(
            "queue,points,meet the L4S claims,right verdicts,without probing,within 3 times,without fall-back",
        )];
        let mut tables = Vec::new();
        for points in self.by_aqm() {
            let aqm = points[0].aqm;
            let count = |holds: &dyn Fn(&Point) -> bool| {
                points.iter().filter(|point| holds(point)).count().to_string()
            };
            let (header, claims, unaided) = if aqm.has_l4s() {
                (
                    "L mean ms,L p99 ms,C mean ms,C p99 ms,utilization %,Prague:Cubic,verdict,without probing,misses",
                    count(&|point| point.misses().is_empty()),
                    "-".into(),
                )
            } else {
                (
                    "mean ms,p99 ms,utilization %,Prague:Cubic,verdict,without probing,ratio without fall-back",
                    "-".into(),
                    count(&|point| point.is_fair(WITHOUT_FALLBACK)),
                )
            };
            let mut rows =
                vec![titles(&format!("rate,RTT,{}", header.replace("Prague", self.flow)))];
            rows.extend(points.iter().map(Point::row));
            tables.push((aqm.name.to_owned(), rows));
            let [right, passive] = [AS_IT_COMES, WITHOUT_PROBING].map(|variant| {
                if points[0].has_detector() {
                    count(&|point| point.is_right(variant))
                } else {
                    "-".into()
                }
            });
            summary.push(vec![
                aqm.name.into(),
                points.len().to_string(),
                claims,
                right,
                passive,
                count(&|point| point.is_fair(AS_IT_COMES)),
                unaided,
            ]);
        }
        tables.extend(self.testbed.iter().map(|(title, rows)| ((*title).to_owned(), rows.clone())));
        tables.push(("Summary".into(), summary));
        tables
    }

    pub fn to_text(&self) -> String {
        let table =
            |(title, rows): (String, Rows)| format!("{title}\n{}", twolane::columns(&rows, 1));
        self.tables().into_iter().map(table).collect::<Vec<_>>().join("\n")
    }

    pub fn to_json(&self) -> Value {
        json!({ "format": 1, "points": Value::from_iter(self.points.iter().map(Point::to_json)) })
    }

    pub fn to_html(&self) -> Result<String> {
        let mut page = Page::new(
            "Twolane: the grid",
            &format!(
                "Simulated: one {} against one Cubic flow. The plots are of the middle point.",
                self.flow
            ),
        );
        let mut delays = Plot::percentiles();
        let mut scores = Plot::scores();
        for points in self.by_aqm() {
            let Point { aqm, rate, rtt, runs } = &points[points.len() / 2];
            for (queue, name) in runs[AS_IT_COMES].queues.iter().zip(if aqm.has_l4s() {
                [" L", " C"]
            } else {
                [""; 2]
            }) {
                delays.line(format!("{}{name}", aqm.name), &queue.percentiles);
            }
            scores.line(aqm.name.into(), &runs[AS_IT_COMES].flows[0].score_series);
            let mut rates =
                Plot::over_time(format!("Goodput: {} at {rate} and {rtt}", aqm.name), "Mbit/s");
            let mut signals = Plot::signals(aqm.name);
            let detailed = simulate(&runs[AS_IT_COMES].scenario, true)?;
            for flow in &detailed.flows {
                rates.line(flow.flow.text.clone(), &flow.rates);
            }
            for (queue, name) in detailed.queues.iter().zip(["L", "C"]) {
                signals.line(name.into(), &queue.signals);
            }
            page.plots.extend([rates, signals]);
        }
        page.plots.splice(..0, [delays, scores]);
        page.tables = self.tables();
        // The summary comes first.
        page.tables.rotate_right(1);
        Ok(page.render()?)
    }
}
