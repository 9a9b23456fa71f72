//! The port's rate, within one burst.
//!
//! Every packet passes the root node, so that is charged once for all the turns that leaves have at once.
//! Until then, they draw on the time for which its rate has been free.

use super::LeafScheduler;
use super::node::NodeId;
use crate::base::Nanos;
use crate::shaper::TxBudget;

#[derive(Debug, Default)]
pub(super) struct PortCredit {
    /// The time for which the rate has been free: in all, and beyond the other workers' longest backoff.
    in_all: TxBudget,
    after_backoff: TxBudget,
    /// What has been sent, and is not yet on the root's clock.
    pub(super) unpaid: u64,
}

impl PortCredit {
    /// Whether a packet may start.
    #[inline(always)]
    pub(super) fn has_room(&self) -> bool {
        self.in_all.has_time_after(self.unpaid)
    }

    /// Whether no other worker is waiting for the port, or it would have taken this time.
    #[inline(always)]
    pub(super) fn is_left_by_others(&self) -> bool {
        self.after_backoff.has_time_after(self.unpaid)
    }
}

impl LeafScheduler {
    /// Works out the credit from the root's clock, with the other workers' changes to that.
    #[inline(always)]
    pub(super) fn read_port(&mut self) {
        let root = self.nodes.current(NodeId::ROOT);
        let free_since = root.clock.due().max(self.now - root.rate.catch_up());
        self.port.in_all = TxBudget::between(root.rate, free_since, self.now);
        self.port.after_backoff =
            TxBudget::between(root.rate, free_since + root.max_backoff, self.now);
    }

    /// Charges the root for what has been sent. This must come before its clock is used.
    #[inline(always)]
    pub(super) fn pay_port(&mut self) {
        if self.port.unpaid > 0 {
            self.nodes[NodeId::ROOT].charge(self.now, std::mem::take(&mut self.port.unpaid));
            self.read_port();
        }
    }

    /// Whether the port's rate, or else its driver, has been holding leaves back.
    #[inline(always)]
    pub(super) fn is_port_full(&self) -> bool {
        self.was_cut_short || self.nodes[NodeId::ROOT].is_full(self.now)
    }

    /// When the port is free of what all workers have sent.
    pub(crate) fn port_free_at(&self) -> Nanos {
        let root = &self.nodes[NodeId::ROOT];
        self.nodes.port_free_at() + root.rate.time_for(self.port.unpaid)
    }

    /// Charges the port for so many `bytes` that no leaf has sent.
    pub(crate) fn charge_port(&mut self, bytes: u64) {
        self.port.unpaid += bytes;
        self.end_burst();
    }

    /// A packet may join a turn while fewer of the link's bytes than this have gone before it.
    #[inline(always)]
    pub(crate) fn port_bytes(&self) -> u64 {
        self.port.in_all.bytes().saturating_sub(self.port.unpaid).min(self.full_frame)
    }

    /// For a turn of at most so many `packets`, of a leaf that has no plan and no node but the port.
    pub(crate) fn port_budget(&mut self, packets: usize) -> TxBudget {
        self.pay_port();
        self.port.in_all.for_one_or_more(packets)
    }
}
