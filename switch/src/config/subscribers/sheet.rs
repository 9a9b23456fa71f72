//! The rows of a CSV file, as people and spreadsheets save it.

use csv::{ReaderBuilder, StringRecord};

use super::columns::Columns;

const DELIMITERS: [u8; 4] = *b",;\t|";
/// The rows that may stand above the header.
const TITLES: usize = 50;

pub(super) struct Row {
    /// Where it starts in the file, from 1.
    pub(super) line: u64,
    pub(super) cells: StringRecord,
}

impl Row {
    /// A spreadsheet may have put quotes around it.
    fn is_comment(&self) -> bool {
        self.cells.get(0).is_some_and(|cell| cell.trim_start().starts_with('#'))
    }
}

/// Each row that has any text.
fn rows(text: &str, delimiter: u8, comment: Option<u8>) -> impl Iterator<Item = Row> {
    let mut builder = ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(delimiter).comment(comment);
    // The text is UTF-8 and in memory, so reading cannot fail.
    let records = builder.from_reader(text.as_bytes()).into_records().map_while(Result::ok);
    records.filter(|cells| cells.iter().any(|cell| !cell.trim().is_empty())).map(move |cells| {
        // A record's position is from before the blank lines and comments ahead of it.
        let (line, byte) = cells.position().map_or((0, 0), |at| (at.line(), at.byte() as usize));
        let ahead = text.get(byte..).unwrap_or_default().split('\n');
        let skipped =
            ahead.take_while(|line| line.is_empty() || line.bytes().next() == comment).count();
        Row { line: line + skipped as u64, cells }
    })
}

/// The header's columns, and the rows below it that are no comments. `text` ends with a line end.
pub(super) fn open(text: &str) -> Result<(Columns, impl Iterator<Item = Row>), String> {
    // A header may be written as a comment, but another one that is not goes first.
    let header = |(is_commented, delimiter): (bool, u8)| {
        let titles = rows(text, delimiter, (!is_commented).then_some(b'#'));
        let mut titles = titles.filter(|row| is_commented || !row.is_comment()).take(TITLES);
        titles.find(|row| Columns::is_header(&row.cells)).map(|row| (row, delimiter))
    };
    let attempts = [false, true]
        .into_iter()
        .flat_map(|is_commented| DELIMITERS.map(|own| (is_commented, own)));
    let (header, delimiter) = attempts.into_iter().find_map(header).ok_or(
        "it has no header; start it with a row like `Circuit ID,IPv4,IPv6,Download Max Mbps,Upload Max Mbps`",
    )?;
    let columns = Columns::new(&header.cells, delimiter)
        .map_err(|fault| format!("row {}: {fault}", header.line))?;
    let is_data =
        move |row: &Row| row.line > header.line && !row.is_comment() && row.cells != header.cells;
    Ok((columns, rows(text, delimiter, Some(b'#')).filter(is_data)))
}
