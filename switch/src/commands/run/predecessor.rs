//! The switch that `--replace` takes over from.

use std::path::Path;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fd::OwnedFd;
use rustix::net::sockopt::socket_peercred;
use rustix::process::{PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use serde_json::Value;

use crate::api::Request;
use crate::commands::client::connection::Client;
use crate::util::error::Error;

/// A driver may take seconds to close each of its devices.
const PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct Predecessor {
    client: Client,
    process: OwnedFd,
    has_halted: bool,
}

impl Predecessor {
    /// The one with this `control` socket, or else the one that runs.
    pub(super) fn find(control: Option<&Path>) -> Result<Self, Error> {
        let client = Client::connect(control)
            .map_err(|error| Error::Runtime(format!("--replace: {error}")))?;
        let process = socket_peercred(client.stream())
            .and_then(|peer| pidfd_open(peer.pid, PidfdFlags::empty()))
            .map_err(|error| Error::cannot("find the process to replace", error))?;
        Ok(Self { client, process, has_halted: false })
    }

    /// Stops it, and returns once its workers have halted. It may still hold its devices.
    pub(super) fn halt(&mut self) -> Result<(), Error> {
        // This stream ends just after they do. If it cannot be had, the switch has ended by itself.
        if self.has_halted || self.client.ask::<()>(&Request::Events).is_err() {
            return Ok(());
        }
        pidfd_send_signal(&self.process, Signal::TERM)
            .map_err(|error| Error::cannot("stop the switch that runs", error))?;
        self.has_halted = true;
        while let Ok(Some(_)) = self.client.next_item::<Value>() {}
        Ok(())
    }

    /// The same, but returns only once it has let go of everything.
    pub(super) fn end(&mut self) -> Result<(), Error> {
        self.halt()?;
        let give_up = Instant::now() + PATIENCE;
        let second = Timespec { tv_sec: 1, tv_nsec: 0 };
        while poll(&mut [PollFd::new(&self.process, PollFlags::IN)], Some(&second)) != Ok(1) {
            if Instant::now() > give_up {
                return Err(Error::Runtime("the old switch does not end; kill it".into()));
            }
        }
        Ok(())
    }
}
