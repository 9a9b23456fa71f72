//! From the start of a frame to its outermost IP header: VLAN tags, PPPoE and MPLS.

use super::ip::{Family, Ip};
use super::layout::{array, be16, be32, ethernet, ethertype, ipv4, ipv6, mpls, ppp, pppoe, vlan};
use crate::base::Packet;

const MAX_TAGS: u8 = 3;
const MAX_LABELS: usize = 16;
/// Ethernet pads a shorter payload to this length.
const MIN_PAYLOAD: usize = 46;

/// An 802.1Q tag.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct VlanTag {
    /// 0x8100, 0x88a8 or 0x9100.
    pub tpid: u16,
    /// 0 to 7.
    pub priority: u8,
    /// 0 to 4,095.
    pub id: u16,
}

impl VlanTag {
    /// A plain 802.1Q tag of priority 0.
    pub const fn new(id: u16) -> Self {
        Self { tpid: ethertype::DOT1Q, priority: 0, id }
    }

    /// The tag control information.
    #[inline(always)]
    pub(crate) fn tci(self) -> u16 {
        u16::from(self.priority) << vlan::PRIORITY_SHIFT | self.id
    }

    pub(crate) fn to_bytes(self) -> [u8; vlan::LEN] {
        (u32::from(self.tpid) << 16 | u32::from(self.tci())).to_be_bytes()
    }
}

/// What comes before a frame's IP header.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct LinkLayer {
    /// The number of VLAN tags.
    pub(crate) tags: u8,
    /// The type after the tags, unless the frame ends first.
    pub(crate) ethertype: Option<u16>,
    /// The offset and the family of an IP header whose fixed part is whole.
    pub(super) ip: Option<(u8, Family)>,
}

impl LinkLayer {
    #[inline(always)]
    pub(crate) fn of(packet: &impl Packet) -> Self {
        Self::parse(packet.bytes(), packet.wire_len() as usize)
    }

    /// `wire_len` is the length that `frame` had before any snap length cut it.
    #[inline(always)]
    pub(super) fn parse(frame: &[u8], wire_len: usize) -> Self {
        if plain_ipv4::<{ ethernet::LEN + ipv4::LEN }>(frame).is_some() {
            let ip = Some((ethernet::LEN as u8, Family::V4));
            return Self { tags: 0, ethertype: Some(ethertype::IPV4), ip };
        }
        Self::parse_any(frame, wire_len)
    }

    /// The same, without the shortcut for the usual frame.
    #[inline]
    pub(crate) fn parse_any(frame: &[u8], wire_len: usize) -> Self {
        let mut tags = 0;
        let mut offset = ethernet::ETHERTYPE;
        while tags < MAX_TAGS && has_tag_at(frame, offset) {
            tags += 1;
            offset += vlan::LEN;
        }
        let Some(ethertype) = be16(frame, offset) else {
            return Self { tags, ethertype: None, ip: None };
        };
        let ip = find_ip(frame, offset + size_of::<u16>(), ethertype, wire_len);
        // Three tags and sixteen labels end well within 255 bytes.
        Self { tags, ethertype: Some(ethertype), ip: ip.map(|(at, family)| (at as u8, family)) }
    }

    #[inline(always)]
    pub(crate) fn ip<'a>(&self, frame: &'a [u8]) -> Option<Ip<'a>> {
        let (offset, family) = self.ip?;
        Some(Ip { bytes: frame.get(offset.into()..)?, family })
    }

    /// Where what follows its EtherType starts.
    pub(super) fn payload_offset(&self) -> usize {
        ethernet::LEN + vlan::LEN * usize::from(self.tags)
    }

    /// The PPP protocol of a PPPoE session's frame. One that is compressed to a byte is odd (RFC 1661 §6.5).
    pub(crate) fn ppp_protocol(&self, frame: &[u8]) -> Option<u16> {
        if self.ethertype != Some(ethertype::PPPOE_SESSION) {
            return None;
        }
        let [first, second] = array(frame, self.payload_offset() + pppoe::LEN)?;
        Some(if first % 2 == 1 { first.into() } else { u16::from_be_bytes([first, second]) })
    }

    /// The tag that is number `index`, counting from 0 for the outermost.
    #[inline(always)]
    pub(crate) fn tag(&self, frame: &[u8], index: u8) -> Option<VlanTag> {
        if index >= self.tags {
            return None;
        }
        let tag = frame.get(ethernet::ETHERTYPE + vlan::LEN * usize::from(index)..)?;
        let tci = be16(tag, vlan::TCI)?;
        let priority = (tci >> vlan::PRIORITY_SHIFT) as u8;
        Some(VlanTag { tpid: be16(tag, vlan::TPID)?, priority, id: tci & vlan::ID_MASK })
    }
}

#[inline(always)]
fn has_tag_at(frame: &[u8], offset: usize) -> bool {
    let Some(tag) = be32(frame, offset) else { return false };
    let tpid = (tag >> 16) as u16;
    ethertype::VLAN_TAGS.contains(&tpid)
}

/// The first `N` bytes of the usual frame: untagged IPv4 without options. To take these
/// without the full parser saves 73 instructions a packet.
#[inline(always)]
pub(crate) fn plain_ipv4<const N: usize>(frame: &[u8]) -> Option<&[u8; N]> {
    // The EtherType and the IP header's first byte lie together, so one word shows both.
    const EXPECTED: u32 = (ethertype::IPV4 as u32) << 16 | (ipv4::WITHOUT_OPTIONS as u32) << 8;
    const MASK: u32 = 0xffff_ff00;
    let head: &[u8; N] = frame.first_chunk()?;
    let word = u32::from_ne_bytes(array(head, ethernet::ETHERTYPE)?);
    (word & MASK.to_be() == EXPECTED.to_be()).then_some(head)
}

/// The destination and the source address, each in the low 48 bits, if the header is whole.
#[inline(always)]
pub(crate) fn mac_addresses(frame: &[u8]) -> Option<[u64; 2]> {
    let destination = u64::from_be_bytes(array(frame, ethernet::DESTINATION)?) >> 16;
    let source = u64::from_be_bytes(array(frame, ethernet::SOURCE)?) >> 16;
    Some([destination, source])
}

/// The offset and the family of the IP header in a payload of type `kind` that starts at `offset`.
pub(super) fn find_ip(
    frame: &[u8],
    offset: usize,
    kind: u16,
    wire_len: usize,
) -> Option<(usize, Family)> {
    let (offset, family) = match kind {
        ethertype::IPV4 => (offset, Family::V4),
        ethertype::IPV6 => (offset, Family::V6),
        ethertype::PPPOE_SESSION => skip_pppoe(frame, offset)?,
        ethertype::MPLS_UNICAST | ethertype::MPLS_MULTICAST => skip_mpls(frame, offset, wire_len)?,
        _ => return None,
    };
    Ip::new(frame.get(offset..)?, family)?;
    Some((offset, family))
}

fn skip_pppoe(frame: &[u8], offset: usize) -> Option<(usize, Family)> {
    let header: [u8; pppoe::LEN] = array(frame, offset)?;
    if header[pppoe::VERSION_AND_TYPE] != pppoe::VERSION_1_TYPE_1
        || header[pppoe::CODE] != pppoe::CODE_SESSION_DATA
    {
        return None;
    }
    skip_ppp_protocol(frame, offset + pppoe::LEN)
}

pub(super) fn skip_ppp_protocol(frame: &[u8], offset: usize) -> Option<(usize, Family)> {
    match array(frame, offset)? {
        [0, ppp::IPV4] => Some((offset + 2, Family::V4)),
        [0, ppp::IPV6] => Some((offset + 2, Family::V6)),
        [ppp::IPV4, _] => Some((offset + 1, Family::V4)),
        [ppp::IPV6, _] => Some((offset + 1, Family::V6)),
        _ => None,
    }
}

fn skip_mpls(frame: &[u8], offset: usize, wire_len: usize) -> Option<(usize, Family)> {
    let offset = skip_labels(frame, offset)?;
    let ip = Ip::of_any_version(frame.get(offset..)?)?;
    proves_to_be_ip(ip, wire_len.saturating_sub(offset)).then_some((offset, ip.family))
}

/// The end of the stack of MPLS labels that starts at `offset`.
pub(super) fn skip_labels(frame: &[u8], mut offset: usize) -> Option<usize> {
    for _ in 0..MAX_LABELS {
        let label = be32(frame, offset)?;
        offset += mpls::LEN;
        if label & mpls::BOTTOM_OF_STACK != 0 {
            return Some(offset);
        }
    }
    None
}

/// MPLS does not say what it carries, and a pseudowire's MAC address may start with 4 or 6.
/// Marking that would corrupt it, so the first nibble is not enough. `room` is the payload's length.
pub(super) fn proves_to_be_ip(ip: Ip<'_>, room: usize) -> bool {
    let len = ip.total_len();
    match ip.family {
        Family::V4 => ip.header_len() <= len && len <= room && ip.has_valid_checksum(),
        // With no checksum to go by, the length must be exact but for Ethernet's padding,
        // and the source a global, unique local or link-local address.
        Family::V6 => {
            let is_padded = len < room && room <= MIN_PAYLOAD;
            let is_unicast = matches!(ip.bytes.get(ipv6::SOURCE), Some(0x20..=0x3f | 0xfc..=0xfe));
            (len == room || is_padded) && is_unicast
        }
    }
}
