//! An event as one line, for the log and for `twolane events`.

use crate::api::EventKind;
use crate::util::text::printable;

/// The line has no end.
pub(crate) fn line(event: &EventKind) -> String {
    let line = match event {
        EventKind::Overload { port, report, .. } => {
            let goes_on = if report.ongoing { ", and it goes on" } else { "" };
            format!(
                "port {port:?}: overload for {:.3} s, from {:.3} s after the start; new episodes: {}{goes_on}",
                report.duration_s, report.start_s, report.episodes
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
        EventKind::Config { by, error: None, warnings, .. } => {
            let mut line = format!("{by}: the change is in effect");
            for warning in warnings {
                line += &format!("; warning: {warning}");
            }
            line
        }
    };
    printable(&line)
}
