//! One qdisc or class of a script: where it is, its kind and its options.

use std::fmt;

use super::Notes;
use super::flow::Branch;

/// The kind of a filter that sends all traffic to the class of its `id`.
pub(super) const MATCH_ALL: &str = "match all";
pub(super) const STAB_OPTIONS: &[&str] = &["overhead", "linklayer", "mpu", "mtu", "tsize"];

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verb {
    #[default]
    Add,
    /// `change` or `replace`, which keep the options that they do not name.
    Change,
    Delete,
    /// `tc` has printed it.
    Shown,
}

/// A qdisc's handle, whose minor is empty, or a class's ID. They stay text, since a variable may be in them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Handle {
    pub(super) major: String,
    pub(super) minor: String,
}

impl Handle {
    pub(super) fn parse(word: &str) -> Self {
        let (major, minor) = word.split_once(':').unwrap_or((word, ""));
        Self { major: Self::number(major), minor: Self::number(minor) }
    }

    /// One spelling for each hexadecimal number.
    pub(super) fn number(word: &str) -> String {
        word.trim_start_matches("0x").trim_start_matches('0').to_owned()
    }
}

impl fmt::Display for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.24}:{:.24}", self.major, self.minor)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Device {
    pub(super) name: String,
    pub(super) namespace: Option<String>,
}

#[derive(Debug, Default, Clone)]
pub(super) struct Statement {
    pub(super) line: usize,
    pub(super) branch: Branch,
    /// Whether it is a whole `tc` command.
    pub(super) is_command: bool,
    pub(super) verb: Verb,
    pub(super) is_class: bool,
    /// One without a device is of any.
    pub(super) device: Option<Device>,
    /// `None` at the root.
    pub(super) parent: Option<Handle>,
    pub(super) id: Option<Handle>,
    pub(super) kind: String,
    pub(super) options: Vec<String>,
    /// Each option of its size table, with its value.
    pub(super) stab: Vec<(String, String)>,
    /// The class that a filter of this qdisc sends all traffic to.
    pub(super) class_of_all: Option<Handle>,
}

impl Statement {
    /// A netem at the root, with these `options`.
    pub(super) fn of_netem(options: &[&str]) -> Self {
        let options = options.iter().map(|&word| word.to_owned()).collect();
        Self { line: 1, kind: "netem".into(), options, ..Self::default() }
    }
}

/// The words of one statement, after its `qdisc` or `class` and its verb.
pub(super) struct Draft {
    pub(super) statement: Statement,
    pub(super) words: Vec<String>,
    /// Whether it is options alone, which are then those of dualpi2.
    pub(super) is_bare: bool,
}

impl Draft {
    /// Sorts its words into those that place it, its kind and that kind's options.
    pub(super) fn finish(self, notes: &mut Notes) -> Result<Statement, String> {
        let Self { mut statement, words, is_bare } = self;
        let line = statement.line;
        let has_dualpi2 = words.windows(2).any(|pair| pair[0] != "dev" && pair[1] == "dualpi2");
        if is_bare {
            statement.kind = "dualpi2".into();
        }
        let mut words = words.into_iter().peekable();
        while let Some(word) = words.next() {
            let mut value = || {
                words
                    .next()
                    .ok_or_else(|| format!("line {line}: {word}: its value is missing; add one"))
            };
            match word.as_str() {
                "dev" => {
                    let namespace = statement.device.take().and_then(|device| device.namespace);
                    statement.device = Some(Device { name: value()?, namespace });
                }
                "parent" => {
                    statement.parent = Some(value()?)
                        .filter(|word| word != "root")
                        .map(|word| Handle::parse(&word))
                }
                "handle" | "classid" => statement.id = Some(Handle::parse(&value()?)),
                "refcnt" | "leaf" => drop(value()?),
                "root" | "offloaded" => {}
                // A `tc` that is older than the qdisc prints `[Unknown qdisc, optlen=104]`.
                "[unknown" => {
                    let _kind_and_length = words.nth(1);
                    notes.add(line, "this `tc` cannot print the qdisc's options, so they are unknown, and the port gets Linux's defaults");
                }
                "stab" => {
                    while let Some(option) =
                        words.next_if(|word| STAB_OPTIONS.contains(&word.as_str()))
                    {
                        statement.stab.push((option, words.next().unwrap_or_default()));
                    }
                }
                // What `tc` prints has the handle after the kind.
                _ if word.ends_with(':')
                    || statement.verb == Verb::Shown
                        && word.contains(':')
                        && statement.id.is_none() =>
                {
                    statement.id = Some(Handle::parse(&word));
                }
                _ if !statement.kind.is_empty() => statement.options.push(word),
                "estimator" | "est" => {
                    let _interval_and_time_constant = words.nth(1);
                    notes.add(line, "estimator: it is passed over; `twolane stats` has the rates");
                }
                _ if has_dualpi2 && word != "dualpi2" => {
                    notes.add(line, format!("{word:.40?} is passed over"))
                }
                _ => statement.kind = word,
            }
        }
        if statement.kind.is_empty() && statement.verb != Verb::Delete {
            return Err(format!(
                "line {line}: it names no kind of qdisc; add one, such as `dualpi2`"
            ));
        }
        statement.device.take_if(|device| device.name.is_empty());
        // A class's ID may leave its major to its parent's.
        if let (Some(id), Some(parent), true) =
            (&mut statement.id, &statement.parent, statement.is_class)
            && id.major.is_empty()
        {
            id.major.clone_from(&parent.major);
        }
        Ok(statement)
    }
}
