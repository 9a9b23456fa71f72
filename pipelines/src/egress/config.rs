//! What a user sets for a port's egress, and the checks on it.

use super::{ClassConfig, ClassRates, TrunkConfig};
use crate::aqm::QueueConfig;
use crate::base::{ConfigError, Framing, LinkParams, MAX_FRAME, MAX_PACKETS, Nanos, Rate, within};
use crate::link::{LinkConfig, RateTrace};

/// The egress side of one port.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct PortConfig {
    /// The shaper's rate. `None`, the default, sends as fast as packets are asked for.
    pub rate: Option<Rate>,
    /// Bytes charged for each frame beyond its length. The default, 24, is FCS, preamble and gap.
    pub overhead: u32,
    /// How frames are counted, in place of `overhead`; see [`framing`](Self::framing()).
    pub framing: Option<Framing>,
    /// A fixed delay after the queue. The default is none.
    pub delay: Nanos,
    /// The longest delay that a [rule](crate::Action::delay) adds. A data plane finds this out by itself,
    /// so it need be set only for [`capacity`](Self::capacity) to allow for it.
    pub rule_delay: Nanos,
    /// What its link does beyond that rate and delay.
    pub link: LinkConfig,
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
    /// The queue, which is that of the default class.
    pub queue: QueueConfig,
    /// Its other classes. The default is none.
    pub classes: Vec<ClassConfig>,
    /// What the default class gets beside those.
    pub default_class: ClassRates,
    /// The workers that share the port with its owner. Each queues the packets that it receives for
    /// the port, and [transmits](crate::DataPlane::transmit) them. Together they are one queue at one
    /// rate. On a port with subscribers, they share those instead. The default is none.
    pub helpers: Vec<usize>,
    /// The device that it shares with other ports. By default it has one of its own.
    pub trunk: Option<TrunkConfig>,
}

impl Default for PortConfig {
    fn default() -> Self {
        Self {
            rate: None,
            overhead: 24,
            framing: None,
            delay: Nanos::ZERO,
            rule_delay: Nanos::ZERO,
            link: LinkConfig::default(),
            delay_limit: None,
            catch_up: None,
            mtu: 1500,
            max_frame: MAX_FRAME,
            tag_is_free: false,
            queue: QueueConfig::default(),
            classes: Vec::new(),
            default_class: ClassRates::default(),
            helpers: Vec::new(),
            trunk: None,
        }
    }
}

impl PortConfig {
    /// The largest MTU: a frame of [`MAX_FRAME`] bytes with three VLAN tags.
    pub const MAX_MTU: u32 = MAX_FRAME - 26;

    pub(crate) fn link_params(&self) -> LinkParams {
        let mut link = LinkParams {
            rate: self.top_rate(),
            ceiling: self.rate,
            nominal_rate: self.nominal_rate(),
            varies: self.link.varies(),
            slot: self.link.granule(),
            mtu: self.mtu,
            framing: self.framing(),
            catch_up: self.catch_up,
        };
        // A worker must be able to send a whole slot, and each subscriber its part of that.
        if link.slot > Nanos::ZERO {
            link.catch_up = Some(link.catch_up() + link.slot);
        }
        link
    }

    /// The lower of its `rate` and its trace's [nominal one](crate::RateTrace::nominal_rate).
    fn top_rate(&self) -> Option<Rate> {
        let of_trace = self.link.trace.as_ref().map(RateTrace::nominal_rate);
        [self.rate, of_trace].into_iter().flatten().min()
    }

    /// The rate that its buffers are sized from, so that a dip does not shrink them: the lower of its
    /// `rate` and its trace's, but at least [what its link says](LinkConfig::nominal_rate).
    pub fn nominal_rate(&self) -> Option<Rate> {
        self.top_rate().max(self.link.nominal_rate)
    }

    /// What the port's rate is charged for a frame. By default, its length and the `overhead`.
    pub fn framing(&self) -> Framing {
        let overhead = i32::try_from(self.overhead).unwrap_or(i32::MAX);
        self.framing.unwrap_or(Framing::with_overhead(overhead))
    }

    /// The shaper's catch-up: by default 250 µs or the time of 2 MTU, whichever is more
    /// (RFC 9331 §5.5).
    pub fn catch_up(&self) -> Nanos {
        LinkParams { catch_up: self.catch_up, ..self.link_params() }.catch_up()
    }

    /// The delay line's capacity in packets. By default it holds the longest delay of the shortest frames at
    /// the port's nominal rate, up to 2²⁰; on an unshaped port, of full frames at 10 Gbit/s.
    /// While it is full, packets wait in the queue.
    pub fn delay_limit(&self) -> u32 {
        /// An ARP request, which a virtual link does not pad.
        const SHORTEST_FRAME: u32 = 42;
        const FULL_FRAME_AT_10G: Nanos = Nanos(1230);
        let longest_delay = self.delay + self.rule_delay + self.link.most_extra_delay();
        if longest_delay == Nanos::ZERO && !self.link.varies() && !self.link.impairs() {
            return 0;
        }
        if let Some(limit) = self.delay_limit {
            return limit;
        }
        let time = longest_delay + self.link_params().catch_up();
        let packets = match self.nominal_rate() {
            Some(rate) => rate.bytes_in(time) / u64::from(self.framing().charge(SHORTEST_FRAME)),
            None => time.0 / FULL_FRAME_AT_10G.0,
        };
        let copies = (packets as f64 * self.link.duplicate.probability) as u64;
        packets.saturating_add(copies).saturating_add(64).min(1 << 20) as u32
    }

    /// The most packets that the port can hold at once, in its queues and its delay line.
    pub fn capacity(&self) -> u64 {
        u64::from(self.queue.limit_packets(self.nominal_rate())) * self.queue.buffers()
            + self.classes.iter().map(|class| class.capacity(self)).sum::<u64>()
            + u64::from(self.delay_limit())
    }

    /// Checks that several workers could share the port.
    ///
    /// # Errors
    /// The first setting that needs one worker to have all of it.
    pub fn check_shareable(&self) -> Result<(), ConfigError> {
        if self.link.varies() {
            return Err(ConfigError::link_needs_one_worker());
        }
        self.queue.check_divisible("name one CPU in `tx_cores`")?;
        self.check_classes_shareable()
    }

    /// Checks every setting.
    ///
    /// # Errors
    /// The first setting that cannot work.
    pub fn validate(&self) -> Result<(), ConfigError> {
        if let Some(rate) = self.rate {
            rate.check("rate")?;
        }
        if let Some(rate) = self.trunk.and_then(|trunk| trunk.rate) {
            rate.check("trunk_rate")?;
        }
        self.framing().validate()?;
        within("delay", self.delay, Nanos::ZERO..=Nanos::from_secs(10))?;
        if let Some(limit) = self.delay_limit {
            within("delay_limit", limit, 1..=MAX_PACKETS)?;
        }
        if let Some(catch_up) = self.catch_up {
            within("catch_up", catch_up, Nanos(1)..=Nanos::from_secs(1))?;
        }
        within("mtu", self.mtu, 68..=Self::MAX_MTU)?;
        within("max_frame", self.max_frame, 60..=MAX_FRAME)?;
        self.link.validate()?;
        if !self.helpers.is_empty() {
            self.check_shareable()?;
        }
        self.validate_classes()?;
        self.queue.validate(self.default_class.queue_rate(self.nominal_rate()), self.mtu)
    }

    /// Settings that work, but probably not as intended.
    pub fn warnings(&self) -> Vec<ConfigError> {
        let mut warnings = self.queue.warnings(self.nominal_rate(), self.mtu);
        warnings.extend(self.limit_warning());
        warnings.extend(self.minimums_warning());
        warnings
    }

    /// Warns of a link's `limit` that its delay line reaches below the port's rate, even in full frames.
    fn limit_warning(&self) -> Option<ConfigError> {
        let limit = self.link.limit?;
        let needed =
            self.nominal_rate()?.bytes_in(self.delay) / self.framing().full_frame(self.mtu);
        let message = format!(
            "its limit of {limit} packets is below the {needed} that are under way at the port's rate, so \
             it drops as Linux would; raise `limit` in the line"
        );
        (needed > limit.into()).then(|| ConfigError::new("netem", message))
    }
}
