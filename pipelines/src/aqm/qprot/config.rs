//! The settings of queue protection, with the defaults of RFC 9957 §4.1.

use crate::base::{ConfigError, Nanos, Rate, within};

/// The settings of queue protection. In a config, each key is `qprot_` and the field's name.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProtectionConfig {
    /// The buckets beside the dregs, a power of two: 32.
    pub buckets: u32,
    /// How many of them a flow may try: 2.
    pub attempts: u32,
    /// The rate of congestion that a flow may cause without its score growing: 2¹⁹ bytes a second.
    pub aging: Rate,
    /// L's delay above which packets are sanctioned. `None`, the default, is the ramp's top.
    pub critical_delay: Option<Nanos>,
    /// The score that is sanctioned at that delay: 4 ms. At twice the delay, half of it is.
    pub critical_score: Nanos,
    /// The cap on a score, at which a flow is sanctioned whatever the delay: 5 s.
    pub max_score: Nanos,
    /// Whether a persistent offender is sent to C as a whole flow (RFC 9957 §5.5).
    pub redirect: bool,
    /// The score that makes a flow such an offender: 1 s.
    pub redirect_score: Nanos,
    /// How long it must then be silent to be forgiven: 2 s.
    pub redirect_idle: Nanos,
}

impl Default for ProtectionConfig {
    fn default() -> Self {
        Self {
            buckets: 32,
            attempts: 2,
            aging: Rate::DOCSIS_AGING,
            critical_delay: None,
            critical_score: Nanos::from_millis(4),
            max_score: Nanos::from_secs(5),
            redirect: false,
            redirect_score: Nanos::from_secs(1),
            redirect_idle: Nanos::from_secs(2),
        }
    }
}

impl ProtectionConfig {
    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        const SHORTEST: Nanos = Nanos::from_micros(1);
        const LONGEST: Nanos = Nanos::from_secs(3600);
        within("qprot_buckets", self.buckets, 2..=1 << 16)?;
        if !self.buckets.is_power_of_two() {
            let next = self.buckets.next_power_of_two();
            let message = format!("{} is not a power of two; use {next}", self.buckets);
            return Err(ConfigError::new("qprot_buckets", message));
        }
        within("qprot_attempts", self.attempts, 1..=4)?;
        self.aging.check("qprot_aging")?;
        if let Some(delay) = self.critical_delay {
            within("qprot_critical_delay", delay, SHORTEST..=Nanos::from_secs(10))?;
        }
        within("qprot_max_score", self.max_score, SHORTEST..=LONGEST)?;
        within("qprot_critical_score", self.critical_score, SHORTEST..=self.max_score)?;
        let highest_score = if self.redirect { self.max_score } else { LONGEST };
        within("qprot_redirect_score", self.redirect_score, SHORTEST..=highest_score)?;
        within("qprot_redirect_idle", self.redirect_idle, SHORTEST..=LONGEST)
    }
}
