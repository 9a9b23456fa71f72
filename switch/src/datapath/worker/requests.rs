//! How a worker answers its mailbox, between two rounds. Each request brings the memory for its answer.

use std::mem::take;

use pipelines::{Direction, Nanos};

use super::Worker;
use crate::datapath::mailbox::WorkerRequest;
use crate::stats::sample::Sample;

impl Worker {
    /// Does what `request` asks, and fills in its answer.
    #[cold]
    pub(super) fn answer(&mut self, now: Nanos, request: &mut WorkerRequest) {
        match request {
            WorkerRequest::Sample(sample) => self.sample(now, sample),
            WorkerRequest::Halt => self.is_halted = true,
            WorkerRequest::Discard => {
                self.plane.tick(now);
                self.plane.discard_all();
            }
            WorkerRequest::Apply { update, outcome } => {
                *outcome = self.plane.try_apply(now, update)
            }
            WorkerRequest::ApplySubscriber { update, outcome } => {
                *outcome = self.plane.try_apply_subscriber(now, update);
            }
            WorkerRequest::SwapLiveRules { rules, outcome } => {
                *outcome = self.plane.swap_live_rules(rules);
            }
            WorkerRequest::SwapQueues { port, queues } => self.swap_queues(*port, queues),
            WorkerRequest::Link { port, is_up } => {
                let devices =
                    self.tx_devices.iter_mut().filter(|device| device.first_port == *port);
                for tx_port in devices.flat_map(|device| &mut device.ports) {
                    tx_port.has_link = *is_up;
                    self.plane.set_link(tx_port.port, *is_up);
                }
            }
            WorkerRequest::Stations { slots, found } => {
                found.extend(self.plane.stations_in(now, slots.clone()));
            }
            WorkerRequest::ScanTopTalkers { top, is_done } => {
                *is_done = self.plane.scan_top_talkers(top);
            }
            WorkerRequest::NodeCounts(sums) => {
                for (direction, sums) in Direction::ALL.into_iter().zip(sums) {
                    self.plane.add_node_counts(direction, sums);
                }
            }
            WorkerRequest::Unlisted(lists) => {
                for (direction, list) in Direction::ALL.into_iter().zip(lists) {
                    self.plane.add_unlisted(direction, list);
                }
            }
            WorkerRequest::SwapTcpWatch(watch) => self.plane.swap_tcp_watch(watch),
            WorkerRequest::TcpFindings(findings) => {
                self.plane.take_tcp_findings(findings);
            }
            WorkerRequest::AddTap { port, tap } => {
                *tap = tap.take().and_then(|tap| self.plane.add_tap(*port, now, tap).err());
            }
            WorkerRequest::FlowCounts { id, counts } => {
                self.plane.take_flow_counts(*id, now, counts);
            }
            WorkerRequest::RemoveTap { id, removed } => *removed = self.plane.remove_tap(*id),
            WorkerRequest::Subscriber { slot, stats } => {
                for direction in Direction::ALL {
                    if let Some(found) = self.plane.subscriber_stats(now, direction, *slot) {
                        stats[direction as usize].add(&found);
                    }
                }
            }
        }
    }

    pub(crate) fn sample(&mut self, now: Nanos, sample: &mut Sample) {
        self.plane.tick(now);
        if sample.is_last {
            self.plane.discard_all();
        }
        sample.now = now;
        sample.load = take(&mut self.load);
        self.plane.take_stats(&mut sample.ports);
        if let Some(counts) = &mut sample.pipeline {
            counts.copy_from(&self.plane);
        }

        for rx_port in &mut self.rx_ports {
            rx_port.take_counts(&mut sample.ports[rx_port.port]);
        }
        for tx_port in self.tx_devices.iter_mut().flat_map(|device| &mut device.ports) {
            tx_port.take_counts(&mut sample.ports[tx_port.port], sample.is_last);
        }
    }
}
