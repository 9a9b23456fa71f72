//! What passes between the supervisor of the devices, the workers and the clients.

use std::sync::mpsc;

use serde_json::{Value, json};

use super::supervisor::Request;
use super::{ControlPlane, lock};
use crate::api::nic::NicReport;
use crate::config::values;
use crate::datapath::mailbox::WorkerRequest;
use crate::datapath::ports::PortQueues;
use crate::stats::aggregator::DeviceState;
use crate::util::error::Error;

impl ControlPlane {
    /// Records a device's state, and announces a change of its link.
    pub(crate) fn note_device(&self, port: usize, now: DeviceState) {
        let mut state = lock(&self.state);
        let before = std::mem::replace(&mut state.aggregator.current.devices[port], now);
        if before.has_link != now.has_link {
            let name = &state.aggregator.current.config.ports[port].name;
            let event = json!({ "port": name, "up": now.has_link, "held_down": now.is_held_down });
            state.publish("link", event);
        }
    }

    pub(crate) fn announce(&self, kind: &str, event: Value) {
        lock(&self.state).publish(kind, event);
    }

    /// Tells the workers whether to keep the packets that the port's driver has no room for.
    pub(crate) fn tell_link(&self, port: usize, is_up: bool) -> Result<(), Error> {
        self.pass_round(WorkerRequest::Link { port, is_up }).map(drop)
    }

    /// Gives the workers `queues` in place of those that they have, which are dropped.
    pub(crate) fn replace_queues(&self, port: usize, queues: PortQueues) -> Result<(), Error> {
        self.pass_round(WorkerRequest::SwapQueues(port, queues)).map(drop)
    }

    /// Each worker in turn gets the letter as the one before has left it.
    fn pass_round(&self, request: WorkerRequest) -> Result<WorkerRequest, Error> {
        let _turn = lock(&self.state);
        self.mailboxes.iter().try_fold(request, |request, mailbox| mailbox.call(request))
    }

    /// It waits while a device is being restarted.
    pub(crate) fn nic(&self, name: &str) -> Result<NicReport, Error> {
        let port = values::port(name, &self.config().port_names()).map_err(Error::Input)?;
        let (reply, report) = mpsc::channel();
        // If the supervisor has gone, the request is dropped, and no report comes.
        let _ = self.supervisor.send(Request::Describe(port, reply));
        report.recv().map_err(|_| Error::Runtime("the switch is stopping".into()))
    }

    pub(crate) fn stop_supervisor(&self) {
        let _ = self.supervisor.send(Request::Stop);
    }
}
