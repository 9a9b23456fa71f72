//! What happens to a packet at its port before it reaches a leaf.

use super::PortConfig;
use crate::aqm::{CeOrigins, QueueConfig};
use crate::base::{DropReason, Hasher, Nanos, Packet};
use crate::stats::PortCounters;
use crate::wire::{FlowKey, PacketMeta, layout};

#[derive(Debug)]
pub(super) struct Admission {
    pub(super) max_frame: u32,
    tag_is_free: bool,
    /// Only with `flow_aware_ce`.
    ce_origins: Option<CeOrigins>,
    hasher: Hasher,
}

impl Admission {
    /// For one `queue` of `port`.
    pub(super) fn new(port: &PortConfig, queue: &QueueConfig, hasher: Hasher) -> Self {
        Self {
            max_frame: port.max_frame,
            tag_is_free: port.tag_is_free,
            ce_origins: queue.flow_aware_ce.then(CeOrigins::new),
            hasher,
        }
    }

    /// Takes the settings of `new`, and keeps what it has learned of flows.
    pub(super) fn reconfigure(&mut self, new: &mut Self) {
        self.max_frame = new.max_frame;
        self.tag_is_free = new.tag_is_free;
        if self.ce_origins.is_some() != new.ce_origins.is_some() {
            std::mem::swap(&mut self.ce_origins, &mut new.ce_origins);
        }
    }

    /// Takes one packet through both steps below, and returns how it is to be queued.
    #[inline(always)]
    pub(super) fn admit(
        &mut self,
        counters: &mut PortCounters,
        now: Nanos,
        packet: &impl Packet,
        meta: PacketMeta,
    ) -> Result<PacketMeta, DropReason> {
        let meta = self.resolve_ce(now, packet, meta);
        self.check_length(counters, now, packet, meta)?;
        Ok(meta)
    }

    #[inline(always)]
    pub(super) fn is_flow_aware(&self) -> bool {
        self.ce_origins.is_some()
    }

    /// With `flow_aware_ce`, has a CE packet treated as the codepoint that its flow sends.
    #[inline(always)]
    pub(super) fn resolve_ce(
        &mut self,
        now: Nanos,
        packet: &impl Packet,
        meta: PacketMeta,
    ) -> PacketMeta {
        if self.is_flow_aware() { self.with_flows_ecn(now, packet.bytes(), meta) } else { meta }
    }

    #[inline(never)]
    fn with_flows_ecn(&mut self, now: Nanos, frame: &[u8], meta: PacketMeta) -> PacketMeta {
        let Some(origins) = &mut self.ce_origins else { return meta };
        let Some(flow) = FlowKey::of_frame(frame, meta) else { return meta };
        meta.with_ecn(origins.observe(now, flow.hash(self.hasher), meta.ecn()))
    }

    /// Refuses a frame that is too long for the port, and counts it.
    #[inline(always)]
    pub(super) fn check_length(
        &self,
        counters: &mut PortCounters,
        now: Nanos,
        packet: &impl Packet,
        meta: PacketMeta,
    ) -> Result<(), DropReason> {
        if meta.size() <= self.max_frame || self.fits_but_for_tag(packet, meta.size()) {
            return Ok(());
        }
        counters.drops[DropReason::Oversize] += 1;
        counters.taps.on_refusal(now, packet, DropReason::Oversize, None);
        Err(DropReason::Oversize)
    }

    #[cold]
    fn fits_but_for_tag(&self, packet: &impl Packet, len: u32) -> bool {
        let first_type = layout::be16(packet.bytes(), layout::ethernet::ETHERTYPE);
        self.tag_is_free
            && first_type == Some(layout::ethertype::DOT1Q)
            && len <= self.max_frame + layout::vlan::LEN as u32
    }
}
