//! The match-action pipeline: passes a burst through the tables, one at a time, and then through any stages.

use std::sync::Arc;

use super::actions::{ActionSet, CompiledAction};
use super::meters::Meters;
use super::names::Names;
use super::tables::{Cache, Classifier, Depth, Key, LiveRule, LiveRules, Prefilter, Scratch};
use super::{Observer, Stage, StageAction, StagePacket};
use crate::base::{BURST, DropReason, Instance, Nanos, Packet, PortId};
use crate::stats::{MeterStats, StageStats, TableStats};
use crate::wire::{PacketMeta, QueueOverride};

/// A rule's hits, and its action in brief.
#[derive(Debug, Clone)]
pub(super) struct RuleState {
    pub(super) hits: u64,
    queue: QueueOverride,
    /// Whether the action does more than choose a queue.
    does_more: bool,
}

impl RuleState {
    /// Counts a hit, and updates the packet's choice of `queue`.
    #[inline(always)]
    fn hit(&mut self, queue: &mut QueueOverride) {
        self.hits += 1;
        *queue = self.queue.or(*queue);
    }
}

/// What all workers have in common of a table. Its `actions` are those of each rule, and then the default.
#[derive(Debug)]
pub(super) struct CompiledTable {
    pub(super) classifier: Classifier,
    pub(super) actions: Vec<CompiledAction>,
}

/// One worker's table.
#[derive(Debug)]
pub(super) struct RunningTable {
    compiled: Arc<CompiledTable>,
    cache: Option<Cache>,
    /// For each rule, and then the default.
    pub(super) rules: Vec<RuleState>,
    /// Whether any action does more than choose a queue.
    does_more: bool,
}

impl RunningTable {
    pub(super) fn new(compiled: &Arc<CompiledTable>) -> Self {
        let state = |action: &CompiledAction| RuleState {
            hits: 0,
            queue: action.queue,
            does_more: action.does_more(),
        };
        let rules: Vec<RuleState> = compiled.actions.iter().map(state).collect();
        Self {
            compiled: Arc::clone(compiled),
            cache: Cache::new(&compiled.classifier),
            does_more: rules.iter().any(|rule| rule.does_more),
            rules,
        }
    }

    #[inline(always)]
    fn count_misses(&mut self, packets: usize, observer: &mut impl Observer) {
        let Some((default, rules)) = self.rules.split_last_mut() else { return };
        default.hits += packets as u64;
        observer.on_rule(rules.len());
    }
}

/// What the tables have found so far. Each list has an item for each packet of the burst.
#[derive(Debug)]
struct BurstState {
    keys: [Key; BURST],
    queues: [QueueOverride; BURST],
    action_sets: [ActionSet; BURST],
    /// Whether any action set may differ from the default.
    has_acted: bool,
}

#[derive(Debug)]
pub(crate) struct Pipeline {
    pub(super) tables: Vec<RunningTable>,
    /// It stands for all of the `tables`.
    prefilter: Option<Arc<Prefilter>>,
    /// `None` until it is given any.
    pub(super) live_rules: Option<LiveRules>,
    pub(super) meters: Meters,
    pub(super) stages: Vec<Instance<dyn Stage>>,
    pub(super) names: Arc<Names>,
    /// How far into a packet the fields of the tables' own rules lie.
    depth: Depth,
    is_empty: bool,
    burst: Box<BurstState>,
    scratch: Box<Scratch>,
}

/// A burst on its way through the pipeline.
struct Passage<'a, P, O> {
    now: Nanos,
    port: PortId,
    depth: Depth,
    packets: &'a mut [P],
    metas: &'a mut [PacketMeta; BURST],
    state: &'a mut BurstState,
    meters: &'a mut Meters,
    observer: &'a mut O,
}

impl Pipeline {
    pub(super) fn new(
        tables: Vec<RunningTable>,
        prefilter: Option<Arc<Prefilter>>,
        meters: Meters,
        stages: Vec<Instance<dyn Stage>>,
        names: Arc<Names>,
    ) -> Self {
        let depths = tables.iter().map(|table| table.compiled.classifier.depth());
        let burst = BurstState {
            keys: [Key::EMPTY; BURST],
            queues: [QueueOverride::default(); BURST],
            action_sets: [ActionSet::default(); BURST],
            has_acted: false,
        };
        Self {
            depth: depths.max().unwrap_or(Depth::Link),
            is_empty: tables.is_empty() && stages.is_empty(),
            tables,
            prefilter,
            live_rules: None,
            meters,
            stages,
            names,
            burst: Box::new(burst),
            scratch: Box::default(),
        }
    }

    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.is_empty
    }

    /// Whether a rule did more to a packet of the last burst than choose its queue.
    #[inline(always)]
    pub(super) fn has_acted(&self) -> bool {
        self.burst.has_acted
    }

    /// For each packet of the last burst.
    #[inline(always)]
    pub(super) fn action_sets(&self) -> &[ActionSet; BURST] {
        &self.burst.action_sets
    }

    /// Passes a burst that `port` received at `now` through every table and stage, and fills in `metas`.
    #[inline(never)]
    pub(super) fn apply(
        &mut self,
        now: Nanos,
        port: PortId,
        packets: &mut [impl Packet],
        metas: &mut [PacketMeta; BURST],
        observer: &mut impl Observer,
    ) {
        let state = &mut *self.burst;
        let has_live_rules = self.live_rules.as_ref().is_some_and(|rules| !rules.is_empty());
        if state.has_acted {
            state.action_sets = [ActionSet::default(); BURST];
            state.has_acted = false;
        }
        if let Some(prefilter) = &self.prefilter
            && !has_live_rules
            && prefilter.clears(packets, metas)
        {
            for table in &mut self.tables {
                table.count_misses(packets.len(), observer);
            }
            return;
        }

        let depth = if has_live_rules { Depth::Transport } else { self.depth };
        for ((packet, key), meta) in packets.iter().zip(&mut state.keys).zip(&mut *metas) {
            *meta = key.read(packet, port, depth);
        }
        state.queues = [QueueOverride::default(); BURST];
        let count = packets.len().min(BURST);
        let meters = &mut self.meters;
        let mut passage = Passage { now, port, depth, packets, metas, state, meters, observer };
        for (index, table) in self.tables.iter_mut().enumerate() {
            let keys = &passage.state.keys[..count];
            let classifier = &table.compiled.classifier;
            match &mut table.cache {
                Some(cache) => cache.classify(classifier, keys, &mut self.scratch),
                None => classifier.classify(keys, &mut self.scratch),
            }
            let matches = &self.scratch.rules[..count];
            if let Some(live) = self.live_rules.as_ref().and_then(|rules| rules.of_table(index)) {
                let mut found = [None; BURST];
                if live.classify(keys, &mut found) {
                    passage.pass_with_live_rules(table, matches, &found);
                    continue;
                }
            }
            passage.pass(table, matches);
        }
        for stage in &mut self.stages {
            passage.pass_stage(&mut *stage.state);
        }

        for (meta, &queue) in passage.metas.iter_mut().zip(&passage.state.queues) {
            *meta = meta.with_override(queue);
        }
    }

    /// Overwrites `tables`, and reuses their storage.
    pub(crate) fn copy_table_stats(&self, tables: &mut Vec<TableStats>) {
        tables.resize_with(self.tables.len(), TableStats::default);
        for (stats, table) in tables.iter_mut().zip(&self.tables) {
            let Some((default, rules)) = table.rules.split_last() else { continue };
            stats.hits.clear();
            stats.hits.extend(rules.iter().map(|rule| rule.hits));
            stats.misses = default.hits;
        }
    }

    /// The same for the meters.
    pub(crate) fn copy_meter_stats(&self, meters: &mut Vec<MeterStats>) {
        self.meters.copy_stats(meters);
    }

    /// The same for the stages.
    pub(crate) fn copy_stage_stats(&self, stages: &mut Vec<StageStats>) {
        stages.clear();
        stages.resize_with(self.stages.len(), StageStats::default);
        for (stats, stage) in stages.iter_mut().zip(&self.stages) {
            stage.state.report(stats);
        }
    }
}

impl<P: Packet, O: Observer> Passage<'_, P, O> {
    /// Has each packet hit the rule of `table` that it `matches`.
    #[inline(always)]
    fn pass(&mut self, table: &mut RunningTable, matches: &[u32]) {
        // Most tables only choose queues, which needs no look at the packets or their action sets.
        // That saves 10 instructions a packet.
        if !table.does_more && !self.state.has_acted {
            let rules = &mut table.rules[..];
            for (&rule, queue) in matches.iter().zip(&mut self.state.queues) {
                rules[rule as usize].hit(queue);
                self.observer.on_rule(rule as usize);
            }
            return;
        }
        for (index, &rule) in (0..BURST).zip(matches) {
            if self.state.action_sets[index].dropped.is_none() {
                self.hit(index, table, rule as usize);
            }
        }
    }

    /// The same where some packets have `found` a live rule, which goes first.
    #[inline(never)]
    fn pass_with_live_rules(
        &mut self,
        table: &mut RunningTable,
        matches: &[u32],
        found: &[Option<&LiveRule>; BURST],
    ) {
        for (index, &rule) in (0..BURST).zip(matches) {
            if self.state.action_sets[index].dropped.is_some() {
                continue;
            }
            let Some(live) = found[index] else {
                self.hit(index, table, rule as usize);
                continue;
            };
            live.count_hit();
            self.observer.on_rule(table.rules.len());
            self.state.queues[index] = live.action.queue.or(self.state.queues[index]);
            self.act(index, &live.action);
        }
    }

    #[inline(always)]
    fn hit(&mut self, index: usize, table: &mut RunningTable, rule: usize) {
        let state = &mut table.rules[rule];
        state.hit(&mut self.state.queues[index]);
        self.observer.on_rule(rule);
        if state.does_more {
            self.act(index, &table.compiled.actions[rule]);
        }
    }

    /// Carries out all of `action` but its choice of queue, and then that of the packet's colour.
    #[inline(never)]
    fn act(&mut self, index: usize, action: &CompiledAction) {
        let Self { now, port, state, .. } = self;
        let packet = &mut self.packets[index];
        let meta = &mut self.metas[index];
        state.has_acted = true;
        let mut of_colour = None;
        if let Some(meter) = action.meter {
            let (colour, action) = self.meters.measure(meter, *now, *port, packet.bytes(), *meta);
            self.observer.on_colour(colour);
            state.queues[index] = action.queue.or(state.queues[index]);
            of_colour = Some(action);
        }

        state.action_sets[index].apply(action, packet);
        if let Some(action) = of_colour {
            state.action_sets[index].apply(action, packet);
        }
        // The next table sees the packet as this one left it.
        if action.edits_frame() || of_colour.is_some_and(CompiledAction::edits_frame) {
            *meta = state.keys[index].read(packet, *port, self.depth);
        }
    }

    #[inline(never)]
    fn pass_stage(&mut self, stage: &mut dyn Stage) {
        let Self { now, port, state, .. } = self;
        for (index, (packet, &meta)) in self.packets.iter().zip(&*self.metas).enumerate() {
            let action_set = &mut state.action_sets[index];
            if action_set.dropped.is_some() {
                continue;
            }
            let packet = StagePacket { now: *now, port: port.index(), frame: packet.bytes(), meta };
            match stage.process(&packet) {
                StageAction::Pass => {}
                StageAction::Queue(class) => state.queues[index] = QueueOverride::new(Some(class)),
                StageAction::Drop => {
                    action_set.dropped = Some(DropReason::Stage);
                    state.has_acted = true;
                }
            }
        }
    }
}
