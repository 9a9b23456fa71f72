//! Reads a `tc` script, so that it means the same queue and link on Twolane as on Linux.
//!
//! ```text
//! text -> shell -> commands ---> hierarchy ---> dualpi2 | flow_queues, link and netem
//!         words    statements    the port's     their options
//!                                own
//! ```
//!
//! Whatever does not reach the port gets a warning, but for comments and statistics.

mod classes;
mod commands;
mod dualpi2;
mod flow_queues;
mod hierarchy;
mod link;
mod netem;
mod shell;
mod statements;
mod units;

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
struct Notes {
    /// A script of one line needs no numbers.
    has_lines: bool,
    /// Each with its line, or with zero.
    warnings: Vec<(usize, String)>,
}

impl Notes {
    fn at(&self, line: usize, message: impl Display) -> String {
        if self.has_lines { format!("line {line}: {message}") } else { message.to_string() }
    }

    fn add(&mut self, line: usize, message: impl Display) {
        self.warnings.push((line, self.at(line, message)));
    }

    fn add_general(&mut self, message: impl Display) {
        self.warnings.push((0, message.to_string()));
    }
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
        wants_classes: bool,
        port: &mut PortConfig,
    ) -> Result<Self, String> {
        Self::read(text, names, own, wants_classes, port).map_err(|error| printable(&error))
    }

    fn read(
        text: &str,
        names: &[&str],
        own: OwnSettings,
        wants_classes: bool,
        port: &mut PortConfig,
    ) -> Result<Self, String> {
        let mut notes = Notes { has_lines: text.contains('\n'), warnings: Vec::new() };
        let script = shell::read(text)?;
        let statements = commands::read(&script.commands, &mut notes)?;
        let is_empty = statements.is_empty() && notes.warnings.is_empty();
        for (line, name) in &script.reassigned {
            notes.add(*line, format!("{name:.40} gets another value, which counts from here on whatever a condition says"));
        }
        let path = hierarchy::path(statements, names, wants_classes, &mut notes)?;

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

        notes.warnings.sort_by_key(|&(line, _)| line);
        let warnings = notes.warnings.iter().map(|(_, warning)| printable(warning)).collect();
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

    let mut notes = Notes { has_lines: false, warnings: Vec::new() };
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
    Ok(NetemLine {
        sets_rate,
        warnings: notes.warnings.iter().map(|(_, warning)| printable(warning)).collect(),
    })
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
