//! The dumb bottleneck behind the switch: one FIFO with a tail drop.

use std::collections::VecDeque;

use pipelines::{DelayHistogram, Nanos, Packet, Rate};

use crate::scenario::beyond::Beyond;
use crate::util::frames::OVERHEAD;

/// What it has counted since the warm-up.
#[derive(Default)]
pub(super) struct Counts {
    pub(super) sent_bits: f64,
    pub(super) capacity_bits: f64,
    pub(super) dropped: u64,
    pub(super) delays: DelayHistogram,
}

pub(super) struct Fifo<P> {
    pub(super) rate: Rate,
    limit_bytes: u64,
    /// Each with the time at which it came.
    packets: VecDeque<(Nanos, P)>,
    bytes: u64,
    /// When the link has sent the last packet that it took.
    free_at: Nanos,
    counted_until: Nanos,
    counts: Counts,
}

fn size(packet: &impl Packet) -> u64 {
    (packet.wire_len() + OVERHEAD).into()
}

impl<P: Packet> Fifo<P> {
    pub(super) fn new(Beyond { rate, buffer, .. }: Beyond) -> Self {
        Self {
            rate,
            limit_bytes: rate.bytes_in(buffer),
            packets: VecDeque::new(),
            bytes: 0,
            free_at: Nanos::ZERO,
            counted_until: Nanos::ZERO,
            counts: Counts::default(),
        }
    }

    pub(super) fn push(&mut self, now: Nanos, packet: P) {
        if self.bytes > self.limit_bytes {
            self.counts.dropped += 1;
            return;
        }
        self.free_at = self.free_at.max(now);
        self.bytes += size(&packet);
        self.packets.push_back((now, packet));
    }

    /// When the next packet starts to leave.
    pub(super) fn next_departure(&self) -> Nanos {
        if self.packets.is_empty() { Nanos::MAX } else { self.free_at }
    }

    pub(super) fn pop(&mut self) -> Option<P> {
        let (came, packet) = self.packets.pop_front()?;
        self.bytes -= size(&packet);
        self.counts.delays.record(self.free_at - came, 1);
        self.counts.sent_bits += 8.0 * size(&packet) as f64;
        self.free_at += self.rate.time_for(size(&packet));
        Some(packet)
    }

    /// That of a packet which comes `now`.
    pub(super) fn delay(&self, now: Nanos) -> Nanos {
        self.free_at - now + self.rate.time_for(self.bytes)
    }

    pub(super) fn set_rate(&mut self, now: Nanos, rate: Rate) {
        let since = std::mem::replace(&mut self.counted_until, now);
        self.counts.capacity_bits +=
            (now - since).as_secs_f64() * self.rate.bits_per_second() as f64;
        self.rate = rate;
    }

    /// Those up to `now`. It starts again from zero.
    pub(super) fn take_counts(&mut self, now: Nanos) -> Counts {
        self.set_rate(now, self.rate);
        std::mem::take(&mut self.counts)
    }
}
