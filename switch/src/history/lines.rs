//! A period in InfluxDB's line protocol, which VictoriaMetrics, QuestDB, Telegraf and others take too.

use std::fmt::Write;

use super::figures::Figures;
use super::period::{Period, direction_names};
use crate::api::{HistoryFigures, Limit, Subject};
use crate::config::Config;

/// One for each direction of each subject that was not idle. `config` has the subscribers' names and nodes.
pub(super) fn lines<'a>(
    period: &'a Period,
    config: &'a Config,
) -> impl Iterator<Item = String> + 'a {
    period.figures.iter().flat_map(move |(subject, directions)| {
        let series = series(subject, config);
        let named = direction_names(subject).iter().zip(directions);
        named.filter(|(_, figures)| **figures != Figures::default()).map(
            move |(direction, figures)| {
                let fields = fields(&figures.report(period.measured_s));
                format!("{series},direction={direction} {fields} {}000000000\n", period.start)
            },
        )
    })
}

/// The measurement and the tags.
fn series(subject: &Subject, config: &Config) -> String {
    match subject {
        Subject::Port(name) => format!("twolane_port,port={}", tag(name)),
        Subject::Node(name) => format!("twolane_node,node={}", tag(name)),
        Subject::Subscriber(id) => {
            let mut series = format!("twolane_subscriber,id={}", tag(id));
            let Some(subscriber) = config.listed(id) else { return series };
            for (key, text) in [
                ("name", &subscriber.name[..]),
                ("node", subscriber.parent.as_deref().unwrap_or("")),
            ] {
                if !text.is_empty() {
                    series += &format!(",{key}={}", tag(text));
                }
            }
            series
        }
    }
}

/// Databases differ on a backslash, a quote and a line end, so those and `%` are written as in a URL.
fn tag(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        // Writing to a string cannot fail.
        let _ = match character {
            ',' | '=' | ' ' => write!(escaped, "\\{character}"),
            '\\' | '"' | '%' | '\0'..='\x1f' => write!(escaped, "%{:02X}", u32::from(character)),
            _ => write!(escaped, "{character}"),
        };
    }
    escaped
}

fn fields(figures: &HistoryFigures) -> String {
    let HistoryFigures { forwarded, mean_delay_us, .. } = figures;
    let numbers = [
        ("bits_per_second", Some(figures.bits_per_second)),
        ("peak_bits_per_second", Some(figures.peak_bits_per_second)),
        ("l_forwarded", Some(forwarded.l as f64)),
        ("c_forwarded", Some(forwarded.c as f64)),
        ("l_delay_us", mean_delay_us.l),
        ("c_delay_us", mean_delay_us.c),
        ("marked", Some(figures.marked as f64)),
        ("dropped", Some(figures.dropped as f64)),
        ("rtt_us", figures.rtt_us),
        ("retransmits", Some(figures.retransmits as f64)),
        ("limited_share", Some(figures.limited_share)),
    ];
    let mut fields: Vec<String> =
        numbers.into_iter().filter_map(|(key, value)| Some(format!("{key}={}", value?))).collect();
    if let Some(limit) = &figures.limited_by {
        // Not all databases keep text, so the kind of limit is in the name of a number too.
        let (kind, name) = match limit {
            Limit::Plan => ("plan", ""),
            Limit::Node { name } => ("node", name.as_str()),
            Limit::Port { name } => ("port", name.as_str()),
            Limit::BeyondNode { name } => ("beyond_node", name.as_str()),
            Limit::BeyondPort { name } => ("beyond_port", name.as_str()),
        };
        let text =
            format!("{kind} {name}").replace(['\\', '"'], "'").replace(char::is_control, " ");
        fields.push(format!("limited_by_{kind}={}", figures.limited_share));
        fields.push(format!("limited_by=\"{}\"", text.trim_end()));
    }
    fields.join(",")
}
