//! The fields of one packet that rules can match.
//!
//! A key is laid out like the usual frame, untagged IPv4 without options, so that such a frame only
//! has to be copied. The fields of any other are put in the same places. The copy saves 192
//! instructions a packet over reading each field.

use super::Field;
use super::spans::Point;
use crate::base::{Packet, PortId};
use crate::wire::layout::{array, ethernet, ipv4, ipv6, udp, vlan};
use crate::wire::{Family, LinkLayer, PacketMeta, Transport, has_ports, plain_ipv4};

/// Where the usual frame has its IP header and its ports.
const IP: usize = ethernet::LEN;
const PORTS: usize = IP + ipv4::LEN;
/// So much of the usual frame is copied. What follows are the fields that it does not have.
const HEAD: usize = 40;
const ICMP_TYPE: usize = HEAD - 1;
const IN_PORT: usize = HEAD;
const VLAN_TCI: usize = HEAD + 2;
const PPP_PROTOCOL: usize = HEAD + 4;
/// The set of the fields that the packet lacks.
const LACKING: usize = HEAD + 6;
const LEN: usize = HEAD + 8;

/// How far into a packet the tables' fields lie.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Depth {
    /// As far as the IP header's first word, which the queue needs anyway.
    Link,
    Addresses,
    Transport,
}

impl Depth {
    pub(super) fn of(field: Field) -> Self {
        match field {
            Field::InPort
            | Field::SrcMac
            | Field::DstMac
            | Field::EtherType
            | Field::Vlan
            | Field::VlanPriority
            | Field::Dscp
            | Field::Ecn
            | Field::PppProtocol
            | Field::Ttl => Self::Link,
            Field::SrcIp | Field::DstIp => Self::Addresses,
            Field::Protocol | Field::SrcPort | Field::DstPort | Field::IcmpType => Self::Transport,
        }
    }
}

/// Where a field starts in a key. A field of one byte is the second byte of a 16-bit word.
const fn offset_of(field: Field) -> usize {
    match field {
        Field::DstMac => ethernet::DESTINATION,
        Field::SrcMac => ethernet::SOURCE,
        Field::EtherType => ethernet::ETHERTYPE,
        Field::Dscp | Field::Ecn => IP + ipv4::TOS - 1,
        Field::Protocol => IP + ipv4::PROTOCOL - 1,
        Field::SrcIp => IP + ipv4::SOURCE,
        Field::DstIp => IP + ipv4::DESTINATION,
        Field::SrcPort => PORTS + udp::SOURCE_PORT,
        Field::DstPort => PORTS + udp::DESTINATION_PORT,
        Field::InPort => IN_PORT,
        Field::Vlan | Field::VlanPriority => VLAN_TCI,
        Field::IcmpType => ICMP_TYPE,
        Field::PppProtocol => PPP_PROTOCOL,
        Field::Ttl => IP + ipv4::TTL - 1,
    }
}

/// The bits of a key that hold a field, from its offset on.
const fn mask_of(field: Field) -> &'static [u8] {
    match field {
        Field::Dscp => &[0, 0xfc],
        Field::Ecn => &[0, 0x03],
        Field::Protocol | Field::InPort | Field::IcmpType | Field::Ttl => &[0, 0xff],
        Field::EtherType | Field::SrcPort | Field::DstPort => &[0xff; 2],
        Field::Vlan | Field::VlanPriority | Field::PppProtocol => &[0xff; 2],
        Field::SrcIp | Field::DstIp => &[0xff; 4],
        Field::SrcMac | Field::DstMac => &[0xff; 6],
    }
}

/// For a field of at most 16 bits: how many of its word's low bits its value depends on.
pub(super) const fn word_bits(field: Field) -> u32 {
    match field {
        Field::Dscp | Field::Ecn | Field::Protocol | Field::InPort => 8,
        Field::IcmpType | Field::Ttl => 8,
        Field::PppProtocol => 16,
        Field::EtherType | Field::Vlan | Field::VlanPriority | Field::SrcPort | Field::DstPort => {
            16
        }
        // These are longer, and have other kinds of index.
        Field::SrcMac | Field::DstMac | Field::SrcIp | Field::DstIp => 16,
    }
}

/// For such a field: its value, given those bits.
pub(super) const fn value_in_word(field: Field, word: u64) -> u64 {
    match field {
        Field::Dscp => word >> 2,
        Field::Ecn => word & 0b11,
        Field::Vlan => word & vlan::ID_MASK as u64,
        Field::VlanPriority => word >> vlan::PRIORITY_SHIFT,
        _ => word,
    }
}

/// The fields that a packet lacks, with a [`bit`] for each.
pub(super) type FieldSet = u16;

/// A packet has a TTL just if it has a DSCP, so the two share one.
pub(super) const fn bit(field: Field) -> FieldSet {
    match field {
        Field::Ttl => 1 << Field::Dscp as u32,
        _ => 1 << field as u32,
    }
}

/// Beside the lacking fields, this says that the addresses are IPv6's.
const IS_V6: FieldSet = 1 << 15;

const _: () = assert!(Field::ALL.len() <= 16, "a `FieldSet` has no bit for another field");

/// The bytes of a key, as the cache compares them.
pub(super) type Words = [u64; LEN / 8];

#[derive(Debug, Clone, Copy)]
#[repr(C, align(16))]
pub(crate) struct Key {
    bytes: [u8; LEN],
    /// With `IS_V6`, the source and the destination. They count as lacking from `bytes`.
    v6_addresses: [[u8; 16]; 2],
}

impl Key {
    pub(crate) const EMPTY: Self = Self { bytes: [0; LEN], v6_addresses: [[0; 16]; 2] };

    /// The fields that `bytes` does not hold.
    #[inline(always)]
    pub(super) fn lacking(&self) -> FieldSet {
        FieldSet::from_le_bytes([self.bytes[LACKING], self.bytes[LACKING + 1]])
    }

    #[inline(always)]
    fn set_lacking(&mut self, fields: FieldSet) {
        self.bytes[LACKING..].copy_from_slice(&fields.to_le_bytes());
    }

    #[inline(always)]
    pub(super) fn has(&self, field: Field) -> bool {
        self.lacking() & bit(field) == 0
    }

    #[inline(always)]
    pub(super) fn is_ipv6(&self) -> bool {
        self.lacking() & IS_V6 != 0
    }

    /// The mask that picks out `fields` from a key's [`words`](Self::words).
    pub(super) fn mask(fields: impl Iterator<Item = Field>) -> Words {
        let mut key = Self::EMPTY;
        let mut lacking = 0;
        for field in fields {
            for (byte, mask) in key.bytes[offset_of(field)..].iter_mut().zip(mask_of(field)) {
                *byte |= mask;
            }
            lacking |= bit(field);
            if Depth::of(field) == Depth::Addresses {
                lacking |= IS_V6;
            }
        }
        key.set_lacking(lacking);
        key.words(&[u64::MAX; LEN / 8])
    }

    #[inline(always)]
    pub(super) fn words(&self, mask: &Words) -> Words {
        let (words, _) = self.bytes.as_chunks();
        std::array::from_fn(|index| u64::from_le_bytes(words[index]) & mask[index])
    }

    /// Reads the fields of a packet that `port` received. Those beyond `depth` may be left lacking.
    #[inline(always)]
    pub(crate) fn read(&mut self, packet: &impl Packet, port: PortId, depth: Depth) -> PacketMeta {
        // The last word is stored whole, because the cache reads it back whole.
        let lacking = bit(Field::Vlan)
            | bit(Field::VlanPriority)
            | bit(Field::IcmpType)
            | bit(Field::PppProtocol);
        let last_word = u64::from(port.0) << (8 * (IN_PORT + 1 - HEAD))
            | u64::from(lacking) << (8 * (LACKING - HEAD));
        self.bytes[HEAD..].copy_from_slice(&last_word.to_le_bytes());

        if let Some(head) = plain_ipv4::<HEAD>(packet.bytes())
            && shows_ports(head)
        {
            self.bytes[..HEAD].copy_from_slice(head);
            return PacketMeta::of_plain_ipv4(head, packet.wire_len());
        }
        self.read_any(packet.bytes(), packet.wire_len(), depth)
    }

    /// Reads any frame but the usual one.
    #[inline(never)]
    fn read_any(&mut self, frame: &[u8], wire_len: u32, depth: Depth) -> PacketMeta {
        let link = LinkLayer::parse_any(frame, wire_len as usize);
        self.bytes[..HEAD].fill(0);
        self.set_lacking(!(bit(Field::InPort) | IS_V6));
        if let Some(header) = array::<{ ethernet::LEN }>(frame, 0) {
            self.set([Field::DstMac, Field::SrcMac], &header[..ethernet::ETHERTYPE]);
        }
        if let Some(ethertype) = link.ethertype {
            self.set([Field::EtherType], &ethertype.to_be_bytes());
        }
        if let Some(tag) = link.tag(frame, 0) {
            self.set([Field::Vlan, Field::VlanPriority], &tag.tci().to_be_bytes());
        }
        if let Some(protocol) = link.ppp_protocol(frame) {
            self.set([Field::PppProtocol], &protocol.to_be_bytes());
        }
        let meta = PacketMeta::of_parsed(&link, frame, wire_len);

        let Some(ip) = link.ip(frame) else { return meta };
        self.set_byte([Field::Dscp, Field::Ecn], ip.traffic_class());
        self.set_byte([Field::Ttl], ip.ttl());
        if depth < Depth::Addresses {
            return meta;
        }
        match ip.family {
            Family::V4 => {
                let addresses: [u8; 8] = array(ip.bytes, ipv4::SOURCE).unwrap_or_default();
                self.set([Field::SrcIp, Field::DstIp], &addresses);
            }
            Family::V6 => {
                let address = |field: usize| array(ip.bytes, field).unwrap_or_default();
                self.v6_addresses = [address(ipv6::SOURCE), address(ipv6::DESTINATION)];
                self.set_lacking(self.lacking() | IS_V6);
            }
        }
        if depth < Depth::Transport {
            return meta;
        }
        let payload = ip.payload();
        self.set_byte([Field::Protocol], payload.protocol);
        if has_ports(payload.protocol)
            && let Some(ports) = array::<{ udp::PORTS_LEN }>(payload.bytes, udp::SOURCE_PORT)
        {
            self.set([Field::SrcPort, Field::DstPort], &ports);
        } else if let Transport::Icmp(kind, _) = payload.transport() {
            self.set_byte([Field::IcmpType], kind);
        }
        meta
    }

    /// Puts in `fields`, which lie together from the offset of the first.
    #[inline(always)]
    fn set<const N: usize>(&mut self, fields: [Field; N], bytes: &[u8]) {
        let offset = offset_of(fields[0]);
        self.bytes[offset..offset + bytes.len()].copy_from_slice(bytes);
        self.mark_present(fields);
    }

    /// Puts in `fields` that share one byte. The other byte of their word may be another field's.
    #[inline(always)]
    fn set_byte<const N: usize>(&mut self, fields: [Field; N], byte: u8) {
        self.bytes[offset_of(fields[0]) + 1] = byte;
        self.mark_present(fields);
    }

    #[inline(always)]
    fn mark_present<const N: usize>(&mut self, fields: [Field; N]) {
        for field in fields {
            self.set_lacking(self.lacking() & !bit(field));
        }
    }

    /// Makes a function that reads the `N` bytes at the offset of `field`. The offset is bounded
    /// here, once, so that a loop over keys needs no check.
    #[inline(always)]
    pub(super) fn reader<const N: usize>(field: Field) -> impl Fn(&Self) -> [u8; N] {
        let offset = offset_of(field).min(LEN - N);
        move |key| std::array::from_fn(|index| key.bytes[offset + index])
    }

    /// Makes a function that reads `field` as a number, be it an IPv4 address. The packet must have it.
    #[inline(always)]
    pub(super) fn number_reader(field: Field) -> impl Fn(&Self) -> u64 {
        let end = offset_of(field) + mask_of(field).len();
        let start = end.saturating_sub(8).min(LEN - 8);
        let below_in_word = match field {
            Field::Dscp => 2,
            Field::VlanPriority => vlan::PRIORITY_SHIFT,
            _ => 0,
        };
        let shift = 8 * (start + 8 - end) as u32 + below_in_word;
        let mask = field.largest().unwrap_or(u32::MAX.into());
        move |key| {
            u64::from_be_bytes(std::array::from_fn(|index| key.bytes[start + index])) >> shift
                & mask
        }
    }

    /// The value of `field`.
    pub(super) fn point(&self, field: Field) -> Point {
        if self.has(field) {
            return Point::Number(Self::number_reader(field)(self));
        }
        match self.v6_address(field) {
            Some(address) if field.largest().is_none() => Point::V6(address),
            _ => Point::Absent,
        }
    }

    /// The address in `field`, if the packet is IPv6.
    #[inline(always)]
    pub(super) fn v6_address(&self, field: Field) -> Option<u128> {
        if !self.is_ipv6() {
            return None;
        }
        let [source, destination] = &self.v6_addresses;
        let address = if field == Field::SrcIp { source } else { destination };
        Some(u128::from_be_bytes(*address))
    }
}

/// Whether the usual frame's ports are in their place: its protocol has them, its length covers
/// them, and it is no later fragment.
#[inline(always)]
fn shows_ports(head: &[u8; HEAD]) -> bool {
    let word = |field: usize| u16::from_be_bytes([head[IP + field], head[IP + field + 1]]);
    usize::from(word(ipv4::TOTAL_LENGTH)) >= ipv4::LEN + udp::PORTS_LEN
        && word(ipv4::FLAGS_AND_OFFSET) & ipv4::OFFSET_MASK == 0
        && has_ports(head[IP + ipv4::PROTOCOL])
}
