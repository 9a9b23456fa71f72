//! An IP header and what follows it: options, extension headers, fragments and ports.

use std::net::IpAddr;

use super::layout::{array, be16, be32, ipv4, ipv6, protocol, udp};

const MAX_EXTENSIONS: usize = 8;

/// These all start with their two ports.
pub(crate) const PROTOCOLS_WITH_PORTS: [u8; 5] =
    [protocol::TCP, protocol::UDP, protocol::DCCP, protocol::SCTP, protocol::UDP_LITE];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Family {
    V4,
    V6,
}

/// Which part of a fragmented packet this is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fragment {
    /// The one with the transport header.
    First,
    /// Any other.
    Later,
}

/// What a transport header tells of its flow.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Transport {
    /// An unknown protocol, a later fragment, or a header that is cut off.
    #[default]
    None,
    /// The source and the destination port.
    Ports(u16, u16),
    /// ESP's security parameter index.
    Spi(u32),
    /// The type and the code of ICMP or ICMPv6.
    Icmp(u8, u8),
}

/// An IP packet, whose header's fixed part is whole.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Ip<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) family: Family,
}

/// What follows the header, with its options or extension headers.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Payload<'a> {
    pub(crate) protocol: u8,
    pub(crate) fragment: Option<Fragment>,
    /// For a fragment, the protocol that all of them show. In IPv6 that may be an extension header.
    pub(super) fragmented_protocol: u8,
    /// Whether an authentication header covers it, so that no bit of it may change.
    pub(super) is_authenticated: bool,
    /// From the protocol's header to the packet's end. Empty for a later fragment.
    pub(crate) bytes: &'a [u8],
}

impl<'a> Ip<'a> {
    /// `None` unless the version field agrees with `family`.
    #[inline(always)]
    pub(super) fn new(bytes: &'a [u8], family: Family) -> Option<Self> {
        Self::of_any_version(bytes).filter(|ip| ip.family == family)
    }

    /// Goes by the version field, which is the first four bits. IPv4's header length follows it.
    #[inline(always)]
    pub(super) fn of_any_version(bytes: &'a [u8]) -> Option<Self> {
        match bytes.first()? {
            0x45..=0x4f if bytes.len() >= ipv4::LEN => Some(Self { bytes, family: Family::V4 }),
            0x60..=0x6f if bytes.len() >= ipv6::LEN => Some(Self { bytes, family: Family::V6 }),
            _ => None,
        }
    }

    /// The DSCP and the ECN field.
    #[inline(always)]
    pub(crate) fn traffic_class(self) -> u8 {
        let first_word = be16(self.bytes, 0).unwrap_or(0);
        match self.family {
            Family::V4 => first_word as u8,
            Family::V6 => (first_word >> ipv6::TRAFFIC_CLASS_SHIFT) as u8,
        }
    }

    /// The source and the destination, as numbers.
    #[inline(always)]
    pub(crate) fn address_bits(self) -> [u128; 2] {
        let v4 = |field: usize| be32(self.bytes, field).map_or(0, u128::from);
        let v6 = |field: usize| array(self.bytes, field).map_or(0, u128::from_be_bytes);
        match self.family {
            Family::V4 => [v4(ipv4::SOURCE), v4(ipv4::DESTINATION)],
            Family::V6 => [v6(ipv6::SOURCE), v6(ipv6::DESTINATION)],
        }
    }

    #[inline(always)]
    pub(crate) fn addresses(self) -> [IpAddr; 2] {
        self.address_bits().map(|bits| match self.family {
            Family::V4 => IpAddr::V4((bits as u32).into()),
            Family::V6 => IpAddr::V6(bits.into()),
        })
    }

    /// With IPv4's options, but without IPv6's extension headers.
    #[inline(always)]
    pub(super) fn header_len(self) -> usize {
        match self.family {
            Family::V4 => 4 * usize::from(self.byte(ipv4::VERSION_AND_IHL) & 0x0f),
            Family::V6 => ipv6::LEN,
        }
    }

    /// As the header declares it.
    #[inline(always)]
    pub(super) fn total_len(self) -> usize {
        let length = |field: usize| usize::from(be16(self.bytes, field).unwrap_or(0));
        match self.family {
            Family::V4 => length(ipv4::TOTAL_LENGTH),
            Family::V6 => ipv6::LEN + length(ipv6::PAYLOAD_LENGTH),
        }
    }

    /// The bytes that a snap length has cut off its end.
    #[inline(always)]
    pub(super) fn missing(self) -> usize {
        self.total_len().saturating_sub(self.bytes.len())
    }

    /// IPv4's time to live, or IPv6's hop limit.
    #[inline(always)]
    pub(crate) fn ttl(self) -> u8 {
        self.byte(if self.family == Family::V4 { ipv4::TTL } else { ipv6::HOP_LIMIT })
    }

    /// A field of the header's fixed part.
    #[inline(always)]
    fn byte(self, field: usize) -> u8 {
        self.bytes.get(field).copied().unwrap_or(0)
    }

    pub(super) fn has_valid_checksum(self) -> bool {
        let Some(header) = self.bytes.get(..self.header_len()) else { return false };
        let (words, _) = header.as_chunks();
        let sum: u32 = words.iter().map(|&word| u32::from(u16::from_be_bytes(word))).sum();
        sum.is_multiple_of(0xffff)
    }

    #[inline(always)]
    pub(crate) fn payload(self) -> Payload<'a> {
        // Ethernet's padding is no part of the packet. Segmentation offload leaves a length of 0.
        let end = match self.total_len() {
            0 => self.bytes.len(),
            declared => declared.min(self.bytes.len()),
        };
        let bytes = self.bytes.get(self.header_len()..end).unwrap_or_default();
        if self.family == Family::V6 {
            return skip_extensions(self.byte(ipv6::NEXT_HEADER), bytes);
        }
        let protocol = self.byte(ipv4::PROTOCOL);
        let flags_and_offset = be16(self.bytes, ipv4::FLAGS_AND_OFFSET).unwrap_or(0);
        if flags_and_offset & ipv4::OFFSET_MASK != 0 {
            return Payload::of_later_fragment(protocol);
        }
        let is_first = flags_and_offset & ipv4::MORE_FRAGMENTS != 0;
        let fragment = is_first.then_some(Fragment::First);
        Payload {
            protocol,
            fragment,
            fragmented_protocol: protocol,
            is_authenticated: false,
            bytes,
        }
    }
}

/// The offset in `frame` of `part`, which is a slice of it.
#[inline(always)]
pub(super) fn offset_in(frame: &[u8], part: &[u8]) -> usize {
    part.as_ptr().addr() - frame.as_ptr().addr()
}

/// RFC 8200 §4. If the chain is cut off or too long, the protocol is the header where it stopped.
fn skip_extensions(mut protocol: u8, mut bytes: &[u8]) -> Payload<'_> {
    let mut fragment = None;
    let mut fragmented_protocol = protocol;
    let mut is_authenticated = false;
    for _ in 0..MAX_EXTENSIONS {
        let Some([next_header, length, third, fourth]) = array(bytes, 0) else { break };
        let len = match protocol {
            protocol::HOP_BY_HOP | protocol::ROUTING | protocol::DESTINATION_OPTIONS => {
                (usize::from(length) + 1) * 8
            }
            // It counts its length in other units (RFC 4302 §2.2).
            protocol::AUTHENTICATION => {
                is_authenticated = true;
                (usize::from(length) + 2) * 4
            }
            protocol::FRAGMENT => {
                let offset_and_flags = u16::from_be_bytes([third, fourth]);
                if offset_and_flags & ipv6::OFFSET_MASK != 0 {
                    return Payload::of_later_fragment(next_header);
                }
                let is_first = offset_and_flags & ipv6::MORE_FRAGMENTS != 0;
                fragment = is_first.then_some(Fragment::First);
                fragmented_protocol = next_header;
                ipv6::FRAGMENT_LEN
            }
            _ => break,
        };
        protocol = next_header;
        bytes = bytes.get(len..).unwrap_or_default();
    }
    Payload { protocol, fragment, fragmented_protocol, is_authenticated, bytes }
}

/// By a table, because TCP and UDP come in no pattern that a branch could follow. With one rule, a packet
/// takes 4% longer without it.
#[inline(always)]
pub(crate) fn has_ports(protocol: u8) -> bool {
    const HAS_PORTS: [bool; 256] = {
        let mut table = [false; 256];
        let mut index = 0;
        while index < PROTOCOLS_WITH_PORTS.len() {
            table[PROTOCOLS_WITH_PORTS[index] as usize] = true;
            index += 1;
        }
        table
    };
    HAS_PORTS[usize::from(protocol)]
}

impl Payload<'_> {
    #[inline(always)]
    fn of_later_fragment(protocol: u8) -> Self {
        Self {
            protocol,
            fragment: Some(Fragment::Later),
            fragmented_protocol: protocol,
            is_authenticated: false,
            bytes: &[],
        }
    }

    #[inline(always)]
    pub(crate) fn transport(&self) -> Transport {
        self.parse_transport().unwrap_or(Transport::None)
    }

    #[inline(always)]
    fn parse_transport(&self) -> Option<Transport> {
        if has_ports(self.protocol) {
            let destination = be16(self.bytes, udp::DESTINATION_PORT)?;
            let source = be16(self.bytes, udp::SOURCE_PORT)?;
            return Some(Transport::Ports(source, destination));
        }
        match self.protocol {
            protocol::ESP => be32(self.bytes, 0).map(Transport::Spi),
            protocol::ICMP | protocol::ICMPV6 => {
                let [kind, code] = array(self.bytes, 0)?;
                Some(Transport::Icmp(kind, code))
            }
            _ => None,
        }
    }
}
