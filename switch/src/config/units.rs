//! Rates, times and sizes as people write them. Errors say how to write the value instead.

use pipelines::{Nanos, Rate};

/// Splits `12.5 ms` into its number and its unit.
fn split(text: &str) -> Result<(&str, &str), String> {
    let text = text.trim();
    let end = text.find(|c: char| !c.is_ascii_digit() && !"._,".contains(c)).unwrap_or(text.len());
    let (number, unit) = text.split_at(end);
    if number.contains(',') {
        return Err(format!(
            "the comma in {text:?} could mark decimals or thousands; use a point for decimals, and nothing for thousands"
        ));
    }
    Ok((number, unit.trim_start()))
}

/// `number` × `scale`, to the nearest whole number and without floating point.
fn scaled(number: &str, scale: u64) -> Option<u64> {
    let digits = number.replace('_', "");
    let (whole, fraction) = digits.split_once('.').unwrap_or((&digits, ""));
    let divisor = 10_u128.checked_pow(u32::try_from(fraction.len()).ok()?)?;
    let product = format!("{whole}{fraction}").parse::<u128>().ok()?.checked_mul(scale.into())?;
    u64::try_from(product.checked_add(divisor / 2)? / divisor).ok()
}

/// Splits a decimal prefix off `unit`: its letter, its power of 1,000, and the rest.
fn prefix(unit: &str) -> (&str, u32, &str) {
    match unit.chars().next().and_then(|letter| "kmgt".find(letter.to_ascii_lowercase())) {
        Some(index) => (&unit[..1], index as u32 + 1, &unit[1..]),
        None => ("", 0, unit),
    }
}

/// Reads a rate in bits per second, such as `100mbit`, `0.1 Gbit/s` or `100Mbps`.
///
/// # Errors
/// If it has no unit, or one that might mean bytes.
pub fn rate(text: &str) -> Result<Rate, String> {
    let (number, unit) = split(text)?;
    let (letter, power, rest) = prefix(unit);
    let not_a_rate = || format!("{text:?} is not a rate; write it like \"100mbit\" or \"2.5gbit\"");
    let bits = scaled(number, 1000_u64.pow(power)).ok_or_else(not_a_rate)?;
    let in_bits = match rest.to_lowercase().as_str() {
        "" if unit.is_empty() => {
            return Err(format!(
                "{number} has no unit; write \"{number}mbit\", \"{number}kbit\" or \"{number}bit\""
            ));
        }
        "" | "bit" | "bits" | "bit/s" | "bits/s" | "bit/sec" | "bitps" => true,
        "b/s" => rest.starts_with('b'),
        // To tc, `mbps` is bytes.
        "bps" | "b" => rest.starts_with('b') && letter.starts_with(char::is_uppercase),
        _ => return Err(not_a_rate()),
    };
    let rate = Rate::from_bits_per_second(bits);
    let rate =
        rate.ok_or("a rate must be above zero; to turn the shaper off, write \"unshaped\"")?;
    match Rate::from_bits_per_second(bits.saturating_mul(8)) {
        Some(as_bytes) if !in_bits => Err(format!(
            "{text:?} could mean bits or bytes; write \"{rate}\" for bits, or \"{as_bytes}\" if you meant bytes"
        )),
        _ => Ok(rate),
    }
}

/// Reads packets a second, such as `500pps` or `1.5 Mpps`. `None` if `text` has no such unit.
pub(crate) fn packet_rate(text: &str) -> Option<Result<u64, String>> {
    let (number, unit) = split(text).ok()?;
    let (_, power, rest) = prefix(unit);
    if !["pps", "p/s", "pkt/s", "packets/s"].contains(&rest.to_lowercase().as_str()) {
        return None;
    }
    let thousandths = scaled(number, 1000_u64.pow(power + 1));
    Some(match thousandths {
        Some(thousandths @ 1..) if thousandths % 1000 == 0 => Ok(thousandths / 1000),
        _ => Err(format!(
            "{text:?} is no whole number of packets above zero; write it like \"500pps\""
        )),
    })
}

/// Reads a time that may also be in minutes, hours or days, such as `30s`, `5min` or `2h`.
pub(crate) fn long_time(text: &str) -> Result<Nanos, String> {
    let (number, unit) = split(text)?;
    let seconds = match unit.to_lowercase().as_str() {
        "m" | "min" | "mins" => 60,
        "h" => 3600,
        "d" => 86_400,
        "" => return Err(format!("{number} has no unit; write \"{number}s\", or use min, h or d")),
        _ => 0,
    };
    let nanos = if seconds == 0 {
        time(text).ok()
    } else {
        scaled(number, Nanos::from_secs(seconds).0).map(Nanos)
    };
    nanos.ok_or_else(|| {
        format!("{text:?} is not a time; write it like \"30s\", in ms, s, min, h or d")
    })
}

/// Whether `text` is a rate of zero, which needs no unit.
pub(crate) fn is_zero_rate(text: &str) -> bool {
    let Ok((number, unit)) = split(text) else { return false };
    let is_zero = number.contains('0') && number.parse() == Ok(0.0);
    is_zero
        && (unit.is_empty()
            || unit.to_lowercase().contains('b')
            || rate(&format!("1{unit}")).is_ok())
}

/// Reads a time, such as `15ms`, `800 µs` or `0.5s`.
///
/// # Errors
/// If it has no unit and is not zero.
pub fn time(text: &str) -> Result<Nanos, String> {
    let (number, unit) = split(text)?;
    let not_a_time =
        || format!("{text:?} is not a time; write it like \"15ms\", in ns, us, ms or s");
    let scale = match unit.to_lowercase().as_str() {
        "" => {
            return match scaled(number, 1_000_000_000).ok_or_else(not_a_time)? {
                0 => Ok(Nanos::ZERO),
                _ => Err(format!("{number} has no unit; write \"{number}ms\", or use ns, us or s")),
            };
        }
        "ns" | "nsec" | "nsecs" => 1,
        // The micro sign, and the Greek letter that looks like it.
        "us" | "\u{b5}s" | "\u{3bc}s" | "usec" | "usecs" => 1_000,
        "ms" | "msec" | "msecs" => 1_000_000,
        "s" | "sec" | "secs" => 1_000_000_000,
        _ => return Err(not_a_time()),
    };
    scaled(number, scale).map(Nanos).ok_or_else(not_a_time)
}

/// Reads a size such as `3000B`, `64kB` or `4MiB`.
pub(crate) fn size(text: &str) -> Result<u64, String> {
    let (number, unit) = split(text)?;
    let bytes = match prefix(unit) {
        (_, power, "B" | "bytes") => scaled(number, 1000_u64.pow(power)),
        (_, power @ 1.., "iB") => scaled(number, 1024_u64.pow(power)),
        _ => None,
    };
    bytes.ok_or_else(|| format!("{text:?} is not a size; write it like \"3000B\" or \"64kB\""))
}

/// Reads a percentage such as `10%`, as a fraction.
pub(crate) fn percent(text: &str) -> Result<f64, String> {
    let (number, unit) = split(text)?;
    let billionths =
        scaled(number, 10_000_000).filter(|&value| unit == "%" && value <= 1_000_000_000);
    let error = || format!("{text:?} is not a percentage from 0% to 100%; write it like \"10%\"");
    billionths.map(|value| value as f64 / 1e9).ok_or_else(error)
}

/// A fraction as the number that [`percent`] reads back.
pub(crate) fn show_percent(fraction: f64) -> String {
    let digits = format!("{:.7}", 100.0 * fraction);
    digits.trim_end_matches('0').trim_end_matches('.').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_read_as_people_write_them() {
        let spellings = "100mbit|0.1Gbit|100 Mbit/s|100Mb/s|100Mbps|100M|100MBIT| 100_000 kbit|100\u{a0}Mbps|.1g";
        for text in spellings.split('|') {
            assert_eq!(rate(text).map(Rate::bits_per_second), Ok(100_000_000), "{text}");
        }
    }

    #[test]
    fn a_rate_that_might_be_bytes_is_refused_with_both_spellings() {
        for text in ["100mbps", "100MB/s", "100MBps", "100MBPS", "100mb"] {
            let error = rate(text).unwrap_err();
            assert!(error.contains("\"100mbit\"") && error.contains("\"800mbit\""), "{error}");
        }
        assert!(rate("100").unwrap_err().contains("\"100mbit\""));
    }

    #[test]
    fn nonsense_is_refused() {
        let huge = "9".repeat(60);
        for number in ["", ".", "-5", "1.2.3", "1,5", "1e3", "NaN", &huge, &format!("0.{huge}")] {
            assert!(
                rate(&format!("{number}mbit")).is_err() && time(&format!("{number}ms")).is_err()
            );
        }
        assert!(rate("0mbit").is_err() && time("10").is_err() && percent("101%").is_err());
    }

    #[test]
    fn times_and_sizes_are_exact() {
        for text in ["1500us", "1.5ms", "1500 µs", "1500μs", "0.0015 s", "1500000ns", "1.5MS"] {
            assert_eq!(time(text), Ok(Nanos(1_500_000)), "{text}");
        }
        assert_eq!(time("0"), Ok(Nanos::ZERO));
        assert_eq!(
            ["3000B", "64 kB", "1.5MiB", "5mb"].map(|text| size(text).ok()),
            [Some(3000), Some(64_000), Some(3 << 19), None]
        );
    }
}
