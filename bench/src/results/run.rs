//! The result of one run, as text, as JSON and as a page.

use anyhow::Result;
use pipelines::Class;
use serde_json::{Value, json};
use twolane::api::{ByName, Delays, Queues};
use twolane::render::page::Page;
use twolane::render::plot::{Plot, Series};

use super::beyond::BeyondResult;
use super::flows::FlowRecord;
use super::queues::QueueRecord;
use super::spoiled;
use super::summary::{FlowSummary, flow_table};
use crate::scenario::Scenario;
use crate::util::table::{Rows, titles};

#[derive(Debug, Clone)]
pub struct RunResult {
    /// Whether it was simulated or live, as its headline starts.
    pub how: String,
    pub scenario: Scenario,
    pub utilization: f64,
    /// The share of the measured time in which the link stood idle while packets waited.
    pub lost_link_share: f64,
    pub sanctioned: u64,
    /// Those of the bottleneck since the warm-up, by reason.
    pub drops: ByName<u64>,
    /// All that were sent, in the warm-up too.
    pub packets: u64,
    /// What each plug-in stage has counted, in the warm-up too.
    pub stages: ByName<ByName<u64>>,
    /// The link behind the switch, if the scenario has one.
    pub beyond: Option<BeyondResult>,
    pub flows: Vec<FlowRecord>,
    /// By [`Class`].
    pub queues: [QueueRecord; 2],
}

impl RunResult {
    fn summaries(&self) -> Vec<FlowSummary> {
        self.flows.iter().map(FlowRecord::summary).collect()
    }

    pub fn to_json(&self) -> Value {
        let scenario = &self.scenario;
        json!({
            "format": 1,
            "aqm": scenario.port.queue.aqm_name(),
            "rate_bps": scenario.rate.bits_per_second(),
            "rtt_us": scenario.rtt.as_micros_f64(),
            "duration_s": scenario.duration.as_secs_f64(),
            "warm_up_s": scenario.warm_up.as_secs_f64(),
            "packets": self.packets,
            "utilization": self.utilization,
            "lost_link_share": self.lost_link_share,
            "warnings": Vec::from_iter(self.warning()),
            "flows": self.summaries(),
            "queues": Queues::from_fn(|class| &self.queues[class as usize].totals),
            "drops": self.drops,
            "stages": self.stages,
            "beyond": self.beyond,
            "qprot": { "sanctioned": self.sanctioned },
        })
    }

    fn warning(&self) -> Option<String> {
        spoiled::lost_link_time_warning(self.lost_link_share)
    }

    fn headline(&self) -> String {
        let Scenario { rate, rtt, duration, warm_up, port, .. } = &self.scenario;
        let aqm = port.queue.aqm_name();
        let seconds = (*duration - *warm_up).as_secs_f64();
        let link = &self.scenario.link;
        let on_link = if link.is_empty() { String::new() } else { format!(" ({link})") };
        format!(
            "{}: {aqm} at {rate}{on_link} with a base RTT of {rtt}. Over the last {seconds:.1} s, utilization was {:.1}%.{}",
            self.how,
            100.0 * self.utilization,
            self.beyond.as_ref().map(BeyondResult::sentences).unwrap_or_default()
        )
    }

    fn queue_table(&self) -> Rows {
        let mut rows =
            vec![titles("queue,packets,mean ms,p50 ms,p99 ms,max ms,marked %,dropped %")];
        for class in Class::ALL {
            let queue = &self.queues[class as usize].totals;
            if queue.arrived == 0 {
                continue;
            }
            let mut row = vec![class.name().to_uppercase(), queue.forwarded.to_string()];
            let Delays { mean, p50, p99, max, .. } = queue.delay_us;
            for micros in [mean, p50, p99, max] {
                row.push(format!("{:.2}", micros / 1e3));
            }
            for count in [queue.ecn_marked, queue.dropped()] {
                row.push(format!("{:.2}", 100.0 * count as f64 / queue.arrived as f64));
            }
            rows.push(row);
        }
        rows
    }

    /// `None` if no stage has counted anything.
    fn stage_table(&self) -> Option<Rows> {
        let mut rows = vec![titles("stage,counter,count")];
        for (stage, counters) in &self.stages {
            let row = |(name, count): (&String, &u64)| {
                vec![stage.clone(), name.clone(), count.to_string()]
            };
            rows.extend(counters.iter().map(row));
        }
        (rows.len() > 1).then_some(rows)
    }

    pub fn to_text(&self) -> String {
        let flows = twolane::columns(&flow_table(&self.summaries()), 1);
        let mut queues = twolane::columns(&self.queue_table(), 1);
        if let Some(rows) = self.stage_table() {
            queues += &format!("\n{}", twolane::columns(&rows, 2));
        }
        format!("{}\n\n{flows}\n{queues}{}", self.headline(), spoiled::paragraphs(self.warning()))
    }

    pub fn to_html(&self) -> Result<String> {
        let mut percentiles = Plot::percentiles();
        let mut scores = Plot::scores();
        let mut signals = Plot::signals(self.scenario.port.queue.aqm_name());
        let mut rates = Plot::over_time("Goodput".into(), "Mbit/s");
        let mut delays = Plot::over_time("Mean queuing delay".into(), "ms");
        for (queue, name) in self.queues.iter().zip(["L queue", "Classic queue"]) {
            percentiles.line(name.into(), &queue.percentiles);
            delays.line(name.into(), &queue.mean_delays);
            signals.line(name.into(), &queue.signals);
        }
        for alike in self.flows.chunk_by(|a, b| a.flow == b.flow) {
            let rate = |n: usize| {
                alike.iter().filter_map(|flow| flow.rates.get(n)).map(|&(_, rate)| rate).sum()
            };
            let sum: Series =
                alike[0].rates.iter().enumerate().map(|(n, &(at, _))| (at, rate(n))).collect();
            rates.line(alike[0].flow.text.clone(), &sum);
            scores.line(alike[0].flow.text.clone(), &alike[0].score_series);
        }
        let mut page =
            Page::new("Twolane", &(self.headline() + &spoiled::paragraphs(self.warning())));
        page.plots = vec![percentiles, rates, signals, scores, delays];
        page.plots.extend(self.beyond.iter().flat_map(BeyondResult::plots));
        page.tables = vec![
            ("Flows".into(), flow_table(&self.summaries())),
            ("Queues".into(), self.queue_table()),
        ];
        page.tables.extend(self.stage_table().map(|rows| ("Stages".into(), rows)));
        Ok(page.render()?)
    }
}
