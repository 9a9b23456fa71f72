//! A queue's settings, with the defaults of RFC 9332 Figures 2 and 9.

use super::ramp::RampShape;
use super::{CustomAqm, ProtectionConfig};
use crate::base::{LinkParams, Nanos, Plugin, Probability, Rate};

/// The active queue management algorithm.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Aqm {
    /// The DualQ Coupled PI2 of RFC 9332 Appendix A.
    #[default]
    DualPi2,
    /// The DualQ Coupled Curvy RED of RFC 9332 Appendix B.
    CurvyRed,
    /// One queue under PI2, which marks ECT(1) no differently from ECT(0).
    Pi2,
    /// One queue under CoDel (RFC 8289), which does the same.
    Codel,
    /// One queue that only drops at its tail.
    Fifo,
    /// A queue for each flow, under CoDel (RFC 8290), and for ECT(1) under L's ramp too.
    FqCodel,
    /// One queue under the AQM of [`QueueConfig::custom`].
    Custom,
    /// L and C under that AQM, with a DualQ's classifier and scheduler.
    CustomDualQ,
}

impl Aqm {
    /// Every AQM that is built in.
    pub const ALL: &[Self] =
        &[Self::DualPi2, Self::CurvyRed, Self::Pi2, Self::Codel, Self::Fifo, Self::FqCodel];

    /// Its name in a config.
    pub const fn name(self) -> &'static str {
        match self {
            Self::DualPi2 => "dualpi2",
            Self::CurvyRed => "curvy-red",
            Self::Pi2 => "pi2",
            Self::Codel => "codel",
            Self::Fifo => "fifo",
            Self::FqCodel => "fq-codel",
            Self::Custom | Self::CustomDualQ => "custom",
        }
    }

    /// Whether it is one of RFC 9332's DualQs.
    pub const fn is_dual(self) -> bool {
        matches!(self, Self::DualPi2 | Self::CurvyRed)
    }

    /// Whether it keeps L4S traffic apart. If not, every packet counts as Classic.
    pub const fn has_l4s(self) -> bool {
        matches!(self, Self::DualPi2 | Self::CurvyRed | Self::FqCodel | Self::CustomDualQ)
    }

    /// Whether it stands for [`QueueConfig::custom`].
    pub const fn is_custom(self) -> bool {
        matches!(self, Self::Custom | Self::CustomDualQ)
    }
}

/// The hosts that flow queues share a link among, before each host's flows share its part.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Hosts {
    /// All flows share alike.
    #[default]
    None,
    /// Those that send.
    Source,
    /// Those that receive.
    Destination,
}

impl Hosts {
    /// Every choice.
    pub const ALL: &[Self] = &[Self::None, Self::Source, Self::Destination];

    /// Its name in a config.
    pub const fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Source => "source",
            Self::Destination => "destination",
        }
    }
}

/// How the link is shared between the two queues (RFC 9332 §4.2.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheduler {
    /// Weighted round robin, by bytes.
    Wrr,
    /// Time-shifted FIFO: the older head packet goes first, with L's counted older by a shift.
    TsFifo,
}

impl Scheduler {
    /// Every scheduler.
    pub const ALL: &[Self] = &[Self::Wrr, Self::TsFifo];

    /// Its name in a config.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Wrr => "wrr",
            Self::TsFifo => "ts-fifo",
        }
    }
}

/// What gives once L's marking has saturated (RFC 9332 §4.2.3).
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Saturation {
    /// Packets of every codepoint are dropped alike.
    #[default]
    Drop,
    /// The probabilities rise no further, so the queue grows until its tail is dropped.
    Delay,
}

impl Saturation {
    /// Both policies.
    pub const ALL: &[Self] = &[Self::Drop, Self::Delay];

    /// Its name in a config.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Drop => "drop",
            Self::Delay => "delay",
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
    /// So many times the port's MTU.
    Mtus(u32),
}

impl Limit {
    /// `None` for a time on a port without a rate. A time gives at least so many MTU.
    fn bytes(self, rate: Option<Rate>, mtu: u32, least_mtus: u64) -> Option<u64> {
        match self {
            Self::Bytes(bytes) => Some(bytes),
            Self::Mtus(count) => Some(u64::from(count) * u64::from(mtu)),
            Self::Time(time) => Some(rate?.bytes_in(time).max(least_mtus * u64::from(mtu))),
        }
    }
}

/// A queue's settings. Where a field has a method of the same name, that derives its default.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct QueueConfig {
    /// The algorithm.
    pub aqm: Aqm,
    /// The AQM that [`Aqm::Custom`] and [`Aqm::CustomDualQ`] stand for.
    pub custom: Option<Plugin<dyn CustomAqm>>,
    /// Whether DualPI2 follows the figures of RFC 9332 Appendix A to the letter, faults and all.
    pub literal: bool,
    /// The scheduler.
    pub scheduler: Option<Scheduler>,
    /// The fraction of the bytes that WRR gives Classic while both queues hold packets: 0.1.
    pub classic_share: f64,
    /// How much longer than L's packets TS-FIFO lets Classic's wait: 50 ms.
    pub time_shift: Nanos,

    /// The buffer: 250 ms.
    pub limit: Limit,
    /// The cap on packets in it.
    pub limit_packets: Option<u32>,
    /// Whether each queue has such a buffer to itself (RFC 9332 A.1, Note b).
    pub separate_buffers: bool,
    /// With those, a size of its own for L's; see [`l_limit_bytes`](Self::l_limit_bytes).
    pub l_limit: Option<Limit>,

    /// The coupling factor: 2.
    pub k: f64,
    /// The Classic probability from which the queue is in overload.
    pub p_cmax: Option<f64>,
    /// What happens then.
    pub on_saturation: Saturation,
    /// Whether the base AQM drops and marks on arrival. L's ramp still acts on departure.
    pub drop_enqueue: bool,

    /// The delay target of PI2 or CoDel.
    pub target: Option<Nanos>,
    /// The longest round-trip time that PI2 is stable for: 100 ms.
    pub rtt_max: Nanos,
    /// PI2's update interval.
    pub tupdate: Option<Nanos>,
    /// Its integral gain, in Hz.
    pub alpha: Option<f64>,
    /// Its proportional gain, in Hz.
    pub beta: Option<f64>,
    /// CoDel's interval: 100 ms.
    pub interval: Nanos,
    /// The hosts that flow queues are fair among.
    pub hosts: Hosts,

    /// The smoothed delay at which Curvy RED's curve starts: 5 ms.
    pub min_th: Nanos,
    /// The further delay in which it reaches 1: 500 ms.
    pub curve_range: Nanos,
    /// U, the power of the curve for p': 1.
    pub curviness: u32,
    /// Each packet moves the smoothed delay by 2 to the minus this power of the difference: 5.
    pub smoothing: u32,

    /// Where the L queue's marking ramp starts: 800 µs.
    pub ramp_min: Nanos,
    /// The ramp's width: 400 µs. Zero gives a step.
    pub ramp_range: Nanos,
    /// The ramp starts no lower than the time of this many bytes: 0.
    pub ramp_floor: u64,
    /// The ramp spares a packet that found fewer than this many others in L: 1.
    pub ramp_min_packets: u32,
    /// Replaces the ramp with a step that marks a packet which leaves more than this many in L.
    pub step_packets: Option<u32>,
    /// Whether the ramp takes the time that L's backlog needs at the port's rate, in place of the
    /// departing packet's own delay (RFC 9332 A.1, Note a). An unshaped port ignores it.
    pub delay_behind_head: bool,
    /// Whether the ramp starts later by the link's [slot](crate::LinkConfig::slot), since a packet that
    /// waits for the next slot has not met congestion.
    pub slot_aware: bool,

    /// If false, ECT(1) is treated as Not-ECT (RFC 9331 §5.1), and CE as ECT(0).
    pub l4s: bool,
    /// If false, Classic packets are dropped where they would be marked.
    pub ecn: bool,
    /// Whether ECT(0) is taken for Scalable traffic too, as a data centre's DCTCP is.
    pub any_ect: bool,
    /// Whether CE stays in C if all the ECT packets of its flow have been ECT(0) (RFC 9331 §5.3).
    pub flow_aware_ce: bool,

    /// Whether L has queue protection (RFC 9957).
    pub qprot: bool,
    /// Its settings.
    pub protection: ProtectionConfig,
}

impl Default for QueueConfig {
    fn default() -> Self {
        Self {
            aqm: Aqm::default(),
            custom: None,
            literal: false,
            scheduler: None,
            classic_share: 0.1,
            time_shift: Nanos::from_millis(50),
            limit: Limit::Time(Nanos::from_millis(250)),
            limit_packets: None,
            separate_buffers: false,
            l_limit: None,
            k: 2.0,
            p_cmax: None,
            on_saturation: Saturation::default(),
            drop_enqueue: false,
            target: None,
            rtt_max: Nanos::from_millis(100),
            tupdate: None,
            alpha: None,
            beta: None,
            interval: Nanos::from_millis(100),
            hosts: Hosts::None,
            min_th: Nanos::from_millis(5),
            curve_range: Nanos::from_millis(500),
            curviness: 1,
            smoothing: 5,
            ramp_min: Nanos::from_micros(800),
            ramp_range: Nanos::from_micros(400),
            ramp_floor: 0,
            ramp_min_packets: 1,
            step_packets: None,
            delay_behind_head: false,
            slot_aware: false,
            l4s: true,
            ecn: true,
            any_ect: false,
            flow_aware_ce: false,
            qprot: false,
            protection: ProtectionConfig::default(),
        }
    }
}

impl QueueConfig {
    /// A DualQ with the same classifier and the same buffers, which never marks or drops until they are full.
    pub(crate) fn without_signals(&self) -> Self {
        let never = Nanos::from_secs(10);
        let Self { limit, limit_packets, l4s, ecn, any_ect, flow_aware_ce, .. } = *self;
        Self {
            limit,
            limit_packets,
            l4s,
            ecn,
            any_ect,
            flow_aware_ce,
            target: Some(never),
            beta: Some(0.0),
            ramp_min: never,
            ..Self::default()
        }
    }

    /// The name of its AQM in a config, be that built in or custom.
    pub fn aqm_name(&self) -> &'static str {
        self.plugin().map_or(self.aqm.name(), Plugin::name)
    }

    /// Its custom AQM, if that is in use.
    pub fn plugin(&self) -> Option<&Plugin<dyn CustomAqm>> {
        if self.aqm.is_custom() { self.custom.as_ref() } else { None }
    }

    pub(crate) fn is_literal(&self) -> bool {
        self.literal && self.aqm == Aqm::DualPi2
    }

    /// Turns on queue protection with DOCSIS's ramp (RFC 9957 §4.1): 2¹⁹ ns wide, up to 1 ms, and
    /// starting no lower than two frames of 2,000 bytes.
    pub fn protect_like_docsis(&mut self) {
        self.qprot = true;
        self.ramp_floor = 4000;
        self.ramp_range = Nanos(1 << 19);
        self.ramp_min = Nanos::from_millis(1) - self.ramp_range;
    }

    /// By default TS-FIFO for Curvy RED without queue protection, and else WRR.
    pub fn scheduler(&self) -> Scheduler {
        match self.scheduler {
            Some(scheduler) => scheduler,
            None if self.aqm == Aqm::CurvyRed && !self.qprot => Scheduler::TsFifo,
            None => Scheduler::Wrr,
        }
    }

    /// The buffer in bytes on a port of this rate and MTU, or `None` if only packets are capped.
    pub fn limit_bytes(&self, rate: Option<Rate>, mtu: u32) -> Option<u64> {
        // With less, a packet could never leave 2 MTU behind it, and the AQM would never act.
        self.limit.bytes(rate, mtu, 4)
    }

    /// The same for L. A time gives it at least 20 MTU, as in DOCSIS, so that a first window fits.
    pub fn l_limit_bytes(&self, rate: Option<Rate>, mtu: u32) -> Option<u64> {
        match self.l_limit {
            Some(limit) if self.separate_buffers => limit.bytes(rate, mtu, 20),
            _ => self.limit_bytes(rate, mtu),
        }
    }

    /// By default, the 1,500-byte packets that fill the buffer, kept within 10,000 to 262,144.
    pub fn limit_packets(&self, rate: Option<Rate>) -> u32 {
        let packets = match self.limit {
            Limit::Mtus(count) => count.into(),
            _ => self.limit_bytes(rate, 0).unwrap_or(0) / 1500,
        };
        self.limit_packets.unwrap_or(packets.clamp(10_000, 262_144) as u32)
    }

    /// By default min(1/k², 1), where L's coupled marking saturates. For a single queue, 0.25.
    pub fn p_cmax(&self) -> f64 {
        match self.p_cmax {
            Some(p_cmax) => p_cmax,
            None if self.aqm.is_dual() => (1.0 / (self.k * self.k)).min(1.0),
            None => 0.25,
        }
    }

    /// The p' at which p_C reaches p_Cmax.
    pub(super) fn overload_base(&self) -> Probability {
        Probability::from_f64(self.p_cmax().sqrt())
    }

    /// By default 5 ms for CoDel, and else 15 ms.
    pub fn target(&self) -> Nanos {
        let millis = if matches!(self.aqm, Aqm::Codel | Aqm::FqCodel) { 5 } else { 15 };
        self.target.unwrap_or(Nanos::from_millis(millis))
    }

    /// By default min(`target`, `rtt_max`/3).
    pub fn tupdate(&self) -> Nanos {
        self.tupdate.unwrap_or(self.target().min(Nanos(self.rtt_max.0 / 3)))
    }

    /// By default 0.1 × `tupdate` / `rtt_max`².
    pub fn alpha(&self) -> f64 {
        self.alpha.unwrap_or(1e8 * self.tupdate().0 as f64 / (self.rtt_max.0 as f64).powi(2))
    }

    /// By default 0.3 / `rtt_max`.
    pub fn beta(&self) -> f64 {
        self.beta.unwrap_or(3e8 / self.rtt_max.0 as f64)
    }

    /// The delays at which the ramp starts and ends on a port of this rate and MTU.
    /// A step in packets counts as the time of so many full ones.
    pub fn ramp(&self, rate: Option<Rate>, mtu: u32) -> (Nanos, Nanos) {
        self.ramp_shape(rate, mtu).ends_at(rate)
    }

    /// That ramp at any rate, given whether the port has a `rate` at all.
    pub(super) fn ramp_shape(&self, rate: Option<Rate>, mtu: u32) -> RampShape {
        let mut shape = RampShape {
            start: self.ramp_min,
            range: self.ramp_range,
            floor: self.ramp_floor,
            slot: Nanos::ZERO,
        };
        if let Some(packets) = self.step_packets
            && rate.is_some()
            && self.aqm != Aqm::FqCodel
        {
            shape =
                RampShape { floor: u64::from(packets) * u64::from(mtu), ..RampShape::default() };
        }
        shape
    }

    /// The ramp that queue protection scores by: L's own, but from no less than two full frames
    /// (RFC 9957's FLOOR). Below that, even a smooth flow would score on a slow link.
    pub fn protection_ramp(&self, rate: Option<Rate>, mtu: u32) -> (Nanos, Nanos) {
        RampShape { floor: self.protection_floor(mtu), ..self.ramp_shape(rate, mtu) }.ends_at(rate)
    }

    /// How much later both ramps start on `link`.
    pub(super) fn slot_allowance(&self, link: &LinkParams) -> Nanos {
        if self.slot_aware { link.slot } else { Nanos::ZERO }
    }

    /// The bytes in L below which queue protection scores nothing, at any rate.
    pub(super) fn protection_floor(&self, mtu: u32) -> u64 {
        // With Ethernet's header, FCS, preamble and gap, and one byte more, so that two are spared.
        let two_frames = 2 * (u64::from(mtu) + 38) + 1;
        let ramp_floor = match self.step_packets {
            Some(packets) => u64::from(packets) * u64::from(mtu),
            None => self.ramp_floor,
        };
        two_frames.max(ramp_floor)
    }

    pub(crate) fn is_protected(&self) -> bool {
        self.qprot && self.aqm.is_dual()
    }

    /// The number of its buffers, each of which may hold `limit_packets`.
    pub fn buffers(&self) -> u64 {
        if self.separate_buffers && (self.aqm.is_dual() || self.aqm == Aqm::CustomDualQ) {
            2
        } else {
            1
        }
    }
}
