//! An event as one line, for the log and for `twolane events`.

use super::figures::{megabits, rate};
use crate::api::{AutorateReason, ByName, Differences, EventKind, ListDifferences, ValueChange};
use crate::util::text::printable;

/// The line has no end.
pub(crate) fn line(event: &EventKind) -> String {
    let line = match event {
        EventKind::Overload { port, report, subscriber, class, .. } => {
            let whose = match (subscriber, class) {
                (Some(id), _) => format!(", subscriber {id:?}"),
                (_, Some(name)) => format!(", class {name:?}"),
                _ => String::new(),
            };
            let goes_on = if report.ongoing { ", and it goes on" } else { "" };
            format!(
                "port {port:?}{whose}: overload for {:.3} s, from {:.3} s after the start; new episodes: {}{goes_on}",
                report.duration_s, report.start_s, report.episodes
            )
        }
        EventKind::OverloadsLeftOut { port, episodes } => format!(
            "port {port:?}: {episodes} more episodes of subscribers' overload are not reported, because \
             there were too many at once; `twolane show subscriber` has each one's totals"
        ),
        EventKind::Flood {
            subscriber,
            direction,
            ongoing,
            duration_s,
            offered_bits_per_second,
            plan_bps,
        } => {
            let way = if direction == "upload" { "from" } else { "to" };
            let state = if *ongoing { "has lasted" } else { "has ended after" };
            format!(
                "a flood {way} subscriber {subscriber:?} {state} {duration_s:.0} s, with up to {} Mbit/s on a plan of {}",
                megabits(*offered_bits_per_second),
                rate(Some(*plan_bps))
            )
        }
        EventKind::Autorate {
            subject,
            direction,
            reason,
            from_bps,
            to_bps,
            bits_per_second,
            rtt_rise_us,
            ..
        } => {
            let why = match reason {
                AutorateReason::Delay => {
                    format!("round trips have risen by {:.1} ms", rtt_rise_us.unwrap_or(0.0) / 1e3)
                }
                AutorateReason::Drained => "the queue beyond has drained".into(),
                AutorateReason::Probe => "round trips have not risen".into(),
                AutorateReason::Idle => "too little passes to tell".into(),
            };
            format!(
                "{subject}: autorate moves its {} from {} to {}, since {why}, with {} Mbit/s passing",
                direction.as_deref().unwrap_or("rate"),
                rate(Some(*from_bps)),
                rate(Some(*to_bps)),
                megabits(*bits_per_second)
            )
        }
        EventKind::Link { port, held_down: true, .. } => {
            format!("port {port:?}: link down, held while the wire's other port has none")
        }
        EventKind::Link { port, up: true, .. } => format!("port {port:?}: link up"),
        EventKind::Link { port, up: false, .. } => format!("port {port:?}: link down"),
        EventKind::LinkControl { port, error } => format!("port {port:?}: {error}"),
        EventKind::Restart { port, cause, lost, error: None, .. } => format!(
            "port {port:?}: the device was restarted ({}); {lost} packets were lost in its transmit rings",
            cause.name()
        ),
        EventKind::Restart { port, cause, error: Some(error), retry_in_s, .. } => {
            let when = retry_in_s.map(|seconds| format!(" in {seconds} s")).unwrap_or_default();
            format!(
                "port {port:?}: the device could not be restarted ({}), and is tried again{when}: {error}",
                cause.name()
            )
        }
        EventKind::RssSkew { port, queue, share } => format!(
            "port {port:?}: receive queue {queue} gets {:.0}% of the packets, so one worker does nearly \
             all the work; either one flow is that large, or the NIC cannot hash inside an \
             encapsulation such as PPPoE or QinQ",
            100.0 * share
        ),
        EventKind::LostLinkTime { port, lost_s, within_s } => format!(
            "port {port:?}: the link stood idle for {:.1}% of the last {within_s:.1} s while packets \
             waited; give the worker a CPU of its own, or lower `rate` to what the device can send",
            100.0 * lost_s / within_s
        ),
        EventKind::Config { by, error: Some(error), .. } => {
            format!("{by} refused, and the old config goes on: {error}")
        }
        EventKind::Config {
            by,
            error: None,
            warnings,
            changed,
            values: effects,
            differences,
            ..
        } => {
            let mut line = format!("{by}: the change is in effect");
            for (port, values) in changed {
                line += &format!("; port {port:?}: {}", pairs(values));
            }
            for part in value_changes(effects) {
                line += &format!("; {part}");
            }
            for part in differences.as_deref().into_iter().flat_map(list_differences) {
                line += &format!("; {part}");
            }
            for warning in warnings {
                line += &format!("; warning: {warning}");
            }
            line
        }
    };
    printable(&line)
}

/// A phrase for each subject.
pub(crate) fn value_changes(changes: &[ValueChange]) -> Vec<String> {
    let shown = |value: &Option<String>| value.clone().unwrap_or("none".into());
    let of_key = |change: &ValueChange| {
        format!("{} goes from {} to {}", change.key, shown(&change.from), shown(&change.to))
    };
    let of_subject = |changes: &[ValueChange]| {
        let keys: Vec<String> = changes.iter().map(of_key).collect();
        format!("for {}, {}", changes[0].subject, keys.join(", "))
    };
    changes.chunk_by(|one, other| one.subject == other.subject).map(of_subject).collect()
}

/// A phrase for the subscribers, and one for the nodes if there are or were any.
pub(crate) fn list_differences(all: &ListDifferences) -> Vec<String> {
    let phrase = |what: &str, Differences { count, added, removed, changed }| {
        format!("{what}: {added} added, {removed} removed, {changed} changed, {count} in all")
    };
    let mut phrases = vec![phrase("subscribers", all.subscribers)];
    if all.nodes != Differences::default() {
        phrases.push(phrase("nodes", all.nodes));
    }
    phrases
}

/// As they would follow `set`.
pub(crate) fn pairs(values: &ByName<String>) -> String {
    values.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(" ")
}
