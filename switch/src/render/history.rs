//! `show ... --since`: a line of bars for each figure, and the times at which something limited it.

use super::figures::{NONE, megabits, three_figures};
use super::subscribers::limit;
use crate::api::{History, HistoryFigures, HistoryPoint, Limit};
use crate::util::table::Section;
use crate::util::text::printable;

const COLUMNS: u64 = 60;
const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
/// The spells that are listed for each direction: those in which it was limited for longest.
const SPELLS: usize = 5;

type Figure = fn(&HistoryFigures) -> Option<f64>;

const FIGURES: [(&str, Figure); 8] = [
    ("Mbit/s", |one| Some(one.bits_per_second / 1e6)),
    ("L delay ms", |one| Some(one.mean_delay_us.l? / 1e3)),
    ("C delay ms", |one| Some(one.mean_delay_us.c? / 1e3)),
    ("marked %", |one| percent(one.marked, forwarded(one))),
    ("dropped %", |one| percent(one.dropped, forwarded(one) + one.dropped)),
    ("round trip ms", |one| Some(one.rtt_us? / 1e3)),
    ("retransmits %", |one| percent(one.retransmits, forwarded(one) + one.dropped)),
    ("limited %", |one| Some(100.0 * one.limited_share)),
];

fn forwarded(figures: &HistoryFigures) -> u64 {
    figures.forwarded.l + figures.forwarded.c
}

fn percent(count: u64, packets: u64) -> Option<f64> {
    (packets > 0).then(|| (100.0 * count as f64 / packets as f64).min(100.0))
}

pub(crate) fn history(history: &History) -> String {
    let subject = printable(&history.subject.to_string());
    let Some(first) = history.points.first() else {
        return format!("There is no history of {subject} for that time.\n");
    };
    let from = history.from_unix_s.max(first.start_unix_s);
    let column_s = history.to_unix_s.saturating_sub(from).div_ceil(COLUMNS).max(1);
    let mut sections = Vec::new();
    for direction in first.directions.keys() {
        let mut section = Section::new(&[direction, ""], &["highest"]);
        for (name, figure) in FIGURES {
            let values: Vec<_> = (0..COLUMNS)
                .map(|column| {
                    highest(history, direction, figure, from + column * column_s, column_s)
                })
                .collect();
            let top = values.iter().flatten().copied().fold(0.0, f64::max);
            if top > 0.0 || section.is_empty() {
                section.row([name.to_owned(), bars(&values, top), three_figures(top)]);
            }
        }
        sections.extend([section, spells(history, direction)]);
    }
    format!(
        "{subject}, from {} to {} UTC. Each bar is the highest of {column_s} s.\n\n{}",
        utc(from),
        utc(history.to_unix_s),
        Section::join(sections)
    )
}

/// Among the points that have a part in so many seconds from `start` on.
fn highest(
    history: &History,
    direction: &str,
    figure: Figure,
    start: u64,
    seconds: u64,
) -> Option<f64> {
    let overlaps = |point: &&HistoryPoint| {
        point.start_unix_s < start + seconds
            && start < history.to_unix_s.min(point.start_unix_s + point.length_s)
    };
    let values = history
        .points
        .iter()
        .filter(overlaps)
        .filter_map(|point| figure(point.directions.get(direction)?));
    values.reduce(f64::max)
}

/// A time without a figure is blank, and zero is a dot.
fn bars(values: &[Option<f64>], top: f64) -> String {
    let bar = |value: &Option<f64>| match *value {
        None => ' ',
        Some(value) if value <= 0.0 => '.',
        Some(value) => {
            BARS[((value / top * BARS.len() as f64).ceil() as usize).clamp(1, BARS.len()) - 1]
        }
    };
    values.iter().map(bar).collect()
}

/// Points in a row that have the same limit.
struct Spell<'a> {
    limit: &'a Limit,
    start: u64,
    end: u64,
    limited_s: f64,
    measured_s: f64,
    bits: f64,
    highest_rtt_us: Option<f64>,
}

fn spells(history: &History, direction: &str) -> Section {
    let mut spells: Vec<Spell<'_>> = Vec::new();
    for point in &history.points {
        let Some(figures) = point.directions.get(direction) else { continue };
        let Some(limit) = &figures.limited_by else { continue };
        let start = point.start_unix_s;
        if spells.last().is_none_or(|last| last.limit != limit || last.end < start) {
            spells.push(Spell {
                limit,
                start,
                end: start,
                limited_s: 0.0,
                measured_s: 0.0,
                bits: 0.0,
                highest_rtt_us: None,
            });
        }
        let Some(spell) = spells.last_mut() else { continue };
        spell.end = history.to_unix_s.min(start + point.length_s);
        spell.limited_s += figures.limited_share * point.measured_s;
        spell.measured_s += point.measured_s;
        spell.bits += figures.bits_per_second * point.measured_s;
        spell.highest_rtt_us =
            spell.highest_rtt_us.into_iter().chain(figures.rtt_us).reduce(f64::max);
    }
    // To be limited by one's plan is no trouble, so those come last.
    spells.sort_by(|one, other| other.limited_s.total_cmp(&one.limited_s));
    spells.sort_by_key(|spell| *spell.limit == Limit::Plan);
    spells.truncate(SPELLS);
    spells.sort_by_key(|spell| spell.start);

    let title = format!("{direction} limited by");
    let mut section =
        Section::new(&[&title, "from", "to"], &["for s", "mean Mbit/s", "round trip ms"]);
    for spell in spells {
        section.row([
            limit(Some(spell.limit)),
            utc(spell.start),
            utc(spell.end),
            format!("{:.0}", spell.limited_s),
            megabits(spell.bits / spell.measured_s),
            spell.highest_rtt_us.map_or(NONE.into(), |micros| three_figures(micros / 1e3)),
        ]);
    }
    section
}

/// Like `2026-12-31 23:59`.
fn utc(unix_s: u64) -> String {
    const DAYS_IN_400_YEARS: u64 = 146_097;
    let is_leap = |year: u64| {
        year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400))
    };
    let mut year = 1970 + unix_s / 86_400 / DAYS_IN_400_YEARS * 400;
    let mut days = unix_s / 86_400 % DAYS_IN_400_YEARS;
    while days >= 365 + u64::from(is_leap(year)) {
        days -= 365 + u64::from(is_leap(year));
        year += 1;
    }
    let mut month = 1;
    for length in [31, 28 + u64::from(is_leap(year)), 31, 30, 31, 30, 31, 31, 30, 31, 30] {
        if days < length {
            break;
        }
        days -= length;
        month += 1;
    }
    format!("{year}-{month:02}-{:02} {:02}:{:02}", days + 1, unix_s / 3600 % 24, unix_s / 60 % 60)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_written_as_date_writes_it() {
        let times = [0, 951_868_799, 1_798_761_599, 4_107_542_400].map(utc);
        assert_eq!(
            times,
            ["1970-01-01 00:00", "2000-02-29 23:59", "2026-12-31 23:59", "2100-03-01 00:00"]
        );
    }
}
