//! A queue's settings, with the defaults of RFC 9332 Figure 2, and the checks on them.

use crate::config::within;
use crate::{ConfigError, Nanos, PortConfig, Rate};

/// The active queue management algorithm.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Aqm {
    /// The DualQ Coupled PI2 of RFC 9332 Appendix A.
    #[default]
    DualPi2,
    /// One queue that only drops at its tail.
    Fifo,
}

impl Aqm {
    /// Every AQM.
    pub const ALL: &[Self] = &[Self::DualPi2, Self::Fifo];

    /// Its name in a config.
    pub const fn name(self) -> &'static str {
        match self {
            Self::DualPi2 => "dualpi2",
            Self::Fifo => "fifo",
        }
    }
}

/// How the link is shared between the two queues (RFC 9332 §4.2.2).
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheduler {
    /// Weighted round robin, by bytes.
    #[default]
    Wrr,
}

impl Scheduler {
    /// Every scheduler.
    pub const ALL: &[Self] = &[Self::Wrr];

    /// Its name in a config.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Wrr => "wrr",
        }
    }
}

/// The size of a buffer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// What the port's rate sends in this time, but at least 4 MTU. No limit on an unshaped port.
    Time(Nanos),
    /// So many bytes, counting the port's overhead.
    Bytes(u64),
}

/// A queue's settings. A field that is `None` is derived by the method of the same name.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct QueueConfig {
    /// The algorithm.
    pub aqm: Aqm,
    /// The scheduler.
    pub scheduler: Scheduler,
    /// The buffer that both queues share: 250 ms.
    pub limit: Limit,
    /// The cap on packets in that buffer.
    pub limit_packets: Option<u32>,
    /// The coupling factor: 2.
    pub k: f64,
    /// The Classic probability from which the queue is in overload.
    pub p_cmax: Option<f64>,
    /// The Classic queue's delay target: 15 ms.
    pub target: Nanos,
    /// The longest round-trip time that the controller is stable for: 100 ms.
    pub rtt_max: Nanos,
    /// The controller's update interval.
    pub tupdate: Option<Nanos>,
    /// The integral gain, in Hz.
    pub alpha: Option<f64>,
    /// The proportional gain, in Hz.
    pub beta: Option<f64>,
    /// Where the L queue's marking ramp starts: 800 µs.
    pub ramp_min: Nanos,
    /// The ramp's width: 400 µs. Zero gives a step.
    pub ramp_range: Nanos,
    /// The fraction of the bytes that WRR gives Classic while both queues hold packets: 0.1.
    pub classic_share: f64,
    /// Whether CE stays in C if all the ECT packets of its flow have been ECT(0) (RFC 9331 §5.3).
    pub flow_aware_ce: bool,
}

impl Default for QueueConfig {
    fn default() -> Self {
        Self {
            aqm: Aqm::default(),
            scheduler: Scheduler::default(),
            limit: Limit::Time(Nanos::from_millis(250)),
            limit_packets: None,
            k: 2.0,
            p_cmax: None,
            target: Nanos::from_millis(15),
            rtt_max: Nanos::from_millis(100),
            tupdate: None,
            alpha: None,
            beta: None,
            ramp_min: Nanos::from_micros(800),
            ramp_range: Nanos::from_micros(400),
            classic_share: 0.1,
            flow_aware_ce: false,
        }
    }
}

impl QueueConfig {
    /// The buffer in bytes on a port of this rate and MTU, or `None` if only packets are capped.
    pub fn limit_bytes(&self, rate: Option<Rate>, mtu: u32) -> Option<u64> {
        match self.limit {
            Limit::Bytes(bytes) => Some(bytes),
            // With less, a packet could never leave 2 MTU behind it, and the AQM would never act.
            Limit::Time(time) => rate.map(|rate| rate.bytes_in(time).max(4 * u64::from(mtu))),
        }
    }

    /// By default, the 1,500-byte packets that fill the buffer, kept within 10,000 to 262,144.
    pub fn limit_packets(&self, rate: Option<Rate>) -> u32 {
        let packets = self.limit_bytes(rate, 0).unwrap_or(0) / 1500;
        self.limit_packets.unwrap_or(packets.clamp(10_000, 262_144) as u32)
    }

    /// By default min(1/k², 1), where L's coupled marking saturates.
    pub fn p_cmax(&self) -> f64 {
        self.p_cmax.unwrap_or((1.0 / (self.k * self.k)).min(1.0))
    }

    /// By default min(`target`, `rtt_max`/3).
    pub fn tupdate(&self) -> Nanos {
        self.tupdate.unwrap_or(self.target.min(Nanos(self.rtt_max.0 / 3)))
    }

    /// By default 0.1 × `tupdate` / `rtt_max`².
    pub fn alpha(&self) -> f64 {
        self.alpha.unwrap_or(1e8 * self.tupdate().0 as f64 / (self.rtt_max.0 as f64).powi(2))
    }

    /// By default 0.3 / `rtt_max`.
    pub fn beta(&self) -> f64 {
        self.beta.unwrap_or(3e8 / self.rtt_max.0 as f64)
    }

    pub(crate) fn validate(&self, rate: Option<Rate>, mtu: u32) -> Result<(), ConfigError> {
        let (micro, long) = (Nanos::from_micros(1), Nanos::from_secs(10));
        match self.limit {
            Limit::Time(time) => within("limit", time, micro..=long)?,
            Limit::Bytes(bytes) => within("limit", bytes, mtu.into()..=1 << 40)?,
        }
        within("limit_packets", self.limit_packets(rate), 1..=PortConfig::MAX_PACKETS)?;
        within("k", self.k, 0.01..=255.0)?;
        within("p_cmax", self.p_cmax(), 0.00001..=1.0)?;
        within("target", self.target, micro..=long)?;
        within("rtt_max", self.rtt_max, Nanos::from_micros(10)..=long)?;
        within("tupdate", self.tupdate(), micro..=long)?;
        // Below a microhertz, a gain for one nanosecond of error no longer fits the arithmetic.
        within("alpha", self.alpha(), 0.000001..=1e6)?;
        within("beta", self.beta(), 0.0..=1e6)?;
        within("ramp_min", self.ramp_min, Nanos::ZERO..=long)?;
        within("ramp_range", self.ramp_range, Nanos::ZERO..=Nanos::from_secs(1))?;
        within("classic_share", self.classic_share, 0.0..=1.0)?;

        let bytes = self.limit_bytes(rate, mtu);
        let buffer = rate.zip(bytes).map(|(rate, bytes)| rate.time_for(bytes));
        match buffer {
            Some(buffer) if self.aqm != Aqm::Fifo && self.target >= buffer => {
                Err(ConfigError::new(
                    "target",
                    format!(
                        "{} is beyond the buffer of {buffer}, so the AQM would never act; \
                     lower `target` or raise `limit`",
                        self.target
                    ),
                ))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn warnings(&self, rate: Option<Rate>, mtu: u32) -> Vec<ConfigError> {
        let mut warnings = Vec::new();
        if self.aqm == Aqm::Fifo {
            return warnings;
        }
        let packets = self.limit_packets(rate);
        let held = rate.map(|rate| rate.time_for(u64::from(packets) * u64::from(mtu)));
        if let Some(held) = held.filter(|&held| held <= self.target) {
            let message = format!(
                "{packets} full packets are only {held}, so the buffer overflows before the queue \
                 reaches `target`; raise `limit_packets` or lower `target`"
            );
            warnings.push(ConfigError::new("limit_packets", message));
        }
        if self.classic_share == 0.0 {
            let message =
                "0% lets L starve Classic, which RFC 9332 §2.5.1 forbids; use a few percent";
            warnings.push(ConfigError::new("classic_share", message));
        }
        warnings
    }
}
