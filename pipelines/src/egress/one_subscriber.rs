//! A port's part in the change of one subscriber.

use std::sync::Arc;

use super::Egress;
use super::leaves::Leaves;
use crate::base::{Nanos, Packet, Slot};
use crate::leaf::FlowNeeds;
use crate::subscribers::{LeafUpdate, SubscriberTable};

#[derive(Debug)]
pub(crate) struct SlotUpdate {
    pub(crate) slot: Slot,
    /// Those of the whole new table.
    pub(crate) flow_needs: FlowNeeds,
    pub(crate) leaf: LeafUpdate,
}

impl<P: Packet> Egress<P> {
    /// Whether it runs on this very `table`, or has no subscribers if there is none.
    pub(crate) fn has_table(&self, table: Option<&Arc<SubscriberTable>>) -> bool {
        self.lookup.as_ref().map(|lookup| Arc::as_ptr(&lookup.table)) == table.map(Arc::as_ptr)
    }

    pub(crate) fn has_room_for(&self, update: &SlotUpdate) -> bool {
        let Some(lookup) = &self.lookup else { return false };
        if self.shape.flow_needs() != Some(update.flow_needs) {
            return false;
        }
        let location = lookup.locate(update.slot);
        match self.port.as_ref().map(|port| &port.queues.leaves) {
            Some(Leaves::Scheduled(shard)) if shard.id == location.shard => {
                shard.has_room_for(location.leaf, &update.leaf)
            }
            _ => true,
        }
    }

    /// The caller has checked that it [has room](Self::has_room_for).
    pub(crate) fn change_slot(
        &mut self,
        now: Nanos,
        table: &Arc<SubscriberTable>,
        update: &mut SlotUpdate,
    ) {
        let Some(lookup) = &mut self.lookup else { return };
        lookup.set_table(table);
        let location = lookup.locate(update.slot);
        let own = self.port.as_mut().and_then(|port| port.for_subscribers(&mut self.counters, now));
        if let Some((shard, _)) = own
            && shard.id == location.shard
        {
            shard.reassign(location.leaf, &mut update.leaf, now);
        }
    }
}
