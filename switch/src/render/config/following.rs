//! `[history]` and `autorate`, as a config would have them.

use serde_json::{Map, Value, json};

use super::{Setting, Settings, inline, plain};
use crate::config::Config;
use crate::config::autorate::{Autorate, FLOOR_KEYS, Followed};

pub(super) fn history(config: &Config) -> Settings {
    let history = &config.history;
    let export = history.export.as_ref();
    let token_file = export.and_then(|export| export.token_file.as_ref());
    vec![
        ("keep", plain(history.keep)),
        ("size", Setting::Bytes(history.size)),
        ("step", Setting::Time(pipelines::Nanos::from_secs(history.step_s))),
        ("export", export.map_or(Setting::Later("none"), |export| plain(export.url.as_str()))),
        (
            "token_file",
            token_file.map_or(Setting::Later("none"), |path| plain(path.to_string_lossy())),
        ),
    ]
}

/// Adds the keys of `autorate` to the `table` that it is written as.
fn add_keys(table: &mut Map<String, Value>, floor_key: &str, autorate: &Autorate) {
    table.insert(floor_key.into(), autorate.settings.min.to_string().into());
    table.insert("rise".into(), autorate.settings.rise.to_string().into());
}

/// The `autorate` of the port numbered `index`, if it has one.
pub(super) fn of_port(config: &Config, index: usize) -> Option<(&'static str, Setting)> {
    let autorate = config.autorate.iter().find(|one| one.of == Followed::Port(index))?;
    let mut table = Map::new();
    add_keys(&mut table, "min", autorate);
    Some(("autorate", Setting::Plain(table.into())))
}

/// By name, the `autorate` of each node that has one.
pub(super) fn of_nodes(config: &Config) -> Map<String, Value> {
    let mut nodes = Map::new();
    for autorate in &config.autorate {
        if let Followed::Node(name, direction) = &autorate.of
            && let Value::Object(table) = nodes.entry(name).or_insert(json!({}))
        {
            add_keys(table, FLOOR_KEYS[*direction], autorate);
        }
    }
    nodes
}

pub(super) fn nodes_to_text(config: &Config) -> String {
    let section = |(name, table): (String, Value)| {
        format!("\n[[node]]\nname = {}\nautorate = {}\n", inline(&json!(name)), inline(&table))
    };
    of_nodes(config).into_iter().map(section).collect()
}
