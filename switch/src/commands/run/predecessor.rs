//! The switch that `--replace` takes over from.

use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fd::OwnedFd;
use rustix::net::sockopt::socket_peercred;
use rustix::process::{PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use serde::Deserialize;
use serde_json::Value;

use crate::api::{ByName, PortInfo, Request, Topic};
use crate::commands::client::connection::Client;
use crate::config::device::Device;
use crate::datapath::claim::claim_name;
use crate::util::error::Error;

/// A driver may take seconds to close each of its devices.
const PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct Predecessor {
    client: Client,
    process: OwnedFd,
    /// It has one successor at most.
    _claim: UnixDatagram,
    /// Each as a config's `device`.
    pub(super) devices: Vec<String>,
    pub(super) eal_args: Vec<String>,
    has_halted: bool,
}

/// What is needed of `show config`.
#[derive(Deserialize)]
struct Shown {
    config: ShownConfig,
}

#[derive(Deserialize)]
struct ShownConfig {
    dpdk: ShownDpdk,
}

#[derive(Deserialize)]
struct ShownDpdk {
    eal_args: Vec<String>,
}

impl Predecessor {
    /// The one with this `control` socket, or else the one that runs.
    pub(super) fn find(control: Option<&Path>) -> Result<Self, Error> {
        let mut client = Client::connect(control)
            .map_err(|error| Error::Runtime(format!("--replace: {error}")))?;
        let unknown = |error| Error::cannot("find the process to replace", error);
        let id = socket_peercred(client.stream()).map_err(unknown)?.pid;
        let process = pidfd_open(id, PidfdFlags::empty()).map_err(unknown)?;
        let claim = claim_name(&format!("twolane/successor/{}", id.as_raw_nonzero()))
            .map_err(|_| Error::Runtime("--replace: a restart is under way; wait for it".into()))?;

        let ports: ByName<PortInfo> = client.ask(&Request::Show(Topic::Ports))?;
        let shown: Shown = client.ask(&Request::Show(Topic::Config))?;
        Ok(Self {
            client,
            process,
            _claim: claim,
            devices: ports.into_values().map(|port| port.device).collect(),
            eal_args: shown.config.dpdk.eal_args,
            has_halted: false,
        })
    }

    /// Whether it has `device`, with whatever arguments.
    pub(super) fn has(&self, device: &Device) -> bool {
        self.devices.iter().any(|spec| spec.split(',').next() == Some(device.name()))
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
