//! Reads the options of Linux's `tc qdisc ... dualpi2`, so that one line means the same queue on both.

use pipelines::{Limit, Nanos, QueueConfig, Saturation};

use super::units;
use crate::util::text::suggest;

const GAINS: &[&str] = &["rtt_max", "target", "tupdate", "alpha", "beta"];

/// Each option, and the keys of `[port.queue]` that set the same thing.
const OPTIONS: &[(&str, &[&str])] = &[
    ("limit", &["limit_packets"]),
    ("memlimit", &["limit"]),
    ("target", &["target"]),
    ("tupdate", &["tupdate"]),
    ("alpha", &["alpha"]),
    ("beta", &["beta"]),
    ("typical_rtt", GAINS),
    ("max_rtt", GAINS),
    ("step_thresh", &["ramp_min", "ramp_range", "ramp_floor", "step_packets"]),
    ("min_qlen_step", &["ramp_min_packets"]),
    ("coupling_factor", &["k"]),
    ("classic_protection", &["classic_share"]),
    ("l4s_ect", &["any_ect"]),
    ("any_ect", &["any_ect"]),
    ("drop_on_overload", &["on_saturation"]),
    ("overflow", &["on_saturation"]),
    ("drop_dequeue", &["drop_enqueue"]),
    ("drop_enqueue", &["drop_enqueue"]),
    ("split_gso", &[]),
    ("no_split_gso", &[]),
];

/// A line that has been read.
pub(super) struct TcLine {
    /// With Linux's defaults for what the line leaves out.
    pub(super) queue: QueueConfig,
    options: Vec<(&'static str, &'static [&'static str])>,
    pub(super) warnings: Vec<String>,
}

impl TcLine {
    /// The option that sets what the native `key` does, if the line has one.
    pub(super) fn option_for(&self, key: &str) -> Option<&'static str> {
        self.options.iter().find(|(_, keys)| keys.contains(&key)).map(|&(option, _)| option)
    }

    /// `line` is the options alone, a whole `tc qdisc add` command, or what `tc qdisc show` prints.
    pub(super) fn parse(line: &str) -> Result<Self, String> {
        let line = line.to_lowercase();
        let words: Vec<&str> = line.split_whitespace().filter(|&word| word != "\\").collect();
        let start = words.iter().position(|&word| word == "dualpi2").map_or(0, |at| at + 1);
        if start == 0 && words.iter().take(3).any(|&word| word == "qdisc") {
            return Err("this is no dualpi2 qdisc; give the options of one".into());
        }
        // With `tc -s`, statistics follow.
        let mut words = words[start..].iter().copied().take_while(|&word| word != "sent");

        let mut parsed =
            Self { queue: linux_defaults(), options: Vec::new(), warnings: Vec::new() };
        let mut typical = None;
        let mut max = None;
        while let Some(word) = words.next() {
            let Some(&option) = OPTIONS.iter().find(|&&(name, _)| name == word) else {
                match word {
                    "dev" | "parent" | "handle" | "refcnt" => {
                        let _its_value = words.next();
                    }
                    _ if ["root", "offloaded"].contains(&word) || word.ends_with(':') => {}
                    _ => {
                        let advice = suggest(word, OPTIONS.iter().map(|&(name, _)| name));
                        return Err(format!("unknown option {word:?}; {advice}"));
                    }
                }
                continue;
            };
            parsed.options.push(option);
            let mut value =
                || words.next().ok_or_else(|| "its value is missing; add one".to_owned());
            let in_option = |message: String| format!("{word}: {message}");
            match word {
                "typical_rtt" => typical = Some(value().and_then(time).map_err(in_option)?),
                "max_rtt" => max = Some(value().and_then(time).map_err(in_option)?),
                _ => parsed.set(word, value).map_err(in_option)?,
            }
        }
        parsed.derive_from_rtts(typical, max)?;
        for (name, gain) in [("alpha", parsed.queue.alpha()), ("beta", parsed.queue.beta())] {
            if gain > 0.0 && gain < 1.0 / 256.0 {
                parsed.warnings.push(format!(
                    "{name}: Linux would round {gain:.6} to zero, which Twolane does not; \
                     use at least 0.004 for the same queue"
                ));
            }
        }
        Ok(parsed)
    }

    fn set<'a>(
        &mut self,
        option: &str,
        mut value: impl FnMut() -> Result<&'a str, String>,
    ) -> Result<(), String> {
        let queue = &mut self.queue;
        match option {
            "limit" => queue.limit_packets = Some(value().and_then(packets).and_then(above_zero)?),
            "memlimit" => {
                queue.limit =
                    Limit::Bytes(count(value()?.trim_end_matches('b')).and_then(above_zero)?.into())
            }
            "target" => queue.target = Some(time(value()?)?),
            "tupdate" => queue.tupdate = Some(time(value()?)?),
            "alpha" => queue.alpha = Some(number(value()?)?),
            "beta" => queue.beta = Some(number(value()?)?),
            "step_thresh" => match value()? {
                step if step.contains('p') => {
                    queue.step_packets = Some(packets(step).and_then(above_zero)?)
                }
                step => {
                    queue.ramp_min = time(step)?;
                    queue.step_packets = None;
                }
            },
            "min_qlen_step" => queue.ramp_min_packets = packets(value()?)?,
            "coupling_factor" => queue.k = count(value()?)?.into(),
            "classic_protection" => {
                queue.classic_share =
                    units::percent(&format!("{}%", value()?.trim_end_matches('%')))?
            }
            "l4s_ect" | "any_ect" => queue.any_ect = option == "any_ect",
            "drop_on_overload" => queue.on_saturation = Saturation::Drop,
            "overflow" => queue.on_saturation = Saturation::Delay,
            "drop_dequeue" | "drop_enqueue" => queue.drop_enqueue = option == "drop_enqueue",
            "no_split_gso" => self
                .warnings
                .push("no_split_gso: Twolane always queues wire-size packets; remove it".into()),
            _ => {}
        }
        Ok(())
    }

    fn derive_from_rtts(
        &mut self,
        typical: Option<Nanos>,
        max: Option<Nanos>,
    ) -> Result<(), String> {
        let (typical, max) = match (typical, max) {
            (None, None) => return Ok(()),
            (Some(typical), None) => (typical, Nanos(typical.0.saturating_mul(6))),
            // `tc` reckons in whole microseconds.
            (None, Some(max)) => (Nanos::from_micros((max.0 / 6000).max(1)), max),
            (Some(typical), Some(max)) if typical <= max => (typical, max),
            _ => return Err("typical_rtt is above max_rtt; lower it".into()),
        };
        for (option, _) in self.options.iter().filter(|(option, _)| GAINS.contains(option)) {
            self.warnings.push(format!("{option}: typical_rtt and max_rtt override it; remove it"));
        }
        let queue = &mut self.queue;
        queue.target = Some(typical);
        queue.rtt_max = max;
        queue.alpha = None;
        queue.beta = None;
        queue.tupdate = Some(typical.min(Nanos::from_micros((max.0 / 3000).max(1))));
        Ok(())
    }
}

/// The default `memlimit` follows the cap on packets, so it is left to the caller.
fn linux_defaults() -> QueueConfig {
    let mut queue = QueueConfig::default();
    queue.limit_packets = Some(10_000);
    queue.tupdate = Some(Nanos::from_millis(16));
    queue.alpha = Some(0.16);
    queue.beta = Some(3.2);
    queue.ramp_min = Nanos::from_millis(1);
    queue.ramp_range = Nanos::ZERO;
    queue.ramp_min_packets = 0;
    queue
}

fn above_zero<T: Default + PartialEq>(value: T) -> Result<T, String> {
    if value == T::default() {
        Err("`tc` reads 0 as the default; leave the option out".into())
    } else {
        Ok(value)
    }
}

/// A bare number is microseconds.
fn time(word: &str) -> Result<Nanos, String> {
    let unit = if word.ends_with(|last: char| last.is_ascii_digit()) { "us" } else { "" };
    units::time(&format!("{word}{unit}")).and_then(above_zero)
}

fn count(word: &str) -> Result<u32, String> {
    word.parse().map_err(|_| format!("{word:?} does not fit; use a whole number below 2³²"))
}

fn packets(word: &str) -> Result<u32, String> {
    let suffixes = ["p", "pkt", "pkts", "packet", "packets"];
    count(suffixes.into_iter().find_map(|suffix| word.strip_suffix(suffix)).unwrap_or(word))
}

fn number(word: &str) -> Result<f64, String> {
    word.parse().map_err(|_| format!("{word:?} is not a number; write it like 0.16"))
}
