//! `twolane check`: every value of a config, with the defaults filled in.
//!
//! The text form is itself a config that means the same.

mod queue;
pub(crate) mod tables;

use pipelines::{Forwarding, Nanos, Rate};
use serde_json::{Map, Value, json};

use super::subscribers::listing_json;
use crate::config::Config;
use crate::config::device::Device;
use crate::util::sysfs::Sysfs;
use crate::util::text::printable;

enum Setting {
    Plain(Value),
    Time(Nanos),
    Rate(Option<Rate>),
    Bytes(u64),
    /// Known only once the switch runs: this says how it is chosen.
    Later(&'static str),
}

type Settings = Vec<(&'static str, Setting)>;

fn plain(value: impl Into<Value>) -> Setting {
    Setting::Plain(value.into())
}

fn dpdk(config: &Config) -> Settings {
    let dpdk = &config.dpdk;
    let last_cpu =
        Setting::Later("the last CPU that the process may use, on the first NIC's NUMA node");
    let by_device = Setting::Later("true with a physical NIC or hand-overs, else false");
    vec![
        ("cores", if dpdk.cores.is_empty() { last_cpu } else { plain(config.cores()) }),
        ("eal_args", plain(dpdk.eal_args.clone())),
        ("busy_poll", dpdk.busy_poll.map_or(by_device, plain)),
    ]
}

fn bridge(config: &Config) -> Option<Settings> {
    let bridge = &config.plane.bridge;
    let settings = vec![("ageing", Setting::Time(bridge.ageing)), ("size", plain(bridge.size))];
    (config.plane.forwarding == Forwarding::Bridge).then_some(settings)
}

fn stats(config: &Config) -> Settings {
    vec![
        ("interval", Setting::Time(config.interval)),
        ("overload_hold", Setting::Time(config.plane.overload_hold)),
    ]
}

fn subscribers(config: &Config) -> Option<Settings> {
    let (own, settings) = config.subscribers.as_ref().zip(config.plane.subscribers.as_ref())?;
    let [downstream, upstream] = settings.ports.map(|port| plain(config.ports[port].name.as_str()));
    let by_rate =
        Setting::Later("100 ms of full packets at each port's rate, from 32768 to 262144");
    let receivers =
        Setting::Later("each port's `tx_core`, and the other's `rx_cores` if it has several");
    Some(vec![
        ("file", plain(own.file.to_string_lossy())),
        ("downstream", downstream),
        ("upstream", upstream),
        ("buffers", settings.buffers[0].map_or(by_rate, plain)),
        ("cores", if own.cores.is_empty() { receivers } else { plain(own.cores.clone()) }),
    ])
}

/// The port's own settings, and its queue's.
fn port(whole: &Config, index: usize) -> [Settings; 2] {
    let (port, config) = (&whole.ports[index], &whole.plane.ports[index]);
    let rate_known = port.sets_rate || matches!(port.device, Device::Vdev(_));
    let by_rate = |is_set: bool, setting: Setting| {
        if is_set || rate_known { setting } else { Setting::Later("follows from the rate") }
    };
    let mut own = vec![("name", plain(port.name.as_str())), ("device", plain(port.device.spec()))];
    let mut mtu = plain(config.mtu);
    if let Device::Interface(_, driver) = port.device {
        own.push(("driver", plain(driver.name())));
        if !port.sets_mtu {
            mtu = Setting::Later("the interface's");
        }
    }
    let link_speed = Setting::Later("a physical port's link speed, else unshaped");
    own.extend([
        ("mtu", mtu),
        ("rate", if rate_known { Setting::Rate(config.rate) } else { link_speed }),
        ("overhead", plain(config.overhead)),
        ("catch_up", by_rate(config.catch_up.is_some(), Setting::Time(config.catch_up()))),
        ("delay", Setting::Time(config.delay)),
    ]);
    if config.delay > Nanos::ZERO {
        own.push((
            "delay_limit",
            by_rate(config.delay_limit.is_some(), plain(config.delay_limit())),
        ));
    }

    if !matches!(port.device, Device::Interface(..)) {
        let ring = |size: Option<u16>, default| size.map_or(Setting::Later(default), plain);
        own.push(("rx_ring", ring(port.rx_ring, "follows from the link's speed")));
        own.push(("tx_ring", ring(port.tx_ring, "follows from the rate")));
    }

    let (cores, place) = (whole.cores(), &whole.placement()[index]);
    if let Some(&tx) = cores.get(place.tx) {
        own.extend([
            ("rx_cores", plain(place.rx.iter().map(|&worker| cores[worker]).collect::<Vec<_>>())),
            ("tx_core", plain(tx)),
        ]);
    }
    [own, queue::settings(config, by_rate)]
}

fn section(header: &str, settings: &Settings) -> String {
    let line = |(key, setting): &(&str, Setting)| match setting {
        Setting::Plain(value) => format!("{key} = {}\n", tables::inline(value)),
        Setting::Time(time) => format!("{key} = \"{time}\"\n"),
        Setting::Rate(Some(rate)) => format!("{key} = \"{rate}\"\n"),
        Setting::Rate(None) => format!("{key} = \"unshaped\"\n"),
        Setting::Bytes(bytes) => format!("{key} = \"{bytes}B\"\n"),
        Setting::Later(how) => format!("# {key}: {how}\n"),
    };
    format!("\n{header}\n{}", settings.iter().map(line).collect::<String>())
}

/// Quantities are numbers, under keys that end in their unit.
fn object(settings: Settings) -> Map<String, Value> {
    let entry = |(key, setting): (&str, Setting)| match setting {
        Setting::Plain(value) => Some((key.to_owned(), value)),
        Setting::Time(time) => Some((format!("{key}_us"), json!(time.as_micros_f64()))),
        Setting::Rate(rate) => Some((format!("{key}_bps"), json!(rate.map(Rate::bits_per_second)))),
        Setting::Bytes(bytes) => Some((format!("{key}_bytes"), json!(bytes))),
        Setting::Later(_) => None,
    };
    settings.into_iter().filter_map(entry).collect()
}

pub(crate) fn to_text(config: &Config) -> String {
    let mut text = format!("forwarding = \"{}\"\n", config.plane.forwarding.name());
    text += &format!("propagate_link = {}\n", config.propagate_link);
    text.extend(bridge(config).map(|settings| section("[bridge]", &settings)));
    text += &section("[dpdk]", &dpdk(config));
    text += &section("[stats]", &stats(config));
    if let Some((settings, roster)) = subscribers(config).zip(config.subscriber_table()) {
        text += &section("[subscribers]", &settings);
        let prefixes: usize = roster.iter().map(|(_, own)| own.prefixes.len()).sum();
        text += &format!("# It lists {} subscribers, with {prefixes} prefixes.\n", roster.len());
    }
    for (index, (own, settings)) in config.ports.iter().zip(&config.plane.ports).enumerate() {
        let [own_settings, queue] = port(config, index);
        let node = Sysfs::default()
            .device_node(&own.device)
            .map(|node| format!(", on NUMA node {node}"))
            .unwrap_or_default();
        text += &section(&format!("[[port]]  # {}{node}", own.device.kind()), &own_settings);
        text += &section(&format!("[port.queue]  # of {}", printable(&own.name)), &queue);
        if let Some(bytes) = settings.queue.limit_bytes(settings.rate, settings.mtu) {
            text += &format!("# The buffer holds {bytes} bytes.\n");
        }
    }
    text.extend(
        config.plane.tables.iter().map(|table| tables::to_text(table, &config.port_names())),
    );
    text
}

pub(crate) fn to_json(config: &Config) -> Value {
    let ports =
        config.ports.iter().zip(&config.plane.ports).enumerate().map(|(index, (own, settings))| {
            let [mut object, mut queue] = port(config, index).map(object);
            object.insert("numa_node".into(), json!(Sysfs::default().device_node(&own.device)));
            if let Some(bytes) = settings.queue.limit_bytes(settings.rate, settings.mtu) {
                queue.insert("limit_bytes".into(), bytes.into());
            }
            object.insert("kind".into(), own.device.kind().into());
            object.insert("queue".into(), queue.into());
            (own.name.clone(), Value::from(object))
        });
    let tables =
        config.plane.tables.iter().map(|table| tables::to_json(table, &config.port_names()));
    let mut subscribers = subscribers(config).map(object);
    if let Some((object, roster)) = subscribers.as_mut().zip(config.subscriber_table()) {
        object.insert("count".into(), roster.len().into());
    }
    json!({
        "subscribers": subscribers,
        "forwarding": config.plane.forwarding.name(),
        "propagate_link": config.propagate_link,
        "bridge": bridge(config).map(object),
        "dpdk": object(dpdk(config)),
        "stats": object(stats(config)),
        "ports": ports.collect::<Map<_, _>>(),
        "tables": Value::from_iter(tables),
        "warnings": config.warnings,
    })
}

/// The same, with every subscriber as it was read.
pub(crate) fn to_full_json(config: &Config) -> Value {
    let mut json = to_json(config);
    if let Some(roster) = config.subscriber_table() {
        json["subscribers"]["list"] = roster.iter().map(|(_, own)| listing_json(own)).collect();
    }
    json
}
