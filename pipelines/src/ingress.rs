//! A packet's way in: the tables in order, then the wire or the bridge, then its copies.

use crate::bridge::{Bridge, Destination};

use crate::tables::{BURST, Cache, Classifier, Depth, Key, Scratch, edit};
use crate::ticket::{Batch, Choice, Ticket};
use crate::{
    Action, ConfigError, DropReason, Drops, Nanos, Packet, PlaneConfig, PortStats, TableStats,
    Update,
};

/// Hears what the ingress does to a packet, for [`trace`](crate::DataPlane::trace).
pub(crate) trait Observer {
    /// `rule` is the table's number of rules if none matched.
    fn on_rule(&mut self, _table: usize, _rule: usize) {}
    fn on_output(&mut self, _port: usize, _path: Path) {}
    fn on_drop(&mut self, _reason: DropReason) {}
}

impl Observer for () {}

/// How a packet came to an egress port.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Path {
    /// The port is the other end of its wire.
    Wire,
    /// The bridge has learned its destination.
    Bridge,
    /// The bridge floods it.
    Flood,
    /// A rule forwards it.
    Rule,
    /// A rule mirrors it.
    Mirror,
}

impl Path {
    /// Its name, in lower case.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Wire => "wire",
            Self::Bridge => "bridge",
            Self::Flood => "flood",
            Self::Rule => "rule",
            Self::Mirror => "mirror",
        }
    }
}

/// Where actions have sent a packet. A later choice of port replaces an earlier one.
#[derive(Debug, Default, Clone, Copy)]
struct Fate {
    /// A bit for each port.
    mirrors: u64,
    forward: Option<u8>,
    dropped: Option<DropReason>,
}

/// A rule's hits, and its action in brief.
#[derive(Debug)]
struct Effect {
    hits: u64,
    queue: Choice,
    /// Whether the action does more than choose a queue.
    does_more: bool,
}

impl Effect {
    /// Returns the queue that is chosen once this rule has had its say.
    #[inline(always)]
    fn hit(&mut self, earlier: Choice) -> Choice {
        self.hits += 1;
        self.queue.or(earlier)
    }
}

/// A compiled table. Its lists have an item for each rule, and a last one for the default.
#[derive(Debug)]
struct Stage {
    classifier: Classifier,
    cache: Option<Cache>,
    actions: Vec<Action>,
    effects: Vec<Effect>,
    /// Whether any of them does.
    does_more: bool,
}

/// What became of one port's received packets before they reached a queue.
#[derive(Debug, Default, Clone)]
pub(crate) struct Arrivals {
    pub(crate) received: u64,
    pub(crate) copies: u64,
    pub(crate) drops: Drops,
}

impl Arrivals {
    pub(crate) fn add_to(&self, port: &mut PortStats) {
        (port.rx_packets, port.copies) = (self.received, self.copies);
        port.drops.add(&self.drops);
    }
}

#[derive(Debug)]
pub(crate) struct Tables {
    stages: Vec<Stage>,
    depth: Depth,
}

#[derive(Debug)]
pub(crate) struct Ingress {
    tables: Tables,
    pub(crate) bridge: Option<Bridge>,
    pub(crate) arrivals: Vec<Arrivals>,
    keys: [Key; BURST],
    queues: [Choice; BURST],
    /// Of the burst that was last classified.
    pub(crate) tickets: [Ticket; BURST],
    fates: [Fate; BURST],
    /// Whether every fate is the default.
    is_routine: bool,
    scratch: Scratch,
}

impl Tables {
    pub(crate) fn new(config: &PlaneConfig) -> Result<Self, ConfigError> {
        let effect = |action: &Action| Effect {
            hits: 0,
            queue: Choice::new(action.queue),
            does_more: *action != Action { queue: action.queue, ..Action::default() },
        };
        let mut stages = Vec::new();
        for table in &config.tables {
            let classifier = table.compile(config.ports.len())?;
            stages.push(Stage {
                cache: Cache::new(&classifier),
                classifier,
                actions: table.actions().cloned().collect(),
                effects: table.actions().map(effect).collect(),
                does_more: table.actions().any(|action| effect(action).does_more),
            });
        }
        let depth =
            stages.iter().map(|stage| stage.classifier.depth()).max().unwrap_or(Depth::Link);
        Ok(Self { stages, depth })
    }
}

impl Ingress {
    pub(crate) fn new(config: &PlaneConfig, bridge: Option<Bridge>) -> Result<Self, ConfigError> {
        Ok(Self {
            tables: Tables::new(config)?,
            bridge,
            arrivals: vec![Arrivals::default(); config.ports.len()],
            keys: [Key::EMPTY; BURST],
            queues: [Choice::default(); BURST],
            tickets: [Ticket::default(); BURST],
            fates: [Fate::default(); BURST],
            is_routine: true,
            scratch: Scratch::default(),
        })
    }

    /// Passes at most `BURST` packets through the tables. Returns whether all of them simply go on
    /// to the other end of their wire.
    #[inline(always)]
    pub(crate) fn classify(
        &mut self,
        port: u8,
        burst: &mut [impl Packet],
        observer: &mut impl Observer,
    ) -> bool {
        self.arrivals[usize::from(port)].received += burst.len() as u64;
        if self.tables.stages.is_empty() {
            burst
                .iter()
                .zip(&mut self.tickets)
                .for_each(|(packet, ticket)| *ticket = Ticket::of(packet));
        } else {
            self.apply_all(port, burst, observer);
        }
        self.is_routine && self.bridge.is_none()
    }

    #[inline(never)]
    fn apply_all(&mut self, port: u8, burst: &mut [impl Packet], observer: &mut impl Observer) {
        for ((packet, key), ticket) in burst.iter().zip(&mut self.keys).zip(&mut self.tickets) {
            *ticket = key.read(packet, port, self.tables.depth);
        }
        self.queues = [Choice::default(); BURST];
        if !self.is_routine {
            (self.fates, self.is_routine) = ([Fate::default(); BURST], true);
        }
        (0..self.tables.stages.len()).for_each(|table| self.apply(table, port, burst, observer));
        for (ticket, &queue) in self.tickets.iter_mut().zip(&self.queues) {
            *ticket = ticket.with_choice(queue);
        }
    }

    /// Empties `burst`, which has just been classified, into each egress port's list in `out`.
    #[inline(never)]
    pub(crate) fn route<P: Packet>(
        &mut self,
        now: Nanos,
        port: u8,
        burst: &mut Vec<P>,
        out: &mut [Batch<P>],
        observer: &mut impl Observer,
    ) {
        let arrivals = &mut self.arrivals[usize::from(port)];
        let others = (u64::MAX >> (64 - out.len())) & !(1 << port);
        let wire = match port ^ 1 {
            peer if usize::from(peer) < out.len() => Ok((peer, Path::Wire)),
            _ => Err(DropReason::Filtered),
        };
        for (at, packet) in burst.drain(..).enumerate().take(BURST) {
            let (ticket, fate) = (self.tickets[at], self.fates[at]);
            let mut copy_to = |ports: u64, path: Path| {
                if ports != 0 {
                    copy(&packet, ticket, ports, path, out, arrivals, observer);
                }
            };
            copy_to(fate.mirrors, Path::Mirror);
            let way = match (fate.dropped, fate.forward, &mut self.bridge) {
                (Some(reason), ..) => Err(reason),
                (_, Some(chosen), bridge) => {
                    // The bridge still learns the source.
                    bridge.iter_mut().for_each(|bridge| _ = bridge.forward(now, port, &packet));
                    Ok((chosen, Path::Rule))
                }
                (_, _, None) => wire,
                (_, _, Some(bridge)) => match bridge.forward(now, port, &packet) {
                    Destination::Port(learned) => Ok((learned, Path::Bridge)),
                    Destination::Nowhere(reason) => Err(reason),
                    Destination::Flood => {
                        let last = others.ilog2() as u8;
                        copy_to(others & !(1 << last), Path::Flood);
                        Ok((last, Path::Flood))
                    }
                },
            };
            match way {
                Ok((egress, path)) => {
                    observer.on_output(egress.into(), path);
                    out[usize::from(egress)].push(packet, ticket);
                }
                Err(reason) => {
                    observer.on_drop(reason);
                    arrivals.drops[reason] += 1;
                }
            }
        }
    }

    /// Applies one table. The next one sees each packet as this one left it.
    #[inline(always)]
    fn apply(
        &mut self,
        table: usize,
        port: u8,
        burst: &mut [impl Packet],
        observer: &mut impl Observer,
    ) {
        let stage = &mut self.tables.stages[table];
        let keys = &self.keys[..burst.len().min(BURST)];
        match &mut stage.cache {
            Some(cache) => cache.classify(&stage.classifier, keys, &mut self.scratch),
            None => stage.classifier.classify(keys, &mut self.scratch),
        }
        let (effects, rules) =
            (&mut stage.effects[..], &self.scratch.rules[..burst.len().min(BURST)]);
        if self.is_routine && !stage.does_more {
            for (&rule, queue) in rules.iter().zip(&mut self.queues) {
                *queue = effects[rule as usize].hit(*queue);
                observer.on_rule(table, rule as usize);
            }
            return;
        }
        for (at, (packet, &rule)) in burst.iter_mut().zip(rules).enumerate() {
            let (fate, rule) = (&mut self.fates[at], rule as usize);
            if fate.dropped.is_some() {
                continue;
            }
            self.queues[at] = effects[rule].hit(self.queues[at]);
            observer.on_rule(table, rule);
            if effects[rule].does_more {
                self.is_routine = false;
                if act(&stage.actions[rule], fate, packet) {
                    self.tickets[at] = self.keys[at].read(packet, port, self.tables.depth);
                }
            }
        }
    }

    /// Swaps in the update's tables. A rule keeps its hits if it keeps its name.
    pub(crate) fn adopt<P>(&mut self, update: &mut Update<P>) {
        for (stage, heritage) in update.tables.stages.iter_mut().zip(&update.heritage) {
            let Some((table, rules)) = heritage else { continue };
            for (effect, &rule) in stage.effects.iter_mut().zip(rules) {
                let old = rule.and_then(|rule| self.tables.stages.get(*table)?.effects.get(rule));
                effect.hits = old.map_or(0, |old| old.hits);
            }
        }
        std::mem::swap(&mut self.tables, &mut update.tables);
        self.fates = [Fate::default(); BURST];
        self.is_routine = true;
        self.bridge.iter_mut().for_each(|bridge| bridge.ageing = update.ageing);
    }

    pub(crate) fn copy_table_stats(&self, tables: &mut Vec<TableStats>) {
        tables.resize_with(self.tables.stages.len(), TableStats::default);
        for (stats, stage) in tables.iter_mut().zip(&self.tables.stages) {
            let Some((default, rules)) = stage.effects.split_last() else { continue };
            stats.hits.clear();
            stats.hits.extend(rules.iter().map(|effect| effect.hits));
            stats.misses = default.hits;
        }
    }
}

/// Does all of `action` but choose the queue. Returns whether it may have changed the frame.
#[inline(never)]
fn act(action: &Action, fate: &mut Fate, packet: &mut impl Packet) -> bool {
    fate.mirrors = action.mirror.iter().fold(fate.mirrors, |ports, port| ports | 1 << port);
    fate.forward = action.forward.map(|port| port as u8).or(fate.forward);
    fate.dropped = action.drop.then_some(DropReason::Rule);
    let edits = action.pop_vlan || action.push_vlan.is_some() || action.set_dscp.is_some();
    if edits && !edit(action, packet) {
        (fate.dropped, fate.mirrors) = (Some(DropReason::NoBuffer), 0);
    }
    edits
}

/// Gives each of `ports` a copy in a buffer of its own, so that marking one leaves the others alone.
#[inline(never)]
fn copy<P: Packet>(
    packet: &P,
    ticket: Ticket,
    ports: u64,
    path: Path,
    out: &mut [Batch<P>],
    arrivals: &mut Arrivals,
    observer: &mut impl Observer,
) {
    for (port, list) in out.iter_mut().enumerate().filter(|(port, _)| ports & 1 << port != 0) {
        arrivals.copies += 1;
        match packet.duplicate() {
            Some(copy) => {
                observer.on_output(port, path);
                list.push(copy, ticket);
            }
            None => arrivals.drops[DropReason::NoBuffer] += 1,
        }
    }
}
