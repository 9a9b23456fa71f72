//! Builds the pipeline off the packet path, once for all workers, and has a running one take it up.

use std::mem::swap;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::actions::CompiledAction;
use super::meters::{KeptMeter, Meters, Subscribers};
use super::names::Names;
use super::pipeline::{CompiledTable, Pipeline, RunningTable};
use super::tables::Prefilter;
use super::{Action, LiveRules, Meter, Stage, Table};
use crate::base::{ConfigError, Hasher, Instance, Plugin};

/// All that the pipeline takes from a data plane's config.
pub(crate) struct PipelineConfig<'a> {
    pub(crate) tables: &'a [Table],
    pub(crate) meters: &'a [Meter],
    pub(crate) stages: &'a [Plugin<dyn Stage>],
    pub(crate) names: Arc<Names>,
    pub(crate) subscribers: Option<Subscribers>,
}

impl PipelineConfig<'_> {
    /// Checks that each meter and class that `action` names is there.
    pub(crate) fn check_names(&self, action: &Action) -> Result<(), ConfigError> {
        let Action { meter, class, .. } = action;
        let named = Action { meter: meter.clone(), class: class.clone(), ..Action::default() };
        CompiledAction::new(&named, &self.names).map(drop)
    }

    fn compile(&self, table: &Table) -> Result<Arc<CompiledTable>, ConfigError> {
        let classifier = table.compile(self.names.ports())?;
        let actions = table.actions().map(|action| CompiledAction::new(action, &self.names));
        Ok(Arc::new(CompiledTable { classifier, actions: actions.collect::<Result<_, _>>()? }))
    }

    /// A pipeline for each of so many `workers`. They share the compiled tables, and the meters' buckets.
    pub(crate) fn build(
        &self,
        workers: usize,
        hasher: Hasher,
    ) -> Result<Vec<Pipeline>, ConfigError> {
        let tables: Vec<_> =
            self.tables.iter().map(|table| self.compile(table)).collect::<Result<_, _>>()?;
        let meters = Meters::new(self.meters, &self.names, self.subscribers.clone(), hasher)?;
        // A stage must see every packet.
        let prefilter =
            if self.stages.is_empty() { Prefilter::new(self.tables).map(Arc::new) } else { None };
        let for_worker = |_| {
            let tables = tables.iter().map(RunningTable::new).collect();
            let stages = self.stages.iter().map(Instance::new).collect();
            Pipeline::new(
                tables,
                prefilter.clone(),
                meters.clone(),
                stages,
                Arc::clone(&self.names),
            )
        };
        Ok((0..workers).map(for_worker).collect())
    }
}

/// Where a new table's counters come from.
#[derive(Debug)]
struct CounterMap {
    /// The old table of the same name.
    old_table: usize,
    /// For each rule and then the default, the old one of the same name.
    old_rules: Vec<Option<usize>>,
}

impl CounterMap {
    /// `None` if no old table has the name of `table`.
    fn new(old_tables: &[Table], table: &Table) -> Option<Self> {
        let old_table = old_tables.iter().position(|old| old.name == table.name)?;
        let old = &old_tables[old_table].rules;
        let by_name: FxHashMap<&str, usize> =
            old.iter().enumerate().map(|(index, rule)| (rule.name.as_str(), index)).collect();
        let mut old_rules: Vec<Option<usize>> =
            table.rules.iter().map(|rule| by_name.get(rule.name.as_str()).copied()).collect();
        let old_default = old.len();
        old_rules.push(Some(old_default));
        Some(Self { old_table, old_rules })
    }
}

/// What a new pipeline keeps of the old one.
#[derive(Debug)]
struct Kept {
    /// By table.
    counters: Vec<Option<CounterMap>>,
    /// By meter.
    meters: Vec<Option<KeptMeter>>,
}

/// One worker's new pipeline.
#[derive(Debug)]
pub(crate) struct PipelineUpdate {
    pipeline: Pipeline,
    kept: Arc<Kept>,
    /// Whether it has been given its live rules, be those none.
    has_live_rules: bool,
}

impl PipelineUpdate {
    /// One for each of so many `workers`.
    pub(crate) fn for_workers(
        old: &PipelineConfig<'_>,
        new: &PipelineConfig<'_>,
        workers: usize,
        hasher: Hasher,
    ) -> Result<Vec<Self>, ConfigError> {
        let kept = Arc::new(Kept {
            counters: new.tables.iter().map(|table| CounterMap::new(old.tables, table)).collect(),
            meters: new.meters.iter().map(|meter| KeptMeter::find(old.meters, meter)).collect(),
        });
        let update = |pipeline| Self { pipeline, kept: Arc::clone(&kept), has_live_rules: false };
        Ok(new.build(workers, hasher)?.into_iter().map(update).collect())
    }

    /// Returns false if the `rules` are for another config.
    pub(crate) fn set_live_rules(&mut self, rules: &LiveRules) -> bool {
        let fits = self.pipeline.swap_live_rules(&mut Some(rules.clone()));
        self.has_live_rules |= fits;
        fits
    }
}

impl Pipeline {
    /// Exchanges its live rules for `rules`. Returns false, and does nothing, if those are for another config.
    pub(crate) fn swap_live_rules(&mut self, rules: &mut Option<LiveRules>) -> bool {
        if rules.as_ref().is_some_and(|rules| rules.names != self.names) {
            return false;
        }
        swap(&mut self.live_rules, rules);
        true
    }

    /// Swaps in the pipeline of `update`. A rule keeps its hits if it and its table keep their names, and so
    /// does a meter. A meter keeps its buckets, and a stage its state, if its settings stay too.
    pub(super) fn reconfigure(&mut self, update: &mut PipelineUpdate) {
        let PipelineUpdate { pipeline: new, kept, has_live_rules } = update;
        for (table, counter_map) in new.tables.iter_mut().zip(&kept.counters) {
            let Some(CounterMap { old_table, old_rules }) = counter_map else { continue };
            let Some(old_table) = self.tables.get(*old_table) else { continue };
            for (rule, old_rule) in table.rules.iter_mut().zip(old_rules) {
                if let Some(old) = old_rule.and_then(|index| old_table.rules.get(index)) {
                    rule.hits = old.hits;
                }
            }
        }
        new.meters.take_over(&mut self.meters, &kept.meters);
        for stage in &mut new.stages {
            if let Some(old) = self.stages.iter_mut().find(|old| old.plugin == stage.plugin) {
                swap(stage, old);
            }
        }
        if !*has_live_rules && new.names == self.names {
            swap(&mut new.live_rules, &mut self.live_rules);
        }
        swap(self, new);
    }
}
