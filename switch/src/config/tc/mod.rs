//! Reads a `tc` script, so that it means the same queue and link on Twolane as on Linux.
//!
//! ```text
//! text -> json -> shell -> commands ---> effect -> hierarchy ---> dualpi2 | flow_queues, link and netem
//!         text    words    statements    in order  the port's     their options
//!                                                  own
//! ```
//!
//! What `tc` prints is read completely. A script is read where its outcome is certain, and is otherwise refused.
//! Whatever does not reach the port gets a warning, but for comments and statistics.

mod classes;
mod commands;
mod dualpi2;
mod effect;
mod filters;
mod flow;
mod flow_queues;
mod hierarchy;
mod json;
mod link;
mod netem;
mod shell;
mod statements;
mod units;
mod variables;

use std::fmt::Display;

use pipelines::{Aqm, Limit, Nanos, PortConfig, QueueConfig};

pub(super) use self::classes::TcClasses;
pub use self::link::OwnSettings;
use self::link::{Link, LinkReader};
pub(crate) use self::netem::NO_LIMIT as NO_NETEM_LIMIT;
use self::statements::{Statement, Verb};
use crate::util::text::printable;

/// An option, and the keys of `[port.queue]` that set the same thing.
type OptionKeys = (&'static str, &'static [&'static str]);

/// A qdisc whose options have been read.
struct Queue {
    config: QueueConfig,
    options: Vec<OptionKeys>,
    warnings: Vec<String>,
}

impl Queue {
    fn new(config: QueueConfig) -> Self {
        Self { config, options: Vec::new(), warnings: Vec::new() }
    }
}

/// A script's warnings.
#[derive(Default)]
struct Notes {
    /// A script of one line needs no numbers.
    has_lines: bool,
    /// Each with its line, or with zero.
    warnings: Vec<(usize, String)>,
    /// The lines of the filters that are passed over, and of all that is no `tc`. Each kind gets one warning.
    filters: Vec<usize>,
    other_lines: Vec<usize>,
}

/// Like `lines 2, 3, 4 and 57 more`.
fn list_of(lines: &[usize]) -> String {
    let mut lines = lines.to_vec();
    lines.dedup();
    let first: Vec<String> = lines.iter().take(3).map(usize::to_string).collect();
    match lines.len() {
        1 => format!("line {}", first[0]),
        2 | 3 => format!("lines {}", first.join(", ")),
        count => format!("lines {} and {} more", first.join(", "), count - 3),
    }
}

impl Notes {
    fn at(&self, line: usize, message: impl Display) -> String {
        if self.has_lines { format!("line {line}: {message}") } else { message.to_string() }
    }

    fn add(&mut self, line: usize, message: impl Display) {
        self.warnings.push((line, self.at(line, message)));
    }

    /// The refusal of a script whose outcome is not certain.
    fn uncertain(&self, line: usize, why: impl Display) -> String {
        let remedy = "run it on Linux, and give what `tc -d qdisc show dev DEV` and `tc class show dev DEV` print";
        format!("line {line}: {why}; {remedy}")
    }

    fn is_empty(&self) -> bool {
        self.warnings.is_empty() && self.filters.is_empty() && self.other_lines.is_empty()
    }

    /// Those about the queue and the link come first.
    fn into_warnings(mut self) -> Vec<String> {
        self.warnings.sort_by_key(|&(line, _)| line);
        let of_kinds = [
            (self.filters, "a filter is passed over; to steer or drop packets, write a [[table]]"),
            (self.other_lines, "what is no `tc qdisc` or `tc class` command is passed over"),
        ];
        let of_kinds = of_kinds.iter().filter(|(lines, _)| !lines.is_empty());
        let of_kinds = of_kinds.map(|(lines, warning)| format!("{}: {warning}", list_of(lines)));
        self.warnings.iter().map(|(_, warning)| printable(warning)).chain(of_kinds).collect()
    }

    fn add_general(&mut self, message: impl Display) {
        self.warnings.push((0, message.to_string()));
    }
}

/// What a port takes from a script, beside its queue and its link.
#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub(super) classes: bool,
    /// A FIFO yields to an AQM that the config names.
    pub(super) fifo: bool,
}

/// A script that has been read.
pub(super) struct TcScript {
    /// With Linux's defaults for what the script leaves out.
    pub(super) queue: QueueConfig,
    options: Vec<OptionKeys>,
    /// Whether it has given the port its rate.
    pub(super) sets_rate: bool,
    pub(super) classes: TcClasses,
    pub(super) warnings: Vec<String>,
}

impl TcScript {
    /// The option that sets what the native `key` does, if the script has one.
    pub(super) fn option_for(&self, key: &str) -> Option<&'static str> {
        self.options.iter().find(|(_, keys)| keys.contains(&key)).map(|&(option, _)| option)
    }

    /// `text` is a qdisc's options alone, `tc` commands, or what `tc ... show` prints. It gives `port`,
    /// which goes by these `names`, the link's settings that it does not have of its `own`.
    pub(super) fn parse(
        text: &str,
        names: &[&str],
        own: OwnSettings,
        wanted: Wanted,
        port: &mut PortConfig,
    ) -> Result<Self, String> {
        Self::read(text, names, own, wanted, port).map_err(|error| printable(&error))
    }

    fn read(
        text: &str,
        names: &[&str],
        own: OwnSettings,
        wanted: Wanted,
        port: &mut PortConfig,
    ) -> Result<Self, String> {
        let mut notes = Notes { has_lines: text.contains('\n'), ..Notes::default() };
        let script = shell::read(&json::to_text(text, &mut notes)?)?;
        if let Some(line) = script.hidden_command {
            return Err(
                notes.uncertain(line, "it may run `tc` commands that only a shell could tell")
            );
        }
        let statements = commands::read(&script.commands, &mut notes)?;
        let is_empty = statements.is_empty() && notes.is_empty();
        let path = hierarchy::path(statements, names, wanted.classes, &mut notes)?;

        let has_classes = !path.classes.others.is_empty();
        let mut reader = LinkReader {
            link: Link::default(),
            own,
            has_classes,
            emulated: &mut port.link,
            notes: &mut notes,
        };
        reader.read(&path.statements)?;
        let mut link = reader.link;
        link.lacks_parent = path.lacks_parent;
        let queue = match path.statements.first() {
            Some(statement) if statement.is_queue() => {
                read_queue(statement, &mut link, &mut notes)?
            }
            Some(statement) if statement.is_fifo() && wanted.fifo => Queue::new(
                classes::fifo_of(statement).map_err(|fault| notes.at(statement.line, fault))?,
            ),
            None if !is_empty => {
                return Err("it has no dualpi2, fq_codel or cake, and no rate or delay; give the options of one".into());
            }
            _ => {
                if let Some(line) = script.commented_qdisc {
                    notes.add(line, "this qdisc is in a comment, so the port gets dualpi2 with Linux's defaults");
                } else if !is_empty {
                    notes.add_general("it has no dualpi2, fq_codel or cake, so the port gets dualpi2 with Linux's defaults");
                }
                dualpi2::read(&[])?
            }
        };
        let sets_rate = link.apply(port, own, &mut notes);

        let warnings = notes.into_warnings();
        Ok(Self {
            queue: queue.config,
            options: queue.options,
            sets_rate,
            classes: path.classes,
            warnings,
        })
    }
}

/// A netem line that has been read.
pub(super) struct NetemLine {
    /// Whether it has given the port its rate.
    pub(super) sets_rate: bool,
    pub(super) warnings: Vec<String>,
}

/// Gives `port` the options of one netem, in place of all that an earlier one gave it. `line` may be a
/// whole command.
pub(super) fn read_netem(
    line: &str,
    own: OwnSettings,
    port: &mut PortConfig,
) -> Result<NetemLine, String> {
    let lower = line.to_lowercase();
    let mut words: Vec<&str> = lower.split_whitespace().filter(|&word| word != "\\").collect();
    if words == ["none"] {
        words.clear();
    }
    if let Some(kind) = words.iter().position(|&word| word == "netem") {
        // What `tc` prints has the qdisc's place after its kind.
        let first = words[kind..].iter().position(|word| link::is_option(word));
        words.drain(..first.map_or(words.len(), |first| kind + first));
    }
    let is_netems = |word: &str| {
        ["delay", "latency", "rate"].contains(&word) || netem::Netem::OPTIONS.contains(&word)
    };
    if let Some(word) = words.first().filter(|word| !is_netems(word)) {
        return Err(format!(
            "{:.40?} is no option of netem; write it like \"delay 20ms 2ms loss 1%\"",
            printable(word)
        ));
    }

    let link = &mut port.link;
    netem::clear(link);
    link.limit = Some(netem::DEFAULT_LIMIT).filter(|_| !words.is_empty());
    if !own.delay {
        port.delay = Nanos::ZERO;
    }

    let mut notes = Notes::default();
    let mut reader = LinkReader {
        link: Link::default(),
        own,
        has_classes: false,
        emulated: &mut port.link,
        notes: &mut notes,
    };
    reader.read(&[Statement::of_netem(&words)]).map_err(|error| printable(&error))?;
    let link = reader.link;
    if let Some(fault) = link.faults.first() {
        return Err(printable(fault));
    }
    let sets_rate = link.apply(port, own, &mut notes);
    Ok(NetemLine { sets_rate, warnings: notes.into_warnings() })
}

/// Gives a dualpi2 that has no `memlimit` the one that Linux derives from its `limit`.
pub(super) fn derive_memlimit(queue: &mut QueueConfig) {
    if queue.aqm == Aqm::DualPi2 {
        queue.limit = Limit::Mtus(queue.limit_packets(None).clamp(1, 1 << 22) * 2);
    }
}

fn read_queue(statement: &Statement, link: &mut Link, notes: &mut Notes) -> Result<Queue, String> {
    let Statement { line, options, .. } = statement;
    let queue = match statement.kind.as_str() {
        "dualpi2" => dualpi2::read(options),
        "fq_codel" => flow_queues::read_fq_codel(options, statement.verb == Verb::Shown),
        _ => flow_queues::read_cake(options, *line, link),
    };
    let queue = queue.map_err(|error| notes.at(*line, error))?;
    for warning in &queue.warnings {
        notes.add(*line, warning);
    }
    Ok(queue)
}
