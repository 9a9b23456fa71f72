//! The policy of queue protection: `qprotect()` of RFC 9957 §4.2.1. The mechanism is in `buckets`.

pub(crate) mod buckets;
pub(crate) mod config;

use self::buckets::{Bucket, Buckets};
use self::config::ProtectionConfig;
use super::backlog::Backlog;
use super::ramp::{ByteTime, Ramp};
use crate::base::hash::Hasher;
use crate::base::units::{Nanos, Probability};
use crate::leaf::ring::Class;
use crate::plane::config::PortConfig;
use crate::stats::qprot::QprotCounters;
use crate::wire::flow::FlowKey;
use crate::wire::meta::PacketMeta;

/// The table of redirected flows has this many slots for each bucket.
const OFFENDERS_PER_BUCKET: usize = 8;

#[derive(Debug)]
pub(crate) struct ProtectionParams {
    config: ProtectionConfig,
    hasher: Hasher,
    ramp: Ramp,
    link: Option<ByteTime>,
    aging: ByteTime,
    critical_delay: Nanos,
    critical_product: u128,
}

impl ProtectionParams {
    pub(crate) fn new(port: &PortConfig, hasher: Hasher) -> Self {
        let (config, ramp) =
            (port.queue.protection.clone(), port.queue.protection_ramp(port.rate, port.mtu));
        let critical_delay = config.critical_delay.unwrap_or(ramp.1);
        Self {
            hasher,
            ramp: Ramp::new(ramp),
            link: port.rate.map(ByteTime::new),
            aging: ByteTime::new(config.aging),
            critical_delay,
            critical_product: u128::from(critical_delay.0) * u128::from(config.critical_score.0),
            config,
        }
    }

    /// What the layout of the buckets depends on.
    pub(crate) fn shape(&self) -> (u32, u32, bool) {
        (self.config.buckets, self.config.attempts, self.config.redirect)
    }

    /// The delay that an arrival finds in L once `more` bytes have joined it.
    #[inline(always)]
    pub(crate) fn delay(&self, now: Nanos, lanes: &impl Backlog, more: u64) -> Nanos {
        match self.link {
            Some(link) => link.of(lanes.bytes(Class::L) + more),
            None => now - lanes.head_arrival(Class::L).unwrap_or(now),
        }
    }

    /// At such a delay no score grows and nothing is sanctioned, so a packet's flow does not matter.
    #[inline(always)]
    pub(crate) fn is_harmless(&self, delay: Nanos) -> bool {
        self.ramp.is_below(delay) && delay <= self.critical_delay
    }

    #[inline(always)]
    fn deserves_sanction(&self, delay: Nanos, score: Nanos) -> bool {
        let does_harm = delay > self.critical_delay
            && u128::from(delay.0) * u128::from(score.0) > self.critical_product;
        does_harm || score >= self.config.max_score
    }
}

#[derive(Debug)]
pub(crate) struct Protection {
    buckets: Buckets,
    dregs: Bucket,
    /// The flows that are redirected as a whole, each until it has been idle for long enough.
    offenders: Buckets,
    last_offender_expires: Nanos,
    last_score_expires: Nanos,
}

impl Protection {
    pub(crate) fn new(params: &ProtectionParams) -> Self {
        let count = params.config.buckets as usize;
        let offenders =
            if params.config.redirect { (count * OFFENDERS_PER_BUCKET).min(1 << 16) } else { 0 };
        Self {
            buckets: Buckets::new(count),
            dregs: Bucket::default(),
            offenders: Buckets::new(offenders),
            last_offender_expires: Nanos::ZERO,
            last_score_expires: Nanos::ZERO,
        }
    }

    /// The memory that it takes.
    pub(crate) fn bytes(&self) -> usize {
        size_of::<Self>() + self.buckets.bytes() + self.offenders.bytes()
    }

    /// From then on it remembers no flow.
    pub(crate) fn busy_until(&self) -> Nanos {
        self.last_score_expires.max(self.last_offender_expires)
    }

    pub(crate) fn clear(&mut self) {
        self.buckets.clear();
        self.offenders.clear();
        (self.dregs, self.last_score_expires, self.last_offender_expires) = Default::default();
    }

    /// Whether it has nothing to say about any packet that finds at most `delay` in L.
    #[inline(always)]
    pub(crate) fn is_idle(&self, params: &ProtectionParams, now: Nanos, delay: Nanos) -> bool {
        params.is_harmless(delay) && self.last_offender_expires <= now
    }

    /// Whether a packet that is bound for L, and finds `delay` there, must go to C.
    #[inline(always)]
    pub(crate) fn sanctions(
        &mut self,
        params: &ProtectionParams,
        board: &mut QprotCounters,
        now: Nanos,
        delay: Nanos,
        frame: &[u8],
        meta: PacketMeta,
    ) -> bool {
        if self.is_idle(params, now, delay) {
            return false;
        }
        let config = &params.config;
        // All frames that are not IP count as one flow.
        let flow = FlowKey::at(frame, meta.ip_offset());
        let hash = flow.map_or(u64::MAX, |flow| flow.hash(params.hasher));
        let forgiven_at = now + config.redirect_idle;
        if now < self.last_offender_expires
            && self.offenders.renew(now, hash, config.attempts, forgiven_at)
        {
            self.last_offender_expires = self.last_offender_expires.max(forgiven_at);
            board.note(now, hash, flow, Nanos::ZERO, true);
            return true;
        }
        if params.is_harmless(delay) {
            return false;
        }

        let cost = u128::from(params.aging.of(meta.size().into()).0)
            * u128::from(params.ramp.probability(delay).raw());
        let own = self.buckets.pick(now, hash, config.attempts);
        let in_dregs = own.is_none();
        let bucket = own.unwrap_or(&mut self.dregs);
        let score = bucket.fill(now, Nanos((cost >> Probability::BITS) as u64), config.max_score);
        self.last_score_expires = self.last_score_expires.max(now + score);
        let is_sanctioned = params.deserves_sanction(delay, score);
        board.totals.scored += 1;
        board.totals.dregs += u64::from(in_dregs);
        // The score of the dregs may be other flows' doing, so it neither names nor redirects one.
        board.note(now, hash, flow.filter(|_| !in_dregs), score, is_sanctioned);

        if config.redirect
            && is_sanctioned
            && !in_dregs
            && score >= config.redirect_score
            && let Some(offender) = self.offenders.pick(now, hash, config.attempts)
        {
            offender.fill(now, config.redirect_idle, config.redirect_idle);
            self.last_offender_expires = self.last_offender_expires.max(forgiven_at);
            bucket.free();
            board.totals.redirected_flows += 1;
        }
        is_sanctioned
    }
}
