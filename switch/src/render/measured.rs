//! Round trips and retransmissions as tables.

use super::figures::{NONE, millis};
use crate::api::Measured;
use crate::util::table::Section;

/// A row for each that has been measured, with its name under this `title`.
pub(super) fn section<'a>(
    title: &str,
    all: impl Iterator<Item = (&'a str, Option<&'a Measured>)>,
) -> Section {
    let figures = ["round trips", "p50 ms", "p99 ms", "L p50 ms", "C p50 ms", "retransmits"];
    let mut section = Section::new(&[title], &figures);
    for (name, measured) in all {
        let Some(Measured { rtt_us, retransmits, .. }) = measured else { continue };
        let times = [rtt_us.both.p50, rtt_us.both.p99, rtt_us.queues.l.p50, rtt_us.queues.c.p50];
        let mut row = vec![name.to_owned(), rtt_us.both.samples.to_string()];
        row.extend(times.map(|time| time.map_or(NONE.into(), millis)));
        row.push(retransmits.to_string());
        section.row(row);
    }
    section
}
