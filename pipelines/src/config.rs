//! What a user sets for a data plane and its ports, and the checks on it.

use std::fmt::Display;
use std::ops::RangeInclusive;

use crate::{MAX_FRAME, Nanos, QueueConfig, Rate};

/// A setting that cannot work, or that is unlikely to be what was meant.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{key}: {message}")]
#[non_exhaustive]
pub struct ConfigError {
    /// The name of the field at fault.
    pub key: &'static str,
    /// What is wrong with it, and what to do.
    pub message: String,
}

impl ConfigError {
    pub(crate) fn new(key: &'static str, message: impl Into<String>) -> Self {
        Self { key, message: message.into() }
    }
}

/// Refuses a value outside `range`, and NaN.
pub(crate) fn within<T: PartialOrd + Display>(
    key: &'static str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), ConfigError> {
    if range.contains(&value) {
        return Ok(());
    }
    let (low, high) = range.into_inner();
    Err(ConfigError::new(key, format!("{value} is out of range; use a value from {low} to {high}")))
}

/// A whole data plane.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct PlaneConfig {
    /// The ports, which are known by their place in this list and are joined in pairs.
    pub ports: Vec<PortConfig>,
}

impl PlaneConfig {
    /// The most ports that a data plane has.
    pub const MAX_PORTS: usize = 32;

    /// Joins port 0 to port 1, port 2 to port 3, and so on.
    pub fn new(ports: Vec<PortConfig>) -> Self {
        Self { ports }
    }

    /// Checks every setting.
    ///
    /// # Errors
    /// The first setting that cannot work.
    pub fn validate(&self) -> Result<(), ConfigError> {
        let count = self.ports.len();
        if !(2..=Self::MAX_PORTS).contains(&count) {
            let message = format!("a switch has 2 to {} ports, not {count}", Self::MAX_PORTS);
            return Err(ConfigError::new("port", message));
        }
        if !count.is_multiple_of(2) {
            let message =
                format!("a wire joins ports in pairs, and there are {count}; add or remove one");
            return Err(ConfigError::new("forwarding", message));
        }
        self.ports.iter().try_for_each(PortConfig::validate)
    }
}

/// The egress side of one port.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct PortConfig {
    /// The shaper's rate. `None`, the default, sends as fast as packets are asked for.
    pub rate: Option<Rate>,
    /// Bytes charged for each frame beyond its length. The default, 24, is FCS, preamble and gap.
    pub overhead: u32,
    /// A fixed delay after the queue. The default is none.
    pub delay: Nanos,
    /// The packets that the delay line holds; see [`delay_limit`](Self::delay_limit()).
    pub delay_limit: Option<u32>,
    /// How much lost time the shaper makes up after a stall; see [`catch_up`](Self::catch_up()).
    pub catch_up: Option<Nanos>,
    /// The MTU that the AQM and the shaper reckon with. The default is 1,500.
    pub mtu: u32,
    /// Longer frames are dropped as oversize. The default is [`MAX_FRAME`].
    pub max_frame: u32,
    /// Whether a frame that starts with an 802.1Q tag may be 4 bytes longer, as Linux allows.
    pub tag_is_free: bool,
    /// The queue.
    pub queue: QueueConfig,
}

impl Default for PortConfig {
    fn default() -> Self {
        Self {
            rate: None,
            overhead: 24,
            delay: Nanos::ZERO,
            delay_limit: None,
            catch_up: None,
            mtu: 1500,
            max_frame: MAX_FRAME,
            tag_is_free: false,
            queue: QueueConfig::default(),
        }
    }
}

impl PortConfig {
    /// The largest MTU: a frame of [`MAX_FRAME`] bytes with three VLAN tags.
    pub const MAX_MTU: u32 = MAX_FRAME - 26;
    pub(crate) const MAX_PACKETS: u32 = 1 << 22;

    /// The shaper's catch-up: by default 250 µs or the time of 2 MTU, whichever is more
    /// (RFC 9331 §5.5).
    pub fn catch_up(&self) -> Nanos {
        let two_mtu = self.rate.map_or(Nanos::ZERO, |rate| rate.time_for(2 * u64::from(self.mtu)));
        self.catch_up.unwrap_or(two_mtu.max(Nanos::from_micros(250)))
    }

    /// The delay line's capacity in packets. By default it holds `delay` of the shortest frames at
    /// the port's rate, up to 2²⁰; on an unshaped port, of full frames at 10 Gbit/s.
    /// While it is full, packets wait in the queue.
    pub fn delay_limit(&self) -> u32 {
        if self.delay == Nanos::ZERO {
            return 0;
        }
        let span = self.delay + self.catch_up();
        let packets = match self.rate {
            Some(rate) => rate.bytes_in(span) / (42 + u64::from(self.overhead)),
            None => span.0 / 1230,
        };
        self.delay_limit.unwrap_or(packets.saturating_add(64).min(1 << 20) as u32)
    }

    /// The most packets that the port can hold at once, in its queue and its delay line.
    pub fn capacity(&self) -> u64 {
        u64::from(self.queue.limit_packets(self.rate)) + u64::from(self.delay_limit())
    }

    /// Checks every setting.
    ///
    /// # Errors
    /// The first setting that cannot work.
    pub fn validate(&self) -> Result<(), ConfigError> {
        let rates = [1_000, 1_600_000_000_000].map(Rate::from_bits_per_second);
        if let (Some(rate), [Some(low), Some(high)]) = (self.rate, rates) {
            within("rate", rate, low..=high)?;
        }
        within("overhead", self.overhead, 0..=1024)?;
        within("delay", self.delay, Nanos::ZERO..=Nanos::from_secs(10))?;
        within("delay_limit", self.delay_limit.unwrap_or(1), 1..=Self::MAX_PACKETS)?;
        within("catch_up", self.catch_up.unwrap_or(Nanos(1)), Nanos(1)..=Nanos::from_secs(1))?;
        within("mtu", self.mtu, 68..=Self::MAX_MTU)?;
        within("max_frame", self.max_frame, 60..=MAX_FRAME)?;
        self.queue.validate(self.rate, self.mtu)
    }

    /// Settings that work, but probably not as intended.
    pub fn warnings(&self) -> Vec<ConfigError> {
        self.queue.warnings(self.rate, self.mtu)
    }
}
