//! A worker's transmit queue on one device, and the ports that send through it.

use dpdk_bindings::TxQueue;
use pipelines::{DataPlane, Nanos};

use super::tx_port::TxPort;
use crate::datapath::frame::Frame;
use crate::datapath::ports::PortQueues;

pub(super) struct TxDevice {
    /// The device is known by this, even on a worker that does not queue for it.
    pub(super) first_port: usize,
    /// Its index among the device's transmit queues.
    queue: usize,
    /// It is away while its device is stopped.
    tx: Option<TxQueue>,
    /// There are several only on a trunk.
    pub(super) ports: Vec<TxPort>,
    /// The one among them whose turn it is.
    next: usize,
}

impl TxDevice {
    pub(super) fn new(first_port: usize, queue: usize, ports: Vec<TxPort>) -> Self {
        Self { first_port, queue, tx: None, ports, next: 0 }
    }

    /// Sends a burst of each port, and returns whether any packet left.
    #[inline(always)]
    pub(super) fn transmit(&mut self, plane: &mut DataPlane<Frame>, now: Nanos) -> bool {
        match &mut self.ports[..] {
            [port] => port.transmit(self.tx.as_mut(), plane, now),
            _ => self.transmit_in_turn(plane, now),
        }
    }

    /// A port keeps its turn until the driver has taken its burst. So a slow driver starves none.
    #[inline(never)]
    fn transmit_in_turn(&mut self, plane: &mut DataPlane<Frame>, now: Nanos) -> bool {
        let mut has_moved = false;
        for _ in 0..self.ports.len() {
            let port = &mut self.ports[self.next];
            has_moved |= port.transmit(self.tx.as_mut(), plane, now);
            if port.is_refused() {
                break;
            }
            self.next = (self.next + 1) % self.ports.len();
        }
        has_moved
    }

    /// When [`transmit`](Self::transmit) next has work.
    pub(super) fn next_deadline(&self, plane: &DataPlane<Frame>, now: Nanos) -> Option<Nanos> {
        match self.ports.iter().find(|port| port.is_refused()) {
            Some(port) => port.next_deadline(plane, now),
            None => self.ports.iter().filter_map(|port| port.next_deadline(plane, now)).min(),
        }
    }

    /// Exchanges its queue for what the device's `queues` have in that place.
    pub(super) fn swap_queue(&mut self, queues: &mut PortQueues) {
        std::mem::swap(&mut self.tx, &mut queues.tx[self.queue]);
    }
}
