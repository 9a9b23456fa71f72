//! The events that are still to come, by time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use pipelines::Nanos;

/// The heap holds each event's time and its slot in `events`. Of two at one time, the lower slot is first.
pub(super) struct EventQueue<E> {
    heap: BinaryHeap<Reverse<(Nanos, u32)>>,
    events: Vec<E>,
    free: Vec<u32>,
}

impl<E: Copy> EventQueue<E> {
    pub(super) fn new() -> Self {
        Self { heap: BinaryHeap::new(), events: Vec::new(), free: Vec::new() }
    }

    pub(super) fn push(&mut self, at: Nanos, event: E) {
        let slot = self.free.pop().unwrap_or(self.events.len() as u32);
        match self.events.get_mut(slot as usize) {
            Some(place) => *place = event,
            None => self.events.push(event),
        }
        self.heap.push(Reverse((at, slot)));
    }

    pub(super) fn next_time(&self) -> Nanos {
        self.heap.peek().map_or(Nanos::MAX, |Reverse((at, _))| *at)
    }

    pub(super) fn pop(&mut self) -> Option<E> {
        let Reverse((_, slot)) = self.heap.pop()?;
        self.free.push(slot);
        Some(self.events[slot as usize])
    }
}
