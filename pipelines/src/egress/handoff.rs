//! Carries packets to the worker that has their leaf.
//!
//! There are two rings from each sender to each shard, so that L never waits behind C. Each has one
//! writer and one reader, and neither can be held up by a stall of the other. A ring's places are
//! single packets, so small bursts fill it no sooner than large ones.

use std::sync::{Mutex, PoisonError};

use rtrb::{Consumer, Producer, PushError, RingBuffer};

use crate::aqm::{EcnClassifier, QueueConfig};
use crate::base::{Class, DropReason, Nanos, Packet, ShardId};
use crate::leaf::Entry;
use crate::stats::PortCounters;
use crate::wire::{Batch, MAX_BATCH, PacketMeta};

/// The packets of one class that may be on their way to one port's own queue, or to one shard of its
/// subscribers. The senders have equal parts.
pub(crate) const RING_PACKETS: usize = 8192;
/// The same for the two rings of a port's other classes.
pub(crate) const CLASS_RING_PACKETS: usize = 2048;
/// Packets that were received within so long of each other are queued as one burst, with the time of the first.
const SAME_BURST: Nanos = Nanos::from_micros(4);

/// Chooses the ring that a packet takes.
#[derive(Debug, Clone)]
pub(super) enum RingChoice {
    ByClass(EcnClassifier),
    /// The other worker may yet put CE in C with its flow's ECT(0), so those must share a ring.
    AlwaysL,
}

impl RingChoice {
    pub(super) fn new(queue: &QueueConfig) -> Self {
        if queue.flow_aware_ce { Self::AlwaysL } else { Self::ByClass(EcnClassifier::new(queue)) }
    }

    #[inline(always)]
    fn ring(&self, meta: PacketMeta) -> Class {
        match self {
            Self::ByClass(classifier) => classifier.class(meta),
            Self::AlwaysL => Class::L,
        }
    }
}

/// The ends of the two rings from one worker to another, by [`Class`].
type Producers<P> = [Producer<(Entry, P)>; 2];
type Consumers<P> = [Consumer<(Entry, P)>; 2];

/// One worker's ends of a port's rings.
#[derive(Debug)]
pub(crate) struct RingEnds<P> {
    /// By [`ShardId`].
    outgoing: Vec<Option<Producers<P>>>,
    incoming: Vec<Consumers<P>>,
}

impl<P> RingEnds<P> {
    /// By worker. `tx_workers` has the worker of each shard, and `sends` tells whether a worker may
    /// have packets for a shard. So many `senders` share the `room` of each ring.
    pub(crate) fn connect(
        workers: usize,
        tx_workers: &[usize],
        (room, senders): (usize, usize),
        sends: impl Fn(usize, ShardId) -> bool,
    ) -> Vec<Self> {
        let capacity = (room / senders.max(1)).max(1);
        let unconnected =
            |_| Self { outgoing: tx_workers.iter().map(|_| None).collect(), incoming: Vec::new() };
        let mut ends: Vec<Self> = (0..workers).map(unconnected).collect();
        for (shard, &receiver) in (0..).map(ShardId).zip(tx_workers) {
            for sender in (0..workers).filter(|&worker| worker != receiver && sends(worker, shard))
            {
                let (l_producer, l_consumer) = RingBuffer::new(capacity);
                let (c_producer, c_consumer) = RingBuffer::new(capacity);
                ends[sender].outgoing[shard.index()] = Some([l_producer, c_producer]);
                ends[receiver].incoming.push([l_consumer, c_consumer]);
            }
        }
        ends
    }
}

#[derive(Debug)]
pub(super) struct Handoff<P> {
    /// It is never locked, and is here only so that a data plane is `Sync`.
    ends: Mutex<RingEnds<P>>,
    pub(super) ring_choice: RingChoice,
    /// By [`Class`], the sender whose ring is read first.
    next_sender: [usize; 2],
}

impl<P: Packet> Handoff<P> {
    pub(super) fn new(ends: RingEnds<P>, ring_choice: RingChoice) -> Self {
        Self { ends: Mutex::new(ends), ring_choice, next_sender: [0; 2] }
    }

    /// Puts a packet in a ring to `shard`, or drops it if that is full.
    #[inline(always)]
    pub(super) fn send(
        &mut self,
        shard: ShardId,
        counters: &mut PortCounters,
        entry: Entry,
        packet: P,
    ) {
        self.send_by(self.ring_choice.ring(entry.meta), shard, counters, entry, packet);
    }

    /// The same, by the ring of `class`.
    #[inline(always)]
    pub(super) fn send_by(
        &mut self,
        class: Class,
        shard: ShardId,
        counters: &mut PortCounters,
        entry: Entry,
        packet: P,
    ) {
        let ends = self.ends.get_mut().unwrap_or_else(PoisonError::into_inner);
        let rings = ends.outgoing.get_mut(shard.index()).and_then(Option::as_mut);
        debug_assert!(rings.is_some(), "the worker is no sender for this shard");
        let refused = match rings {
            Some(rings) => match rings[class as usize].push((entry, packet)) {
                Ok(()) => {
                    counters.handed_over += 1;
                    return;
                }
                Err(PushError::Full((_, packet))) => packet,
            },
            None => packet,
        };
        counters.drops[DropReason::RingFull] += 1;
        counters.taps.on_refusal(entry.arrival, &refused, DropReason::RingFull, None);
    }

    /// Moves a burst of at most `max` packets of `class` into `batch`, from each sender in turn.
    /// Tells when it was received, unless all rings are empty.
    #[inline(always)]
    pub(super) fn receive(
        &mut self,
        class: Class,
        max: usize,
        batch: &mut Batch<P>,
    ) -> Option<Nanos> {
        let incoming = &mut self.ends.get_mut().unwrap_or_else(PoisonError::into_inner).incoming;
        let next = &mut self.next_sender[class as usize];
        for _ in 0..incoming.len() {
            let ring = &mut incoming[*next][class as usize];
            let received = take_burst(ring, max.min(MAX_BATCH), batch);
            *next = if *next + 1 == incoming.len() { 0 } else { *next + 1 };
            if received.is_some() {
                return received;
            }
        }
        None
    }
}

#[inline(always)]
fn take_burst<P: Packet>(
    ring: &mut Consumer<(Entry, P)>,
    max: usize,
    batch: &mut Batch<P>,
) -> Option<Nanos> {
    let received = ring.peek().ok()?.0.arrival;
    let chunk = ring.read_chunk(ring.slots().min(max)).ok()?;
    let (before_wrap, after_wrap) = chunk.as_slices();
    let is_of_burst = |(entry, _): &&(Entry, P)| entry.arrival <= received + SAME_BURST;
    let len = before_wrap.iter().chain(after_wrap).take_while(is_of_burst).count();
    // What the iterator does not yield stays in the ring.
    for (entry, packet) in chunk.into_iter().take(len) {
        // The packet is in the other core's cache.
        packet.prefetch();
        batch.push(packet, entry.meta);
    }
    Some(received)
}
