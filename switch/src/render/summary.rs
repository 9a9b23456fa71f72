//! Statistics as tables for people, made from their JSON.

use pipelines::Rate;
use serde_json::Value;

use super::subscribers::rankings;
use crate::util::text::columns;

/// The rules that the summary lists for each table: those with the most hits.
const RULES_SHOWN: usize = 10;
/// The subscribers that it lists for each ranking.
const SUBSCRIBERS_SHOWN: usize = 3;

/// A table that is left out if it gets no rows.
pub(crate) struct Section {
    rows: Vec<Vec<String>>,
    labels: usize,
}

impl Section {
    /// The first `labels` of the comma-separated `titles` are flush left.
    pub(crate) fn new(titles: &str, labels: usize) -> Self {
        Self { rows: vec![titles.split(',').map(String::from).collect()], labels }
    }

    pub(crate) fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().collect());
    }

    pub(crate) fn join(sections: impl IntoIterator<Item = Self>) -> String {
        let filled = sections.into_iter().filter(|section| section.rows.len() > 1);
        filled.map(|section| columns(&section.rows, section.labels)).collect::<Vec<_>>().join("\n")
    }
}

pub(crate) fn entries(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

pub(crate) fn items(list: &Value) -> impl DoubleEndedIterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

pub(crate) fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or(0.0)
}

pub(crate) fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Null => "-".into(),
        other => other.to_string(),
    }
}

fn count(value: &Value) -> u64 {
    value.as_u64().unwrap_or(0)
}

pub(crate) fn rate(bits_per_second: &Value) -> String {
    bits_per_second
        .as_u64()
        .and_then(Rate::from_bits_per_second)
        .map_or("unshaped".into(), |rate| rate.to_string())
}

pub(crate) fn millis(micros: &Value) -> String {
    format!("{:.3}", number(micros) / 1e3)
}

pub(crate) fn percent(fraction: &Value) -> String {
    fraction.as_f64().map_or("-".into(), |fraction| format!("{:.2}", 100.0 * fraction))
}

/// The flows that queue protection has listed, or only the sanctioned ones.
pub(crate) fn flows(ports: &Value, least_sanctioned: u64) -> Section {
    let mut flows = Section::new("port,flow,sanctioned,peak score ms", 2);
    for (name, port) in entries(ports) {
        for flow in items(&port["qprot"]["flows"])
            .filter(|flow| count(&flow["sanctioned"]) >= least_sanctioned)
        {
            flows.row([
                name.clone(),
                plain(&flow["flow"]),
                plain(&flow["sanctioned"]),
                millis(&flow["peak_score_us"]),
            ]);
        }
    }
    flows
}

/// Each table's rules in order, or its `busiest`.
pub(crate) fn rules(tables: &Value, busiest: Option<usize>) -> Section {
    let mut rules = Section::new("table,rule,hits", 2);
    for (name, table) in entries(tables) {
        let mut hits: Vec<(&str, u64)> = entries(&table["rules"])
            .map(|(rule, own)| (rule.as_str(), count(&own["hits"])))
            .collect();
        if let Some(busiest) = busiest {
            hits.sort_by_key(|&(_, hits)| std::cmp::Reverse(hits));
            hits.truncate(busiest);
        }
        for (rule, hits) in hits.into_iter().chain([("(no rule)", count(&table["misses"]))]) {
            rules.row([name.clone(), rule.to_owned(), hits.to_string()]);
        }
    }
    rules
}

fn workers(report: &Value) -> Section {
    let mut workers = Section::new("worker on CPU,load %,longest stall ms", 1);
    items(&report["workers"]).for_each(|worker| {
        workers.row([
            plain(&worker["cpu"]),
            percent(&worker["load"]),
            millis(&worker["longest_stall_us"]),
        ])
    });
    workers
}

pub(crate) fn totals(report: &Value) -> String {
    let mut ports = Section::new("port,received,sent,dropped", 1);
    let mut queues = Section::new("port,queue,forwarded,marked,dropped,mean ms,p99 ms,max ms", 2);
    let mut overloads = Section::new("port,overload,episodes,seconds", 2);
    let mut losses = Section::new("port,loss,packets", 2);
    for (name, port) in entries(&report["ports"]) {
        let dropped: u64 = entries(&port["drops"]).map(|(_, drops)| count(drops)).sum();
        ports.row([
            name.clone(),
            plain(&port["rx_packets"]),
            plain(&port["tx_packets"]),
            dropped.to_string(),
        ]);
        for (reason, lost) in entries(&port["drops"])
            .chain(entries(&port["device"]))
            .filter(|(_, lost)| count(lost) > 0)
        {
            losses.row([name.clone(), reason.clone(), plain(lost)]);
        }
        for (class, queue) in entries(&port["queues"]) {
            let [arrived, presented, ecn, non_ecn] =
                ["arrived", "presented", "ecn_dropped", "non_ecn_dropped"]
                    .map(|key| count(&queue[key]));
            let dropped = arrived.saturating_sub(presented) + ecn + non_ecn;
            let counts = [
                name.clone(),
                class.to_uppercase(),
                plain(&queue["forwarded"]),
                plain(&queue["ecn_marked"]),
                dropped.to_string(),
            ];
            queues.row(
                counts
                    .into_iter()
                    .chain(["mean", "p99", "max"].map(|key| millis(&queue["delay_us"][key]))),
            );
        }
        let overload = &port["overload"];
        if count(&overload["episodes"]) > 0 {
            let state = if overload["active"] == true { "now" } else { "past" };
            overloads.row([
                name.clone(),
                state.into(),
                plain(&overload["episodes"]),
                format!("{:.3}", number(&overload["duration_s"])),
            ]);
        }
    }
    Section::join([
        ports,
        queues,
        overloads,
        flows(&report["ports"], 1),
        rules(&report["tables"], Some(RULES_SHOWN)),
        rankings(&report["subscribers"], SUBSCRIBERS_SHOWN),
        losses,
        workers(report),
    ])
}

pub(crate) fn interval(interval: &Value) -> String {
    let mut queues =
        Section::new("port,queue,Mbit/s,marked %,dropped %,mean ms,p99 ms,used %,p' %", 2);
    for (name, port) in entries(&interval["ports"]) {
        for (class, queue) in entries(&port["queues"]) {
            let rate = format!("{:.2}", number(&queue["bits_per_second"]) / 1e6);
            let signals = [
                name.clone(),
                class.to_uppercase(),
                rate,
                percent(&queue["mark_probability"]),
                percent(&queue["drop_probability"]),
            ];
            let delays = ["mean", "p99"].map(|key| millis(&queue["delay_us"][key]));
            let of_port = ["utilization", "base_probability"]
                .map(|key| percent(&port[key]))
                .into_iter()
                .filter(|_| class == "l");
            queues.row(signals.into_iter().chain(delays).chain(of_port));
        }
    }
    let start = number(&interval["start_s"]);
    format!(
        "From {start:.2} s to {:.2} s:\n{}",
        start + number(&interval["duration_s"]),
        Section::join([queues, rankings(&interval["subscribers"], SUBSCRIBERS_SHOWN)])
    )
}

/// One line, without its end.
pub(crate) fn event(event: &Value) -> String {
    let port = format!("port {:?}", plain(&event["port"]));
    let line = match event["event"].as_str() {
        Some("overload") => format!(
            "{port}: overload for {:.3} s, from {:.3} s after the start; new episodes: {}{}",
            number(&event["duration_s"]),
            number(&event["start_s"]),
            event["episodes"],
            if event["ongoing"] == true { ", and it goes on" } else { "" },
        ),
        Some("link") if event["held_down"] == true => {
            format!("{port}: link down, held while the wire's other port has none")
        }
        Some("link_control") => format!("{port}: {}", plain(&event["error"])),
        Some("restart") if event["error"].is_null() => format!(
            "{port}: the device was restarted ({}); {} packets were lost in its transmit rings",
            plain(&event["cause"]),
            event["lost"]
        ),
        Some("restart") => format!(
            "{port}: the device could not be restarted ({}), and is tried again in {} s: {}",
            plain(&event["cause"]),
            event["retry_in_s"],
            plain(&event["error"])
        ),
        Some("rss_skew") => format!(
            "{port}: receive queue {} gets {:.0}% of the packets, so one worker does nearly all the \
             work; either one flow is that large, or the NIC cannot hash inside an encapsulation \
             such as PPPoE or QinQ",
            event["queue"],
            100.0 * number(&event["share"])
        ),
        Some("link") => format!("{port}: link {}", if event["up"] == true { "up" } else { "down" }),
        Some("config") if event["applied"] == true => {
            let warnings: String = items(&event["warnings"])
                .map(|warning| format!("; warning: {}", plain(warning)))
                .collect();
            format!("{}: the change is in effect{warnings}", plain(&event["by"]))
        }
        Some("config") => format!(
            "{} refused, and the old config goes on: {}",
            plain(&event["by"]),
            plain(&event["error"])
        ),
        _ => event.to_string(),
    };
    crate::util::text::printable(&line)
}
