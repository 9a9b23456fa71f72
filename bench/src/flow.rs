//! A `--flow` flag: a kind of traffic, and its options.

use std::str::FromStr;

use pipelines::{Ecn, Nanos, Rate};
use twolane::Error;
use twolane::config::{choose, units};

const MAX_COUNT: u32 = 1000;
/// The most flows in one run.
pub const MAX_FLOWS: usize = 4096;
const OPTIONS: &[&str] = &[
    "count", "rtt", "start", "stop", "on", "off", "rate", "size", "ecn", "cc", "fallback", "probe",
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Prague,
    Dctcp,
    Cubic,
    Reno,
    Udp,
    Web,
}

impl Kind {
    pub const ALL: &[Self] =
        &[Self::Prague, Self::Dctcp, Self::Cubic, Self::Reno, Self::Udp, Self::Web];

    pub fn name(self) -> &'static str {
        match self {
            Self::Prague => "prague",
            Self::Dctcp => "dctcp",
            Self::Cubic => "cubic",
            Self::Reno => "reno",
            Self::Udp => "udp",
            Self::Web => "web",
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
    pub fallback: bool,
    pub probe: bool,
}

fn boolean(word: &str) -> Result<bool, String> {
    choose(word, &[true, false], |value| if value { "true" } else { "false" })
}

fn number(word: &str, low: u32, high: u32) -> Result<u32, String> {
    let number = word.parse().ok().filter(|number| (low..=high).contains(number));
    number.ok_or_else(|| format!("{word:?} does not fit; use a whole number from {low} to {high}"))
}

/// A time of at most a day, and at least `least`.
pub fn time_from(least: Nanos, word: &str) -> Result<Nanos, String> {
    let time =
        Some(units::time(word)?).filter(|time| (least..=Nanos::from_secs(86_400)).contains(time));
    time.ok_or_else(|| format!("{word:?} is out of range; use a time from {least} to 86400s"))
}

pub fn rtt(word: &str) -> Result<Nanos, String> {
    let rtt = Some(units::time(word)?)
        .filter(|rtt| (Nanos::from_micros(10)..=Nanos::from_secs(10)).contains(rtt));
    rtt.ok_or_else(|| format!("{word:?} is out of range; use a time from 10us to 10s"))
}

/// A rate that a port can have.
pub fn rate(word: &str) -> Result<Rate, String> {
    let mut port = pipelines::PortConfig::default();
    let rate = units::rate(word)?;
    (port.rate, port.queue.aqm) = (Some(rate), pipelines::Aqm::Fifo);
    port.validate().map(|()| rate).map_err(|error| error.message)
}

impl FromStr for Flow {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut parts = text.split(',').map(str::trim).filter(|part| !part.is_empty());
        let kind = choose(parts.next().unwrap_or_default(), Kind::ALL, Kind::name)?;
        let mut flow = Self {
            text: text.trim().to_owned(),
            kind,
            control: if kind == Kind::Web { Kind::Cubic } else { kind },
            count: 1,
            rtt: None,
            start: Nanos::ZERO,
            stop: Nanos::MAX,
            duty: None,
            rate: None,
            size: 1448,
            ecn: Ecn::NotEct,
            fallback: true,
            probe: true,
        };
        let (mut ecn, mut duty, mut seen) = (None, [None; 2], Vec::new());
        for part in parts {
            let (key, word) =
                part.split_once('=').ok_or_else(|| format!("write {part:?} as KEY=VALUE"))?;
            let (key, word) = (
                choose(key.trim(), OPTIONS, |key| key)
                    .map_err(|error| error.replace("value", "option"))?,
                word.trim(),
            );
            let result = match key {
                _ if seen.contains(&key) => Err("it is given twice; keep one".into()),
                "ecn" => choose(word, &["true", "false", "not-ect", "ect0", "ect1"], |word| word)
                    .map(|word| ecn = Some(word)),
                "on" | "off" => time_from(Nanos::from_millis(1), word)
                    .map(|time| duty[usize::from(key == "off")] = Some(time)),
                _ => flow.set(key, word),
            };
            result.map_err(|message| format!("{key}: {message}"))?;
            seen.push(key);
        }
        flow.duty = duty[0].zip(duty[1]);
        flow.ecn = match (ecn, flow.control) {
            (None, Kind::Cubic | Kind::Reno | Kind::Udp) | (Some("false" | "not-ect"), _) => {
                Ecn::NotEct
            }
            (Some("ect0"), _) | (Some("true"), Kind::Cubic | Kind::Reno) => Ecn::Ect0,
            _ => Ecn::Ect1,
        };
        let fault = match kind {
            Kind::Udp if flow.rate.is_none() => "udp needs a rate; add one like rate=10mbit",
            _ if flow.stop <= flow.start => "stop: it must come after start",
            _ if duty[0].is_some() != duty[1].is_some() => "on and off go together; give both",
            _ if flow.control != Kind::Prague
                && (seen.contains(&"fallback") || seen.contains(&"probe")) =>
            {
                "only Prague has fall-back and probing; remove the option"
            }
            _ => return Ok(flow),
        };
        Err(fault.into())
    }
}

impl Flow {
    fn set(&mut self, key: &str, word: &str) -> Result<(), String> {
        match key {
            "count" => self.count = number(word, 1, MAX_COUNT)?,
            "rtt" => self.rtt = Some(rtt(word)?),
            "start" => self.start = time_from(Nanos::ZERO, word)?,
            "stop" => self.stop = time_from(Nanos::ZERO, word)?,
            "rate" => self.rate = Some(rate(word)?),
            "size" => self.size = number(word, 32, 8972)? as u16,
            "cc" if self.kind == Kind::Web => {
                self.control = choose(word, &Kind::ALL[..4], Kind::name)?
            }
            "cc" => return Err("only `web` takes it; remove it".into()),
            "fallback" => self.fallback = boolean(word)?,
            _ => self.probe = boolean(word)?,
        }
        Ok(())
    }

    /// The first time from `now` on at which its application is active.
    pub fn active_from(&self, now: Nanos) -> Nanos {
        let mut at = now.max(self.start);
        if let Some((on, off)) = self.duty {
            let phase = Nanos((at - self.start).0 % (on + off).0);
            at = if phase < on { at } else { at + (on + off - phase) };
        }
        if at < self.stop { at } else { Nanos::MAX }
    }

    /// The flag for one such flow at a live sender, whose RTT is the path's.
    pub fn for_one_sender(&self) -> String {
        let is_kept = |part: &&str| {
            !["count", "rtt", "rate"].iter().any(|key| part.to_ascii_lowercase().starts_with(key))
        };
        let text: String = self.text.split_whitespace().collect();
        let rate = self.rate.map(|rate| format!("rate={rate}"));
        text.split(',').filter(is_kept).chain(rate.as_deref()).collect::<Vec<_>>().join(",")
    }

    /// Each of `flows` as many times as its count says.
    pub fn expand(flows: &[Self]) -> Result<Vec<Self>, Error> {
        let all = flows.iter().flat_map(|flow| std::iter::repeat_n(flow, flow.count as usize));
        match all.clone().count() {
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
