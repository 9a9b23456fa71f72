//! Reads a trace of a link's rate: Mahimahi's one time in each line, or CSV of a time and a rate.

use std::borrow::Cow;
use std::io::Read;
use std::path::{Path, PathBuf};

use flate2::read::MultiGzDecoder;
use pipelines::{Nanos, RateTrace};

use crate::config::document::SourceLocation;
use crate::config::units;
use crate::util::error::Error;
use crate::util::text::{self, printable};

/// Of the file, and of what it unpacks to.
const MAX_BYTES: u64 = 64 << 20;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
/// The first of these that a file's first row of data has separates its cells.
const DELIMITERS: [char; 4] = [';', '\t', '|', ','];
/// The rows that may stand above the data: titles, and then the header.
const MAX_TITLES: usize = 20;

#[derive(Debug, Clone, PartialEq)]
pub(super) struct TraceFile {
    /// It is absolute.
    pub(super) path: PathBuf,
    pub(super) repeat: Option<Nanos>,
    pub(super) trace: RateTrace,
}

impl TraceFile {
    /// `place` is that of the key that names it.
    pub(super) fn read(
        path: &Path,
        repeat: Option<Nanos>,
        place: &SourceLocation,
    ) -> Result<Self, Error> {
        let name = printable(&path.display().to_string());
        // To open a pipe could hold up every other change to a running switch.
        if path.metadata().is_ok_and(|file| !file.is_file()) {
            return Err(place.error(format!("{name} is no regular file; name one")));
        }
        let bytes = text::read_at_most(path, MAX_BYTES).map_err(|error| place.error(error))?;
        let trace = trace_from_bytes(&bytes, repeat)
            .map_err(|fault| Error::Input(format!("{name}:{fault}")))?;
        Ok(Self { path: std::path::absolute(path).unwrap_or(path.to_owned()), repeat, trace })
    }
}

/// Reads the contents of a trace file.
///
/// # Errors
/// The first fault, after its line number and a colon.
pub fn trace_from_bytes(bytes: &[u8], repeat: Option<Nanos>) -> Result<RateTrace, String> {
    let at_start = |fault: &str| format!("1: {fault}");
    let bytes = unpacked(bytes).map_err(|fault| at_start(&fault))?;
    let text = text::decode(&bytes).map_err(at_start)?.text;
    let numbered = (1..).zip(text.lines().map(str::trim));
    let mut lines = numbered.filter(|(_, line)| has_content(line)).peekable();

    let titles = std::iter::from_fn(|| lines.next_if(|(_, line)| !starts_with_number(line)));
    let last_title = titles.take(MAX_TITLES).last();
    let header = last_title.map(|(_, title)| title.trim_start_matches('#'));
    let Some(&(_, first)) = lines.peek() else {
        return Err(at_start("it has no times; give one in each line, or a time and a rate"));
    };
    let delimiter = DELIMITERS.into_iter().find(|&delimiter| first.contains(delimiter));
    if let Some((number, title)) = last_title
        && lacks_only_its_time(title, delimiter)
    {
        let row = printable(title);
        return Err(format!("{number}: {row:.40?} has a rate but no time; mend or remove it"));
    }
    let rows = lines.filter(|&(_, line)| !line.starts_with('#') && Some(line) != header);
    let rows = rows.map(|(number, line)| (number, cells(line, delimiter)));
    let header = header.map(|line| cells(line, delimiter)).unwrap_or_default();

    let names_a_rate = header.iter().any(|title| rate_unit(title).is_some());
    let trace = if cells(first, delimiter).len() > 1 || names_a_rate {
        let columns = Columns::of(&header, delimiter).map_err(|fault| at_start(&fault))?;
        let mut steps = read_rows(rows, |cells| columns.step(cells), |&(time, _)| time)?;
        start_at_zero(&mut steps);
        RateTrace::from_rates(&steps, repeat)
    } else if repeat.is_some() {
        return Err(at_start("a Mahimahi trace repeats by itself; remove `trace_repeat`"));
    } else {
        RateTrace::from_chances(&read_rows(rows, chance, |&time| time)?)
    };
    trace.map_err(|error| at_start(&error.to_string()))
}

fn unpacked(bytes: &[u8]) -> Result<Cow<'_, [u8]>, String> {
    if !bytes.starts_with(&GZIP_MAGIC) {
        return Ok(bytes.into());
    }
    let mut unpacked = Vec::new();
    match MultiGzDecoder::new(bytes).take(MAX_BYTES + 1).read_to_end(&mut unpacked) {
        Err(error) => Err(format!("it cannot be unpacked ({error}); fetch it again")),
        Ok(len) if len as u64 > MAX_BYTES => {
            Err(format!("it unpacks to over the limit of {} MiB; shorten it", MAX_BYTES >> 20))
        }
        Ok(_) => Ok(unpacked.into()),
    }
}

/// A spreadsheet saves an empty row as its delimiters alone.
fn has_content(line: &str) -> bool {
    line.contains(|letter: char| !DELIMITERS.contains(&letter) && !"\" ".contains(letter))
}

fn starts_with_number(line: &str) -> bool {
    line.trim_start_matches(['"', '\'', '-', '+', '.'])
        .starts_with(|first: char| first.is_ascii_digit())
}

/// Whether a line above the data, such as `NaN,20`, is a damaged row of it and no header.
fn lacks_only_its_time(line: &str, delimiter: Option<char>) -> bool {
    if line.starts_with('#') || delimiter.is_none() {
        return false;
    }
    let is_rate = |cell: &str| cell.parse::<f64>().is_ok() || units::rate(cell).is_ok();
    matches!(&cells(line, delimiter)[..], [_, cell, ..] if is_rate(cell))
}

/// Without a `delimiter`, spaces separate the cells, but not a number from its unit.
fn cells(line: &str, delimiter: Option<char>) -> Vec<Cow<'_, str>> {
    let mut cells: Vec<Cow<'_, str>> = Vec::new();
    let Some(delimiter) = delimiter else {
        for word in line.split_whitespace().map(|word| word.trim_matches('"')) {
            let is_unit = word.starts_with(['(', '['])
                || starts_with_number(line) && !starts_with_number(word);
            match cells.last_mut() {
                Some(last) if is_unit => *last = format!("{last} {word}").into(),
                _ => cells.push(word.into()),
            }
        }
        return cells;
    };
    let mut is_in_quotes = false;
    let ends_cell = |letter: char| {
        is_in_quotes ^= letter == '"';
        letter == delimiter && !is_in_quotes
    };
    cells.extend(line.split(ends_cell).map(|cell| cell.trim().trim_matches('"').trim().into()));
    while cells.last().is_some_and(|cell| cell.is_empty()) {
        cells.pop();
    }
    cells
}

/// Reads each row by `read`, and refuses one whose `time` is before the last.
fn read_rows<'a, T>(
    rows: impl Iterator<Item = (usize, Vec<Cow<'a, str>>)>,
    read: impl Fn(&[Cow<'a, str>]) -> Result<T, String>,
    time: impl Fn(&T) -> Nanos,
) -> Result<Vec<T>, String> {
    let mut points: Vec<T> = Vec::new();
    for (line, cells) in rows {
        let refuse = |fault: String| format!("{line}: {}", printable(&fault));
        if points.len() == RateTrace::MAX_POINTS {
            return Err(refuse(format!("a trace may have {} lines; shorten it", points.len())));
        }
        let point = read(&cells).map_err(refuse)?;
        if let Some(last) = points.last().map(&time).filter(|&last| time(&point) < last) {
            return Err(refuse(format!(
                "it goes back in time, from {last} to {}; sort the lines",
                time(&point)
            )));
        }
        points.push(point);
    }
    Ok(points)
}

/// One line of Mahimahi's.
fn chance(cells: &[Cow<'_, str>]) -> Result<Nanos, String> {
    if let [cell] = cells
        && let Ok(millis) = cell.parse::<u32>()
    {
        return Ok(Nanos::from_millis(millis.into()));
    }
    let line = cells.join(" ");
    Err(format!("{line:.40?} is no time; write one whole number of milliseconds, from the start"))
}

/// A log has times of day, or Unix times. Such a trace starts with its first row.
fn start_at_zero(steps: &mut [(Nanos, u64)]) {
    const BEYOND_ANY_START: Nanos = Nanos::from_secs(3600);
    let Some(&(first, _)) = steps.first().filter(|&&(first, _)| first >= BEYOND_ANY_START) else {
        return;
    };
    for (time, _) in steps {
        *time = *time - first;
    }
}

/// Where a CSV file has one of its two quantities, and in which unit if the cells name none.
struct Column {
    index: usize,
    unit: Option<String>,
}

struct Columns {
    time: Column,
    rate: Column,
    /// Where no comma separates the cells, one in a number marks its decimals.
    has_decimal_commas: bool,
}

impl Columns {
    fn of(header: &[Cow<'_, str>], delimiter: Option<char>) -> Result<Self, String> {
        let with_unit = |unit_in: fn(&str) -> Option<String>| -> Vec<Column> {
            let titles = header.iter().enumerate();
            titles
                .filter_map(|(index, title)| Some(Column { index, unit: Some(unit_in(title)?) }))
                .collect()
        };
        let mut rates = with_unit(rate_unit);
        if let [first, second, ..] = &rates[..] {
            let (first, second) = (&header[first.index], &header[second.index]);
            return Err(format!(
                "both {first:.40?} and {second:.40?} are rates; keep one of those columns"
            ));
        }
        let rate = rates.pop();
        let is_rate = |index: usize| rate.as_ref().is_some_and(|rate| rate.index == index);
        let mut times = with_unit(time_unit);
        times.retain(|time| !is_rate(time.index));
        // A later column of times is an RTT or the like.
        let first_other = usize::from(is_rate(0));
        let time = times.into_iter().next().filter(|time| time.index == first_other);
        let time = time.unwrap_or(Column { index: first_other, unit: None });
        let rate = rate.unwrap_or(Column { index: 1, unit: None });
        Ok(Self { time, rate, has_decimal_commas: delimiter != Some(',') })
    }

    fn step(&self, cells: &[Cow<'_, str>]) -> Result<(Nanos, u64), String> {
        let time = self.quantity(cells, &self.time, "time_ms")?;
        let rate = self.quantity(cells, &self.rate, "rate_mbps")?;
        let bits =
            if units::is_zero_rate(&rate) { 0 } else { units::rate(&rate)?.bits_per_second() };
        Ok((units::time(&time)?, bits))
    }

    /// The cell of `column`, with its unit. `example` is a title that has one.
    fn quantity(
        &self,
        cells: &[Cow<'_, str>],
        column: &Column,
        example: &str,
    ) -> Result<String, String> {
        let cell = cells.get(column.index).filter(|cell| !cell.is_empty());
        let mut cell = cell.ok_or("it needs a time and a rate; add what is missing")?.to_string();
        if cell.len() > 100 {
            return Err(format!(
                "{cell:.40?} is too long for a number; check that this is a trace"
            ));
        }
        // `1,500` could have either decimals or thousands.
        if let Some((whole, decimals)) = cell.split_once(',').filter(|_| self.has_decimal_commas)
            && (whole == "0" || decimals.bytes().take_while(u8::is_ascii_digit).count() != 3)
        {
            cell = format!("{whole}.{decimals}");
        }
        let Ok(number) = cell.parse::<f64>() else { return Ok(cell) };
        if cell.contains(['e', 'E']) {
            cell = format!("{number:.9}");
        }
        match &column.unit {
            Some(unit) => Ok(cell + unit),
            None if number == 0.0 => Ok(cell),
            None => Err(format!(
                "{cell} has no unit; write one after it, or in a header such as `{example}`"
            )),
        }
    }
}

/// The words of a title such as `rate_kbit_s` or `Time (ms)`, from the last to the first.
fn words_backwards(title: &str) -> impl Iterator<Item = &str> {
    title.rsplit(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty())
}

fn time_unit(title: &str) -> Option<String> {
    let unit = words_backwards(title).next()?.to_lowercase();
    let unit = match unit.trim_end_matches('s') {
        "second" => "s",
        "millisecond" | "milli" => "ms",
        "microsecond" | "micro" => "us",
        "nanosecond" => "ns",
        _ => &unit,
    };
    units::time(&format!("1{unit}")).is_ok().then(|| unit.to_owned())
}

/// In a title, `mbps` is megabits, as everywhere but in `tc`. A capital B is bytes, and stays for the cells to refuse.
fn rate_unit(title: &str) -> Option<String> {
    let is_per_second = title.to_lowercase().contains("/s");
    words_backwards(title).take(3).find_map(|word| {
        let lower = word.to_lowercase();
        let prefix =
            ["bps", "bitps", "bits", "bit"].into_iter().find_map(|unit| lower.strip_suffix(unit));
        let prefix = prefix.or(lower.strip_suffix('b').filter(|_| is_per_second))?;
        let is_bytes =
            word.ends_with("Bps") || word.ends_with('B') && title != title.to_uppercase();
        ["", "k", "m", "g"]
            .contains(&prefix)
            .then(|| format!("{prefix}{}", if is_bytes { "B/s" } else { "bit" }))
    })
}
