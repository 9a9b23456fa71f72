//! What passes between the supervisor of the devices, the workers and the clients.

use std::sync::mpsc;

use super::ControlPlane;
use super::supervisor::Request;
use crate::api::{EventKind, NicReport};
use crate::config::values;
use crate::datapath::mailbox::WorkerRequest;
use crate::datapath::ports::PortQueues;
use crate::stats::snapshot::DeviceState;
use crate::util::error::Error;
use crate::util::sync::lock;

impl ControlPlane {
    /// Records a device's state, and announces a change of its link.
    pub(super) fn note_device(&self, port: usize, device: DeviceState) {
        let mut state = lock(&self.state);
        let had_link = state.stats.current.devices[port].has_link;
        state.stats.current.devices[port] = device;
        if had_link != device.has_link {
            let port = state.stats.current.config.ports[port].name.clone();
            let event =
                EventKind::Link { port, up: device.has_link, held_down: device.is_held_down };
            state.notifier.publish_event(event);
        }
    }

    pub(super) fn announce(&self, event: EventKind) {
        lock(&self.state).notifier.publish_event(event);
    }

    /// Tells the workers whether to keep the packets that the port's driver has no room for.
    pub(super) fn tell_link(&self, port: usize, is_up: bool) -> Result<(), Error> {
        self.pass_round(WorkerRequest::Link { port, is_up })
    }

    /// Gives the workers `queues` in place of those that they have, which are dropped.
    pub(super) fn replace_queues(&self, port: usize, queues: PortQueues) -> Result<(), Error> {
        self.pass_round(WorkerRequest::SwapQueues { port, queues })
    }

    /// Each worker in turn gets the request as the one before has left it.
    fn pass_round(&self, mut request: WorkerRequest) -> Result<(), Error> {
        let turn = lock(&self.state);
        for mailbox in &self.mailboxes {
            request = mailbox.call(request)?;
        }
        // What the workers gave up is freed outside the lock.
        drop(turn);
        Ok(())
    }

    /// It waits while a device is being restarted.
    pub(crate) fn nic(&self, name: &str) -> Result<NicReport, Error> {
        let config = self.config();
        let port = values::port(name, &config.port_names()).map_err(Error::Input)?;
        let (reply, report) = mpsc::channel();
        // If the supervisor has gone, the request is dropped, and no report comes.
        let _ = self.supervisor.send(Request::Describe(port, reply));
        let report = report.recv().map_err(|_| Error::stopping())?;
        Ok(NicReport { port: config.ports[port].name.clone(), ..report })
    }

    pub(crate) fn stop_supervisor(&self) {
        let _ = self.supervisor.send(Request::Stop);
    }
}
