//! The poll-mode worker: receive a burst from each port, then transmit what is due.
//!
//! While packets flow, the loop makes no allocation, takes no lock and writes no log.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use dpdk_bindings::{Mbuf, RxQueue, TxQueue};
use pipelines::{DataPlane, DropReason, Nanos, Packet};
use rustix::event::{EventfdFlags, eventfd};

use super::idle;
use super::outlet::Outlet;
use crate::report::Totals;

pub(super) const RX_BURST: usize = 32;
/// More than `RX_BURST`, so that a backlog can drain while full bursts keep coming.
pub(super) const TX_BURST: usize = 64;
/// How soon a driver that refused packets is tried again, at the latest.
const RETRY: Nanos = Nanos::from_micros(100);

/// A DPDK buffer as the data plane's packet.
pub(super) struct Frame(Mbuf);

impl Packet for Frame {
    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        self.0.data()
    }

    #[inline(always)]
    fn bytes_mut(&mut self) -> &mut [u8] {
        self.0.data_mut()
    }

    fn duplicate(&self) -> Option<Self> {
        self.0.try_clone().map(Self)
    }

    fn grow_front(&mut self, count: usize) -> bool {
        self.0.grow_front(count)
    }

    fn shrink_front(&mut self, count: usize) -> bool {
        self.0.shrink_front(count);
        true
    }
}

/// Tells a worker to stop, and wakes it if it sleeps.
pub(super) struct Stop {
    requested: AtomicBool,
    doorbell: OwnedFd,
}

impl Stop {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self { requested: AtomicBool::new(false), doorbell: eventfd(0, EventfdFlags::CLOEXEC)? })
    }

    pub(super) fn request(&self) {
        self.requested.store(true, Ordering::Release);
        // Without the bell, the worker still wakes within a second.
        let _ = rustix::io::write(&self.doorbell, &1_u64.to_ne_bytes());
    }
}

/// A port's queues, and the packets lost between them and the data plane.
struct Link {
    rx: RxQueue,
    tx: TxQueue,
    outlet: Outlet<Mbuf>,
    oversize: u64,
    accepted: u64,
    failed: u64,
}

pub(super) struct Worker {
    plane: DataPlane<Frame>,
    links: Vec<Link>,
    burst: Vec<Mbuf>,
}

impl Worker {
    pub(super) fn new(plane: DataPlane<Frame>, queues: Vec<(RxQueue, TxQueue)>) -> Self {
        let link = |(rx, tx)| Link {
            rx,
            tx,
            outlet: Outlet::new(TX_BURST),
            oversize: 0,
            accepted: 0,
            failed: 0,
        };
        Self {
            plane,
            links: queues.into_iter().map(link).collect(),
            burst: Vec::with_capacity(RX_BURST),
        }
    }

    /// Forwards until told to stop.
    pub(super) fn run(mut self, stop: &Stop, busy_poll: bool) -> Totals {
        let start = Instant::now();
        let clock = || Nanos(start.elapsed().as_nanos() as u64);
        let mut last_work = Nanos::ZERO;
        while !stop.requested.load(Ordering::Acquire) {
            let now = clock();
            if self.round(now) {
                last_work = now;
            } else if !busy_poll {
                let ports = self.links.iter().map(|link| link.rx.wake_fd());
                idle::wait(now, last_work, self.next_deadline(now), stop.doorbell.as_fd(), ports);
            }
        }
        self.finish(clock())
    }

    /// Returns whether any packet moved.
    #[inline(always)]
    fn round(&mut self, now: Nanos) -> bool {
        let Self { plane, links, burst } = self;
        let mut moved = false;
        for (port, link) in links.iter_mut().enumerate() {
            link.oversize += link.rx.receive(burst);
            if !burst.is_empty() {
                plane.receive(port, now, burst.drain(..).map(Frame));
                moved = true;
            }
        }
        for (port, link) in links.iter_mut().enumerate() {
            moved |= link.outlet.pump(
                |max, staged| _ = plane.transmit(port, now, max, |frame| staged.push(frame.0)),
                |staged| {
                    let sent = link.tx.transmit(staged);
                    link.accepted += sent.accepted as u64;
                    link.failed += sent.failed as u64;
                },
            );
        }
        moved
    }

    fn next_deadline(&self, now: Nanos) -> Option<Nanos> {
        let deadline = |(port, link): (usize, &Link)| match link.outlet.staged() {
            0 => self.plane.next_deadline(port),
            _ => Some(now + RETRY),
        };
        self.links.iter().enumerate().filter_map(deadline).min()
    }

    fn finish(mut self, now: Nanos) -> Totals {
        self.plane.discard_all();
        let mut totals = Totals::of(&self.plane, now);
        for (stats, link) in totals.ports.iter_mut().zip(&self.links) {
            stats.rx_packets += link.oversize;
            stats.tx_packets = link.accepted;
            stats.drops[DropReason::Oversize] += link.oversize;
            stats.drops[DropReason::TxError] += link.failed;
            stats.drops[DropReason::Shutdown] += link.outlet.staged() as u64;
        }
        totals
    }
}
