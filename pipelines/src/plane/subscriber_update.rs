//! A change of one subscriber, whose cost does not depend on how many there are.

use std::sync::Arc;

use super::{DataPlane, PlaneConfig, SubscriberConfig, UpdateError};
use crate::base::{ConfigError, Hasher, Nanos, Packet, Slot};
use crate::egress::{SlotUpdate, queue_and_link};
use crate::subscribers::{LeafUpdate, SubscriberTable};

/// All that [`DataPlane::try_apply_subscriber`] needs, so that it allocates nothing. Each worker needs its own,
/// to be dropped off the packet path afterwards.
#[derive(Debug)]
pub struct SubscriberUpdate {
    /// To hold the old one keeps a worker from freeing it.
    old_table: Arc<SubscriberTable>,
    new_table: Arc<SubscriberTable>,
    /// By port. `None` for one without subscribers.
    ports: Vec<Option<SlotUpdate>>,
}

impl SubscriberUpdate {
    /// Prepares the change from the `old` table, which the data plane runs on, to that of `new`. That must be
    /// `old` [with](SubscriberTable::with_subscriber) or [without](SubscriberTable::without_subscriber) the
    /// subscriber `id`, and `new` must otherwise be the config that the data plane has.
    ///
    /// # Errors
    /// A plan that does not suit its port's queue, or an `id` that neither table has.
    pub fn new(
        old: &Arc<SubscriberTable>,
        new: &PlaneConfig,
        id: &str,
    ) -> Result<Self, ConfigError> {
        let unknown = || ConfigError::new("subscribers", format!("there is no subscriber {id:?}"));
        let subscribers = new.subscribers.as_ref().ok_or_else(unknown)?;
        let table = &subscribers.roster;
        let number = table.find(id).or(old.find(id)).ok_or_else(unknown)?;
        let slot = Slot(number as u32);
        let network = subscribers.network.clone().unwrap_or_default();
        let plans = subscribers.plan_settings();

        let mut ports = Vec::new();
        for (index, port) in new.ports.iter().enumerate() {
            let Some(direction) = subscribers.direction(index) else {
                ports.push(None);
                continue;
            };
            if let Some(subscriber) = table.get(number) {
                SubscriberConfig::check_queue(subscriber, direction, port)?;
            }
            let (queue, link) = queue_and_link(port, subscribers.mode);
            let hasher = Hasher::new(new.seed);
            let leaf = LeafUpdate::new(
                (table, slot),
                (&network, direction),
                &plans,
                (&queue, &link),
                hasher,
            );
            let flow_needs = subscribers.flow_needs(direction, port);
            ports.push(Some(SlotUpdate { slot, flow_needs, leaf: leaf.ok_or_else(unknown)? }));
        }
        Ok(Self { old_table: Arc::clone(old), new_table: Arc::clone(table), ports })
    }
}

impl<P: Packet> DataPlane<P> {
    /// Adds, changes or removes one subscriber at `now`. No packet is lost, and no other subscriber is touched.
    ///
    /// # Errors
    /// An update that was prepared from another table, or one for which the data plane has
    /// [no room](UpdateError::NoRoom). Nothing changes then.
    pub fn try_apply_subscriber(
        &mut self,
        now: Nanos,
        update: &mut SubscriberUpdate,
    ) -> Result<(), UpdateError> {
        let ports = || self.egresses.iter().zip(&update.ports);
        let fits_config = update.ports.len() == self.ports()
            && ports()
                .all(|(egress, new)| egress.has_table(new.as_ref().map(|_| &update.old_table)));
        if !fits_config {
            return Err(UpdateError::OtherConfig);
        }
        let has_room = update.new_table.slots() == update.old_table.slots()
            && ports().all(|(egress, new)| new.as_ref().is_none_or(|new| egress.has_room_for(new)));
        if !has_room {
            return Err(UpdateError::NoRoom);
        }

        self.ingress.set_subscriber_table(&update.new_table);
        for (egress, new) in self.egresses.iter_mut().zip(&mut update.ports) {
            if let Some(new) = new {
                egress.change_slot(now, &update.new_table, new);
            }
        }
        Ok(())
    }
}
