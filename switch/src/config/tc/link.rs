//! The rate, the delay and the framing that `htb`, `hfsc`, `tbf`, `netem` and `stab` give a port.

use pipelines::{Cells, Framing, LinkConfig, Nanos, PortConfig, Rate};

use super::Notes;
use super::netem::Netem;
use super::statements::{STAB_OPTIONS, Statement, Verb};
use super::units::{self, bytes, count, is_unset, time_or_zero};

/// The options of the three qdiscs. Each has the words up to the next as its values.
const OPTIONS: &[&str] = &[
    "rate",
    "ceil",
    "burst",
    "cburst",
    "buffer",
    "cbuffer",
    "maxburst",
    "cmaxburst",
    "prio",
    "quantum",
    "level",
    "default",
    "r2q",
    "direct_qlen",
    "direct_packets_stat",
    "ver",
    "offload",
    "limit",
    "latency",
    "lat",
    "peakrate",
    "minburst",
    "delay",
    "distribution",
    "loss",
    "drop",
    "corrupt",
    "duplicate",
    "reorder",
    "gap",
    "ecn",
    "slot",
    "seed",
    "packetoverhead",
    "cellsize",
    "celloverhead",
];

pub(super) fn is_option(word: &str) -> bool {
    OPTIONS.contains(&word) || STAB_OPTIONS.contains(&word)
}

/// Which of its link's settings a port has of its own. Those win over a script's.
#[derive(Debug, Default, Clone, Copy)]
pub struct OwnSettings {
    /// Even if that is `unshaped`.
    pub rate: bool,
    /// Even if that is zero.
    pub delay: bool,
    /// Any of `framing`, `overhead` and `mpu`.
    pub framing: bool,
}

#[derive(Default)]
pub(super) struct Link {
    /// The lowest on the queue's way out, and its line.
    rate: Option<(Rate, usize)>,
    delay: Option<Nanos>,
    pub(super) framing: Option<Framing>,
    /// The line of a qdisc whose parent may have a rate that the script does not give.
    pub(super) lacks_parent: Option<usize>,
    /// Why each option that has had no effect has not.
    pub(super) faults: Vec<String>,
}

/// Reads the statements on the way from a queue to its device, in that order.
pub(super) struct LinkReader<'a> {
    pub(super) link: Link,
    pub(super) own: OwnSettings,
    /// Whether the script's classes have been read, with the options that set them apart.
    pub(super) has_classes: bool,
    /// The port's, which gets netem's impairments.
    pub(super) emulated: &'a mut LinkConfig,
    pub(super) notes: &'a mut Notes,
}

impl Link {
    pub(super) fn has_rate(&self) -> bool {
        self.rate.is_some()
    }

    pub(super) fn limit_to(&mut self, rate: Rate, line: usize) {
        if self.rate.is_none_or(|(lowest, _)| rate < lowest) {
            self.rate = Some((rate, line));
        }
    }

    /// Gives `port` all that it does not have of its `own`. Returns whether that includes a rate.
    pub(super) fn apply(&self, port: &mut PortConfig, own: OwnSettings, notes: &mut Notes) -> bool {
        let mut sets_rate = false;
        match (self.rate, self.lacks_parent) {
            (Some((rate, _)), _) if !own.rate => {
                port.rate = Some(rate);
                sets_rate = true;
            }
            (Some((rate, _)), _) if port.rate == Some(rate) => {}
            (Some((rate, line)), _) => {
                let own_rate = port.rate.map_or("unshaped".into(), |rate| rate.to_string());
                notes.add(
                    line,
                    format!("rate: the port's own, {own_rate}, wins over {rate}; remove one"),
                );
            }
            (None, Some(line)) if !own.rate => {
                notes.add(line, "its parent class is not there, so it gives no rate; add what `tc class show` prints, or set `rate`");
            }
            (None, _) => {}
        }
        match self.delay {
            Some(delay) if own.delay && delay != port.delay => {
                notes.add_general(format!(
                    "delay: the port's own, {}, wins over netem's {delay}; remove one",
                    port.delay
                ));
            }
            Some(delay) => port.delay = delay,
            None => {}
        }
        match self.framing {
            Some(framing) if own.framing && framing != port.framing() => {
                notes.add_general(
                    "overhead: the port's own framing wins over the script's; remove one",
                );
            }
            Some(framing) => port.framing = Some(framing),
            // Linux's shapers count a frame's length alone.
            None if sets_rate && !own.framing => port.framing = Some(Framing::default()),
            None => {}
        }
        sets_rate
    }
}

/// Each option of `statement` with its values.
pub(super) fn options(statement: &Statement) -> impl Iterator<Item = (&str, &[String])> {
    let chunks = statement.options.chunk_by(|_, next| !is_option(next));
    chunks.map(|chunk| (chunk[0].as_str(), &chunk[1..]))
}

impl LinkReader<'_> {
    pub(super) fn read(&mut self, path: &[Statement]) -> Result<(), String> {
        // A class can borrow from its parent up to its `ceil`, so they are read from the top down.
        let mut lent = None;
        for (index, statement) in path.iter().enumerate().rev() {
            self.check_values(statement)?;
            let rates = match statement.kind.as_str() {
                "htb" | "tbf" | "netem" => self.read_options(statement)?,
                "hfsc" => {
                    self.read_hfsc(statement)?;
                    [None; 2]
                }
                _ if statement.is_queue() || statement.is_fifo() || statement.kind == "mq" => {
                    [None; 2]
                }
                "prio" if self.has_classes => [None; 2],
                kind => {
                    let message = format!(
                        "the settings of `{kind:.40}` are passed over; if it shapes, set `rate`"
                    );
                    self.notes.add(statement.line, message);
                    [None; 2]
                }
            };
            self.read_stab(statement)?;
            let [Some(rate), ceil] = rates else { continue };
            let rate =
                lent.take().map_or(rate, |lent: Rate| lent.max(rate)).min(ceil.unwrap_or(rate));
            if statement.is_class && index > 0 && path[index - 1].is_class {
                lent = Some(rate);
            } else {
                self.link.limit_to(rate, statement.line);
            }
        }
        Ok(())
    }

    /// Refuses a word that only a shell could tell, unless the port would make no use of it.
    fn check_values(&self, statement: &Statement) -> Result<(), String> {
        let stab = statement.stab.iter().flat_map(|(option, value)| [option, value]);
        let words: Vec<&String> =
            [&statement.kind].into_iter().chain(&statement.options).chain(stab).collect();
        let is_unused = |option: &str| match (statement.kind.as_str(), option) {
            (_, "rate" | "ceil" | "m2") => self.own.rate,
            ("fq_codel", "flows" | "quantum" | "drop_batch") | ("cake", "fwmark") => true,
            ("netem", "delay" | "latency") => self.own.delay,
            (_, "overhead" | "mpu" | "linklayer") => self.own.framing,
            ("htb" | "tbf", _) => is_option(option),
            ("hfsc", "default") | (_, "mtu" | "tsize") => true,
            _ => false,
        };
        match words.windows(2).find(|pair| is_unset(pair[1]) && !is_unused(pair[0])) {
            Some(pair) => {
                let why = format!(
                    "{:.40}: the script does not give {:.40} a value that is certain",
                    pair[0], pair[1]
                );
                Err(self.notes.uncertain(statement.line, why))
            }
            None => Ok(()),
        }
    }

    /// A class is held to its upper limit. One with only a real-time curve is held to that.
    fn read_hfsc(&mut self, class: &Statement) -> Result<(), String> {
        let curve = |name: &str| {
            let at = class.options.iter().position(|word| word == name)?;
            let rate =
                class.options[at..].iter().position(|word| word == "rate" || word == "m2")?;
            Some(&class.options[at + rate + 1..])
        };
        let shares_link = curve("ls").or(curve("sc")).is_some();
        if let Some(values) = if shares_link { curve("ul") } else { curve("rt") }
            && let Some(rate) =
                self.value(class.line, ("rate", values), !self.own.rate, units::rate)?
        {
            self.link.limit_to(rate, class.line);
        }
        Ok(())
    }

    /// Reads the first of an option's `values`. One that cannot be read is an error, unless the port has its own.
    fn value<T>(
        &mut self,
        line: usize,
        (option, values): (&str, &[String]),
        is_needed: bool,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        match units::value(&mut values.iter().map(String::as_str)).and_then(parse) {
            Ok(value) => Ok(Some(value)),
            Err(fault) if is_needed => Err(self.notes.at(line, format!("{option}: {fault}"))),
            Err(fault) => {
                self.notes.add(line, format!("{option}: it is passed over, because {fault}"));
                Ok(None)
            }
        }
    }

    /// Returns its `rate` and its `ceil`.
    fn read_options(&mut self, statement: &Statement) -> Result<[Option<Rate>; 2], String> {
        let line = statement.line;
        let mut rates = [None; 2];
        let mut unused = Vec::new();
        let mut netem = Netem::default();
        for (option, values) in options(statement) {
            let mut used_values = 1;
            match (statement.kind.as_str(), option) {
                (_, "rate" | "ceil") => {
                    rates[usize::from(option == "ceil")] =
                        self.value(line, (option, values), !self.own.rate, units::rate)?;
                    netem.has_rate = true;
                    // netem's rate may be followed by an overhead.
                    if statement.kind == "netem"
                        && values.get(1).is_some_and(|word| bytes(word).is_ok())
                    {
                        self.read_framing(line, "overhead", &values[1..2])?;
                        used_values = 2;
                    }
                }
                ("netem", "delay" | "latency") => {
                    if let Some(delay) =
                        self.value(line, (option, values), !self.own.delay, time_or_zero)?
                    {
                        self.link.delay = Some(self.link.delay.unwrap_or_default() + delay);
                    }
                    netem.has_delay = true;
                    let jitter = values.get(1..).unwrap_or_default();
                    used_values +=
                        self.impairment(line, (option, jitter), netem.read_jitter(jitter));
                }
                ("netem", _) if Netem::OPTIONS.contains(&option) => {
                    used_values =
                        self.impairment(line, (option, values), netem.read(option, values));
                }
                (_, "overhead" | "packetoverhead" | "mpu" | "linklayer") => {
                    // `tc -d` prints these even where they say nothing.
                    if !values
                        .first()
                        .is_some_and(|word| ["0", "0b", "ethernet"].contains(&word.as_str()))
                    {
                        self.read_framing(line, option, values)?;
                    }
                }
                // It has chosen the queue.
                ("htb", "default") => {}
                ("htb", "prio" | "quantum" | "r2q") if self.has_classes => {}
                // `tc` prints them, and nobody has set them.
                ("htb", "direct_packets_stat" | "ver" | "level")
                    if statement.verb == Verb::Shown => {}
                _ => {
                    unused.push([&[option.to_owned()], values].concat().join(" "));
                    continue;
                }
            }
            if values.len() > used_values {
                unused.push(format!("{} after {option}", values[used_values..].join(" ")));
            }
        }
        if !unused.is_empty() {
            let message = format!(
                "{}: Twolane lacks these, and passes them over: {:.200}",
                statement.kind,
                unused.join(", ")
            );
            self.notes.add(line, message);
        }
        self.link.faults.extend(
            unused.iter().map(|words| format!("Twolane's netem lacks `{words:.80}`; remove it")),
        );
        if let Some(fault) = netem.fault() {
            self.pass_over(line, fault.to_owned());
        }
        netem.apply(self.emulated);
        for warning in netem.warnings {
            self.notes.add(line, warning);
        }
        Ok(rates)
    }

    /// The `values` that one of netem's options has used, given how it was `read`.
    fn impairment(
        &mut self,
        line: usize,
        (option, values): (&str, &[String]),
        read: Result<usize, String>,
    ) -> usize {
        read.unwrap_or_else(|fault| {
            self.pass_over(line, format!("{option}: {fault}"));
            values.len()
        })
    }

    /// A script gets a warning for an impairment that cannot be had, and a netem line by itself is refused.
    fn pass_over(&mut self, line: usize, fault: String) {
        self.notes.add(line, format!("netem: this is passed over: {fault}"));
        self.link.faults.push(fault);
    }

    /// `mtu` and `tsize` only size the table, where Twolane works each frame out.
    fn read_stab(&mut self, statement: &Statement) -> Result<(), String> {
        for (option, value) in
            statement.stab.iter().filter(|(option, _)| option != "mtu" && option != "tsize")
        {
            self.read_framing(statement.line, option, std::slice::from_ref(value))?;
        }
        Ok(())
    }

    fn read_framing(&mut self, line: usize, option: &str, values: &[String]) -> Result<(), String> {
        let mut framing = self.link.framing.unwrap_or_default();
        let parse = |word: &str| {
            match (option, word) {
                ("linklayer", "atm" | "adsl") => framing.cells = Cells::Atm,
                ("linklayer", "ethernet") => framing.cells = Cells::None,
                ("linklayer", _) => {
                    return Err(format!("{word:.40?} is unknown; use atm or ethernet"));
                }
                ("mpu", _) => framing.mpu = count(word.trim_end_matches('b'))?,
                _ => framing.overhead = framing.overhead.saturating_add(bytes(word)?),
            }
            Ok(framing)
        };
        let framing = self.value(line, (option, values), !self.own.framing, parse)?;
        self.link.framing = framing.or(self.link.framing);
        Ok(())
    }
}
