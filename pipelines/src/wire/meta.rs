//! What the ingress tells a queue about a packet.

use std::num::NonZeroU8;

use super::ip::Ip;
use super::layers::Layer;
use super::layout::{ethernet, ipv4};
use super::{LinkLayer, plain_ipv4};
use crate::base::{BURST, Class, Ecn, MAX_FRAME, Packet};

/// The most packets in a [`Batch`]: a burst, and a mirrored copy of each.
pub(crate) const MAX_BATCH: usize = 2 * BURST;

/// A packet's size, its IP header's codepoint and offset, and the queue and delay that a rule chose. That header is
/// the outermost, until a look-up finds the subscriber's [inside a tunnel](Self::of_inner).
///
/// It is one integer, because a struct of bytes is written byte by byte and read back whole, which
/// stalls the processor. With such a struct, a packet takes 22 more instructions and 15% longer.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct PacketMeta(u64);

const ECN_MASK: u64 = 0b0011;
const OVERRIDE_MASK: u64 = 0b1100;
const OVERRIDE_SHIFT: u32 = 2;
const NOT_IP_BIT: u64 = 1 << 4;
const INNER_BIT: u64 = 1 << 5;
const MARKED_BIT: u64 = 1 << 6;
const TIMED_BIT: u64 = 1 << 7;
const IP_OFFSET_SHIFT: u32 = 8;
const IP_OFFSET_MASK: u64 = 0xff << IP_OFFSET_SHIFT;
const NO_RAMP_SHIFT: u32 = 16;
const BLAMED_BIT: u64 = 1 << 17;
/// What its size has beyond its length, modulo a number that is above any length.
const EXCESS_SHIFT: u32 = 18;
const EXCESS_MASK: u32 = (1 << (DELAY_SHIFT - EXCESS_SHIFT)) - 1;
const DELAY_SHIFT: u32 = 32;
const SIZE_SHIFT: u32 = 40;
/// A longer frame, which no port passes, counts as this long.
const MAX_SIZE: u32 = (1 << (u64::BITS - SIZE_SHIFT)) - 1;

const _: () = assert!(MAX_FRAME <= EXCESS_MASK);

/// A rule's choice of queue, or none, as the bits that it has in a [`PacketMeta`].
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(crate) struct QueueOverride(u8);

impl QueueOverride {
    const NONE: Self = Self(0);

    pub(crate) fn new(queue: Option<Class>) -> Self {
        match queue {
            None => Self::NONE,
            Some(Class::L) => Self(1 << OVERRIDE_SHIFT),
            Some(Class::C) => Self(2 << OVERRIDE_SHIFT),
        }
    }

    /// This choice, or if it is none, the `earlier` one.
    #[inline(always)]
    pub(crate) fn or(self, earlier: Self) -> Self {
        if self == Self::NONE { earlier } else { self }
    }
}

/// A delay that rules add, by its place in the data plane's list of those.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct DelayId(NonZeroU8);

impl DelayId {
    /// The most that the list may have.
    pub(crate) const COUNT: usize = u8::MAX as usize;

    pub(crate) fn new(index: usize) -> Option<Self> {
        NonZeroU8::new(u8::try_from(index + 1).ok()?).map(Self)
    }

    #[inline(always)]
    pub(crate) fn index(self) -> usize {
        usize::from(self.0.get() - 1)
    }
}

/// The bytes that a rate is charged for a frame beyond its length, as the bits that they add to a [`PacketMeta`].
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Overhead(u64);

impl Overhead {
    /// `bytes` may have wrapped, to make a frame count for less.
    #[inline(always)]
    pub(crate) fn new(bytes: u32) -> Self {
        Self(u64::from(bytes) << SIZE_SHIFT | u64::from(bytes & EXCESS_MASK) << EXCESS_SHIFT)
    }

    #[inline(always)]
    pub(crate) fn bytes(self) -> u32 {
        (self.0 >> SIZE_SHIFT) as u32
    }
}

impl PacketMeta {
    /// The number of [`kind`](Self::kind)s.
    pub(crate) const KINDS: usize = (ECN_MASK | OVERRIDE_MASK) as usize + 1;

    /// Every [`ecn_index`](Self::ecn_index) is below this.
    pub(crate) const ECN_INDEXES: usize = (ECN_MASK | NOT_IP_BIT) as usize + 1;

    /// `ip_offset` is zero for a frame that is not IP.
    #[inline(always)]
    pub(crate) fn new(size: u32, ip_offset: u8, ecn: Ecn) -> Self {
        let ip = if ip_offset == 0 { NOT_IP_BIT } else { u64::from(ip_offset) << IP_OFFSET_SHIFT };
        Self(u64::from(size.min(MAX_SIZE)) << SIZE_SHIFT | ip | ecn as u64)
    }

    /// A frame without a whole, well-formed IP header counts as Not-ECT.
    #[inline(always)]
    pub(crate) fn of(packet: &impl Packet) -> Self {
        match plain_ipv4::<{ ethernet::LEN + ipv4::LEN }>(packet.bytes()) {
            Some(head) => Self::of_plain_ipv4(head, packet.wire_len()),
            None => Self::of_any(packet.bytes(), packet.wire_len()),
        }
    }

    /// `head` is what [`plain_ipv4`] returned.
    #[inline(always)]
    pub(crate) fn of_plain_ipv4<const N: usize>(head: &[u8; N], wire_len: u32) -> Self {
        let ecn = Ecn::from_bits(head[ethernet::LEN + ipv4::TOS]);
        Self::new(wire_len, ethernet::LEN as u8, ecn)
    }

    #[inline(never)]
    pub(crate) fn of_any(frame: &[u8], wire_len: u32) -> Self {
        Self::of_parsed(&LinkLayer::parse_any(frame, wire_len as usize), frame, wire_len)
    }

    #[inline(always)]
    pub(crate) fn of_parsed(link: &LinkLayer, frame: &[u8], wire_len: u32) -> Self {
        let ecn = link.ip(frame).map_or(Ecn::NotEct, |ip| Ecn::from_bits(ip.traffic_class()));
        let ip_offset = link.ip.map_or(0, |(offset, _)| offset);
        Self::new(wire_len, ip_offset, ecn)
    }

    /// The same packet, going by the header of `layer`. `None` if that starts too far into the frame.
    ///
    /// One that cannot be marked counts as Not-ECT, and so is dropped instead.
    pub(crate) fn of_inner(self, layer: &Layer<'_>) -> Option<Self> {
        let offset = u64::from(u8::try_from(layer.offset).ok()?) << IP_OFFSET_SHIFT;
        let ecn = if layer.is_authenticated {
            Ecn::NotEct
        } else {
            Ecn::from_bits(layer.ip.traffic_class())
        };
        Some(Self(self.0 & !(IP_OFFSET_MASK | NOT_IP_BIT) | offset | INNER_BIT).with_ecn(ecn))
    }

    /// Its departure starts the clock of a round trip.
    #[inline(always)]
    pub(crate) fn timed(self) -> Self {
        Self(self.0 | TIMED_BIT)
    }

    #[inline(always)]
    pub(crate) fn is_timed(self) -> bool {
        self.0 & TIMED_BIT != 0
    }

    /// Whether its IP header is inside a tunnel.
    #[inline(always)]
    pub(super) fn is_inner(self) -> bool {
        self.0 & INNER_BIT != 0
    }

    #[inline(always)]
    pub(crate) fn with_override(self, queue: QueueOverride) -> Self {
        Self(self.0 & !OVERRIDE_MASK | u64::from(queue.0))
    }

    /// Whether a rule has put it in L.
    #[inline(always)]
    pub(crate) fn is_steered_to_l(self) -> bool {
        self.0 & 1 << OVERRIDE_SHIFT != 0
    }

    /// It must have no delay yet.
    #[inline(always)]
    pub(crate) fn with_delay(self, delay: Option<DelayId>) -> Self {
        Self(self.0 | u64::from(delay.map_or(0, |id| id.0.get())) << DELAY_SHIFT)
    }

    /// The delay that a rule adds to it.
    #[inline(always)]
    pub(crate) fn delay(self) -> Option<DelayId> {
        NonZeroU8::new((self.0 >> DELAY_SHIFT) as u8).map(DelayId)
    }

    /// Queue protection sends it to C.
    #[inline(always)]
    pub(crate) fn sanctioned(self) -> Self {
        self.with_override(QueueOverride::new(Some(Class::C)))
    }

    /// Whether queue protection left it in L, but blames its flow for the queue there.
    #[inline(always)]
    pub(crate) fn is_blamed(self) -> bool {
        self.0 & BLAMED_BIT != 0
    }

    #[inline(always)]
    pub(crate) fn blamed(self) -> Self {
        Self(self.0 | BLAMED_BIT)
    }

    /// Whether the AQM turned it into CE when it joined its queue.
    #[inline(always)]
    pub(crate) fn was_marked_on_arrival(self) -> bool {
        self.0 & MARKED_BIT != 0
    }

    #[inline(always)]
    pub(crate) fn marked_on_arrival(self) -> Self {
        Self(self.0 | MARKED_BIT)
    }

    /// An IP packet's codepoint as a number. Any other frame has one beyond those, so that counting
    /// takes no branch.
    #[inline(always)]
    pub(crate) fn ecn_index(self) -> usize {
        (self.0 & (ECN_MASK | NOT_IP_BIT)) as usize
    }

    #[inline(always)]
    pub(crate) fn ecn(self) -> Ecn {
        Ecn::from_bits(self.0 as u8)
    }

    #[inline(always)]
    pub(crate) fn with_ecn(self, ecn: Ecn) -> Self {
        Self(self.0 & !ECN_MASK | ecn as u64)
    }

    /// The frame's length, and once it is in a leaf, the bytes that the leaf's rate is charged for it.
    #[inline(always)]
    pub(crate) fn size(self) -> u32 {
        (self.0 >> SIZE_SHIFT) as u32
    }

    /// Makes its size `overhead` more than its length.
    #[inline(always)]
    pub(crate) fn with_overhead(self, overhead: Overhead) -> Self {
        Self(self.0.wrapping_add(overhead.0))
    }

    /// The frame's length, once its port has admitted it.
    #[inline(always)]
    pub(crate) fn frame_len(self) -> u32 {
        self.size().wrapping_sub(self.0 as u32 >> EXCESS_SHIFT) & EXCESS_MASK
    }

    /// Whether the packet found enough others in L for the native AQM to apply to it.
    #[inline(always)]
    pub(crate) fn applies_ramp(self) -> bool {
        self.0 & 1 << NO_RAMP_SHIFT == 0
    }

    #[inline(always)]
    pub(crate) fn with_apply_ramp(self, apply_ramp: bool) -> Self {
        debug_assert!(self.applies_ramp());
        Self(self.0 | u64::from(!apply_ramp) << NO_RAMP_SHIFT)
    }

    #[inline(always)]
    pub(crate) fn ip_offset(self) -> u8 {
        (self.0 >> IP_OFFSET_SHIFT) as u8
    }

    /// The IP header of the frame that this describes, if it has one.
    #[inline(always)]
    pub(crate) fn ip_header(self, frame: &[u8]) -> Option<Ip<'_>> {
        if self.ip_offset() == 0 {
            return None;
        }
        Ip::of_any_version(frame.get(self.ip_offset().into()..)?)
    }

    /// That header's fixed part, if it is IPv4. This is quicker, since it relies on the parser's checks.
    #[inline(always)]
    pub(crate) fn ipv4_header(self, frame: &[u8]) -> Option<&[u8; ipv4::LEN]> {
        let start = usize::from(self.ip_offset());
        let header = frame.get(start..start + ipv4::LEN)?.first_chunk()?;
        (start != 0 && header[ipv4::VERSION_AND_IHL] >> 4 == 4).then_some(header)
    }

    /// A length that none of some frames exceeds, which is that of the longest if it is beyond `limit`.
    #[inline(always)]
    pub(crate) fn longest(metas: &[Self], limit: u32) -> u32 {
        let all_bits = Self(metas.iter().fold(0, |bits, meta| bits | meta.0)).size();
        if all_bits <= limit {
            all_bits
        } else {
            metas.iter().map(|meta| meta.size()).fold(0, u32::max)
        }
    }

    /// A number for its codepoint and its rule's choice together.
    #[inline(always)]
    pub(crate) fn kind(self) -> usize {
        (self.0 & (ECN_MASK | OVERRIDE_MASK)) as usize
    }
}

/// Packets on their way to one port, each with its [`PacketMeta`].
#[derive(Debug)]
pub(crate) struct Batch<P> {
    pub(crate) packets: Vec<P>,
    pub(crate) metas: Vec<PacketMeta>,
}

impl<P> Batch<P> {
    pub(crate) fn new() -> Self {
        Self { packets: Vec::with_capacity(MAX_BATCH), metas: Vec::with_capacity(MAX_BATCH) }
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, packet: P, meta: PacketMeta) {
        debug_assert!(self.packets.len() < MAX_BATCH, "it must not allocate");
        self.packets.push(packet);
        self.metas.push(meta);
    }

    #[inline(always)]
    pub(crate) fn clear(&mut self) {
        self.packets.clear();
        self.metas.clear();
    }
}
