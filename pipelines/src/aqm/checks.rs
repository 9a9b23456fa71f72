//! Finds queue settings that cannot work, or that are unlikely to be what was meant.

use super::{Aqm, Limit, QueueConfig, Saturation, Scheduler};
use crate::base::{ConfigError, MAX_PACKETS, Nanos, Rate, within};

/// The range of most settings that are times.
const SHORTEST: Nanos = Nanos::from_micros(1);
const LONGEST: Nanos = Nanos::from_secs(10);

impl Limit {
    fn validate(self, key: &'static str, mtu: u32) -> Result<(), ConfigError> {
        match self {
            Self::Time(time) => within(key, time, SHORTEST..=LONGEST),
            Self::Bytes(bytes) => within(key, bytes, mtu.into()..=1 << 40),
            Self::Mtus(count) => within(key, count, 1..=2 * MAX_PACKETS),
        }
    }
}

impl QueueConfig {
    pub(crate) fn validate(&self, rate: Option<Rate>, mtu: u32) -> Result<(), ConfigError> {
        self.limit.validate("limit", mtu)?;
        if let Some(limit) = self.l_limit {
            limit.validate("l_limit", mtu)?;
        }
        within("limit_packets", self.limit_packets(rate), 1..=MAX_PACKETS)?;
        within("classic_share", self.classic_share, 0.0..=1.0)?;
        within("time_shift", self.time_shift, Nanos::ZERO..=LONGEST)?;
        within("k", self.k, 0.01..=255.0)?;
        within("p_cmax", self.p_cmax(), 0.00001..=1.0)?;
        within("target", self.target(), SHORTEST..=LONGEST)?;
        within("rtt_max", self.rtt_max, Nanos::from_micros(10)..=LONGEST)?;
        within("tupdate", self.tupdate(), SHORTEST..=LONGEST)?;
        // Below a microhertz, a gain for one nanosecond of error no longer fits the arithmetic.
        within("alpha", self.alpha(), 0.000001..=1e6)?;
        if self.beta() != 0.0 {
            within("beta", self.beta(), 0.000001..=1e6)?;
        }
        within("interval", self.interval, SHORTEST..=LONGEST)?;
        within("min_th", self.min_th, Nanos::ZERO..=LONGEST)?;
        within("curve_range", self.curve_range, SHORTEST..=LONGEST)?;
        within("curviness", self.curviness, 1..=8)?;
        within("smoothing", self.smoothing, 0..=16)?;
        within("ramp_min", self.ramp_min, Nanos::ZERO..=LONGEST)?;
        within("ramp_range", self.ramp_range, Nanos::ZERO..=Nanos::from_secs(1))?;
        within("ramp_floor", self.ramp_floor, 0..=1 << 24)?;
        within("ramp_min_packets", self.ramp_min_packets, 0..=MAX_PACKETS)?;
        within("step_packets", self.step_packets.unwrap_or(0), 0..=MAX_PACKETS)?;
        self.protection.validate()?;

        if self.any_ect && !(self.l4s && self.ecn) {
            let message =
                "it makes ECT(0) Scalable, so it needs `l4s` and `ecn`; remove one of the keys";
            return Err(ConfigError::new("any_ect", message));
        }
        if self.aqm.is_custom() && self.custom.is_none() {
            return Err(ConfigError::new("aqm", "a custom AQM needs its code; set `custom`"));
        }
        if self.is_literal()
            && let Some(key) = self.departure_from_figures()
        {
            let message = "the figures of RFC 9332 have no such setting; remove it, or the preset";
            return Err(ConfigError::new(key, message));
        }
        self.check_threshold(rate, mtu)
    }

    /// The first key that asks for what Figures 2 to 8 do not have.
    fn departure_from_figures(&self) -> Option<&'static str> {
        let departures = [
            ("qprot", self.qprot),
            ("separate_buffers", self.separate_buffers),
            ("on_saturation", self.on_saturation != Saturation::Drop),
            ("drop_enqueue", self.drop_enqueue),
            ("step_packets", self.step_packets.is_some()),
            ("delay_behind_head", self.delay_behind_head),
            ("l4s", !self.l4s),
            ("ecn", !self.ecn),
            ("any_ect", self.any_ect),
            ("flow_aware_ce", self.flow_aware_ce),
            ("slot_aware", self.slot_aware),
        ];
        departures.into_iter().find(|&(_, departs)| departs).map(|(key, _)| key)
    }

    /// Refuses what only a whole queue on one worker can have. `remedy` says how to get that.
    pub(crate) fn check_divisible(&self, remedy: &str) -> Result<(), ConfigError> {
        let (key, what) = if self.aqm.is_custom() {
            ("aqm", "a custom AQM")
        } else if self.is_literal() {
            ("preset", "the preset \"rfc9332\"")
        } else {
            return Ok(());
        };
        Err(ConfigError::new(key, format!("{what} needs one whole queue on one worker; {remedy}")))
    }

    /// Refuses a Classic AQM that would begin to act only beyond the end of the buffer.
    fn check_threshold(&self, rate: Option<Rate>, mtu: u32) -> Result<(), ConfigError> {
        let (Some((key, delay)), Some(rate)) = (self.threshold(), rate) else { return Ok(()) };
        let Some(bytes) = self.limit_bytes(Some(rate), mtu) else { return Ok(()) };
        // Where the cap on packets binds long before, as with Linux's defaults, it gets a warning.
        if bytes >= 2 * self.bytes_at_packet_cap(Some(rate), mtu) {
            return Ok(());
        }
        let buffer = rate.time_for(bytes);
        if delay < buffer {
            return Ok(());
        }
        let message = format!(
            "{delay} is beyond the buffer of {buffer}, so the AQM would never act; lower `{key}` or raise `limit`"
        );
        Err(ConfigError::new(key, message))
    }

    /// The key that sets the delay from which the Classic AQM acts, and that delay.
    fn threshold(&self) -> Option<(&'static str, Nanos)> {
        match self.aqm {
            Aqm::Fifo | Aqm::Custom | Aqm::CustomDualQ => None,
            Aqm::CurvyRed => Some(("min_th", self.min_th)),
            Aqm::DualPi2 | Aqm::Pi2 | Aqm::Codel | Aqm::FqCodel => Some(("target", self.target())),
        }
    }

    /// The bytes that the buffer holds when full packets reach `limit_packets`.
    fn bytes_at_packet_cap(&self, rate: Option<Rate>, mtu: u32) -> u64 {
        u64::from(self.limit_packets(rate)) * u64::from(mtu)
    }

    pub(crate) fn warnings(&self, rate: Option<Rate>, mtu: u32) -> Vec<ConfigError> {
        let buffer = Buffer::new(self, rate, mtu);
        let mut warnings = Vec::from_iter(self.buffer_warning(&buffer, mtu));
        if !self.aqm.is_dual() {
            return warnings;
        }
        warnings.extend(self.scheduler_warning());
        warnings.extend(self.ramp_warning(&buffer, rate, mtu));
        if self.ramp_min_packets >= buffer.packets {
            let message = format!(
                "the buffer holds only {} packets, so the ramp would never mark; lower it",
                buffer.packets
            );
            warnings.push(ConfigError::new("ramp_min_packets", message));
        }
        if self.delay_behind_head && rate.is_none() {
            let message = "it needs the port's rate, and without one the ramp takes each packet's own delay; set `rate`";
            warnings.push(ConfigError::new("delay_behind_head", message));
        }
        warnings
    }

    /// Warns of a buffer that is too small for the Classic AQM.
    fn buffer_warning(&self, buffer: &Buffer, mtu: u32) -> Option<ConfigError> {
        let Buffer { packets, bytes, time, .. } = *buffer;
        let (key, threshold) = self.threshold()?;
        if time <= threshold {
            let message = format!(
                "{packets} full packets are only {time}, so the buffer overflows before the queue reaches `{key}`; raise `limit_packets` or lower `{key}`"
            );
            return Some(ConfigError::new("limit_packets", message));
        }
        if bytes < 4 * u64::from(mtu) {
            let message = "the AQM spares a queue of 2 MTU, so it cannot act in a buffer of less than 4; raise it";
            return Some(ConfigError::new(buffer.binding_key, message));
        }
        if self.aqm != Aqm::CurvyRed {
            return None;
        }
        let along_curve = (time - self.min_th).as_secs_f64() / self.curve_range.as_secs_f64();
        let highest_p_c = along_curve.min(1.0).powi(2 * self.curviness as i32);
        if highest_p_c >= 0.01 {
            return None;
        }
        let message = format!(
            "with the buffer full at {time}, the curve has reached only {:.4}%; lower `curve_range` or `curviness`",
            100.0 * highest_p_c
        );
        Some(ConfigError::new("curve_range", message))
    }

    fn scheduler_warning(&self) -> Option<ConfigError> {
        let (key, message) = match self.scheduler() {
            Scheduler::Wrr if self.classic_share < 0.00005 => (
                "classic_share",
                "0% lets L starve Classic, which RFC 9332 §2.5.1 forbids; use a few percent",
            ),
            Scheduler::Wrr if self.classic_share >= 0.5 => (
                "classic_share",
                "from 50% on L has no priority, which RFC 9332 §2.5.1 requires; use a few percent",
            ),
            Scheduler::TsFifo if self.qprot => (
                "scheduler",
                "under TS-FIFO the packets that protection sends to C can delay L once they are old; use \"wrr\"",
            ),
            Scheduler::TsFifo if self.time_shift == Nanos::ZERO => (
                "time_shift",
                "0 gives L no priority, which RFC 9332 §2.5.1 requires; use a typical round trip or two",
            ),
            _ => return None,
        };
        Some(ConfigError::new(key, message))
    }

    /// Warns of a ramp or a step that starts beyond the end of the buffer.
    fn ramp_warning(&self, buffer: &Buffer, rate: Option<Rate>, mtu: u32) -> Option<ConfigError> {
        let Buffer { packets, time, .. } = *buffer;
        let (start, _) = self.ramp(rate, mtu);
        match self.step_packets {
            Some(step) if step >= packets => {
                let message = format!(
                    "the buffer holds only {packets} packets, so the step would never mark; lower it"
                );
                Some(ConfigError::new("step_packets", message))
            }
            None if start >= time => {
                let message = format!(
                    "{start} is beyond the buffer of {time}, so the ramp would never mark; lower it"
                );
                Some(ConfigError::new("ramp_min", message))
            }
            _ => None,
        }
    }
}

/// What a buffer holds of full packets, under the tighter of its two limits.
struct Buffer {
    packets: u32,
    bytes: u64,
    /// `Nanos::MAX` on a port that is not shaped.
    time: Nanos,
    /// The key of the tighter limit.
    binding_key: &'static str,
}

impl Buffer {
    fn new(config: &QueueConfig, rate: Option<Rate>, mtu: u32) -> Self {
        let at_packet_cap = config.bytes_at_packet_cap(rate, mtu);
        let (binding_key, bytes) = match config.limit_bytes(rate, mtu) {
            Some(limit) if limit < at_packet_cap => ("limit", limit),
            _ => ("limit_packets", at_packet_cap),
        };
        let time = rate.map_or(Nanos::MAX, |rate| rate.time_for(bytes));
        Self { packets: config.limit_packets(rate), bytes, time, binding_key }
    }
}
