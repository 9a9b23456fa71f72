//! Every value of a config, with the defaults filled in, for `check` and `show config`.
//!
//! The text form is itself a config that means the same.

mod classes;
mod following;
mod link;
mod pipeline;
mod queue;
pub(crate) mod tables;
pub(crate) mod values;

use std::path::Path;

use pipelines::{Direction, Forwarding, Framing, Nanos, Pause, Rate, Table, UnlistedPolicy};
use serde_json::{Map, Value, json};

use crate::config::Config;
use crate::config::device::Device;
use crate::config::framing::to_keywords;
use crate::config::units::show_percent;
use crate::nic::numa;
use crate::stats::subscribers::listing;
use crate::stats::tree;
use crate::util::sysfs::Sysfs;
use crate::util::text::printable;
use crate::util::toml::inline;

enum Setting {
    Plain(Value),
    Time(Nanos),
    Rate(Option<Rate>),
    ZeroRate,
    Bytes(u64),
    Packets(u64),
    /// In packets a second.
    PacketRate(u64),
    /// From 0 to 1.
    Share(f64),
    Pause(Pause),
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
        ("spin", Setting::Time(dpdk.spin())),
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
        ("tcp", plain(config.plane.counts_handshakes)),
        ("rtt", plain(config.measures_rtt())),
        ("max_node_metrics", plain(config.max_node_metrics)),
    ]
}

fn subscribers(config: &Config) -> Option<Settings> {
    let source = config.subscribers.as_ref()?;
    let settings = config.plane.subscribers.as_ref()?;
    let [downstream, upstream] = Direction::ALL.map(|direction| {
        let names: Vec<&str> =
            settings.ports_of(direction).map(|port| config.ports[port].name.as_str()).collect();
        if let [name] = names[..] { plain(name) } else { plain(names) }
    });
    let by_rate =
        Setting::Later("100 ms of full packets at each port's rate, from 32768 to 262144");
    let receivers = Setting::Later(
        "each port's `tx_cores`, or its `tx_core` and the other's several `rx_cores`",
    );
    let unlisted = match settings.unlisted {
        UnlistedPolicy::Limit(rate) => rate.to_string(),
        UnlistedPolicy::Drop => "drop".into(),
        _ => "pass".into(),
    };
    let files = &source.files;
    let network = files.network.as_ref().map(|file| plain(file.path.to_string_lossy()));
    let mut shown = vec![
        ("file", plain(files.list.path.to_string_lossy())),
        ("network", network.unwrap_or(Setting::Later("none"))),
        ("share", plain(settings.share.name())),
        ("sqm", plain(files.sqm)),
        ("suspended", plain(files.suspended)),
        ("mode", plain(settings.mode.name())),
        ("unlisted", plain(unlisted)),
        ("on_error", plain(files.on_error.name())),
        ("max_removed", source.max_removed.map_or(Setting::Later("no limit"), Setting::Share)),
        ("lookup", plain(settings.lookup.name())),
        ("downstream", downstream),
        ("upstream", upstream),
        ("buffers", settings.buffers[0].map_or(by_rate, plain)),
        ("cores", if source.cores.is_empty() { receivers } else { plain(source.cores.clone()) }),
    ];
    match &settings.framing {
        Some(of_plans) => shown.extend(framing(of_plans)),
        None => shown.push(("framing", Setting::Later("each port's"))),
    }
    Some(shown)
}

fn framing(framing: &Framing) -> Settings {
    vec![
        ("framing", plain(to_keywords(framing))),
        ("overhead", plain(framing.overhead)),
        ("mpu", plain(framing.mpu)),
    ]
}

/// Without a rate in the config, a port has its link's, which only a vdev is sure not to have.
fn knows_rate(config: &Config, index: usize) -> bool {
    let port = &config.ports[index];
    port.sets_rate || matches!(port.device, Device::Vdev(_))
}

/// A setting whose default follows from the port's rate.
fn by_rate(is_known: bool, setting: Setting) -> Setting {
    if is_known { setting } else { Setting::Later("follows from the rate") }
}

fn port(config: &Config, index: usize) -> Settings {
    let port = &config.ports[index];
    let egress = &config.plane.ports[index];
    let knows_rate = knows_rate(config, index);

    let mut settings =
        vec![("name", plain(port.name.as_str())), ("device", plain(port.device.spec()))];
    let mut mtu = plain(egress.mtu);
    if let Device::Interface(_, driver) = port.device {
        settings.push(("driver", plain(driver.name())));
        if !port.sets_mtu {
            mtu = Setting::Later("the interface's");
        }
    }
    if let (Some(vlan), Some(trunk)) = (port.vlan, egress.trunk) {
        let rate = match trunk.rate {
            None => Setting::Later("a physical port's link speed, else unshaped"),
            rate => Setting::Rate(rate),
        };
        settings.push(("vlan", plain(vlan.id)));
        settings.push(("vlan_protocol", plain(vlan.protocol.name())));
        settings.push(("trunk_rate", rate));
    }
    let rate = match knows_rate {
        _ if egress.link.is_down => Setting::ZeroRate,
        true => Setting::Rate(egress.rate),
        false => Setting::Later("a physical port's link speed, else unshaped"),
    };
    let knows_catch_up = knows_rate || egress.catch_up.is_some();
    settings.extend([("mtu", mtu), ("rate", rate)]);
    settings.extend(following::of_port(config, index));
    settings.extend(framing(&egress.framing()));
    settings.extend([
        ("catch_up", by_rate(knows_catch_up, Setting::Time(egress.catch_up()))),
        ("delay", Setting::Time(egress.delay)),
    ]);
    if egress.delay_limit() > 0 {
        let is_known = knows_rate || egress.delay_limit.is_some();
        settings.push(("delay_limit", by_rate(is_known, plain(egress.delay_limit()))));
    }

    if !matches!(port.device, Device::Interface(..)) {
        let ring = |size: Option<u16>, default| size.map_or(Setting::Later(default), plain);
        settings.push(("rx_ring", ring(port.rx_ring, "follows from the link's speed")));
        settings.push(("tx_ring", ring(port.tx_ring, "follows from the rate")));
    }

    let cores = config.cores();
    if !cores.is_empty() {
        let placement = &config.placement()[index];
        let rx_cores: Vec<usize> = placement.rx.iter().map(|&worker| cores[worker]).collect();
        settings.push(("rx_cores", plain(rx_cores)));
        settings.push(("tx_core", plain(cores[placement.tx])));
        if !egress.helpers.is_empty() {
            let tx_cores = placement.tx_workers.iter().map(|&worker| cores[worker]);
            settings.push(("tx_cores", plain(tx_cores.collect::<Vec<_>>())));
        }
    }
    settings
}

/// As in a config.
fn line((key, setting): &(&str, Setting)) -> String {
    match setting {
        Setting::Plain(value) => format!("{key} = {}", inline(value)),
        Setting::Time(time) => format!("{key} = \"{time}\""),
        Setting::Rate(Some(rate)) => format!("{key} = \"{rate}\""),
        Setting::Rate(None) => format!("{key} = \"unshaped\""),
        Setting::ZeroRate => format!("{key} = 0"),
        Setting::Bytes(bytes) => format!("{key} = \"{bytes}B\""),
        Setting::Packets(packets) => format!("{key} = {packets}"),
        Setting::PacketRate(packets) => format!("{key} = \"{packets}pps\""),
        Setting::Share(share) => format!("{key} = \"{}%\"", show_percent(*share)),
        Setting::Pause(pause) => {
            format!("{key} = {{ every = \"{}\", for = \"{}\" }}", pause.every, pause.length)
        }
        Setting::Later(how) => format!("# {key}: {how}"),
    }
}

fn section(header: &str, settings: &Settings) -> String {
    format!(
        "\n{header}\n{}",
        settings.iter().map(|setting| line(setting) + "\n").collect::<String>()
    )
}

/// The `text` of `what` the control lane adds, as comments.
fn commented(what: &str, text: &str) -> String {
    let lines = text.lines().map(|line| format!("# {line}").trim_end().to_owned() + "\n");
    format!("\n# `control_lane` stands for {what}:\n{}", lines.collect::<String>())
}

/// A warning for each port whose link is not what it would be in production, and for each that has events.
pub(crate) fn impairments(config: &Config) -> Vec<String> {
    let mut warnings = Vec::new();
    for (port, settings) in config.ports.iter().zip(&config.plane.ports) {
        let mut lines: Vec<String> =
            link::settings(settings, &port.link).iter().map(line).collect();
        if settings.link.is_down {
            lines.push(line(&("rate", Setting::ZeroRate)));
        }
        if !port.events.is_empty() {
            lines.push(format!("timed events: {}", port.events.len()));
        }
        if settings.link.varies() || settings.link.impairs() || !port.events.is_empty() {
            let keys = printable(&lines.join(", "));
            warnings.push(format!(
                "port {:?} emulates a link, with its impairments: {keys}",
                port.name
            ));
        }
    }
    if let Some(longest) = Table::delays(&config.plane.tables).pop() {
        warnings.push(format!("rules impair some packets, with a delay of up to {longest}"));
    }
    warnings
}

/// Quantities are numbers, under keys that end in their unit.
fn object(settings: Settings) -> Map<String, Value> {
    let entry = |(key, setting): (&str, Setting)| match setting {
        Setting::Plain(value) => Some((key.to_owned(), value)),
        Setting::Time(time) => Some((format!("{key}_us"), json!(time.as_micros_f64()))),
        Setting::Rate(rate) => Some((format!("{key}_bps"), json!(rate.map(Rate::bits_per_second)))),
        Setting::Bytes(bytes) => Some((format!("{key}_bytes"), json!(bytes))),
        Setting::Packets(packets) => Some((format!("{key}_packets"), json!(packets))),
        Setting::PacketRate(packets) => Some((format!("{key}_pps"), json!(packets))),
        Setting::ZeroRate => Some((format!("{key}_bps"), json!(0))),
        Setting::Share(share) => Some((key.to_owned(), json!(share))),
        Setting::Pause(Pause { every, length, .. }) => {
            let times =
                json!({ "every_us": every.as_micros_f64(), "for_us": length.as_micros_f64() });
            Some((key.to_owned(), times))
        }
        Setting::Later(_) => None,
    };
    settings.into_iter().filter_map(entry).collect()
}

pub(crate) fn to_text(config: &Config) -> String {
    let mut text = format!("forwarding = \"{}\"\n", config.plane.forwarding.name());
    text += &format!("propagate_link = {}\n", config.propagate_link);
    if let Some(state) = &config.state {
        text += &format!("state = {}\n", inline(&json!(state.to_string_lossy())));
    }
    text += &match config.control_lane.as_ref().map(|lane| lane.set_rate) {
        Some(Some(rate)) => format!("control_lane = \"{rate}\"\n"),
        lane => format!("control_lane = {}\n", lane.is_some()),
    };
    if let Some(settings) = bridge(config) {
        text += &section("[bridge]", &settings);
    }
    text += &section("[dpdk]", &dpdk(config));
    text += &section("[stats]", &stats(config));
    if config.history != Default::default() || config.has_history() {
        text += &section("[history]", &following::history(config));
    }
    if let (Some(settings), Some(table)) = (subscribers(config), config.subscriber_table()) {
        text += &section("[subscribers]", &settings);
        let prefixes: usize = table.iter().map(|(_, subscriber)| subscriber.prefixes.len()).sum();
        text += &format!("# It lists {} subscribers, with {prefixes} prefixes.\n", table.len());
        if let Some(skipped) = config.skipped_rows().filter(|skipped| skipped.count > 0) {
            let rows: Vec<String> = skipped.rows.iter().map(|row| row.row.to_string()).collect();
            text += &format!("# {} rows are left out: {}.\n", skipped.count, rows.join(", "));
        }
        if let Some(network) = config.network() {
            let beneath =
                table.iter().filter(|(_, subscriber)| config.node_of(subscriber).is_some());
            text += &format!(
                "# {} of them are beneath the network's {} nodes.\n",
                beneath.count(),
                network.nodes().len()
            );
        }
    }
    text += &following::nodes_to_text(config);
    for index in 0..config.ports.len() {
        text += &port_text(config, index);
    }
    text += &pipeline::to_text(config);
    for port in &config.ports {
        text += &link::events_to_text(port);
    }
    text
}

fn port_text(config: &Config, index: usize) -> String {
    let device = &config.ports[index].device;
    let egress = &config.plane.ports[index];
    let mut header = format!("[[port]]  # {}", device.kind());
    if let Some(node) = numa::device_node(&Sysfs::default(), device) {
        header += &format!(", on NUMA node {node}");
    }
    let mut text = section(&header, &port(config, index));

    let source = &config.ports[index].link;
    let of_link = link::settings(egress, source);
    if source.is_emulated || !of_link.is_empty() {
        let profile =
            source.profile.map(|profile| format!("  # from the profile {}", profile.name));
        text += &section(&format!("[port.link]{}", profile.unwrap_or_default()), &of_link);
    }

    let header = format!("[port.queue]  # of {}", printable(&config.ports[index].name));
    let mut settings =
        queue::settings(egress, knows_rate(config, index), config.ports[index].has_sqm);
    for (key, setting) in &mut settings {
        if let Some(how) = config.default_by_subscriber(index, key) {
            *setting = Setting::Later(how);
        }
    }
    text += &section(&header, &settings);
    if let Some(bytes) = egress.queue.limit_bytes(egress.nominal_rate(), egress.mtu) {
        text += &format!("# The buffer holds {bytes} bytes.\n");
    }

    text += &classes::default_to_text(egress);
    let adds_class = config.control_lane.as_ref().is_some_and(|lane| lane.adds_class[index]);
    for (class, number) in egress.classes.iter().zip(1..) {
        let of_class = classes::to_text(class, egress, knows_rate(config, index));
        let is_lanes = adds_class && number == egress.classes.len();
        text += &if is_lanes { commented("this class", &of_class) } else { of_class };
    }
    text
}

pub(crate) fn to_json(config: &Config) -> Value {
    let mut ports = Map::new();
    for (index, port) in config.ports.iter().enumerate() {
        ports.insert(port.name.clone(), port_json(config, index).into());
    }
    let tables =
        config.plane.tables.iter().map(|table| tables::to_json(table, &config.port_names()));
    let mut subscribers = subscribers(config).map(object);
    if let (Some(object), Some(table)) = (&mut subscribers, config.subscriber_table()) {
        object.insert("count".into(), table.len().into());
        object.insert("skipped".into(), json!(config.skipped_rows()));
    }
    json!({
        "subscribers": subscribers,
        "forwarding": config.plane.forwarding.name(),
        "propagate_link": config.propagate_link,
        "state": config.state.as_deref().map(Path::to_string_lossy),
        "control_lane": config.control_lane.is_some(),
        "bridge": bridge(config).map(object),
        "dpdk": object(dpdk(config)),
        "stats": object(stats(config)),
        "history": object(following::history(config)),
        "autorate_of_nodes": following::of_nodes(config),
        "ports": ports,
        "meters": pipeline::meters_to_json(config),
        "tables": Value::from_iter(tables),
        "stages": pipeline::stages_to_json(config),
        "events": Value::from_iter(config.ports.iter().flat_map(link::events_to_json)),
        "warnings": config.warnings,
    })
}

fn port_json(config: &Config, index: usize) -> Map<String, Value> {
    let device = &config.ports[index].device;
    let egress = &config.plane.ports[index];
    let mut queue =
        object(queue::settings(egress, knows_rate(config, index), config.ports[index].has_sqm));
    if let Some(bytes) = egress.queue.limit_bytes(egress.nominal_rate(), egress.mtu) {
        queue.insert("limit_bytes".into(), bytes.into());
    }
    let mut port = object(port(config, index));
    port.insert("numa_node".into(), numa::device_node(&Sysfs::default(), device).into());
    port.insert("kind".into(), device.kind().into());
    port.insert("queue".into(), queue.into());
    port.insert("classes".into(), classes::to_json(egress, knows_rate(config, index)).into());
    let source = &config.ports[index].link;
    let mut link = object(link::settings(egress, source));
    link.extend(source.profile.map(|profile| ("profile".into(), profile.name.into())));
    if source.is_emulated || !link.is_empty() {
        link.insert(
            "nominal_rate_bps".into(),
            json!(egress.nominal_rate().map(Rate::bits_per_second)),
        );
        port.insert("link".into(), link.into());
    }
    port
}

/// The same as [`to_json`], with every subscriber and node as it was read.
pub(crate) fn to_full_json(config: &Config) -> Value {
    let mut json = to_json(config);
    if let Some(table) = config.subscriber_table() {
        let list = table.iter().map(|(_, subscriber)| json!(listing(config, subscriber)));
        json["subscribers"]["list"] = list.collect();
    }
    if let Some(network) = config.network() {
        json["subscribers"]["nodes"] = json!(tree::listing(config, network));
    }
    json
}
