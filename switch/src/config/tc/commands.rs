//! From a script's commands to the qdiscs and classes that they speak of.
//!
//! A statement is a `tc` command, a line of a batch file, an entry of what `tc ... show` prints, or just
//! a qdisc's options. Any of them may go on over further lines, with or without a backslash.

use super::flow::Branch;
use super::shell::Command;
use super::statements::{Device, Draft, MATCH_ALL, STAB_OPTIONS, Statement, Verb};
use super::{Notes, dualpi2, filters, flow_queues, link};

const MAX_STATEMENTS: usize = 1000;
/// The kinds that Twolane takes anything from.
const KINDS: &[&str] = &["dualpi2", "fq_codel", "cake", "cake_mq", "htb", "tbf", "netem"];
/// The words that place a qdisc, and may start a statement that has lost its `tc qdisc add`.
const PLACES: &[&str] = &["dev", "root", "parent", "handle", "stab"];
/// These do not run their arguments.
const INERT: &[&str] =
    &["echo", "printf", "logger", ":", "true", "false", "[", "[[", "for", "select"];

/// Where a command says `qdisc`, `class` or `filter`, and which of them.
fn object_of(words: &[String]) -> Option<(usize, &'static str)> {
    const OBJECTS: [&str; 3] = ["qdisc", "class", "filter"];
    if INERT.contains(&words[0].as_str()) {
        return None;
    }
    // It may have a path, or a prompt without a space, before it.
    let is_tc =
        |word: &String| word == "${tc}" || word.rsplit(['/', '$', '#']).next() == Some("tc");
    let tc = words.iter().position(is_tc);
    words.iter().enumerate().find_map(|(at, word)| {
        // `tc` takes any start of a word for all of it.
        let follows_tc = tc.is_some_and(|tc| tc < at) && !takes_a_name(&words[at - 1]);
        let object = OBJECTS
            .into_iter()
            .find(|object| word == object || follows_tc && object.starts_with(word.as_str()))?;
        let has_verb = words.get(at + 1).is_some_and(|next| verb_of(next).is_some());
        (at == 0 || follows_tc || has_verb).then_some((at, object))
    })
}

fn takes_a_name(flag: &str) -> bool {
    ["-n", "-net", "-netns"].contains(&flag)
}

fn verb_of(word: &str) -> Option<Verb> {
    let verbs = [
        ("add", Verb::Add),
        ("link", Verb::Add),
        ("change", Verb::Change),
        ("replace", Verb::Change),
        ("delete", Verb::Delete),
    ];
    let (_, verb) = verbs
        .into_iter()
        .find(|(name, _)| name.starts_with(word) && word != "l" && word != "li")?;
    Some(verb)
}

/// The name after `ip netns exec` or `tc -n`.
fn namespace_in(words: &[String]) -> Option<String> {
    let pair = words.windows(2).find(|pair| pair[0] == "exec" || takes_a_name(&pair[0]))?;
    Some(pair[1].clone())
}

fn is_option(word: &str) -> bool {
    word.starts_with(|first: char| first.is_ascii_digit())
        || dualpi2::is_option(word)
        || flow_queues::is_option(word)
        || link::is_option(word)
}

#[derive(Default)]
struct Grouper {
    drafts: Vec<Draft>,
    /// That of the command which is being read.
    branch: Branch,
    /// Whether the lines that follow are `tc -s`'s figures.
    is_in_statistics: bool,
    /// Whether they may belong to the last draft.
    is_open: bool,
    /// That of the last `tc ... show dev`, whose output leaves it out.
    listed_device: Option<Device>,
}

impl Grouper {
    fn start(&mut self, line: usize, verb: Verb, words: &[String]) -> &mut Draft {
        let statement = Statement { line, verb, branch: self.branch, ..Statement::default() };
        self.is_open = true;
        self.is_in_statistics = false;
        self.drafts.push(Draft { statement, words: words.to_vec(), is_bare: false });
        let last = self.drafts.len() - 1;
        &mut self.drafts[last]
    }

    fn has_open_filter(&self) -> bool {
        self.is_open && self.drafts.last().is_some_and(|last| last.statement.kind == MATCH_ALL)
    }

    /// Takes out the filters that have just ended, unless they match all.
    fn drop_idle_filters(&mut self, notes: &mut Notes) {
        let end = self.drafts.len() - usize::from(self.has_open_filter());
        let is_idle = |draft: &mut Draft| {
            draft.statement.kind == MATCH_ALL && filters::class_of_all(&draft.words).is_none()
        };
        let idle = self.drafts.extract_if(end.saturating_sub(2)..end, is_idle);
        notes.filters.extend(idle.map(|draft| draft.statement.line));
    }

    /// A command whose word number `at` is `object`.
    fn take_tc(
        &mut self,
        line: usize,
        words: &[String],
        at: usize,
        object: &str,
        notes: &mut Notes,
    ) {
        let namespace = namespace_in(&words[..at]);
        let rest = &words[at + 1..];
        // A manual page writes `tc qdisc ... dualpi2`.
        let verb = rest.first().and_then(|word| {
            verb_of(word).or(["...", "…"].contains(&word.as_str()).then_some(Verb::Add))
        });
        self.is_open = false;
        if object == "filter" && (at == 0 || verb.is_some_and(|verb| verb != Verb::Delete)) {
            let device = if verb.is_some() {
                Some(Device { name: String::new(), namespace })
            } else {
                self.listed_device.clone()
            };
            let draft = self.start(line, Verb::Add, &rest[usize::from(verb.is_some())..]);
            draft.statement.kind = MATCH_ALL.into();
            draft.statement.device = device;
        } else if object == "filter" && verb.is_some() {
            notes.filters.push(line);
        } else if let Some(verb) = verb {
            let draft = self.start(line, verb, &rest[1..]);
            draft.statement.is_command = true;
            draft.statement.is_class = object == "class";
            draft.statement.device = Some(Device { name: String::new(), namespace });
        } else if at == 0 {
            let device = self.listed_device.clone();
            let draft = self.start(line, Verb::Shown, rest);
            draft.statement.is_class = object == "class";
            draft.statement.device = device;
        } else {
            let name = rest.windows(2).find(|pair| pair[0] == "dev").map(|pair| pair[1].clone());
            self.listed_device = name.map(|name| Device { name, namespace });
        }
    }

    /// Any other command. `has_tc` tells whether the script is more than options.
    fn take_other(&mut self, line: usize, words: &[String], has_tc: bool, notes: &mut Notes) {
        let first = words[0].as_str();
        let has_kind = |words: &[String]| words.iter().any(|word| KINDS.contains(&word.as_str()));
        let is_foreign = INERT.contains(&first);
        let is_placing = PLACES.contains(&first);
        let names_kind = KINDS.contains(&first)
            || !has_tc && !is_foreign && words.iter().any(|word| word == "dualpi2");
        let is_first = self.drafts.is_empty();
        let open = self
            .drafts
            .last_mut()
            .filter(|last| self.is_open && last.statement.branch == self.branch);
        match open {
            Some(open)
                if open.statement.kind == MATCH_ALL
                    && ["match", "action", "police", "flowid"].contains(&first) =>
            {
                open.words.extend_from_slice(words)
            }
            Some(open) if (names_kind || is_placing) && !has_kind(&open.words) => {
                open.words.extend_from_slice(words)
            }
            _ if names_kind || is_placing && has_kind(words) => {
                self.start(line, Verb::Add, words);
            }
            // `tc -d` prints a size table on a line of its own.
            Some(open)
                if open.statement.verb == Verb::Shown
                    && STAB_OPTIONS.contains(&first)
                    && !open.words.iter().any(|word| word == "cake") =>
            {
                open.words.push("stab".into());
                open.words.extend_from_slice(words);
            }
            Some(open) if is_placing || is_option(first) || !has_tc => {
                open.words.extend_from_slice(words)
            }
            None if !has_tc || is_option(first) && is_first => {
                self.start(line, Verb::Add, words).is_bare = true
            }
            _ => notes.other_lines.push(line),
        }
    }
}

/// Pasting may have joined a command, the entries that it printed, and the statistics after each.
fn entries(words: &[String]) -> impl Iterator<Item = &[String]> {
    let mut has_qdisc = false;
    words.chunk_by(move |word, next| {
        has_qdisc |= word == "qdisc";
        next != "sent" && !(next == "qdisc" && has_qdisc)
    })
}

pub(super) fn read(commands: &[Command], notes: &mut Notes) -> Result<Vec<Statement>, String> {
    let has_tc = commands.iter().any(|command| object_of(&command.words).is_some());
    let mut grouper = Grouper::default();
    for Command { line, words, branch } in commands {
        grouper.branch = *branch;
        if !has_tc && words[0] == "config" {
            let fault = "this is a UCI file of OpenWrt, such as SQM's, and no script; give what `tc -d qdisc show` prints on that router";
            return Err(notes.at(*line, fault));
        }
        for words in entries(words) {
            let first = words[0].as_str();
            let is_prompt = first.ends_with(['$', '#']);
            grouper.is_in_statistics &=
                !is_prompt && !KINDS.contains(&first) && !PLACES.contains(&first);
            if let Some((at, object)) = object_of(words) {
                if words.iter().any(|word| word.contains([';', '|']) || word.contains("&&")) {
                    return Err(notes.uncertain(*line, "another shell runs these commands"));
                }
                grouper.take_tc(*line, words, at, object, notes);
            } else if first == "sent" && words.get(2).is_some_and(|unit| unit == "bytes") {
                grouper.is_in_statistics = true;
                grouper.is_open = false;
            } else if !grouper.is_in_statistics {
                grouper.take_other(*line, words, has_tc, notes);
            }
            grouper.drop_idle_filters(notes);
            if grouper.drafts.len() > MAX_STATEMENTS + usize::from(grouper.has_open_filter()) {
                return Err(format!(
                    "there may be {MAX_STATEMENTS} qdiscs and classes; keep one device's lines"
                ));
            }
        }
    }
    grouper.is_open = false;
    grouper.drop_idle_filters(notes);
    let finish = |draft: Draft| {
        if draft.statement.kind == MATCH_ALL {
            Ok(finish_filter(draft))
        } else {
            draft.finish(notes)
        }
    };
    grouper.drafts.into_iter().map(finish).collect()
}

fn finish_filter(Draft { mut statement, words, .. }: Draft) -> Statement {
    statement.id = filters::class_of_all(&words);
    if let Some(pair) = words.windows(2).find(|pair| pair[0] == "dev") {
        let namespace = statement.device.and_then(|device| device.namespace);
        statement.device = Some(Device { name: pair[1].clone(), namespace });
    }
    statement.device.take_if(|device| device.name.is_empty());
    statement
}
