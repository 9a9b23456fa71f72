//! Readers of the times and rates that flags and scenario files share.

use pipelines::{Aqm, Nanos, PortConfig, Rate};
use twolane::config::units;

const DAY: Nanos = Nanos::from_secs(86_400);

fn time_within(least: Nanos, most: Nanos, word: &str) -> Result<Nanos, String> {
    let time = units::time(word)?;
    if time < least || time > most {
        return Err(format!("{word:?} is out of range; use a time from {least} to {most}"));
    }
    Ok(time)
}

/// A time of at most a day.
pub(crate) fn any_time(word: &str) -> Result<Nanos, String> {
    time_within(Nanos::ZERO, DAY, word)
}

/// How long a flow sends, or pauses, at a time.
pub(crate) fn phase(word: &str) -> Result<Nanos, String> {
    time_within(Nanos::from_millis(1), DAY, word)
}

/// How long a run lasts.
pub(crate) fn duration(word: &str) -> Result<Nanos, String> {
    time_within(Nanos::from_millis(100), DAY, word)
}

pub(crate) fn rtt(word: &str) -> Result<Nanos, String> {
    time_within(Nanos::from_micros(10), Nanos::from_secs(10), word)
}

/// A rate that a port can have.
pub(crate) fn rate(word: &str) -> Result<Rate, String> {
    let rate = units::rate(word)?;
    let mut port = PortConfig::default();
    port.rate = Some(rate);
    port.queue.aqm = Aqm::Fifo;
    port.validate().map_err(|error| error.message)?;
    Ok(rate)
}
