//! The meters, the tables and the stages of a config.

use pipelines::{Colour, Meter, MeterKey, MeterUnit, Plugin, Rate, Stage};
use serde_json::{Value, json};

use super::{Setting, Settings, commented, object, plain, section, tables};
use crate::config::{Config, ControlLane};

fn meter(meter: &Meter) -> Settings {
    let is_in_bits = meter.unit == MeterUnit::Bits;
    let rate = |rate: u64| match is_in_bits {
        true => Setting::Rate(Rate::from_bits_per_second(rate)),
        false => Setting::PacketRate(rate),
    };
    let burst =
        |burst: u64| if is_in_bits { Setting::Bytes(burst) } else { Setting::Packets(burst) };
    let mut settings = vec![
        ("name", plain(meter.name.as_str())),
        ("rate", rate(meter.rate)),
        ("burst", burst(meter.burst)),
    ];
    match meter.peak_rate {
        Some(peak_rate) => {
            settings
                .extend([("peak_rate", rate(peak_rate)), ("peak_burst", burst(meter.peak_burst))]);
        }
        None => settings.push(("excess_burst", burst(meter.excess_burst))),
    }
    settings.extend(meter.per.map(|per| ("per", plain(per.name()))));
    if meter.per.is_some_and(|per| per != MeterKey::InPort) {
        settings.push(("size", plain(meter.size)));
    }
    let has_yellow = meter.peak_rate.is_some() || meter.excess_burst > 0;
    for (colour, action) in Colour::ALL.into_iter().zip(&meter.actions) {
        if colour != Colour::Yellow || has_yellow {
            settings.push((colour.name(), plain(tables::action(action, &[]))));
        }
    }
    settings
}

fn stage(stage: &Plugin<dyn Stage>) -> Settings {
    let keys = stage.keys().iter().map(|(key, value)| (*key, plain(value.as_str())));
    [("name", plain(stage.name()))].into_iter().chain(keys).collect()
}

/// What the control lane stands for is in comments, since its key adds that again.
pub(super) fn to_text(config: &Config) -> String {
    let plane = &config.plane;
    let has_lane = usize::from(config.control_lane.is_some());
    let (own_meters, lanes_meters) =
        plane.meters.split_at(plane.meters.len() - has_lane * ControlLane::METERS);
    let (own_tables, lanes_tables) = plane.tables.split_at(plane.tables.len() - has_lane);
    let text_of = |meters: &[Meter], tables: &[pipelines::Table]| {
        let meters = meters.iter().map(|each| section("[[meter]]", &meter(each)));
        let tables = tables.iter().map(|table| tables::to_text(table, &config.port_names()));
        meters.chain(tables).collect::<String>()
    };

    let mut text = text_of(own_meters, own_tables);
    if config.control_lane.is_some() {
        text +=
            &commented("these meters, and this last table", &text_of(lanes_meters, lanes_tables));
    }
    text.extend(plane.stages.iter().map(|each| section("[[stage]]", &stage(each))));
    text
}

pub(super) fn meters_to_json(config: &Config) -> Value {
    config.plane.meters.iter().map(|each| json!(object(meter(each)))).collect()
}

pub(super) fn stages_to_json(config: &Config) -> Value {
    config.plane.stages.iter().map(|each| json!(object(stage(each)))).collect()
}
