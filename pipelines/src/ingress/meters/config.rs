//! What a user sets for a meter, and the checks on it.

use crate::base::{ConfigError, MAX_FRAME, Rate, within};
use crate::ingress::Action;

/// What a meter makes of a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Colour {
    /// It is within the committed rate.
    Green = 0,
    /// It is beyond that, but within the excess burst or the peak rate.
    Yellow = 1,
    /// It is beyond both.
    Red = 2,
}

impl Colour {
    /// Every colour.
    pub const ALL: [Self; 3] = [Self::Green, Self::Yellow, Self::Red];

    /// Its name in a config.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Green => "green",
            Self::Yellow => "yellow",
            Self::Red => "red",
        }
    }
}

/// What a meter counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum MeterUnit {
    /// The frames' lengths, without framing. Rates are in bits a second, and bursts in bytes.
    Bits,
    /// Packets. Rates are in packets a second.
    Packets,
}

/// What a meter has a bucket for each of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum MeterKey {
    /// The source of the outermost IP header. Frames without one share a bucket.
    SrcIp,
    /// Its destination.
    DstIp,
    /// A subscriber's download, and its upload. Unlisted traffic counts as one more subscriber.
    Subscriber,
    /// The port that received the packet.
    InPort,
}

impl MeterKey {
    /// Every key.
    pub const ALL: &[Self] = &[Self::SrcIp, Self::DstIp, Self::Subscriber, Self::InPort];

    /// Its name in a config.
    pub const fn name(self) -> &'static str {
        match self {
            Self::SrcIp => "src_ip",
            Self::DstIp => "dst_ip",
            Self::Subscriber => "subscriber",
            Self::InPort => "in_port",
        }
    }
}

/// A three-colour marker, in its colour-blind mode. An [action](Action::meter) sends packets through it.
///
/// It has a single rate (RFC 2697), or with a `peak_rate` two (RFC 2698). All workers share its buckets.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Meter {
    /// Its name.
    pub name: String,
    /// What its rates and its bursts count.
    pub unit: MeterUnit,
    /// CIR
    pub rate: u64,
    /// CBS
    pub burst: u64,
    /// EBS, for a single rate. With 0, the default, no packet is yellow.
    pub excess_burst: u64,
    /// PIR
    pub peak_rate: Option<u64>,
    /// PBS, for two rates. The default is the `burst`.
    pub peak_burst: u64,
    /// The default is one bucket for all packets.
    pub per: Option<MeterKey>,
    /// The keys that can be in use at once: 65,536. Those that find no room share one bucket.
    pub size: u32,
    /// By [`Colour`]. Each may drop, set the DSCP, and choose a queue and a class. By default red drops.
    pub actions: [Action; 3],
}

impl Meter {
    /// The most meters that a data plane has.
    pub const MAX_COUNT: usize = 1024;
    /// The most that the `size`s of all meters with a key come to.
    pub const MAX_KEYS: u32 = 1 << 22;

    /// One that has a single `rate`, and drops what is beyond that and its `burst`.
    pub fn new(name: impl Into<String>, unit: MeterUnit, rate: u64, burst: u64) -> Self {
        let drop = Action { drop: true, ..Action::default() };
        Self {
            name: name.into(),
            unit,
            rate,
            burst,
            excess_burst: 0,
            peak_rate: None,
            peak_burst: burst,
            per: None,
            size: 1 << 16,
            actions: [Action::default(), Action::default(), drop],
        }
    }

    /// Checks every setting, but for the names of classes.
    ///
    /// # Errors
    /// The first setting that cannot work.
    pub fn validate(&self) -> Result<(), ConfigError> {
        const MAX_BURST: u64 = 1 << 40;
        let max_rate = Rate::MAX.bits_per_second();
        within("rate", self.rate, 1..=max_rate)?;
        within("burst", self.burst, 1..=MAX_BURST)?;
        within("excess_burst", self.excess_burst, 0..=MAX_BURST)?;
        within("size", self.size, 1..=Self::MAX_KEYS)?;
        if let Some(peak_rate) = self.peak_rate {
            if peak_rate < self.rate {
                return Err(ConfigError::new("peak_rate", "it is below `rate`; raise it"));
            }
            within("peak_rate", peak_rate, 1..=max_rate)?;
            within("peak_burst", self.peak_burst, 1..=MAX_BURST)?;
            if self.excess_burst > 0 {
                let message = "it is for a single rate; remove it, or `peak_rate`";
                return Err(ConfigError::new("excess_burst", message));
            }
        }
        for (colour, action) in Colour::ALL.into_iter().zip(&self.actions) {
            let Action { queue, drop, set_dscp, class, .. } = action.clone();
            if *action != (Action { queue, drop, set_dscp, class, ..Action::default() }) {
                let message = "a colour takes only `drop`, `set_dscp`, `queue` and `class`; put the rest in the rule";
                return Err(ConfigError::new(colour.name(), message));
            }
            action
                .validate(0)
                .map_err(|error| ConfigError::new(colour.name(), error.to_string()))?;
        }
        Ok(())
    }

    /// Warns of a burst that a frame of `full_frame` bytes can never fit.
    pub fn warnings(&self, full_frame: u32) -> Vec<ConfigError> {
        let full_frame = u64::from(full_frame.min(MAX_FRAME));
        let peak = self.peak_rate.map(|_| ("peak_burst", self.peak_burst));
        let mut bursts = [("burst", self.burst)].into_iter().chain(peak);
        match bursts.find(|&(_, burst)| burst < full_frame) {
            Some((key, _)) if self.unit == MeterUnit::Bits => {
                let message =
                    format!("a full frame of {full_frame} bytes is never green; raise it");
                vec![ConfigError::new(key, message)]
            }
            _ => Vec::new(),
        }
    }

    /// Whether the buckets of one can go on as the other's.
    pub(crate) fn has_buckets_of(&self, other: &Self) -> bool {
        *self == Self { actions: self.actions.clone(), ..other.clone() }
    }
}
