//! From the start of a frame to its outermost IP header: VLAN tags, PPPoE and MPLS.

use super::ip::{Family, Ip};
use super::{array, be16, be32};
use crate::base::packet::Packet;

pub(crate) const MAX_TAGS: u8 = 3;
const MAX_LABELS: usize = 16;
/// The two addresses, which a tag follows.
pub(crate) const ADDRESSES: usize = 12;

pub(crate) const IPV4: u16 = 0x0800;
pub(crate) const IPV6: u16 = 0x86dd;
pub(crate) const PPPOE: u16 = 0x8864;
pub(crate) const MPLS: [u16; 2] = [0x8847, 0x8848];
pub(crate) const TAGS: [u16; 3] = [0x8100, 0x88a8, 0x9100];

#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Link {
    pub(crate) tags: u8,
    /// The type after the tags, unless the frame ends first.
    pub(crate) ethertype: Option<u16>,
    /// The offset of an IP header whose fixed part is whole.
    pub(crate) ip: Option<(u8, Family)>,
}

impl Link {
    #[inline(always)]
    pub(crate) fn of(packet: &impl Packet) -> Self {
        Self::parse(packet.bytes(), packet.wire_len() as usize)
    }

    /// `wire_len` is the length that `frame` had before any snap length cut it.
    #[inline(always)]
    pub(crate) fn parse(frame: &[u8], wire_len: usize) -> Self {
        if plain_ipv4::<34>(frame).is_some() {
            return Self { tags: 0, ethertype: Some(IPV4), ip: Some((14, Family::V4)) };
        }
        Self::walk(frame, wire_len)
    }

    #[inline]
    pub(crate) fn walk(frame: &[u8], wire_len: usize) -> Self {
        let (mut tags, mut at) = (0, ADDRESSES);
        while tags < MAX_TAGS
            && be32(frame, at).is_some_and(|tag| TAGS.contains(&((tag >> 16) as u16)))
        {
            (tags, at) = (tags + 1, at + 4);
        }
        let ethertype = be16(frame, at);
        let ip = ethertype.and_then(|ethertype| find_ip(frame, at + 2, ethertype, wire_len));
        Self { tags, ethertype, ip: ip.map(|(at, family)| (at as u8, family)) }
    }

    #[inline(always)]
    pub(crate) fn ip<'a>(&self, frame: &'a [u8]) -> Option<Ip<'a>> {
        let (at, family) = self.ip?;
        Some(Ip { bytes: frame.get(at.into()..)?, family })
    }

    /// The tag's type and its control information, counting from the outermost.
    #[inline(always)]
    pub(crate) fn tag(&self, frame: &[u8], index: u8) -> Option<(u16, u16)> {
        let at = ADDRESSES + 4 * usize::from(index);
        (index < self.tags).then(|| be16(frame, at).zip(be16(frame, at + 2))).flatten()
    }
}

/// The first `N` bytes of the usual frame, which shows in one word: untagged IPv4 without options.
#[inline(always)]
pub(crate) fn plain_ipv4<const N: usize>(frame: &[u8]) -> Option<&[u8; N]> {
    let word = |head: &[u8; N]| array(head, 12).map_or(0, u32::from_le_bytes);
    frame.first_chunk().filter(|head| word(head) & 0xff_ffff == 0x45_0008)
}

/// The destination and the source address, each in the low 48 bits.
#[inline(always)]
pub(crate) fn macs(frame: &[u8]) -> Option<[u64; 2]> {
    let word = |at| array(frame, at).map(u64::from_be_bytes);
    Some([word(0)? >> 16, word(6)? >> 16])
}

/// The IP header in the payload of type `ethertype` that starts at `at`.
pub(crate) fn find_ip(
    frame: &[u8],
    at: usize,
    ethertype: u16,
    wire_len: usize,
) -> Option<(usize, Family)> {
    let (at, family) = match ethertype {
        IPV4 => (at, Family::V4),
        IPV6 => (at, Family::V6),
        // RFC 2516: version and type, a code of 0, the session and a length; then PPP's protocol,
        // which may be compressed to one byte.
        PPPOE => match array(frame, at)? {
            [0x11, 0, _, _, _, _, 0, 0x21] => (at + 8, Family::V4),
            [0x11, 0, _, _, _, _, 0, 0x57] => (at + 8, Family::V6),
            [0x11, 0, _, _, _, _, 0x21, _] => (at + 7, Family::V4),
            [0x11, 0, _, _, _, _, 0x57, _] => (at + 7, Family::V6),
            _ => return None,
        },
        _ if MPLS.contains(&ethertype) => {
            let is_bottom =
                |label: &usize| be32(frame, *label).is_some_and(|entry| entry & 0x100 != 0);
            let at = (at..).step_by(4).take(MAX_LABELS).find(is_bottom)? + 4;
            let ip = Ip::guess(frame.get(at..)?)?;
            return proves_to_be_ip(ip, wire_len.saturating_sub(at)).then_some((at, ip.family));
        }
        _ => return None,
    };
    Ip::new(frame.get(at..)?, family).map(|_| (at, family))
}

/// MPLS does not say what it carries, and a pseudowire's MAC address may start with 4 or 6.
/// Marking that would corrupt it, so the first nibble is not enough. `room` is the payload's length.
fn proves_to_be_ip(ip: Ip<'_>, room: usize) -> bool {
    match ip.family {
        Family::V4 => (ip.header_len()..=room).contains(&ip.total_len()) && ip.has_valid_checksum(),
        // With no checksum to go by, the length must be exact but for Ethernet's padding,
        // and the source a global, unique local or link-local address.
        Family::V6 => {
            (ip.total_len() == room || (ip.total_len() < room && room <= 46))
                && matches!(ip.bytes.get(8), Some(0x20..=0x3f | 0xfc..=0xfe))
        }
    }
}
