//! Changes one leaf of a running shard, and touches no other.

use super::Shard;
use crate::aqm::QueueConfig;
use crate::base::{Class, Hasher, LeafId, LinkParams, Nanos, Packet, Slot};
use crate::leaf::Occupancy;
use crate::sched::Leaf;
use crate::subscribers::profiles::{Assignment, Profile, ProfileKey};
use crate::subscribers::tree::{TreeIndex, enforced_above};
use crate::subscribers::{Direction, Network, PlanSettings, SubscriberTable};

/// What one port's leaf of one slot is to become.
#[derive(Debug)]
pub(crate) struct LeafUpdate {
    /// Only the shard can fill in its profile and its node.
    assignment: Assignment,
    node: TreeIndex,
    key: ProfileKey,
    /// The shard takes it if it has none for that key, and leaves here any that it gives up.
    profile: Option<Profile>,
}

impl LeafUpdate {
    /// `None` if the `table` has no such `slot`.
    pub(crate) fn new(
        (table, slot): (&SubscriberTable, Slot),
        (network, direction): (&Network, Direction),
        plans: &PlanSettings,
        port: (&QueueConfig, &LinkParams),
        hasher: Hasher,
    ) -> Option<Self> {
        let entry = table.entry(slot)?;
        let home = network.node_of(&entry.subscriber);
        let key = ProfileKey::new(entry, direction, network.ceiling(home, direction));
        Some(Self {
            assignment: Assignment::of(entry, TreeIndex::of(home), plans.mode),
            node: enforced_above(network, home, direction, plans.mode),
            key,
            profile: Some(plans.profile(key, port, hasher)),
        })
    }
}

impl<P: Packet> Shard<P> {
    /// What `update` would make of the leaf `id`, or `None` if the shard has no room for its plan or beneath its node.
    fn assignment_by(&self, id: LeafId, update: &LeafUpdate) -> Option<Assignment> {
        let node = self.config.node_id(update.node)?;
        let profile = self.config.place_for(update.key)?;
        let has_room =
            node == self.config.assignment(id).node || self.scheduler.has_room_beneath(node);
        has_room.then_some(Assignment { profile, node, ..update.assignment })
    }

    pub(crate) fn has_room_for(&self, id: LeafId, update: &LeafUpdate) -> bool {
        self.assignment_by(id, update).is_some()
    }

    /// Does nothing unless it [has room](Self::has_room_for). The leaf keeps its packets.
    pub(crate) fn reassign(&mut self, id: LeafId, update: &mut LeafUpdate, now: Nanos) {
        let Some(assignment) = self.assignment_by(id, update) else { return };
        self.advance(now);
        self.leave_scheduler(id);
        self.scheduler.move_room(self.config.assignment(id).node, assignment.node);
        self.config.reassign(id, assignment, (update.key, &mut update.profile));
        self.take_up_new_config(id);
        // Its next packet must find out whether it is suspended.
        self.leaves[id.index()].active_generation = 0;
        self.scheduler.end_burst();
    }

    /// Takes a leaf out of its node's heaps and counts, as if it had run empty.
    fn leave_scheduler(&mut self, id: LeafId) {
        if self.leaves[id.index()].schedule.occupancy() == Occupancy::Empty {
            return;
        }
        let mut queue = self.queue_of(id);
        let queued = queue.len(Class::L) + queue.len(Class::C);
        let record = &mut self.leaves[id.index()];
        let rates = &self.config.profile(record.profile).rates;
        self.scheduler.remove_queued(&record.schedule, queued);
        let leaf = &mut Leaf { id, state: &mut record.schedule, rates };
        self.scheduler.queue(leaf, Occupancy::Empty);
    }
}
