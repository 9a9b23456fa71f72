//! A script's variables, as far as their values are certain without running it.
//!
//! In a loop or a function, that depends on what comes later too, so a script is read twice. The first reading only finds the `Writes`.

use std::collections::HashMap;

use super::flow::Flow;

/// Commands that may set any variable that they name.
const SETTERS: &[&str] = &[
    "read", "let", "unset", "getopts", "for", "select", "declare", "typeset", "printf", "mapfile",
];
/// Those that may set any variable at all.
const INCLUDERS: &[&str] = &[".", "source", "eval"];

/// How a whole script sets one variable.
#[derive(Debug, Clone, Copy)]
enum Written {
    /// By so many plain assignments, all in one block.
    InBlock {
        block: usize,
        count: usize,
    },
    Otherwise,
}

#[derive(Default)]
pub(super) struct Writes(HashMap<String, Written>);

pub(super) enum Lookup<'a> {
    Value(&'a str),
    Unset,
    /// Only a running shell could tell.
    Unknown,
}

#[derive(Default)]
pub(super) struct Variables {
    values: HashMap<String, String>,
    /// Those of the last reading, and of this one so far.
    all_writes: Writes,
    pub(super) writes: Writes,
    has_included: bool,
}

pub(super) fn is_in_name(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

impl Variables {
    pub(super) fn new(all_writes: Writes) -> Self {
        Self { all_writes, ..Self::default() }
    }

    pub(super) fn look_up(&self, name: &str, flow: &Flow) -> Lookup<'_> {
        let value = self.values.get(name);
        let writes = if flow.is_repeated() { &self.all_writes } else { &self.writes };
        let is_certain = match writes.0.get(name) {
            None => true,
            Some(&Written::InBlock { block, count }) if value.is_some() => {
                flow.is_within(block) && (count == 1 || !flow.is_repeated())
            }
            Some(Written::InBlock { block, .. }) => flow.is_within(*block) && !flow.is_repeated(),
            Some(Written::Otherwise) => false,
        };
        match value {
            Some(value) if is_certain => Lookup::Value(value),
            None if is_certain && !self.has_included => Lookup::Unset,
            _ => Lookup::Unknown,
        }
    }

    /// The value that it was given last, whether or not that assignment ran.
    pub(super) fn last_value(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str)
    }

    pub(super) fn assign(&mut self, name: &str, value: &str, flow: &Flow) {
        self.values.insert(name.to_owned(), value.to_owned());
        let block = flow.block();
        let written = match self.writes.0.get(name) {
            None => Written::InBlock { block, count: 1 },
            Some(&Written::InBlock { block: earlier, count }) if earlier == block => {
                Written::InBlock { block, count: count + 1 }
            }
            Some(_) => Written::Otherwise,
        };
        self.writes.0.insert(name.to_owned(), written);
    }

    /// Each variable that `text` names may have any value.
    pub(super) fn distrust(&mut self, text: &str) {
        for name in text.split(|character| !is_in_name(character)).filter(|name| !name.is_empty()) {
            self.writes.0.insert(name.to_owned(), Written::Otherwise);
        }
    }

    /// Notes what a command with these `words` may set, other than by a plain assignment.
    pub(super) fn note_command(&mut self, words: &[&str]) {
        let Some(&first) = words.first() else { return };
        if SETTERS.contains(&first) || first.starts_with("((") || first.contains('=') {
            self.distrust(&words.join(" "));
        }
        if INCLUDERS.contains(&first) {
            self.values.clear();
            self.has_included = true;
        }
    }
}
