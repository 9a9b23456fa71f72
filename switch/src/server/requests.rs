//! What each control request does.

use pipelines::{Class, Nanos, TopTalkers};
use serde_json::{Map, Value, json};

use crate::config::document::choose;
use crate::config::values;
use crate::control::ControlPlane;
use crate::render::summary::plain;
use crate::render::{config as check, subscribers};
use crate::stats::convert as report;
use crate::util::error::Error;
use crate::util::text::suggest;

const COMMANDS: &[&str] = &["stats", "watch", "events", "show", "set", "reload"];
const TOPICS: &[&str] =
    &["ports", "tables", "macs", "flows", "config", "subscriber", "subscribers", "nic"];
/// The most addresses that `show macs` lists.
const MAX_STATIONS: usize = 1 << 16;

pub(crate) enum Answer {
    Once(Value),
    Stream { intervals: bool },
}

struct Request(Map<String, Value>);

impl Request {
    fn text(&self, key: &str) -> Result<&str, Error> {
        let text = self.0.get(key).and_then(Value::as_str);
        text.ok_or_else(|| {
            Error::Input(format!("{key}: it is missing, or is not a string; add it"))
        })
    }

    fn one_of(&self, key: &str, known: &[&'static str]) -> Result<&'static str, Error> {
        choose(self.text(key)?, known, |word| word)
            .map_err(|error| Error::Input(format!("{key}: {error}")))
    }

    /// A misspelt key must not pass for a default.
    fn has_only(&self, known: &[&str]) -> Result<(), Error> {
        let unknown = self.0.keys().find(|key| *key != "command" && !known.contains(&key.as_str()));
        unknown.map_or(Ok(()), |key| {
            Err(Error::Input(format!(
                "unknown key {key:?}; {}",
                suggest(key, known.iter().copied().chain(["command"]))
            )))
        })
    }
}

pub(crate) fn answer(control_plane: &ControlPlane, line: &[u8]) -> Result<Answer, Error> {
    let request = serde_json::from_slice(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line))
        .map(Request);
    let request = request.map_err(|error| {
        Error::Input(format!("{error}; send a line like {{\"command\": \"stats\"}}"))
    })?;
    let command = request.one_of("command", COMMANDS)?;
    request.has_only(match command {
        "stats" => &["histograms"],
        "show" if request.one_of("what", TOPICS)? == "subscriber" => &["what", "id"],
        "show" if request.one_of("what", TOPICS)? == "nic" => &["what", "port"],
        "show" => &["what"],
        "set" => &["port", "values"],
        _ => &[],
    })?;
    Ok(Answer::Once(match command {
        "stats" => stats(control_plane, request.0.get("histograms") == Some(&Value::Bool(true)))?,
        "show" => match request.one_of("what", TOPICS)? {
            "subscriber" => control_plane.subscriber(request.text("id")?)?,
            "nic" => json!(control_plane.nic(request.text("port")?)?),
            what => show(control_plane, what)?,
        },
        "set" => {
            let values = request
                .0
                .get("values")
                .and_then(Value::as_object)
                .filter(|values| !values.is_empty());
            let values = values.ok_or_else(|| {
                Error::Input("values: write it like {\"rate\": \"50mbit\"}".into())
            })?;
            let pairs: Vec<_> =
                values.iter().map(|(key, value)| (key.clone(), plain(value))).collect();
            json!({ "warnings": control_plane.set(request.text("port")?, &pairs)? })
        }
        "reload" => json!({ "warnings": control_plane.reload()? }),
        _ => return Ok(Answer::Stream { intervals: command == "watch" }),
    }))
}

fn stats(control_plane: &ControlPlane, with_histograms: bool) -> Result<Value, Error> {
    let snapshot = control_plane.snapshot()?;
    let mut stats = snapshot.to_json();
    for (name, port) in snapshot
        .config
        .port_names()
        .into_iter()
        .zip(&snapshot.totals.ports)
        .filter(|_| with_histograms)
    {
        for class in Class::ALL {
            let buckets =
                port.queue(class).delay.buckets().map(|(delay, count)| json!([delay.0, count]));
            stats["ports"][name]["queues"][class.name()]["histogram_ns"] = buckets.collect();
        }
    }
    Ok(stats)
}

fn show(control_plane: &ControlPlane, what: &str) -> Result<Value, Error> {
    let snapshot = control_plane.snapshot()?;
    let (config, names) = (&snapshot.config, snapshot.config.port_names());
    Ok(match what {
        "ports" => {
            let port = |index: usize| {
                let (settings, device) = (&config.plane.ports[index], snapshot.devices[index]);
                json!({
                    "device": config.ports[index].device.spec(),
                    "driver": device.driver,
                    "link_up": device.has_link,
                    "held_down": device.is_held_down,
                    "mtu": settings.mtu,
                    "rate_bps": settings.rate.map(|rate| rate.bits_per_second()),
                    "aqm": settings.queue.aqm.name(),
                    "queued": snapshot.totals.ports[index].queued,
                })
            };
            names.iter().copied().zip((0..).map(port)).collect()
        }
        "subscribers" => {
            let quiet = subscribers::top_talkers_json(
                config.listed()?,
                &TopTalkers::default(),
                Nanos::ZERO,
            );
            snapshot
                .interval
                .as_ref()
                .map_or(quiet, |interval| interval.json["subscribers"].clone())
        }
        "tables" => report::tables_json(config, &snapshot.totals.tables),
        "flows" => names
            .into_iter()
            .zip(
                snapshot
                    .totals
                    .ports
                    .iter()
                    .map(|port| json!({ "qprot": report::protection_json(&port.protection) })),
            )
            .collect(),
        "macs" => {
            let (mut listed, mut count) = (Vec::new(), 0);
            control_plane.stations(|page| {
                count += page.len();
                listed.extend(page.iter().take(MAX_STATIONS - listed.len()).copied());
            })?;
            listed.sort_by_key(|station| (station.port, station.vlan, station.mac));
            let station = |own: &pipelines::Station| json!({ "mac": values::show_mac(&own.mac), "vlan": own.vlan, "port": names.get(own.port), "expires_in_s": own.time_left.as_secs_f64() });
            json!({ "count": count, "stations": Value::from_iter(listed.iter().map(station)) })
        }
        _ => json!({ "config": check::to_json(config), "toml": check::to_text(config) }),
    })
}
