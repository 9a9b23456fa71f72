//! A port's classes, with their resolved settings.

use pipelines::{ClassConfig, ClassRates, PortConfig};
use serde_json::{Map, Value};

use super::{Setting, Settings, object, plain, queue, section};

fn rates(name: &str, rates: &ClassRates) -> Settings {
    let mut settings = vec![
        ("name", plain(name)),
        ("priority", plain(rates.priority)),
        ("weight", plain(rates.weight)),
    ];
    settings.extend(rates.min_rate.map(|rate| ("min_rate", Setting::Rate(Some(rate)))));
    settings.extend(rates.rate.map(|rate| ("rate", Setting::Rate(Some(rate)))));
    settings.extend(rates.percent.map(|percent| ("rate", plain(format!("{percent}%")))));
    settings
}

fn queue_settings(class: &ClassConfig, port: &PortConfig, knows_rate: bool) -> Settings {
    let mut as_own = port.clone();
    as_own.queue = class.queue.clone();
    as_own.default_class = class.rates;
    queue::settings(&as_own, knows_rate, false)
}

/// `None` while it has nothing but its defaults.
fn default_rates(port: &PortConfig) -> Option<Settings> {
    let is_set = port.default_class != ClassRates::default();
    is_set.then(|| rates(ClassConfig::DEFAULT, &port.default_class))
}

pub(super) fn default_to_text(port: &PortConfig) -> String {
    default_rates(port).map(|settings| section("[[port.class]]", &settings)).unwrap_or_default()
}

pub(super) fn to_text(class: &ClassConfig, port: &PortConfig, knows_rate: bool) -> String {
    section("[[port.class]]", &rates(&class.name, &class.rates))
        + &section("[port.class.queue]", &queue_settings(class, port, knows_rate))
}

/// By name.
pub(super) fn to_json(port: &PortConfig, knows_rate: bool) -> Map<String, Value> {
    let mut classes = Map::new();
    if let Some(settings) = default_rates(port) {
        classes.insert(ClassConfig::DEFAULT.into(), object(settings).into());
    }
    for class in &port.classes {
        let mut keys = object(rates(&class.name, &class.rates));
        keys.insert("queue".into(), object(queue_settings(class, port, knows_rate)).into());
        classes.insert(class.name.clone(), keys.into());
    }
    classes
}
