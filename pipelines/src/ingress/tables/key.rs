//! The fields of one packet that rules can match.
//!
//! A key is laid out like the usual frame, untagged IPv4 without options, so that such a frame only
//! has to be copied. The fields of any other are put in the same places.

use super::rule::Field;
use crate::base::packet::Packet;
use crate::wire::ip::{Family, has_ports};
use crate::wire::link::{Link, plain_ipv4};
use crate::wire::marking::Ecn;
use crate::wire::meta::PacketMeta;

/// How far into a packet the tables' fields lie.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Depth {
    /// As far as the IP header's first word, which the queue needs anyway.
    Link,
    Addresses,
    Transport,
}

impl Depth {
    pub(crate) fn of(field: Field) -> Self {
        match field {
            Field::SrcIp | Field::DstIp => Self::Addresses,
            Field::Protocol | Field::SrcPort | Field::DstPort => Self::Transport,
            _ => Self::Link,
        }
    }
}

const HEAD: usize = 40;
const LEN: usize = 48;
const IS_V6: Fields = 1 << 15;

/// Where a field's first word is. A field of one byte is the second byte of its word.
const fn place(field: Field) -> usize {
    match field {
        Field::DstMac => 0,
        Field::SrcMac => 6,
        Field::EtherType => 12,
        Field::Dscp | Field::Ecn => 14,
        Field::Protocol => 22,
        Field::SrcIp => 26,
        Field::DstIp => 30,
        Field::SrcPort => 34,
        Field::DstPort => 36,
        Field::Vlan | Field::VlanPriority => 42,
        Field::InPort => 40,
    }
}

/// The number of different words that a field of at most 16 bits has, and its value in `word`.
pub(crate) const fn in_word(field: Field, word: u64) -> (u64, u64) {
    match field {
        Field::Dscp => (1 << 8, word >> 2),
        Field::Ecn => (1 << 8, word & 3),
        Field::Protocol | Field::InPort => (1 << 8, word),
        Field::Vlan => (1 << 16, word & 0xfff),
        Field::VlanPriority => (1 << 16, word >> 13),
        _ => (1 << 16, word),
    }
}

/// A set of fields, with a bit for each.
pub(crate) type Fields = u16;

pub(crate) const fn bit(field: Field) -> Fields {
    1 << field as u32
}

#[derive(Debug, Clone, Copy)]
#[repr(C, align(16))]
pub(crate) struct Key {
    /// The fields, and in the last two bytes the set of those that are lacking.
    bytes: [u8; LEN],
    /// The source and the destination, which count as lacking, if `lacks` has `IS_V6`.
    v6: [[u8; 16]; 2],
}

/// The fields of a key that a table tests.
pub(crate) type Words = [u64; LEN / 8];

impl Key {
    pub(crate) const EMPTY: Self = Self { bytes: [0; LEN], v6: [[0; 16]; 2] };

    #[inline(always)]
    pub(crate) fn lacks(&self) -> Fields {
        Fields::from_le_bytes([self.bytes[LEN - 2], self.bytes[LEN - 1]])
    }

    #[inline(always)]
    fn set_lacks(&mut self, lacks: Fields) {
        self.bytes[LEN - 2..].copy_from_slice(&lacks.to_le_bytes());
    }

    /// Picks out `fields` from a key's [`words`](Self::words).
    pub(crate) fn mask(fields: impl Iterator<Item = Field>) -> Words {
        let mut key = Self::EMPTY;
        for field in fields {
            let (bytes, is_address): (&[u8], bool) = match field {
                Field::Dscp => (&[0, 0xfc], false),
                Field::Ecn => (&[0, 0x03], false),
                Field::Protocol | Field::InPort => (&[0, 0xff], false),
                Field::SrcMac | Field::DstMac => (&[0xff; 6], false),
                Field::SrcIp | Field::DstIp => (&[0xff; 4], true),
                _ => (&[0xff; 2], false),
            };
            key.bytes[place(field)..].iter_mut().zip(bytes).for_each(|(own, byte)| *own |= byte);
            key.set_lacks(key.lacks() | bit(field) | if is_address { IS_V6 } else { 0 });
        }
        key.words(&[u64::MAX; LEN / 8])
    }

    #[inline(always)]
    pub(crate) fn words(&self, mask: &Words) -> Words {
        std::array::from_fn(|n| u64::from_le_bytes(self.bytes.as_chunks().0[n]) & mask[n])
    }

    #[inline(always)]
    pub(crate) fn is_all_in_words(&self) -> bool {
        self.lacks() & IS_V6 == 0
    }

    /// Fields beyond `depth` may be lacking.
    #[inline(always)]
    pub(crate) fn read(&mut self, packet: &impl Packet, port: u8, depth: Depth) -> PacketMeta {
        // One store, because the word is read back whole.
        let last =
            u64::from(port) << 8 | u64::from(bit(Field::Vlan) | bit(Field::VlanPriority)) << 48;
        self.bytes[HEAD..].copy_from_slice(&last.to_le_bytes());
        match plain_ipv4::<HEAD>(packet.bytes()).filter(|head| shows_ports(head)) {
            Some(head) => {
                self.bytes[..HEAD].copy_from_slice(head);

                PacketMeta::new(packet.wire_len(), 14, Ecn::from_bits(head[15]))
            }
            None => self.read_any(packet.bytes(), packet.wire_len(), depth),
        }
    }

    #[inline(never)]
    fn read_any(&mut self, frame: &[u8], wire_len: u32, depth: Depth) -> PacketMeta {
        let link = Link::walk(frame, wire_len as usize);
        self.bytes[..HEAD].fill(0);
        self.set_lacks(!(bit(Field::InPort) | IS_V6));
        self.set([Field::DstMac, Field::SrcMac], frame.first_chunk::<14>().copied());
        self.set([Field::EtherType], link.ethertype.map(u16::to_be_bytes));
        let control = link.tag(frame, 0).map(|(_, control)| control.to_be_bytes());
        self.set([Field::Vlan, Field::VlanPriority], control);
        if let Some(ip) = link.ip(frame) {
            self.set([Field::Dscp, Field::Ecn], Some([0, ip.traffic_class()]));
            let tail = |at: usize| ip.bytes.get(at..).unwrap_or_default();
            match ip.family {
                _ if depth < Depth::Addresses => {}
                Family::V4 => {
                    self.set([Field::SrcIp, Field::DstIp], tail(12).first_chunk::<8>().copied())
                }
                Family::V6 => {
                    self.v6 = tail(8).as_chunks().0.first_chunk().copied().unwrap_or_default();
                    self.set_lacks(self.lacks() | IS_V6);
                }
            }
            if depth >= Depth::Transport {
                let payload = ip.payload();
                let ports =
                    payload.bytes.first_chunk::<4>().filter(|_| has_ports(payload.protocol));
                self.set([Field::Protocol], Some([0, payload.protocol]));
                self.set([Field::SrcPort, Field::DstPort], ports.copied());
            }
        }
        PacketMeta::at(&link, frame, wire_len)
    }

    /// Puts in fields that lie together, from the place of the first.
    #[inline(always)]
    fn set<const FIELDS: usize, const N: usize>(
        &mut self,
        fields: [Field; FIELDS],
        bytes: Option<[u8; N]>,
    ) {
        if let Some(bytes) = bytes {
            self.bytes[place(fields[0])..][..N].copy_from_slice(&bytes);
            fields.into_iter().for_each(|field| self.set_lacks(self.lacks() & !bit(field)));
        }
    }

    /// Makes a function that reads the `N` bytes at the place of `field`.
    #[inline(always)]
    pub(crate) fn reader<const N: usize>(field: Field) -> impl Fn(&Self) -> [u8; N] {
        let at = place(field).min(LEN - N);
        move |key| std::array::from_fn(|n| key.bytes[at + n])
    }

    /// The IPv6 address in `field`, for a key that lacks the field.
    #[inline(always)]
    pub(crate) fn v6(&self, field: Field) -> Option<u128> {
        (!self.is_all_in_words())
            .then(|| u128::from_be_bytes(self.v6[usize::from(field == Field::DstIp)]))
    }
}

/// Whether the usual frame's ports are in their place: its protocol has them, its length covers
/// them, and it is no later fragment.
#[inline(always)]
fn shows_ports(head: &[u8; HEAD]) -> bool {
    let [len, _, fragment] = [16, 18, 20].map(|at| u16::from_be_bytes([head[at], head[at + 1]]));
    len >= 24 && fragment & 0x1fff == 0 && has_ports(head[23])
}
