//! Finds, among a script's statements, the queue that is the port's and the qdiscs and classes above it.

use super::Notes;
use super::classes::{self, TcClasses};
use super::statements::{Device, Handle, Statement, Verb};

const MAX_DEPTH: usize = 16;
const QUEUES: &[&str] = &["dualpi2", "fq_codel", "cake", "cake_mq"];
/// These hold no packets of their own, or are what a device has when nobody has chosen.
const WITHOUT_SETTINGS: &[&str] = &["noqueue", "mq"];

impl Statement {
    pub(super) fn is_queue(&self) -> bool {
        !self.is_class && QUEUES.contains(&self.kind.as_str())
    }

    /// Whether it can give a rate or a delay.
    fn is_shaper(&self) -> bool {
        self.is_class == (self.kind == "htb")
            && ["htb", "tbf", "netem"].contains(&self.kind.as_str())
    }

    fn is_ingress(&self) -> bool {
        ["ingress", "clsact"].contains(&self.kind.as_str())
    }

    fn is_on(&self, device: Option<&Device>) -> bool {
        self.device.is_none() || device.is_none() || self.device.as_ref() == device
    }

    /// Whether the two are the same qdisc or class, at two points of a script.
    fn has_place_of(&self, other: &Self) -> bool {
        let has_place = match (self.is_class, other.is_class) {
            (true, true) => self.id == other.id,
            (false, false) => {
                self.parent == other.parent && self.is_ingress() == other.is_ingress()
            }
            _ => false,
        };
        has_place && self.is_on(other.device.as_ref())
    }

    fn has_settings_of(&self, other: &Self) -> bool {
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

    let own = in_effect(own, notes);
    let chosen = choose(&own, wants_classes)?;
    let (classes, of_classes) =
        if wants_classes { classes::read(&own, &chosen, notes) } else { Default::default() };
    for (index, statement) in own.iter().enumerate() {
        let is_like_chosen = |&step: &usize| own[step].has_settings_of(statement);
        if chosen.contains(&index)
            || of_classes.contains(&index)
            || chosen.iter().any(is_like_chosen)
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

/// What stands once one device's statements have run in order.
///
/// Deletions at the very end are left out, since they are a script's way to stop.
fn in_effect(mut statements: Vec<Statement>, notes: &mut Notes) -> Vec<Statement> {
    while let Some(last) = statements.pop_if(|last| last.verb == Verb::Delete) {
        notes.add(last.line, "nothing is added after this `del`, so it is passed over");
    }
    let mut standing: Vec<Statement> = Vec::new();
    for mut statement in statements {
        // `tc qdisc change` may give the handle alone.
        let has_its_handle = |earlier: &Statement| {
            statement.verb == Verb::Change
                && statement.id.is_some()
                && (&earlier.id, &earlier.kind) == (&statement.id, &statement.kind)
        };
        let by_place = || standing.iter().position(|earlier| earlier.has_place_of(&statement));
        let earlier = standing.iter().position(has_its_handle).or_else(by_place);
        let Some(earlier) = earlier else {
            if statement.verb != Verb::Delete {
                standing.push(statement);
            }
            continue;
        };
        let old = &mut standing[earlier];
        if statement.verb == Verb::Change && old.is_queue() && old.kind == statement.kind {
            old.options.extend(statement.options);
            old.stab.extend(statement.stab);
            continue;
        }
        // Only `tc -d` prints a size table, so another listing does not undo it.
        if statement.verb == Verb::Shown && statement.stab.is_empty() && old.kind == statement.kind
        {
            statement.stab.clone_from(&old.stab);
        }
        if statement.verb == Verb::Delete || !old.has_settings_of(&statement) {
            notes.add(statement.line, format!("it takes the place of line {}", old.line));
        }
        if statement.verb != Verb::Delete && old.kind == statement.kind {
            let id = statement.id.or(old.id.take());
            *old = Statement { id, parent: old.parent.take(), ..statement };
            continue;
        }
        let is_kept: Vec<bool> = (0..standing.len())
            .map(|index| !ancestry(&standing, index).contains(&earlier))
            .collect();
        let mut is_kept = is_kept.into_iter();
        standing.retain(|_| is_kept.next() == Some(true));
        if statement.verb != Verb::Delete {
            standing.push(statement);
        }
    }
    standing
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
fn ancestry(statements: &[Statement], index: usize) -> Vec<usize> {
    let mut path = vec![index];
    while let Some(parent) = parent_of(statements, &statements[path[path.len() - 1]])
        && !path.contains(&parent)
        && path.len() < MAX_DEPTH
    {
        path.push(parent);
    }
    path
}

/// The ancestry of the one queue. Of several that differ, it is that of HTB's default class, or if the
/// others are to be classes, that of `prio`'s default band.
fn choose(statements: &[Statement], wants_classes: bool) -> Result<Vec<usize>, String> {
    let paths_of = |test: fn(&Statement) -> bool| -> Vec<Vec<usize>> {
        let found = statements.iter().enumerate().filter(|(_, statement)| test(statement));
        found.map(|(index, _)| ancestry(statements, index)).collect()
    };
    let mut paths = paths_of(|statement| statement.kind == "dualpi2" && !statement.is_class);
    if paths.is_empty() {
        paths = paths_of(Statement::is_queue);
    }
    if paths.is_empty() {
        let all = paths_of(Statement::is_shaper);
        let is_lowest = |path: &&Vec<usize>| !all.iter().any(|other| other[1..].contains(&path[0]));
        paths = all.iter().filter(is_lowest).cloned().collect();
    }
    if let Some(default) = paths.iter().position(|path| has_default_class(statements, path)) {
        return Ok(paths.swap_remove(default));
    }

    let is_in_default_band = |path: &Vec<usize>| match path[..] {
        [queue, parent, ..] => statements[parent]
            .default_band()
            .is_some_and(|band| Some(band) == statements[queue].parent),
        _ => false,
    };
    if wants_classes && let Some(default) = paths.iter().position(is_in_default_band) {
        return Ok(paths.swap_remove(default));
    }

    let Some((first, others)) = paths.split_first() else { return Ok(Vec::new()) };
    let is_like_first = |path: &&Vec<usize>| {
        path.len() == first.len()
            && path.iter().zip(first).all(|(&a, &b)| statements[a].has_settings_of(&statements[b]))
    };
    match others.iter().find(|path| !is_like_first(path)) {
        None => Ok(first.clone()),
        Some(other) => Err(format!(
            "lines {} and {} are two queues of one device, and a port has one; keep the lines of one",
            statements[first[0]].line, statements[other[0]].line
        )),
    }
}

fn has_default_class(statements: &[Statement], path: &[usize]) -> bool {
    let steps = || path.iter().map(|&index| &statements[index]);
    steps().filter(|htb| htb.kind == "htb" && !htb.is_class).any(|htb| {
        let default = htb.options.windows(2).find(|pair| pair[0] == "default");
        let Some((default, id)) = default.zip(htb.id.as_ref()) else { return false };
        let class = Some(Handle { major: id.major.clone(), minor: Handle::number(&default[1]) });
        steps().any(|step| if step.is_class { step.id == class } else { step.parent == class })
    })
}

fn lacks_parent(path: &[Statement]) -> Option<usize> {
    let parents = path.iter().skip(1).map(Some).chain([None]);
    let (child, _) = path.iter().zip(parents).find(|(child, parent)| match parent {
        Some(parent) => !child.is_class && !parent.is_class && parent.kind == "htb",
        // The queues of a multi-queue device are beneath a handle of zero.
        None => {
            !child.is_class && child.parent.as_ref().is_some_and(|parent| !parent.major.is_empty())
        }
    })?;
    Some(child.line)
}
