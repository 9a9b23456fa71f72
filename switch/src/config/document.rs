//! Walks keys and values so that every error can name its place: a file's line, or an argument.
//!
//! Keys and keywords are read without regard to letter case, and `-` in a key reads as `_`.

use std::borrow::Cow;
use std::fmt;
use std::ops::RangeInclusive;
use std::path::Path;

use pipelines::{ConfigError, Nanos};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::units;
use crate::util::error::Error;
use crate::util::text::{self, Text, choose, printable, suggest};

/// Where a setting comes from: `file:line: key`, or a flag.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SourceLocation(pub(crate) String);

impl SourceLocation {
    pub fn say(&self, message: impl fmt::Display) -> String {
        format!("{}: {message}", self.0)
    }

    pub fn error(&self, message: impl fmt::Display) -> Error {
        Error::Input(self.say(message))
    }

    /// The setting is sound, but this host cannot do it.
    pub(crate) fn failure(&self, message: impl fmt::Display) -> Error {
        Error::Runtime(self.say(message))
    }
}

/// Where keys and values come from.
enum Source<'a> {
    File {
        name: &'a str,
        text: &'a Text,
        line_starts: Vec<usize>,
    },
    /// Arguments of the form `KEY=VALUE`, each after `flag`.
    Arguments {
        flag: &'static str,
    },
}

impl Source<'_> {
    /// The number of the line that holds `offset`, from 1. Arguments have none.
    fn line(&self, offset: usize) -> Option<usize> {
        match self {
            Self::File { line_starts, .. } => {
                Some(line_starts.partition_point(|&start| start <= offset))
            }
            Self::Arguments { .. } => None,
        }
    }

    fn place(&self, offset: usize, key: &str) -> SourceLocation {
        let key = printable(key);
        let line = self.line(offset).unwrap_or(1);
        SourceLocation(match self {
            Self::File { name, .. } if key.is_empty() => format!("{name}:{line}"),
            Self::File { name, .. } => format!("{name}:{line}: {key}"),
            // These two keys have flags of their own.
            Self::Arguments { flag: QUEUE_FLAG } if key == "aqm" || key == "tc" => {
                format!("--{key}")
            }
            Self::Arguments { flag } => format!("{flag}{key}"),
        })
    }

    /// Whether text that is not ASCII is only a guess at its code page.
    fn is_guessed(&self) -> bool {
        matches!(self, Self::File { text: Text { is_guessed: true, .. }, .. })
    }

    /// Turns a fault in the syntax of `text` into an error that quotes the line and names a remedy.
    fn syntax_error(&self, text: &Text, error: &toml::de::Error) -> Error {
        let offset = error.span().map_or(0, |span| span.start);
        let line = text.text.lines().nth(self.line(offset).unwrap_or(1) - 1).unwrap_or_default();
        let remedy = if text.is_guessed && !line.is_ascii() {
            "the file is not UTF-8; save it as UTF-8, with straight quotes"
        } else if line.contains(['“', '”', '‘', '’']) {
            "use straight quotes (\")"
        } else if line.contains('\u{a0}') {
            "replace the no-break space with a plain one"
        } else if error.message().contains("duplicate") {
            "keep one of the two; a list of ports takes double brackets, [[port]]"
        } else {
            "write `key = value`, with text, rates and times in double quotes"
        };
        let shown: String = line.trim().chars().take(80).collect();
        let place = self.place(offset, &format!("`{shown}`"));
        place.error(format!("{}; {remedy}", printable(error.message())))
    }
}

/// What stands before a key of a queue on the command line.
pub(super) const QUEUE_FLAG: &str = "--queue ";

/// Reads the TOML file at `path` with `read`.
///
/// # Errors
/// The first fault, with its line, key and remedy.
pub fn read_file<T>(
    path: &Path,
    read: impl FnOnce(&Value<'_>) -> Result<T, Error>,
) -> Result<T, Error> {
    read_bytes(&path.display().to_string(), &text::read(path)?, read)
}

/// The same, given the contents of the file `name`.
pub(super) fn read_bytes<T>(
    name: &str,
    bytes: &[u8],
    read: impl FnOnce(&Value<'_>) -> Result<T, Error>,
) -> Result<T, Error> {
    let text = text::decode(bytes).map_err(|fault| Error::Input(format!("{name}: {fault}")))?;
    let mut line_starts = vec![0];
    line_starts.extend(text.text.match_indices('\n').map(|(at, _)| at + 1));
    let source = Source::File { name, text: &text, line_starts };
    let table = DeTable::parse(&text.text).map_err(|error| source.syntax_error(&text, &error))?;
    read_root(&source, table.into_inner(), read)
}

/// Reads `pairs` of a key and a value with `read`, as if they were a table. Errors put `flag` before the key.
pub(super) fn read_pairs<T>(
    flag: &'static str,
    pairs: &[(&str, &str)],
    read: impl FnOnce(&Value<'_>) -> Result<T, Error>,
) -> Result<T, Error> {
    let source = Source::Arguments { flag };
    let mut table = DeTable::new();
    for &(key, value) in pairs {
        let value = Spanned::new(0..0, DeValue::String(value.into()));
        let earlier = table.insert(Spanned::new(0..0, key.into()), value);
        if earlier.is_some() {
            return Err(source.place(0, key).error(GIVEN_TWICE));
        }
    }
    read_root(&source, table, read)
}

/// The same for the keys of a request, whose values may be lists and tables.
pub(super) fn read_json<T>(
    keys: &serde_json::Map<String, serde_json::Value>,
    read: impl FnOnce(&Value<'_>) -> Result<T, Error>,
) -> Result<T, Error> {
    read_root(&Source::Arguments { flag: "" }, table_of_json(keys), read)
}

fn table_of_json(keys: &serde_json::Map<String, serde_json::Value>) -> DeTable<'_> {
    keys.iter().map(|(key, value)| (Spanned::new(0..0, key.into()), of_json(value))).collect()
}

fn of_json(value: &serde_json::Value) -> Spanned<DeValue<'_>> {
    let value = match value {
        serde_json::Value::Object(keys) => DeValue::Table(table_of_json(keys)),
        serde_json::Value::Array(items) => DeValue::Array(items.iter().map(of_json).collect()),
        serde_json::Value::String(text) => DeValue::String(text.into()),
        scalar => DeValue::String(scalar.to_string().into()),
    };
    Spanned::new(0..0, value)
}

const GIVEN_TWICE: &str = "that key is given twice; keep one";

fn read_root<T>(
    source: &Source<'_>,
    table: DeTable<'_>,
    read: impl FnOnce(&Value<'_>) -> Result<T, Error>,
) -> Result<T, Error> {
    let root = Spanned::new(0..0, DeValue::Table(table));
    read(&Value { source, key: String::new(), value: &root })
}

/// A table whose keys are all known.
pub struct Table<'a> {
    whole: Value<'a>,
    entries: Vec<(&'static str, Value<'a>)>,
}

impl<'a> Table<'a> {
    pub fn get(&self, key: &str) -> Option<&Value<'a>> {
        self.entries.iter().find(|(name, _)| *name == key).map(|(_, value)| value)
    }

    /// Reads `key`, if it is there.
    pub fn read<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Value<'a>) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        self.get(key).map(read).transpose()
    }

    /// Replaces the default in `field` with the value of `key`, if it is there.
    pub fn set<T, Field: From<T>>(
        &self,
        field: &mut Field,
        key: &str,
        read: impl FnOnce(&Value<'a>) -> Result<T, Error>,
    ) -> Result<(), Error> {
        if let Some(value) = self.read(key, read)? {
            *field = value.into();
        }
        Ok(())
    }

    /// The same table, as if it did not have these `keys`.
    pub(super) fn without(&self, keys: &[&str]) -> Self {
        let entries = self.entries.iter().filter(|(name, _)| !keys.contains(name)).cloned();
        Self { whole: self.whole.clone(), entries: entries.collect() }
    }

    pub fn has(&self, key: &str) -> bool {
        self.get(key).is_some()
    }

    /// The items under `key`, or none if it is not there.
    pub fn list(&self, key: &str) -> Vec<Value<'a>> {
        self.get(key).map(Value::list).unwrap_or_default()
    }

    pub fn require(&self, key: &str, example: &str) -> Result<&Value<'a>, Error> {
        let missing =
            || self.place(key).error(format!("it is missing; add a line like `{key} = {example}`"));
        self.get(key).ok_or_else(missing)
    }

    /// The place of `key`, or of this table if the key is left at its default.
    pub fn place(&self, key: &str) -> SourceLocation {
        match self.get(key) {
            Some(value) => value.place(),
            None => self.whole.source.place(self.whole.offset(), &self.whole.child_key(key)),
        }
    }

    /// Puts a place to a finding of the data plane's about one of this table's keys.
    pub fn locate(&self, finding: &ConfigError) -> String {
        self.place(finding.key).say(&finding.message)
    }
}

#[derive(Clone)]
pub struct Value<'a> {
    source: &'a Source<'a>,
    /// The dotted path from the root.
    key: String,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Value<'a> {
    fn offset(&self) -> usize {
        self.value.span().start
    }

    fn child_key(&self, key: &str) -> String {
        if self.key.is_empty() { key.to_owned() } else { format!("{}.{key}", self.key) }
    }

    pub fn place(&self) -> SourceLocation {
        self.source.place(self.offset(), &self.key)
    }

    pub fn error(&self, message: impl fmt::Display) -> Error {
        self.place().error(message)
    }

    fn mistyped(&self, expected: &str) -> Error {
        self.error(format!(
            "found a value of type {}; write {expected}",
            self.value.get_ref().type_str()
        ))
    }

    pub fn table(&self, known: &[&'static str]) -> Result<Table<'a>, Error> {
        let table = self.value.get_ref().as_table();
        let table = table
            .ok_or_else(|| self.mistyped(&format!("a table, like `{} = {{ ... }}`", self.key)))?;
        let mut entries: Vec<(&'static str, Value<'a>)> = Vec::with_capacity(table.len());
        for (key, value) in table {
            let child = Self { source: self.source, key: self.child_key(key.get_ref()), value };
            let plain = key.get_ref().trim().to_ascii_lowercase().replace('-', "_");
            let Some(&name) = known.iter().find(|&&name| name == plain) else {
                let advice = suggest(&plain, known.iter().copied());
                return Err(self
                    .source
                    .place(key.span().start, &child.key)
                    .error(format!("unknown key; {advice}")));
            };
            if let Some((_, first)) = entries.iter().find(|(other, _)| *other == name) {
                return Err(match self.source.line(first.offset()) {
                    Some(line) => child.error(format!(
                        "line {line} spells the same key another way; write `{name}` in both"
                    )),
                    None => child.error(GIVEN_TWICE),
                });
            }
            entries.push((name, child));
        }
        Ok(Table { whole: self.clone(), entries })
    }

    /// The value under this table's first key that contains `part`, known or not.
    pub fn key_with(&self, part: &str) -> Option<Self> {
        let mut entries = self.value.get_ref().as_table()?.iter();
        let (key, value) =
            entries.find(|(key, _)| key.get_ref().to_ascii_lowercase().contains(part))?;
        Some(Self { source: self.source, key: self.child_key(key.get_ref()), value })
    }

    /// The items of a list. A single value reads as a list of one.
    pub fn list(&self) -> Vec<Self> {
        match self.value.get_ref().as_array() {
            Some(items) => items.iter().map(|value| Self { value, ..self.clone() }).collect(),
            None => vec![self.clone()],
        }
    }

    /// Free text, such as a name.
    pub fn text(&self) -> Result<&'a str, Error> {
        let text =
            self.value.get_ref().as_str().ok_or_else(|| self.mistyped("text in double quotes"))?;
        if self.source.is_guessed() && !text.is_ascii() {
            return Err(self.error(format!(
                "the file is not UTF-8, so {text:?} is only a guess at its code page; save it as UTF-8"
            )));
        }
        Ok(text.trim())
    }

    /// A string, or a number in decimal.
    pub fn word(&self) -> Result<Cow<'a, str>, Error> {
        match self.value.get_ref() {
            DeValue::String(text) => Ok(text.trim().into()),
            DeValue::Float(number) => Ok(number.as_str().into()),
            DeValue::Integer(number) => match i128::from_str_radix(number.as_str(), number.radix())
            {
                Ok(number) => Ok(number.to_string().into()),
                Err(_) => Ok(number.as_str().into()),
            },
            DeValue::Boolean(value) => Ok(value.to_string().into()),
            _ => Err(self.mistyped("a single value")),
        }
    }

    pub fn parse<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, Error> {
        parse(&self.word()?).map_err(|message| self.error(message))
    }

    pub fn time(&self) -> Result<Nanos, Error> {
        self.parse(units::time)
    }

    pub fn integer(&self, range: RangeInclusive<u32>) -> Result<u32, Error> {
        self.parse(|word| {
            word.parse().ok().filter(|number| range.contains(number)).ok_or_else(|| {
                format!(
                    "{word:?} does not fit; use a whole number from {} to {}",
                    range.start(),
                    range.end()
                )
            })
        })
    }

    /// A whole number whose range the data plane checks.
    pub fn count(&self) -> Result<u32, Error> {
        self.integer(0..=u32::MAX)
    }

    pub fn number(&self) -> Result<f64, Error> {
        self.parse(|word| {
            word.parse().map_err(|_| format!("{word:?} is not a number; write it like 0.15"))
        })
    }

    /// A percentage, or a fraction from 0 to 1.
    pub fn fraction(&self) -> Result<f64, Error> {
        self.parse(|word| match word.parse::<f64>() {
            Ok(fraction) if (0.0..=1.0).contains(&fraction) => Ok(fraction),
            _ => units::percent(word),
        })
    }

    pub fn boolean(&self) -> Result<bool, Error> {
        self.choice(&[true, false], |value| if value { "true" } else { "false" })
    }

    pub fn choice<T: Copy>(&self, all: &[T], name: fn(T) -> &'static str) -> Result<T, Error> {
        self.parse(|word| choose(word, all, name))
    }
}
