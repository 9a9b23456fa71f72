//! Finds queue settings that cannot work, or that are unlikely to be what was meant.

use super::config::{Aqm, Limit, QueueConfig, Scheduler};
use crate::base::units::{Nanos, Rate};
use crate::plane::config::{ConfigError, PortConfig, within};

impl QueueConfig {
    pub(crate) fn validate(&self, rate: Option<Rate>, mtu: u32) -> Result<(), ConfigError> {
        let (micro, long) = (Nanos::from_micros(1), Nanos::from_secs(10));
        match self.limit {
            Limit::Time(time) => within("limit", time, micro..=long)?,
            Limit::Bytes(bytes) => within("limit", bytes, mtu.into()..=1 << 40)?,
            Limit::Mtus(count) => within("limit", count, 1..=2 * PortConfig::MAX_PACKETS)?,
        }
        within("limit_packets", self.limit_packets(rate), 1..=PortConfig::MAX_PACKETS)?;
        within("classic_share", self.classic_share, 0.0..=1.0)?;
        within("time_shift", self.time_shift, Nanos::ZERO..=long)?;
        within("k", self.k, 0.01..=255.0)?;
        within("p_cmax", self.p_cmax(), 0.00001..=1.0)?;
        within("target", self.target(), micro..=long)?;
        within("rtt_max", self.rtt_max, Nanos::from_micros(10)..=long)?;
        within("tupdate", self.tupdate(), micro..=long)?;
        // Below a microhertz, a gain for one nanosecond of error no longer fits the arithmetic.
        within("alpha", self.alpha(), 0.000001..=1e6)?;
        if self.beta() != 0.0 {
            within("beta", self.beta(), 0.000001..=1e6)?;
        }
        within("interval", self.interval, micro..=long)?;
        within("min_th", self.min_th, Nanos::ZERO..=long)?;
        within("curve_range", self.curve_range, micro..=long)?;
        within("curviness", self.curviness, 1..=8)?;
        within("smoothing", self.smoothing, 0..=16)?;
        within("ramp_min", self.ramp_min, Nanos::ZERO..=long)?;
        within("ramp_range", self.ramp_range, Nanos::ZERO..=Nanos::from_secs(1))?;
        within("ramp_floor", self.ramp_floor, 0..=1 << 24)?;
        within("ramp_min_packets", self.ramp_min_packets, 0..=PortConfig::MAX_PACKETS)?;
        within("step_packets", self.step_packets.unwrap_or(0), 0..=PortConfig::MAX_PACKETS)?;
        self.protection.validate()?;

        if self.any_ect && !(self.l4s && self.ecn) {
            let message =
                "it makes ECT(0) Scalable, so it needs `l4s` and `ecn`; remove one of the keys";
            return Err(ConfigError::new("any_ect", message));
        }
        // Where the cap on packets binds long before, as with Linux's defaults, it gets a warning.
        let bytes =
            self.limit_bytes(rate, mtu).filter(|&bytes| bytes < 2 * self.full_packets(rate, mtu));
        match (self.threshold(), rate.zip(bytes).map(|(rate, bytes)| rate.time_for(bytes))) {
            (Some((key, delay)), Some(buffer)) if delay >= buffer => {
                let message = format!(
                    "{delay} is beyond the buffer of {buffer}, so the AQM would never act; lower `{key}` or raise `limit`"
                );
                Err(ConfigError::new(key, message))
            }
            _ => Ok(()),
        }
    }

    /// The delay from which the Classic AQM acts, and its key.
    fn threshold(&self) -> Option<(&'static str, Nanos)> {
        match self.aqm {
            Aqm::Fifo => None,
            Aqm::CurvyRed => Some(("min_th", self.min_th)),
            Aqm::DualPi2 | Aqm::Pi2 | Aqm::Codel => Some(("target", self.target())),
        }
    }

    fn full_packets(&self, rate: Option<Rate>, mtu: u32) -> u64 {
        u64::from(self.limit_packets(rate)) * u64::from(mtu)
    }

    pub(crate) fn warnings(&self, rate: Option<Rate>, mtu: u32) -> Vec<ConfigError> {
        let mut warnings = Vec::new();
        let mut warn = |key, message: &str| warnings.push(ConfigError::new(key, message));
        let (packets, full) = (self.limit_packets(rate), self.full_packets(rate, mtu));
        let bytes = self.limit_bytes(rate, mtu).unwrap_or(full).min(full);
        let buffer = rate.map_or(Nanos::MAX, |rate| rate.time_for(bytes));
        if let Some((key, _)) = self.threshold().filter(|&(_, delay)| buffer <= delay) {
            warn(
                "limit_packets",
                &format!(
                    "{packets} full packets are only {buffer}, so the buffer overflows before the queue reaches `{key}`; raise `limit_packets` or lower `{key}`"
                ),
            );
        } else if self.aqm != Aqm::Fifo && bytes < 4 * u64::from(mtu) {
            warn(
                if bytes == full { "limit_packets" } else { "limit" },
                "the AQM spares a queue of 2 MTU, so it cannot act in a buffer of less than 4; raise it",
            );
        } else if self.aqm == Aqm::CurvyRed {
            let reach = ((buffer - self.min_th).as_secs_f64() / self.curve_range.as_secs_f64())
                .min(1.0)
                .powi(2 * self.curviness as i32);
            if reach < 0.01 {
                warn(
                    "curve_range",
                    &format!(
                        "with the buffer full at {buffer}, the curve has reached only {:.4}%; lower `curve_range` or `curviness`",
                        100.0 * reach
                    ),
                );
            }
        }
        if !self.aqm.is_dual() {
            return warnings;
        }

        match self.scheduler() {
            Scheduler::Wrr if self.classic_share < 0.00005 => warn(
                "classic_share",
                "0% lets L starve Classic, which RFC 9332 §2.5.1 forbids; use a few percent",
            ),
            Scheduler::Wrr if self.classic_share >= 0.5 => warn(
                "classic_share",
                "from 50% on L has no priority, which RFC 9332 §2.5.1 requires; use a few percent",
            ),
            Scheduler::TsFifo if self.qprot => warn(
                "scheduler",
                "under TS-FIFO the packets that protection sends to C can delay L once they are old; use \"wrr\"",
            ),
            Scheduler::TsFifo if self.time_shift == Nanos::ZERO => warn(
                "time_shift",
                "0 gives L no priority, which RFC 9332 §2.5.1 requires; use a typical round trip or two",
            ),
            _ => {}
        }
        match (self.step_packets, self.ramp(rate, mtu).0) {
            (Some(step), _) if step >= packets => warn(
                "step_packets",
                &format!(
                    "the buffer holds only {packets} packets, so the step would never mark; lower it"
                ),
            ),
            (None, start) if start >= buffer => warn(
                "ramp_min",
                &format!(
                    "{start} is beyond the buffer of {buffer}, so the ramp would never mark; lower it"
                ),
            ),
            _ => {}
        }
        if self.ramp_min_packets >= packets {
            warn(
                "ramp_min_packets",
                &format!(
                    "the buffer holds only {packets} packets, so the ramp would never mark; lower it"
                ),
            );
        }
        if self.delay_behind_head && rate.is_none() {
            warn(
                "delay_behind_head",
                "it needs the port's rate, and without one the ramp takes each packet's own delay; set `rate`",
            );
        }
        warnings
    }
}
