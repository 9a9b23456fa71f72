//! What passive measurement reads of a TCP segment.

use super::layout::{array, be16, be32, ipv4, protocol, tcp};
use super::{Family, PacketMeta};
use crate::base::Hasher;

/// The kinds of options (RFC 9293 §3.2 and RFC 7323 §3.2).
const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
const TIMESTAMPS: u8 = 8;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Segment<'a> {
    /// The source's address and the destination's. Those of IPv6 are hashed.
    pub(crate) hosts: [u64; 2],
    header: &'a [u8; tcp::LEN],
    /// From the header's start.
    bytes: &'a [u8],
    /// As the IP header declares it, since a capture may have cut the frame short.
    pub(crate) data_len: u32,
}

/// TSval and TSecr.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Timestamps {
    pub(crate) value: u32,
    pub(crate) echo: u32,
}

impl<'a> Segment<'a> {
    /// `None` for any other frame, and for a fragment.
    #[inline(always)]
    pub(crate) fn of_frame(frame: &'a [u8], meta: PacketMeta, hasher: Hasher) -> Option<Self> {
        let Some(ip) = meta.ipv4_header(frame).filter(|ip| is_plain(ip)) else {
            return Self::of_any(frame, meta, hasher);
        };
        if ip[ipv4::PROTOCOL] != protocol::TCP {
            return None;
        }
        let hosts = [be32(ip, ipv4::SOURCE)?.into(), be32(ip, ipv4::DESTINATION)?.into()];
        let bytes = frame.get(usize::from(meta.ip_offset()) + ipv4::LEN..)?;
        Self::new(hosts, bytes, usize::from(be16(ip, ipv4::TOTAL_LENGTH)?).checked_sub(ipv4::LEN)?)
    }

    #[inline(never)]
    fn of_any(frame: &'a [u8], meta: PacketMeta, hasher: Hasher) -> Option<Self> {
        let ip = meta.ip_header(frame)?;
        let payload = ip.payload();
        if payload.protocol != protocol::TCP || payload.fragment.is_some() {
            return None;
        }
        let host = |bits: u128| match ip.family {
            Family::V4 => bits as u64,
            Family::V6 => hasher.hash_wide(bits),
        };
        Self::new(ip.address_bits().map(host), payload.bytes, payload.bytes.len() + ip.missing())
    }

    /// `len` is that of its header and its data.
    #[inline(always)]
    fn new(hosts: [u64; 2], bytes: &'a [u8], len: usize) -> Option<Self> {
        let header = bytes.first_chunk()?;
        let data_len = len.checked_sub(header_len(header).max(tcp::LEN))? as u32;
        Some(Self { hosts, header, bytes, data_len })
    }

    /// The source's host and port as one number, and the destination's.
    #[inline(always)]
    pub(crate) fn ends(&self) -> [u64; 2] {
        let port = |at: usize| u64::from(be16(self.header, at).unwrap_or(0));
        [self.hosts[0].rotate_left(16) ^ port(0), self.hosts[1].rotate_left(16) ^ port(2)]
    }

    #[inline(always)]
    pub(crate) fn has_any(&self, flags: u8) -> bool {
        self.header[tcp::FLAGS] & flags != 0
    }

    #[inline(always)]
    pub(crate) fn sequence(&self) -> u32 {
        be32(self.header, tcp::SEQUENCE).unwrap_or(0)
    }

    /// The sequence numbers that it takes up: its data, and one for a SYN or a FIN.
    #[inline(always)]
    pub(crate) fn len(&self) -> u32 {
        self.data_len + u32::from(self.has_any(tcp::SYN | tcp::FIN))
    }

    /// The number that acknowledges just this segment.
    #[inline(always)]
    pub(crate) fn end(&self) -> u32 {
        self.sequence().wrapping_add(self.len())
    }

    #[inline(always)]
    pub(crate) fn acknowledgement(&self) -> Option<u32> {
        if self.has_any(tcp::ACK) { be32(self.header, tcp::ACKNOWLEDGEMENT) } else { None }
    }

    pub(crate) fn timestamps(&self) -> Option<Timestamps> {
        let mut options = self.bytes.get(tcp::LEN..header_len(self.header))?;
        loop {
            let len = match array(options, 0)? {
                [END_OF_OPTIONS, _] => return None,
                [NO_OPERATION, _] => 1,
                [TIMESTAMPS, _] => {
                    return Some(Timestamps { value: be32(options, 2)?, echo: be32(options, 6)? });
                }
                [_, len] => usize::from(len).max(2),
            };
            options = options.get(len..)?;
        }
    }
}

/// Whether an IPv4 header has no options, and is of no fragment.
#[inline(always)]
fn is_plain(ip: &[u8; ipv4::LEN]) -> bool {
    let flags_and_offset = be16(ip, ipv4::FLAGS_AND_OFFSET).unwrap_or(0);
    ip[ipv4::VERSION_AND_IHL] == 0x45
        && flags_and_offset & (ipv4::MORE_FRAGMENTS | ipv4::OFFSET_MASK) == 0
}

#[inline(always)]
fn header_len(header: &[u8; tcp::LEN]) -> usize {
    4 * usize::from(header[tcp::DATA_OFFSET] >> 4)
}
