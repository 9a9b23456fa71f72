//! What a run gave, whether simulated or live, as JSON and as a table.

use pipelines::{Class, DelayHistogram, Nanos, QueueStats};
use serde_json::{Value, json};

use crate::Rows;
use crate::flow::{Flow, Kind};
use crate::sim::Scenario;
use crate::transport::{Fault, Sender, Totals};

const SAMPLES: u64 = 300;
/// The percentiles that are plotted, as the number of nines in each.
const NINES: std::ops::RangeInclusive<u32> = 1..=80;

/// From 0 to `end`, with `warm_up` among them.
pub fn sample_times(warm_up: Nanos, end: Nanos) -> Vec<Nanos> {
    let step = (end.0 / SAMPLES).max(200_000_000);
    let spread = |from: Nanos, to: Nanos| {
        let count = ((to - from).0 / step).max(1);
        (1..=count).map(move |n| from + Nanos((to - from).0 * n / count))
    };
    let mut times: Vec<Nanos> = [Nanos::ZERO]
        .into_iter()
        .chain(spread(Nanos::ZERO, warm_up))
        .chain(spread(warm_up, end))
        .collect();
    times.dedup();
    times
}

/// Points of a plot.
pub type Series = Vec<(f64, f64)>;

/// A flow's state at one time, over all its connections.
#[derive(Debug, Default, Clone, Copy)]
pub struct Reading {
    pub totals: Totals,
    pub score: Option<f64>,
    pub fault: Option<Fault>,
}

impl Reading {
    pub fn add(&mut self, sender: &Sender) {
        self.totals = combine(self.totals, sender.totals, u64::wrapping_add);
        self.score = sender.detector.as_ref().map(|detector| detector.score());
        self.fault = self.fault.or(sender.fault);
    }
}

fn combine(a: Totals, b: Totals, with: fn(u64, u64) -> u64) -> Totals {
    Totals {
        sent: with(a.sent, b.sent),
        delivered: with(a.delivered, b.delivered),
        delivered_bytes: with(a.delivered_bytes, b.delivered_bytes),
        marked: with(a.marked, b.marked),
        lost: with(a.lost, b.lost),
        triplets: with(a.triplets, b.triplets),
        overtaken: with(a.overtaken, b.overtaken),
        rtt_sum: Nanos(with(a.rtt_sum.0, b.rtt_sum.0)),
        rtt_count: with(a.rtt_count, b.rtt_count),
    }
}

pub fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

/// What a flow did over some time.
#[derive(Debug, Default, Clone, Copy)]
pub struct Span(pub Totals, pub Nanos);

impl Span {
    fn between((start, first): (Nanos, Totals), (end, last): (Nanos, Totals)) -> Self {
        Self(combine(last, first, u64::wrapping_sub), end - start)
    }

    pub fn mbps(&self) -> f64 {
        ratio(self.0.delivered_bytes as f64 * 8e3, self.1.0 as f64)
    }

    pub fn rtt_ms(&self) -> f64 {
        ratio(self.0.rtt_sum.0 as f64 / 1e6, self.0.rtt_count as f64)
    }

    pub fn marking(&self) -> f64 {
        ratio(self.0.marked as f64, self.0.delivered as f64).min(1.0)
    }

    pub fn loss(&self) -> f64 {
        ratio(self.0.lost as f64, (self.0.delivered + self.0.lost) as f64)
    }
}

/// Collects a flow's readings.
#[derive(Debug, Clone)]
pub struct FlowRecord {
    pub flow: Flow,
    last: (Nanos, Reading),
    warm: (Nanos, Totals),
    /// The readings since the warm-up that had a score, and those in which it was Classic.
    scores: (u32, u32),
    pub rates: Series,
    pub score_series: Series,
    transfers: Option<Value>,
    /// The summary of a flow that another program measured.
    pub imported: Option<Value>,
}

impl FlowRecord {
    pub fn new(flow: &Flow) -> Self {
        Self {
            flow: flow.clone(),
            last: Default::default(),
            warm: (flow.start, Totals::default()),
            scores: (0, 0),
            rates: Vec::new(),
            score_series: Vec::new(),
            transfers: None,
            imported: None,
        }
    }

    /// Returns what the flow has done since the last reading.
    pub fn sample(&mut self, now: Nanos, warm_up: Nanos, reading: Reading) -> Span {
        let (span, at) = (
            Span::between((self.last.0, self.last.1.totals), (now, reading.totals)),
            now.as_secs_f64(),
        );
        self.rates.extend((now > self.last.0).then(|| (at, span.mbps())));
        self.score_series.extend(reading.score.map(|score| (at, score)));
        // A flow that starts late, or stops early, is measured while it runs.
        if now <= warm_up.max(self.flow.start) {
            self.warm = (now.max(self.flow.start), reading.totals);
        } else if let Some(score) = reading.score.filter(|_| now <= self.flow.stop) {
            self.scores = (self.scores.0 + 1, self.scores.1 + u32::from(score > 0.0));
        }
        self.last = (now, reading);
        span
    }

    /// Starts the measurement at a time that is not a reading's.
    pub fn end_warm_up(&mut self, now: Nanos, reading: Reading) {
        self.warm = (now.max(self.flow.start), reading.totals);
    }

    pub fn set_transfers(&mut self, times: Option<&DelayHistogram>) {
        let millis = |time: Nanos| time.as_secs_f64() * 1e3;
        self.transfers = times.map(|times| json!({ "count": times.count(), "mean_ms": millis(times.mean()), "p50_ms": millis(times.quantile(0.5)), "p99_ms": millis(times.quantile(0.99)) }));
    }

    /// Since the warm-up.
    pub fn measured(&self) -> Span {
        Span::between(self.warm, (self.last.0.min(self.flow.stop), self.last.1.totals))
    }

    /// The share of the measured time in which the detector leaned to Classic.
    pub fn classic_share(&self) -> Option<f64> {
        (self.scores.0 > 0).then(|| f64::from(self.scores.1) / f64::from(self.scores.0))
    }

    /// What the sender makes of the path.
    pub fn verdict(&self) -> &'static str {
        match (self.last.1.fault, self.classic_share()) {
            (Some(Fault::Bleached), _) => "ECN bleached",
            (Some(Fault::NoAccurateFeedback), _) => "no accurate ECN feedback",
            _ if self.flow.ecn == pipelines::Ecn::NotEct => "ECN not used",
            _ if self.last.1.totals.marked == 0 => "no marking seen",
            (_, Some(..0.5)) => "L4S",
            (_, Some(_)) => "Classic ECN",
            _ if self.flow.ecn == pipelines::Ecn::Ect0 => "Classic ECN",
            _ => "marking seen",
        }
    }

    pub fn to_json(&self) -> Value {
        if let Some(imported) = &self.imported {
            return imported.clone();
        }
        let span = self.measured();
        let mut flow = json!({
            "flow": self.flow.text,
            "kind": self.flow.kind.name(),
            "goodput_mbps": span.mbps(),
            "rtt_ms": span.rtt_ms(),
            "marking": span.marking(),
            "loss": span.loss(),
            "sent_packets": span.0.sent,
            "marked_packets": span.0.marked,
            "lost_packets": span.0.lost,
            "verdict": self.verdict(),
        });
        if let Some(share) = self.classic_share() {
            flow["fallback"] = json!({ "score": self.last.1.score, "classic_share": share, "triplets": span.0.triplets, "overtaken": span.0.overtaken });
        }
        if let Some(transfers) = &self.transfers {
            flow["transfers"] = transfers.clone();
        }
        flow
    }
}

pub fn flow_table(flows: &[Value]) -> Rows {
    let row = |flow: &Value| {
        let number = |key: &str| flow[key].as_f64().unwrap_or(f64::NAN);
        let cell = |key, scale: f64| {
            Some(number(key))
                .filter(|value| !value.is_nan())
                .map_or("-".into(), |value| format!("{:.2}", value * scale))
        };
        let transfers = &flow["transfers"];
        let note = match transfers["p50_ms"].as_f64().zip(transfers["p99_ms"].as_f64()) {
            Some((p50, p99)) => {
                format!("{} transfers: p50 {p50:.0} ms, p99 {p99:.0} ms", transfers["count"])
            }
            None if flow["kind"] == Kind::Prague.name() => {
                flow["verdict"].as_str().unwrap_or_default().into()
            }
            None => String::new(),
        };
        vec![
            flow["flow"].as_str().unwrap_or_default().into(),
            cell("goodput_mbps", 1.0),
            cell("rtt_ms", 1.0),
            cell("marking", 100.0),
            cell("loss", 100.0),
            note,
        ]
    };
    [crate::titles("flow,Mbit/s,RTT ms,marked %,lost %,")]
        .into_iter()
        .chain(flows.iter().map(row))
        .collect()
}

/// One queue, from its statistics as the switch gives them in JSON.
#[derive(Debug, Default, Clone)]
pub struct QueueRecord {
    pub totals: Value,
    /// From the number of nines in a percentile to its delay in ms.
    pub percentiles: Series,
    pub mean_delays: Series,
    /// The percentage of packets that are marked or dropped.
    pub signals: Series,
}

impl QueueRecord {
    pub fn figure(&self, path: &str) -> f64 {
        figure(&self.totals, path)
    }

    pub fn delay_ms(&self, key: &str) -> f64 {
        self.figure(&format!("/delay_us/{key}")) / 1e3
    }

    pub fn dropped(&self) -> f64 {
        dropped(&self.totals)
    }

    pub fn sample(&mut self, now: Nanos, interval: &Value) {
        if figure(interval, "/forwarded") > 0.0 {
            let signals = figure(interval, "/ecn_marked") + dropped(interval);
            self.signals.push((
                now.as_secs_f64(),
                100.0 * ratio(signals, figure(interval, "/arrived")).min(1.0),
            ));
            self.mean_delays.push((now.as_secs_f64(), figure(interval, "/delay_us/mean") / 1e3));
        }
    }

    pub fn finish(&mut self, queue: &QueueStats) {
        self.totals = twolane::queue_json(queue);
        let nines = NINES
            .map(|step| f64::from(step) / 20.0)
            .filter(|&nines| 10_f64.powf(nines) <= queue.forwarded as f64);
        self.percentiles = nines
            .map(|nines| {
                (nines, queue.delay.quantile(1.0 - 10_f64.powf(-nines)).as_secs_f64() * 1e3)
            })
            .collect();
    }
}

fn figure(queue: &Value, path: &str) -> f64 {
    queue.pointer(path).and_then(Value::as_f64).unwrap_or(0.0)
}

fn dropped(queue: &Value) -> f64 {
    figure(queue, "/arrived") - figure(queue, "/presented")
        + figure(queue, "/ecn_dropped")
        + figure(queue, "/non_ecn_dropped")
}

#[derive(Debug, Clone)]
pub struct RunResult {
    pub how: String,
    pub scenario: Scenario,
    pub utilization: f64,
    pub sanctioned: u64,
    /// All that were sent, in the warm-up too.
    pub packets: u64,
    pub flows: Vec<FlowRecord>,
    pub queues: [QueueRecord; 2],
}

impl RunResult {
    fn flows_json(&self) -> Vec<Value> {
        self.flows.iter().map(FlowRecord::to_json).collect()
    }

    pub fn to_json(&self) -> Value {
        let scenario = &self.scenario;
        json!({
            "format": 1,
            "aqm": scenario.port.queue.aqm.name(),
            "rate_bps": scenario.rate.bits_per_second(),
            "rtt_us": scenario.rtt.as_micros_f64(),
            "duration_s": scenario.duration.as_secs_f64(),
            "warm_up_s": scenario.warm_up.as_secs_f64(),
            "packets": self.packets,
            "utilization": self.utilization,
            "flows": self.flows_json(),
            "queues": Value::from_iter(Class::ALL.map(|class| (class.name(), self.queues[class as usize].totals.clone()))),
            "qprot": { "sanctioned": self.sanctioned },
        })
    }

    pub fn headline(&self) -> String {
        let Scenario { rate, rtt, duration, warm_up, port, .. } = &self.scenario;
        let (aqm, seconds) = (port.queue.aqm.name(), (*duration - *warm_up).as_secs_f64());
        format!(
            "{}: {aqm} at {rate} with a base RTT of {rtt}. Over the last {seconds:.1} s, utilization was {:.1}%.",
            self.how,
            100.0 * self.utilization
        )
    }

    pub fn tables(&self) -> [Rows; 2] {
        let mut queues =
            vec![crate::titles("queue,packets,mean ms,p50 ms,p99 ms,max ms,marked %,dropped %")];
        for (class, queue) in Class::ALL
            .into_iter()
            .zip(&self.queues)
            .filter(|(_, queue)| queue.figure("/arrived") > 0.0)
        {
            let percent = |count: f64| 100.0 * count / queue.figure("/arrived");
            let figures = ["mean", "p50", "p99", "max"]
                .map(|key| queue.delay_ms(key))
                .into_iter()
                .chain([percent(queue.figure("/ecn_marked")), percent(queue.dropped())]);
            queues.push(
                [class.name().to_uppercase(), queue.figure("/forwarded").to_string()]
                    .into_iter()
                    .chain(figures.map(|figure| format!("{figure:.2}")))
                    .collect(),
            );
        }
        [flow_table(&self.flows_json()), queues]
    }

    pub fn to_text(&self) -> String {
        format!(
            "{}\n\n{}",
            self.headline(),
            self.tables().map(|rows| twolane::columns(&rows, 1)).join("\n")
        )
    }
}
