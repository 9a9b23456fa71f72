//! Finds a frame's outermost IP header, whose ECN field classifies it and carries its mark.

use crate::Ecn;
use crate::ecn::traffic_class;

const MAX_TAGS: usize = 3;
const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;

/// Where the outermost IP header is, and its codepoint.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Outer {
    /// Meaningless for Not-ECT, which is never marked.
    pub(crate) offset: u8,
    pub(crate) ecn: Ecn,
}

/// A frame without a whole, well-formed IP header counts as Not-ECT.
#[inline(always)]
pub(crate) fn outer(frame: &[u8]) -> Outer {
    // Plain IPv4 shows in one word, along with its codepoint.
    if let Some([.., 0x08, 0x00, 0x45, class]) = frame.get(..34).and_then(<[u8]>::first_chunk::<16>)
    {
        return Outer { offset: 14, ecn: Ecn::from_bits(*class) };
    }
    let mut at = 12;
    for _ in 0..=MAX_TAGS {
        let Some((kind, rest)) = frame.get(at..).and_then(<[u8]>::split_first_chunk) else { break };
        let is_ip = match (u16::from_be_bytes(*kind), rest.first()) {
            (IPV4, Some(0x45..=0x4f)) => rest.len() >= 20,
            (IPV6, Some(0x60..=0x6f)) => rest.len() >= 40,
            (0x8100 | 0x88a8 | 0x9100, _) => {
                at += 4;
                continue;
            }
            _ => false,
        };
        return match rest.first_chunk() {
            Some(header) if is_ip => {
                Outer { offset: at as u8 + 2, ecn: Ecn::from_bits(traffic_class(header)) }
            }
            _ => Outer::default(),
        };
    }
    Outer::default()
}
