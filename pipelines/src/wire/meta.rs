//! What the ingress tells a queue about a packet.

use super::link::{Link, plain_ipv4};
use super::marking::Ecn;
use crate::base::packet::Packet;
use crate::leaf::ring::Class;

/// A packet's length, its outermost IP header's codepoint and offset, and the queue that a rule chose.
///
/// It is one integer: a struct of bytes is written byte by byte and read back whole, which stalls
/// the processor on every packet. The codepoint is in bits 0 and 1, the choice in 2 and 3, the
/// offset in 8 to 15, and the length from 32 on.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct PacketMeta(u64);

/// A rule's choice of queue, or none.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct QueueOverride(u8);

const ECN: u64 = 0b0011;
const OVERRIDE: u64 = 0b1100;
const APPLY_RAMP: u64 = 1 << 16;

impl QueueOverride {
    pub(crate) fn new(queue: Option<Class>) -> Self {
        Self(queue.map_or(0, |class| (class as u8 + 1) << 2))
    }

    #[inline(always)]
    pub(crate) fn or(self, earlier: Self) -> Self {
        std::hint::select_unpredictable(self.0 == 0, earlier, self)
    }
}

impl PacketMeta {
    /// The number of [`kind`](Self::kind)s.
    pub(crate) const KINDS: usize = 16;

    #[inline(always)]
    pub(crate) fn new(len: u32, ip_offset: u8, ecn: Ecn) -> Self {
        Self(u64::from(len) << 32 | u64::from(ip_offset) << 8 | ecn as u64)
    }

    /// A frame without a whole, well-formed IP header counts as Not-ECT.
    #[inline(always)]
    pub(crate) fn of(packet: &impl Packet) -> Self {
        match plain_ipv4::<34>(packet.bytes()) {
            Some(head) => Self::new(packet.wire_len(), 14, Ecn::from_bits(head[15])),
            None => Self::of_other(packet.bytes(), packet.wire_len()),
        }
    }

    #[inline(never)]
    fn of_other(frame: &[u8], wire_len: u32) -> Self {
        Self::at(&Link::walk(frame, wire_len as usize), frame, wire_len)
    }

    #[inline(always)]
    pub(crate) fn at(link: &Link, frame: &[u8], wire_len: u32) -> Self {
        let ecn = link.ip(frame).map_or(Ecn::NotEct, |ip| Ecn::from_bits(ip.traffic_class()));
        Self::new(wire_len, link.ip.map_or(0, |(at, _)| at), ecn)
    }

    #[inline(always)]
    pub(crate) fn with_override(self, choice: QueueOverride) -> Self {
        Self(self.0 & !OVERRIDE | u64::from(choice.0))
    }

    /// Queue protection sends it to C.
    #[inline(always)]
    pub(crate) fn sanctioned(self) -> Self {
        self.with_override(QueueOverride::new(Some(Class::C)))
    }

    #[inline(always)]
    pub(crate) fn with_ecn(self, ecn: Ecn) -> Self {
        Self(self.0 & !ECN | ecn as u64)
    }

    #[inline(always)]
    pub(crate) fn ecn(self) -> Ecn {
        Ecn::from_bits(self.0 as u8)
    }

    /// A queue adds its port's overhead to the length of a packet that it takes.
    #[inline(always)]
    pub(crate) fn with_overhead(self, overhead: u32) -> Self {
        Self(self.0 + (u64::from(overhead) << 32))
    }

    #[inline(always)]
    pub(crate) fn size(self) -> u32 {
        (self.0 >> 32) as u32
    }

    /// Notes whether the packet found enough others in L for the native AQM to apply to it.
    #[inline(always)]
    pub(crate) fn with_apply_ramp(self, apply_ramp: bool) -> Self {
        Self(self.0 | (APPLY_RAMP * u64::from(apply_ramp)))
    }

    #[inline(always)]
    pub(crate) fn applies_ramp(self) -> bool {
        self.0 & APPLY_RAMP != 0
    }

    /// Zero if the frame is not IP.
    #[inline(always)]
    pub(crate) fn ip_offset(self) -> u8 {
        (self.0 >> 8) as u8
    }

    /// A number for its codepoint and choice together.
    #[inline(always)]
    pub(crate) fn kind(self) -> usize {
        self.0 as usize % Self::KINDS
    }
}

/// Packets on their way to one queue, with a ticket for each.
#[derive(Debug)]
pub(crate) struct Batch<P> {
    pub(crate) packets: Vec<P>,
    pub(crate) metas: Vec<PacketMeta>,
}

impl<P> Batch<P> {
    pub(crate) fn with_capacity(capacity: usize) -> Self {
        Self { packets: Vec::with_capacity(capacity), metas: Vec::with_capacity(capacity) }
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, packet: P, meta: PacketMeta) {
        self.packets.push(packet);
        self.metas.push(meta);
    }
}
