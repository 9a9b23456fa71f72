//! The poll-mode worker: receive a burst from each port, then transmit what is due.
//!
//! While packets flow, the loop makes no allocation, takes no lock and writes no log.

use std::mem::{swap, take};
use std::time::Instant;

use dpdk_bindings::{Mbuf, RxQueue, TxQueue};
use pipelines::{DataPlane, Direction, DropReason, Nanos, Offload, Packet, finish_checksum};

use super::idle;
use super::mailbox::{Load, Mailbox, Sample, WorkerRequest};
use super::ports::PortQueues;
use super::tx_buffer::TxBuffer;
use crate::config::placement::Placement;

pub(crate) const RX_BURST: usize = 32;
/// More than `RX_BURST`, so that a backlog can drain while full bursts keep coming.
pub(crate) const TX_BURST: usize = 64;
/// How soon a driver that refused packets is tried again, at the latest.
const RETRY: Nanos = Nanos::from_micros(100);

/// A DPDK buffer as the data plane's packet.
pub(crate) struct Frame(Mbuf);

impl Packet for Frame {
    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        self.0.data()
    }

    #[inline(always)]
    fn bytes_mut(&mut self) -> &mut [u8] {
        self.0.data_mut()
    }

    #[inline(always)]
    fn prefetch(&self) {
        self.0.prefetch();
    }

    #[inline(always)]
    fn prefetch_page(&self) {
        self.0.prefetch_page();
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

/// A receive queue, and the frames that were too long for it.
struct RxPort {
    port: usize,
    /// Its index among the port's receive queues.
    queue: usize,
    /// It is away while its device is stopped.
    rx: Option<RxQueue>,
    oversize: u64,
    /// Whether a checksum may be unfinished, with nothing but its value to tell.
    guesses_checksums: bool,
}

/// A transmit queue of a port that this worker queues for.
struct TxPort {
    port: usize,
    /// Its index among the port's transmit queues.
    queue: usize,
    /// It is away while its device is stopped.
    tx: Option<TxQueue>,
    /// Without a link, what the driver does not take is dropped: it would be stale by the time it left.
    has_link: bool,
    buffer: TxBuffer<Mbuf>,
    accepted: u64,
    failed: u64,
    lost_to_link: u64,
}

pub(crate) struct Worker {
    plane: DataPlane<Frame>,
    rx_ports: Vec<RxPort>,
    tx_ports: Vec<TxPort>,
    burst: Vec<Mbuf>,
    load: Load,
    /// Whether other workers may hand it packets.
    has_peers: bool,
    is_halted: bool,
}

impl Worker {
    /// One for each of `planes`, with the queues that `placement` gives it.
    pub(crate) fn all(
        planes: Vec<DataPlane<Frame>>,
        queues: Vec<PortQueues>,
        placement: &[Placement],
        guesses_checksums: impl Fn(usize) -> bool,
    ) -> Vec<Self> {
        let has_peers = planes.len() > 1;
        let new = |plane| Self {
            plane,
            rx_ports: Vec::new(),
            tx_ports: Vec::new(),
            burst: Vec::with_capacity(RX_BURST),
            load: Load::default(),
            has_peers,
            is_halted: false,
        };
        let mut workers: Vec<Self> = planes.into_iter().map(new).collect();
        for (port, (mut queues, place)) in queues.into_iter().zip(placement).enumerate() {
            for queue in 0..queues.rx.len() {
                workers[place.rx_worker(queue)].rx_ports.push(RxPort {
                    port,
                    queue,
                    rx: None,
                    oversize: 0,
                    guesses_checksums: guesses_checksums(port),
                });
            }
            for (queue, &worker) in place.tx_workers.iter().enumerate() {
                workers[worker].tx_ports.push(TxPort {
                    port,
                    queue,
                    tx: None,
                    has_link: true,
                    buffer: TxBuffer::new(TX_BURST),
                    accepted: 0,
                    failed: 0,
                    lost_to_link: 0,
                });
            }
            for worker in &mut workers {
                worker.swap_queues(port, &mut queues);
            }
        }
        workers
    }

    /// Exchanges those of the port's queues that are ours for what `queues` has in their places.
    fn swap_queues(&mut self, port: usize, queues: &mut PortQueues) {
        for rx_port in self.rx_ports.iter_mut().filter(|rx_port| rx_port.port == port) {
            swap(&mut rx_port.rx, &mut queues.rx[rx_port.queue]);
            if let Some(rx) = &mut rx_port.rx {
                rx.set_offload_fn(|header, frame, index, out| {
                    Offload::from_virtio(header).write_packet(frame, index, out)
                });
            }
        }
        for tx_port in self.tx_ports.iter_mut().filter(|tx_port| tx_port.port == port) {
            swap(&mut tx_port.tx, &mut queues.tx[tx_port.queue]);
        }
    }

    /// Forwards until a letter tells it to stop.
    #[inline(never)]
    pub(crate) fn run(mut self, mailbox: &Mailbox, start: Instant, busy_poll: bool) {
        let clock = || Nanos(start.elapsed().as_nanos() as u64);
        let (mut now, mut last_work) = (clock(), Nanos::ZERO);
        loop {
            if let Some(mut request) = mailbox.collect() {
                let is_last = self.answer(now, &mut request);
                mailbox.reply(request);
                if is_last {
                    return;
                }
            }
            let (began, moved) = (now, !self.is_halted && self.round(now));
            now = clock();
            self.load.longest_stall = self.load.longest_stall.max(now - began);
            if moved {
                (self.load.busy, last_work) = (self.load.busy + (now - began), now);
            } else if !busy_poll {
                // A ring cannot wake us any more than a port without a socket can.
                let ports = self
                    .rx_ports
                    .iter()
                    .map(|rx_port| rx_port.rx.as_ref()?.wake_fd())
                    .chain(self.has_peers.then_some(None));
                idle::wait(now, last_work, self.next_deadline(now), mailbox.doorbell(), ports);
                now = clock();
            }
        }
    }

    /// Returns whether any packet moved.
    #[inline(always)]
    fn round(&mut self, now: Nanos) -> bool {
        let Self { plane, rx_ports, tx_ports, burst, has_peers, .. } = self;
        let mut moved = false;
        for rx_port in rx_ports {
            let Some(rx) = &mut rx_port.rx else { continue };
            rx_port.oversize += rx.receive(burst);
            if !burst.is_empty() {
                if rx_port.guesses_checksums {
                    burst.iter_mut().for_each(|mbuf| _ = finish_checksum(mbuf.data_mut()));
                }
                plane.receive(rx_port.port, now, burst.drain(..).map(Frame));
                moved = true;
            }
        }
        for tx_port in tx_ports {
            let port = tx_port.port;
            moved |= *has_peers && plane.poll_handoff(port, now) > 0;
            moved |= tx_port.buffer.flush(
                |max, staged| _ = plane.transmit(port, now, max, |frame| staged.push(frame.0)),
                |staged| {
                    if let Some(tx) = &mut tx_port.tx {
                        let sent = tx.transmit(staged);
                        tx_port.accepted += sent.accepted as u64;
                        tx_port.failed += sent.failed as u64;
                    }
                    if !tx_port.has_link {
                        tx_port.lost_to_link += staged.len() as u64;
                        staged.clear();
                    }
                },
            );
        }
        moved
    }

    fn next_deadline(&self, now: Nanos) -> Option<Nanos> {
        let deadline = |tx_port: &TxPort| match tx_port.buffer.staged() {
            0 => self.plane.next_deadline(tx_port.port),
            _ => Some(now + RETRY),
        };
        self.tx_ports.iter().filter_map(deadline).min()
    }

    /// Returns whether it was the last letter.
    #[cold]
    fn answer(&mut self, now: Nanos, request: &mut WorkerRequest) -> bool {
        match request {
            WorkerRequest::Sample(sample) => {
                self.sample(now, sample);
                return sample.is_last;
            }
            WorkerRequest::Halt => self.is_halted = true,
            WorkerRequest::SwapQueues(port, queues) => self.swap_queues(*port, queues),
            WorkerRequest::Link { port, is_up } => {
                for tx_port in self.tx_ports.iter_mut().filter(|tx_port| tx_port.port == *port) {
                    tx_port.has_link = *is_up;
                }
            }
            WorkerRequest::Apply(update) => _ = self.plane.try_apply(now, update),
            WorkerRequest::TopTalkers(survey, is_done) => {
                *is_done = self.plane.scan_top_talkers(survey)
            }
            WorkerRequest::Subscriber(slot, found) => {
                for (direction, found) in Direction::ALL.into_iter().zip(found.iter_mut()) {
                    *found = self.plane.subscriber_stats(now, direction, *slot).unwrap_or(*found);
                }
            }
            WorkerRequest::Stations(slots, found) => {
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
        for rx_port in &mut self.rx_ports {
            let stats = &mut sample.ports[rx_port.port];
            stats.rx_packets += rx_port.oversize;
            stats.drops[DropReason::Oversize] += take(&mut rx_port.oversize);
        }
        for tx_port in &mut self.tx_ports {
            let stats = &mut sample.ports[tx_port.port];
            stats.tx_packets = take(&mut tx_port.accepted);
            stats.drops[DropReason::TxError] += take(&mut tx_port.failed);
            stats.drops[DropReason::LinkDown] += take(&mut tx_port.lost_to_link);
            *(if sample.is_last {
                &mut stats.drops[DropReason::Shutdown]
            } else {
                &mut stats.queued
            }) += tx_port.buffer.staged() as u64;
        }
    }
}
