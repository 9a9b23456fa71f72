//! A trunk: one rate above several ports, which share a device.
//!
//! The rate is a [`SharedRate`], so the ports may be on any workers. No packet is taken from a port's
//! queues before that rate is free, so the backlog stays in front of the AQMs.
//!
//! Ports that want more than there is get equal bytes. Each may start as far ahead of the rate as it has
//! fallen behind the port that has sent most, so the one that has sent least is the first to find the rate
//! free. The workers of one port divide its part in the same way.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::PortConfig;
use crate::base::{LinkParams, Nanos, Rate};
use crate::shaper::{RateShare, Sent, ShapingRate, SharedRate, Start};
use crate::wire::layout::vlan;

/// The VLAN tag that the device's frames have, and the ports' do not.
const TAG: u32 = vlan::LEN as u32;
/// Without its FCS.
const SHORTEST_FRAME: u32 = 60;
/// Ethernet's FCS, preamble and gap.
const ON_WIRE: u32 = 24;
/// An Ethernet header with two tags of the port's own.
const LONGEST_HEADER: u32 = 22;

/// A port's place on a device that it may share with others, each in a VLAN of its own.
///
/// The data plane sees the frames without that VLAN's tag. Its caller takes the tag off and puts it on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct TrunkConfig {
    /// Ports with the same number share a device.
    pub device: usize,
    /// What they may send together, counted as Ethernet with the tag. It is the same for each of them.
    /// `None` is no limit.
    pub rate: Option<Rate>,
}

impl TrunkConfig {
    /// With no limit.
    pub fn new(device: usize) -> Self {
        Self { device, rate: None }
    }
}

/// What all ports of a trunk share.
#[derive(Debug)]
pub(crate) struct Trunk {
    rate: SharedRate,
    /// The highest [`TrunkPort::sent`].
    most_sent: AtomicU64,
}

impl Trunk {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self { rate: SharedRate::new(), most_sent: AtomicU64::new(0) })
    }
}

/// What the workers of one port share.
#[derive(Debug)]
#[repr(align(64))]
pub(crate) struct TrunkPort {
    trunk: Arc<Trunk>,
    /// The bytes that it has sent, and those that it has been too idle to claim.
    sent: AtomicU64,
    /// The highest [`TrunkShare::sent`].
    most_sent: AtomicU64,
}

impl TrunkPort {
    pub(crate) fn new(trunk: &Arc<Trunk>) -> Arc<Self> {
        let [sent, most_sent] = [0, 0].map(AtomicU64::new);
        Arc::new(Self { trunk: Arc::clone(trunk), sent, most_sent })
    }
}

/// The constants of a trunk that has a rate.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct TrunkParams {
    rate: ShapingRate,
    /// The most bytes by which a port counts as behind. A worker counts as behind by half as many.
    most_behind: u64,
    longest_frame: u64,
}

impl TrunkParams {
    pub(super) fn new(port: &PortConfig) -> Option<Self> {
        let rate = port.trunk?.rate;
        let link = LinkParams { rate, mtu: port.mtu, ..LinkParams::default() };
        let rate = ShapingRate::new(&LinkParams { catch_up: port.catch_up, ..link });
        let longest_frame = size_on_trunk(port.mtu + LONGEST_HEADER);
        // With less than two frames, a port of long ones would overtake the others for good. With the port's
        // own catch-up, one port could hold the others up for as long as it liked.
        let most_behind = rate.bytes_in(link.catch_up())?.max(2 * longest_frame);
        Some(Self { rate, most_behind, longest_frame })
    }
}

/// The bytes that a port's frame of this length takes on the device's link.
#[inline(always)]
pub(super) fn size_on_trunk(frame_len: u32) -> u64 {
    ((frame_len + TAG).max(SHORTEST_FRAME) + ON_WIRE).into()
}

/// One worker's account with the trunk, for one port.
#[derive(Debug)]
pub(super) struct TrunkShare {
    port: Arc<TrunkPort>,
    /// `None` while the trunk has no rate.
    params: Option<TrunkParams>,
    share: RateShare,
    /// As the port's `sent`, for this worker.
    sent: u64,
    /// Until then the worker had no packets for the port. An idle trunk earns no credit.
    idle_until: Nanos,
    /// The mean size of the packets that it sent last.
    usual_size: u64,
    /// Whether the trunk has ended or refused a burst since the port last ran out of packets or of its own rate.
    is_held: bool,
}

/// What the trunk allows in one burst.
pub(super) struct TrunkBurst {
    params: TrunkParams,
    /// A packet may start while fewer bytes than this have gone before it.
    allowed: u64,
    sent: u64,
    /// Whether the port has been waiting for the trunk, so that its own rate has lost time by no fault of the worker.
    pub(super) follows_wait: bool,
    /// Whether the port had fewer packets to send than it was asked for.
    pub(super) has_run_out: bool,
}

impl TrunkShare {
    pub(super) fn new(port: &Arc<TrunkPort>, params: Option<TrunkParams>) -> Self {
        Self {
            port: Arc::clone(port),
            params,
            share: RateShare::default(),
            sent: 0,
            idle_until: Nanos::ZERO,
            usual_size: u64::MAX,
            is_held: false,
        }
    }

    pub(super) fn reconfigure(&mut self, now: Nanos, params: Option<TrunkParams>) {
        if params != self.params {
            let frame_time = params.map_or(Nanos::ZERO, |params| params.rate.frame_time());
            self.port.trunk.rate.free_by(now + frame_time);
        }
        self.params = params;
    }

    pub(super) fn has_rate(&self) -> bool {
        self.params.is_some()
    }

    pub(super) fn is_held(&self) -> bool {
        self.is_held && self.has_rate()
    }

    #[inline(always)]
    pub(super) fn on_idle_until(&mut self, time: Nanos) {
        self.idle_until = time;
        self.is_held = false;
    }

    /// How long before the rate is free this worker may start.
    fn lead(&self, params: &TrunkParams) -> Nanos {
        let port = &self.port;
        let of_port = port.trunk.most_sent.load(Relaxed).saturating_sub(port.sent.load(Relaxed));
        let of_worker = port.most_sent.load(Relaxed).saturating_sub(self.sent);
        let bytes = of_port.min(params.most_behind) + of_worker.min(params.most_behind / 2);
        params.rate.time_for(bytes)
    }

    /// When it may next send, unless another port does first.
    pub(super) fn opens_at(&self) -> Nanos {
        self.params
            .map_or(Nanos::ZERO, |params| self.port.trunk.rate.free_at() - self.lead(&params))
    }

    /// `None` if it is too soon, or if the trunk has no rate.
    pub(super) fn start_burst(&mut self, now: Nanos) -> Option<TrunkBurst> {
        let params = self.params?;
        let follows_wait = std::mem::replace(&mut self.is_held, true);
        self.share.refresh(&self.port.trunk.rate);
        let start = Start::Early(self.lead(&params));
        let budget =
            self.share.start_burst(params.rate, now, self.idle_until, start, usize::MAX)?;
        Some(TrunkBurst {
            params,
            allowed: budget.bytes(),
            sent: 0,
            follows_wait,
            has_run_out: false,
        })
    }

    /// The packets to ask the queues for, which is 0 once the `burst` is used up.
    ///
    /// They count in packets, whose sizes are not known before they come. So this is a guess, and if it is
    /// wrong the burst runs over by at most half of the catch-up. That is charged like the rest.
    pub(super) fn packets_for(&self, burst: &TrunkBurst) -> usize {
        let left = burst.allowed.saturating_sub(burst.sent);
        let most = (left + burst.params.most_behind / 2) / burst.params.longest_frame;
        left.div_ceil(self.usual_size).min(most) as usize
    }

    pub(super) fn on_sent(&mut self, burst: &mut TrunkBurst, sent: Sent) {
        burst.sent += sent.bytes;
        self.usual_size = sent.bytes.checked_div(sent.packets as u64).unwrap_or(self.usual_size);
    }

    /// Charges the trunk for a `burst` at `now`. Returns the time that it came too late to make up.
    pub(super) fn end_burst(&mut self, burst: &TrunkBurst, now: Nanos) -> Nanos {
        let TrunkBurst { params, allowed, sent, follows_wait, has_run_out } = *burst;
        self.is_held = !has_run_out && (follows_wait || sent >= allowed);
        if sent == 0 {
            return Nanos::ZERO;
        }
        let port = &*self.port;
        let least_of_worker = port.most_sent.load(Relaxed).saturating_sub(params.most_behind / 2);
        self.sent = self.sent.max(least_of_worker) + sent;
        port.most_sent.fetch_max(self.sent, Relaxed);

        let least_of_port = port.trunk.most_sent.load(Relaxed).saturating_sub(params.most_behind);
        port.sent.fetch_max(least_of_port, Relaxed);
        let of_port = port.sent.fetch_add(sent, Relaxed) + sent;
        port.trunk.most_sent.fetch_max(of_port, Relaxed);

        self.share.on_sent(sent);
        self.share.pay(&port.trunk.rate, params.rate, now, self.idle_until)
    }
}
