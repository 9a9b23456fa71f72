//! Lists of flows or of hosts, and deficit round robin over one.
//!
//! RFC 8290 keeps an empty flow on the old list for a round, so that it cannot come back as new at
//! once. Here it leaves, but remembers its deficit and the round. That has the same effect, and a
//! leaf then holds no more flows than packets.

use super::pool::{Pool, PoolSlot, SlotId};

/// A FIFO of slots.
#[derive(Debug, Clone, Copy)]
pub(super) struct SlotList {
    head: SlotId,
    /// It means nothing while the list is empty.
    tail: SlotId,
}

impl Default for SlotList {
    fn default() -> Self {
        Self { head: SlotId::END, tail: SlotId::END }
    }
}

impl SlotList {
    #[inline(always)]
    pub(super) fn front(&self) -> Option<SlotId> {
        Some(self.head).filter(|&head| head != SlotId::END)
    }

    #[inline(always)]
    pub(super) fn push<T>(&mut self, pool: &mut Pool<T>, id: SlotId) {
        pool[id].next_on_list = SlotId::END;
        if self.head == SlotId::END {
            self.head = id;
        } else {
            pool[self.tail].next_on_list = id;
        }
        self.tail = id;
    }

    /// Takes off the first slot, which the caller must put on a list or release.
    #[inline(always)]
    pub(super) fn pop<T>(&mut self, pool: &Pool<T>) {
        self.head = pool[self.head].next_on_list;
    }
}

#[derive(Debug, Default, Clone, Copy)]
pub(super) struct RoundRobin {
    list: SlotList,
    len: u16,
    /// The slots that have yet to have their turn in this round.
    turns_left: u16,
    /// It wraps.
    pub(super) round: u16,
}

impl RoundRobin {
    #[inline(always)]
    pub(super) fn first(&self) -> Option<SlotId> {
        self.list.front()
    }

    pub(super) fn len(&self) -> u16 {
        self.len
    }

    /// It has its first turn in the next round.
    #[inline(always)]
    pub(super) fn push<T>(&mut self, pool: &mut Pool<T>, id: SlotId) {
        self.list.push(pool, id);
        self.len += 1;
    }

    /// Ends the turn of the first slot, and takes it off.
    #[inline(always)]
    pub(super) fn pop<T>(&mut self, pool: &Pool<T>) {
        self.list.pop(pool);
        self.len -= 1;
        self.turns_left = self.turns_left.saturating_sub(1);
    }

    /// Turns until a slot that may send is first, and returns that.
    #[inline(always)]
    pub(super) fn next<T>(&mut self, pool: &mut Pool<T>, quantum: i16) -> Option<SlotId> {
        loop {
            let id = self.list.front()?;
            let slot = &pool[id];
            if slot.round == self.round && slot.deficit > 0 && self.turns_left > 0 {
                // Its turn goes on.
                return Some(id);
            }
            if self.turns_left == 0 {
                self.round = self.round.wrapping_add(1);
                self.turns_left = self.len;
            }
            self.refill(&mut pool[id], quantum);
            if pool[id].deficit > 0 {
                return Some(id);
            }
            self.pop(pool);
            self.push(pool, id);
        }
    }

    /// Gives `slot` a quantum for each round since its last. It saves up no more than one.
    #[inline(always)]
    pub(super) fn refill<T>(&self, slot: &mut PoolSlot<T>, quantum: i16) {
        let rounds = self.round.wrapping_sub(slot.round);
        let earned = i32::from(rounds) * i32::from(quantum);
        slot.deficit = (i32::from(slot.deficit) + earned).min(quantum.into()) as i16;
        slot.round = self.round;
    }

    /// The same for one that is not on the list. If nobody is, and no `others_wait` elsewhere, it would
    /// take nobody's turn.
    #[inline(always)]
    pub(super) fn refill_newcomer<T>(
        &self,
        slot: &mut PoolSlot<T>,
        quantum: i16,
        others_wait: bool,
    ) {
        if self.len == 0 && !others_wait {
            slot.deficit = quantum;
        }
        self.refill(slot, quantum);
    }
}
