//! A `--flow` flag: a kind of traffic, and its options.

use std::str::FromStr;

use pipelines::{Ecn, Nanos, Plugin, Rate};
use twolane::Error;
use twolane::config::choose;

use super::values;
use crate::plugins::{CONTROLS, CustomControl, OPTIONS};

/// Only `load` takes so many.
const MAX_COUNT: u32 = 1_000_000;
/// The most flows in one run.
pub const MAX_FLOWS: usize = 4096;
/// The most workers in one run.
pub(crate) const MAX_WORKERS: u32 = 64;
const ECN_WORDS: &[&str] = &["true", "false", "not-ect", "ect0", "ect1"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Prague,
    Dctcp,
    Cubic,
    Reno,
    Udp,
    Web,
    Media,
    /// A control that has been registered under this name.
    Custom(&'static str),
}

impl Kind {
    pub const ALL: &[Self] =
        &[Self::Prague, Self::Dctcp, Self::Cubic, Self::Reno, Self::Udp, Self::Web, Self::Media];

    pub fn name(self) -> &'static str {
        match self {
            Self::Prague => "prague",
            Self::Dctcp => "dctcp",
            Self::Cubic => "cubic",
            Self::Reno => "reno",
            Self::Udp => "udp",
            Self::Web => "web",
            Self::Media => "media",
            Self::Custom(name) => name,
        }
    }

    /// One of those that are `built_in`, or a registered control.
    fn parse(word: &str, built_in: &[Self]) -> Result<Self, String> {
        let registered = CONTROLS.names().into_iter().map(Self::Custom);
        choose(word, &built_in.iter().copied().chain(registered).collect::<Vec<_>>(), Self::name)
    }
}

/// Which detector of Classic ECN bottlenecks Prague has.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub enum Variant {
    /// The paper's, with our four additions.
    #[default]
    Twolane,
    /// That of Briscoe and Ahmed's paper alone.
    Paper,
}

impl Variant {
    fn name(self) -> &'static str {
        match self {
            Self::Twolane => "twolane",
            Self::Paper => "paper",
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Flow {
    /// The flag as it was given.
    pub text: String,
    pub kind: Kind,
    /// The congestion control, which differs from the kind only for `web`.
    pub control: Kind,
    /// That control, if it is a custom one.
    pub plugin: Option<Plugin<dyn CustomControl>>,
    pub count: u32,
    /// Its own base RTT.
    pub rtt: Option<Nanos>,
    pub start: Nanos,
    pub stop: Nanos,
    /// It sends for the first of these and pauses for the second, in turn.
    pub duty: Option<(Nanos, Nanos)>,
    /// The most that its application offers, counted as a port counts it.
    pub rate: Option<Rate>,
    /// Each packet's payload.
    pub size: u16,
    pub ecn: Ecn,
    pub dscp: u8,
    pub fallback: bool,
    pub probe: bool,
    pub detector: Variant,
    /// The simulated worker that receives it, counted from 0.
    pub worker: Option<usize>,
    /// The ID of the simulated subscriber that it goes to, if it names one.
    pub subscriber: Option<String>,
    /// The slot of the one that it does go to, or 0.
    pub slot: usize,
}

fn boolean(word: &str) -> Result<bool, String> {
    choose(word, &[true, false], |value| if value { "true" } else { "false" })
}

fn number(word: &str, low: u32, high: u32) -> Result<u32, String> {
    match word.parse() {
        Ok(number) if (low..=high).contains(&number) => Ok(number),
        _ => Err(format!("{word:?} does not fit; use a whole number from {low} to {high}")),
    }
}

impl FromStr for Flow {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut parts = text.split(',').map(str::trim).filter(|part| !part.is_empty());
        let kind = Kind::parse(parts.next().unwrap_or_default(), Kind::ALL)?;
        let mut flow = Self {
            text: text.trim().to_owned(),
            kind,
            control: if kind == Kind::Web { Kind::Cubic } else { kind },
            plugin: None,
            count: 1,
            rtt: None,
            start: Nanos::ZERO,
            stop: Nanos::MAX,
            duty: None,
            rate: None,
            size: if kind == Kind::Media { 1200 } else { 1448 },
            ecn: Ecn::NotEct,
            dscp: 0,
            fallback: true,
            probe: true,
            detector: Variant::default(),
            worker: None,
            subscriber: None,
            slot: 0,
        };
        let mut options = DependentOptions::default();
        let mut seen = Vec::new();
        let known = [OPTIONS, &CONTROLS.keys()].concat();
        for part in parts {
            let (key, word) =
                part.split_once('=').ok_or_else(|| format!("write {part:?} as KEY=VALUE"))?;
            let key = choose(key.trim(), &known, |key| key)
                .map_err(|error| error.replace("value", "option"))?;
            if seen.contains(&key) {
                return Err(format!("{key}: it is given twice; keep one"));
            }
            seen.push(key);
            flow.set(key, word.trim(), &mut options).map_err(|error| format!("{key}: {error}"))?;
        }
        flow.duty = options.on.zip(options.off);
        flow.plugin = plugin(flow.control, &options.of_plugin)?;
        flow.ecn = codepoint(options.ecn, &flow);

        if kind == Kind::Udp && flow.rate.is_none() {
            return Err("udp needs a rate; add one like rate=10mbit".into());
        }
        if flow.stop <= flow.start {
            return Err("stop: it must come after start".into());
        }
        if options.on.is_some() != options.off.is_some() {
            return Err("on and off go together; give both".into());
        }
        let has_pragues = ["fallback", "probe", "detector"].iter().any(|key| seen.contains(key));
        if flow.control != Kind::Prague && has_pragues {
            return Err("only Prague has fall-back and probing; remove the option".into());
        }
        Ok(flow)
    }
}

/// The options whose meaning depends on others, which may come later.
#[derive(Default)]
struct DependentOptions {
    ecn: Option<&'static str>,
    on: Option<Nanos>,
    off: Option<Nanos>,
    /// Those that only a custom control can have.
    of_plugin: Vec<(&'static str, String)>,
}

/// The `control` with these `options`, if it is a custom one.
fn plugin(
    control: Kind,
    options: &[(&'static str, String)],
) -> Result<Option<Plugin<dyn CustomControl>>, String> {
    let registered = CONTROLS.find(control.name());
    let keys = registered.as_ref().map(|registered| registered.keys()).unwrap_or_default();
    if let Some((key, _)) = options.iter().find(|(key, _)| !keys.contains(key)) {
        return Err(format!("{key}: {} has no such option; remove it", control.name()));
    }
    let value_of = |key: &str| Some(options.iter().find(|(name, _)| *name == key)?.1.clone());
    let built = registered.map(|registered| registered.build(value_of)).transpose();
    built.map_err(|error| error.to_string())
}

/// The codepoint that the option `ecn` means under the congestion control of `flow`.
fn codepoint(option: Option<&str>, flow: &Flow) -> Ecn {
    let usual = match (&flow.plugin, flow.control) {
        (Some(plugin), _) => plugin.make().ecn(),
        (None, Kind::Cubic | Kind::Reno | Kind::Udp) => Ecn::NotEct,
        (None, _) => Ecn::Ect1,
    };
    match option {
        None => usual,
        Some("false" | "not-ect") => Ecn::NotEct,
        Some("ect0") => Ecn::Ect0,
        Some("true") if usual != Ecn::Ect1 && flow.control != Kind::Udp => Ecn::Ect0,
        Some(_) => Ecn::Ect1,
    }
}

impl Flow {
    fn set(
        &mut self,
        key: &'static str,
        word: &str,
        options: &mut DependentOptions,
    ) -> Result<(), String> {
        match key {
            "ecn" => options.ecn = Some(choose(word, ECN_WORDS, |word| word)?),
            "dscp" => self.dscp = twolane::config::dscp(word)?,
            "on" => options.on = Some(values::phase(word)?),
            "off" => options.off = Some(values::phase(word)?),
            "count" => self.count = number(word, 1, MAX_COUNT)?,
            "rtt" => self.rtt = Some(values::rtt(word)?),
            "start" => self.start = values::any_time(word)?,
            "stop" => self.stop = values::any_time(word)?,
            "rate" => self.rate = Some(values::rate(word)?),
            "size" => self.size = number(word, 32, 8972)? as u16,
            "cc" if self.kind == Kind::Web => {
                self.control =
                    Kind::parse(word, &[Kind::Prague, Kind::Dctcp, Kind::Cubic, Kind::Reno])?
            }
            "cc" => return Err("only `web` takes it; remove it".into()),
            "worker" => self.worker = Some(number(word, 0, MAX_WORKERS - 1)? as usize),
            "subscriber" => self.subscriber = Some(word.to_owned()),
            "fallback" => self.fallback = boolean(word)?,
            "probe" => self.probe = boolean(word)?,
            "detector" => {
                self.detector = choose(word, &[Variant::Twolane, Variant::Paper], Variant::name)?
            }
            _ => options.of_plugin.push((key, word.to_owned())),
        }
        Ok(())
    }

    /// The first time from `now` on at which its application is active.
    pub fn active_from(&self, now: Nanos) -> Nanos {
        let mut at = now.max(self.start);
        if let Some((on, off)) = self.duty {
            let phase = Nanos((at - self.start).0 % (on + off).0);
            if phase >= on {
                at += on + off - phase;
            }
        }
        if at < self.stop { at } else { Nanos::MAX }
    }

    /// The flag for one such flow at a live sender, whose RTT is the path's.
    pub fn for_one_sender(&self) -> String {
        let is_kept = |part: &&str| {
            !["count=", "rtt=", "rate="]
                .iter()
                .any(|key| part.to_ascii_lowercase().starts_with(key))
        };
        let text: String = self.text.split_whitespace().collect();
        let rate = self.rate.map(|rate| format!("rate={rate}"));
        text.split(',').filter(is_kept).chain(rate.as_deref()).collect::<Vec<_>>().join(",")
    }

    /// Each of `flows` as many times as its count says.
    pub fn expand(flows: &[Self]) -> Result<Vec<Self>, Error> {
        let all = flows.iter().flat_map(|flow| std::iter::repeat_n(flow, flow.count as usize));
        match flows.iter().map(|flow| flow.count as usize).sum() {
            ..=MAX_FLOWS => Ok(all.cloned().collect()),
            count => Err(Error::Input(format!("there are {count} flows; use at most {MAX_FLOWS}"))),
        }
    }
}

/// Refuses a flow that would never run, and returns a warning for one that is never measured.
pub(crate) fn check_times(
    flows: &[Flow],
    warm_up: Nanos,
    duration: Nanos,
) -> Result<Option<String>, Error> {
    if let Some(late) = flows.iter().find(|flow| flow.start >= duration) {
        return Err(Error::Input(format!(
            "flow {:?} would start after the end at {duration}; start it sooner",
            late.text
        )));
    }
    Ok(flows.iter().find(|flow| flow.stop <= warm_up).map(|early| {
        format!(
            "flow {:?} stops within the warm-up of {warm_up}, so it has no figures; shorten that",
            early.text
        )
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_plugin_can_take_the_name_of_a_kind_that_is_built_in() {
        let names: Vec<&str> = Kind::ALL.iter().map(|kind| kind.name()).collect();
        assert_eq!(names, crate::plugins::BUILT_IN);
    }
}
