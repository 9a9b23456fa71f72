//! What the tables, the meters and the stages have counted, from the workers to the [`api`].

use pipelines::{
    Colour, DataPlane, LiveRules, MeterStats, Packet, PlaneConfig, StageStats, Table, TableStats,
};

use crate::api::{self, ByName};

/// Totals since the start, in the order of the config.
#[derive(Clone, Default)]
pub(crate) struct PipelineCounts {
    pub(crate) tables: Vec<TableStats>,
    pub(crate) meters: Vec<MeterStats>,
    pub(crate) stages: Vec<StageStats>,
}

impl PipelineCounts {
    /// Lists that a worker can fill without allocating. Those of hits are not zeroed, since zeroed pages
    /// would only be mapped when the worker wrote to them.
    pub(crate) fn blank(config: &PlaneConfig) -> Self {
        let blank_hits = |table: &Table| {
            let mut stats = TableStats::default();
            stats.hits = vec![u64::MAX; table.rules.len()];
            stats
        };
        Self {
            tables: config.tables.iter().map(blank_hits).collect(),
            meters: vec![MeterStats::default(); config.meters.len()],
            stages: vec![StageStats::default(); config.stages.len()],
        }
    }

    pub(crate) fn of(plane: &DataPlane<impl Packet>) -> Self {
        let mut counts = Self::default();
        counts.copy_from(plane);
        counts
    }

    pub(crate) fn copy_from(&mut self, plane: &DataPlane<impl Packet>) {
        plane.copy_table_stats(&mut self.tables);
        plane.copy_meter_stats(&mut self.meters);
        plane.copy_stage_stats(&mut self.stages);
    }

    /// Adds those of another worker.
    pub(crate) fn add(&mut self, other: &Self) {
        for (sum, table) in self.tables.iter_mut().zip(&other.tables) {
            sum.misses += table.misses;
            for (sum, hits) in sum.hits.iter_mut().zip(&table.hits) {
                *sum += hits;
            }
        }
        for (sum, meter) in self.meters.iter_mut().zip(&other.meters) {
            sum.add(meter);
        }
        for (sum, stage) in self.stages.iter_mut().zip(&other.stages) {
            for (name, count) in stage.iter() {
                sum.add(name, count);
            }
        }
    }

    /// Each table's rules are in the order in which they are tried, so any `live` ones come first.
    pub(crate) fn tables(
        &self,
        config: &PlaneConfig,
        live: Option<&LiveRules>,
    ) -> ByName<api::Table> {
        let mut tables = ByName::new();
        for (index, (table, stats)) in config.tables.iter().zip(&self.tables).enumerate() {
            let added = live.map(|live| live.list(index)).unwrap_or_default();
            let added = added.iter().map(|live| (live.rule(), live.hits()));
            let hits = added.chain(table.rules.iter().zip(stats.hits.iter().copied()));
            let rules = hits.map(|(rule, hits)| (rule.name.clone(), api::Rule { hits })).collect();
            tables.insert(table.name.clone(), api::Table { misses: stats.misses, rules });
        }
        tables
    }

    pub(crate) fn meters(&self, config: &PlaneConfig) -> ByName<api::Meter> {
        let convert = |stats: &MeterStats| {
            let [green, yellow, red] = Colour::ALL.map(|colour| api::Coloured {
                packets: stats.packets[colour as usize],
                bytes: stats.bytes[colour as usize],
            });
            api::Meter { green, yellow, red, overflowed: stats.overflowed }
        };
        let names = config.meters.iter().map(|meter| meter.name.clone());
        names.zip(self.meters.iter().map(convert)).collect()
    }

    pub(crate) fn stages(&self, config: &PlaneConfig) -> ByName<ByName<u64>> {
        let convert = |stats: &StageStats| {
            stats.iter().map(|(name, count)| (name.to_owned(), count)).collect()
        };
        let names = config.stages.iter().map(|stage| stage.name().to_owned());
        names.zip(self.stages.iter().map(convert)).collect()
    }
}
