//! Finds that a PCI device has failed, and restarts it.
//!
//! A restart closes the device, probes it and starts it again. That is the path of the first start,
//! it works for drivers that have no `rte_eth_dev_reset`, and it finds a device that was plugged back in.

use std::time::{Duration, Instant};

use dpdk_bindings::{Eal, Health, Port};

use super::port::SupervisedPort;
use super::symptoms::{HangDetector, SkewDetector};
use crate::api::{EventKind, Losses, RestartCause};
use crate::control::ControlPlane;
use crate::datapath::ports;
use crate::util::error::Error;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

/// A restart that has yet to succeed.
pub(super) struct Restart {
    cause: RestartCause,
    /// When to try again, if it has failed.
    retry_at: Option<Instant>,
    next_wait: Duration,
    /// The packets that were in the transmit rings.
    lost: u64,
}

impl SupervisedPort<'_> {
    pub(super) fn look_for_faults(&mut self, control_plane: &ControlPlane, now: Instant) {
        let Some(port) = &self.port else { return };
        if self.setup.rx_queues > 1
            && let Some(skew) = self.skew.check(now, &port.rx_counts())
        {
            let port = self.setup.port.name.clone();
            control_plane.announce(EventKind::RssSkew {
                port,
                queue: skew.queue,
                share: skew.share,
            });
        }
        if self.hold.is_some() || self.restart.is_some() {
            return;
        }
        match port.health() {
            Health::NeedsReset => self.schedule_restart(RestartCause::ResetRequested),
            Health::Removed => self.schedule_restart(RestartCause::Removed),
            Health::Working if self.has_link() => {
                if self.hang.has_hung(now, &port.tx_counts()) {
                    self.schedule_restart(RestartCause::TxHang);
                }
            }
            // A ring stands still without a link, and while its driver repairs the device.
            _ => self.hang = HangDetector::default(),
        }
    }

    /// The kernel restarts its own NICs, and a vdev's full ring means only that its reader is slow.
    pub(super) fn schedule_restart(&mut self, cause: RestartCause) {
        if self.setup.is_pci() && self.restart.is_none() {
            self.restart = Some(Restart { cause, retry_at: None, next_wait: FIRST_RETRY, lost: 0 });
        }
    }

    pub(super) fn restart_if_due(&mut self, eal: Eal, control_plane: &ControlPlane, now: Instant) {
        let is_due = |restart: &mut Restart| restart.retry_at.is_none_or(|at| now >= at);
        let Some(mut restart) = self.restart.take_if(is_due) else { return };
        restart.lost += self.close_device(control_plane);
        let Restart { cause, lost, .. } = restart;
        let mut error = None;
        let mut retry_in_s = None;
        match self.reopen(eal, control_plane) {
            Ok(()) => self.restarts += 1,
            Err(failure) => {
                error = Some(failure.to_string());
                retry_in_s = Some(restart.next_wait.as_secs());
                restart.retry_at = Some(Instant::now() + restart.next_wait);
                restart.next_wait = (2 * restart.next_wait).min(LONGEST_RETRY);
                self.restart = Some(restart);
            }
        }
        self.publish(control_plane);
        let port = self.setup.port.name.clone();
        control_plane.announce(EventKind::Restart { port, cause, lost, error, retry_in_s });
    }

    /// Returns the packets that were lost in its transmit rings, which count as its `tx_errors`.
    pub(super) fn close_device(&mut self, control_plane: &ControlPlane) -> u64 {
        self.withdraw_queues(control_plane);
        let Some(port) = self.port.take() else { return 0 };
        let lost = self.unsent(&port);
        let in_rings = Losses { tx_errors: lost, ..Losses::default() };
        self.earlier_losses = self.earlier_losses + std::mem::take(&mut self.losses) + in_rings;
        lost
    }

    /// The packets that the driver accepted, and that the device never sent.
    fn unsent(&self, port: &Port) -> u64 {
        let ring =
            u64::from(port.queue_info()[1].descriptors.unwrap_or(self.opening.options.tx_ring));
        let counts = port.tx_counts();
        let accepted: u64 = counts.iter().map(|count| count.packets).sum();
        let xstats = port.xstats();
        let sent = xstats.iter().find(|(name, _)| name == "tx_good_packets");
        match sent.map_or(0, |(_, sent)| accepted.saturating_sub(sent + self.losses.tx_errors)) {
            // Some drivers count a packet as sent when they accept it, and a reset may spoil the count.
            // A ring that hung is still known to be full.
            0 => self.hang.stuck_queues().map(|count| count.packets.min(ring)).sum(),
            unsent => unsent.min(ring * counts.len() as u64),
        }
    }

    pub(super) fn reopen(&mut self, eal: Eal, control_plane: &ControlPlane) -> Result<(), Error> {
        let (port, queues) = ports::reopen(eal, self.setup, &self.opening)?;
        self.port = Some(port);
        self.hang = HangDetector::default();
        self.skew = SkewDetector::new(Instant::now());
        control_plane.replace_queues(self.index, queues)
    }
}
