//! One port under supervision: its link and its counters, and how it is held down.

use std::io::ErrorKind;
use std::time::Instant;

use dpdk_bindings::{Eal, Interface, Port};

use super::restart::Restart;
use super::symptoms::{HangDetector, SkewDetector};
use crate::api::Losses;
use crate::api::{EventKind, RestartCause};
use crate::config::placement::DevicePlacement;
use crate::control::ControlPlane;
use crate::datapath::ports::{Opening, PortQueues};
use crate::datapath::setup::PortSetup;
use crate::nic::LinkControl;
use crate::nic::losses;
use crate::stats::snapshot::DeviceState;

/// How a port is kept without a link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Hold {
    /// Its transmitter is off, or its kernel interface is down.
    LinkOff,
    /// Its device is stopped, and the workers do not have its queues.
    Stopped,
}

pub(super) struct SupervisedPort<'a> {
    /// That of the port. A trunk is supervised as its first port.
    pub(super) index: usize,
    /// All ports of the device.
    members: Vec<usize>,
    pub(super) setup: &'a PortSetup<'a>,
    pub(super) opening: Opening,
    /// The CPU of each receive queue's worker, and of each transmit queue's.
    pub(super) rx_cpus: Vec<usize>,
    pub(super) tx_cpus: Vec<usize>,
    /// There is none between a restart that failed and the next try, nor for a device that is absent.
    pub(super) port: Option<Port>,

    /// While there is a link, its speed in Mbit/s, which is 0 if it is not known.
    pub(super) link: Option<u32>,
    /// What the workers were last told of the link.
    pub(super) workers_see_link: bool,
    pub(super) hold: Option<Hold>,
    pub(super) restart: Option<Restart>,
    pub(super) restarts: u64,

    /// A device counts from zero each time that it is probed. These are from before that.
    pub(super) earlier_losses: Losses,
    pub(super) losses: Losses,
    /// What a kernel interface had lost before the switch started.
    kernel_losses_at_start: Losses,
    pub(super) hang: HangDetector,
    pub(super) skew: SkewDetector,
}

impl<'a> SupervisedPort<'a> {
    pub(super) fn new(
        setup: &'a PortSetup<'a>,
        opening: Opening,
        port: Option<Port>,
        device: &DevicePlacement,
        cpus: &[usize],
    ) -> Self {
        let placement = &device.workers;
        let rx_workers =
            (0..opening.options.rx_queues).map(|queue| placement.rx_worker(queue.into()));
        let mut this = Self {
            index: device.ports[0],
            members: device.ports.clone(),
            setup,
            opening,
            rx_cpus: rx_workers.map(|worker| cpus[worker]).collect(),
            tx_cpus: placement.tx_workers.iter().map(|&worker| cpus[worker]).collect(),
            port,
            link: None,
            workers_see_link: true,
            hold: None,
            restart: None,
            restarts: 0,
            earlier_losses: Losses::default(),
            losses: Losses::default(),
            kernel_losses_at_start: kernel_losses(setup),
            hang: HangDetector::default(),
            skew: SkewDetector::new(Instant::now()),
        };
        this.read_link(true);
        this
    }

    pub(super) fn has_link(&self) -> bool {
        self.link.is_some()
    }

    pub(super) fn state(&self) -> DeviceState {
        DeviceState {
            driver: self.opening.driver,
            has_link: self.has_link(),
            is_held_down: self.hold.is_some(),
            speed: self.link.filter(|&mbps| mbps > 0 && self.setup.is_physical),
            losses: self.earlier_losses + self.losses,
            restarts: self.restarts,
        }
    }

    /// Only the first port of a trunk has the device's losses, so that sums count them once.
    pub(super) fn state_for(&self, port: usize) -> DeviceState {
        let state = self.state();
        if port == self.index { state } else { DeviceState { losses: Losses::default(), ..state } }
    }

    /// A kernel interface's speed takes several more calls, so it is read only `with_speed`.
    pub(super) fn read_link(&mut self, with_speed: bool) {
        // To ask ixgbe for the link of a held port could turn its laser on again.
        if self.hold.is_some() || self.restart.is_some() {
            self.link = None;
            return;
        }
        let Some(interface) = self.setup.interface() else {
            self.link = self.port.as_ref().and_then(Port::link_speed);
            return;
        };
        if !interface.status().is_ok_and(|status| status.has_carrier) {
            self.link = None;
        } else if with_speed || self.link.is_none() {
            let speed = Interface::find(&interface.name).ok().and_then(|now| now.speed);
            self.link = Some(speed.unwrap_or(0));
        }
    }

    pub(super) fn read_counters(&mut self) {
        let Some(port) = &self.port else { return };
        let mut losses = Losses::from(port.stats());
        let in_xstats = self.setup.family.xstat_losses;
        if !in_xstats.is_empty() {
            losses = losses + Losses::among(&port.xstats(), in_xstats);
        }
        losses = losses + (kernel_losses(self.setup) - self.kernel_losses_at_start);
        self.losses = losses.at_least(self.losses);
    }

    /// Tells the statistics, the clients and the workers what has changed.
    pub(super) fn publish(&mut self, control_plane: &ControlPlane) {
        for &port in &self.members {
            control_plane.note_device(port, self.state_for(port));
        }
        // A vdev has no link until its other end connects, and its packets should wait for that.
        let has_link = self.has_link() || self.opening.driver == "vdev";
        if has_link != self.workers_see_link {
            // This fails only if the workers have ended.
            let _ = control_plane.tell_link(self.index, has_link);
            self.workers_see_link = has_link;
        }
    }

    pub(super) fn hold_down(&mut self, control_plane: &ControlPlane) {
        let outcome = match self.setup.family.link_control {
            LinkControl::Stop => self.stop(control_plane).map(|()| Hold::Stopped),
            _ => self.set_link(false).map(|()| Hold::LinkOff),
        };
        match outcome {
            Ok(hold) => {
                self.hold = Some(hold);
                self.link = None;
                self.publish(control_plane);
            }
            Err(error) => self.announce_link_failure(control_plane, error),
        }
    }

    pub(super) fn release(&mut self, eal: Eal, control_plane: &ControlPlane) {
        match self.hold.take() {
            Some(Hold::LinkOff) => {
                let Err(error) = self.set_link(true) else { return };
                self.announce_link_failure(control_plane, error);
                self.schedule_restart(RestartCause::LinkStuck);
            }
            Some(Hold::Stopped) => {
                self.close_device(control_plane);
                if self.reopen(eal, control_plane).is_err() {
                    self.schedule_restart(RestartCause::LinkStuck);
                }
            }
            None => {}
        }
    }

    fn set_link(&self, up: bool) -> Result<(), String> {
        let outcome = match (self.setup.interface(), &self.port) {
            (Some(interface), _) => interface.set_up(up),
            (None, Some(port)) => port.set_link(up),
            (None, None) => Ok(()),
        };
        outcome.map_err(|error| match error.kind() {
            ErrorKind::Unsupported => LinkControl::LACKING.into(),
            _ => error.to_string(),
        })
    }

    fn stop(&mut self, control_plane: &ControlPlane) -> Result<(), String> {
        self.withdraw_queues(control_plane);
        let stopped = self.port.as_mut().map_or(Ok(()), Port::stop);
        if stopped.is_err() {
            self.schedule_restart(RestartCause::LinkStuck);
        }
        stopped.map_err(|error| error.to_string())
    }

    /// From here on the workers drop this port's packets. Both calls fail only if the workers have ended.
    pub(super) fn withdraw_queues(&mut self, control_plane: &ControlPlane) {
        let _ = control_plane.tell_link(self.index, false);
        self.workers_see_link = false;
        let _ = control_plane.replace_queues(self.index, PortQueues::empty(&self.opening.options));
        self.read_counters();
    }

    fn announce_link_failure(&self, control_plane: &ControlPlane, error: String) {
        control_plane
            .announce(EventKind::LinkControl { port: self.setup.port.name.clone(), error });
    }

    /// With `propagates_link`, a DPDK device is left without a link. A kernel interface is left up.
    pub(super) fn close(mut self, propagates_link: bool) {
        if self.setup.interface().is_some() {
            if self.hold.is_some() {
                let _ = self.set_link(true);
            }
            return;
        }
        if !propagates_link {
            return;
        }
        let Some(mut port) = self.port.take() else { return };
        // The order matters: ice's stop puts the link back as it was at the start.
        let is_stopped = port.stop().is_ok();
        let is_down =
            self.setup.family.link_control == LinkControl::Stop || port.set_link(false).is_ok();
        if is_stopped && is_down && self.setup.is_pci() {
            // To close it would bring the link back: e1000's drivers reset the PHY then.
            std::mem::forget(port);
        }
    }
}

/// The NIC's own counts since its interface was made. A veth's say nothing that we do not count.
fn kernel_losses(setup: &PortSetup<'_>) -> Losses {
    if !setup.is_physical {
        return Losses::default();
    }
    match setup.interface().map(Interface::status) {
        Some(Ok(status)) => Losses::among(&status.counters, losses::OF_KERNEL_NIC),
        _ => Losses::default(),
    }
}
