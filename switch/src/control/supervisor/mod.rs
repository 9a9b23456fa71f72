//! Looks after the devices while the workers forward: their links, their counters and their restarts.
//!
//! Once the ports are open, only the supervisor makes control calls to them. It has a thread of its
//! own, because a driver may take seconds over one.

mod describe;
mod port;
mod propagation;
mod restart;
mod symptoms;

use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use dpdk_bindings::{Eal, Port};

use self::port::SupervisedPort;
use self::propagation::{Action, Wire};
use super::ControlPlane;
use crate::api::NicReport;
use crate::config::Config;
use crate::datapath::ports::Opening;
use crate::datapath::pulse::Pulse;
use crate::datapath::setup::PortSetup;
use crate::stats::snapshot::DeviceState;

/// How often counters are read, and links too unless they are propagated.
const SLOW_POLL: Duration = Duration::from_millis(250);
const FAST_POLL: Duration = Duration::from_millis(50);

pub(crate) enum Request {
    Describe(usize, Sender<NicReport>),
    Stop,
}

pub(crate) struct Supervisor<'a> {
    eal: Eal,
    /// One for each device.
    ports: Vec<SupervisedPort<'a>>,
    /// The index among those of each port's device.
    device_of: Vec<usize>,
    /// With `propagate_link`, which no trunk has: wire `n` joins the ports `2n` and `2n + 1`.
    wires: Vec<Wire>,
}

impl<'a> Supervisor<'a> {
    /// `cpus` has each worker's.
    pub(crate) fn new(
        eal: Eal,
        config: &Config,
        setups: &'a [PortSetup<'a>],
        ports: Vec<(Opening, Option<Port>)>,
        cpus: &[usize],
    ) -> Self {
        let mut supervised = Vec::new();
        let mut device_of = vec![0; setups.len()];
        for (index, (device, (opening, port))) in config.devices().iter().zip(ports).enumerate() {
            for &member in &device.ports {
                device_of[member] = index;
            }
            supervised.push(SupervisedPort::new(
                &setups[device.ports[0]],
                opening,
                port,
                device,
                cpus,
            ));
        }
        let mut wires = Vec::new();
        if config.propagate_link {
            for pair in setups.as_chunks::<2>().0 {
                wires.push(Wire::new(pair.each_ref().map(|setup| setup.is_physical)));
            }
        }
        Self { eal, ports: supervised, device_of, wires }
    }

    /// By port.
    pub(crate) fn states(&self) -> Vec<DeviceState> {
        let of_port = |(port, &device): (usize, &usize)| self.ports[device].state_for(port);
        self.device_of.iter().enumerate().map(of_port).collect()
    }

    /// Runs until it is asked to stop. `pulse` is busy while it is in a driver.
    pub(crate) fn run(
        &mut self,
        control_plane: &ControlPlane,
        requests: Receiver<Request>,
        pulse: &Pulse,
    ) {
        let period = if self.wires.is_empty() { SLOW_POLL } else { FAST_POLL };
        let mut next_poll = Instant::now();
        let mut next_reading = next_poll;
        loop {
            let now = Instant::now();
            if now >= next_poll {
                let _busy = pulse.busy();
                let reads_counters = now >= next_reading;
                if reads_counters {
                    next_reading = now + SLOW_POLL;
                }
                next_poll = now + period;
                self.poll(control_plane, now, reads_counters);
            }
            match requests.recv_timeout(next_poll.saturating_duration_since(Instant::now())) {
                Ok(Request::Describe(port, reply)) => {
                    let _busy = pulse.busy();
                    let report = self.ports[self.device_of[port]].describe();
                    // The client may have gone.
                    let _ = reply.send(report);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Ok(Request::Stop) | Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn poll(&mut self, control_plane: &ControlPlane, now: Instant, reads_counters: bool) {
        self.eal.run_timers();
        for port in &mut self.ports {
            if reads_counters {
                port.read_counters();
                port.look_for_faults(control_plane, now);
            }
            port.read_link(reads_counters);
            port.publish(control_plane);
        }
        for (wire, pair) in self.wires.iter_mut().zip(self.ports.as_chunks_mut::<2>().0) {
            match wire.step(now, pair.each_ref().map(SupervisedPort::has_link)) {
                Some(Action::Hold(side)) => pair[side].hold_down(control_plane),
                Some(Action::Release(side)) => pair[side].release(self.eal, control_plane),
                None => {}
            }
        }
        // This comes last, so that the other port of the wire is down before the slow part begins.
        for port in &mut self.ports {
            port.restart_if_due(self.eal, control_plane, now);
        }
    }

    /// Returns the devices' last states. The workers must have ended.
    pub(crate) fn close(mut self) -> Vec<DeviceState> {
        for port in &mut self.ports {
            port.read_counters();
        }
        let states = self.states();
        for (index, port) in self.ports.into_iter().enumerate() {
            port.close(index < 2 * self.wires.len());
        }
        states
    }
}
