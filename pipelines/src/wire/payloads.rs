//! The IP packet in a payload that may have several layers before it: Geneve, L2TP, PPP, MPLS or Ethernet.
//!
//! Where a header does not say what it carries, the packet must prove to be IP. `missing` counts the
//! bytes that a snap length has cut off the end.

use super::LinkLayer;
use super::ip::Ip;
use super::layout::{array, be16, be32, ethertype, geneve, l2tp, mpls, ppp};
use super::link::{find_ip, proves_to_be_ip, skip_labels, skip_ppp_protocol};

pub(super) fn inside_ethernet(frame: &[u8]) -> Option<Ip<'_>> {
    LinkLayer::parse(frame, frame.len()).ip(frame)
}

/// `bytes` are of the EtherType `kind`.
pub(super) fn inside_typed(bytes: &[u8], kind: u16, missing: usize) -> Option<Ip<'_>> {
    match kind {
        ethertype::TRANSPARENT_BRIDGING | ethertype::EOIP => inside_ethernet(bytes),
        ethertype::MPLS_UNICAST | ethertype::MPLS_MULTICAST => inside_mpls(bytes, missing),
        ethertype::PPP => inside_ppp(bytes),
        _ => {
            let (offset, family) = find_ip(bytes, 0, kind, bytes.len() + missing)?;
            Ip::new(bytes.get(offset..)?, family)
        }
    }
}

pub(super) fn inside_geneve(bytes: &[u8], missing: usize) -> Option<Ip<'_>> {
    let option_words = *bytes.get(geneve::VERSION_AND_LENGTH)?;
    if option_words > geneve::LENGTH_MASK || bytes.get(geneve::FLAGS)? & geneve::IS_CONTROL != 0 {
        return None;
    }
    let header_len = geneve::LEN + 4 * usize::from(option_words);
    inside_typed(bytes.get(header_len..)?, be16(bytes, geneve::PROTOCOL_TYPE)?, missing)
}

pub(super) fn inside_l2tp(bytes: &[u8], missing: usize) -> Option<Ip<'_>> {
    let flags = be16(bytes, l2tp::FLAGS)?;
    match flags & (l2tp::IS_CONTROL | l2tp::VERSION_MASK) {
        2 => inside_l2tp_v2(bytes, flags),
        3 => inside_l2tp_v3(bytes.get(l2tp::V3_UDP_PREFIX..)?, missing),
        _ => None,
    }
}

fn inside_l2tp_v2(bytes: &[u8], flags: u16) -> Option<Ip<'_>> {
    let mut offset = l2tp::V2_LEN;
    if flags & l2tp::HAS_LENGTH != 0 {
        offset += 2;
    }
    if flags & l2tp::HAS_SEQUENCE != 0 {
        offset += 4;
    }
    if flags & l2tp::HAS_OFFSET != 0 {
        offset += 2 + usize::from(be16(bytes, offset)?);
    }
    inside_ppp(bytes.get(offset..)?)
}

/// Only the tunnel's two ends know how long its header is, so each length is tried.
pub(super) fn inside_l2tp_v3(bytes: &[u8], missing: usize) -> Option<Ip<'_>> {
    let is_control = be32(bytes, 0)? == 0;
    if is_control {
        return None;
    }
    l2tp::V3_LENS.into_iter().find_map(|len| inside_presumed_ethernet(bytes.get(len..)?, missing))
}

fn inside_ppp(bytes: &[u8]) -> Option<Ip<'_>> {
    let start = if array(bytes, 0)? == ppp::ADDRESS_AND_CONTROL { 2 } else { 0 };
    let (offset, family) = skip_ppp_protocol(bytes, start)?;
    Ip::new(bytes.get(offset..)?, family)
}

/// IP straight after the labels, or in a pseudowire with or without a control word (RFC 4448).
pub(super) fn inside_mpls(bytes: &[u8], missing: usize) -> Option<Ip<'_>> {
    let bytes = bytes.get(skip_labels(bytes, 0)?..)?;
    let after_control_word = || {
        let frame = bytes.get(mpls::CONTROL_WORD_LEN..)?;
        if bytes[0] >> 4 != 0 {
            return None;
        }
        inside_presumed_ethernet(frame, missing)
    };
    Ip::of_any_version(bytes)
        .filter(|&ip| is_proven(ip, missing))
        .or_else(after_control_word)
        .or_else(|| inside_presumed_ethernet(bytes, missing))
}

fn inside_presumed_ethernet(frame: &[u8], missing: usize) -> Option<Ip<'_>> {
    let ip = LinkLayer::parse(frame, frame.len() + missing).ip(frame)?;
    is_proven(ip, missing).then_some(ip)
}

fn is_proven(ip: Ip<'_>, missing: usize) -> bool {
    proves_to_be_ip(ip, ip.bytes.len() + missing)
}
