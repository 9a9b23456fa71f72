//! Carries out a rule's action: all of it but the choice of queue.

use super::Action;
use crate::base::{DropReason, Packet, PortId, PortSet};
use crate::wire::layout::{ethernet, vlan};
use crate::wire::{LinkLayer, set_dscp};

/// Where the tables so far have sent a packet. A later choice of port replaces an earlier one.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct ActionSet {
    pub(super) mirrors: PortSet,
    pub(super) forward: Option<PortId>,
    pub(super) dropped: Option<DropReason>,
}

impl ActionSet {
    /// Adds `action` to the set, and makes its changes to the frame at once.
    #[inline(never)]
    pub(super) fn apply(&mut self, action: &Action, packet: &mut impl Packet) {
        for &port in &action.mirror {
            self.mirrors.insert(PortId(port as u8));
        }
        if let Some(port) = action.forward {
            self.forward = Some(PortId(port as u8));
        }
        if action.drop {
            self.dropped = Some(DropReason::Rule);
        }
        if action.edits_frame()
            && let Err(reason) = edit_frame(action, packet)
        {
            // The frame is unfit to send, even as a copy.
            self.dropped = Some(reason);
            self.mirrors = PortSet::default();
        }
    }
}

/// Sets the DSCP, pops a VLAN tag and pushes one. It fails if the buffer cannot be resized.
fn edit_frame(action: &Action, packet: &mut impl Packet) -> Result<(), DropReason> {
    const ADDRESSES: usize = ethernet::ETHERTYPE;
    let link = LinkLayer::of(packet);
    if let Some(dscp) = action.set_dscp {
        set_dscp(packet.bytes_mut(), &link, dscp);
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
