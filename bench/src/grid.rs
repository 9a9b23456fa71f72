//! `twolane-bench grid`: one Prague against one Cubic flow over the rates and RTTs of RFC 9332 §1.4.

use anyhow::Result;
use clap::Args;
use pipelines::{Aqm, Nanos, Rate};
use rayon::prelude::*;
use serde_json::{Value, json};
use twolane::config::choose;

use crate::outcome::{RunResult, ratio};
use crate::report::{Page, Plot};
use crate::sim::{SimFlags, duration, simulate};
use crate::{Progress, Rows, flow, testbed, titles};

#[derive(Args)]
pub struct Options {
    /// The queues to run
    #[arg(long, value_delimiter = ',', default_value = "dualpi2,curvy-red,pi2,codel", value_parser = |word: &str| choose(word, &Aqm::ALL[..4], Aqm::name))]
    aqm: Vec<Aqm>,
    /// The rates
    #[arg(long, alias = "rate", value_delimiter = ',', default_value = "4mbit,12mbit,40mbit,120mbit,200mbit", value_parser = flow::rate)]
    rates: Vec<Rate>,
    /// The base RTTs
    #[arg(long, alias = "rtt", value_delimiter = ',', default_value = "5ms,10ms,20ms,50ms,100ms", value_parser = flow::rtt)]
    rtts: Vec<Nanos>,
    /// How long each point is measured, after a warm-up that grows with rate × RTT
    #[arg(long, value_name = "TIME", default_value = "120s", value_parser = duration)]
    duration: Nanos,
    /// The seed of all that is random
    #[arg(long, default_value_t = 1)]
    seed: u32,
    /// Leave out the comparison with a Linux testbed's results
    #[arg(long)]
    no_testbed: bool,
}

/// Prague as it comes, without active probing, and without fall-back.
const VARIANTS: [&str; 3] = ["prague", "prague,probe=false", "prague,fallback=false,probe=false"];

struct Point {
    aqm: Aqm,
    rate: Rate,
    rtt: Nanos,
    /// For each of `VARIANTS`. A DualQ has no use for the last.
    runs: Vec<RunResult>,
}

pub struct Grid {
    points: Vec<Point>,
    testbed: Vec<(&'static str, Rows)>,
}

fn rate_ratio(run: &RunResult) -> f64 {
    ratio(run.flows[0].measured().mbps(), run.flows[1].measured().mbps())
}

impl Point {
    /// The L4S claims that it misses.
    fn misses(&self) -> Vec<&'static str> {
        let (run, packet) = (&self.runs[0], self.rate.time_for(1538).as_secs_f64() * 1e3);
        let l = &run.queues[0];
        let claims = [
            ("mean", l.delay_ms("mean") < (2.0 * packet).max(1.0)),
            ("p99", l.delay_ms("p99") <= (3.0 * packet).max(2.0)),
            ("loss", l.dropped() == 0.0),
            ("utilization", run.utilization >= 0.95),
            ("ratio", (0.4..=2.5).contains(&rate_ratio(run))),
        ];
        claims.into_iter().filter(|&(_, holds)| !holds).map(|(claim, _)| claim).collect()
    }

    fn is_right(&self, variant: usize) -> bool {
        self.runs[variant].flows[0].verdict()
            == if self.aqm.is_dual() { "L4S" } else { "Classic ECN" }
    }

    fn is_fair(&self, variant: usize) -> bool {
        (1.0 / 3.0..=3.0).contains(&rate_ratio(&self.runs[variant]))
    }

    fn row(&self) -> Vec<String> {
        let (run, two) = (&self.runs[0], |figure: f64| format!("{figure:.2}"));
        let mut row = vec![self.rate.to_string(), self.rtt.to_string()];
        let queues = &run.queues[usize::from(!self.aqm.is_dual())..];
        row.extend(
            queues.iter().flat_map(|queue| ["mean", "p99"].map(|key| two(queue.delay_ms(key)))),
        );
        row.extend([format!("{:.1}", 100.0 * run.utilization), two(rate_ratio(run))]);
        row.extend(
            (0..2).map(|variant| if self.is_right(variant) { "right" } else { "WRONG" }.to_owned()),
        );
        row.push(
            self.runs.get(2).map_or_else(|| self.misses().join(" "), |run| two(rate_ratio(run))),
        );
        row
    }

    fn to_json(&self) -> Value {
        let mut point = self.runs[0].to_json();
        point["rate_ratio"] = json!(rate_ratio(&self.runs[0]));
        point["misses"] = json!(self.aqm.is_dual().then(|| self.misses()));
        for (key, run) in ["without_probing", "without_fallback"].into_iter().zip(&self.runs[1..]) {
            point[key] =
                json!({ "rate_ratio": rate_ratio(run), "verdict": run.flows[0].verdict() });
        }
        point
    }
}

pub fn run(options: &Options) -> Result<Grid> {
    let mut places = Vec::new();
    for &aqm in &options.aqm {
        places.extend(
            options
                .rates
                .iter()
                .flat_map(|&rate| options.rtts.iter().map(move |&rtt| (aqm, rate, rtt))),
        );
    }
    let progress = Progress::new(places.len() + 1);
    let point = |&(aqm, rate, rtt): &(Aqm, Rate, Nanos)| {
        progress.step(format!("{} at {rate} and {rtt}", aqm.name()));
        let mut flags = SimFlags { seed: Some(options.seed), ..SimFlags::default() };
        // Prague gains a packet a round trip, so it needs 5 s + Mbit/s × ms / 100 to converge.
        let warm_up = Nanos::from_secs(5 + (rate.bytes_in(rtt) / 12_500).min(1000));
        let link = &mut flags.link;
        (link.rate, link.rtt, link.queue.aqm) = (Some(rate), Some(rtt), Some(aqm));
        (link.warm_up, link.duration) = (Some(warm_up), Some(warm_up + options.duration));
        let (variants, cubic) = if aqm.is_dual() {
            (&VARIANTS[..2], "cubic")
        } else {
            (&VARIANTS[..], "cubic,ecn=true")
        };
        let run = |prague: &&str| {
            flags.link.flows = [prague, cubic].into_iter().flat_map(str::parse).collect();
            simulate(&flags.scenario()?, false)
        };
        Ok(Point { aqm, rate, rtt, runs: variants.iter().map(run).collect::<Result<_>>()? })
    };
    let points = places.par_iter().with_max_len(1).map(point).collect::<Result<_>>()?;
    let mut grid = Grid { points, testbed: Vec::new() };
    if !options.no_testbed && options.aqm.contains(&Aqm::DualPi2) {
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
            let (aqm, count) = (points[0].aqm, |holds: &dyn Fn(&Point) -> bool| {
                points.iter().filter(|point| holds(point)).count().to_string()
            });
            let (header, claims, unaided) = match aqm.is_dual() {
                true => (
                    "L mean ms,L p99 ms,C mean ms,C p99 ms,utilization %,Prague:Cubic,verdict,without probing,misses",
                    count(&|point| point.misses().is_empty()),
                    "-".into(),
                ),
                false => (
                    "mean ms,p99 ms,utilization %,Prague:Cubic,verdict,without probing,ratio without fall-back",
                    "-".into(),
                    count(&|point| point.is_fair(2)),
                ),
            };
            let rows = [titles(&format!("rate,RTT,{header}"))]
                .into_iter()
                .chain(points.iter().map(Point::row));
            tables.push((aqm.name().to_owned(), rows.collect()));
            let [right, passive] = [0, 1].map(|variant| count(&|point| point.is_right(variant)));
            summary.push(vec![
                aqm.name().into(),
                points.len().to_string(),
                claims,
                right,
                passive,
                count(&|point| point.is_fair(0)),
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
            "Simulated: one Prague against one Cubic flow. The plots are of the middle point.",
        );
        let (mut delays, mut scores) = (Plot::percentiles(), Plot::scores());
        for points in self.by_aqm() {
            let Point { aqm, rate, rtt, runs } = &points[points.len() / 2];
            for (queue, name) in
                runs[0].queues.iter().zip(if aqm.is_dual() { [" L", " C"] } else { [""; 2] })
            {
                delays.line(format!("{}{name}", aqm.name()), &queue.percentiles);
            }
            scores.line(aqm.name().into(), &runs[0].flows[0].score_series);
            let (mut rates, mut signals) = (
                Plot::over_time(format!("Goodput: {} at {rate} and {rtt}", aqm.name()), "Mbit/s"),
                Plot::signals(aqm.name()),
            );
            let detailed = simulate(&runs[0].scenario, true)?;
            detailed.flows.iter().for_each(|flow| rates.line(flow.flow.text.clone(), &flow.rates));
            detailed
                .queues
                .iter()
                .zip(["L", "C"])
                .for_each(|(queue, name)| signals.line(name.into(), &queue.signals));
            page.plots.extend([rates, signals]);
        }
        page.plots.splice(..0, [delays, scores]);
        page.tables = self.tables();
        page.tables.rotate_right(1);
        page.render()
    }
}
