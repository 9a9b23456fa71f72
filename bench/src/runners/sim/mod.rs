//! `twolane-bench sim`: senders and receivers in virtual time, around the real data plane.

mod autorate;
mod beyond;
mod engine;
mod event_queue;
mod frame;
mod record;

use anyhow::Result;
use pipelines::{Class, DropReason, Nanos, PortStats, StageStats};
use twolane::api::Queue;
use twolane::render::record::RecordWriter;

use self::engine::Engine;
use self::record::SimRecord;
use crate::results::flows::FlowRecord;
use crate::results::queues::{QueueCounts, QueueRecord};
use crate::results::run::RunResult;
use crate::results::series::sample_times;
pub use crate::scenario::{LinkFlags, Scenario, SimFlags};
use crate::util::figures::ratio;

/// Runs `scenario`. With `in_detail`, the queues are sampled over time as the flows always are.
pub fn simulate(scenario: &Scenario, in_detail: bool) -> Result<RunResult> {
    simulate_into(scenario, in_detail, None)
}

/// The same, and gives a `record`'s writer each interval of that length.
pub(crate) fn simulate_into(
    scenario: &Scenario,
    in_detail: bool,
    record: Option<(RecordWriter, Nanos)>,
) -> Result<RunResult> {
    let mut engine = Engine::new(scenario, record.is_some())?;
    let mut record =
        record.map(|(writer, interval)| SimRecord::start(&mut engine, scenario, writer, interval));
    let mut flows: Vec<FlowRecord> = scenario.flows.iter().map(FlowRecord::new).collect();
    let mut queues = Class::ALL.map(|_| QueueRecord::default());
    let mut warm_stats = engine.stats();
    let mut warm_capacity = 0.0;
    let mut last = PortStats::default();
    let mut path = Vec::new();
    for now in sample_times(scenario.warm_up, scenario.duration) {
        if let Some(record) = &mut record {
            record.run_until(&mut engine, now)?;
        }
        engine.run_until(now)?;
        for (index, record) in flows.iter_mut().enumerate() {
            record.sample(now, scenario.warm_up, engine.reading(index));
        }
        path.extend(engine.path_sample());
        if now == scenario.warm_up {
            engine.take_beyond(Vec::new());
            warm_stats = engine.stats();
            warm_capacity = engine.capacity_bits();
            engine.forget_transfers();
        }
        if in_detail && now > Nanos::ZERO {
            let stats = engine.stats();
            let interval = stats.since(&last);
            for class in Class::ALL {
                let counts = QueueCounts::from(&Queue::from(interval.queue(class)));
                queues[class as usize].sample(now, counts);
            }
            last = stats;
        }
    }
    if let Some(record) = record {
        record.finish(&mut engine)?;
    }
    let capacity_bits = engine.capacity_bits() - warm_capacity;
    let stats = engine.stats().since(&warm_stats);
    for class in Class::ALL {
        queues[class as usize].finish(stats.queue(class));
    }
    for (index, record) in flows.iter_mut().enumerate() {
        record.set_transfers(engine.transfers(index));
    }
    let counters =
        |stats: StageStats| stats.iter().map(|(name, count)| (name.into(), count)).collect();
    let stage_names = scenario.stages.iter().map(|stage| stage.name().to_owned());
    Ok(RunResult {
        stages: stage_names.zip(engine.workers.stage_stats().into_iter().map(counters)).collect(),
        how: "Simulated".into(),
        beyond: engine.take_beyond(path),
        scenario: scenario.clone(),
        // A packet counts when it starts to leave, so the last one can tip this over.
        utilization: ratio(stats.link_bits as f64, capacity_bits).min(1.0),
        lost_link_share: 0.0,
        sanctioned: stats.protection.sanctioned,
        drops: DropReason::ALL
            .iter()
            .map(|&reason| (reason.name().into(), stats.drops[reason]))
            .collect(),
        packets: engine.packets,
        flows,
        queues,
    })
}
