//! An action with its names looked up, and how it is carried out.

use super::Action;
use super::names::{ClassName, MeterId, Names};
use crate::base::{ConfigError, DropReason, Packet, PortId, PortSet};
use crate::wire::layout::{ethernet, vlan};
use crate::wire::{DelayId, LinkLayer, QueueOverride, VlanTag, rewrite_traffic_class};

/// What an action does to the frame itself.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
struct FrameEdits {
    set_dscp: Option<u8>,
    pop_vlan: bool,
    push_vlan: Option<VlanTag>,
}

/// The default does nothing.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(super) struct CompiledAction {
    pub(super) queue: QueueOverride,
    pub(super) meter: Option<MeterId>,
    mirrors: PortSet,
    forward: Option<PortId>,
    dropped: Option<DropReason>,
    /// In these two, `Some(None)` undoes an earlier choice.
    delay: Option<Option<DelayId>>,
    class: Option<Option<ClassName>>,
    edits: Option<FrameEdits>,
}

impl CompiledAction {
    /// `action` must be valid for the ports of `names`.
    pub(super) fn new(action: &Action, names: &Names) -> Result<Self, ConfigError> {
        let mut mirrors = PortSet::default();
        for &port in &action.mirror {
            mirrors.insert(PortId(port as u8));
        }
        let &Action { set_dscp, pop_vlan, push_vlan, .. } = action;
        let edits = FrameEdits { set_dscp, pop_vlan, push_vlan };
        Ok(Self {
            queue: QueueOverride::new(action.queue),
            meter: action.meter.as_deref().map(|name| names.meter(name)).transpose()?,
            mirrors,
            forward: action.forward.map(|port| PortId(port as u8)),
            dropped: action.drop.then_some(DropReason::Rule),
            delay: action.delay.map(|delay| names.delay(delay)).transpose()?,
            class: action.class.as_deref().map(|name| names.class(name)).transpose()?,
            edits: (edits != FrameEdits::default()).then_some(edits),
        })
    }

    /// The same, with any drop counted under `reason`.
    pub(super) fn dropping_as(self, reason: DropReason) -> Self {
        Self { dropped: self.dropped.and(Some(reason)), ..self }
    }

    /// Whether it does more than choose a queue.
    pub(super) fn does_more(&self) -> bool {
        *self != Self { queue: self.queue, ..Self::default() }
    }

    #[inline(always)]
    pub(super) fn edits_frame(&self) -> bool {
        self.edits.is_some()
    }
}

/// Where the tables so far have sent a packet. A later choice of port, delay or class replaces an earlier one.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct ActionSet {
    pub(super) mirrors: PortSet,
    pub(super) forward: Option<PortId>,
    pub(super) dropped: Option<DropReason>,
    pub(super) delay: Option<DelayId>,
    pub(super) class: Option<ClassName>,
}

impl ActionSet {
    /// Adds all of `action` but its queue and its meter, and makes its changes to the frame at once.
    #[inline(always)]
    pub(super) fn apply(&mut self, action: &CompiledAction, packet: &mut impl Packet) {
        self.mirrors = self.mirrors.union(action.mirrors);
        self.forward = action.forward.or(self.forward);
        self.dropped = action.dropped.or(self.dropped);
        self.delay = action.delay.unwrap_or(self.delay);
        self.class = action.class.unwrap_or(self.class);
        if let Some(edits) = &action.edits
            && let Err(reason) = edit_frame(edits, packet)
        {
            // The frame is unfit to send, even as a copy.
            self.dropped = Some(reason);
            self.mirrors = PortSet::default();
        }
    }
}

/// Sets the DSCP, pops a VLAN tag and pushes one. It fails if the buffer cannot be resized.
#[inline(never)]
fn edit_frame(action: &FrameEdits, packet: &mut impl Packet) -> Result<(), DropReason> {
    const ADDRESSES: usize = ethernet::ETHERTYPE;
    let link = LinkLayer::of(packet);
    if let Some(dscp) = action.set_dscp {
        rewrite_traffic_class(packet, |_, ecn| (dscp, ecn));
    }

    // A runt has no place for a tag.
    let Some(&addresses) = packet.bytes().first_chunk::<ADDRESSES>() else { return Ok(()) };
    let pops = action.pop_vlan && link.tags > 0;
    let pushes = action.push_vlan.is_some();
    let is_resized = match (pops, pushes) {
        (false, false) => return Ok(()),
        (true, false) => packet.shrink_front(vlan::LEN),
        (false, true) => packet.grow_front(vlan::LEN),
        (true, true) => true,
    };
    if !is_resized {
        return Err(DropReason::NoBuffer);
    }

    // The frame now starts elsewhere, so the addresses move there.
    let (front, rest) = packet.bytes_mut().split_first_chunk_mut().ok_or(DropReason::NoBuffer)?;
    *front = addresses;
    if let Some(tag) = action.push_vlan {
        *rest.first_chunk_mut().ok_or(DropReason::NoBuffer)? = tag.to_bytes();
    }
    Ok(())
}
