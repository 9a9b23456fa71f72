//! Holds packets for a fixed time after the queue, to give a lab its round-trip time.

use std::collections::VecDeque;

use super::PortConfig;
use crate::base::{Nanos, move_into_larger};

#[derive(Debug)]
pub(super) struct DelayLine<P> {
    /// Each with the time at which it may leave.
    packets: VecDeque<(Nanos, P)>,
    delay: Nanos,
    limit: usize,
}

impl<P> DelayLine<P> {
    /// `None` for a port without delay.
    pub(super) fn new(port: &PortConfig) -> Option<Self> {
        let limit = port.delay_limit() as usize;
        if limit == 0 {
            return None;
        }
        Some(Self { packets: VecDeque::with_capacity(limit), delay: port.delay, limit })
    }

    /// Takes the limit of `new`, and its storage if that is larger. The delay cannot change.
    pub(super) fn reconfigure(&mut self, new: &mut Self) {
        debug_assert_eq!(self.delay, new.delay);
        self.limit = new.limit;
        move_into_larger(&mut self.packets, &mut new.packets);
    }

    pub(super) fn len(&self) -> usize {
        self.packets.len()
    }

    pub(super) fn room(&self) -> usize {
        self.limit.saturating_sub(self.packets.len())
    }

    pub(super) fn push(&mut self, now: Nanos, packet: P) {
        debug_assert!(self.room() > 0);
        self.packets.push_back((now + self.delay, packet));
    }

    /// When the oldest packet may leave.
    pub(super) fn next_due(&self) -> Option<Nanos> {
        self.packets.front().map(|&(due, _)| due)
    }

    pub(super) fn has_due(&self, now: Nanos) -> bool {
        self.next_due().is_some_and(|due| due <= now)
    }

    /// Gives `sink` at most `max` packets that may leave at `now`, and counts them.
    pub(super) fn release(&mut self, now: Nanos, max: usize, mut sink: impl FnMut(P)) -> usize {
        let mut count = 0;
        while count < max && self.has_due(now) {
            let Some((_, packet)) = self.packets.pop_front() else { break };
            sink(packet);
            count += 1;
        }
        count
    }

    pub(super) fn clear(&mut self) {
        self.packets.clear();
    }
}
