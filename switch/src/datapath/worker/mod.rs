//! The poll-mode worker: receive a burst from each port, then transmit what is due.
//!
//! This file has the loop. `rx_port`, `tx_device` and `tx_port` join the drivers to the data plane, and `requests`
//! answers the other threads.
//!
//! While packets flow, the loop makes no allocation, takes no lock and writes no log.

mod requests;
mod rx_port;
mod tagging;
mod tx_buffer;
mod tx_device;
mod tx_port;

use std::time::Instant;

use dpdk_bindings::Mbuf;
use pipelines::{DataPlane, Nanos};

use self::rx_port::RxPort;
use self::tagging::Tag;
use self::tx_device::TxDevice;
use self::tx_port::TxPort;
use super::frame::{Frame, RX_BURST, TX_BURST};
use super::idle::{self, Idling};
use super::mailbox::{Mailbox, WorkerRequest};
use super::ports::PortQueues;
use crate::config::Config;
use crate::stats::sample::{Load, Sample};

/// A round that takes longer than this was interrupted.
const STALL: Nanos = Nanos::from_millis(1);
/// The rings from other workers are left alone for so long after a poll that emptied them. Each poll
/// takes their cache lines from the senders, so small bursts cross far more cheaply a few at a time.
const HANDOFF_INTERVAL: Nanos = Nanos::from_micros(4);

pub(crate) struct Worker {
    plane: DataPlane<Frame>,
    rx_ports: Vec<RxPort>,
    tx_devices: Vec<TxDevice>,
    burst: Vec<Mbuf>,
    load: Load,
    /// Whether other workers may hand it packets.
    has_peers: bool,
    next_handoff_poll: Nanos,
    is_halted: bool,
}

impl Worker {
    /// One for each of `planes`, with the queues that `config` gives it. Both `queues` and
    /// `guesses_checksums` are by device.
    pub(crate) fn all(
        planes: Vec<DataPlane<Frame>>,
        queues: Vec<PortQueues>,
        config: &Config,
        guesses_checksums: impl Fn(usize) -> bool,
    ) -> Vec<Self> {
        let has_peers = planes.len() > 1;
        let new = |plane| Self {
            plane,
            rx_ports: Vec::new(),
            tx_devices: Vec::new(),
            burst: Vec::with_capacity(RX_BURST),
            load: Load::default(),
            has_peers,
            next_handoff_poll: Nanos::ZERO,
            is_halted: false,
        };
        let mut workers: Vec<Self> = planes.into_iter().map(new).collect();
        let placement = config.placement();
        let tag = |port: usize| config.ports[port].vlan.map(Tag::new);
        for (index, (mut queues, device)) in queues.into_iter().zip(config.devices()).enumerate() {
            let first = device.ports[0];
            let vlans: Vec<_> =
                device.ports.iter().filter_map(|&port| Some((port, tag(port)?))).collect();
            for queue in 0..queues.rx.len() {
                let rx_port = RxPort::new(first, queue, &vlans, guesses_checksums(index));
                workers[device.workers.rx_worker(queue)].rx_ports.push(rx_port);
            }
            for (queue, &worker) in device.workers.tx_workers.iter().enumerate() {
                let own = device
                    .ports
                    .iter()
                    .filter(|&&port| placement[port].tx_workers.contains(&worker));
                let ports = own.map(|&port| TxPort::new(port, tag(port))).collect();
                workers[worker].tx_devices.push(TxDevice::new(first, queue, ports));
            }
            for worker in &mut workers {
                worker.swap_queues(first, &mut queues);
            }
        }
        workers
    }

    pub(crate) fn plane(&self) -> &DataPlane<Frame> {
        &self.plane
    }

    pub(crate) fn limit_rx_burst(&mut self, packets: usize) {
        self.burst = Vec::with_capacity(packets.min(RX_BURST));
    }

    /// Exchanges our queues on the device of this first `port` for what `queues` has in their places.
    fn swap_queues(&mut self, port: usize, queues: &mut PortQueues) {
        for rx_port in self.rx_ports.iter_mut().filter(|rx_port| rx_port.port == port) {
            rx_port.swap_queue(queues);
        }
        for device in self.tx_devices.iter_mut().filter(|device| device.first_port == port) {
            device.swap_queue(queues);
        }
    }

    /// Forwards until it is asked for its last sample.
    #[inline(never)]
    pub(crate) fn run(&mut self, mailbox: &Mailbox, start: Instant, idling: Idling) {
        let clock = || Nanos(start.elapsed().as_nanos() as u64);
        let mut now = clock();
        let mut last_work = Nanos::ZERO;
        loop {
            if let Some(mut request) = mailbox.poll() {
                self.answer(now, &mut request);
                let is_last =
                    matches!(request, WorkerRequest::Sample(Sample { is_last: true, .. }));
                mailbox.reply(request);
                if is_last {
                    return;
                }
            }

            if self.is_halted {
                idle::wait_for_request(mailbox.doorbell());
                now = clock();
                continue;
            }

            let began = now;
            let has_moved = self.round(now);
            now = clock();
            self.load.longest_stall = self.load.longest_stall.max(now - began);
            if now - began > STALL {
                self.plane.on_stall(now, now - began);
            }
            if has_moved {
                self.load.busy += now - began;
                last_work = now;
            } else if let Idling::Sleep { spin } = idling {
                self.sleep(mailbox, now, last_work, spin);
                now = clock();
            }
        }
    }

    /// Returns whether any packet moved.
    #[inline(always)]
    fn round(&mut self, now: Nanos) -> bool {
        let has_received = self.receive(now);
        let has_sent = self.transmit(now);
        has_received || has_sent
    }

    /// Takes a burst from each receive queue, and returns whether any had one.
    #[inline(always)]
    pub(crate) fn receive(&mut self, now: Nanos) -> bool {
        let mut has_moved = false;
        for rx_port in &mut self.rx_ports {
            has_moved |= rx_port.receive(&mut self.plane, now, &mut self.burst);
        }
        has_moved
    }

    /// Queues what has been handed over, and sends what is due. Returns whether there was any of either.
    #[inline(always)]
    pub(crate) fn transmit(&mut self, now: Nanos) -> bool {
        let is_poll_due = self.has_peers && now >= self.next_handoff_poll;
        let taken_over = if is_poll_due { self.poll_handoff(now) } else { 0 };
        let mut has_moved = taken_over > 0;
        // It must be able to send all that a poll brings, or a queue would form on a link with room.
        for _ in 0..=taken_over / TX_BURST {
            for device in &mut self.tx_devices {
                has_moved |= device.transmit(&mut self.plane, now);
            }
        }
        has_moved
    }

    /// Returns the most packets that had been handed over for one port.
    #[inline(always)]
    fn poll_handoff(&mut self, now: Nanos) -> usize {
        let mut most = 0;
        for tx_port in self.tx_devices.iter().flat_map(|device| &device.ports) {
            most = most.max(self.plane.poll_handoff(tx_port.port, now) as usize);
        }
        if most < TX_BURST {
            self.next_handoff_poll = now + HANDOFF_INTERVAL;
        }
        most
    }

    fn sleep(&self, mailbox: &Mailbox, now: Nanos, last_work: Nanos, spin: Nanos) {
        let sockets = self.rx_ports.iter().map(|rx_port| rx_port.rx.as_ref()?.wake_fd());
        // A ring between workers cannot wake us, any more than a port without a socket can.
        let rings = self.has_peers.then_some(None);
        idle::wait(
            now,
            last_work,
            spin,
            self.next_deadline(now),
            mailbox.doorbell(),
            sockets.chain(rings),
        );
    }

    fn next_deadline(&self, now: Nanos) -> Option<Nanos> {
        self.tx_devices.iter().filter_map(|device| device.next_deadline(&self.plane, now)).min()
    }
}
