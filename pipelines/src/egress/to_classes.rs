//! A packet's way to one of a port's classes, from whichever worker received it.
//!
//! The classes have two rings of their own to the owner, and the one of the highest priority has the
//! first to itself. So no flood of another class can fill that.

use super::{Egress, HANDOFF_QUOTA};
use crate::base::{Class, DropReason, InClass, Nanos, Packet, ShardId};
use crate::leaf::Entry;
use crate::wire::{Batch, MAX_BATCH};

impl<P: Packet> Egress<P> {
    /// Empties `batch`, which was received at `arrival`, into its classes or on its way there.
    #[inline(never)]
    pub(crate) fn enqueue_in_classes(
        &mut self,
        now: Nanos,
        arrival: Nanos,
        batch: &mut Batch<InClass<P>>,
    ) {
        for (packet, meta) in batch.packets.drain(..).zip(batch.metas.drain(..)) {
            // The counters have the outcome.
            let _ = self.enqueue_in_class(now, Entry { arrival, meta }, packet);
        }
    }

    /// The same for one packet. Tells which queue it joined.
    pub(crate) fn enqueue_in_class(
        &mut self,
        now: Nanos,
        entry: Entry,
        in_class: InClass<P>,
    ) -> Result<Class, DropReason> {
        let counters = &mut self.counters;
        let Some(port) = self.port.as_mut().filter(|port| port.shard_id == ShardId::OWNER) else {
            let ring = if self.first_class == Some(in_class.class) { Class::L } else { Class::C };
            self.class_handoff.send_by(ring, ShardId::OWNER, counters, entry, in_class);
            return Ok(self.classifier.class(entry.meta));
        };
        match port.enqueue_in_class(in_class.class, counters, now, entry, in_class.packet) {
            Ok(outcome) => outcome,
            // A change of config has removed the class while the packet was in a ring.
            Err(packet) => self.enqueue_one(now, packet, entry.meta).0,
        }
    }

    /// Queues what other workers have handed over for the classes, and counts the packets. `batch` is
    /// working space.
    #[inline(always)]
    pub(crate) fn poll_class_handoff(&mut self, now: Nanos, batch: &mut Batch<InClass<P>>) -> u64 {
        if self.port.as_ref().is_none_or(|port| port.queues.classes.is_none()) {
            return 0;
        }
        let mut total = 0;
        for ring in Class::ALL {
            let mut taken = 0;
            while taken < HANDOFF_QUOTA
                && let Some(received) =
                    self.class_handoff.receive(ring, HANDOFF_QUOTA - taken, batch)
            {
                taken += batch.packets.len();
                // The other worker's clock may be ahead of ours.
                self.enqueue_in_classes(now, received.min(now), batch);
            }
            total += taken as u64;
        }
        self.counters.taken_over += total;
        total
    }

    /// Drops all that is on its way to this worker's classes.
    pub(crate) fn discard_class_handoff(&mut self, batch: &mut Batch<InClass<P>>) {
        for ring in Class::ALL {
            while self.class_handoff.receive(ring, MAX_BATCH, batch).is_some() {
                self.counters.taken_over += batch.packets.len() as u64;
                self.counters.drops[DropReason::Shutdown] += batch.packets.len() as u64;
                batch.clear();
            }
        }
    }
}
