//! Subscribers' statistics as tables.

use super::figures::{NONE, megabits, millis, percent, queue_name, rate};
use super::measured;
use crate::api::{Directions, Found, Limit, Ranking, SkippedRows, Subscriber, Usage};
use crate::util::table::Section;
use crate::util::text::printable;

/// `twolane show subscriber`
pub(crate) fn subscriber(subscriber: &Subscriber) -> String {
    let mut plans = Section::new(
        &["direction", "limited by"],
        &["Mbit/s", "min", "max", "p' %", "sanctioned", "in L %", "overload s"],
    );
    let figures = ["forwarded", "MB", "marked", "dropped", "queued", "mean ms", "p99 ms", "max ms"];
    let mut queues = Section::new(&["direction", "queue"], &figures);
    for (direction, traffic) in subscriber.directions.iter() {
        let plan = &traffic.plan;
        let min = if plan.min_bps == 0 { NONE.into() } else { rate(Some(plan.min_bps)) };
        plans.row([
            direction.name().into(),
            limit(traffic.limited_by.as_ref()),
            megabits(traffic.bits_per_second),
            min,
            rate(Some(plan.max_bps)),
            percent(traffic.base_probability),
            traffic.sanctioned.to_string(),
            traffic.l_share.map_or(NONE.into(), percent),
            format!("{:.1}", traffic.overload.duration_s),
        ]);
        for (class, queue) in traffic.queues.iter() {
            queues.row([
                direction.name().into(),
                queue_name(class),
                queue.forwarded.to_string(),
                format!("{:.1}", queue.bits_forwarded as f64 / 8e6),
                queue.ecn_marked.to_string(),
                queue.dropped.to_string(),
                queue.queued.to_string(),
                millis(queue.delay_us.mean),
                millis(queue.delay_us.p99),
                millis(queue.delay_us.max),
            ]);
        }
    }
    let label = printable(&label(&subscriber.id, &subscriber.name));
    let mut text = format!("{label}\n{}\n", subscriber.addresses.join(", "));
    if !subscriber.nodes.is_empty() {
        text += &format!("beneath {}\n", printable(&subscriber.nodes.join(" > ")));
    }
    if !subscriber.devices.is_empty() {
        text += &format!("devices: {}\n", printable(&subscriber.devices.join(", ")));
    }
    if subscriber.suspended {
        text += "It is suspended.\n";
    }
    let directions = subscriber.directions.iter();
    let of_tcp =
        directions.map(|(direction, traffic)| (direction.name(), traffic.measured.as_ref()));
    format!("{text}\n{}", Section::join([plans, queues, measured::section("direction", of_tcp)]))
}

/// `twolane find`
pub(crate) fn found(found: &Found) -> String {
    const ADDRESSES_SHOWN: usize = 2;
    let mut subscribers =
        Section::new(&["ID", "name", "addresses", "node", "state"], &["download", "upload"]);
    for one in &found.subscribers {
        subscribers.row([
            one.id.clone(),
            one.name.clone(),
            one.addresses[..one.addresses.len().min(ADDRESSES_SHOWN)].join(", "),
            one.nodes.last().cloned().unwrap_or(NONE.into()),
            if one.suspended { "suspended" } else { "active" }.into(),
            rate(Some(one.directions.download.max_bps)),
            rate(Some(one.directions.upload.max_bps)),
        ]);
    }
    if found.count > found.subscribers.len() {
        subscribers.row([format!("{} more", found.count - found.subscribers.len())]);
    }
    let mut nodes = Section::new(&["node"], &[]);
    for name in &found.nodes {
        nodes.row([name.clone()]);
    }
    if found.count == 0 && found.nodes.is_empty() {
        return "No subscriber or node has all of those words.\n".into();
    }
    Section::join([subscribers, nodes])
}

pub(super) fn limit(limit: Option<&Limit>) -> String {
    match limit {
        None => "nothing".into(),
        Some(Limit::Plan) => "its plan".into(),
        Some(Limit::Node { name }) => format!("node {name}"),
        Some(Limit::Port { name }) => format!("port {name}"),
        Some(Limit::BeyondNode { name }) => format!("a link beyond the switch, at node {name}"),
        Some(Limit::BeyondPort { name }) => format!("a link beyond port {name}"),
    }
}

/// The ID, and the name if there is one.
pub(super) fn label(id: &str, name: &str) -> String {
    format!("{id} {name}").trim_end().to_owned()
}

/// The rate in Mbit/s, and the mean delays of L and C in ms.
pub(super) fn figures(usage: &Usage) -> [String; 3] {
    [megabits(usage.bits_per_second), delay(usage.mean_delay_us.l), delay(usage.mean_delay_us.c)]
}

fn delay(micros: Option<f64>) -> String {
    micros.map_or(NONE.into(), millis)
}

/// One direction's two lists, with their titles.
pub(super) fn lists(ranking: &Ranking) -> [(&'static str, &[Usage]); 2] {
    [("busiest", &ranking.busiest), ("most delayed", &ranking.most_delayed)]
}

/// The first `count` of each list.
pub(super) fn rankings(rankings: &Directions<Ranking>, count: usize) -> Section {
    let labels = ["direction", "ranking", "subscriber"];
    let titles = [
        "Mbit/s",
        "offered",
        "dropped",
        "L mean ms",
        "C mean ms",
        "in L %",
        "L p99 ms",
        "C p99 ms",
    ];
    let mut section = Section::new(&labels, &titles);
    for (direction, ranking) in rankings.iter() {
        // Without a drop, each was offered just what it sent.
        let offered = if ranking.most_dropped.is_empty() { &[] } else { &ranking.most_offered[..] };
        let of_drops = [("most dropped", &ranking.most_dropped[..]), ("most offered", offered)];
        for (title, list) in lists(ranking).into_iter().chain(of_drops) {
            for usage in list.iter().take(count) {
                let [rate, l_delay, c_delay] = figures(usage);
                let label = label(&usage.id, &usage.name);
                let l_share = usage.l_share.map_or(NONE.into(), percent);
                section.row([
                    direction.name().into(),
                    title.into(),
                    label,
                    rate,
                    megabits(usage.offered_bits_per_second),
                    usage.dropped.to_string(),
                    l_delay,
                    c_delay,
                    l_share,
                    delay(usage.p99_delay_us.l),
                    delay(usage.p99_delay_us.c),
                ]);
            }
        }
    }
    section
}

/// The first few. The JSON has more.
pub(super) fn skipped_rows(skipped: &SkippedRows) -> Section {
    const SHOWN: usize = 10;
    let mut section = Section::new(&["skipped row", "subscriber", "settings", "error"], &[]);
    for row in skipped.rows.iter().take(SHOWN) {
        let settings = if row.kept { "kept" } else { NONE };
        section.row([row.row.to_string(), row.id.clone(), settings.into(), row.error.clone()]);
    }
    if skipped.count > SHOWN {
        section.row([format!("{} more", skipped.count - SHOWN)]);
    }
    section
}

/// It is empty unless the last good list stands in, because of a `fault` of the files.
pub(super) fn fallback(fault: Option<&str>) -> Section {
    let mut section = Section::new(&["the last good list is in effect, because of"], &[]);
    for line in fault.iter().flat_map(|fault| fault.lines()) {
        section.row([printable(line)]);
    }
    section
}
