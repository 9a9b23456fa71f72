//! Reads `[port.queue]`.

use pipelines::{Aqm, Limit, QueueConfig, Scheduler};

use super::document::{Table, Value};
use super::units;
use crate::Error;

pub(super) const KEYS: &[&str] = &[
    "aqm",
    "scheduler",
    "limit",
    "limit_packets",
    "k",
    "p_cmax",
    "target",
    "rtt_max",
    "tupdate",
    "alpha",
    "beta",
    "ramp_min",
    "ramp_range",
    "classic_share",
    "flow_aware_ce",
];

pub(super) fn read(table: &Table<'_>) -> Result<QueueConfig, Error> {
    let mut queue = QueueConfig::default();
    table.set(&mut queue.aqm, "aqm", |value| value.choice(Aqm::ALL, Aqm::name))?;
    table.set(&mut queue.scheduler, "scheduler", |value| {
        value.choice(Scheduler::ALL, Scheduler::name)
    })?;
    table.set(&mut queue.limit, "limit", |value| value.parse(limit))?;
    table.set(&mut queue.limit_packets, "limit_packets", Value::count)?;
    table.set(&mut queue.k, "k", Value::number)?;
    table.set(&mut queue.p_cmax, "p_cmax", Value::fraction)?;
    table.set(&mut queue.target, "target", Value::time)?;
    table.set(&mut queue.rtt_max, "rtt_max", Value::time)?;
    table.set(&mut queue.tupdate, "tupdate", Value::time)?;
    table.set(&mut queue.alpha, "alpha", Value::number)?;
    table.set(&mut queue.beta, "beta", Value::number)?;
    table.set(&mut queue.ramp_min, "ramp_min", Value::time)?;
    table.set(&mut queue.ramp_range, "ramp_range", Value::time)?;
    table.set(&mut queue.classic_share, "classic_share", Value::fraction)?;
    table.set(&mut queue.flow_aware_ce, "flow_aware_ce", Value::boolean)?;
    Ok(queue)
}

fn limit(word: &str) -> Result<Limit, String> {
    let limit = units::bytes(word).map(Limit::Bytes).or(units::time(word).ok().map(Limit::Time));
    limit.ok_or_else(|| {
        format!(
            "{word:?} is neither a time nor a size; write it like \"250ms\" or \"3MB\", \
             or count packets with `limit_packets`"
        )
    })
}
