//! Times, rates and probabilities as integers. Arithmetic on them saturates.

use std::fmt;
use std::num::NonZeroU64;
use std::ops::{Add, AddAssign, Sub};

use super::{ConfigError, within};

const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// A duration, or an instant counted from any origin, in nanoseconds.
///
/// Subtraction stops at zero, so `now - later` is no time.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Nanos(pub u64);

impl Nanos {
    /// No time.
    pub const ZERO: Self = Self(0);
    /// Later than every other instant.
    pub const MAX: Self = Self(u64::MAX);

    /// From microseconds.
    pub const fn from_micros(micros: u64) -> Self {
        Self(micros.saturating_mul(1_000))
    }

    /// From milliseconds.
    pub const fn from_millis(millis: u64) -> Self {
        Self(millis.saturating_mul(1_000_000))
    }

    /// From seconds.
    pub const fn from_secs(seconds: u64) -> Self {
        Self(seconds.saturating_mul(NANOS_PER_SECOND))
    }

    /// In seconds, for reports and for deriving constants.
    pub fn as_secs_f64(self) -> f64 {
        self.0 as f64 / 1e9
    }

    /// In microseconds, for reports.
    pub fn as_micros_f64(self) -> f64 {
        self.0 as f64 / 1e3
    }
}

impl Add for Nanos {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl AddAssign for Nanos {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Nanos {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl fmt::Display for Nanos {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_scaled(f, self.0, ["ns", "us", "ms", "s"])
    }
}

/// A link rate, which is never zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rate(NonZeroU64);

impl Rate {
    /// 2¹⁹ bytes a second.
    pub(crate) const DOCSIS_AGING: Self = Self(NonZeroU64::new(8 << 19).unwrap());
    const MIN: Self = Self(NonZeroU64::new(1_000).unwrap());
    pub(crate) const MAX: Self = Self(NonZeroU64::new(1_600_000_000_000).unwrap());

    /// Refuses a rate that the arithmetic does not cover.
    pub(crate) fn check(self, key: &'static str) -> Result<(), ConfigError> {
        within(key, self, Self::MIN..=Self::MAX)
    }

    /// The same for a rate that is only passed through, and so may be as low as it likes.
    pub(crate) fn check_ceiling(self, key: &'static str) -> Result<(), ConfigError> {
        self.max(Self::MIN).check(key)
    }

    /// From bits per second; `None` for zero.
    pub const fn from_bits_per_second(bits: u64) -> Option<Self> {
        match NonZeroU64::new(bits) {
            Some(bits) => Some(Self(bits)),
            None => None,
        }
    }

    /// In bits per second.
    pub const fn bits_per_second(self) -> u64 {
        self.0.get()
    }

    /// The whole bytes that are sent in `time`.
    pub fn bytes_in(self, time: Nanos) -> u64 {
        let bits = u128::from(self.0.get()) * u128::from(time.0) / u128::from(NANOS_PER_SECOND);
        u64::try_from(bits / 8).unwrap_or(u64::MAX)
    }

    /// The time that `bytes` take, rounded down.
    pub fn time_for(self, bytes: u64) -> Nanos {
        let nanos = u128::from(bytes) * 8 * u128::from(NANOS_PER_SECOND) / u128::from(self.0.get());
        Nanos(u64::try_from(nanos).unwrap_or(u64::MAX))
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_scaled(f, self.0.get(), ["bit", "kbit", "mbit", "gbit"])
    }
}

/// The time that one byte takes at some rate. It turns bytes into time without a division.
///
/// The unit is 2⁻²⁴ ns, because a short frame lasts less than 2 ns at 400 Gbit/s. In that unit, the
/// longest frame at the lowest rate still fits 63 bits.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ByteTime(pub(crate) u64);

impl ByteTime {
    /// The number of bits below the nanosecond.
    pub(crate) const FRACTION: u32 = 24;
    /// On a link that is not shaped, bytes take no time.
    pub(crate) const ZERO: Self = Self(0);

    pub(crate) fn new(rate: Rate) -> Self {
        Self(rate.time_for(1 << Self::FRACTION).0)
    }

    /// That of a link which has sent `bytes` in `time`. No bytes count as one.
    pub(crate) fn measured(bytes: u64, time: Nanos) -> Self {
        Self(time.0.saturating_mul(1 << Self::FRACTION) / bytes.max(1))
    }

    /// The whole bytes that are sent in `time`, or `None` if bytes take no time.
    pub(crate) fn bytes_in(self, time: Nanos) -> Option<u64> {
        time.0.saturating_mul(1 << Self::FRACTION).checked_div(self.0)
    }

    #[inline(always)]
    pub(crate) fn time_for(self, bytes: u64) -> Nanos {
        Nanos(bytes.saturating_mul(self.0) >> Self::FRACTION)
    }
}

/// Writes `value` exactly, in the largest of `units` that it reaches.
fn write_scaled(f: &mut fmt::Formatter<'_>, value: u64, units: [&str; 4]) -> fmt::Result {
    let step = (value.max(1).ilog10() / 3).min(3);
    let scale = 1000_u64.pow(step);
    let fraction = format!(".{:0width$}", value % scale, width = 3 * step as usize);
    let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
    f.pad(&format!("{}{fraction}{}", value / scale, units[step as usize]))
}

/// A probability from 0 to 1, in units of 2⁻³¹.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Probability(u32);

impl Probability {
    pub(crate) const BITS: u32 = 31;
    /// Never.
    pub const ZERO: Self = Self(0);
    /// Always.
    pub const ONE: Self = Self(1 << Self::BITS);

    /// As a fraction, for reports.
    pub fn as_f64(self) -> f64 {
        f64::from(self.0) / f64::from(Self::ONE.0)
    }

    pub(crate) fn from_f64(fraction: f64) -> Self {
        Self::from_raw((fraction * f64::from(Self::ONE.0)).round() as u64)
    }

    /// From units of 2⁻³¹, clamped to 1.
    #[inline(always)]
    pub(crate) fn from_raw(raw: u64) -> Self {
        Self(raw.min(Self::ONE.0.into()) as u32)
    }

    #[inline(always)]
    pub(crate) fn raw(self) -> u32 {
        self.0
    }

    #[inline(always)]
    pub(crate) fn times(self, other: Self) -> Self {
        Self(((u64::from(self.0) * u64::from(other.0)) >> Self::BITS) as u32)
    }

    #[inline(always)]
    pub(crate) fn scaled(self, factor: Factor) -> Self {
        Self::from_raw(factor.times(self))
    }
}

/// A multiplier below 256, in units of 2⁻²⁴.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Factor(u32);

impl Factor {
    const BITS: u32 = 24;

    pub(crate) fn from_f64(factor: f64) -> Self {
        Self((factor * f64::from(1 << Self::BITS)).round() as u32)
    }

    /// In the units of a [`Probability`], but not clamped.
    #[inline(always)]
    pub(crate) fn times(self, probability: Probability) -> u64 {
        (u64::from(probability.0) * u64::from(self.0)) >> Self::BITS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_print_exactly_in_their_largest_unit() {
        let times = [0, 999, 1_000, 524_288, 15_000_000, 1_500_000_001, 7_200_000_000_000];
        let times = times.map(|nanos| Nanos(nanos).to_string());
        assert_eq!(times, ["0ns", "999ns", "1us", "524.288us", "15ms", "1.500000001s", "7200s"]);
        assert_eq!(Rate::from_bits_per_second(2_500_000_000).unwrap().to_string(), "2.5gbit");
    }
}
