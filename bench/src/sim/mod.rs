//! `twolane-bench sim`: senders and receivers in virtual time, around the real data plane.

mod engine;
mod scenario;

use anyhow::Result;
use pipelines::{Class, Nanos, PortStats};

use self::engine::Engine;
pub(crate) use self::scenario::duration;
pub use self::scenario::{LinkFlags, Scenario, SimFlags};
use crate::outcome::{FlowRecord, QueueRecord, RunResult, sample_times};

/// Runs `scenario`. With `in_detail`, the queues are sampled over time as the flows always are.
pub fn simulate(scenario: &Scenario, in_detail: bool) -> Result<RunResult> {
    let mut engine = Engine::new(scenario)?;
    let mut flows: Vec<FlowRecord> = scenario.flows.iter().map(FlowRecord::new).collect();
    let mut queues = Class::ALL.map(|_| QueueRecord::default());
    let (mut warm, mut last) = ((engine.stats(), 0.0), PortStats::default());
    for now in sample_times(scenario.warm_up, scenario.duration) {
        engine.run_until(now)?;
        for (index, record) in flows.iter_mut().enumerate() {
            record.sample(now, scenario.warm_up, engine.reading(index));
        }
        if now == scenario.warm_up {
            warm = (engine.stats(), engine.capacity_bits());
            engine.forget_transfers();
        }
        if in_detail && now > Nanos::ZERO {
            let stats = engine.stats();
            let interval = stats.since(&last);
            Class::ALL.into_iter().for_each(|class| {
                queues[class as usize].sample(now, &twolane::queue_json(interval.queue(class)))
            });
            last = stats;
        }
    }
    let stats = engine.stats().since(&warm.0);
    let mut bits = 0;
    for class in Class::ALL {
        let queue = stats.queue(class);
        queues[class as usize].finish(queue);
        bits += queue.bits_forwarded + queue.forwarded * 8 * u64::from(scenario.port.overhead);
    }
    for (index, record) in flows.iter_mut().enumerate() {
        record.set_transfers(engine.transfers(index));
    }
    Ok(RunResult {
        how: "Simulated".into(),
        scenario: scenario.clone(),
        // A packet counts when it starts to leave, so the last one can tip this over.
        utilization: (bits as f64 / (engine.capacity_bits() - warm.1)).min(1.0),
        sanctioned: stats.protection.sanctioned,
        packets: engine.packets,
        flows,
        queues,
    })
}
