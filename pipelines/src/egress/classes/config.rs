//! What a user sets for a port's classes, and the checks on it.

use crate::aqm::QueueConfig;
use crate::base::{ConfigError, LinkParams, Rate, within};
use crate::egress::PortConfig;
use crate::sched::LeafRates;
use crate::subscribers::{min_rate, shaping_rate};

/// A weight of 1, as the scheduler counts. At this rate its virtual times are fine enough, and slow
/// enough to last.
const UNIT_WEIGHT_BITS: u64 = 4_000_000_000;

/// What a class gets of its port.
///
/// Minimum rates are served first. What they leave goes to the highest priority that has packets, and
/// is shared by weight among its classes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClassRates {
    /// A higher one goes first: 0.
    pub priority: i32,
    /// Its share among the classes of that priority: 1.
    pub weight: u32,
    /// What it is sure of. The default is nothing.
    pub min_rate: Option<Rate>,
    /// The most that it gets. The default is all that the port has.
    pub rate: Option<Rate>,
    /// The most that it gets of the port's rate, in percent, whatever that becomes.
    pub percent: Option<u32>,
}

impl Default for ClassRates {
    fn default() -> Self {
        Self { priority: 0, weight: 1, min_rate: None, rate: None, percent: None }
    }
}

impl ClassRates {
    /// The highest weight.
    pub const MAX_WEIGHT: u32 = 1000;
    /// A priority is at most so far from 0.
    pub const MAX_PRIORITY: i32 = 100;

    /// Checks every setting.
    ///
    /// # Errors
    /// The first setting that cannot work.
    pub fn validate(&self) -> Result<(), ConfigError> {
        within("priority", self.priority, -Self::MAX_PRIORITY..=Self::MAX_PRIORITY)?;
        within("weight", self.weight, 1..=Self::MAX_WEIGHT)?;
        if let Some(rate) = self.rate {
            rate.check("rate")?;
        }
        if let Some(percent) = self.percent {
            within("rate", percent, 1..=100)?;
        }
        let Some(min_rate) = self.min_rate else { return Ok(()) };
        min_rate.check("min_rate")?;
        if let Some(rate) = self.rate.filter(|&rate| rate < min_rate) {
            let message = format!("{min_rate} is above the class's `rate` of {rate}; lower it");
            return Err(ConfigError::new("min_rate", message));
        }
        Ok(())
    }

    /// The rate that its queue goes by, on a port of this one.
    pub fn queue_rate(&self, port: Option<Rate>) -> Option<Rate> {
        self.maximum(port).into_iter().chain(port).min()
    }

    /// The most that it gets on a port of this rate.
    fn maximum(&self, port: Option<Rate>) -> Option<Rate> {
        let part = |(percent, port): (u32, Rate)| {
            Rate::from_bits_per_second(port.bits_per_second() / 100 * u64::from(percent))
        };
        self.percent.zip(port).and_then(part).into_iter().chain(self.rate).min()
    }

    pub(super) fn has_maximum(&self) -> bool {
        self.rate.is_some() || self.percent.is_some()
    }

    /// The `port`'s link, as its queue sees it.
    pub(in crate::egress) fn link(&self, port: &LinkParams) -> LinkParams {
        let nominal_rate = self.queue_rate(port.buffer_rate());
        LinkParams { rate: self.queue_rate(port.rate), nominal_rate, ..*port }
    }

    pub(super) fn for_scheduler(&self, port: &LinkParams) -> (i32, LeafRates) {
        let weight = Rate::from_bits_per_second(u64::from(self.weight) * UNIT_WEIGHT_BITS);
        let max = self.maximum(port.rate);
        let min = self.min_rate.map(|min| min_rate(port, min.min(max.unwrap_or(min))));
        (self.priority, LeafRates::new(min, shaping_rate(port, max), shaping_rate(port, weight)))
    }

    /// Whether it has a minimum or a maximum.
    pub(super) fn has_rates(&self) -> bool {
        self.has_maximum() || self.min_rate.is_some()
    }
}

/// A part of a port that has a queue of its own. An [action](crate::Action::class) sends packets to it.
#[derive(Debug, Default, Clone, PartialEq)]
#[non_exhaustive]
pub struct ClassConfig {
    /// Its name, which classes of other ports may have too.
    pub name: String,
    /// What it gets of the port.
    pub rates: ClassRates,
    /// Its queue.
    pub queue: QueueConfig,
}

impl ClassConfig {
    /// The name of the class that has the port's own queue, and any subscribers.
    pub const DEFAULT: &str = crate::ingress::DEFAULT_CLASS;
    /// The most classes that a port has beside that one.
    pub const MAX_PER_PORT: usize = 32;

    /// Checks every setting, for a class of `port`.
    ///
    /// # Errors
    /// The first setting that cannot work.
    pub fn validate(&self, port: &PortConfig) -> Result<(), ConfigError> {
        self.rates.validate()?;
        self.queue.validate(self.rates.queue_rate(port.nominal_rate()), port.mtu)
    }

    /// Settings of its queue that work, but probably not as intended.
    pub fn warnings(&self, port: &PortConfig) -> Vec<ConfigError> {
        self.queue.warnings(self.rates.queue_rate(port.nominal_rate()), port.mtu)
    }

    /// The most packets that it can hold.
    pub(in crate::egress) fn capacity(&self, port: &PortConfig) -> u64 {
        let rate = self.rates.queue_rate(port.nominal_rate());
        u64::from(self.queue.limit_packets(rate)) * self.queue.buffers()
    }
}

impl PortConfig {
    /// Whether it has any class but the default, or gives that a maximum.
    pub fn has_classes(&self) -> bool {
        !self.classes.is_empty() || self.default_class.has_maximum()
    }

    pub(in crate::egress) fn validate_classes(&self) -> Result<(), ConfigError> {
        let refuse = |message: String| Err(ConfigError::new("class", message));
        if self.classes.len() > ClassConfig::MAX_PER_PORT {
            let most = ClassConfig::MAX_PER_PORT;
            return refuse(format!(
                "a port may have {most} classes beside the default; merge some"
            ));
        }
        if let Err(error) = self.default_class.validate() {
            return refuse(format!("{:?}: {error}", ClassConfig::DEFAULT));
        }
        for (index, class) in self.classes.iter().enumerate() {
            let name = &class.name;
            let is_taken = self.classes[..index].iter().any(|other| other.name == *name);
            if is_taken || name == ClassConfig::DEFAULT {
                return refuse(format!("{name:?} is already taken; choose another name"));
            }
            if let Err(error) = class.validate(self) {
                return refuse(format!("{name:?}: {error}"));
            }
        }
        Ok(())
    }

    /// Warns of minimums that the port cannot give.
    pub(in crate::egress) fn minimums_warning(&self) -> Option<ConfigError> {
        let all = self.classes.iter().map(|class| class.rates).chain([self.default_class]);
        let bits = all.filter_map(|rates| rates.min_rate).map(Rate::bits_per_second).sum();
        let sum = Rate::from_bits_per_second(bits)?;
        let rate = self.nominal_rate().filter(|&rate| rate < sum)?;
        let message = format!(
            "the minimums come to {sum} on a port of {rate}, so those of the lowest priority are cut; lower some"
        );
        Some(ConfigError::new("class", message))
    }

    /// Only the port's owner has its other classes. It cannot tell what other workers hold of the default.
    pub(in crate::egress) fn check_classes_shareable(&self) -> Result<(), ConfigError> {
        let default = &self.default_class;
        let is_lowest = self.classes.iter().all(|class| class.rates.priority > default.priority);
        if !self.has_classes() || is_lowest && !default.has_rates() {
            return Ok(());
        }
        let message = "several workers can share the default class only if it alone has the lowest \
                       priority, and has no rates; change that, or name one CPU in `tx_cores`, and \
                       in the `cores` of its subscribers";
        Err(ConfigError::new("class", message))
    }
}
