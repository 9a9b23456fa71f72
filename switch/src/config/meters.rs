//! Reads `[[meter]]`.

use pipelines::{Colour, Meter, MeterKey, MeterUnit, PlaneConfig};

use super::document::{Table, Value};
use super::port::unique_name;
use super::tables::Reader;
use super::units;
use crate::util::error::Error;

const KEYS: &[&str] = &[
    "name",
    "rate",
    "burst",
    "excess_burst",
    "peak_rate",
    "peak_burst",
    "per",
    "size",
    "green",
    "yellow",
    "red",
];
/// Without a `burst`, a bucket holds what its rate earns in one part of a second in so many.
const BURSTS_PER_SECOND: u64 = 100;
/// But it holds at least so many packets, or full frames.
const LEAST_BURST: u64 = 10;

/// `reader` reads the actions of its colours.
pub(super) fn read(
    value: &Value<'_>,
    plane: &PlaneConfig,
    reader: &mut Reader<'_>,
) -> Result<Meter, Error> {
    let table = value.table(KEYS)?;
    let is_taken = |name: &str| plane.meters.iter().any(|meter| meter.name == name);
    let name = unique_name(table.require("name", "\"nqb\"")?, is_taken)?;
    let full_frame = full_frame(plane);
    let mut meter = read_buckets(&table, name, full_frame)?;

    table.set(&mut meter.per, "per", |value| value.choice(MeterKey::ALL, MeterKey::name))?;
    table.set(&mut meter.size, "size", Value::count)?;
    for (colour, action) in Colour::ALL.into_iter().zip(&mut meter.actions) {
        table.set(action, colour.name(), |value| reader.action(value))?;
    }
    meter.validate().map_err(|error| Error::Input(table.locate(&error)))?;

    reader.warnings.extend(meter.warnings(full_frame).iter().map(|warning| table.locate(warning)));
    if table.has("size") && meter.per.is_none_or(|per| per == MeterKey::InPort) {
        let message = "it has no effect without a bucket for each address or subscriber; remove it";
        reader.warnings.push(table.place("size").say(message));
    }
    if table.has("yellow") && meter.peak_rate.is_none() && meter.excess_burst == 0 {
        let message = "no packet can be yellow; add `excess_burst` or `peak_rate`";
        reader.warnings.push(table.place("yellow").say(message));
    }
    Ok(meter)
}

/// The length of an untagged frame of the largest MTU.
fn full_frame(plane: &PlaneConfig) -> u32 {
    const ETHERNET_HEADER: u32 = 14;
    plane.ports.iter().map(|port| port.mtu).max().unwrap_or(0) + ETHERNET_HEADER
}

fn read_buckets(table: &Table<'_>, name: &str, full_frame: u32) -> Result<Meter, Error> {
    let (unit, rate) = table.require("rate", "\"2mbit\"")?.parse(rate)?;
    let burst = |key: &str| table.read(key, |value| value.parse(|word| burst(word, unit)));
    let default_burst = |rate: u64| match unit {
        MeterUnit::Bits => (rate / 8 / BURSTS_PER_SECOND).max(LEAST_BURST * u64::from(full_frame)),
        _ => (rate / BURSTS_PER_SECOND).max(LEAST_BURST),
    };
    let mut meter = Meter::new(name, unit, rate, burst("burst")?.unwrap_or(default_burst(rate)));
    meter.excess_burst = burst("excess_burst")?.unwrap_or(0);

    match table.read("peak_rate", |value| value.parse(self::rate))? {
        Some((peak_unit, _)) if peak_unit != unit => {
            let message = "`rate` has another unit; give both in bits, or both in packets";
            return Err(table.place("peak_rate").error(message));
        }
        Some((_, peak_rate)) => {
            meter.peak_rate = Some(peak_rate);
            meter.peak_burst =
                burst("peak_burst")?.unwrap_or(default_burst(peak_rate).max(meter.burst));
        }
        None if table.has("peak_burst") => {
            let message =
                "it needs `peak_rate`; add that, or write `excess_burst` for a single rate";
            return Err(table.place("peak_burst").error(message));
        }
        None => {}
    }
    Ok(meter)
}

fn rate(word: &str) -> Result<(MeterUnit, u64), String> {
    if let Some(packets) = units::packet_rate(word) {
        return Ok((MeterUnit::Packets, packets?));
    }
    if units::is_zero_rate(word) {
        return Err("a rate must be above zero; to pass nothing, let the rule drop".into());
    }
    let rate =
        units::rate(word).map_err(|error| format!("{error}; packets are like \"500pps\""))?;
    Ok((MeterUnit::Bits, rate.bits_per_second()))
}

fn burst(word: &str, unit: MeterUnit) -> Result<u64, String> {
    if unit == MeterUnit::Bits {
        return if word == "0" { Ok(0) } else { units::size(word) };
    }
    let lower = word.to_ascii_lowercase();
    let suffixes = ["packets", "packet", "pkts", "pkt", "p"];
    let digits = suffixes.iter().find_map(|unit| lower.strip_suffix(unit)).unwrap_or(&lower);
    digits.trim().parse().map_err(|_| {
        format!("the rate is in packets, and {word:?} is no number of those; write it like 20")
    })
}
