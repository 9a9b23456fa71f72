//! Holds packets for a fixed time after the queue, to give a lab its round-trip time.

use std::collections::VecDeque;

use crate::base::units::Nanos;
use crate::plane::config::PortConfig;

#[derive(Debug)]
pub(crate) struct DelayLine<P> {
    packets: VecDeque<(Nanos, P)>,
    delay: Nanos,
    limit: usize,
}

impl<P> DelayLine<P> {
    /// `None` for a port without delay.
    pub(crate) fn new(port: &PortConfig) -> Option<Self> {
        let limit = port.delay_limit() as usize;
        (limit > 0).then(|| Self {
            packets: VecDeque::with_capacity(limit),
            delay: port.delay,
            limit,
        })
    }

    pub(crate) fn reconfigure(&mut self, new: &mut Self) {
        self.limit = new.limit;
        if new.packets.capacity() > self.packets.capacity() {
            new.packets.append(&mut self.packets);
            std::mem::swap(&mut self.packets, &mut new.packets);
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.packets.len()
    }

    pub(crate) fn room(&self) -> usize {
        self.limit.saturating_sub(self.packets.len())
    }

    pub(crate) fn push(&mut self, now: Nanos, packet: P) {
        self.packets.push_back((now + self.delay, packet));
    }

    /// When the oldest packet may leave.
    pub(crate) fn due(&self) -> Option<Nanos> {
        self.packets.front().map(|&(due, _)| due)
    }

    pub(crate) fn pop_due(&mut self, now: Nanos) -> Option<P> {
        self.due().filter(|&due| due <= now)?;
        self.packets.pop_front().map(|(_, packet)| packet)
    }

    pub(crate) fn clear(&mut self) {
        self.packets.clear();
    }
}
