//! `twolane restart`: starts this program anew with `--replace`, and leaves systemd's service to it.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::Mutex;
use std::time::Duration;

use super::{ControlPlane, notify};
use crate::config::Config;
use crate::datapath::host;
use crate::util::error::Error;
use crate::util::sync::lock;

const REPLACE: &str = "--replace";

/// How this process was started, and the one that is to take its place.
pub(crate) struct Successor {
    /// It is read at the start, because an upgrade then unlinks the file that runs.
    program: PathBuf,
    args: Vec<OsString>,
    /// Those that the process had before its threads moved apart.
    cpus: Vec<usize>,
    child: Mutex<Option<Child>>,
}

impl Successor {
    /// `None` unless a service manager follows this process, since nobody else would wait for the next.
    pub(crate) fn of_service() -> Option<Self> {
        if !notify::has_manager() {
            return None;
        }
        let mut args: Vec<OsString> = std::env::args_os().skip(1).collect();
        if !args.iter().any(|arg| arg == REPLACE) {
            args.push(REPLACE.into());
        }
        let program = std::env::current_exe().ok()?;
        Some(Self { program, args, cpus: host::allowed_cpus().ok()?, child: Mutex::new(None) })
    }

    fn start(&self) -> Result<(), Error> {
        let mut child = lock(&self.child);
        if child.is_some() {
            return Err(Error::Runtime("a restart is under way; wait for it".into()));
        }
        dpdk_bindings::close_descriptors_on_exec();
        // A child has the CPUs of the thread that starts it.
        let spawn = || {
            host::move_to(&self.cpus)?;
            Command::new(&self.program).args(&self.args).spawn()
        };
        let spawned = std::thread::scope(|scope| scope.spawn(spawn).join());
        let spawned = spawned.map_err(|_| Error::Runtime("the restart failed".into()))?;
        *child = Some(spawned.map_err(|error| Error::cannot("start the new process", error))?);
        Ok(())
    }

    /// If it takes over, this process ends first.
    fn await_failure(&self) -> Error {
        loop {
            let mut child = lock(&self.child);
            if child.as_mut().is_none_or(|child| !matches!(child.try_wait(), Ok(None))) {
                *child = None;
                let message =
                    "the new process has failed, and the old one runs on; see the log for why";
                return Error::Runtime(message.into());
            }
            drop(child);
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// This process is about to stop. If that is the next one's doing, the service goes on as that.
    pub(crate) fn hand_over(&self) {
        if let Some(child) = &*lock(&self.child) {
            notify::main_process(child.id());
        }
    }
}

impl ControlPlane {
    /// It returns only if the restart has failed.
    pub(crate) fn restart(&self) -> Error {
        let Some(successor) = self.successor.get() else {
            let message = "this switch is no service of systemd's with a `--control` of its own; \
                           start the next one with `twolane run --replace`";
            return Error::Input(message.into());
        };
        if let Err(error) = successor.start() {
            return error;
        }
        let failure = successor.await_failure();
        // The new process has said why only in the log, and most often it is the config.
        let config_fault = self.config().path.as_deref().and_then(|path| Config::load(path).err());
        config_fault.unwrap_or(failure)
    }
}
