//! The actions that change a frame: VLAN pop and push, and setting the DSCP.

use super::rule::Action;
use crate::base::packet::Packet;
use crate::wire::link::{ADDRESSES, Link};
use crate::wire::marking::{set_traffic_class, traffic_class};

const TAG: usize = 4;

/// Returns false if the buffer could not be resized, which leaves the frame unfit to send.
#[must_use]
pub(crate) fn edit(action: &Action, packet: &mut impl Packet) -> bool {
    let link = Link::of(packet);
    if let (Some(dscp), Some((at, _))) = (action.set_dscp, link.ip)
        && let Some(header) =
            packet.bytes_mut().get_mut(at.into()..).and_then(<[u8]>::first_chunk_mut)
    {
        set_traffic_class(header, dscp << 2 | traffic_class(header) & 3);
    }

    // A runt has no place for a tag.
    let Some(addresses) = packet.bytes().first_chunk::<ADDRESSES>().copied() else { return true };
    let resized = match (action.pop_vlan && link.tags > 0, action.push_vlan) {
        (false, None) => return true,
        (true, None) => packet.shrink_front(TAG),
        (false, Some(_)) => packet.grow_front(TAG),
        (true, Some(_)) => true,
    };
    let front =
        addresses.into_iter().chain(action.push_vlan.into_iter().flat_map(|tag| tag.to_wire()));
    packet.bytes_mut().iter_mut().zip(front).for_each(|(byte, new)| *byte = new);
    resized
}
