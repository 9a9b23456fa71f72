//! The tables of `twolane show`.

use super::figures::{NONE, rate};
use super::{stats, subscribers};
use crate::api::{self, ByName};
use crate::util::table::Section;
use crate::util::toml::inline;

pub(crate) fn ports(ports: &ByName<api::PortInfo>) -> String {
    let labels = ["port", "device", "driver", "link", "aqm"];
    let mut section = Section::new(&labels, &["rate", "MTU", "queued"]);
    for (name, port) in ports {
        let link = match (port.link_up, port.held_down) {
            (true, _) => "up",
            (false, true) => "held down",
            (false, false) => "down",
        };
        section.row([
            name.clone(),
            port.vlan.map_or(port.device.clone(), |vlan| format!("{}, VLAN {vlan}", port.device)),
            port.driver.clone(),
            link.into(),
            port.aqm.clone(),
            rate(port.rate_bps),
            port.mtu.to_string(),
            port.queued.to_string(),
        ]);
    }
    Section::join([section])
}

pub(crate) fn tables(tables: &ByName<api::Table>) -> String {
    stats::rules(tables, None).or("There are no tables.")
}

pub(crate) fn live_rules(rules: &[api::LiveRule]) -> String {
    let mut section =
        Section::new(&["table", "rule", "match", "action"], &["hits", "expires in s"]);
    for rule in rules {
        section.row([
            rule.table.clone(),
            rule.name.clone(),
            inline(&rule.conditions),
            inline(&rule.action),
            rule.hits.to_string(),
            rule.expires_in_s.map_or(NONE.into(), |seconds| format!("{seconds:.0}")),
        ]);
    }
    section.or("No rule has been added; `twolane show tables` has those of the config.")
}

pub(crate) fn flows(ports: &ByName<api::Flows>) -> String {
    let mut qprots = Vec::new();
    for (name, port) in ports {
        qprots.push((name.clone(), &port.qprot));
        qprots.extend(port.classes.iter().map(|(class, qprot)| (format!("{name}/{class}"), qprot)));
    }
    stats::flows(qprots.iter().map(|(name, qprot)| (name, *qprot)), 0)
        .or("Queue protection has listed no flow.")
}

pub(crate) fn overrides(overrides: &[api::ShownOverride]) -> String {
    let mut section = Section::new(
        &["of", "key", "value", "instead of", "no effect, because"],
        &["expires in s"],
    );
    for shown in overrides {
        section.row([
            shown.given.subject.to_string(),
            shown.given.key.clone(),
            shown.given.value.clone(),
            shown.instead_of.clone().unwrap_or(NONE.into()),
            shown.no_effect.clone().unwrap_or(NONE.into()),
            shown.expires_in_s.map_or(NONE.into(), |seconds| format!("{seconds:.0}")),
        ]);
    }
    section.or("There is no override; `twolane set` makes one with --keep or --for.")
}

pub(crate) fn stations(stations: &api::Stations) -> String {
    let mut section = Section::new(&["port", "address"], &["VLAN", "expires in s"]);
    for station in &stations.stations {
        let expires = format!("{:.0}", station.expires_in_s);
        section.row([station.port.clone(), station.mac.clone(), station.vlan.to_string(), expires]);
    }
    section.or("No address is known; only a bridge learns them.")
}

pub(crate) fn top_talkers(top: &api::TopTalkers) -> String {
    let rankings = subscribers::rankings(&top.rankings, usize::MAX);
    rankings.or("No subscriber had traffic in the last interval.")
}
