//! Turns what `tc -j` prints into what `tc` prints without it.

use serde_json::{Map, Value};

use super::Notes;

type Object = Map<String, Value>;

/// How the value of a key is written.
#[derive(Clone, Copy)]
enum Form {
    /// An option with this name, and the value as it is. A list gives several.
    Named(&'static str),
    /// The same with a unit.
    WithUnit(&'static str, &'static str),
    /// JSON has bytes a second.
    Rate(&'static str),
    /// The value is the option.
    Word,
    /// The option, if the value is true.
    Flag(&'static str),
    /// An option with this name, whose values are an object's.
    Object(&'static str, Keys),
    /// Values without a name: JSON has seconds, and a fraction.
    Seconds,
    Percent,
    /// It says nothing of the queue or the link.
    Unused,
}

/// In the order in which the options must come.
type Keys = &'static [(&'static str, Form)];

use self::Form::{Flag, Named, Percent, Rate, Seconds, Unused, WithUnit, Word};

const STAB: Keys = &[
    ("linklayer", Named("linklayer")),
    ("overhead", Named("overhead")),
    ("mpu", Named("mpu")),
    ("mtu", Unused),
    ("tsize", Unused),
];

/// Those that place an entry, and its statistics.
const PLACE: Keys = &[
    ("handle", Word),
    ("dev", Named("dev")),
    ("root", Flag("root")),
    ("parent", Named("parent")),
    ("stab", Form::Object("stab", STAB)),
];

const CAKE: Keys = &[
    ("bandwidth", Rate("bandwidth")),
    ("autorate", Word),
    ("diffserv", Word),
    ("flowmode", Word),
    ("nat", Flag("nat")),
    ("wash", Flag("wash")),
    ("ingress", Flag("ingress")),
    ("ack-filter", Word),
    ("split_gso", Unused),
    ("rtt", WithUnit("rtt", "us")),
    ("raw", Flag("raw")),
    ("atm", Word),
    ("overhead", Named("overhead")),
    ("mpu", Named("mpu")),
    ("memlimit", Named("memlimit")),
    ("fwmark", Named("fwmark")),
];

const FQ_CODEL: Keys = &[
    ("limit", Named("limit")),
    ("flows", Named("flows")),
    ("quantum", Named("quantum")),
    ("target", WithUnit("target", "us")),
    ("ce_threshold", WithUnit("ce_threshold", "us")),
    ("ce_threshold_selector", Named("ce_threshold_selector")),
    ("ce_threshold_mask", Unused),
    ("interval", WithUnit("interval", "us")),
    ("memory_limit", Named("memory_limit")),
    ("ecn", Flag("ecn")),
    ("drop_batch", Named("drop_batch")),
];

const DUALPI2: Keys = &[
    ("limit", Named("limit")),
    ("memory-limit", Named("memlimit")),
    ("target", WithUnit("target", "us")),
    ("tupdate", WithUnit("tupdate", "us")),
    ("alpha", Named("alpha")),
    ("beta", Named("beta")),
    ("step-thresh-pkts", WithUnit("step_thresh", "p")),
    ("step-thresh-us", WithUnit("step_thresh", "us")),
    ("min-qlen-step", Named("min_qlen_step")),
    ("coupling", Named("coupling_factor")),
    ("drop-overload", Word),
    ("drop-early", Word),
    ("c-protection", WithUnit("classic_protection", "%")),
    ("ecn-mask", Word),
    ("split-gso", Unused),
];

const CURVE: Keys = &[("m1", Rate("m1")), ("d", WithUnit("d", "us")), ("m2", Rate("m2"))];

/// Those of `htb`, `hfsc`, `tbf`, `prio` and the FIFOs.
const OTHERS: Keys = &[
    ("default", Named("default")),
    ("r2q", Named("r2q")),
    ("prio", Named("prio")),
    ("quantum", Named("quantum")),
    ("rate", Rate("rate")),
    ("ceil", Rate("ceil")),
    ("burst", Named("burst")),
    ("cburst", Named("cburst")),
    ("lat", WithUnit("lat", "us")),
    ("limit", Named("limit")),
    ("overhead", Named("overhead")),
    ("linklayer", Named("linklayer")),
    ("mpu", Named("mpu")),
    ("mpu_rate", Named("mpu")),
    ("bands", Named("bands")),
    ("priomap", Named("priomap")),
    ("sc", Form::Object("sc", CURVE)),
    ("rt", Form::Object("rt", CURVE)),
    ("ls", Form::Object("ls", CURVE)),
    ("ul", Form::Object("ul", CURVE)),
    ("direct_packets_stat", Unused),
    ("direct_qlen", Unused),
    ("ver", Unused),
    ("multiqueue", Unused),
];

const CORRELATION: (&str, Form) = ("correlation", Percent);
const FOUR_STATES: Keys =
    &[("p13", Percent), ("p31", Percent), ("p32", Percent), ("p23", Percent), ("p14", Percent)];
const GILBERT_ELLIOTT: Keys = &[("p", Percent), ("r", Percent), ("1-h", Percent), ("1-k", Percent)];
const NETEM_RATE: Keys = &[
    ("rate", Rate("")),
    ("packetoverhead", Named("packetoverhead")),
    ("cellsize", Named("cellsize")),
    ("celloverhead", Named("celloverhead")),
];
const SLOT: Keys = &[
    ("min-delay", Seconds),
    ("max-delay", Seconds),
    ("packets", Named("packets")),
    ("bytes", Named("bytes")),
];

const NETEM: Keys = &[
    ("limit", Named("limit")),
    ("delay", Form::Object("delay", &[("delay", Seconds), ("jitter", Seconds), CORRELATION])),
    ("loss-random", Form::Object("loss", &[("loss", Percent), CORRELATION])),
    ("loss-state", Form::Object("loss state", FOUR_STATES)),
    ("loss-gemodel", Form::Object("loss gemodel", GILBERT_ELLIOTT)),
    ("duplicate", Form::Object("duplicate", &[("duplicate", Percent), CORRELATION])),
    ("reorder", Form::Object("reorder", &[("reorder", Percent), CORRELATION])),
    ("corrupt", Form::Object("corrupt", &[("corrupt", Percent), CORRELATION])),
    ("rate", Form::Object("rate", NETEM_RATE)),
    ("slot", Form::Object("slot", SLOT)),
    ("seed", Named("seed")),
    ("ecn", Flag("ecn")),
    ("gap", Named("gap")),
];

const FILTER: Keys = &[
    ("dev", Named("dev")),
    ("protocol", Named("protocol")),
    ("kind", Word),
    ("chain", Named("chain")),
];

/// Those of `u32` and `matchall` that do not test the packet.
const FILTER_OPTIONS: Keys = &[
    ("key_ht", Named("ht")),
    ("flowid", Named("flowid")),
    ("fh", Unused),
    ("handle", Unused),
    ("order", Unused),
    ("bkt", Unused),
    ("in_hw", Unused),
    ("not_in_hw", Unused),
    ("skip_hw", Unused),
];

const MATCH_KEY: &str = "match";

const SHELL_CHARACTERS: [char; 9] = ['$', '`', ';', '&', '|', '#', '\\', '"', '\''];

/// Options that JSON has as zero where the text leaves them out.
const UNSET_AT_ZERO: &[&str] =
    &["fwmark", "gap", "packetoverhead", "cellsize", "celloverhead", "packets", "bytes"];

/// Where JSON has another word than the text.
const SPELLINGS: &[(&str, &str)] = &[
    ("disabled", "no-ack-filter"),
    ("enabled", "ack-filter"),
    ("aggressive", "ack-filter-aggressive"),
    ("drop", "drop_on_overload"),
    ("drop-enqueue", "drop_enqueue"),
    ("drop-dequeue", "drop_dequeue"),
    ("l4s-ect", "l4s_ect"),
    ("any-ect", "any_ect"),
];

/// `text` with each list of qdiscs or classes as text, on the line where that list starts.
pub(super) fn to_text(text: &str, notes: &mut Notes) -> Result<String, String> {
    let mut converted = String::new();
    let text = number_matches(&quote_plain_options(text));
    let mut rest = text.as_str();
    let mut line = 1;
    while let Some(first_line) = rest.split_inclusive('\n').next() {
        let mut len = first_line.len();
        if starts_json(rest) {
            let mut values = serde_json::Deserializer::from_str(rest).into_iter::<Value>();
            let value = values.next().transpose().map_err(|error| {
                let fault = "this JSON is cut short or damaged; give all of it, or what `tc` prints without -j";
                notes.at(line + error.line().saturating_sub(1), fault)
            })?;
            len = values.byte_offset();
            let entries = match value {
                Some(Value::Array(entries)) => entries,
                other => other.into_iter().collect(),
            };
            for entry in &entries {
                let words =
                    entry_as_text(entry, line, notes).map_err(|fault| notes.at(line, fault))?;
                converted += &format!("{words}; ");
            }
            converted.extend(rest[..len].matches('\n'));
        } else {
            converted += first_line;
        }
        line += rest[..len].matches('\n').count();
        rest = &rest[len..];
    }
    Ok(converted)
}

/// For a qdisc that it has no JSON for, `tc` prints text within the braces of `options`. That becomes a string.
fn quote_plain_options(text: &str) -> String {
    const KEY: &str = "\"options\":";
    let mut parts = text.split(KEY);
    let mut quoted = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let braces =
            part.trim_start_matches(' ').strip_prefix('{').and_then(|rest| rest.split_once('}'));
        let is_plain = |character: char| {
            character.is_ascii_alphanumeric() || " \n[],=%:./_-".contains(character)
        };
        quoted += KEY;
        match braces {
            Some((inside, rest)) if !inside.trim().is_empty() && inside.chars().all(is_plain) => {
                let line_ends: String = inside.matches('\n').collect();
                quoted += &format!("\"{}\"{line_ends}{rest}", inside.replace('\n', " "));
            }
            _ => quoted += part,
        }
    }
    quoted
}

/// `tc` repeats one key for all of a filter's matches, of which a parser would keep only the last.
fn number_matches(text: &str) -> String {
    let key = format!("\"{MATCH_KEY}\":");
    let mut parts = text.split(&key);
    let mut numbered = parts.next().unwrap_or_default().to_owned();
    for (number, part) in parts.enumerate() {
        numbered += &format!("\"{MATCH_KEY}{number}\":{part}");
    }
    numbered
}

fn starts_json(text: &str) -> bool {
    let text = text.trim_start_matches([' ', '\t']);
    let start: String =
        text.chars().take(256).filter(|character| !character.is_whitespace()).take(8).collect();
    text.starts_with(['[', '{'])
        && ["[{\"", "[]", "{\"kind\"", "{\"class\""].iter().any(|json| start.starts_with(json))
}

fn entry_as_text(entry: &Value, line: usize, notes: &mut Notes) -> Result<String, String> {
    let kind_under = |key| entry.get(key).and_then(Value::as_str).zip(entry.as_object());
    let (object, (kind, entry)) = match (kind_under("kind"), kind_under("class")) {
        (Some((_, entry)), _) if entry.get("pref").is_some() => return filter_as_text(entry),
        (Some(found), _) => ("qdisc", found),
        (_, Some(found)) => ("class", found),
        _ => {
            return Err(
                "this JSON has no qdisc or class; give what `tc -j qdisc show` prints".into()
            );
        }
    };
    let keys = match kind {
        "cake" | "cake_mq" => CAKE,
        "fq_codel" => FQ_CODEL,
        "dualpi2" => DUALPI2,
        "netem" => NETEM,
        "htb" | "hfsc" | "tbf" | "prio" | "pfifo" | "bfifo" => OTHERS,
        _ => &[],
    };
    let mut words = vec![object.to_owned(), word(&Value::from(kind))?];
    write(entry, PLACE, &mut words)?;
    // A class has its options among its other keys.
    let options = entry.get("options").and_then(Value::as_object);
    let mut options = options.unwrap_or(entry).clone();
    if let (Some(mask), Some(selector)) =
        (options.get("ce_threshold_mask").cloned(), options.get_mut("ce_threshold_selector"))
    {
        *selector = format!("{selector}/{mask}").into();
    }
    // The size table takes the options that follow it, so those come first.
    let stab = words.iter().position(|word| word == "stab").map(|at| words.split_off(at));
    if let Some(Value::String(plain)) = entry.get("options") {
        words.extend(
            plain
                .split_whitespace()
                .filter(|word| !word.contains(SHELL_CHARACTERS))
                .map(str::to_owned),
        );
    } else {
        write(&options, keys, &mut words)?;
    }
    words.extend(stab.unwrap_or_default());

    if entry.get("options").is_some_and(Value::is_object) && !keys.is_empty() {
        for key in options.keys().filter(|key| !keys.iter().any(|(known, _)| known == key)) {
            notes
                .add(line, format!("{kind}: Twolane does not know {key:.40?}, and passes it over"));
        }
    }
    Ok(words.join(" "))
}

/// A filter that tests anything becomes the bare word, since only one that matches all is read.
fn filter_as_text(entry: &Object) -> Result<String, String> {
    let mut words = vec!["filter".to_owned()];
    let Some(options) = entry.get("options").and_then(Value::as_object) else {
        return Ok(words.join(" "));
    };
    let is_match = |key: &str| key.starts_with(MATCH_KEY);
    let tests_nothing = |(key, value): (&String, &Value)| {
        let is_known = FILTER_OPTIONS.iter().any(|(known, _)| known == key);
        is_known || is_match(key) && value["mask"] == "0"
    };
    if options.iter().all(tests_nothing) {
        write(entry, FILTER, &mut words)?;
        write(options, FILTER_OPTIONS, &mut words)?;
        if options.keys().any(|key| is_match(key)) {
            words.extend(["match", "00000000/00000000"].map(String::from));
        }
    }
    Ok(words.join(" "))
}

fn write(object: &Object, keys: Keys, words: &mut Vec<String>) -> Result<(), String> {
    for &(key, form) in keys {
        let Some(value) = object.get(key) else { continue };
        let number = || {
            value.as_f64().ok_or_else(|| format!("{key}: {:.40} is no number", value.to_string()))
        };
        match (form, value) {
            (Unused, _) | (Flag(_), Value::Bool(false)) => {}
            (Named(name), _) if UNSET_AT_ZERO.contains(&name) && word(value)? == "0" => {}
            (Flag(name), _) => words.push(name.into()),
            (Named(name), Value::Array(values)) => {
                words.push(name.into());
                words.extend(values.iter().map(word).collect::<Result<Vec<_>, _>>()?);
            }
            (Named(name), _) | (Rate(name), Value::String(_)) => {
                words.extend([name.into(), word(value)?])
            }
            (WithUnit(name, unit), _) => words.extend([name.into(), word(value)? + unit]),
            (Rate(name), _) => words.extend([name.into(), format!("{}bit", 8.0 * number()?)]),
            (Word, _) => {
                let word = word(value)?;
                let spelling = SPELLINGS.iter().find(|&&(in_json, _)| in_json == word);
                words.push(spelling.map_or(word, |&(_, in_text)| in_text.into()));
            }
            (Seconds, _) => words.push(format!("{:.0}ns", 1e9 * number()?)),
            (Percent, _) => words.push(format!("{:.6}%", 100.0 * number()?)),
            (Form::Object(name, keys), _) => {
                words.push(name.into());
                write(
                    value.as_object().ok_or_else(|| format!("{key}: it is no object"))?,
                    keys,
                    words,
                )?;
            }
        }
    }
    Ok(())
}

/// It must mean nothing to a shell.
fn word(value: &Value) -> Result<String, String> {
    let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let is_plain = |character: char| character.is_alphanumeric() || ":._/+-@".contains(character);
    if text.is_empty() || !text.chars().all(is_plain) {
        return Err(format!("{text:.40?} is nothing that `tc` prints; give its output unchanged"));
    }
    Ok(text)
}
