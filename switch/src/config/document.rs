//! Walks a TOML document so that every error can name its file, line and key.
//!
//! Keys and keywords are read without regard to letter case, and `-` in a key reads as `_`.

use std::borrow::Cow;
use std::fmt;
use std::ops::RangeInclusive;

use pipelines::{ConfigError, Nanos};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::units;
use crate::util::error::Error;
use crate::util::text::{Text, printable, suggest};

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

pub(super) struct Source<'a> {
    /// The file, or for text that was made from arguments, what goes before a key.
    name: Result<&'a str, &'static str>,
    text: &'a Text,
    line_starts: Vec<usize>,
}

impl<'a> Source<'a> {
    pub fn new(name: &'a str, text: &'a Text) -> Self {
        let ends = text.text.match_indices('\n').map(|(at, _)| at + 1);
        Self { name: Ok(name), text, line_starts: [0].into_iter().chain(ends).collect() }
    }

    pub fn of_arguments(text: &'a Text, flag: &'static str) -> Self {
        Self { name: Err(flag), ..Self::new("", text) }
    }

    fn line(&self, offset: usize) -> usize {
        self.line_starts.partition_point(|&start| start <= offset)
    }

    fn place(&self, offset: usize, key: &str) -> SourceLocation {
        SourceLocation(match (self.name, key) {
            (Ok(name), _) => format!("{name}:{}: {}", self.line(offset), printable(key)),
            (Err("--queue "), "aqm" | "tc") => format!("--{key}"),
            (Err(flag), _) => format!("{flag}{}", printable(key)),
        })
    }

    pub fn parse(&self) -> Result<Spanned<DeValue<'a>>, Error> {
        let table = DeTable::parse(&self.text.text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = self.text.text.lines().nth(self.line(offset) - 1).unwrap_or_default();
            let remedy = if self.text.guessed && !line.is_ascii() {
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
        })?;
        Ok(Spanned::new(0..0, DeValue::Table(table.into_inner())))
    }

    pub fn root(&'a self, value: &'a Spanned<DeValue<'a>>) -> Value<'a> {
        Value { source: self, key: String::new(), value }
    }
}

/// A table whose keys are all known.
pub struct Table<'a> {
    own: Value<'a>,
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
        self.read(key, read).map(|value| value.into_iter().for_each(|value| *field = value.into()))
    }

    pub fn require(&self, key: &str, example: &str) -> Result<&Value<'a>, Error> {
        let missing =
            || self.place(key).error(format!("it is missing; add a line like `{key} = {example}`"));
        self.get(key).ok_or_else(missing)
    }

    /// The place of `key`, or of this table if the key is left at its default.
    pub fn place(&self, key: &str) -> SourceLocation {
        let own = &self.own;
        self.get(key)
            .map_or_else(|| own.source.place(own.offset(), &own.child_key(key)), Value::place)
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

    pub fn line(&self) -> usize {
        self.source.line(self.offset())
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
                return Err(child.error(format!(
                    "line {} spells the same key another way; write `{name}` in both",
                    first.line()
                )));
            }
            entries.push((name, child));
        }
        Ok(Table { own: self.clone(), entries })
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
        if self.source.text.guessed && !text.is_ascii() {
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
            DeValue::Integer(number) => Ok(i128::from_str_radix(number.as_str(), number.radix())
                .map_or(number.as_str().into(), |number| number.to_string().into())),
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

/// The one of `all` that `word` names, in any letter case and with or without `-` and `_`.
///
/// # Errors
/// If it names none of them.
pub fn choose<T: Copy>(word: &str, all: &[T], name: fn(T) -> &'static str) -> Result<T, String> {
    let plain = |word: &str| word.to_ascii_lowercase().replace(['-', '_'], "");
    all.iter().copied().find(|&choice| plain(name(choice)) == plain(word)).ok_or_else(|| {
        format!("unknown value {word:?}; {}", suggest(word, all.iter().map(|&choice| name(choice))))
    })
}

/// Reads the TOML file at `path` with `read`.
///
/// # Errors
/// The first fault, with its line, key and remedy.
pub fn read_file<T>(
    path: &std::path::Path,
    read: impl FnOnce(&Value<'_>) -> Result<T, Error>,
) -> Result<T, Error> {
    let name = path.display().to_string();
    let text = crate::util::text::decode(&crate::util::text::read(path)?)
        .map_err(|fault| Error::Input(format!("{name}: {fault}")))?;
    let source = Source::new(&name, &text);
    read(&source.root(&source.parse()?))
}
