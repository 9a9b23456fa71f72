//! The fields of one packet that rules can match.

use super::Field;
use crate::parse::ip::Family;
use crate::parse::link::{self, Link, Outer};
use crate::{Packet, VlanTag};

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

/// The fields up to [`Field::DstPort`] are numbers of at most 16 bits.
const NUMBERS: usize = Field::DstPort as usize + 1;

/// Stands for a field that the packet lacks. It is one more than the field's largest value.
pub(super) const fn absent(field: Field) -> u64 {
    match field.largest() {
        Some(largest) => largest + 1,
        None => 0,
    }
}

#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Key {
    pub(super) numbers: [u32; NUMBERS],
    /// The source's, then the destination's.
    pub(super) macs: [u64; 2],
    pub(super) addresses: [u128; 2],
    pub(super) family: Option<Family>,
    pub(crate) outer: Outer,
}

impl Key {
    /// Fields beyond `depth` keep the values that they had.
    #[inline(always)]
    pub(crate) fn read(&mut self, packet: &impl Packet, port: u8, depth: Depth) {
        let (frame, link) = (packet.bytes(), Link::of(packet));
        let (tag, ip) = (link.tag(frame, 0).map(VlanTag::from_wire), link.ip(frame));
        let class = ip.map(|ip| ip.traffic_class());
        self.set(Field::InPort, Some(port));
        self.set(Field::EtherType, link.ethertype);
        self.set(Field::Vlan, tag.map(|tag| tag.id));
        self.set(Field::VlanPriority, tag.map(|tag| tag.priority));
        self.set(Field::Dscp, class.map(|class| class >> 2));
        self.set(Field::Ecn, class.map(|class| class & 3));
        self.macs = link::macs(frame).map_or([absent(Field::SrcMac); 2], |[dst, src]| [src, dst]);
        self.outer = Outer::at(&link, frame);
        if depth >= Depth::Addresses {
            self.family = ip.map(|ip| ip.family);
            self.addresses = ip.map_or([0; 2], |ip| ip.address_bits());
        }
        if depth >= Depth::Transport {
            let payload = ip.map(|ip| ip.payload());
            let ports = payload.and_then(|payload| payload.ports());
            self.set(Field::Protocol, payload.map(|payload| payload.protocol));
            self.set(Field::SrcPort, ports.map(|[source, _]| source));
            self.set(Field::DstPort, ports.map(|[_, destination]| destination));
        }
    }

    #[inline(always)]
    fn set(&mut self, field: Field, value: Option<impl Into<u32>>) {
        self.numbers[field as usize] = value.map_or(absent(field) as u32, Into::into);
    }
}
