//! Reads the other classes of the `htb` or `prio` that the port's queue is beneath.
//!
//! Each gets its class ID as its name, and the one that has the port's queue is the default. Filters are
//! not read, so a class has traffic only once a rule names it.

use pipelines::{Aqm, ClassConfig, ClassRates, Limit, QueueConfig, Rate};

use super::link::{Link, options};
use super::statements::{Handle, Statement};
use super::{Notes, derive_memlimit, read_queue, units};

/// A class without a qdisc holds so many packets on Linux.
const TXQUEUELEN: u32 = 1000;
const PRIO_BANDS: u32 = 3;

/// The classes of a script.
#[derive(Debug, Default, Clone)]
pub(in crate::config) struct TcClasses {
    pub(in crate::config) others: Vec<ClassConfig>,
    /// It has no maximum, since the script gives that to the port.
    pub(in crate::config) default: ClassRates,
    /// What all of them may have together, if that is known.
    pub(in crate::config) total_rate: Option<Rate>,
}

/// One class, before it has its queue.
struct Member {
    id: Handle,
    /// Its own statement, which a band of `prio` lacks.
    statement: Option<usize>,
    /// As `tc` has it: a lower one goes first.
    prio: u32,
    rate: Option<Rate>,
    ceil: Option<Rate>,
    /// Its share of what is lent is in proportion to this.
    quantum: u64,
}

impl Statement {
    fn option<T>(&self, name: &str, parse: fn(&str) -> Result<T, String>) -> Option<T> {
        let (_, values) = options(self).find(|&(option, _)| option == name)?;
        parse(values.first()?).ok()
    }

    /// The word after `name`, for the options that no shaper has.
    pub(super) fn word_after(&self, name: &str) -> Option<&str> {
        let pair = self.options.windows(2).find(|pair| pair[0] == name)?;
        Some(&pair[1])
    }

    /// For `prio`, the band of a packet that has no priority.
    pub(super) fn default_band(&self) -> Option<Handle> {
        if self.kind != "prio" {
            return None;
        }
        let band = self.word_after("priomap").and_then(|word| word.parse().ok()).unwrap_or(1_u32);
        Some(band_id(self.id.as_ref()?, band))
    }
}

fn band_id(qdisc: &Handle, band: u32) -> Handle {
    Handle { major: qdisc.major.clone(), minor: format!("{:x}", u64::from(band) + 1) }
}

/// `path` leads from the port's queue up through `statements`. Returns the classes, and the statements
/// that they have come from.
pub(super) fn read(
    statements: &[Statement],
    path: &[usize],
    notes: &mut Notes,
) -> (TcClasses, Vec<usize>) {
    let is_classful = |&step: &usize| {
        let statement = &statements[step];
        !statement.is_class && ["htb", "prio"].contains(&statement.kind.as_str())
    };
    let Some(position) = path.iter().position(is_classful) else { return Default::default() };
    let qdisc = &statements[path[position]];
    let below: Vec<&Statement> = path[..position].iter().map(|&step| &statements[step]).collect();
    let members =
        if qdisc.kind == "prio" { Ok(bands(qdisc)) } else { htb_leaves(statements, qdisc) };
    if members.as_ref().is_ok_and(|members| members.len() < 2) {
        return Default::default();
    }
    let read = members.and_then(|members| {
        let own = own_member(&members, &below)?;
        Ok(classes_of(statements, &members, own, notes))
    });
    let (mut classes, used) = match read {
        Ok(read) => read,
        Err(why) => {
            notes.add(
                qdisc.line,
                format!("the other classes of `{}` are not read: {why}", qdisc.kind),
            );
            return Default::default();
        }
    };

    // A parent lends up to its rate, but each class has its own rate in any case.
    let parents_rate = below
        .iter()
        .filter(|step| step.is_class)
        .nth(1)
        .and_then(|top| top.option("rate", units::rate));
    classes.total_rate = classes.total_rate.max(parents_rate);
    for above in path[position + 1..].iter().map(|&step| &statements[step]) {
        let limit = above.option("ceil", units::rate).or(above.option("rate", units::rate));
        classes.total_rate = classes.total_rate.map(|total| total.min(limit.unwrap_or(total)));
    }
    (classes, used)
}

fn bands(qdisc: &Statement) -> Vec<Member> {
    let count = qdisc.word_after("bands").and_then(|word| word.parse().ok()).unwrap_or(PRIO_BANDS);
    let Some(id) = &qdisc.id else { return Vec::new() };
    let band = |band| Member {
        id: band_id(id, band),
        statement: None,
        prio: band,
        rate: None,
        ceil: None,
        quantum: 1,
    };
    (0..count.min(16)).map(band).collect()
}

/// The classes that have none beneath them. They must all have the same parent, which has none itself.
fn htb_leaves(statements: &[Statement], qdisc: &Statement) -> Result<Vec<Member>, String> {
    let major = qdisc.id.as_ref().map(|id| &id.major);
    let is_its_class = |(_, class): &(usize, &Statement)| {
        class.is_class && class.id.as_ref().map(|id| &id.major) == major
    };
    let all: Vec<(usize, &Statement)> =
        statements.iter().enumerate().filter(is_its_class).collect();
    let has_children = |class: &Statement| all.iter().any(|(_, other)| other.parent == class.id);
    let (inner, leaves): (Vec<_>, Vec<_>) = all.iter().partition(|(_, class)| has_children(class));
    if leaves.len() < 2 {
        return Ok(Vec::new());
    }
    if leaves.len() > ClassConfig::MAX_PER_PORT {
        return Err(format!(
            "a port takes {}; for more, use subscribers",
            ClassConfig::MAX_PER_PORT
        ));
    }

    let mut members = Vec::new();
    for &(index, class) in leaves {
        let Some(id) = class.id.clone() else { continue };
        let is_flat = match inner[..] {
            [] => true,
            [&(_, top)] => class.parent == top.id,
            _ => false,
        };
        if !is_flat {
            return Err(format!(
                "{id} is one of a tree, and a port has one level; write them as [[port.class]]"
            ));
        }
        let rate = class.option("rate", units::rate);
        let rate = rate.ok_or_else(|| format!("{id} has no rate that can be read; give it one"))?;
        // A class at the top has nobody to borrow from.
        let ceil =
            if inner.is_empty() { rate } else { class.option("ceil", units::rate).unwrap_or(rate) };
        let by_rate = rate.bits_per_second()
            / 8
            / qdisc.option("r2q", units::count).unwrap_or(10).max(1) as u64;
        members.push(Member {
            id,
            statement: Some(index),
            prio: class.option("prio", units::count).unwrap_or(0).min(7),
            rate: Some(rate.min(ceil)),
            ceil: Some(ceil),
            quantum: class.option("quantum", units::size).unwrap_or(by_rate.clamp(1000, 200_000)),
        });
    }
    Ok(members)
}

/// The place among `members` of the one that the port's queue is in. `below` leads from that queue to them.
fn own_member(members: &[Member], below: &[&Statement]) -> Result<usize, String> {
    if let Some(shaper) =
        below.iter().find(|step| !step.is_class && !step.is_queue() && !step.is_fifo())
    {
        return Err(format!(
            "the `{:.40}` of line {} is the whole port's here; write them as [[port.class]]",
            shaper.kind, shaper.line
        ));
    }
    let id = below
        .first()
        .and_then(|first| if first.is_class { &first.id } else { &first.parent }.as_ref());
    let own = members.iter().position(|member| Some(&member.id) == id);
    own.ok_or_else(|| "the port's queue is in none of them; put it in one".into())
}

fn classes_of(
    statements: &[Statement],
    members: &[Member],
    own: usize,
    notes: &mut Notes,
) -> (TcClasses, Vec<usize>) {
    let largest = members.iter().map(|member| member.quantum).max().unwrap_or(0).max(1);
    let are_alike = members.iter().all(|member| member.quantum == largest);
    let rates_of = |member: &Member| {
        let mut rates = ClassRates::default();
        rates.priority = members[own].prio as i32 - member.prio as i32;
        if !are_alike {
            let weight = u128::from(member.quantum) * u128::from(ClassRates::MAX_WEIGHT)
                / u128::from(largest);
            rates.weight = (weight as u32).max(1);
        }
        rates.min_rate = member.rate;
        rates
    };
    let bits = members.iter().filter_map(|member| member.rate).map(Rate::bits_per_second);
    let mut classes = TcClasses {
        others: Vec::new(),
        default: rates_of(&members[own]),
        total_rate: Rate::from_bits_per_second(bits.fold(0, u64::saturating_add)),
    };

    let mut used = Vec::new();
    for (_, member) in members.iter().enumerate().filter(|&(index, _)| index != own) {
        let is_its_qdisc =
            |child: &Statement| !child.is_class && child.parent.as_ref() == Some(&member.id);
        let child = statements.iter().position(is_its_qdisc);
        let mut class = ClassConfig::default();
        class.name = member.id.to_string();
        class.rates = rates_of(member);
        class.rates.rate = member.ceil;
        class.queue = match child.map(|child| queue_of(&statements[child], notes)) {
            None => fifo(TXQUEUELEN),
            Some(Ok(queue)) => queue,
            Some(Err(why)) => {
                notes.add_general(format!("class {} is not read: {why}", member.id));
                continue;
            }
        };
        classes.others.push(class);
        used.extend(member.statement.into_iter().chain(child));
    }
    (classes, used)
}

fn fifo(packets: u32) -> QueueConfig {
    let mut queue = QueueConfig::default();
    queue.aqm = Aqm::Fifo;
    queue.limit = Limit::Mtus(packets.saturating_mul(2));
    queue.limit_packets = Some(packets);
    queue
}

/// That of a `pfifo` or a `bfifo`.
pub(super) fn fifo_of(qdisc: &Statement) -> Result<QueueConfig, String> {
    let Some(limit) = qdisc.word_after("limit") else { return Ok(fifo(TXQUEUELEN)) };
    let in_limit = |fault: String| format!("limit: {fault}");
    if qdisc.kind == "pfifo" {
        return Ok(fifo(units::packets(limit).map_err(in_limit)?));
    }
    let mut queue = QueueConfig::default();
    queue.aqm = Aqm::Fifo;
    queue.limit = Limit::Bytes(units::size(limit).map_err(in_limit)?);
    Ok(queue)
}

fn queue_of(qdisc: &Statement, notes: &mut Notes) -> Result<QueueConfig, String> {
    if qdisc.is_fifo() {
        return fifo_of(qdisc);
    }
    let mut link = Link::default();
    if qdisc.is_queue() {
        let queue = read_queue(qdisc, &mut link, notes)?;
        if !link.has_rate() {
            let sets_limit = queue.options.iter().any(|(_, keys)| keys.contains(&"limit"));
            let mut config = queue.config;
            if !sets_limit {
                derive_memlimit(&mut config);
            }
            return Ok(config);
        }
    }
    Err(format!(
        "its `{:.40}` is none of dualpi2, fq_codel, a FIFO and a cake without a rate; write it as a [[port.class]]",
        qdisc.kind
    ))
}
