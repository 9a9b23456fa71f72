//! The connections that are followed. The table has a fixed size, and each connection one place that it may have.
//!
//! Workers share it without a lock. Each field has one usual writer, and a race at worst loses a sample or
//! miscounts a segment.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32};

use super::probe::{Mark, Probe, ProbeCell, Stage, Stamp};
use crate::base::{Class, Hasher, Nanos};
use crate::wire::layout::tcp;
use crate::wire::{PacketMeta, Segment};

/// With their gaps, they take 20 MB.
const PLACES: usize = 1 << 18;

/// How long a connection must have been silent to lose its place. One without data yet, or that has been closed,
/// loses it to data at once. So a flood of SYNs or ACKs neither displaces a busy connection nor keeps one out.
const WITHOUT_DATA_TO_OTHERS: Nanos = Nanos::from_secs(1);
const WITH_DATA_TO_DATA: Nanos = Nanos::from_secs(5);
const WITH_DATA_TO_OTHERS: Nanos = Nanos::from_secs(30);
/// The time at which it was last seen is written no more often, since both its workers read that.
const SEEN_PRECISION: Nanos = Nanos::from_millis(100);

/// The bits of a tag beside those of the hash.
const IS_TAKEN: u32 = 1;
const HAS_DATA: u32 = 2;

/// One direction of a connection.
#[derive(Debug, Default)]
#[repr(C)]
pub(super) struct Sender {
    /// The end of the highest segment so far.
    pub(super) next_sequence: AtomicU32,
    /// The [`Stamp`] of the last segment that took up a sequence number.
    pub(super) last_data: AtomicU32,
    /// When its next probe is due, in units of about a millisecond. It wraps.
    pub(super) next_probe: AtomicU16,
    /// One more than the port that its data comes on, or zero before there has been any.
    pub(super) port: AtomicU8,
    is_in_l: AtomicU8,
}

impl Sender {
    pub(super) fn queue(&self) -> Class {
        if self.is_in_l.load(Relaxed) != 0 { Class::L } else { Class::C }
    }
}

/// The arrays are by direction.
#[derive(Debug, Default)]
#[repr(C, align(64))]
pub(super) struct Connection {
    tag: AtomicU32,
    last_seen: AtomicU32,
    pub(super) senders: [Sender; 2],
    pub(super) probes: [[ProbeCell; 2]; 2],
}

const _: () = assert!(size_of::<Connection>() == 64);

/// The last sequence numbers that a sender has skipped. They are seldom needed, and so lie apart.
#[derive(Debug, Default)]
pub(super) struct Gap {
    pub(super) start: AtomicU32,
    /// A [`Stamp`].
    pub(super) seen: AtomicU32,
}

/// Where a segment's connection belongs.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Key {
    place: u32,
    tag: u32,
    /// Which of the two sent the segment: 0 or 1.
    side: u8,
}

impl Key {
    #[inline(always)]
    pub(super) fn sender(self) -> usize {
        usize::from(self.side & 1)
    }

    #[inline(always)]
    pub(super) fn receiver(self) -> usize {
        self.sender() ^ 1
    }
}

#[derive(Debug)]
pub(crate) struct ConnectionTable {
    connections: Box<[Connection]>,
    gaps: Box<[[Gap; 2]]>,
    pub(super) hasher: Hasher,
}

impl ConnectionTable {
    pub(super) fn new(hasher: Hasher) -> Self {
        // They are not all zeros, which could be had without mapping a page.
        let connection = |_| Connection { last_seen: 1.into(), ..Connection::default() };
        let gaps = |_| [(); 2].map(|()| Gap { start: 1.into(), seen: 0.into() });
        Self {
            connections: (0..PLACES).map(connection).collect(),
            gaps: (0..PLACES).map(gaps).collect(),
            hasher,
        }
    }

    /// Both directions have the same place and tag.
    #[inline(always)]
    pub(super) fn key(&self, segment: &Segment<'_>) -> Key {
        let [source, destination] = segment.ends();
        let hash = self.hasher.hash(source.min(destination), source.max(destination));
        Key {
            place: hash as u32 % PLACES as u32,
            tag: (hash >> 32) as u32 | IS_TAKEN | HAS_DATA,
            side: u8::from(source > destination),
        }
    }

    /// Whichever connection has the place of `key`.
    #[inline(always)]
    pub(super) fn at(&self, key: Key) -> &Connection {
        &self.connections[key.place as usize]
    }

    pub(super) fn gap(&self, key: Key) -> &Gap {
        &self.gaps[key.place as usize][key.sender()]
    }

    /// The connection of a `segment` that has just arrived, if it has its place or can take it.
    #[inline(always)]
    pub(super) fn follow(
        &self,
        key: Key,
        segment: &Segment<'_>,
        now: Stamp,
    ) -> Option<&Connection> {
        let connection = self.at(key);
        let is_usual = connection.tag.load(Relaxed) == key.tag
            && !segment.has_any(tcp::SYN | tcp::FIN | tcp::RST)
            && connection.silence(now) < SEEN_PRECISION;
        (is_usual || connection.claim(key, segment, now)).then_some(connection)
    }

    /// Starts the clock of a segment that was made a probe, and now leaves this `queue`.
    #[inline(never)]
    pub(crate) fn on_departure(&self, now: Nanos, frame: &[u8], meta: PacketMeta, queue: Class) {
        let Some(segment) = Segment::of_frame(frame, meta, self.hasher) else { return };
        let key = self.key(&segment);
        let connection = self.at(key);
        let mark = match segment.len() {
            0 => segment.timestamps().map(|timestamps| Mark::Timestamp(timestamps.value)),
            _ => Some(Mark::Sequence(segment.end())),
        };
        for cell in &connection.probes[key.sender()] {
            if let Some(probe) = cell.get()
                && probe.stage == Stage::Queued
                && Some(probe.mark) == mark
            {
                connection.senders[key.sender()].is_in_l.store((queue == Class::L).into(), Relaxed);
                cell.replace(
                    probe,
                    Some(Probe { stage: Stage::Sent, time: Stamp::of(now), ..probe }),
                );
            }
        }
    }
}

impl Connection {
    #[inline(always)]
    fn silence(&self, now: Stamp) -> Nanos {
        now.since(Stamp(self.last_seen.load(Relaxed)))
    }

    /// Keeps or takes the place for the connection of `segment`. Returns false if another keeps it.
    #[inline(never)]
    fn claim(&self, key: Key, segment: &Segment<'_>, now: Stamp) -> bool {
        let tag = self.tag.load(Relaxed);
        let had_data = tag & HAS_DATA != 0;
        let brings_data = segment.data_len > 0 && !segment.has_any(tcp::SYN | tcp::RST);
        let is_own = tag | HAS_DATA == key.tag;
        if !is_own {
            let needed = match (had_data, brings_data) {
                (false, true) => Nanos::ZERO,
                (false, false) => WITHOUT_DATA_TO_OTHERS,
                (true, true) => WITH_DATA_TO_DATA,
                (true, false) => WITH_DATA_TO_OTHERS,
            };
            if segment.has_any(tcp::RST) || (tag & IS_TAKEN != 0 && self.silence(now) < needed) {
                return false;
            }
            self.forget();
        }
        let is_closing = segment.has_any(tcp::FIN | tcp::RST);
        let has_data = (brings_data || (is_own && had_data)) && !is_closing;
        self.tag.store(if has_data { key.tag } else { key.tag & !HAS_DATA }, Relaxed);
        self.last_seen.store(now.0, Relaxed);
        true
    }

    fn forget(&self) {
        for sender in &self.senders {
            sender.port.store(0, Relaxed);
            sender.is_in_l.store(0, Relaxed);
        }
        for cell in self.probes.iter().flatten() {
            cell.set(None);
        }
    }
}
