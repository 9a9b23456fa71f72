//! An IP header and what follows it: options, extension headers, fragments and ports.

use std::net::IpAddr;

use super::marking::traffic_class;
use super::{array, be16, be32};

const MAX_EXTENSIONS: usize = 8;

pub(crate) const TCP: u8 = 6;
pub(crate) const UDP: u8 = 17;
/// TCP, UDP, DCCP, SCTP and UDP-Lite all start with their two ports.
pub(crate) const WITH_PORTS: [u8; 5] = [TCP, UDP, 33, 132, 136];
const ICMP: u8 = 1;
const ESP: u8 = 50;
const ICMPV6: u8 = 58;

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
    /// From the protocol's header to the packet's end. Empty for a later fragment.
    pub(crate) bytes: &'a [u8],
}

impl<'a> Ip<'a> {
    #[inline(always)]
    pub(crate) fn new(bytes: &'a [u8], family: Family) -> Option<Self> {
        Self::guess(bytes).filter(|ip| ip.family == family)
    }

    /// Goes by the version field.
    #[inline(always)]
    pub(crate) fn guess(bytes: &'a [u8]) -> Option<Self> {
        match bytes.first()? {
            0x45..=0x4f if bytes.len() >= 20 => Some(Self { bytes, family: Family::V4 }),
            0x60..=0x6f if bytes.len() >= 40 => Some(Self { bytes, family: Family::V6 }),
            _ => None,
        }
    }

    #[inline(always)]
    pub(crate) fn traffic_class(self) -> u8 {
        self.bytes.first_chunk().map_or(0, traffic_class)
    }

    /// The source and the destination, as numbers.
    #[inline(always)]
    pub(crate) fn address_bits(self) -> [u128; 2] {
        match self.family {
            Family::V4 => [12, 16].map(|at| be32(self.bytes, at).unwrap_or(0).into()),
            Family::V6 => [8, 24].map(|at| array(self.bytes, at).map_or(0, u128::from_be_bytes)),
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
    pub(crate) fn header_len(self) -> usize {
        match self.family {
            Family::V4 => self.bytes.first().map_or(0, |first| usize::from(first & 0xf) * 4),
            Family::V6 => 40,
        }
    }

    /// As the header declares it.
    #[inline(always)]
    pub(crate) fn total_len(self) -> usize {
        let (at, header) = if self.family == Family::V4 { (2, 0) } else { (4, 40) };
        usize::from(be16(self.bytes, at).unwrap_or(0)) + header
    }

    pub(crate) fn has_valid_checksum(self) -> bool {
        self.bytes.get(..self.header_len()).is_some_and(|header| {
            let words =
                header.as_chunks().0.iter().map(|&word| u32::from(u16::from_be_bytes(word)));
            words.sum::<u32>().is_multiple_of(0xffff)
        })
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
            return skip_extensions(self.bytes.get(6).copied().unwrap_or(0), bytes);
        }
        let [high, low, _, protocol] = array(self.bytes, 6).unwrap_or_default();
        match u16::from_be_bytes([high, low]) & 0x3fff {
            0 => Payload { protocol, fragment: None, bytes },
            0x2000 => Payload { protocol, fragment: Some(Fragment::First), bytes },
            _ => Payload { protocol, fragment: Some(Fragment::Later), bytes: &[] },
        }
    }
}

/// RFC 8200 §4. If the chain is cut off or too long, the protocol is the header where it stopped.
fn skip_extensions(mut protocol: u8, mut bytes: &[u8]) -> Payload<'_> {
    let mut fragment = None;
    for _ in 0..MAX_EXTENSIONS {
        let Some([next, len, high, low]) = array(bytes, 0) else { break };
        let len = match protocol {
            // Hop-by-hop options, routing and destination options.
            0 | 43 | 60 => (usize::from(len) + 1) * 8,
            // The authentication header counts in other units (RFC 4302 §2.2).
            51 => (usize::from(len) + 2) * 4,
            44 => {
                if u16::from_be_bytes([high, low]) >> 3 != 0 {
                    return Payload { protocol: next, fragment: Some(Fragment::Later), bytes: &[] };
                }
                fragment = (low & 1 != 0).then_some(Fragment::First);
                8
            }
            _ => break,
        };
        (protocol, bytes) = (next, bytes.get(len..).unwrap_or_default());
    }
    Payload { protocol, fragment, bytes }
}

/// By a table, because TCP and UDP come in no pattern that a branch could follow.
#[inline(always)]
pub(crate) fn has_ports(protocol: u8) -> bool {
    const HAS_PORTS: [bool; 256] = {
        let (mut table, mut n) = ([false; 256], 0);
        while n < WITH_PORTS.len() {
            table[WITH_PORTS[n] as usize] = true;
            n += 1;
        }
        table
    };
    HAS_PORTS[usize::from(protocol)]
}

impl Payload<'_> {
    /// The source and the destination port.
    #[inline(always)]
    pub(crate) fn ports(&self) -> Option<[u16; 2]> {
        let both = be32(self.bytes, 0).filter(|_| has_ports(self.protocol))?;
        Some([(both >> 16) as u16, both as u16])
    }

    #[inline(always)]
    pub(crate) fn transport(&self) -> Transport {
        let transport = match (self.ports(), self.protocol) {
            (Some([source, destination]), _) => Some(Transport::Ports(source, destination)),
            (_, ESP) => be32(self.bytes, 0).map(Transport::Spi),
            (_, ICMP | ICMPV6) => {
                array(self.bytes, 0).map(|[kind, code]| Transport::Icmp(kind, code))
            }
            _ => None,
        };
        transport.unwrap_or_default()
    }
}
