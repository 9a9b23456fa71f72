//! Finds, among a script's statements, the queue that is the port's and the qdiscs and classes above it.

use std::collections::HashSet;

use super::Notes;
use super::classes::{self, TcClasses};
use super::effect::in_effect;
use super::statements::{Device, Handle, Statement, Verb};
use super::units::{self, is_unset};

const MAX_DEPTH: usize = 16;
const QUEUES: &[&str] = &["dualpi2", "fq_codel", "cake", "cake_mq"];
const WITH_DEFAULT: &[&str] = &["htb", "hfsc"];
/// The options that have a rate.
const RATES: &[&str] = &["rate", "ceil", "bandwidth", "m2"];
/// These hold no packets of their own, or are what a device has when nobody has chosen.
const WITHOUT_SETTINGS: &[&str] = &["noqueue", "mq"];

impl Statement {
    pub(super) fn is_queue(&self) -> bool {
        !self.is_class && QUEUES.contains(&self.kind.as_str())
    }

    /// Whether it can give a rate or a delay.
    fn is_shaper(&self) -> bool {
        let kinds = if self.is_class { WITH_DEFAULT } else { &["tbf", "netem"] };
        kinds.contains(&self.kind.as_str())
    }

    pub(super) fn is_ingress(&self) -> bool {
        ["ingress", "clsact"].contains(&self.kind.as_str())
    }

    pub(super) fn is_on(&self, device: Option<&Device>) -> bool {
        self.device.is_none() || device.is_none() || self.device.as_ref() == device
    }

    /// Whether it is a qdisc that has a default class.
    pub(super) fn has_default(&self) -> bool {
        !self.is_class && WITH_DEFAULT.contains(&self.kind.as_str())
    }

    /// The class that gets what no filter steers elsewhere.
    fn default_class(&self) -> Option<Handle> {
        if !self.has_default() {
            return None;
        }
        let major = self.id.as_ref()?.major.clone();
        let by_option =
            || Some(Handle { major, minor: Handle::number(self.word_after("default")?) });
        self.class_of_all.clone().or_else(by_option)
    }

    pub(super) fn is_fifo(&self) -> bool {
        !self.is_class && ["pfifo", "bfifo"].contains(&self.kind.as_str())
    }

    pub(super) fn has_settings_of(&self, other: &Self) -> bool {
        (&self.kind, &self.options, &self.stab) == (&other.kind, &other.options, &other.stab)
    }

    fn name(&self) -> String {
        format!("the {} `{:.40}`", if self.is_class { "class of" } else { "qdisc" }, self.kind)
    }
}

/// A queue, or if the script has none the lowest shaper, and then all that is above it.
pub(super) struct Path {
    pub(super) statements: Vec<Statement>,
    /// The line of a qdisc whose parent may have a rate that the script does not give.
    pub(super) lacks_parent: Option<usize>,
    /// The classes beside it, if those are wanted.
    pub(super) classes: TcClasses,
}

/// `names` are the port's and its device's.
pub(super) fn path(
    statements: Vec<Statement>,
    names: &[&str],
    wants_classes: bool,
    notes: &mut Notes,
) -> Result<Path, String> {
    let device = device(&statements, names)?;
    let (own, others): (Vec<_>, Vec<_>) =
        statements.into_iter().partition(|statement| statement.is_on(device.as_ref()));
    let mut named: Vec<&Device> = Vec::new();
    for statement in &others {
        // Beside a device that has its name, one that has none may be the same.
        let is_unnamed =
            |device: &Option<Device>| device.as_ref().is_some_and(|one| is_unset(&one.name));
        if statement.verb == Verb::Change && is_unnamed(&statement.device) && !is_unnamed(&device) {
            return Err(notes.uncertain(statement.line, "its device may be this port's"));
        }
        if let (Some(other), Some(device)) = (&statement.device, &device)
            && !named.contains(&other)
        {
            named.push(other);
            notes.add(
                statement.line,
                format!(
                    "the lines of {} are passed over, and those of {} count",
                    show(other),
                    show(device)
                ),
            );
        }
    }

    let mut own = in_effect(own, notes)?;
    if let Some(unknown) = own.iter().find(|statement| is_unset(&statement.kind)) {
        return Err(notes.uncertain(unknown.line, "the script does not say which qdisc this is"));
    }
    let (chosen, queues) = choose(&own, wants_classes, notes)?;
    check_branches(&own, &chosen, notes)?;
    if queues > 1 {
        add_up_rates(&mut own, queues, notes);
    }
    note_bypass(&own, &chosen, notes);
    let (classes, of_classes) =
        if wants_classes { classes::read(&own, &chosen, notes) } else { Default::default() };
    for (index, statement) in own.iter().enumerate() {
        let is_like_chosen = |&step: &usize| own[step].has_settings_of(statement);
        if chosen.contains(&index)
            || of_classes.contains(&index)
            || chosen.iter().any(is_like_chosen)
            || is_part_of_cake_mq(&own, index)
            || WITHOUT_SETTINGS.contains(&statement.kind.as_str())
        {
            continue;
        }
        notes.add(statement.line, format!("{} is passed over", statement.name()));
    }
    let is_default = |index: usize| has_default_class(&own, &ancestry(&own, index));
    if let Some(&queue) =
        chosen.first().filter(|&&queue| !is_default(queue) && (0..own.len()).any(is_default))
    {
        notes.add(own[queue].line, "it is not beneath HTB's default class, but here all of the port's traffic gets it, at its class's rate");
    }
    let statements: Vec<Statement> = chosen.iter().map(|&index| own[index].clone()).collect();
    Ok(Path { lacks_parent: lacks_parent(&statements), statements, classes })
}

/// The `chosen` statements must all run together. If they may not run at all, that is not what they were given for.
fn check_branches(own: &[Statement], chosen: &[usize], notes: &mut Notes) -> Result<(), String> {
    let Some(top) = chosen.last().map(|&top| &own[top]) else { return Ok(()) };
    if let Some(apart) =
        chosen.iter().map(|&step| &own[step]).rfind(|step| step.branch != top.branch)
    {
        let why = format!(
            "whether it runs together with line {} depends on how the script runs",
            top.line
        );
        return Err(notes.uncertain(apart.line, why));
    }
    if top.branch.line > 0 {
        notes.add(
            top.branch.line,
            "nothing is run, so this block, which alone sets the port up, counts as if it ran once",
        );
    }
    Ok(())
}

/// Each of so many `queues` of the device has the same qdiscs, and so their rates for itself.
fn add_up_rates(own: &mut [Statement], queues: usize, notes: &mut Notes) {
    let mut has_rate = false;
    for options in own.iter_mut().map(|statement| &mut statement.options) {
        for at in 1..options.len() {
            if RATES.contains(&options[at - 1].as_str())
                && let Ok(rate) = units::rate(&options[at])
            {
                options[at] =
                    format!("{}bit", rate.bits_per_second().saturating_mul(queues as u64));
                has_rate = true;
            }
        }
    }
    if has_rate {
        notes.add_general(format!(
            "each of {queues} transmit queues has a rate of its own, and the port gets their sum"
        ));
    }
}

/// Without a default class or a filter, Linux sends nothing through the `chosen` class.
fn note_bypass(own: &[Statement], chosen: &[usize], notes: &mut Notes) {
    let steps = || chosen.iter().map(|&step| &own[step]);
    let Some(qdisc) = steps().find(|step| step.has_default()) else { return };
    let default = qdisc.default_class();
    let has_default = own.iter().any(|class| class.is_class && class.id == default);
    if steps().any(|step| step.is_class)
        && !has_default
        && notes.filters.is_empty()
        && qdisc.verb != Verb::Shown
    {
        notes.add(qdisc.line, "its default class does not exist, so Linux bypasses the classes; here all of the port's traffic gets its queue's class");
    }
}

/// `cake_mq` has one rate for all the queues that `tc` lists beneath it.
fn is_part_of_cake_mq(statements: &[Statement], index: usize) -> bool {
    ancestry(statements, index)[1..].iter().any(|&above| statements[above].kind == "cake_mq")
}

fn show(device: &Device) -> String {
    match &device.namespace {
        Some(namespace) => format!("{:.40} in {namespace:.40}", device.name),
        None => format!("{:.40}", device.name),
    }
}

/// The port's own device, or else the only one with a dualpi2, or else the only one with anything of use.
fn device(statements: &[Statement], names: &[&str]) -> Result<Option<Device>, String> {
    let is_own = |statement: &Statement| {
        statement
            .device
            .as_ref()
            .is_some_and(|device| names.iter().any(|name| name.eq_ignore_ascii_case(&device.name)))
    };
    let of_use = statements.iter().filter(|statement| {
        statement.verb != Verb::Delete && (statement.is_queue() || statement.is_shaper())
    });
    let tests: [&dyn Fn(&Statement) -> bool; 3] =
        [&is_own, &|statement| statement.kind == "dualpi2", &|_| true];
    for test in tests {
        let mut devices: Vec<&Device> = Vec::new();
        for device in of_use
            .clone()
            .filter(|statement| test(statement))
            .filter_map(|statement| statement.device.as_ref())
        {
            if !devices.contains(&device) {
                devices.push(device);
            }
        }
        match devices[..] {
            [] => {}
            [only] => return Ok(Some(only.clone())),
            [first, second, ..] => {
                return Err(format!(
                    "it has lines for {} and for {}, and nothing tells which is this port; keep the lines of one",
                    show(first),
                    show(second)
                ));
            }
        }
    }
    Ok(None)
}

fn parent_of(statements: &[Statement], child: &Statement) -> Option<usize> {
    // A class at the top is beneath the qdisc of its own major.
    let parent = match &child.parent {
        Some(parent) => parent,
        None if child.is_class => child.id.as_ref()?,
        None => return None,
    };
    let is_class = |other: &Statement| {
        other.is_class && child.parent.is_some() && other.id.as_ref() == Some(parent)
    };
    let is_qdisc = |other: &Statement| {
        !other.is_class && other.id.as_ref().is_some_and(|id| id.major == parent.major)
    };
    statements.iter().position(is_class).or_else(|| statements.iter().position(is_qdisc))
}

/// `index`, and each statement above that one.
pub(super) fn ancestry(statements: &[Statement], index: usize) -> Vec<usize> {
    let mut path = vec![index];
    while let Some(parent) = parent_of(statements, &statements[path[path.len() - 1]])
        && !path.contains(&parent)
        && path.len() < MAX_DEPTH
    {
        path.push(parent);
    }
    path
}

/// The ancestry of the one queue, and the number of the device's transmit queues that have the same. Of several that
/// differ, it is that of the default class, or if the others are to be classes, that of `prio`'s default band.
fn choose(
    statements: &[Statement],
    wants_classes: bool,
    notes: &Notes,
) -> Result<(Vec<usize>, usize), String> {
    let paths_of = |test: fn(&Statement) -> bool| -> Vec<Vec<usize>> {
        let is_found =
            |&index: &usize| test(&statements[index]) && !is_part_of_cake_mq(statements, index);
        (0..statements.len()).filter(is_found).map(|index| ancestry(statements, index)).collect()
    };
    let mut paths = paths_of(|statement| statement.kind == "dualpi2" && !statement.is_class);
    if paths.is_empty() {
        paths = paths_of(Statement::is_queue);
    }
    if paths.is_empty() {
        let all = paths_of(|statement| statement.is_shaper() || statement.is_fifo());
        let is_lowest = |path: &&Vec<usize>| !all.iter().any(|other| other[1..].contains(&path[0]));
        paths = all.iter().filter(is_lowest).cloned().collect();
    }
    // Each transmit queue may have a default class.
    if let Some(first) = paths.iter().find(|path| has_default_class(statements, path)).cloned() {
        let is_beside = |path: &Vec<usize>| {
            transmit_queue(statements, path) != transmit_queue(statements, &first)
        };
        paths.retain(|path| {
            *path == first || has_default_class(statements, path) && is_beside(path)
        });
    }

    let is_in_default_band = |path: &Vec<usize>| match path[..] {
        [queue, parent, ..] => statements[parent]
            .default_band()
            .is_some_and(|band| Some(band) == statements[queue].parent),
        _ => false,
    };
    if wants_classes && let Some(default) = paths.iter().position(is_in_default_band) {
        return Ok((paths.swap_remove(default), 1));
    }

    let Some((first, others)) = paths.split_first() else { return Ok((Vec::new(), 1)) };
    let is_like_first = |path: &&Vec<usize>| {
        path.len() == first.len()
            && path.iter().zip(first).all(|(&a, &b)| statements[a].has_settings_of(&statements[b]))
    };
    if let Some(other) = others.iter().find(|path| !is_like_first(path)) {
        return Err(format!(
            "lines {} and {} are two queues of one device, and a port has one; keep the lines of one",
            statements[first[0]].line, statements[other[0]].line
        ));
    }

    let queues: HashSet<_> = paths.iter().map(|path| transmit_queue(statements, path)).collect();
    let mut other_queues = others.iter().map(|path| &statements[path[0]]);
    if queues.len() > 1
        && let Some(apart) = other_queues.find(|other| other.branch != statements[first[0]].branch)
    {
        return Err(notes.uncertain(apart.line, "whether it runs depends on how the script does"));
    }
    Ok((first.clone(), queues.len()))
}

/// The statement of a `path` that is directly beneath `mq`, if any is.
fn transmit_queue(statements: &[Statement], path: &[usize]) -> Option<usize> {
    let is_mq = |&step: &usize| statements[step].kind == "mq";
    let top = *path.iter().rfind(|step| !is_mq(step))?;
    // A device's own `mq` has a handle of zero, and may not be listed.
    let has_zero_parent =
        statements[top].parent.as_ref().is_some_and(|parent| parent.major.is_empty());
    (path.iter().any(is_mq) || has_zero_parent).then_some(top)
}

fn has_default_class(statements: &[Statement], path: &[usize]) -> bool {
    let steps = || path.iter().map(|&index| &statements[index]);
    steps().filter_map(Statement::default_class).map(Some).any(|class| {
        steps().any(|step| if step.is_class { step.id == class } else { step.parent == class })
    })
}

fn lacks_parent(path: &[Statement]) -> Option<usize> {
    let parents = path.iter().skip(1).map(Some).chain([None]);
    let (child, _) = path.iter().zip(parents).find(|(child, parent)| match parent {
        Some(parent) => !child.is_class && parent.has_default(),
        // The queues of a multi-queue device are beneath a handle of zero.
        None => {
            !child.is_class && child.parent.as_ref().is_some_and(|parent| !parent.major.is_empty())
        }
    })?;
    Some(child.line)
}
