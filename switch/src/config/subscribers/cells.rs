//! Addresses, rates and kinds of queue, as they stand in a cell.

use std::net::IpAddr;

use pipelines::{Aqm, Hosts, QueueChoice, Rate};

use crate::config::values::{address_and_length, without_host_bits};
use crate::util::text::choose;

/// The error value that `text` starts with, as a spreadsheet in any language writes it where a formula
/// failed: `#REF!`, `#NAME?`, `#WERT!`, `#N/A`, `#NV`.
pub(super) fn error_value(text: &str) -> Option<&str> {
    let name = text.strip_prefix('#')?.split([',', ';', '\t', '|', '"']).next()?;
    let is_shouted = name.strip_suffix(['!', '?']).is_some_and(|word| {
        !word.is_empty()
            && word.chars().all(|letter| letter.is_uppercase() || "/0¡¿".contains(letter))
    });
    (is_shouted || ["N/A", "NV", "N/D", "N/B"].contains(&name)).then(|| &text[..=name.len()])
}

pub(super) fn check_id(cell: &str) -> Result<(), String> {
    refuse_error_value(cell)?;
    // Several IDs may have become this one.
    let has_exponent = cell.contains("E+") || cell.contains("e+") && cell.contains('.');
    if has_exponent && cell.replace(',', ".").parse::<f64>().is_ok() {
        return Err(format!(
            "a spreadsheet has rounded it to {cell}; format the column as text, and restore it"
        ));
    }
    Ok(())
}

/// The two parts of an ID that is a decimal number.
fn decimal_parts(id: &str) -> Option<(&str, &str)> {
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    id.split_once(['.', ',']).filter(|&(whole, fraction)| is_digits(whole) && is_digits(fraction))
}

/// `1001` for `1001.0`, which is how a data tool writes a column of whole numbers that has a gap.
pub(super) fn without_zero_fraction(id: &str) -> Option<&str> {
    // Three digits are a group of thousands.
    let (whole, fraction) = decimal_parts(id).filter(|(_, fraction)| fraction.len() != 3)?;
    fraction.bytes().all(|digit| digit == b'0').then_some(whole)
}

/// Whether it is like `12.1`, which shows that `12.0` is an ID in its own right.
pub(super) fn has_real_fraction(id: &str) -> bool {
    decimal_parts(id).is_some() && without_zero_fraction(id).is_none()
}

/// Such a value must not pass for a comment, nor for an ID.
fn refuse_error_value(cell: &str) -> Result<(), String> {
    match error_value(cell) {
        Some(value) => Err(format!("{value} is a spreadsheet's error; mend its formula")),
        None => Ok(()),
    }
}

fn without_comment(cell: &str) -> Result<&str, String> {
    refuse_error_value(cell)?;
    Ok(cell.split('#').next().unwrap_or_default().trim())
}

/// Each prefix has its host bits cleared.
pub(super) fn prefixes(cell: &str) -> Result<Vec<(IpAddr, u8)>, String> {
    let lines: Vec<&str> = cell.lines().map(without_comment).collect::<Result<_, _>>()?;
    // Integrations write a list as their own language prints it.
    const PUNCTUATION: &str = ",;[](){}'\"‘’“”";
    let is_separator =
        |character: char| PUNCTUATION.contains(character) || character.is_whitespace();
    let mut prefixes = Vec::new();
    for line in lines {
        for word in line.split(is_separator).filter(|word| !word.is_empty()) {
            let Some((address, len)) = address_and_length(word) else {
                return Err(format!(
                    "{word:.60?} is no address or prefix; write it like 192.0.2.7, 192.0.2.0/28 or 2001:db8::/56"
                ));
            };
            prefixes.push((without_host_bits(address, len), len));
        }
    }
    Ok(prefixes)
}

/// From Mbit/s. An empty cell and 0 are `None`. `delimiter` is the file's, which tells its decimal mark.
pub(super) fn rate(cell: &str, delimiter: u8) -> Result<Option<Rate>, String> {
    let cell = without_comment(cell)?;
    let lower = cell.to_ascii_lowercase();
    let number = ["mbps", "mbit/s", "mbit", "m"]
        .iter()
        .find_map(|unit| lower.strip_suffix(unit))
        .unwrap_or(&lower);
    let mbps = if cell.is_empty() { 0.0 } else { decimal(number.trim(), delimiter)? };
    if mbps != 0.0 && !(0.001..=1_600_000.0).contains(&mbps) {
        return Err(format!("{cell:.60?} is out of range; use from 0.001 to 1600000 Mbit/s"));
    }
    Ok(Rate::from_bits_per_second((mbps * 1e6).round() as u64))
}

/// An empty cell is a no.
pub(super) fn yes_or_no(cell: &str) -> Result<bool, String> {
    // Spreadsheets write their truth values in their own language.
    const YES: [&str; 9] = ["yes", "y", "true", "1", "1.0", "x", "suspended", "wahr", "vrai"];
    const NO: [&str; 9] = ["no", "n", "false", "0", "0.0", "", "active", "falsch", "faux"];
    let word = without_comment(cell)?.to_lowercase();
    if !YES.contains(&word.as_str()) && !NO.contains(&word.as_str()) {
        return Err(format!("{:.60?} is neither yes nor no; write one of those", cell.trim()));
    }
    Ok(YES.contains(&word.as_str()))
}

/// By direction, from one word for both or from `down/up`. An empty word leaves the choice to the port.
pub(super) fn queues(cell: &str) -> Result<[Option<QueueChoice>; 2], String> {
    let cell = without_comment(cell)?;
    let (down, up) = cell.split_once('/').unwrap_or((cell, cell));
    Ok([queue(down.trim(), Hosts::Destination)?, queue(up.trim(), Hosts::Source)?])
}

/// CAKE is fair among hosts. The subscriber's own are its `hosts`.
fn queue(word: &str, hosts: Hosts) -> Result<Option<QueueChoice>, String> {
    if word.is_empty() {
        return Ok(None);
    }
    let mut names: Vec<(&str, Aqm)> = vec![("cake", Aqm::FqCodel), ("none", Aqm::Fifo)];
    names.extend(Aqm::ALL.iter().map(|&aqm| (aqm.name(), aqm)));
    let (name, aqm) = choose(word, &names, |(name, _)| name)?;
    let mut choice = QueueChoice::new(aqm);
    choice.hosts = (name == "cake").then_some(hosts);
    Ok(Some(choice))
}

fn decimal(number: &str, delimiter: u8) -> Result<f64, String> {
    let is_grouped = |whole: &str, marks: &[char]| {
        let mut groups = whole.split(marks);
        let first = groups.next().unwrap_or_default();
        whole.contains(marks)
            && (1..=3).contains(&first.len())
            && !first.starts_with('0')
            && groups.all(|group| group.len() == 3)
    };
    let usual = match delimiter {
        b',' => Some('.'),
        b';' => Some(','),
        _ => None,
    };
    let last = number
        .rfind(['.', ','])
        .map(|at| (&number[..at], char::from(number.as_bytes()[at]), &number[at + 1..]));
    let (whole, fraction) = match last {
        Some((whole, mark, _)) if whole.contains(mark) => (number, ""),
        Some((whole, mark, fraction)) if Some(mark) != usual && is_grouped(number, &[mark]) => {
            return Err(format!(
                "the `{mark}` in {number:?} could mark decimals or thousands; write {whole}{fraction} or {whole}{mark}{fraction}0"
            ));
        }
        Some((whole, _, fraction)) => (whole, fraction),
        None => (number, ""),
    };
    const MARKS: [char; 7] = ['.', ',', ' ', '\u{a0}', '\u{202f}', '\'', '’'];
    let whole = if is_grouped(whole, &MARKS) { whole.replace(MARKS, "") } else { whole.to_owned() };
    let text = if fraction.is_empty() { whole } else { format!("{whole}.{fraction}") };
    let value = text.parse::<f64>().ok().filter(|value| value.is_finite());
    value.ok_or_else(|| format!("{number:.60?} is no rate; write it in Mbit/s, like 100 or 2.5"))
}
