//! Changes to an IP header's traffic class: the AQM's CE mark (RFC 3168 §5), and a rule's DSCP.

use super::layout::{ipv4, ipv6};
use super::{LinkLayer, PacketMeta};
use crate::base::Ecn;

const ECN_MASK: u8 = 0b11;

/// The start of an IP header of either version, as far as the end of IPv4's checksum.
type HeaderStart = [u8; ipv4::CHECKSUM + 2];

/// Turns ECT into CE. Returns whether that changed anything.
#[inline]
pub(crate) fn mark_ce(frame: &mut [u8], meta: PacketMeta) -> bool {
    let Some(header) = header_start(frame, meta.ip_offset()) else { return false };
    let class = traffic_class(header);
    let is_ect = matches!(Ecn::from_bits(class), Ecn::Ect0 | Ecn::Ect1);
    if is_ect {
        set_traffic_class(header, class | Ecn::Ce as u8);
    }
    is_ect
}

/// Sets the DSCP of a frame that has an IP header, and leaves its ECN field alone.
pub(crate) fn set_dscp(frame: &mut [u8], link: &LinkLayer, dscp: u8) {
    let Some((offset, _)) = link.ip else { return };
    let Some(header) = header_start(frame, offset) else { return };
    let ecn = traffic_class(header) & ECN_MASK;
    set_traffic_class(header, dscp << 2 | ecn);
}

#[inline(always)]
fn header_start(frame: &mut [u8], offset: u8) -> Option<&mut HeaderStart> {
    frame.get_mut(offset.into()..)?.first_chunk_mut()
}

#[inline(always)]
fn is_ipv4(header: &HeaderStart) -> bool {
    header[ipv4::VERSION_AND_IHL] >> 4 == 4
}

#[inline(always)]
fn traffic_class(header: &HeaderStart) -> u8 {
    if is_ipv4(header) {
        header[ipv4::TOS]
    } else {
        (word(header, 0) >> ipv6::TRAFFIC_CLASS_SHIFT) as u8
    }
}

/// The IPv4 checksum is updated, not recomputed, so a wrong one stays wrong.
#[inline(always)]
fn set_traffic_class(header: &mut HeaderStart, class: u8) {
    let old = word(header, 0);
    if !is_ipv4(header) {
        let new = old & !ipv6::TRAFFIC_CLASS_MASK | u16::from(class) << ipv6::TRAFFIC_CLASS_SHIFT;
        set_word(header, 0, new);
        return;
    }
    // RFC 1624, equation 3: HC' = ~(~HC + ~m + m').
    let new = old & 0xff00 | u16::from(class);
    let sum = u32::from(!word(header, ipv4::CHECKSUM)) + u32::from(!old) + u32::from(new);
    let sum = (sum & 0xffff) + (sum >> 16);
    let sum = (sum + (sum >> 16)) as u16;
    header[ipv4::TOS] = class;
    set_word(header, ipv4::CHECKSUM, !sum);
}

#[inline(always)]
fn word(header: &HeaderStart, field: usize) -> u16 {
    u16::from_be_bytes([header[field], header[field + 1]])
}

#[inline(always)]
fn set_word(header: &mut HeaderStart, field: usize, value: u16) {
    header[field..field + 2].copy_from_slice(&value.to_be_bytes());
}
