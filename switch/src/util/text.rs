//! Text on its way in and out: files as people save them, and names as they are shown.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::error::Error;

const MAX_FILE: u64 = 32 << 20;

/// A file's text, with `\n` for line ends and no byte-order mark.
#[derive(Debug)]
pub(crate) struct Text {
    pub(crate) text: String,
    /// The file was in some 8-bit code page, so all that is not ASCII is a guess.
    pub(crate) guessed: bool,
}

pub(crate) fn read(path: &Path) -> Result<Vec<u8>, Error> {
    read_at_most(path, MAX_FILE)
}

pub(crate) fn read_at_most(path: &Path, limit: u64) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes));
    match read {
        Err(error) => Err(unreadable(path, &error)),
        Ok(len) if len as u64 > limit => Err(Error::Input(format!(
            "{}: the file is over the limit of {} MiB; check that it is the right one",
            path.display(),
            limit >> 20
        ))),
        Ok(_) => Ok(bytes),
    }
}

pub(crate) fn unreadable(path: &Path, error: &io::Error) -> Error {
    Error::Input(format!("{}: cannot read it: {error}; check the path", path.display()))
}

pub(crate) fn decode(bytes: &[u8]) -> Result<Text, &'static str> {
    // Without a mark, UTF-16 shows in the zero half of its first, ASCII, character.
    let unicode = Encoding::for_bom(bytes).or(match bytes {
        [1..=127, 0, ..] => Some((UTF_16LE, 0)),
        [0, 1..=127, ..] => Some((UTF_16BE, 0)),
        _ => None,
    });
    let (text, guessed) = match (unicode, std::str::from_utf8(bytes)) {
        (Some((encoding, mark)), _) => {
            let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
            (text.ok_or("its text is damaged or cut off; save it again as UTF-8")?, false)
        }
        (None, Ok(text)) => (text.into(), false),
        (None, Err(_)) => (WINDOWS_1252.decode_without_bom_handling(bytes).0, true),
    };
    if text.contains('\0') {
        return Err(
            "it is not UTF-8 or UTF-16 text; check that it is the right file, and save it as UTF-8",
        );
    }
    // DOS editors end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
    Ok(Text { text: text.replace("\r\n", "\n").replace('\r', "\n"), guessed })
}

/// A user's text with its control characters escaped, so that it cannot steer a terminal.
pub(crate) fn printable(text: &str) -> String {
    let mut shown = String::new();
    for character in text.chars() {
        if character.is_control() {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

/// How to go on after a word that is none of `known`: the nearest one, or else all of them.
pub(crate) fn suggest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let word = word.to_lowercase();
    let score = |name: &str| strsim::jaro_winkler(&word, &name.to_lowercase());
    match known.iter().max_by(|a, b| score(a).total_cmp(&score(b))) {
        Some(nearest) if score(nearest) > 0.8 => format!("did you mean `{}`?", printable(nearest)),
        _ => format!("use one of: {}", printable(&known.join(", "))),
    }
}

/// Lays out rows as a table, with the first `labels` columns flush left and the rest flush right.
pub fn columns(rows: &[Vec<String>], labels: usize) -> String {
    let rows: Vec<Vec<String>> =
        rows.iter().map(|row| row.iter().map(|cell| printable(cell)).collect()).collect();
    let width = |column: usize| {
        rows.iter().filter_map(|row| Some(row.get(column)?.chars().count())).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows.iter().map(Vec::len).max().unwrap_or(0)).map(width).collect();
    let mut table = String::new();
    for row in &rows {
        let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
            if column < labels { format!("{cell:<width$}") } else { format!("{cell:>width$}") }
        });
        table += cells.collect::<Vec<_>>().join("  ").trim_end();
        table.push('\n');
    }
    table
}

/// Writes a result to standard output.
///
/// # Errors
/// If that fails for any reason but a reader that has gone away.
pub fn print(text: &str) -> Result<(), Error> {
    let mut stdout = io::stdout().lock();
    printed(stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()))
}

/// The outcome of a write to standard output. A reader that has gone away is no failure.
pub(crate) fn printed(result: io::Result<()>) -> Result<(), Error> {
    match result {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::Runtime(format!("cannot write to standard output: {error}")))
        }
        _ => Ok(()),
    }
}
