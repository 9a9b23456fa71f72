//! Reads one `[[port]]`.

use std::path::Path;

use pipelines::{ConfigError, PortConfig};

use super::classes::ScriptClasses;
use super::device::{Device, Driver};
use super::document::{SourceLocation, Value};
use super::events::Event;
use super::link::{self, LinkChange, LinkSource, PortRate};
use super::plugins::registry::queue_keys;
use super::tc::{OwnSettings, TcClasses};
use super::trunk::Vlan;
use super::{classes, framing, placement, queue, trunk};
use crate::util::error::Error;

pub(super) const KEYS: &[&str] = &[
    "name",
    "device",
    "driver",
    "vlan",
    "vlan_protocol",
    "trunk_rate",
    "mtu",
    "rate",
    "autorate",
    "framing",
    "overhead",
    "mpu",
    "delay",
    "delay_limit",
    "catch_up",
    "rx_ring",
    "tx_ring",
    "rx_cores",
    "tx_core",
    "tx_cores",
    "queue",
    "class",
    "link",
];
const MAX_NAME: usize = 64;

/// What the switch knows of a port beyond the data plane's settings.
#[derive(Debug, Clone)]
pub(crate) struct Port {
    pub(crate) name: String,
    pub(crate) device: Device,
    pub(crate) device_place: SourceLocation,
    /// With one, the port is on a trunk.
    pub(crate) vlan: Option<Vlan>,
    /// Whether the config sets these. If not, the device has the last word.
    pub(crate) sets_rate: bool,
    pub(crate) sets_mtu: bool,
    /// Whether that rate is a `tc` script's, a netem line's, a profile's or its trunk's, which another may replace.
    pub(crate) has_rate_from_tc: bool,
    /// Whether it is its trunk's, and so does not mark the port as a lab's bottleneck.
    pub(crate) has_trunks_rate: bool,
    /// Whether it has a `delay` of its own, which no profile replaces.
    pub(crate) sets_delay: bool,
    pub(crate) link: LinkSource,
    /// In order.
    pub(crate) events: Vec<Event>,
    /// Whether it has subscribers whose list may choose their AQMs.
    pub(crate) has_sqm: bool,
    /// Those of its `tc` script, until the rules have been read.
    pub(super) script_classes: Option<ScriptClasses>,
    /// The descriptors that the config sets for each of the device's rings.
    pub(crate) rx_ring: Option<u16>,
    pub(crate) tx_ring: Option<u16>,
    /// The CPUs that the config names for receiving, and for the queue. The queue's owner is first.
    pub(crate) rx_cores: Vec<(usize, SourceLocation)>,
    pub(crate) tx_cores: Vec<(usize, SourceLocation)>,
}

impl Port {
    /// Whether its device may give it the rate that the config does not.
    pub(super) fn may_have_link_rate(&self) -> bool {
        !self.sets_rate && !matches!(self.device, Device::Vdev(_))
    }

    /// What it has of its own while it runs. A framing cannot change then, and a new line's delay is meant.
    pub(super) fn own_while_running(&self, change: &LinkChange) -> OwnSettings {
        OwnSettings {
            rate: self.sets_rate && !self.has_rate_from_tc || change.has("rate"),
            delay: self.sets_delay && change.has("profile") || change.has("delay"),
            framing: true,
        }
    }

    /// Changes the link in its `settings` while it runs.
    pub(super) fn change_link(
        &mut self,
        settings: &mut PortConfig,
        change: &LinkChange,
        warnings: &mut Vec<String>,
    ) -> Result<(), Error> {
        let own = self.own_while_running(change);
        if change.apply(settings, &mut self.link, own, warnings)? {
            self.sets_rate = true;
            self.has_rate_from_tc = true;
        }
        // A link that is out has the rate that it had, and so does its device.
        if change.has("rate") && !settings.link.is_down {
            self.sets_rate = true;
            self.has_rate_from_tc = false;
        }
        self.sets_delay |= change.has("delay");
        Ok(())
    }
}

/// A name of the user's own, which no other item of its kind has.
pub(super) fn unique_name<'a>(
    value: &Value<'a>,
    is_taken: impl Fn(&str) -> bool,
) -> Result<&'a str, Error> {
    match value.text()? {
        name if !(1..=MAX_NAME).contains(&name.chars().count()) => {
            Err(value.error(format!("a name has 1 to {MAX_NAME} characters; choose another")))
        }
        name if is_taken(name) => {
            Err(value.error(format!("{name:?} is already taken; choose another name")))
        }
        name => Ok(name),
    }
}

fn ring(value: &Value<'_>, device: &Device) -> Result<u16, Error> {
    if let Device::Interface(name, _) = device {
        let message = format!("the kernel owns this ring; remove it, and use `ethtool -G {name}`");
        return Err(value.error(message));
    }
    let size = value.integer(64..=32_768)? as u16;
    if !size.is_power_of_two() {
        let above = size.next_power_of_two();
        return Err(value.error(format!("{size} is no power of two; use {} or {above}", above / 2)));
    }
    Ok(size)
}

pub(super) fn read(
    value: &Value<'_>,
    earlier: &[Port],
    folder: Option<&Path>,
    warnings: &mut Vec<String>,
) -> Result<(Port, PortConfig), Error> {
    let table = value.table(KEYS)?;
    let name = unique_name(table.require("name", "\"wan\"")?, |name| {
        earlier.iter().any(|port| port.name == name)
    })?;
    let spec = table.require("device", "\"eth0\"")?;
    let driver =
        table.read("driver", |value| value.choice(Driver::ALL, Driver::name))?.unwrap_or_default();
    let device = Device::parse(spec.text()?, driver);
    if driver != Driver::Auto && device != Device::Interface(device.spec().to_owned(), driver) {
        let message = "it applies only where `device` is a kernel interface's name; remove it";
        return Err(table.place("driver").error(message));
    }

    let rx_ring = table.read("rx_ring", |value| ring(value, &device))?;
    let tx_ring = table.read("tx_ring", |value| ring(value, &device))?;

    let mut config = PortConfig::default();
    if let Some(rate) = table.read("rate", |value| value.parse(PortRate::parse))? {
        rate.apply(&mut config);
    }
    let vlan = trunk::read(&table, &mut config)?;
    table.set(&mut config.mtu, "mtu", Value::count)?;
    config.framing = framing::read(&table)?;
    table.set(&mut config.delay, "delay", Value::time)?;
    table.set(&mut config.delay_limit, "delay_limit", Value::count)?;
    table.set(&mut config.catch_up, "catch_up", Value::time)?;
    let queue_table = table.read("queue", |value| value.table(&queue_keys()))?;
    let link_table = table.read("link", |value| value.table(link::KEYS))?;
    let mut link = LinkChange::default();
    if let Some(link_table) = &link_table {
        if let Some(key) =
            ["rate", "delay"].iter().find(|key| table.has(key) && link_table.has(key))
        {
            return Err(link_table.place(key).error("the port has this key too; keep one"));
        }
        link = LinkChange::read(link_table, folder)?;
    }
    let own = OwnSettings {
        rate: table.has("rate") || link.has("rate"),
        delay: table.has("delay") || link.has("delay"),
        framing: config.framing.is_some(),
    };

    // A profile has defaults for the queue, and a `tc` script has some for the link.
    let mut source = LinkSource::default();
    let mut has_rate_from_tc = link.apply_profile(&mut config, &mut source, own);
    let mut of_script = TcClasses::default();
    if let Some(queue_table) = &queue_table {
        let names = [name, device.name()];
        let classes = Some(&mut of_script);
        has_rate_from_tc |=
            queue::read_with_classes(queue_table, &mut config, &names, own, classes, warnings)?;
    }
    has_rate_from_tc |= link.apply_keys(&mut config, &mut source, own, warnings)?;
    source.is_emulated |= link_table.is_some();
    classes::read(&table.list("class"), &mut config, warnings)?;

    let in_port_or_queue = |finding: &ConfigError| match &queue_table {
        Some(queue_table) if !KEYS.contains(&finding.key) => queue::locate(queue_table, finding),
        Some(queue_table) if queue_table.has("tc") && !table.has(finding.key) => {
            queue::locate(queue_table, finding)
        }
        _ => table.locate(finding),
    };
    let locate = |finding: &ConfigError| {
        let in_link =
            link.locate(finding).filter(|_| !table.has(finding.key) || finding.key == "link");
        in_link.unwrap_or_else(|| in_port_or_queue(finding))
    };
    config.validate().map_err(|error| Error::Input(locate(&error)))?;
    warnings.extend(config.warnings().iter().map(locate));

    let script_classes = queue_table.as_ref().and_then(|queue_table| {
        ScriptClasses::add(
            of_script,
            queue_table.place("tc"),
            &mut config,
            has_rate_from_tc,
            warnings,
        )
    });

    let sets_rate = own.rate || has_rate_from_tc;
    let sets_mtu = table.has("mtu");
    Ok((
        Port {
            name: name.to_owned(),
            device,
            device_place: spec.place(),
            vlan,
            sets_rate,
            sets_mtu,
            has_rate_from_tc,
            has_trunks_rate: false,
            sets_delay: own.delay,
            link: source,
            events: Vec::new(),
            has_sqm: false,
            script_classes,
            rx_ring,
            tx_ring,
            rx_cores: table.read("rx_cores", placement::cores)?.unwrap_or_default(),
            tx_cores: placement::tx_cores(&table)?,
        },
        config,
    ))
}

/// Warns of the keys of the port `value` that have no effect. That depends on its subscribers too.
pub(super) fn idle_keys(
    value: &Value<'_>,
    port: &Port,
    config: &PortConfig,
) -> Result<Vec<String>, Error> {
    let queue_table = value.table(KEYS)?.read("queue", |value| value.table(&queue_keys()))?;
    let Some(queue_table) = queue_table else { return Ok(Vec::new()) };
    Ok(queue::idle_keys(&queue_table, &config.queue, port.has_sqm))
}
