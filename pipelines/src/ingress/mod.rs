//! A packet's way in: the tables in order, then the wire or the bridge, then its copies.

pub(crate) mod bridge;
pub(crate) mod tables;

use self::bridge::{Bridge, Destination};
use self::tables::BURST;
use self::tables::cache::Cache;
use self::tables::classifier::{Classifier, Scratch};
use self::tables::edit::edit;
use self::tables::key::{Depth, Key};
use self::tables::rule::Action;
use crate::base::packet::Packet;
use crate::base::units::Nanos;
use crate::plane::config::{ConfigError, PlaneConfig};
use crate::plane::update::Update;
use crate::stats::port::{DropReason, Drops, PortStats, TableStats};
use crate::wire::meta::{Batch, PacketMeta, QueueOverride};

/// Hears what the ingress does to a packet, for [`trace`](crate::DataPlane::trace).
pub(crate) trait Observer {
    /// `rule` is the table's number of rules if none matched.
    fn on_rule(&mut self, _table: usize, _rule: usize) {}
    fn on_output(&mut self, _port: usize, _path: ForwardReason) {}
    fn on_drop(&mut self, _reason: DropReason) {}
}

impl Observer for () {}

/// How a packet came to an egress port.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ForwardReason {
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

impl ForwardReason {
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
struct ActionSet {
    /// A bit for each port.
    mirrors: u64,
    forward: Option<u8>,
    dropped: Option<DropReason>,
}

/// A rule's hits, and its action in brief.
#[derive(Debug)]
struct RuleState {
    hits: u64,
    queue: QueueOverride,
    /// Whether the action does more than choose a queue.
    does_more: bool,
}

impl RuleState {
    /// Returns the queue that is chosen once this rule has had its say.
    #[inline(always)]
    fn hit(&mut self, earlier: QueueOverride) -> QueueOverride {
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
    effects: Vec<RuleState>,
    /// Whether any of them does.
    does_more: bool,
}

/// What became of one port's received packets before they reached a queue.
#[derive(Debug, Default, Clone)]
pub(crate) struct RxCounters {
    pub(crate) received: u64,
    pub(crate) copies: u64,
    pub(crate) drops: Drops,
}

impl RxCounters {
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
    pub(crate) arrivals: Vec<RxCounters>,
    keys: [Key; BURST],
    queues: [QueueOverride; BURST],
    /// Of the burst that was last classified.
    pub(crate) metas: [PacketMeta; BURST],
    action_sets: [ActionSet; BURST],
    /// Whether every fate is the default.
    is_fast_path: bool,
    scratch: Scratch,
}

impl Tables {
    pub(crate) fn new(config: &PlaneConfig) -> Result<Self, ConfigError> {
        let effect = |action: &Action| RuleState {
            hits: 0,
            queue: QueueOverride::new(action.queue),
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
            arrivals: vec![RxCounters::default(); config.ports.len()],
            keys: [Key::EMPTY; BURST],
            queues: [QueueOverride::default(); BURST],
            metas: [PacketMeta::default(); BURST],
            action_sets: [ActionSet::default(); BURST],
            is_fast_path: true,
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
                .zip(&mut self.metas)
                .for_each(|(packet, meta)| *meta = PacketMeta::of(packet));
        } else {
            self.apply_all(port, burst, observer);
        }
        self.is_fast_path && self.bridge.is_none()
    }

    #[inline(never)]
    fn apply_all(&mut self, port: u8, burst: &mut [impl Packet], observer: &mut impl Observer) {
        for ((packet, key), meta) in burst.iter().zip(&mut self.keys).zip(&mut self.metas) {
            *meta = key.read(packet, port, self.tables.depth);
        }
        self.queues = [QueueOverride::default(); BURST];
        if !self.is_fast_path {
            (self.action_sets, self.is_fast_path) = ([ActionSet::default(); BURST], true);
        }
        (0..self.tables.stages.len()).for_each(|table| self.apply(table, port, burst, observer));
        for (meta, &queue) in self.metas.iter_mut().zip(&self.queues) {
            *meta = meta.with_override(queue);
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
            peer if usize::from(peer) < out.len() => Ok((peer, ForwardReason::Wire)),
            _ => Err(DropReason::Filtered),
        };
        for (at, packet) in burst.drain(..).enumerate().take(BURST) {
            let (meta, action_set) = (self.metas[at], self.action_sets[at]);
            let mut copy_to = |ports: u64, path: ForwardReason| {
                if ports != 0 {
                    copy(&packet, meta, ports, path, out, arrivals, observer);
                }
            };
            copy_to(action_set.mirrors, ForwardReason::Mirror);
            let way = match (action_set.dropped, action_set.forward, &mut self.bridge) {
                (Some(reason), ..) => Err(reason),
                (_, Some(chosen), bridge) => {
                    // The bridge still learns the source.
                    bridge.iter_mut().for_each(|bridge| _ = bridge.forward(now, port, &packet));
                    Ok((chosen, ForwardReason::Rule))
                }
                (_, _, None) => wire,
                (_, _, Some(bridge)) => match bridge.forward(now, port, &packet) {
                    Destination::Port(learned) => Ok((learned, ForwardReason::Bridge)),
                    Destination::Nowhere(reason) => Err(reason),
                    Destination::Flood => {
                        let last = others.ilog2() as u8;
                        copy_to(others & !(1 << last), ForwardReason::Flood);
                        Ok((last, ForwardReason::Flood))
                    }
                },
            };
            match way {
                Ok((egress, path)) => {
                    observer.on_output(egress.into(), path);
                    out[usize::from(egress)].push(packet, meta);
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
        if self.is_fast_path && !stage.does_more {
            for (&rule, queue) in rules.iter().zip(&mut self.queues) {
                *queue = effects[rule as usize].hit(*queue);
                observer.on_rule(table, rule as usize);
            }
            return;
        }
        for (at, (packet, &rule)) in burst.iter_mut().zip(rules).enumerate() {
            let (action_set, rule) = (&mut self.action_sets[at], rule as usize);
            if action_set.dropped.is_some() {
                continue;
            }
            self.queues[at] = effects[rule].hit(self.queues[at]);
            observer.on_rule(table, rule);
            if effects[rule].does_more {
                self.is_fast_path = false;
                if act(&stage.actions[rule], action_set, packet) {
                    self.metas[at] = self.keys[at].read(packet, port, self.tables.depth);
                }
            }
        }
    }

    /// Swaps in the update's tables. A rule keeps its hits if it keeps its name.
    pub(crate) fn reconfigure<P>(&mut self, update: &mut Update<P>) {
        for (stage, counter_map) in update.tables.stages.iter_mut().zip(&update.counter_map) {
            let Some((table, rules)) = counter_map else { continue };
            for (effect, &rule) in stage.effects.iter_mut().zip(rules) {
                let old = rule.and_then(|rule| self.tables.stages.get(*table)?.effects.get(rule));
                effect.hits = old.map_or(0, |old| old.hits);
            }
        }
        std::mem::swap(&mut self.tables, &mut update.tables);
        self.action_sets = [ActionSet::default(); BURST];
        self.is_fast_path = true;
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
fn act(action: &Action, action_set: &mut ActionSet, packet: &mut impl Packet) -> bool {
    action_set.mirrors =
        action.mirror.iter().fold(action_set.mirrors, |ports, port| ports | 1 << port);
    action_set.forward = action.forward.map(|port| port as u8).or(action_set.forward);
    action_set.dropped = action.drop.then_some(DropReason::Rule);
    let edits = action.pop_vlan || action.push_vlan.is_some() || action.set_dscp.is_some();
    if edits && !edit(action, packet) {
        (action_set.dropped, action_set.mirrors) = (Some(DropReason::NoBuffer), 0);
    }
    edits
}

/// Gives each of `ports` a copy in a buffer of its own, so that marking one leaves the others alone.
#[inline(never)]
fn copy<P: Packet>(
    packet: &P,
    meta: PacketMeta,
    ports: u64,
    path: ForwardReason,
    out: &mut [Batch<P>],
    arrivals: &mut RxCounters,
    observer: &mut impl Observer,
) {
    for (port, list) in out.iter_mut().enumerate().filter(|(port, _)| ports & 1 << port != 0) {
        arrivals.copies += 1;
        match packet.duplicate() {
            Some(copy) => {
                observer.on_output(port, path);
                list.push(copy, meta);
            }
            None => arrivals.drops[DropReason::NoBuffer] += 1,
        }
    }
}
