//! The poll-mode worker: receive a burst from each port, then transmit what is due.
//!
//! While packets flow, the loop makes no allocation, takes no lock and writes no log.

use std::mem::take;
use std::time::Instant;

use dpdk_bindings::{Mbuf, RxQueue, TxQueue};
use pipelines::{DataPlane, DropReason, Nanos, Packet};

use super::idle;
use super::mailbox::{Letter, Load, Mailbox, Sample};
use super::outlet::Outlet;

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
    load: Load,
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
            load: Load::default(),
        }
    }

    /// Forwards until a letter tells it to stop.
    pub(super) fn run(mut self, mailbox: &Mailbox, start: Instant, busy_poll: bool) {
        let clock = || Nanos(start.elapsed().as_nanos() as u64);
        let (mut now, mut last_work) = (clock(), Nanos::ZERO);
        loop {
            if let Some(mut letter) = mailbox.collect() {
                let is_last = self.answer(now, &mut letter);
                mailbox.reply(letter);
                if is_last {
                    return;
                }
            }
            let (began, moved) = (now, self.round(now));
            now = clock();
            self.load.longest_stall = self.load.longest_stall.max(now - began);
            if moved {
                (self.load.busy, last_work) = (self.load.busy + (now - began), now);
            } else if !busy_poll {
                let ports = self.links.iter().map(|link| link.rx.wake_fd());
                idle::wait(now, last_work, self.next_deadline(now), mailbox.doorbell(), ports);
                now = clock();
            }
        }
    }

    /// Returns whether any packet moved.
    #[inline(always)]
    fn round(&mut self, now: Nanos) -> bool {
        let Self { plane, links, burst, .. } = self;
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

    /// Returns whether it was the last letter.
    #[cold]
    fn answer(&mut self, now: Nanos, letter: &mut Letter) -> bool {
        match letter {
            Letter::Sample(sample) => {
                self.sample(now, sample);
                return sample.is_last;
            }
            Letter::Apply(update) => self.plane.apply(now, update),
            Letter::Stations(slots, found) => {
                found.extend(self.plane.stations_in(now, slots.clone()))
            }
        }
        false
    }

    fn sample(&mut self, now: Nanos, sample: &mut Sample) {
        self.plane.tick(now);
        if sample.is_last {
            self.plane.discard_all();
        }
        self.plane.take_stats(&mut sample.ports);
        sample.tables.iter_mut().for_each(|tables| self.plane.copy_table_stats(tables));
        (sample.now, sample.load) = (now, take(&mut self.load));
        for (stats, link) in sample.ports.iter_mut().zip(&mut self.links) {
            stats.rx_packets += link.oversize;
            stats.tx_packets = take(&mut link.accepted);
            stats.drops[DropReason::Oversize] += take(&mut link.oversize);
            stats.drops[DropReason::TxError] += take(&mut link.failed);
            *(if sample.is_last {
                &mut stats.drops[DropReason::Shutdown]
            } else {
                &mut stats.queued
            }) += link.outlet.staged() as u64;
        }
    }
}
