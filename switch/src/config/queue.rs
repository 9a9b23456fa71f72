//! Reads `[port.queue]`, and knows which of its keys bear on a queue.

use pipelines::{
    Aqm, ConfigError, Hosts, Limit, Nanos, Plugin, PortConfig, QueueChoice, QueueConfig,
    Saturation, Scheduler,
};

use super::document::{Table, Value};
use super::plugins::registry::{AqmName, queue_keys};
use super::tc::{OwnSettings, TcClasses, TcScript, Wanted, derive_memlimit};
use super::{Config, units};
use crate::util::error::Error;

/// Those that are built in. [`queue_keys`] has the plug-ins' too.
pub(super) const KEYS: &[&str] = &[
    "aqm",
    "tc",
    "preset",
    "scheduler",
    "classic_share",
    "time_shift",
    "limit",
    "limit_packets",
    "separate_buffers",
    "l_limit",
    "k",
    "p_cmax",
    "on_saturation",
    "drop_enqueue",
    "target",
    "rtt_max",
    "tupdate",
    "alpha",
    "beta",
    "interval",
    "hosts",
    "min_th",
    "curve_range",
    "curviness",
    "smoothing",
    "ramp_min",
    "ramp_range",
    "ramp_floor",
    "ramp_min_packets",
    "step_packets",
    "delay_behind_head",
    "slot_aware",
    "l4s",
    "ecn",
    "any_ect",
    "flow_aware_ce",
    "qprot",
    "qprot_buckets",
    "qprot_attempts",
    "qprot_aging",
    "qprot_critical_delay",
    "qprot_critical_score",
    "qprot_max_score",
    "qprot_redirect",
    "qprot_redirect_score",
    "qprot_redirect_idle",
];

/// The setting that leaves `key` without effect on `queue`, or `None` if the key has effect.
///
/// If the port `has_sqm`, its subscribers may choose any AQM, and the key need only bear on one.
pub(crate) fn disabled_by(queue: &QueueConfig, has_sqm: bool, key: &str) -> Option<String> {
    if !has_sqm {
        return disabled_under_own_aqm(queue, key);
    }
    let under =
        |aqm| disabled_under_own_aqm(&QueueChoice::apply(Some(QueueChoice::new(aqm)), queue), key);
    if Aqm::ALL.iter().any(|&aqm| under(aqm).is_none()) {
        return None;
    }
    // Every key that another setting can disable is one of DualPI2's.
    under(Aqm::DualPi2)
}

fn disabled_under_own_aqm(queue: &QueueConfig, key: &str) -> Option<String> {
    let aqm = queue.aqm;
    let is_pi = matches!(queue.aqm, Aqm::DualPi2 | Aqm::Pi2);
    let is_codel = matches!(aqm, Aqm::Codel | Aqm::FqCodel);
    let fits_aqm = match key {
        _ if plugin_keys(queue).contains(&key) => return None,
        _ if !KEYS.contains(&key) => false,
        "aqm" | "tc" | "limit" | "limit_packets" => true,
        "preset" if queue.literal => aqm == Aqm::DualPi2,
        "l4s" | "ecn" => aqm != Aqm::Fifo,
        "target" => is_pi || is_codel,
        "rtt_max" | "tupdate" | "alpha" | "beta" => is_pi,
        "p_cmax" | "on_saturation" | "drop_enqueue" => is_pi || aqm.is_dual(),
        "interval" => is_codel,
        "hosts" => aqm == Aqm::FqCodel,
        "preset" | "ramp_min" | "ramp_range" | "ramp_floor" | "ramp_min_packets" | "slot_aware" => {
            aqm.has_l4s() && !aqm.is_custom()
        }
        "any_ect" | "flow_aware_ce" => aqm.has_l4s(),
        "scheduler" | "classic_share" | "time_shift" => aqm.is_dual() || aqm == Aqm::CustomDualQ,
        "min_th" | "curve_range" | "curviness" | "smoothing" => aqm == Aqm::CurvyRed,
        // The rest are the keys of L, its coupling and its protection.
        _ => aqm.is_dual(),
    };
    let scheduler = queue.scheduler();
    let (other, value) = match key {
        _ if !fits_aqm => ("aqm", format!("{:?}", queue.aqm_name())),
        "classic_share" if scheduler != Scheduler::Wrr => {
            ("scheduler", format!("{:?}", scheduler.name()))
        }
        "time_shift" if scheduler != Scheduler::TsFifo => {
            ("scheduler", format!("{:?}", scheduler.name()))
        }
        "ramp_min" | "ramp_range" | "ramp_floor" | "delay_behind_head" if aqm.is_dual() => {
            ("step_packets", queue.step_packets?.to_string())
        }
        "l_limit" if !queue.separate_buffers => ("separate_buffers", "false".into()),
        _ if key.starts_with("qprot_") && !queue.qprot => ("qprot", "false".into()),
        _ if key.starts_with("qprot_redirect_") && !queue.protection.redirect => {
            ("qprot_redirect", "false".into())
        }
        _ => return None,
    };
    Some(format!("{other} = {value}"))
}

/// The keys of its AQM, if that is a plug-in. They hide any built-in ones of the same names.
pub(crate) fn plugin_keys(queue: &QueueConfig) -> Vec<&'static str> {
    queue.plugin().into_iter().flat_map(Plugin::keys).map(|&(key, _)| key).collect()
}

/// Warns of each key of `table` that has no effect on `queue`.
pub(super) fn idle_keys(table: &Table<'_>, queue: &QueueConfig, has_sqm: bool) -> Vec<String> {
    let warning = |&key: &&'static str| {
        let setting = disabled_by(queue, has_sqm, key)?;
        Some(table.place(key).say(format!("it has no effect with `{setting}`; remove it")))
    };
    // To turn off what is off anyway does no harm.
    let is_set = |key: &&&str| table.has(key) && (**key != "qprot" || queue.qprot);
    queue_keys().iter().filter(is_set).filter_map(warning).collect()
}

impl Config {
    /// What the default of a queue's `key` follows from, if the key is not set and the subscribers of
    /// `port` need not all have the same. No one value could stand for it.
    pub(crate) fn default_by_subscriber(&self, port: usize, key: &str) -> Option<&'static str> {
        self.plane.subscribers.as_ref()?.direction(port)?;
        let queue = &self.plane.ports[port].queue;
        let follows_rate = match key {
            "limit_packets" => queue.limit_packets.is_none(),
            "qprot_critical_delay" => queue.protection.critical_delay.is_none(),
            _ => false,
        };
        if follows_rate {
            return Some("follows from each subscriber's rate");
        }
        let follows_aqm = match key {
            "scheduler" => queue.scheduler.is_none(),
            "p_cmax" => queue.p_cmax.is_none(),
            "target" => queue.target.is_none(),
            "tupdate" => queue.tupdate.is_none() && queue.target.is_none(),
            "alpha" => queue.alpha.is_none() && queue.tupdate.is_none() && queue.target.is_none(),
            _ => false,
        };
        (follows_aqm && self.ports[port].has_sqm).then_some("follows from each subscriber's `sqm`")
    }
}

/// Puts a place to a finding of the data plane's.
pub(super) fn locate(table: &Table<'_>, finding: &ConfigError) -> String {
    match table.get("tc") {
        Some(tc) if !table.has(finding.key) => tc.place().say(finding),
        _ => table.locate(finding),
    }
}

/// Changes the queue of `port` by the keys of `table`. With `tc`, it starts afresh from that script,
/// which also gives the port what it does not have of its `own`. `names` are the port's and its device's.
///
/// Returns whether the script has given the port its rate.
pub(super) fn read(
    table: &Table<'_>,
    port: &mut PortConfig,
    names: &[&str],
    own: OwnSettings,
    warnings: &mut Vec<String>,
) -> Result<bool, Error> {
    read_with_classes(table, port, names, own, None, warnings)
}

/// The same, but a script's other classes go into `classes`, if that is there.
pub(super) fn read_with_classes(
    table: &Table<'_>,
    port: &mut PortConfig,
    names: &[&str],
    own: OwnSettings,
    classes: Option<&mut TcClasses>,
    warnings: &mut Vec<String>,
) -> Result<bool, Error> {
    let names_aqm = table
        .get("aqm")
        .is_some_and(|aqm| aqm.text().is_ok_and(|name| !name.eq_ignore_ascii_case("fifo")));
    let wanted = Wanted { classes: classes.is_some(), fifo: !names_aqm };
    let parse = |text: &str| TcScript::parse(text, names, own, wanted, port);
    let script = table.read("tc", |value| value.parse(parse))?;
    if let (Some(classes), Some(script)) = (classes, &script) {
        classes.clone_from(&script.classes);
    }
    let mut queue = script.as_ref().map_or(&port.queue, |script| &script.queue).clone();
    if let Some(script) = &script {
        warnings.extend(script.warnings.iter().map(|warning| table.place("tc").say(warning)));
        yield_to_native_keys(table, script, &mut queue)?;
    }
    read_aqm(table, &mut queue)?;
    read_native(&table.without(&plugin_keys(&queue)), &mut queue)?;
    if let Some(script) = &script {
        if queue.aqm != script.queue.aqm {
            let message = format!(
                "`tc` describes a {} queue; remove one of the two",
                script.queue.aqm.name()
            );
            return Err(table.place("aqm").error(message));
        }
        if script.option_for("limit").is_none() && !table.has("limit") {
            derive_memlimit(&mut queue);
        }
    }
    if queue.step_packets.is_some() && table.read("qprot", protection)? == Some("docsis") {
        return Err(table
            .place("step_packets")
            .error("it would replace the ramp of `qprot = \"docsis\"`; write `qprot = true`"));
    }
    if script.as_ref().is_some_and(|script| script.option_for("classic_share").is_some())
        && queue.scheduler() != Scheduler::Wrr
    {
        warnings.push(
            table.place("tc").say(
                "classic_protection: it has no effect but with `scheduler = \"wrr\"`; remove it",
            ),
        );
    }
    port.queue = queue;
    Ok(script.is_some_and(|script| script.sets_rate))
}

/// A native key may replace one of Linux's defaults, but not an option of the script.
fn yield_to_native_keys(
    table: &Table<'_>,
    script: &TcScript,
    queue: &mut QueueConfig,
) -> Result<(), Error> {
    for &key in KEYS.iter().filter(|key| table.has(key)) {
        let sets_ramp = key == "qprot" && table.read(key, protection)? == Some("docsis");
        if let Some(option) = script.option_for(if sets_ramp { "ramp_min" } else { key }) {
            return Err(table
                .place(key)
                .error(format!("`tc` sets the same with `{option}`; keep one of the two")));
        }
    }
    if table.has("rtt_max") {
        // What the script leaves open then follows from `rtt_max`, and not from Linux's defaults.
        if script.option_for("tupdate").is_none() {
            queue.tupdate = None;
        }
        if script.option_for("alpha").is_none() {
            queue.alpha = None;
        }
        if script.option_for("beta").is_none() {
            queue.beta = None;
        }
    }
    Ok(())
}

fn protection(value: &Value<'_>) -> Result<&'static str, Error> {
    value.choice(&["false", "true", "docsis"], |word| word)
}

const VIDEO_RAMP_MIN: Nanos = Nanos::from_millis(12);

/// A set of a queue's keys that has a name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Preset {
    /// For senders whose pacer lets about 10 ms of packets go at once, as that of WebRTC does.
    Video,
    /// Appendix A's figures to the letter.
    Rfc9332,
    /// It undoes either.
    None,
}

impl Preset {
    const ALL: &[Self] = &[Self::Video, Self::Rfc9332, Self::None];

    fn name(self) -> &'static str {
        match self {
            Self::Video => "video",
            Self::Rfc9332 => "rfc9332",
            Self::None => "none",
        }
    }

    fn apply(self, queue: &mut QueueConfig) {
        queue.literal = self == Self::Rfc9332;
        if self == Self::Video {
            queue.ramp_min = VIDEO_RAMP_MIN;
        } else if queue.ramp_min == VIDEO_RAMP_MIN {
            queue.ramp_min = QueueConfig::default().ramp_min;
        }
    }
}

/// Reads `aqm`, and the keys of one that is a plug-in.
fn read_aqm(table: &Table<'_>, queue: &mut QueueConfig) -> Result<(), Error> {
    let named = table.read("aqm", |value| value.parse(AqmName::parse))?;
    let chosen = named.unwrap_or(AqmName { name: queue.aqm_name(), aqm: queue.aqm });
    let read = chosen.registered().map(|registered| registered.read(table, queue.plugin()));
    queue.custom = read.transpose()?;
    queue.aqm = chosen.aqm;
    Ok(())
}

fn read_native(table: &Table<'_>, queue: &mut QueueConfig) -> Result<(), Error> {
    // First, so that the ramp's own keys can amend the preset.
    match table.read("qprot", protection)? {
        Some("docsis") => queue.protect_like_docsis(),
        Some(word) => queue.qprot = word == "true",
        None => {}
    }
    if let Some(preset) = table.read("preset", |value| value.choice(Preset::ALL, Preset::name))? {
        preset.apply(queue);
    }
    table.set(&mut queue.scheduler, "scheduler", |value| {
        value.choice(Scheduler::ALL, Scheduler::name)
    })?;
    table.set(&mut queue.classic_share, "classic_share", Value::fraction)?;
    table.set(&mut queue.time_shift, "time_shift", Value::time)?;
    table.set(&mut queue.limit, "limit", |value| value.parse(limit))?;
    table.set(&mut queue.limit_packets, "limit_packets", Value::count)?;
    table.set(&mut queue.separate_buffers, "separate_buffers", Value::boolean)?;
    table.set(&mut queue.l_limit, "l_limit", |value| value.parse(limit))?;
    table.set(&mut queue.k, "k", Value::number)?;
    table.set(&mut queue.p_cmax, "p_cmax", Value::fraction)?;
    table.set(&mut queue.on_saturation, "on_saturation", |value| {
        value.choice(Saturation::ALL, Saturation::name)
    })?;
    table.set(&mut queue.drop_enqueue, "drop_enqueue", Value::boolean)?;
    table.set(&mut queue.target, "target", Value::time)?;
    table.set(&mut queue.rtt_max, "rtt_max", Value::time)?;
    table.set(&mut queue.tupdate, "tupdate", Value::time)?;
    table.set(&mut queue.alpha, "alpha", Value::number)?;
    table.set(&mut queue.beta, "beta", Value::number)?;
    table.set(&mut queue.interval, "interval", Value::time)?;
    table.set(&mut queue.hosts, "hosts", |value| value.choice(Hosts::ALL, Hosts::name))?;
    table.set(&mut queue.min_th, "min_th", Value::time)?;
    table.set(&mut queue.curve_range, "curve_range", Value::time)?;
    table.set(&mut queue.curviness, "curviness", Value::count)?;
    table.set(&mut queue.smoothing, "smoothing", Value::count)?;
    table.set(&mut queue.ramp_min, "ramp_min", Value::time)?;
    table.set(&mut queue.ramp_range, "ramp_range", Value::time)?;
    table.set(&mut queue.ramp_floor, "ramp_floor", |value| value.parse(units::size))?;
    table.set(&mut queue.ramp_min_packets, "ramp_min_packets", Value::count)?;
    table.set(&mut queue.step_packets, "step_packets", Value::count)?;
    table.set(&mut queue.delay_behind_head, "delay_behind_head", Value::boolean)?;
    table.set(&mut queue.slot_aware, "slot_aware", Value::boolean)?;
    table.set(&mut queue.l4s, "l4s", Value::boolean)?;
    table.set(&mut queue.ecn, "ecn", Value::boolean)?;
    table.set(&mut queue.any_ect, "any_ect", Value::boolean)?;
    table.set(&mut queue.flow_aware_ce, "flow_aware_ce", Value::boolean)?;

    let qprot = &mut queue.protection;
    table.set(&mut qprot.buckets, "qprot_buckets", Value::count)?;
    table.set(&mut qprot.attempts, "qprot_attempts", Value::count)?;
    table.set(&mut qprot.aging, "qprot_aging", |value| value.parse(units::rate))?;
    table.set(&mut qprot.critical_delay, "qprot_critical_delay", Value::time)?;
    table.set(&mut qprot.critical_score, "qprot_critical_score", Value::time)?;
    table.set(&mut qprot.max_score, "qprot_max_score", Value::time)?;
    table.set(&mut qprot.redirect, "qprot_redirect", Value::boolean)?;
    table.set(&mut qprot.redirect_score, "qprot_redirect_score", Value::time)?;
    table.set(&mut qprot.redirect_idle, "qprot_redirect_idle", Value::time)
}

fn limit(word: &str) -> Result<Limit, String> {
    if let Ok(bytes) = units::size(word) {
        return Ok(Limit::Bytes(bytes));
    }
    if let Ok(time) = units::time(word) {
        return Ok(Limit::Time(time));
    }
    if let Some(count) = word.to_lowercase().strip_suffix("mtu")
        && let Ok(count) = count.trim().parse()
    {
        return Ok(Limit::Mtus(count));
    }
    Err(format!(
        "{word:?} is neither a time nor a size; write it like \"250ms\", \"3MB\" or \"100mtu\", \
         or count packets with `limit_packets`"
    ))
}
