//! The statistics as tables: what `twolane stats` prints, and `run` and `replay` at their end.

use std::cmp::Reverse;

use super::figures::{NONE, megabits, millis, percent, queue_name};
use super::subscribers::{fallback, rankings, skipped_rows};
use super::{measured, unlisted, uptake};
use crate::api::{self, ByName, Interval, Stats};
use crate::util::table::Section;

/// The rules that the totals list for each table: those with the most hits.
const RULES_SHOWN: usize = 10;
/// The subscribers that they list for each ranking.
const SUBSCRIBERS_SHOWN: usize = 3;

/// The totals and the last interval of a running switch.
pub(crate) fn running(stats: &Stats) -> String {
    let mut text = format!("In {:.1} s:\n{}", stats.elapsed_s, totals(stats));
    if let Some(last) = stats.live.as_ref().and_then(|live| live.interval.as_ref()) {
        text += "\n";
        text += &interval(last);
    }
    text
}

pub(crate) fn totals(stats: &Stats) -> String {
    let qprots = stats.ports.iter().map(|(name, port)| (name, &port.qprot));
    let mut sections = vec![
        ports(stats),
        queues(stats),
        measured::section(
            "port",
            stats.ports.iter().map(|(name, port)| (name.as_str(), port.measured.as_ref())),
        ),
        uptake::codepoints(stats),
        uptake::handshakes(stats),
        overloads(stats),
        lost_link_time(stats),
        flows(qprots, 1),
        rules(&stats.tables, Some(RULES_SHOWN)),
        meters(stats),
        stages(stats),
    ];
    if let Some(subscribers) = &stats.subscribers {
        sections
            .extend(subscribers.rankings.iter().map(|ranked| rankings(ranked, SUBSCRIBERS_SHOWN)));
        sections.push(unlisted::counts(&subscribers.unlisted));
        sections.push(unlisted::addresses(&subscribers.unlisted, SUBSCRIBERS_SHOWN));
        sections.push(fallback(subscribers.fallback.as_deref()));
        sections.push(skipped_rows(&subscribers.skipped));
    }
    sections.push(losses(stats));
    if let Some(live) = &stats.live {
        sections.push(workers(&live.workers));
    }
    let is_observing = stats.subscribers.as_ref().is_some_and(|subscribers| subscribers.observing);
    let remark = if is_observing { "\nIt only observes: no subscriber is shaped.\n" } else { "" };
    Section::join(sections) + remark
}

fn ports(stats: &Stats) -> Section {
    let mut section = Section::new(&["port"], &["received", "sent", "dropped"]);
    for (name, api::Port { counts, .. }) in &stats.ports {
        section.row([
            name.clone(),
            counts.rx_packets.to_string(),
            counts.tx_packets.to_string(),
            counts.dropped().to_string(),
        ]);
    }
    section
}

fn queues(stats: &Stats) -> Section {
    let figures = ["forwarded", "marked", "dropped", "mean ms", "p99 ms", "max ms"];
    let mut section = Section::new(&["port", "queue"], &figures);
    for (name, port) in &stats.ports {
        let of_classes = port.classes.iter().map(|(name, class)| (name, &class.queues));
        for (label, queue) in labelled_queues(&port.queues, of_classes, |queue| queue.arrived) {
            section.row([
                name.clone(),
                label,
                queue.forwarded.to_string(),
                queue.ecn_marked.to_string(),
                queue.dropped().to_string(),
                millis(queue.delay_us.mean),
                millis(queue.delay_us.p99),
                millis(queue.delay_us.max),
            ]);
        }
    }
    section
}

/// A port's `own` two queues, and then those of its `classes` at which any packets have `arrived`.
fn labelled_queues<'a, T>(
    own: &'a api::Queues<T>,
    classes: impl Iterator<Item = (&'a String, &'a api::Queues<T>)>,
    arrived: fn(&T) -> u64,
) -> Vec<(String, &'a T)> {
    let mut all: Vec<_> = own.iter().map(|(class, queue)| (queue_name(class), queue)).collect();
    for (name, queues) in classes {
        let used = queues.iter().filter(|(_, queue)| arrived(queue) > 0);
        all.extend(used.map(|(class, queue)| (format!("{name} {}", queue_name(class)), queue)));
    }
    all
}

/// Those that have had a packet.
fn meters(stats: &Stats) -> Section {
    let mut section = Section::new(&["meter"], &["green", "yellow", "red", "overflowed"]);
    for (name, meter) in &stats.meters {
        let counts =
            [meter.green.packets, meter.yellow.packets, meter.red.packets, meter.overflowed];
        if counts != [0; 4] {
            section.row([name.clone()].into_iter().chain(counts.map(|count| count.to_string())));
        }
    }
    section
}

fn stages(stats: &Stats) -> Section {
    let mut section = Section::new(&["stage", "counter"], &["count"]);
    for (name, counters) in &stats.stages {
        for (counter, count) in counters {
            section.row([name.clone(), counter.clone(), count.to_string()]);
        }
    }
    section
}

fn overloads(stats: &Stats) -> Section {
    let mut section = Section::new(&["port", "overload"], &["episodes", "seconds"]);
    for (name, api::Port { overload, .. }) in &stats.ports {
        if overload.episodes > 0 {
            let state = if overload.active { "now" } else { "past" };
            let seconds = format!("{:.3}", overload.duration_s);
            section.row([name.clone(), state.into(), overload.episodes.to_string(), seconds]);
        }
    }
    section
}

fn lost_link_time(stats: &Stats) -> Section {
    let mut section = Section::new(&["port"], &["lost link time s"]);
    for (name, port) in &stats.ports {
        if port.counts.lost_link_time_s >= 0.001 {
            section.row([name.clone(), format!("{:.3}", port.counts.lost_link_time_s)]);
        }
    }
    section
}

/// The switch's own drops by reason, and then what each device lost.
fn losses(stats: &Stats) -> Section {
    let mut section = Section::new(&["port", "loss"], &["packets"]);
    for (name, port) in &stats.ports {
        let mut losses: Vec<(&str, u64)> =
            port.counts.drops.iter().map(|(reason, &count)| (reason.as_str(), count)).collect();
        if let Some(device) = &port.device {
            losses.extend(device.losses.by_name());
        }
        for (reason, count) in losses {
            if count > 0 {
                section.row([name.clone(), reason.into(), count.to_string()]);
            }
        }
    }
    section
}

fn workers(workers: &[api::Worker]) -> Section {
    let mut section = Section::new(&["worker on CPU"], &["load %", "longest stall ms"]);
    for worker in workers {
        section.row([
            worker.cpu.to_string(),
            percent(worker.load),
            millis(worker.longest_stall_us),
        ]);
    }
    section
}

/// The flows that each port's queue protection has listed, with at least `min_sanctioned` packets.
pub(super) fn flows<'a>(
    ports: impl Iterator<Item = (&'a String, &'a api::Qprot)>,
    min_sanctioned: u64,
) -> Section {
    let mut section = Section::new(&["port", "flow"], &["sanctioned", "peak score ms"]);
    for (name, qprot) in ports {
        for flow in qprot.flows.iter().filter(|flow| flow.sanctioned >= min_sanctioned) {
            let sanctioned = flow.sanctioned.to_string();
            section.row([name.clone(), flow.flow.clone(), sanctioned, millis(flow.peak_score_us)]);
        }
    }
    section
}

/// Each table's rules in order, or so many of its `busiest`.
pub(super) fn rules(tables: &ByName<api::Table>, busiest: Option<usize>) -> Section {
    let mut section = Section::new(&["table", "rule"], &["hits"]);
    for (name, table) in tables {
        let mut rules: Vec<(&str, u64)> =
            table.rules.iter().map(|(name, rule)| (name.as_str(), rule.hits)).collect();
        if let Some(busiest) = busiest {
            rules.sort_by_key(|&(_, hits)| Reverse(hits));
            rules.truncate(busiest);
        }
        rules.push(("(no rule)", table.misses));
        for (rule, hits) in rules {
            section.row([name.clone(), rule.to_owned(), hits.to_string()]);
        }
    }
    section
}

pub(crate) fn interval(interval: &Interval) -> String {
    let figures = ["Mbit/s", "marked %", "dropped %", "mean ms", "p99 ms", "used %", "p' %"];
    let mut queues = Section::new(&["port", "queue"], &figures);
    for (name, port) in &interval.ports {
        let of_classes = port.classes.iter().map(|(name, class)| (name, &class.queues));
        let labelled = labelled_queues(&port.queues, of_classes, |queue| queue.counts.arrived);
        for (row, (label, queue)) in labelled.into_iter().enumerate() {
            let mut cells = vec![
                name.clone(),
                label,
                megabits(queue.bits_per_second),
                percent(queue.mark_probability),
                percent(queue.drop_probability),
                millis(queue.counts.delay_us.mean),
                millis(queue.counts.delay_us.p99),
            ];
            // These two are the whole port's, and stand in its first row.
            if row == 0 {
                cells.push(port.utilization.map_or(NONE.into(), percent));
                cells.push(percent(port.base_probability));
            }
            queues.row(cells);
        }
    }
    let mut sections = vec![queues];
    if let Some(top) = &interval.subscribers {
        sections.push(rankings(&top.rankings, SUBSCRIBERS_SHOWN));
    }
    let start = interval.start_s;
    let end = start + interval.duration_s;
    format!("From {start:.2} s to {end:.2} s:\n{}", Section::join(sections))
}
